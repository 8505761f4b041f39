"""`huang-luo`: the pipeline of Huang and Luo, Ind. Eng. Chem. Res. 46 (2007) 8746."""

import numpy as np

from lddr.arguments import alarm_rate, whole_number
from lddr.arrays import Floats, State
from lddr.diagnosis.published import ALPHA, MEASUREMENT_ROWS, NODAL_ROWS, RuleMonitor, columns_of_tests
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
_LONGEST_TEST = 1000  # rows


class HuangLuo(NoiseEstimatingEngine):
    """The prefilter's outputs are the Kalman filter's measurements (equations 12 to 17).

    Q holds their variances (equations 19 and 20), and R the readings'. `alpha` is the level of the measurement test.
    """

    def __init__(
        self,
        model: Model,
        *,
        wavelet: str = "db6",
        window: int = 36,
        translations: int = 12,
        max_level: int = 4,
        measurement_window: int = MEASUREMENT_ROWS,
        nodal_window: int = NODAL_ROWS,
        alpha: float = ALPHA,
    ) -> None:
        super().__init__(model)
        self.prefilter = PublishedPrefilter(
            len(model.variables), wavelet=wavelet, window=window, translations=translations, max_level=max_level
        )
        self.pace, self.noise = Pace(), SensorNoise(model)
        self.filter = ConstrainedFilter(model, hold_inputs=True)
        self.monitor = RuleMonitor(
            model,
            whole_number("measurement_window", measurement_window, 1, _LONGEST_TEST),
            whole_number("nodal_window", nodal_window, 2, _LONGEST_TEST),
            alarm_rate(alpha, option="alpha"),
        )
        self.test_columns, self.warm_up_rows = columns_of_tests(model), window

    def get_state(self) -> State:
        state = self.pace.get_state() | self.prefilter.get_state() | prefixed("noise", self.noise.get_state())
        return state | prefixed("filter", self.filter.get_state()) | prefixed("monitor", self.monitor.get_state())

    def process(self, times: Floats, readings: Floats) -> Output:
        intervals, declared = self.pace.process(times), self.noise.process(times, readings)
        filtered = self.prefilter.analyse(readings, restarts=intervals.length > LONGEST_GAP * intervals.usual)
        passes = np.isnan(filtered.noise) | (declared == 0)  # while its window fills, and when it is exact
        values = np.where(passes, readings, filtered.values)
        sigmas = np.where(passes, declared, np.maximum(filtered.noise, _LEAST_OF_DECLARED * declared))
        estimates, std = self.filter.process(intervals, values, sigmas, self.prefilter.gain_at(filtered.level))
        return Output(estimates, std, *self.monitor.process(times, intervals.length, estimates, readings, sigmas))

    def restart(self, handover: Handover) -> None:
        if "window" in handover.learnt.variables:  # format 1 kept the prefilter's windows, and no rows
            windows = np.ascontiguousarray(handover.learnt.variables["window"].T)
            self.prefilter.analyse(windows, restarts=np.zeros(len(windows), dtype=bool))
        self.monitor.warm_up.skip(handover.learnt_by_variable("noise"))
        super().restart(handover)
        # Until the nodal test's window has filled, a state would seem to trip alone.
        waiting = self.monitor.warm_up.waiting
        np.maximum(waiting, self.monitor.nodal_rows - len(handover.times), out=waiting)
        self.filter.take_over(handover.estimates, handover.std, handover.learnt.variables.get("covariance"))
        self.monitor.adopt(handover.active, handover.next_id, handover.times[-1], len(handover.times))

    def notes(self) -> list[str]:
        return self.filter.notes()
