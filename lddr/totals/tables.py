"""`Totals`: the reconciled periods as tables, in the units that a plant counts in."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lddr.diagnosis.account import one_thread
from lddr.diagnosis.quantities import counted, unit_of
from lddr.errors import ModelError, OptionError, nearest
from lddr.model.plant import Model
from lddr.report.statement import totals_html
from lddr.totals.ledger import SHEET, Ledger

OPEN, UNEXPLAINED = "not imposed", "does not fit"


@dataclass(frozen=True, repr=False, eq=False)
class Totals:
    """A row a period, under the time at which it begins. A flow is summed over time; anything else is a mean.

    `estimates`, `std` and `readings` have a column for each variable, and then for each of `[results]`.
    A blank is a value that nothing determines.
    """

    estimates: pd.DataFrame
    std: pd.DataFrame
    readings: pd.DataFrame  # as the meters give them; a gap counts at the mean of the period's readings
    losses: pd.DataFrame  # by balance: named leaks, and `unaccounted`
    losses_std: pd.DataFrame
    missing: pd.DataFrame  # by measured variable: the share of the time that had no reading
    means: pd.DataFrame  # `estimates` with no flow summed: each variable's mean, in its own unit
    opening: pd.DataFrame  # by state
    closing: pd.DataFrame
    balances: pd.DataFrame  # by period and balance: in, out, stock_change and loss, each with _std and _raw
    spans: pd.DataFrame  # `start` and `end` of the part of each period that the rows cover, and its share, `covered`
    units: pd.Series  # of each column of `estimates`
    is_summed: pd.Series  # by the same columns: whether it is a sum over time, or else a mean
    model: Model
    is_checked: pd.Series  # by variable: whether a balance held its readings against others
    _ledger: Ledger
    unaccounted: pd.DataFrame  # the part of `losses` that no confirmed cause explains

    def __repr__(self) -> str:
        return f"<Totals of {counted(len(self.estimates), 'period')}>\n{self.estimates}"

    def _repr_html_(self) -> str:
        return totals_html(self)

    def covariance(self, period: Any = -1) -> pd.DataFrame:
        """Between the columns of `estimates`, in the period with this label or position."""
        row = self._row(period)
        with one_thread():
            matrix = self._ledger.margins.covariance(self._ledger.outputs.quantities, row)
        is_blank = self.estimates.iloc[row].isna().to_numpy()
        matrix[is_blank | is_blank[:, None]] = np.nan
        return pd.DataFrame(matrix, self.estimates.columns, self.estimates.columns)

    def budget(self, name: str, period: Any = -1) -> pd.Series:
        """Each meter's, parameter's and balance's share in the variance of a total or a result, largest first."""
        if name not in self.estimates.columns:
            raise OptionError(f"There is no total of {name!r}.{nearest(name, self.estimates.columns)}")
        row, column = self._row(period), self.estimates.columns.get_loc(name)
        with one_thread():
            parts = pd.Series(self._ledger.margins.contributions(self._ledger.outputs.quantities[column], row))
        parts *= self.std.iat[row, column] > 1e-9 * abs(self.estimates.iat[row, column])  # else the balances fix it
        parts = parts[parts > 1e-9 * parts.abs().sum()]
        return (parts / parts.sum()).sort_values(ascending=False).rename(name)

    def table(self) -> pd.DataFrame:
        """All in one flat table, as `--totals` writes it."""
        stocks, losses = (self.opening, self.closing), (self.losses, self.losses_std)
        parts = (self.estimates, self.std, self.readings, self.missing, *stocks, *losses, self.spans[["covered"]])
        return pd.concat(parts, axis=1).set_axis(table_columns(self.model), axis=1)

    def _row(self, period: Any) -> int:
        index = self.estimates.index
        try:
            return range(len(index))[period] if type(period) is int else int(np.min(np.r_[index.get_loc(period)]))
        except (IndexError, KeyError, TypeError, ValueError):
            raise OptionError(f"No period is at {period!r}. Give a position, or one of estimates.index.") from None


def tabulate(ledger: Ledger, spans: pd.DataFrame) -> Totals:
    """`spans` has a row for each of the ledger's periods."""
    books, model, index = ledger.books, ledger.model, spans.index
    record, count, names = books.record, len(model.variables), [balance.name for balance in model.balances]

    def frame(values: Any, columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(values, index, pd.Index(columns))

    outputs, sheet = ledger.outputs, ledger.sheet
    parts = {"": sheet.values, "_std": ledger.std(sheet), "_raw": sheet.raw}
    by_part = {suffix: np.split(values, len(SHEET), axis=1) for suffix, values in parts.items()}
    columns = {name + suffix: by_part[suffix][part].ravel() for part, name in enumerate(SHEET) for suffix in parts}
    is_open = books.account.is_open | (record.suspended > 0) | np.isnan(by_part[""][-1])
    texts = {
        "unit": [scale.unit for scale in ledger.loss_scales] * len(index),
        "note": np.where(is_open, OPEN, np.where(books.has_gap, UNEXPLAINED, "")).ravel(),
        "unaccounted": ledger.unaccounted.ravel(),
    }
    plain = {v.name: unit_of(v, model) for v in model.variables} | dict(model.result_units)
    read = record.sums.read_time[:, :count] / record.lengths[:, None]
    return Totals(
        estimates=frame(outputs.values, model.outputs),
        std=frame(ledger.std(outputs), model.outputs),
        readings=frame(outputs.raw, model.outputs),
        losses=frame(by_part[""][-1], names),
        losses_std=frame(by_part["_std"][-1], names),
        missing=frame(np.round(1 - read, 9).clip(0), model.names).loc[:, model.measured],
        means=frame(outputs.values / ledger.factors, model.outputs),
        opening=frame(ledger.stocks[:-1], model.states),
        closing=frame(ledger.stocks[1:], model.states),
        balances=pd.DataFrame(columns | texts, pd.MultiIndex.from_product([index, names], names=["time", "balance"])),
        spans=spans,
        units=pd.Series({name: scale.unit if scale else plain.get(name, "") for name, scale in ledger.scales.items()}),
        is_summed=pd.Series({name: scale is not None for name, scale in ledger.scales.items()}),
        model=model,
        is_checked=pd.Series(books.account.is_checked, model.names),
        _ledger=ledger,
        unaccounted=frame(ledger.unaccounted, names),
    )


def table_columns(model: Model) -> list[str]:
    """Those of `Totals.table`."""
    meters, balances = [v.name for v in model.variables if v.measured], [b.name for b in model.balances]
    parts: dict[str, Sequence[str]] = {
        "": model.outputs,
        "_std": model.outputs,
        "_raw": model.outputs,
        "_missing": meters,
    }
    parts |= {"_opening": model.states, "_closing": model.states, "_loss": balances, "_loss_std": balances}
    columns = [*(name + suffix for suffix, names in parts.items() for name in names), "period_covered"]
    if clashes := [name for name, count in Counter(["time", *columns]).items() if count > 1]:
        raise ModelError(f"{model.source}: the table of totals needs the name {clashes[0]!r} itself. Rename it.")
    return columns
