"""Put an estimate on its algebraic balances and inside its bounds."""

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.roles import least_change

_MOST_ITERATIONS = 20
_CLOSED = 1e-10  # of the residual that a change of one scale in each variable would leave


class Closer:
    """A blend of filters, each linearised, misses a curved balance slightly, and knows nothing of bounds."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.low, self.high = dynamics.model.column("min"), dynamics.model.column("max")
        balances = dynamics.model.balances
        self.exact: Ints = np.flatnonzero([not balances[b].sigma for b in dynamics.constraint_balances])

    def close(self, values: Floats, std: Floats, leaks: Floats, scale: Floats) -> tuple[Floats, bool]:
        """The nearest such values, in standard deviations, and whether they were found."""
        closed, freedom = np.clip(values, self.low, self.high), std + 1e-9 * scale
        for _ in range(_MOST_ITERATIONS if self.exact.size else 0):
            residuals, jacobian = self.dynamics.constrain(closed, leaks)
            residuals, jacobian = residuals[self.exact], jacobian[self.exact, : len(values)]
            allowed = np.abs(jacobian) @ (_CLOSED * scale + 1e-14 * np.abs(closed))
            if (np.abs(residuals) <= allowed).all():
                break
            step = freedom * least_change(jacobian * freedom, -residuals)
            inside = np.clip(closed + step, self.low, self.high)
            freedom = np.where(inside == closed + step, freedom, 0.0)
            closed = inside
        else:
            return (np.clip(values, self.low, self.high), False) if self.exact.size else (closed, True)
        return closed, True
