"""Is a brief excursion of a reading a spike, or did the plant really move? The balances about those rows decide."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats
from lddr.diagnosis.parity import cancelling
from lddr.diagnosis.terms import Intervals, Terms
from lddr.signals.trace import SPIKE, SPIKE_ROWS, roughness

_VISIBLE = 3.0  # standard deviations of a check's residual, from which it can judge an excursion


class _Checks(NamedTuple):
    given: Floats  # (checks, intervals) the residuals, less their running median
    without: Floats  # the same, once the far excursions are taken out
    noise: Floats  # (checks,)
    slopes: csr_array  # (2 variables, checks), squared: by each variable, then by its rate
    is_blind: Bools  # (checks, intervals): a line across a long gap misses for a reason of its own


def judge_spikes(
    terms: Terms,
    intervals: Callable[[Floats], Intervals],
    holds: Bools,
    lengths: Floats,
    values: Floats,
    away: Floats,
    is_far: Bools,
    is_blank: Bools,
) -> tuple[Bools, Floats]:
    """By variable and row: the readings that a check refutes, and the standard deviation of a spike in the others.

    `away` is each value's excursion from its neighbours. One that `is_far` and that no check holds stays in doubt.
    """
    from scipy.ndimage import maximum_filter1d, median_filter, minimum_filter1d

    model, count, smooth = terms.model, len(values), values - away * is_far
    slopes = csr_array(terms.signs @ terms.jacobian(terms.at(smooth.mean(axis=1)).slopes[0]))[:, : 2 * count]
    weights = cancelling(slopes, np.tile(~model.measured, 2))
    slopes = csr_array((weights @ slopes).T).power(2)
    is_unchecked = slopes.sum(axis=1).reshape(2, count).sum(axis=0) == 0
    # A flow that starts from a standstill and stops again is a short batch.
    doubt = abs(away) * (is_far & is_unchecked[:, None] & (away != values))
    if not weights.shape[0]:
        return np.zeros(away.shape, dtype=bool), doubt
    given, without = (weights @ terms.losses(intervals(each), holds) * lengths for each in (values, smooth))
    standing = np.array([median_filter(check, 4 * SPIKE_ROWS + 1, mode="mirror") for check in without])
    is_blind, noise = np.zeros(given.shape, dtype=bool), np.array([roughness(each) for each in without])
    if is_blank.any():
        in_gap = maximum_filter1d(minimum_filter1d(is_blank, SPIKE_ROWS + 1), SPIKE_ROWS + 3)[:, 1:]
        is_blind = (slopes[:count] + slopes[count:]).T @ in_gap != 0
    checks = _Checks(given - standing, without - standing, noise, slopes, is_blind)
    is_refuted = _refuted(checks, lengths, away * is_far, model.column("end_share"))
    return is_refuted, np.maximum(doubt, _hidden(checks, lengths, away) * ~is_refuted)


def _hidden(checks: _Checks, lengths: Floats, away: Floats) -> Floats:
    """A signal that moves fast can hide a spike from its neighbours, but not from its checks.

    Where a check misses by far whether or not the far excursions are taken out, any of its readings may be the spike.
    None is wrong by more than that miss, or by much more than its own excursion.
    """
    misses, count = np.minimum(checks.given**2, checks.without**2) * ~checks.is_blind, len(away)
    misses = csr_array(misses * (misses > (SPIKE * checks.noise[:, None]) ** 2))
    reach = checks.slopes.copy()
    reach.eliminate_zeros()
    reach.data = 1 / reach.data
    squares = (reach[:count] @ misses).multiply(1 / lengths**2) + reach[count:] @ misses
    squares = np.pad(squares.toarray(), ((0, 0), (1, 1)))
    return np.minimum(np.sqrt(squares[:, :-1] + squares[:, 1:]), 2 * abs(away))


def _refuted(checks: _Checks, lengths: Floats, away: Floats, shares: Floats) -> Bools:
    """Taking out a spike that adds h to a check lowers the check's squared residuals by h², and leaves it closed.

    Taking out a real move lowers them by nothing. Half way decides, and each check that can see it has a vote.
    """
    (variables, rows), is_refuted = away.nonzero(), np.zeros(away.shape, dtype=bool)
    if not len(rows):
        return is_refuted
    # A run of excursions is judged as one. It enters the intervals from the one before it to the one after it.
    is_first = np.r_[True, (np.diff(variables) != 0) | (np.diff(rows) != 1)]
    run, sizes, share = np.cumsum(is_first) - 1, away[variables, rows], shares[variables]
    is_last, earlier = np.r_[is_first[1:], True], np.where(is_first, 0, np.roll(sizes, 1))
    spans = np.pad(lengths, 1)[[rows, rows + 1]]  # of the intervals before and after each row; none beyond the ends
    as_flow = (spans[0] * (share * sizes + (1 - share) * earlier)) ** 2 + is_last * (
        spans[1] * (1 - share) * sizes
    ) ** 2
    as_level = (spans[0] > 0) * (sizes - earlier) ** 2 + is_last * (spans[1] > 0) * sizes**2

    before, after = (np.pad(np.cumsum(each**2, axis=1), ((0, 0), (1, 0))) for each in (checks.given, checks.without))
    slopes, noise, count = checks.slopes, checks.noise, len(away)
    squares = slopes[variables[is_first]].multiply(np.bincount(run, as_flow)[:, None])
    squares = (squares + slopes[count + variables[is_first]].multiply(np.bincount(run, as_level)[:, None])).tocoo()
    first, stop = (rows[is_first] - 1).clip(0)[squares.row], (rows[is_last] + 1).clip(max=len(lengths))[squares.row]
    was, left = (each[squares.col, stop] - each[squares.col, first] for each in (before, after))
    usual = noise[squares.col] ** 2
    is_spike = (was - left > squares.data / 2) & (left < squares.data / 4 + 2 * usual * (stop - first))
    # In a gap, a check refutes only what the missing flow could not have done: far more than any of its own misses.
    widest = (checks.without**2).max(axis=1)[squares.col] * (stop - first)
    is_spike &= ~checks.is_blind[squares.col, first.clip(max=len(lengths) - 1)] | (squares.data > widest)
    votes = np.bincount(squares.row, (squares.data > _VISIBLE**2 * usual) * (2 * is_spike - 1), run[-1] + 1)
    is_refuted[variables, rows] = votes[run] > 0
    return is_refuted
