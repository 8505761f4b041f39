"""Tell spikes from real moves, with the balances as witnesses.

A reading far from its forecast is suspect. It is used if the checks close better with it than without, and
withheld otherwise. A sensor that stays out by much the same amount is no run of spikes: its readings are
put back into the history, and the casebook decides between a bias and a move.
"""

import math
from typing import Any

from lddr.adaptive.nodal import Nodal, innovate, weigh_term
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.sensors import is_learning_noise, is_stopped, learn_noise, noise_variance, note_reading
from lddr.arrays import Floats, Records
from lddr.compiled import lean_kernel

STAYS_OUT = 6  # readings: longer than a patch of spikes
_MOST_WITHHELD = 16  # readings, which a spike's tail does not outlast
_CLEAN_GATE, _DIRTY_GATE = 4.2, 3.3  # standard deviations, for a sensor without and with a record of spikes
_WARM_UP = 4  # readings
_UNKNOWN = 1e6  # times the noise: the variance of a stand-in that says nothing


@lean_kernel
def screen(readings: Floats, sensors: Records, channels: Records, nodal: Nodal, past: Records, clock: Any) -> None:
    """Fill in each channel's value and variance for this row."""
    suspects = 0
    for index in range(len(channels)):
        channel = channels[index]
        channel.last_value, channel.last_variance = channel.value, channel.variance
        if index < len(sensors):
            _take(readings[index], sensors[index], channel, clock)
        else:
            channel.value = channel.constant - channel.offset
            channel.variance = channel.noise * channel.worst_closure
    for index in range(len(sensors)):
        if channels[index].is_read:
            suspects += _suspect(index, sensors[index], channels, nodal, clock)
    if suspects:
        _judge(sensors, channels, nodal, past, clock)
    for index in range(len(sensors)):
        if channels[index].is_read:
            _keep(readings[index], sensors[index], channels[index])


@lean_kernel
def stand_in(sensor: Any, channel: Any, value: float, variance: float) -> None:
    """Let the filter's value stand for a reading. It counts for less with every row, and a level's for nothing."""
    channel.is_read, channel.value, channel.slack = False, value, 0.0
    growth = _UNKNOWN if sensor.is_state else min(float(sensor.absent) ** 2, _UNKNOWN)
    channel.variance = channel.noise * channel.worst_closure * growth + variance * min(growth, 100.0)


@lean_kernel
def _take(reading: float, sensor: Any, channel: Any, clock: Any) -> None:
    if not math.isnan(reading):
        note_reading(sensor, reading, clock)
    if math.isnan(reading) or sensor.is_stuck:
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


@lean_kernel
def _suspect(index: int, sensor: Any, channels: Records, nodal: Nodal, clock: Any) -> bool:
    channel = channels[index]
    sensor.deviation = channel.value - channel.expected
    variance = channel.noise + channel.expected_variance
    if sensor.is_released or clock.after_gap or sensor.count <= _WARM_UP or is_learning_noise(sensor):
        return False
    if not channel.noise > 0:
        return False
    gate = _DIRTY_GATE if sensor.spikes > 0.004 * sensor.count + 0.5 else _CLEAN_GATE
    surprise = sensor.deviation**2 / variance
    variance *= max(sensor.spread - 0.2, 1.0)
    if not sensor.run:
        sensor.spread += max(2 / sensor.count, 0.01) * (min(surprise, 9 * max(sensor.spread, 1.0)) - sensor.spread)
    if nodal.holder_starts[index] < nodal.holder_starts[index + 1]:
        # A level that moves fast is better foreseen by its balance than by its own past.
        number, place = nodal.holders[nodal.holder_starts[index]]
        test, term = nodal.tests[number], nodal.terms[place]
        if term.storage and not term.late and variance > 2 * channel.variance:
            innovation, closure, _, _, _ = innovate(test, nodal.terms, nodal.pairs, channels, clock)
            if closure < variance * term.storage**2 or (sensor.run and closure < math.inf):
                sensor.deviation, variance = innovation / term.storage, closure / term.storage**2
                gate += 0.5
    goes_on = sensor.run > 0 and sensor.deviation / sensor.run_mean > 0.5
    sensor.is_suspect = goes_on or sensor.deviation**2 > gate**2 * variance
    if not goes_on and sensor.run:
        sensor.spikes += 1
        sensor.run = 0
    return sensor.is_suspect


@lean_kernel
def _judge(sensors: Records, channels: Records, nodal: Nodal, past: Records, clock: Any) -> None:
    """Withhold suspects one by one, the least credible first: without it, the others may close the checks."""
    while True:
        worst, lowest = -1, 0.0
        for index in range(len(sensors)):
            if sensors[index].is_suspect:
                odds = _odds_of_real(index, sensors[index], channels, nodal, clock)
                if odds < lowest:
                    worst, lowest = index, odds
        if worst < 0:
            break
        _withhold(sensors[worst], channels[worst], clock)
    for index in range(len(sensors)):
        if sensors[index].is_suspect and sensors[index].run:
            put_back(index, sensors[index], channels[index], past, clock.row)


@lean_kernel
def _odds_of_real(index: int, sensor: Any, channels: Records, nodal: Nodal, clock: Any) -> float:
    """Log odds that a suspect reading is true, from the sensor's record and from each check that holds it."""
    channel = channels[index]
    odds = max(-2.5, min(2.5, math.log((sensor.moves + 0.25) / (sensor.spikes + 1))))
    if sensor.spikes < 1:
        odds += 0.75 * sensor.run
    if sensor.last == 0 or sensor.kept[0] == 0:  # a pump that starts or stops
        odds = max(odds, 1.0)
    if _comes_back(sensor):
        odds = 2.5
    for holder in range(nodal.holder_starts[index], nodal.holder_starts[index + 1]):
        test, term = nodal.tests[nodal.holders[holder, 0]], nodal.terms[nodal.holders[holder, 1]]
        innovation, variance, carry, _, _ = innovate(test, nodal.terms, nodal.pairs, channels, clock)
        if variance == math.inf:
            continue
        now, before = weigh_term(term, clock.interval)
        earlier = 0.0  # what the withheld readings would have added to the innovation, for a unit deviation
        if not term.storage:
            for _ in range(sensor.run):
                earlier = carry * (earlier + now) - before
        if_real = innovation + earlier * sensor.run_mean
        if_spike = innovation - now * sensor.deviation
        without = max(variance - (clock.interval * term.integrated) ** 2 * channel.slack, 1e-6 * variance)
        without += now**2 * channel.expected_variance * (not term.storage)
        odds += 0.5 * (if_spike**2 / without - if_real**2 / variance + math.log(without / variance))
    return odds


@lean_kernel
def _withhold(sensor: Any, channel: Any, clock: Any) -> None:
    if not sensor.run:
        sensor.run_row, sensor.run_mean = clock.row, 0.0
    sensor.run += 1
    sensor.withheld += 1
    sensor.absent += 1
    sensor.run_mean += (sensor.deviation - sensor.run_mean) / sensor.run
    sensor.is_suspect = False
    sensor.stayed_out = sensor.run >= STAYS_OUT or sensor.withheld >= _MOST_WITHHELD
    stand_in(sensor, channel, channel.value - sensor.deviation, channel.expected_variance)


@lean_kernel
def _keep(reading: float, sensor: Any, channel: Any) -> None:
    came_back = _comes_back(sensor)
    if sensor.is_suspect:
        sensor.moves += -1 if came_back else 1
        sensor.spikes += came_back
    sensor.trusted_move = sensor.deviation if sensor.is_suspect and not came_back else 0.0
    sensor.is_suspect = sensor.is_released = False
    sensor.run = sensor.withheld = sensor.absent = 0
    learn_noise(sensor, reading)


@lean_kernel
def _comes_back(sensor: Any) -> bool:
    """Whether this reading undoes the last, which was then a spike that passed for a move."""
    return sensor.trusted_move != 0 and abs(sensor.deviation / sensor.trusted_move + 1) < 0.3


@lean_kernel
def put_back(index: int, sensor: Any, channel: Any, past: Records, until: int) -> None:
    """Return to the history the readings of a run, which was no run of spikes."""
    for row in range(max(sensor.run_row, until - HISTORY_ROWS + 1), until):
        entry = past[row % HISTORY_ROWS, index]
        if not math.isnan(entry.reading):
            entry.value, entry.variance = entry.reading, channel.noise
            if row == sensor.run_row and channel.late_share == 0.5:
                entry.slack = sensor.run_mean**2 / 12
    channel.restarts, channel.slack = True, 0.0
