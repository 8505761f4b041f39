"""Which fault explains the residuals near an alarm, given the faults that are known."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.diagnosis import history
from lddr.diagnosis.glr import Fit, Whitened, Windows
from lddr.diagnosis.hypotheses import KINDS, Hypothesis, profile_of, source_of
from lddr.diagnosis.monitor import WARM_UP
from lddr.diagnosis.side_evidence import Surroundings, undoing_row, weigh_jump, weigh_lasting
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY, split, stated_std
from lddr.diagnosis.track import Track
from lddr.diagnosis.watch import Watch

FROM_START = 6.0  # χ² by which a later onset must beat "it was always there", as one row among many
_JUMP_REACH = 8  # rows about a guess, each of which is tried as the onset of a level's jump
_KNOWN_FAULT = 10.0  # χ²: a known fault changes more often than a new one comes
_POOR_FIT = 2.5  # times the expected χ²
_WANDER = 1.5  # times its accuracy, by which a meter's error may swing: from near one limit to near the other
_WAVES, _WAVE_ROWS = 3.0, 40  # the same for a level's surface, which settles. Chosen on measured tanks
_STILL = 7.0  # surprise at a sensor's repeats, when its balance objects too


class Isolation:
    """Tests on `checks` for a fault from about `onset`. `reviewed` is a track to be weighed again, not allowed for."""

    def __init__(
        self, watch: Watch, checks: Sequence[int], onset: int, tracks: Sequence[Track], reviewed: Track | None = None
    ) -> None:
        self.watch, self.onset = watch, onset
        held = set(watch.checks.channels_of(checks))
        near = [track for track in tracks if track.channel in held and track is not reviewed and track.is_compensated]
        self.known = {track.channel: track for track in near if track.is_active and track.kind != "stuck"}
        self._past = [track for track in near if not track.is_active]
        masks = [mask for track in near for mask in track.masks()]
        marks = [row for mask in masks[-4:] for row in (mask.first, mask.end)]
        marks += watch.rare_readings([channel for channel in held if watch.is_sensor(channel)])
        self.windows = windows = Windows(watch, checks, onset, marks)
        self._whitened, self._standing = (
            Whitened(windows, masks),
            windows.standing_signatures(watch.present_prior_std()),
        )
        self.fit = self._given(self.known.values())
        # With some of its checks out of sight, a sensor would pass for a leak's twin.
        is_sound = watch.monitor.compensations["misfit"][watch.monitor.checks["balance"]] == 0
        self.channels = [
            c for c in windows.place if all(k in checks or not is_sound[k] for k in watch.checks.holding(c))
        ]

    def candidates(
        self, alarmed: Iterable[int], allowed: Iterable[int] | None = None, least: float = -np.inf
    ) -> list[Hypothesis]:
        """Each channel's best hypothesis, or none if all weigh below `least`. `alarmed` ones choose the onset."""
        checks, faults = self.watch.checks, self.watch.monitor.compensations
        # What the balances cannot tell from a known fault is a change in that fault.
        twins = {twin for channel in self.known for twin in checks.twins_of(channel)} - set(self.known)
        channels = [c for c in (self.channels if allowed is None else allowed) if c in self.windows.place]
        channels = [c for c in channels if not faults["is_ignored"][c] and c not in twins]
        lasting = [c for c in channels if checks.shows_lastingly[c]]
        first = [c for c in alarmed if c in lasting] or lasting
        found = self._jumps([c for c in alarmed if c in channels and not checks.shows_lastingly[c]])
        for kinds in (("constant", "proportional", "stuck"), ("growing", "end of range")) if lasting else ():
            onset = self._likeliest_onset([kind for kind in kinds if not KINDS[kind].ignores_sensor], first)
            for kind in kinds:
                found += self._hypotheses(kind, [c for c in lasting if self._may_have(kind, c)], onset)
        best: dict[int, Hypothesis] = {}
        for each in sorted(found, key=lambda each: -each.weight):
            if not best and each.weight < least:
                break
            if each.channel not in best and self._is_possible(each):
                best[each.channel] = each
        return list(best.values())

    def shortlist(self, candidates: Sequence[Hypothesis], stored: dict[int, Sequence[float]]) -> list[Hypothesis]:
        """The fault to name, then the others that fit about as well. χ² is scaled down if even the best fits badly.

        `stored` has the side evidence by channel. It is updated while the rows about the onset are still at hand.
        """
        if not candidates:
            return []
        best = candidates[0]
        scale = self.fit.overdispersion(
            self.fit.test(self.signature(best)).directions[:, 0], best.onset, self.watch.checks.holding(best.channel)
        )
        scaled = [replace(each, chi2=each.chi2 / scale, std=each.std * scale**0.5) for each in candidates]
        close = self._close_to_best(scaled, 2.0)
        weighed = [self._with_side_evidence(each, stored) for each in close]
        if scale > self.watch.tuning.poor_shape:  # then a sensor is blamed only if its own readings bear that out
            weighed = [
                each
                for each in weighed
                if not self.watch.is_sensor(each.channel) or each.proof + each.hint > 0 or each.kind == "one interval"
            ]
        return weighed and sorted(self._close_to_best(weighed), key=lambda each: -round(each.rank, 6))

    def fades_at(self, fault: Hypothesis) -> int | None:
        """The row, if any, from which the rows no longer bear it out. A patch of spikes is over, and a tail fades."""
        splits = self.windows.edges[:-1]
        # A young fault must still show plainly; an older one is given up only on clear evidence.
        least = 6.0 if self.watch.row - fault.onset < 16 else 10.0
        return (
            None
            if KINDS[fault.kind].has_trend or fault.kind == "stuck"
            else self._undone_at(fault, splits[splits > fault.onset], least)
        )

    def is_a_return(self, jump: Hypothesis) -> bool:
        """Whether a level's jump undoes an earlier one that went unnamed or was withdrawn, and so leaves no bias."""
        first = jump.onset - history.ROWS // 2
        older = [track for track in self._past if track.channel == jump.channel and track.start_row < first + 4]
        earlier = range(max(first, 0, *(track.end_row + 2 for track in older)), jump.onset - 1)
        # A false bias would last, so a rough match is enough.
        is_new = jump.channel not in self.known
        if is_new and undoing_row(self.watch, jump.channel, jump.size, earlier, within=0.7) is not None:
            return True
        splits = self.windows.edges[1:-1]
        splits = splits[(splits < jump.onset - 2) & (splits > jump.onset - history.ROWS // 2)]
        return self._undone_at(jump, splits, 7.0) is not None

    def _undone_at(self, fault: Hypothesis, splits: Ints, least: float) -> int | None:
        """The row of an opposite step that undoes most of a fault, if one has a χ² above `least`."""
        if not len(splits):
            return None
        test = self.fit.test(self._signatures(fault.kind, [fault.channel], np.append(fault.onset, splits)))
        scores, overlap = self.fit.residuals @ test.directions, test.directions[:, 0] @ test.directions[:, 1:]
        apart = np.where(overlap**2 < 1 - 1e-6, 1 - overlap**2, np.inf)
        second = (scores[1:] - overlap * scores[0]) / apart
        with np.errstate(invalid="ignore", divide="ignore"):
            undone = -second * test.std[1:] / ((scores[0] - overlap * second) * test.std[0])
            evidence = np.where(undone > 0.5, second**2 * apart, 0.0)
        return int(splits[np.nanargmax(evidence)]) if (evidence > least).any() else None

    def still_sensor(self, fault: Hypothesis) -> int | None:
        """The sensor, if any, whose standing still is the fault. A frozen level looks like a leak from its tank."""
        if KINDS[fault.kind].ignores_sensor:
            return fault.channel
        watch = self.watch
        levels = [level for level in watch.sensors_beside(fault.channel) if watch.form.is_state[level]]
        return next((level for level in levels if _STILL < watch.stillness(level) < np.inf), None)

    def was_always_there(self, fault: Hypothesis) -> bool:
        """Whether it may as well have been there from the first row."""
        if self.windows.edges[0] > 0 or not self.watch.checks.shows_lastingly[fault.channel]:
            return False
        kinds = [kind for kind in ("constant", "proportional") if self._may_have(kind, fault.channel)]
        since = self.fit.test(self.signature(fault)).chi2[0]
        always = max(self.fit.test(self._signatures(kind, [fault.channel], 0)).chi2[0] for kind in kinds)
        return bool(always > 0.95 * since - FROM_START)

    def evidence_of_real_meters(self) -> float:
        """χ² for all meters being a little off, against none; 0 unless that fits."""
        wide = self._whitened.given(
            self.windows.standing_signatures(self.watch.wide_std), self._free(self.known.values())
        )
        scale = wide.overdispersion(np.zeros(len(wide.residuals)), 0, self.windows.checks)
        # Such errors are there from the start, whereas a late burst can be fitted only at the early rows' expense.
        is_early = self.windows.edges[1:][self._whitened.window_of] <= max(self.watch.row // 2, WARM_UP)
        early = (self.fit.residuals[: len(is_early)] ** 2 - wide.residuals[: len(is_early)] ** 2) @ is_early
        return (self.fit.cost - wide.cost) / scale * bool(scale < _POOR_FIT and early > self.watch.limit / 2)

    def sizes_about(self, track: Track, change: int) -> tuple[float, float, float]:
        """A known fault's size before a change and after it, and the standard deviation of the latter."""
        kind = "constant" if KINDS[track.kind].has_trend else track.kind
        columns = self._signatures(kind, [track.channel], [track.changed_row, change])
        fit = self._given(each for each in self.known.values() if each is not track)
        sizes, covariance = fit.together(columns)
        return float(sizes[0]), float(sizes.sum()), float(np.sqrt(max(covariance.sum(), 0.0)))

    def share_of_accuracy(self, fault: Hypothesis) -> float:
        """Its effect over what the stated accuracies allow for, in the check where that is most.

        A balance's own accuracy always counts. The flow meters' count only where a change within them would not be
        clear: in a check that has wandered far beyond its noise, or that is too young to have shown that it does not.
        """
        watch, windows = self.watch, self.windows
        gain, offset, misclosure, _ = split(watch.model, SIGMAS_IN_ACCURACY * stated_std(watch.model))
        channels, (share, _) = windows.channels, windows.share_from(fault.onset)
        gain, offset = np.r_[gain, 0 * misclosure][channels], np.r_[offset, misclosure][channels]
        flowed = gain * abs(windows.total @ share[0]) + offset * (windows.duration @ share[0])
        held, is_balance = gain * abs(windows.value[:, -1]) + offset, channels >= watch.variables
        is_jump = not watch.checks.shows_lastingly[fault.channel]  # within its accuracy it is not worth correcting
        wanders = np.array([is_jump or watch.may_wander(check) for check in windows.checks])
        meters = _WANDER * wanders * (abs(windows.flow) @ (flowed * ~is_balance))
        waves = _WAVES * np.exp((fault.onset - watch.row) / _WAVE_ROWS) * wanders
        meters += (_WANDER + waves) * (abs(windows.storage) @ held)  # which only delays a leak a little
        allowed = abs(windows.flow) @ (flowed * is_balance) + meters
        effect = abs(fault.size * self.signature(fault).reshape(windows.residuals.shape).sum(axis=0))
        return float((effect / (allowed + 1e-150)).max())

    def rows_behind(self, fault: Hypothesis) -> float:
        """How many rows bear it out: (Σ p)² / Σ p², of its profile p. A spike before a pump stops counts once."""
        kind = fault.kind if KINDS[fault.kind].is_proportional else "constant"
        totals = abs(profile_of(self.windows, kind, [fault.channel], fault.onset).total[0] / self.windows.duration)
        rows = np.diff(self.windows.edges)
        return float((totals @ rows) ** 2 / (totals**2 @ rows + 1e-300))

    def exposure(self, kind: str, channel: int, onset: int) -> float:
        """A unit fault's integral over time, from its onset."""
        return float(profile_of(self.windows, kind, [channel], onset).total.sum())

    def signature(self, fault: Hypothesis) -> Floats:
        return self._signatures(fault.kind, [fault.channel], fault.onset)

    def _signatures(self, kind: str, channels: Sequence[int] | Ints, onsets: Sequence[int] | Ints | int) -> Floats:
        return self.windows.signatures(profile_of(self.windows, kind, channels, onsets))

    def _free(self, tracks: Iterable[Track]) -> Floats:
        columns = [np.empty((self.windows.residuals.size, 0))]
        for track in tracks:
            kinds = {track.kind, "constant", "growing"} if track.is_varying else {track.kind}
            columns += [self._signatures(kind, [track.channel], track.changed_row) for kind in sorted(kinds)]
        return np.hstack(columns)

    def _given(self, tracks: Iterable[Track]) -> Fit:
        return self._whitened.given(self._standing, self._free(tracks))

    def _likeliest_onset(self, kinds: Sequence[str], channels: list[int]) -> int:
        """Among the windows' edges, for whichever of these channels fits best from the guess."""
        pairs = [(kind, channel) for kind in kinds for channel in channels if self._may_have(kind, channel)]
        if not pairs:
            return self.onset
        columns = [self._signatures(kind, [c for k, c in pairs if k == kind], self.onset) for kind in kinds]
        kind, channel = pairs[int(np.argmax(self.fit.test(np.concatenate(columns, axis=1)).chi2))]
        onsets = self.windows.edges[:-1]
        onsets = onsets[onsets >= self.watch.first_kept_row(channel)]
        onsets = onsets[onsets > self.known[channel].changed_row] if channel in self.known else onsets
        twins = self.watch.checks.twins_of(channel)
        onsets = onsets[onsets >= max((track.end_row - 2 for track in self._past if track.channel in twins), default=0)]
        if not len(onsets):
            return self.onset
        chi2 = self.fit.test(self._signatures(kind, [channel], onsets)).chi2 + FROM_START * (onsets == 0)
        return int(onsets[len(chi2) - 1 - chi2[::-1].round(6).argmax()])  # the last of equals

    def _may_have(self, kind: str, channel: int) -> bool:
        watch = self.watch
        if not watch.checks.can_fail[channel]:
            return False
        if channel in self.known:
            return kind == self.known[channel].kind.replace("growing", "constant")
        if KINDS[kind].ignores_sensor:
            return watch.is_sensor(channel) and watch.stillness(channel) > _STILL
        return not watch.is_sensor(channel) or watch.monitor.sensors["variance"][channel] > 0 or kind == "constant"

    def _hypotheses(self, kind: str, channels: list[int], onsets: Ints | int) -> list[Hypothesis]:
        if not channels:
            return []
        profile = profile_of(self.windows, kind, channels, onsets)
        test, found = self.fit.test(self.windows.signatures(profile)), []
        is_plain = kind == "constant" or KINDS[kind].ignores_sensor or KINDS[kind].has_trend
        plain = profile if is_plain else profile_of(self.windows, "constant", channels, onsets)
        means = profile.total.sum(axis=1) / np.maximum(plain.total.sum(axis=1), 1e-300)
        onsets, edges, row = np.full(len(means), onsets), self.windows.edges, self.watch.row
        columns = profile.channels, onsets, len(edges) - edges.searchsorted(onsets, "right"), means, *test[:3]
        for channel, onset, windows, mean, chi2, size, std in zip(*(each.tolist() for each in columns), strict=True):
            # A signature that is made of readings holds their noise, which alone gives it about this size.
            if not chi2 > 1e-9 or (kind == "proportional" and abs(size) < 3 * windows * std * std):
                continue
            if channel in self.known and onset <= self.known[channel].changed_row + 1:
                continue
            effect = size * (row + 1 - onset if KINDS[kind].has_trend else mean or 1.0)
            proof = -KINDS[kind].penalty - 2.0 * (kind == "proportional" and not self.watch.is_sensor(channel))
            if (
                kind == "proportional"
                and self.watch.is_sensor(channel)
                and self.watch.model.variables[channel].gain_accuracy
            ):
                proof = -proof  # its data sheet says that it errs so
            if channel in self.known:
                is_ending = abs(size / (self.known[channel].size or np.inf) + 1) < 0.3
                proof = min(_KNOWN_FAULT, chi2 / 2, np.inf if is_ending else (row - onset) / 2)
                proof *= 1 + is_ending
            found.append(Hypothesis(kind, channel, onset, size, std, effect, chi2, proof))
        return found

    def _jumps(self, levels: list[int]) -> list[Hypothesis]:
        """A level's bias shows in its balance only as it jumps."""
        edges, found, row = self.windows.edges[:-1], list[Hypothesis | None](), self.watch.row
        onsets = edges[(abs(edges - self.onset) <= _JUMP_REACH) & (edges >= WARM_UP) & (edges < row - 2)]
        if not len(onsets) or row - self.onset > history.ROWS // 2:
            return []
        for level in levels:
            edge = Surroundings(self.watch, self.onset, set()).abruptness(level, onsets)
            jumps = self._hypotheses("constant", [level], onsets)
            bonus = dict(zip(onsets.tolist(), edge * min(1.0, 60 / (edge.max() + 1)), strict=True))
            jump = max(jumps, key=lambda each: each.chi2 + bonus[each.onset], default=None)
            if jump and level in self.known and abs(jump.size / self.known[level].size + 1) < 0.5:
                found.append(replace(jump, proof=min(jump.chi2, self.watch.limit / 2)))  # it comes back
            elif jump and jump.chi2 > 3:
                weighed = weigh_jump(Surroundings(self.watch, jump.onset, set(self.known) - {level}), jump)
                found.append(weighed if weighed and not self.is_a_return(jump) else None)
        return [jump for jump in found if jump]

    def _is_possible(self, fault: Hypothesis) -> bool:
        """No fault is far larger than all that its balances carry, and no gain turns a reading round.

        A meter that fell to zero at once is blamed only for a fair share of what it carries when it runs.
        """
        signals, channel = self.watch.monitor.signals, fault.channel
        if KINDS[fault.kind].is_proportional and self.watch.is_sensor(channel) and not -2 < fault.size < 0.7:
            return False
        if KINDS[fault.kind].is_proportional and not self.watch.is_sensor(channel):
            # Fitted on a trickle, such a share would be vast once the flow is back.
            usual = fault.size * signals["highest"][source_of(self.watch, channel)]
            if self.watch.share_of_throughput(channel, usual) > 1:
                return False
        is_state = self.watch.is_sensor(channel) and self.watch.form.is_state[channel]
        is_gross = KINDS[fault.kind].is_proportional and abs(fault.size) > self.watch.tuning.gross_gain
        if is_state and is_gross and not self.watch.model.is_linear:
            return False  # that is a wrong holdup, and far outside what the linearisation describes
        if (
            self.watch.checks.shows_lastingly[channel]
            and not self.watch.share_of_throughput(channel, fault.effect) < 50
        ):
            return False
        if not KINDS[fault.kind].ignores_sensor or signals["recent"][channel, 0] != 0:
            return True
        running = max(signals["highest"][channel], signals["lowest"][channel], key=abs)
        rows = np.arange(max(fault.onset - 2 * WARM_UP, self.watch.row + 1 - history.ROWS, 0), self.watch.row + 1)
        readings = self.watch.monitor.history.readings[rows % history.ROWS, channel]
        latest = readings[abs(readings) > 0][-3:]
        has_faded_out = len(latest) == 3 and abs(latest).max() < 0.2 * abs(running)  # into its cut-off
        return bool(has_faded_out or (running and -fault.effect / running > 0.2))

    def _close_to_best(self, faults: Sequence[Hypothesis], margins: float = 1.0) -> list[Hypothesis]:
        best, tuning = max(faults, key=lambda each: each.weight), self.watch.tuning
        least = best.weight - margins * tuning.rival_margin - tuning.shape_error * best.chi2
        return [each for each in faults if each.weight >= min(max(least, 0.2 * best.weight), best.weight)]

    def _with_side_evidence(self, fault: Hypothesis, stored: dict[int, Sequence[float]]) -> Hypothesis:
        if not self.watch.checks.shows_lastingly[fault.channel]:
            return fault
        if fault.channel in self.known or KINDS[fault.kind].ignores_sensor:
            return replace(fault, hint=12.0)
        if self.watch.row - fault.onset < history.ROWS - 100 or fault.channel not in stored:
            stored[fault.channel] = weigh_lasting(Surroundings(self.watch, fault.onset, set(self.known)), fault)
        proof, hint = stored[fault.channel]
        return replace(fault, proof=fault.proof + proof, hint=hint)
