"""Offsets that the balances show in every row: a flow's bias, or a leak."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lddr.adaptive.cases.circumstances import find_drain, step_in_reading
from lddr.adaptive.cases.evidence import Window
from lddr.adaptive.cases.suspects import MOST_HINT, Suspect, as_hint, heaviest, shortlist
from lddr.adaptive.stages import Stages

_NEAR = np.arange(-8, 9)
_FAR = np.array([11, 14, 18, 23, 30, 40, 55, 75, 100, 140])
_SHAPE_ERROR = 0.15  # share of its size by which a fault may differ from a clean step


def lasting_suspects(stages: Stages, window: Window, channels: Sequence[int], onset: int, seek: bool) -> list[Suspect]:
    """All start at `onset`, or with `seek` at the row near it that suits the best of them."""
    channels = [channel for channel in channels if stages.checks.shows_lastingly[channel]]
    if not channels:
        return []
    fit = window.fit(channels, onset)
    if seek and onset >= window.rows[0]:
        onset = _likeliest_onset(window, channels[int(np.argmax(fit.evidence))], onset)
        fit = window.fit(channels, onset)
    numbers = zip(channels, fit.size.tolist(), fit.std.tolist(), fit.evidence.tolist(), strict=True)
    return [Suspect(channel, onset, size, std, evidence) for channel, size, std, evidence in numbers if evidence > 0]


def with_circumstances(stages: Stages, window: Window, suspects: Sequence[Suspect]) -> list[Suspect]:
    """Add what lies outside the balances, where they leave a choice."""
    close = {each.channel for each in shortlist(suspects)}
    weighed = {channel for channel in close if len(close) > 1 and stages.checks.shows_lastingly[channel]}
    return [_in_its_circumstances(stages, window, each) if each.channel in weighed else each for each in suspects]


def explaining_pair(stages: Stages, window: Window, suspects: Sequence[Suspect], limit: float) -> list[Suspect] | None:
    """The two faults that explain the window together: [] if one is enough, and None if two are not."""
    lasting = [suspect for suspect in suspects if stages.checks.shows_lastingly[suspect.channel]]
    if len(lasting) < 2:
        return []
    fit = window.fit([suspect.channel for suspect in lasting], lasting[0].onset)
    scores, overlap = fit.scores, fit.columns.T @ fit.columns
    together = scores[:, None] ** 2 + _added_evidence(scores - overlap * scores[:, None], 1 - overlap**2)
    limit += 0.05 * heaviest(suspects)
    if together.max() - heaviest(suspects) < limit:
        return []
    # Among equal pairs the first is of sensors, which come before the balances.
    pair = list(np.unravel_index(np.argmax(together > together.max() * (1 - 1e-9)), together.shape))
    inverse, shared = np.linalg.inv(overlap[np.ix_(pair, pair)]), overlap[:, pair]
    sizes = inverse @ scores[pair]
    if _added_evidence(scores - shared @ sizes, 1 - np.einsum("ia,ab,ib->i", shared, inverse, shared)).max() > limit:
        return None
    return [
        replace(lasting[at], size=float(size * fit.std[at]), std=float(np.sqrt(variance) * fit.std[at]))
        for at, size, variance in zip(pair, sizes, np.diag(inverse), strict=True)
    ]


def _added_evidence(scores: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Of columns with these scores and squared lengths, once others are projected out."""
    return scores**2 / np.where(lengths > 1e-6, lengths, np.inf)


def _likeliest_onset(window: Window, channel: int, guess: int) -> int:
    onsets = np.unique(np.clip(guess + np.r_[_NEAR, _FAR, -_FAR], window.rows[0], window.rows[-1]))
    evidence = window.fit([channel] * len(onsets), onsets).evidence
    was_always_there = onsets[0] == 0 and evidence[0] > evidence.max() - 4
    return 0 if was_always_there else int(onsets[np.argmax(evidence)])


def _in_its_circumstances(stages: Stages, window: Window, suspect: Suspect) -> Suspect:
    channel, size = suspect.channel, suspect.size
    if not stages.is_sensor(channel):  # material is more often lost than gained
        return replace(suspect, hint=-0.5 if size > 0 else -2.0)
    # Of two equal suspects, the noisier meter is off by fewer of its own sigmas.
    noise = window.variances[-1, window.place[channel]]
    hint = -0.1 * size**2 / (size**2 + 25 * noise) if noise > 0 else -2 * MOST_HINT
    hint -= 4.0 * (stages.plant.sensors[channel]["last"] == 0)
    if drain := find_drain(stages, window, channel, suspect.onset):
        evidence = drain.evidence(size, 0.0, np.hypot(suspect.std, _SHAPE_ERROR * size))
        if drain.is_proven:
            return replace(suspect, proof=evidence, hint=hint)
    else:
        evidence = step_in_reading(window, channel, suspect.onset).evidence_for(size, suspect.std)
    return replace(suspect, hint=hint + as_hint(evidence))
