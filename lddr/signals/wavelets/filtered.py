"""What a prefilter gives back."""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats


class Filtered(NamedTuple):
    """By row and sensor. A number is NaN where it is not known."""

    values: Floats  # NaN at a blank
    std: Floats  # of the values
    noise: Floats  # the readings' sigma
    level: Floats  # of the published filter, counted from 1
    outlier: Bools  # the reading was clipped or held back


def blank_like(readings: Floats) -> Filtered:
    values, std, noise, level = np.full((4, *readings.shape), np.nan)
    return Filtered(values, std, noise, level, np.zeros(readings.shape, dtype=bool))
