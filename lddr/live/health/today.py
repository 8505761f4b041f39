"""The totals of a stream's open period, as `--totals` would write them if it ended now."""

import math
import time
from typing import Any, NamedTuple

import numpy as np

from lddr.errors import ModelError
from lddr.live.settings import Settings
from lddr.live.totals import LiveTotals
from lddr.live.workers import Reconciling

_MOST_VARIABLES = 200  # closing the books of a larger plant would hold its rows up for seconds
_CLOSING_SHARE = 0.1  # of the stream's time, at most
_WATCHED = 60.0  # seconds after a look at the page, for which the totals are kept up to date


class SoFar(NamedTuple):
    start: Any  # of the rows that are summed
    end: Any
    figures: dict[str, float]  # by the columns of `--totals`


class OpenPeriod:
    def __init__(self, totals: LiveTotals, scratch: LiveTotals) -> None:
        self.totals, self._scratch = totals, scratch
        self._known: SoFar | None = None
        self._rows, self._due = -1, 0.0
        self.wanted_at = -math.inf  # set by the page's server

    @classmethod
    def of(cls, worker: Reconciling, settings: Settings, totals: LiveTotals | None) -> "OpenPeriod | None":
        """It follows the `totals` that the stream writes, or else new ones that the stream must feed."""
        if len(worker.pipeline.model.variables) > _MOST_VARIABLES:
            return None
        given = worker, settings.period or "D", settings.period_start
        try:
            return cls(totals or LiveTotals(*given), LiveTotals(*given))
        except ModelError:  # a variable has the name of a column of totals, which must not cost the page
            return None

    def so_far(self, rows: int) -> SoFar | None:
        """Call it on the stream's thread, with the count of rows in this run."""
        if time.monotonic() > self.wanted_at + _WATCHED:
            return self._known if rows == self._rows else None
        if rows != self._rows and time.monotonic() >= self._due:
            began = time.thread_time()
            self._known, self._rows = self._close(), rows
            self._due = time.monotonic() + (time.thread_time() - began) / _CLOSING_SHARE
        return self._known

    def _close(self) -> SoFar | None:
        scratch, pipeline = self._scratch, self.totals.pipeline
        if not math.isfinite(pipeline.clock.latest):
            return None
        scratch.set_state({name: np.array(values) for name, values in self.totals.get_state().items()})
        for begins, numbers in list(scratch.finish())[-1:]:
            figures, clock = dict(zip(scratch.columns[1:], numbers, strict=True)), pipeline.clock
            edge = clock.time(begins)
            length = scratch.periods.edge(scratch.periods.number_at(edge, clock) + 1, clock) - edge
            start = clock.latest - figures["period_covered"] * length
            start = clock.label(edge if start - edge < 1e-8 * length else start)
            # The share has nine decimals, which leaves a day's start some microseconds off.
            start = start.round("10ms") if hasattr(start, "round") else round(start, 3)
            return SoFar(start, clock.label(clock.latest), figures)
        return None
