"""Read a column of times, of whatever kind, as floats."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats, Ints
from lddr.errors import OptionError
from lddr.io.reading.date_order import date_order
from lddr.io.reading.numbers import Numbers
from lddr.io.reading.source import Column, Context, shown
from lddr.io.times import (
    DAY,
    DURATIONS,
    EXCEL_ORIGIN,
    HOUR,
    SECOND,
    UNIX,
    YEARS,
    elapsed,
    is_stamp,
    midnight,
    split_stamp,
)

_ISO = re.compile(r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d:\d\d)?")
_LATEST = (YEARS.stop - 1970) * 365 * DAY
_SPREADSHEET_DAYS = range(32_874, 55_000)  # the years 1990 to 2050
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Times(ABC):
    """Subclasses read one kind of column. Stamps and durations come out in microseconds; NaN is no time."""

    kind = "number"  # or "duration", or "stamp"
    zone: Any = None  # set where the stamps are instants, which come out in UTC
    period = 0.0  # after which a clock with no date starts again

    @abstractmethod
    def read(self, columns: list[Column], lines: Ints) -> Floats:
        """The time in each row of one column, or of a column of dates and one of times of day."""

    def index(self, times: Floats, zone: Any = None) -> pd.Index:
        if self.kind == "number":
            whole = (times == np.round(times)).all() and np.abs(times).max(initial=0) < 2**53
            return pd.Index(times.astype(np.int64) if whole else times, name="time")
        index = pd.Index(times.astype(np.int64).view("m8[us]" if self.kind == "duration" else "M8[us]"), name="time")
        zone = zone or self.zone
        return index.tz_localize("UTC").tz_convert(zone) if zone and self.kind == "stamp" else index


class RowNumbers(Times):
    """For a table with no times."""

    def __init__(self) -> None:
        self.count = 0

    def read(self, columns: list[Column], lines: Ints) -> Floats:
        self.count += len(lines)
        return np.arange(self.count - len(lines), self.count, dtype=float)


class ClockTimes(Times):
    """Times with no date."""

    kind = "duration"

    def __init__(self, sample: list[str], context: Context) -> None:
        parsed = [(found, text) for text in sample if (found := elapsed(text))]
        (_, self.form), example = parsed[0]
        self.period = HOUR if self.form == "m:s" else DAY
        if self.form == "m:s":
            context.note(f"times such as {shown(example)} were read as minutes and seconds; they give no date or hour.")
        elif self.form == "h:m":
            context.note(
                f"times such as {shown(example)} were read as hours and minutes. "
                "For minutes and seconds, give --time-format %M:%S."
            )

    def read(self, columns: list[Column], lines: Ints) -> Floats:
        if columns[0].dtype.kind == "m":
            return microseconds(columns[0])
        return within_range(np.array([found[0] if (found := elapsed(text)) else math.nan for text in columns[0]]))


class PatternTimes(Times):
    """Times in the user's own pattern."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern
        has_date = bool(re.search("%[dejcxDF]", pattern))
        self.kind = "stamp" if has_date else "duration"
        self.zone = "UTC" if re.search("%[zZ]", pattern) else None
        self.period = 0.0 if has_date else DAY if re.search("%[HIXT]", pattern) else HOUR

    def read(self, columns: list[Column], lines: Ints) -> Floats:
        try:
            stamps = pd.to_datetime(joined(columns), format=self.pattern, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise OptionError(f"--time-format {self.pattern!r} is no pattern: {error}.") from None
        if "%z" in self.pattern and self.zone == "UTC" and stamps.notna().any():  # days are cut by the first offset
            first = joined(columns)[int(np.argmax(stamps.notna()))]
            self.zone = timezone(pd.to_datetime(first, format=self.pattern).utcoffset())
        times = microseconds(stamps.tz_convert(None).to_numpy())
        return times if self.kind == "stamp" else times % DAY


class StampTimes(Times):
    """Dates, with or without a time of day and an offset from UTC."""

    kind = "stamp"

    def __init__(
        self, sample: list[str], blocks: Callable[[], Iterable[tuple[Ints, list[str]]]], zone: Any, context: Context
    ) -> None:
        self.context = context
        first = next(filter(None, map(split_stamp, sample)))
        starts_with_year = re.match(r"\d{4}", first.date)
        self.order = context.options.date_order or ("ymd" if starts_with_year else date_order(blocks(), context))
        if first.offset is not None and abs(first.offset) < DAY:
            self.zone = zone or timezone(timedelta(microseconds=first.offset))

    def read(self, columns: list[Column], lines: Ints) -> Floats:
        if columns[0].dtype.kind == "M" and len(columns) == 1:
            return microseconds(columns[0])
        texts = joined(columns)
        times = self._iso(texts if not texts or _ISO.fullmatch(texts[0]) else self._respelt(texts))
        return np.array(list(map(self._one, texts, lines.tolist())), dtype=float) if times is None else times

    def _respelt(self, texts: list[str]) -> list[str]:
        """With the dates in ISO 8601. A block has few dates, so this is far quicker than reading each stamp."""
        parts = [text.partition(" ") for text in texts]
        days = {day: midnight(day, self.order) if is_stamp(day) else None for day in {part[0] for part in parts}}
        if None in days.values():
            return []
        spelt = {day: f"{np.datetime64(int((start or 0) // DAY), 'D')} " for day, start in days.items()}
        return [spelt[day] + clock for day, _, clock in parts]

    def _iso(self, texts: list[str]) -> Floats | None:
        """The common case, at the speed of pandas, which would also take "2024" or "now" for a stamp."""
        if not texts or not _ISO.fullmatch(texts[0]) or min(map(len, texts)) < 16:
            return None
        try:
            stamps = pd.to_datetime(texts, format="ISO8601", cache=False)
        except (ValueError, TypeError):
            return None
        if (stamps.tz is None) != (self.zone is None):
            return None
        return microseconds((stamps.tz_convert(None) if stamps.tz else stamps).to_numpy())

    def _one(self, text: str, line: int) -> float:
        stamp = split_stamp(text)
        if not stamp or (day := midnight(stamp.date, self.order)) is None:
            return math.nan
        if stamp.zone and not self.context.options.timezone:
            raise self.context.error(f"{stamp.zone!r} in {shown(text)} names no one zone. Give --timezone.", line)
        if (stamp.offset is None) != (self.zone is None):
            raise self.context.error(
                f"{shown(text)} has {'no' if self.zone else 'an'} offset from UTC, unlike the first row. "
                "Write every time in one way.",
                line,
            )
        return day + stamp.clock - (stamp.offset or 0.0)


class NumericTimes(Times):
    """Plain numbers, or numbers that stand for stamps or durations."""

    def __init__(self, sample: Floats, name: str, numbers: Numbers, context: Context) -> None:
        self.numbers = numbers
        self._unit: str | None = None  # what follows the first time
        self.form = context.options.time_format or _numeric_form(sample, name)
        self.kind = "number" if self.form == "number" else "duration" if self.form in DURATIONS else "stamp"
        self.zone = "UTC" if self.form in UNIX else None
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
        values, units = self.numbers.convert(columns[0], lines)
        if self._unit is None and np.isfinite(values).any():
            self._unit = "" if units is None else units[np.isfinite(values)][0]
        if units is not None:
            values[(units != "") & (units != self._unit)] = np.nan
        values[np.abs(values) > 1e100] = np.nan
        return values if self.form == "number" else within_range(self._stamps(values))

    def _stamps(self, values: Floats) -> Floats:
        if self.form == "excel":
            return np.round(values * DAY / self.tick) * self.tick + EXCEL_ORIGIN
        if self.form.startswith("%"):
            return _compact(values, self.form)
        return np.round(values * (DURATIONS | UNIX)[self.form])


def joined(columns: list[Column]) -> list[str]:
    """The cells of one column, or of a column of dates and one of times of day."""
    texts = [[str(cell).strip() for cell in column] for column in columns]
    if len(texts) == 1:
        return texts[0]
    return [
        f"{re.sub('[T ]00:00:00[.0]*$', '', day)} {clock or '?'}" if day else clock
        for day, clock in zip(*texts, strict=True)
    ]


def microseconds(ticks: Column) -> Floats:
    micros = ticks.astype(f"{ticks.dtype.kind}8[us]").view(np.int64).astype(float)
    return within_range(np.where(np.isnat(ticks), np.nan, micros))


def within_range(times: Floats) -> Floats:
    return np.where(np.abs(times) < _LATEST, times, np.nan)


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
    for form, scale in UNIX.items():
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
