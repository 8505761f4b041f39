"""One sensor's readings over a stretch of rows, seen with hindsight: what was really read, and what lay between."""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, Ints
from lddr.signals.frozen import longest_ordinary_run
from lddr.signals.robust import MAD_TO_SIGMA, runs

SPIKE_ROWS = 4  # the longest excursion that is a spike. A longer one is a change, for the error model to weigh
SPIKE = 4.5  # standard deviations from the neighbours' median: noise goes further once in 150,000 readings
_ABSURD = 1e4  # times a sensor's large readings. The worst mix-up of units is 3,600
_STUCK_RISK = 1e-9  # that a sound sensor repeats itself for so long, at any one reading
_LEAST_SAMPLES = 8  # of a slow sensor, to show its rhythm
_SAMPLE = 2048  # values are enough for a scale, to within 3%


def _sample(values: Floats) -> Floats:
    return values[:: (len(values) // _SAMPLE) | 1]


def quantile(values: Floats, share: float) -> float:
    """Of a sample of `values`; 0 if there are none."""
    if not len(values):
        return 0.0
    values = _sample(values)
    rank = int(share * len(values))
    return float(np.partition(values, rank)[rank])


def without_absurd(readings: Floats) -> Floats:
    """Blank what no meter could read, such as a logger's 1e30."""
    sizes = abs(readings)
    return np.where(sizes > _ABSURD * quantile(sizes[sizes > 0], 0.9), np.nan, readings)


def roughness(readings: Floats) -> float:
    """The standard deviation of white noise that would be as rough. It is the noise and any fast movement together."""
    bends = abs(np.diff(readings, 2))
    # Rounding and dead bands leave most bends at zero, so scale by those that are not.
    moved = bends[bends > 1e-9 * quantile(abs(readings), 0.5)]
    return MAD_TO_SIGMA * quantile(moved, 0.5) * (len(moved) / max(len(bends), 1) / 6) ** 0.5


def excursions(readings: Floats) -> Floats:
    """By reading: how far it lies from the median of its neighbours."""
    from scipy.ndimage import median_filter

    if len(readings) <= 2 * SPIKE_ROWS:
        return np.zeros(len(readings))
    return readings - median_filter(readings, 2 * SPIKE_ROWS + 1, mode="mirror")


def stuck_runs(readings: Floats, stuck_at: float = np.nan) -> Ints:
    """(first, stop) of each run of one value that is far too long for this sensor. Its first reading was sound.

    A signal may rest at zero, or at a limit, as a full tank's level does. A limit is at one end of its range, and is a
    round number or is reached again. `stuck_at` is the value at which
    the sensor was stuck before these readings.
    """
    repeats = runs(np.diff(readings) == 0) + 1
    values, lengths = readings[repeats[:, 0]], repeats[:, 1] - repeats[:, 0] + 1
    carried = repeats[:1][values[:1] == stuck_at]
    is_inside = values != 0
    for limit in (readings.min(), readings.max()):
        if float(f"{limit:.3g}") == limit or np.count_nonzero(values == limit) > 1:
            is_inside &= values != limit
    order = np.flatnonzero(is_inside)[np.argsort(-lengths[is_inside], kind="stable")]
    # Each of the longest runs is held against the sensor's record without it and the longer ones.
    sound = np.count_nonzero(readings) - np.cumsum(lengths[order])
    changes = np.count_nonzero(np.diff(readings)) - np.arange(len(order))
    following = np.r_[lengths[order][1:], 1]
    limits = longest_ordinary_run(np.maximum(sound, changes), changes, following, _STUCK_RISK)
    beyond = np.flatnonzero((lengths[order] > limits) & (changes > _LEAST_SAMPLES * np.arange(1, len(order) + 1)))
    return np.unique(np.r_[carried, repeats[order[: beyond.max(initial=-1) + 1]]], axis=0)


def repeats_of_slow_sensor(rows: Ints, readings: Floats) -> Bools:
    """Which readings only repeat a sample, where a sensor gives a new value every so many rows."""
    is_new = np.r_[True, np.diff(readings) != 0]
    spacings = np.diff(rows[is_new])
    if len(spacings) >= _LEAST_SAMPLES and (period := int(np.bincount(spacings).argmax())) > 1:
        is_regular = np.mean(spacings % period == 0) > 0.75  # by chance, half at most
        # A valve on a timer is regular too, but comes back to the same few values.
        if is_regular and len(np.unique(readings[is_new])) > _LEAST_SAMPLES // 2:
            phase = np.bincount(rows[is_new] % period).argmax()
            return ~is_new & (rows % period != phase)
    return np.zeros(len(readings), dtype=bool)


def mean_square_change(readings: Floats, lags: Ints) -> Floats:
    """The structure function, mean (y[k + lag] − y[k])², at its largest over the powers of two up to about each lag."""
    if len(readings) < 2:
        return np.full(len(lags), readings[0] ** 2)
    powers = np.log2(lags.clip(1, max(len(readings) // 3, 1))).round().astype(int)
    found = [
        np.mean((readings[2**power :] - readings[: -(2**power)]) ** 2) for power in range(powers.max(initial=0) + 1)
    ]
    return np.maximum.accumulate(found)[powers]


class Bridged(NamedTuple):
    values: Floats  # by row, on straight lines across the gaps
    value_variance: Floats  # by row
    sum_variance: Floats  # by interval: its part in the variance of the time integral over its gap


def bridged(times: Floats, readings: Floats, is_outage: Bools) -> Bridged:
    """Join the readings, of which there is one at least. An outage is an interval in which rows are absent.

    Across a gap of length L, a signal whose mean square change over L is D leaves the integral a variance between
    D L² / 12, if it wanders, and D L² / 4, if it has forgotten where it was. Meters on one line miss the same
    movement, which their balance cannot average away, so the larger figure is doubled. A jump across the gap may
    have come at any moment in it. And a signal that has been steady may yet move: in a gap as long as the record, by
    its own size.
    """
    rows = np.flatnonzero(~np.isnan(readings))
    if len(rows) == len(times) and not is_outage.any():
        return Bridged(readings, np.zeros(len(times)), np.zeros(len(times) - 1))
    known, stamps = readings[rows], times[rows]
    spacing = quantile(np.diff(stamps), 0.5) or float(np.ptp(times))
    # Gap k lies before reading k. The first and the last are open at one end, and so count twice as long.
    lengths = np.diff(np.r_[2 * times[0] - stamps[0], stamps, 2 * times[-1] - stamps[-1]])
    gap_of = np.cumsum(~np.isnan(readings))
    is_gap = np.isnan(readings[:-1]) | np.isnan(readings[1:]) | is_outage
    gaps, sum_variance = gap_of[:-1][is_gap], np.zeros(len(times) - 1)
    unseen = np.mean(known**2) / np.ptp(times) ** 2
    moved = mean_square_change(known, np.ceil(lengths[gaps] / spacing)) + unseen * lengths[gaps] ** 2
    jumps = np.r_[0, np.diff(known), 0][gaps] ** 2
    sum_variance[is_gap] = (moved / 2 + jumps / 12) * lengths[gaps] * np.diff(times)[is_gap]

    blank, value_variance = np.flatnonzero(np.isnan(readings)), np.zeros(len(times))
    ends = np.r_[-np.inf, stamps, np.inf]
    distance = np.minimum(times[blank] - ends[gap_of[blank]], ends[gap_of[blank] + 1] - times[blank])
    value_variance[blank] = mean_square_change(known, np.ceil(distance / spacing)) + unseen * distance**2
    return Bridged(np.interp(times, stamps, known), value_variance, sum_variance)


def held_moves(lengths: Floats, values: Floats) -> Floats:
    """By interval: its part in (step × the time for which the value before that step was held)².

    Behind a dead band or rounding, the truth lay anywhere within a step of the value for all that time.
    """
    steps = np.diff(values)
    if steps.all():
        return np.zeros(len(steps))
    is_end = (steps != 0) | (values[:-1] == 0)  # a stopped flow is not held, but known
    hold = np.cumsum(is_end) - is_end
    size = np.bincount(hold, steps)
    size[-1] = size[-1] or quantile(abs(steps[steps != 0]), 0.5) * (values[-1] != 0)
    return (size**2 * np.bincount(hold, lengths) * (np.bincount(hold) > 1))[hold] * lengths
