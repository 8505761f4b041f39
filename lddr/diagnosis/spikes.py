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
    """By variable and row: the excursions that a check refutes, and those that no check can judge.

    `away` is each value's excursion from its neighbours. Taking out a spike that adds h to a check lowers the check's
    squared residuals by h². Taking out a real move lowers them by nothing. Half way between decides.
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
    lowered = np.pad((given - standing) ** 2 - (without - standing) ** 2, ((0, 0), (SPIKE_ROWS, SPIKE_ROWS)))
    noise = np.array([roughness(check) for check in without])

    slopes = abs(csr_array((weights @ slopes).T))
    pairs = csr_array(slopes[variables] + slopes[count + variables]).tocoo()
    variable, row, check = variables[pairs.row], rows[pairs.row], pairs.col
    if not len(check):
        return is_refuted, is_doubted
    flow, storage = slopes[variable, check], slopes[count + variable, check]
    length, share = lengths[np.minimum(row, len(lengths) - 1)], model.column("end_share")[variable]
    square = away[variable, row] ** 2 * ((flow * length) ** 2 * (share**2 + (1 - share) ** 2) + storage**2)
    # A reading enters the intervals on either side of it. A level's excursion shows only where it begins and ends.
    near = lowered[check[:, None], row[:, None] + np.arange(2 * SPIKE_ROWS)]
    gain = np.where(storage > 0, near.sum(axis=1), near[:, SPIKE_ROWS - 1 : SPIKE_ROWS + 1].sum(axis=1))
    is_visible = square > (_VISIBLE * noise[check]) ** 2
    votes = np.bincount(pairs.row, is_visible * np.sign(gain - square / 2), len(rows))
    is_refuted[variables, rows], is_doubted[variables, rows] = votes > 0, votes == 0
    return is_refuted, is_doubted
