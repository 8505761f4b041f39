"""From messages to rows: decode them, doubt their times, gather their readings."""

import math
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import cache
from typing import Any

from lddr.errors import listing
from lddr.io.options import TableOptions
from lddr.io.tags import fold_tag
from lddr.live.messages import Message, Stamp, Update
from lddr.live.rows.coverage import FIRST_ROWS, Coverage
from lddr.live.rows.decoding import Decoder
from lddr.live.rows.gate import Gate
from lddr.live.rows.gathering import Gatherer
from lddr.live.rows.offsets import Offsets
from lddr.live.rows.sensors import Sensors
from lddr.live.rows.stamps import Timeline
from lddr.live.tally import Skip, Tally

_FIRST_ROW_WAIT = 1.0  # seconds for which the first stamps wait for others to judge them by
_OTHER_KINDS = 3  # in a row, after which it was the first time that was wrong


class Intake:
    """Which rows come out depends on the order of the messages alone, unless one waits longer than `wait` seconds."""

    def __init__(
        self,
        sensors: Sensors,
        options: TableOptions,
        wait: float,
        tally: Tally,
        on_false_start: Callable[[], None],
        on_arrival: bool = False,
    ) -> None:
        self.sensors, self.options, self.wait, self.tally = sensors, options, wait, tally
        self.timeline = Timeline(sensors.model.time_unit if sensors.model else "s", options)
        is_held = cache(self._is_held)
        self.decoder = Decoder(sensors, self.timeline, options, tally, is_held, on_arrival)
        self.offsets = Offsets(sensors, self.timeline, tally.troubles, wait, is_held)
        self.gatherer = Gatherer(sensors, self.timeline, tally, is_held)
        self.gate = Gate(self.timeline, tally, self._take_back, self._drop, self.gatherer.heard_since)
        self.timeline.reference = self._reference
        self.coverage = Coverage(sensors, self.timeline, tally.troubles, all_held="*" in options.on_change)
        self.now = 0.0  # seconds spent listening
        self._on_false_start = on_false_start
        self._held_since = 0.0
        self._previous: Stamp | None = None  # the latest message's stamp, if that was not wild
        self._rows = self._readings = 0

    def take(self, message: Message) -> list[Update]:
        """The rows that this message completes."""
        rows = []
        for update in self.decoder.decode(message):
            if update.stamp == -math.inf or (message.retained and message.topic and self._is_first_value(update)):
                self.gatherer.keep_standing(update._replace(stamp=self.gatherer.closed))
                continue
            if message.retained and message.topic is None:
                self.gatherer.keep_standing(update)
                continue
            rows += self._gather(self._admit(update._replace(values=update.readings) if message.may_grow else update))
        if self.decoder.other_kinds >= _OTHER_KINDS and self.gate.young:
            self.tally.skip(Skip.WILD_TIME, "the first time was of another kind than those after it.")
            self.timeline.kind, self.decoder.other_kinds = None, 0
            self.gate.reset()
            self._take_back(-math.inf)
            return self.take(message)
        return rows

    def listened(self, seconds: float) -> list[Update]:
        """The rows that have now waited long enough."""
        self.now += seconds
        self.coverage.listened(seconds)
        patience = self.wait if self.sensors.learning else min(self.wait, _FIRST_ROW_WAIT)
        rows = []
        if self.gate.held and not self.gate.steps and self.now - self._held_since > patience:
            rows = self._gather(self.gate.release())
        elif self._others_are_silent() and self.gate.would_pass_the_present:
            rows = self._gather(self.gate.settle())
        self.offsets.look(self.now)
        wait = self.wait + self.timeline.step + self.offsets.majority_lag
        return rows + self._watched(self.gatherer.close(self.now - wait))

    def finish(self, resumable: bool) -> list[Update]:
        """The last rows, complete or not."""
        rows = self._gather(self.gate.finish(resumable)) + self._watched(self.gatherer.close(math.inf))
        if 0 < self._rows < FIRST_ROWS:
            self._name_the_unheard()
            self._advise()
        return rows

    def latest_label(self) -> Any:
        """That of the latest row; None before the first."""
        return None if self.gatherer.closed == -math.inf else self.timeline.label(self.gatherer.closed)

    def name_source(self, name: str, gap_advice: str) -> None:
        """For the troubles that are about it."""
        self.gatherer.source = self.coverage.source = name
        self.coverage.gap_advice = gap_advice

    def known_until(self, column: int) -> Any:
        """The label up to which no reading of this sensor is wanted any more; None before the first."""
        stamp = max(self.gatherer.closed, self.gatherer.seen.get(column, -math.inf))
        return None if stamp == -math.inf else self.timeline.label(stamp)

    def start_after(self, label: Any) -> None:
        """Skip everything up to a time that was reconciled elsewhere."""
        self.gatherer.start_after(self.timeline.adopt(label))
        self.gate.start_after(self.gatherer.closed)

    def get_state(self) -> dict[str, Any]:
        return {
            "times": [self.timeline.kind, self.timeline.offset],
            "csv": self.decoder.lines.get_state(),
            "gate": self.gate.get_state(),
            "rows": self.gatherer.get_state(),
            "coverage": self.coverage.get_state(),
            "offsets": self.offsets.get_state(),
            "origins": self.decoder.origins.get_state(),
        }

    def set_state(self, state: dict[str, Any], same_source: bool = True) -> None:
        self.timeline.kind, self.timeline.offset = state["times"]
        self.decoder.lines.set_state(state["csv"])
        self.gate.set_state(state["gate"])
        self.gatherer.set_state(state["rows"])
        if "coverage" in state:  # the first release kept none of these
            self.coverage.set_state(state["coverage"])
            self.offsets.set_state(state["offsets"])
            if same_source:
                self.decoder.origins.set_state(state["origins"])

    def _is_first_value(self, update: Update) -> bool:
        """What a broker retained of a tag that is sent on change may be days older than the first row."""
        return self.gate.newest is None and all(map(self.gatherer.is_held, update.values))

    def _reference(self) -> Stamp | None:
        """Where the sender is. After a restart, it may begin again from far back."""
        is_behind = self._previous is not None and (self.gate.newest is None or self.gatherer.catching_up)
        return self._previous if is_behind else self.gate.newest

    def _admit(self, update: Update) -> list[Update]:
        gate, newest, was_held = self.gate, self.gate.newest, len(self.gate.held)
        passed = gate.admit(update)
        if gate.newest is None or update.stamp <= gate.newest:
            self._previous = update.stamp
        if not was_held or gate.newest != newest:
            self._held_since = self.now
        elif len(gate.held) > was_held and self._others_are_silent():  # and these tags go on alone
            passed += gate.settle()
        return passed

    def _others_are_silent(self) -> bool:
        """Whether a few tags have jumped ahead, and the others have let a step and a wait go by."""
        step = self.timeline.step + self.timeline.seconds(max(self.gate.steps, default=0))
        return self.gate.holds_a_run and self.now - self._held_since > step + self.wait

    def _drop(self, update: Update) -> None:
        self.offsets.add_wild(update)
        self.offsets.count_wild(update, self.gate.newest, self.gatherer.source)

    def _gather(self, updates: list[Update]) -> list[Update]:
        for update in updates:
            self.offsets.add(update, self.now)
            if self.offsets.is_ahead(update) and self.gatherer.fullness > 0.5:  # else it would crowd the others out
                self.tally.skip(Skip.WILD_TIME, f"{self.timeline.text(update.stamp)} is too far ahead to wait for.")
                self.offsets.count_wild(update, self.gate.newest, self.gatherer.source)
            else:
                self.gatherer.add(update, self.now)
        self._readings += sum(len(update.values) for update in updates)
        return self._watched(self.gatherer.close())

    def _watched(self, rows: list[Update]) -> list[Update]:
        self._rows += len(rows)
        if self._rows - len(rows) < FIRST_ROWS <= self._rows:
            self._advise()
        return rows

    def _name_the_unheard(self) -> None:
        sensors, known = self.sensors, self.gatherer.seen.keys() | self.gatherer.standing.keys()
        if silent := [repr(tag) for at, tag in sensors.tags.items() if at not in known and at not in sensors.ignored]:
            self.tally.tell(f"Warning: no reading so far of {listing(silent)}. Check the tags.")

    def _advise(self) -> None:
        """Name the mistakes of setting up that no single message shows."""
        if 2 * self._readings < self._rows * len(self.gatherer.seen) and not self.timeline.step:
            self.tally.tell("Warning: most rows are half empty. If tags are stamped apart, give --resample STEP.")
        if self.timeline.kind == "number" and self.gatherer.closed > 1e11 and self.timeline.time_unit != "ms":
            self.tally.tell("Warning: the times look like milliseconds since 1970. If so, give --time-format unix-ms.")

    def _is_held(self, column: int) -> bool:
        names = [self.sensors.tags[column], *([self.sensors.model.names[column]] if self.sensors.model else [])]
        patterns = [fold_tag(pattern).replace("[", "[[]") for pattern in self.options.on_change]
        return any(fnmatchcase(fold_tag(name), pattern) for name in names for pattern in patterns)

    def _take_back(self, wild: Stamp) -> None:
        self.offsets.reset()
        was_written, forgotten = self.gatherer.take_back(wild)
        for update in forgotten if self.timeline.kind else ():
            self.offsets.count_wild(update, self.gate.newest, self.gatherer.source)
        if was_written:
            self.tally.tell("Warning: a row with a wrong time was written. The estimates start afresh.")
            self._on_false_start()
