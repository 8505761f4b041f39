"""When between two snapshots did a pump start? The tank that it fills shows it.

The trapezoid rule misses a switch by up to half its step, which is far more than a cell's noise. Summed over a window,
those misses would hide a leak that the cells between them show plainly. So what such a cell misses by, beyond the quiet
cells about it, is taken for the moment of the switch.
"""

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.channels import Channels
from lddr.diagnosis.record import Record
from lddr.signals.robust import MAD_TO_SIGMA

_SWITCH = 25.0  # times a cell's usual variance, from which a jump is a switch: five standard deviations
_ABOUT = 33  # cells, among which the quiet ones give the rate that the balance misses by anyway
_WIDEST = 2.0  # standard deviations. A moment that is uniform in the interval lies within √3


def switching_errors(channels: Channels, cells: Record) -> Floats:
    """(cells, tests): that part of the residuals."""
    from scipy.ndimage import uniform_filter1d

    (test, channel), count, residuals = channels.entries, channels.variables, channels.by_cell
    found = np.zeros(residuals.values.shape)
    tanks = np.unique(test[(channel >= count) & (channel < 2 * count)])
    if not cells.sums.jumps.any():
        return found
    jumps = channels.effects(residuals.slopes**2, np.pad(cells.sums.jumps, ((0, 0), (0, channels.count - count))))
    for tank in tanks[channels.is_metered[tanks]].tolist():
        misses, variance = np.nan_to_num(residuals.values[:, tank]), jumps[:, tank]
        usual = max(np.median(variance), (MAD_TO_SIGMA * np.median(abs(misses - np.median(misses)))) ** 2)
        if (is_switch := variance > _SWITCH * usual).any():
            amounts, times = (uniform_filter1d(each * ~is_switch, _ABOUT) for each in (misses, cells.lengths))
            is_switch &= times > 0.1 * cells.lengths
            beyond = (misses - cells.lengths * amounts / np.where(is_switch, times, 1)) * is_switch
            found[:, tank] = beyond.clip(-_WIDEST * np.sqrt(variance), _WIDEST * np.sqrt(variance))
    return found
