"""Rank the faults that could explain a window of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lddr.adaptive.blocks import outflows
from lddr.adaptive.circumstances import Drain, abruptness, step_in_reading
from lddr.adaptive.evidence import Fit, Window
from lddr.adaptive.nodal import WARM_UP
from lddr.adaptive.stages import Stages
from lddr.model.elimination import sparse_rows

_MARGIN = 9.0  # χ² behind the best, within which a fault is an alternative: odds of 1 in 90
_MODEL_ERROR = 0.02  # share of a large χ² that a fault's imperfect shape may account for
_MOST_HINT = 8.0  # χ² that unproven circumstances may add or take away
_MOST_SUPPORT = 30.0  # χ² that circumstances may add to a level's jump
_LEAST_JUMP = 3.0  # χ² that the balances must give to that themselves
_ONSET_REACH = 8  # rows around a guess, each of which is tried


@dataclass(frozen=True, slots=True)
class Suspect:
    channel: int
    onset: int
    size: float
    std: float
    evidence: float  # χ², from the balances
    proof: float = 0.0  # χ², from circumstances that are firm enough to rule a fault out
    hint: float = 0.0  # χ², from those that only say which to name first
    is_abrupt: bool = True  # false for a level whose balance jumped while its reading kept its course
    is_patch: bool = False  # true for one whose step is only the edge of a patch of spikes

    @property
    def weight(self) -> float:
        return self.evidence + self.proof

    @property
    def rank(self) -> float:
        return self.evidence + self.proof + self.hint


def shortlist(suspects: Sequence[Suspect]) -> list[Suspect]:
    """The fault to name, then the others that fit about as well."""
    best = max(suspects, key=lambda suspect: suspect.weight)
    least = min(max(best.weight - _MARGIN - _MODEL_ERROR * best.evidence, 0.2 * best.weight), best.weight)
    return sorted((suspect for suspect in suspects if suspect.weight >= least), key=lambda suspect: -suspect.rank)


class Diagnostician:
    def __init__(self, stages: Stages) -> None:
        self.stages, self.checks = stages, stages.checks
        self.variable_count = len(stages.model.variables)
        form, measured = stages.model.linear, stages.model.measured
        self.level_of = {
            outflow: level
            for flow, storage in zip(sparse_rows(form.flow), sparse_rows(form.storage), strict=True)
            for level in storage
            for outflow in outflows(flow, storage, level, measured)
        }

    def lasting_suspects(self, window: Window, channels: Sequence[int], onset: int, find_onset: bool) -> list[Suspect]:
        """Offsets that the balances would show in every row, all from the onset that suits the best of them."""
        channels = [channel for channel in channels if self.checks.shows_lastingly[channel]]
        if not channels:
            return []
        fit = window.fit(channels, onset)
        if find_onset and onset >= window.rows[0]:
            onset = self._onset(window, channels[int(np.argmax(fit.evidence))], onset, far=True)
            fit = window.fit(channels, onset)
        numbers = zip(channels, fit.size.tolist(), fit.std.tolist(), fit.evidence.tolist(), strict=True)
        return [Suspect(channel, onset, size, std, evidence) for channel, size, std, evidence in numbers if evidence]

    def level_suspects(self, window: Window, channels: Sequence[int], onset: int) -> list[Suspect]:
        """Jumps of levels, which a balance shows once."""
        levels = [channel for channel in channels if not self.checks.shows_lastingly[channel]]
        onsets = self._onsets_near(window, onset, far=False)
        onsets = onsets[(onsets >= max(window.rows[0] + 1, WARM_UP)) & (onsets <= window.rows[-1] - 4)]
        if not levels or not len(onsets):
            return []
        suspects = []
        for level in levels:
            fit = window.fit([level] * len(onsets), onsets)
            if fit.evidence.max() < _LEAST_JUMP:
                continue
            edge = abruptness(window, level, onsets)
            at = int(np.argmax(fit.evidence + edge * min(1.0, 2 * _MOST_SUPPORT / (edge.max() + 1))))
            jump = Suspect(level, int(onsets[at]), float(fit.size[at]), float(fit.std[at]), float(fit.evidence[at]))
            if _has_other_edge(window, fit, at, 3.5 if self.stages.expects_spikes([level]) else 9.0):
                suspects.append(replace(jump, is_abrupt=False, is_patch=True))
            elif jump.evidence > _LEAST_JUMP:
                suspects.append(self._supported(window, jump))
        return suspects

    def with_circumstances(self, window: Window, suspects: Sequence[Suspect]) -> list[Suspect]:
        """Add what lies outside the balances, for those suspects that stand a chance."""
        close = {suspect.channel for suspect in shortlist(suspects)}
        return [
            self._circumstances(window, suspect)
            if len(close) > 1 and suspect.channel in close and self.checks.shows_lastingly[suspect.channel]
            else suspect
            for suspect in suspects
        ]

    def companions(self, window: Window, suspects: Sequence[Suspect], limit: float) -> list[Suspect] | None:
        """The pair that explains the window, if one fault leaves too much; [] if one does; None if no pair does."""
        lasting = [suspect for suspect in suspects if self.checks.shows_lastingly[suspect.channel]]
        if len(lasting) < 2:
            return []
        fit = window.fit([suspect.channel for suspect in lasting], lasting[0].onset)
        scores, overlap = window.scores(fit), fit.columns.T @ fit.columns
        apart = np.where(overlap**2 < 1 - 1e-6, 1 - overlap**2, np.inf)
        together = scores[:, None] ** 2 + (scores - overlap * scores[:, None]) ** 2 / apart
        single = max(suspect.weight for suspect in suspects)
        limit += 0.05 * single
        if together.max() - single < limit:
            return []
        # Among equal pairs the first is of sensors, which come before the balances.
        pair = list(np.unravel_index(np.argmax(together > together.max() * (1 - 1e-9)), together.shape))
        inverse = np.linalg.inv(overlap[np.ix_(pair, pair)])
        sizes, rest = inverse @ scores[pair], 1 - np.einsum("ia,ab,ib->i", overlap[:, pair], inverse, overlap[:, pair])
        if np.max((scores - overlap[:, pair] @ sizes) ** 2 / np.where(rest > 1e-6, rest, np.inf)) > limit:
            return None
        return [
            replace(lasting[at], size=float(size * fit.std[at]), std=float(np.sqrt(variance) * fit.std[at]))
            for at, size, variance in zip(pair, sizes, np.diag(inverse), strict=True)
        ]

    def is_within_rounding(self, suspect: Suspect) -> bool:
        """Readings that noise does not shake across their steps may all be off by half a step, for ever."""
        plant, flow = self.stages.plant, self.checks.flow
        for check in self.checks.holding(suspect.channel):
            span = slice(flow.indptr[check], flow.indptr[check + 1])
            weights = dict(zip(flow.indices[span].tolist(), np.abs(flow.data[span]), strict=True))
            variables = [channel for channel in weights if channel < self.variable_count]
            room = sum(weights[v] * _rounding_error(plant.sensors[v], plant.channels[v]["noise"]) for v in variables)
            if abs(suspect.size) * weights.get(suspect.channel, np.inf) > room:
                return False
        return True

    def _onsets_near(self, window: Window, guess: int, far: bool) -> np.ndarray:
        reach = np.arange(-_ONSET_REACH, _ONSET_REACH + 1)
        further = np.array([11, 14, 18, 23, 30, 40, 55, 75, 100, 140] if far else [], dtype=int)
        return np.unique(np.clip(guess + np.r_[reach, further, -further], window.rows[0], window.rows[-1]))

    def _onset(self, window: Window, channel: int, guess: int, far: bool) -> int:
        onsets = self._onsets_near(window, guess, far)
        evidence = window.fit([channel] * len(onsets), onsets).evidence
        was_always_there = onsets[0] == 0 and evidence[0] > evidence.max() - 4
        return 0 if was_always_there else int(onsets[np.argmax(evidence)])

    def _circumstances(self, window: Window, suspect: Suspect) -> Suspect:
        channel = suspect.channel
        if channel >= self.variable_count:  # material is more often lost than gained
            return replace(suspect, hint=-0.5 if suspect.size > 0 else -2.0)
        sensor, noise = self.stages.plant.sensors[channel], window.variances[-1, window.place[channel]]
        # Of two equal suspects, the noisier meter is off by fewer of its own sigmas.
        hint = -0.1 * suspect.size**2 / (suspect.size**2 + 25 * noise) if noise > 0 else -2 * _MOST_HINT
        hint -= 4.0 * (sensor["last"] == 0)
        drain = self._drain(window, channel, suspect.onset)
        if drain:
            evidence = drain.evidence(suspect.size, 0.0, np.hypot(suspect.std, 0.15 * suspect.size))
            if drain.is_proven:
                return replace(suspect, proof=evidence, hint=hint)
        else:
            evidence = step_in_reading(window, channel, suspect.onset).evidence_for(suspect.size, suspect.std)
        return replace(suspect, hint=hint + float(np.clip(evidence, -_MOST_HINT, _MOST_HINT)))

    def _drain(self, window: Window, outflow: int, onset: int) -> Drain | None:
        if outflow not in window.place or self.level_of.get(outflow) not in window.place:
            return None
        drain = Drain(window, outflow, self.level_of[outflow], onset)
        return drain if drain.is_usable else None

    def _supported(self, window: Window, jump: Suspect) -> Suspect:
        """A level cannot jump. If its reading did, while its flows or its drain show nothing, that is a bias."""
        step = step_in_reading(window, jump.channel, jump.onset)
        if not (step.size / jump.size > 0.4 and abs(step.size) > 2.5 * step.std):
            return replace(jump, is_abrupt=False, proof=-_MARGIN)  # more often it is how a lasting fault begins
        std = min(step.std, jump.std)
        size = (step.size / step.std**2 + jump.size / jump.std**2) / (1 / step.std**2 + 1 / jump.std**2)
        flows = [c for c in self.checks.channels_of(self.checks.holding(jump.channel)) if c < self.variable_count]
        drains = (self._drain(window, c, jump.onset) for c in flows if self.level_of.get(c) == jump.channel)
        support = [drain.evidence(0.0, size, std) for drain in drains if drain and drain.is_proven]
        if not support and not any(_has_shifted(window, c, jump.onset) for c in flows if c != jump.channel):
            support = [(step.size / step.std) ** 2 - 0.6 * jump.evidence]  # the two rest on the same rows in part
        proof = float(np.clip(max(support, default=0.0), -_MOST_SUPPORT, _MOST_SUPPORT))
        return replace(jump, size=size, std=std, proof=proof)


def _has_other_edge(window: Window, fit: Fit, at: int, least: float) -> bool:
    """Whether a jump at another of the onsets undoes most of this one. Both are then the edges of a patch of spikes."""
    scores, overlap = window.scores(fit), fit.columns[:, at] @ fit.columns
    apart = np.where(overlap**2 < 1 - 1e-6, 1 - overlap**2, np.inf)
    other = (scores - overlap * scores[at]) / apart
    with np.errstate(invalid="ignore", divide="ignore"):
        undone = -other * fit.std / ((scores[at] - overlap * other) * fit.std[at])
    return bool(np.any((other**2 > least / apart) & (undone > 0.5)))


def _has_shifted(window: Window, channel: int, onset: int) -> bool:
    place = window.place[channel]
    used = window.is_read[:, place] & (np.abs(window.rows - onset) < 32)
    before, after = (window.values[used & side, place] for side in (window.rows < onset, window.rows >= onset))
    if not len(before) or not len(after):
        return True
    return bool(
        (after.mean() - before.mean()) ** 2
        > 7 * window.variances[used, place].mean() * (1 / len(before) + 1 / len(after))
    )


def _rounding_error(sensor: np.void, noise: float) -> float:
    if sensor["change_count"] >= 0.5 * sensor["count"] or sensor["last"] == 0:
        return 0.0
    return float(sensor["step"] / 2 if sensor["step_count"] >= 2 else 0.6 * np.sqrt(noise))
