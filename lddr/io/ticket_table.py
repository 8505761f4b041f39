"""Read a table of tickets: one line a truck, batch or invoice, with its times and with text beside its numbers."""

from typing import Any

import numpy as np
import pandas as pd

from lddr.errors import listing
from lddr.io.options import table_options
from lddr.io.reading.header import find_header
from lddr.io.reading.layout import Group, Layout
from lddr.io.reading.opening import TableSource, open_source, source_name
from lddr.io.reading.source import Cells, Column, Context, Source, is_blank, object_columns, shown
from lddr.io.reading.survey import Survey
from lddr.io.tags import fold_tag

NO_TIMES = "tickets need the columns 'start' and 'end', or 'time', but it has {}. Rename the columns of times."


def time_columns(names: list[str]) -> dict[str, list[int]]:
    """Where "start" and "end" are, or else "time", which may be a date beside a time of day. Empty if neither is."""
    place = {fold_tag(name): position for position, name in enumerate(names)}
    if "start" in place and "end" in place:
        return {"start": [place["start"]], "end": [place["end"]]}
    single = [place[name] for name in ("date", "time") if name in place]
    return {"time": single} if single else {}


def read_tickets(path: TableSource, **options: Any) -> pd.DataFrame:
    """Indexed by line. Cells are numbers where they can be, and else text. `attrs["notes"]` is as for readings."""
    checked = table_options(options)
    context = Context(source_name(path, checked.query), checked)
    with open_source(path, context) as source:
        survey = _TicketSurvey(source, context)
        blocks = list(survey.blocks())
    lines = np.concatenate([cells.lines for cells in blocks])
    cells = Cells(lines, [np.concatenate(parts) for parts in zip(*(each.columns for each in blocks), strict=True)])
    cells = cells.only(~np.logical_and.reduce([is_blank(column) for column in cells.columns]))
    columns: dict[str, Any] = {survey.names[n]: _typed(survey, cells, n) for n in survey.layout.groups[0].values}
    for (name, positions), times in zip(survey.time_columns.items(), survey.times, strict=True):
        found, is_empty = (
            times.read([cells.columns[n] for n in positions], cells.lines),
            is_blank(cells.columns[positions[0]]),
        )
        for row in np.flatnonzero(np.isnan(found) & ~is_empty)[:1]:
            cell = shown(cells.columns[positions[0]][row])
            raise context.error(
                f"{cell} is not a time like the others. Correct it or remove the line.", cells.lines[row]
            )
        columns[name] = times.index(np.nan_to_num(found)).where(~np.isnan(found))
    table = pd.DataFrame(columns, pd.Index(cells.lines, name=context.line_word))
    table.attrs = {"source": context.name, "notes": [f"{context.name}: {note}" for note in context.notes.values()]}
    return table


class _TicketSurvey(Survey):
    def __init__(self, source: Source, context: Context) -> None:
        self.source, self.context, self.pattern = source, context, None
        header = find_header(source, context)
        self.names, self.start = header.names, header.start
        self.sample = object_columns(source.head[self.start :], len(self.names))
        self.time_columns = time_columns(self.names)
        if not self.time_columns:
            raise context.error(NO_TIMES.format(listing(self.names)))
        spent = [position for positions in self.time_columns.values() for position in positions]
        others = [position for position, name in enumerate(self.names) if name and position not in spent]
        self._adopt(Layout([Group(positions, others) for positions in self.time_columns.values()]))
        self.text |= set(others)


def _typed(survey: Survey, cells: Cells, position: int) -> Column:
    column = cells.columns[position]
    values, units = survey.numbers.convert(column, cells.lines)
    if units is None and not np.isinf(values).any():
        return values
    is_number = np.isfinite(values) & (True if units is None else units == "")
    return np.where(is_number, values, column.astype(object))
