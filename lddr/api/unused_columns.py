"""Look among the columns that a balance does not use for the stream that it lacks."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from lddr.api.columns import match_columns
from lddr.arrays import Floats
from lddr.diagnosis.fault import ModelFinding
from lddr.model.expression import Name
from lddr.model.imbalance import imbalances
from lddr.model.plant import Model
from lddr.signals.delay_line import with_delayed

_WINDOW = 8  # rows in a mean, which takes most of a level's noise out of its rate
_LEAST_WINDOWS, _SAMPLE = 8, 4096  # means; rows
_LEFT_OVER = 0.2  # of the squared misfit, at most, for a column to close the balance
_SAME_UNIT = 0.1  # how near a column's factor is to that of another term, for it to be in that term's unit


class UnusedColumns:
    """Regresses a balance's misfit r on each column x, through zero. A finding holds throughout, so a sample serves."""

    def __init__(self, model: Model) -> None:
        self.model, self._blocks = model, list[tuple[pd.DataFrame, Floats, Floats]]()

    def add(self, data: pd.DataFrame, times: Floats, readings: Floats, estimates: Floats) -> None:
        """Take in a block of rows."""
        if (room := _SAMPLE - sum(len(block[1]) for block in self._blocks)) > 0:
            values = np.where(self.model.measured, readings[:room], estimates[:room])
            self._blocks.append((data.iloc[:room].copy(), times[:room].copy(), values))

    def completed(self, findings: list[ModelFinding]) -> list[ModelFinding]:
        """Each unexplained finding gets the column that closes its balance best, if one does."""
        wanted = {finding.balance for finding in findings if _is_open(finding)}
        if not wanted or sum(len(block[1]) for block in self._blocks) <= _WINDOW:
            return findings
        sums = self._sums(wanted)
        return [replace(f, variable=self._best(f.balance, sums[f.balance])) if _is_open(f) else f for f in findings]

    def _sums(self, wanted: set[str]) -> dict[str, dict[str, Floats]]:
        """By balance and column: Σ of 1, r, r², x r and x²."""
        tables, *arrays = zip(*self._blocks, strict=True)
        data, (times, values), sums = pd.concat(tables), map(np.concatenate, arrays), {}
        unused = data.drop(columns=data.columns[list(match_columns(self.model, data.columns).values())])
        unused = unused.loc[:, [dtype.kind not in "mM" for dtype in unused.dtypes]].apply(
            pd.to_numeric, errors="coerce"
        )
        names = [*map(str, unused.columns), *compress(self.model.names, self.model.measured)]
        x = _window_means(np.c_[unused.to_numpy(dtype=float, na_value=np.nan), values[:, self.model.measured]][1:])
        misfits = _window_means(imbalances(self.model.expanded, times, with_delayed(self.model, times, values)))
        for balance, r in zip(self.model.balances, misfits.T[:, :, None], strict=True):
            if balance.name in wanted:
                with np.errstate(all="ignore"):
                    terms = np.broadcast_arrays(1.0, r, r * r, x * r, x * x)
                    totals = np.where(np.isfinite(x * x + r * r), terms, 0.0).sum(axis=1)
                sums[balance.name] = dict(zip(names, totals.T, strict=True))
        return sums

    def _best(self, balance: str, sums: dict[str, Floats]) -> str:
        index = [b.name for b in self.model.balances].index(balance)
        factors = np.abs([value for term, value in self.model.coefficients(index).items() if isinstance(term, Name)])
        own = {term.name for term in self.model.terms(index)}
        in_use = {term.name for other in range(len(self.model.balances)) for term in self.model.terms(other)}
        shares = {"": _LEFT_OVER}
        for column, (count, r, rr, xr, xx) in sums.items():
            if count >= _LEAST_WINDOWS and xx and rr and column not in own:
                left = rr - xr**2 / xx
                # Times some factor, any steady column closes a steady misfit, and any flow upstream a loss in
                # proportion. So only a column that is new to the model, and follows the moves, may need a factor.
                follows = left < 0.5 * (rr - r**2 / count) and column not in in_use
                if follows or (abs(abs(xr / xx) - factors) < _SAME_UNIT * factors).any():
                    shares[column] = left / rr
        return min(shares, key=shares.__getitem__)


def _is_open(finding: ModelFinding) -> bool:
    return finding.cause == "unexplained" and not finding.variable


def _window_means(values: Floats) -> Floats:
    windows = len(values) // _WINDOW
    return values[: windows * _WINDOW].reshape(windows, _WINDOW, -1).mean(axis=1)
