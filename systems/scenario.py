"""Run a nonlinear plant through a scenario, with the equations of its own model file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

from lddr.arrays import Floats
from lddr.errors import OptionError, listing
from lddr.model.loading import parse_model
from lddr.model.plant import Model

Leak = tuple[str, float, float]  # balance, size, start time

_FIRST_OUTLIER_ROW = 13  # after the first full window
_OUTLIER_SPACING = 5


@dataclass(frozen=True, slots=True)
class Scenario:
    """A run of a plant whose model lists its states, then its inputs, with one balance `d(x) = ...` a state."""

    interval: float
    rows: int
    start: tuple[float, ...]  # the states, then any that a controller adds
    inputs: Callable[[float, Floats], Sequence[float]]  # of the time and those states
    steps: tuple[float, ...] = ()  # the times at which something jumps
    controller_rates: Callable[[float, Floats], Sequence[float]] = lambda time, state: ()
    outliers: int = 0  # for each variable, in a run of `rows`
    outliers_apart: bool = True


def file_text(plant: str) -> str:
    return (files("lddr.systems") / f"{plant}.toml").read_text(encoding="utf-8")


def run(plant: str, scenario: Scenario, rows: int | None, leaks: Sequence[Leak]) -> tuple[Floats, Floats]:
    """The times, and the true value of every variable in the model's order."""
    model = parse_model(file_text(plant), plant)
    times = np.round(np.arange(scenario.rows if rows is None else rows) * scenario.interval, 9)
    jumps = {*scenario.steps, *(start for _, _, start in leaks)}
    edges = sorted({0.0, times[-1], *(time for time in jumps if 0 < time < times[-1])})
    states, state = np.tile(scenario.start, (len(times), 1)), np.array(scenario.start)
    for begin, end in pairwise(edges):
        losses = [sum(size for at, size, start in leaks if at == b.name and start <= begin) for b in model.balances]
        path = _integrate(model, scenario, np.array(losses), state, begin, end)
        inside = (begin < times) & (times <= end)
        if inside.any():
            states[inside] = path(times[inside]).T
        state = path(end)
    inputs = [scenario.inputs(time, state) for time, state in zip(times, states, strict=True)]
    return times, np.c_[states[:, : len(model.states)], inputs]


def draw_outliers(scenario: Scenario, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    """Gross errors of 5 to 10 sigmas, as frequent as in the published run."""
    errors, rows = np.zeros(shape), shape[0]
    places = np.arange(_FIRST_OUTLIER_ROW, rows, _OUTLIER_SPACING) if scenario.outliers_apart else np.arange(rows)
    count = min(round(scenario.outliers * rows / scenario.rows), len(places))
    for column in errors.T:
        column[rng.choice(places, count, replace=False)] = rng.uniform(5, 10, count) * rng.choice([-1, 1], count)
    return errors


def _integrate(
    model: Model, scenario: Scenario, losses: Floats, state: Floats, begin: float, end: float
) -> Callable[..., Floats]:
    """The states as a function of time, over a stretch in which nothing jumps."""
    count, at_rest = len(model.states), dict.fromkeys(model.states, 0.0)
    lowest, last_moment = model.column("min")[:count], np.nextafter(end, begin)

    def rates(time: float, state: Floats) -> Floats:
        time = min(time, last_moment)  # the jump at `end` belongs to the next stretch
        values = dict(zip(model.names, map(float, [*state[:count], *scenario.inputs(time, state)]), strict=True))
        return np.r_[-np.array(model.residuals(values, at_rest)) - losses, scenario.controller_rates(time, state)]

    def reserve(time: float, state: Floats) -> float:
        return float(np.min(state[:count] - lowest))

    reserve.terminal = True  # type: ignore[attr-defined]
    solution = solve_ivp(rates, (begin, end), state, "LSODA", dense_output=True, events=reserve, rtol=1e-10, atol=1e-12)
    if solution.status:
        leaking = listing(balance.name for balance, loss in zip(model.balances, losses, strict=True) if loss)
        raise OptionError(
            f"With the leak at {leaking}, {model.source} leaves its limits at time {solution.t[-1]:.6g}. "
            "Use a smaller leak or fewer rows."
        )
    return solution.sol
