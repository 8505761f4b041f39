"""Gather what a job is given, several tables and tickets, into one table and the model that goes with it."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lddr.api import joining
from lddr.api.censoring import limits_of, with_censored_text
from lddr.api.columns import Data, as_table, indexed_by_time, match_columns, readings_of
from lddr.api.conversion import amount_factor
from lddr.api.tickets import require_tickets, with_tickets
from lddr.arrays import Floats
from lddr.diagnosis.quantities import counted
from lddr.errors import DataError, LddrWarning, listing
from lddr.io.clock import Clock
from lddr.io.tables import MOSTLY_BLANK, TableReader
from lddr.io.ticket_table import read_tickets
from lddr.model.plant import Model, Variable

Tables: TypeAlias = Data | Sequence[Data]

# The reading options that say how a plant writes things, and not how one file is laid out.
_SHARED_OPTIONS = ("date_order", "timezone", "decimal", "encoding", "missing", "good_quality", "unit")


class Inputs(NamedTuple):
    model: Model  # with its tickets, and with the sampling that a further table's tags have in the joined rows
    table: pd.DataFrame
    notes: list[str]

    def warned(self) -> "Inputs":
        for note in self.notes:
            warnings.warn(note, LddrWarning, stacklevel=3)
        return self


@dataclass(frozen=True)
class Further:
    """A file beside the first one, with the reading options that are its alone."""

    path: str
    reading: Mapping[str, Any] = field(default_factory=dict)


def read_inputs(
    model: Model, first: pd.DataFrame, reading: Mapping[str, Any], more: Sequence[Further], tickets: Sequence[Further]
) -> Inputs:
    """`reading` has the options that `first` was read with."""
    shared = {name: value for name, value in reading.items() if name in _SHARED_OPTIONS}
    readers = [TableReader(each.path, **{**shared, "sort": True, **each.reading}) for each in more]
    lines = [read_tickets(each.path, **{**shared, **each.reading}) for each in tickets]
    found = inputs(model, [first, *(reader.whole() for reader in readers)], lines)
    return found._replace(notes=[*(note for reader in readers for note in _notes_of(reader)), *found.notes])


def _notes_of(reader: TableReader) -> list[str]:
    """A lab's table is mostly blank, and needs no remedy for that."""
    return [note for note in reader.notes() if MOSTLY_BLANK not in note]


def inputs(model: Model, data: Tables, tickets: Tables | None = None) -> Inputs:
    """The rows are those of the first table."""
    tables, notes, lines = list[pd.DataFrame](), list[str](), _listed(() if tickets is None else tickets)
    for each in _listed(data):
        if tables and isinstance(each, str | os.PathLike):
            reader = TableReader(each, sort=True)
            tables.append(reader.whole())
            notes += _notes_of(reader)
        else:
            tables.append(with_censored_text(indexed_by_time(as_table(each), model)))
    if not tables:
        raise DataError("The list of data is empty. Give a DataFrame or a file's path, or several.")
    first = tables[0]
    if not lines:
        require_tickets(model)
        if len(tables) == 1:
            return Inputs(model, first, notes)
    if len(first) < 2:
        source = first.attrs.get("source", "the data")
        raise DataError(f"{source}: it gives the rows, so it needs two at least. Name the longest table first.")
    clock = Clock(model.time_unit)
    times = clock.advance_through(first.index)
    edges = np.r_[clock.opening(times), times]
    for number, table in enumerate(tables[1:], 2):
        model, first = _joined(model, first, table, table.attrs.get("source", f"table {number}"), clock, edges, notes)
    if lines:
        read = [
            read_tickets(each) if isinstance(each, str | os.PathLike) else as_table(each, "tickets") for each in lines
        ]
        model, more = with_tickets(model, read, clock, (edges[0], edges[-1]))
        notes += [*(note for table in read for note in table.attrs.get("notes", ())), *more]
    return Inputs(model, first, notes)


def _listed(tables: Tables) -> list[Data]:
    is_list = isinstance(tables, list | tuple) and all(
        isinstance(each, pd.DataFrame | str | os.PathLike) for each in tables
    )
    return list(tables) if is_list else [tables]


def _joined(
    model: Model, first: pd.DataFrame, table: pd.DataFrame, source: str, clock: Clock, edges: Floats, notes: list[str]
) -> tuple[Model, pd.DataFrame]:
    found, taken = match_columns(model, table.columns, source), match_columns(model, first.columns)
    if not found:
        raise DataError(
            f"{source}: none of its columns, {listing(map(str, table.columns))}, is a sensor of {model.source}. "
            "Set the variables' tags, or leave this table out."
        )
    for index in found.keys() & taken.keys():
        raise DataError(
            f"{source}: {model.variables[index].tag!r} is in an earlier table too. Keep it in one, or give each its "
            "own variable. Tables stand side by side: to put one after another, join them into one first."
        )
    if table.index.hasnans:
        raise DataError(f"{source}: row {int(np.argmax(table.index.isna())) + 1} has no time. Fill it in, or drop it.")
    times = clock.times_of(table.index, source)
    order = np.argsort(times, kind="stable")
    times, readings = times[order], readings_of(model, table, optional=range(len(model.variables)))[order]
    stamps = np.unique(times)
    opening = clock.opening(stamps) if len(stamps) > 1 else edges[0]

    variables, columns = list(model.variables), {}
    for index in found:
        # Repeats of one sample count as their mean, and amounts with one stamp as their sum.
        by_time = pd.Series(readings[:, index], times).dropna().groupby(level=0)
        cells = by_time.sum() if variables[index].sampling == "amount" else by_time.mean()
        series = joining.Series(cells.index.to_numpy(dtype=float), cells.to_numpy())
        variables[index], values = _in_rows(model, index, series, np.r_[opening, stamps], edges)
        for limit in limits_of(model, table).get(index, ()):  # it is known by its number, which a mean may round
            values[np.isclose(values, limit.middle, atol=0)] = limit.middle
        columns[variables[index].tag] = values
    is_outside = ((times <= edges[0]) | (times > edges[-1])) & ~np.isnan(readings).all(axis=1)
    if np.isnan(list(columns.values())).all():
        notes.append(f"{source}: none of its readings lies within the times of the first table. Check its dates.")
    elif is_outside.any():
        notes.append(f"{source}: {counted(int(is_outside.sum()), 'row')} outside the times of the first table.")
    joined = pd.concat([first, pd.DataFrame(columns, first.index)], axis=1)
    joined.attrs = first.attrs
    if limits := {variables[index].tag: list(map(list, own)) for index, own in limits_of(model, table).items()}:
        joined.attrs["censored"] = {**first.attrs.get("censored", {}), **limits}
    return replace(model, variables=tuple(variables)), joined


def _in_rows(model: Model, index: int, series: joining.Series, own: Floats, edges: Floats) -> tuple[Variable, Floats]:
    """`own` are the edges of the further table's rows, and `edges` those of the first's."""
    variable = model.variables[index]
    if not len(series.times):
        return variable, np.full(len(edges) - 1, np.nan)
    if variable.sampling == "total":
        return variable, joining.counter_reads(series, edges)
    if variable.sampling in ("instant", "held"):
        return variable, joining.snapshots(series, edges, variable.sampling == "held" or variable.sigma == 0)
    starts = own[np.searchsorted(own, series.times).clip(1) - 1]
    if variable.sampling == "composite" and len(starts) > 1:
        starts = np.r_[series.times[0] - np.median(np.diff(series.times)), series.times[:-1]]
    if variable.sampling == "amount":
        series = series._replace(values=series.values / (series.times - starts) / amount_factor(variable, model))
    values, is_coarse = joining.means(series, starts, edges)
    return replace(variable, sampling="composite" if is_coarse else "mean"), values
