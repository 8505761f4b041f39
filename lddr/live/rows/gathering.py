"""Gather readings that arrive one by one, and not quite in order, into rows."""

import math
from bisect import insort
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from lddr.live.messages import BAD, Stamp, Update
from lddr.live.rows.sensors import Sensors
from lddr.live.rows.stamps import Timeline
from lddr.live.tally import Skip, Tally
from lddr.live.troubles import Kind

_MOST_OPEN_READINGS = 20_000
_FEWEST_OPEN_ROWS = 10
_REMEMBERED_ROWS, _REMEMBERED_CELLS = 1000, 1_000_000  # whichever is less
_REMEMBERED_READINGS = 1000  # of rows that are written, so that a second value for one of them is noticed
_ALL_READ = -1  # every bit is set

Reading = tuple[Stamp, float]


@dataclass(slots=True)
class _Row:
    stamp: Stamp
    opened: float = 0.0
    readings: dict[int, Reading] = field(default_factory=dict)
    waits_for: int = 0  # no column before this one is still to come
    half_full: float = 0.0  # when half of the sensors had reported, or the last of fewer

    def has_final(self, column: int) -> bool:
        """With --resample, a later reading may still replace one from before the end of the step."""
        return column in self.readings and self.readings[column][0] >= self.stamp


class Gatherer:
    """A row closes once every sensor has reported at or after its time, or it has waited long enough.

    `now` counts seconds spent listening, so a slow machine or a lost connection closes no row early. A sensor
    for which `is_held` is true sends on change only: its last value fills the rows in between.
    """

    def __init__(self, sensors: Sensors, timeline: Timeline, tally: Tally, is_held: Callable[[int], bool]) -> None:
        self.sensors, self.timeline, self.tally, self.is_held = sensors, timeline, tally, is_held
        self.source = "the input"
        self.closed: Stamp = -math.inf
        self.seen: dict[int, Stamp] = {}  # each sensor's latest stamp
        self.standing: dict[int, Reading] = {}  # each held sensor's latest reading
        self._open: dict[Stamp, _Row] = {}
        self._order: list[Stamp] = []
        self._recent: dict[Stamp, int] = {}  # the latest closed rows, with a bit for each column that was read
        self._forgotten: Stamp = -math.inf  # the latest closed row that is not among those
        self._written: dict[Stamp, _Row] = {}  # fewer of them, with their readings
        self.catching_up = False
        self._waiting_since = 0.0  # no row's wait began earlier

    def add(self, update: Update, now: float) -> None:
        stamp = self.timeline.snap(update.stamp)
        if stamp <= self.closed:
            skip: Skip | None = self._too_old(update, stamp)
            self.keep_standing(update)
        else:
            if stamp not in self._open:
                self._open[stamp] = _Row(stamp, now)
                insort(self._order, stamp)
            row = self._open[stamp]
            had = len(row.readings)
            skip = self._fill(row, update)
            if had < len(row.readings) and 2 * had < len(self.sensors.tags):
                row.half_full = now
        if self.catching_up:  # a row from the checkpoint waits while the sender repeats what came before it
            self._waiting_since, self.catching_up = now, skip is not None
        if skip is Skip.REPEATED and (first := self._open.get(stamp, self._written.get(stamp))):
            self._compare(update, first)
        if skip and update.values:
            self.tally.skip(skip, self._explain(skip, update))

    def keep_standing(self, update: Update) -> None:
        """A reading that is too old for any row may still be the latest of a held sensor."""
        for column, value in update.values.items():
            known = self.standing.get(column)
            if self.is_held(column) and not math.isnan(value) and (known is None or known[0] <= update.stamp):
                self.standing[column] = update.stamp, value

    def heard_since(self, stamp: Stamp) -> set[int]:
        return {column for column, latest in self.seen.items() if latest >= stamp} - self.sensors.ignored

    @property
    def open_rows(self) -> int:
        return len(self._order)

    @property
    def fullness(self) -> float:
        """Above 1, the oldest open row is closed to make room."""
        return self.open_rows / max(_FEWEST_OPEN_ROWS, _MOST_OPEN_READINGS // self.sensors.width)

    def close(self, opened_before: float = -math.inf) -> list[Update]:
        """The rows that are complete or were opened too long ago, in order."""
        rows = []
        while self._order:
            row = self._open[self._order[0]]
            began = max(row.opened, self._waiting_since)
            if not (began < opened_before or self._is_complete(row) or self.fullness > 1):
                break
            # A row that a fast clock opened early begins to wait when most tags have reached the row before it.
            self._waiting_since = max(began, row.half_full)
            del self._open[self._order.pop(0)]
            rows.append(self._closed(row))
        return rows

    def take_back(self, wild: Stamp) -> tuple[bool, list[Update]]:
        """Forget the times from `wild` on. Returns whether a row of theirs had been closed, and the open ones."""
        rows = (self._open[stamp] for stamp in self._order if stamp >= wild)
        forgotten = [Update(row.stamp, {at: value for at, (_, value) in row.readings.items()}) for row in rows]
        was_closed = self.closed >= wild and self.closed > -math.inf
        self._recent = {stamp: read for stamp, read in self._recent.items() if stamp < wild}
        self._written = {stamp: row for stamp, row in self._written.items() if stamp < wild}
        if was_closed:
            self.closed = max(self._recent, default=-math.inf)
        self._order = [stamp for stamp in self._order if stamp < wild]
        self._open = {stamp: self._open[stamp] for stamp in self._order}
        self.seen = {column: stamp for column, stamp in self.seen.items() if stamp < wild}
        # Held sensors will not say their values again.
        self.standing = {column: (-math.inf, value) for column, (_, value) in self.standing.items()}
        return was_closed, forgotten

    def start_after(self, stamp: Stamp) -> None:
        """Go on from rows that were gathered elsewhere."""
        self.closed = self._forgotten = stamp
        self.seen = dict.fromkeys(self.sensors.tags, stamp)

    def get_state(self) -> dict[str, Any]:
        written = self._written.values() if self.sensors.width <= _REMEMBERED_READINGS else ()
        return {
            "closed": self.closed,
            "seen": list(self.seen.items()),
            "standing": list(self.standing.items()),
            "open": [[stamp, list(self._open[stamp].readings.items())] for stamp in self._order],
            "written": [[row.stamp, list(row.readings.items())] for row in written],
            "recent": [self._forgotten, list(self._recent), list(map(hex, self._recent.values()))],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.closed, self.seen, self.standing = state["closed"], dict(state["seen"]), dict(state["standing"])
        self._open = {stamp: _Row(stamp, readings=dict(readings)) for stamp, readings in state["open"]}
        self._written = {stamp: _Row(stamp, readings=dict(readings)) for stamp, readings in state.get("written", ())}
        self._order, self.catching_up = list(self._open), True
        self._forgotten, stamps, masks = state.get("recent", (self.closed, (), ()))
        self._recent = {stamp: int(read, 16) for stamp, read in zip(stamps, masks, strict=True)}

    def _fill(self, row: _Row, update: Update) -> Skip | None:
        stamp, fresh = update.stamp, False
        for column, value in update.values.items():
            known = row.readings.get(column)
            if known is None or (not math.isnan(value) and (stamp > known[0] or math.isnan(known[1]))):
                row.readings[column] = stamp, value
            # A first reading for an earlier row shows that the tag's clock went back, so rows must wait for it again.
            if known is None or stamp > self.seen.get(column, -math.inf):
                self.seen[column] = stamp
            fresh = fresh or known is None or known[0] < stamp or row.readings[column] is not known
        return None if fresh else Skip.REPEATED

    def _is_complete(self, row: _Row) -> bool:
        sensors = self.sensors
        for column in range(row.waits_for, sensors.width):
            expected = column in sensors.tags and column not in sensors.ignored
            if expected and self.seen.get(column, -math.inf) < row.stamp and not row.has_final(column):
                row.waits_for = column
                return False
        return True

    def _compare(self, update: Update, row: _Row) -> None:
        """What is taken for a repeat may be another value: from a clock that stands still, or a second sender."""
        for column, value in update.values.items():
            stamp, first = row.readings.get(column, (None, math.nan))
            if stamp == update.stamp and 0 < abs(value - first) < math.inf:
                tag = self.sensors.tags[column]
                description = (
                    f"{tag!r} came with two values for {self.timeline.text(update.stamp)}. The first is used. "
                    "Check for a second sender, or a clock that stands still."
                )
                self.tally.troubles.lose(Kind.SAME_TIME, tag, description, 1)

    def _closed(self, row: _Row) -> Update:
        self.closed, self._written[row.stamp] = row.stamp, row
        if len(self._written) > max(1, _REMEMBERED_READINGS // self.sensors.width):
            del self._written[next(iter(self._written))]
        self.sensors.learning = False
        read = {column: reading for column, reading in row.readings.items() if not math.isnan(reading[1])}
        self._recent[row.stamp] = _ALL_READ if len(read) == len(self.sensors.tags) else sum(1 << at for at in read)
        if len(self._recent) > min(_REMEMBERED_ROWS, _REMEMBERED_CELLS // self.sensors.width):
            self._forgotten = next(iter(self._recent))
            del self._recent[self._forgotten]
        for column in filter(self.is_held, read):
            if column not in self.standing or self.standing[column][0] < read[column][0]:
                self.standing[column] = read[column]
        values = {at: value for at, (_, value) in (self.standing | read).items() if value != BAD}
        return Update(row.stamp, values, values.keys() - read.keys() if self.standing else ())

    def _too_old(self, update: Update, stamp: Stamp) -> Skip:
        """Whether it is late or repeated. What is late is lost, and so is counted in a trouble."""
        unheard = [column for column in update.values if update.stamp > self.seen.get(column, -math.inf)]
        if (read := self._recent.get(stamp)) is None:
            late = list(update.values) if stamp > self._forgotten else unheard  # the first: no such row was written
        else:
            late = [column for column in update.readings if not read >> column & 1]
            self._recent[stamp] |= sum(1 << column for column in late)  # if they come again, they are repeats
            self.seen |= {column: update.stamp for column in late if column not in unheard}  # a clock went back
            late = late or (unheard if self.timeline.step else [])
        if lost := (update.readings.keys() & late) - self.sensors.ignored:
            description = (
                f"The reading of {self.sensors.tags[min(lost)]!r} for {self.timeline.text(update.stamp)} came after "
                "that row, or a later one, was written. Raise --wait, or check the sender's clock."
            )
            self.tally.troubles.lose(Kind.LATE, self.source, description, len(lost))
        return Skip.LATE if late else Skip.REPEATED

    def _explain(self, skip: Skip, update: Update) -> str:
        what = "the readings" if len(update.values) > 1 else repr(self.sensors.tags[next(iter(update.values))])
        why = "came before" if skip is Skip.REPEATED else "came after that row, or a later one, was written"
        return f"{what} of {self.timeline.text(update.stamp)} {why}."
