"""What the readings themselves say of suspects that the balances cannot tell apart.

The plant does not know that a meter has failed. So that meter's reading steps at the onset, by the fault's size, and no
other does. A leak is real: it moves the level, and one of the flows may make it good. Each signal's step c at the onset
is held against the steps that it makes at all other times, which have the density t:

    a meter's fault of size s has the likelihood ratio t(c − s) / t(c).

On a rough signal that is near 1. t is Student's, so that a real step at the same moment proves little.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.changes import Suspect
from lddr.diagnosis.error_model import Kind
from lddr.diagnosis.misfit import Edge, Misfit, bulk, haar

_FREEDOM, _MOVING = 3, 0.1  # of t; and the share of the time in which a plant makes its large moves
_HIDDEN, _PLAIN = 0.03, 0.002  # the chance that a signal hides a step: if it is held or has gaps, and if not
_WIDTHS = (1, 2, 4, 8, 16, 32)  # cells on either side of the onset
_LARGE = 5.0  # standard deviations of a check's usual moves
_BLOCK = 8  # cells in each mean of a drain's regression on its level
_HELD_BACK = np.array(
    [1, 1 / 4, 1 / 16]
)  # how much of a leak's amount shows in a level that a drain or a controller holds


class _Step(NamedTuple):
    """One way to measure a signal's step."""

    seen: Floats  # at each moment that the onset may have had
    expected: float
    usual: float  # the standard deviation of the bulk of its steps at all times,
    widest: float  # and of all of them, with the plant's own moves

    @property
    def clearness(self) -> float:
        return abs(self.expected) / self.usual

    def ratio(self, share: float = 1.0, doubt: float = 0.0) -> Floats:
        """For a real step of this share of the expected one, give or take the share `doubt`."""
        return self.density(self.seen - share * self.expected, doubt * self.expected) / self.density(self.seen, 0.0)

    def density(self, steps: Floats, doubt: float) -> Floats:
        spreads = np.hypot([[self.usual], [self.widest]], doubt)
        return [1 - _MOVING, _MOVING] @ ((1 + (steps / spreads) ** 2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2) / spreads)


def _steps(series: Floats) -> Iterator[Floats]:
    """By edge and for each width: the step in the mean, and then that step less the trend on either side of it."""
    for width in _WIDTHS:
        if 8 * width <= series.shape[-1]:
            yield (steps := haar(series, width))
            bare = np.zeros(steps.shape)
            inner = slice(2 * width, -2 * width)
            bare[..., inner] = steps[..., inner] - (steps[..., width : -3 * width] + steps[..., 3 * width : -width]) / 2
            yield bare


class OwnSignals:
    def __init__(self, misfit: Misfit) -> None:
        self.misfit, self.errors, self.channels = misfit, misfit.errors, misfit.errors.channels
        self.cells = misfit.cells

    def ratios(self, suspect: Suspect, onset: Edge) -> Floats:
        """For each moment of the onset: the likelihood against a plant in which nothing in particular happened."""
        errors, channels = self.errors, self.channels
        kind, owner = errors.kind[suspect.source], errors.owner[suspect.source]
        first, cells = onset.likeliest, np.arange(len(self.cells.steps))
        size = suspect.size * ((cells >= first) & (cells < max(suspect.last, first + 1)))
        exposure = errors.loads(self.misfit.exposed, np.array([suspect.source]))
        if kind in (Kind.LEAK, Kind.TERM):
            size, owner = size * exposure.now[0] / self.cells.lengths, exposure.channels[0] - channels.first_leak
        else:
            at = np.flatnonzero(exposure.channels == owner + channels.variables * channels.is_state[owner])[0]
            error = size * exposure.now[at] / (1 if channels.is_state[owner] else self.cells.lengths)
            sums, near = self.cells.sums, slice(onset.cells[0], onset.cells[-1] + 1)
            hidden = (
                _HIDDEN
                if (sums.holds[near, owner] > 0).mean() > _MOVING
                or sums.read_time[near, owner].sum() < (1 - _MOVING) * self.cells.lengths[near].sum()
                else _PLAIN
            )
            return hidden + (1 - hidden) * self._meter(owner, error, onset)[0]

        row = channels.typical[[int(np.searchsorted(channels.balances, owner))]].tocoo()
        levels, flows = np.ones(len(onset.cells)), [np.ones(len(onset.cells))]
        for channel, slope in zip(row.col.tolist(), row.data.tolist(), strict=True):
            variable = channel % channels.variables
            if channel >= 2 * channels.variables or not slope or not errors.is_noisy[variable]:
                continue
            if channel >= channels.variables:
                levels = levels * self._level(variable, np.cumsum(size * self.cells.lengths) / slope, onset)
            elif not channels.is_state[variable]:
                ratio, follows_level = self._meter(variable, size / slope, onset)
                flows += [] if follows_level else [ratio]
        return _HIDDEN + (1 - _HIDDEN) * levels * np.mean(flows, axis=0)

    def log_ratio_of_moves(self, suspect: Suspect, left: Floats) -> float:
        """For an error with no one onset. If it is a meter's, that meter's reading makes the check's largest moves."""
        errors, variable = self.errors, self.errors.owner[suspect.source]
        if errors.kind[suspect.source] not in (Kind.OFFSET, Kind.SPAN) or self.channels.is_state[variable]:
            return 0.0
        slopes, span = self.misfit.slopes[:, [variable]].tocoo(), slice(suspect.first, suspect.last)
        if not slopes.count_nonzero() or suspect.last - suspect.first < 2 * _BLOCK:
            return 0.0
        at, lengths = abs(slopes.data).argmax(), self.cells.lengths[span]
        error, own = (
            haar(each[span] / lengths, 2)
            for each in (left[slopes.row[at]] / slopes.data[at], self.cells.sums.value[:, variable])
        )
        is_large = abs(error) > _LARGE * bulk(error)
        if not is_large.any():
            return 0.0
        steps = _Step(own[is_large], 0.0, float(bulk(own)), float(np.sqrt(np.mean(own**2) / _MOVING)) + 1e-150)
        # Each move shows in three neighbouring coefficients.
        log_ratio = (
            np.log(
                steps.density(steps.seen - error[is_large], float(bulk(error)))
                / steps.density(steps.seen, float(bulk(error)))
            ).sum()
            / 3
        )
        return float(np.clip(log_ratio, np.log(_PLAIN), -np.log(_PLAIN)))

    def _series(self, variable: int) -> Floats:
        cells = self.cells
        return (
            cells.edges.value[1:, variable]
            if self.channels.is_state[variable] or self.errors.is_snapshot[variable]
            else cells.sums.value[:, variable] / cells.lengths
        )

    def _clearest(self, series: Floats, expected: Floats, onset: Edge) -> _Step:
        """The measure that would best show the `expected` step. What it does show has no say in the choice."""
        best = _Step(np.zeros(len(onset.cells)), 0.0, 1.0, 1.0)
        for seen, foreseen in _steps(np.array([series, expected])):
            step = float(foreseen[onset.likeliest])
            usual = max(float(bulk(seen)), 0.02 * abs(step))  # no size is known better
            found = _Step(seen[onset.cells], step, usual, max(usual, float(np.sqrt(np.mean(seen**2) / _MOVING))))
            best = max(best, found, key=lambda each: each.clearness)
        return best

    def _meter(self, variable: int, error: Floats, onset: Edge) -> tuple[Floats, bool]:
        """The ratio for each moment of the onset, and whether a level explains three quarters of the flow's moves."""
        series = self._series(variable)
        best, follows_level = self._clearest(series, error, onset), False
        for level in self._levels_beside(variable):
            # A drain's own movement is that of its level, and may be taken out.
            blocks = np.array([self._series(level), error, np.ones(len(error)), series])
            blocks = blocks[:, : len(error) // _BLOCK * _BLOCK].reshape(4, -1, _BLOCK).mean(axis=2)
            scale = abs(blocks).max(axis=1, initial=1e-150)
            columns = (blocks[:3] / scale[:3, None]).T
            fits = [np.linalg.lstsq(each, blocks[3])[0] for each in (columns, columns[:, 1:])]
            left, moves = blocks[3] - columns @ fits[0], blocks[3] - columns[:, 1:] @ fits[1]
            slope, follows_level = fits[0][0] / scale[0], follows_level or bool(4 * left @ left < moves @ moves)
            found = self._clearest(series - slope * self._series(level), error, onset)
            best = max(best, found, key=lambda each: each.clearness)
        return best.ratio(), follows_level

    def _level(self, variable: int, fall: Floats, onset: Edge) -> Floats:
        """A leak takes its whole amount from the level, or some of it until the flows react."""
        step = self._clearest(self._series(variable), fall, onset)
        return np.mean([step.ratio(), *(step.ratio(share / 2, share / 2) for share in _HELD_BACK)], axis=0)

    def _levels_beside(self, variable: int) -> list[int]:
        (test, channel), count = self.channels.entries, self.channels.variables
        if self.channels.is_state[variable]:
            return []
        near = channel[np.isin(test, test[channel == variable])]
        return [
            each for each in (near[(near >= count) & (near < 2 * count)] - count).tolist() if self.errors.is_noisy[each]
        ]
