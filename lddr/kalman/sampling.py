"""Exact sampling of linear plants, with the inputs held over each interval."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import expm, matrix_balance

from lddr.arrays import Floats
from lddr.kalman.continuous import continuous_plant
from lddr.model.plant import Model

if TYPE_CHECKING:
    from control import StateSpace


def zero_order_hold(dynamics: Floats, inputs: Floats, interval: float) -> tuple[Floats, Floats]:
    """Φ and Γ of x[k+1] = Φ x[k] + Γ u[k], for dx/dt = A x + B u.

    Both are read from exp([[A, B], [0, 0]] · interval), since A⁻¹ (Φ − I) B fails for a tank, whose A is singular.
    """
    size, count = inputs.shape
    joint = np.zeros((size + count, size + count))
    joint[:size] = np.c_[dynamics, inputs] * interval
    step = _exponential(joint)
    return step[:size, :size], step[:size, size:]


def sampled_system(model: Model, interval: float) -> "StateSpace":
    """The augmented model that the filters run on, as a python-control system.

    Every variable is a state and every sensor an output. The one input, held at 1, carries the balances' constants.
    """
    from control import ss

    plant, count = continuous_plant(model.linear, model.measured), len(model.names)
    transition, forcing = zero_order_hold(plant.dynamics[:count, :count], plant.forcing[:count, None], interval)
    sensors = [variable.name for variable in model.variables if variable.measured]
    outputs = np.eye(count)[model.measured]
    return ss(transition, forcing, outputs, 0, interval, states=list(model.names), inputs=["one"], outputs=sensors)


def _exponential(matrix: Floats) -> Floats:
    """Accurate in each entry whatever the units, and exactly 0 where one variable cannot reach another."""
    reaches = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    if not matrix.any():
        return reaches.astype(float)
    while not np.array_equal(further := reaches @ reaches.astype(float) > 0, reaches):
        reaches = further
    balanced, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    return np.where(reaches, expm(balanced) * scale[:, None] / scale, 0.0)
