"""The one parser of times, for files, streams and the labels of a DataFrame."""

import math
import re
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

import pandas as pd

from lddr.errors import OptionError

SECOND = 1e6  # times are held in microseconds, which a float keeps exactly for these years:
YEARS = range(1700, 2250)
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

EPOCH = datetime(1970, 1, 1)

# What --time-format can say of a number, with the microseconds in one unit of it.
DURATIONS = {"ms": SECOND / 1000, "s": SECOND, "min": MINUTE, "h": HOUR, "d": DAY}
UNIX = {"unix": SECOND, "unix-ms": SECOND / 1000, "unix-us": 1.0, "unix-ns": 1e-3}
EXCEL_ORIGIN = -25569 * DAY

KINDS = {
    "number": "a number",
    "duration": "a duration",
    "naive": "a stamp without a time zone",
    "zoned": "a stamp with a time zone",
}

Time = int | float | timedelta | datetime

_MONTH_NAMES = (
    "jan ene gen|feb fév fev|mar mär mrz mrt|apr avr abr|may mai mei mag|jun juin giu|jul juil lug|"
    "aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic"
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES.split("|"), 1) for name in names.split()}
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONE_HOURS |= {"EEST": 3, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}

_FIELD = r"(?:\d{4}|\d\d?(?:st|nd|rd|th)?|[^\W\d_]{3,10})"
_DATE = rf"(?P<date>{_FIELD}[-/. ,年]{{1,2}}{_FIELD}[-/. ,月]{{1,2}}{_FIELD}[.日]?|\d{{8}}(?=[T _]\d))"
_CLOCK = r"(?P<clock>\d\d-\d\d-\d\d|\d\d?(?:[:.h]\d\d?(?:[:.]\d\d?(?:[.,:]\d+)?)?)?|\d{4}|\d{6}(?:\.\d+)?)"
_HALF = r"(?: ?(?P<half>[ap])\.? ?m\.?)?"
_ZONE = r"(?: ?(?P<zone>[a-z]{1,5})??(?P<offset>[-+]\d\d?(?::?\d\d)?)?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_STAMP = re.compile(rf"{_WEEKDAY}{_DATE}(?:(?:[T_: ]|, | - ){_CLOCK}{_HALF}{_ZONE})?", re.IGNORECASE)
_ELAPSED = re.compile(
    rf"(?P<minus>-)?(?:(?P<days>\d{{1,5}}) days?,? )?(?P<first>\d{{1,6}}):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d))?"
    rf"(?P<fraction>[.,]\d+)?{_HALF}",
    re.IGNORECASE,
)


class Stamp(NamedTuple):
    date: str  # as written, since its order may be in doubt
    clock: float  # since midnight
    offset: float | None  # from UTC
    zone: str  # an abbreviation that could mean several offsets


def check_time_format(form: str | None) -> None:
    if form and "%" not in form and form not in ("number", "excel", *DURATIONS, *UNIX):
        raise OptionError(
            f"--time-format cannot be {form!r}. Give a pattern such as '%d.%m.%Y %H:%M', "
            f"or one of number, {', '.join([*DURATIONS, *UNIX])}, excel."
        )


def parse_time(value: object, form: str = "", date_order: str | None = None) -> Time:
    """One time, with no other rows to judge it by. `form` is a --time-format. Raises `ValueError` for no time."""
    if isinstance(value, datetime | timedelta):
        return value
    try:
        if "%" in form:
            return datetime.strptime(str(value).strip(), form)
        if (number := _number(value)) is None:
            return parse_stamp(str(value), date_order)
        if form in UNIX:
            return EPOCH.replace(tzinfo=UTC) + timedelta(microseconds=number * UNIX[form])
        if form == "excel":
            return EPOCH + timedelta(microseconds=_excel_days(number))
        return timedelta(microseconds=number * DURATIONS[form]) if form in DURATIONS else number
    except (OverflowError, re.error) as error:
        raise ValueError(error) from None


def parse_stamp(text: str, date_order: str | None = None) -> datetime:
    """A date in any spelling that leaves no doubt of its order, or in `date_order`. Raises `ValueError` for others."""
    text = text.strip()
    try:
        return datetime.fromisoformat(f"{text}-01" if len(text) == 7 and text[4] == "-" else text)
    except ValueError:
        stamp = split_stamp(text)
    if stamp and not stamp.zone:
        for order in [date_order] if date_order else _plain_orders(stamp.date):
            if (day := midnight(stamp.date, order)) is not None:
                zone = None if stamp.offset is None else timezone(timedelta(microseconds=stamp.offset))
                return (EPOCH + timedelta(microseconds=day + stamp.clock)).replace(tzinfo=zone)
    raise ValueError(f"{text!r} is not a time")


def parse_step(text: str) -> float:
    """The microseconds in a step with a unit, such as 10s or 5min; NaN for other text."""
    if not re.search(r"[a-zA-Z]\s*$", text):
        return math.nan
    try:
        return pd.Timedelta(re.sub(r"(?<=[\d ])d$", "D", text)) / pd.Timedelta(1, "us")
    except (ValueError, OverflowError):
        return math.nan


def kind_of(time: Time) -> str:
    """A key of `KINDS`."""
    if isinstance(time, datetime):
        return "naive" if time.utcoffset() is None else "zoned"
    return "duration" if isinstance(time, timedelta) else "number"


def split_stamp(text: str) -> Stamp | None:
    match = _STAMP.fullmatch(" ".join(text.split())) if len(text) < 80 else None
    if not match or (clock := _clock(match["clock"], match["half"])) is None:
        return None
    zone, offset = (match["zone"] or "").upper(), None
    if match["offset"]:
        digits = match["offset"][1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        offset = int(f"{match['offset'][0]}1") * (int(hours) * HOUR + int(minutes) * MINUTE)
    elif zone in _ZONE_HOURS:
        offset = _ZONE_HOURS[zone] * HOUR
    return Stamp(match["date"], clock, offset, zone if offset is None else "")


def is_stamp(text: str) -> bool:
    stamp = split_stamp(text)
    return stamp is not None and any(midnight(stamp.date, order) is not None for order in ("dmy", "mdy", "ymd"))


@lru_cache(maxsize=4096)
def midnight(text: str, order: str) -> float | None:
    """When the date `text` starts, if it can be read in this order. A leading four-digit year settles the order."""
    parts = re.findall(r"\d+|[^\W\d_]{3,}", text)
    if len(parts) == 1:
        parts = [text[:4], text[4:6], text[6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    year, month, day = (parts[order.index(letter)].casefold() for letter in "ymd")
    try:
        number = int(month) if month.isdigit() else _MONTHS.get(month[:4]) or _MONTHS[month[:3]]
        found = date(int(year) + (len(year) == 2) * (2000 if int(year) < 70 else 1900), number, int(day))
    except (KeyError, ValueError):
        return None
    return (found - date(1970, 1, 1)).days * DAY if found.year in YEARS else None


def elapsed(text: str) -> tuple[float, str] | None:
    """A time with no date, and its form: "h:m:s", "h:m", or the "m:s" with a fraction that spreadsheets leave."""
    match = _ELAPSED.fullmatch(text.strip())
    if not match:
        return None
    first, second, fraction = int(match["first"]), int(match["second"]), (match["fraction"] or "0").replace(",", ".")
    if match["fraction"] and not match["third"]:
        form, seconds = "m:s", 60 * first + second
    else:
        hours = _hour(first, match["half"]) + 24 * int(match["days"] or 0)
        form, seconds = "h:m:s" if match["third"] else "h:m", 3600 * hours + 60 * second + int(match["third"] or 0)
    return (-1 if match["minus"] else 1) * (seconds * SECOND + round(float(fraction) * SECOND)), form


def _number(value: Any) -> int | float | None:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    if isinstance(value, bool) or not abs(number) < 1e20:
        raise ValueError(f"{value!r} is not a time")
    whole = isinstance(value, int) or (isinstance(value, str) and value.strip().lstrip("-").isdigit())
    return int(number) if whole and abs(number) < 2**53 else number


def _excel_days(days: float) -> float:
    """A whole second, if the digits that were written allow it; else the nearest millisecond."""
    time, last_digit = days * DAY + EXCEL_ORIGIN, 10.0 ** int(Decimal(repr(days)).as_tuple().exponent) * DAY
    return round(time, -6 if abs(round(time, -6) - time) <= last_digit else -3)


def _plain_orders(text: str) -> tuple[str, ...]:
    """The orders that a date can have by its form alone. Nobody writes a date with dots month first."""
    if re.match(r"\d{4}", text):
        return ("ymd",)
    if not re.search(r"\d{4}", text):
        return ()
    return ("dmy", "mdy") if re.search(r"[^\W\d]{3}", text) else ("dmy",) if "." in text else ()


def _clock(text: str | None, half: str | None) -> float | None:
    parts = re.findall(r"\d+", text or "")
    if parts and len(parts[0]) > 2:
        parts[:1] = re.findall(r"\d\d", parts[0])
    hour, minute, second, fraction = [*parts, "0", "0", "0", "0"][:4]
    clock = _hour(int(hour), half) * HOUR + int(minute) * MINUTE + int(second) * SECOND
    valid = int(minute) < 60 and int(second) < 60 and clock <= DAY
    return clock + round(float(f"0.{fraction}") * SECOND) if valid else None


def _hour(hour: int, half: str | None) -> int:
    return hour % 12 + 12 * (half.lower() == "p") if half and hour <= 12 else hour
