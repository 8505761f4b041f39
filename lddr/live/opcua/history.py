"""Fetch what changed during an outage from an OPC UA server's history, in order of time."""

from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from asyncua import ua

from lddr.live.opcua.session import Session

UNANSWERED = "The server does not answer requests for history."
_NONE = "The server has no history of them."
_WINDOW_VALUES = 200_000  # held at a time, if each node changes once a second
_INCLUSIVE = timedelta(milliseconds=1)  # the end of a request is left out
_NO_TIME = datetime(1602, 1, 1, tzinfo=UTC)  # OPC UA counts from 1601


def stamp_of(reading: ua.DataValue, by_server: bool = False) -> datetime:
    stamps = [reading.SourceTimestamp, reading.ServerTimestamp][:: -1 if by_server else 1]
    zoned = (stamp.replace(tzinfo=stamp.tzinfo or UTC) for stamp in stamps if stamp)
    return next((stamp for stamp in zoned if stamp > _NO_TIME), None) or datetime.now(UTC)


class Missed(NamedTuple):
    """A node that has changed since it was last read."""

    since: datetime
    present: ua.DataValue

    @property
    def until(self) -> datetime:
        return min(stamp_of(self.present), datetime.now(UTC) + timedelta(days=1)) + _INCLUSIVE


class History:
    def __init__(self, session: Session, missed: Mapping[ua.NodeId, Missed]) -> None:
        self.session, self.missed = session, missed
        self.kept = set(missed)  # those whose history can be read
        self.lacking: dict[ua.NodeId, str] = {}  # those whose changes are lost, in part or all, and why

    async def find(self) -> None:
        for node, missed in self.missed.items():
            since = missed.since + _INCLUSIVE
            with self._asking(node):
                if node in self.kept and not await self.session.has_history(node, since, missed.until + _INCLUSIVE):
                    self.give_up([node], _NONE)
            # A history that has no value from before the outage began within it, and has lost what came first.
            if node in self.kept and not await self._reaches_back(node, missed.since):
                self.lacking.setdefault(node, "The server's history of them does not reach back so far.")

    def give_up(self, nodes: Iterable[ua.NodeId], why: str) -> None:
        for node in [node for node in nodes if node in self.kept]:
            self.kept.remove(node)
            self.lacking[node] = why

    async def windows(self) -> AsyncIterator[list[tuple[ua.NodeId, ua.DataValue]]]:
        """The changes, and each node's present value, which may not be in the history yet.

        A node whose history fails leaves `kept`.
        """
        length = timedelta(seconds=_WINDOW_VALUES / len(self.missed))
        start, end = min(m.since for m in self.missed.values()), max(m.until for m in self.missed.values())
        while start < end:
            changes: list[tuple[datetime, ua.NodeId, ua.DataValue]] = []
            for node, missed in self.missed.items():
                first, last = max(start, missed.since), min(start + length, missed.until)
                if first < last:
                    readings = {stamp_of(r): r for r in [*await self._read(node, first, last), missed.present]}
                    changes += [(at, node, r) for at, r in readings.items() if first <= at < last and at > missed.since]
            yield [(node, reading) for _, node, reading in sorted(changes, key=lambda change: change[0])]
            start += length

    async def _read(self, node: ua.NodeId, start: datetime, end: datetime) -> list[ua.DataValue]:
        with self._asking(node):
            return await self.session.history(node, start, end) if node in self.kept else []
        return []

    async def _reaches_back(self, node: ua.NodeId, moment: datetime) -> bool:
        """Bounding values would tell too, but not every server gives them."""
        with self._asking(node), suppress(ua.UaStatusCodeError):
            return await self.session.has_history(node, moment, _NO_TIME)
        return False

    @contextmanager
    def _asking(self, node: ua.NodeId) -> Iterator[None]:
        try:
            yield
        except ua.UaStatusCodeError as error:
            status = ua.StatusCode(error.code).name
            is_absent = status in ("BadHistoryOperationUnsupported", "BadServiceUnsupported")
            self.give_up([node], _NONE if is_absent else f"The server refused to give their history ({status}).")
        except TimeoutError:  # the other nodes would each take as long, while the live readings wait
            self.give_up(self.missed, UNANSWERED)
