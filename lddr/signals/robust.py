"""Noise, rounding and spikes of one sensor's whole record, by statistics that steps and trends hardly move."""

import math

import numpy as np

from lddr.arrays import Bools, Floats, Ints

MAD_TO_SIGMA = 1.4826


def spread(values: Floats) -> float:
    """The standard deviation of the bulk of `values`."""
    return MAD_TO_SIGMA * float(np.median(abs(values - np.median(values)))) if len(values) else 0.0


def runs(flags: Bools) -> Ints:
    """(start, stop) of each run of True."""
    return np.flatnonzero(np.diff(np.pad(flags, 1))).reshape(-1, 2)


def resolution(values: Floats) -> float:
    """The step to which the readings are rounded; 0 if they are not, or take too few values to tell."""
    levels = np.unique(values)
    gaps = np.diff(levels)
    gaps = gaps[gaps > 1e-9 * abs(levels[1:])]
    if len(gaps) < 2:
        return 0.0
    counts = gaps[gaps < 100 * gaps.min()] / gaps.min()
    on_grid = len(counts) >= max(2, len(gaps) / 2) and abs(counts - counts.round()).max() < 0.02
    return float(f"{gaps.min():.6g}") if on_grid else 0.0


def roughness(times: Floats, values: Floats) -> float:
    """White noise's σ, from how far each reading lies off the line through its neighbours.

    Stretches of one value, as from a stopped pump, say nothing of the meter and are left out.
    """
    if len(values) < 3:
        return 0.0
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    off_line = values[:-2] + share * (values[2:] - values[:-2]) - values[1:-1]
    off_line = abs(off_line) / np.sqrt(1 + share**2 + (1 - share) ** 2)
    moves, step = np.diff(values) != 0, resolution(values)
    # Rounded readings repeat all the time, so there a repeat is evidence of little noise.
    resting = np.zeros(len(off_line), dtype=bool) if step else ~moves[:-1] | ~moves[1:]
    stopped = values == 0
    if stopped.any() and not stopped.all() and np.median(abs(values[~stopped])) > 10 * step:
        resting |= stopped[:-2] | stopped[1:-1] | stopped[2:]
    off_line = off_line[~resting]
    if len(off_line) < min(10, len(values) // 3):
        return 0.0
    first = max(MAD_TO_SIGMA * float(np.median(off_line)), step / 2)
    bulk = off_line[off_line <= 3.5 * first]
    return max(math.sqrt(np.mean(bulk**2)), step / math.sqrt(12))


def running_median(values: Floats, width: int) -> Floats:
    """Follows steps and ramps exactly, and overlooks runs shorter than half of `width`."""
    from scipy.ndimage import median_filter

    half = min(width // 2, (len(values) - 1) // 2)
    if half < 1:
        return values.copy()
    medians = median_filter(values, 2 * half + 1, mode="nearest")
    for end in (slice(None), slice(None, None, -1)):  # an end has neighbours on one side only, so carry the trend there
        near = values[end][: 2 * half + 1]
        slope = np.median(np.diff(near))
        line = np.median(near - slope * np.arange(len(near))) + slope * np.arange(half)
        medians[end][:half] = np.median([near[:half], line, np.full(half, np.median(near))], axis=0)
    return medians
