"""The arithmetic of one block's mean and covariance, on flat arrays.

`covariance` has one row of `width` entries a state. Conditioning on a measurement leaves a vector g in `gains`
and owes the covariance a −g gᵀ; `settle` pays several of those in one pass, which is where a row's time goes.
"""

import math

from lddr.adaptive.filter.blocks import BATCH
from lddr.arrays import Floats, Ints, Records
from lddr.compiled import inlined_kernel
from lddr.vectors import add_multiple, set_multiple, subtract_four


@inlined_kernel
def advance(mean: Floats, covariance: Floats, width: int, slots: Records) -> None:
    """increment ← persistence × increment, then value ← value + increment; with their process noise."""
    count = len(slots)
    for i in range(count):
        own = slots[i].persistence
        value, increment = covariance[i * width :], covariance[(count + i) * width :]
        value_late, increment_late = value[count:], increment[count:]
        for j in range(count):
            other = slots[j].persistence
            both = (own * other) * increment_late[j]
            left, right = own * increment[j], other * value_late[j]
            # The brackets keep the result symmetric to the last bit.
            value[j] += (left + right) + both
            value_late[j], increment[j], increment_late[j] = right + both, left + both, both
        mean[count + i] *= own
        mean[i] += mean[count + i]
        step = slots[i].bend + slots[i].leap
        value[i] += step + slots[i].shift
        value_late[i] += step
        increment[i] += step
        increment_late[i] += step


@inlined_kernel
def add_increment_noise(covariance: Floats, width: int, count: int, i: int, j: int, amount: float) -> None:
    """Add `amount` to the covariance of two slots' increments, and so to that of their values."""
    for row in (i, count + i):
        covariance[row * width + j] += amount
        covariance[row * width + count + j] += amount


@inlined_kernel
def forget(mean: Floats, covariance: Floats, width: int, count: int, slot: int, value: float, variance: float) -> None:
    for state in (slot, count + slot):
        for other in range(2 * count):
            covariance[state * width + other] = covariance[other * width + state] = 0.0
    mean[slot], mean[count + slot], covariance[slot * width + slot] = value, 0.0, variance


@inlined_kernel
def condition(
    mean: Floats,
    covariance: Floats,
    width: int,
    gains: Floats,
    owed: int,
    states: Ints,
    weights: Floats,
    terms: int,
    target: float,
    variance: float,
) -> int:
    """Take in that Σ weights × states = target, give or take `variance`. Returns how many updates are now owed."""
    if not terms:
        return owed
    gain = gains[owed]
    set_multiple(gain, covariance, states[0] * width, weights[0], width)
    size = 0.0
    for term in range(terms):
        if term:
            add_multiple(gain, 0, covariance, states[term] * width, weights[term], width)
        target -= weights[term] * mean[states[term]]
        size += weights[term] ** 2 * covariance[states[term] * (width + 1)]
    for earlier in range(owed):
        overlap = 0.0
        for term in range(terms):
            overlap += weights[term] * gains[earlier, states[term]]
        add_multiple(gain, 0, gains[earlier], 0, -overlap, width)
    spread = 0.0
    for term in range(terms):
        spread += weights[term] * gain[states[term]]
    variance += max(spread, 0.0)
    if not variance > 1e-13 * size or not variance > 0:  # it is known already, to within rounding
        return owed
    unit = 1 / math.sqrt(variance)
    set_multiple(gain, gain, 0, unit, width)
    add_multiple(mean, 0, gain, 0, target * unit, width)
    return owed + 1 if owed + 1 < BATCH else settle(covariance, width, gains, BATCH)


@inlined_kernel
def variance_of(covariance: Floats, width: int, gains: Floats, owed: int, state: int) -> float:
    variance = covariance[state * (width + 1)]
    for earlier in range(owed):
        variance -= gains[earlier, state] ** 2
    return max(variance, 0.0)


@inlined_kernel
def settle(covariance: Floats, width: int, gains: Floats, owed: int) -> int:
    if owed:
        for unused in range(owed, BATCH):
            for i in range(width):
                gains[unused, i] = 0.0
        for row in range(len(covariance) // width):
            subtract_four(covariance, row * width, gains, row, width)
    return 0
