"""What goes wrong between the plant and the stream, as opposed to a fault at the plant."""

import threading
from collections import Counter
from collections.abc import Iterable
from dataclasses import astuple, dataclass
from enum import StrEnum
from typing import Any

from lddr.diagnosis.quantities import counted

RECURRING = 5  # rows without a repeat, after which a trouble that comes in single cases is over


class Kind(StrEnum):
    NO_DATA = "no-data"
    GAP = "gap"
    SILENT = "silent"
    CLOCK = "clock"
    SAME_TIME = "same-time"
    TWO_TOPICS = "two-topics"
    SESSION_LOST = "session-lost"
    UNSTABLE = "unstable"
    QOS_0 = "qos-0"
    QUOTA = "quota"
    NODE = "node"
    OVERFLOW = "overflow"
    OUTAGE = "outage"
    DATABASE = "database"
    LATE = "late"
    BLOCKED = "blocked"


_CLEARED = {
    Kind.NO_DATA: "Rows come from {} again.",
    Kind.GAP: "Rows from {} follow each other again.",
    Kind.SILENT: "{!r} is no longer missed.",
    Kind.CLOCK: "The times of {!r} agree with the others again.",
    Kind.SAME_TIME: "{!r} no longer has two values for one time.",
    Kind.TWO_TOPICS: "{!r} comes on one topic again.",
    Kind.SESSION_LOST: "Messages come from {} again.",
    Kind.UNSTABLE: "The connection to {} holds again.",
    Kind.QOS_0: "{} allows QoS 1 again.",
    Kind.QUOTA: "{} takes messages again.",
    Kind.NODE: "The node of {!r} is no longer missed.",
    Kind.OVERFLOW: "Changes of {!r} are no longer dropped.",
    Kind.DATABASE: "{} answers again.",
    Kind.OUTAGE: "Readings come from {} again.",
    Kind.LATE: "Readings from {} come in time again.",
    Kind.BLOCKED: "Lines are read from {} again.",
}


@dataclass(slots=True)
class Trouble:
    kind: str
    location: str  # a tag, or an address
    description: str
    rows_left: int = 0  # after which it clears by itself; 0 if it lasts until it is ended
    lost: int = 0  # the readings that it has cost, where they can be counted

    @property
    def when_cleared(self) -> str:
        cost = f" It cost {counted(self.lost, 'reading')}." if self.lost else ""
        return _CLEARED[Kind(self.kind)].format(self.location) + cost


class Troubles:
    """Any thread may begin or end a trouble, as often as it likes. The stream makes an event of each change."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()  # begun in this run, by kind
        self._active: dict[tuple[str, str], Trouble] = {}
        self._changes: list[tuple[Trouble, bool]] = []
        self._lock = threading.RLock()

    def begin(self, kind: Kind, location: str, description: str, rows: int = 0) -> None:
        """With `rows`, it ends once that many rows are written without its being begun again."""
        with self._lock:
            if trouble := self._active.get((kind, location)):
                trouble.rows_left = rows
            else:
                self._active[kind, location] = trouble = Trouble(kind.value, location, description, rows)
                self._changes.append((trouble, True))
                self.counts[kind.value] += 1

    def lose(self, kind: Kind, location: str, description: str, readings: int) -> None:
        """Count readings that were left out. Unless their trouble lasts anyway, it ends when that stops recurring."""
        with self._lock:
            if not self.lasts(kind, location):
                self.begin(kind, location, description, RECURRING)
            self._active[kind, location].lost += readings

    def end(self, kind: str, location: str) -> None:
        with self._lock:
            if trouble := self._active.pop((kind, location), None):
                self._changes.append((trouble, False))

    def __bool__(self) -> bool:
        return bool(self._active)

    def has(self, kind: Kind, location: str) -> bool:
        return (kind, location) in self._active

    def lasts(self, kind: Kind, location: str) -> bool:
        """Whether it is active, and will not clear by itself."""
        trouble = self._active.get((kind, location))
        return bool(trouble and not trouble.rows_left)

    def active(self) -> list[Trouble]:
        with self._lock:
            return list(self._active.values())

    def count_row(self) -> None:
        for trouble in self.active() if self._active else ():
            with self._lock:
                if trouble.rows_left == 1:
                    self.end(trouble.kind, trouble.location)
                elif trouble.rows_left:
                    trouble.rows_left -= 1

    @property
    def has_changes(self) -> bool:
        return bool(self._changes)

    def changes(self) -> list[tuple[Trouble, bool]]:
        """Since the last call: each trouble, and whether it began or ended."""
        with self._lock:
            changes, self._changes = self._changes, []
        return changes

    def get_state(self) -> dict[str, Any]:
        with self._lock:
            return {
                "active": [astuple(trouble) for trouble in self._active.values()],
                "untold": [(astuple(trouble), began) for trouble, began in self._changes],
            }

    def set_state(self, state: dict[str, Iterable[Any]]) -> None:
        self._active = {(kind, location): Trouble(kind, location, *rest) for kind, location, *rest in state["active"]}
        self._changes = [(Trouble(*fields), began) for fields, began in state["untold"]]
