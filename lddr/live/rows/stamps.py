"""Read the time of a message, and give it back as a label or as text."""

import math
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from lddr.errors import OptionError
from lddr.io.options import TableOptions
from lddr.io.times import EPOCH, KINDS, Time, check_time_format, kind_of, parse_step, parse_time
from lddr.live.messages import Malformed, Stamp, excerpt
from lddr.model.plant import SECONDS

_MICROSECOND = timedelta(microseconds=1)
_MOMENT = 5 * 10**6
_DAY = 86_400 * 10**6
_EASTMOST = 14 * 3600 * 10**6  # by which a local time can be ahead of UTC


class OtherKind(Malformed):
    """A time that cannot be compared with the stream's first."""


class Timeline:
    """The stream's first time fixes whether all are numbers, dates, or dates with a zone."""

    def __init__(self, time_unit: str, options: TableOptions) -> None:
        self.time_unit, self.format = time_unit, options.time_format or ""
        check_time_format(self.format)
        self.date_order = options.date_order
        self.local_zone = ZoneInfo(options.timezone) if options.timezone else None
        self.step = _seconds(options.resample, time_unit) if options.resample else 0.0
        self.kind: str | None = None
        self.offset = 0  # the first stamp's, in seconds
        self.reference: Callable[[], Stamp | None] = lambda: None  # by which to place a local time that comes twice

    def read(self, value: Any, decimal_comma: bool = False) -> Stamp:
        if decimal_comma and isinstance(value, str) and "%" not in self.format:
            value = value.replace(",", ".")
        try:
            kind, stamp, offset = self._place(parse_time(value, self.format, self.date_order))
        except (ValueError, OverflowError):
            other = "Send a number or ISO 8601, or give --date-order or --time-format."
            hint = "Check --time-format." if self.format else other
            raise Malformed(f"{excerpt(value)} is not a time. {hint}") from None
        if self.kind is None:
            self.kind, self.offset = kind, offset
        elif kind != self.kind:
            raise OtherKind(f"its time, {excerpt(value)}, is {KINDS[kind]}, but the first was {KINDS[self.kind]}.")
        return stamp

    def adopt(self, label: Any) -> Stamp:
        """Go on from a label of a table's index."""
        self.kind, stamp, self.offset = self._place(label)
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
        return EPOCH + timedelta(microseconds=stamp) if self.kind == "naive" else self.instant(stamp)

    def text(self, stamp: Stamp) -> str:
        return str(self.label(stamp))

    def seconds(self, span: float) -> float:
        """The length of a difference between stamps."""
        return span * SECONDS[self.time_unit] if self.kind == "number" else span / 1e6

    def is_now(self, stamp: Stamp) -> bool:
        return self.kind == "zoned" and abs(stamp - time.time() * 1e6) < _MOMENT

    def present(self) -> Stamp:
        """The latest stamp that can be right by this machine's clock. Plain numbers have no such limit."""
        if self.kind not in ("zoned", "naive"):
            return math.inf
        return time.time() * 1e6 + _MOMENT + (_EASTMOST if self.kind == "naive" else 0)

    def instants(self, value: Any) -> tuple[Stamp, Stamp] | None:
        """The first and last stamp that a time can stand for; None if `read` would refuse it. It changes nothing."""
        try:
            label = parse_time(value, self.format, self.date_order)
            kind, stamp, _ = self._place(label)
        except (ValueError, OverflowError):
            return None
        if self.kind not in (None, kind):
            return None
        return self.twins(stamp) if isinstance(label, datetime) and not label.tzinfo else (stamp, stamp)

    def instant(self, stamp: Stamp) -> datetime:
        """Of a stamp that has a zone."""
        return (EPOCH + timedelta(microseconds=stamp)).replace(tzinfo=UTC).astimezone(self._zone())

    def twins(self, stamp: Stamp) -> tuple[Stamp, Stamp]:
        """The first and the last instant at which the local clock shows this time. They differ as clocks go back."""
        if not self.local_zone or self.kind == "number":
            return stamp, stamp
        local = self.instant(stamp)
        return _micros(local.replace(fold=0)), _micros(local.replace(fold=1))

    def leaps_into_the_future(self, start: Stamp | None, end: Stamp) -> bool:
        """A day's margin covers every time zone."""
        return self.kind != "number" and start is not None and start <= time.time() * 1e6 < end - _DAY

    def _zone(self) -> tzinfo:
        return self.local_zone or timezone(timedelta(seconds=self.offset))

    def _place(self, label: Time) -> tuple[str, Stamp, int]:
        """The kind, the stamp, and the offset from UTC in seconds."""
        if isinstance(label, datetime):
            return self._date(label)
        return "number", label.total_seconds() / SECONDS[self.time_unit] if isinstance(label, timedelta) else label, 0

    def _date(self, moment: datetime) -> tuple[str, Stamp, int]:
        if not pd.Timestamp.min.year < moment.year < pd.Timestamp.max.year:
            raise ValueError
        if moment.tzinfo is None and self.local_zone:
            # When the clocks go back an hour comes twice: take the one nearer to where the stream is.
            twins = [moment.replace(tzinfo=self.local_zone, fold=fold) for fold in (1, 0)]
            if self.kind and (near := self.reference()) is not None:
                moment = min(twins, key=lambda twin: abs(_micros(twin) - near))
            else:
                moment = min(twins, key=lambda twin: (abs(_micros(twin) - time.time() * 1e6) > _MOMENT, _micros(twin)))
        offset = moment.utcoffset()
        return kind_of(moment), _micros(moment), int(offset.total_seconds()) if offset else 0


def _micros(moment: datetime) -> int:
    return (moment.replace(tzinfo=None) - EPOCH - (moment.utcoffset() or timedelta())) // _MICROSECOND


def _seconds(step: str, time_unit: str) -> float:
    """A plain number counts in the model's unit."""
    try:
        seconds = parse_step(step) / 1e6 if step.strip()[-1:].isalpha() else float(step) * SECONDS[time_unit]
    except (ValueError, OverflowError):
        seconds = math.nan
    if not 1e-6 <= seconds < math.inf:
        raise OptionError(f"--resample cannot be {step!r}. Give a step such as 10s or 5min.")
    return seconds
