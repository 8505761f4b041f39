"""`prefilter=` ahead of a method."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_plants import noisy, plant, split, table, upgraded

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
each_prefilter = pytest.mark.parametrize("prefilter", ["auto", "huang-luo"])
ROWS = np.arange(200)


@each_prefilter
def test_the_estimates_are_those_of_the_filtered_readings_and_the_tests_those_of_the_raw(prefilter):
    data = noisy(table(ROWS, f1=10 + 1.0 * (ROWS >= 150), f2=6, f3=4), 0.1)
    result, raw = (lddr.reconcile(split(), data, "snapshot", prefilter=p) for p in (prefilter, None))
    filtered = lddr.prefilter(data, prefilter)
    assert_allclose(result.estimates, filtered - np.outer(filtered @ [1, -1, -1], [1, -1, -1]) / 3)
    assert result.tests.equals(raw.tests) and result.readings.equals(raw.readings)
    assert [(fault.detected, fault.size) for fault in result.faults] == [(150, raw.faults[0].size)]


@each_prefilter
@pytest.mark.parametrize("method", ["snapshot", "kalman"])
def test_the_band_covers_the_filters_lag(method, prefilter):
    move = 3.0 * (ROWS // 50 % 2) + np.sin(ROWS / 5)
    truth = table(ROWS, f1=10 + move, f2=6 + move, f3=4)
    result = lddr.reconcile(split(), noisy(truth, 0.1), method, prefilter=prefilter)
    raw = lddr.reconcile(split(), noisy(truth, 0.1), method)
    inside, inside_raw = ((abs(r.estimates - truth) <= 1.96 * r.std).mean(axis=None) for r in (result, raw))
    assert inside > inside_raw - 0.02


def test_sensors_are_weighted_by_the_noise_of_their_raw_readings():
    """f1 swings, so the prefilter smooths it least. Weighted by what is left of the noise, it would take all blame."""
    swing = np.sin(ROWS / 3)
    data = noisy(table(ROWS, f1=11 + swing, f2=6, f3=4 + swing), [0.1, 0.3, 0.1])
    estimates = lddr.reconcile(split(f1="", f2="", f3=""), data, "snapshot", prefilter="auto").estimates
    assert estimates["f2"].iloc[100:].mean() == pytest.approx(6 + 9 / 11, abs=0.12)


@pytest.mark.parametrize("smooth", [False, True])
def test_ahead_of_the_default_it_changes_the_estimates_and_no_fault(smooth):
    run = lddr.simulate("four-tank", rows=300, spikes=0.02, faults=["bias:f1:0.6:150"])
    raw, result = (lddr.reconcile(run.model, run.readings, smooth=smooth, prefilter=p) for p in (None, "auto"))
    assert [fault.location for fault in result.faults] == ["f1"] and str(result.faults) == str(raw.faults)
    assert not result.estimates.equals(raw.estimates) and (result.std >= raw.std).all(axis=None)
    assert (abs(result.estimates - run.truth) <= 1.96 * result.std).mean(axis=None) > 0.9


def test_an_exact_sensor_is_not_filtered():
    data = noisy(table(ROWS, f1=10, f2=6, f3=4), 0.1)
    assert_allclose(
        lddr.reconcile(split(f1="sigma = 0"), data, "snapshot", prefilter="auto").estimates["f1"], data["f1"]
    )


@pytest.mark.parametrize(("method", "prefilter"), [("kalman", "huang-luo"), ("anddr", "auto")])
def test_rows_with_a_restart_and_an_upgrade_give_the_files_answer(method, prefilter, tmp_path):
    run = lddr.simulate("cstr", rows=60, blanks=0.03)
    live, rows = lddr.Reconciler(run.model, method, prefilter=prefilter), []
    for number, (time, row) in enumerate(run.readings.iterrows()):
        rows.append(live.update(time, row.to_dict()).estimates)
        if number == 40:
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
        if number == 50:
            live = upgraded(live, tmp_path / "state")
    whole = lddr.reconcile(run.model, run.readings, method, prefilter=prefilter).estimates
    assert_allclose(pd.DataFrame(rows)[:51], whole[:51], rtol=1e-9)
    assert_allclose(pd.DataFrame(rows)[51:], whole[51:], atol=0.03)


def test_what_cannot_be_prefiltered_is_refused():
    with pytest.raises(lddr.OptionError, match="Did you mean 'huang-luo'"):
        lddr.Reconciler(split(), "kalman", prefilter="huang")
    with pytest.raises(lddr.OptionError, match="'huang-luo' takes no prefilter"):
        lddr.Reconciler(split(), "huang-luo", prefilter="auto")
    valve = plant(dict.fromkeys("abv", "sigma = 0.1"), {"pipe": '{ equation = "a = b", when = "v > 0" }'})
    with pytest.raises(lddr.OptionError, match="`when`"):
        lddr.Reconciler(valve, "snapshot", prefilter="auto")
