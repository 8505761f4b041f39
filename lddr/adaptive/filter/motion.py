"""Learn how each variable moves, and so set the filter's process noise.

Three things move a variable. It wanders with a trend, at a bandwidth that follows the gradient of the
likelihood: corrections of one sign raise it, and alternating ones let it fall as 1/rows. It jumps, which
shows as a sum of surprises at some scale. And an outflow may follow its tank's level, with a learned slope.
"""

import math
from typing import Any

import numpy as np

from lddr.adaptive.filter.blocks import SCALES
from lddr.arrays import Records
from lddr.compiled import inlined_kernel

FIRST_BANDWIDTH = 0.02

_RATES = 0.5 ** np.arange(SCALES)
_UNIT_VARIANCE = (2 - _RATES) / _RATES  # scales a running mean's square to χ² with one degree of freedom
_JUMP_LIMITS = 15.0 - 0.3 * np.arange(SCALES)
_NARROWEST, _WIDEST = 1e-3, 1e9
_WANDER = 0.2  # process noise over noise, at bandwidth 1
_SLOPE_MEMORY = 0.998


@inlined_kernel
def persistence(slot: Any, clock: Any) -> float:
    """The factor from the last increment to the next."""
    if slot.was_abrupt or slot.bandwidth >= 1:
        return 0.0
    kept = (1 - slot.trust) * (0.985 - 0.2 * slot.bandwidth)
    return clock.stretch * (kept if clock.span < 1.5 else kept**clock.span)


@inlined_kernel
def plan_wander(slot: Any, clock: Any) -> None:
    wander = _WANDER * slot.scale * slot.bandwidth**2 * clock.span
    slot.burst *= 0.65
    slot.has_jumped = False
    if slot.is_level:
        slot.shift = slot.bend = slot.leap = 0.0
    elif slot.bandwidth >= 1:
        slot.shift, slot.bend, slot.leap = 0.0, 0.0, wander
    else:
        slot.shift, slot.leap = wander, 0.0
        slot.bend = (wander * slot.bandwidth**2 + slot.burst) * min(clock.span, 1 / slot.bandwidth) ** 2
    if clock.after_gap:
        slot.shift += slot.scale * min(clock.span, 1e4)


@inlined_kernel
def look_for_jump(slot: Any, surprise: float, variance: float) -> float:
    """Take a surprise in standard deviations. Returns the size of the jump that it completes, or 0."""
    highest, found = 0.0, -1
    for scale in range(SCALES):
        slot.surprises[scale] += _RATES[scale] * (surprise - slot.surprises[scale])
        excess = slot.surprises[scale] ** 2 * _UNIT_VARIANCE[scale] - _JUMP_LIMITS[scale]
        if excess > highest:
            highest, found = excess, scale
    if found < 0:
        return 0.0
    size = slot.surprises[found] * math.sqrt(variance)
    if found == 0 and not slot.is_level:
        slot.leap += 4 * size**2
        slot.centre[1] += size
    else:
        slot.shift += 2 * size**2
        slot.burst = max(slot.burst, 0.3 * (size * _RATES[found]) ** 2)
    slot.bandwidth = min(2 * slot.bandwidth, _WIDEST)
    slot.has_jumped = True
    for scale in range(SCALES):
        slot.surprises[scale] = 0.0
    return size


@inlined_kernel
def adapt_bandwidth(slot: Any, gain: float) -> None:
    """`gain` is the share of the variable's variance that this row's readings removed."""
    pace = min(slot.bandwidth, 1.0)
    rate = min(1.0, pace + 0.3 * gain)
    slot.lag += rate * ((0.0 if slot.has_jumped else slot.correction) - slot.lag)
    excess = min(slot.lag**2 * (2 - rate) / rate, 16.0) - 0.9
    slot.age = min(slot.age + pace, 100.0)
    step = 0.3 / (1 + 0.04 * slot.age) * (pace + 0.03) * excess
    # Where the balances hold a variable to stiffer ones, more freedom of its own would only dull its forecast.
    if (
        gain < 0.6 and slot.bandwidth > 2 * gain + 0.1
    ) or _WANDER * slot.scale * slot.bandwidth**2 > 10 * slot.prior_variance:
        step = min(step, -0.03 * pace)
    slot.bandwidth = max(_NARROWEST, min(_WIDEST, slot.bandwidth * (1 + step)))


@inlined_kernel
def learn_slope(slot: Any, level: float, outflow: float) -> None:
    """Regress an outflow's readings on its level. The slope is trusted as far as it explains their motion."""
    moments = slot.moments
    if not moments[3]:
        slot.centre[0], slot.centre[1] = level, outflow
    rise, gain = level - slot.centre[0], outflow - slot.centre[1]
    moments[0] = _SLOPE_MEMORY * moments[0] + rise * rise
    moments[1] = _SLOPE_MEMORY * moments[1] + rise * gain
    moments[2] = _SLOPE_MEMORY * moments[2] + gain * gain
    moments[3] = _SLOPE_MEMORY * moments[3] + 1
    rate = max(0.02, 1 / moments[3])
    slot.centre[0] += rate * rise
    slot.centre[1] += rate * gain
    slot.trust = slot.slope = 0.0
    if moments[1] > 0 and moments[0] > 0 and slot.scale > 0:
        slope = moments[1] / moments[0]
        explained = slope * moments[1]
        rest = max(slot.scale, (moments[2] - explained) / moments[3])
        significance = (explained / rest) ** 2
        fit = max(min(1.0, 2 * slot.scale / rest) ** 2, (explained / moments[2]) ** 4)
        slot.trust = fit * significance / (significance + 64)
        slot.slope = slot.trust * slope


@inlined_kernel
def allow_for_unknown_slope(slot: Any, rise: float, rise_variance: float, clock: Any) -> float:
    """While its level moves, an outflow whose slope is not yet known may move too. Returns the variance added."""
    moved = rise**2 - 2.5 * rise_variance
    if not (moved > 0 and slot.scale > 0):
        return 0.0
    added = 8 * moved / (slot.moments[0] / slot.scale + (clock.interval / slot.plausible_slope) ** 2)
    slot.shift += added
    return added


@inlined_kernel
def share_jumps(equation: Any, parts: Records, slots: Records) -> None:
    """No variable of a balance without `d()` jumps alone. Free those that went unread or that lean the same way."""
    jump = 0.0
    for index in range(equation.parts[0], equation.parts[1]):
        slot = slots[parts[index].slot]
        if slot.has_jumped:
            jump = max(jump, parts[index].flow ** 2 * (slot.leap + slot.shift))
    if jump:
        for index in range(equation.parts[0], equation.parts[1]):
            slot = slots[parts[index].slot]
            if not slot.has_jumped and not abs(slot.surprise) < 1.5:
                slot.leap = max(slot.leap, jump / parts[index].flow ** 2)
