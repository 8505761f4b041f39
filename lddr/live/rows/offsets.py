"""Follow how far each tag's clock is from the majority's, so that no one tag closes rows for the rest."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from statistics import median_high

from lddr.diagnosis.quantities import duration
from lddr.live.messages import Stamp, Update
from lddr.live.rows.sensors import Sensors
from lddr.live.rows.stamps import Timeline
from lddr.live.troubles import Kind, Troubles

_PAUSE = 0.1  # seconds of listening between two looks
_LONGEST_ROUND = 100  # looks that found new readings
_ROUNDS = 3  # in which a tag must be off, or right again, before that is told


class Offsets:
    """A tag's lag is how far, in seconds, its reading is behind the front, the newest stamp of any, on arrival.

    That does not depend on this machine's clock, nor on how often a tag reports. A row is opened by the tag that is
    furthest ahead, so it must wait longer by the median lag.
    """

    def __init__(
        self, sensors: Sensors, timeline: Timeline, troubles: Troubles, wait: float, is_held: Callable[[int], bool]
    ) -> None:
        self.sensors, self.timeline, self.troubles, self.is_held = sensors, timeline, troubles, is_held
        self.tolerance = wait + timeline.step
        self.reset()

    def reset(self) -> None:
        self.majority_lag = 0.0
        self._front: Stamp = -math.inf
        self._latest: dict[int, Stamp] = {}
        self._lags: dict[int, float] = {}
        self._since_front: dict[int, float] = {}  # when each tag was heard since the front last moved
        # The front moves in steps, so a lag is known only within bounds. A round lasts until most tags are heard.
        self._round: dict[int, tuple[float, float]] = {}
        self._streaks: Counter[int] = Counter()
        self._ahead: set[int] = set()
        self._looked_at, self._looks, self._has_news = -math.inf, 0, False

    def add(self, update: Update, now: float) -> None:
        stamp = update.stamp
        if stamp > self._front:
            if self._since_front:
                self._front_moves(update, now)
            self._front = stamp
        if len(update.values) == len(self.sensors.tags) and not (self._lags or self.troubles):  # one clock for all
            return
        lag = self.timeline.seconds(self._front - stamp)
        for column in update.values:
            if stamp > self._latest.get(column, -math.inf):
                self._latest[column], self._since_front[column] = stamp, now
                self._lags[column] = lag
                self._has_news = True

    def add_wild(self, update: Update) -> None:
        """A reading that was too far ahead to be used at all."""
        if self._front > -math.inf:
            lag = self.timeline.seconds(self._front - update.stamp)
            self._round |= dict.fromkeys(update.values, (lag, lag))

    def count_wild(self, update: Update, newest: Stamp | None, source: str) -> None:
        """Readings that were left out for being too far ahead of the stream's `newest` stamp."""
        if not update.readings:
            return
        location = source
        description = f"Readings of {self.timeline.text(update.stamp)} are far ahead of the rest. Check that clock."
        if len(update.values) == 1:
            (column,) = update.values
            location = self.sensors.tags[column]
            if newest is not None and update.stamp > newest and len(self.sensors.tags) > 1:
                description = self._description(column, self.timeline.seconds(update.stamp - newest))
        self.troubles.lose(Kind.CLOCK, location, description, len(update.readings))

    def is_ahead(self, update: Update) -> bool:
        return bool(self._ahead and update.values) and self._ahead.issuperset(update.values)

    def look(self, now: float) -> None:
        """Call it while the stream is idle: in the middle of a burst, tags are behind only by their turn."""
        if not self._has_news or now - self._looked_at < _PAUSE:
            return
        self._looked_at, self._has_news = now, False
        self._looks += 1
        ignored = self.sensors.ignored
        self._end(ignored)
        self.majority_lag = median_high([lag for column, lag in self._lags.items() if column not in ignored] or [0.0])
        if 2 * len(self._round) > len(self._lags) or self._looks >= _LONGEST_ROUND:
            if len(heard := {column: lags for column, lags in self._round.items() if column not in ignored}) > 1:
                self._judge(heard)
            self._round, self._looks = {}, 0

    def get_state(self) -> list[float]:
        return [self._front, self.majority_lag]

    def set_state(self, state: list[float]) -> None:
        self._front, self.majority_lag = state

    def _front_moves(self, update: Update, now: float) -> None:
        """Tags heard just before the front leaps are behind it too, though they may not say so within the wait.

        A real gap looks the same. There, the next reading of each tag puts it right; but one that is sent on change
        may never come, so rows wait for it only if this machine's clock says that the leap is wrong.
        """
        heard, self._since_front, stamp = self._since_front, {}, update.stamp
        is_now = self.timeline.is_now(stamp)
        is_future = self.timeline.kind == "zoned" and stamp > time.time() * 1e6
        for column, then in heard.items():
            least = self._lags[column]
            most = max(least, self.timeline.seconds(stamp - self._latest[column]) - (now - then))
            self._round[column] = least, least if column in update.values else most
            if not is_now and (is_future or not self.is_held(column)):
                self._lags[column] = most

    def _judge(self, lags: dict[int, tuple[float, float]]) -> None:
        usual_least, usual_most = map(median_high, zip(*lags.values(), strict=True))
        for column, (least, most) in lags.items():
            is_ahead = usual_least - most > self.tolerance
            is_off = is_ahead or least - usual_most > self.tolerance
            was_off = self.troubles.lasts(Kind.CLOCK, self.sensors.tags[column])
            self._streaks[column] = self._streaks[column] + 1 if is_off != was_off else 0
            if self._streaks[column] >= _ROUNDS:
                self._streaks[column] = 0
                if is_off:
                    description = self._description(column, usual_most - most)
                    self.troubles.begin(Kind.CLOCK, self.sensors.tags[column], description)
                else:
                    self._end([column])
            if is_ahead and was_off:
                self._ahead.add(column)

    def _description(self, column: int, lead: float) -> str:
        tag, side = self.sensors.tags[column], "ahead of" if lead > 0 else "behind"
        remedy = "Set its clock, or give --timestamps arrival."
        if lead < 0:
            remedy += " If it is only slow to arrive, raise --wait."
        return f"The times of {tag!r} are about {duration(abs(lead))} {side} those of most tags. {remedy}"

    def _end(self, columns: Iterable[int]) -> None:
        for column in columns:
            self._ahead.discard(column)
            self.troubles.end(Kind.CLOCK, self.sensors.tags[column])
