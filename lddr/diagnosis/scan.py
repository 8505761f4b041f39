"""The odds of a change at every source, for every start and every end at once.

A change with the profile h has the size ŝ = hᵀρ / N and the variance 1 / N, where N = hᵀ Q h, with every other error
allowed for. Running sums of ρ and Q give both for any span. Faults come in all sizes, so the prior on the size is a
Cauchy distribution p, whose scale is the source's `spread`. By Laplace's method the Bayes factor is then

    exp(N ŝ² / 2) · √(2π / N) · p(ŝ).

An erratic change has no profile. If the n windows of a span have the mean squared score m = mean ρ² / Q, its log Bayes
factor is about n (m − 1 − log m) / 2.

A factor γ on a reading takes that reading's noise and all else that it holds down with it, by 1 − γ. That would pass
for a better fit, were it not for the Jacobian from the readings to the residuals: log |1 − γ| in each window, at most.
"""

import math

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.compiled import inner_kernel, kernel
from lddr.diagnosis.changes import BURST_ROWS, Shape, Suspect
from lddr.diagnosis.error_model import Kind
from lddr.diagnosis.posterior import Posterior
from lddr.diagnosis.windows import Windows

_WORTH_WEIGHING = 5.0  # N ŝ². Below it Laplace's method fails, and the Bayes factor is about 1 anyway
_FROM_THE_START = 0.35  # the share of faults that are older than the record
_UNENDED = 0.5  # the share that outlast it
# A meter is as likely to be at fault as a balance. The many terms of a balance share less than that.
_SHARES = {Kind.SPAN: 0.5, Kind.OFFSET: 0.5, Kind.TERM: 0.1}
_PROPORTIONAL = 0.003  # a leak seldom follows one flow so exactly that it passes for that meter's gain
_SCATTERED = 6  # windows, which show a variance to within a factor of two
_UNKNOWN_VARIANCE = 2.5  # nats: that factor, of the range of a thousand that the variance may have
_STEPS, _RAMPS, _STANDING, _SCATTERS = 1, 2, 4, 8  # the shapes that a source's change may have


def log_priors(rows: Floats, resolution: Floats) -> Floats:
    """(edges, edges): the prior of a change from one edge of the windows to another.

    Its onset is as likely in any row, and its length as likely in any octave. `rows` counts up to each edge, which
    stands for `resolution` rows about it.
    """
    starts = np.r_[_FROM_THE_START, (1 - _FROM_THE_START) * resolution[1:] / rows[-1]]
    lengths = np.subtract.outer(rows, rows).T.clip(1)
    ends = (1 - _UNENDED) * np.minimum(resolution / lengths, 1) / np.log(rows[-1] + 2)
    ends[:, -1] = _UNENDED
    return np.log(starts[:, None] * ends)


def log_jacobian(windows: Windows, suspect: Suspect, is_learnt: bool) -> float:
    """Less what a factor gains by shrinking the noise. That is bounded, unless the variances are learnt again."""
    if windows.errors.kind[suspect.source] not in (Kind.SPAN, Kind.TERM) or not 0 < suspect.size < 2:
        return 0.0
    count, left = np.ptp(np.searchsorted(windows.cuts, [suspect.first, suspect.last])), max(abs(1 - suspect.size), 1e-6)
    return float(count * (math.log(left) if is_learnt else (left**2 - 1) / 2))


def scan(posterior: Posterior, sources: Ints, priors: Floats) -> list[Suspect]:
    """The best span of each source and shape that is worth weighing. A prior of −∞ rules a span out."""
    windows, errors = posterior.windows, posterior.windows.errors
    times, rows, kinds = windows.record.times, windows.record.rows, errors.kind[sources]
    # To the balances, a level that drifts without end is a leak.
    is_level = (
        np.isin(kinds, (Kind.OFFSET, Kind.SPAN))
        & errors.channels.is_state[errors.owner[sources] % errors.channels.variables]
    )
    shapes = np.where(is_level | (kinds == Kind.STOPPED), _STEPS, _STEPS | _RAMPS)
    shapes[np.isin(kinds, (Kind.TERM, Kind.LAG))] = _STANDING
    shapes[
        [
            kind == Kind.TERM and errors.place_of(source)[0] == "leak"
            for kind, source in zip(kinds, sources, strict=True)
        ]
    ] = _STEPS
    shapes[np.isin(kinds, (Kind.OFFSET, Kind.LEAK))] |= _SCATTERS
    found, edges = np.full((len(sources), len(Shape), 6), -np.inf), (times - times[0]) / np.ptp(times)
    for batch, halves in posterior.halves(sources):
        own = sources[batch]
        _scan(halves, posterior.rho[own], errors.spread[own], shapes[batch], edges, rows, priors, found[batch])
    suspects = []
    for at, shape in np.argwhere(found[..., 3] > -np.inf).tolist():
        first, last, size, odds, lasting = found[at, shape, :5].tolist()
        suspect = Suspect(
            int(sources[at]),
            Shape(shape),
            int(windows.cuts[int(first)]),
            int(windows.cuts[int(last)]),
            size,
            odds,
            lasting,
        )
        is_whole = not first and last == len(times) - 1
        if kinds[at] == Kind.TERM and is_whole and errors.is_alone[errors.owner[sources[at]]] and abs(size) < 0.5:
            continue  # that is the meter's span
        share = _PROPORTIONAL if kinds[at] == Kind.TERM and not is_whole else _SHARES.get(kinds[at], 1.0)
        suspect = suspect.weighed(math.log(share))
        suspects.append(suspect.weighed(log_jacobian(windows, suspect, is_learnt=False)))
    return suspects


@kernel
def _scan(
    halves: Floats,
    rho: Floats,
    spreads: Floats,
    shapes: Ints,
    edges: Floats,
    rows: Floats,
    priors: Floats,
    found: Floats,
) -> None:
    """Fill `found` (sources, shapes, 6) with the first and last edge, the size, the two odds, and the best span's."""
    slots = rho.shape[1]
    sums, totals = np.zeros((slots + 1, slots + 1)), np.zeros(slots + 1)
    for at in range(len(rho)):
        half, spread = halves[at], spreads[at]
        for j in range(slots):
            totals[j + 1], along = totals[j] + rho[at, j], 0.0
            for k in range(slots):
                along += half[j, k]
                sums[j + 1, k + 1] = sums[j, k + 1] + along
        for first in range(1 if shapes[at] == _STANDING else slots - 1):
            a = first + 1 if first else 0  # a change from the first edge holds at the record's first moment too
            for last in range(slots - 1 if shapes[at] == _STANDING else first + 1, slots):
                b = last + 1
                score, weight = totals[b] - totals[a], 2 * (sums[b, b] + sums[a, a] - sums[a, b] - sums[b, a])
                # What is left of two large sums may be rounding alone.
                if score**2 > _WORTH_WEIGHING * weight and weight > 1e-11 * (sums[b, b] + sums[a, a]):
                    is_lasting = rows[last] - rows[first] >= min(BURST_ROWS, rows[-1])
                    _weigh(found[at, 0], first, last, score, weight, spread, priors[first, last], is_lasting)
        if shapes[at] & _SCATTERS:
            _scan_scatter(half, rho[at], edges, rows, priors, found[at, 2])
        if shapes[at] & _RAMPS:
            plain = once = twice = score = moment = 0.0  # Σ Q, Σ Q t and Σ Q t t'; Σ ρ and Σ ρ t, from `first` on
            for first in range(slots - 2, -1, -1):
                j, time = first + 1, (edges[first] + edges[first + 1]) / 2
                for k in range(j, slots):
                    entry, other = (half[j, k] + half[k, j]) * (2 if k > j else 1), (edges[k - 1] + edges[k]) / 2
                    plain, once, twice = plain + entry, once + entry * (time + other) / 2, twice + entry * time * other
                score, moment, begin = score + rho[at, j], moment + rho[at, j] * time, edges[first] if first else 0.5
                weight = (twice - 2 * begin * once + begin**2 * plain) / (1 - begin) ** 2
                own = (moment - begin * score) / (1 - begin)
                if own**2 > _WORTH_WEIGHING * weight > 0 and rows[-1] - rows[first] >= BURST_ROWS:
                    _weigh(found[at, 1], first, slots - 1, own, weight, 2 * spread, priors[first, slots - 1], True)


@inner_kernel
def _weigh(
    found: Floats, first: int, last: int, score: float, weight: float, spread: float, prior: float, is_lasting: bool
) -> None:
    size = score / weight
    if prior == -math.inf or score * size / 2 < found[3] - 20:  # it would add nothing
        return
    odds = prior + score * size / 2 + math.log(math.sqrt(2 / (math.pi * weight)) * spread / (spread**2 + size**2))
    _add(found, first, last, size, odds, is_lasting)


@inner_kernel
def _scan_scatter(half: Floats, rho: Floats, edges: Floats, rows: Floats, priors: Floats, found: Floats) -> None:
    for first in range(len(rho) - _SCATTERED):
        count = squares = largest = excess = 0.0
        for last in range(first + 1, len(rho)):
            if half[last, last] > 0:
                square = rho[last] ** 2 / (2 * half[last, last])
                count, squares, largest = count + 1, squares + square, max(largest, square)
                excess += (edges[last] - edges[last - 1]) / (2 * half[last, last])
            # One wild window is a burst, so it is left out.
            mean = (squares - largest) / (count - 1) if count >= _SCATTERED else 0.0
            if mean > 1.5 and rows[last] - rows[first] >= BURST_ROWS:
                odds = priors[first, last] + count * (mean - 1 - math.log(mean)) / 2 - _UNKNOWN_VARIANCE
                _add(found, first, last, math.sqrt((mean - 1) * excess / (edges[last] - edges[first])), odds, True)


@inner_kernel
def _add(found: Floats, first: int, last: int, size: float, odds: float, is_lasting: bool) -> None:
    found[3] = np.logaddexp(found[3], odds)
    if is_lasting:
        found[4] = np.logaddexp(found[4], odds)
    if odds > found[5]:
        found[0], found[1], found[2], found[5] = first, last, size, odds
