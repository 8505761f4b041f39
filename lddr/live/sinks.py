"""Where lines go. A line enters the checkpoint before it goes out, so what has gone out is never taken back."""

import os
import shutil
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from lddr.errors import CheckpointError, OptionError
from lddr.io.atomic import unwritable
from lddr.live.locking import lock
from lddr.live.spelling import Spelling
from lddr.live.tally import Tally

_TAIL = 4096  # bytes by which a file is recognised

# Whether to wait no longer for a sink that last made headway at this time, because the stream has been told to stop.
GivesUp = Callable[[float], bool]


class Sink(ABC):
    exactly_once = False  # else a crash may repeat the lines that were last saved
    name = ""  # of a sink that is on a server

    def __init__(self, spelling: Spelling) -> None:
        self.spelling = spelling
        self.pending = bytearray()
        self.needs_header = True
        self.latest_label: Callable[[], Any] = lambda: None  # the stream's; set before it opens

    @property
    def has_lines(self) -> bool:
        """Whether, once open, it goes on from lines of an earlier run, whose columns it must then keep."""
        return bool(self.pending)

    @property
    def connected(self) -> bool:
        return True

    def add(self, line: bytes, columns: list[str]) -> None:
        if self.needs_header:
            self.pending += self.spelling.header(columns)
            self.needs_header = False
        self.pending += line

    def open(self, state: dict[str, Any] | None, owed: bytes, columns: list[str]) -> None:
        """Start, or carry on from a checkpoint's `state` and the lines that it may still have `owed`."""
        if owed and state and state["format"] == self.spelling.name:
            self.add(owed.removeprefix(self.spelling.header(columns)), columns)

    def save(self) -> tuple[dict[str, Any], bytes]:
        """What a checkpoint must hold: a state, and the lines that are not yet known to have arrived."""
        return {"format": self.spelling.name}, bytes(self.pending)

    @abstractmethod
    def send(self) -> None:
        """Send the pending lines."""

    def is_full(self) -> bool:
        """Whether the stream must pause. Raises if the lines will never be taken."""
        return False

    def drain(self, gives_up: GivesUp) -> None:  # noqa: B027 (a file has its lines at once)
        """Wait for what was sent to arrive."""

    @abstractmethod
    def close(self) -> None: ...


class GrowingFile(Sink):
    """A checkpoint holds the file's size and the lines that come next, so a restart can tell what is missing."""

    exactly_once = True

    def __init__(self, spelling: Spelling, path: str, checkpoint: str | None, tally: Tally) -> None:
        super().__init__(spelling)
        self.path, self.checkpoint, self.tally = Path(path), checkpoint, tally
        self.size = 0
        self.file: Any = None
        self._is_new = self._unsynced = False

    @property
    def has_lines(self) -> bool:
        return bool(self.size or self.pending)

    def open(self, state: dict[str, Any] | None, owed: bytes, columns: list[str]) -> None:
        is_new, self.file = not self.path.exists(), self._opened()
        self._is_new = is_new
        size = self.file.seek(0, os.SEEK_END)
        if size and state and "size" in state:
            self._carry_on(state, owed, size)
            self.needs_header = not self.size
        elif size and self.checkpoint:
            raise CheckpointError(
                f"{self.path}: it has lines that {self.checkpoint} knows nothing of. Move it away, or name a new file."
            )
        else:
            if state and state.get("size"):
                self.tally.tell(f"{self.path} is new. The earlier lines are in the file that was written before.")
            super().open(state, owed, columns)

    def save(self) -> tuple[dict[str, Any], bytes]:
        if self._unsynced:
            try:
                os.fsync(self.file.fileno())
            except OSError as error:
                raise self._failed(error) from None
            self._unsynced = False
        state, owed = super().save()
        return state | {"size": self.size, "tail": self._tail(self.size)}, owed

    def add(self, line: bytes, columns: list[str]) -> None:
        if not self.pending and self.size and self._was_rotated():
            self.file.close()
            self.file, self.size, self.needs_header = self._opened(), 0, True
        super().add(line, columns)

    def send(self) -> None:
        if not (self.size or self.needs_header):  # an older file is replaced only once the stream has begun
            self.file.truncate(0)
        if not self.pending:
            return
        try:
            self.file.write(self.pending)
            self.file.flush()
        except OSError as error:
            raise self._failed(error) from None
        self.size += len(self.pending)
        self._unsynced = True
        self.pending.clear()

    def close(self) -> None:
        if self.file:
            with suppress(OSError):  # a write that failed has been reported
                self.file.close()
            if self._is_new and self.needs_header:
                self.path.unlink(missing_ok=True)

    def _failed(self, error: OSError) -> OptionError:
        return OptionError(f"{self.path}: cannot be written ({error.strerror}). Mend that and restart.")

    def _opened(self) -> Any:
        try:
            file = self.path.open("a+b")
        except OSError as error:
            raise unwritable(self.path, error) from None
        return lock(file, self.path)

    def _was_rotated(self) -> bool:
        return not self.path.exists() or self.path.stat().st_size == 0

    def _carry_on(self, state: dict[str, Any], owed: bytes, size: int) -> None:
        saved = state["size"]
        self.file.seek(saved)
        there = self.file.read(len(owed))
        fits = size >= saved and self._tail(saved) == state["tail"] and state["format"] == self.spelling.name
        if not fits or not (saved or (owed and owed.startswith(there))):
            raise CheckpointError(
                f"{self.path}: this is not the file that {self.checkpoint} was writing, or it was edited. "
                "Move it away, and the stream goes on in a new one."
            )
        self.size = saved + (len(there) if owed.startswith(there) else 0)
        if size > self.size:
            self._set_aside_the_rest()
        self.pending += owed[self.size - saved :]
        self._unsynced = True
        self.send()  # at once, or the next checkpoint would mark the middle of a line

    def _set_aside_the_rest(self) -> None:
        """Only an older copy of the checkpoint, or another writer, leaves more in the file than was saved."""
        names = (self.path.with_name(f"{self.path.name}.cut{number}") for number in count(1))
        aside = next(name for name in names if not name.exists())
        self.file.seek(self.size)
        with aside.open("wb") as file:
            shutil.copyfileobj(self.file, file)
        self.file.truncate(self.size)
        self.tally.tell(f"Warning: {self.path} went on beyond {self.checkpoint}. Its end was moved to {aside}.")

    def _tail(self, size: int) -> int:
        self.file.seek(max(0, size - _TAIL))
        return zlib.crc32(self.file.read(min(size, _TAIL)))
