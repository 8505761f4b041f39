import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_plants import noisy, plant, table, tank
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning", "error::RuntimeWarning")

SENSOR, UNMEASURED = "sigma = 0.01", "measured = false"


def test_it_agrees_with_statsmodels():
    """With blanks, correlated errors, a splitter and a loose tank, on matrices written out by hand."""
    variables = {"h": "sigma = 0.3", "a": "sigma = 0.1", "b": "sigma = 0.2", "c": "sigma = 0.1"}
    balances = {"tank": '{ equation = "2 * d(h) = a - 3", sigma = 0.4 }', "split": "a = b + c"}
    model = plant(variables, balances, 'correlations = [{ between = ["b", "c"], value = -0.5 }]')
    sigma = np.array([0.3, 0.1, 0.2, 0.1])
    data = noisy(table(np.arange(60) * 3, h=5, a=3, b=2, c=1), sigma)
    data.iloc[1:] = data.iloc[1:].mask(np.random.default_rng(1).random((59, 4)) < 0.2)
    result = lddr.reconcile(model, data, "kalman")

    process = np.diag((sigma * [0.1, 0.5, 0.5, 0.5]) ** 2)
    process[0, 0] += 1.5**2 * (process[1, 1] / 3 + 0.4**2)  # the integral of a random walk, and the imbalance
    process[0, 1] = process[1, 0] = 1.5 * process[1, 1] / 2
    noise = np.diag(np.r_[sigma**2, 0])
    noise[2, 3] = noise[3, 2] = -0.5 * 0.2 * 0.1
    peer = KalmanFilter(5, 4, design=np.r_[np.eye(4), [[0, 1, -1, -1]]], obs_cov=noise, selection=np.eye(4))
    peer["transition"], peer["state_cov"] = np.eye(4) + 1.5 * np.outer([1, 0, 0, 0], [0, 1, 0, 0]), process
    peer["state_intercept"] = np.array([-4.5, 0, 0, 0])
    peer.bind(np.ascontiguousarray(np.c_[data, np.zeros(60)]))
    peer.initialize_approximate_diffuse(1e6)
    expected = peer.filter()
    assert_allclose(result.estimates, expected.filtered_state.T, atol=1e-5)
    assert_allclose(result.std, np.sqrt(expected.filtered_state_cov.diagonal()), atol=1e-5)


@pytest.mark.parametrize("sampling", ["instant", "mean", "held", "total"])
def test_each_kind_of_sampling_integrates_as_it_says(sampling):
    """The level is read once, so it rests on the flow alone."""
    rng = np.random.default_rng(0)
    times, flow = np.cumsum(rng.uniform(0.5, 3, 30)), rng.uniform(1, 5, 30)
    during = {"instant": (flow[1:] + flow[:-1]) / 2, "held": flow[:-1]}.get(sampling, flow[1:])
    volume = np.r_[0, np.cumsum(during * np.diff(times))]
    model = plant({"h": SENSOR, "f": f'sigma = 1e-6, sampling = "{sampling}"'}, {"tank": "d(h) = f"})
    data = table(times, h=np.where(np.arange(30) == 1, volume, np.nan), f=volume if sampling == "total" else flow)
    estimates = lddr.reconcile(model, data, "kalman", drift=1e5).estimates
    assert_allclose(estimates["h"].iloc[1:], volume[1:], rtol=1e-6)


def test_a_level_read_as_a_mean_is_estimated_at_its_stamp():
    times = np.array([0, 1, 3, 4, 10, 12.0])
    middles = np.r_[0, (times[1:] + times[:-1]) / 2]
    result = lddr.reconcile(tank(h='sigma = 0.01, sampling = "mean"'), table(times, h=middles, fin=3, fout=1), "kalman")
    assert_allclose(result.estimates["h"], times, atol=1e-9)


def test_an_unmeasured_outflow_follows_from_the_level():
    times = np.arange(30) * 300
    estimates = lddr.reconcile(tank(fout=UNMEASURED), table(times, h=0.1 * times, fin=1), "kalman").estimates
    assert np.isnan(estimates["fout"].iloc[0])
    assert_allclose(estimates["fout"].iloc[1:], 0.8)


def test_parallel_unmeasured_outflows_stay_open_and_spoil_nothing():
    variables = {"h": SENSOR, "fin": SENSOR, "a": UNMEASURED, "b": UNMEASURED, "both": UNMEASURED}
    model = plant(variables, {"tank": "3 * d(h) = fin - 0.7 * a - 0.3 * b", "sum": "both = 0.7 * a + 0.3 * b"})
    estimates = lddr.reconcile(model, table(np.arange(200) * 0.7, h=np.arange(200) * 0.07, fin=1), "kalman").estimates
    assert estimates[["a", "b"]].isna().all(axis=None)
    assert_allclose(estimates["both"].iloc[1:], 0.7)


def test_an_unmeasured_level_follows_from_its_drain():
    model = plant({"h": UNMEASURED, "fin": SENSOR, "q": SENSOR}, {"tank": "2 * d(h) = fin - q", "drain": "q = 0.5 * h"})
    times = np.array([0, 1, 2, 5, 6, 40, 41.0])
    level = 4 - 3 * np.exp(-times / 4)
    assert_allclose(lddr.reconcile(model, table(times, fin=2, q=level / 2), "kalman").estimates["h"], level)


def test_two_states_share_one_balance():
    model = plant(dict.fromkeys(["a", "b", "f"], SENSOR), {"tanks": "2 * d(a) + 3 * d(b) = f"})
    times = np.arange(200)
    truth = table(times, a=0.002 * times, b=0.002 * times, f=0.01)
    error = (lddr.reconcile(model, noisy(truth, 0.01), "kalman").estimates - truth).iloc[20:]
    assert (error.pow(2).mean() < 0.7 * 0.01**2).all()


def test_tanks_at_one_level_reveal_the_flow_between_them():
    variables = dict.fromkeys(["a", "b", "f"], SENSOR) | {"across": UNMEASURED}
    model = plant(variables, {"first": "d(a) = f - across", "second": "3 * d(b) = across", "joined": "a = b"})
    estimates = lddr.reconcile(model, table(range(9), a=range(9), b=range(9), f=4), "kalman").estimates
    assert_allclose(estimates["across"], 3)
    assert_allclose(estimates["b"], range(9), atol=1e-9)


def test_an_overall_balance_adds_nothing():
    variables = dict.fromkeys(["a", "b", "f", "g", "k"], SENSOR)
    balances = {"first": "d(a) = f - g", "second": "d(b) = g - k"}
    data = noisy(table(range(30), a=1, b=2, f=1, g=1, k=1), 0.01)
    plain = lddr.reconcile(plant(variables, balances), data, "kalman")
    doubled = lddr.reconcile(plant(variables, balances | {"all": "d(a) + d(b) = f - k"}), data, "kalman")
    assert_allclose(doubled.estimates, plain.estimates)
    assert_allclose(doubled.std, plain.std)


def test_on_the_four_tanks_it_removes_noise_and_names_a_bias():
    run = lddr.simulate("four-tank", "waves", rows=400, faults=["bias:q2:0.3:300"])
    result = lddr.reconcile(run.model, run.readings, "kalman")
    assert (((result.estimates - run.truth) / run.model.column("sigma")) ** 2).iloc[50:300].mean(axis=None) < 0.26
    (fault,) = result.faults
    assert (fault.location, fault.alternatives) == ("q2", (("leak", "tank2"),))
    assert 300 < fault.detected < 320 and fault.size == pytest.approx(0.3, abs=0.05)


def test_a_level_that_no_sensor_sees_is_known_once_its_start_is_forgotten():
    model = plant({"h": UNMEASURED, "fin": SENSOR}, {"tank": "d(h) = fin - 0.5 * h"})
    early, late = (lddr.reconcile(model, table(range(rows), fin=2), "kalman") for rows in (10, 60))
    assert early.estimates["h"].isna().all() and early.warnings[-1].endswith("so far, so left blank: h.")
    assert late.estimates["h"].iloc[-1] == pytest.approx(4) and "so far" not in late.warnings[-1]
