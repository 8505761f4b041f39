"""Estimate a signal's newest value at every dyadic scale, and blend the scales that have predicted it best.

At the scale of 2ʲ readings, the estimate is the end of the window's wavelet approximation, with all finer details
dropped. In the Haar basis that is the window's mean. In Alpert's multiwavelet basis of order 2 it is the window's
least-squares line, which does not lag a trend. Both need no padding, so the window's end is as good as its middle.
"""

import math
from typing import Any

import numpy as np

from lddr.compiled import kernel

LEVELS = 7
LONGEST = 2**LEVELS
CANDIDATES = 2 * LEVELS + 1  # the newest reading, then a mean and a line at each level

MEMORY = 0.95  # of a candidate's squared errors, from one reading to the next
SHARPNESS = 0.5  # of the blend; 0.5 makes it the Gaussian likelihood
MOST_LOSS = 25.0

FIELDS: list[tuple[Any, ...]] = [
    ("count", np.int64),
    ("rows", float, LONGEST),  # newest first
    ("values", float, LONGEST),
    ("ends", float, CANDIDATES),  # each candidate's value at the newest row
    ("slopes", float, CANDIDATES),
    ("earlier_ends", float, CANDIDATES),  # as they stood one reading before
    ("earlier_slopes", float, CANDIDATES),
    ("losses", float, CANDIDATES),
    ("end", float),  # the blend's
    ("slope", float),
]


@kernel
def predict(sensor: Any, row: float) -> float:
    return sensor.end + sensor.slope * (row - sensor.rows[0])


@kernel
def add_reading(sensor: Any, row: float, reading: float, spread: float) -> None:
    """Score every candidate on the reading, in units of `spread`, then take it in.

    They are scored two readings ahead: one ahead, coloured noise would reward those that merely copy it.
    """
    for k in range(CANDIDATES):
        miss = reading - sensor.earlier_ends[k] - sensor.earlier_slopes[k] * (row - sensor.rows[1])
        sensor.earlier_ends[k], sensor.earlier_slopes[k] = sensor.ends[k], sensor.slopes[k]
        loss = min((miss / spread) ** 2, MOST_LOSS) if spread > 0 else 0.0
        sensor.losses[k] = MEMORY * sensor.losses[k] + loss if sensor.count > 1 else 0.0
    sensor.count = min(sensor.count + 1, LONGEST)
    for age in range(sensor.count - 1, 0, -1):
        sensor.rows[age], sensor.values[age] = sensor.rows[age - 1], sensor.values[age - 1]
    sensor.rows[0], sensor.values[0] = row, reading
    _approximate(sensor)
    _blend(sensor)


@kernel
def shift_past(sensor: Any, newest: int, offset: float) -> None:
    """Move all but the `newest` readings to the far side of a step, so that what they say of the trend is kept."""
    for age in range(newest, sensor.count):
        sensor.values[age] += offset
    for k in range(CANDIDATES):
        sensor.earlier_ends[k] += offset
    _approximate(sensor)
    _blend(sensor)


@kernel
def _approximate(sensor: Any) -> None:
    newest = sensor.values[0]
    sensor.ends[0], sensor.slopes[0] = newest, 0.0
    count, sum_t, sum_tt, sum_y, sum_ty = 1, 0.0, 0.0, 0.0, 0.0
    for level in range(1, LEVELS + 1):
        while count < min(2**level, sensor.count):
            t, y = sensor.rows[count] - sensor.rows[0], sensor.values[count] - newest
            count, sum_t, sum_tt, sum_y, sum_ty = count + 1, sum_t + t, sum_tt + t * t, sum_y + y, sum_ty + t * y
        slope = (count * sum_ty - sum_t * sum_y) / (count * sum_tt - sum_t**2) if count > 1 else 0.0
        sensor.ends[2 * level - 1], sensor.slopes[2 * level - 1] = newest + sum_y / count, 0.0
        sensor.ends[2 * level], sensor.slopes[2 * level] = newest + (sum_y - slope * sum_t) / count, slope


@kernel
def _least_loss(sensor: Any) -> float:
    least = math.inf
    for k in range(CANDIDATES):
        least = min(least, sensor.losses[k])
    return least


@kernel
def _blend(sensor: Any) -> None:
    least, total, end, slope = _least_loss(sensor), 0.0, 0.0, 0.0
    for k in range(CANDIDATES):
        weight = math.exp(SHARPNESS * (least - sensor.losses[k]))
        total += weight
        end += weight * (sensor.ends[k] - sensor.values[0])
        slope += weight * sensor.slopes[k]
    sensor.end, sensor.slope = sensor.values[0] + end / total, slope / total


@kernel
def blend_variance(sensor: Any, noise: float) -> float:
    """Σ w (g σ² + (end − blend)²): the white noise that passes each candidate, and their disagreement.

    Of n readings, the mean passes g = 1 / n, and the line's end (4 n − 2) / (n (n + 1)).
    """
    least, total, variance = _least_loss(sensor), 0.0, 0.0
    for k in range(CANDIDATES):
        weight, count = math.exp(SHARPNESS * (least - sensor.losses[k])), min(1 << (k + 1) // 2, sensor.count)
        gain = 1 / count if k % 2 else (4 * count - 2) / (count * (count + 1))
        total += weight
        variance += weight * (gain * noise**2 + (sensor.ends[k] - sensor.end) ** 2)
    return variance / total
