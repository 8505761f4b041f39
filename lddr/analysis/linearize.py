"""A plant's steady state, and its linear models there as python-control systems."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lddr.analysis.linearizing.assessment import Assessment, assess
from lddr.analysis.linearizing.operating_point import operating_point
from lddr.analysis.linearizing.reduction import Group, reduce_states, reduction_lines
from lddr.arrays import Floats
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.state_space import matrices_at
from lddr.errors import OptionError, listing
from lddr.io.atomic import atomic_path
from lddr.kalman.sampling import zero_order_hold
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model

if TYPE_CHECKING:
    from control import StateSpace

FORMAT_VERSION = 1
_MOST_PRINTED = 12  # rows or columns of a matrix


@dataclass(frozen=True, repr=False, eq=False)
class Linearization:
    """Every signal is a departure from `point`. The outputs are the measured variables that are not inputs."""

    model: Model
    point: pd.Series
    is_steady: bool  # if not, the systems have a last input, "1", which is held at 1 and carries the drift
    interval: float
    continuous: "StateSpace"
    sampled: "StateSpace"  # exact for inputs that are held over each interval
    first_order: "StateSpace"  # I + interval · A and interval · B
    assessment: Assessment  # of `continuous`
    notes: list[str]

    def __repr__(self) -> str:
        system = self.continuous
        sizes = f"{system.nstates} states, {system.ninputs} inputs, {system.noutputs} outputs"
        return f"<Linearization of {self.model.name or self.model.source}: {sizes}>"

    def __str__(self) -> str:
        system, unit = self.continuous, self.model.time_unit
        states, inputs, outputs = system.state_labels, system.input_labels, system.output_labels
        values = (f"{name} = {value:.6g}" for name, value in self.point.items())
        lines = [f"{'Steady state' if self.is_steady else 'Point'}: {listing(values, 40)}.", *self.notes, ""]
        lines += self.assessment.lines(unit, self.interval)
        for title, matrix, rows, columns in (
            ("A, of dx/dt = A x + B u", system.A, states, states),
            ("B", system.B, states, inputs),
            ("C, of y = C x + D u", system.C, outputs, states),
            ("D", system.D, outputs, inputs),
            (
                f"Φ, of x[k+1] = Φ x[k] + Γ u[k] with u held for {self.interval:g} {unit}",
                self.sampled.A,
                states,
                states,
            ),
            ("Γ", self.sampled.B, states, inputs),
            ("Φ to first order", self.first_order.A, states, states),
            ("Γ to first order", self.first_order.B, states, inputs),
        ):
            lines += _printed(title, matrix, rows, columns)
        return "\n".join(lines)

    def to_json(self) -> str:
        system = self.continuous
        content = {"format": FORMAT_VERSION, "time_unit": self.model.time_unit, "interval": self.interval}
        content |= {"point": self.point.to_dict(), "is_steady": self.is_steady}
        content |= {"states": system.state_labels, "inputs": system.input_labels, "outputs": system.output_labels}
        for form in ("continuous", "sampled", "first_order"):
            content[form] = {name: getattr(getattr(self, form), name).tolist() for name in "ABCD"}
        return json.dumps(content, ensure_ascii=False) + "\n"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the point, the signals' names and the matrices of all three systems as JSON."""
        with atomic_path(path) as draft:
            draft.write_text(self.to_json(), encoding="utf-8")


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
    if interval is not None and not (isinstance(interval, Real) and 0 < interval < math.inf):
        raise OptionError(f"interval is {interval!r}. Give a time above 0, in the model's time unit.")
    model = load_model(model)
    dynamics = Dynamics(model)
    point, is_steady, notes = operating_point(dynamics, {} if at is None else at)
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


def _printed(title: str, matrix: Floats, rows: list[str], columns: list[str]) -> list[str]:
    if not matrix.size:
        return []
    if not matrix.any():
        return ["", f"{title}: all 0"]
    if max(matrix.shape) > _MOST_PRINTED:
        return ["", f"{title}: {len(rows)} by {len(columns)}, too large to print"]
    return ["", f"{title}:", pd.DataFrame(matrix + 0.0, rows, columns).to_string(float_format="{:.5g}".format)]
