"""The compiled sums between the sources' covariances and that of the residuals.

A source e with the covariance K adds L_a e to the residuals of test a, where L_a has the two diagonals `now` and
`before`. So, with Z = C⁻¹,

    C[a, b] = Σ over sources of L_a K L_bᵀ        Q = Σ over a and b of L_aᵀ Z[a, b] L_b.
"""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, Ints
from lddr.compiled import inner_kernel, kernel


class Pairs(NamedTuple):
    """Each source's loads on the tests, and the pairs of them whose block lies in the lower triangle."""

    now: Floats  # (loads, windows)
    before: Floats
    has_before: Bools  # (sources,)
    starts: Ints  # (sources + 1,) among the pairs
    left: Ints  # by pair: two loads, and the place of their block
    right: Ints
    places: Ints


@kernel
def add_dense(pairs: Pairs, sources: Ints, weights: Floats, kernels: Floats, blocks: Floats) -> None:
    """Add the sources whose covariances are `weights` (sources, kernels) times `kernels`."""
    size = blocks.shape[1]
    own, row = np.empty((size + 1, size + 1)), np.empty(size + 1)
    flat, bank = own.reshape(-1), kernels.reshape(len(kernels), -1)
    for number in range(len(sources)):
        source = sources[number]
        for i in range(len(flat)):
            flat[i] = 0.0
        for k in range(len(bank)):
            weight = weights[number, k]
            if weight != 0:
                for i in range(len(flat)):
                    flat[i] += weight * bank[k, i]
        for pair in range(pairs.starts[source], pairs.starts[source + 1]):
            a, b, block = pairs.left[pair], pairs.right[pair], blocks[pairs.places[pair]]
            for j in range(size):
                now, before = pairs.now[a, j], pairs.before[a, j]
                if pairs.has_before[source]:
                    for k in range(size + 1):
                        row[k] = now * own[j + 1, k] + before * own[j, k]
                    for k in range(size):
                        block[j, k] += row[k + 1] * pairs.now[b, k] + row[k] * pairs.before[b, k]
                elif now != 0:
                    for k in range(size):
                        block[j, k] += now * own[j + 1, k + 1] * pairs.now[b, k]


@kernel
def add_diagonal(pairs: Pairs, sources: Ints, variances: Floats, blocks: Floats) -> None:
    """Add the sources whose covariances are diagonal, with `variances` (sources, slots)."""
    now, before = pairs.now, pairs.before
    for number in range(len(sources)):
        source = sources[number]
        for pair in range(pairs.starts[source], pairs.starts[source + 1]):
            a, b, block = pairs.left[pair], pairs.right[pair], blocks[pairs.places[pair]]
            for j in range(len(block)):
                start, end = variances[number, j], variances[number, j + 1]
                block[j, j] += now[a, j] * end * now[b, j] + before[a, j] * start * before[b, j]
                if j:
                    block[j, j - 1] += before[a, j] * start * now[b, j - 1]
                    block[j - 1, j] += now[a, j - 1] * start * before[b, j]


@inner_kernel
def half_precision(pairs: Pairs, source: int, inverse: Floats, half: Floats) -> None:
    """Fill `half` (slots, slots) with H, such that the source's Q is H + Hᵀ."""
    size = inverse.shape[1]
    for j in range(size + 1):
        for k in range(size + 1):
            half[j, k] = 0.0
    for pair in range(pairs.starts[source], pairs.starts[source + 1]):
        a, b, place = pairs.left[pair], pairs.right[pair], pairs.places[pair]
        share = 0.5 if a == b else 1.0
        for j in range(size):
            now, before = share * pairs.now[a, j], share * pairs.before[a, j]
            for k in range(size):
                half[j + 1, k + 1] += now * inverse[place, j, k] * pairs.now[b, k]
            if pairs.has_before[source]:
                for k in range(size):
                    half[j + 1, k] += now * inverse[place, j, k] * pairs.before[b, k]
                for k in range(size):
                    half[j, k + 1] += before * inverse[place, j, k] * pairs.now[b, k]
                for k in range(size):
                    half[j, k] += before * inverse[place, j, k] * pairs.before[b, k]


@kernel
def half_precisions(pairs: Pairs, sources: Ints, inverse: Floats, halves: Floats) -> None:
    for number in range(len(sources)):
        half_precision(pairs, sources[number], inverse, halves[number])


@kernel
def precision_diagonals(pairs: Pairs, sources: Ints, inverse: Floats, diagonals: Floats) -> None:
    """Add the diagonal of each source's Q to `diagonals` (sources, slots)."""
    now, before = pairs.now, pairs.before
    for number in range(len(sources)):
        source = sources[number]
        for pair in range(pairs.starts[source], pairs.starts[source + 1]):
            a, b, block = pairs.left[pair], pairs.right[pair], inverse[pairs.places[pair]]
            times = 1.0 if a == b else 2.0
            for j in range(len(block)):
                diagonals[number, j + 1] += times * now[a, j] * block[j, j] * now[b, j]
                diagonals[number, j] += times * before[a, j] * block[j, j] * before[b, j]
                if j:
                    across = (
                        before[a, j] * block[j, j - 1] * now[b, j - 1] + now[a, j - 1] * block[j - 1, j] * before[b, j]
                    )
                    diagonals[number, j] += times * across
