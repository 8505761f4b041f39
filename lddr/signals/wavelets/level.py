"""Choose how many levels of a window's details are noise."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtrit

from lddr.arrays import Floats
from lddr.compiled import kernel


class LevelTests(NamedTuple):
    details: Floats  # (levels, k, k): I − Λ
    mean_limit: float  # of Student's t, 97.5%
    energy_limits: Floats  # by level, of χ², 95%


def level_tests(lowpasses: Floats) -> LevelTests:
    size = lowpasses.shape[1]
    details = np.eye(size) - lowpasses
    return LevelTests(details, float(stdtrit(size - 1, 0.975)), chdtri((details**2).sum(axis=(1, 2)), 0.05))


@kernel
def choose_level(window: Floats, tests: LevelTests) -> tuple[int, float]:
    """The level, counted from 0, whose details have most energy and still pass for noise, and the noise's sigma.

    The tests are equations 6 to 10. The noise is s² = ξ ‖d‖² / (k − 1), with ξ = 2ʲ / (2ʲ − 1) (equation 18).
    The paper divides the energy by the details' own variance, which gives a constant. Here it is the first level's.
    """
    size, chosen, most, variance, finest_variance = len(window), 0, 0.0, 0.0, 0.0
    for level in range(len(tests.details)):
        total, energy = 0.0, 0.0
        for i in range(size):
            detail = 0.0
            for j in range(size):
                detail += tests.details[level, i, j] * (window[j] - window[-1])  # exactly 0 for a constant
            total, energy = total + detail, energy + detail**2
        noise = energy / (size - 1) / (1 - 0.5 ** (level + 1))
        if level == 0:
            most, variance, finest_variance = energy, noise, noise
        standard_error = math.sqrt(max(energy - total**2 / size, 0.0) / (size - 1) / size)
        is_centred = abs(total / size) <= tests.mean_limit * standard_error
        if is_centred and most < energy <= tests.energy_limits[level] * finest_variance:
            chosen, most, variance = level, energy, noise
    return chosen, math.sqrt(variance)
