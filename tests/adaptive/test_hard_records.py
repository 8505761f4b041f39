"""Records on which the default once did far worse than the readings, or gave up."""

import re

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table

import lddr
from lddr.methods.adaptive.engine import Adaptive
from lddr.model.loading import parse_model
from lddr.systems import site
from lddr.systems.zoo import zoo_plant

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(292, id="a leak fitted on a trickle"),
        pytest.param(321, id="real pulses taken for spikes"),
        pytest.param(675, id="stopped flows beside large ones"),
        pytest.param(741, id="a slow sensor that its balance forecasts"),
        pytest.param(875, id="a level judged by a withheld flow"),
        pytest.param(891, id="a slow sensor on a rough flow"),
    ],
)
def test_a_hard_plant_is_about_as_good_as_its_readings_at_least(seed):
    case = zoo_plant(seed, 1000)
    estimates = lddr.reconcile(case.model, case.readings).estimates[case.readings.columns]
    errors, raw = (each - case.truth[case.readings.columns] for each in (estimates, case.readings))
    assert estimates[case.readings.notna()].count().equals(case.readings.count())
    assert ((errors.where(raw.notna()) ** 2).sum() / (raw**2).sum()).mean() < 2


@pytest.mark.parametrize("broken", [np.nan, 1e200])
def test_a_block_that_breaks_down_starts_again_from_its_readings(broken):
    truth = table(range(200), f1=10, f2=6, f3=4)
    engine, times, readings = Adaptive(split()), truth.index.to_numpy(), noisy(truth, 0.1).to_numpy().copy()
    engine.process(times[:100], readings[:100])
    engine.runner.stages.kalman.covariance[1] = broken
    estimates = engine.process(times[100:], readings[100:]).estimates
    assert abs(estimates - truth.to_numpy()[100:]).max() < 0.35


def test_a_step_that_begins_beside_a_spike_and_a_blank_is_soon_followed():
    step = 0.6 * (np.arange(400) >= 300)
    truth = table(range(400), f1=10 + 2 * step, f2=6 + step, f3=4 + step)
    readings = noisy(truth, 0.1)
    for place, row in enumerate(range(20, 280, 10)):
        readings.iloc[row, place % 3] += 1.0
    readings.loc[300:301, "f2"] -= 2.0
    readings.loc[302, "f3"] = np.nan
    result = lddr.reconcile(split(), readings)
    assert (result.estimates - truth).loc[305:].abs().max().max() < 0.3
    assert result.faults == []


def test_three_faults_in_turn_are_no_mistake_in_the_model():
    truth = table(range(560), f1=4, f2=1, f3=3)
    readings = noisy(truth, 0.1)
    spans = {"f3": (60, 100), "f1": (330, 430), "f2": (510, 559)}
    for name, (first, last) in spans.items():
        readings.loc[first:last, name] += 1.5
    result = lddr.reconcile(split(), readings)
    assert [(fault.location, fault.start) for fault in result.faults] == [(n, span[0]) for n, span in spans.items()]
    assert not result.model_findings


@pytest.mark.parametrize("seed", [1, 4, 17])
def test_bursts_on_every_sensor_leave_no_level_bias_behind(seed):
    run, rng = lddr.simulate("four-tank", "waves", rows=2000, seed=seed), np.random.default_rng(seed)
    readings, sigmas = run.readings.copy(), dict(zip(run.model.names, run.model.column("sigma"), strict=True))
    for column, name in enumerate(readings):
        for row in rng.integers(0, 1900, 4):
            readings.iloc[row : row + 30, column] += rng.uniform(5, 15) * rng.choice([-1, 1]) * sigmas[name]
    faults = lddr.reconcile(run.model, readings).faults
    assert all((fault.end or 2000) - fault.start < 100 for fault in faults if fault.location[0] == "h")


def test_a_meter_that_rests_just_above_zero_is_not_stuck():
    batch = 4.0 * (np.arange(900) // 150 % 2 == 0)
    truth = table(range(900), f1=6 + batch, f2=6, f3=batch)
    result = lddr.reconcile(split(), noisy(truth, 0.1).mask(truth == 0, 0.05))
    assert result.faults == []


def test_a_gross_misfit_of_no_faults_shape_is_no_all_clear():
    times = np.arange(600)
    truth = table(times, f1=10, f2=6, f3=4)
    readings = noisy(truth, 0.1).assign(f1=lambda t: t["f1"] + 4 * np.sin(times / 6))
    model = plant(dict.fromkeys(truth, ""), {"split": "f1 = f2 + f3"})
    result = lddr.reconcile(model, readings)
    assert result.model_findings or result.faults


@pytest.mark.parametrize("seed", [1, 5])
def test_a_named_leak_keeps_its_date_and_is_no_reference_for_the_meters(seed):
    readings, _, gains = site.record(28, seed)
    result = lddr.reconcile(parse_model(re.sub(r', accuracy = "[^"]*"', "", site.model_text())), readings)
    (leak,) = (fault for fault in result.faults if fault.kind == "leak" and fault.end is None)
    assert abs(leak.start - readings.index[0] - pd.Timedelta(days=site.LEAK_DAY)) < pd.Timedelta(hours=1)
    assert all(fault.start >= readings.index[0] for fault in result.faults)
    # Only the priors tell the gains' mean, and they put it at zero.
    np.testing.assert_allclose(result.meters["gain"], gains - gains.mean(), atol=0.003)
    assert result.meters["gain_std"].min() > 0.9 * gains.std() / len(gains) ** 0.5


def test_a_pump_that_trends_with_its_level_is_not_blamed_for_a_leak():
    case = zoo_plant(61, 2000, standing_errors="stated", fault="leak")
    assert [(fault.kind, fault.location) for fault in lddr.reconcile(case.model, case.readings).faults] == [
        ("leak", "tank1")
    ]


def test_a_gross_misfit_from_the_start_is_soon_kept_from_its_neighbours():
    rng = np.random.default_rng(0)
    truth = table(range(200), **dict.fromkeys("abc", 100 + 20 * rng.standard_normal(200)))
    readings = noisy(truth, 0.1).assign(a=rng.uniform(150, 400, 200))
    result = lddr.reconcile(plant(dict.fromkeys("abc", ""), {"tie": "a = b", "pair": "b = c"}), readings)
    told = [finding.balance for finding in result.model_findings] + [fault.location for fault in result.faults]
    assert told in (["tie"], ["a"])
    assert (result.estimates - truth)["c"].loc[70:].abs().max() < 1


def test_a_deadband_that_ticks_evenly_by_chance_leaves_a_stopped_flow_at_zero():
    rows = np.arange(200)
    batch = np.where(rows < 100, 4 + 0.05 * np.sin(np.where(rows < 82, rows, rows // 2 * 2)), 0.0)
    readings = noisy(table(rows, f1=6 + batch, f2=6, f3=0), 0.1).assign(f3=batch)
    result = lddr.reconcile(split(), readings)
    assert result.estimates["f3"].loc[101:].abs().max() < 0.01
    assert result.std["f3"].loc[110:].max() < 1.1 * result.std["f3"].loc[110:].min()  # no zero counts as a blank
