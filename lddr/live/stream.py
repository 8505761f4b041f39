"""The loop: take messages, work on rows, save, send, acknowledge. In that order, so a crash loses nothing."""

import queue
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from lddr.errors import DataError, OptionError
from lddr.live import events
from lddr.live.events import Event
from lddr.live.health.monitor import Monitor
from lddr.live.messages import Message, Update
from lddr.live.orders import Orders, parse_order
from lddr.live.rows.intake import Intake
from lddr.live.sinks import Sink
from lddr.live.sources import UNFINISHED, Source
from lddr.live.store import Saved, Store
from lddr.live.tally import Skip, Tally
from lddr.live.totals import Line, LiveTotals
from lddr.live.workers import Worker

_TICK = 0.1  # seconds between looks at the clock, the commands and the stop flag
_LINGER = 0.01  # seconds to wait for the rest of a burst, so that one save covers it
_TURN = 0.5  # seconds of work between saves, at most
_LAST_TURN = 2.0
PARTING_SECONDS = 5.0  # for which a stream that is told to stop waits for outputs that make no headway
_REST = 0.25  # seconds between saves, at least, which spares the disk;
_URGENT = 10  # unless this many messages await acknowledgement: a broker may send no more until then


@dataclass
class Stream:
    source: Source
    intake: Intake
    worker: Worker
    sinks: dict[str, Sink]  # "estimates", and maybe "events"
    tally: Tally
    store: Store | None
    orders: Orders
    identity: str  # by which a broker knows this stream after a restart
    asked_to_stop: Callable[[], bool] = lambda: False
    event_columns: list[str] = field(default_factory=lambda: events.COLUMNS)
    places: list[str] = field(default_factory=list)  # what is known of one server does not hold for another
    has_listened: bool = False
    monitor: Monitor | None = None
    totals: LiveTotals | None = None  # for the sink "totals"
    first_news: Sequence[Event] = ()

    _waiting: deque[Message] = field(default_factory=deque)
    _receipts: list[Any] = field(default_factory=list)
    _columns: list[str] = field(default_factory=list)
    _saved_at: float = 0.0
    _parting_since: float = 0.0
    _ended: bool = False
    _changed: bool = False
    _owes: bool = False  # the checkpoint holds lines that a restart would send again

    def run(self) -> None:
        """Until the input ends or the stream is asked to stop."""
        self._announce(self.first_news)
        self._commit()
        self.source.start()
        self.orders.start()
        while not (self.asked_to_stop() or self._ended):
            if self.tally.failure:
                raise self.tally.failure
            self._changed |= self.source.connected and not self.has_listened
            self.has_listened |= self.source.connected
            self._announce_troubles(self.intake.latest_label())
            for line in self.orders.new_lines():
                self._obey(line)
            if any(sink.is_full() for sink in self.sinks.values()):
                time.sleep(_TICK)
            else:
                self._turn(_TURN, patience=_TICK)
            if (self._changed or (self._owes and not self._unsent())) and self._is_due():
                self._commit()
            self._show()
        if not self._ended:
            self._turn(_LAST_TURN, patience=_LINGER)
        if not (self.asked_to_stop() and self.store):  # else unfinished rows wait in the checkpoint
            self._work(self.intake.finish(resumable=bool(self.store)))
        if self.totals and not self.store:
            self._add_totals(self.totals.finish(), self.totals.columns)
        self._part()
        if self.tally.troubles.has_changes:  # of the sinks themselves
            self._part()
        self._save()
        self._show(at_once=True)

    def _show(self, at_once: bool = False) -> None:
        if self.monitor:
            self.monitor.look(self.source, self.intake, self.worker, self.sinks.values(), at_once)

    def _part(self) -> None:
        self._announce_troubles(self.intake.latest_label())
        self._commit()
        for sink in self.sinks.values():
            sink.drain(self._gives_up)

    def _gives_up(self, headway_at: float) -> bool:
        if self.tally.failure:
            raise self.tally.failure
        if not self.asked_to_stop():
            return False
        self._parting_since = self._parting_since or time.monotonic()
        return time.monotonic() > max(self._parting_since, headway_at) + PARTING_SECONDS

    def _is_due(self) -> bool:
        return not self.store or len(self._receipts) >= _URGENT or time.monotonic() - self._saved_at > _REST

    def _commit(self) -> None:
        self._save()
        for sink in self.sinks.values():
            sink.send()
        self.source.acknowledge(self._receipts)
        self.orders.acknowledge()
        self._receipts, self._changed, self._saved_at = [], False, time.monotonic()

    def _save(self) -> None:
        if not self.store:
            return
        saved = {name: sink.save() for name, sink in self.sinks.items()}
        state = {
            "identity": self.identity,
            "intake": self.intake.get_state(),
            "outputs": {name: state for name, (state, _) in saved.items()},
            "source": self.source.get_state(self._receipts),
            "commands": self.orders.get_state(),
            "event_columns": self.event_columns,
            "places": self.places,
            "has_listened": self.has_listened or self.source.connected,
            "troubles": self.tally.troubles.get_state(),
        }
        checkpoint = self.worker.checkpoint()
        checkpoint.arrays.update(self.totals.get_state() if self.totals else {})
        self.store.write(Saved(checkpoint, state, {name: owed for name, (_, owed) in saved.items()}))
        self._owes = any(owed and not self.sinks[name].exactly_once for name, (_, owed) in saved.items())

    def _announce(self, news: Sequence[Event]) -> None:
        for event in news:
            self._changed = True
            self.tally.tell(events.log_line(event))
            if sink := self.sinks.get("events"):
                sink.add(sink.spelling.event({name: event[name] for name in self.event_columns}), self.event_columns)

    def _announce_troubles(self, label: Any) -> None:
        if self.tally.troubles.has_changes:
            self._announce([events.trouble_event(*change, label) for change in self.tally.troubles.changes()])

    def _turn(self, seconds: float, patience: float) -> None:
        until = time.monotonic() + seconds
        while time.monotonic() < until and (self._waiting or self._receive(patience)):
            patience = _LINGER
            if self._waiting:
                self._take(self._waiting.popleft())

    def _receive(self, patience: float) -> bool:
        if self._ended:
            return False
        try:
            item = self.source.inbox.get_nowait()
        except queue.Empty:
            began = time.monotonic()
            try:
                item = self.source.inbox.get(timeout=patience)
            except queue.Empty:
                if self.source.is_listening:
                    self._work(self.intake.listened(patience))
                return False
            if self.source.is_listening:
                self._work(self.intake.listened(min(patience, time.monotonic() - began)))
        if isinstance(item, Exception):
            raise item
        self._ended = item is None
        self._waiting.extend(item or ())
        return not self._ended

    def _take(self, message: Message) -> None:
        self._changed = True
        if not (message.receipt is UNFINISHED and self.asked_to_stop()):
            self._work(self.intake.take(message))
        if message.receipt is not None:
            self._receipts.append(message.receipt)

    def _work(self, rows: list[Update]) -> None:
        sink = self.sinks["estimates"]
        for row in rows:
            self._changed, label = True, self.intake.timeline.label(row.stamp)
            try:
                numbers, news = self.worker.process(label, row.values)
            except DataError as error:
                self.tally.skip(Skip.MALFORMED, str(error))
                continue
            if not self._columns:
                self._begin()
            sink.add(sink.spelling.row(self._columns, label, numbers), self._columns)
            self.tally.rows += 1
            self.tally.troubles.count_row()
            self.intake.coverage.add(row)
            if self.monitor:
                self.monitor.add(row)
            self._announce_troubles(label)
            self._announce(news)
            if self.totals:
                self._add_totals(self.totals.add(numbers), self.totals.columns)

    def _add_totals(self, lines: Iterable[Line], columns: list[str]) -> None:
        for label, numbers in lines:
            if sink := self.sinks.get("totals"):  # else only the live page wants them
                sink.add(sink.spelling.row(columns, label, numbers), columns)

    def _begin(self) -> None:
        """The first row settles the columns, and shows that older files may be replaced."""
        self._columns = ["time", *self.worker.columns()]
        if sink := self.sinks.get("events"):
            sink.add(b"", self.event_columns)
        if self.totals and "totals" in self.sinks:
            self.sinks["totals"].add(b"", self.totals.columns)

    def _obey(self, line: bytes) -> None:
        self._changed = True
        try:
            self._announce(self.worker.obey(parse_order(line), self.intake.latest_label()) if line else ())
        except OptionError as error:
            self.tally.tell(f"Command refused: {error}")

    def _unsent(self) -> bool:
        return any(sink.save()[1] for sink in self.sinks.values() if not sink.exactly_once)
