"""The faults that have been named: each entry, and the compensation that goes with it as it opens, changes and ends."""

import math
from collections.abc import Sequence

import numpy as np

from lddr.diagnosis import history
from lddr.diagnosis.fault import Fault, Kind
from lddr.diagnosis.hypotheses import KINDS, Hypothesis, source_of
from lddr.diagnosis.isolation import Isolation
from lddr.diagnosis.track import NEVER, Track
from lddr.diagnosis.watch import Watch

SAME_EVENT = 16  # rows
LAST_REVIEW = 4096  # rows of age


class TrackBook:
    def __init__(self, watch: Watch) -> None:
        self.watch = watch
        self.tracks: list[Track] = []  # the active ones, and those that ended within the history
        self.ended: list[Track] = []  # since they were last collected
        self.count = 0

    @property
    def active(self) -> list[Track]:
        return [track for track in self.tracks if track.is_active]

    def collect(self) -> list[Track]:
        """The tracks that are active, or that have ended since the last call."""
        tracks, self.ended = self.ended + self.active, []
        return sorted(map(self.refreshed, tracks), key=lambda track: track.id)

    def as_fault(self, track: Track) -> Fault:
        names, interval = self.watch.channel_names, float(self.watch.timing["usual_interval"][0])
        rows = max(min(track.end_row, self.watch.row + 1) - track.start_row, 1)
        amount_std = track.scale * interval * (track.row_std * math.sqrt(rows) if track.changes else track.std * rows)
        is_gain = track.kind in ("proportional", "calibration") and self.watch.is_sensor(track.channel)
        return Fault(
            self._reported_kind(track.kind, track.channel),
            names[track.channel],
            track.start,
            track.detected,
            track.end,
            track.size * track.scale,
            abs(track.std * track.scale),
            tuple((self._reported_kind(kind, channel), names[channel]) for kind, channel, _, _ in track.rivals),
            track.id,
            gain=track.size / (1 - track.size) if is_gain and track.scale != 1 and track.size < 1 else math.nan,
            amount=track.amount,
            amount_std=abs(amount_std),
            standing=track.is_standing,
        )

    def end_faults_of(self, channel: int, row: int | None = None) -> None:
        for track in self.active:
            if track.channel == channel:
                self.end(track, self.watch.row if row is None else row)
        self.hand_over_rivals()

    def open(self, kind: str, channel: int, onset: int) -> Track:
        self.count += 1
        now = self.watch.time_of(self.watch.row)
        self.tracks.append(Track(self.count, kind, channel, onset, min(self.watch.time_of(onset), now), now))
        self.tracks[-1].changed_row = onset
        return self.tracks[-1]

    def reopened(self, fault: Hypothesis) -> Track | None:
        """The track, if any, that was ended just where this fault begins. A loss and a gain are two events."""
        near = self.watch.checks.channels_of(self.watch.checks.holding(fault.channel))
        for track in self.tracks:
            if track.kind == "erratic" and track.channel in near and track.end_row >= fault.onset:  # this was its cause
                track.end_row, track.end = NEVER, None
                self.ended = [other for other in self.ended if other is not track]
                return track
            is_alike = track.channel == fault.channel and track.size * track.scale * fault.effect > 0
            is_alike &= bool(self.watch.checks.shows_lastingly[track.channel]) and track.is_compensated
            if is_alike and not track.is_active and fault.onset <= track.end_row + SAME_EVENT:
                track.changed_row, track.changes = max(fault.onset, track.end_row), track.changes + 1
                track.end_row, track.end = NEVER, None
                self.ended = [other for other in self.ended if other is not track]
                return track
        return None

    def name(self, track: Track, isolation: Isolation, shortlist: Sequence[Hypothesis]) -> None:
        """Compensate for the first of a shortlist. The odds are tempered: no fault has quite its model's shape."""
        watch, best = self.watch, shortlist[0]
        watch.stop_compensating(track.channel)
        odds = np.exp([min(each.rank - best.rank, 0.0) / 4 for each in shortlist])
        chances = (odds / odds.sum()).tolist()
        track.rivals = [
            (each.kind, each.channel, chance, each.effect / best.effect)
            for each, chance in zip(shortlist[1:], chances[1:], strict=True)
        ]
        if not track.changes:
            track.start_row = track.changed_row = best.onset
            track.start = min(watch.time_of(best.onset), track.detected)
        kind, age = KINDS[best.kind], watch.row + 1 - best.onset
        earlier = track.amount if track.changes else 0.0
        track.kind, track.channel = best.kind, best.channel
        track.scale = best.effect / best.size if kind.is_proportional else 1.0
        track.size, track.std = (best.size * age, best.std * age) if kind.has_trend else (best.size, best.std)
        track.peak, track.row_std = (
            max(track.peak * bool(track.changes), best.effect, key=abs),
            track.std * math.sqrt(age),
        )
        track.amount = earlier + best.size * isolation.exposure(best.kind, best.channel, best.onset)
        track.source = source_of(watch, best.channel) if kind.is_proportional else -1
        watch.compensate(best.channel, track.size, track.std, track.source, track.amount)
        if kind.has_trend:
            watch.let_drift(best.channel, best.size, best.std, age)
        track.review_row = watch.row + max(4, age // 2)

    def change(self, track: Track, isolation: Isolation, change: Hypothesis) -> None:
        watch, faults = self.watch, self.watch.monitor.compensations
        self.refreshed(track)
        before, size, std = isolation.sizes_about(track, change.onset)
        if not watch.checks.shows_lastingly[track.channel] and not self.can_be_weighed(track):
            before, size, std = track.size, track.size + change.size, math.hypot(track.std, change.std)
        kind = "constant" if KINDS[track.kind].has_trend else track.kind
        track.amount += (size - track.size) * isolation.exposure(kind, track.channel, change.onset)
        faults["amount"][track.channel] = track.amount
        if not track.changes and not KINDS[track.kind].has_trend:
            track.size = before
            track.amount = before * isolation.exposure(kind, track.channel, track.start_row)
            track.amount += (size - before) * isolation.exposure(kind, track.channel, change.onset)
        is_jump = not watch.checks.shows_lastingly[track.channel]
        is_over = abs(size) < max(3 * std, 0.2 * abs(before) * is_jump, 0.03 * abs(before)) and abs(size) < 0.5 * abs(
            before
        )
        if is_over or is_jump:
            kept = track.size, track.amount - size * isolation.exposure(kind, track.channel, change.onset)
            self.end(track, change.onset)
            track.size, track.amount = kept
            if not is_over:  # a level's second jump starts another bias
                moved = Hypothesis(kind, track.channel, change.onset, size, std, size, change.chi2)
                self.name(self.open(kind, track.channel, change.onset), isolation, [moved])
            return
        rows = max(watch.row - track.changed_row, 8)
        wander, step = float(faults["wander"][track.channel]), size - track.size
        track.changed_row, track.changes = change.onset, track.changes + 1
        track.size, track.std, track.peak = size, std, max(track.peak, size * track.scale, key=abs)
        watch.compensate(track.channel, size, std, int(faults["source"][track.channel]), track.amount)
        if track.is_varying:
            watch.let_drift(track.channel, 0.0, abs(step) / rows, rows)
            faults["wander"][track.channel] = max(wander, step**2 / rows / 4)
        track.review_row = watch.row + 16

    def can_be_weighed(self, track: Track) -> bool:
        age, first = self.watch.row - track.start_row, self.watch.first_kept_row(track.channel)
        most = LAST_REVIEW if self.watch.checks.shows_lastingly[track.channel] else history.ROWS // 2
        return (
            track.kind in KINDS
            and track.kind != "stuck"
            and not track.changes
            and age < most
            and track.start_row >= first
        )

    def note_imbalance(self, jump: Hypothesis) -> None:
        """A balance missed by much in one interval, and then closed again. There is nothing to correct."""
        watch, check = self.watch, self.watch.checks.holding(jump.channel)[0]
        terms, balance = watch.tests.terms_of(check), int(watch.monitor.checks["balance"][check])
        weights = dict(zip(terms["channel"].tolist(), terms["storage"] + terms["late"], strict=True))
        scale, interval = (
            weights[jump.channel] / weights[balance],
            watch.time_of(jump.onset) - watch.time_of(jump.onset - 1),
        )
        track = self.open(jump.kind, balance, jump.onset)
        track.amount, track.rivals = -scale * jump.size, [("constant", jump.channel, 0.0, 0.0)]
        track.size, track.std = track.amount / interval, abs(scale) * jump.std / interval
        track.peak, track.end_row, track.end, track.start = (
            track.size,
            jump.onset + 1,
            track.start,
            track.start - interval,
        )
        self.ended.append(track)

    def declare_stuck(self, variable: int, onset: int | None) -> None:
        watch, signals = self.watch, self.watch.monitor.signals
        onset = int(signals["changed_row"][variable] if onset is None else onset)
        holding = watch.checks.holding(variable)
        since = [t for t in self.active if t.kind != "stuck" and t.is_compensated and t.start_row >= onset - 8]
        track = next((each for each in since if set(holding) & set(watch.checks.holding(each.channel))), None)
        for older in self.active:
            if older.channel == variable and older is not track:
                self.end(older, onset)
        if track:  # what was taken for a bias or a leak was this
            watch.stop_compensating(track.channel)
        track = track or self.open("stuck", variable, onset)
        track.kind, track.channel, track.rivals, track.review_row = "stuck", variable, [], NEVER
        track.size = track.std = math.nan
        track.amount = watch.monitor.compensations["amount"][variable] = 0.0
        track.start_row, track.start = onset, min(watch.time_of(onset), track.detected)
        track.peak = float(max(signals["highest"][variable] - signals["lowest"][variable], 0.0))
        watch.monitor.compensations["is_ignored"][variable] = True
        watch.readmit([variable])
        watch.restart_tests(holding)

    def refreshed(self, track: Track) -> Track:
        """With the size that the compiled loop has been following."""
        watch, channel = self.watch, track.channel
        if track.is_active and track.kind == "calibration":
            track.size, track.std, track.scale = watch.standing_error_of(channel)
            track.amount = track.size * track.scale * (watch.time_of(watch.row) - track.start)
        elif track.is_active and track.kind == "stuck":
            track.amount = float(watch.monitor.compensations["amount"][channel])
        elif track.is_active:
            faults = watch.monitor.compensations
            track.size, track.std = float(faults["size"][channel]), math.sqrt(max(faults["variance"][channel], 0.0))
            track.amount = float(faults["amount"][channel])
            if (source := faults["source"][channel]) >= 0 and track.is_varying:
                track.scale = math.copysign(watch.monitor.signals["magnitude"][source], track.scale)
        return track

    def end(self, track: Track, row: int) -> None:
        self.refreshed(track)
        track.peak = max(track.peak, np.nan_to_num(track.size * track.scale), key=abs)
        track.end_row, track.end, track.review_row = row, max(self.watch.time_of(row), track.start), NEVER
        self.ended.append(track)
        if track.is_compensated:
            self.watch.stop_compensating(track.channel)

    def hand_over_rivals(self) -> None:
        faults = self.watch.monitor.compensations
        faults["leader"], is_shallow = -1, self.watch.monitor.noise.spectra["is_shallow"]
        is_shallow[:] = False
        for track in self.active:
            # A slow change beside a fault is put down to the fault, and not learnt as noise.
            is_shallow[self.watch.checks.holding(track.channel)] |= faults["test"][track.channel] >= 0
            for channel, chance, ratio in track.suspects if track.rivals else ():
                if channel == track.channel or not faults["is_active"][channel]:
                    faults["leader"][channel], faults["chance"][channel] = track.channel, chance
                    faults["ratio"][channel] = ratio

    def _reported_kind(self, kind: str, channel: int) -> Kind:
        if kind in ("one interval", "erratic"):
            return "imbalance"
        return "stuck" if kind == "stuck" else "bias" if self.watch.is_sensor(channel) else "leak"
