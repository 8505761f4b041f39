"""Decide on faults: answer each alarm with a diagnosis, and weigh the named faults again as rows arrive."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, replace

import numpy as np

from lddr.arrays import State
from lddr.diagnosis import calibration, history
from lddr.diagnosis.hypotheses import KINDS, Hypothesis
from lddr.diagnosis.isolation import Isolation
from lddr.diagnosis.model_review import ModelReview
from lddr.diagnosis.monitor import FROZE, JUMPED, LASTED, THAWED, WARM_UP
from lddr.diagnosis.side_evidence import undoing_row
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY, stated_std
from lddr.diagnosis.track import NEVER, Track
from lddr.diagnosis.track_book import LAST_REVIEW, SAME_EVENT, TrackBook
from lddr.diagnosis.watch import FIRST_ROWS, Watch

_UPKEEP_ROWS = (8, 24, 64, 256, 1024, 2048)  # then at every multiple of the last
_PATIENCE = 1.15  # a test that was answered asks again when it stands this many times as high
_REFUTED = 6.0  # χ² below which the rows since its start no longer bear a fault out
_SLOW_REVIEW = 256  # rows
_KEPT_ROWS = int(history.STRIDES[-1] * history.LENGTHS[-1])


class Tracker(TrackBook):
    def __init__(self, watch: Watch) -> None:
        super().__init__(watch)
        self.model_review = ModelReview(watch, lambda: self.tracks, self.end)
        self.retries: dict[int, tuple[int, int, int]] = {}  # by check: when to look again, the onset, and tries left

    def attend(self, diagnoses: bool = True) -> None:
        """Answer the compiled loop, and set its next stop. Without `diagnoses`, alarms are ignored."""
        watch, monitor, row = self.watch, self.watch.monitor, self.watch.row
        count, is_upkeep = self.count, _next_upkeep(row - 1) == row
        if diagnoses:
            self._answer_sensors()
            self.model_review.attend()
            for track in self.active:
                self._end_if_gone(track)
            self._answer_misses()
            self._answer_tests()
            for check in [check for check, (due, _, _) in self.retries.items() if due <= row]:
                _, onset, tries = self.retries.pop(check)
                if self._sound([check]):
                    self._diagnose([check], onset, tries)
            for track in self.active:
                if track.is_active and track.review_row <= row:
                    self._review(track)
            if is_upkeep and len(watch.monitor.calibration.errors):
                self._report_calibration()
        else:
            monitor.residuals.tests["sums"] = 0.0
        is_upkeep |= self.count > count or bool((monitor.sensors["news"] == THAWED).any())
        monitor.sensors["jump_row"][monitor.sensors["news"] == JUMPED] = 0
        monitor.checks["miss_row"][monitor.checks["has_missed"]] = 0
        monitor.sensors["news"] = monitor.checks["is_news"] = 0
        self.hand_over_rivals()
        if is_upkeep:
            self.tracks = [track for track in self.tracks if track.end_row > row - _KEPT_ROWS]
            watch.reweigh()
        monitor.schedule["appointment"] = min(
            [
                _next_upkeep(row),
                *(track.review_row for track in self.active),
                *(due for due, _, _ in self.retries.values()),
            ]
        )

    def get_state(self) -> State:
        tracks = {track.id: asdict(track) for track in self.tracks + self.ended}
        book = {
            "count": self.count,
            "tracks": list(tracks.values()),
            "ended": [track.id for track in self.ended],
            "model_review": self.model_review.get_state(),
            "retries": list(self.retries.items()),
            "has_real_meters": self.watch.has_real_meters,
            "erased_until": self.watch.erased_until.tolist(),
        }
        return {"book": np.frombuffer(json.dumps(book, default=lambda number: number.item()).encode(), dtype=np.uint8)}

    def set_state(self, state: State) -> None:
        book = json.loads(state["book"].tobytes())
        self.count, self.tracks = book["count"], [Track(**fields) for fields in book["tracks"]]
        self.ended = [track for track in self.tracks if track.id in book["ended"]]
        self.model_review.set_state(book["model_review"])
        self.retries = {check: tuple(retry) for check, retry in book["retries"]}
        self.watch.erased_until[:] = book["erased_until"]
        if book["has_real_meters"]:
            self.watch.assume_real_meters()

    def _answer_sensors(self) -> None:
        watch = self.watch
        sensors, verdicts = watch.monitor.sensors, watch.monitor.gate.verdicts
        for variable in np.flatnonzero(sensors["news"]).tolist():
            news, checks = sensors["news"][variable], self._sound(watch.checks.holding(variable))
            if news == THAWED:
                self.end_faults_of(variable)
            elif news == FROZE:
                outside = int(sensors["outside"][variable])
                self.declare_stuck(variable, watch.row + 1 - outside if outside else None)
            elif news == JUMPED and checks:
                self._diagnose(checks, int(sensors["jump_row"][variable]))
            elif news == LASTED and self._has_come_back(variable):
                continue
            elif news == LASTED and checks and watch.row >= WARM_UP:
                age, least = int(verdicts["age"][variable]), self._least_rows(checks)
                if age >= least and (age - least) in (0, 2, 5, 10, 20, 40):
                    self._diagnose_withheld(variable, checks)

    def _has_come_back(self, variable: int) -> bool:
        """End a sensor's fault if its corrected readings stay out by just the correction."""
        watch, verdict = self.watch, self.watch.monitor.gate.verdicts[variable : variable + 1]
        expected, first = verdict["expected_fault"][0], int(verdict["first_row"][0])
        mean = (verdict["first_deviation"][0] + verdict["last_deviation"][0]) / 2
        is_plain = (
            verdict["age"][0] * expected**2 > 2 * watch.limit * verdict["variance"][0]
        )  # or noise may have done it
        if not (is_plain and abs(mean - expected) < 0.35 * abs(expected)):
            return False
        stored, at = watch.monitor.history, np.arange(first, watch.row + 1) % history.ROWS
        gaps = stored.readings[at, variable] - stored.channels[at, variable, history.VALUE]
        if np.nanmax(gaps) - np.nanmin(gaps) > 0.7 * abs(expected) + 6 * math.sqrt(verdict["variance"][0]):
            return False  # a spike's tail passes through any size
        noise = watch.white_noise(np.array([variable]))[0]
        history.put_back(watch.monitor.history, watch.monitor.residuals, variable, first, watch.row + 1, noise)
        self.end_faults_of(variable, first)
        watch.readmit([variable])
        watch.restart_tests(watch.checks.holding(variable))
        return True

    def _diagnose_withheld(self, variable: int, checks: list[int]) -> None:
        """A sensor stays out. Try its withheld readings, with its neighbours', and keep them if a fault fits."""
        watch, monitor = self.watch, self.watch.monitor
        verdicts, stored = monitor.gate.verdicts, monitor.history
        out = [sensor for sensor in watch.sensors_beside(variable) if verdicts["age"][sensor]]
        touched = sorted({check for sensor in out for check in watch.checks.holding(sensor)})
        saved, onset = (stored.channels[:, out], stored.residuals[:, touched]), int(verdicts["first_row"][variable])
        for sensor, noise in zip(out, watch.white_noise(np.array(out)), strict=True):
            history.put_back(stored, monitor.residuals, sensor, verdicts["first_row"][sensor], watch.row + 1, noise)
        if self._diagnose(checks, onset):
            watch.readmit(out)
        else:
            stored.channels[:, out], stored.residuals[:, touched] = saved

    def _answer_misses(self) -> None:
        watch, states = self.watch, self.watch.monitor.checks
        for check in self._sound(np.flatnonzero(states["has_missed"]).tolist()):
            onset, balance = int(states["miss_row"][check]), int(states["balance"][check])
            is_erratic = states["misses"][check] > watch.tuning.erratic_misses * (1 - 10 / watch.tuning.erratic_rows)
            if (
                not self._diagnose([check], onset)
                and is_erratic
                and check not in self.retries
                and self._is_news([check], onset)
            ):
                track, residuals = self.open("erratic", balance, onset), watch.monitor.history.residuals
                weight = watch.monitor.residuals.terms["late"][states["own_term"][check]]
                track.amount = float(
                    -np.nansum(residuals[np.arange(onset, watch.row + 1) % history.ROWS, check]) / weight
                )
                track.rivals = [("constant", sensor, 0.0, 0.0) for sensor in watch.sensors_beside(balance)]
                track.end_row, track.end = watch.row, track.detected
                self.ended.append(track)

    def _is_news(self, checks: list[int], onset: int) -> bool:
        """Whether misses in checks that had long been calm can be put down to nothing that is known."""
        watch, channels = self.watch, self.watch.checks.channels_of(checks)
        is_known = any(track.channel in channels and track.end_row > onset - 3 * SAME_EVENT for track in self.tracks)
        flows = [channel for channel in channels if watch.is_sensor(channel) and not watch.form.is_state[channel]]
        has_spikes = watch.monitor.gate.verdicts["outliers"][flows].any()  # one that got in misses just so
        return not (is_known or has_spikes or any(map(watch.may_wander, checks)))

    def _answer_tests(self) -> None:
        watch = self.watch
        tests, patience = watch.monitor.residuals.tests, watch.monitor.residuals.patience
        limit, answered = float(watch.monitor.schedule["limit"][0]), np.zeros(len(tests), dtype=bool)
        while len(tests) and (excess := np.where(answered, -np.inf, tests["height"] - patience)).max() >= limit:
            number = int(np.argmax(excess))
            age, checks = (
                int(tests["ages"][number, np.argmax(tests["sums"][number])]),
                watch.tests.checks_behind(number),
            )
            # The neighbours have seen the same rows, so the answer holds for them too.
            near = watch.tests.tests_holding(watch.checks.channels_of(checks))
            answered[near] = True
            if checks := self._sound(checks):
                if age < self._least_rows(checks):
                    continue
                self._diagnose(checks, watch.row + 1 - age)
            patience[near] = np.maximum(patience[near], _PATIENCE * tests["height"][near] - limit + 0.5)

    def _diagnose(self, alarmed: list[int], onset: int, tries: int = 3) -> bool:
        """Returns whether anything was found."""
        watch, side = self.watch, dict[int, Sequence[float]]()
        if not (nearby := self._sound(watch.checks.nearby(alarmed))):  # all have been set aside
            return False
        isolation = Isolation(watch, nearby, onset, self.tracks)
        candidates = isolation.candidates(
            watch.checks.channels_of(alarmed), least=watch.limit - watch.tuning.alarm_margin
        )
        if not candidates:
            return False
        centre, best = self._sound(watch.checks.holding(candidates[0].channel)), candidates[0]
        region = self._sound(watch.checks.nearby(centre))
        if set(region) != set(isolation.windows.checks) or abs(best.onset - onset) > 4:
            isolation = Isolation(watch, region, best.onset, self.tracks)
            candidates = isolation.candidates(watch.checks.channels_of(centre))
        if candidates and self._shows_real_meters(isolation, candidates[0]):
            return True
        shortlist = isolation.shortlist(candidates, side)
        if not shortlist or not self._is_proven(isolation, shortlist):
            if shortlist and shortlist[0].weight > watch.limit and watch.checks.shows_lastingly[best.channel]:
                self._plan_retry(isolation, shortlist[0], centre, tries)
            return False
        best, known = shortlist[0], isolation.known.get(shortlist[0].channel)
        is_standing = isolation.was_always_there(best) and not known
        if self.model_review.explains(best, is_standing):
            return True
        if any(self._is_misnamed(track, centre) for track in self.active):
            return True
        if (still := isolation.still_sensor(best)) is not None:
            is_zero = watch.monitor.signals["recent"][still, 0] == 0  # a pump may have been off long before
            self.declare_stuck(still, max(best.onset * is_zero, watch.monitor.signals["changed_row"][still]))
        elif best.kind == "one interval":
            self.note_imbalance(best)
        elif known:
            self.change(known, isolation, best)
        else:
            track = self.reopened(best) or self.open(best.kind, best.channel, best.onset)
            track.was_always_there, track.side_evidence = is_standing, list(side.items())
            self.name(track, isolation, shortlist)
            if watch.row - best.onset > 0.05 * watch.row:
                calibration.forget(watch.monitor.calibration, centre)
        watch.restart_tests(centre + alarmed)
        return True

    def _plan_retry(self, isolation: Isolation, fault: Hypothesis, checks: list[int], tries: int) -> None:
        """Its sums may stand still while it grows plain, or outgrows what a level's accuracy allows."""
        row, share = self.watch.row, isolation.share_of_accuracy(fault)
        age = row - fault.onset
        if 0.75 < share <= 1 and age < history.ROWS:
            self.retries[checks[0]] = row + max(age // 8, 3), fault.onset, tries
        elif tries:
            wait = self._least_rows(checks) - 1 - age
            self.retries[checks[0]] = row + (wait if wait > 0 else max(age // 3, 3)), fault.onset, tries - 1

    def _is_proven(self, isolation: Isolation, shortlist: Sequence[Hypothesis]) -> bool:
        watch, best = self.watch, shortlist[0]
        checks, age = watch.checks.holding(best.channel), watch.row + 1 - best.onset
        limit = watch.limit_for(checks)
        is_jump = not watch.checks.shows_lastingly[best.channel]
        chi2 = max(
            each.chi2 + (each.proof if is_jump else min(each.proof, watch.tuning.alarm_margin)) for each in shortlist
        )
        is_sampled = watch.is_seldom_read(best.channel)  # too far apart for slow noise, or for a spike's tail
        if chi2 < limit or not (is_jump or is_sampled or watch.doubting_colour(checks, chi2, age) >= limit):
            return False
        if is_jump and watch.monitor.noise.spectra["variance"][checks].any() and best.chi2 < 2 * limit:
            return False  # slow noise in the level makes small steps
        if chi2 < 3 * limit and watch.is_within_class(best.channel, best.effect):
            return False  # a change so small must be very clear
        if KINDS[best.kind].is_transient and not self._is_news(checks, best.onset):
            return False
        if age < self._least_rows(checks) or (is_jump and age < 12 and len(shortlist) > 1):
            return False
        is_seen_running = KINDS[best.kind].is_compensated and not (is_jump or is_sampled)
        if is_seen_running and isolation.rows_behind(best) < 0.7 * self._least_rows(checks):
            return False
        if isolation.share_of_accuracy(best) <= 1 or (is_jump and watch.is_within_deadband(best.channel, best.size)):
            return False
        return isolation.fades_at(best) is None

    def _least_rows(self, checks: list[int]) -> int:
        sensors = filter(self.watch.is_sensor, self.watch.checks.channels_of(checks))
        is_dynamic = self.watch.checks.is_dynamic[checks].all() and self.watch.prior_std.any()
        if is_dynamic and self.watch.row > history.ROWS and all(map(self.watch.may_wander, checks)):
            return 4 * self.watch.tuning.least_rows  # waves on a level pass for a brief leak
        return self.watch.tuning.least_rows * (1 + self.watch.expects_spikes(sensors))

    def _sound(self, checks: list[int]) -> list[int]:
        return [check for check in checks if check not in self.model_review.mistakes]

    def _shows_real_meters(self, isolation: Isolation, best: Hypothesis) -> bool:
        """Once several small errors have been there from the start, all meters are given an accuracy."""
        watch = self.watch
        if watch.has_real_meters or np.array_equal(watch.wide_std, watch.prior_std) or isolation.windows.edges[0] > 0:
            return False
        if best.channel in isolation.known and not isolation.known[best.channel].was_always_there:
            return False
        if len(isolation.windows.checks) < 2:  # one balance cannot show several errors
            return False
        gross, checks = watch.tuning.gross_gain, isolation.windows.checks
        sized = (t for t in self.active if t.kind != "stuck")
        standing = [t for t in sized if t.was_always_there or t.start_row < 2 * FIRST_ROWS]
        small = [t for t in standing if watch.share_of_throughput(t.channel, t.size * t.scale) < gross]
        is_another = any(t.channel != best.channel for t in small) and isolation.was_always_there(best)
        is_another &= watch.share_of_throughput(best.channel, best.effect) < gross and watch.row > 2 * FIRST_ROWS
        evidence = best.chi2 if is_another else isolation.evidence_of_real_meters()
        checks = watch.checks.holding(best.channel) if is_another else checks
        least = watch.limit_for(checks) * (1 if is_another else 2)
        if watch.doubting_colour(checks, evidence, watch.row) < least:
            return False
        if not is_another and evidence < best.chi2 + watch.limit:
            return False
        for track in small:
            self.end(track, watch.row)
            track.is_absorbed = True
        watch.assume_real_meters()
        watch.forget_colour(range(len(watch.monitor.checks)))
        watch.monitor.residuals.tests["sums"] = watch.monitor.residuals.tests["height"] = 0.0
        return True

    def _report_calibration(self) -> None:
        """A gain or offset beyond its accuracy is a fault, which the calibration goes on correcting."""
        watch, errors = self.watch, self.watch.monitor.calibration.errors
        places, count = errors["place"], watch.variables
        allowed = SIGMAS_IN_ACCURACY * stated_std(watch.model)[places]
        is_beyond = abs(errors["value"]) - allowed > math.sqrt(watch.limit / 2) * np.sqrt(errors["variance"])
        taken = {track.channel for track in self.active}
        for place in places[is_beyond & (places < 2 * count + len(watch.model.balances))].tolist():
            channel = place if place < count else place - count
            if channel not in taken and not self.model_review.doubts(channel):
                taken.add(channel)
                self.open("calibration", channel, 0)
                watch.distrust_accuracy(channel)

    def _is_misnamed(self, track: Track, checks: list[int]) -> bool:
        """Whether a fault near these checks gets another name when it is weighed again. An alarm there was its own."""
        is_near = set(checks) & set(self.watch.checks.holding(track.channel))
        if not is_near or not self.can_be_weighed(track):
            return False
        before = track.kind, track.channel
        self._weigh_again(track)
        return track.is_active and before != (track.kind, track.channel)

    def _end_if_gone(self, track: Track) -> None:
        """Whatever was made of them, faults are over once the readings close their checks with no compensation."""
        watch, rows = self.watch, 2 * self.watch.tuning.least_rows
        if track.kind == "constant" and not watch.checks.shows_lastingly[track.channel]:
            self._end_if_level_is_back(track)
            return
        if track.kind not in KINDS or not watch.checks.shows_lastingly[track.channel]:
            return
        if watch.row - track.changed_row < rows:
            return
        checks = self._sound(watch.checks.holding(track.channel))
        size = (
            watch.monitor.compensations["size"][track.channel] * watch.monitor.compensations["profile"][track.channel]
        )
        if size and all(watch.closes_without(check, track.channel, size, rows) for check in checks):
            self.end(track, max(watch.row - rows, track.changed_row + 1) if checks else watch.row)
            watch.readmit(watch.sensors_beside(track.channel))
            watch.restart_tests(checks)

    def _end_if_level_is_back(self, track: Track) -> None:
        watch, level = self.watch, track.channel
        back = undoing_row(watch, level, track.size, range(track.changed_row + 2, watch.row + 1))
        if back is not None:
            noise = watch.white_noise(np.array([level]))[0]
            history.put_back(watch.monitor.history, watch.monitor.residuals, level, back, watch.row + 1, noise)
            self.end(track, back)
            watch.readmit([level])
            watch.restart_tests(watch.checks.holding(level))

    def _review(self, track: Track) -> None:
        watch, faults = self.watch, self.watch.monitor.compensations
        if self.model_review.takes_over(track):
            return
        track.review_row = watch.row + min(_SLOW_REVIEW, max(16, (watch.row - track.changed_row) // 2))
        if self.can_be_weighed(track):
            self._weigh_again(track)
        elif track.is_active and watch.checks.shows_lastingly[track.channel]:
            self.refreshed(track)
            least = (track.row_std / LAST_REVIEW) ** 2
            faults["wander"][track.channel] = max(faults["wander"][track.channel] * 0.7, least)
            faults["trend_wander"][track.channel] *= 0.7
            ahead = abs(track.size) + _SLOW_REVIEW * abs(faults["trend"][track.channel])
            if ahead * abs(track.scale) < 0.2 * abs(track.peak) and abs(track.size) < 2.5 * track.std:  # it has faded
                self.end(track, watch.row)
                track.size = track.peak / track.scale
        else:  # a level's return must be seen while the history has its rows
            track.review_row = watch.row + history.ROWS // 2 if track.is_active else NEVER

    def _weigh_again(self, track: Track) -> None:
        """A fault may be renamed, but not taken over by a new one somewhere else."""
        watch, checks = self.watch, self.watch.checks
        own = self._sound(checks.holding(track.channel))
        if not own:
            return
        isolation = Isolation(watch, self._sound(checks.nearby(own)), track.start_row, self.tracks, track)
        suspects = {*checks.twins_of(track.channel), *(channel for _, channel, _, _ in track.rivals)}
        if watch.row - track.start_row < history.ROWS or track.was_always_there:
            suspects.update(set(checks.channels_of(own)) & set(isolation.channels))
        allowed = sorted(
            suspects - {other.channel for other in self.active if other is not track and other.is_compensated}
        )
        side = dict(track.side_evidence)
        candidates = [each for each in isolation.candidates(allowed, allowed) if not KINDS[each.kind].is_transient]
        # A later onset is a change, which the tests will tell of.
        candidates = [each for each in candidates if watch.time_of(each.onset) < track.detected]
        shortlist = isolation.shortlist(candidates, side)
        if not checks.shows_lastingly[track.channel]:
            is_refuted = not shortlist or shortlist[0].weight < _REFUTED
        else:  # it must have shrunk to half of what accuracy allows, or it would come and go
            is_refuted = bool(shortlist) and (
                candidates[0].chi2 < _REFUTED or isolation.share_of_accuracy(shortlist[0]) < 0.5
            )
        if is_refuted:
            self.end(track, watch.row)
        elif shortlist and KINDS[shortlist[0].kind].ignores_sensor:
            self.declare_stuck(shortlist[0].channel, shortlist[0].onset)
        elif shortlist and (faded := isolation.fades_at(shortlist[0])) is not None:
            track.review_row = watch.row + 4
            if shortlist[0].channel == track.channel and watch.row - faded >= 4:
                self.change(track, isolation, replace(shortlist[0], onset=faded))
        elif shortlist:
            former, track.side_evidence = track.channel, list(side.items())
            start, start_row = track.start, track.start_row
            self.name(track, isolation, shortlist)
            if abs(track.start_row - start_row) < history.stride_at(watch.row - start_row):
                track.start = start  # the history has since grown too coarse to date it better
            if track.channel != former:
                watch.restart_tests(own + checks.holding(track.channel))


def _next_upkeep(row: int) -> int:
    period = _UPKEEP_ROWS[-1]
    return next((at for at in _UPKEEP_ROWS if at > row), (row // period + 1) * period)
