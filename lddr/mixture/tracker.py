"""The estimates: a mixture of extended Kalman filters, one for each story of how the inputs have moved."""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, Ints, State
from lddr.dynamics.system import System
from lddr.mixture.branching import Motion, step
from lddr.mixture.events import no_events
from lddr.mixture.layout import Layout, Row, make_work
from lddr.mixture.pool import make_pool
from lddr.mixture.sensors import View
from lddr.mixture.transition import LONGEST_TREND

# Every probability is for one row, and every size is in the variable's scale, which is its sigma if it has one.
STILL, RAMP, WAVE, CURVING, ROUGH = range(5)
# An input's value drifts in any mode. That stands in for the stories that find no place, so it grows with the inputs.
_DRIFT_AN_INPUT, _MOST_DRIFT = 0.003, 0.015
_BENDS = np.array([0.0, 0.002, 0.018, 0.12, 0.0])  # of the slope, by mode; a mode with none has no slope
_SWITCHES = np.array(  # from the row's mode to the column's
    [
        [0, 1e-3, 3e-3, 3e-4, 3e-5],
        [5e-3, 0, 5e-3, 2e-3, 0],
        [4e-3, 2e-3, 0, 2e-3, 0],
        [0, 2e-3, 8e-3, 0, 5e-4],
        [1e-2, 0, 0, 3e-3, 0],
    ]
)
_KICKS = np.zeros((5, 5))  # to the slope, with a switch
_KICKS[STILL, [RAMP, WAVE, CURVING]], _KICKS[[RAMP, WAVE, ROUGH], CURVING] = (0.3, 0.07, 0.3), (0.2, 0.2, 1.0)
_LEAST_ROUGHNESS = 0.5
_JUMP_SIZE, _OUTLIER_SIZE = 15.0, 6.0
_CURVES_AFTER_JUMP, _SLOPE_AFTER_JUMP = 0.3, 0.02
_UPSET, _UPSET_SIZE = 1e-5, 5.0
_SWITCHING_AT_ONCE = 5  # inputs; more take turns, lest the first few fill the pool
_START = 20.0
_PLACES = 24


class Turn(NamedTuple):
    """How each hypothesis came through one row."""

    row: Row
    motion: Motion
    parent_modes: Ints
    modes: Ints
    origins: Ints
    taken: Floats
    best: int
    mean: Floats  # of the mixture
    variances: Floats

    def story(self, layout: Layout, place: int, before: Ints) -> tuple[Row, Floats, Floats, Bools]:
        """As one hypothesis saw it: the row, the shocks' and the slopes' variances, and which inputs have a slope."""
        motion, taken, after, inputs = self.motion, self.taken[place], self.modes[place], np.arange(len(before))
        moves, jumps = motion.moves[before, inputs], taken[: layout.timings]
        variances = np.r_[moves, moves / 12, motion.variances[layout.leaks :]] + taken[: layout.errors]
        kicks = np.where(
            jumps > 0, jumps * motion.after_jump[2] ** 2 * (after == CURVING), motion.kicks[inputs, before, after]
        )
        has_slope = _BENDS[after] > 0
        row = self.row._replace(noise=self.row.noise + np.diag(taken[layout.errors :]))
        return row, variances, (motion.bends[before, inputs] + kicks) * has_slope, has_slope


class Tracker:
    def __init__(self, system: System, layout: Layout, slack: Floats) -> None:
        self.system, self.layout, self.work = system, layout, make_work(layout)
        places = int(np.clip(30 * _PLACES // layout.variables, 8, _PLACES))
        self.pool, self._next = make_pool(layout, places), make_pool(layout, places)
        self.events = no_events(layout)
        self._variances = np.r_[np.zeros(layout.leaks), slack**2]
        self._turns = -(-len(layout.inputs) // _SWITCHING_AT_ONCE) or 1
        self._turn = np.arange(len(layout.inputs)) % self._turns
        with np.errstate(divide="ignore"):
            self._log_switches = np.log(_SWITCHES * self._turns)

    def get_state(self) -> State:
        return {name: getattr(self.pool, name) for name in ("log_weights", "modes", "means", "covs")}

    def restart(self, mean: Floats, cov: Floats, keep_motion: bool = True) -> None:
        """Carry on from one Gaussian. The inputs may keep the modes and slopes of the likeliest hypothesis."""
        pool, slopes = self.pool, slice(self.layout.slopes, self.layout.slots)
        best, mean, cov = pool.log_weights.argmax(), mean.copy(), cov.copy()
        modes = pool.modes[best] if keep_motion and not self.is_lost else np.full(pool.modes.shape[1], STILL)
        if modes.any():
            mean[slopes], cov[slopes, slopes] = pool.means[best, slopes], pool.covs[best, slopes, slopes]
        pool.log_weights[:], pool.origins[0], pool.taken[0] = -np.inf, pool.origins[best], pool.taken[best]
        pool.log_weights[0], pool.modes[0], pool.means[0], pool.covs[0] = 0.0, modes, mean, cov

    def advance(self, row: Row, number: int, view: View, leak_scale: Floats, faults: Ints, drifts: Floats) -> bool:
        """Take in row `number`. False if the likeliest filter did not converge; `is_lost` if none has an answer."""
        weights = self.pool.log_weights
        order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights > -np.inf)]
        self._expect_events(row, view, leak_scale)
        motion = self._motion(row, number, view.unrest, drifts)
        converged = step(
            self.system, self.layout, self.work, row, self.events, motion, faults, self.pool, order, self._next
        )
        self.pool, self._next, self._latest = self._next, self.pool, (row, motion)
        if not self.is_lost:
            self.pool.log_weights[:] -= self.pool.log_weights.max()
        return converged

    @property
    def is_lost(self) -> bool:
        return not np.isfinite(self.pool.log_weights.max())

    def turn(self) -> Turn | None:
        """The latest row, unless it lost every hypothesis."""
        if self.is_lost:
            return None
        pool = self.pool
        lineage = (array.copy() for array in (self._next.modes, pool.modes, pool.origins, pool.taken))
        return Turn(*self._latest, *lineage, int(pool.log_weights.argmax()), *self.moments())

    def moments(self) -> tuple[Floats, Floats]:
        """The mixture's mean state, and each entry's variance."""
        pool = self.pool
        used = pool.log_weights > -np.inf
        weights, means = np.exp(pool.log_weights[used]), pool.means[used]
        weights /= weights.sum()
        mean = weights @ means
        return mean, weights @ (pool.covs.diagonal(axis1=1, axis2=2)[used] + (means - mean) ** 2)

    def _expect_events(self, row: Row, view: View, leak_scale: Floats) -> None:
        layout, (log_prior, variance, *_) = self.layout, self.events
        rows = row.duration / row.pace
        moves, leaks, errors = slice(layout.timings), slice(layout.leaks, layout.errors), slice(layout.errors, None)
        log_prior[moves] = np.log(np.minimum(view.step_chance[layout.inputs] * rows, 0.5))
        log_prior[leaks] = np.log(min(_UPSET * max(rows, 1.0) ** 2, 0.1))
        log_prior[errors] = np.log(view.outlier_chance)
        variance[moves] = (_JUMP_SIZE * row.scale[layout.inputs]) ** 2
        variance[leaks] = (_UPSET_SIZE * leak_scale) ** 2
        variance[errors] = _OUTLIER_SIZE**2 * row.noise.diagonal()

    def _motion(self, row: Row, number: int, unrest: Floats, drifts: Floats) -> Motion:
        squares, rows = row.scale[self.layout.inputs] ** 2, row.duration / row.pace
        trend = min(rows, LONGEST_TREND)
        moves = np.outer(
            min(_DRIFT_AN_INPUT * len(squares), _MOST_DRIFT) ** 2 * rows + _BENDS**2 * trend**3 / 3, squares
        )
        moves[ROUGH] = rows * np.maximum(_LEAST_ROUGHNESS**2 * squares, unrest[self.layout.inputs])
        bends = np.outer(_BENDS**2 * max(trend, 1e-9) / row.pace**2, squares)
        # A record may begin in the middle of a move.
        haste = np.log(min(rows, 10.0) * (1 + _START * (number < 2))) if rows else -np.inf
        chances = np.where(self._turn == number % self._turns, haste, -np.inf)
        log_switch = chances[:, None, None] + self._log_switches
        kicks = squares[:, None, None] * (_KICKS / row.pace) ** 2
        after_jump = np.array([_CURVES_AFTER_JUMP, CURVING, _SLOPE_AFTER_JUMP / row.pace])
        return Motion(moves, bends, log_switch, kicks, after_jump, self._variances, rows * drifts)
