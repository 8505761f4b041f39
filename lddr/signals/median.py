"""A median for compiled code."""

import numpy as np

from lddr.arrays import Floats
from lddr.compiled import kernel


@kernel
def median(values: Floats) -> float:
    """By insertion, which suits a few values. NumPy's takes numba many seconds to compile."""
    ordered = np.empty(len(values))
    for count in range(len(values)):
        place = count
        while place and ordered[place - 1] > values[count]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = values[count]
    return 0.5 * (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2])
