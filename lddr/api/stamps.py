"""Notice stamps that would spoil a total, such as a wrong year in the last row."""

import math

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.quantities import moment, percent
from lddr.io.clock import Clock
from lddr.model.plant import Model

_OUT_OF_STEP = 10.0  # times the other intervals' mean
# Of the record's span. Inside it an outage is ordinary, and the margins cover it; a lone row at either end is not.
_TOLD_INSIDE, _TOLD_AT_END = 0.5, 0.02


class Stamps:
    def __init__(self, model: Model) -> None:
        self.model, self.intervals, self.first, self.last = model, 0, math.nan, math.nan
        self.longest: list[tuple[float, float]] = []  # the length and the start of the longest, one for either end

    def add(self, times: Floats) -> None:
        times = times if math.isnan(self.last) else np.r_[self.last, times]
        lengths = np.diff(times)
        self.first, self.last = np.fmin(self.first, times[0]), times[-1]
        self.intervals += len(lengths)
        self.longest = sorted([*self.longest, *((lengths[at], times[at]) for at in np.argsort(lengths)[-2:])])[-2:]

    def notes(self, clock: Clock) -> list[str]:
        if self.intervals <= 2 * len(self.longest):
            return []
        span, notes = self.last - self.first, []
        usual = (span - sum(length for length, _ in self.longest)) / (self.intervals - len(self.longest))
        for length, start in self.longest:
            end = "first" if start == self.first else "last" if math.isclose(start + length, self.last) else ""
            if length > _OUT_OF_STEP * usual and length > span * (_TOLD_AT_END if end else _TOLD_INSIDE):
                begin, until = (moment(clock.label(time), self.model) for time in (start, start + length))
                advice = f"Check the {end} row's time, or remove that row." if end else "Check those times."
                notes.append(
                    f"No row lies between {begin} and {until}, which is {percent(length / span)} of the record. "
                    f"Totals count that time as if the plant ran on. {advice}"
                )
        return notes
