"""Huang and Luo's online wavelet prefilter."""

import math
from typing import Any

import numpy as np

from lddr.arguments import whole_number
from lddr.arrays import Bools, Floats, State
from lddr.compiled import kernel
from lddr.signals.median import median
from lddr.signals.robust import MAD_TO_SIGMA
from lddr.signals.wavelets.endpoint import endpoint_weights
from lddr.signals.wavelets.filtered import Filtered, blank_like
from lddr.signals.wavelets.level import LevelTests, choose_level, level_tests
from lddr.signals.wavelets.matrices import wavelet_matrices

CLIP_SIGMAS = 3.0
# The paper clips for ever, so a quiet signal would take hours to follow a pump that starts.
MOST_CLIPPED = 8


class PublishedPrefilter:
    """Clip each reading, choose the window's level, and read the newest value through that level's endpoint filter f.

    The output's standard deviation is ‖f‖ s, where equation 19 has the last row of Λ in place of f. Until a sensor's
    first window is full, its readings pass unchanged.
    """

    def __init__(
        self, count: int, *, wavelet: str = "db6", window: int = 36, translations: int = 12, max_level: int = 4
    ) -> None:
        self.warm_up_rows = whole_number("window", window, 8, 512)
        whole_number("max_level", max_level, 1, 8)
        lowpasses = np.array([wavelet_matrices(window, wavelet, level + 1).lowpass for level in range(max_level)])
        self.tests = level_tests(lowpasses)
        self.filters = np.array([endpoint_weights(lowpass, translations) for lowpass in lowpasses])
        self.gains = np.linalg.norm(self.filters, axis=1)
        self.sensors = np.zeros(
            count,
            dtype=[
                ("window", float, window),  # oldest first, as clipped
                ("raw", float, MOST_CLIPPED),  # the latest readings, as they came
                ("filled", np.int64),
                ("clipped", np.int64),  # in a row on one side; negative for below
                *((name, float) for name in ("output", "sigma", "gain", "resolution")),
            ],
        )

    def get_state(self) -> State:
        return {"sensors": self.sensors}

    def analyse(self, readings: Floats, restarts: Bools) -> Filtered:
        """`restarts` marks the rows before which every window is emptied."""
        filtered = blank_like(readings)
        _filter(readings, restarts, self.sensors, self.tests, self.filters, self.gains, filtered)
        return filtered

    def gain_at(self, levels: Floats) -> Floats:
        """‖f‖, the output's noise over the readings'. It is 1 where there is no level yet."""
        return np.r_[1.0, self.gains][np.nan_to_num(levels).astype(int)]


@kernel
def _filter(
    readings: Floats, restarts: Bools, sensors: Any, tests: LevelTests, filters: Floats, gains: Floats, out: Filtered
) -> None:
    size = filters.shape[1]
    for row in range(len(readings)):
        for i in range(len(sensors)):
            sensor, reading = sensors[i], readings[row, i]
            if restarts[row]:
                sensor.filled = sensor.clipped = 0
            if not math.isnan(reading):
                _admit(sensor, reading)
                if sensor.filled >= size:
                    level, sensor.sigma = choose_level(sensor.window, tests)
                    sensor.gain, sensor.output = gains[level], _weigh(sensor.window, filters[level])
            out.values[row, i] = reading
            if sensor.filled >= size:
                out.std[row, i], out.noise[row, i] = sensor.gain * sensor.sigma, sensor.sigma
                out.level[row, i] = _level_of(sensor.gain, gains)
                if not math.isnan(reading):
                    out.values[row, i], out.outlier[row, i] = sensor.output, sensor.clipped != 0


@kernel
def _level_of(gain: float, gains: Floats) -> int:
    nearest = 0
    for level in range(len(gains)):
        if abs(gains[level] - gain) < abs(gains[nearest] - gain):
            nearest = level
    return nearest + 1


@kernel
def _admit(sensor: Any, reading: float) -> None:
    """Add a reading to the window, which is median-filtered when it first fills.

    From then on, each reading is clipped to the last output ± 3 s (equation 11).
    """
    size, step, reach = len(sensor.window), abs(reading - sensor.raw[-1]), _reach(sensor)
    _push(sensor.raw, reading)
    if sensor.filled and step > 0:
        sensor.resolution = min(step, sensor.resolution) if sensor.resolution else step
    if sensor.filled >= size and abs(reading - sensor.output) > reach * (1 + 1e-6):
        side = 1 if reading > sensor.output else -1
        sensor.clipped = sensor.clipped + side if sensor.clipped * side > 0 else side
        _push(sensor.window, sensor.output + side * reach)
    else:
        sensor.clipped = 0
        _push(sensor.window, reading)
    if abs(sensor.clipped) == MOST_CLIPPED:
        for back in range(1, MOST_CLIPPED + 1):
            sensor.window[-back] = sensor.raw[-back]
        sensor.clipped = 0
    sensor.filled += 1
    if sensor.filled == size:
        _median_start(sensor.window)


@kernel
def _reach(sensor: Any) -> float:
    """How far a reading may lie from the last output. A quiet signal's trend, or one digit, is no outlier."""
    steps = np.empty(MOST_CLIPPED - 1)
    for place in range(len(steps)):
        steps[place] = sensor.raw[place + 1] - sensor.raw[place]
    return max(CLIP_SIGMAS * sensor.sigma, CLIP_SIGMAS * abs(median(steps)), sensor.resolution)


@kernel
def _median_start(window: Floats) -> None:
    """Give each outlier its neighbours' median. To filter every reading would hide the noise, and raise alarms."""
    size = len(window)
    medians, steps = np.empty(size), np.empty(size - 1)
    for place in range(size):
        middle = min(max(place, 2), size - 3)
        medians[place] = median(window[middle - 2 : middle + 3])
        if place:
            steps[place - 1] = abs(window[place] - window[place - 1])
    reach = CLIP_SIGMAS * MAD_TO_SIGMA * median(steps) / math.sqrt(2)
    for place in range(size):
        if abs(window[place] - medians[place]) > reach:
            window[place] = medians[place]


@kernel
def _push(values: Floats, value: float) -> None:
    for place in range(len(values) - 1):
        values[place] = values[place + 1]
    values[-1] = value


@kernel
def _weigh(window: Floats, weights: Floats) -> float:
    """The weights sum to 1, so taking them about the newest value returns a constant exactly."""
    total = 0.0
    for place in range(len(window)):
        total += weights[place] * (window[place] - window[-1])
    return window[-1] + total
