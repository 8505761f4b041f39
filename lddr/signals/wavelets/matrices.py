"""The discrete wavelet transform of a window as matrices, with the window's ends padded by their own values."""

from typing import NamedTuple

import numpy as np
import pywt

from lddr.arguments import whole_number
from lddr.arrays import Floats
from lddr.errors import OptionError, nearest

LONGEST, DEEPEST = 2048, 11  # the matrices are dense, so a longer window would take gigabytes


class WaveletMatrices(NamedTuple):
    """The DWT and its inverse (equations 1 and 2), so `synthesis @ analysis` is the identity.

    The coefficients are in the order of PyWavelets' `wavedec`.
    """

    analysis: Floats  # (coefficients, length)
    synthesis: Floats  # (length, coefficients)
    approximations: int  # so many coefficients come before the details

    @property
    def lowpass(self) -> Floats:
        """Λ = S₁ … Sⱼ Tⱼ … T₁, which rebuilds the window without its details (equations 3 to 5)."""
        return self.synthesis[:, : self.approximations] @ self.analysis[: self.approximations]


def wavelet_matrices(length: int, wavelet: str = "db6", level: int = 1) -> WaveletMatrices:
    """The transform of a window of `length` readings, to this `level`, by any discrete wavelet of PyWavelets."""
    whole_number("length", length, 2, LONGEST)
    whole_number("level", level, 1, DEEPEST)
    names = pywt.wavelist(kind="discrete")
    if wavelet not in names:
        hint = nearest(str(wavelet), names) or " Use a discrete wavelet of PyWavelets, such as db6 or sym4."
        raise OptionError(f"There is no wavelet {wavelet!r}.{hint}")
    low_down, high_down, low_up, high_up = map(np.array, pywt.Wavelet(wavelet).filter_bank)
    down, up = np.eye(length), np.eye(length)
    analyses: list[Floats] = []
    syntheses: list[Floats] = []
    for _ in range(level):
        count = len(down)
        analyses.insert(0, _analysis_step(high_down, count) @ down)
        syntheses.insert(0, up @ _synthesis_step(high_up, count))
        down, up = _analysis_step(low_down, count) @ down, up @ _synthesis_step(low_up, count)
    return WaveletMatrices(np.vstack([down, *analyses]), np.hstack([up, *syntheses]), len(down))


def _positions(taps: Floats, length: int) -> np.ndarray:
    """By coefficient and tap: the sample that it weighs, which may lie outside the window."""
    return 2 * np.arange((length + len(taps) - 1) // 2)[:, None] + 1 - np.arange(len(taps))


def _analysis_step(taps: Floats, length: int) -> Floats:
    """Convolve, and keep every second result."""
    return taps @ (np.clip(_positions(taps, length), 0, length - 1)[:, :, None] == np.arange(length))


def _synthesis_step(taps: Floats, length: int) -> Floats:
    """Spread each coefficient back over the samples that lie inside the window."""
    return (taps[::-1] @ (_positions(taps, length)[:, :, None] == np.arange(length))).T
