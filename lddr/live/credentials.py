"""Passwords come from the environment or a file, never from the command line."""

import os
from pathlib import Path
from typing import NamedTuple

from lddr.errors import OptionError


class Certificates(NamedTuple):
    """Paths, as the user gave them."""

    trusted: str | None = None  # MQTT: the authority. OPC UA: the server's own certificate
    own: str | None = None
    key: str | None = None


def secret(name: str) -> str | None:
    """The environment's `name`, or the first line of the file that its `name`_FILE points to."""
    if path := os.environ.get(f"{name}_FILE"):
        try:
            return Path(path).read_text(encoding="utf-8-sig").split("\n")[0]
        except (OSError, UnicodeDecodeError):
            # Not named, in case the password itself was put there.
            raise OptionError(f"{name}_FILE does not point to a text file that can be read. Check it.") from None
    return os.environ.get(name)


def file_content(path: str, flag: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise OptionError(f"{flag} {path}: cannot be read ({error.strerror}). Check the path.") from None
