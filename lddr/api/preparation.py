"""From the cells of the user's rows to the readings that an engine takes, keeping what the totals must know of them."""

import math
from collections.abc import Mapping

import numpy as np

from lddr.api.censoring import Censoring, Ranges
from lddr.api.conversion import Conversion
from lddr.api.knowledge import Knowledge
from lddr.arrays import Floats
from lddr.diagnosis.quantities import moment, number
from lddr.diagnosis.recorder import Marks
from lddr.io.clock import Clock
from lddr.io.reading.censored import Limit
from lddr.methods.counters import UnitChange
from lddr.model.plant import Model

Limits = Mapping[int, list[Limit]]  # of the censored cells, by variable

_MOST_UNIT_CHANGES = 8


class Preparation:
    def __init__(self, model: Model) -> None:
        self.model, self.conversion = model, Conversion(model)
        self.counters, self.censoring, self.knowledge = self.conversion.counters, Censoring(model), Knowledge(model)
        self.marks = Marks({}, {})

    def readings(
        self, clock: Clock, times: Floats, cells: Floats, before: float, ignored: list[int], limits: Limits | None
    ) -> tuple[Floats, Ranges | None]:
        """As mean rates and plain numbers, with the ranges that some stand for. `before` is the last row's time."""

        def blank(values: Floats) -> None:
            if ignored:
                values[:, ignored] = np.nan
            if self.knowledge:
                self.knowledge.blank_what_was_out(clock, times, before, values)

        blank(cells)
        ranges = self.censoring.ranges(cells, limits) if limits else None
        readings = self.conversion.to_rates(times, cells, before if before > -math.inf else math.nan)
        if self.model.books:  # tickets fill their own columns
            blank(readings)
        if ranges:  # an amount's range is now that of a rate
            ranges = ranges.scaled(readings[ranges.rows, ranges.columns] / ranges.middle)
        return readings, ranges

    def mark(self, times: Floats, ranges: Ranges | None) -> None:
        """Keep what the latest rows add to `marks`. A stream does not, as they grow with its rows."""
        for variable, block in self.counters.counted_from.items():
            self.marks.counted_from.setdefault(variable, []).append(block)
        if ranges:
            for variable in np.unique(ranges.columns).tolist():
                block = np.c_[times[ranges.rows], ranges.spread][ranges.columns == variable]
                self.marks.censored.setdefault(variable, []).append(np.nan_to_num(block))

    def notes(self, clock: Clock) -> list[str]:
        changes = [self._unit_note(each, clock) for each in self.counters.unit_changes[:_MOST_UNIT_CHANGES]]
        return [*self.censoring.notes(), *changes, *self.counters.notes()]

    def _unit_note(self, change: UnitChange, clock: Clock) -> str:
        name, when = self.model.names[change.variable], moment(clock.label(change.start), self.model)
        if change.unit == 1:
            return f"The counter {name} is back in its first unit at {when}."
        verb, factor = ("divided", change.unit) if change.unit > 1 else ("multiplied", 1 / change.unit)
        return f"The counter {name} changes its unit at {when}. Later readings are {verb} by {number(factor, 6)}."
