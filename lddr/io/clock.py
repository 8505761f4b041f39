"""Translate between the labels of the user's index and the engines' times."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta, timezone
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.errors import DataError
from lddr.io.times import KINDS, kind_of, parse_stamp
from lddr.model.plant import SECONDS, Model

_USUAL_ROWS = 6  # their median interval is the usual one, even with a gap or two among them


@dataclass(slots=True)
class Clock:
    """Numbers are times as they stand; stamps count from the first one. All of it fits in JSON."""

    time_unit: str
    kind: str | None = None  # a key of KINDS, fixed by the first label
    whole_numbers: bool = False
    origin: int = 0  # nanoseconds
    zone: str | int | None = None  # a name, or a fixed offset in seconds
    latest: float = -math.inf

    def time(self, label: Any) -> float:
        """The time of one label, whether or not it comes after the latest."""
        if type(label) is float and self.kind == "number" and math.isfinite(label):
            self.whole_numbers = self.whole_numbers and label.is_integer()
            return label
        if isinstance(label, Real) and not isinstance(label, np.timedelta64) and math.isfinite(label):
            self._adopt("number", label)
            self.whole_numbers = self.whole_numbers and label == math.floor(label)
            return float(label)
        stamp = _as_stamp(label)
        self._adopt(kind_of(stamp), stamp)
        return float(stamp.value - self.origin) / self._nanoseconds

    def advance(self, label: Any) -> float:
        """The time of the next row."""
        time = self.time(label)
        if time <= self.latest:
            raise DataError(_out_of_order(label, self.label(self.latest)))
        self.latest = time
        return time

    def advance_through(self, index: pd.Index) -> Floats:
        """The times of the next block of rows."""
        if index.hasnans:
            raise DataError(f"Row {int(np.argmax(index.isna())) + 1} has no time. Fill it in, or drop the row.")
        self.time(index[0])
        if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
            times = (index.as_unit("ns").asi8 - self.origin) / self._nanoseconds
        elif index.dtype.kind in "iuf" and np.isfinite(index).all():
            times = np.array(index, dtype=float)
            self.whole_numbers = self.whole_numbers and index.dtype.kind != "f"
        else:
            times = np.array([self.time(label) for label in index])
        backwards = np.flatnonzero(np.diff(times, prepend=self.latest) <= 0)
        if backwards.size:
            row = backwards[0]
            raise DataError(_out_of_order(index[row], index[row - 1] if row else self.label(self.latest)))
        self.latest = float(times[-1])
        return times

    def times_of(self, labels: pd.Index, source: str) -> Floats:
        """Of labels from elsewhere, in any order; NaN for a blank. Stamps with no zone are in that of the rows."""
        times, labels, is_known = np.full(len(labels), np.nan), labels.dropna(), ~labels.isna()
        try:
            if not isinstance(labels, pd.DatetimeIndex):
                times[is_known] = [self._time_of(label) for label in labels]
            elif len(labels):
                self._time_of(labels[0])
                if self.kind == "zoned" and labels.tz is None:
                    labels = labels.tz_localize(self._zone, np.ones(len(labels), dtype=bool), "shift_forward")
                times[is_known] = (labels.as_unit("ns").asi8 - self.origin) / self._nanoseconds
        except DataError as error:
            raise DataError(f"{source}: {error}") from None
        return times

    def opening(self, times: Floats) -> float:
        """When the interval of the first of two or more rows began. It is like the next ones, or a calendar month."""
        step = float(np.median(np.diff(times[:_USUAL_ROWS])))
        if self.kind in ("naive", "zoned") and (days := step * SECONDS[self.time_unit] / SECONDS["d"]) > 27:
            first, second = (self.label(time) for time in times[:2])
            months = round(days / 30.44)
            for offset in (pd.offsets.MonthEnd(months), pd.DateOffset(months=months)):
                if first + offset == second and offset.is_on_offset(first):
                    return self.time(first - offset)
        return float(times[0]) - step

    def label(self, time: float) -> Any:
        if self.kind == "number":
            return int(time) if self.whole_numbers else float(time)
        # A float holds decades to the microsecond, but only weeks to the nanosecond.
        elapsed = time * self._nanoseconds
        nanoseconds = self.origin + (round(elapsed) if abs(elapsed) < 2**50 else 1000 * round(elapsed / 1000))
        if self.kind == "duration":
            return pd.Timedelta(nanoseconds)
        if self.kind == "naive":
            return pd.Timestamp(nanoseconds)
        return pd.Timestamp(nanoseconds, tz="UTC").tz_convert(self._zone)

    @property
    def _zone(self) -> Any:
        return timezone(timedelta(seconds=self.zone)) if isinstance(self.zone, int) else self.zone

    def _time_of(self, label: Any) -> float:
        if isinstance(label, Real) and self.kind == "number":
            return float(label)
        if self.kind == "zoned" and not isinstance(label, Real) and kind_of(label := _as_stamp(label)) == "naive":
            label = label.tz_localize(self._zone, ambiguous=True, nonexistent="shift_forward")
        return self.time(label)

    @property
    def _nanoseconds(self) -> float:
        return 1e9 * SECONDS[self.time_unit]

    def _adopt(self, kind: str, label: Any) -> None:
        if self.kind is None:
            self.kind, self.whole_numbers = kind, isinstance(label, Integral)
            self.origin = 0 if kind == "number" else label.value
            if kind == "zoned":
                name = getattr(label.tz, "key", None) or getattr(label.tz, "zone", None)
                self.zone = name or int(label.utcoffset().total_seconds())
        elif kind != self.kind:
            raise DataError(
                f"The time {label} is {KINDS[kind]}, but the first row's was {KINDS[self.kind]}. Use one kind."
            )


def known_on(model: Model, clock: Clock) -> Model:
    """With the times of its `[[known]]` as numbers on a `clock` that has seen a row."""
    if not model.known:
        return model

    def time(label: Any) -> float | None:
        if isinstance(label, Real) and clock.kind == "duration":
            label = pd.Timedelta(seconds=float(label) * SECONDS[model.time_unit])
        return None if label is None else float(clock.times_of(pd.Index([label]), f"{model.source}: known")[0])

    return replace(model, known=tuple(replace(k, start=time(k.start), until=time(k.until)) for k in model.known))


def _as_stamp(label: Any) -> pd.Timestamp | pd.Timedelta:
    stamp = pd.NaT
    if isinstance(label, timedelta | np.timedelta64):
        stamp = pd.Timedelta(label)
    elif isinstance(label, date | np.datetime64):
        stamp = pd.Timestamp(label)
    elif isinstance(label, str) and not label.strip().isdigit():
        with suppress(ValueError):
            stamp = pd.Timestamp(parse_stamp(label))
    if stamp is pd.NaT:
        raise DataError(
            f"{label!r} is not a time. Use numbers, datetimes or ISO 8601 text; lddr.read_table reads other spellings."
        )
    return stamp


def _out_of_order(label: Any, previous: Any) -> str:
    return (
        f"The time {label} does not come after {previous}. Rows must be in order of time, each time once; "
        "if the clocks went back, use stamps with a time zone."
    )
