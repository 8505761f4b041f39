"""Evidence from outside the balances, for faults that these cannot tell apart or can hardly see.

To the balances, a leak from a tank and a drain meter that reads low are the same thing. But a biased reading
steps at the onset, and leaves its usual relation to the level; with a leak, neither happens. All evidence
here is in χ², as against no bias in that sensor.
"""

from typing import NamedTuple

import numpy as np

from lddr.adaptive.cases.evidence import Window
from lddr.adaptive.stages import Stages
from lddr.arrays import Floats, Ints

_LEAST_ROWS = 6
_AFTER = 24  # rows
_GROUP = 4  # rows that are averaged, so that a level's noise does not pass for its motion
_ELASTICITIES = np.linspace(0.0, 1.5, 31)  # of an outflow to its level; free drainage has 0.5
_PROVEN = 30.0  # χ² by which a slope must beat none, before the onset


class Step(NamedTuple):
    size: float
    std: float

    def evidence_for(self, size: float, std: float) -> float:
        """Of a step of this size, give or take `std`, against none."""
        return (self.size / self.std) ** 2 - (self.size - size) ** 2 / (self.std**2 + std**2)


NO_STEP = Step(0.0, np.inf)


def step_in_reading(window: Window, channel: int, onset: int) -> Step:
    """Fit a line on each side of the onset, going as far back as a line holds."""
    place = window.place[channel]
    step = NO_STEP
    for before in (48, 24, 12):
        used = window.is_read[:, place] & (window.rows >= onset - before) & (window.rows < onset + _AFTER)
        rows, sigma = window.rows[used] - onset, np.sqrt(window.variances[used, place])
        is_after = rows >= 0
        if min(is_after.sum() + 2, (~is_after).sum()) < _LEAST_ROWS or not sigma.all():
            return step
        design = np.c_[is_after, np.ones(len(rows)), rows, rows * is_after] / sigma[:, None]
        inverse, target = (
            np.linalg.inv(design.T @ design),
            (window.values[used, place] - window.values[used, place][0]) / sigma,
        )
        coefficients = inverse @ (design.T @ target)
        misfit = float(np.sum((target - design @ coefficients) ** 2)) / (len(rows) - 4)
        fits = misfit < 1 + 2 * np.sqrt(2 / (len(rows) - 4))
        step = Step(float(coefficients[0]), float(np.sqrt(inverse[0, 0] * (1.0 if fits else 2 * misfit))))
        if fits:
            break
    return step


def abruptness(window: Window, channel: int, onsets: Ints) -> Floats:
    """For each onset, the χ² of a step in a few readings that otherwise lie on a line."""
    place = window.place[channel]
    offsets = np.arange(-_LEAST_ROWS, _LEAST_ROWS) + 0.5
    contrast = np.sign(offsets) - offsets * np.abs(offsets).sum() / (offsets @ offsets)
    rows = np.clip(onsets[:, None] - window.rows[0] + np.arange(-_LEAST_ROWS, _LEAST_ROWS), 0, len(window.rows) - 1)
    noise = window.variances[:, place].min()
    return (
        (window.values[rows, place] @ contrast) ** 2 / (contrast @ contrast * noise) if noise else np.zeros(len(onsets))
    )


def has_shifted(window: Window, channel: int, onset: int) -> bool:
    """Whether a sensor's mean changed at the onset, or too few readings show that it did not."""
    place = window.place[channel]
    used = window.is_read[:, place] & (np.abs(window.rows - onset) < 32)
    before, after = (window.values[used & side, place] for side in (window.rows < onset, window.rows >= onset))
    if not len(before) or not len(after):
        return True
    variance = window.variances[used, place].mean() * (1 / len(before) + 1 / len(after))
    return bool((after.mean() - before.mean()) ** 2 > 7 * variance)


class Drain:
    """An outflow against its level, before and after an onset: outflow = a + slope × level, for a range of slopes."""

    def __init__(self, window: Window, outflow: int, level: int, onset: int) -> None:
        places = [window.place[outflow], window.place[level]]
        used = window.is_read[:, places].all(axis=1)
        values, is_after = window.values[used][:, places], window.rows[used] >= onset
        self.before, self.after = _group_means(values[~is_after][::-1]), _group_means(values[is_after])
        self.is_usable = len(self.before) >= 3 and len(self.after) >= 1 and bool(window.variances[:, places].all())
        self.is_proven = False
        if self.is_usable:
            self.noise = window.variances[used][:, places].mean(axis=0) / _GROUP
            self._choose_slopes()

    def evidence(self, outflow_bias: float, level_bias: float, std: float) -> float:
        """Of these biases against none. `std` is that of whichever is not zero."""
        before, after = self._gaps(self.before), self._gaps(self.after)
        within = self.prior + (_scatter(before) + _scatter(after)) / self.variance
        shift = after.mean(axis=0) - before.mean(axis=0)
        # However many rows there are, a straight line is only nearly right.
        variance = self.variance * (1 / len(before) + 1 / len(after) + 0.02)
        expected, unsure = outflow_bias - self.slopes * level_bias, (std * (self.slopes if level_bias else 1.0)) ** 2
        return float(
            np.min(within + shift**2 / variance) - np.min(within + (shift - expected) ** 2 / (variance + unsure))
        )

    def _choose_slopes(self) -> None:
        outflow, level = self.before.mean(axis=0)
        self.slopes = _ELASTICITIES * abs(outflow / level) if level else np.zeros(1)
        self.prior = ((_ELASTICITIES - 0.5) / 0.3) ** 2 if level else np.zeros(1)
        rise, gain = (self.before - (outflow, level)).T[::-1]
        moved = rise @ rise - len(rise) * self.noise[1]
        if moved > _PROVEN * self.noise[1] and rise @ gain > 0:  # the level has shown the slope, whatever its zero
            self.slopes = np.r_[0.0, rise @ gain / moved * np.linspace(0.5, 1.5, 41)]
            self.prior = np.zeros(len(self.slopes))
        self.variance = self.noise[0] + self.slopes**2 * self.noise[1]
        misfit = _scatter(self._gaps(self.before)) / self.variance
        freedom = len(self.before) - 2
        holds = misfit.min() < freedom + 3 * np.sqrt(2 * freedom)
        self.is_proven = bool(holds and misfit[0] - misfit.min() > _PROVEN)
        self.is_usable = bool(holds)

    def _gaps(self, means: Floats) -> Floats:
        return means[:, :1] - self.slopes * means[:, 1:]


def find_drain(stages: Stages, window: Window, outflow: int, onset: int) -> Drain | None:
    """If this is a tank's outflow, and it kept to a line in the level before the onset."""
    if outflow not in window.place or stages.level_of.get(outflow) not in window.place:
        return None
    drain = Drain(window, outflow, stages.level_of[outflow], onset)
    return drain if drain.is_usable else None


def _group_means(values: Floats) -> Floats:
    groups = len(values) // _GROUP
    return values[: groups * _GROUP].reshape(groups, _GROUP, 2).mean(axis=1)


def _scatter(gaps: Floats) -> Floats:
    return ((gaps - gaps.mean(axis=0)) ** 2).sum(axis=0)
