"""What one more meter would do: the look-alikes that it splits, and the faults that it brings to light."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lddr.diagnosis.parity import Checks, find_checks
from lddr.model.elimination import sparse_rows
from lddr.model.expression import Number, Product, Sum
from lddr.model.plant import Model

_MOST_TRIED = 24  # meters in one unmetered stretch, evenly spread


class Meter(NamedTuple):
    """A meter on a variable that has none. Faults are channels, as in `lddr.diagnosis.parity`."""

    variable: int
    splits: dict[int, list[list[int]]]  # by a group's first channel, the parts into which it falls
    reveals: list[int]


def new_meters(model: Model, checks: Checks) -> Iterator[Meter]:
    """Those that would help. Each is tried on its own stretch of the plant, where all the checks that it adds lie."""
    group_of = {channel: group for group in checks.look_alikes for channel in group}
    effects = effects_of(checks)
    for balances in _unmetered_stretches(model):
        part, channels = _part(model, balances)
        unmeasured = np.flatnonzero(~part.measured)
        groups = {group_of[channel][0]: group_of[channel] for channel in channels if channel in group_of}
        hidden = [
            place for place, channel in enumerate(channels) if checks.can_fail[channel] and not checks.holding(channel)
        ]
        for place in unmeasured[:: 1 + (len(unmeasured) - 1) // _MOST_TRIED].tolist():
            metered = find_checks(with_measured(part, [place], True))
            added = effects_of(metered)
            # Faults stay alike if they move the new checks alike, in the same ratio as they move the old ones.
            label = {
                channels[each]: (found[0], f"{added[each] / effects[channels[each]]:.6e}")
                for found in metered.look_alikes
                for each in found
                if channels[each] in group_of
            }
            splits = {first: parts for first, group in groups.items() if len(parts := _split(group, label)) > 1}
            reveals = [channels[other] for other in hidden if other != place and metered.holding(other)]
            if splits or reveals:
                yield Meter(channels[place], splits, reveals)


def with_measured(model: Model, variables: Iterable[int], measured: bool) -> Model:
    chosen = set(variables)
    changed = (replace(v, measured=measured) if index in chosen else v for index, v in enumerate(model.variables))
    return replace(model, variables=tuple(changed), text="") if chosen else model


def pairs_left(parts: Sequence[Sequence[object]]) -> int:
    """How many pairs of faults still look alike."""
    return sum(len(part) * (len(part) - 1) // 2 for part in parts)


def effects_of(checks: Checks) -> list[float]:
    """By channel, what a lasting offset does to the first check that shows it."""
    return [column[min(column)] if column else 0.0 for column in sparse_rows(csr_array(checks.flow.T))]


def _split(group: list[int], label: Mapping[int, Hashable]) -> list[list[int]]:
    parts = defaultdict(list)
    for channel in group:
        parts[label.get(channel)].append(channel)
    return list(parts.values())


def _unmetered_stretches(model: Model) -> list[list[int]]:
    """Sets of balances that unmeasured variables join."""
    holds = csr_array(abs(model.linear.flow) + abs(model.linear.storage))[:, np.flatnonzero(~model.measured)]
    holds.data[:] = 1.0
    labels, stretches = connected_components(holds @ holds.T)[1], defaultdict(list)
    for balance in np.flatnonzero(np.diff(holds.indptr)).tolist():
        stretches[labels[balance]].append(balance)
    return list(stretches.values())


def _part(model: Model, balances: list[int]) -> tuple[Model, list[int]]:
    """These balances alone, without their constants, and the channel in `model` of each of the part's."""
    names = {term.name for balance in balances for term in model.terms(balance)}
    variables = [index for index, name in enumerate(model.names) if name in names]
    sums = (Sum(tuple(Product((Number(v), term)) for term, v in model.coefficients(b).items())) for b in balances)
    part = Model(
        tuple(model.variables[index] for index in variables),
        tuple(replace(model.balances[b], left=left, right=Number(0.0)) for b, left in zip(balances, sums, strict=True)),
    )
    return part, variables + [len(model.variables) + balance for balance in balances]
