"""What reconciling a table gives back."""

import os
import warnings
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lddr.api.row_results import RowResults
from lddr.arguments import FALSE_ALARM_RATE
from lddr.diagnosis.account import Account
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.diagnosis.recorder import Marks
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.errors import LddrWarning, OptionError
from lddr.model.plant import Model
from lddr.report.figures import plot_result
from lddr.report.notebook import result_html
from lddr.report.page import write_report
from lddr.totals.periods import Period, Start
from lddr.totals.tables import Totals
from lddr.totals.totaliser import LARGEST_UNASKED, Totaliser


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Every table has the data's index. `estimates`, `std` and `readings` have one column a variable.

    `estimates` and `std` then have one for each of the model's `[results]`.

    `tests` has two levels of columns: `tests["measurement"]` by variable, `tests["nodal"]` by balance,
    `tests["global"]`, and `tests["limit"]` by test. A method gives the tests that it makes.
    """

    estimates: pd.DataFrame
    std: pd.DataFrame
    tests: pd.DataFrame
    faults: list[Fault]
    readings: pd.DataFrame  # as reconciled: under the variables' names, with counters as rates
    warnings: list[str]
    model: Model
    method: str
    model_findings: list[ModelFinding] = field(default_factory=list)  # balances that do not fit; at most one each
    meters: pd.DataFrame = field(default_factory=pd.DataFrame)  # by measured variable: see `lddr.api.meters`
    parameters: pd.DataFrame = field(default_factory=pd.DataFrame)  # those with an accuracy, as learnt
    untested_balances: list[str] = field(default_factory=list)  # those that no test has covered so far
    standing_errors: StandingErrors | None = None  # as known after the last row; None for the data sheets'
    false_alarm_rate: float = FALSE_ALARM_RATE
    _marks: Marks | None = None  # what the totals need to know of censored cells and of counters' starts
    _account: Account | None = field(default=None, init=False)  # the posterior, once it has been worked out

    def __repr__(self) -> str:
        rows, variables = self.readings.shape
        return f"<Result of {self.method}: {rows} rows, {variables} variables, {len(self.faults)} faults>"

    def _repr_html_(self) -> str:
        return result_html(self)

    def totals(self, period: Period = None, start: Start = None) -> Totals:
        """Each period's totals, stocks and losses, which close every balance.

        `period` is a length such as "8h", "D" or "7D", or "W" or "MS" for the calendar's weeks or months. Without
        it there is one row for the whole record. `start` is the time of day at which periods begin, such as "06:00".
        """
        return self._totaliser(period, start).totals()

    def covariance(self, time: Any = None) -> pd.DataFrame:
        """Between the columns of `estimates`, in the row with this label, or else the last.

        The diagonal is `std` squared. The correlations are those that the balances without `d()` impose.
        """
        try:
            row = self.estimates.index.get_loc(self.estimates.index[-1] if time is None else time)
        except (KeyError, TypeError, ValueError):
            row = None
        if not isinstance(row, int):
            raise OptionError(f"No single row is at {time!r}. Give one of estimates.index.")
        tables = (t.to_numpy()[[row], : len(self.model.variables)] for t in (self.readings, self.estimates, self.std))
        return pd.DataFrame(RowResults(self.model).covariance(*tables), self.estimates.columns, self.estimates.columns)

    def report(self, path: str | os.PathLike[str], period: Period = None, start: Start = None) -> None:
        """Write the findings as one HTML file that works offline. With a `period`, it lists each one's totals too."""
        statement = None
        if period is not None or len(self.model.variables) <= LARGEST_UNASKED:
            statement = self._totaliser(period, start).statement()
        write_report(self, path, statement)

    def plot(self, variables: list[str] | None = None) -> Any:
        """A plotly figure of each variable's readings, estimate and 95% band."""
        return plot_result(self, variables)

    def _totaliser(self, period: Period, start: Start) -> Totaliser:
        totaliser = Totaliser(self.model, period, start, self.false_alarm_rate, self._account)
        totaliser.add(self.readings, self.estimates, self._marks)
        for note in totaliser.periods.notes(totaliser.clock):
            warnings.warn(note, LddrWarning, stacklevel=3)
        object.__setattr__(self, "_account", totaliser.account)
        return totaliser

    def __getstate__(self) -> dict[str, Any]:
        """The posterior is large, and follows from the rest."""
        return vars(self) | {"_account": None}
