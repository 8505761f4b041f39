import numpy as np
import pytest
from faulty_plants import named
from nonlinear_plants import DRAINING_SIGMA, draining_tank, draining_truth, four_tanks_with_drain_laws, scores
from scipy.signal import lfilter
from small_plants import noisy, plant, table

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")

TIMES = np.arange(260)
TRUTH = draining_truth(TIMES)
READINGS = noisy(TRUTH, DRAINING_SIGMA)


def biased(**biases):
    return READINGS.assign(**{name: READINGS[name] + bias for name, bias in biases.items()})


@pytest.mark.parametrize("scenario", ["steady", "waves"])
@pytest.mark.parametrize(("kind", "location", "size"), [("leak", "tank1", 0.2), ("bias", "q1", -0.2)])
def test_drain_laws_separate_a_leak_from_the_drain_meters_bias(scenario, kind, location, size):
    run = lddr.simulate("four-tank", scenario, rows=140, faults=[(kind, location, size, 50)])
    result = lddr.reconcile(four_tanks_with_drain_laws(), run.readings)
    (fault,) = result.faults
    assert named(fault) == [(kind, location)] and fault.end is None
    assert abs(fault.start - 50) <= 8 and 50 < fault.detected < 80
    assert abs(fault.size - size) < 3 * fault.size_std < 0.06
    assert scores(result, run.truth, run.model.column("sigma"), slice(90, None))[0] < 0.45


def test_a_reactors_biased_thermometer():
    run = lddr.simulate("cstr", "sine", faults=[("bias", "T", 0.2, 80)])
    (fault,) = lddr.reconcile(run.model, run.readings).faults
    assert named(fault) == [("bias", "T")] and fault.size == pytest.approx(0.2, abs=0.04)


def test_faults_that_look_alike_are_both_reported():
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"product": "c = a * b"})
    readings = noisy(table(range(80), a=2, b=3, c=6 + 3.0 * (np.arange(80) >= 40)), 0.1)
    (fault,) = lddr.reconcile(model, readings).faults
    assert named(fault)[0] == ("bias", "c") and ("leak", "product") in fault.alternatives


@pytest.mark.parametrize("size", [0.08, 2.0])
def test_a_bias_that_ends_is_one_fault_with_its_end(size):
    (fault,) = lddr.reconcile(draining_tank(), biased(q=size * ((TIMES >= 60) & (TIMES < 160)))).faults
    assert ("bias", "q") in named(fault) and fault.size == pytest.approx(size, rel=0.15)
    assert abs(fault.start - 60) <= 3 and abs(fault.end - 160) <= 3


def test_a_large_fault_does_not_blind_the_tests_to_a_small_one():
    result = lddr.reconcile(draining_tank(), biased(q=2.0 * (TIMES >= 40), h=0.3 * (TIMES >= 90))[:130])
    assert len(result.faults) == 2 and 90 < result.faults[1].detected < 115 and not result.warnings


def test_a_bias_that_grows_is_followed():
    result = lddr.reconcile(draining_tank(), biased(q=0.001 * np.maximum(TIMES - 40, 0)))
    (fault,) = result.faults
    assert fault.location == "q" and fault.end is None and fault.size == pytest.approx(0.219, abs=0.025)
    assert scores(result, TRUTH, DRAINING_SIGMA, slice(150, None))[0] < 0.7


def test_a_drifting_level_is_not_blamed_on_the_drain_law_alone():
    (fault,) = lddr.reconcile(draining_tank(), biased(h=0.003 * np.maximum(TIMES - 40, 0))).faults
    assert ("bias", "h") in named(fault)


def test_a_bias_from_the_first_row():
    (fault,) = lddr.reconcile(draining_tank(), biased(h=0.5)[:80]).faults
    assert ("bias", "h") in named(fault) and fault.start == 0


def test_two_faults_at_once():
    run = lddr.simulate("four-tank", "steps", rows=160, faults=["bias:f2:0.4:40", "leak:tank4:0.3:80"], spikes=0.01)
    faults = lddr.reconcile(four_tanks_with_drain_laws(), run.readings).faults
    assert [named(fault) for fault in faults] == [[("bias", "f2")], [("leak", "tank4")]]


@pytest.mark.parametrize("sigma", ["sigma = 0.02", ""])
def test_a_frozen_sensor_is_stuck_and_inferred_until_it_moves(sigma):
    readings = READINGS.copy()
    readings.loc[80:179, "q"] = readings.q[80]
    result = lddr.reconcile(draining_tank(q=sigma), readings)
    (fault,) = result.faults
    assert (fault.kind, fault.location, fault.end) == ("stuck", "q", 180) and abs(fault.start - 80) <= 3
    assert scores(result, TRUTH, DRAINING_SIGMA, slice(110, 180))[0] < 0.5


def test_a_stopped_pump_is_not_stuck_and_stays_at_zero():
    truth = draining_truth(np.arange(100), feed=lambda t: 1.0 * (t < 40), level=400.0)
    readings = noisy(truth, DRAINING_SIGMA)
    readings.loc[40:, "fin"] = 0.0
    result = lddr.reconcile(draining_tank(), readings)
    assert not result.faults and result.estimates.fin[44:].abs().max() < 1e-3


def test_a_meter_that_drops_to_zero_is_blamed_though_stopped_flows_read_the_same():
    result = lddr.reconcile(draining_tank(), READINGS.assign(fin=READINGS.fin * (TIMES < 60))[:120])
    assert [named(fault)[0] for fault in result.faults] == [("bias", "fin")] and not result.warnings
    assert scores(result, TRUTH[:120], DRAINING_SIGMA, slice(90, None))[0] < 3


def test_a_run_of_outliers_is_no_fault():
    runs = (lddr.simulate("cstr", "gao", seed=seed) for seed in range(6))
    assert not any(lddr.reconcile(run.model, run.readings).faults for run in runs)


def test_patches_of_spikes_too_small_to_be_skipped_are_no_fault():
    assert not lddr.reconcile(draining_tank(), biased(q=0.075 * (TIMES % 60 >= 56))).faults


def test_a_model_that_is_wrong_everywhere_ends_in_one_imbalance():
    names = [f"x{i}" for i in range(8)]
    model = plant(dict.fromkeys(names, "sigma = 0.01"), {f"law_{name}": f"{name} * {name} = 4" for name in names})
    faults = lddr.reconcile(model, noisy(table(range(200), **dict.fromkeys(names, 2.1)), 0.01), "mixture").faults
    assert [fault.kind for fault in faults].count("imbalance") == 1 and len(faults) == 7


def test_coloured_noise_raises_no_flood():
    noise = lfilter([0.5], [1, -0.85], np.random.default_rng(1).standard_normal((900, 3)), axis=0)
    readings = draining_truth(np.arange(900)) + noise * DRAINING_SIGMA
    result = lddr.reconcile(draining_tank(), readings)
    assert sum(fault.detected > 150 for fault in result.faults) <= 1 and "last longer" in result.warnings[0]


def test_a_higher_false_alarm_rate_finds_a_fault_sooner():
    readings = biased(q=0.02 * (TIMES >= 60))[:170]
    eager, wary = (lddr.reconcile(draining_tank(), readings, false_alarm_rate=rate).faults for rate in (1e-3, 1e-9))
    assert 60 < eager[0].detected < wary[0].detected
    with pytest.raises(lddr.OptionError, match="false_alarm_rate"):
        lddr.reconcile(draining_tank(), readings, false_alarm_rate=2)


def test_a_sensor_out_of_service_ends_its_fault_and_comes_back_repaired():
    live = lddr.Reconciler(draining_tank())
    for time, row in biased(h=0.5 * ((TIMES >= 30) & (TIMES < 70)))[:120].iterrows():
        if time in (60, 80):
            (live.take_out_of_service if time == 60 else live.return_to_service)("h")
        step = live.update(time, row.to_dict())
    assert [(fault.location, fault.end) for fault in live.faults] == [("h", 60)]
    assert step.estimates["h"] == pytest.approx(TRUTH.h[119], abs=0.05)


def test_row_by_row_with_restarts_equals_the_whole(tmp_path):
    model = draining_tank(fin="")
    readings = biased(fin=0.1 * (TIMES >= 40))[:90].mask(np.random.default_rng(0).random((90, 3)) < 0.05)
    whole, live, steps = lddr.reconcile(model, readings), lddr.Reconciler(model), []
    for time, row in readings.iterrows():
        if time % 7 == 0:
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
        steps.append(live.update(time, row.to_dict()))
    np.testing.assert_array_equal([list(step.estimates.values()) for step in steps], whole.estimates)
    np.testing.assert_array_equal([list(step.std.values()) for step in steps], whole.std)
    assert live.faults == whole.faults and whole.faults[0].alternatives


def test_a_biased_sensor_that_freezes_is_stuck_only_while_it_repeats():
    readings = biased(q=0.3 * (TIMES >= 40))
    readings.loc[180:210, "q"] = readings.at[180, "q"]
    bias, stuck = lddr.reconcile(draining_tank(), readings).faults
    assert ("bias", "q") in named(bias) and bias.end is None and bias.size == pytest.approx(0.3, rel=0.15)
    assert (named(stuck), stuck.start, stuck.end) == ([("stuck", "q")], 180, 211)


def test_a_biased_sensor_whose_value_is_often_held_is_not_stuck():
    readings = biased(q=0.3 * (TIMES >= 60))
    for start, rows in (20, 4), (40, 4), (120, 6), (200, 9):
        readings.loc[start : start + rows - 1, "q"] = readings.at[start, "q"]
    (fault,) = lddr.reconcile(draining_tank(), readings).faults
    assert ("bias", "q") in named(fault) and fault.end is None


def test_a_temperature_that_swells_a_level_casts_no_doubt_on_its_sigma():
    hours = np.arange(240)
    truth = table(hours, fin=20 + 8 * np.sin(hours / 17), fout=20, T=20 + 3 * np.sin(hours / 4))
    truth["h"] = (2000 + (truth["fin"] - 20).cumsum()) / 300 / (1 - 0.001 * (truth["T"] - 15))
    flow, balances = (
        'sigma = 0.1, sampling = "mean"',
        {"v": "net = 300 * h * (1 - 0.001 * (T - 15))", "tank": "d(net) = fin - fout"},
    )
    model = plant(
        {"h": "sigma = 0.001", "T": "sigma = 0.05", "fin": flow, "fout": flow, "net": "measured = false"}, balances
    )
    result = lddr.reconcile(model, noisy(truth, [0.1, 0.1, 0.05, 0.001]), "mixture")
    assert (result.faults, result.warnings) == ([], [])
