"""Times that are written as numbers: as they stand, or as Unix times, a spreadsheet's days or 20240115."""

import re

import numpy as np
import pandas as pd

from lddr.arrays import Floats, Ints
from lddr.errors import OptionError
from lddr.io.reading.numbers import Numbers
from lddr.io.reading.source import Column, Context
from lddr.io.reading.stamps import DAY, HOUR, MINUTE, SECOND
from lddr.io.reading.times import Times, microseconds, within_range

UNITS = {"ms": SECOND / 1000, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
_UNIX = {"unix": SECOND, "unix-ms": SECOND / 1000, "unix-us": 1.0, "unix-ns": 1e-3}
_EXCEL_ORIGIN = -25569 * DAY
_SPREADSHEET_DAYS = range(32_874, 55_000)  # the years 1990 to 2050
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class NumericTimes(Times):
    """Plain numbers, or numbers that stand for stamps or durations."""

    def __init__(self, sample: Floats, name: str, numbers: Numbers, context: Context) -> None:
        self.name, self.numbers = name, numbers
        self.form = context.options.time_format or _numeric_form(sample, name)
        if self.form not in ("number", "excel", *UNITS, *_UNIX, *_COMPACT.values()):
            raise OptionError(
                f"--time-format cannot be {self.form!r}. Give a pattern such as '%d.%m.%Y %H:%M', "
                f"or one of number, {', '.join(UNITS)}, unix, unix-ms, excel."
            )
        self.kind = "number" if self.form == "number" else "duration" if self.form in UNITS else "stamp"
        self.zone = "UTC" if self.form in _UNIX else None
        # A spreadsheet's days are written with too few digits to come out as whole seconds.
        self.tick = SECOND if len(sample) < 2 or np.median(np.abs(np.diff(sample))) * DAY > 1.9 * SECOND else 1000.0
        if self.kind == "stamp" and not context.options.time_format:
            first = self.index(self._stamps(sample[:1]))[0]
            context.note(
                f"the time {sample[0]:.15g} was read as {first}. For plain numbers, give --time-format number."
            )
        elif len(sample) > 1 and int(sample[0]) in _SPREADSHEET_DAYS and not context.options.time_format:
            context.note("the times were read as plain numbers. For a spreadsheet's dates, give --time-format excel.")

    def read(self, columns: list[Column], lines: Ints) -> Floats:
        values = self.numbers.convert(columns[0], lines, ("time", self.name))
        values[np.abs(values) > 1e100] = np.nan
        return values if self.form == "number" else within_range(self._stamps(values))

    def _stamps(self, values: Floats) -> Floats:
        if self.form == "excel":
            return np.round(values * DAY / self.tick) * self.tick + _EXCEL_ORIGIN
        if self.form.startswith("%"):
            return _compact(values, self.form)
        return np.round(values * (UNITS | _UNIX)[self.form])


def _compact(values: Floats, pattern: str) -> Floats:
    texts = [f"{value:.0f}" if value.is_integer() else "" for value in values.tolist()]
    return microseconds(pd.to_datetime(texts, format=pattern, errors="coerce").to_numpy())


def _numeric_form(sample: Floats, name: str) -> str:
    """What numbers of this size and spacing stand for. No clock that counts from a run's start comes near them."""
    if not len(sample):
        return "number"
    low, high = sample.min(), sample.max()
    pattern = _COMPACT.get(len(f"{low:.0f}"))
    is_dated = bool(re.search("dat[eu]|stamp", name, re.IGNORECASE))
    could_be_compact = f"{low:.0f}"[:2] in ("19", "20") and (low > 1e9 or is_dated)
    if pattern and could_be_compact and not np.isnan(_compact(sample, pattern)).any():
        return pattern
    for form, scale in _UNIX.items():
        if low * scale > 9e8 * SECOND and high * scale < 4e9 * SECOND:
            return form
    if int(low) in _SPREADSHEET_DAYS and int(high) in _SPREADSHEET_DAYS and (is_dated or _are_days(sample)):
        return "excel"
    return "number"


def _are_days(sample: Floats) -> bool:
    """An hour or a minute is no round share of a day, but is a whole number of seconds."""
    seconds = sample * 86400
    on_the_minute = (np.abs(seconds - 60 * np.round(seconds / 60)) < 0.5).all()
    on_the_second = (np.abs(seconds - np.round(seconds)) < 0.05).all()
    very_close = len(sample) > 1 and np.median(np.abs(np.diff(sample))) < 9e-4
    return (on_the_minute or on_the_second or very_close) and not np.allclose(sample, np.round(sample, 3), 0, 1e-8)
