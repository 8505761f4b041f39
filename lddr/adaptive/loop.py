"""The path of one row, compiled: prefilter, filter, tests. It stops for the casebook only when there is news."""

import math
from typing import Any, NamedTuple

from lddr.adaptive.filter.blocks import Blocks
from lddr.adaptive.filter.closure import Closure, close
from lddr.adaptive.filter.correction import correct
from lddr.adaptive.filter.prediction import forecast, predict, widen_level_forecasts
from lddr.adaptive.nodal.sums import Nodal, follow_offset, run_tests
from lddr.adaptive.prefilter.gate import UNSCREENED
from lddr.adaptive.prefilter.screening import put_back, screen, stand_in, take_readings
from lddr.adaptive.prefilter.sensors import is_stopped
from lddr.adaptive.records import HISTORY_ROWS, tick
from lddr.arrays import Floats, Ints, Records
from lddr.compiled import inlined_kernel, lean_kernel

CHI2_ROWS, CHI2_LIMIT = 10, 29.59  # α = 0.001
JUMP_WAIT = 20  # rows of evidence that a small jump of a level is given
_CHI2_RATE = 2 / (CHI2_ROWS + 1)  # of the running mean that is as steady as a plain one over that many rows
_SETTLING = 16  # rows after a flow has jumped
_JUMP_REACH = 8  # rows by which the filter may notice a jump later than the balance does


class Plant(NamedTuple):
    """The state that all stages share."""

    clock: Records
    sensors: Records
    channels: Records
    past: Records  # (HISTORY_ROWS, variables), a ring
    past_rows: Records
    reported: Ints  # the variables that have a measurement test in the output


class Rows(NamedTuple):
    times: Floats
    readings: Floats
    estimates: Floats
    std: Floats
    tests: Floats  # measurement, nodal, and the two limits
    # For the smoother; otherwise without rows.
    offsets: Floats  # (rows, channels) the faults' sizes, given
    gains: Floats  # (rows, variables) to be filled


@lean_kernel
def run_rows(plant: Plant, layout: Blocks, nodal: Nodal, closure: Closure, rows: Rows, first: int) -> int:
    """Work from row `first` on, and stop after a row that needs the casebook. Returns the next row then, else 0."""
    clock, sensors, channels = plant.clock[0], plant.sensors, plant.channels
    for row in range(first, len(rows.times)):
        tick(clock, rows.times[row])
        for index in range(len(channels) if len(rows.offsets) else 0):
            channels[index].offset = rows.offsets[row, index]
        forecast(layout, channels, clock)
        take_readings(rows.readings[row], sensors, channels, clock)
        widen_level_forecasts(layout, channels, clock)
        screen(rows.readings[row], sensors, channels, nodal, plant.past, clock)
        for index in range(len(sensors)):
            channels[index].estimate_variance = math.nan
        for number in range(len(layout.blocks)):
            predict(layout, layout.blocks[number], sensors, channels, clock)
            correct(layout, layout.blocks[number], sensors, channels, clock)
        close(closure, channels)
        _remember(plant, rows.readings[row])
        run_tests(nodal, channels, clock)
        _write(plant, nodal, closure, rows, row)
        _wind_up(plant, nodal)
        if clock.alarm or clock.row >= clock.appointment:
            return row + 1
    return 0


@inlined_kernel
def _remember(plant: Plant, readings: Floats) -> None:
    clock = plant.clock[0]
    stamp, past = plant.past_rows[clock.row % HISTORY_ROWS], plant.past[clock.row % HISTORY_ROWS]
    stamp.time, stamp.interval, stamp.after_gap = clock.time, clock.interval, clock.after_gap
    for index in range(len(plant.sensors)):
        channel, entry = plant.channels[index], past[index]
        if not channel.is_read:
            stand_in(plant.sensors[index], channel, channel.estimate, channel.estimate_variance)
        entry.reading, entry.slack = readings[index], channel.slack
        entry.value = readings[index] if channel.is_read else channel.value + channel.offset
        entry.variance = channel.variance / channel.worst_closure
        if plant.sensors[index].count <= UNSCREENED:  # it may be a spike
            entry.variance *= 100


@inlined_kernel
def _write(plant: Plant, nodal: Nodal, closure: Closure, rows: Rows, row: int) -> None:
    for index in range(len(plant.sensors)):
        channel = plant.channels[index]
        variance = channel.estimate_variance + channel.offset_variance + channel.doubt
        rows.estimates[row, index] = closure.values[index].value if channel.is_known else math.nan
        rows.std[row, index] = math.sqrt(variance) if channel.is_known else math.nan
        if len(rows.gains):
            rows.gains[row, index] = channel.gain
    for column in range(len(plant.reported)):
        index = plant.reported[column]
        sensor, channel = plant.sensors[index], plant.channels[index]
        # The readings as they came, so that a named bias or a spike still shows.
        residual = rows.readings[row, index] - channel.estimate
        if channel.noise > 0 and not math.isnan(residual):
            square = residual**2 / (channel.noise * max(channel.best_closure, 1.0))
            sensor.chi2 += _CHI2_RATE * (CHI2_ROWS * min(square, 100.0) - sensor.chi2)
        rows.tests[row, column] = sensor.chi2
    for check in range(len(nodal.levels)):
        rows.tests[row, len(plant.reported) + check] = math.sqrt(2 * nodal.limits[1] * nodal.tests[check].height)


@inlined_kernel
def _wind_up(plant: Plant, nodal: Nodal) -> None:
    clock = plant.clock[0]
    for index in range(len(plant.channels)):
        channel = plant.channels[index]
        channel.restarts, channel.upheaval = False, 0.0
        if channel.test >= 0 and not (index < len(plant.sensors) and is_stopped(plant.sensors[index])):
            follow_offset(channel, nodal, clock)
    for index in range(len(plant.sensors)):
        sensor = plant.sensors[index]
        if sensor.stayed_out:
            put_back(index, sensor, plant.channels[index], plant.past, clock.row + 1)
            sensor.is_released = True
            sensor.moves += 1
            if sensor.is_state and nodal.holder_starts[index] < nodal.holder_starts[index + 1]:
                sensor.jump_row = sensor.run_row  # for a second look, should the first find too little
        if sensor.level_jump or sensor.jump_row:
            _watch_level(index, sensor, plant.channels, nodal, clock)
        clock.alarm |= sensor.stayed_out


@inlined_kernel
def _watch_level(index: int, sensor: Any, channels: Records, nodal: Nodal, clock: Any) -> None:
    """A level leaves its course at any unforeseen move. It matters if its balance was surprised and no flow moved."""
    for holder in range(nodal.holder_starts[index], nodal.holder_starts[index + 1]):
        test = nodal.tests[nodal.holders[holder, 0]]
        surge_row = test.surge_rows[int(sensor.level_jump * nodal.terms[nodal.holders[holder, 1]].storage < 0)]
        if sensor.level_jump and not sensor.jump_row and surge_row >= max(clock.row - _JUMP_REACH, 1):
            sensor.jump_row = surge_row
        for term in nodal.terms[test.terms[0] : test.terms[1]]:
            if channels[term.channel].moved_row > max(sensor.jump_row - _SETTLING, 0):
                sensor.jump_row = 0
    sensor.level_jump = 0.0
    clock.alarm |= sensor.jump_row > 0 and clock.row >= sensor.jump_row + JUMP_WAIT
