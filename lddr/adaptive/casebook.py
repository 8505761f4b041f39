"""A fault's life: opened by an alarm, reviewed as rows arrive, resized, and ended."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from lddr.adaptive import remedies
from lddr.adaptive.case import Case
from lddr.adaptive.diagnosis import Suspect, shortlist
from lddr.adaptive.inquiry import Inquiry
from lddr.adaptive.records import HISTORY_ROWS, NEVER
from lddr.adaptive.stages import Stages
from lddr.arrays import State
from lddr.faults.fault import Fault, Kind

_WINDOW = 128  # rows of evidence, after which it is banked
_PATIENCE = 4096  # rows after which no more evidence is sought
_SLOW_REVIEW = 192  # rows
_REFUTED = 6.0  # χ² below which the rows since its start no longer bear a fault out
_MOST_COURSE = 512  # points


class Casebook:
    def __init__(self, stages: Stages, inquiry: Inquiry) -> None:
        self.stages, self.inquiry, self.checks = stages, inquiry, stages.checks
        self.cases: list[Case] = []  # the active ones, and those that ended within the history
        self.ended: list[Case] = []  # since they were last collected
        self.count = 0

    @property
    def active(self) -> list[Case]:
        return [case for case in self.cases if case.is_active]

    @property
    def row(self) -> int:
        return int(self.stages.clock["row"])

    def investigate(self, checks: Sequence[int], onset: int, needed: float) -> bool:
        """Look into an alarm at these checks. Returns whether some fault had the evidence `needed`."""
        finding = self.inquiry.look_into(checks, onset, needed, self.cases)
        if finding is None:
            return False
        if self._second_thoughts(finding.checks):
            return True
        best = finding.suspects[0]
        if finding.frozen is not None:
            self.declare_stuck(finding.frozen)
        elif finding.pair:
            for case in [self._take_up(suspect, finding.checks, [suspect]) for suspect in finding.pair]:
                case.review_row = self.row
        elif finding.is_unexplained:
            self._open_imbalance(finding.suspects, finding.everyone, finding.checks)
        elif not best.is_abrupt and not self._case_on(best.channel):
            self._note_surge(best, finding.checks)
        else:
            self._take_up(best, finding.checks, finding.suspects)
        remedies.restart_tests(self.stages, self.checks.holding(best.channel) + list(checks))
        return True

    def review_due(self) -> None:
        for case in self.active:
            if case.review_row <= self.row:
                self._review(case)
        self.cases = [case for case in self.cases if case.end_row > self.row - HISTORY_ROWS]
        remedies.set_doubts(self.stages, self.active)

    def declare_stuck(self, variable: int) -> None:
        sensor = self.stages.plant.sensors[variable]
        froze_row, holding = int(sensor["changed_row"]), self.checks.holding(variable)
        blamed = [
            case
            for case in self.active
            if case.kind != "stuck"
            and case.start_row >= froze_row - 8
            and set(holding) & set(self.checks.holding(case.channel))
        ]
        case = blamed[0] if blamed else self._new_case("stuck", variable, holding, froze_row)
        if blamed:  # what was taken for a bias or a leak was this
            remedies.set_offset(self.stages, case.channel, 0.0, 0.0)
        for other in self.active:
            if other is not case and other.channel == variable:
                self._end(other, froze_row, float(sensor["changed_time"]))
        case.kind, case.channel, case.start_row, case.start = (
            "stuck",
            variable,
            froze_row,
            float(sensor["changed_time"]),
        )
        case.size, case.std, case.alternatives, case.doubt, case.review_row = math.nan, math.nan, [], 0.0, NEVER
        sensor["is_stuck"] = True
        remedies.disregard(self.stages, variable, froze_row)
        remedies.restart_tests(self.stages, holding)

    def end_faults_of(self, variable: int) -> None:
        for case in self.active:
            if case.channel == variable:
                self._end(case, self.row, float(self.stages.clock["time"]))
        remedies.set_doubts(self.stages, self.active)

    def collect(self) -> list[Case]:
        """The cases that are active, or that have ended since the last call."""
        cases, self.ended = self.ended + self.active, []
        for case in cases:
            self._refresh(case)
        return sorted(cases, key=lambda case: case.id)

    def as_fault(self, case: Case) -> Fault:
        alternatives = tuple((kind, self._name(channel)) for kind, channel, _ in case.alternatives)
        place = self._name(case.channel)
        return Fault(case.kind, place, case.start, case.detected, case.end, case.size, case.std, alternatives, case.id)

    def get_state(self) -> State:
        cases = {id(case): case for case in self.cases + self.ended}.values()
        book = {
            "count": self.count,
            "cases": [asdict(case) for case in cases],
            "ended": [case.id for case in self.ended],
        }
        return {"book": np.frombuffer(json.dumps(book).encode(), dtype=np.uint8)}

    def set_state(self, state: State) -> None:
        book = json.loads(state["book"].tobytes())
        self.count, self.cases = book["count"], [Case(**fields) for fields in book["cases"]]
        self.ended = [case for case in self.cases if case.id in book["ended"]]

    def _second_thoughts(self, checks: list[int]) -> bool:
        """Whether a young case nearby is renamed on review. The alarm was then that case's own."""
        young = [case for case in self.active if case.since_row == case.start_row and case.review_row != NEVER]
        for case in [case for case in young if set(checks) & set(self.checks.holding(case.channel))]:
            channel, everyone = (
                case.channel,
                self.inquiry.review(case, [other for other in self.cases if other is not case]),
            )
            if everyone and all(suspect.channel != channel for suspect in shortlist(everyone)):
                self._review(case)
                return True
        return False

    def _take_up(self, best: Suspect, checks: list[int], suspects: Sequence[Suspect]) -> Case:
        case = self._case_on(best.channel)
        if case:
            (self._resize if self.checks.shows_lastingly[best.channel] else self._jump_again)(case, best)
            return case
        case = self._new_case(self._kind(best.channel), best.channel, checks, best.onset)
        case.row_std = best.std * math.sqrt(min(self.row - best.onset + 1, HISTORY_ROWS))
        case.peak = best.size
        self._name_fault(case, suspects)
        self._set_size(case, best.size, best.std)
        remedies.set_drift(self.stages, case, 0.0)
        case.review_row = self.row + max(4, min(self.row - best.onset, _WINDOW) // 2)
        return case

    def _open_imbalance(self, suspects: Sequence[Suspect], everyone: Sequence[Suspect], checks: list[int]) -> None:
        """No one fault or pair explains it. The balance that is furthest out is corrected as if it leaked."""
        leak = max((each for each in everyone if self._kind(each.channel) == "leak"), key=lambda each: each.evidence)
        is_new = not self._case_on(leak.channel)
        case = self._take_up(leak, checks, [leak, *(each for each in suspects if each.channel != leak.channel)])
        if is_new:
            case.kind = "imbalance"

    def _note_surge(self, jump: Suspect, checks: list[int]) -> None:
        """A balance missed by much in one interval, and then closed again. There is nothing to correct."""
        check = self.checks.holding(jump.channel)[0]
        balance = len(self.stages.plant.sensors) + int(self.checks.balance[check])
        interval = self.stages.plant.past_rows["interval"][jump.onset % HISTORY_ROWS]
        scale = float(self.checks.storage[check, jump.channel] / self.checks.flow[check, balance] / interval)
        case = self._new_case("imbalance", balance, checks, jump.onset)
        case.size, case.std, case.alternatives = (
            -scale * jump.size,
            abs(scale) * jump.std,
            [("bias", jump.channel, 0.0)],
        )
        case.end_row, case.end, case.start = case.start_row, case.start, case.start - float(interval)
        self.ended.append(case)
        remedies.disconnect(self.stages, jump.onset)

    def _resize(self, case: Case, change: Suspect) -> None:
        self._refresh(case)
        rows = max(self.row - case.changed_row, 8)
        case.bank(max(change.onset, case.changed_row + 1))
        case.changed_row, case.changed = case.since_row, self._time_of(case.since_row)
        case.changes, case.former_size = case.changes + 1, case.size
        case.course.append((case.changed, case.size))
        self._set_size(case, case.size + change.size, change.std)
        remedies.loosen(self.stages, case, change.size, rows)
        case.review_row = self.row

    def _jump_again(self, case: Case, jump: Suspect) -> None:
        """A level's second jump ends its bias. Unless it lands back on the truth, it starts another."""
        size, std = case.size + jump.size, math.hypot(case.std, jump.std)
        self._end(case, jump.onset, self._time_of(jump.onset))
        if abs(size) > max(3 * std, 0.2 * abs(case.size)):
            self._set_size(self._new_case("bias", case.channel, case.checks, jump.onset), size, std)

    def _review(self, case: Case) -> None:
        self._refresh(case)
        age, is_lasting = self.row - case.since_row, self.checks.shows_lastingly[case.channel]
        is_fresh = case.since_row == case.changed_row
        if is_fresh or (is_lasting and self._could_sharpen(case)):
            self._weigh_again(case, is_fresh)
        if not case.is_active:
            return
        if is_fresh and age < _WINDOW:
            case.review_row = self.row + max(4, age // 2)
        else:
            case.bank(self.row + 1)
            case.review_row = self.row + _SLOW_REVIEW if self.checks.shows_lastingly[case.channel] else NEVER
            remedies.set_drift(self.stages, case, self.stages.plant.channels["offset_drift"][case.channel] / 2)
        case.course = [*case.course[:: 1 + len(case.course) // _MOST_COURSE], (self._time_of(self.row), case.size)]
        case.peak = max(case.peak, case.size, key=abs)
        if abs(case.size) < min(2 * case.std, 0.4 * abs(case.peak)):  # it has faded
            case.size = case.peak
            self._end(case, self.row, self._time_of(self.row), keep_size=True)

    def _weigh_again(self, case: Case, is_fresh: bool) -> None:
        everyone = self.inquiry.review(case, [other for other in self.cases if other is not case])
        if not everyone:
            return
        suspects = shortlist(everyone)
        if case.kind == "imbalance":
            suspects = [each for each in everyone if each.channel == case.channel] or suspects
        best = suspects[0]
        if case.changes and is_fresh and abs(best.size) < 3 * best.std and 4 * best.std < abs(case.former_size):
            case.size = case.former_size
            self._end(case, case.changed_row, case.changed, keep_size=True)
            return
        if is_fresh and not case.changes and best.weight < _REFUTED and self.row - case.start_row < HISTORY_ROWS:
            case.size = case.peak
            self._end(case, self.row, self._time_of(self.row), keep_size=True)
            return
        is_renamed = best.channel != case.channel
        if is_renamed:
            remedies.set_offset(self.stages, case.channel, 0.0, 0.0)
            remedies.restart_tests(self.stages, self.checks.holding(case.channel) + self.checks.holding(best.channel))
            case.row_std, case.course, case.peak = (
                best.std * math.sqrt(min(self.row - best.onset + 1, HISTORY_ROWS)),
                [],
                0.0,
            )
        if case.kind != "imbalance":
            self._name_fault(case, suspects)
        if is_fresh and not case.changes and best.onset != case.start_row:
            case.start_row = case.changed_row = case.since_row = best.onset
            case.start = case.changed = min(self._time_of(best.onset), case.detected)
        # The mean of a window lags a fault that changes, so then the followed size stands.
        if is_renamed or (is_fresh and not case.changes):
            self._set_size(case, best.size, best.std)
            remedies.set_drift(self.stages, case, self.stages.plant.channels["offset_drift"][case.channel])

    def _could_sharpen(self, case: Case) -> bool:
        is_open = any(channel not in self.checks.twins_of(case.channel) for _, channel, _ in case.alternatives)
        return is_open and self.row - case.start_row < _PATIENCE

    def _name_fault(self, case: Case, suspects: Sequence[Suspect]) -> None:
        best = suspects[0]
        odds = np.exp([min(suspect.rank - best.rank, 0.0) / 4 for suspect in suspects])
        chances = (odds / odds.sum()).tolist()
        case.kind, case.channel, case.doubt = self._kind(best.channel), best.channel, (1 - chances[0]) * best.size**2
        case.alternatives = [
            (self._kind(suspect.channel), suspect.channel, chance * suspect.size**2)
            for suspect, chance in zip(suspects[1:], chances[1:], strict=True)
        ]

    def _new_case(self, kind: Kind, channel: int, checks: list[int], onset: int) -> Case:
        self.count += 1
        start = self._time_of(onset)
        case = Case(self.count, kind, channel, checks, onset, start, self._time_of(self.row))
        self.cases.append(replace(case, changed_row=onset, changed=start, since_row=onset))
        return self.cases[-1]

    def _set_size(self, case: Case, size: float, std: float) -> None:
        case.size, case.std = size, std
        remedies.set_offset(self.stages, case.channel, size, std)

    def _end(self, case: Case, row: int, time: float, keep_size: bool = False) -> None:
        if not keep_size:
            self._refresh(case)
        case.end_row, case.end, case.review_row = row, max(time, case.start), NEVER
        if case.changed_row >= row:
            case.changed_row, case.changes = case.start_row, 0
        self.ended.append(case)
        remedies.set_offset(self.stages, case.channel, 0.0, 0.0)

    def _refresh(self, case: Case) -> None:
        if case.is_active and case.kind != "stuck":
            channel = self.stages.plant.channels[case.channel]
            case.size, case.std = float(channel["offset"]), math.sqrt(channel["offset_variance"])

    def _case_on(self, channel: int) -> Case | None:
        return next((case for case in self.active if case.channel == channel), None)

    def _kind(self, channel: int) -> Kind:
        return "bias" if channel < len(self.stages.plant.sensors) else "leak"

    def _name(self, channel: int) -> str:
        model = self.stages.model
        return model.names[channel] if channel < len(model.names) else model.balances[channel - len(model.names)].name

    def _time_of(self, row: int) -> float:
        """Of a row before the history, the time is reckoned from the usual interval."""
        kept = min(max(row, self.row - HISTORY_ROWS + 1), self.row)
        time = self.stages.plant.past_rows["time"][kept % HISTORY_ROWS]
        return float(time - max(kept - row, 0) * self.stages.clock["usual_interval"])
