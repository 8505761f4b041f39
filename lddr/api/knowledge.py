"""What people at the plant know, from the model's `[[known]]` or from a stream's command, as it bears on the rows."""

import math
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from lddr.arrays import Floats
from lddr.errors import DataError, OptionError, nearest
from lddr.io.clock import Clock, known_on
from lddr.io.times import parse_stamp
from lddr.model.plant import Known, Model


class Knowledge:
    def __init__(self, model: Model) -> None:
        self.model, self.told = model, list[Known]()
        self._timed: Model | None = None

    def __bool__(self) -> bool:
        return bool(self.model.known or self.told)

    def timed(self, clock: Clock) -> Model:
        """The model with all that is known, and its times as numbers on a `clock` that has seen a row."""
        if self._timed is None:
            model = replace(self.model, known=(*self.model.known, *self.told)) if self.told else self.model
            self._timed = known_on(model, clock)
        return self._timed

    def add(self, known: Known, clock: Clock) -> Known | None:
        """Gives it under the model's own names, or None if it was known already."""
        places = {key: v.name for v in self.model.variables if v.measured for key in (v.tag, v.name)}
        if known.what == "leak":
            places = {balance.name: balance.name for balance in self.model.balances}
        if known.where not in places:
            noun = "balance" if known.what == "leak" else "sensor"
            raise OptionError(f"{self.model.source} has no {noun} {known.where!r}.{nearest(known.where, places)}")
        known = replace(known, where=places[known.where])
        if clock.kind:  # a time of the wrong kind is refused now, and not at the next row
            try:
                known_on(replace(self.model, known=(known,), source="the command"), clock)
            except DataError as error:
                raise OptionError(str(error)) from None
        elif (known.start, known.until) != (None, None):
            raise OptionError("no row has come yet, so its times cannot be placed. Send it again after the first.")
        if known in (*self.model.known, *self.told):
            return None
        # The same entry with an end, or with another, takes the place of the one that was told before.
        self.told = [each for each in self.told if replace(each, until=known.until) != known] + [known]
        self._timed = None
        return known

    def blank_what_was_out(self, clock: Clock, times: Floats, before: float, cells: Floats) -> None:
        """`before` is the time of the row before. A mean is left out if any of its interval was."""
        for known in (each for each in self.timed(clock).known if each.what == "out"):
            index, (start, until) = self.model.place[known.where], _span(known)
            if self.model.variables[index].sampling in ("instant", "held", "total"):
                cells[(start <= times) & (times < until), index] = np.nan
            else:
                begins = np.r_[before if before > -math.inf else times[0], times[:-1]]
                cells[(start < times) & (begins < until), index] = np.nan

    def repairs(self, clock: Clock, times: Floats, before: float) -> dict[int, list[int]]:
        """By row: the sensors whose past says nothing of them from that row on."""
        found: dict[int, list[int]] = {}
        for known in self.timed(clock).known:
            if known.what in ("out", "recalibrated") and -math.inf < before < (start := _span(known)[0]) <= times[-1]:
                found.setdefault(int(np.searchsorted(times, start)), []).append(self.model.place[known.where])
        return found

    def notes(self, method: str) -> list[str]:
        kinds = sorted({each.what for each in self.model.known} & {"leak", "bias"})
        if method == "adaptive" or not kinds:
            return []
        return [
            f"The method {method!r} cannot honour a known {' or '.join(kinds)}. Only the totals take it into account."
        ]

    def get_state(self) -> list[list[Any]]:
        """It fits in JSON."""
        return [
            [k.what, k.where, *(t.isoformat() if isinstance(t, datetime) else t for t in (k.start, k.until))]
            for k in self.told
        ]

    def set_state(self, state: list[list[Any]]) -> None:
        """What names a place that the model no longer has is dropped."""
        places = {*self.model.names, *(balance.name for balance in self.model.balances)}
        self._timed, self.told = (
            None,
            [
                Known(what, where, *(parse_stamp(time) if isinstance(time, str) else time for time in times))
                for what, where, *times in state
                if where in places
            ],
        )


def _span(known: Known) -> tuple[Any, Any]:
    return -math.inf if known.start is None else known.start, math.inf if known.until is None else known.until
