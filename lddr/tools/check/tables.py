"""A plant's structure as tables, with names in place of channels."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.diagnosis.channels import repeated_balances
from lddr.diagnosis.parity import Checks
from lddr.model.elimination import sparse_rows
from lddr.model.expression import Number
from lddr.model.linear import outflows
from lddr.model.plant import Model
from lddr.model.structure import classify
from lddr.tools.check.meters import Meter, pairs_left

FaultName = tuple[str, str]


def variable_table(model: Model, variance: Floats) -> pd.DataFrame:
    structure, classes = classify(model.linear, model.measured), ("redundant", "unchecked", "observable")
    status = np.select([getattr(structure, name) for name in classes], classes, "undeterminable")
    sigma = np.where(model.measured, np.sqrt(variance[: len(model.names)]), np.nan)
    return pd.DataFrame({"status": status, "sigma": sigma}, pd.Index(model.names, name="variable"))


def balance_table(model: Model) -> pd.DataFrame:
    names, sums = [balance.name for balance in model.balances], _repeats(model)
    repeats = [tuple(names[other] for other in sorted(sums.get(b, ()))) for b in range(len(names))]
    return pd.DataFrame({"repeats": pd.Series(repeats, pd.Index(names, name="balance"), dtype=object)})


def without_repeats(model: Model) -> Model:
    """With 0 = 0 for each balance that the error model leaves out. The others keep their places."""
    repeats, zero = _repeats(model), Number(0.0)
    balances = (replace(b, left=zero, right=zero) if at in repeats else b for at, b in enumerate(model.balances))
    return replace(model, balances=tuple(balances), text="") if repeats else model


def _repeats(model: Model) -> dict[int, dict[int, float]]:
    lasting = tuple(replace(balance, when=None) for balance in model.balances)
    return repeated_balances(replace(model, balances=lasting) if model.has_conditions else model)


class FaultTables:
    def __init__(self, model: Model, checks: Checks, meters: Iterable[Meter]) -> None:
        self.model, self.checks, self.meters = model, checks, list(meters)
        self.names = [("bias", name) for name in model.names] + [("leak", b.name) for b in model.balances]
        self.possible = np.flatnonzero(np.r_[model.measured, checks.can_fail[len(model.variables) :]]).tolist()
        self.index = pd.MultiIndex.from_tuples(self._named(self.possible), names=["kind", "location"])
        self.groups = dict(enumerate((group for group in checks.look_alikes if len(group) > 1), 1))

    def faults(self, near_twins: Iterable[tuple[int, int]]) -> pd.DataFrame:
        """Each of `near_twins` stands for its look-alikes too."""
        group_of = {channel: number for number, group in self.groups.items() for channel in group}
        near = defaultdict[int, set[int]](set)
        for one, other in (map(self.checks.twins_of, pair) for pair in near_twins):
            if one is not other:
                near[one[0]].update(other)
                near[other[0]].update(one)
        named = {first: self._named(sorted(others)) for first, others in near.items()}
        columns = {
            "shows": [self._shows(channel) for channel in self.possible],
            "group": pd.array([group_of.get(channel) for channel in self.possible], dtype="Int64"),
            "nearly_like": [named.get(self.checks.twins_of(channel)[0], ()) for channel in self.possible],
        }
        return pd.DataFrame(columns, self.index)

    def look_alikes(self) -> pd.DataFrame:
        names, options, rows = self.model.names, defaultdict(list), []
        for meter in self.meters:
            for first, parts in meter.splits.items():
                options[first].append((pairs_left(parts), meter.variable, parts))
        form = self.model.linear
        drains = {
            outflow: level
            for flow, stored in zip(sparse_rows(form.flow), sparse_rows(form.storage), strict=True)
            for level in filter(self.checks.holding, stored)
            for outflow in outflows(flow, stored, level, self.model.measured)
        }
        for group in self.groups.values():
            _, variable, parts = min(options[group[0]], default=(0, None, [group]))
            sensors = [channel for channel in group if channel < len(names)]
            rows.append(
                (
                    self._named(group),
                    None if variable is None else names[variable],
                    tuple(map(self._named, parts)),
                    tuple(names[sensor] for sensor in sensors),
                    {names[sensor]: names[drains[sensor]] for sensor in sensors if sensor in drains},
                )
            )
        columns = ["faults", "new_meter", "parts", "second_meters", "drains"]
        return pd.DataFrame(rows, pd.Index(list(self.groups), name="group"), columns, dtype=object)

    def new_meters(self) -> pd.DataFrame:
        """Those that reveal most come first."""
        number_of = {group[0]: number for number, group in self.groups.items()}
        meters = sorted(self.meters, key=lambda meter: (-len(meter.reveals), -len(meter.splits)))
        rows = [(self._named(meter.reveals), tuple(number_of[first] for first in meter.splits)) for meter in meters]
        index = pd.Index([self.model.names[meter.variable] for meter in meters], name="variable")
        return pd.DataFrame(rows, index, ["reveals", "splits"], dtype=object)

    def _shows(self, channel: int) -> str:
        return (
            "lasting" if self.checks.shows_lastingly[channel] else "jump" if self.checks.holding(channel) else "never"
        )

    def _named(self, channels: Sequence[int]) -> tuple[FaultName, ...]:
        return tuple(self.names[channel] for channel in channels)
