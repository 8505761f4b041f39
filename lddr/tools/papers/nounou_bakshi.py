"""Online multiscale filtering, after Nounou and Bakshi, AIChE J. 45 (1999) 1041: Huang and Luo's baseline.

This follows the method as it is generally known, with the settings that Huang and Luo give. They state no threshold
and no padding. Here the threshold is the universal one, σ √(2 ln n), applied softly, and the window is mirrored.
"""

import math

import numpy as np
import pandas as pd
import pywt

from lddr.arrays import Floats
from lddr.signals.robust import MAD_TO_SIGMA

_WAVELET, _WINDOW, _DEPTH, _MEDIAN = "db2", 1024, 6, 15


def online_multiscale(readings: Floats) -> Floats:
    """For each row of (rows, signals): threshold the details of the newest dyadic window, and keep its last point."""
    medians = pd.DataFrame(readings).rolling(_MEDIAN, min_periods=1).median().to_numpy(copy=True)
    outputs = medians.copy()
    for row in range(len(readings)):
        size = min(1 << (row + 1).bit_length() - 1, _WINDOW)
        if depth := min(pywt.dwt_max_level(size, _WAVELET), _DEPTH):
            smooth, *details = pywt.wavedec(medians[row + 1 - size : row + 1], _WAVELET, "symmetric", depth, axis=0)
            threshold = MAD_TO_SIGMA * np.median(abs(details[-1]), axis=0) * math.sqrt(2 * math.log(size))
            kept = [detail - np.clip(detail, -threshold, threshold) for detail in details]
            outputs[row] = pywt.waverec([smooth, *kept], _WAVELET, "symmetric", axis=0)[size - 1]
    return outputs
