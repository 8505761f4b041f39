"""Which readings lie too far from their forecast to be taken on trust."""

import math
from typing import Any

from lddr.adaptive.nodal.sums import Nodal, innovate
from lddr.adaptive.prefilter.credibility import is_spiky
from lddr.adaptive.prefilter.sensors import is_learning_noise
from lddr.arrays import Records
from lddr.compiled import inlined_kernel

UNSCREENED = 4  # first readings, before there is a forecast to judge by
# Standard deviations. Where spikes are rare, a reading a little way out is more likely the start of a bias.
_SPIKY_GATE, _LEVEL_GATE, _CLEAN_GATE = 3.5, 4.0, 5.8
_BALANCE_EXTRA = 0.7  # for a forecast by a balance, whose errors have longer tails


@inlined_kernel
def suspect(index: int, sensors: Records, channels: Records, nodal: Nodal, clock: Any) -> bool:
    """Measure a reading's deviation, and end the sensor's run of withheld readings if this one is unlike them."""
    sensor, channel = sensors[index], channels[index]
    went_by_balance = sensor.defies_balance and sensor.run > 0
    sensor.deviation, sensor.defies_balance = channel.value - channel.expected, False
    is_new = sensor.count <= UNSCREENED or is_learning_noise(sensor)
    if sensor.is_released or clock.after_gap or is_new or not channel.noise > 0:
        return False
    sensor.deviation_variance = _usual_variance(sensor, channel.noise + channel.expected_variance)
    if sensor.is_state and (went_by_balance or (not sensor.run and sensor.deviation_variance > 4 * channel.variance)):
        _go_by_balance(index, sensors, channels, nodal, went_by_balance, clock)
    spiky = is_spiky(sensor, clock)
    gate = _SPIKY_GATE if spiky else _LEVEL_GATE if sensor.is_state else _CLEAN_GATE
    gate += _BALANCE_EXTRA * sensor.defies_balance
    goes_on = sensor.run > 0 and sensor.deviation / sensor.run_mean > (0.5 if spiky or sensor.run < 2 else 0.3)
    sensor.is_suspect = goes_on or sensor.deviation**2 > gate**2 * sensor.deviation_variance
    if sensor.run and not goes_on:
        sensor.spikes += not sensor.is_suspect
        clock.spikes += not sensor.is_suspect
        clock.largest_spike = max(clock.largest_spike, sensor.run_mean**2 / sensor.deviation_variance)
        sensor.run = 0
    return sensor.is_suspect


@inlined_kernel
def _usual_variance(sensor: Any, expected: float) -> float:
    """Widen the expected variance of a deviation for a sensor whose forecasts have been worse than that."""
    variance = expected * max(sensor.spread - 0.2, 1.0)
    if not sensor.run:
        surprise = min(sensor.deviation**2 / expected, 9 * max(sensor.spread, 1.0))
        sensor.spread += max(1 / (sensor.count + 8), 0.01) * (surprise - sensor.spread)
    return variance


@inlined_kernel
def _go_by_balance(index: int, sensors: Records, channels: Records, nodal: Nodal, as_before: bool, clock: Any) -> None:
    """A level that moves fast is better foreseen by its balance than by its own past, if its flows are all read."""
    if nodal.holder_starts[index] == nodal.holder_starts[index + 1]:
        return
    holder = nodal.holder_starts[index]
    sensor, test, term = sensors[index], nodal.tests[nodal.holders[holder, 0]], nodal.terms[nodal.holders[holder, 1]]
    if not term.storage or term.late:
        return
    for other in nodal.terms[test.terms[0] : test.terms[1]]:
        if other.channel != index and other.channel < len(sensors) and sensors[other.channel].run:
            return
    innovation, variance, _, _, guessed = innovate(test, nodal.terms, nodal.pairs, channels, clock)
    variance /= term.storage**2
    if variance < (math.inf if as_before else 0.5 * sensor.deviation_variance) and not guessed:
        sensor.deviation, sensor.deviation_variance, sensor.defies_balance = innovation / term.storage, variance, True
