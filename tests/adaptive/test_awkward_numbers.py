"""Small inputs of the kinds that break estimators, under the default method."""

import numpy as np
import pandas as pd
import pytest
from faulty_plants import named
from small_plants import noisy, plant, split, table, tank

import lddr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def adaptive(model, data, **options):
    return lddr.reconcile(model, data, "adaptive", **options)


def steady_split(rows, seed=0, sigma=0.1):
    return noisy(table(range(rows), f1=10, f2=6, f3=4), sigma, seed)


def moving_split(rows, seed=0):
    time = np.arange(rows)
    f2, f3 = 6 + np.sin(time / 40), 4 + 1.5 * np.sin(time / 25)
    truth = table(time, f1=f2 + f3, f2=f2, f3=f3)
    return noisy(truth, 0.1, seed), truth


def test_one_row_is_weighted_least_squares():
    result = adaptive(split(), table([0], f1=10.3, f2=6, f3=4))
    assert result.estimates.iloc[0].tolist() == pytest.approx([10.2, 6.1, 4.1], abs=1e-6)
    assert result.std.iloc[0].tolist() == pytest.approx([0.0816] * 3, abs=1e-4)


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_a_blank_sensor_takes_up_a_step_of_another(sigma):
    data = steady_split(120, sigma=sigma)
    data.loc[50:, "f3"] = np.nan
    data.loc[60:, "f1"] += 2
    result = adaptive(split(), data)
    assert result.estimates.loc[70:].mean().tolist() == pytest.approx([12, 6, 6], abs=0.08)
    assert result.estimates.iloc[-1].tolist() == pytest.approx([12, 6, 6], abs=0.1)
    assert result.std["f3"].iloc[-1] > result.std.loc[49, "f3"]
    assert result.estimates.notna().all().all()
    assert result.faults == []


def test_uneven_stamps_and_gaps():
    time = np.array([0, 1, 2, 2.5, 10, 11, 600, 601])
    result = adaptive(tank(), table(time, h=1 + 0.1 * time, fin=1, fout=0.8))
    assert result.estimates["h"].tolist() == pytest.approx(1 + 0.1 * time, abs=1e-3)
    assert result.faults == []


def test_a_plant_that_moved_during_a_gap_has_no_fault():
    time = np.r_[0:100, 700:800]
    truth = table(
        time, h=np.where(time < 100, 1.0, 9.0), fin=np.where(time < 100, 1, 2), fout=np.where(time < 100, 1, 2)
    )
    result = adaptive(tank(), noisy(truth, 0.01))
    assert (result.estimates - truth).abs().max().max() < 0.04
    assert result.faults == []


@pytest.mark.parametrize("sensor", ["f1", "f3"])
def test_a_sensor_read_every_tenth_row(sensor):
    data, truth = moving_split(600)
    data.loc[data.index % 10 != 0, sensor] = np.nan
    result = adaptive(split(), data)
    assert np.sqrt(((result.estimates - truth)[sensor].iloc[50:] ** 2).mean()) < 0.12
    assert result.faults == []


def test_a_bias_shows_in_a_sensor_read_every_tenth_row():
    data = steady_split(600)
    data.loc[300:, "f3"] += 0.5
    data.loc[data.index % 10 != 0, "f3"] = np.nan
    (fault,) = adaptive(split(), data).faults
    assert ("bias", "f3") in named(fault)
    assert abs(fault.size) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("declared", [True, False])
def test_units_change_nothing(factor, declared):
    run = lddr.simulate("four-tank", "steps", rows=500, faults=["bias:f1:0.4:200", "leak:tank2:0.3:300"], spikes=0.02)

    def scaled(factor):
        variables = {v.name: f"sigma = {v.sigma * factor}" if declared else "" for v in run.model.variables}
        return adaptive(plant(variables, {b.name: b.text for b in run.model.balances}), run.readings * factor)

    one, other = scaled(1), scaled(factor)
    assert np.abs(other.estimates / factor - one.estimates).max().max() < 1e-5
    assert len(one.faults) == 2
    assert [(named(f), f.start, f.detected) for f in other.faults] == [
        (named(f), f.start, f.detected) for f in one.faults
    ]


def test_sigmas_nine_decades_apart():
    model = split(f1="sigma = 1e-6", f2="sigma = 1", f3="sigma = 1e3")
    result = adaptive(model, steady_split(100_000, sigma=[1e-6, 1, 1e3]))
    assert np.isfinite(result.std).all().all()
    assert (result.std >= 0).all().all()
    assert np.abs(result.estimates @ [1, -1, -1]).max() < 1e-9
    assert (result.estimates.iloc[100:] - [10, 6, 4]).std().to_numpy() == pytest.approx([0, 0, 0], abs=0.25)


def test_an_exact_sensor_keeps_its_reading():
    model = split(f1="sigma = 0")
    first = adaptive(model, table([0], f1=10.3, f2=6, f3=4)).estimates.iloc[0]
    assert first.tolist() == pytest.approx([10.3, 6.15, 4.15], abs=1e-6)
    data, truth = moving_split(300)
    result = adaptive(model, data.assign(f1=truth["f1"]))
    assert result.estimates["f1"].to_numpy() == pytest.approx(truth["f1"], abs=1e-9)
    assert result.faults == []


def test_a_start_far_from_zero():
    result = adaptive(tank(), noisy(table(range(200), h=50_000, fin=1, fout=1), 0.01))
    assert (result.estimates["h"] - 50_000).abs().max() < 0.04
    assert result.faults == []


def test_a_balance_that_repeats_others():
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"one": "a = b", "two": "b = c", "three": "a = c"})
    result = adaptive(model, table([0], a=10.2, b=10, c=9.8))
    assert result.estimates.iloc[0].tolist() == pytest.approx([10] * 3, abs=1e-6)
    assert result.std.iloc[0].tolist() == pytest.approx([0.0577] * 3, abs=1e-4)


def test_what_cannot_be_determined_is_blank_and_named():
    with pytest.warns(lddr.LddrWarning) as caught:
        result = adaptive(split(f2="measured = false", f3="measured = false"), steady_split(100)[["f1"]])
    assert result.estimates[["f2", "f3"]].isna().all().all()
    assert result.estimates["f1"].iloc[-1] == pytest.approx(10, abs=0.05)
    assert ["Undeterminable" in str(w.message) and "f2" in str(w.message) for w in caught].count(True) == 1
    assert ["Unchecked" in str(w.message) and "f1" in str(w.message) for w in caught].count(True) == 1


@pytest.mark.parametrize("value", [0.0, 5.0])
def test_constant_signals_with_a_blank_and_no_sigma(value):
    data = table(range(100), f1=2 * value, f2=value, f3=value)
    truth = data.copy()
    data.loc[40, "f2"] = np.nan
    result = adaptive(split(f1="", f2="", f3=""), data)
    assert np.abs(result.estimates - truth).max().max() < 1e-9
    assert np.isfinite(result.std).all().all()
    assert result.faults == []


@pytest.mark.parametrize("keys", ["", "sigma = 0.02"])
def test_rounded_signals(keys):
    time = np.arange(3000)
    f2, f3 = 6 + 0.5 * np.sin(time / 400), np.full(3000, 4.03)
    truth = table(time, f1=f2 + f3, f2=f2, f3=f3)
    result = adaptive(split(f1=keys, f2=keys, f3=keys), noisy(truth, 0.01).round(1))
    assert np.abs(result.estimates - truth).max().max() < 0.12
    assert result.faults == []


@pytest.mark.parametrize("sigma", [0, 0.1])
def test_a_frozen_sensor_is_stuck_and_inferred(sigma):
    _, truth = moving_split(600)
    data = noisy(truth, sigma)
    data.loc[200:399, "f3"] = data.loc[200, "f3"]
    result = adaptive(split(), data)
    (fault,) = result.faults
    assert (fault.kind, fault.location, fault.start, fault.end) == ("stuck", "f3", 200, 400)
    assert np.sqrt(((result.estimates - truth)["f3"].loc[240:] ** 2).mean()) < 0.12


def test_a_frozen_level_is_stuck_and_inferred():
    time = np.arange(400)
    truth = table(time, h=5 + np.sin(time / 50), fin=1 + np.cos(time / 50) / 25, fout=1)
    data = noisy(truth, 0.01)
    data.loc[200:, "h"] = data.loc[200, "h"]
    result = adaptive(tank(), data)
    assert [(f.kind, f.location, f.start, f.end) for f in result.faults] == [("stuck", "h", 200, None)]
    assert (np.abs(result.estimates - truth) < 3 * result.std)["h"].loc[220:].all()


@pytest.mark.parametrize("size", [0.3, 5.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_bias_that_ends(size, seed):
    data, truth = moving_split(800, seed)
    data.loc[200:499, "f2"] += size
    result = adaptive(split(), data)
    (fault,) = result.faults
    assert ("bias", "f2") in named(fault)
    assert (fault.start, fault.end) == pytest.approx((200, 500), abs=12)
    assert abs(fault.size) == pytest.approx(size, rel=0.15)
    assert np.sqrt(((result.estimates - truth).loc[560:] ** 2).mean().max()) < 0.08


@pytest.mark.parametrize("rows", [300, 1000, 5000])
def test_a_bias_that_grows_is_followed(rows):
    run = lddr.simulate("four-tank", "waves", rows=200 + rows, seed=rows)
    data = run.readings.copy()
    data.loc[200:, "f1"] += np.linspace(0, 1, rows)
    result = adaptive(run.model, data)
    (fault,) = result.faults
    assert (fault.kind, fault.location, fault.end) == ("bias", "f1", None)
    assert fault.size == pytest.approx(1, abs=0.12)
    assert (result.estimates - run.truth)["f1"].iloc[-100:].abs().mean() < 0.06


def test_dates_for_stamps():
    data = steady_split(300)
    data.loc[150:, "f1"] += 1
    data.index = pd.date_range("2026-01-01", periods=300, freq="min", tz="Europe/Oslo")
    (fault,) = adaptive(split(), data).faults
    assert (fault.kind, fault.location, fault.start) == ("bias", "f1", data.index[150])
