"""What a signal may have done between its readings."""

import numpy as np

from lddr.arrays import Floats
from lddr.signals.robust import running_median

_WIDTH = 5  # rows of a running median


def between_stamps(times: Floats, values: Floats, noise: float, is_instant: bool) -> Floats:
    """By interval, how far an input's mean may be from what its readings imply.

    A snapshot does not say when in the interval a jump came, and no reading says what happened in a gap.
    """
    steps, changes = np.diff(times), np.diff(values)
    jumps = abs(changes - steps * running_median(changes / steps, _WIDTH)) * is_instant
    jumps[jumps < 4 * np.sqrt(2) * noise] = 0
    unseen = np.maximum(steps - 3 * np.median(steps), 0)
    return np.sqrt(jumps**2 / 4 + np.mean(changes**2 / steps) * unseen / 12)
