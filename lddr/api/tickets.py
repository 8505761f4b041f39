"""Check the user's tickets, and bind them to the model's `[tickets]`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lddr.arrays import Bools, Floats
from lddr.diagnosis.quantities import counted
from lddr.errors import DataError, OptionError, listing, nearest
from lddr.io.clock import Clock
from lddr.io.reading.source import shown
from lddr.io.tags import fold_tag
from lddr.io.ticket_table import NO_TIMES, time_columns
from lddr.model.expression import Name
from lddr.model.plant import Model
from lddr.model.tickets import Book, Tickets


def require_tickets(model: Model) -> None:
    if model.tickets and not model.books:
        raise OptionError(
            f"{model.source}: tickets.{next(iter(model.tickets))} needs a table of tickets, which a stream cannot "
            "take. Give it to reconcile, check or screen, as --tickets FILE or tickets=."
        )


def with_tickets(
    model: Model, tables: Sequence[pd.DataFrame], clock: Clock, span: tuple[float, float]
) -> tuple[Model, list[str]]:
    """The model with its tickets, and the warnings. `span` is the time that the rows cover, on their `clock`."""
    if not model.tickets:
        raise OptionError(f"{model.source} has no [tickets], so nothing says what the tickets measure. Add an entry.")
    lines = _Lines(tables, clock, span[0])
    is_own = {name: lines.all.meets(entry.where, model.parameters) for name, entry in model.tickets.items()}
    books = {name: lines.book(entry, is_own[name]) for name, entry in model.tickets.items()}

    is_used = np.zeros(len(lines.places), dtype=bool)
    whole = {term.name for row in range(len(model.balances)) for term in _whole_terms(model, row)}
    notes = []
    for name, book in books.items():
        parts = [book.selected(each, model.parameters) != 0 for each in model.selections if each.name == name]
        is_used[is_own[name]] |= np.logical_or.reduce([book.amount == 0, *parts]) | (name in whole)
        for selection in (each for each in model.selections if each.name == name):
            if (is_blank := book.lacks_weight(selection, model.parameters)).any():
                named = listing(lines.places[is_own[name]][is_blank], 5)
                notes.append(f"{selection.text} takes the other tickets' mean where its weight is blank: {named}.")
    is_outside = (lines.all.end <= span[0]) | (lines.all.start > span[1])
    if is_outside.all():
        notes.append(f"{lines.all.source}: no ticket lies within the rows' times, so none is counted. Check the dates.")
    elif is_outside.any():
        notes.append(
            f"{counted(int(is_outside.sum()), 'ticket')} outside the rows' times, and not counted: "
            f"{listing(lines.places[is_outside], 5)}."
        )
    if (is_idle := ~is_used & ~is_outside).any():
        notes.append(
            f"No balance uses {counted(int(is_idle.sum()), 'ticket')}: {listing(lines.places[is_idle], 5)}. "
            f"Check their cells against the conditions in {model.source}."
        )
    return model.with_tickets(books), notes


def _whole_terms(model: Model, balance: int) -> list[Name]:
    return [term for term in model.expanded.terms(balance) if isinstance(term, Name)]


class _Lines:
    """The lines of all the tables, each with the place by which a message names it."""

    def __init__(self, tables: Sequence[pd.DataFrame], clock: Clock, opening: float) -> None:
        tables = [table.reset_index() if _has_time_index(table) else table for table in tables]
        sources = [table.attrs.get("source", "the tickets") for table in tables]
        self.places = np.array(
            [
                f"{source}, {table.index.name or 'row'} {label}"
                for source, table in zip(sources, tables, strict=True)
                for label in table.index
            ],
            dtype=object,
        )
        start, end = np.hstack([_times(table, source, clock) for table, source in zip(tables, sources, strict=True)])
        self._refuse(np.isnan(start) & np.isnan(end), "this ticket has no time. Fill it in, or remove the line")
        self._refuse(end < start, "this ticket ends before it starts. Correct its times")
        self.table = pd.concat(tables, ignore_index=True).rename(columns=str)
        columns = {name: _plain(column) for name, column in self.table.items()}
        self.all = Book(
            np.fmin(start, end), np.fmax(start, end), 0 * np.fmin(start, end), columns, opening, listing(sources)
        )

    def book(self, entry: Tickets, is_own: Bools) -> Book:
        names = {fold_tag(name): name for name in self.table} | {name: name for name in self.table}
        if (name := names.get(entry.amount, names.get(fold_tag(entry.amount)))) is None:
            hint = nearest(entry.amount, self.table) or f" It has {listing(self.table)}."
            raise DataError(
                f"{self.all.source}: there is no column {entry.amount!r}.{hint} Set tickets.{entry.name}.amount."
            )
        amount = pd.to_numeric(self.table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        for row in np.flatnonzero(is_own & ~np.isfinite(amount))[:1]:
            cell = self.table[name].iloc[row]
            what = "is blank" if pd.isna(cell) else f"is {shown(cell)}, which is no number"
            raise DataError(f"{self.places[row]}: its {name!r} {what}. Fill it in, or remove the line.")
        if entry.by in self.table:
            is_blank = self.table[entry.by].isna().to_numpy() | (self.all.columns[entry.by].astype(str) == "")
            self._refuse(is_own & is_blank, f"its {entry.by!r} is blank. Fill it in")
        columns = {name: _plain(column[is_own]) for name, column in self.table.items()}
        return replace(
            self.all, start=self.all.start[is_own], end=self.all.end[is_own], amount=amount[is_own], columns=columns
        )

    def _refuse(self, is_wrong: Bools, message: str) -> None:
        if is_wrong.any():
            first, *others = self.places[is_wrong]
            raise DataError(f"{first}: {message}." + (f" The same holds for {listing(others, 5)}." if others else ""))


def _has_time_index(table: pd.DataFrame) -> bool:
    return str(table.index.name).casefold() in ("time", "date", "start", "end")


def _times(table: pd.DataFrame, source: str, clock: Clock) -> Floats:
    """(2, lines): the starts and the ends."""
    found = [table.iloc[:, positions[-1]] for positions in time_columns(list(map(str, table.columns))).values()]
    if not found and not isinstance(table.index, pd.DatetimeIndex):
        raise DataError(f"{source}: {NO_TIMES.format(listing(map(str, table.columns)))}")
    times = [clock.times_of(pd.Index(column), source) for column in found or [table.index]]
    return np.array([times[0], times[-1]])


def _plain(column: pd.Series) -> np.ndarray:
    """Floats if every cell is a number or blank, and else text."""
    numbers = pd.to_numeric(column, errors="coerce")
    if column.dtype.kind not in "mM" and (numbers.notna() | column.isna()).all():
        return numbers.to_numpy(dtype=float, na_value=np.nan)
    cells = [
        "" if pd.isna(cell) else f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip() for cell in column
    ]
    return np.array(cells, dtype=str)
