"""Read the time of a message, and give it back as a label or as text."""

import math
import time
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from lddr.errors import OptionError
from lddr.io.options import TableOptions
from lddr.live.messages import Malformed, Stamp, excerpt
from lddr.model.plant import SECONDS

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_MOMENT = 5 * 10**6
_DAY = 86_400 * 10**6
_UNIX_MICROSECONDS = {"unix": 10**6, "unix-ms": 10**3}
_KINDS = {"number": "a number", "naive": "a date without a time zone", "zoned": "a date with a time zone"}


class OtherKind(Malformed):
    """A time that cannot be compared with the stream's first."""


class Timeline:
    """The stream's first time fixes whether all are numbers, dates, or dates with a zone."""

    def __init__(self, time_unit: str, options: TableOptions) -> None:
        self.time_unit, self.format = time_unit, options.time_format or ""
        if "%" not in self.format and self.format not in ("", "number", *_UNIX_MICROSECONDS, *SECONDS):
            raise OptionError(
                f"--time-format cannot be {self.format!r} in a stream. "
                f"Give a pattern such as '%d.%m.%Y %H:%M', or one of unix, unix-ms, {', '.join(SECONDS)}."
            )
        self.local_zone = ZoneInfo(options.timezone) if options.timezone else None
        self.step = _seconds(options.resample, time_unit) if options.resample else 0.0
        self.kind: str | None = None
        self.offset = 0  # the first stamp's, in seconds
        self._previous: Stamp = 0

    def read(self, value: Any, decimal_comma: bool = False) -> Stamp:
        if decimal_comma and isinstance(value, str) and "%" not in self.format:
            value = value.replace(",", ".")
        try:
            kind, stamp, offset = self._parse(value)
        except (ValueError, TypeError, OverflowError):
            hint = "Check --time-format." if self.format else "Send a number or ISO 8601, or give --time-format."
            raise Malformed(f"{excerpt(value)} is not a time. {hint}") from None
        if self.kind is None:
            self.kind, self.offset = kind, offset
        elif kind != self.kind:
            raise OtherKind(f"its time, {excerpt(value)}, is {_KINDS[kind]}, but the first was {_KINDS[self.kind]}.")
        self._previous = stamp
        return stamp

    def adopt(self, label: Any) -> Stamp:
        """Go on from a label of a table's index."""
        if isinstance(label, timedelta):
            label = label.total_seconds() / SECONDS[self.time_unit]
        self.kind, stamp, self.offset = self._date(label) if isinstance(label, datetime) else ("number", label, 0)
        return stamp

    def snap(self, stamp: Stamp) -> Stamp:
        """The time of the row that a reading belongs to: with --resample, the end of its step."""
        if not self.step:
            return stamp
        if self.kind == "number":
            step = self.step / SECONDS[self.time_unit]
            return round(math.ceil(stamp / step - 4 * math.ulp(stamp / step)) * step, 9)
        return stamp + (-stamp - 10**6 * self.offset) % round(self.step * 1e6)

    def label(self, stamp: Stamp) -> Any:
        if self.kind == "number":
            return stamp
        moment = _EPOCH + timedelta(microseconds=stamp)
        return moment if self.kind == "naive" else moment.replace(tzinfo=UTC).astimezone(self._zone())

    def text(self, stamp: Stamp) -> str:
        return str(self.label(stamp))

    def is_now(self, stamp: Stamp) -> bool:
        return self.kind == "zoned" and abs(stamp - time.time() * 1e6) < _MOMENT

    def leaps_into_the_future(self, start: Stamp | None, end: Stamp) -> bool:
        """A day's margin covers every time zone."""
        return self.kind != "number" and start is not None and start <= time.time() * 1e6 < end - _DAY

    def _zone(self) -> tzinfo:
        return self.local_zone or timezone(timedelta(seconds=self.offset))

    def _parse(self, value: Any) -> tuple[str, Stamp, int]:
        if isinstance(value, datetime):
            return self._date(value)
        if "%" in self.format:
            return self._date(datetime.strptime(str(value).strip(), self.format))
        try:
            number = _number(value)
        except ValueError:
            return self._date(datetime.fromisoformat(value.strip() if isinstance(value, str) else value))
        if self.format in _UNIX_MICROSECONDS:
            since = timedelta(microseconds=number * _UNIX_MICROSECONDS[self.format])
            return self._date((_EPOCH + since).replace(tzinfo=UTC))
        return (
            "number",
            number * SECONDS[self.format] / SECONDS[self.time_unit] if self.format in SECONDS else number,
            0,
        )

    def _date(self, moment: datetime) -> tuple[str, Stamp, int]:
        if not pd.Timestamp.min.year < moment.year < pd.Timestamp.max.year:
            raise ValueError
        if moment.tzinfo is None and self.local_zone:
            # When the clocks go back an hour comes twice: take the one nearer to the previous message.
            twins = [moment.replace(tzinfo=self.local_zone, fold=fold) for fold in (1, 0)]
            distance = (lambda twin: abs(_micros(twin) - self._previous)) if self.kind else _micros
            moment = min(twins, key=distance)
        offset = moment.utcoffset()
        return "naive" if offset is None else "zoned", _micros(moment), int(offset.total_seconds()) if offset else 0


def _micros(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - _EPOCH - (moment.utcoffset() or timedelta())) // _MICROSECOND


def _number(value: Any) -> Stamp:
    number = float(value)
    if isinstance(value, bool) or not abs(number) < 1e20:
        raise TypeError
    whole = isinstance(value, int) or (isinstance(value, str) and value.strip().lstrip("-").isdigit())
    return int(number) if whole and abs(number) < 2**53 else number


def _seconds(step: str, time_unit: str) -> float:
    """A plain number counts in the model's unit."""
    try:
        has_unit = step.strip()[-1:].isalpha()
        seconds = pd.Timedelta(step).total_seconds() if has_unit else float(step) * SECONDS[time_unit]
    except (ValueError, OverflowError):
        seconds = math.nan
    if not 1e-6 <= seconds < math.inf:
        raise OptionError(f"--resample cannot be {step!r}. Give a step such as 10s or 5min.")
    return seconds
