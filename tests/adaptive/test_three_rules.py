"""On unlike plants: no worse than the readings, not falsely sure, and one answer wherever the blocks are cut."""

import itertools

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table

import lddr
from lddr.api.pipeline import Pipeline
from lddr.systems.zoo import zoo_plant
from lddr.totals.totaliser import Totaliser

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")


def test_the_zoo_is_reconciled_better_than_it_is_read_and_within_its_bands():
    ratios, inside, beyond = [], [], []
    for seed in range(40):
        case = zoo_plant(seed, 500)
        result = lddr.reconcile(case.model, case.readings)
        errors, raw = result.estimates - case.truth, case.readings - case.truth[case.readings.columns]
        ratios.append(((errors[raw.columns].fillna(raw).where(raw.notna()) ** 2).sum() / (raw**2).sum()).mean())
        sigmas = (errors.abs() / (result.std + 1e-9 * case.truth.abs().max())).stack().dropna()
        inside.append((sigmas <= 1.96).mean())
        beyond.append((sigmas > 10).mean())
    assert np.median(ratios) < 0.7
    assert np.quantile(ratios, 0.7) < 1
    assert np.quantile(inside, 0.15) > 0.88
    assert np.mean(beyond) < 0.003


@pytest.mark.parametrize("seed", range(6))
def test_no_answer_depends_on_where_the_blocks_are_cut(seed):
    case = zoo_plant(seed, 400, standing_errors=(None, "stated", "unstated")[seed % 3], fault="bias")
    whole, pipeline = lddr.reconcile(case.model, case.readings), Pipeline(case.model)
    cuts = [0, *np.sort(np.random.default_rng(seed).choice(np.arange(1, 400), 30, replace=False)), 400]
    parts = [pipeline.process_table(case.readings.iloc[a:b]) for a, b in itertools.pairwise(cuts)]
    np.testing.assert_array_equal(pd.concat([part.estimates for part in parts]), whole.estimates)
    np.testing.assert_array_equal(pd.concat([part.std for part in parts]), whole.std)
    assert repr(parts[-1].faults) == repr(Pipeline(case.model).process_table(case.readings).faults)
    totaliser = Totaliser(case.model)
    for part in parts:
        totaliser.add(part.readings, part.estimates)
    assert repr(pipeline.concluded(parts[-1], totaliser).faults) == repr(whole.faults)


def test_a_signal_that_outruns_its_noise_gets_least_squares():
    walks = 50 + np.random.default_rng(1).standard_normal((2, 1000)).cumsum(axis=1)
    truth = table(range(1000), f1=walks.sum(axis=0), f2=walks[0], f3=walks[1])
    errors = (lddr.reconcile(split(), noisy(truth, 0.1)).estimates - truth).iloc[100:] / 0.1
    assert (errors**2).mean().mean() == pytest.approx(2 / 3, abs=0.06)


def test_a_flow_is_stopped_from_its_first_zero():
    batch = 4.0 * (np.arange(400) // 25 % 2)
    truth = table(range(400), f1=6 + batch, f2=6, f3=batch)
    result = lddr.reconcile(split(f1="", f2="", f3=""), noisy(truth, 0.1).mask(truth == 0, 0.0))
    assert result.estimates["f3"][batch == 0].abs().max() < 0.02
    assert result.faults == []


@pytest.mark.parametrize("length", [3, 9, 30])
def test_a_burst_does_not_get_into_the_estimates(length):
    truth = table(range(400), f1=10, f2=6, f3=4)
    data = noisy(truth, 0.1)
    data.iloc[200 : 200 + length, 1] += 1.2
    result = lddr.reconcile(split(), data)
    assert (result.estimates - truth).iloc[50:].abs().max().max() < 0.4
    assert all(fault.end is not None for fault in result.faults)


def test_a_reading_far_beyond_its_bounds_blames_no_sound_meter():
    truth = table(range(300), f1=10, f2=6, f3=4)
    data = noisy(truth, 0.1)
    data.loc[150:199, "f3"] = -25.0
    result = lddr.reconcile(split(f3="sigma = 0.1, min = 0"), data)
    assert [(fault.location, fault.start, fault.end) for fault in result.faults] == [("f3", 150, 200)]
    assert (result.estimates - truth).iloc[50:].abs().max().max() < 0.3


def test_a_meter_that_reads_zero_in_reverse_flow_is_no_stopped_pump():
    back = 1 + 2 * np.cos(np.arange(450) / 80)
    truth = table(range(450), f1=6 + back, f2=6, f3=back)
    data = noisy(truth, 0.1)
    result = lddr.reconcile(split(), data.assign(f3=data["f3"].clip(lower=0)))
    assert [(fault.kind, fault.location) for fault in result.faults] == [("stuck", "f3")]
    assert result.estimates.loc[250, "f3"] == pytest.approx(-1, abs=0.15)


def test_a_repeated_lab_value_is_no_bias():
    rows = np.arange(1000)
    data = noisy(table(rows, f1=10 + np.sin(rows / 50), f2=6 + np.sin(rows / 50), f3=4), 0.1, 3)
    data["f3"] = data["f3"].where(rows % 48 == 0).ffill()
    assert lddr.reconcile(split(f3='sigma = 0.1, sampling = "held"'), data).faults == []


def test_meters_within_their_accuracy_are_calibrated_and_raise_no_fault():
    rows, gains = np.arange(2000), np.array([0.0, 0.015, -0.012])
    one, other = 6.0 * (rows // 40 % 3 > 0), 4.0 * (rows // 55 % 2)
    truth = table(rows, f1=one + other, f2=one, f3=other)
    keys = {"f1": 'accuracy = "0.1%"', "f2": 'accuracy = "2%"', "f3": 'accuracy = "2%"'}
    data = noisy(truth * (1 + gains), 0.02).mask(truth == 0, 0.0)
    result = lddr.reconcile(plant(keys, {"split": "f1 = f2 + f3"}), data)
    assert result.meters["gain"].to_numpy() == pytest.approx(gains, abs=0.001)
    assert (result.faults, result.model_findings) == ([], [])
