"""Feed rows in, and take their account and their `Totals` out: the same for a table, a long file and a stream."""

from functools import cached_property, partial

import numpy as np
import pandas as pd

from lddr.arguments import FALSE_ALARM_RATE
from lddr.arrays import Floats
from lddr.diagnosis.account import Account, one_thread
from lddr.diagnosis.recorder import Marks, Recorded, Recorder
from lddr.errors import DataError, OptionError
from lddr.io.clock import Clock, known_on
from lddr.model.plant import SECONDS, Model
from lddr.report.reconciled import Evidence, Statement
from lddr.totals.books import Books
from lddr.totals.ledger import Ledger
from lddr.totals.periods import MOST_PERIODS, Period, Periods, Start
from lddr.totals.ranking import rank_meters
from lddr.totals.scales import loss_scale, total_scales
from lddr.totals.tables import Totals, tabulate

LARGEST_UNASKED = 2_000  # variables; on a larger plant totals take minutes, so only a period brings them
_EVIDENCE_POINTS = 1000
_OVER_INTERVAL = ("mean", "amount", "composite")


class Totaliser:
    """`account` is that of the rows that will be added, if it is known already."""

    def __init__(
        self,
        model: Model,
        period: Period = None,
        start: Start = None,
        false_alarm_rate: float = FALSE_ALARM_RATE,
        account: Account | None = None,
    ) -> None:
        self.model, self.clock, self.periods = model, Clock(model.time_unit), Periods(period, start, model.time_unit)
        self.recorder = Recorder(model, partial(self.periods.edges, clock=self.clock))
        self.false_alarm_rate, self._account = false_alarm_rate, account

    def add(self, readings: pd.DataFrame, estimates: pd.DataFrame, marks: Marks | None = None) -> None:
        """Take the tables of the next block's result. All blocks come before any answer."""
        is_first, times = self.clock.kind is None, self.clock.advance_through(readings.index)
        read, estimated = (table.to_numpy()[:, : len(self.model.variables)] for table in (readings, estimates))
        if marks:
            self.recorder.provenance = self.recorder.provenance._replace(marks=marks)
        if is_first and len(times) > 1 and _has_first_interval(self.model, read[0]):
            opening = self.clock.opening(times)
            self.recorder.add(np.array([opening]), read[:1], estimated[:1])
            if (times[0] - opening) * SECONDS[self.model.time_unit] >= SECONDS["d"]:
                self.periods.first = opening
        self.recorder.add(times, read, estimated)

    @cached_property
    def recorded(self) -> Recorded | None:
        with one_thread():
            return self.recorder.recorded()

    @property
    def account(self) -> Account | None:
        """None for a single row, which spans no time."""
        if not self._account and self.recorded:
            self._account = Account(known_on(self.model, self.clock), self.recorded, self.false_alarm_rate)
        return self._account

    def totals(self) -> Totals:
        if not (self.account and self.recorded):
            raise DataError("Totals need at least two rows, since a flow is summed over the time between them.")
        return totals_of(self.account, self.recorded, self.periods, self.clock)

    def statement(self) -> Statement | None:
        if not (self.account and self.recorded):
            return None
        whole = periods = self.totals()
        if len(periods.spans) > 1:
            unbroken = self.recorded._replace(is_period_edge=np.zeros(len(self.recorded.is_period_edge), dtype=bool))
            whole = totals_of(self.account, unbroken, Periods(None, None, self.model.time_unit), self.clock)
        return Statement(whole, periods, rank_meters(self.account), self._evidence(self.account))

    def _evidence(self, account: Account) -> Evidence:
        channels, times = account.channels, account.errors.cells.times
        kept = np.unique(np.r_[np.linspace(0, len(times) - 1, _EVIDENCE_POINTS).round(), account.windows.cuts]).astype(
            int
        )
        index = pd.Index([self.clock.label(time) for time in times[kept]], name="time")
        factors = np.array([loss_scale(row, self.model).factor for row in range(len(self.model.balances))])
        tables = []
        for by_test in (account.misfit.by_test, account.misfit.explained(account.posterior, with_changes=True)):
            running = np.zeros((len(times), len(factors)))
            running[1:, channels.balances] = np.cumsum(by_test[:, : len(channels.balances)], axis=0)
            values = (channels.loss_weights @ running[kept].T).T * factors
            tables.append(pd.DataFrame(values, index, [balance.name for balance in self.model.balances]))
        return Evidence(*tables)


def _has_first_interval(model: Model, first_row: Floats) -> bool:
    """Whether the record begins one interval before its first stamp, as one of means does.

    A stock, a counter or a flow that is read at the stamp says nothing of that interval, so no balance would close.
    """
    if model.states or model.delays or not any(v.sampling in _OVER_INTERVAL for v in model.variables):
        return False
    scales = total_scales(model)
    flows = [index for index, v in enumerate(model.variables) if v.measured and scales[v.name]]
    if not flows:  # every term is a product
        flows = [index for index, v in enumerate(model.variables) if v.measured and v.sigma != 0]
    is_mean = all(model.variables[index].sampling in _OVER_INTERVAL for index in flows)
    own_columns = [index for index in flows if not model.variables[index].tickets] or flows
    return is_mean and not np.isnan(first_row[own_columns]).all()


def totals_of(account: Account, recorded: Recorded, periods: Periods, clock: Clock) -> Totals:
    if recorded.is_period_edge.sum() > MOST_PERIODS:
        raise OptionError(f"The period {periods.period!r} gives over {MOST_PERIODS:,} totals. Lengthen it.")
    with one_thread():
        books = Books(account, recorded)
        return tabulate(Ledger(books), periods.spans(books.record.times, clock))
