"""Measures of how good a set of estimates is, with the truth and without."""

import math

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.diagnosis.quantities import Z95
from lddr.model import imbalance
from lddr.model.plant import Model
from lddr.signals.delay_line import with_delayed
from lddr.signals.noise import roughness
from lddr.tools.record import Record

_MOST_GAIN = 0.1  # beyond it a slope is a method's lag, not a meter's calibration
_ENOUGH = 20  # misses, below which their median would flatter


def rms(table: pd.DataFrame) -> pd.Series:
    """By column, without the blanks."""
    return (table**2).mean() ** 0.5


def sensor_noise(record: Record) -> pd.Series:
    """Each variable's sigma, as declared or else as the readings show it; NaN where there is none to divide by."""
    noise = rms(pd.DataFrame(record.model.declared_sigmas(record.readings), columns=record.model.names))
    for i in np.flatnonzero(noise.isna()):
        read = ~np.isnan(record.readings[:, i])
        noise.iloc[i] = roughness(record.times[read], record.readings[read, i])
    return noise.where((noise > 0) & record.model.measured)


def noise_removed(estimates: pd.DataFrame, readings: pd.DataFrame, truth: pd.DataFrame) -> pd.Series:
    """100 (1 − rms error of the estimates / rms error of the readings), in the rows that have both."""
    before = rms((readings - truth).where(estimates.notna()))
    return 100 * (1 - rms((estimates - truth).where(readings.notna())) / before.where(before > 0))


def uncalibrated(guesses: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """Guess minus reading, less each sensor's steady gain and offset: only the truth could say whose those are."""
    misses = guesses - readings
    guesses = guesses.where(misses.notna()) - guesses.where(misses.notna()).mean()
    slope = ((guesses * misses).sum() / (guesses**2).sum()).fillna(0).clip(-_MOST_GAIN, _MOST_GAIN)
    left = misses - slope * guesses
    return left - left.median().where(misses.count() >= _ENOUGH, 0)


def typical_size(errors: pd.DataFrame) -> float:
    """The mean of |errors|, scaled to equal the standard deviation of Gaussian ones. Outliers sway it less."""
    return float(errors.abs().mean().mean()) * math.sqrt(math.pi / 2)


def coverage(errors: pd.DataFrame, std: pd.DataFrame) -> float:
    """The percentage of `errors` that lie within the 95% band."""
    margin = Z95 * std - errors.abs()
    return 100 * float((margin >= 0).astype(float).where(margin.notna()).mean().mean())


def imbalances(model: Model, times: Floats, values: Floats) -> pd.DataFrame:
    """Left side minus right, by interval and balance."""
    table = imbalance.imbalances(model.expanded, times, with_delayed(model, times, values, is_raw=False))
    return pd.DataFrame(table, columns=[balance.name for balance in model.balances])


def imbalance_of_noise(model: Model, times: Floats, values: Floats, noise: pd.Series) -> pd.Series:
    """By balance: the imbalance that the sensors' noise alone would cause near `values`. NaN if it causes none."""
    shaken = values + noise.fillna(0).to_numpy() * np.random.default_rng(0).standard_normal(values.shape)
    size = rms(imbalances(model, times, shaken) - imbalances(model, times, values))
    return size.where(size > 0)
