"""Read a table of readings as people and historians save it."""

import warnings
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
import pandas as pd

from lddr.errors import LddrWarning, OptionError, listing
from lddr.io.options import table_options
from lddr.io.reading.gathering import gathered
from lddr.io.reading.opening import TableSource, open_source, source_name
from lddr.io.reading.readings import Readings
from lddr.io.reading.rows import held, matching_tags, resampled, resampling_step
from lddr.io.reading.source import Context
from lddr.io.reading.survey import Survey

MOSTLY_BLANK = "of the table is blank"


def read_table(path: TableSource, **options: Any) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file, wide or long: one column of floats a tag, indexed by time.

    What is no good reading is NaN. Whatever was left out or assumed is given as an `LddrWarning`, and kept in
    `attrs["notes"]`. Where the file could mean two things, a `DataError` names the option that settles it:
    `time_column`, `time_format`, `date_order`, `timezone`, `sort`, `resample`, `on_change`, `missing`,
    `good_quality`, `tag_column`, `value_column`, `decimal`, `delimiter`, `encoding`, `header_row`, `sheet`
    or `unit`. `path` may also be a database's URL, with `?table=NAME` at its end or with a `query`.
    """
    reader = TableReader(path, **options)
    table = reader.whole()
    table.attrs["notes"] = reader.notes()
    if tags := [tag for tag, limits in table.attrs.get("censored", {}).items() if limits]:
        table.attrs["notes"].append(
            f"{reader.context.name}: {listing(tags)} has cells beyond a limit. The table holds 0.05 for <0.1, and 75 "
            "for >50; reconcile knows them for ranges."
        )
    for note in table.attrs["notes"]:
        warnings.warn(note, LddrWarning, stacklevel=2)
    return table


class TableReader:
    """Goes through a file once, in blocks. A wide table in order of time is never held whole."""

    def __init__(self, path: TableSource, **options: Any) -> None:
        self.path = path
        checked = table_options(options)
        self.context = Context(source_name(path, checked.query), checked)
        self.done = 0.0  # the share of the file read so far
        self._readings: Readings | None = None

    def whole(self) -> pd.DataFrame:
        blocks = list(self.blocks())
        table = pd.concat(blocks)
        table.attrs = blocks[-1].attrs
        return table

    def blocks(self) -> Generator[pd.DataFrame, None, None]:
        options, cells, filled = self.context.options, 0, 0
        with open_source(self.path, self.context) as source:
            survey = Survey(source, self.context)
            readings = self._readings = Readings(survey)
            times = survey.times[0]
            if options.timezone and times.kind != "stamp":
                raise OptionError(f"{self.context.name}: its times have no date, so --timezone does not apply.")
            names, blocks = gathered(survey, readings)
            if options.resample:
                blocks = resampled(blocks, resampling_step(options.resample, times))
            if options.on_change:
                blocks = held(blocks, matching_tags(options.on_change, names))
            for rows in blocks:
                values = np.where(np.isinf(rows.values), np.nan, rows.values)
                table = pd.DataFrame(values, times.index(rows.times, options.timezone), names, copy=False)
                table.attrs = {"source": self.context.name} | (
                    {"time_unit": survey.time_unit} if survey.time_unit else {}
                )
                if readings.censored:
                    table.attrs["censored"] = readings.censored
                cells, filled, self.done = cells + values.size, filled + (~np.isnan(rows.values)).sum(), source.done
                yield table
        if not cells:
            raise self.context.error("it has no row of readings. Check the export.")
        if filled < 0.55 * cells and not options.resample and not options.on_change:
            self.context.note(
                f"{1 - filled / cells:.0%} {MOSTLY_BLANK}. For tags logged at different moments, "
                "--resample STEP gathers them into rows; for tags logged only on change, give --on-change."
            )

    def notes(self, is_relevant: Callable[[str], bool] = lambda tag: True) -> list[str]:
        """What there is to know about the rows so far."""
        notes = [*self.context.notes.values(), *(self._readings.notes(is_relevant) if self._readings else ())]
        return [f"{self.context.name}{',' if note.startswith(('line ', 'row ')) else ':'} {note}" for note in notes]
