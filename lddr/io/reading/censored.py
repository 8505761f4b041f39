"""Cells such as <0.1 and >50, which say on which side of a limit a reading lay.

A table holds a number in place of such a cell: half of the limit inside it, so 0.05 for <0.1 and 75 for >50. It lists
each column's limits in `attrs["censored"]`, so that those numbers are known for what they are.
"""

import re
from typing import Any, NamedTuple

import numpy as np

from lddr.arrays import Floats

_SIGN = re.compile(r"\s*(?:(?P<below><=?|≤|＜)|>=?|≥|＞)")


class Limit(NamedTuple):
    value: float
    side: float  # -1 for below, +1 for above

    @property
    def middle(self) -> float:
        return self.value + self.side * abs(self.value) / 2


def split_sign(cell: Any) -> tuple[int, Any]:
    """The side that a cell names, or 0, and the rest of it."""
    if isinstance(cell, str) and (match := _SIGN.match(cell)):
        return -1 if match["below"] else 1, cell[match.end() :]
    return 0, cell


def middles(limits: Floats, sides: Floats, known: list[list[float]]) -> Floats:
    """The numbers that stand for such cells, whose limits are added to `known`. Infinite for a limit of 0."""
    is_sound = np.isfinite(limits) & (limits != 0)
    known += [each for each in np.unique(np.c_[limits, sides][is_sound], axis=0).tolist() if each not in known]
    return np.where(is_sound, limits + sides * abs(np.where(is_sound, limits, 0)) / 2, np.inf)
