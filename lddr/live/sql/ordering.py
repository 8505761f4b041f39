"""How the order of a table's key relates to time: which keys are behind the stream, and in what order rows go on."""

import math
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile
from typing import Any

from lddr.live.messages import Malformed, Stamp
from lddr.live.rows.intake import Intake
from lddr.live.rows.stamps import Timeline

Fields = dict[str, Any]  # of a row's message

_NEVER = math.inf, math.inf
# A local time that is further behind the stream than this is of the second hour, and not a late one of the first.
_LATEST_ROW = 5 * 60 * 10**6


class Ordering(ABC):
    def __init__(self, intake: Intake, keys: Timeline) -> None:
        self.intake, self.timeline, self.keys = intake, intake.timeline, keys

    def passed(self, keys: Sequence[Any], is_crowded: bool) -> list[Any]:
        """Of `keys`, which fall, those from the first that no new row should sort below.

        A key in the future is not passed, nor a local time until the clock has shown it for the last time. But if
        there are too many rows to remember, every key up to the present is.
        """
        if is_crowded:
            limit = max(self._position(keys, is_crowded), self.keys.present())
            return list(dropwhile(lambda key: self.span(key)[0] > limit, keys))
        limit = min(self._position(keys, is_crowded), self.keys.present())
        return list(dropwhile(lambda key: self.span(key)[1] > limit, keys))

    def span(self, key: Any) -> tuple[Stamp, Stamp]:
        """The first and last instant whose rows can sort at this key. Text sorts by the clock, whatever its offset."""
        first, last = self.keys.instants(key) or _NEVER
        return self.keys.twins(first) if isinstance(key, str) and first < math.inf else (first, last)

    def is_mixed(self, key: Any) -> bool:
        """Whether rows near this key are out of order, so that they must be arranged together."""
        return False

    @abstractmethod
    def arranged(self, keys: Sequence[Any], rows: Sequence[Fields]) -> Sequence[int]:
        """The positions of `rows`, in the order for the stream. One that is left out has no certain time."""

    @abstractmethod
    def _position(self, keys: Sequence[Any], is_crowded: bool) -> Stamp: ...


class ByTime(Ordering):
    """The key is the rows' time. The table's position is the stream's, so no wild stamp can move it."""

    def __init__(self, intake: Intake) -> None:
        super().__init__(intake, intake.timeline)

    def is_mixed(self, key: Any) -> bool:
        if not self.timeline.local_zone:
            return False
        first, last = self.span(key)
        return first < last

    def arranged(self, keys: Sequence[Any], rows: Sequence[Fields]) -> Sequence[int]:
        """A local time that comes twice is replaced by its instant, if that can be told.

        It is the second if the stream has passed the first. Otherwise it is the first, unless its tag's rows show
        that the second had come by the time of this look: then the two hours are mixed beyond repair.
        """
        if not any(map(self.is_mixed, set(keys))):
            return range(len(rows))
        spans = [self.timeline.instants(row["time"]) or _NEVER for row in rows]
        front = -math.inf if self.intake.gate.newest is None else self.intake.gate.newest - _LATEST_ROW
        reached: dict[Any, Stamp] = defaultdict(lambda: -math.inf)  # by each tag, at least
        for (tag, (first, last)), count in Counter(zip((row.get("tag") for row in rows), spans, strict=True)).items():
            if first < math.inf:
                reached[tag] = max(reached[tag], last if count > 1 or first < front else first)
        stamps = {}
        for position, (row, (first, last)) in enumerate(zip(rows, spans, strict=True)):
            if first == last:
                stamps[position] = first
            elif first < front or reached[row.get("tag")] < last:
                stamps[position] = last if first < front else first
                row["time"] = self.timeline.instant(stamps[position])
        return sorted(stamps, key=stamps.__getitem__)

    def _position(self, keys: Sequence[Any], is_crowded: bool) -> Stamp:
        return self.intake.gatherer.closed


class ByColumn(Ordering):
    """The key is a rising id, or the stamp of each row's latest change."""

    def passed(self, keys: Sequence[Any], is_crowded: bool) -> list[Any]:
        if keys and not self.keys.kind:
            with suppress(Malformed):
                self.keys.read(keys[len(keys) // 2])
        return super().passed(keys, is_crowded) if self.keys.kind in ("zoned", "naive") else list(keys)

    def arranged(self, keys: Sequence[Any], rows: Sequence[Fields]) -> Sequence[int]:
        """Ids give the order in which rows were logged. A change stamp puts a row that was updated after later ones."""
        if all(isinstance(key, int) for key in keys):
            return range(len(rows))
        spans = [self.timeline.instants(row["time"]) or _NEVER for row in rows]
        if any(first < last for first, last in spans):  # only the order of the changes tells the two hours apart
            return range(len(rows))
        return sorted(range(len(rows)), key=spans.__getitem__)

    def _position(self, keys: Sequence[Any], is_crowded: bool) -> Stamp:
        present = self.keys.present()
        instants = (self.span(key)[0] for key in keys)
        return next((first for first in instants if first <= present), math.inf if is_crowded else -math.inf)
