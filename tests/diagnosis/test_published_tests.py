import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_plants import noisy, table, tank, upgraded

import lddr
from lddr.diagnosis.published import MEASUREMENT_LIMIT, MeasurementTest, NodalTest, RuleMonitor

ROWS = np.arange(80.0)
SIGMAS = np.full((80, 3), 0.01)
INTERVALS = np.r_[0, np.ones(79)]


def test_the_measurement_test_sums_ten_rows():
    misses = np.random.default_rng(0).normal(size=(80, 3))
    misses[75, 1] = np.nan
    gamma = MeasurementTest(tank()).process(np.zeros((80, 3)), 0.01 * misses, SIGMAS)
    assert_allclose(gamma[-1], np.nansum(misses[-10:] ** 2, axis=0))
    assert round(MEASUREMENT_LIMIT, 2) == 29.59


def test_the_nodal_test_has_the_published_variance():
    values = table(ROWS, h=1, fin=1, fout=0.9).to_numpy()
    imbalance = NodalTest(tank(), on_estimates=True).process(3 * INTERVALS, values, SIGMAS).at(-1)
    assert imbalance.loss == pytest.approx(20 * 3 * 0.1)
    assert imbalance.std == pytest.approx(0.01 * np.sqrt(2**2 + 2 * 20 * 3**2))


@pytest.mark.parametrize("blanks", [0, 0.1])
def test_on_healthy_readings_the_nodal_score_is_standard(blanks):
    readings = noisy(table(range(20_000), h=1, fin=1, fout=1), 0.01).to_numpy(copy=True)
    readings[np.random.default_rng(1).random(readings.shape) < blanks] = np.nan
    imbalance = NodalTest(tank()).process(np.ones(20_000), readings, np.full(readings.shape, 0.01))
    assert np.nanstd(imbalance.loss / imbalance.std) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize(
    ("node_trips", "sensor", "expected"),
    [
        (True, 1, [("bias", "fin")]),
        (True, 0, [("leak", "tank")]),
        (False, 0, [("bias", "h")]),
        (False, 1, []),
        (True, None, []),
    ],
)
def test_the_three_rules(node_trips, sensor, expected):
    estimates = table(ROWS, h=1, fin=1 + 0.2 * node_trips, fout=1).to_numpy()
    readings = estimates + 0.1 * np.outer(ROWS >= 40, np.arange(3) == sensor)
    _, faults = RuleMonitor(tank()).process(ROWS, INTERVALS, estimates, readings, SIGMAS)
    assert [(fault.kind, fault.location) for fault in faults] == expected
    assert all(fault.detected == 40 and fault.end is None for fault in faults)


@pytest.mark.parametrize(
    ("input_trips", "state_trips", "expected"),
    [(30, 65, ("bias", "fin")), (5, 65, ("leak", "tank")), (35, 33, ("leak", "tank"))],
)
def test_an_input_is_blamed_if_it_trips_shortly_before_its_node_and_its_state(input_trips, state_trips, expected):
    estimates = table(ROWS, h=1, fin=1 + 0.04 * (ROWS >= 45), fout=1).to_numpy()
    misses = 0.1 * np.c_[state_trips <= ROWS, input_trips == ROWS, 0 * ROWS]
    tests, (fault,) = RuleMonitor(tank()).process(ROWS, INTERVALS, estimates, estimates + misses, SIGMAS)
    assert not ((tests[:, 1] > MEASUREMENT_LIMIT) & (tests[:, 3] > 3)).any()  # never in the same row
    assert (fault.kind, fault.location, fault.end) == (*expected, None)


def test_the_papers_bias_in_q2_is_named_and_stays_so_over_an_upgrade(tmp_path):
    runs = [lddr.simulate("four-tank", rows=450, seed=seed, faults=["bias:q2:0.3:100"]) for seed in range(8)]
    found = [lddr.reconcile(run.model, run.readings[:200], "huang-luo").faults for run in runs]
    named = [run for run, faults in zip(runs, found, strict=True) if any(f.location == "q2" for f in faults)]
    assert len(named) >= 5
    live = lddr.Reconciler(named[0].model, "huang-luo")
    for time, row in named[0].readings.iterrows():
        live.update(time, row.to_dict())
        live = upgraded(live, tmp_path / "state") if time == 400 else live
    (fault,) = (fault for fault in live.faults if fault.location in ("q2", "tank2"))
    assert (fault.location, fault.end, fault.size) == ("q2", None, pytest.approx(0.3, abs=0.06))


def test_the_windows_and_the_level_are_options():
    run = lddr.simulate("four-tank", rows=120)
    one, five = (
        lddr.reconcile(run.model, run.readings, "huang-luo", measurement_window=rows, nodal_window=40, alpha=0.05)
        for rows in (1, 5)
    )
    assert_allclose(five.tests["measurement"][4:], one.tests["measurement"].rolling(5).sum()[4:])
    assert five.tests["limit", "measurement"].iloc[-1] == pytest.approx(11.07, abs=0.01)
    x = five.estimates.iloc[-41:]
    loss = np.trapezoid(x["f3"] - x["q3"]) - (x["h3"].iloc[-1] - x["h3"].iloc[0])
    s = lddr.prefilter(run.readings, "huang-luo", details=True).noise.iloc[-40:]
    variance = (s["f3"] ** 2 + s["q3"] ** 2).sum() + s["h3"].iloc[0] ** 2
    assert five.tests["nodal", "tank3"].iloc[-1] == pytest.approx(loss / np.sqrt(variance))


def test_the_published_error_on_the_four_tanks():
    run = lddr.simulate("four-tank", rows=1000)
    estimates = lddr.reconcile(run.model, run.readings, "huang-luo").estimates
    error = (((estimates - run.truth) / run.model.column("sigma")) ** 2).iloc[50:].mean(axis=None)
    assert error == pytest.approx(0.078, rel=0.15)


def test_the_published_pipeline_names_and_sizes_a_leak():
    run = lddr.simulate("four-tank", rows=250, faults=["leak:tank1:0.6:100"])
    fault = next(f for f in lddr.reconcile(run.model, run.readings, "huang-luo").faults if f.location == "tank1")
    assert 100 < fault.detected < 112 and fault.end is None
    assert fault.size == pytest.approx(0.6, rel=0.1)


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
def test_a_tank_with_an_unmeasured_outflow_blames_nothing():
    rows = np.arange(200)
    data = table(rows, h=1 + 0.5 * (rows > 100), fin=1)
    assert not lddr.reconcile(tank(fout="measured = false"), noisy(data, 0.01), "huang-luo").faults
