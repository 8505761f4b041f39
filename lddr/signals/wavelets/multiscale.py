"""The default prefilter: a blend of wavelet scales, behind a gate that tells outliers from steps."""

import math
from typing import Any

import numpy as np

from lddr.arguments import whole_number
from lddr.arrays import Bools, Floats, State
from lddr.compiled import kernel
from lddr.records import Table, new_table
from lddr.signals.median import median
from lddr.signals.noise import distance_from_line
from lddr.signals.robust import MAD_TO_SIGMA
from lddr.signals.wavelets.filtered import Filtered, blank_like
from lddr.signals.wavelets.habits import (
    RETURNED,
    Habits,
    end_jump,
    extend_jump,
    learn_from_move,
    learn_roughness,
    recent_movement,
    remember_reading,
    share_to_smooth,
    votes_to_stay,
    within_range,
)
from lddr.signals.wavelets.scales import FIELDS, add_reading, blend_variance, predict, shift_past

MOST_HELD = 32
START = 8  # readings that a sensor's first line and noise rest on
GATE = 3.0  # spreads from the prediction, past which a reading is held back
SMALL_STEP = 4.75  # spreads. A step below this is followed as soon as it is certain, since waiting costs more
CERTAIN = 4.5  # standard errors of the held readings' mean
SPREAD_MEMORY = 100  # readings
SETTLING = 12  # readings after a step that still refine its height
LEAST_VOTES = 1 / 81  # for a jump to be believed: those of an earlier step of a third of its size
STALE = 32  # rows without a reading, after which the past says nothing


class MultiscalePrefilter:
    """A reading far from the prediction is held back, and the prediction is given in its place.

    If the signal returns within `patience` readings, or decays like a spike's tail, those held are dropped.
    Otherwise they were a real move, and are taken in. While that is open, they are passed on if the signal's habits
    say that such a jump stays.
    """

    warm_up_rows = START

    def __init__(self, count: int, *, patience: int = 5) -> None:
        whole_number("patience", patience, 0, MOST_HELD - 1)
        self.patience = int(patience)
        counters = [(name, np.int64) for name in ("held", "tail_seen", "scored", "since_step")]
        numbers = [(name, float) for name in ("row", "latest_row", "latest", "spread", "resolution", "moving")]
        held = [("held_rows", float, MOST_HELD), ("held_values", float, MOST_HELD)]
        self.sensors = np.zeros(count, dtype=[*FIELDS, *counters, *numbers, *held])
        self.habits = new_table(Habits, count)

    def get_state(self) -> State:
        return {"sensors": self.sensors, "habits": np.asarray(self.habits)}

    def analyse(self, readings: Floats, restarts: Bools) -> Filtered:
        """`restarts` marks the rows before which the readings are forgotten."""
        filtered = blank_like(readings)
        _filter(readings, restarts, self.sensors, self.habits, self.patience, filtered)
        return filtered


@kernel
def _filter(
    readings: Floats, restarts: Bools, sensors: Any, all_habits: Table[Habits], patience: int, out: Filtered
) -> None:
    for i in range(len(sensors)):
        sensor, habits = sensors[i], all_habits[i]
        for row in range(len(readings)):
            sensor.row += 1
            reading = readings[row, i]
            if restarts[row]:
                _forget(sensor, habits)
            if math.isnan(reading):
                continue
            value, std, is_outlier = _step(sensor, habits, reading, patience)
            if not is_outlier:
                remember_reading(habits, reading)
            out.values[row, i] = within_range(habits, value, reading)
            out.std[row, i] = math.hypot(std, out.values[row, i] - value)
            out.noise[row, i], out.outlier[row, i] = _noise(sensor, habits), is_outlier


@kernel
def _forget(sensor: Any, habits: Habits) -> None:
    sensor.count = sensor.held = habits.length = 0
    habits.correction = 0.0


@kernel
def _note_switch(habits: Habits, size: float) -> None:
    extend_jump(habits, size)
    end_jump(habits, True)


@kernel
def _step(sensor: Any, habits: Habits, reading: float, patience: int) -> tuple[float, float, bool]:
    """The output, its standard deviation, and whether the reading was held back."""
    if sensor.count and sensor.row - sensor.latest_row > STALE * max(1.0, _usual_gap(sensor) / 4):
        _forget(sensor, habits)
    if not sensor.count and not sensor.held:
        habits.recent[:] = reading
    _learn_rounding(sensor, reading)
    if habits.zeros and habits.is_switched and reading:
        _note_switch(habits, reading)
    habits.zeros = habits.zeros + 1 if reading == 0 else 0
    habits.is_switched |= habits.zeros > patience
    if habits.zeros and habits.is_switched:  # a stop is exact, and the next run owes nothing to it
        if sensor.count:
            _note_switch(habits, sensor.end)
        _forget(sensor, habits)
        return 0.0, 0.0, False
    if not sensor.count:
        _hold(sensor, reading)
        return _while_starting(sensor, habits, reading)
    miss, spread = reading - predict(sensor, sensor.row), _spread(sensor)
    # Once readings are held, the next joins them even from inside the gate, as a tail or a small step does.
    joins = sensor.held and miss / _held_miss(sensor, sensor.held - 1) > RETURNED and abs(miss) > spread
    if abs(miss) > GATE * spread or joins:
        return _at_jump(sensor, habits, reading, patience)
    return _smooth(sensor, habits, reading)


@kernel
def _smooth(sensor: Any, habits: Habits, reading: float) -> tuple[float, float, bool]:
    miss, spread = reading - predict(sensor, sensor.row), _spread(sensor)
    if spread > 0:
        learn_from_move(habits, (miss + sensor.end - sensor.values[0]) / spread)
    end_jump(habits, False)
    sensor.held = 0
    _learn_spread(sensor, miss)
    _take(sensor, sensor.row, reading)
    if sensor.count > 2:
        t, y = sensor.rows, sensor.values
        learn_roughness(habits, distance_from_line(t[2], t[1], t[0], y[2], y[1], y[0]))
    sensor.since_step += 1
    if sensor.since_step < SETTLING:
        shift_past(sensor, sensor.since_step, (reading - sensor.end) / sensor.since_step)
    habits.correction = (sensor.end - reading) / spread if spread > 0 else 0.0
    share = share_to_smooth(habits)
    std = share * _std(sensor, habits) + (1 - share) * _noise(sensor, habits)
    return sensor.end + (1 - share) * (reading - sensor.end), std, False


@kernel
def _at_jump(sensor: Any, habits: Habits, reading: float, patience: int) -> tuple[float, float, bool]:
    miss, spread = reading - predict(sensor, sensor.row), _spread(sensor)
    if not sensor.held:
        sensor.tail_seen = 0
        _learn_spread(sensor, GATE * spread)
    _hold(sensor, reading)
    extend_jump(habits, miss)
    habits.correction = 0.0
    _judge_held(sensor, patience)
    if not sensor.count or not sensor.held:
        end_jump(habits, sensor.count > 0 or abs(miss) >= habits.first)  # not so if it is dying away
        return (sensor.end, _std(sensor, habits), False) if sensor.count else _while_starting(sensor, habits, reading)
    # Either choice may prove wrong, so two standard deviations reach from the one to the other.
    std = math.hypot(spread, miss / 2)
    # A jump within the signal's own recent movement is no surprise, so it needs no votes.
    is_usual = habits.size < recent_movement(habits, _noise(sensor, habits))
    if votes_to_stay(habits, habits.size, habits.length) > (-LEAST_VOTES if is_usual else LEAST_VOTES):
        habits.passed = miss
        return reading, std, False
    if habits.passed:  # it has outgrown what was believed, which is no reason to go back
        return reading - miss + habits.passed, std, True
    # The trend may have turned, so it is not followed far away from the readings.
    trend = predict(sensor, sensor.row) - sensor.end
    return sensor.end + (trend if trend * miss > 0 else min(max(trend, -spread), spread)), std, True


@kernel
def _while_starting(sensor: Any, habits: Habits, reading: float) -> tuple[float, float, bool]:
    """So few readings cannot tell a bend from an outlier, so each is passed on unless the signal is given to spikes."""
    end, spread, std = _start(sensor), _spread(sensor), _noise(sensor, habits)
    if abs(reading - end) > GATE * spread and votes_to_stay(habits, abs(reading - end), 1) <= -LEAST_VOTES:
        return end, math.hypot(std, (reading - end) / 2), True
    return reading, std, False


@kernel
def _std(sensor: Any, habits: Habits) -> float:
    """The height of a recent step rests only on the readings since."""
    noise = _noise(sensor, habits)
    unsettled = noise**2 / sensor.since_step if sensor.since_step < SETTLING else 0.0
    return math.sqrt(max(blend_variance(sensor, noise), unsettled))


@kernel
def _noise(sensor: Any, habits: Habits) -> float:
    """The spread holds the signal's unforeseen moves too, so it stands in only until there are enough details."""
    if habits.details >= START:
        return habits.roughness
    return _spread(sensor) if sensor.scored else math.nan


@kernel
def _judge_held(sensor: Any, patience: int) -> None:
    """Leave the held readings waiting, drop a tail, take them in as a step, or start afresh from them."""
    held, spread, mean, squares = sensor.held, _spread(sensor), 0.0, 0.0
    for k in range(held):
        mean += _held_miss(sensor, k) / held
    for k in range(held):
        squares += (_held_miss(sensor, k) - mean) ** 2
    if squares <= (2 * held + 4) * spread**2:  # they lie level
        is_small_step = held > 1 and CERTAIN / math.sqrt(held) < abs(mean) / spread < SMALL_STEP
        if held > patience or (is_small_step and not sensor.tail_seen):
            shift_past(sensor, 0, mean)
            for k in range(held):
                _take(sensor, sensor.held_rows[k], sensor.held_values[k])
            sensor.held, sensor.since_step = 0, held
    elif held > 2 and 0 < _held_miss(sensor, held - 1) / _held_miss(sensor, held - 3) < 0.5:
        for k in range(2):
            sensor.held_rows[k] = sensor.held_rows[held - 2 + k]
            sensor.held_values[k] = sensor.held_values[held - 2 + k]
        sensor.held, sensor.tail_seen = 2, 1
    elif held > patience or _is_turning(sensor):
        sensor.count = 0


@kernel
def _is_turning(sensor: Any) -> bool:
    """A patch leaves the prediction at a jump. A new trend draws away from it by even steps."""
    if sensor.held != 3:
        return False
    first, second, third = _held_miss(sensor, 0), _held_miss(sensor, 1), _held_miss(sensor, 2)
    return second / first > 1.5 and 0.6 < (third - second) / (second - first) < 2


@kernel
def _start(sensor: Any) -> float:
    """The end of a robust line through the held readings. Once there are enough, those near it begin the past."""
    held, rows, values = sensor.held, sensor.held_rows, sensor.held_values
    slopes, others, offsets = np.zeros(held), np.zeros(held), np.empty(held)
    for k in range(held if held > 1 else 0):  # Siegel's repeated median, which half of the readings may spoil
        for j in range(held - 1):
            other = j + (j >= k)
            others[j] = (values[other] - values[k]) / (rows[other] - rows[k])
        slopes[k] = median(others[: held - 1])
    slope = median(slopes)
    for k in range(held):
        offsets[k] = values[k] - slope * (rows[k] - sensor.row)
    end = median(offsets)
    if held >= START:
        for k in range(held):
            offsets[k] = abs(offsets[k] - end)
        # A line through so few fits them better than it predicts the next.
        sensor.spread = max(sensor.spread, 1.5 * MAD_TO_SIGMA * median(offsets))
        sensor.held, sensor.scored, sensor.since_step = 0, START // 2, SETTLING
        for k in range(held):
            if offsets[k] <= GATE * max(_spread(sensor), 1e-9 * abs(end)):
                _take(sensor, rows[k], values[k])
    return end


@kernel
def _take(sensor: Any, row: float, reading: float) -> None:
    add_reading(sensor, row, reading, _spread(sensor))


@kernel
def _hold(sensor: Any, reading: float) -> None:
    sensor.held_rows[sensor.held], sensor.held_values[sensor.held] = sensor.row, reading
    sensor.held += 1


@kernel
def _held_miss(sensor: Any, k: int) -> float:
    return sensor.held_values[k] - predict(sensor, sensor.held_rows[k])


@kernel
def _usual_gap(sensor: Any) -> float:
    return (sensor.rows[0] - sensor.rows[sensor.count - 1]) / max(sensor.count - 1, 1)


@kernel
def _spread(sensor: Any) -> float:
    """How far readings usually fall from the prediction, but no less than their rounding allows."""
    return max(sensor.spread, sensor.resolution * math.sqrt(sensor.moving), 1e-9 * abs(sensor.end))


@kernel
def _learn_rounding(sensor: Any, reading: float) -> None:
    """The smallest step between readings, and the share of readings that differ from the one before."""
    step = abs(reading - sensor.latest) if sensor.latest_row else 0.0
    if step > 0:
        sensor.resolution = min(step, sensor.resolution) if sensor.resolution else step
    sensor.moving += ((step > 0) - sensor.moving) / SPREAD_MEMORY
    sensor.latest_row, sensor.latest = sensor.row, reading


@kernel
def _learn_spread(sensor: Any, miss: float) -> None:
    sensor.scored = min(sensor.scored + 1, SPREAD_MEMORY)
    sensor.spread = sensor.spread + (abs(miss) * math.sqrt(math.pi / 2) - sensor.spread) / sensor.scored
