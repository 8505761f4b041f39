"""Readings that are known only to lie within a range, such as an assay below its detection limit.

Engines take one number a reading, with the sensor's usual noise, and a range is neither. So where a balance can give
the value, the engine gets a blank, and its estimate is then held to the range. Elsewhere it gets the range's middle,
and the band is widened to the range.
"""

from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.api.columns import match_columns
from lddr.arrays import Bools, Floats, Ints
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import number
from lddr.errors import listing
from lddr.io.reading.censored import Limit, middles, split_sign
from lddr.methods.engine import Output
from lddr.model.plant import Model
from lddr.model.structure import untestable_balances

_CONTRADICTED = 3.0  # standard deviations outside the range: such an estimate says nothing of where in it the value is


class Ranges(NamedTuple):
    """An entry a censored cell."""

    rows: Ints
    columns: Ints
    low: Floats
    high: Floats
    middle: Floats
    spread: Floats  # the standard deviation about the middle

    def scaled(self, factors: Floats) -> "Ranges":
        return Ranges(self.rows, self.columns, *(factors * part for part in self[2:]))


def with_censored_text(data: pd.DataFrame) -> pd.DataFrame:
    """A table whose cells such as "<0.1" are as `read_table` gives them."""
    for position in [
        position for position, dtype in enumerate(data.dtypes) if dtype.kind not in "fiubmM" and len(data)
    ]:
        sides, texts = zip(*map(split_sign, data.iloc[:, position]), strict=True)
        if (is_censored := np.array(sides) != 0).any():
            values = pd.to_numeric(pd.Series(texts), errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
            data, name, limits = data.copy(), str(data.columns[position]), list[list[float]]()
            values[is_censored] = middles(values[is_censored], np.array(sides)[is_censored], limits)
            data.isetitem(position, values)
            data.attrs["censored"] = {**data.attrs.get("censored", {}), name: limits}
    return data


def limits_of(model: Model, data: pd.DataFrame) -> dict[int, list[Limit]]:
    """By variable."""
    if not (listed := data.attrs.get("censored")):
        return {}
    columns = {index: str(data.columns[at]) for index, at in match_columns(model, data.columns).items()}
    return {index: [Limit(*each) for each in listed[name]] for index, name in columns.items() if name in listed}


class Censoring:
    def __init__(self, model: Model) -> None:
        self.model, self.counts = model, Counter[tuple[int, Limit]]()

    def ranges(self, cells: Floats, limits: Mapping[int, list[Limit]]) -> Ranges | None:
        """Of the censored among `cells`, which are moved to the middle of what the variable's own bounds leave."""
        found: list[Any] = []
        for index, limit in ((index, limit) for index, own in limits.items() for limit in own):
            variable, rows = self.model.variables[index], np.flatnonzero(cells[:, index] == limit.middle)
            if variable.sampling == "total":  # a range of totals gives no rate
                cells[rows, index] = np.nan
            elif len(rows):
                bound = variable.max if limit.side > 0 else max(variable.min, 0.0 if limit.value > 0 else -np.inf)
                bound = bound if (bound - limit.value) * limit.side > 0 else limit.side * np.inf
                is_open, (low, high) = np.isinf(bound), sorted([limit.value, bound])
                middle, spread = (
                    (limit.middle, abs(limit.value)) if is_open else ((low + high) / 2, (high - low) / 12**0.5)
                )
                found.append((rows, *(np.full(len(rows), each) for each in (index, low, high, middle, spread))))
                self.counts[index, limit] += len(rows)
        ranges = Ranges(*map(np.concatenate, zip(*found, strict=True))) if found else None
        if ranges:
            cells[ranges.rows, ranges.columns] = ranges.middle
        return ranges

    def for_engine(self, readings: Floats, ranges: Ranges) -> Floats:
        given, is_blank = readings.copy(), self._is_checked[ranges.columns]
        given[ranges.rows[is_blank], ranges.columns[is_blank]] = np.nan
        return given

    def hold_within(self, output: Output, ranges: Ranges) -> None:
        """The output's arrays are changed in place."""
        from scipy.stats import truncnorm

        at, (low, high, middle, spread) = (ranges.rows, ranges.columns), ranges[2:]
        mean, std, is_checked = output.estimates[at], output.std[at], self._is_checked[ranges.columns]
        is_inside = (low < mean) & (mean < high)
        is_settled = is_checked & is_inside & (std <= spread)  # it stays as it is, so its balances still close
        is_near = (low - _CONTRADICTED * std < mean) & (mean < high + _CONTRADICTED * std)
        is_cut = is_checked & is_near & ~is_settled & (std > 0) & (std < _CONTRADICTED * spread)
        new_mean = np.where(is_inside & (is_settled | ~is_checked), mean, middle)
        new_std = np.where(is_settled, std, np.hypot(spread, new_mean - middle))
        if is_cut.any():
            shift, variance = truncnorm.stats(
                *((each - mean)[is_cut] / std[is_cut] for each in (low, high)), moments="mv"
            )
            new_mean[is_cut], new_std[is_cut] = mean[is_cut] + std[is_cut] * shift, std[is_cut] * np.sqrt(variance)
        output.estimates[at], output.std[at] = new_mean, new_std

    def explains(self, fault: Fault) -> bool:
        """Whether a fault is only the engine's view of a range's middle, which repeats."""
        names = {self.model.names[index] for index, _ in self.counts if not self._is_checked[index]}
        return fault.kind == "stuck" and fault.location in names

    def notes(self) -> list[str]:
        entries = [
            f"{self.model.names[index]} {count:,} ({'<' if limit.side < 0 else '>'}{number(limit.value, 6)})"
            for (index, limit), count in self.counts.most_common()
        ]
        return [f"Cells beyond a limit count as readings anywhere on that side of it: {listing(entries)}."] * bool(
            entries
        )

    @cached_property
    def _is_checked(self) -> Bools:
        model, untestable = self.model, set(untestable_balances(self.model, self.model.measured))
        rows = [row for row, balance in enumerate(model.balances) if balance.name not in untestable]
        return np.isin(model.names, [term.name for row in rows for term in model.terms(row)])
