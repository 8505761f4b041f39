"""Awkward inputs and their right answers, for snapshot, kalman and huang-luo."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from small_plants import noisy, plant, split, table, tank

import lddr
from lddr.api.pipeline import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning", "error::RuntimeWarning")

FILTERS = ["kalman", "huang-luo"]
each_filter = pytest.mark.parametrize("method", FILTERS)
each_method = pytest.mark.parametrize("method", ["snapshot", *FILTERS])
UNMEASURED = "measured = false"


@each_method
def test_one_row_of_a_splitter(method):
    result = lddr.reconcile(split(), table([0], f1=10.3, f2=6, f3=4), method)
    assert_allclose(result.estimates.iloc[0], [10.2, 6.1, 4.1])
    assert_allclose(result.std.iloc[0], 0.1 * np.sqrt(2 / 3))


@each_method
def test_an_exact_sensor_is_not_adjusted(method):
    result = lddr.reconcile(split(f1="sigma = 0"), table([0], f1=10.3, f2=6, f3=4), method)
    assert_allclose(result.estimates.iloc[0], [10.3, 6.15, 4.15])
    assert result.std["f1"].iloc[0] == 0


@each_method
def test_an_exact_sensor_is_followed_as_it_moves(method):
    flow = 10 + np.sin(np.arange(60) / 5)
    model = plant({"a": "sigma = 0", "b": UNMEASURED}, {"pipe": "b = 2 * a"})
    assert_allclose(lddr.reconcile(model, table(range(60), a=flow), method).estimates, np.c_[flow, 2 * flow])


@each_method
def test_redundant_balances_count_once(method):
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"ab": "a = b", "bc": "b = c", "ac": "a = c"})
    result = lddr.reconcile(model, table([0], a=10.2, b=10, c=9.8), method)
    assert_allclose(result.estimates.iloc[0], 10)
    assert_allclose(result.std.iloc[0], 0.1 / np.sqrt(3))


@each_method
def test_a_blank_sensor_is_inferred_while_the_others_move(method):
    rows = np.arange(140)
    data = table(rows, f1=np.where(rows < 60, 10, 12), f2=6, f3=np.where(rows < 50, 4, np.nan))
    result = lddr.reconcile(split(), data, method)
    assert_allclose(result.estimates.iloc[-1], [12, 6, 6], atol=1e-3)
    assert result.std["f3"].iloc[-1] > result.std["f3"].iloc[49]
    assert result.estimates.notna().all(axis=None) and not result.faults


@each_method
def test_a_level_follows_its_line_across_gaps(method):
    times = np.array([0, 1, 2, 2.5, 10, 11, 600, 601])
    result = lddr.reconcile(tank(), table(times, h=1 + 0.1 * times, fin=1, fout=0.8), method)
    assert_allclose(result.estimates["h"], 1 + 0.1 * times, atol=1e-9)
    assert not result.faults


@each_filter
def test_a_gap_in_a_long_run_raises_no_fault(method):
    times = np.r_[0:60, 600:660]
    data = noisy(table(times, h=1 + 0.001 * times, fin=1, fout=0.998), 0.01)
    result = lddr.reconcile(tank(), data, method)
    assert_allclose(result.estimates["h"], 1 + 0.001 * times, atol=0.03)
    assert not result.faults


@each_filter
def test_a_sensor_read_every_tenth_row(method):
    times = np.arange(100)
    level = 1 + 0.1 * times
    result = lddr.reconcile(tank(), table(times, h=np.where(times % 10, np.nan, level), fin=1, fout=0.8), method)
    assert_allclose(result.estimates["h"], level, atol=1e-9)
    assert result.std["h"].iloc[90] < result.std["h"].iloc[89] / 1.5


@each_method
@pytest.mark.parametrize("sigma_given", [True, False])
def test_units_change_nothing(method, sigma_given):
    def run(flow, level):
        sigmas = {"h": level, "a": flow, "b": flow, "c": flow}
        variables = {name: f"sigma = {0.1 * unit}" if sigma_given else "" for name, unit in sigmas.items()}
        balances = {"tank": f"{flow / level} * d(h) = a - b", "pipe": "b = c", "branch": "u = 2 * c"}
        units = np.array([level, flow, flow, flow])
        result = lddr.reconcile(plant(variables | {"u": UNMEASURED}, balances), data * units, method)
        names = [(f.kind, f.location, f.detected, f.end, f.alternatives) for f in result.faults]
        return result.estimates / [*units, flow], result.std / [*units, flow], names

    data = noisy(table(range(120), h=5, a=3, b=3 + (np.arange(120) >= 70), c=3), 0.1)
    estimates, std, faults = run(1, 1)
    assert faults
    for other in (run(1e-6, 1e-6), run(1e6, 1e6), run(1e6, 1e-6)):
        assert_allclose(other[0], estimates, rtol=1e-8)
        assert_allclose(other[1], std, rtol=1e-6)
        assert other[2] == faults


@pytest.mark.parametrize(("method", "rows"), [("snapshot", 100_000), ("kalman", 2000), ("huang-luo", 2000)])
def test_sigmas_far_apart_stay_sound(method, rows):
    model = split(f1="sigma = 1e-6", f2="sigma = 1", f3="sigma = 1e3")
    result = lddr.reconcile(model, noisy(table(range(rows), f1=10, f2=6, f3=4), [1e-6, 1, 1e3]), method)
    assert (result.std > 0).all(axis=None) and (result.std < [2e-6, 2, 2]).all(axis=None)
    assert_allclose(result.estimates["f1"], result.estimates["f2"] + result.estimates["f3"], atol=1e-9)


@each_method
def test_a_high_level_starts_at_its_reading(method):
    result = lddr.reconcile(tank(), noisy(table(range(80), h=50_000, fin=1, fout=1), 0.01), method)
    assert_allclose(result.estimates["h"], 50_000, atol=0.04)
    assert not result.faults


@each_method
def test_what_cannot_be_determined_is_blank_and_named(method):
    result = lddr.reconcile(split(f2=UNMEASURED, f3=UNMEASURED), table(range(50), f1=10), method)
    assert result.estimates[["f2", "f3"]].isna().all(axis=None) and result.std[["f2", "f3"]].isna().all(axis=None)
    assert_allclose(result.estimates["f1"], 10)
    undeterminable, unchecked = result.warnings
    assert undeterminable.startswith("Undeterminable") and undeterminable.endswith("f2, f3.")
    assert unchecked.startswith("Unchecked") and unchecked.endswith("f1.")


@each_method
@pytest.mark.parametrize("scale", [0, 1])
def test_constants_with_no_sigma_and_one_blank(method, scale):
    data = table(range(80), f1=10, f2=6, f3=4) * scale
    result = lddr.reconcile(
        split(f1="", f2="", f3=""), data.mask((data.index == 50)[:, None] & [True, False, False]), method
    )
    assert_allclose(result.estimates, data, atol=1e-12)
    assert result.std.notna().all(axis=None) and not result.faults


@each_method
def test_rounded_readings_with_no_sigma(method):
    data = noisy(table(range(400), f1=10, f2=6, f3=4), 0.3).round()
    result = lddr.reconcile(split(f1="", f2="", f3=""), data, method)
    assert_allclose(result.estimates.iloc[100:].mean(), [10, 6, 4], atol=0.1)
    assert result.std.notna().all(axis=None) and len(result.faults) <= 2


@pytest.mark.parametrize(("method", "delay"), [("snapshot", 0), ("kalman", 20)])
def test_a_bias_that_ends_is_one_fault(method, delay):
    rows = np.arange(300)
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"ab": "a = b", "bc": "b = c"})
    data = noisy(table(rows, a=5, b=5 + 1.0 * ((rows >= 100) & (rows < 200)), c=5), 0.1)
    (fault,) = lddr.reconcile(model, data, method, false_alarm_rate=1e-5).faults
    assert (fault.kind, fault.location, fault.alternatives) == ("bias", "b", ())
    assert 100 <= fault.detected <= 100 + delay and 200 <= fault.end <= 200 + delay
    assert fault.size == pytest.approx(1, rel=0.2 if delay else 0.03)


@pytest.mark.parametrize("method", ["snapshot", "kalman"])
def test_a_bias_that_grows_is_one_fault_whose_size_follows(method):
    rows = np.arange(500)
    data = noisy(table(rows, f1=10 + 0.01 * np.maximum(rows - 100, 0), f2=6, f3=4), 0.1)
    (fault,) = lddr.reconcile(split(), data, method, false_alarm_rate=1e-6).faults
    assert fault.end is None and fault.size == pytest.approx(4, rel=0.15)


@each_method
def test_blocks_rows_and_a_restart_give_one_answer(method, tmp_path):
    run = lddr.simulate("four-tank", "steps", rows=130, faults=["bias:f1:0.8:60"], spikes=0.01, blanks=0.03)
    whole = lddr.reconcile(run.model, run.readings, method)
    assert whole.faults

    pipeline = Pipeline(run.model, method)
    parts = [pipeline.process_table(run.readings.iloc[a:b]) for a, b in [(0, 1), (1, 37), (37, 70), (70, 130)]]
    assert_allclose(pd.concat(part.tests for part in parts), whole.tests, atol=1e-9)

    live, rows = lddr.Reconciler(run.model, method), []
    for time, row in run.readings.iterrows():
        rows.append(live.update(time, row.to_dict()).estimates)
        if time in (20, 75):
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
    assert_allclose(pd.DataFrame(rows), whole.estimates, rtol=1e-12)
    for streamed, batch in zip(live.faults, whole.faults, strict=True):
        assert (streamed.location, streamed.start, streamed.end) == (batch.location, batch.start, batch.end)
        assert streamed.size == pytest.approx(batch.size, nan_ok=True)


@each_method
def test_rows_with_no_reading_at_all(method):
    data = table(range(4), f1=[np.nan, 10, np.nan, 10], f2=[np.nan, 6, np.nan, 6], f3=[np.nan, 4, np.nan, 4])
    estimates = lddr.reconcile(split(), data, method).estimates
    assert estimates.iloc[0].isna().all()
    assert_allclose(estimates.iloc[[1, 3]], [[10, 6, 4]] * 2)


@pytest.mark.parametrize(
    ("method", "option"),
    [
        ("snapshot", {"false_alarm_rate": 2}),
        ("snapshot", {"steady": "yes"}),
        ("kalman", {"drift": -1}),
        ("kalman", {"state_drift": [1, 2]}),
        ("huang-luo", {"wavelet": "db66"}),
        ("huang-luo", {"translations": 36}),
        ("huang-luo", {"nodal_window": 1}),
        ("huang-luo", {"measurement_window": 2.5}),
        ("huang-luo", {"alpha": 1}),
    ],
)
def test_a_bad_option_is_named(method, option):
    with pytest.raises(lddr.OptionError, match=next(iter(option))):
        lddr.Reconciler(split(), method, **option)
