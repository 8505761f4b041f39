"""What a record says of each variable, and how far to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from lddr.analysis.record import Record
from lddr.arrays import Bools, Floats
from lddr.signals.robust import roughness, running_median, spread

_SPIKE, _MISFIT = 5.0, 4.0  # standard deviations
_WIDTH = 5  # rows of a running median


@dataclass(frozen=True, slots=True)
class Evidence:
    """Arrays are (rows, variables) unless marked."""

    times: Floats  # (rows,)
    readings: Floats  # NaN where missing
    sigmas: Floats
    usual: Floats  # a running median that bridges the blanks; NaN for a variable that is never read
    roughness: Floats  # (variables,) the noise that the readings themselves show

    def __getitem__(self, rows: slice) -> "Evidence":
        return Evidence(self.times[rows], self.readings[rows], self.sigmas[rows], self.usual[rows], self.roughness)

    @property
    def typical_sigmas(self) -> Floats:
        """0 for a variable that is never read."""
        return np.where(np.isnan(self.usual[0]), 0, np.median(self.sigmas, axis=0))

    @property
    def suspects(self) -> Bools:
        """Readings that stand out from their neighbours: spikes, or real pulses."""
        return abs(self.readings - self.usual) > _SPIKE * np.maximum(self.sigmas, self.roughness)

    def doubting(self) -> "Evidence":
        """With each suspect left open, so that the balances can speak for or against it."""
        suspects = self.suspects
        sigmas = np.where(suspects, abs(self.readings - self.usual), self.sigmas)
        return replace(self, readings=np.where(suspects, self.usual, self.readings), sigmas=sigmas)

    def without_spikes(self, reconciled: Floats) -> "Evidence":
        spikes = self.suspects & (abs(reconciled - self.readings) > abs(reconciled - self.usual))
        return replace(self, readings=np.where(spikes, np.nan, self.readings))

    def discounted(self, reconciled: Floats) -> "Evidence":
        """With wider sigmas for readings far from their reconciled values, such as runs of spikes."""
        misses = np.nan_to_num((self.readings - reconciled) / np.where(self.sigmas > 0, self.sigmas, np.inf))
        usual = np.array([max(spread(column[column != 0]), abs(np.median(column)), 1.0) for column in misses.T])
        return replace(self, sigmas=self.sigmas * np.maximum(abs(misses) / (_MISFIT * usual), 1) ** 2)


def gather(record: Record) -> Evidence:
    times, readings = record.times, record.readings.copy()
    usual, rough = np.full(readings.shape, np.nan), np.zeros(readings.shape[1])
    for i, variable in enumerate(record.model.variables):
        read = np.flatnonzero(~np.isnan(readings[:, i]))
        if read.size:
            rough[i] = roughness(times[read], readings[read, i])
            usual[:, i] = np.interp(times, times[read], running_median(readings[read, i], _WIDTH))
        if read.size and variable.sampling == "total":  # a counter's rise covers the blanks before it
            covered = np.arange(read[0], read[-1])
            readings[covered, i] = readings[read[np.searchsorted(read, covered)], i]
    declared = record.declared_sigmas(usual)
    floor = np.where(np.isnan(record.model.column("relative_sigma")), 0, 0.1 * rough)  # a share of 0 is not exact
    return Evidence(times, readings, np.where(np.isnan(declared), rough, np.maximum(declared, floor)), usual, rough)


def between_stamps(times: Floats, values: Floats, noise: float, is_instant: bool) -> Floats:
    """By interval, how far an input's mean may be from what its readings imply.

    A snapshot does not say when in the interval a jump came, and no reading says what happened in a gap.
    """
    steps, changes = np.diff(times), np.diff(values)
    jumps = abs(changes - steps * running_median(changes / steps, _WIDTH)) * is_instant
    jumps[jumps < 4 * np.sqrt(2) * noise] = 0
    unseen = np.maximum(steps - 3 * np.median(steps), 0)
    return np.sqrt(jumps**2 / 4 + np.mean(changes**2 / steps) * unseen / 12)
