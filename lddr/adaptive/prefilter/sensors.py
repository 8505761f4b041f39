"""What each sensor's own readings show: its noise, its rounding, and whether it is stopped or frozen."""

import math
from typing import Any

import numpy as np

from lddr.adaptive.records import record
from lddr.arrays import Records
from lddr.compiled import inlined_kernel, lean_kernel
from lddr.model.plant import Model

SENSOR = record(
    ("declared", float),  # variance; NaN if not given
    ("relative", float),  # sigma as a share of the value; NaN if not given
    ("is_state", bool),
    ("count", int),  # readings so far
    ("last", float),
    ("lowest", float),
    ("highest", float),
    # Noise
    ("kept", float, 2),  # the last two readings that were no spikes, newest first
    ("kept_count", int),
    ("energy", float),  # of the finest wavelet details
    ("quiet", int),  # details in a row that were far below that
    ("largest", float),  # of the kept readings, in size
    ("step", float),  # the smallest change yet
    ("step_count", int),  # how often just that change came
    # Repeats
    ("repeats", int),  # of the latest reading
    ("changed_row", int),
    ("changed_time", float),
    ("longest_repeat", int),
    ("change_count", int),
    ("is_stuck", bool),
    # Spikes
    ("spread", float),  # mean square of its deviations from the forecast, over their expected variance
    ("deviation", float),
    ("deviation_variance", float),
    ("defies_balance", bool),  # the deviation is from what its balance foretold, so it can be no real move
    ("is_suspect", bool),
    ("run", int),  # readings in a row that were withheld for much the same deviation
    ("run_mean", float),
    ("run_last", float),
    ("run_scatter", float),  # the sum of squares about that
    ("run_row", int),  # the first withheld row
    ("withheld", int),  # readings in a row, whatever their deviation
    ("absent", int),  # rows in a row without a reading that was used
    ("spikes", float),  # how many of its suspect readings proved to be spikes...
    ("moves", float),  # ...and how many real
    ("trusted_move", float),  # a recent deviation that was taken for real
    ("trusted_row", int),
    ("is_released", bool),  # its next reading is used whatever it is
    # What the casebook should look at
    ("stayed_out", bool),
    ("froze", bool),
    ("thawed", bool),
    ("level_jump", float),  # by which the filter has just seen a level leave its course
    ("jump_row", int),  # when its balance saw that too; 0 for not
    ("chi2", float),
)

NOISE_WARM_UP = 8  # readings
LONG_ABSENCE = 8  # rows, after which a sensor counts as gone
_FIRST_GUESS = 0.01  # share of a lone reading, which shows no noise yet
_NOISE_MEMORY = 500
_CLIP = 9.0
_CLIPPED_MEAN = 0.995  # of a unit χ² clipped there
_FROZEN_ROWS = 10


def new_sensors(model: Model) -> Records:
    sensors = np.zeros(len(model.variables), SENSOR)
    sensors["declared"], sensors["relative"] = model.column("sigma") ** 2, model.column("relative_sigma")
    sensors["is_state"] = model.linear.is_state
    sensors["step"], sensors["lowest"], sensors["highest"], sensors["spread"] = np.inf, np.inf, -np.inf, 1.0
    return sensors


@inlined_kernel
def note_reading(sensor: Any, reading: float, clock: Any) -> None:
    """Follow repeats and rounding, and flag a sensor that freezes or thaws."""
    change = abs(reading - sensor.last)
    if sensor.count and change == 0:
        sensor.repeats += 1
        # At the end of its range a value may rest, as a full tank's level does. Then the balances must object.
        may_rest = reading <= sensor.lowest or reading >= sensor.highest
        if sensor.repeats >= _FROZEN_ROWS and not sensor.is_stuck and not may_rest and _is_noisy(sensor):
            sensor.froze = repeat_surprise(sensor) > 20
            clock.alarm |= sensor.froze
    else:
        if sensor.is_stuck:
            sensor.is_stuck, sensor.thawed, sensor.is_released, clock.alarm = False, True, True, True
            sensor.kept_count = min(sensor.kept_count, NOISE_WARM_UP)
        elif sensor.last != 0:
            sensor.longest_repeat = max(sensor.longest_repeat, sensor.repeats)
        if sensor.count and change < 1.001 * sensor.step:
            sensor.step_count = sensor.step_count + 1 if change > 0.999 * sensor.step else 1
            sensor.step = min(sensor.step, change)
        sensor.repeats, sensor.changed_row, sensor.changed_time = 0, clock.row, clock.time
        sensor.change_count += 1
        sensor.lowest, sensor.highest = min(sensor.lowest, reading), max(sensor.highest, reading)
    sensor.count += 1
    sensor.last = reading


@lean_kernel
def repeat_surprise(sensor: Any) -> float:
    """−log of the chance that a sound sensor repeats itself for so long. A stopped pump's zeros are no surprise."""
    if sensor.last == 0 or sensor.repeats <= 3 * sensor.longest_repeat:
        return 0.0
    before = sensor.count - sensor.repeats
    return -sensor.repeats * math.log((before - sensor.change_count + 1) / (before + 1))


@lean_kernel
def is_stopped(sensor: Any) -> bool:
    return sensor.last == 0 and sensor.repeats > 0


@inlined_kernel
def is_learning_noise(sensor: Any) -> bool:
    return sensor.kept_count < NOISE_WARM_UP and math.isnan(sensor.declared) and math.isnan(sensor.relative)


@inlined_kernel
def learn_noise(sensor: Any, reading: float) -> None:
    """Take in a reading that was no spike. Its detail is that of a wavelet with two vanishing moments."""
    if is_stopped(sensor):
        return
    if sensor.kept_count >= 2:
        detail = (reading - 2 * sensor.kept[0] + sensor.kept[1]) ** 2 / 6
        if sensor.kept_count >= NOISE_WARM_UP:
            detail = min(detail, _CLIP * max(sensor.energy, _rounding(sensor))) / _CLIPPED_MEAN
        # Later details weigh more, so that a spike among the first few is soon forgotten.
        sensor.energy += max(2 / sensor.kept_count, 1 / _NOISE_MEMORY) * (detail - sensor.energy)
        sensor.quiet = sensor.quiet + 1 if 0 < detail < 0.01 * sensor.energy else 0
        if sensor.quiet >= 5:  # a wild reading got in
            sensor.energy *= 0.2
    if sensor.kept_count:
        sensor.largest = max(sensor.largest, min(abs(reading), abs(sensor.kept[0])))
    sensor.kept[1], sensor.kept[0] = sensor.kept[0], reading
    sensor.kept_count += 1


@inlined_kernel
def noise_variance(sensor: Any, value: float) -> float:
    if not math.isnan(sensor.declared):
        variance = sensor.declared
    elif not math.isnan(sensor.relative):
        variance = (sensor.relative * max(abs(value), 0.01 * sensor.largest)) ** 2
    elif sensor.kept_count < 3:
        return (_FIRST_GUESS * value) ** 2
    else:
        # An estimate that is too low does more harm than one too high.
        energy = sensor.energy * (1 + 2 / math.sqrt(sensor.kept_count))
        return max(energy, _rounding(sensor), (1e-9 * value) ** 2)
    # A declared sigma yields only to rounding that is plain to see: one clean step is not that.
    is_rounded = variance > 0 and sensor.step_count >= 5 and sensor.change_count < 0.8 * sensor.count
    return max(variance, _rounding(sensor)) if is_rounded and sensor.step**2 < 400 * variance else variance


@inlined_kernel
def _rounding(sensor: Any) -> float:
    return sensor.step**2 / 12 if sensor.step_count else 0.0


@inlined_kernel
def _is_noisy(sensor: Any) -> bool:
    """A set point may stand still by right, and so may a reading whose noise is less than its rounding."""
    return sensor.kept_count > 2 * _FROZEN_ROWS and sensor.energy > max(
        1e-3 * noise_variance(sensor, sensor.last), sensor.step**2
    )
