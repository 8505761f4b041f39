"""A stream's totals, each period's as it closes, from the posterior of the rows up to then."""

import hashlib
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from lddr.arrays import Floats, State
from lddr.checkpoint.open_period import released_period
from lddr.diagnosis.account import Account
from lddr.diagnosis.recorder import Recorder
from lddr.live.workers import Reconciling
from lddr.methods.engine import prefixed, unprefixed
from lddr.totals.periods import Periods
from lddr.totals.tables import table_columns
from lddr.totals.totaliser import totals_of

_VERSION, _RELEASED = 3, 2  # of the saved sums
_ROWS_AT_ONCE = 64  # rows are recorded in blocks, which is many times quicker
_RESTATED = 4.0  # standard deviations of a gauge, beyond which it overrules the stock that was booked

Line = tuple[Any, list[float]]  # the time at which a period begins, and its numbers


class LiveTotals:
    _rows: list[list[float]]  # not yet recorded
    _begin: float  # the time from which nothing has been written yet
    _due: float  # that of the open period's end

    def __init__(self, worker: Reconciling, period: str, start: str | None) -> None:
        self.worker, self.model = worker, worker.pipeline.model
        self.periods = Periods(period, start, self.model.time_unit)
        self.columns = ["time", *table_columns(self.model)]
        plant = self.model
        essence = (plant.names, [v.sampling for v in plant.variables], [(b.left, b.right) for b in plant.balances])
        self._settings = (period, start, plant.time_unit, essence, plant.definitions, plant.results)
        self._start_afresh()

    def add(self, numbers: list[float]) -> Iterator[Line]:
        """Take the row that the worker has just answered with `numbers`, and give the periods that it closes."""
        if self.pipeline is not self.worker.pipeline:  # it has started again, on another clock
            yield from self.finish()
            self._start_afresh()
        clock = self.pipeline.clock
        self._rows.append([clock.latest, *self.pipeline.last_readings[0].tolist(), *numbers[: len(self.model.names)]])
        if math.isnan(self._begin):
            self._begin, self._due = clock.latest, self._next_edge()
        if clock.latest >= self._due:
            yield from self._close(is_last=False)
            self._due = self._next_edge()
        elif len(self._rows) >= _ROWS_AT_ONCE:
            self._record()

    def finish(self) -> Iterator[Line]:
        """The period that is still open, when no checkpoint will carry it on."""
        return self._close(is_last=True)

    def get_state(self) -> State:
        own = {"stamp": self._stamp(_VERSION), "stock": self._stock, "times": np.array([self._begin, self._due])}
        own["unrecorded"] = np.reshape(self._rows, (-1, 1 + 2 * len(self.model.names)))
        return prefixed("totals", own | prefixed("recorder", self.recorder.get_state()))

    def set_state(self, arrays: State) -> bool:
        """False if the sums there are of another model or period, and so cannot be carried on."""
        state = unprefixed("totals", arrays)
        self._start_afresh()
        if np.array_equal(state.get("stamp", ()), self._stamp(_RELEASED)):
            record, rows = released_period(state, self.recorder.terms)
            if record:
                self.recorder.begin_with(record)
            self._rows, self._due = rows.tolist(), float(state["times"][1])
            self._begin = float(record.times[0]) if record else rows[0, 0] if len(rows) else math.nan
        elif np.array_equal(state.get("stamp", ()), self._stamp(_VERSION)):
            self.recorder.set_state(unprefixed("recorder", state))
            self._rows, (self._begin, self._due) = state["unrecorded"].tolist(), state["times"].tolist()
        else:
            return not state
        self._stock = state["stock"].copy()
        return True

    def _stamp(self, version: int) -> Floats:
        return np.frombuffer(hashlib.sha256(repr((version, *self._settings)).encode()).digest(), dtype=np.uint8)

    def _start_afresh(self) -> None:
        self.pipeline, self._rows = self.worker.pipeline, []
        self.recorder = Recorder(self.model, partial(self.periods.edges, clock=self.pipeline.clock), is_live=True)
        self._stock = np.full(len(self.model.states), np.nan)
        self._begin = self._due = math.nan

    def _next_edge(self) -> float:
        clock = self.pipeline.clock
        return self.periods.edge(self.periods.number_at(clock.latest, clock) + 1, clock)

    def _record(self) -> None:
        if self._rows:
            rows, self._rows = np.array(self._rows), []
            self.recorder.add(rows[:, 0], *np.split(rows[:, 1:], 2, axis=1))

    def _close(self, is_last: bool) -> Iterator[Line]:
        self._record()
        recorded = self.recorder.recorded()
        if not recorded or recorded.pieces.times[-1] <= self._begin:
            return
        times, slack = recorded.pieces.times, 1e-6 * recorded.pieces.lengths[-1]
        is_edge = recorded.is_period_edge & (times > self._begin - slack)
        edges = np.unique(np.r_[times[0], times[is_edge], times[-1]])
        is_due = (edges[:-1] > self._begin - slack) & (is_last | np.isin(edges[1:], times[is_edge]))
        account = Account(self.pipeline.knowledge.timed(self.pipeline.clock), recorded, self.pipeline.false_alarm_rate)
        totals = totals_of(account, recorded._replace(is_period_edge=is_edge), self.periods, self.pipeline.clock)
        # Later rows revise the stock at a period's end. Only its change is in a balance, so the next period opens with
        # the stock that was booked, unless the gauge contradicts that.
        states, at_edges = [self.model.place[name] for name in self.model.states], recorded.pieces.edges
        gauged = np.sqrt(at_edges.noise[-1, states]) + self.model.column("gain_accuracy")[states] * abs(self._stock) / 2
        for row in np.flatnonzero(is_due).tolist():
            shift = self._stock - totals.opening.to_numpy()[row]
            for stocks in (totals.opening, totals.closing):
                stocks.iloc[row] += np.where(abs(shift) <= _RESTATED * gauged, shift, 0)
            self._stock, self._begin = totals.closing.to_numpy()[row], edges[row + 1]
        self.recorder.forget_periods_before(self._begin - slack)
        yield from zip(totals.estimates.index[is_due], totals.table().to_numpy()[is_due].tolist(), strict=True)
