"""What a check must know beyond the balances, from the model or a record: the sensors and the interval."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lddr.api.columns import check_time_unit, match_columns
from lddr.arrays import Floats
from lddr.diagnosis.quantities import percent
from lddr.errors import DataError, listing, nearest
from lddr.model.plant import Model
from lddr.tools.check.meters import with_measured
from lddr.tools.record import Record, as_record

_LEAST_ROWS = 32
_SPARSE = 0.8  # share of the rows, below which a sensor's blanks matter


@dataclass(frozen=True, slots=True)
class Conditions:
    model: Model  # in which a sensor that the record lacks is not measured
    record: Record | None
    notes: list[str]

    @property
    def interval(self) -> float | None:
        return float(np.median(np.diff(self.record.times))) if self.record else None


def conditions_of(model: Model, data: pd.DataFrame | None) -> Conditions:
    if data is None:
        return Conditions(model, None, [])
    absent = _absent(model, data)
    record = as_record(data, with_measured(model, absent, False), _LEAST_ROWS, "a check with data")
    check_time_unit(data, model)
    counts = (~np.isnan(record.readings)).sum(axis=0)
    empty = np.flatnonzero(record.model.measured & (counts < 3)).tolist()
    plant = with_measured(record.model, empty, False)
    if not plant.measured.any():
        raise DataError(
            f"{record.source}: it has readings of no sensor in {model.source}. Its columns are "
            f"{listing(map(str, data.columns))}. Give each variable its column's heading as its tag."
        )
    notes = []
    if absent:
        notes.append(
            f"Absent from {record.source}, so taken as not measured: {listing(absent.values())}. "
            "To reconcile it, correct each tag or set measured = false."
        )
    if empty:
        notes.append(f"Blank in {record.source}, so taken as not measured: {listing(model.names[i] for i in empty)}.")
    shares = counts / len(record.times)
    if sparse := np.flatnonzero(plant.measured & (shares < _SPARSE) & (model.column("sigma") != 0)).tolist():
        read = listing(f"{model.names[i]} in {percent(shares[i])}" for i in sparse)
        notes.append(f"Not every row has a reading ({read}), so faults near there take longer to find than shown.")
    readings = np.where(plant.measured, record.readings, np.nan)
    return Conditions(_with_nominals(plant, readings), replace(record, readings=readings), notes)


def _absent(model: Model, data: pd.DataFrame) -> dict[int, str]:
    """By variable, its tag and any spare column that resembles it."""
    found = match_columns(model, data.columns, data.attrs.get("source", "the data"))
    spare = [str(column) for column in data.columns.delete(list(found.values()))]
    columns = (index for index, variable in enumerate(model.variables) if variable.measured and not variable.tickets)
    absent = {index: repr(model.variables[index].tag) for index in columns if index not in found}
    for index in list(absent)[:8]:
        if hint := nearest(model.variables[index].tag, spare):
            absent[index] += f" ({hint.strip()})"
    return absent


def _with_nominals(model: Model, readings: Floats) -> Model:
    """A nonlinear plant is linearised where the record shows it to run, unless its model says where."""
    if model.is_linear:
        return model
    variables = (
        replace(variable, nominal=float(np.nanmedian(column)))
        if variable.measured and variable.nominal is None
        else variable
        for variable, column in zip(model.variables, readings.T, strict=True)
    )
    return replace(model, variables=tuple(variables), text="")
