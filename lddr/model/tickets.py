"""Tickets: trucks, batches and invoices, each an amount with a start and an end."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.errors import DataError, nearest
from lddr.model.condition import is_met, sides
from lddr.model.expression import ARRAY_FUNCTIONS, Condition, Expression, Selection, evaluate, leaves


@dataclass(frozen=True)
class Tickets:
    """An entry of `[tickets]`."""

    name: str
    amount: str = "amount"  # the column
    unit: str = ""  # of an amount
    where: Condition | None = None  # which lines of the table are this entry's
    sigma: float | None = None  # the scatter of one ticket...
    relative_sigma: float | None = None  # ...or that, as a share of its amount
    gain_accuracy: float = 0.0  # the 95% limit on a standing error, as a share...
    offset_accuracy: float = 0.0  # ...and on one that every ticket has alike
    timing: float = 0.0  # how far its times may be off, in `time_unit`
    by: str = ""  # the column whose every value has a variable of its own


@dataclass(frozen=True, eq=False)
class Book:
    """The tickets of one entry. Times are in the model's unit, on the clock of the rows that they go with."""

    start: Floats
    end: Floats  # not before `start`; equal to it for a ticket with one time, at which it was booked
    amount: Floats
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)  # floats, or text; `by` is among them
    opening: float = np.nan  # when the first row's interval begins. Without it, that row has no flow
    source: str = "the tickets"

    def groups(self, entry: Tickets) -> dict[str, Bools]:
        """Each of the entry's variables by name, with the tickets that are its own."""
        if not entry.by or not len(self.amount):
            return {entry.name: np.ones(len(self.amount), dtype=bool)}
        labels = np.array([_label(value) for value in self._column(entry.by).tolist()])
        return {f"{entry.name}_{label}": labels == label for label in sorted(set(labels.tolist()))}

    def meets(self, condition: Condition | None, parameters: Mapping[str, float]) -> Bools:
        met = True if condition is None else is_met(condition, self._values(list(sides(condition)), parameters))
        return np.broadcast_to(met, self.amount.shape)

    def selected(self, selection: Selection, parameters: Mapping[str, float]) -> Floats:
        """Each ticket's amount times its weight, or 0 if it does not meet the condition."""
        return self.amount * self.weights(selection, parameters)[0]

    def weights(self, selection: Selection, parameters: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Each ticket's weight and its variance. A blank one is like the others; NaN if all are blank."""
        weights, is_own = self._stated_weights(selection, parameters), self.meets(selection.condition, parameters)
        stated = weights[is_own & np.isfinite(weights)]
        mean, variance = (stated.mean(), stated.var() or stated.mean() ** 2) if len(stated) else (np.nan, 0.0)
        is_blank = self.lacks_weight(selection, parameters)
        return np.where(is_blank, mean, np.where(is_own, weights, 0.0)), is_blank * variance

    def lacks_weight(self, selection: Selection, parameters: Mapping[str, float]) -> Bools:
        return self.meets(selection.condition, parameters) & ~np.isfinite(self._stated_weights(selection, parameters))

    def _stated_weights(self, selection: Selection, parameters: Mapping[str, float]) -> Floats:
        if selection.weight is None:
            return np.ones(len(self.amount))
        values = self._values([selection.weight], parameters)
        for name, column in values.items():
            if column.dtype.kind != "f":
                raise DataError(f"{self.source}: {selection.text} weighs by {name!r}, which holds text. Give numbers.")
        with np.errstate(all="ignore"):
            return evaluate(selection.weight, values, {}, ARRAY_FUNCTIONS) + np.zeros(len(self.amount))

    def _values(self, trees: list[Expression], parameters: Mapping[str, float]) -> dict[str, Any]:
        """A name is a column, or failing that a parameter."""
        names = {leaf.name for tree in trees for leaf in leaves(tree)}
        constants = {name: np.float64(parameters[name]) for name in names - set(self.columns) if name in parameters}
        return constants | {name: self._column(name) for name in names - set(constants)}

    def _column(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise DataError(f"{self.source}: there is no column {name!r}.{nearest(name, self.columns) or ' Add it.'}")
        column = np.asarray(self.columns[name])
        return column.astype(float) if column.dtype.kind in "fiub" else column.astype(str)


def _label(value: float | str) -> str:
    """A supplier's number is 7, and not 7.0."""
    return value if isinstance(value, str) else f"{value:.15g}"
