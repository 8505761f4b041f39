"""Run a method on the outputs of a wavelet prefilter."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.errors import OptionError
from lddr.estimation.kalman.pace import Pace
from lddr.methods.engine import Engine, NoiseEstimatingEngine, Output, Wrapper, copy_state, prefixed, unprefixed
from lddr.methods.handover import Handover
from lddr.model.plant import Model
from lddr.signals.noise import SensorNoise
from lddr.signals.wavelets.prefilters import LONGEST_GAP, make_prefilter


class Prefiltered(Wrapper):
    """The method runs twice: on the filtered readings for the estimates, and on the raw ones for all else.

    Filtered readings lag, and their errors last for many rows, so neither the method's tests nor its band would hold
    on them. The raw run's estimate has no such lag, and has the variance s². So if the two estimates are d apart,
    d² − s² estimates the filtered one's squared error. Its variance is given as that, but as no less than s².
    """

    def __init__(self, model: Model, make: Callable[[Model], Engine], prefilter: str) -> None:
        if model.has_conditions:
            raise OptionError(
                f"{model.source}: a prefilter would blur the moment of a `when` or an on(). Leave prefilter out."
            )
        self.prefilter, self.pace = make_prefilter(len(model.variables), prefilter), Pace()
        super().__init__(model, make(model))
        self.on_filtered, self.warm_up_rows = make(model), max(self.warm_up_rows, self.prefilter.warm_up_rows)
        self.noise = _NoiseOfRawReadings(model)
        if isinstance(self.on_filtered, NoiseEstimatingEngine):
            self.noise.is_estimated, self.on_filtered.noise = self.on_filtered.noise.is_estimated, self.noise
        self.is_exact = model.column("sigma") == 0

    def process(self, times: Floats, readings: Floats) -> Output:
        return _joined(
            self.engine.process(times, readings), self.on_filtered.process(times, self._filter(times, readings))
        )

    def smooth(self, times: Floats, readings: Floats) -> Output:
        return _joined(
            self.engine.smooth(times, readings), self.on_filtered.smooth(times, self._filter(times, readings))
        )

    def get_state(self) -> State:
        runs = prefixed("raw", self.engine.get_state()) | prefixed("filtered", self.on_filtered.get_state())
        return runs | self._own_state()

    def set_state(self, state: State) -> None:
        copy_state(state, self._own_state())
        self.engine.set_state(unprefixed("raw", state))
        self.on_filtered.set_state(unprefixed("filtered", state))

    def restart(self, handover: Handover) -> None:
        self.engine.restart(handover)
        self.on_filtered.restart(replace(handover, readings=self._filter(handover.times, handover.readings)))

    def standing_errors(self) -> StandingErrors:
        return self.engine.standing_errors()

    def retire_sensor(self, variable: int) -> None:
        self.engine.retire_sensor(variable)
        self.on_filtered.retire_sensor(variable)

    def _own_state(self) -> State:
        return self.pace.get_state() | prefixed("prefilter", self.prefilter.get_state())

    def _filter(self, times: Floats, readings: Floats) -> Floats:
        intervals, self.noise.readings = self.pace.process(times), readings
        filtered = self.prefilter.analyse(readings, restarts=intervals.length > LONGEST_GAP * intervals.usual)
        return np.where(self.is_exact, readings, filtered.values)


def _joined(raw: Output, filtered: Output) -> Output:
    estimates = np.where(np.isnan(filtered.estimates + raw.estimates), raw.estimates, filtered.estimates)
    std = np.sqrt(np.maximum(raw.std**2, (estimates - raw.estimates) ** 2 - raw.std**2))
    return raw._replace(estimates=estimates, std=std)


class _NoiseOfRawReadings(SensorNoise):
    """Filtered readings hide their sensor's noise, so this looks at the raw ones, whatever it is given."""

    readings: Floats

    def process(self, times: Floats, readings: Floats) -> Floats:
        return super().process(times, self.readings)
