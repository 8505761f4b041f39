"""From the labels of a result's index to the horizontal axis of a chart."""

from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lddr.arrays import Floats
from lddr.model.plant import SECONDS

_DATE_FORMATS = [
    {"dtickrange": [None, 999], "value": "%H:%M:%S.%L\n%-d %b %Y"},
    {"dtickrange": [1000, 59_999], "value": "%H:%M:%S\n%-d %b %Y"},
    {"dtickrange": [60_000, 86_399_999], "value": "%H:%M\n%-d %b %Y"},
    {"dtickrange": [86_400_000, 2_000_000_000], "value": "%-d %b\n%Y"},
]


def typed(index: pd.Index) -> pd.Index:
    """Numbers, stamps or durations, also where the labels were given as text or as Python objects."""
    if index.dtype.kind in "iufmM":
        return index
    index = pd.Index(index.tolist())
    if index.dtype.kind in "iufmM":
        return index
    zone = pd.Timestamp(index[0]).tz
    stamps = pd.to_datetime(index, format="ISO8601", utc=zone is not None)
    return stamps.tz_convert(zone) if zone else stamps


def positions(index: pd.Index) -> Floats:
    """Rising numbers for a `typed` index: microseconds for stamps and durations."""
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.as_unit("us").asi8.astype(float)
    return index.to_numpy(dtype=float)


class Timeline:
    """A record from its `first` label to its `last`.

    Plotly knows no time zones, and local time runs backwards once a year. So a whole chart keeps the offset
    from UTC of the last row.
    """

    def __init__(self, first: Any, last: Any, time_unit: str = "s") -> None:
        self.first, self.last, self.time_unit = first, last, time_unit
        self.has_dates = isinstance(last, pd.Timestamp)
        self.tick = 1e-6 if isinstance(last, pd.Timestamp | timedelta) else SECONDS[time_unit]  # of `positions`, in s
        self.offset: timedelta | None = last.utcoffset() if self.has_dates else None

    @classmethod
    def of(cls, index: pd.Index, time_unit: str = "s") -> "Timeline":
        return cls(index[0], index[-1], time_unit)

    def x(self, times: Floats) -> NDArray[Any]:
        """Where `positions` lie on the axis."""
        if self.has_dates:
            return times.astype(np.int64).astype("datetime64[us]") + np.timedelta64(self.offset or timedelta(0))
        return times / (SECONDS[self.time_unit] / self.tick)

    def at(self, label: Any) -> str | float:
        """Where one label lies on the axis."""
        return self.place(positions(pd.Index([label]))[0])

    def place(self, position: float) -> str | float:
        x = self.x(np.array([position]))[0]
        return str(x) if self.has_dates else float(x)

    def around(self, start: Any, end: Any, points: float) -> list[str | float]:
        """A range that shows a period, with enough before and after it to compare. An open `end` is None.

        The whole record is drawn with so many `points`, of which a brief period has a dozen on each side.
        """
        end = self.last if end is None else end
        margin = max(2 * (end - start), (self.last - self.first) * min(12 / points, 1 / 16))
        earliest = self.first if margin > start - self.first else start - margin
        return [self.at(earliest), self.at(self.last if margin > self.last - end else end + margin)]

    def axis(self) -> dict[str, Any]:
        span = {"range": [self.at(self.first), self.at(self.last)]} if self.last > self.first else {}
        if not self.has_dates:
            return span | {"type": "linear", "ticksuffix": f" {self.time_unit}", "hoverformat": ".9~g"}
        hover = "%Y-%m-%d %H:%M:%S" + (".%L" if self.last - self.first < timedelta(hours=1) else "")
        return span | {"type": "date", "tickformatstops": _DATE_FORMATS, "hoverformat": hover}

    def note(self) -> str:
        return "" if self.offset is None else f"Chart times are in {timezone(self.offset)}."
