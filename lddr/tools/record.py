"""A table of readings as arrays, with or without a model."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.censoring import limits_of, with_censored_text
from lddr.api.columns import Data, as_table, indexed_by_time, readings_of
from lddr.api.preparation import Preparation
from lddr.api.stamps import Stamps
from lddr.arrays import Floats
from lddr.errors import DataError, listing
from lddr.io.clock import Clock
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model, Variable
from lddr.signals.delay_line import with_delayed


@dataclass(frozen=True, slots=True)
class Record:
    model: Model  # with no model given: a variable for each column of numbers, and no balances
    index: pd.Index
    times: Floats  # in the model's time unit
    readings: Floats  # (rows, variables), NaN where missing or censored, with counters, amounts and tickets as rates
    source: str
    notes: tuple[str, ...] = ()  # on its stamps, counters and censored cells

    def expanded(self) -> "Record":
        """With each `delay()` as one more sensor."""
        return replace(self, model=self.model.expanded, readings=with_delayed(self.model, self.times, self.readings))

    def table(self, values: Any) -> pd.DataFrame:
        """`values` (rows, variables) under the data's index, for the measured variables."""
        return pd.DataFrame(values, self.index, self.model.names).loc[:, self.model.measured]


def as_record(data: Data, model: ModelSource | None, least_rows: int, purpose: str) -> Record:
    data = as_table(data)
    source = data.attrs.get("source", "the data")
    if len(data) < least_rows:
        raise DataError(f"{source}: {purpose} needs at least {least_rows} rows, not {len(data)}. Use a longer record.")
    plant = Model((), ()) if model is None else load_model(model)
    data = with_censored_text(indexed_by_time(data, plant))
    if model is None:
        plant = _bare_model(data, source)
    clock = Clock(plant.time_unit)
    times = clock.advance_through(data.index)
    opening = clock.opening(times) if len(times) > 1 else -math.inf
    preparation, cells, stamps = Preparation(plant), readings_of(plant, data), Stamps(plant)
    readings, ranges = preparation.readings(clock, times, cells, opening, [], limits_of(plant, data))
    if ranges:  # the middle of a range would pass for a frozen sensor, with no noise
        readings[ranges.rows, ranges.columns] = np.nan
    stamps.add(times)
    return Record(plant, data.index, times, readings, source, (*stamps.notes(clock), *preparation.notes(clock)))


def _bare_model(data: pd.DataFrame, source: str) -> Model:
    tags = [str(name) for name, column in data.items() if _holds_readings(column)]
    if not tags:
        raise DataError(f"{source}: no column holds numbers. The columns are {listing(map(str, data.columns))}.")
    return Model(tuple(Variable(tag, tag) for tag in tags), (), source=source)


def _holds_readings(column: pd.Series) -> bool:
    if column.dtype.kind in "mM":
        return False
    return column.dtype.kind in "fiub" or bool(pd.to_numeric(column, errors="coerce").notna().any())
