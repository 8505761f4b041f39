"""What the windows' residuals r say of every error.

With C as the covariance of r, and L as a source's loads on it, two quantities answer everything:

    ρ = Lᵀ C⁻¹ r        Q = Lᵀ C⁻¹ L.

The source, whose prior covariance is K, has the posterior mean K ρ and covariance K − K Q K. The variance q of a part
with the kernel K is learnt by the fixed point q ← q · ρᵀ K ρ / tr(Q K), which maximises the marginal likelihood.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats, Ints
from lddr.diagnosis.changes import VARYING, Change
from lddr.diagnosis.covariance import Pairs, add_dense, add_diagonal, half_precisions, precision_diagonals
from lddr.diagnosis.error_model import KERNELS, Kind
from lddr.diagnosis.windows import Windows
from lddr.linalg.block_cholesky import BlockCholesky, BlockPattern

_BATCH = 16  # sources whose Q is held at once, which then stays in the processor's cache
_DAMPING = 0.02  # degrees of freedom: a variance that the data say less of than this hardly moves
_FACTOR_VARIES = 0.1  # of the reading, at most
_SETTLED = 0.1  # nats a round, for each five tests


class Region:
    """Some tests, and the sources that reach them. Leaving tests out only loses information: the rest stay Gaussian."""

    def __init__(self, windows: Windows, tests: Ints) -> None:
        self.windows, self.tests = windows, tests
        errors, loads, count = windows.errors, windows.test_loads, len(windows.errors.kind)
        self.is_whole = len(tests) == errors.channels.tests
        kept = np.flatnonzero(np.isin(loads.channels, tests))
        self.load_sources, self.load_tests = loads.sources[kept], np.searchsorted(tests, loads.channels[kept])
        self.load_starts = np.searchsorted(self.load_sources, np.arange(count + 1))
        self.is_reached = np.diff(self.load_starts) > 0
        ones, at = np.ones(len(kept)), np.arange(len(kept))
        self.by_source = csr_array((ones, at, self.load_starts), (count, len(kept)))
        left, right = (self.by_source.T @ self.by_source).tocsr().nonzero()
        links = self.load_tests[left], self.load_tests[right]
        self.pattern = BlockPattern(csr_array((np.ones(len(left)), links), (len(tests), len(tests))))
        is_lower = self.pattern.position[links[0]] >= self.pattern.position[links[1]]
        left, right = left[is_lower].astype(int), right[is_lower].astype(int)
        self.pairs = Pairs(
            loads.now[kept],
            loads.before[kept],
            self.by_source @ loads.before[kept].any(axis=1) > 0,
            np.searchsorted(self.load_sources[left], np.arange(count + 1)),
            left,
            right,
            self.pattern.places(self.load_tests[left], self.load_tests[right]),
        )
        self.residuals = np.nan_to_num(windows.residuals.values[:, tests].T)
        is_near = self.is_reached[errors.parts[0].astype(int)]
        self.part_sources, self.part_groups, self.part_kernels = errors.parts[:3, is_near].astype(int)
        self.part_weights = errors.parts[3, is_near]
        self.dense, self.part_rows = np.unique(self.part_sources, return_inverse=True)
        is_near = self.is_reached[windows.diagonal_sources]
        self.diagonal_groups, self.profiles = windows.diagonal_groups[is_near], windows.diagonals[is_near]
        self.diagonal, self.diagonal_rows = np.unique(windows.diagonal_sources[is_near], return_inverse=True)

    def loads_of(self, source: int) -> Iterator[tuple[int, Floats, Floats]]:
        for load in range(self.load_starts[source], self.load_starts[source + 1]):
            yield self.load_tests[load], self.pairs.now[load], self.pairs.before[load]

    def by_test(self, values: Mapping[int, Floats]) -> dict[int, Floats]:
        """Σ L e (windows, columns) for each test that it reaches, given e (slots, columns) by source."""
        found: dict[int, Floats] = {}
        for source, own in values.items():
            for test, now, before in self.loads_of(source):
                found[test] = found.get(test, 0.0) + now[:, None] * own[1:] + before[:, None] * own[:-1]
        return found


class Posterior:
    def __init__(self, region: Region, variances: Floats, changes: Sequence[Change]) -> None:
        self.region, self.windows, self.variances = region, region.windows, variances
        self.changes = [change for change in changes if region.is_reached[change.lead.source]]
        windows, size = self.windows, region.residuals.shape[1]
        self.change_kernels = [change.kernels(windows.cuts, windows.record.times) for change in self.changes]

        blocks = np.zeros((region.pattern.count, size, size))
        weights = np.zeros((len(region.dense), len(KERNELS)))
        np.add.at(weights, (region.part_rows, region.part_kernels), region.part_weights * variances[region.part_groups])
        add_dense(region.pairs, region.dense, weights, windows.kernels, blocks)
        parts = np.arange(len(region.profiles))
        diagonals = csr_array(
            (variances[region.diagonal_groups], (region.diagonal_rows, parts)), (len(region.diagonal), len(parts))
        )
        add_diagonal(region.pairs, region.diagonal, diagonals @ region.profiles, blocks)
        for change, kernels in zip(self.changes, self.change_kernels, strict=True):
            add_dense(region.pairs, np.array([change.lead.source]), np.r_[1, change.varying][None], kernels, blocks)
        self.factor = BlockCholesky(region.pattern, blocks)
        self.alpha = self.factor.solve(region.residuals)
        self.log_likelihood = -0.5 * (float((region.residuals * self.alpha).sum()) + self.factor.log_determinant)

    @property
    def log_score(self) -> float:
        """The log likelihood, less what the variances' priors cost."""
        first, _, _, cost = self.windows.errors.limits
        return self.log_likelihood - float(cost @ np.log(np.maximum(self.variances / first, 1)))

    def centred(self) -> "Posterior":
        """With the prior of what was never read centred on its posterior mean, so that it pulls on nothing else."""
        errors = self.windows.errors
        sources = [s for s in errors.of_kind(Kind.NOISE).tolist() if not errors.channels.is_read[errors.owner[s]]]
        for _ in range(3 * bool(sources)):  # each round leaves about a thousandth of the pull
            centres, residuals = self.means[sources], self.region.residuals.copy()
            for test, effect in self.region.by_test(dict(zip(sources, centres[:, :, None], strict=True))).items():
                residuals[test] -= effect[:, 0]
            self.alpha = self.factor.solve(residuals)
            del self.rho, self.means
            self.means[sources] += centres
        return self

    def back(self, vectors: Floats) -> Floats:
        """Lᵀ x (sources, slots), for x of shape (tests, windows)."""
        region, found = self.region, np.zeros((len(self.region.is_reached), vectors.shape[1] + 1))
        found[:, 1:] = region.by_source @ (region.pairs.now * vectors[region.load_tests])
        found[:, :-1] += region.by_source @ (region.pairs.before * vectors[region.load_tests])
        return found

    @cached_property
    def rho(self) -> Floats:
        return self.back(self.alpha)

    @cached_property
    def inverse(self) -> Floats:
        return self.factor.selected_inverse()

    def halves(self, sources: Ints) -> Iterator[tuple[slice, Floats]]:
        """For batches of the sources: H (batch, slots, slots), such that Q = H + Hᵀ."""
        halves = np.empty((min(_BATCH, len(sources)), *self.windows.kernels.shape[1:]))
        for at in range(0, len(sources), _BATCH):
            batch = sources[at : at + _BATCH]
            half_precisions(self.region.pairs, batch, self.inverse, halves)
            yield slice(at, at + len(batch)), halves[: len(batch)]

    def precision(self, source: int) -> Floats:
        half = next(self.halves(np.array([source])))[1][0]
        return half + half.T

    def covariance_of(self, change: Change) -> Floats:
        """The prior covariance of one of the changes."""
        return np.tensordot(np.r_[1, change.varying], self.change_kernels[self.changes.index(change)], 1)

    def mean_of(self, change: Change) -> Floats:
        return self.covariance_of(change) @ self.rho[change.lead.source]

    @cached_property
    def weights(self) -> Floats:
        """(sources, kernels): with `diagonals`, the prior covariances of a healthy plant's errors."""
        source, group, kernel = self.windows.errors.parts[:3].astype(int)
        weights = np.zeros((len(self.region.is_reached), len(KERNELS)))
        np.add.at(weights, (source, kernel), self.windows.errors.parts[3] * self.variances[group])
        return weights

    @cached_property
    def diagonals(self) -> Floats:
        windows, found = self.windows, np.zeros(self.rho.shape)
        np.add.at(found, windows.diagonal_sources, self.variances[windows.diagonal_groups, None] * windows.diagonals)
        return found

    @cached_property
    def means(self) -> Floats:
        """(sources, slots): the posterior means of those errors, without the changes."""
        means, dense = self.diagonals * self.rho, np.flatnonzero(self.weights.any(axis=1))
        for weights, kernel in zip(self.weights[dense].T, self.windows.kernels, strict=True):
            means[dense] += weights[:, None] * (self.rho[dense] @ kernel)
        return means

    def prior_of(self, source: int, with_changes: bool = True) -> Floats:
        """K, with the changes at that source or without."""
        own = np.tensordot(self.weights[source], self.windows.kernels, 1) + np.diag(self.diagonals[source])
        changes = [change for change in self.changes if with_changes and change.lead.source == source]
        return sum(map(self.covariance_of, changes), own)

    def variances_under(self, source: int, prior: Floats) -> Floats:
        """By slot: the posterior variance of the part of a source that has this `prior` covariance."""
        return (prior.diagonal() - ((prior @ self.precision(source)) * prior).sum(axis=1)).clip(0)

    def estimate(self, functional: Mapping[int, Floats], with_changes: bool = True) -> tuple[float, float]:
        """The mean and standard deviation of a weighted sum of the sources' values, given by source and slot."""
        mean, variance, loads = (
            0.0,
            0.0,
            {source: self.prior_of(source, with_changes) @ each for source, each in functional.items()},
        )
        for source, load in loads.items():
            mean, variance = mean + float(load @ self.rho[source]), variance + float(load @ functional[source])
        known = self.factor.whiten(self.region.by_test({source: load[:, None] for source, load in loads.items()}))
        return mean, math.sqrt(max(variance - sum(float((each**2).sum()) for each in known.values()), 0))

    def learnt(self, rounds: int) -> "Posterior":
        """With the variances learnt further, until the likelihood settles. The changes are updated in place."""
        posterior = self
        for _ in range(rounds):
            before, posterior = posterior.log_likelihood, posterior._next()
            if abs(posterior.log_likelihood - before) < _SETTLED * max(len(self.region.tests) / 5, 1):
                break
        return posterior

    def _next(self) -> "Posterior":
        region, windows, rho, count = self.region, self.windows, self.rho, len(self.variances)
        bank = windows.kernels.reshape(len(KERNELS), -1)
        seen = np.array(
            [((rho[region.dense] @ kernel) * rho[region.dense]).sum(axis=1) for kernel in windows.kernels]
        ).T
        expected = np.empty(seen.shape)
        for batch, halves in self.halves(region.dense):
            expected[batch] = 2 * halves.reshape(len(halves), -1) @ bank.T
        diagonals = np.zeros((len(region.diagonal), rho.shape[1]))
        precision_diagonals(region.pairs, region.diagonal, self.inverse, diagonals)

        def by_group(dense: Floats, diagonal: Floats) -> Floats:
            first = region.part_weights * dense[region.part_rows, region.part_kernels]
            second = (region.profiles * diagonal[region.diagonal_rows]).sum(axis=1)
            groups = np.r_[region.part_groups, region.diagonal_groups]
            return np.bincount(groups, np.r_[first, second], count).astype(float)

        first, least, most, cost = windows.errors.limits
        seen, expected = by_group(seen, rho[region.diagonal] ** 2), by_group(expected, diagonals)
        # Above its first value a variance pays its cost, which alone takes it no further down than that.
        free, charged = (_step(self.variances, seen, expected + each) for each in (0, 2 * cost / self.variances))
        variances = np.clip(first, charged, free)
        if not region.is_whole:  # what is learnt across the plant is not for a few tests to move
            variances = np.where(windows.errors.is_shared, self.variances, variances)
        for change, kernels in zip(self.changes, self.change_kernels, strict=True):
            own, precision = rho[change.lead.source], self.precision(change.lead.source)
            varying = _step(change.varying, kernels[1:] @ own @ own, (kernels[1:] * precision).sum(axis=(1, 2)))
            # A factor that varied freely could follow any misfit at all.
            is_factor = windows.errors.kind[change.lead.source] in (Kind.SPAN, Kind.TERM) and 0 < change.lead.size < 2
            most_varied = min(_FACTOR_VARIES**2 / change.lead.size**2, VARYING.most) if is_factor else VARYING.most
            change.varying = varying.clip(VARYING.least, most_varied)
        return Posterior(region, variances.clip(least, most), self.changes)


def _step(variances: Floats, seen: Floats, expected: Floats) -> Floats:
    return variances * (variances * seen.clip(0) + _DAMPING) / (variances * expected.clip(0) + _DAMPING)
