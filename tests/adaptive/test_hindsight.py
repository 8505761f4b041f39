"""What the default has learnt, put to use later: by the smoother, in totals, and after a restart."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from faulty_plants import named
from small_plants import noisy, plant, table, upgraded

import lddr

SIGMA, ONSET = 0.05, 600
ACCURATE = ', accuracy = "2%"'


def site(rows, keys="", leak=lambda truth: 0, seed=0, pipe="out = a + b", top="", tank="20 * d(h) = feed - out"):
    """A tank whose outflow is split. `spare` and `sent` repeat `a` and `feed`, and `total` has no meter."""
    flows = dict.fromkeys(["feed", "out", "a", "b", "spare", "sent"], f'sigma = {SIGMA}, sampling = "mean"{keys}')
    others = {"h": "sigma = 0.01", "total": 'measured = false, sampling = "mean"'}
    model = plant(
        flows | others,
        {"tank": tank, "pipe": pipe, "twice": "a = spare", "line": "sent = feed", "sum": "total = feed + b"},
        top,
    )
    time = np.arange(rows, dtype=float)
    truth = table(time, a=4 + 2 * np.sin(time / 37), b=6 + 2 * np.sin(time / 59))
    truth = truth.assign(spare=truth["a"], out=truth["a"] + truth["b"])
    truth["feed"] = truth["out"] + 2 * np.sin(time / 23)
    truth["h"] = 100 + (truth["feed"] - truth["out"] - leak(truth) * (time >= ONSET)).cumsum() / 20
    truth = truth.assign(sent=truth["feed"], total=truth["feed"] + truth["b"])[list(model.names)]
    return model, truth, noisy(truth, np.nan_to_num(model.column("sigma")), seed).drop(columns="total")


def case(name, rows=1500):
    """The model, the truth, the readings and the whole loss."""
    leaks = {
        "leak": lambda truth: 0.4,
        "growing leak": lambda truth: 1e-3 * (truth.index - ONSET),
        "proportional leak": lambda truth: 0.06 * truth["feed"],
        "changing leak": lambda truth: np.where(truth.index < ONSET + 300, 1.0, 0.4),
    }
    leak, is_late = leaks.get(name, lambda truth: 0), np.arange(rows) >= ONSET
    model, truth, data = site(rows, ACCURATE * (name in ("gains", "beyond accuracy")), leak)
    match name:
        case "gains" | "unstated gains":
            data *= [1.012, 0.99, 1.015, 0.988, 0.995, 1.005, 1]
        case "beyond accuracy":
            data["a"] *= 1.08
        case "bias":
            data["out"] += 0.5 * is_late
        case "gain":
            data["out"] *= 1 + 0.08 * is_late
        case "drift":
            data["out"] += 1e-3 * (data.index - ONSET) * is_late
        case "level":
            data["h"] += 0.5 * is_late
        case "stuck":
            data.loc[ONSET:, "b"] = data.at[ONSET, "b"]
    return model, truth, data, np.sum(leak(truth) * is_late)


FAULTS = ["leak", "growing leak", "proportional leak", "changing leak", "bias", "gain", "drift", "level", "stuck"]
CASES = [*FAULTS, "gains", "unstated gains"]
pytestmark = pytest.mark.filterwarnings("ignore:Several meters")


@pytest.mark.parametrize("name", CASES)
def test_the_smoother_beats_the_filter_and_its_bands_hold(name):
    model, truth, data, _ = case(name)
    filtered, smoothed = (lddr.reconcile(model, data, smooth=smooth) for smooth in (False, True))
    error = smoothed.estimates - truth
    assert (error**2).mean().mean() < ((filtered.estimates - truth) ** 2).mean().mean()
    assert (error.abs() < 1.96 * smoothed.std).mean().min() > 0.8
    assert (error.abs() / smoothed.std).max().max() < 8


@pytest.mark.parametrize("name", CASES)
def test_totals_correct_each_fault_once(name):
    model, truth, data, lost = case(name, 1501)
    totals, flows = lddr.reconcile(model, data).totals(300), ["feed", "out", "a", "b"]
    expected = truth[flows].iloc[1:].groupby(np.arange(1500) // 300).sum().to_numpy()
    error = totals.estimates[flows] - expected
    assert (error.abs() < 3.5 * totals.std[flows]).all().all()
    assert (error.abs() / expected).max().max() < 0.025
    assert totals.losses["tank"].sum() == pytest.approx(lost, rel=0.05, abs=3)


def test_a_standing_fault_is_corrected_by_the_calibration_alone():
    model, _, data, _ = case("beyond accuracy")
    result, smoothed = (lddr.reconcile(model, data, smooth=smooth) for smooth in (False, True))
    assert ("a", True) in [(fault.location, fault.standing) for fault in result.faults]
    calibrated = data["a"].iloc[1:].sum() / (1 + result.meters.at["a", "gain"])
    assert smoothed.estimates["a"].iloc[1:].sum() == pytest.approx(calibrated, rel=1e-3)
    assert result.totals().estimates.equals(replace(result, faults=[]).totals().estimates)


def test_a_leak_that_changes_is_booked_as_it_was():
    model, _, data, _ = case("changing leak", 1501)
    result = lddr.reconcile(model, data, out_of_service=["sent"])
    assert named(result.faults[0]) == [("leak", "tank")]  # the feed's own reading shows no step
    totals = result.totals(300)
    assert totals.losses["tank"].tolist() == pytest.approx([0, 0, 300, 120, 120], abs=10)


def test_a_meter_that_is_used_as_it_is_and_delayed_is_corrected_once():
    model, truth, data = site(1501, pipe="delay(out, 5) = a + b")
    data[["a", "b", "spare"]] = data[["a", "b", "spare"]].shift(5)
    data["out"] += 0.5 * (data.index >= ONSET)
    result = lddr.reconcile(model, data)
    assert [fault.location for fault in result.faults] == ["out"]
    totals = result.totals()
    assert totals.estimates["out"].item() == pytest.approx(
        truth["out"].iloc[1:].sum(), abs=min(3 * totals.std["out"].item(), 15)
    )


def run(live, readings):
    steps = [live.update(time, row) for time, row in readings.to_dict("index").items()]
    return pd.DataFrame([step.estimates for step in steps]), pd.DataFrame([step.std for step in steps])


def sigmas_apart(estimates, expected, sigma):
    return (((estimates - expected) / sigma) ** 2).mean().max() ** 0.5


def story(live):
    return [(fault.id, named(fault), fault.end, fault.standing, np.isnan(fault.gain)) for fault in live.faults]


@pytest.mark.parametrize("cut", [ONSET + 150, 2300])
@pytest.mark.parametrize("name", [*CASES, "beyond accuracy"])
def test_a_restart_carries_on_as_the_unbroken_run_does(name, cut, tmp_path):
    model, _, data, _ = case(name, cut + 300)
    live = lddr.Reconciler(model)
    run(live, data.iloc[:cut])
    resumed = upgraded(live, tmp_path / "state")
    (estimates, std), (expected, expected_std) = run(resumed, data.iloc[cut:]), run(live, data.iloc[cut:])
    assert sigmas_apart(estimates, expected, np.fmax(expected_std, model.column("sigma"))) < 0.5
    assert 0.7 < (std / expected_std).mean().median() < 1.5
    assert story(resumed) == story(live)


def test_a_mistake_in_the_model_is_still_known_after_a_restart(tmp_path):
    model, _, data = site(700, pipe="out = a - b")
    live = lddr.Reconciler(model)
    run(live, data.iloc[:600])
    resumed = upgraded(live, tmp_path / "state")
    assert resumed.model_findings == live.model_findings == [lddr.ModelFinding("pipe", "sign", "b", -1.0)]
    assert sigmas_apart(run(resumed, data.iloc[600:])[0], run(live, data.iloc[600:])[0], SIGMA) < 0.5
    assert story(resumed) == story(live)


@pytest.mark.parametrize("gain", [1.015, 1.08])
def test_a_meter_that_comes_back_is_calibrated_anew(gain):
    model, truth, data = site(2000, ACCURATE)
    data["a"] *= np.where(data.index < 1000, gain, 0.985)
    live = lddr.Reconciler(model)
    run(live, data.iloc[:990])
    live.take_out_of_service("a")
    run(live, data.iloc[990:1010])
    assert live.meters.at["a", "gain"] == pytest.approx(0, abs=1e-3)
    live.return_to_service("a")
    estimates, _ = run(live, data.iloc[1010:])
    assert live.meters.at["a", "gain"] - live.meters.at["spare", "gain"] == pytest.approx(-0.015, abs=0.002)
    assert abs(estimates["a"] - truth["a"].to_numpy()[1010:]).max() < 4 * SIGMA
    assert [fault for fault in live.faults if fault.end is None or fault.detected > 990] == []
