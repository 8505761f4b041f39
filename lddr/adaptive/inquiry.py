"""Choose the checks, the rows and the suspects for a diagnosis, given the faults that are already known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lddr.adaptive.case import Case
from lddr.adaptive.diagnosis import Diagnostician, Suspect, shortlist
from lddr.adaptive.evidence import Known, Window
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.sensors import repeat_surprise
from lddr.adaptive.stages import Stages

_NEARBY_CHECKS = 12
_LOOK_BACK = 100  # rows before the onset, which show how things were
_KNOWN_FAULT_BONUS = 8.0  # χ²: a known fault changes more often than a new one comes
_COLOUR_KNOWN = 160  # rows
_TOO_SOON = 40  # rows, to know that noise is white
_FROZEN = 7.0  # surprise at a sensor's repeats, when its balance objects too


@dataclass(frozen=True, slots=True)
class Finding:
    checks: list[int]
    everyone: list[Suspect]
    suspects: list[Suspect]  # the shortlist
    frozen: int | None = None  # a sensor that stands still, and so explains it
    pair: list[Suspect] = field(default_factory=list)  # if it takes two faults
    is_unexplained: bool = False  # if two are not enough


class Inquiry:
    def __init__(self, stages: Stages, false_alarm_rate: float) -> None:
        self.stages, self.checks = stages, stages.checks
        self.diagnostician = Diagnostician(stages)
        self.limit = 2 * math.log(max(len(stages.nodal.tests), 4) / false_alarm_rate) + 0.8  # χ² that names a fault

    def look_into(self, alarmed: Sequence[int], onset: int, needed: float, cases: Sequence[Case]) -> Finding | None:
        checks = self.nearby(alarmed)
        window, everyone = self._first_look(checks, alarmed, onset, cases)
        if not everyone or max(suspect.weight for suspect in everyone) < needed:
            return None
        centre = self.checks.holding(max(everyone, key=lambda suspect: suspect.weight).channel)
        if set(self.nearby(centre)) != set(checks):  # so that every near rival is judged on all its checks
            checks = self.nearby(centre)
            window, everyone = self._first_look(checks, centre, onset, cases)
        everyone = [each for each in self._seen_whole(everyone, checks) if not self._was_at_rest(each)]
        if not everyone or max(suspect.weight for suspect in everyone) < 0.9 * needed:
            return None
        # What the balances cannot tell from a known fault is a change in that fault.
        known = {case.channel for case in cases if case.is_active and case.kind != "stuck"}
        twins = {twin for channel in known for twin in self.checks.twins_of(channel)} - known
        everyone = [each for each in everyone if each.channel not in twins]
        if not everyone:
            return None
        everyone = self.diagnostician.with_circumstances(window, everyone)
        everyone = [
            replace(s, hint=_KNOWN_FAULT_BONUS + 9 - min(s.proof, 0)) if s.channel in known else s for s in everyone
        ]
        suspects = shortlist(everyone)
        is_beside_drift = any(case.is_active and case.changes and case.channel in window.place for case in cases)
        if is_beside_drift and suspects[0].channel not in known and suspects[0].weight < 1.3 * self.limit:
            return None
        if self.diagnostician.is_within_rounding(suspects[0]) or self._may_be_spikes(window, suspects[0]):
            return None
        if suspects[0].onset > window.rows[-1] - 2 or self._may_be_colour(window, suspects[0], needed):
            return None
        if (frozen := self._frozen_sensor(suspects)) is not None:
            return Finding(checks, everyone, suspects, frozen=frozen)
        pair = self.diagnostician.companions(window, everyone, self.limit)
        return Finding(checks, everyone, suspects, pair=pair or [], is_unexplained=pair is None)

    def may_have_begun(self, alarmed: Sequence[int], onset: int, needed: float, cases: Sequence[Case]) -> bool:
        """A quick look for a lasting fault. Most alarms of the sums that screen come to nothing."""
        window = self._window(
            self.nearby(alarmed), onset, min(_LOOK_BACK, int(self.stages.clock["row"]) - onset + 8), cases
        )
        channels = self.checks.channels_of(alarmed)
        return any(
            each.weight > 0.9 * needed for each in self.diagnostician.lasting_suspects(window, channels, onset, True)
        )

    def may_have_jumped(self, level: int, onset: int, cases: Sequence[Case]) -> bool:
        """A quick look at a level's own checks. Most levels that leave their course have only met a real move."""
        window = self._window(self.checks.holding(level), onset, _LOOK_BACK, cases)
        return any(jump.weight > 0.7 * self.limit for jump in self.diagnostician.level_suspects(window, [level], onset))

    def review(self, case: Case, others: Sequence[Case]) -> list[Suspect]:
        """Every suspect for a case, with all the evidence since its start. The case keeps this window's share."""
        is_first = case.since_row == case.start_row
        first = case.since_row - (_LOOK_BACK if is_first else 1)
        known = [each for other in others for each in other.as_known(first)]
        if not is_first:
            known.append(Known(case.channel, case.start_row, case.since_row))
        window = Window(self.stages, case.checks, first, known)
        taken = {twin for other in others if other.is_active for twin in self.checks.twins_of(other.channel)} - {
            case.channel
        }
        channels = [c for c in window.channels.tolist() if c not in taken and not self._is_stopped(c, but=case.channel)]
        # A case may be renamed, but not taken over by a new fault somewhere else.
        rivals = {*self.checks.twins_of(case.channel), *(channel for _, channel, _ in case.alternatives)}
        if is_first:
            rivals.update(self.checks.channels_of(self.checks.holding(case.channel)))
        channels = [channel for channel in channels if channel in rivals]
        everyone = self.diagnostician.lasting_suspects(window, channels, case.since_row, find_onset=is_first)
        if is_first:
            near = self.checks.channels_of(self.checks.holding(case.channel))
            levels = self.diagnostician.level_suspects(window, [c for c in near if c in channels], case.since_row)
            everyone += [level for level in levels if level.is_abrupt]
        everyone = self._seen_whole(everyone, case.checks)
        if not any(suspect.channel == case.channel for suspect in everyone):
            return []
        case.latest = [(suspect.channel, suspect.evidence) for suspect in everyone]
        if is_first:
            everyone = self.diagnostician.with_circumstances(window, everyone)
            case.circumstances = [(s.channel, s.proof, s.hint) for s in everyone if s.proof or s.hint]
            return everyone
        # Circumstances were weighed for a fault of one size. If it has changed since, they prove nothing.
        circumstances = {
            channel: (0.0, hint + max(-8.0, min(8.0, proof))) if case.changes else (proof, hint)
            for channel, proof, hint in case.circumstances
        }
        banked = dict(case.banked)
        return [
            replace(
                s,
                evidence=s.evidence + banked.get(s.channel, 0.0),
                proof=proof,
                hint=hint + (s.channel == case.channel),
            )
            for s in everyone
            for proof, hint in [circumstances.get(s.channel, (0.0, 0.0))]
        ]

    def _first_look(
        self, checks: list[int], alarmed: Sequence[int], onset: int, cases: Sequence[Case]
    ) -> tuple[Window, list[Suspect]]:
        window = self._window(checks, onset, _LOOK_BACK, cases)
        lasting = self.diagnostician.lasting_suspects(window, window.channels.tolist(), onset, find_onset=True)
        jumps = self.diagnostician.level_suspects(window, self.checks.channels_of(alarmed), onset)
        named = {case.channel: case.start_row for case in cases if case.is_active}
        return window, lasting + [jump for jump in jumps if jump.onset > named.get(jump.channel, -9) + 2]

    def _window(self, checks: list[int], onset: int, look_back: int, cases: Sequence[Case]) -> Window:
        """At an alarm the question is what has changed, so each known fault counts at its present size."""
        first = max(onset - look_back, int(self.stages.clock["row"]) - HISTORY_ROWS + 1)
        return Window(
            self.stages, checks, first, [each for case in cases for each in self._as_settled(case, first, onset)]
        )

    def _as_settled(self, case: Case, first: int, onset: int) -> list[Known]:
        if not case.is_active or case.kind == "stuck":
            return case.as_known(first)
        channel = self.stages.plant.channels[case.channel]
        present = Known(
            case.channel,
            case.changed_row,
            size=channel["offset"],
            std=math.sqrt(channel["offset_variance"]),
            trend=channel["trend"],
        )
        # A size that is followed fast was another before the onset.
        settled = max(case.changed_row, onset if case.changes else 0)
        return (
            [present, Known(case.channel, case.start_row, settled)]
            if settled > max(first, case.start_row)
            else [present]
        )

    def nearby(self, checks: Sequence[int]) -> list[int]:
        ring = {check for channel in self.checks.channels_of(checks) for check in self.checks.holding(channel)}
        return self.checks.around(checks, min(max(_NEARBY_CHECKS, len(ring)), 3 * _NEARBY_CHECKS))

    def _seen_whole(self, suspects: Sequence[Suspect], checks: Sequence[int]) -> list[Suspect]:
        """A channel whose other checks are out of sight would pass for the twin of a leak."""
        whole = [suspect for suspect in suspects if set(checks).issuperset(self.checks.holding(suspect.channel))]
        return whole or list(suspects)

    def _may_be_spikes(self, window: Window, suspect: Suspect) -> bool:
        """Where spikes are common, a patch of them now and then gets past the prefilter."""
        if suspect.is_patch and suspect.evidence < 4 * self.limit:
            return True
        sensors = self.stages.plant.sensors
        near = [c for c in self.checks.channels_of(self.checks.holding(suspect.channel)) if c < len(sensors)]
        if not self.stages.expects_spikes(near):
            return False
        if not self.checks.shows_lastingly[suspect.channel]:
            around = np.abs(window.rows - suspect.onset + 2) <= 4
            flows = [window.place[c] for c in near if c != suspect.channel and c in window.place]
            is_obscured = window.is_withheld[around][:, flows].sum(axis=0).max(initial=0) >= 3
            is_obscured |= self.stages.plant.channels["moved_row"][near].max() > suspect.onset - 16
            before = (window.rows < suspect.onset) & (window.rows >= suspect.onset - 12)
            is_obscured |= window.is_withheld[before, window.place[suspect.channel]].sum() >= 5
            if is_obscured and suspect.evidence < 6 * self.limit:
                return True
            return not suspect.is_abrupt and suspect.evidence < 4 * self.limit
        is_vouched_for = suspect.channel in near and sensors[suspect.channel]["stayed_out"]
        is_vouched_for |= suspect.evidence > 6 * self.limit and sensors["stayed_out"][near].any()
        return not is_vouched_for and not window.is_spread_out(suspect.channel, suspect.onset)

    def _may_be_colour(self, window: Window, suspect: Suspect, needed: float) -> bool:
        """It takes the prefilter some rows to learn that noise is coloured, and so wanders further than white noise."""
        if window.rows[-1] >= _COLOUR_KNOWN or not self.checks.shows_lastingly[suspect.channel]:
            return False
        return suspect.weight < needed * max(
            window.colour(suspect.channel, suspect.onset), (_TOO_SOON / (window.rows[-1] + 1)) ** 4
        )

    def _was_at_rest(self, suspect: Suspect) -> bool:
        """A pump that had stopped before is blamed only for about as much as it carries when it runs."""
        if not self._is_stopped(suspect.channel):
            return False
        sensor = self.stages.plant.sensors[suspect.channel]
        running = max(sensor["highest"], sensor["lowest"], key=abs)
        return abs(sensor["changed_row"] - suspect.onset) > 8 and not (running and -suspect.size / running > 0.2)

    def _is_stopped(self, channel: int, but: int = -1) -> bool:
        sensors = self.stages.plant.sensors
        return bool(
            channel != but and channel < len(sensors) and sensors[channel]["last"] == 0 and sensors[channel]["repeats"]
        )

    def _frozen_sensor(self, suspects: Sequence[Suspect]) -> int | None:
        sensors, best = self.stages.plant.sensors, suspects[0].channel
        if self._is_stopped(best) and not sensors[best]["is_stuck"]:  # it reads 0 while material flows
            return best
        near = [c for c in self.checks.channels_of(self.checks.holding(best)) if c < len(sensors)]
        listed, others_move = {s.channel for s in suspects}, any(not sensors[c]["repeats"] for c in near)
        frozen = [
            c
            for c in near
            if (c in listed or sensors[c]["is_state"])
            and not sensors[c]["is_stuck"]
            and sensors[c]["repeats"] >= 3
            and repeat_surprise(sensors[c]) > _FROZEN
            and (
                sensors[c]["change_count"] >= 5
                or (others_move and len([n for n in near if sensors[n]["repeats"]]) == 1)
            )
        ]
        return max(frozen, key=lambda c: sensors[c]["change_count"], default=None)
