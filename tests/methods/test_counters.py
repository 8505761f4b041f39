"""Counters as rates, through resets, rollovers and lost signals."""

import numpy as np
import pytest
from small_plants import noisy, split, table

import lddr
from lddr.methods.counters import Counters

NAN = np.nan
COUNTED = split(f1='sampling = "total"')


def rates(totals, cut=None, counters=None):
    counters, times = counters or Counters(COUNTED), np.arange(len(totals), dtype=float)
    readings = np.tile(np.array(totals, dtype=float)[:, None], 3)
    parts = slice(cut), slice(len(times) if cut is None else cut, None)
    return np.concatenate([counters.to_rates(times[part], readings[part])[:, 0] for part in parts])


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        pytest.param([500, 510, 0, 0, 0, 554, 564], [10, NAN, NAN, NAN, 11, 10], id="dropout"),
        pytest.param([9000, 9010, 8000, 8000, 9043], [10, NAN, NAN, 11], id="dropout to most of it"),
        pytest.param([500, 510, 3, -1, NAN, 550], [10, NAN, NAN, NAN, 10], id="dropout that falls on"),
        pytest.param([500, 510, 0, 1, 540, 550], [10, NAN, 1, NAN, 10], id="dropout that seemed a reset"),
        pytest.param([500, 510, 0, 0, 510, 510], [10, NAN, NAN, 0, 0], id="dropout as the flow stops"),
        pytest.param([50, 100, 100, 0, 0, 150], [50, 0, NAN, NAN, 50 / 3], id="dropout between ticks"),
        pytest.param([985, 995, 5, 15, 25], [10, NAN, 10, 10], id="rollover"),
        pytest.param([0, 5, 10, 0, 5, 10, 15], [5, 5, NAN, 5, 5, 5], id="reset that soon passes the old total"),
        pytest.param([20, 30, 0, 0, 10, 20, 20, 0, 0, 10], [10, NAN, NAN, 5, 10, 0, NAN, 0, 10], id="batches"),
        pytest.param([500, 510, 505, 490, 500], [10, -5, -15, 10], id="reversed flow"),
        pytest.param([0, 10, 20, 12, 4, -4, -12, -2, 8], [10, 10, -8, -8, -8, -8, 10, 10], id="net through zero"),
        pytest.param([10, 4, -2, -8], [NAN, -6, -6], id="net that runs back from the start"),
        pytest.param([5000, 5010, 5_020_000, 5_031_000, 5_040_000], [10, NAN, 10.5, 9], id="to litres"),
        pytest.param([500, 500, 500_000, 500_000, 510_000], [0, NAN, 0, 10], id="to litres, before it ever moved"),
        pytest.param([5000, 5010, 5_010_000, 5_010_000, 5_010_000], [10, NAN, 0, 0], id="to litres, at a standstill"),
        pytest.param([5e6, 5.01e6, 5020, 5020, 5030], [1e4, NAN, NAN, 2e4 / 3], id="to m3, in a pause"),
        pytest.param([5000, 5010, 50_200, 5030, 5040], [10, NAN, 10, 10], id="one reading ten times too large"),
        pytest.param([5000, 5010, 5.02, 15.02, 25.02], [10, NAN, 10, 10], id="reset that looks like a new unit"),
    ],
)
def test_rates_wherever_the_blocks_are_cut(totals, expected):
    for cut in range(len(totals)):
        np.testing.assert_allclose(rates(totals, cut), [NAN, *expected])


def test_the_state_of_an_earlier_release_opens():
    counters = Counters(COUNTED)
    counters.set_state({"last": np.array([[-1.0, 490.0]])})
    np.testing.assert_allclose(rates([500, 0, 520], counters=counters), [10, NAN, 10])


def counted(rows):
    flow = 6 + np.sin(np.arange(rows) / 30)
    truth = table(range(rows), f1=flow + 4, f2=flow, f3=4)
    return truth, noisy(truth, 0.1).assign(f1=50_000 + truth["f1"].cumsum())


@pytest.mark.parametrize("method", ["snapshot", "kalman", "ewma"])
def test_a_dropout_gives_no_giant_flow_and_loses_nothing_of_the_total(method):
    truth, data = counted(200)
    data.loc[100:109, "f1"] = 0
    result = lddr.reconcile(split(f1='sigma = 0.1, sampling = "total"'), data, method)
    assert (result.estimates - truth)["f1"].abs().max() < 0.5
    assert result.totals().estimates["f1"].item() == pytest.approx(truth["f1"].iloc[1:].sum(), rel=1e-3)


@pytest.mark.parametrize("step", [12, 50])
def test_a_coarse_counters_rates_sum_to_its_rise_and_too_small_a_sigma_is_warned_of(step):
    truth, data = counted(400)
    data["f1"] = step * (data["f1"] // step)
    result = lddr.reconcile(COUNTED, data, "kalman")
    assert result.readings["f1"].sum() == np.ptp(data["f1"])
    assert result.estimates["f1"].iloc[50:].mean() == pytest.approx(truth["f1"].iloc[50:].mean(), abs=0.05)
    assert lddr.reconcile(split(f1=f'sigma = {step / 2.5}, sampling = "total"'), data, "kalman").warnings == []
    with pytest.warns(lddr.LddrWarning, match=f"f1 counts in steps of {step}"):
        lddr.reconcile(split(f1='sigma = 0.1, sampling = "total"'), data, "kalman")


@pytest.mark.parametrize("factor", [1000, 1 / 1000, 264.172])
@pytest.mark.parametrize("method", ["auto", "kalman"])
def test_a_new_unit_is_one_fault_with_its_factor(factor, method):
    truth, data = counted(300)
    data.loc[150:, "f1"] *= factor
    with pytest.warns(lddr.LddrWarning, match="The counter f1 changes its unit at"):
        result = lddr.reconcile(split(f1='sigma = 0.1, sampling = "total"'), data, method)
    (fault,) = result.faults
    assert (fault.location, fault.start, fault.end, 1 + fault.gain) == ("f1", 150, None, pytest.approx(factor))
    assert (result.estimates - truth)["f1"].abs().max() < 0.5
    assert result.totals().estimates["f1"].item() == pytest.approx(truth["f1"].iloc[1:].sum(), rel=1e-3)


def test_the_time_before_a_counters_first_read_is_in_doubt():
    flow = np.where(np.arange(60) < 20, 20.0, 10) + np.sin(np.arange(60))
    data = table(range(60), f1=np.where(np.arange(60) < 20, NAN, flow.cumsum()), f2=1)
    with pytest.warns(lddr.LddrWarning, match="Unchecked"):
        totals = lddr.reconcile(split(f1='sigma = 0.01, sampling = "total"', f3="measured = false"), data).totals(20)
    assert totals.estimates["f1"].iloc[1] == pytest.approx(flow[21:41].sum())
    assert not totals.std["f1"].iloc[0] < 5 * totals.std["f1"].iloc[1]
