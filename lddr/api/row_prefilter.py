"""The wavelet prefilter, one row at a time."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.prefilter import BlockPrefilter, PrefilterDetails
from lddr.errors import DataError, listing


class Prefilter:
    """Filter readings as they come. The outputs equal those of `prefilter` on the same rows, with the same options."""

    def __init__(self, method: str = "auto", **options: Any) -> None:
        self._make = lambda count: BlockPrefilter(count, method, **options)
        self._stage = self._make(0)  # a wrong option is refused now
        self._names: list[Hashable] = []

    def update(self, values: Any, *, details: bool = False) -> Any:
        """Take a number, or a row as a list, array, dict or Series, and return the same. A list gives an array.

        The first row sets the signals. `None`, NaN, text or a name that is left out is a blank.
        """
        is_named = isinstance(values, Mapping | pd.Series)
        row = self._by_name(values) if is_named else self._by_place(values)
        filtered = self._stage.analyse(pd.to_numeric(row, errors="coerce").astype(float)[None])

        def like_values(part: np.ndarray) -> Any:
            if isinstance(values, pd.Series):
                return pd.Series(part[0], self._names, name=values.name)
            if is_named:
                return dict(zip(self._names, part[0].tolist(), strict=True))
            return part[0] if np.ndim(values) else part.item()

        return PrefilterDetails(*map(like_values, filtered)) if details else like_values(filtered.values)

    def _by_name(self, values: Any) -> np.ndarray:
        row = dict(values.items())
        if len(row) < len(values):
            raise DataError("Two signals in the row have one name. Rename one, or give the row as an array.")
        self._start(list(row))
        if strangers := row.keys() - self._names:
            known = listing(map(str, self._names))
            raise DataError(f"The first row had no {listing(sorted(map(str, strangers)))}. Its signals are {known}.")
        return np.fromiter(map(row.get, self._names), dtype=object)

    def _by_place(self, values: Any) -> np.ndarray:
        row = np.array(values, dtype=object, ndmin=1)
        if row.ndim > 1:
            raise DataError("update takes one row. For a table, use lddr.prefilter.")
        self._start(list(range(len(row))))
        if len(row) != len(self._names):
            raise DataError(
                f"The row has {len(row)} values, and the first had {len(self._names)}. Give None for a blank."
            )
        return row

    def _start(self, names: list[Hashable]) -> None:
        if not self._names:
            self._names, self._stage = names, self._make(len(names))
