"""The matrices of a plant's small departures from one point."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from lddr.arrays import Floats
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.tangent import Tangent
from lddr.errors import ModelError, listing
from lddr.model.elimination import CANCELLED


class Matrices(NamedTuple):
    """dx/dt = a x + b u + drift, and every variable is c x + d u, with x and u as in `Dynamics.roles`.

    Where a balance also holds an input's rate, x is the state less the part that follows that input at once.
    """

    a: Floats
    b: Floats
    c: Floats
    d: Floats
    drift: Floats


def matrices_at(dynamics: Dynamics, point: Floats) -> Matrices:
    Tangent(dynamics.symbols, point)  # which refuses a point with no finite slope
    states, inputs = dynamics.roles.states, dynamics.roles.inputs
    drift, by_values, by_rates, algebra = _slopes(dynamics, point)
    follows = _following(dynamics, algebra)
    c, d = follows[:, states], follows[:, inputs]
    storage = np.eye(len(states)) - by_rates @ c
    parts = (by_values @ c, by_values @ d, by_rates @ d, drift)
    a, b, at_once, drift = (np.linalg.solve(storage, part).astype(float) for part in parts)
    return Matrices(a, b + a @ at_once, c, d + c @ at_once, drift.ravel())


def _slopes(dynamics: Dynamics, point: Floats) -> list[Floats]:
    """The states' rates, their Jacobians by the values and by the other rates, and the algebraic balances'."""
    symbols = dynamics.symbols
    rates, constraints = dynamics.exact_equations
    parts = [ca.jacobian(rates, symbols.values), ca.jacobian(rates, symbols.rates)]
    parts = [rates, *parts, ca.jacobian(constraints, symbols.values)]
    return [part.full() for part in ca.Function("slopes", [symbols.values, symbols.rates], parts)(point, 0)]


def _following(dynamics: Dynamics, algebra: Floats) -> Floats:
    """How every variable follows the states and inputs."""
    model, roles = dynamics.model, dynamics.roles
    follows, (defining, ties) = np.eye(len(model.names)), np.split(algebra, [len(roles.dependents)])
    try:
        follows[roles.dependents] = -np.linalg.solve(defining[:, roles.dependents], defining)
    except np.linalg.LinAlgError:
        raise ModelError(
            f"{model.source}: at this point the balances do not determine all of "
            f"{listing(model.names[i] for i in roles.dependents)}. Choose a point where no flow is zero."
        ) from None
    follows[:, roles.dependents] = 0
    binds = np.abs(ties @ follows) > CANCELLED * (np.abs(ties) @ np.abs(follows))
    for balance, bound in zip(roles.ties, binds, strict=True):
        if bound.any():
            raise ModelError(
                f"{model.source}: balances.{model.balances[balance].name}: it ties "
                f"{listing(model.names[i] for i in np.flatnonzero(bound))} together, which a state-space model cannot "
                "express. Write the balances with one of them in place of the other."
            )
    return follows
