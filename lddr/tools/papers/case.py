"""One published case: its figures beside ours, and its plots."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats
from lddr.report.papers import Plot

_TOLERATED = 2  # standard deviations of our single runs, since a published figure is one run


class Figure(NamedTuple):
    quantity: str
    published: float  # NaN where the paper has only a plot
    runs: Floats  # ours, one a run
    is_error: bool = False  # so that lower is better

    @property
    def ours(self) -> float:
        return float(self.runs.mean())

    @property
    def scatter(self) -> float:
        return float(self.runs.std(ddof=1))

    @property
    def verdict(self) -> str:
        lead = (self.ours - self.published) * (-1 if self.is_error else 1)
        if math.isnan(lead):
            return ""
        return "agrees" if abs(lead) <= _TOLERATED * self.scatter else "ours is better" if lead > 0 else "ours is worse"


class Case(NamedTuple):
    title: str
    set_up: str
    figures: list[Figure]
    plots: list[Plot]


def by_variable(
    label: str, names: Sequence[str], published: Sequence[float], runs: Floats, is_error: bool = False
) -> list[Figure]:
    """`runs` is (runs, variables). A single published figure is the mean over the variables."""
    if len(published) == 1:
        return [Figure(f"{label}, mean", published[0], runs.mean(axis=1), is_error)]
    columns = zip(names, published, np.transpose(runs), strict=True)
    return [Figure(f"{label}, {name}", theirs, ours, is_error) for name, theirs, ours in columns]
