"""The wavelet prefilter on its own, with no model."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.columns import as_table
from lddr.arrays import Floats, State
from lddr.errors import DataError
from lddr.methods.engine import copy_state
from lddr.signals.wavelets.filtered import Filtered
from lddr.signals.wavelets.habits import presume_habits
from lddr.signals.wavelets.prefilters import make_prefilter

LONGEST_FILLED_GAP = 32  # rows. Past that a sensor is out, and its last value would only mislead


@dataclass(frozen=True, eq=False)
class PrefilterDetails:
    """Each field has the kind and the shape of the data. A number is NaN where it is not known."""

    values: Any
    std: Any  # of the values
    noise: Any  # the readings' sigma
    level: Any  # that "huang-luo" chose, counted from 1
    outlier: Any  # true where the reading was clipped or held back


def prefilter(data: Any, method: str = "auto", *, details: bool = False, **options: Any) -> Any:
    """Remove noise and outliers from each column of an array, Series or DataFrame, and return the same kind.

    Rows count as evenly spaced, and each output uses its own row and earlier ones. A blank gets the latest output.
    "auto" takes `patience`, the longest patch of outliers to remove. "huang-luo" takes `wavelet`, `window`,
    `translations` and `max_level`. With `details`, the result has `values`, `std`, `noise`, `level` and `outlier`.
    """
    data = as_table(data) if isinstance(data, str | os.PathLike) else data
    readings = _as_numbers(data)
    columns = readings if readings.ndim == 2 else readings[:, None]
    filtered = BlockPrefilter(columns.shape[1], method, **options).analyse(columns)

    def like_data(part: np.ndarray) -> Any:
        part = part.reshape(readings.shape)
        if isinstance(data, pd.DataFrame):
            return pd.DataFrame(part, data.index, data.columns)
        return pd.Series(part, data.index, name=data.name) if isinstance(data, pd.Series) else part

    return PrefilterDetails(*map(like_data, filtered)) if details else like_data(filtered.values)


class BlockPrefilter:
    """Filters `count` signals block by block. The answer does not depend on where the blocks are cut."""

    def __init__(self, count: int, method: str = "auto", /, **options: Any) -> None:
        self._filter = make_prefilter(count, method, **options)
        self._latest, self._age = np.full(count, np.nan), np.zeros(count, dtype=np.int64)

    def get_state(self) -> State:
        return self._filter.get_state() | {"latest": self._latest, "age": self._age}

    def set_state(self, state: State) -> None:
        live = self.get_state()
        if "habits" in live and "habits" not in state:  # earlier versions kept none
            presume_habits(live.pop("habits"))
        copy_state(state, live)

    def process(self, readings: Floats) -> Floats:
        return self.analyse(readings).values

    def analyse(self, readings: Floats) -> Filtered:
        """Filter `readings` (rows, count), in which NaN and infinities are blanks."""
        if readings.ndim != 2 or readings.shape[1] != len(self._latest):
            raise DataError(f"The readings have the shape {readings.shape}. Give rows of {len(self._latest)} values.")
        readings = np.ascontiguousarray(np.where(np.isfinite(readings), readings, np.nan), dtype=float)
        filtered = self._filter.analyse(readings, restarts=np.zeros(len(readings), dtype=bool))
        filtered.std[np.isnan(readings)] = np.nan  # nothing says how far the signal has moved since its last reading
        for column, series in enumerate(filtered.values.T if len(readings) else ()):
            self._fill_blanks(column, series)
        return filtered

    def _fill_blanks(self, column: int, series: Floats) -> None:
        rows = np.arange(len(series))
        source = np.maximum.accumulate(np.where(np.isnan(series), -1 - self._age[column], rows))
        series[:] = np.where(source >= 0, series[np.maximum(source, 0)], self._latest[column])
        self._latest[column], self._age[column] = series[-1], rows[-1] - source[-1]
        series[rows - source > LONGEST_FILLED_GAP] = np.nan


def _as_numbers(data: Any) -> Floats:
    if isinstance(data, pd.DataFrame):
        columns = [_column(series) for _, series in data.items()]
        return np.array(columns, dtype=float).reshape(data.shape[::-1]).T
    if isinstance(data, pd.Series):
        return _column(data)
    try:
        given = np.ma.asarray(data)
        readings = np.ma.filled(given.astype(float, casting="unsafe" if given.dtype == object else "same_kind"), np.nan)
    except (TypeError, ValueError):
        readings = np.array(np.nan)
    if readings.ndim not in (1, 2):
        raise DataError("The data should be real numbers: one signal, or a table with one column a signal.")
    return readings


def _column(series: pd.Series) -> Floats:
    """Text such as "Bad Input" is a blank, but a column with no number in it is not a signal."""
    if series.dtype.kind not in "mMc":
        numbers = pd.to_numeric(series, errors="coerce")
        if numbers.notna().any() or series.isna().all():
            return numbers.to_numpy(dtype=float, na_value=np.nan)
    raise DataError(f"The column {series.name!r} holds no readings. Drop it, or make it the index if it is the time.")
