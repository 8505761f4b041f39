"""A change: an error that a healthy plant does not have, at one source and for one span of time."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lddr.arrays import Floats, Ints
from lddr.diagnosis.error_model import Limits

SURE = 0.99  # the chance from which a suspect counts as confirmed. It then moves someone's bill
BURST_ROWS = 12  # a change that is over sooner is corrected, but not told
VARYING = Limits(0.03, 1e-8, 10.0)  # of a change's squared size: how much it wanders, and how much it scatters


class Shape(IntEnum):
    STEP = 0
    RAMP = 1
    ERRATIC = 2  # it scatters about a mean that may be zero


class Suspect(NamedTuple):
    """One explanation. Its span is from the edge `first` of the cells to the edge `last`."""

    source: int
    shape: Shape
    first: int
    last: int
    size: float  # for a ramp, at the record's end; for an erratic change, its scatter in a window of the mean length
    log_odds: float  # against there being no change, summed over all spans
    lasting_odds: float  # the same, over the spans that are longer than a burst

    def weighed(self, log_ratio: float) -> "Suspect":
        return self._replace(log_odds=self.log_odds + log_ratio, lasting_odds=self.lasting_odds + log_ratio)


@dataclass(eq=False)
class Change:
    """The leading suspect stands in the model, with a size that may wander and scatter about its own."""

    lead: Suspect
    spread: float  # the prior standard deviation of its size
    varying: Floats  # (2,) the variances of its random walk and its scatter, over its squared size
    suspects: tuple[Suspect, ...] = ()  # the lead first
    shown: int = 0  # the edge of the cells by which the rows so far had shown it
    is_known: bool = False  # people at the plant have found it
    given: tuple[int | None, int | None] = (None, None)  # and the ends of its span that they know
    log_prior: float = 0.0  # of a change like it

    @property
    def chances(self) -> Floats:
        return softmax([suspect.log_odds for suspect in self.suspects])

    @property
    def is_lasting(self) -> bool:
        return bool(self.chances @ np.exp([s.lasting_odds - s.log_odds for s in self.suspects]) > 0.5)

    def kernels(self, cuts: Ints, times: Floats, is_varying: bool = True) -> Floats:
        """(3, slots, slots): the covariances of its size, of a unit random walk, and of a unit scatter."""
        course, inside = profile(self.lead, cuts, times), profile(self.lead._replace(shape=Shape.STEP), cuts, times)
        lengths = np.r_[0, np.diff(times)] * inside
        place = (np.cumsum(lengths) - lengths / 2) / lengths.sum() * inside
        # Scatter averages out as noise does. A window of the mean length has the unit variance.
        scatter = np.divide(lengths.sum() / np.count_nonzero(lengths), lengths, out=0 * lengths, where=lengths > 0)
        # It began, and ended, at any moment within a cell of its span's edges.
        is_end = np.isin(cuts, [self.lead.first, self.lead.last]) & (cuts > 0) & (cuts < cuts[-1])
        ends = np.r_[0, (is_end[:-1] | is_end[1:]) / np.diff(cuts)] * self.lead.size * (self.lead.shape == Shape.STEP)
        sized = self.spread**2 * (np.outer(course, course) + (self.lead.shape == Shape.RAMP and not self.lead.first))
        varying = np.minimum.outer(place, place), np.diag(scatter)
        return np.array(
            [
                sized + np.diag(ends**2 / 4) * is_varying,
                *(self.lead.size**2 * each for each in varying),
            ]
        )


def profile(suspect: Suspect, cuts: Ints, times: Floats) -> Floats:
    """By slot, what a unit of its size does. `cuts` are the windows' edges among the cells', and lie at `times`."""
    inside = np.r_[suspect.first == 0, (cuts[1:] > suspect.first) & (cuts[:-1] < suspect.last)]
    if suspect.shape != Shape.RAMP:
        return 1.0 * inside
    # A ramp that is older than the record passes through zero at its middle.
    begin = np.interp(suspect.first, cuts, times) if suspect.first else (times[0] + times[-1]) / 2
    return inside * (np.r_[times[0], (times[:-1] + times[1:]) / 2] - begin) / (times[-1] - begin)
