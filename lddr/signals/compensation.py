"""Multiply meters' readings by their `compensation`, a factor from other readings of the same row."""

from graphlib import TopologicalSorter

import numpy as np

from lddr.arrays import Floats, State
from lddr.errors import listing
from lddr.model.expression import ARRAY_FUNCTIONS, evaluate
from lddr.model.plant import Model

_STEP = 1e-6  # of a central difference, as a share of the value


def carried_on(values: Floats, latest: Floats) -> Floats:
    """`values` (rows, columns) with each blank filled by the last value before it. `latest` is brought up to date."""
    stacked = np.vstack([latest, values])
    rows = np.maximum.accumulate(np.where(np.isnan(stacked), 0, np.arange(len(stacked))[:, None]))
    filled = np.take_along_axis(stacked, rows, axis=0)[1:]
    latest[:] = filled[-1]
    return filled


class Compensation:
    """A blank input keeps its last reading, as in a flow computer. Before its first, it is its `nominal`, if any.

    An input that is compensated itself counts as compensated, except in its own factor.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        inputs = {name: model.inputs_of([tree]) for name, tree in model.compensations.items()}
        order = TopologicalSorter({name: set(used) - {name} for name, (used, _) in inputs.items()}).static_order()
        self.inputs = {name: inputs[name] for name in order if name in inputs}
        self.names = list(dict.fromkeys(name for used, _ in inputs.values() for name in used))
        self.columns = [model.place[name] for name in self.names]
        self.latest = model.column("nominal")[self.columns]
        self.lost = np.zeros(len(self.inputs), dtype=np.int64)  # by meter: readings that had no factor
        self._used: dict[str, Floats] = {}

    def get_state(self) -> State:
        return {"latest": self.latest, "lost": self.lost}

    def apply(self, readings: Floats) -> None:
        """In place."""
        self._used = dict(zip(self.names, carried_on(readings[:, self.columns], self.latest).T, strict=True))
        for number, (meter, factor) in enumerate(self._factors(self._used).items()):
            column = readings[:, self.model.place[meter]]
            self.lost[number] += (np.isnan(factor) & (abs(column) > 0)).sum()
            column *= np.where(column == 0, 1.0, factor)

    def slopes(self, rows: Floats | None = None) -> dict[tuple[str, str], Floats]:
        """By meter and input, at `rows` of values or else at those last applied: ∂ log(factor) / ∂ input.

        An error e in that input's reading is a gain error of slope × e in the meter.
        """
        found, used = {}, self._used if rows is None else dict(zip(self.names, rows[:, self.columns].T, strict=True))
        for name, values in used.items():
            step = _STEP * np.where(values == 0, 1, abs(values))
            high, low = (self._factors(used | {name: values + side * step}) for side in (1, -1))
            for meter in self.inputs:
                if (slope := np.nan_to_num(np.log(high[meter] / low[meter]) / (2 * step))).any() and name != meter:
                    found[meter, name] = slope
        return found

    def doubts(self) -> Floats:
        """(2, rows last applied, variables): the `accuracy` and `sigma` that its inputs give a factor, as shares."""
        model = self.model
        found = np.zeros((2, len(next(iter(self._used.values()), [0])), len(model.names)))
        for (meter, name), slope in self.slopes().items():
            sensor, value = model.variables[model.place[name]], abs(self._used[name])
            accuracy = np.hypot(sensor.gain_accuracy * value, sensor.offset_accuracy)
            sigma = (sensor.sigma or 0.0) + (sensor.relative_sigma or 0.0) * value
            found[..., model.place[meter]] += np.nan_to_num(slope * [accuracy, sigma]) ** 2
        return np.sqrt(found)

    def notes(self) -> list[str]:
        meters = [meter for meter, lost in zip(self.inputs, self.lost, strict=True) if lost]
        note = (
            f"On up to {self.lost.max(initial=0)} rows the compensation of {listing(meters)} had no value above 0, so "
            "those readings count as missing. Check the readings in it; one that starts late needs a nominal."
        )
        return [note] if meters else []

    def _factors(self, used: dict[str, Floats]) -> dict[str, Floats]:
        """NaN where one is not a positive number."""
        model, used, factors = self.model, dict(used), {}
        shared: dict[object, Floats] = {}  # the meters of one header have one factor
        for meter, (names, definitions) in self.inputs.items():
            tree = model.compensations[meter]
            if tree not in shared:
                known = model.values_from({name: used[name] for name in names}, definitions)
                with np.errstate(all="ignore"):
                    factor = evaluate(tree, known, {}, ARRAY_FUNCTIONS)
                shared[tree] = np.where((factor > 0) & (factor < np.inf), factor, np.nan)
            factors[meter] = shared[tree]
            if meter in used:
                used[meter], shared = used[meter] * factors[meter], {}
        return factors
