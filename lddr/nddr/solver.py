"""Gauss-Newton with bounds and equalities, by single shooting, with a line search on an exact penalty."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.nddr.least_squares import bound_step, damped_step, triangulate

TOLERANCE = 1e-4  # of a step's squared length in standard deviations. The last step is still taken, to first order
EXACT_WEIGHT = 1e4  # of an equality, against a reading of the same scale

_MOST_ITERATIONS = 80
_GOOD_ENOUGH = 1e-2  # the tolerance once no step helps, as at a kink or within the integrator's own error
_FIRST_DAMPING = 1e-2  # what a step as large as an unknown's own size costs


@dataclass(slots=True)
class Fit:
    """What a path (see `shooting`) should come close to. Arrays are (rows, columns) unless they say otherwise."""

    complete: Callable[[Floats], bool]  # fills in a path's solved columns
    targets: Floats
    weights: Floats  # 0 for no target
    exact: Bools  # equalities, which have very large weights
    whiteners: Floats | None  # (rows, columns, columns), to undo correlation between a row's errors
    low: Floats  # (columns,)
    high: Floats  # (columns,)
    sizes: Floats  # (unknowns,) steps much longer than these leave the region where derivatives hold; inf if none do


class Point(NamedTuple):
    path: Floats
    rows: Floats  # (entries, 1 + unknowns): weighted residuals and their derivatives
    cost: float  # without the equalities


class Optimum(NamedTuple):
    path: Floats
    cost: float
    triangle: Floats  # see `least_squares`
    is_open: Bools


def minimise(fit: Fit, path: Floats, tolerance: float = TOLERANCE) -> Optimum | None:
    """The best path near `path`, which is used up; None if the search does not converge."""
    exact = fit.exact.ravel()
    point, damping, penalties = _evaluate(fit, path), _FIRST_DAMPING, np.zeros(exact.size)
    for iteration in range(_MOST_ITERATIONS):
        if point is None:
            break
        triangle, is_open = triangulate(point.rows)
        step, move, multipliers, feasible = _step(fit, point, triangle, math.sqrt(damping) / fit.sizes)
        change = point.rows[:, 1:] @ step
        after, unmet = point.rows[:, 0] + change, 0.0
        if exact.any():
            multipliers = multipliers + 2 * exact * fit.weights.ravel() * np.abs(after)
            unmet = float(np.abs(change[exact]).max()) / EXACT_WEIGHT
            feasible &= bool(np.abs(after[exact]).max() <= 1e-2 * EXACT_WEIGHT)
            change[exact] = after[exact] = 0.0
        # Where the model fits badly, its standard deviations are too fine a measure.
        length = change @ change / max(1.0, point.cost / len(change)) + unmet**2
        if length > tolerance:
            penalties = np.maximum(2 * multipliers, 0.5 * penalties)
            slope = 2 * point.rows[:, 0] @ change - _penalty(fit, point.path, penalties)
            better, share = _search_line(fit, point, move, slope, penalties)
            if better is not None and iteration < _MOST_ITERATIONS - 1:
                point, damping = better, damping * (0.1 if share == 1 else 1 / share)
                continue
            if length > _GOOD_ENOUGH:
                break
            move, after = 0 * move, point.rows[:, 0] * ~exact
        point.path[:, :, 0] = np.clip(point.path[:, :, 0] + move, fit.low, fit.high)
        return Optimum(point.path, float(after @ after), triangle, is_open) if feasible and length < math.inf else None
    return None


def _evaluate(fit: Fit, path: Floats) -> Point | None:
    if not fit.complete(path):
        return None
    rows = path.copy()
    rows[:, :, 0] -= fit.targets
    rows *= fit.weights[:, :, None]
    if fit.whiteners is not None:
        rows = fit.whiteners @ rows
    residuals = rows[:, :, 0][~fit.exact]
    cost = float(residuals @ residuals)
    return Point(path, rows.reshape(fit.exact.size, -1), cost) if math.isfinite(cost + rows.sum()) else None


def _step(fit: Fit, point: Point, triangle: Floats, damping: Floats) -> tuple[Floats, Floats, Floats | float, bool]:
    """The step in the unknowns and in the path, the bounds' multipliers, and whether the bounds can hold."""
    step, damped = damped_step(triangle, damping)
    derivatives = point.path[:, :, 1:]
    move = derivatives @ step
    moved = point.path[:, :, 0] + move
    if not ((moved < fit.low) | (moved > fit.high)).any():
        return step, move, 0.0, True
    low, high = np.tile(fit.low, len(move)), np.tile(fit.high, len(move))
    step, multipliers, feasible = bound_step(damped, step, point.path.reshape(move.size, -1), low, high)
    return step, derivatives @ step, multipliers, feasible


def _penalty(fit: Fit, path: Floats, penalties: Floats) -> float:
    if not penalties.any():
        return 0.0
    values = path[:, :, 0]
    wanted = np.where(fit.exact, fit.targets, np.clip(values, fit.low, fit.high))
    return float(penalties @ np.abs(values - wanted).ravel())


def _search_line(fit: Fit, point: Point, move: Floats, slope: float, penalties: Floats) -> tuple[Point | None, float]:
    """A point along `move` that gains a fair part of what `slope` promises, and its share of the move."""
    merit, share = point.cost + _penalty(fit, point.path, penalties), 1.0
    while share > 1e-6:
        path = point.path.copy()
        path[:, :, 0] += share * move
        trial = _evaluate(fit, path)
        rise = math.inf if trial is None else trial.cost + _penalty(fit, path, penalties) - merit
        if rise <= 0.2 * share * slope:
            return trial, share
        share *= min(max(-0.5 * share * slope / (rise - share * slope), 0.1), 0.7)  # the parabola's lowest point
    return None, share
