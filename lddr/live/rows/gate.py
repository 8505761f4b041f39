"""Keep a wild time stamp from making every later row look late."""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Any

from lddr.live.messages import Stamp, Update
from lddr.live.rows.stamps import Timeline
from lddr.live.tally import Skip, Tally

_REACH = 10  # times the longest recent step
_WITNESSES = 3  # different stamps that make a jump real
_RECENT_STEPS = 16
_MOST_HELD = 50_000
_MOST_REMEMBERED = 1000


class Gate:
    """Holds back an update that jumps far ahead, until later ones show whether time really did.

    If they follow it, there was a gap, and all pass. If they go on from before it, it is dropped. A tag with a wrong
    clock follows its own jump, so most of the tags that have been `heard_since` a recent stamp must follow.

    The first stamps have nothing to be judged by, so they are held too; should a wild one get through all the same,
    `on_false_start` is told of it and the stream begins again from those that contradict it.
    """

    def __init__(
        self,
        timeline: Timeline,
        tally: Tally,
        on_false_start: Callable[[Stamp], None],
        on_drop: Callable[[Update], None],
        heard_since: Callable[[Stamp], set[int]],
    ) -> None:
        self.timeline, self.tally, self.on_false_start, self.on_drop = timeline, tally, on_false_start, on_drop
        self.heard_since = heard_since
        self.reset()

    def reset(self) -> None:
        self.newest: Stamp | None = None
        self.steps: deque[float] = deque(maxlen=_RECENT_STEPS)
        self.advances = 0
        self.held: list[Update] = []
        self._held_stamps: set[Stamp] = set()
        self._held_columns: set[int] = set()
        self._earliest_held: Stamp = math.inf
        self._overtaken = 0  # how often the stream has gone on while a run of stamps was held
        self._behind: list[Update] = []  # while young: copies of those from before the newest
        self._is_live = False  # the newest stamp was that of the moment it came
        # Sent again among old rows, which contradict nothing, dropped stamps would vouch for each other. Each is kept
        # with its first column, since another tag may rightly reach the same stamp later.
        self._dropped: dict[tuple[Stamp, int | None], None] = {}

    @property
    def young(self) -> bool:
        return self.advances < _WITNESSES - 1

    def admit(self, update: Update) -> list[Update]:
        """The updates that may pass, now that this one has come."""
        if self.newest is not None and update.stamp <= self.newest:
            return self._doubt_the_start(update) if self.young and update.stamp < self.newest else [update]
        if not self._within_reach(update.stamp):
            return self._hold(update)
        self._advance(update.stamp)
        passed = [update]
        # Tags may send in batches. Then one tag's run of stamps after a gap comes before the others' last old ones.
        self._overtaken = self._overtaken + 1 if self.holds_a_run else 0
        # Nor are most tags contradicted by another that sends what it had stored during the gap.
        is_outvoted = bool(self.held) and self._held_columns.isdisjoint(update.values) and self._most_tags_follow()
        for held in sorted(self._take_held(), key=lambda held: held.stamp):
            if self._within_reach(held.stamp):
                self._advance(held.stamp)
                passed.append(held)
            elif is_outvoted or 0 < self._overtaken < _WITNESSES:
                self._keep(held)
            else:
                self._drop(held, "the stream went on from before it")
        return passed

    def release(self) -> list[Update]:
        """Believe the earliest stamp that is held, and judge the others by it."""
        stamps = sorted(self._held_stamps)
        if len(stamps) > 1:
            self.steps.append(min(later - earlier for earlier, later in pairwise(stamps)))
        elif not self.steps and self.newest is not None:
            self.steps.append(stamps[0] - self.newest)
        self._move_to(stamps[0])
        return [passed for update in self._take_held() for passed in self.admit(update)]

    @property
    def holds_a_run(self) -> bool:
        """Whether a few tags have gone on from a jump, and wait for the others."""
        return len(self._held_stamps) >= _WITNESSES

    @property
    def would_pass_the_present(self) -> bool:
        return self.newest is not None and self.newest <= self.timeline.present() < self._earliest_held

    def settle(self) -> list[Update]:
        """The other tags will not speak. Believe those that did, unless that takes the stream past the present."""
        if not self.would_pass_the_present or self._most_tags_follow():
            return self.release()
        for update in self._take_held():
            self._drop(update, "it is ahead of this machine's clock")
        return []

    def finish(self, resumable: bool) -> list[Update]:
        """No witness will come. A lone jump stays in the checkpoint, if there is one, for the next run to judge."""
        if resumable and not self.young and (len(self._held_stamps) == 1 or self.holds_a_run):
            when = self.timeline.text(self.held[0].stamp)
            self.tally.tell(f"The last time, {when}, is far ahead. It waits in the checkpoint for later rows.")
            return []
        passed = []
        while self.held:
            passed += self.settle()
        return passed

    def start_after(self, stamp: Stamp) -> None:
        """Go on from rows that were judged elsewhere, and whose steps are not known."""
        self.newest, self.advances = stamp, _WITNESSES
        self.steps.append(math.inf)

    def get_state(self) -> dict[str, Any]:
        return {
            "newest": self.newest,
            "advances": self.advances,
            "steps": list(self.steps),
            "held": [[stamp, list(values.items())] for stamp, values, _ in self.held],
            "dropped": list(map(list, self._dropped)),
            "overtaken": self._overtaken,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        self.newest, self.advances = state["newest"], state["advances"]
        self.steps.extend(state["steps"])
        for stamp, values in state["held"]:
            self._keep(Update(stamp, dict(values)))
        # An older checkpoint has the stamps alone.
        self._dropped = dict.fromkeys(
            (key[0], key[1]) if isinstance(key, list) else (key, None) for key in state["dropped"]
        )
        self._overtaken = state.get("overtaken", 0)

    def _within_reach(self, stamp: Stamp) -> bool:
        if self.newest is not None and stamp - self.newest <= _REACH * max(self.steps, default=0):
            return True
        return self._is_live and self.timeline.is_now(stamp)

    def _advance(self, stamp: Stamp) -> None:
        if self.newest is not None and stamp > self.newest:
            self.steps.append(stamp - self.newest)
            self._move_to(stamp)

    def _move_to(self, stamp: Stamp) -> None:
        self.advances += self.newest is not None
        self.newest, self._is_live = stamp, self.timeline.is_now(stamp)
        self._behind.clear()

    def _hold(self, update: Update) -> list[Update]:
        if _key(update) in self._dropped or (update.stamp, None) in self._dropped:
            self._drop(update, "no other message bears it out")
        elif not self.young and self.timeline.leaps_into_the_future(self.newest, update.stamp):
            self._drop(update, "it is more than a day ahead of this machine's clock")
        else:
            self._keep(update)
        if self.holds_a_run and (not self.steps or self._most_tags_follow()):
            return self.release()
        if len(self.held) <= _MOST_HELD:
            return []
        if self.holds_a_run:
            return self.settle()
        self._drop(self.held.pop(), "no other message bears it out")
        return []

    def _most_tags_follow(self) -> bool:
        """A tag that seldom reports is not waited for, except before the stream passes the present."""
        is_recent = self.newest is not None and not self.would_pass_the_present
        tags = self.heard_since((self.newest or 0) - sum(self.steps) if is_recent else -math.inf)
        return not tags or 2 * len(tags & self._held_columns) > len(tags)

    def _keep(self, update: Update) -> None:
        self.held.append(update)
        self._held_stamps.add(update.stamp)
        self._held_columns.update(update.values)
        self._earliest_held = min(self._earliest_held, update.stamp)

    def _take_held(self) -> list[Update]:
        held, self.held, self._held_stamps, self._held_columns = self.held, [], set(), set()
        self._earliest_held = math.inf
        return held

    def _drop(self, update: Update, reason: str) -> None:
        self.on_drop(update)
        self._dropped[_key(update)] = None
        if len(self._dropped) > _MOST_REMEMBERED:
            del self._dropped[next(iter(self._dropped))]
        self.tally.skip(Skip.WILD_TIME, f"{self.timeline.text(update.stamp)} is far ahead, and {reason}.")

    def _doubt_the_start(self, update: Update) -> list[Update]:
        behind, wild = [*self._behind[-_MOST_HELD:], update], self.newest
        stamps = sorted({earlier.stamp for earlier in behind})[-_WITNESSES:]
        if wild is None or len(stamps) < _WITNESSES or wild - stamps[-1] <= _REACH * (stamps[-1] - stamps[-2]):
            self._behind = behind
            return [update]
        self.reset()
        self._drop(Update(wild, {}), "the stream goes on from before it")
        self.on_false_start(wild)
        return [passed for earlier in behind for passed in self.admit(earlier)]


def _key(update: Update) -> tuple[Stamp, int | None]:
    return update.stamp, min(update.values, default=None)
