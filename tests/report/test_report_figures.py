import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from small_plants import plant, split

from lddr import LddrError
from lddr.diagnosis.fault import Fault
from lddr.report.figures import thinned
from lddr.report.thinning import Peaks


@pytest.mark.parametrize("seed", range(10))
def test_peaks_are_those_of_a_plain_groupby_wherever_blocks_are_cut(seed):
    rng = np.random.default_rng(seed)
    rows = int(rng.integers(1, 3000))
    times, values = np.cumsum(rng.uniform(0.1, 2, rows)), rng.integers(0, 50, rows).astype(float)
    values[rng.random(rows) < 0.6] = np.nan
    peaks = Peaks(1, int(rng.integers(1, 400)))
    for block in np.split(np.arange(rows), np.sort(rng.integers(0, rows, 12))):
        peaks.add(times[block], values[None, block])
    buckets = pd.Series(values, times).groupby(np.arange(rows) // peaks.width)
    np.testing.assert_array_equal(peaks.points(0)[1], buckets.max())
    known = buckets.count() > 0
    assert peaks.points(0)[0][known].tolist() == [bucket.idxmax() for _, bucket in buckets if bucket.count()]


def test_thinning_keeps_spikes_and_gaps_and_invents_no_point():
    series = pd.Series(np.sin(np.arange(100_000) / 999))
    series[[123, 77_777]], series[40_000:45_000] = (50.0, -50.0), np.nan
    x, y = thinned(series, 500)
    assert len(x) <= 1000
    assert {123, 77_777} <= set(x)
    assert np.isnan(y).any()
    np.testing.assert_array_equal(y, series[x.astype(int)])


def test_a_plot_shows_the_chosen_variables_with_band_and_fault():
    result = made_result(split(f2='tag = "FT 2", unit = "<b>"'), range(30), [Fault("bias", "f2", 10, 12)])
    result.estimates.loc[[5, 7], "f2"] = np.nan
    figure = result.plot(["f3", "FT 2"])
    assert (figure.layout.yaxis.title.text, figure.layout.yaxis2.title.text) == ("f3", "f2 (&lt;b&gt;)")
    readings, band, line, lone = (trace for trace in figure.data if trace.yaxis == "y2")
    np.testing.assert_array_equal(readings.y, result.readings["f2"])
    np.testing.assert_array_equal(line.y, result.estimates["f2"])
    assert list(lone.x) == [6]
    assert (np.nanmin(band.y), np.nanmax(band.y)) == pytest.approx((9.902, 10.098))
    assert np.isnan(band.y).sum() == 3  # one outline for each stretch
    assert [(shape.x0, shape.x1, shape.yref) for shape in figure.layout.shapes] == [(10, 29, "y2 domain")]
    assert [trace.name for trace in figure.data if trace.showlegend] == ["Reading", "95% band", "Estimate"]


def test_a_plot_of_a_large_plant_starts_with_the_suspects_and_says_what_it_leaves_out():
    model = plant({f"f{i}": "" for i in range(30)}, {"pipe": "f0 = f29"})
    layout = made_result(model, [0], [Fault("bias", "f29", 0, 0)]).plot().layout
    assert (layout.yaxis.title.text, layout.xaxis.title.text) == ("f29", "Showing 20 of 30 variables.")


@pytest.mark.parametrize(("variables", "message"), [("f11", "Did you mean 'f1'"), ([], "at least one")])
def test_a_plot_of_nothing_known_is_refused(variables, message):
    with pytest.raises(LddrError, match=message):
        made_result(split(), range(5)).plot(variables)
