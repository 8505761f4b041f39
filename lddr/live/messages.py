"""What travels from a source to the rows: raw messages, and the updates that they decode to."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

# A number as the sender wrote it, or the microseconds since 1970 of a date.
Stamp = int | float

BLANK = math.nan
BAD = math.inf  # unlike a blank, it ends the value that a sensor was held at

MOST_BYTES = 4_000_000  # in one line or message; a row of 10,000 sensors takes a tenth of it


class Message(NamedTuple):
    payload: Any  # bytes, or the fields of a JSON message
    topic: str | None = None
    arrived: float | None = None  # seconds since 1970; only where arrival may stand in for a missing time
    receipt: Any = None  # goes back to the source once the message is safe
    retained: bool = False  # kept by the server from an earlier time
    may_grow: bool = False  # its blanks may yet be filled in, as by an UPDATE, so they are no reports


class Update(NamedTuple):
    """Readings of one moment, by column. A sensor may report `BLANK` or `BAD`; both are missing in the end."""

    stamp: Stamp
    values: dict[int, float]
    held: Collection[int] = ()  # in a finished row: the columns that were filled with an earlier value

    @property
    def readings(self) -> dict[int, float]:
        """Without the blanks."""
        return {column: value for column, value in self.values.items() if not math.isnan(value)}


class Malformed(Exception):
    """A message that cannot be used. It is counted, and the stream goes on."""


def excerpt(value: Any) -> str:
    """A sender's text for the log: short, and with no control characters."""
    text = repr(value[:200].decode(errors="replace") if isinstance(value, bytes) else value)
    return text if len(text) <= 80 else f"{text[:77]}..."
