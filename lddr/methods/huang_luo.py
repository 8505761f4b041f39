"""`huang-luo`: the pipeline of Huang and Luo, Ind. Eng. Chem. Res. 46 (2007) 8746."""

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis.published import NODAL_ROWS, RuleMonitor, columns_of_tests
from lddr.estimation.kalman.constrained import ConstrainedFilter
from lddr.estimation.kalman.pace import Pace
from lddr.methods.engine import NoiseEstimatingEngine, Output, prefixed
from lddr.methods.handover import Handover
from lddr.model.plant import Model
from lddr.signals.noise import SensorNoise
from lddr.signals.wavelets.prefilters import LONGEST_GAP
from lddr.signals.wavelets.published import PublishedPrefilter

# The paper estimates every sigma. Readings that show less noise than this share of the declared one are not believed.
_LEAST_OF_DECLARED = 0.5


class HuangLuo(NoiseEstimatingEngine):
    """The prefilter's outputs are the Kalman filter's measurements. Q holds their variances, and R the readings'."""

    def __init__(
        self, model: Model, *, wavelet: str = "db6", window: int = 36, translations: int = 12, max_level: int = 4
    ) -> None:
        super().__init__(model)
        self.prefilter = PublishedPrefilter(
            len(model.variables), wavelet=wavelet, window=window, translations=translations, max_level=max_level
        )
        self.pace, self.noise = Pace(), SensorNoise(model)
        self.filter, self.monitor = ConstrainedFilter(model, hold_inputs=True), RuleMonitor(model)
        self.test_columns = columns_of_tests(model)

    def get_state(self) -> State:
        state = self.pace.get_state() | self.prefilter.get_state() | prefixed("noise", self.noise.get_state())
        return state | prefixed("filter", self.filter.get_state()) | prefixed("monitor", self.monitor.get_state())

    def process(self, times: Floats, readings: Floats) -> Output:
        intervals, declared = self.pace.process(times), self.noise.process(times, readings)
        filtered = self.prefilter.analyse(readings, restarts=intervals.length > LONGEST_GAP * intervals.usual)
        passes = np.isnan(filtered.sigma) | (declared == 0)  # while its window fills, and when it is exact
        values = np.where(passes, readings, filtered.values)
        sigmas = np.where(passes, declared, np.maximum(filtered.sigma, _LEAST_OF_DECLARED * declared))
        estimates, std = self.filter.process(intervals, values, sigmas, filtered.gain)
        return Output(estimates, std, *self.monitor.process(times, intervals.length, estimates, readings, sigmas))

    def restart(self, handover: Handover) -> None:
        if "window" in handover.learnt.variables:  # format 1 kept the prefilter's windows, and no rows
            self.prefilter.process(np.ascontiguousarray(handover.learnt.variables["window"].T))
        self.monitor.warm_up.skip(handover.learnt_by_variable("noise"))
        super().restart(handover)
        # Until the nodal test's window has filled, a state would seem to trip alone.
        np.maximum(self.monitor.warm_up.waiting, NODAL_ROWS - len(handover.times), out=self.monitor.warm_up.waiting)
        self.filter.take_over(handover.estimates, handover.std, handover.learnt.variables.get("covariance"))
        self.monitor.episodes.adopt(handover.active, handover.next_id, handover.times[-1], len(handover.times))

    def notes(self) -> list[str]:
        return self.filter.notes()
