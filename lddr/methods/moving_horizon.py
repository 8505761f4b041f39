"""What the NDDR methods share: slide the window, solve it, report its newest row."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from lddr.arguments import whole_number
from lddr.arrays import Floats, State
from lddr.dynamics.plant import Dynamics
from lddr.errors import OptionError
from lddr.estimation.mhe.problem import Solution, WindowProblem
from lddr.methods.engine import NoiseEstimatingEngine, Output, prefixed
from lddr.model.plant import Model
from lddr.signals.noise import SensorNoise

LONGEST_HORIZON = 1000


class MovingHorizon(NoiseEstimatingEngine):
    """The window holds the newest row and `horizon` earlier ones. A method overrides `solve`."""

    test_columns: Sequence[tuple[str, str]] = (("global", "chi2"), ("global", "dof"), ("solver", "failed"))

    def __init__(self, model: Model, horizon: int, slopes: int = 0, always_estimate_noise: bool = False) -> None:
        super().__init__(model)
        self.warm_up_rows = rows = whole_number("horizon", horizon, 1, LONGEST_HORIZON) + 1
        self.problem = WindowProblem(Dynamics(model), slopes)
        self.window = self.problem.empty_window(rows)
        self.noise = SensorNoise(model, always_estimate_noise)
        self.counts = np.zeros(3, dtype=np.int64)  # windows: in all, failed, and that left a variable open

    def solve(self, tests: Floats) -> Solution | None:
        """Solve the window, which has just slid. `tests` is the row of any test columns that the method adds."""
        return self.problem.solve(self.window)

    def process(self, times: Floats, readings: Floats) -> Output:
        window, sigmas = self.window, self.noise.process(times, readings)
        estimates, std = np.full((2, *readings.shape), np.nan)
        tests = np.full((len(times), len(self.test_columns)), np.nan)
        for row, time in enumerate(times):
            window.slide(time, readings[row], sigmas[row])
            np.copyto(window.sigmas, sigmas[row], where=self.noise.is_estimated)  # the latest estimate is the best
            solution = self.solve(tests[row, 3:])
            if solution is None:
                window.values[:], window.std[:], tests[row, 2] = np.nan, np.nan, 1
            else:
                window.values[window.filled], window.std[:] = solution.values, solution.std
                estimates[row], std[row], tests[row, :3] = solution.estimates, solution.std, (*solution[3:], 0)
            self._count(solution)
        return Output(estimates, std, tests)

    def get_state(self) -> State:
        stages = prefixed("window", self.window.get_state()) | prefixed("noise", self.noise.get_state())
        return stages | {"counts": self.counts}

    def notes(self) -> list[str]:
        windows, failed, left_open = self.counts.tolist()
        notes = self.problem.dynamics.structure.notes(self.model.names)
        if failed:
            notes.append(
                f"{failed} of {windows} windows did not converge. Their rows are blank, and flagged in the test "
                "'solver, failed'. Check the model's bounds and sigmas there, or try a shorter horizon."
            )
        if left_open:
            notes.append(f"{left_open} of {windows} windows had too few readings for some variable, left blank there.")
        return notes

    def _count(self, solution: Solution | None) -> None:
        self.counts[0] += 1
        if solution is None:
            self.counts[1] += 1
        elif np.count_nonzero(np.isnan(solution.std) != self.problem.dynamics.structure.undeterminable):
            self.counts[2] += 1


def sigma_limit(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise OptionError(f"threshold is {value!r}. Give a number of standard deviations above 0, such as 3.")
    return float(value)
