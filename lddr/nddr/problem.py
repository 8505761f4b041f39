"""The window problem (Liebman, Edgar and Lasdon 1992), which every NDDR method solves.

    minimise  Σ_rows rᵀ D Q⁻¹ D r + Σ_rows Σ_rough balances (leak / sigma)²,   r = estimates − readings,

subject to the balances and the bounds in every row. Q is the covariance of a row's readings, without those that
are missing, and D = diag(trust). The unknowns are the first row's states and those of the input model.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from lddr.arrays import Bools, Floats, Ints
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.symbols import declared_scale, generic_values
from lddr.model.plant import Model
from lddr.nddr.inputs import seed_path
from lddr.nddr.least_squares import deviations
from lddr.nddr.shooting import Layout, shoot
from lddr.nddr.solver import EXACT_WEIGHT, TOLERANCE, Fit, minimise
from lddr.nddr.window import Window, medians


class Solution(NamedTuple):
    values: Floats  # (rows, variables) at the stamps
    estimates: Floats  # (variables,) of what the newest row's sensors read; NaN where the window cannot tell
    std: Floats
    chi2: float
    dof: int


class WindowProblem:
    """Each input is a level, or a line with that many `slopes`. `at_rest` adds that no state moves."""

    def __init__(self, dynamics: Dynamics, slopes: int = 0, at_rest: bool = False, tolerance: float = TOLERANCE):
        model, roles = dynamics.model, dynamics.roles
        self.dynamics, self.count = dynamics, len(model.variables)
        rough = np.array([balance.sigma for balance in model.balances])
        counts = [self.count, np.count_nonzero(rough), len(dynamics.averaged), len(roles.ties), len(roles.states)]
        edges = np.cumsum(counts)
        _, leaks, means, ties, drifts = np.split(np.arange(edges[-1 if at_rest else -2]), edges[:-1])
        self.width = edges[-1 if at_rest else -2]
        solved = np.r_[roles.states, means, roles.dependents, ties, drifts]
        is_solved = np.isin(np.arange(self.width), solved)
        self.layout = Layout(
            solved, is_solved, np.flatnonzero(rough), dynamics.extras, len(roles.dependents), model.is_linear
        )
        self.sensed = np.arange(self.count)  # the column that each sensor reads
        self.sensed[dynamics.averaged] = means
        self.free = np.r_[roles.inputs, leaks]
        # An input under d() is a level that stores something: held still, it would store nothing.
        self.slopes = np.array([max(slopes, int(name in model.states and not at_rest)) for name in model.names])
        self.tolerance = math.inf if model.is_linear else tolerance

        self.weights, self.is_tie = np.zeros(self.width), np.isin(np.arange(self.width), np.r_[ties, drifts])
        self.weights[leaks], self.weights[self.is_tie] = 1 / rough[rough > 0], EXACT_WEIGHT
        self.low, self.high = np.full(self.width, -np.inf), np.full(self.width, np.inf)
        self.low[: self.count], self.high[: self.count] = model.column("min"), model.column("max")
        self.is_exact = (model.column("sigma") == 0) | (model.column("relative_sigma") == 0)
        self.declared_scale = declared_scale(model)
        self.usual = np.where(np.isnan(model.column("nominal")), generic_values(model), model.column("nominal"))
        self.drivers = _drivers(dynamics)
        self.whitener = lru_cache(256)(partial(_whitener, model, self.sensed, self.width))

    @property
    def model(self) -> Model:
        return self.dynamics.model

    def solve(self, window: Window, trust: Floats | float = 1.0) -> Solution | None:
        """None if the search does not converge from any start."""
        rows = window.filled
        times, (readings, sigmas) = window.times[rows], self._evidence(window)
        is_read = readings == readings
        fit = self._fit(times, readings, sigmas, is_read, trust)
        breaks, informs = np.ones((2, *fit.targets.shape), dtype=bool)
        breaks[:, : self.count] = self._input_breaks(window.breaks[rows], readings, is_read)
        informs[:, : self.count] = is_read | ~self.model.measured
        slopes = np.r_[self.slopes, np.zeros(self.width - self.count, dtype=np.int64)]
        for start in self._starts(window.values[rows], readings):
            guess = np.zeros_like(fit.targets)
            guess[:, : self.count] = start
            path = seed_path(times, guess, self.dynamics.roles.states, self.free, slopes, breaks, informs)
            fit.sizes = self._sizes(path)
            with np.errstate(all="ignore"):
                best = minimise(fit, path, self.tolerance)
            if best is not None:
                newest = best.path[-1, self.sensed]
                std = deviations(best.triangle, best.is_open, newest)
                std[self.dynamics.structure.undeterminable] = np.nan
                dof = np.count_nonzero(fit.weights) - np.count_nonzero(~best.is_open)
                return Solution(best.path[:, : self.count, 0], newest[:, 0] + 0 * std, std, best.cost, dof)
        return None

    def predict(self, window: Window) -> Floats:
        """What the newest row's sensors should read, by the last solution; NaN where there is none."""
        times, path = window.times[-3:], np.zeros((2, self.width, 1))
        path[:, : self.count, 0] = window.values[-2:]
        if len(times) == 3 and self.slopes.any():
            rise = (window.values[-2] - window.values[-3]) * (times[2] - times[1]) / (times[1] - times[0])
            path[1, : self.count, 0] += np.where((self.slopes > 0) & ~window.breaks[-2] & (rise == rise), rise, 0.0)
        solved = not np.isnan(path).any() and shoot(self.dynamics.system, self.layout, times[-2:], path)
        return path[1, self.sensed, 0] + (0 * window.std if solved else np.nan)

    def _evidence(self, window: Window) -> tuple[Floats, Floats]:
        """The readings and their sigmas, which are never 0."""
        rows, scale = window.filled, self.dynamics.system.scale
        readings, sigmas = window.readings[rows], window.sigmas[rows]
        silent = (window.silences >= len(window.times)) & (window.silences < np.inf)
        if silent.any():
            # The last estimate stands in for a silent sensor, as a reading that is blurred by one sigma a row.
            readings, sigmas = readings.copy(), sigmas.copy()
            readings[0, silent] = window.values[0, silent]
            sigmas[0, silent] *= np.sqrt(window.silences[silent])
        scale[:] = np.where(sigmas[-1] > 0, window.sigmas[-1], self.declared_scale)
        if (sigmas == 0).any():
            # An exact sensor, a pump that is off or a signal that has never moved.
            known = np.fmax(np.fmax.reduce(sigmas), 1e-3 * np.fmax.reduce(np.abs(readings)))
            least = 0.1 * np.where(known > 0, known, known[known > 0].min(initial=np.inf) if (known > 0).any() else 1)
            sigmas = np.where(sigmas == 0, least / np.where(self.is_exact, EXACT_WEIGHT, 1), sigmas)
        return readings, sigmas

    def _fit(self, times: Floats, readings: Floats, sigmas: Floats, is_read: Bools, trust: Floats | float) -> Fit:
        targets, weights = np.zeros((2, len(times), self.width))
        weights += self.weights
        targets[:, self.sensed] = np.where(is_read, readings, 0.0)
        weights[:, self.sensed] = np.where(is_read, np.where(self.is_exact, 1.0, trust) / sigmas, 0.0)
        if len(times) > 1:
            weights[0, self.sensed[self.dynamics.averaged]] = 0.0  # means over an interval outside the window
        exact = np.zeros(weights.shape, dtype=bool) | self.is_tie
        exact[:, self.sensed] = is_read & self.is_exact
        whiteners = None
        if self.model.correlations:
            whiteners = np.array([self.whitener(row.tobytes()) for row in ((weights > 0) & ~exact)[:, self.sensed]])
        complete = partial(shoot, self.dynamics.system, self.layout, times)
        return Fit(complete, targets, weights, exact, whiteners, self.low, self.high, np.empty(0))

    def _input_breaks(self, jumps: Bools, readings: Floats, is_read: Bools) -> Bools:
        """An input breaks where it jumps itself, or must explain another variable's jump.

        Whenever an exact sensor changes, it jumps. Inputs without a reading take the blame first.
        """
        if self.is_exact.any():
            jumps = jumps | (is_read & self.is_exact & (readings != np.roll(readings, 1, axis=0)))
        if not jumps.any():
            return jumps
        unexplained = jumps & ~(jumps @ self.drivers.T & ~self.is_exact)
        blamed = unexplained @ self.drivers & ~is_read
        return jumps | blamed | (unexplained & ~(blamed @ self.drivers.T)) @ self.drivers

    def _starts(self, last: Floats, readings: Floats) -> Iterator[Floats]:
        """The last solution, and then fresh starts."""
        if not np.isnan(last).any():
            yield last
        middle = medians(readings)
        middle = np.where(np.isnan(middle), np.where(np.isnan(last[-1]), self.usual, last[-1]), middle)
        for start in (middle, np.where(np.isnan(readings), middle, readings), self.usual):
            yield np.clip(start, self.low[: self.count], self.high[: self.count])

    def _sizes(self, path: Floats) -> Floats:
        if self.layout.is_linear:
            return np.full(path.shape[2] - 1, np.inf)
        by_variable = np.abs(path[0, : self.count, 0]) + 100 * self.dynamics.system.scale
        sizes = by_variable @ path[:, : self.count, 1:].max(axis=0)
        return np.where(sizes > 0, sizes, np.inf)


def _drivers(dynamics: Dynamics) -> Bools:
    """(variables, variables): for each variable that is no input, the inputs that can move it within a row."""
    model, roles = dynamics.model, dynamics.roles
    position = {name: index for index, name in enumerate(model.names)}
    holds = np.zeros((len(model.balances), len(position)), dtype=bool)
    for balance in range(len(holds)):
        holds[balance, [position[term.name] for term in model.terms(balance)]] = True
    # Through algebraic balances, a change passes from one dependent to the next at once.
    links = holds[dynamics.constraint_balances].T @ holds[dynamics.constraint_balances]
    _, group = connected_components(links[np.ix_(roles.dependents, roles.dependents)])
    reach = np.eye(len(position), dtype=bool)
    reach[roles.dependents] = (group[:, None] == group) @ links[roles.dependents]
    reach[roles.states] = (holds[roles.integrating].T @ holds[roles.integrating])[roles.states] @ reach
    is_input = np.isin(np.arange(len(position)), roles.inputs)
    return reach & is_input & ~is_input[:, None]


def _whitener(model: Model, sensed: Ints, width: int, pattern: bytes) -> Floats:
    """L⁻¹, where L Lᵀ is the correlation among the sensors that `pattern` marks."""
    read, matrix = np.flatnonzero(np.frombuffer(pattern, dtype=bool)), np.eye(width)
    factor = np.linalg.cholesky(model.correlation_matrix()[np.ix_(read, read)])
    matrix[np.ix_(sensed[read], sensed[read])] = np.linalg.inv(factor)
    return matrix
