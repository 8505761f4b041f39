"""Tell spikes from real moves, with the balances as witnesses.

A reading far from its forecast is suspect. It is used if the checks close better with it than without, and
withheld otherwise. A sensor that stays out by much the same amount is no run of spikes: its readings are
put back into the history, and the casebook decides between a bias and a move.
"""

import math
from typing import Any

from lddr.adaptive.nodal.sums import Nodal
from lddr.adaptive.prefilter.credibility import (
    comes_back,
    is_spiky,
    is_switching,
    prior_odds,
    runs_away,
    testimony,
)
from lddr.adaptive.prefilter.gate import suspect
from lddr.adaptive.prefilter.sensors import is_stopped, learn_noise, noise_variance, note_reading
from lddr.adaptive.records import HISTORY_ROWS
from lddr.arrays import Floats, Records
from lddr.compiled import inlined_kernel

_PATCH, _TWO_PATCHES = 5, 8  # readings that spikes may spoil in a row
_MOST_WITHHELD = 16  # readings, which a spike's tail does not outlast
_MOST_REFUTED = 64  # erratic readings, where a balance without d() would have vouched for a real move
_REFUTED = -10.0  # log odds
_BAD_VALUE = 1e29  # historians mark a failed reading with 1e30 or the largest float, which would swamp every sum
_UNKNOWN = 1e6  # times the noise: the variance of a stand-in that says nothing


@inlined_kernel
def take_readings(readings: Floats, sensors: Records, channels: Records, clock: Any) -> None:
    """Fill in each channel's value and variance for this row."""
    for index in range(len(channels)):
        channel = channels[index]
        channel.last_value, channel.last_variance = channel.value, channel.variance
        if index < len(sensors):
            _take(readings[index], sensors[index], channel, clock)
        else:
            channel.value = channel.constant - channel.offset
            channel.variance = channel.noise * channel.worst_closure


@inlined_kernel
def screen(readings: Floats, sensors: Records, channels: Records, nodal: Nodal, past: Records, clock: Any) -> None:
    """Replace the spikes among the readings with stand-ins."""
    suspects = 0
    for index in range(len(sensors)):
        if channels[index].is_read:
            suspects += suspect(index, sensors, channels, nodal, clock)
    if suspects:
        _judge(sensors, channels, nodal, past, clock)
    for index in range(len(sensors)):
        if channels[index].is_read:
            _keep(readings[index], sensors[index], channels[index], clock)


@inlined_kernel
def stand_in(sensor: Any, channel: Any, value: float, variance: float) -> None:
    """Let the filter's value stand for a reading. It counts for less with every row, and a level's for nothing."""
    channel.is_read, channel.value, channel.slack = False, value, 0.0
    growth = _UNKNOWN if sensor.is_state else min(float(sensor.absent) ** 2, _UNKNOWN)
    channel.variance = channel.noise * channel.worst_closure * growth + variance * min(growth, 100.0)


@inlined_kernel
def _take(reading: float, sensor: Any, channel: Any, clock: Any) -> None:
    is_number = abs(reading) < _BAD_VALUE
    if is_number:
        note_reading(sensor, reading, clock)
    if not is_number or sensor.is_stuck:
        sensor.absent += 1
        stand_in(sensor, channel, channel.expected, channel.expected_variance)
        return
    channel.is_read = True
    channel.value = reading if is_stopped(sensor) else reading - channel.offset
    # Noise that went by the reading itself would favour low readings.
    is_near = sensor.count > 1 and (channel.value - channel.expected) ** 2 < 25 * channel.noise
    channel.noise = noise_variance(sensor, channel.expected if is_near else channel.value)
    channel.variance = channel.noise * channel.worst_closure
    moved = (channel.value - channel.last_value) ** 2
    switched = channel.late_share == 0.5 and moved > 18 * min(channel.noise, channel.variance)
    channel.slack = moved / 12 if switched else 0.0


@inlined_kernel
def _judge(sensors: Records, channels: Records, nodal: Nodal, past: Records, clock: Any) -> None:
    """Withhold suspects one by one, the least credible first: without it, the others may close the checks."""
    while True:
        worst, lowest, at_once, in_time = -1, 0.0, 0.0, 0.0
        for index in range(len(sensors)):
            if sensors[index].is_suspect:
                algebraic, dynamic = testimony(index, sensors, channels, nodal, clock)
                odds = prior_odds(sensors[index], dynamic != 0, clock) + algebraic + dynamic
                if sensors[index].defies_balance:
                    odds = -1.0
                elif runs_away(sensors[index]) and algebraic > _REFUTED:
                    odds = 1.0
                if odds < lowest:
                    worst, lowest, at_once, in_time = index, odds, algebraic, dynamic
        if worst < 0:
            break
        is_urgent = sensors[worst].defies_balance and runs_away(sensors[worst])
        _withhold(sensors[worst], channels[worst], clock)
        sensors[worst].stayed_out = is_urgent or _has_stayed_out(sensors[worst], at_once, in_time, clock)
    for index in range(len(sensors)):
        if sensors[index].is_suspect and sensors[index].run:
            put_back(index, sensors[index], channels[index], past, clock.row)
            _release_levels(index, sensors, channels, nodal)


@inlined_kernel
def _release_levels(index: int, sensors: Records, channels: Records, nodal: Nodal) -> None:
    """Levels that were withheld along with a real move of this sensor were judged by a wrong forecast."""
    for holder in range(nodal.holder_starts[index], nodal.holder_starts[index + 1]):
        test = nodal.tests[nodal.holders[holder, 0]]
        for term in nodal.terms[test.terms[0] : test.terms[1]]:
            if term.storage and sensors[term.channel].run and not channels[term.channel].is_read:
                sensors[term.channel].is_released = True
                channels[term.channel].upheaval += sensors[term.channel].deviation ** 2


@inlined_kernel
def _withhold(sensor: Any, channel: Any, clock: Any) -> None:
    if not sensor.run:
        sensor.run_row, sensor.run_mean, sensor.run_scatter = clock.row, 0.0, 0.0
    sensor.run += 1
    sensor.run_last = sensor.deviation
    sensor.withheld += 1
    sensor.absent += 1
    departure = sensor.deviation - sensor.run_mean
    sensor.run_mean += departure / sensor.run
    sensor.run_scatter += departure * (sensor.deviation - sensor.run_mean)
    sensor.is_suspect = False
    channel.noise = noise_variance(sensor, channel.expected)  # a relative sigma must not go by the spike
    stand_in(sensor, channel, channel.value - sensor.deviation, channel.expected_variance)


@inlined_kernel
def _has_stayed_out(sensor: Any, algebraic: float, dynamic: float, clock: Any) -> bool:
    """The more the balances speak against the readings, the longer and the steadier the run must be."""
    least, wobble = (_TWO_PATCHES, 0.15) if is_spiky(sensor, clock) and algebraic + dynamic < 0 else (_PATCH, 0.3)
    if algebraic > _REFUTED:
        return sensor.run > least or sensor.withheld >= (_MOST_REFUTED if algebraic else _MOST_WITHHELD)
    is_steady = sensor.run_scatter < sensor.run * (2.5 * sensor.deviation_variance + (wobble * sensor.run_mean) ** 2)
    return (is_steady and sensor.run > least) or sensor.withheld >= _MOST_REFUTED


@inlined_kernel
def _keep(reading: float, sensor: Any, channel: Any, clock: Any) -> None:
    came_back = comes_back(sensor) and (clock.row == sensor.trusted_row + 1 or not is_switching(sensor))
    if sensor.is_suspect:
        sensor.moves = max(sensor.moves - 1, 0.0) if came_back else sensor.moves + 1
        sensor.spikes += came_back
        clock.spikes += came_back
        sensor.trusted_move, sensor.trusted_row = 0.0 if came_back else sensor.deviation, clock.row
    elif clock.row - sensor.trusted_row >= _PATCH:
        sensor.trusted_move = 0.0
    sensor.is_suspect = sensor.is_released = False
    sensor.run = sensor.withheld = sensor.absent = 0
    learn_noise(sensor, reading)


@inlined_kernel
def put_back(index: int, sensor: Any, channel: Any, past: Records, until: int) -> None:
    """Return to the history the readings of a run, which was no run of spikes."""
    for row in range(max(sensor.run_row, until - HISTORY_ROWS + 1), until):
        entry = past[row % HISTORY_ROWS, index]
        if not math.isnan(entry.reading):
            entry.value, entry.variance = entry.reading, channel.noise
            if row == sensor.run_row and channel.late_share == 0.5:
                entry.slack = sensor.run_mean**2 / 12
    if sensor.is_state:
        channel.upheaval += sensor.deviation**2
    else:  # the tests have summed its stand-ins, whereas a level's count for nothing
        channel.restarts, channel.slack = True, 0.0
