"""Tell the accepted changes as faults: where, since when, how large, how much in all, and what else it could be."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.calibration_faults import whole_error
from lddr.diagnosis.changes import BURST_ROWS, SURE, Change, Shape, profile
from lddr.diagnosis.error_model import ErrorModel, Kind
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.posterior import Posterior

_GONE = 3.0  # standard deviations from zero, within which a change has undone the ones before it


def chances_by_place(errors: ErrorModel, change: Change) -> dict[tuple[str, str], float]:
    """By kind and location, the lead's first."""
    chances: dict[tuple[str, str], float] = {}
    for suspect, chance in zip(change.suspects, change.chances.tolist(), strict=True):
        place = errors.place_of(suspect.source)
        chances[place] = chances.get(place, 0.0) + chance
    return chances


def is_standing(errors: ErrorModel, change: Change) -> bool:
    """Whether it is surely one meter's error, and was always there."""
    lead = change.lead
    is_whole = not lead.first and lead.last == len(errors.cells.steps) and lead.shape == Shape.STEP
    is_sure = chances_by_place(errors, change)[errors.place_of(lead.source)] >= SURE
    return is_whole and is_sure and errors.kind[lead.source] in (Kind.SPAN, Kind.OFFSET)


def faults_of(posterior: Posterior, changes: Iterable[Change]) -> Iterator[Fault]:
    """Changes at one place that overlap or touch are one fault, whose size has changed. A burst alone is none."""
    by_place: dict[tuple[str, str], list[list[Change]]] = {}
    for change in sorted(changes, key=lambda change: change.lead.first):
        groups = by_place.setdefault(posterior.windows.errors.place_of(change.lead.source), [])
        if groups and change.lead.first <= _last(posterior, groups[-1]):
            groups[-1].append(change)
        else:
            groups.append([change])
    rows = posterior.windows.errors.cells.rows
    for group in (group for groups in by_place.values() for group in groups):
        is_long = rows[_last(posterior, group)] - rows[group[0].lead.first] >= min(BURST_ROWS, rows[-1])
        if any(change.is_known or (change.is_lasting and is_long) for change in group):
            yield _fault(posterior, group)


def _last(posterior: Posterior, group: Sequence[Change]) -> int:
    """The edge at which the fault ends. A change may undo those before it."""
    last, latest = max(change.lead.last for change in group), group[-1].lead
    if len(group) > 1 and latest.last == last and all(change.lead.shape == Shape.STEP for change in group):
        size, variance = sum((_size(posterior, change, last) for change in group), np.zeros(2))
        # Their sum is known no better than the best of them.
        if size**2 < _GONE**2 * variance and abs(size) < abs(_size(posterior, group[-1], last)[0]) / _GONE:
            return latest.first
    return last


def _exposure(posterior: Posterior, source: int) -> Floats:
    """By slot: what a unit of the source adds up to, in its meter's total or its balance's loss."""
    errors, loads = posterior.windows.errors, posterior.windows.loads
    is_own = (loads.channels == errors.owner[source]) | (loads.channels >= errors.channels.first_leak)
    return np.r_[0, loads.now[(loads.sources == source) & is_own].sum(axis=0)]


def _share(posterior: Posterior, change: Change, edge: int) -> Floats:
    """The mean and variance of the change's source just before this edge of the cells, without its scatter."""
    slot, source = int(np.searchsorted(posterior.windows.cuts, edge)), change.lead.source
    sized, walk, _ = change.kernels(posterior.windows.cuts, posterior.windows.record.times, is_varying=False)
    load = sized[slot] + change.varying[0] * walk[slot]
    return np.array([load @ posterior.rho[source], load[slot] - load @ posterior.precision(source) @ load])


def _size(posterior: Posterior, change: Change, edge: int) -> Floats:
    """The same as a rate. A factor counts at the mean of what it multiplies, while that runs."""
    windows, source = posterior.windows, change.lead.source
    kind, scale = windows.errors.kind[source], 1.0
    if kind in (Kind.SPAN, Kind.TERM):
        inside = profile(change.lead._replace(shape=Shape.STEP), windows.cuts, windows.record.times)
        times = (
            windows.record.sums.running[:, windows.errors.owner[source]]
            if kind == Kind.SPAN
            else windows.record.lengths
        )
        scale = float(_exposure(posterior, source) @ inside / (times @ inside[1:] or math.inf))
    return _share(posterior, change, edge) * [scale, scale**2]


def _fault(posterior: Posterior, group: Sequence[Change]) -> Fault:
    errors, cells = posterior.windows.errors, posterior.windows.errors.cells
    first, last, count = group[0].lead.first, _last(posterior, group), len(cells.steps)
    size, amount = sum((_size(posterior, change, last) for change in group), np.zeros(2)), np.zeros(2)
    for change in group:
        source, exposure = change.lead.source, _exposure(posterior, change.lead.source)
        load = posterior.covariance_of(change) @ exposure
        amount += load @ posterior.rho[source], load @ exposure - load @ posterior.precision(source) @ load
    is_gain = all(errors.kind[change.lead.source] == Kind.SPAN for change in group)
    share = sum(_share(posterior, change, last)[0] for change in group) if is_gain else math.nan  # of the reading

    main = max(group, key=lambda change: (change.lead.last - change.lead.first, change.lead.log_odds))
    ((kind, location), chance), *rivals = chances_by_place(errors, main).items()
    rivals = sorted((rival for rival in rivals if rival[0][0] in ("bias", "leak")), key=lambda rival: -rival[1])
    rivals = [rival for rival in rivals if chance < SURE and (rival[1] >= 1 - SURE or rival is rivals[0])]
    if main.lead.shape == Shape.ERRATIC:
        size = amount / np.ptp(cells.times[[first, last]]) ** np.array([1, 2])
        kind = "imbalance" if kind == "leak" else kind
    told: Any = "stuck" if errors.kind[main.lead.source] == Kind.STOPPED else kind
    # A fault starts at the first row that it touches, which ends the first interval.
    start, end = (
        min(cells.times[edge] + errors.interval * (edge > 0), cells.times[min(edge + 1, count)])
        for edge in (first, last)
    )
    earliest = int(np.searchsorted(cells.rows, cells.rows[first] + BURST_ROWS))
    fault = Fault(
        told,
        location,
        start=start,
        detected=cells.times[min(max(group[0].shown, earliest), count)],
        end=None if last == count else end,
        size=size[0],
        size_std=math.sqrt(max(size[1], 0)),
        alternatives=tuple(rival for rival, _ in rivals),
        gain=share / (1 - share) if is_gain and share != 1 else math.nan,
        amount=amount[0],
        amount_std=math.sqrt(max(amount[1], 0)),
        standing=all(is_standing(errors, change) for change in group),
        chances=(chance, *(chance for _, chance in rivals)),
    )
    return whole_error(posterior, fault, [change.lead.source for change in group]) if fault.standing else fault
