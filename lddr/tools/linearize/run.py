"""A plant's steady state, and its linear models there as python-control systems."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lddr.arguments import time_span
from lddr.arrays import Floats
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.state_space import matrices_at
from lddr.errors import OptionError, listing
from lddr.estimation.kalman.sampling import zero_order_hold
from lddr.model.condition import sides, truth
from lddr.model.expression import Number
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model
from lddr.tools.linearize.assessment import assess
from lddr.tools.linearize.operating_point import operating_point
from lddr.tools.linearize.reduction import Group, reduce_states, reduction_lines
from lddr.tools.linearize.result import Linearization

if TYPE_CHECKING:
    from control import StateSpace


def linearize(
    model: ModelSource,
    interval: float | None = None,
    *,
    at: Mapping[str, float] | None = None,
    lump: Iterable[Group] = (),
    fast: Iterable[str] = (),
    slow: Iterable[str] = (),
) -> Linearization:
    """Linearise at the steady state nearest to the `nominal` values that has the values in `at`.

    `interval` is the sampling time in the model's time unit; by default, a quarter of the fastest time constant.
    Each group of states in `lump` becomes one, those in `fast` settle at once, and those in `slow` stay still.
    """
    if interval is not None:
        time_span("interval", interval)
    model, route_notes = _with_routes_set(load_model(model), at or {})
    dynamics = Dynamics(model)
    point, is_steady, notes = operating_point(dynamics, {} if at is None else at)
    notes += route_notes
    if model.delays:
        notes.append(f"These matrices have no dead time: they leave out {listing(d.text for d in model.delays)}.")
    if model.has_conditions:
        notes.append(
            f"They are for the times when all balances hold: {listing(b.name for b in model.balances if b.when)} too."
        )
    full = _continuous(dynamics, point, is_steady)
    system = reduce_states(full, lump=lump, fast=fast, slow=slow)
    if system.nstates < full.nstates:
        notes += reduction_lines(full, system, model.time_unit)
    if unknown := [model.names[i] for i in dynamics.roles.inputs if not model.measured[i]]:
        notes.append(f"Observability below takes every input as known, but nothing measures {listing(unknown)}.")

    assessment = assess(system)
    advised = assessment.sampling_time[0]
    step = float(interval or (f"{advised:.2g}" if math.isfinite(advised) else 1.0))
    sampled = _stepped(system, step, *zero_order_hold(system.A, system.B, step))
    first_order = _stepped(system, step, np.eye(system.nstates) + step * system.A, step * system.B)
    if assessment.stability == "stable" and np.abs(1 + step * assessment.poles).max(initial=0) >= 1:
        notes.append(f"At an interval of {step:g} {model.time_unit} the first-order model is unstable. Use Φ and Γ.")
    values = pd.Series(point, list(model.names))
    return Linearization(model, values, is_steady, step, system, sampled, first_order, assessment, notes)


def _with_routes_set(model: Model, at: Mapping[str, float]) -> tuple[Model, list[str]]:
    """One set of matrices holds for one line-up only."""
    if not model.routes:
        return model, []
    values = {v.name: np.float64(at.get(v.name, np.nan if v.nominal is None else v.nominal)) for v in model.variables}
    positions = {}
    for route in model.routes:
        names, definitions = model.inputs_of(sides(route.condition))
        positions[route] = float(truth(route.condition, model.values_from(values, definitions)))
        if math.isnan(positions[route]):
            raise OptionError(f"{model.source}: the matrices depend on {route.text}. Give {listing(names)} with --at.")
    opened = listing(route.text for route, position in positions.items() if position) or "none"
    fixed = model.with_stand_ins({route: Number(position) for route, position in positions.items()}, model.variables)
    return fixed, [f"These matrices are for one line-up. Its open routes: {opened}."]


def _continuous(dynamics: Dynamics, point: Floats, is_steady: bool) -> "StateSpace":
    from control import ss

    model, roles = dynamics.model, dynamics.roles
    a, b, c, d, drift = matrices_at(dynamics, point)
    outputs = np.setdiff1d(np.flatnonzero(model.measured), roles.inputs)
    states, inputs, sensors = ([model.names[i] for i in group] for group in (roles.states, roles.inputs, outputs))
    # python-control has no system without inputs, so a plant that nothing drives gets this one too.
    if not is_steady or not inputs:
        b, d, inputs = np.c_[b, drift * (not is_steady)], np.c_[d, np.zeros(len(d))], [*inputs, "1"]
    if not sensors:
        raise OptionError(f"{model.source}: no state or dependent variable is measured, so it has no output.")
    return ss(a, b, c[outputs], d[outputs], states=states, inputs=inputs, outputs=sensors)


def _stepped(system: "StateSpace", interval: float, transition: Floats, gain: Floats) -> "StateSpace":
    from control import ss

    names = {"states": system.state_labels, "inputs": system.input_labels, "outputs": system.output_labels}
    return ss(transition, gain, system.C, system.D, interval, **names)
