"""Counts over every row, gathered block by block."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lddr.arrays import Floats
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.model.plant import Model
from lddr.signals.robust import MAD_TO_SIGMA
from lddr.wording.verdict import Verdict

FAR = 5  # sigmas from its estimate at which a reading is counted as far off
_OFTEN = 0.1  # a share of rows beyond a limit that chance does not explain, even at a level of 5%

# Sizes are counted by the leading bits of their single-precision form: eight bins to each power of two.
_DROPPED_BITS = 20
_BINS = 2 ** (31 - _DROPPED_BITS)


class SensorTally:
    """By variable. Corrections (estimate minus reading) go into a histogram, which gives a median of any length."""

    def __init__(self, model: Model) -> None:
        self.model = model
        count = len(model.variables)
        self.read, self.estimated, self.compared = np.zeros((3, count), dtype=np.int64)
        self.lowest, self.highest = np.full((2, count), np.nan)
        self._magnitudes = np.zeros(count)
        self._sizes = np.zeros((count, _BINS), dtype=np.uint32)

    def add(self, readings: Floats, estimates: Floats) -> None:
        """Each array is (variables, rows)."""
        corrections = estimates - readings
        compared = np.isfinite(corrections) & (readings != 0)  # a stopped pump reads exactly 0, with no noise
        self.read += np.isfinite(readings).sum(axis=1)
        self.estimated += np.isfinite(estimates).sum(axis=1)
        self.compared += compared.sum(axis=1)
        self.lowest = np.fmin(self.lowest, np.fmin.reduce(readings, axis=1))
        self.highest = np.fmax(self.highest, np.fmax.reduce(readings, axis=1))
        self._magnitudes += np.abs(estimates).sum(axis=1, where=compared)
        for sizes, row, wanted in zip(self._sizes, _bin(corrections), compared, strict=True):
            sizes += np.bincount(row[wanted], minlength=_BINS).astype(np.uint32)

    def declared_sigma(self, variable: int) -> float:
        """In the variable's unit, also where it is declared as a share; NaN where it is not declared."""
        declared = self.model.variables[variable]
        if declared.relative_sigma is not None:
            return declared.relative_sigma * self._mean(self._magnitudes, variable)
        return np.nan if declared.sigma is None else declared.sigma

    def scatter(self, variable: int) -> float:
        """The robust standard deviation of readings about their estimates."""
        counts, half = self._sizes[variable], self.compared[variable] / 2
        if not half:
            return np.nan
        below = np.cumsum(counts)
        middle = int(np.searchsorted(below, half))
        low, high = _edge(middle), _edge(middle + 1)
        return MAD_TO_SIGMA * (high - (high - low) * (below[middle] - half) / counts[middle]) if middle else 0.0

    def far_off(self, variable: int) -> int | None:
        """How many readings lie more than about `FAR` sigmas from their estimates; None without a sigma."""
        sigma = np.fmax(self.declared_sigma(variable), self.scatter(variable))
        if not sigma > 1e-9 * self._mean(self._magnitudes, variable):
            return None
        return int(self._sizes[variable, 1 + _bin(FAR * sigma) :].sum())

    def _mean(self, sums: Floats, variable: int) -> float:
        return sums[variable] / self.compared[variable] if self.compared[variable] else np.nan


class LimitTally:
    """By column of `Result.tests`: in how many rows the test was made, and in how many it passed its limit."""

    def __init__(self, columns: Sequence[tuple[str, str]]) -> None:
        self.columns = columns
        limits = {place: index for index, (test, place) in enumerate(columns) if test == "limit"}
        # The column of each statistic's limit, or None.
        self.limit_of = {
            index: limits.get(test)
            for index, (test, place) in enumerate(columns)
            if test != "limit" and (test, place) != ("global", "dof")
        }
        self.made, self.beyond = np.zeros((2, len(columns)), dtype=np.int64)
        self._limited = [index for index, limit in self.limit_of.items() if limit is not None]
        self._limits = [limit for limit in self.limit_of.values() if limit is not None]

    def add(self, tests: Floats) -> None:
        """`tests` is (columns, rows)."""
        self.made += (~np.isnan(tests)).sum(axis=1)
        self.beyond[self._limited] += (tests[self._limited] > tests[self._limits]).sum(axis=1)

    def share(self, column: int) -> float:
        return self.beyond[column] / max(self.made[column], 1)

    def verdict(
        self,
        model: Model,
        method: str,
        faults: Sequence[Fault],
        findings: Sequence[ModelFinding],
        untested: Sequence[str],
        is_live: bool = False,
    ) -> Verdict:
        """The default method judges a whole record by its posterior, which knows what a single row's test does not."""
        tested = sorted((column for column in self._limited if self.made[column]), key=self.share, reverse=True)
        often = [self.columns[c] for c in tested if self.share(c) > _OFTEN] if is_live or method != "adaptive" else []
        places = [*dict.fromkeys(place for test, place in often if test != "global")] or ["the meters"] * bool(often)
        was_tested = any(self.columns[column][0] != "global" for column in tested)
        return Verdict(model, faults, findings, untested, was_tested, places)


def _bin(values: Floats) -> NDArray[np.integer]:
    return np.minimum(np.abs(values), 1e38).astype(np.float32).view(np.uint32) >> _DROPPED_BITS


def _edge(bin_number: int) -> float:
    return float(np.uint32(bin_number << _DROPPED_BITS).view(np.float32))
