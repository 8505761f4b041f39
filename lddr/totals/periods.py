"""Cut the time line into periods that follow the local calendar."""

import math
import re
from dataclasses import replace
from datetime import time, timedelta
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.errors import OptionError
from lddr.io.clock import Clock
from lddr.model.plant import SECONDS

Period = str | float | timedelta | None
Start = str | timedelta | time | None

MOST_PERIODS = 200_000
_WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
_SECONDS = SECONDS | {"H": 3600.0, "D": 86400.0, "W": 7 * 86400.0} | {f"W-{day}": 7 * 86400.0 for day in _WEEKDAYS}
_MONTHS = {letter + end: count for letter, count in (("M", 1), ("Q", 3), ("Y", 12)) for end in ("", "S", "E")}


class Periods:
    """Period 0 begins at `start` on the first day, or on the first of its week, month, quarter or year.

    Lengths above an hour are read off the wall clock, so a day on which the clocks change has 23 or 25 hours.
    Times without a date count from zero. With no `period`, there is one period without end.
    """

    def __init__(self, period: Period, start: Start, time_unit: str) -> None:
        self.period, self.unit = period, SECONDS[time_unit]
        self.seconds, self.months, self.weekday = math.inf, 0, -1
        if period is not None:
            self._read(period)
        elif start is not None:
            raise OptionError("The start of a period is given, but no period. Give one, such as D or 8h.")
        self.start = self._seconds_past_midnight(start)
        self.first = 0.0  # a time on the first day

    def notes(self, clock: Clock) -> list[str]:
        """An offset is no zone: it knows nothing of summer time."""
        if self.period is None or self.seconds <= 3600 or not isinstance(clock.zone, int) or not clock.zone:
            return []
        return [
            f"Periods follow the first stamp's own offset, {clock.label(0.0).tzname()}, all year. "
            "For a zone with summer time, give --timezone."
        ]

    def edge(self, number: int, clock: Clock) -> float:
        """When a period begins, in the time of a `clock` that has seen the first row."""
        if self.period is None:
            return math.inf if number > 0 else -math.inf
        if clock.kind in ("naive", "zoned"):
            return clock.time(self._stamp(number, clock.label(self.first)))
        if self.months:
            raise OptionError(f"The period {self.period!r} needs times with a date. Give a length, such as 30D.")
        return (self.start + number * self.seconds - clock.origin / 1e9) / self.unit

    def number_at(self, moment: float, clock: Clock) -> int:
        """The period in which the interval after `moment` begins."""
        if self.period is None:
            return 0
        number = math.floor((moment - self.edge(0, clock)) * self.unit / self.seconds)
        while self.edge(number, clock) > moment:
            number -= 1
        while self.edge(number + 1, clock) <= moment:
            number += 1
        return number

    def edges(self, begin: float, end: float, clock: Clock) -> Floats:
        """The times within (begin, end] at which a period begins. An edge and a stamp may differ by rounding."""
        if self.period is None:
            return np.empty(0)
        first, last = (self.number_at(moment + 1e-9 * self.seconds / self.unit, clock) for moment in (begin, end))
        if last - first > MOST_PERIODS:
            raise OptionError(f"The period {self.period!r} gives over {MOST_PERIODS:,} totals. Lengthen it.")
        return np.array([self.edge(number, clock) for number in range(first + 1, last + 1)])

    def spans(self, times: Floats, clock: Clock) -> pd.DataFrame:
        """`start`, `end` and `covered` of the periods that the rows cover between `times`, under their beginnings."""
        numbers = [self.number_at(middle, clock) for middle in ((times[:-1] + times[1:]) / 2).tolist()]
        edges, ends = (np.array([self.edge(number + later, clock) for number in numbers]) for later in (0, 1))
        begins = np.where(np.isfinite(edges), edges, times[:-1])
        if not all(time.is_integer() for time in np.r_[begins, times].tolist()):
            clock = replace(clock, whole_numbers=False)
        labels, index = (
            [clock.label(time) for time in times],
            pd.Index([clock.label(time) for time in begins], name="time"),
        )
        shares = np.diff(times) / (ends - begins)
        covered = np.where(shares > 0, shares.round(9).clip(max=1), 1.0)
        return pd.DataFrame({"start": labels[:-1], "end": labels[1:], "covered": covered}, index)

    def _stamp(self, number: int, first: pd.Timestamp) -> pd.Timestamp:
        def local(wall: pd.Timestamp) -> pd.Timestamp:
            return wall.tz_localize(first.tz, ambiguous=True, nonexistent="shift_forward")

        day, start = first.tz_localize(None).normalize(), pd.Timedelta(seconds=self.start)
        if self.months:
            step = self.months if self.months in (3, 12) else 1
            day = day.replace(month=first.month - (first.month - 1) % step, day=1)
            return local(day + pd.DateOffset(months=number * self.months) + start)
        if self.weekday >= 0:
            day -= pd.Timedelta(days=(day.weekday() - self.weekday) % 7)
        elapsed = number * pd.Timedelta(seconds=self.seconds)
        return local(day + start) + elapsed if self.seconds <= 3600 else local(day + start + elapsed)

    def _read(self, period: Any) -> None:
        count, unit = math.nan, ""
        if isinstance(period, timedelta):
            count, unit = period.total_seconds(), "s"
        elif match := re.fullmatch(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)?\s*([A-Za-z-]*)\s*", str(period)):
            count, unit = float(match[1] or (1 if match[2] else "nan")), match[2]
        if unit in _MONTHS and count.is_integer():
            self.months = int(count) * _MONTHS[unit]
            self.seconds = self.months * 30.44 * 86400
        else:
            self.seconds = count * (_SECONDS.get(unit, math.nan) if unit else self.unit)
            self.weekday = _WEEKDAYS.index(unit[2:] or "MON") if unit[:1] == "W" and unit in _SECONDS else -1
        if not 1e-6 <= self.seconds <= 100 * 366 * 86400:
            raise OptionError(
                f"{period!r} is not a period. Write a length such as 15min, 8h, D or 7D, "
                "or W, MS, QS or YS for the calendar's weeks, months, quarters or years."
            )

    def _seconds_past_midnight(self, start: Any) -> float:
        if isinstance(start, timedelta):
            return start.total_seconds()
        if match := re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", str(start or "0:00").strip()):
            return 3600.0 * int(match[1]) + 60 * int(match[2]) + int(match[3] or 0)
        raise OptionError(f"A period cannot start at {start!r}. Give a time of day, such as 06:00.")
