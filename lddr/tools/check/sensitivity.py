"""The smallest faults that the search names in a file, and those that it can hardly tell apart.

A fault with the profile h has the standard deviation 1 / √N, where N = hᵀ Q h. The search keeps it if it explains the
record better than more slow noise does, by the search's threshold and the cost of the fault's prior. In the whitened
residuals y = z c + e, the fault lies along the unit vector c and is z standard deviations large. Slow noise adds the
covariance Λ to that of e. With W = Λ (I + Λ)⁻¹, the fault's lead over it is

    Δ = ½ (cᵀy)² − ½ yᵀ W y + ½ log |I + Λ| + log prior,

a quadratic form whose mean and variance are known. The size is the least z at which Δ passes the threshold in nine
cases of ten, whatever variance that noise takes within its limits.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.diagnosis.changes import SURE
from lddr.diagnosis.error_model import LONG, SHORT, STANDING, WALK, ErrorModel, Kind
from lddr.diagnosis.parity import Checks
from lddr.diagnosis.posterior import Posterior
from lddr.diagnosis.search import Search
from lddr.tools.check.meters import effects_of
from lddr.tools.check.rest import Rest

HEALTHY_ROWS = 300  # before a fault, or as many as it lasts if that is more
_LUCK = 1.28  # standard deviations by which noise hides a fault in one case of ten
_CELLS = 64  # as many as the search has even windows at most
_JUMP_ROWS = 3  # the search finds a level's jump by means over a few rows, which is as good as one window this long
_RIVAL_SHARES = np.geomspace(1e-5, 1, 25)  # of the most variance that slow noise may have
_MOST_RIVAL = 3000.0  # that variance times N. More only costs likelihood, at any fault that is just found
_MOST_AT_A_TEST = 60  # faults that differ. A header with more makes none of them neighbours
_PLAIN = 20.0  # standard deviations of a fault that is well beyond the smallest
# A wrong suspect, whose signature has the correlation ρ with the right one's under C⁻¹, is ½ z² (1 − ρ²) behind it.
_TWINS = 1 - 2 * math.log(SURE / (1 - SURE)) / _PLAIN**2


class Sensitivity:
    """Of faults that have lasted `rows`. Channels are those of `checks`.

    `sizes` are by channel, and NaN where there is none. `near_twins` pairs channels that are no look-alikes, though
    the one is still a suspect when the other is plainly at fault. Each stands for its own look-alikes too.
    """

    def __init__(self, rest: Rest, checks: Checks, rows: int, false_alarm_rate: float) -> None:
        onset = max(HEALTHY_ROWS, rows)
        self._search = search = _search_about(rest, onset, onset + rows, false_alarm_rate)
        self._course: Floats = (search.windows.record.rows > onset).astype(float)
        self._sources = _sources(rest, search.errors)
        self.near_twins: set[tuple[int, int]] = set()
        groups, effects = _alike(checks, self._sources), np.array(effects_of(checks))
        weights, precisions, variances = np.zeros(len(effects)), {}, rest.variances(search.errors)
        for tests, served, nearby in self._neighbourhoods(list(groups)):
            posterior = Posterior(search._region_about(tests), variances, [])
            for first in served:
                precision, group = posterior.precision(self._sources[first]), groups[first]
                if (weight := self._course @ precision @ self._course) > 0:
                    precisions[first] = precision / weight
                    weights[group] = weight * (effects[group] / effects[first]) ** 2 if len(group) > 1 else weight
            self._compare(posterior, served, [each for each in nearby if checks.shows_lastingly[each]])

        # All the meters in one of a fault's checks may lend their slow noise.
        holds, rivals = checks.pattern.sign(), np.zeros(len(weights))
        lent, (check, channel) = holds @ (_most_slow_noise(rest, search.errors) * weights), holds.nonzero()
        np.maximum.at(rivals, channel, np.minimum(lent, _MOST_RIVAL)[check])
        roots = [_root(search.windows.kernels[kernel]) for kernel in (WALK, SHORT, LONG)]
        needed = search.threshold - search.priors[np.count_nonzero(self._course == 0) - 1, -1]
        self.sizes = np.full(len(weights), np.nan)
        for first, precision in precisions.items():
            std = weights[groups[first]] ** -0.5
            scales = search.errors.spread[self._sources[groups[first]]] / std
            self.sizes[groups[first]] = std * _least_z(precision, self._course, roots, rivals[first], needed, scales)

    def _neighbourhoods(self, channels: list[int]) -> Iterator[tuple[Ints, list[int], list[int]]]:
        """On a large plant the search weighs a fault on the tests about it. Yields a fault's own tests, the faults
        near enough to be weighed with it, and all that share a test with those.
        """
        tests = {channel: self._search._tests(self._sources[channel]) for channel in channels}
        at_test: dict[int, list[int]] = {}
        for channel, own in tests.items():
            for test in own.tolist():
                at_test.setdefault(test, []).append(channel)

        def beside(some: Sequence[int]) -> list[int]:
            own = {test for channel in some for test in tests[channel].tolist()}
            return sorted({other for test in own if len(at_test[test]) <= _MOST_AT_A_TEST for other in at_test[test]})

        waiting = set(channels)
        for channel in channels:
            if channel in waiting:
                served = sorted(waiting & {channel, *beside([channel])})
                waiting.difference_update(served)
                yield np.unique(np.concatenate([tests[each] for each in served])), served, beside(served)

    def _compare(self, posterior: Posterior, served: list[int], nearby: list[int]) -> None:
        if len(nearby) > 1:
            picks = {self._sources[c]: np.outer(self._course, np.equal(nearby, c)) for c in nearby}
            whitened = np.vstack(list(posterior.factor.whiten(posterior.region.by_test(picks)).values()))
            whitened /= np.linalg.norm(whitened, axis=0) + 1e-300
            pairs = np.array(nearby)[np.argwhere(np.triu((whitened.T @ whitened) ** 2 > _TWINS, 1))].tolist()
            self.near_twins |= {(one, other) for one, other in pairs if one in served or other in served}


def _search_about(rest: Rest, onset: int, end: int, false_alarm_rate: float) -> Search:
    """With its windows cut as they would be for a fault from the row `onset` on."""
    even = np.linspace(0, end, _CELLS + 1).round().astype(int)
    edges = np.union1d(even, [onset, onset + _JUMP_ROWS])
    search = Search(rest.errors(edges), false_alarm_rate)
    even = even[np.linspace(0, _CELLS, min(len(search.even), _CELLS + 1)).round().astype(int)]
    search.even = np.searchsorted(edges, np.union1d(even[abs(even - onset) > _JUMP_ROWS], onset))
    search.proposed = np.searchsorted(edges, [onset + _JUMP_ROWS])
    search._recut()
    return search


def _sources(rest: Rest, errors: ErrorModel) -> Ints:
    """By channel of the checks: the source of a bias or a leak there, or −1 if the search suspects none."""
    count = len(rest.model.variables)
    found, own = np.full(count + len(rest.model.balances), -1), errors.of_kind(Kind.OFFSET, Kind.LEAK)
    own = own[errors.spread[own] > 0]
    found[errors.owner[own] + count * (errors.kind[own] == Kind.LEAK)] = own
    return found


def _most_slow_noise(rest: Rest, errors: ErrorModel) -> Floats:
    """By channel of the checks: the variance that its slow noise and its gain's drift may be learnt to have."""
    (source, group, kernel), weight = errors.parts[:3].astype(int), errors.parts[3]
    kind, owner, count = errors.kind[source], errors.owner[source], len(rest.model.variables)
    is_slow = (kernel != STANDING) & np.isin(kind, (Kind.GAIN, Kind.OFFSET, Kind.LEAK))
    kind, owner, most = kind[is_slow], owner[is_slow], (errors.limits[2, group] * weight)[is_slow]
    most[kind == Kind.GAIN] *= errors.channels.usual[owner[kind == Kind.GAIN]] ** 2
    return np.bincount(owner + count * (kind == Kind.LEAK), most, count + len(rest.model.balances)).astype(float)


def _alike(checks: Checks, sources: Ints) -> dict[int, Ints]:
    """Suspected channels whose Q differ by a factor alone, by the first of them. A level, which jumps, stands alone."""
    is_level = np.isin(np.arange(len(sources)), checks.storage.indices)
    groups = [[each for each in group if sources[each] >= 0 and not is_level[each]] for group in checks.look_alikes]
    groups += np.flatnonzero((sources >= 0) & is_level)[:, None].tolist()
    return {group[0]: np.array(group) for group in groups if group}


def _root(kernel: Floats) -> Floats:
    values, vectors = np.linalg.eigh(kernel)
    return vectors * np.sqrt(values.clip(0))


def _least_z(
    precision: Floats, course: Floats, roots: Sequence[Floats], most: float, needed: float, scales: Floats
) -> float:
    """`precision` is Q / N. Each of `roots` is R for a slow noise's kernel R Rᵀ, whose variance is up to `most` / N.

    `scales` are the look-alikes' spreads in standard deviations: as in the search, all their priors count.
    """
    variances = most * _RIVAL_SHARES[:, None, None]
    values, vectors = np.linalg.eigh([root.T @ precision @ root for root in roots])
    along = np.einsum("kij,ki->kj", vectors, [root.T @ (precision @ course) for root in roots]) ** 2
    added = variances * values.clip(0)
    shares = added / (1 + added)
    taken = along * variances / (1 + added)  # c² w
    once, twice = taken.sum(axis=2), (taken * shares).sum(axis=2)
    at_zero = (1 - shares.sum(axis=2) + np.log1p(added).sum(axis=2)) / 2
    scatter = (1 - 2 * once + (shares**2).sum(axis=2)) / 2
    z = _PLAIN
    for _ in range(8):
        prior = math.log(math.sqrt(2 / math.pi) * (scales / (scales**2 + z**2)).sum())
        luck = _LUCK * np.sqrt((z**2 * (1 - 2 * once + twice) + scatter).clip(0))
        z = math.sqrt(max((2 * (needed - prior - at_zero + luck) / (1 - once).clip(1e-9)).max(), 1.0))
    return z
