"""Biases of levels, which a balance shows only as they jump."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lddr.adaptive.cases.circumstances import abruptness, find_drain, has_shifted, step_in_reading
from lddr.adaptive.cases.evidence import Fit, Window
from lddr.adaptive.cases.suspects import MARGIN, Suspect
from lddr.adaptive.nodal.sums import WARM_UP
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_REACH = 8  # rows around a guess, each of which is tried as the onset
_RAMP_LEADS = np.array([0, 2, 4, 7, 11, 16, 24, 36, 54])  # rows by which a leak may have begun sooner
_LEAST_ROWS = 4  # since the onset, or it may be a spike
_LEAST_EVIDENCE = 3.0  # χ² that the balances must give themselves
_MOST_SUPPORT = 30.0  # χ² that circumstances may add
_GLANCE = 12.0  # χ²
_END_OF_LINE = np.linalg.pinv(np.vander(np.arange(20) + 0.5, 2))[1]  # weights that give a line's value at its start
_OTHER_EDGE, _OTHER_EDGE_IF_SPIKY = 9.0, 3.5  # χ²


def jump_suspects(stages: Stages, window: Window, channels: Sequence[int], onset: int) -> list[Suspect]:
    first, last = max(window.rows[0] + 1, WARM_UP), window.rows[-1] - _LEAST_ROWS
    onsets = np.arange(max(onset - _REACH, first), min(onset + _REACH, last) + 1)
    suspects = []
    for level in (channel for channel in channels if len(onsets) and not stages.checks.shows_lastingly[channel]):
        fit = window.fit([level] * len(onsets), onsets)
        if fit.evidence.max() < _LEAST_EVIDENCE:
            continue
        edge = abruptness(window, level, onsets)
        at = int(np.argmax(fit.evidence + edge * min(1.0, 2 * _MOST_SUPPORT / (edge.max() + 1))))
        jump = Suspect(level, int(onsets[at]), float(fit.size[at]), float(fit.std[at]), float(fit.evidence[at]))
        if _has_other_edge(fit, at, _OTHER_EDGE_IF_SPIKY if stages.expects_spikes([level]) else _OTHER_EDGE):
            suspects.append(replace(jump, is_abrupt=False, is_patch=True))
        elif _ramp_evidence(stages, window, jump) > jump.evidence - 1:
            suspects.append(replace(jump, is_abrupt=False, proof=-MARGIN))
        elif jump.evidence > _LEAST_EVIDENCE:
            suspects.append(_supported(stages, window, jump))
    return suspects


def shows_a_step(stages: Stages, level: int, onset: int) -> bool:
    """A glance at a level's own readings, far cheaper than a window: do lines on each side fail to meet?"""
    rows = np.arange(onset - _REACH, onset + 1)[:, None] + np.arange(-len(_END_OF_LINE), len(_END_OF_LINE))
    values = stages.plant.past["value"][np.clip(rows, 0, stages.row) % HISTORY_ROWS, level]
    gaps = values @ np.r_[-_END_OF_LINE[::-1], _END_OF_LINE]
    return bool(np.max(gaps**2) > _GLANCE * 2 * (_END_OF_LINE @ _END_OF_LINE) * stages.plant.channels[level]["noise"])


def _has_other_edge(fit: Fit, at: int, least: float) -> bool:
    """Whether a jump at another of the onsets undoes most of this one. Both are then edges of a patch of spikes."""
    overlap = fit.columns[:, at] @ fit.columns
    apart = np.where(overlap**2 < 1 - 1e-6, 1 - overlap**2, np.inf)
    other = (fit.scores - overlap * fit.scores[at]) / apart
    with np.errstate(invalid="ignore", divide="ignore"):
        undone = -other * fit.std / ((fit.scores[at] - overlap * other) * fit.std[at])
    return bool(np.any((other**2 > least / apart) & (undone > 0.5)))


def _ramp_evidence(stages: Stages, window: Window, jump: Suspect) -> float:
    """Of a leak from the level's own tank. In a large tank, the start of that ramp looks much like a small jump."""
    leak = stages.leak_at(stages.checks.holding(jump.channel)[0])
    if leak not in window.place:
        return 0.0
    onsets = np.unique(np.maximum(jump.onset - _RAMP_LEADS, window.rows[0]))
    fit = window.fit([leak] * len(onsets), onsets)
    return float(fit.evidence.max())


def _supported(stages: Stages, window: Window, jump: Suspect) -> Suspect:
    """A level cannot jump. If its reading did, while its flows or its drain show nothing, that is a bias."""
    step = step_in_reading(window, jump.channel, jump.onset)
    if not (step.size / jump.size > 0.4 and abs(step.size) > 2.5 * step.std):
        return replace(jump, is_abrupt=False, proof=-MARGIN)  # more often it is how a lasting fault begins
    size = (step.size / step.std**2 + jump.size / jump.std**2) / (1 / step.std**2 + 1 / jump.std**2)
    std = min(step.std, jump.std)
    flows = [sensor for sensor in stages.sensors_beside(jump.channel) if sensor != jump.channel]
    drains = (find_drain(stages, window, f, jump.onset) for f in flows if stages.level_of.get(f) == jump.channel)
    support = [drain.evidence(0.0, size, std) for drain in drains if drain and drain.is_proven]
    if not support and not any(has_shifted(window, flow, jump.onset) for flow in flows):
        support = [(step.size / step.std) ** 2 - 0.6 * jump.evidence]  # the two rest on the same rows in part
    return replace(jump, size=size, std=std, proof=max(-_MOST_SUPPORT, min(_MOST_SUPPORT, max(support, default=0.0))))
