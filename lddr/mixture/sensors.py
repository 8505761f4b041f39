"""What each sensor's own readings say, before any model: its noise, its restlessness, its spikes, and if it froze."""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, State
from lddr.model.plant import Model
from lddr.signals.noise import HISTORY, SensorNoise

LONGEST_SPIKE = 5  # rows; what lasts longer is a change
_SPIKE = 3.0  # times the usual change between two readings
_FORGETTING = 0.1  # of the usual change
_OUTLIER_PRIOR, _PRIOR_READINGS = 0.01, 100  # the share of outliers expected, and what that guess is worth
_OUTLIER_MEMORY = 0.998  # a row
_SCALE_SHARE = 0.01  # of a variable's size, where no sigma gives it a scale
_EXACT = 1e-4  # the sigma of an exact reading, in scales
_FROZEN = 1e-4  # the chance below which so many equal readings are no accident
_NOISY_CHANGES = 10  # a signal with fewer may simply have no noise


class View(NamedTuple):
    """By variable, for one row."""

    sigma: Floats
    doubt: Floats  # the factor by which an estimated sigma may well be too small
    scale: Floats
    change: Floats  # since the previous reading; 0 if there is none
    unrest: Floats  # variance of the usual change, less the noise's part
    is_spike: Bools  # or the first rows of a step
    is_step: Bools  # it has just lasted too long for a spike
    is_stopped: Bools  # a flow that reads exactly 0, again
    outlier_rate: float  # for the whole plant


class Sensors:
    def __init__(self, model: Model) -> None:
        count = len(model.names)
        self.noise, self.measured = SensorNoise(model), model.measured
        self.may_stop = ~np.isin(model.names, model.states)
        self.share = np.nan_to_num(model.column("relative_sigma"))
        self.size = np.nan_to_num(np.abs(model.column("nominal")))  # the greatest so far
        self.last, self.trusted, self.changed_at = np.full((3, count), np.nan)
        self.usual, self.limit = np.zeros((2, count))  # the squares of a usual change, and of a spike's
        self.outliers = np.array([_OUTLIER_PRIOR, 1.0]) * _PRIOR_READINGS  # of late: spikes that passed, readings
        self.seen, self.changes, self.repeats, self.spikes = np.zeros((4, count), dtype=np.int64)

    def get_state(self) -> State:
        names = ("size", "last", "trusted", "changed_at", "usual", "limit", "seen", "changes", "repeats", "spikes")
        return {name: getattr(self, name) for name in (*names, "outliers")} | {
            f"noise.{k}": v for k, v in self.noise.get_state().items()
        }

    def forget(self, variable: int) -> None:
        self.last[variable] = self.trusted[variable] = np.nan
        self.repeats[variable] = self.spikes[variable] = 0

    @property
    def is_frozen(self) -> Bools:
        """It has repeated itself for longer than its rounding explains. Zero is how a stopped flow reads."""
        chance = 1 - self.changes / (self.seen - self.repeats + 2)
        return (
            (chance**self.repeats < _FROZEN) & (self.repeats > 3) & (self.changes >= _NOISY_CHANGES) & (self.last != 0)
        )

    def look(self, time: float, readings: Floats, estimates: Floats) -> View:
        """Take in one row. `estimates` are the previous row's, NaN before the first."""
        is_read = ~np.isnan(readings)
        signal = np.where(self.measured, readings, estimates)
        change = signal - self.last
        repeated = is_read & (change == 0)
        self.seen += is_read
        self.changes += is_read & (np.abs(change) > 0)
        self.repeats[:] = np.where(repeated, self.repeats + 1, self.repeats * ~is_read)
        np.copyto(self.changed_at, time, where=is_read & ~repeated)
        np.copyto(self.last, signal, where=~np.isnan(signal))
        np.fmax(self.size, np.abs(np.where(np.isnan(estimates), readings, estimates)), out=self.size)

        is_stopped = repeated & (readings == 0) & self.may_stop
        silent = (is_stopped | self.is_frozen) if repeated.any() else repeated
        sigma = self.noise.process(np.array([time]), np.where(silent, np.nan, readings)[None])[0]
        # A share of a reading that a spike has taken towards 0 would be a sigma of nothing.
        sigma = np.fmax(sigma, np.fmax(self.share * np.abs(estimates), 0.0))
        fallback = _SCALE_SHARE * np.where(self.size > 0, self.size, 1.0)
        scale = np.where(sigma > _EXACT * fallback * (self.share > 0), sigma, fallback)
        sigma = np.maximum(sigma, _EXACT * scale)
        doubt = 1 + 2 * self.noise.is_estimated / np.sqrt(np.clip(self.seen, 1, HISTORY))

        is_spike, is_step = self._find_spikes(readings, change, scale)
        unrest = np.maximum(self.usual - 2 * sigma**2, 0.0)
        rate = max(self.outliers[0] / self.outliers[1], _OUTLIER_PRIOR / 3)
        return View(sigma, doubt, scale, np.nan_to_num(change), unrest, is_spike, is_step, is_stopped, rate)

    def _find_spikes(self, readings: Floats, change: Floats, scale: Floats) -> tuple[Bools, Bools]:
        limit = _SPIKE**2 * np.maximum(self.usual, 2 * scale**2)
        np.copyto(self.limit, limit, where=self.spikes == 0)  # a patch of spikes must not excuse itself
        np.add(
            self.usual, _FORGETTING * (np.minimum(change**2, limit) - self.usual), self.usual, where=change == change
        )
        is_far = (readings - self.trusted) ** 2 > self.limit
        is_step = is_far & (self.spikes >= LONGEST_SPIKE) & ((change**2 <= limit) | (self.spikes > LONGEST_SPIKE))
        is_spike, is_read = is_far & ~is_step, readings == readings
        passed = (is_read & ~is_far & (self.spikes > 0)).sum()
        self.outliers[:] = _OUTLIER_MEMORY * self.outliers + (passed, is_read.sum())
        self.spikes[:] = np.where(is_spike, self.spikes + 1, self.spikes * ~is_read)
        np.copyto(self.trusted, readings, where=is_read & ~is_spike)
        return is_spike, is_step
