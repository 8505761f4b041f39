"""A model's balances as CasADi expressions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from lddr.arrays import Bools, Floats
from lddr.errors import ModelError, nearest
from lddr.model.expression import FUNCTIONS, Rate
from lddr.model.plant import Model

# A root is rounded off within this share of its argument's scale from zero, and a logarithm floored at the second.
_ROOT_MARGIN = 1e-2
_LOG_MARGIN = 1e-8
_TINY = 1e-280


class Symbols:
    """`residuals` are each balance's left side minus its right, less its leak: zero on the true plant.

    They stay finite when noise takes the argument of a root or logarithm below zero. A root is continued as
    an odd function, with a finite slope at zero. "Near zero" is judged by `scale`, so units do not matter.
    """

    def __init__(self, model: Model, parameters: Sequence[str] = ()) -> None:
        for name in parameters:
            if name not in model.parameters:
                raise ModelError(f"{model.source}: there is no parameter {name!r}.{nearest(name, model.parameters)}")
        self.model = model
        self.values, self.rates, self.scale = (ca.SX.sym(name, len(model.names)) for name in ("y", "dy", "scale"))
        self.leaks = ca.SX.sym("leak", len(model.balances))
        self.parameters = ca.SX.sym("parameter", len(parameters))
        self.parameter_values = np.array([model.parameters[name] for name in parameters], dtype=float)

        known = ca.vertsplit(ca.vertcat(self.values, self.parameters))
        values = dict(zip((*model.names, *parameters), known, strict=True))
        rates = dict(zip(model.names, ca.vertsplit(self.rates), strict=True))
        written = ca.vertcat(ca.SX(0, 1), *model.residuals(values, rates, self._functions()))
        self.storage = ca.jacobian(written, self.rates)
        self._refuse_nonlinear_rates()
        arguments = [self.values, self.rates, self.parameters, self.scale]
        self.written = ca.Function("written", arguments, [written])
        self._linearised = ca.Function(
            "balances", arguments, [written, ca.jacobian(written, self.values), self.storage]
        )
        self.residuals = written - self._leak_signs() * self.leaks

    def linearised(self, values: Floats, rates: Floats, scale: Floats) -> tuple[Floats, Floats, Floats]:
        """Left sides minus right sides, and their Jacobians by the values and by the rates."""
        residuals, by_values, by_rates = self._linearised(values, rates, self.parameter_values, scale)
        return residuals.full().ravel(), by_values.full(), by_rates.full()

    def pattern(self, output: int) -> Floats:
        """Ones where that output of `linearised` is not zero everywhere."""
        return ca.DM(self._linearised.sparsity_out(output), 1.0).full()

    @property
    def is_algebraic(self) -> Bools:
        """By balance: it has no `d()`."""
        return self.pattern(2).sum(axis=1) == 0

    def _refuse_nonlinear_rates(self) -> None:
        for row, balance in enumerate(self.model.balances):
            if ca.depends_on(self.storage[row, :], self.rates):
                raise ModelError(
                    f"{self.model.source}: balances.{balance.name}: d() stands inside a function, or multiplies "
                    "another d(). Give the rate a variable and a balance of its own, such as v = d(h)."
                )

    def _leak_signs(self) -> Floats:
        """As in `LinearForm`: a loss is positive, whichever side the storage is written on."""
        model, signs = self.model, np.ones(len(self.model.balances))
        point = generic_values(model)
        storage = self.linearised(point, 0 * point, 0 * point)[2]
        for row in range(len(signs)):
            columns = [model.names.index(term.name) for term in model.terms(row) if isinstance(term, Rate)]
            signs[row] = next((-np.sign(value) for value in storage[row, columns] if abs(value) > 0), 1.0)
        return signs

    def _functions(self) -> dict[str, Callable[..., Any]]:
        symbolic = {name: getattr(ca, name) for name in ("exp", "sin", "cos", "tan", "tanh")}
        symbolic |= {"abs": ca.fabs, "min": ca.fmin, "max": ca.fmax, "pow": self._power, "log": self._log}
        symbolic |= {"sqrt": self._root, "log10": lambda x: self._log(x) / math.log(10)}
        return {name: partial(_on_either, FUNCTIONS[name], symbolic[name]) for name in FUNCTIONS}

    def _squared_scale(self, x: ca.SX) -> ca.SX:
        return ca.sumsqr(ca.jacobian(x, self.values).T * self.scale)

    def _rounded_square(self, x: ca.SX) -> ca.SX:
        return x * x + _ROOT_MARGIN**2 * self._squared_scale(x) + _TINY

    def _root(self, x: ca.SX) -> ca.SX:
        return x / ca.sqrt(ca.sqrt(self._rounded_square(x)))

    def _power(self, base: Any, exponent: Any) -> ca.SX:
        if not isinstance(base, ca.SX) or (not isinstance(exponent, ca.SX) and float(exponent).is_integer()):
            return ca.SX(base) ** exponent
        return base * self._rounded_square(base) ** ((exponent - 1) / 2)

    def _log(self, x: ca.SX) -> ca.SX:
        return ca.log(ca.fmax(x, _LOG_MARGIN * ca.sqrt(self._squared_scale(x) + _TINY)))


def _on_either(numeric: Callable[..., float], symbolic: Callable[..., ca.SX], *arguments: Any) -> Any:
    return (symbolic if any(isinstance(argument, ca.SX) for argument in arguments) else numeric)(*arguments)


def generic_values(model: Model) -> Floats:
    """A point with no coincidences, near `nominal` where there is one: ranks there are the plant's usual ones."""
    draw = np.random.default_rng(0).uniform(0.3, 0.7, len(model.names))
    nominal, low, high = (model.column(key) for key in ("nominal", "min", "max"))
    values = np.where(np.abs(nominal) > 0, nominal * (0.95 + 0.1 * draw), 1 + draw)
    with np.errstate(invalid="ignore"):
        one_sided = np.where(np.isfinite(low), low + draw * (1 + np.abs(low)), high - draw * (1 + np.abs(high)))
        inside = np.where(np.isfinite(high - low), low + draw * (high - low), one_sided)
    return np.where((low < values) & (values < high), values, inside)


def declared_scale(model: Model) -> Floats:
    """The least change in each variable that matters, as far as the model file tells; else 0."""
    nominal = np.abs(model.column("nominal"))
    scale = np.zeros(len(nominal))
    for guess in (1e-3 * nominal, model.column("relative_sigma") * nominal, model.column("sigma")):
        scale = np.where(guess > 0, guess, scale)
    return scale
