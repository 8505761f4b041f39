"""`hybrid`: a steady-state reconciliation while the plant rests, and a linear model while it moves (Moreno 2010)."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from lddr.arguments import whole_number
from lddr.arrays import Floats, State
from lddr.dynamics.plant import Dynamics
from lddr.errors import OptionError, listing
from lddr.estimation.mhe.problem import Solution, WindowProblem
from lddr.methods.engine import prefixed
from lddr.methods.moving_horizon import LONGEST_HORIZON, MovingHorizon
from lddr.model.loading import load_model, parse_model
from lddr.model.plant import Model
from lddr.signals.steady import SHORTEST_WINDOW, SteadyDetector

_LARGE_MOVE = 3.0  # standard deviations from where the plant was linearised
_DOUBT = 0.05  # the share of truly steady windows that fit so much worse at rest that they are not believed


class Hybrid(MovingHorizon):
    """The test "steady" is 1 in the rows that were reconciled as a steady state.

    `linear_model` serves in transients: a model or its file, such as `lddr.identify` makes. Without one, the
    balances are linearised along the last window's solution, and again after a large move. `steady_window` is
    how many readings the detector looks at, for all variables or for each.
    """

    def __init__(
        self, model: Model, *, horizon: int = 10, steady_window: int | list[int] = 30, linear_model: Any = None
    ) -> None:
        super().__init__(model, horizon)
        moving = self.problem.dynamics
        self.resting = WindowProblem(moving, at_rest=True)
        if linear_model is not None:
            linear = _load(linear_model)
            self.stored_options = {"linear_model": {"text": linear.text}}
            moving = Dynamics(_with_balances_of(linear, model))
        self.moving = WindowProblem(moving, tolerance=_LARGE_MOVE**2)
        for rows in np.ravel(np.array(steady_window, dtype=object)):
            whole_number("steady_window", rows, SHORTEST_WINDOW, 10 * LONGEST_HORIZON)
            self.warm_up_rows = max(self.warm_up_rows, rows)
        self.detector = SteadyDetector(model.column("sigma"), steady_window)
        self.dearest_rest = chdtri(max(len(moving.roles.states), 1), _DOUBT)
        self.test_columns = (*self.test_columns, ("steady", "plant"))

    def solve(self, tests: Floats) -> Solution | None:
        is_steady = self.detector.process(self.window.times[-1:], self.window.readings[-1:]).plant[0]
        moving, resting = self.moving.solve(self.window), self.resting.solve(self.window) if is_steady else None
        # A slow transient looks level to the detector, but its flows do not balance.
        if resting is not None and moving is not None and resting.chi2 - moving.chi2 > self.dearest_rest:
            resting = None
        tests[0] = resting is not None
        return resting or moving

    def get_state(self) -> State:
        return super().get_state() | prefixed("detector", self.detector.get_state())


def _load(source: Any) -> Model:
    source = getattr(source, "model", source)  # what `lddr.identify` returns
    if isinstance(source, Mapping) and isinstance(source.get("text"), str):  # as a checkpoint holds it
        return parse_model(source["text"], "linear_model")
    if not isinstance(source, Model | str | os.PathLike):
        raise OptionError(f"linear_model is {source!r}. Give a model or its file, such as lddr identify writes.")
    return load_model(source)


def _with_balances_of(linear: Model, model: Model) -> Model:
    """The plant's own sensors, bounds and correlations, under the linear model's balances."""
    problem = None
    if strangers := [name for name in linear.names if name not in model.names]:
        problem = f"{model.source} has no variable {listing(strangers)}"
    elif absent := [name for name in model.states if name not in linear.names]:
        problem = f"it lacks the state {listing(absent)}"
    elif not linear.is_linear:
        problem = "it is not linear"
    elif linear.time_unit != model.time_unit:
        problem = f"its time_unit is {linear.time_unit!r}, and the plant's is {model.time_unit!r}"
    if problem:
        raise OptionError(f"linear_model ({linear.source}): {problem}. Identify it with the plant's model as --model.")
    return replace(linear, variables=model.variables, correlations=model.correlations)
