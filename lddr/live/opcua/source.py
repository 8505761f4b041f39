"""Readings from an OPC UA server. This browses, reads and subscribes; it never writes."""

import asyncio
import logging
import queue
import time
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState

from lddr.errors import OptionError, listing
from lddr.live.addresses import Address
from lddr.live.messages import Message
from lddr.live.opcua.history import UNANSWERED, History, Missed, stamp_of
from lddr.live.opcua.nodes import chosen_nodes, find_nodes
from lddr.live.opcua.security import Security
from lddr.live.opcua.session import Session
from lddr.live.rows.intake import Intake
from lddr.live.rows.sensors import Sensors
from lddr.live.settings import Settings
from lddr.live.sources import Source
from lddr.live.tally import Skip, Tally
from lddr.live.troubles import RECURRING, Kind

_TIMEOUT = 15  # seconds for an answer
_LONGEST_PAUSE = 5.0
_CHECK_SECONDS = 5.0  # between looks for nodes that have gone or come back, at least;
_CHECK_SHARE = 0.05  # and they take no more than this share of the time
_MOMENT = timedelta(seconds=1)  # a node that is further ahead has a wrong clock, and does not show what is recent
_CAPACITY = 100_000
# A request for history that hangs may take its session with it. Asking again at once would keep live readings out.
_HISTORY_REST = 600.0
_MOST_BROKEN_OFF = 2  # sessions in a row that end while the history is read
_UNTIL_NOW = "now is lost, but for the latest value"
_REFUSALS = ("BadUser", "BadIdentity", "BadCertificate", "BadSecurity")
_UNREADABLE = ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid", "BadNotReadable", "BadUserAccessDenied")
_OVERFLOW_BITS = 0x480  # of a status: the server's queue was full, and changes before this one were dropped


class OpcUaSource(Source):
    """A mistake in the settings ends a stream that has never read the server; after that, everything is retried.

    Each node stands alone: while one cannot be read, its sensor is missing and the others go on.
    """

    def __init__(self, address: Address, sensors: Sensors, settings: Settings, tally: Tally) -> None:
        super().__init__(_CAPACITY)
        self.name, self.sensors, self.tally, self.clock = str(address), sensors, tally, settings.timestamps
        self.chosen = chosen_nodes(settings.nodes, sensors)
        self.security = Security(address, settings.opcua_certificates, tally)
        self._thread = tally.thread(lambda: asyncio.run(self._until_closed()))
        self._sent: dict[int, datetime] = {}  # each column's latest stamp
        self._was_connected = False
        self._trouble = ""
        self._unanswered_until, self._broken_off = 0.0, 0
        # Of the present session:
        self._columns: dict[ua.NodeId, list[int]] = {}
        self._missing: dict[int, str] = {}  # why
        self._latest: dict[ua.NodeId, ua.DataValue] = {}
        self._fetched: set[ua.NodeId] = set()  # those whose latest reading came with the history
        self._held_back: list[tuple[ua.NodeId, ua.DataValue]] | None = None  # changes that wait for the history
        self._present = datetime.min.replace(tzinfo=UTC)  # the latest stamp of any node, on connecting
        # Its log is full of tracebacks for what is reported here in a line.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

    def attach(self, intake: Intake) -> None:
        self._intake = intake

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        super().close()
        if self._thread.is_alive():
            self._thread.join(timeout=3)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        if self._held_back is None:
            self._changed(node.nodeid, data.monitored_item.Value)
        elif len(self._held_back) < _CAPACITY:
            self._held_back.append((node.nodeid, data.monitored_item.Value))
        else:
            self._overflow(node.nodeid)

    def status_change_notification(self, status: Any) -> None:
        self.connected = False

    async def _until_closed(self) -> None:
        reading = asyncio.create_task(self._stay_connected())
        while not (self.closing.is_set() or reading.done()):
            await asyncio.sleep(0.1)
        reading.cancel()
        with suppress(asyncio.CancelledError):
            await reading

    async def _stay_connected(self) -> None:
        pause = 0.1
        while True:
            try:
                await self._session()
                pause, trouble = 0.1, "the connection was lost"
            except Exception as error:  # whatever a server or the network does, the answer is to try again
                trouble, is_mistake = _explained(error)
                if is_mistake and not self._was_connected:
                    return self.deliver(OptionError(f"{self.name}: {trouble}"))
            if trouble != self._trouble:
                self._trouble = trouble
                self.tally.tell(f"{self.name}: {trouble.rstrip('.')}. Trying again until it works.")
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _session(self) -> None:
        client = Client(self.name, timeout=_TIMEOUT, watchdog_intervall=_TIMEOUT)
        client.name = client.description = "lddr"
        client.session_timeout = 60_000  # so that a killed stream does not hold one of the server's few sessions
        await self.security.apply(client)
        await client.connect()
        try:
            session = Session(client, self)
            await self._begin(session)
            check_at = time.monotonic() + _CHECK_SECONDS
            while self.connected and client.state is UaClientState.CONNECTED and not session.is_stale:
                await asyncio.sleep(0.1)
                if (began := time.monotonic()) > check_at:
                    await self._check(session)
                    check_at = began + max(_CHECK_SECONDS, (time.monotonic() - began) / _CHECK_SHARE)
        finally:
            self.connected = False
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), timeout=2)

    async def _begin(self, session: Session) -> None:
        self._columns, self._missing, self._latest, self._fetched, self._held_back = {}, {}, {}, set(), []
        await self._attach(session, self.sensors.tags)
        problems = [why for column, why in self._missing.items() if column not in self.sensors.ignored]
        if problems and not (self._was_connected or self.is_resumed):
            raise OptionError(problems[0])
        self._was_connected = True
        self._report_missing(self._missing)
        await self._catch_up(session)
        held_back, self._held_back = self._held_back or [], None
        for change in held_back:
            self._changed(*change)
        self.connected, self._trouble = True, ""
        self.tally.tell(f"Listening to {self.name}.")

    async def _attach(self, session: Session, columns: Collection[int]) -> None:
        """Subscribe to the nodes of these columns. Those that fail are `_missing`."""
        nodes, self._missing = await find_nodes(session.client, self.sensors, self.chosen, columns)
        readings = await session.read([node for node in dict.fromkeys(nodes.values()) if node not in self._columns])
        refused = {node: r.StatusCode for node, r in readings.items() if _is_unreadable(r)}
        readable = [node for node in readings if node not in refused]
        stamps, soon = [self._stamp(readings[node]) for node in readable], datetime.now(UTC) + _MOMENT
        self._present = max([stamp for stamp in stamps if stamp < soon] or stamps or [self._present])
        for column, node in nodes.items():
            self._columns.setdefault(node, []).append(column)
        for node, status in (refused | await session.monitor(readable)).items():
            self._lose(node, status)

    async def _check(self, session: Session) -> None:
        """A server need not say that a node is gone, and never says that it is back."""
        if self._missing:
            await self._attach(session, list(self._missing))
        known = set(self._missing)
        for node, reading in (await session.read(list(self._columns))).items():
            if _is_unreadable(reading):
                self._lose(node, reading.StatusCode)
                await session.forget(node)
        self._report_missing(self._missing.keys() - known)

    def _lose(self, node: ua.NodeId, status: Any) -> None:
        self._latest.pop(node, None)
        for column in self._columns.pop(node):
            tag = self.sensors.tags[column]
            self._missing[column] = f"the node {node.to_string()} of {tag!r} cannot be read ({status.name}). Check it."

    def _report_missing(self, newly: Collection[int]) -> None:
        for column, tag in self.sensors.tags.items():
            if column in self._missing and column not in self.sensors.ignored:
                description = f"{self.name}: {self._missing[column]} The other sensors go on."
                self.tally.troubles.begin(Kind.NODE, tag, description)
            else:
                self.tally.troubles.end(Kind.NODE, tag)
        self._blank(newly, "BadNodeIdUnknown")

    async def _catch_up(self, session: Session) -> None:
        """Send what changed since each node was last read, as far as the server's history has it."""
        missed = {}
        for node, reading in (await session.read(list(self._columns))).items():
            since = self._known_until(self._columns[node][0])
            if since and self._stamp(reading) > since:
                missed[node] = Missed(since, reading)
        history = History(session, missed)
        if self.clock != "source":
            history.give_up(missed, "History goes by source time.")
        elif self._broken_off >= _MOST_BROKEN_OFF or time.monotonic() < self._unanswered_until:
            history.give_up(missed, UNANSWERED)
        was_asked = bool(history.kept)
        self._broken_off += 1  # unless it comes to its end
        await history.find()
        if history.kept:
            await self._replay(history)
        self._broken_off = 0
        if was_asked and UNANSWERED in history.lacking.values():
            self._unanswered_until = time.monotonic() + _HISTORY_REST
        losses = []
        for why in dict.fromkeys(history.lacking.values()):
            nodes = [node for node, reason in history.lacking.items() if reason == why]
            tags = listing(repr(self.sensors.tags[column]) for node in nodes for column in self._columns[node])
            since = min(missed[node].since for node in nodes)
            until = "the start of their history is lost" if nodes[0] in history.kept else _UNTIL_NOW
            losses.append(f"What {tags} read between {since} and {until}. {why}")
        if losses:
            self.tally.troubles.begin(Kind.OUTAGE, self.name, " ".join(losses), rows=1)

    async def _replay(self, history: History) -> None:
        missed, known = history.missed, dict[ua.NodeId, str]()
        self.tally.tell(f"Reading the history of {self.name} from {min(m.since for m in missed.values())}.")
        async for window in history.windows():
            # These changed at some time that is not known, so their last values do not hold through the outage.
            lacking = [node for node, why in history.lacking.items() if known.get(node) != why]
            known = dict(history.lacking)
            self._blank([column for node in lacking for column in self._columns[node]], "BadNoData")
            self.deliver([message for change in window for message in self._messages(*change)])
            while self.inbox.qsize():
                await asyncio.sleep(0.02)
        self._latest = {node: change.present for node, change in missed.items()}
        self._fetched = set(missed)

    def _changed(self, node: ua.NodeId, reading: ua.DataValue) -> None:
        if node not in self._columns:
            return
        stamp, before = self._stamp(reading), self._latest.get(node)
        if before and node in self._fetched and stamp < self._stamp(before):
            return
        self._fetched.discard(node)
        self._latest[node] = reading
        # An old first value, or a new one under the old stamp, makes no row but holds for the rows to come.
        column = self._columns[node][0]
        tag = self.sensors.tags[column]
        if before:
            standing = stamp == self._stamp(before)
        else:
            known = self._known_until(column)
            standing = stamp < self._present or bool(known and stamp <= known)
        standing = standing and self.clock != "arrival"
        if standing and before and _differ(before, reading):
            description = (
                f"{tag!r} changes while its time stays at {stamp}, so its changes make no rows. "
                "Give --timestamps server or arrival."
            )
            self.tally.troubles.begin(Kind.SAME_TIME, tag, description, rows=RECURRING)
        if reading.StatusCode and reading.StatusCode.value & _OVERFLOW_BITS == _OVERFLOW_BITS:
            description = f"The server dropped changes of {tag!r} before {stamp}: its queue was full."
            self.tally.troubles.begin(Kind.OVERFLOW, tag, description, rows=RECURRING)
        try:
            self.inbox.put_nowait(self._messages(node, reading, standing))
        except queue.Full:  # a server cannot be made to wait
            self._overflow(node)

    def _overflow(self, node: ua.NodeId) -> None:
        cause = "the server sends faster than rows are worked off."
        self.tally.skip(Skip.OVERFLOW, cause)
        self.tally.troubles.begin(Kind.OVERFLOW, self.name, f"Changes are dropped: {cause}", rows=RECURRING)

    def _messages(self, node: ua.NodeId, reading: ua.DataValue, standing: bool = False) -> list[Message]:
        status, stamp = reading.StatusCode, self._stamp(reading)
        quality = None if status is None or status.is_good() else status.name
        return [self._message(column, stamp, _value(reading), quality, standing) for column in self._columns[node]]

    def _blank(self, columns: Collection[int], quality: str) -> None:
        """End the values at which these sensors are held."""
        known = {column: stamp for column in columns if (stamp := self._known_until(column))}
        if known:
            self.deliver([self._message(column, stamp, None, quality, True) for column, stamp in known.items()])

    def _message(self, column: int, stamp: datetime, value: Any, quality: str | None, standing: bool) -> Message:
        if standing:  # it replaces whatever the stream holds
            stamp = max(stamp, self._known_until(column) or stamp)
        if stamp < datetime.now(UTC) + _MOMENT:  # else a wild stamp would hide what the next outage misses
            self._sent[column] = stamp
        fields = {"time": stamp, "tag": self.sensors.tags[column], "value": value, "quality": quality}
        return Message(fields, arrived=time.time(), retained=standing)

    def _known_until(self, column: int) -> datetime | None:
        stamps = self._intake.known_until(column), self._sent.get(column)
        return max((stamp for stamp in stamps if isinstance(stamp, datetime) and stamp.tzinfo), default=None)

    def _stamp(self, reading: ua.DataValue) -> datetime:
        return datetime.now(UTC) if self.clock == "arrival" else stamp_of(reading, self.clock == "server")


def _value(reading: ua.DataValue) -> Any:
    return reading.Value.Value if reading.Value else None


def _differ(one: ua.DataValue, other: ua.DataValue) -> bool:
    return one.StatusCode == other.StatusCode and str(_value(one)) != str(_value(other))


def _is_unreadable(reading: ua.DataValue) -> bool:
    return bool(reading.StatusCode and reading.StatusCode.name in _UNREADABLE)


def _explained(error: Exception) -> tuple[str, bool]:
    """The cause, and whether it lies in the settings."""
    if isinstance(error, OptionError):
        return str(error), True
    if isinstance(error, ua.UaStatusCodeError):
        status = ua.StatusCode(error.code).name
        if status.startswith(_REFUSALS):
            remedy = "Check the user (USER@HOST), LDDR_OPCUA_PASSWORD, and that the server trusts --opcua-cert."
            return f"the server refused the connection ({status}). {remedy}", True
        return f"the server answered {status}", False
    if isinstance(error, TimeoutError):
        return "no answer", False
    if isinstance(error, ConnectionRefusedError):
        return "connection refused", False
    return str(error) or type(error).__name__, False
