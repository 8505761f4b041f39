"""The separator and treator of Moreno (2010), under five PI loops that hold its volumes and pressures.

Each loop moves one outflow, and acts on the true value. The model file leaves the loops out: a reconciler gets
the outflows as readings.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats
from lddr.systems.scenario import Leak, Scenario, draw_outliers, run

# Published: the held values, their outflows, and each loop's time constant in seconds.
SET_POINTS = np.array([146.1, 625.0, 77.48525, 46.49115, 200.0])
OUTFLOWS = np.array([20.31, 5.01002, 5.08198, 2.0013, 0.687])
RISE_TIMES = np.array([23.44, 2.76, 10.2, 3.6, 0.3082])
# Fitted, so that each loop covers 63% of a lone 2% step in its rise time.
GAINS = np.array([0.06193, 0.007816, 0.07915, 0.08012, 0.01387])
# Chosen.
RESET_TIMES = 3 * RISE_TIMES

_CHANGE_TIME = 50.0


def closed_loop(change: float | Floats, rows: int) -> Scenario:
    """The set points move by the share `change`. The loops' states are their integrated errors."""

    def errors(time: float, state: Floats) -> list[float]:
        return (state[:5] - SET_POINTS * (1 + change * (time >= _CHANGE_TIME))).tolist()

    def outflows(time: float, state: Floats) -> list[float]:
        return np.maximum(OUTFLOWS + GAINS * (errors(time, state) + state[5:] / RESET_TIMES), 0.0).tolist()

    return Scenario(0.15, rows, (*SET_POINTS, *np.zeros(5)), outflows, (_CHANGE_TIME,), errors)


_RUNS = {
    "up": closed_loop(0.02, 667),
    "up-outliers": replace(closed_loop(0.02, 667), outliers=15),
    "down": closed_loop(-0.05, 600),
    "steady": closed_loop(0.0, 134),
}
SCENARIOS = tuple(_RUNS)


def truth(scenario: str, rows: int | None = None, seed: int = 0, leaks: Sequence[Leak] = ()) -> tuple[Floats, Floats]:
    """The times and true values. Nothing in these runs is random, so `seed` changes nothing."""
    return run("separator", _RUNS[scenario], rows, leaks)


def outliers(scenario: str, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    return draw_outliers(_RUNS[scenario], shape, rng)
