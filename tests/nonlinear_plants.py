"""Nonlinear plants that the tests of several methods share, with truths that owe nothing to lddr's integrator."""

import numpy as np
from scipy.integrate import solve_ivp
from small_plants import plant, table

import lddr
from lddr.model.loading import parse_model

_DRAINS = {1: 6 / 20.4**0.5, 2: 6 / 20.4**0.5, 3: 3 / 11.5**0.5, 4: 3 / 11.5**0.5}


def four_tanks_with_drain_laws():
    laws = "".join(f'drain{i} = "q{i} = {k!r} * sqrt(h{i})"\n' for i, k in _DRAINS.items())
    return parse_model(lddr.load_model("four-tank").text + laws)


def draining_tank(unit=1.0, **variables):
    keys = {"h": f"sigma = {0.05 * unit}", "fin": f"sigma = {0.02 * unit}", "q": f"sigma = {0.02 * unit}"}
    return plant(keys | variables, {"tank": "d(h) = fin - q", "drain": f"q = {0.5 * unit**0.5!r} * sqrt(h)"})


DRAINING_SIGMA = np.array([0.05, 0.02, 0.02])


def draining_truth(times, feed=lambda t: 1 + 0.2 * np.sin(t / 25), leak=lambda t: 0.0, level=4.0):
    times = np.asarray(times, dtype=float)

    def rate(t, h):
        return feed(t) - leak(t) - 0.5 * np.sqrt(np.maximum(h, 0))

    h = np.maximum(solve_ivp(rate, times[[0, -1]], [level], t_eval=times, rtol=1e-8, max_step=1).y[0], 0)
    return table(times, h=h, fin=[feed(t) for t in times], q=0.5 * np.sqrt(h))


def scores(result, truth, sigma, rows=slice(10, None)):
    """The root mean square error in sigmas, and the share of the truth that lies inside the 95% band."""
    errors = (result.estimates[truth.columns] - truth).to_numpy()[rows]
    inside = np.abs(errors) <= 1.96 * result.std[truth.columns].to_numpy()[rows]
    return np.sqrt(np.mean((errors / sigma) ** 2)), inside.mean()
