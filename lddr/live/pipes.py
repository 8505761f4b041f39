"""Lines to standard output, or to a pipe or device by name. A reader that stops reading cannot freeze the stream."""

import queue
import sys
import threading
import time
from collections import deque
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from lddr.io.atomic import naming
from lddr.live.sinks import GivesUp, Sink
from lddr.live.spelling import Spelling
from lddr.live.tally import Tally
from lddr.live.troubles import Kind

BLOCKED_SECONDS = 10.0  # for which nothing may be read before that is a trouble
_MOMENT = 0.5  # for which the stream's loop waits for a write
_CHUNK = 4096  # bytes in a write, so that a slow reader shows headway


class Outlet:
    """The thread that writes to one pipe. Outputs that share the pipe share this, so their lines do not mix."""

    def __init__(self, path: str, tally: Tally) -> None:
        self.path, self.tally = path, tally
        self.name = "standard output" if path == "-" else path
        self.headway_at = time.monotonic()
        self._queue: queue.SimpleQueue[tuple[bytes, threading.Event] | None] = queue.SimpleQueue()
        self._latest = threading.Event()
        self._latest.set()
        self._thread = tally.thread(self._run)

    @property
    def is_behind(self) -> bool:
        return not self._latest.is_set()

    def start(self) -> None:
        if not self._thread.ident:
            self._thread.start()

    def write(self, lines: bytes) -> threading.Event:
        """Returns what is set once they are written."""
        was_behind, self._latest = self.is_behind, threading.Event()
        if not was_behind:
            self.headway_at = time.monotonic()
        self._queue.put((lines, self._latest))
        self._latest.wait(0 if was_behind else _MOMENT)
        return self._latest

    def close(self) -> None:
        self._queue.put(None)

    def _run(self) -> None:
        # Without a buffer, whose lock a blocked thread would still hold when Python exits.
        standard: Any = getattr(sys.stdout.buffer, "raw", sys.stdout.buffer)
        with naming(self.name), nullcontext(standard) if self.path == "-" else Path(self.path).open("ab", 0) as file:
            while item := self._queue.get():
                lines, written = memoryview(item[0]), item[1]
                while lines:
                    if count := file.write(lines[:_CHUNK]):
                        lines, self.headway_at = lines[count:], time.monotonic()
                    else:  # a full pipe that was opened so as not to block
                        time.sleep(0.01)
                written.set()


class Piped(Sink):
    def __init__(self, spelling: Spelling, outlet: Outlet) -> None:
        super().__init__(spelling)
        self.outlet, self.tally = outlet, outlet.tally
        self._under_way: deque[tuple[bytes, threading.Event]] = deque()

    @property
    def connected(self) -> bool:
        return not self.tally.troubles.has(Kind.BLOCKED, self.outlet.name)

    def open(self, state: dict[str, Any] | None, owed: bytes, columns: list[str]) -> None:
        super().open(state, owed, columns)
        self.outlet.start()

    def save(self) -> tuple[dict[str, Any], bytes]:
        state, pending = super().save()
        return state, self._unwritten() + pending

    def send(self) -> None:
        if self.pending:
            lines = bytes(self.pending)
            self.pending.clear()
            self._under_way.append((lines, self.outlet.write(lines)))
            self._unwritten()

    def is_full(self) -> bool:
        outlet = self.outlet
        if outlet.is_behind and time.monotonic() - outlet.headway_at > BLOCKED_SECONDS:
            self.name = outlet.name  # from now on, the status lists it among the connections
            description = f"Nothing is read from {outlet.name}, so the stream pauses. Check the program that reads it."
            self.tally.troubles.begin(Kind.BLOCKED, outlet.name, description)
        else:
            self.tally.troubles.end(Kind.BLOCKED, outlet.name)
        return outlet.is_behind

    def drain(self, gives_up: GivesUp) -> None:
        while self.outlet.is_behind and not gives_up(self.outlet.headway_at):
            time.sleep(0.01)
        if count := self._unwritten().count(b"\n"):
            self.tally.tell_once(
                f"Warning: up to {count:,} lines were not read from {self.outlet.name}. A checkpoint keeps them."
            )

    def close(self) -> None:
        self.outlet.close()

    def _unwritten(self) -> bytes:
        while self._under_way and self._under_way[0][1].is_set():
            self._under_way.popleft()
        return b"".join(lines for lines, _ in self._under_way)
