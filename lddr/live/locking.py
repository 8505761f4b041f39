"""Keep two streams from writing one file."""

import sys
from pathlib import Path
from typing import IO

from lddr.errors import OptionError


def lock(file: IO[bytes], name: Path) -> IO[bytes]:
    """Hold `file` until it is closed or the process dies. Windows has no such lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise OptionError(f"{name}: another lddr stream is writing it. Stop that one first.") from None
        except OSError:  # some network file systems have no locks
            pass
    return file
