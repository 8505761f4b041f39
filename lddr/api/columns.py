"""Find each variable's readings among the user's columns."""

import os
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.errors import DataError, listing, nearest
from lddr.io.tables import read_table
from lddr.io.tags import fold_tag
from lddr.model.plant import Model

Data = pd.DataFrame | str | os.PathLike[str]


def as_table(data: object, what: str = "data") -> pd.DataFrame:
    """A table as it is, or the one in the file at a path."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The {what} should be a DataFrame or a file's path, not {type(data).__name__}.")
    return data


def match_columns(model: Model, columns: Iterable[Hashable], source: str = "the data") -> dict[int, int]:
    """The position in `columns` of each measured variable that is there: by tag, else by name, exactly first."""
    columns = list(columns)
    found: dict[int, int] = {}
    for spelling in (str, fold_tag):
        for attribute in ("tag", "name"):
            taken, positions = set(found.values()), dict[str, list[int]]()
            for position, column in enumerate(columns):
                if position not in taken:
                    positions.setdefault(spelling(column), []).append(position)
            for index, variable in enumerate(model.variables):
                if not variable.measured or variable.tickets or index in found:
                    continue
                matches = positions.pop(spelling(getattr(variable, attribute)), [])
                if len(matches) > 1:
                    names = listing(repr(columns[position]) for position in matches)
                    raise DataError(f"{source}: the columns {names} all match {variable.name}. Rename or drop one.")
                if matches:
                    found[index] = matches[0]
    return found


def readings_of(model: Model, data: pd.DataFrame, optional: Iterable[int] = ()) -> Floats:
    """`data` as a new array in the model's order. Every measured variable but the `optional` must be there."""
    source = data.attrs.get("source", "the data")
    found = match_columns(model, data.columns, source)
    columns = {index for index, variable in enumerate(model.variables) if variable.measured and not variable.tickets}
    absent = sorted(columns - set(found) - set(optional))
    if absent:
        spare = [str(column) for column in data.columns.delete(list(found.values()))]
        wanted = [model.variables[index].tag for index in absent]
        hints = "".join(f" No column {tag!r}.{nearest(tag, spare)}" for tag in wanted[:5])
        more = f" {len(wanted) - 5} more are absent." if len(wanted) > 5 else ""
        raise DataError(
            f"{source}:{hints}{more} Unused columns: {listing(spare) or 'none'}. "
            f"Set the variable's tag in {model.source}, or mark it measured = false."
        )
    readings = np.full((len(data), len(model.variables)), np.nan)
    readings[:, list(found)] = _numbers(data.iloc[:, list(found.values())], source)
    readings[np.isinf(readings)] = np.nan
    return readings


def indexed_by_time(data: pd.DataFrame, model: Model) -> pd.DataFrame:
    """Row numbers are no times when the table has a column of them, as it does fresh from `pandas.read_csv`."""
    if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
        for column in data.columns:
            if str(column).casefold() in ("time", "timestamp", "datetime") and column not in model.names:
                return data.set_index(column)
    return data


def check_time_unit(data: pd.DataFrame, model: Model) -> None:
    """Plain numbers count in the model's unit, which a heading such as "Time (min)" may contradict."""
    unit = data.attrs.get("time_unit", model.time_unit)
    if unit != model.time_unit and data.index.dtype.kind in "iuf" and model.states:
        raise DataError(
            f"{data.attrs.get('source', 'the data')}: its times are headed {unit!r}, but {model.source} counts in "
            f"{model.time_unit!r}. Give --time-format {unit} to convert them, or --time-format number to leave them."
        )


def _numbers(table: pd.DataFrame, source: str) -> Floats:
    """Text such as "Bad Input" is a missing reading, but a column with nothing else was misread."""
    if any(dtype.kind not in "fiub" for dtype in table.dtypes):
        numbers = table.apply(pd.to_numeric, errors="coerce")
        for column in table.columns[numbers.isna().all() & table.notna().all()]:
            if table[column].astype(str).str.contains(r"\d").any():
                raise DataError(
                    f"{source}: the column {column!r} holds text such as {table[column].iloc[0]!r}, not numbers. "
                    "Read the file with lddr.read_table."
                )
        table = numbers
    return table.to_numpy(dtype=float, na_value=np.nan)
