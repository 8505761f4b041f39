"""What every source has: a thread of its own, and a bounded queue to the stream."""

import os
import queue
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from lddr.live.messages import MOST_BYTES, Message
from lddr.live.rows.intake import Intake
from lddr.live.tally import Tally

_CHUNK = 65_536


class Source(ABC):
    name: str
    connected = False
    gap_advice = ""  # what to check when rows are missing

    def __init__(self, capacity: int) -> None:
        # Messages; or None, for the end; or an error that ends the stream.
        self.inbox: queue.Queue[Sequence[Message] | Exception | None] = queue.Queue(capacity)
        self.closing = threading.Event()
        self.is_resumed = False  # whether an earlier run had input; set before it starts

    @property
    def is_listening(self) -> bool:
        """Silence closes rows only while this holds."""
        return self.connected

    def attach(self, intake: Intake) -> None:  # noqa: B027 (a broker keeps the position itself)
        """Called first, with what knows how far the stream has come."""

    @abstractmethod
    def start(self) -> None: ...

    def acknowledge(self, receipts: list[Any]) -> None:  # noqa: B027 (not every source has receipts)
        """These messages are safe."""

    def get_state(self, taken: list[Any]) -> dict[str, Any]:
        """Where to go on from, if no server keeps track. `taken` are the receipts that are not yet acknowledged."""
        return {}

    def set_state(self, state: dict[str, Any]) -> None:  # noqa: B027 (only a database is read from a position)
        """Called before it starts."""

    def close(self) -> None:
        self.closing.set()

    def deliver(self, item: Sequence[Message] | Exception | None) -> None:
        """Wait for room, which slows the sender down."""
        while not self.closing.is_set():
            try:
                return self.inbox.put(item, timeout=0.2)
            except queue.Full:
                continue
        return None


class StandardInput(Source):
    name = "standard input"

    def __init__(self, tally: Tally | None = None, on_arrival: bool = False) -> None:
        super().__init__(capacity=4)
        self.tally, self.on_arrival = tally or Tally(lambda notice: None), on_arrival

    def start(self) -> None:
        # The thread may outlive the stream, and the number of a closed descriptor goes to the next file opened.
        descriptor = os.dup(sys.stdin.fileno())
        self.tally.thread(lambda: self._read(descriptor)).start()

    def _read(self, descriptor: int) -> None:
        # Not through sys.stdin, whose lock a waiting thread would still hold when Python exits.
        unfinished = b""
        try:
            while not self.closing.is_set() and (chunk := os.read(descriptor, _CHUNK)):
                self.connected = True
                *lines, unfinished = (unfinished + chunk).replace(b"\r", b"\n").split(b"\n")
                unfinished = unfinished[: MOST_BYTES + 1]  # enough to be refused as too long
                arrived = time.time() if self.on_arrival else None
                self.deliver([Message(line, arrived=arrived) for line in lines if line])
        except OSError as error:
            self.deliver(error)
        finally:
            os.close(descriptor)
        arrived = time.time() if self.on_arrival else None
        self.deliver([Message(unfinished, arrived=arrived, receipt=UNFINISHED)] if unfinished else [])
        self.deliver(None)


# The receipt of a last line without its line end. If the sender was stopped along with the stream, it was cut short.
UNFINISHED = object()
