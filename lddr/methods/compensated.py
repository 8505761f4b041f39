"""Hand the doubt of a compensation's inputs on to its meter.

A pressure that reads 1% high makes an orifice meter read 0.5% high, so the meter's `accuracy` and `sigma` have to cover
the pressure's too. By how much depends on the operating point, which only the readings tell. So the method is set up
again at the first row. Whatever more a later row needs is added to the meter's band.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY, StandingErrors
from lddr.methods.engine import Engine, Output, Wrapper, copy_state
from lddr.methods.handover import Handover
from lddr.model.plant import Model, Variable
from lddr.signals.compensation import Compensation


class Compensated(Wrapper):
    """`model` is an expanded one, and `compensation` has just been applied to each block of rows that comes here."""

    def __init__(self, model: Model, make: Callable[[Model], Engine], compensation: Compensation) -> None:
        super().__init__(model, make(model))
        self.make, self.compensation = make, compensation
        # By variable, at the first row: the accuracy and the sigma of its factor, and its reading.
        self.first = np.full((3, len(compensation.model.names)), np.nan)

    def process(self, times: Floats, readings: Floats) -> Output:
        doubts = self._doubts(readings)
        return self._widened(self.engine.process(times, readings), doubts)

    def smooth(self, times: Floats, readings: Floats) -> Output:
        doubts = self._doubts(readings)
        return self._widened(self.engine.smooth(times, readings), doubts)

    def restart(self, handover: Handover) -> None:
        self._doubts(handover.readings)
        self.engine.restart(handover)

    def standing_errors(self) -> StandingErrors:
        return self.engine.standing_errors()

    def get_state(self) -> State:
        return self.engine.get_state() | {"first_factors": self.first}

    def set_state(self, state: State) -> None:
        copy_state(state, {"first_factors": self.first})
        self._set_up()
        self.engine.set_state({name: array for name, array in state.items() if name != "first_factors"})

    def _doubts(self, readings: Floats) -> Floats:
        doubts = self.compensation.doubts()
        if np.isnan(self.first[0, 0]):
            self.first[:2], self.first[2] = doubts[:, 0], np.nan_to_num(readings[0, : doubts.shape[2]])
            self._set_up()
        return doubts

    def _set_up(self) -> None:
        if (self.first[:2] > 0).any():
            first = dict(zip(self.compensation.model.names, self.first.T.tolist(), strict=True))
            variables = (_covering(v, *first.get(v.delayed_from or v.name, (0, 0, 0))) for v in self.model.variables)
            self.engine = self.make(replace(self.model, variables=tuple(variables)))

    def _widened(self, output: Output, doubts: Floats) -> Output:
        self.test_columns, count = self.engine.test_columns, doubts.shape[2]
        excess = np.maximum(doubts[0] ** 2 - self.first[0] ** 2, 0.0) / SIGMAS_IN_ACCURACY**2
        output.std[:, :count] = np.sqrt(output.std[:, :count] ** 2 + excess * output.estimates[:, :count] ** 2)
        return output


def _covering(meter: Variable, accuracy: float, sigma: float, reading: float) -> Variable:
    """Noise that is learnt from the compensated readings has the inputs' in it already."""
    return replace(
        meter,
        gain_accuracy=math.hypot(meter.gain_accuracy, accuracy),
        sigma=meter.sigma and math.hypot(meter.sigma, sigma * reading),
        relative_sigma=meter.relative_sigma and math.hypot(meter.relative_sigma, sigma),
    )
