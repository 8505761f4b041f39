"""Turn blocks of cells into blocks of times and readings, and count the cells that were no readings."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from lddr.arrays import Bools, Floats, Ints
from lddr.errors import OptionError, listing
from lddr.io.reading.cell_units import CellUnits
from lddr.io.reading.censored import middles, split_sign
from lddr.io.reading.header import clean_name
from lddr.io.reading.layout import Group, tag_cells
from lddr.io.reading.numbers import BAD, parse_number
from lddr.io.reading.quality import is_bad
from lddr.io.reading.rows import Rows
from lddr.io.reading.source import Cells, Column, is_blank, shown
from lddr.io.reading.survey import Survey
from lddr.io.reading.time_columns import Times, joined
from lddr.io.tags import fold_tag
from lddr.io.times import is_stamp

MOST_FOOTER_ROWS = 20

_ANNOTATION = re.compile("#(group|datatype|default)")  # InfluxDB's, above each of its tables
_RUNTIME_MARK = re.compile(r"\$RT_[A-Z]+\$")  # WinCC's, in place of a tag, when it stops or loses its link

_NO_NUMBER = "cells that hold no number count as missing: {}."
_FLAGGED = "readings whose quality is not good count as missing: {}."
_PLACEHOLDER = "these were kept as readings, but may stand for none: {}. If so, give the number as --missing."

# What loggers write for "no reading". They are pointed out but kept, since one could be a reading.
PLACEHOLDERS = (-999.25, -9999.0, -99999.0, -999999.0, -32768.0)


class Readings:
    def __init__(self, survey: Survey) -> None:
        self.survey, self.context, self.tally = survey, survey.context, Tally()
        self.is_long = bool(survey.layout.tags)
        self.units, self._has_suffixes = CellUnits(self.context), False
        # In a long table the tags are met as it is read.
        self.names = [] if self.is_long else [survey.names[n] for group in survey.layout.groups for n in group.values]
        self.censored: dict[str, list[list[float]]] = {}  # by tag, its limits and their sides
        self._numbers_of: dict[str, int] = {}
        self._missing = [_missing_number(text) for text in self.context.options.missing]
        self._flags_of: dict[int, list[int]] = {}
        for flags, positions in survey.layout.flags.items():
            for position in positions:
                self._flags_of.setdefault(position, []).append(flags)

    def rows(self, blocks: Iterable[Cells], group: Group, times: Times, first_tag: int = 0) -> Iterator[Rows]:
        """The rows of one group of columns. In a long table, the values are a reading and its tag's number."""
        footer = _Footer(self.survey, group)
        for cells in map(self.without_remarks, blocks):
            stamps = times.read([cells.columns[position] for position in group.time], cells.lines)
            if not group.time:
                stamps[np.logical_and.reduce([is_blank(cells.columns[n]) for n in group.values])] = np.nan
            timed = ~np.isnan(stamps)
            footer.check(cells, timed)
            if not timed.all():
                cells = cells.only(timed)
            if timed.any():
                yield Rows(stamps[timed], self._values(cells, group, first_tag), cells.lines)
        footer.finish()

    def notes(self, is_relevant: Callable[[str], bool]) -> list[str]:
        return self.tally.notes(self.names, is_relevant) + self.units.notes(is_relevant, self._has_suffixes)

    def without_remarks(self, cells: Cells) -> Cells:
        """Rows that the exporter adds among the readings."""
        places = [] if self.survey.names[0] else [(0, _ANNOTATION)]
        for position, remark in [*places, *((n, _RUNTIME_MARK) for n in self.survey.layout.tags)]:
            if (column := cells.columns[position]).dtype == object:
                remarks = [cell for cell in pd.unique(column) if isinstance(cell, str) and remark.fullmatch(cell)]
                cells = cells.only(~np.isin(column, remarks)) if remarks else cells
        return cells

    def _values(self, cells: Cells, group: Group, first_tag: int) -> Floats:
        tags = self.tag_numbers(cells) if self.is_long else None
        if tags is None:
            positions = group.values
            columns = [cells.columns[position] for position in positions]
        else:
            positions, columns = group.values[:1], [_first_filled([cells.columns[n] for n in group.values])]
        values = np.empty((len(cells.lines), len(columns)))
        for number, column in enumerate(columns):
            values[:, number] = self._numbers(column, cells, first_tag + number if tags is None else tags)

        def count(message: str, number: int, rows: Bools, column: Column) -> None:
            self.tally.add(
                message, np.full(rows.sum(), first_tag + number) if tags is None else tags[rows], column[rows]
            )

        values[np.isin(values, self._missing)] = BAD
        for message, found in ((_NO_NUMBER, np.isinf(values)), (_PLACEHOLDER, np.isin(values, PLACEHOLDERS))):
            for number in np.flatnonzero(found.any(axis=0)).tolist():
                count(message, number, found[:, number], columns[number])
        bad = {flags: is_bad(cells.columns[flags], convention) for flags, convention in self.survey.qualities.items()}
        for number, position in enumerate(positions):
            for flags in self._flags_of.get(position, ()):
                count(_FLAGGED, number, bad[flags] & np.isfinite(values[:, number]), cells.columns[flags])
                values[bad[flags], number] = BAD
        return values if tags is None else np.column_stack([values, tags])

    def _numbers(self, column: Column, cells: Cells, tags: int | Ints) -> Floats:
        """`tags` is the column's, or each row's."""
        (values, suffixes), sides = self.survey.numbers.convert(column, cells.lines), np.zeros(len(column))
        odd = np.flatnonzero(np.isinf(values)) if column.dtype == object else np.empty(0, dtype=int)
        if not any(split_sign(cell)[0] for cell in column[odd]):
            return self._in_units(values, suffixes, cells, tags)
        column, owners = column.copy(), np.broadcast_to(tags, len(column))
        sides[odd], column[odd] = zip(*map(split_sign, column[odd]), strict=True)
        values = self._in_units(*self.survey.numbers.convert(column, cells.lines), cells, tags)
        for tag in np.unique(owners[sides != 0]).tolist():
            rows = (sides != 0) & (owners == tag)
            values[rows] = middles(values[rows], sides[rows], self.censored.setdefault(self.names[tag], []))
        return values

    def _in_units(self, values: Floats, suffixes: Column | None, cells: Cells, tags: int | Ints) -> Floats:
        self._has_suffixes = self._has_suffixes or suffixes is not None
        if isinstance(tags, int):
            return self.units.apply(self.names[tags], values, suffixes, cells.lines)
        unit = self.survey.layout.unit
        units = cells.columns[unit] if suffixes is None and unit is not None else suffixes
        if units is None:
            return values
        for tag, rows in pd.Series(tags).groupby(tags).indices.items():
            values[rows] = self.units.apply(
                self.names[tag], values[rows], units[rows], cells.lines[rows], units is suffixes
            )
        return values

    def tag_numbers(self, cells: Cells) -> Ints:
        lines = cells.lines
        positions, spellings = pd.factorize(tag_cells(cells, self.survey.layout.tags))
        numbers = []
        for position, name in enumerate(clean_name(str(spelling)) for spelling in spellings):
            if not name:
                raise self.context.error(
                    "it has no tag. Fill it in, or remove the row.", lines[positions == position][0]
                )
            if name not in self._numbers_of:
                self._numbers_of[name] = len(self.names)
                self.names.append(name)
            numbers.append(self._numbers_of[name])
        return np.array(numbers, dtype=np.int64)[positions]


class _Footer:
    """A few rows with no time may end the file, as totals do. Anywhere else, such a row is a mistake."""

    def __init__(self, survey: Survey, group: Group) -> None:
        self.survey, self.group = survey, group
        self.rows: list[tuple[int, str]] = []
        self.has_data = False

    def check(self, cells: Cells, timed: Bools) -> None:
        untimed = np.flatnonzero(~timed) if self.group.time else np.array([], dtype=int)
        if untimed.size:
            columns = [cells.columns[position][untimed] for position in self.group.time + self.group.values]
            filled = ~np.logical_and.reduce(list(map(is_blank, columns)))
            texts = joined(
                [np.where(is_blank(c), "", c.astype(object))[filled] for c in columns[: len(self.group.time)]]
            )
            header = fold_tag(" ".join(self.survey.names[position] for position in self.group.time))
            for row, text in zip(untimed[filled].tolist(), texts, strict=True):
                line = int(cells.lines[row])
                if text and fold_tag(text) == header:
                    self._require_same_names(cells, row)
                    self.survey.context.note_lines("left out, since it repeats the header.", [line])
                elif not text.startswith(("# ", "```")):
                    self.rows.append((line, text))
        self.has_data = self.has_data or bool(timed.any())
        if self.rows and (len(self.rows) > MOST_FOOTER_ROWS or (cells.lines[timed] > self.rows[0][0]).any()):
            self._refuse()

    def finish(self) -> None:
        if self.rows and (not self.has_data or any(is_stamp(text) for _, text in self.rows)):
            self._refuse()
        if self.rows:
            message = f"left out at the end, since {shown(self.rows[0][1])} is not a time like the others."
            self.survey.context.note_lines(message, [line for line, _ in self.rows])

    def _require_same_names(self, cells: Cells, row: int) -> None:
        for position in self.group.values:
            name, cell = self.survey.names[position], fold_tag(cells.columns[position][row])
            if cell != fold_tag(name) and cell in map(fold_tag, self.survey.names):
                raise self.survey.context.error(
                    f"this header has {shown(cells.columns[position][row])} where the first has {name!r}. "
                    "Put the columns of both parts in one order, or split the file.",
                    cells.lines[row],
                )

    def _refuse(self) -> None:
        line, text = self.rows[0]
        if not text:
            raise self.survey.context.error("it has readings but no time. Fill the time in, or remove the row.", line)
        raise self.survey.context.error(
            f"{shown(text)} is not a time{' like the others' * self.has_data}. Correct it or remove the row; "
            "or give --time-column, --date-order or --time-format.",
            line,
        )


def _first_filled(columns: list[Column]) -> Column:
    """Ignition has a column for whole numbers and one for others."""
    cells = columns[0]
    for column in columns[1:]:
        cells = np.where(is_blank(cells), column, cells)
    return cells


def _missing_number(text: str) -> float:
    parsed = parse_number(text, ".") or parse_number(text, ",")
    if not parsed or parsed[1]:
        raise OptionError(f"--missing cannot be {text!r}. Give a number; text counts as missing anyway.")
    return parsed[0]


class Tally:
    def __init__(self) -> None:
        self.counts: dict[str, Counter[int]] = {}
        self.examples: dict[tuple[str, int], str] = {}

    def add(self, message: str, tags: Ints, cells: Column) -> None:
        """`message` holds for these `cells`, each of one of `tags`."""
        for tag, first, count in zip(*np.unique(tags, return_index=True, return_counts=True), strict=True):
            self.counts.setdefault(message, Counter())[int(tag)] += int(count)
            self.examples.setdefault((message, int(tag)), shown(cells[first]))

    def notes(self, names: list[str], is_relevant: Callable[[str], bool]) -> list[str]:
        notes = []
        for message, counts in self.counts.items():
            entries = [
                f"{names[tag]} {count:,} ({self.examples[message, tag]})"
                for tag, count in counts.most_common()
                if is_relevant(names[tag])
            ]
            if entries:
                notes.append(message.format(listing(entries, 20)))
        return notes
