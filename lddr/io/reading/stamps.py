"""The spellings of a date and a time of day."""

import re
from datetime import date
from functools import lru_cache
from typing import NamedTuple

SECOND = 1e6  # times are held in microseconds, which a float keeps exactly for these years:
YEARS = range(1700, 2250)
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86400 * SECOND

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
