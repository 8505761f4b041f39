"""Run a method for linear models on a nonlinear one, and say when the plant has left the linear model behind."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from lddr.arrays import Floats, State
from lddr.diagnosis.fault import ModelFinding
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.dynamics.equilibrium import settle
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.scales import generic_values
from lddr.dynamics.tangent import Tangent
from lddr.errors import listing
from lddr.methods.engine import Engine, Output, copy_state, prefixed, unprefixed
from lddr.methods.handover import Handover, Learnt
from lddr.model.plant import Model
from lddr.signals.noise import SensorNoise

_SMOOTHING = 0.05  # of the readings, so that their noise does not count as a move
_TOLERATED = 0.1  # error of a linear balance, as a share of the noise that one row of readings leaves in it
_SETTLING_ROWS = 10


class Linearised(Engine):
    """The point is the steady state nearest to `nominal`, with the first readings where a sensor has none."""

    def __init__(self, model: Model, make_engine: Callable[[Model], Engine]) -> None:
        super().__init__(model)
        self._make_engine = make_engine
        self.dynamics = Dynamics(model)
        self.noise = SensorNoise(model)
        self.point = np.zeros(len(model.names))
        self.rows = np.zeros(1, dtype=np.int64)
        self.trend = np.zeros((2, 1, len(model.names)))  # the smoothing's sums: of departures, and of their weights
        self.rows_outside = np.zeros(len(model.balances), dtype=np.int64)
        self.first_outside = np.zeros(1, dtype=np.int64)
        nominal = model.column("nominal")
        self._awaits_readings = bool(np.isnan(nominal[model.measured]).any())
        self._linearise(generic_values(model) if self._awaits_readings else self._steady_near(nominal))

    def process(self, times: Floats, readings: Floats) -> Output:
        self._start(readings[0])
        return self._watched(times, readings, self.engine.process(times, readings))

    def smooth(self, times: Floats, readings: Floats) -> Output:
        self._start(readings[0])
        return self._watched(times, readings, self.engine.smooth(times, readings))

    def get_state(self) -> State:
        return self._own_state() | prefixed("engine", self.engine.get_state())

    def set_state(self, state: State) -> None:
        copy_state(state, self._own_state())
        self._linearise(self.point.copy())
        self.engine.set_state(unprefixed("engine", state))

    def learnt(self) -> Learnt:
        learnt = self.engine.learnt()
        learnt.variables["operating_point"] = self.point
        return learnt

    def restart(self, handover: Handover) -> None:
        point = handover.learnt_by_variable("operating_point")
        self._start(np.where(np.isnan(point), handover.readings[-1], point))
        self.noise.process(handover.times, handover.readings)
        self.rows += len(handover.times)
        self.engine.restart(handover)

    def retire_sensor(self, variable: int) -> None:
        self.engine.retire_sensor(variable)

    def standing_errors(self) -> StandingErrors:
        return self.engine.standing_errors()

    def model_findings(self) -> list[ModelFinding]:
        return self.engine.model_findings()

    def untested_balances(self) -> list[str] | None:
        return self.engine.untested_balances()

    def notes(self) -> list[str]:
        if not self.first_outside[0]:
            return self.engine.notes()
        names = listing(self.model.balances[index].name for index in np.flatnonzero(self.rows_outside))
        return [
            *self.engine.notes(),
            f"The plant left the region where the linearised model holds, first at row {self.first_outside[0]}: "
            f"{names} went wrong on up to {self.rows_outside.max()} of {self.rows[0]} rows. Estimates there are "
            "off, and faults may be false. Use the method auto, or set nominal (in a comparison, --at) to where "
            "the plant runs.",
        ]

    def _own_state(self) -> State:
        names = ("point", "rows", "trend", "rows_outside", "first_outside")
        return {name: getattr(self, name) for name in names} | prefixed("noise", self.noise.get_state())

    def _steady_near(self, known: Floats) -> Floats:
        return settle(self.dynamics, known, np.zeros(len(known), dtype=bool))[0]

    def _start(self, first: Floats) -> None:
        if self._awaits_readings and not self.rows[0]:
            nominal = self.model.column("nominal")
            self._linearise(self._steady_near(np.where(np.isnan(nominal), first, nominal)))

    def _linearise(self, point: Floats) -> None:
        self.point[:] = point
        self.tangent = Tangent(self.dynamics.symbols, point)
        self.engine = self._make_engine(self.tangent.model())
        self.test_columns, self.warm_up_rows = self.engine.test_columns, self.engine.warm_up_rows
        self.can_smooth = self.engine.can_smooth  # type: ignore[misc]

    def _watched(self, times: Floats, readings: Floats, output: Output) -> Output:
        # Readings, where there are any: an estimate that obeys a wrong model may hide the move, or blame a sensor.
        departures = np.where(np.isnan(readings), output.estimates, readings) - self.point
        parts = np.array([np.nan_to_num(departures), ~np.isnan(departures)])
        (total, weight), self.trend[:] = lfilter([1.0], [1.0, _SMOOTHING - 1], parts, axis=1, zi=self.trend)
        errors = self.tangent.errors(self.point + total / np.maximum(weight, 1e-300))

        variances = np.nan_to_num(self.noise.process(times, readings)) ** 2
        slack = self.model.balance_sigmas()
        noise = np.sqrt(variances @ self.tangent.by_values.T**2 + slack**2)
        rounding = 1e-6 * np.abs(self.tangent.by_values) @ np.abs(self.point)
        numbers = self.rows[0] + 1 + np.arange(len(times))
        outside = ~(np.abs(errors) <= _TOLERATED * noise + rounding) & (numbers > _SETTLING_ROWS)[:, None]
        if outside.any() and not self.first_outside[0]:
            self.first_outside[0] = numbers[outside.any(axis=1).argmax()]
        self.rows_outside += outside.sum(axis=0)
        self.rows += len(times)
        return output
