"""Faults on the four tanks and on a large plant: one event each, with the right name, size and times."""

import numpy as np
import pytest
from faulty_plants import named
from small_plants import noisy, plant, table

import lddr
from lddr.api.pipeline import Pipeline

SCENARIOS = ["steady", "waves", "steps"]


def run(scenario, *faults, seed=0, rows=400, system="four-tank", **dirt):
    simulation = lddr.simulate(system, scenario, rows=rows, seed=seed, faults=faults, **dirt)
    return simulation, lddr.reconcile(simulation.model, simulation.readings)


def mse(simulation, result, first):
    errors = (result.estimates - simulation.truth) / simulation.model.column("sigma")
    return (errors.iloc[first:] ** 2).mean().mean()


@pytest.mark.parametrize(("scenario", "most"), [("steady", 0.03), ("waves", 0.15), ("steps", 0.1)])
def test_a_healthy_plant_has_small_errors_honest_bands_and_no_fault(scenario, most):
    simulation, result = run(scenario, rows=3000, seed=2)
    assert mse(simulation, result, 50) < most
    assert 0.92 < ((result.estimates - simulation.truth).abs() < 1.96 * result.std).mean().mean() < 0.995
    assert result.faults == []


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_spikes_and_blanks_cost_little(scenario):
    clean, dirty = (mse(*run(scenario, rows=2000, **dirt), 50) for dirt in ({}, {"spikes": 0.02, "blanks": 0.05}))
    assert dirty < clean + 0.06


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize(
    ("kind", "place", "size", "within"),
    [("bias", "q2", 0.3, 14), ("bias", "f1", -0.2, 22), ("bias", "h1", 2.0, 6), ("leak", "tank3", 0.15, 30)],
)
def test_a_fault_is_named_sized_and_corrected(scenario, kind, place, size, within):
    simulation, result = run(scenario, f"{kind}:{place}:{size}:200")
    (fault,) = result.faults
    assert (fault.kind, fault.location, fault.end) == (kind, place, None)
    assert fault.start == pytest.approx(200, abs=10)
    assert 200 < fault.detected <= 200 + within
    assert abs(fault.size - size) < min(3.5 * fault.size_std, 0.25 * abs(size))
    assert mse(simulation, result, 300) < 0.3


@pytest.mark.parametrize(("fault", "twin"), [("leak:tank1:0.2", ("bias", "q1")), ("bias:q1:-0.3", ("leak", "tank1"))])
def test_a_leak_and_its_drain_meter(fault, twin):
    """A level that has moved has shown its drain's slope, which rules the twin out. At rest, only a plain
    step in the meter's own reading does, or a level that falls.
    """
    truth = tuple(fault.split(":")[:2])
    moving, at_rest = (
        [run(s, f"{fault}:200", seed=seed)[1].faults[0] for seed in range(5)] for s in ("waves", "steady")
    )
    assert [named(found)[0] for found in moving] == [truth] * 5
    assert sum(found.chances[0] > 0.9 for found in moving) >= 4
    at_rest = list(map(named, at_rest))
    assert all(truth in names and set(names) <= {truth, twin} for names in at_rest)
    assert truth[0] == "bias" or any(twin in names for names in at_rest)


def test_the_doubt_between_twins_widens_the_band():
    simulation, result = run("steady", "leak:tank1:0.3:200")
    assert abs(result.estimates["q1"] - simulation.truth["q1"]).iloc[-1] < 2.5 * result.std["q1"].iloc[-1]
    assert result.std["q1"].iloc[-1] > 3 * result.std["q2"].iloc[-1]


def test_a_level_bias_that_ends():
    (fault,) = run("waves", "bias:h2:-2.5:150:280")[1].faults
    assert (fault.kind, fault.location, fault.start, fault.end) == ("bias", "h2", 150, 280)


@pytest.mark.parametrize("second", [200, 260])
def test_two_faults_at_once(second):
    faults = run("waves", "bias:f2:0.5:200", f"leak:tank4:0.4:{second}", rows=500)[1].faults
    assert sorted((fault.location, round(fault.size, 1)) for fault in faults) == [("f2", 0.5), ("tank4", 0.4)]


def test_four_faults_at_once_do_less_harm_than_in_the_readings():
    simulation, result = run("steady", "bias:f5:2:200", "bias:f6:-2:200", "leak:tank3:1:200", "bias:q2:2:200")
    assert {"f5", "f6", "q2"} <= {place for fault in result.faults for _, place in named(fault)}
    raw = ((simulation.readings - simulation.truth) / simulation.model.column("sigma")).iloc[300:] ** 2
    assert mse(simulation, result, 300) < 0.1 * raw.mean().mean()


def test_a_new_fault_does_not_take_over_an_old_one():
    old, new = run("steady", "bias:f5:0.1:100", "leak:tank3:0.5:700", rows=1200)[1].faults
    assert (("bias", "f5") in named(old), named(new)[0]) == (True, ("leak", "tank3"))
    assert old.detected < 700 <= new.detected


def test_faults_far_apart_in_a_large_plant():
    faults = run("steps", "bias:f7:0.8:200", "bias:f52:-0.8:210", system="tanks-60", spikes=0.01)[1].faults
    assert sorted(named(fault) for fault in faults) == [[("bias", "f52")], [("bias", "f7")]]


def test_a_higher_false_alarm_rate_finds_a_fault_sooner():
    simulation = lddr.simulate("four-tank", "steady", rows=600, faults=["bias:f1:0.08:200"])
    bold, wary = (lddr.reconcile(simulation.model, simulation.readings, false_alarm_rate=r) for r in (1e-3, 1e-9))
    assert 200 < bold.faults[-1].detected < wary.faults[0].detected


@pytest.mark.parametrize("rate", [0, 0.5, -1, "often"])
def test_a_false_alarm_rate_out_of_range_is_refused(rate):
    with pytest.raises(lddr.OptionError, match="false_alarm_rate"):
        lddr.Reconciler("four-tank", false_alarm_rate=rate)


def test_the_nodal_statistic_passes_its_limit_at_the_fault_only():
    tests = run("waves", "leak:tank3:0.5:200")[1].tests
    above = tests["nodal"].gt(tests["limit", "nodal"], axis=0)
    assert not above.loc[:199].any().any()
    assert tests["nodal"].loc[200:215].max().idxmax() == "tank3"


def test_acknowledging_and_retiring_a_sensor():
    simulation = lddr.simulate("four-tank", "waves", rows=500, faults=["bias:f1:1:100:300"])
    live, estimates = lddr.Reconciler(simulation.model), {}
    for time, row in simulation.readings.iterrows():
        if time == 150:
            live.acknowledge(live.faults[0])
        if time in (200, 350):
            (live.take_out_of_service if time == 200 else live.return_to_service)("f1")
        estimates[time] = live.update(time, row).estimates["f1"]
    (fault,) = live.faults
    assert (fault.location, fault.acknowledged, fault.end) == ("f1", True, 199)
    assert np.abs(np.array(list(estimates.values())) - simulation.truth["f1"]).iloc[120:].max() < 0.2


def test_a_plant_with_nothing_to_check_is_only_filtered():
    model = plant({"a": "sigma = 1", "b": "measured = false"}, {"pipe": "a = 2 * b + 1"})
    with pytest.warns(lddr.LddrWarning, match="Unchecked"):
        result = lddr.reconcile(model, noisy(table(range(500), a=21), 1.0))
    assert result.estimates.iloc[-1].tolist() == pytest.approx([21, 10], abs=0.3)
    assert result.faults == []


def test_any_cut_into_blocks_and_a_restart_give_one_answer(tmp_path):
    faults = ["bias:f1:0.4:100:250", "drift:q2:0.5:150", "stuck:h3:300:360"]
    simulation, whole = run("steps", *faults, rows=450, spikes=0.02, blanks=0.05)
    live, rows = lddr.Reconciler(simulation.model), []
    for time, row in simulation.readings.iterrows():
        rows.append(list(live.update(time, row).estimates.values()))
        if time % 37 == 0:
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
    np.testing.assert_array_equal(rows, whole.estimates)
    assert repr(live.faults) == repr(Pipeline(simulation.model).process_table(simulation.readings).faults)
    assert {("bias", "f1"), ("bias", "q2"), ("stuck", "h3")} <= {name for f in whole.faults for name in named(f)}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_smoothing_gains_and_stays_honest(scenario):
    simulation, filtered = run(scenario, "bias:f1:0.5:300", rows=600, seed=4)
    smoothed = lddr.reconcile(simulation.model, simulation.readings, smooth=True)
    assert mse(simulation, smoothed, 0) < 0.7 * mse(simulation, filtered, 0)
    assert 0.9 < ((smoothed.estimates - simulation.truth).abs() < 1.96 * smoothed.std).mean().mean() < 0.999
    assert (smoothed.estimates["f1"] - simulation.truth["f1"]).loc[300:310].abs().max() < 0.12
    assert (smoothed.estimates.eval("f5 - f1 - f4").abs() < 1e-10).all()
    assert smoothed.faults == filtered.faults
