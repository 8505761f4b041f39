"""Look into an alarm: choose the checks, the rows and the suspects, given the faults that are already known."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from lddr.adaptive.cases.case import Case
from lddr.adaptive.cases.evidence import Known, Window
from lddr.adaptive.cases.jumps import jump_suspects, shows_a_step
from lddr.adaptive.cases.lasting import explaining_pair, lasting_suspects, with_circumstances
from lddr.adaptive.cases.objections import has_objection, is_possible
from lddr.adaptive.cases.standstill import frozen_sensor, is_idle_pump
from lddr.adaptive.cases.suspects import MOST_HINT, Suspect, heaviest, shortlist
from lddr.adaptive.loop import JUMP_WAIT
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

LOOK_BACK = 100  # rows before an onset, which show how things were
_KNOWN_FAULT = 10.0  # χ²


@dataclass(frozen=True, slots=True)
class Finding:
    checks: list[int]
    everyone: list[Suspect]
    suspects: list[Suspect]  # the shortlist
    frozen: int | None = None  # a sensor that stands still, and so explains it
    pair: list[Suspect] = field(default_factory=list)  # if it takes two faults
    is_unexplained: bool = False  # if two are not enough


class Inquiry:
    """About an alarm at some checks, for a fault from about `onset`, whose evidence must reach `needed`."""

    def __init__(self, stages: Stages, cases: Sequence[Case], alarmed: list[int], onset: int, needed: float) -> None:
        self.stages, self.cases, self.alarmed, self.onset, self.needed = stages, cases, alarmed, onset, needed
        self.checks = stages.checks
        self.stuck = {case.channel for case in cases if case.is_active and case.kind == "stuck"}
        self.known = {case.channel: case for case in cases if case.is_active and case.kind != "stuck"}

    def may_have_begun(self) -> bool:
        """A quick look for a lasting fault. Most alarms of the sums that screen come to nothing."""
        window = self._window(self.checks.nearby(self.alarmed), min(LOOK_BACK, self.stages.row - self.onset + 8))
        return heaviest(self._lasting(window, self.checks.channels_of(self.alarmed))) > 0.9 * self.needed

    def may_have_jumped(self, level: int) -> bool:
        """A quick look at a level's own checks. Most levels that leave their course have only met a real move."""
        if not shows_a_step(self.stages, level, self.onset):
            return False
        window = self._window(self.alarmed, LOOK_BACK)
        return heaviest(jump_suspects(self.stages, window, [level], self.onset)) > 0.7 * self.needed

    def conclude(self) -> Finding | None:
        checks = self.checks.nearby(self.alarmed)
        window, everyone = self._suspects(checks, self.alarmed)
        if not heaviest(everyone) >= self.needed:
            return None
        centre = self.checks.holding(shortlist(everyone)[0].channel)
        if set(self.checks.nearby(centre)) != set(checks):  # so that every near rival is judged on all its checks
            checks = self.checks.nearby(centre)
            window, everyone = self._suspects(checks, centre)
        everyone = list(filter(self._is_possible, seen_whole(self.stages, everyone, checks)))
        if heaviest(everyone) < 0.9 * self.needed:
            return None
        weighed = with_circumstances(self.stages, window, everyone)
        everyone = [
            replace(plain, hint=MOST_HINT) if plain.channel in self.known else full
            for plain, full in zip(everyone, weighed, strict=True)
        ]
        suspects, limit = shortlist(everyone), self.stages.limit
        if self._may_be_lag(window, suspects[0]) or has_objection(self.stages, window, suspects, self.needed, limit):
            return None
        if (frozen := frozen_sensor(self.stages, suspects)) is not None:
            return Finding(checks, everyone, suspects, frozen=frozen)
        pair = explaining_pair(self.stages, window, everyone, limit)
        if pair and not all(map(self._is_possible, pair)):
            pair = None
        return Finding(checks, everyone, suspects, pair=pair or [], is_unexplained=pair is None)

    def _suspects(self, checks: list[int], centre: list[int]) -> tuple[Window, list[Suspect]]:
        window = self._window(checks, LOOK_BACK)
        suspects = self._lasting(window, window.channels.tolist())
        if self.stages.row - self.onset <= 2 * JUMP_WAIT:  # or a jump would have been noticed before
            channels = [channel for channel in self.checks.channels_of(centre) if channel not in self.stuck]
            for jump in jump_suspects(self.stages, window, channels, self.onset):
                if jump.channel not in self.known or jump.onset > self.known[jump.channel].start_row + 2:
                    suspects.append(jump)
        return window, suspects

    def _lasting(self, window: Window, channels: list[int]) -> list[Suspect]:
        # What the balances cannot tell from a known fault is a change in that fault.
        twins = {twin for channel in self.known for twin in self.checks.twins_of(channel)} - set(self.known)
        channels = [channel for channel in channels if channel not in twins and channel not in self.stuck]
        suspects = lasting_suspects(self.stages, window, channels, self.onset, seek=True)
        return [self._favoured(suspect) for suspect in suspects if not is_idle_pump(self.stages, suspect)]

    def _favoured(self, suspect: Suspect) -> Suspect:
        """A known fault changes more often than a new one comes, though hardly within a few rows."""
        favour = min(_KNOWN_FAULT, suspect.evidence, (self.stages.row - suspect.onset) / 2)
        return replace(suspect, proof=favour) if suspect.channel in self.known else suspect

    def _is_possible(self, suspect: Suspect) -> bool:
        total = suspect.size + self.stages.plant.channels[suspect.channel]["offset"]
        return is_possible(self.stages, suspect.channel, total)

    def _may_be_lag(self, window: Window, suspect: Suspect) -> bool:
        """The size of a fault that drifts is followed a little late, which its neighbours' tests notice."""
        is_beside_drift = any(case.changes and channel in window.place for channel, case in self.known.items())
        return is_beside_drift and suspect.channel not in self.known and suspect.weight < 1.3 * self.stages.limit

    def _window(self, checks: list[int], look_back: int) -> Window:
        first = max(self.onset - look_back, self.stages.row - HISTORY_ROWS + 1)
        return Window(self.stages, checks, first, [each for case in self.cases for each in self._as_it_is(case, first)])

    def _as_it_is(self, case: Case, first: int) -> list[Known]:
        """At an alarm the question is what has changed, so each active fault counts at its present size."""
        if self.known.get(case.channel) is not case:
            return case.as_known(first)
        channel = self.stages.plant.channels[case.channel]
        size, std, trend = channel["offset"], channel["offset_variance"] ** 0.5, channel["trend"]
        known = [Known(case.channel, case.changed_row, size=size, std=std, trend=trend)]
        # A size that is followed fast was another before the onset.
        settled = max(case.changed_row, self.onset if case.changes else 0)
        if settled > max(first, case.start_row):
            known.append(Known(case.channel, case.start_row, settled))
        return known


def seen_whole(stages: Stages, suspects: Sequence[Suspect], checks: Sequence[int]) -> list[Suspect]:
    """Those whose every check is among `checks`. With some out of sight, a sensor would pass for a leak's twin."""
    whole = [suspect for suspect in suspects if set(checks).issuperset(stages.checks.holding(suspect.channel))]
    return whole or list(suspects)
