"""Name the gross errors in one row by likelihood ratio and serial elimination (Narasimhan and Mah, 1987)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from lddr.arrays import Floats
from lddr.errors import OptionError
from lddr.faults.episodes import PLAUSIBLE, Finding
from lddr.model.elimination import CANCELLED


def score_limit(false_alarm_rate: float, tests: int) -> float:
    """The limit that any of so many standard normal scores passes at most at this rate (Bonferroni)."""
    if not (isinstance(false_alarm_rate, int | float) and 0 < false_alarm_rate < 1):
        raise OptionError(f"false_alarm_rate is {false_alarm_rate!r}. Give a number between 0 and 1, such as 0.001.")
    return float(-ndtri(false_alarm_rate / 2 / max(tests, 1)))


def scores(residuals: Floats, signatures: Floats) -> Floats:
    """Each suspect's fitted size over its standard deviation; NaN where nothing checks it.

    For a meter, this is the measurement test of maximum power.
    """
    lengths = np.linalg.norm(signatures, axis=1)
    return residuals @ signatures.T / np.where(lengths > 0, lengths, np.nan)


def eliminate_serially(residuals: Floats, signatures: Floats, limit: float) -> Iterator[Finding]:
    """Take out the suspect with the highest score, until none is over `limit`."""
    for _ in range(len(residuals)):
        score, lengths = np.nan_to_num(scores(residuals, signatures)), np.linalg.norm(signatures, axis=1)
        if abs(score).max() <= limit:
            return
        support = np.exp((score**2 - (score**2).max()) / 2)
        support[abs(score) >= (1 - CANCELLED) * abs(score).max()] = 1.0
        suspects = np.flatnonzero(support >= PLAUSIBLE)
        suspects = suspects[np.argsort(-support[suspects], kind="stable")]
        yield Finding(suspects, support[suspects], score[suspects] / lengths[suspects], 1 / lengths[suspects])

        direction = signatures[suspects[0]] / lengths[suspects[0]]
        residuals = residuals - direction * (direction @ residuals)
        signatures = signatures - np.outer(signatures @ direction, direction)
        signatures[np.linalg.norm(signatures, axis=1) <= CANCELLED * lengths] = 0
