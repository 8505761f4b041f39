"""Is a brief excursion of a reading a spike, or did the plant really move? The balances about those rows decide."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats
from lddr.diagnosis.parity import cancelling
from lddr.diagnosis.terms import Intervals, Terms
from lddr.signals.trace import SPIKE_ROWS, roughness

_VISIBLE = 3.0  # standard deviations of a check's residual, from which it can judge an excursion


def judge_spikes(
    terms: Terms, intervals: Callable[[Floats], Intervals], holds: Bools, lengths: Floats, values: Floats, away: Floats
) -> tuple[Bools, Bools]:
    """By variable and row: the excursions that a check refutes, and those of a variable that no check holds.

    `away` is each value's excursion from its neighbours. Taking out a spike that adds h to a check lowers the check's
    squared residuals by h², and leaves it closed. Taking out a real move lowers them by nothing. Half way decides.
    """
    from scipy.ndimage import median_filter

    model, (variables, rows) = terms.model, away.nonzero()
    is_refuted, is_doubted, count = np.zeros(away.shape, dtype=bool), away != 0, len(values)
    if not len(rows) or not model.balances:
        return is_refuted, is_doubted
    smooth = values - away
    slopes = csr_array(terms.signs @ terms.jacobian(terms.at(smooth.mean(axis=1)).slopes[0]))[:, : 2 * count]
    weights = cancelling(slopes, np.tile(~model.measured, 2))
    if not weights.shape[0]:
        return is_refuted, is_doubted
    given, without = (weights @ terms.losses(intervals(each), holds) * lengths for each in (values, smooth))
    standing = np.array([median_filter(check, 4 * SPIKE_ROWS + 1, mode="mirror") for check in without])
    noise = np.array([roughness(check) for check in without])
    before, after = (np.pad(np.cumsum((each - standing) ** 2, axis=1), ((0, 0), (1, 0))) for each in (given, without))

    # A run of excursions is judged as one. It enters the intervals from the one before it to the one after it.
    is_first = np.r_[True, (np.diff(variables) != 0) | (np.diff(rows) != 1)]
    run, sizes, share = np.cumsum(is_first) - 1, away[variables, rows], model.column("end_share")[variables]
    is_last, earlier = np.r_[is_first[1:], True], np.where(is_first, 0, np.roll(sizes, 1))
    spans = np.pad(lengths, 1)[[rows, rows + 1]]  # of the intervals before and after each row; none beyond the ends
    as_flow = (spans[0] * (share * sizes + (1 - share) * earlier)) ** 2 + is_last * (
        spans[1] * (1 - share) * sizes
    ) ** 2
    as_level = (spans[0] > 0) * (sizes - earlier) ** 2 + is_last * (spans[1] > 0) * sizes**2

    slopes = csr_array((weights @ slopes).T).power(2)
    squares = slopes[variables[is_first]].multiply(np.bincount(run, as_flow)[:, None])
    squares = (squares + slopes[count + variables[is_first]].multiply(np.bincount(run, as_level)[:, None])).tocoo()
    first, stop = (rows[is_first] - 1).clip(0)[squares.row], (rows[is_last] + 1).clip(max=len(lengths))[squares.row]
    was, left = (each[squares.col, stop] - each[squares.col, first] for each in (before, after))
    usual = noise[squares.col] ** 2
    is_spike = (was - left > squares.data / 2) & (left < squares.data / 4 + 2 * usual * (stop - first))
    votes = np.bincount(squares.row, (squares.data > _VISIBLE**2 * usual) * (2 * is_spike - 1), run[-1] + 1)
    is_refuted[variables, rows] = votes[run] > 0
    is_doubted[variables, rows] = np.bincount(squares.row, squares.data, run[-1] + 1)[run] == 0
    return is_refuted, is_doubted
