"""The cycle-spinning correction of a window's newest value, as one FIR filter."""

import numpy as np

from lddr.arguments import whole_number
from lddr.arrays import Floats
from lddr.errors import OptionError
from lddr.signals.wavelets.matrices import wavelet_matrices


def endpoint_filter(length: int, translations: int, wavelet: str = "db6", level: int = 1) -> Floats:
    """The weights that give the corrected newest value of a window of `length` readings, oldest reading first."""
    return endpoint_weights(wavelet_matrices(length, wavelet, level).lowpass, translations)


def endpoint_weights(lowpass: Floats, translations: int) -> Floats:
    """The filter that takes the place of the last row of Λ (equations 3 to 5), which follows the noise too closely.

    For each shift s, the published iteration slides the window s places into the past, pads it with the provisional
    output, and reads row r = k − 1 − s of Λ, until the output is its own padding. That is linear, so its fixed point
    is f[s:] = r[:k − s] / (1 − sum(r[k − s:])). The shifts are averaged.
    """
    size, weights = len(lowpass), np.zeros(len(lowpass))
    for shift in range(1, whole_number("translations", translations, 1, size - 1) + 1):
        row = lowpass[size - 1 - shift]
        feedback = row[size - shift :].sum()
        if abs(feedback) >= 1:
            raise OptionError("The endpoint correction does not converge with this wavelet. Use db6 or a smoother one.")
        weights[shift:] += row[: size - shift] / (1 - feedback)
    return weights / translations
