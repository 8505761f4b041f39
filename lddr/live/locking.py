"""Keep two streams from writing one file."""

import sys
from pathlib import Path
from typing import IO

from lddr.errors import OptionError

# Windows locks a range of bytes, and keeps readers out of it too. So the lock is on a byte that no file reaches.
_FAR_BYTE = 2**40


def lock(file: IO[bytes], name: Path) -> IO[bytes]:
    """Hold `file` until it is closed or the process dies."""
    try:
        _hold(file)
    except (BlockingIOError, PermissionError):
        file.close()
        raise OptionError(f"{name}: another lddr stream is writing it. Stop that one first.") from None
    except OSError:  # some network file systems have no locks
        pass
    return file


def _hold(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        position = file.tell()
        try:
            file.seek(_FAR_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        finally:
            file.seek(position)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
