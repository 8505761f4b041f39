"""The whitening, the likelihood ratio and the calibration, against plain dense NumPy."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from small_plants import noisy, plant, table

from lddr.diagnosis.glr import Whitened, Windows
from lddr.diagnosis.hypotheses import profile_of
from lddr.methods.adaptive.engine import Adaptive

SIGMAS = {"h": 0.05, "a": 0.1, "b": 0.2, "c": 0.1, "out": 0.1}
FLOWS = {"h": 3, "a": 1, "b": 2, "c": 3, "out": 3}


def mixed_tank():
    variables = {name: f"sigma = {sigma}" for name, sigma in SIGMAS.items()}
    return plant(variables, {"tank": "2 * d(h) = c - out", "mixer": "c = a + b"})


def uneven_record(rows, jitter=0.4):
    times = np.cumsum(np.random.default_rng(0).uniform(1 - jitter, 1 + jitter, rows))
    return times, np.array(noisy(table(times, **FLOWS), 0.7 * np.array(list(SIGMAS.values()))), order="C")


def dense_residuals(model, times, variance):
    """Every balance over every interval as one linear map of all readings, and the covariance of the result."""
    flow, storage, dynamic = model.linear.flow.toarray(), model.linear.storage.toarray(), model.linear.is_dynamic
    late = np.where(dynamic, 0.5, 1.0)[:, None]
    design = np.zeros((len(times) - 1, len(flow), len(times), flow.shape[1]))
    for row, interval in enumerate(np.diff(times)):
        design[row, :, row + 1] = storage - interval * late * flow
        design[row, :, row] = -storage - interval * (1 - late) * flow
    design = design.reshape(-1, len(times) * flow.shape[1])
    return design, design * np.broadcast_to(variance, (len(times), flow.shape[1])).ravel() @ design.T


def offset_from(onset, rows, channel):
    offset = np.zeros((rows, len(SIGMAS)))
    offset[onset:, channel] = 1
    return offset.ravel()


def offset_test(windows, channel, onset):
    standing = windows.standing_signatures(windows.watch.prior_std)
    signature = windows.signatures(profile_of(windows, "constant", [channel], onset))
    return Whitened(windows).given(standing, standing[:, :0]).test(signature)


def test_a_check_whitens_its_residual_exactly():
    model, (times, readings) = mixed_tank(), uneven_record(14)
    engine, scores = Adaptive(model), []
    for row in range(14):
        engine.process(times[row : row + 1], readings[row : row + 1])
        scores.append(engine.watch.monitor.residuals.tests["score"][0])
    design, covariance = dense_residuals(model, times, model.column("sigma") ** 2)
    root = np.linalg.cholesky(covariance[::2, ::2])
    assert scores[1:] == pytest.approx(solve_triangular(root, design[::2] @ readings.ravel(), lower=True))


@pytest.mark.parametrize("channel", [0, 1, 3, 4])
@pytest.mark.parametrize("marks", [range(30), ()], ids=["rows", "windows"])
@pytest.mark.parametrize(("jitter", "tolerance"), [(0, 1e-6), (0.4, 0.1)], ids=["even", "uneven"])
def test_the_likelihood_ratio_is_generalised_least_squares(channel, marks, jitter, tolerance):
    """On sums of rows it is that of the sums. It takes each interval to be as long as the one before it."""
    model, (times, readings) = mixed_tank(), uneven_record(30, jitter)
    engine = Adaptive(model)
    engine.process(times, readings)
    engine.watch.monitor.history.residuals[0] = np.nan  # it ends no interval
    windows = Windows(engine.watch, [0, 1], 15, marks)
    sums = np.kron(np.diff(np.arange(1, 30) < windows.edges[1:, None], axis=0), np.eye(2))
    design, covariance = dense_residuals(model, times, model.column("sigma") ** 2)
    signature = sums @ design @ offset_from(15, 30, channel)
    weights = np.linalg.solve(sums @ covariance @ sums.T, signature)
    test = offset_test(windows, channel, 15)
    assert test.std[0] == pytest.approx((weights @ signature) ** -0.5, rel=tolerance)
    size = weights @ sums @ design @ readings.ravel() / (weights @ signature)
    assert test.size[0] == pytest.approx(size, abs=3 * tolerance * test.std[0])


def test_the_calibration_is_a_bayesian_regression():
    """Within what its forgetting, its windows and its estimates in place of the truth can change."""
    variables = dict.fromkeys("abcde", 'sigma = 0.05, accuracy = "4%"')
    model, times = plant(variables, {"one": "a = b + c", "two": "e = d + 2"}), np.arange(1200.0)
    b, c, d = (5 + 2 * np.sin(times / period) for period in (70, 110, 90))
    truth = table(times, a=b + c, b=b, c=c, d=d, e=d + 2).to_numpy()
    readings = np.ascontiguousarray(noisy(truth * [1.02, 0.985, 1.01, 0.98, 1.0], 0.05))
    engine, flow = Adaptive(model), model.linear.flow.toarray()
    engine.process(times, readings)
    noise = np.tile(0.05 * np.linalg.norm(flow, axis=1), len(times))
    design = (truth[:, None, :] * flow).reshape(-1, 5) / noise[:, None]
    covariance = np.linalg.inv(design.T @ design + np.eye(5) / (0.04 / 1.96) ** 2)
    mean = covariance @ design.T @ ((readings @ flow.T + model.linear.constant).ravel() / noise)
    errors = engine.standing_errors()
    assert errors.covariance().toarray()[:5, :5] == pytest.approx(covariance, rel=0.15, abs=1e-9)
    assert errors.mean[:5] == pytest.approx(mean, abs=1e-3)
