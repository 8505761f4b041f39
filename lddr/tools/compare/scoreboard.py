"""Score several methods' runs on one record alike."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lddr.api.result import Result
from lddr.arrays import Bools, Floats
from lddr.io.clock import Clock
from lddr.tools.adjustments import Adjustments
from lddr.tools.compare.scores import (
    coverage,
    imbalance_of_noise,
    imbalances,
    noise_removed,
    rms,
    sensor_noise,
    typical_size,
    uncalibrated,
)
from lddr.tools.record import Record

READINGS = "readings"  # the label of the raw readings, which are scored as a method is
_WARM_UP = 10  # rows that are not scored, where a record has at least five times as many
_WHITE = 0.01  # the least p-value of a white residual


class Trial(NamedTuple):
    result: Result
    guesses: pd.DataFrame  # the estimates of a run from which some readings were hidden
    seconds: float  # a row
    warm_up_rows: int
    point: Floats | None  # at which the model was linearised, if it was


class Scoreboard:
    """Every table that it gives has a row for each method."""

    def __init__(self, record: Record, trials: Mapping[str, Trial]) -> None:
        self.rows = rows = slice(_WARM_UP if len(record.times) >= 5 * _WARM_UP else 0, None)
        self.record, self.trials, self.noise = record, trials, sensor_noise(record)
        self.readings = pd.DataFrame(record.readings, record.index, record.model.names).iloc[rows]
        self.estimates = {
            label: trial.result.estimates[list(record.model.names)].iloc[rows] for label, trial in trials.items()
        }
        self.estimates[READINGS] = self.readings

    def without_truth(self, hidden: Bools) -> pd.DataFrame:
        model, times, filled = self.record.model, self.record.times[self.rows], self.readings
        for values in self.estimates.values():
            filled = filled.fillna(values)
        usual = imbalance_of_noise(model, times, filled.to_numpy(), self.noise)
        scores: dict[str, dict[str, float]] = {}
        judged = self.readings.where((hidden & ~self._suspect())[self.rows])
        for label, trial in self.trials.items():
            # A method that cannot infer a hidden reading is taken to hold its last estimate.
            misses = uncalibrated(trial.guesses.ffill().iloc[self.rows][judged.columns], judged) / self.noise
            scores[label] = {"held_out": typical_size(misses), "ms_a_row": 1e3 * trial.seconds}
            scores[label] |= _diagnostics(trial.result)
        for label, values in self.estimates.items():
            imbalance = (rms(imbalances(model, times, values.to_numpy())) / usual).mean()
            blank = 100 * values.loc[:, filled.notna().any()].isna().mean().mean()
            scores[label] = scores.get(label, {}) | {"imbalance": imbalance, "blank": blank}
        return pd.DataFrame.from_dict(scores, orient="index")

    def _suspect(self) -> Bools:
        """The readings that any method names as faulty. To come near them is no merit, so they are not scored."""
        record, clock = self.record, Clock(self.record.model.time_unit)
        clock.advance_through(record.index)
        is_suspect = np.zeros(record.readings.shape, dtype=bool)
        for fault in (fault for trial in self.trials.values() for fault in trial.result.faults):
            rows = record.times >= clock.time(fault.start)
            rows &= fault.end is None or record.times <= clock.time(fault.end)
            if fault.kind in ("bias", "stuck"):
                is_suspect[rows, record.model.names.index(fault.location)] = True
        return is_suspect

    def with_truth(self, truth: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """The scores, then by variable the rms errors and the noise removed."""
        true = truth.iloc[self.rows].dropna(axis=1, how="all")
        errors = {label: values[true.columns] - true for label, values in self.estimates.items()}
        removed = pd.DataFrame({at: noise_removed(self.estimates[at], self.readings, true) for at in self.trials}).T
        scores = {
            "error": {label: typical_size(error / self.noise) for label, error in errors.items()},
            "noise_removed": removed.mean(axis=1).to_dict(),
            "coverage": {
                at: coverage(errors[at], trial.result.std.iloc[self.rows]) for at, trial in self.trials.items()
            },
        }
        by_variable = pd.DataFrame({label: rms(error) for label, error in errors.items()}).T
        return pd.DataFrame(scores), by_variable, removed[true.columns].dropna(axis=1, how="all")


def ranked_by(table: pd.DataFrame) -> str:
    return "error" if "error" in table and table["error"].notna().any() else "held_out"


def _diagnostics(result: Result) -> dict[str, float]:
    adjustments = Adjustments()
    adjustments.add(result)
    p = adjustments.table()["Ljung-Box p"].dropna()
    is_tested = "limit" in result.tests.columns.get_level_values(0) or result.faults
    return {"white": 100 * (p >= _WHITE).mean(), "faults": len(result.faults) if is_tested else math.nan}
