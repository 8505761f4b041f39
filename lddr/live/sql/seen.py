"""Which rows of a table have been passed on. It is kept in the checkpoint, so a restart neither skips nor repeats."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

# How far back a poll looks: this many distinct keys, or fewer if their rows have too many cells.
MOST_KEYS, FEWEST_KEYS, MOST_CELLS = 200, 3, 20_000

_MICROSECOND = timedelta(microseconds=1)
# The types of key that JSON lacks, by name: how each is spelt, and how it is read back.
_SPELLINGS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "datetime": (str, datetime.fromisoformat),
    "date": (str, date.fromisoformat),
    "time": (str, time.fromisoformat),
    "timedelta": (lambda key: key // _MICROSECOND, lambda count: count * _MICROSECOND),
    "Decimal": (str, Decimal),
    "UUID": (str, UUID),
    "bytes": (bytes.hex, bytes.fromhex),
}


class Seen:
    """A digest of each row from the key `floor` on. A key is a value of the column by which the table is followed."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        self.floor = _decoded(state["floor"]) if state else None
        self.digests = {_decoded(key): set(digests) for key, digests in state["seen"]} if state else {}

    def __len__(self) -> int:
        return sum(map(len, self.digests.values()))

    def add(self, key: Any, digest: int) -> None:
        self.digests.setdefault(key, set()).add(digest)

    def newest_first(self) -> list[Any]:
        return sorted(self.digests, key=rank, reverse=True)

    def look_back(self, keys: Sequence[Any], width: int) -> Any:
        """The floor for a look back from the first of `keys`, which fall. It is the present one if they are few."""
        cells = 0
        for count, key in enumerate(keys, 1):
            cells += width * len(self.digests[key])
            if count == MOST_KEYS or (count >= FEWEST_KEYS and cells > MOST_CELLS):
                return key
        return self.floor

    def forget_before(self, floor: Any) -> None:
        self.floor, lowest = floor, rank(floor)
        self.digests = {key: digests for key, digests in self.digests.items() if rank(key) >= lowest}

    def get_state(self) -> dict[str, Any]:
        seen = [[_encoded(key), sorted(digests)] for key, digests in self.digests.items()]
        return {"floor": _encoded(self.floor), "seen": seen}


def as_key(cell: Any) -> Any:
    """Python compares two times of one zone by the wall clock, so an instant is put in UTC. NaN sorts last."""
    if isinstance(cell, datetime):
        return cell.astimezone(UTC) if cell.tzinfo else cell
    return cell if cell == cell else math.inf


def can_be_key(cell: Any) -> bool:
    return isinstance(cell, int | float | str) or type(cell).__name__ in _SPELLINGS


def rank(key: Any) -> tuple[bool, bool, Any]:
    """A column of SQLite may hold numbers, text and bytes, which it sorts in that order."""
    return isinstance(key, bytes), isinstance(key, str), key


def _encoded(key: Any) -> Any:
    name = type(key).__name__
    return [name, _SPELLINGS[name][0](key)] if name in _SPELLINGS else key


def _decoded(key: Any) -> Any:
    return as_key(_SPELLINGS[key[0]][1](key[1])) if isinstance(key, list) else key
