"""A model's balances as CasADi expressions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from lddr.arrays import Bools, Floats
from lddr.dynamics.scales import LOG_MARGIN, ROOT_MARGIN, TINY, generic_values
from lddr.dynamics.tape import Tape
from lddr.errors import ModelError, nearest
from lddr.model.expression import FUNCTIONS, Rate
from lddr.model.plant import Model
from lddr.model.steam import steam_functions

# In the order of the tape's codes.
_NAMES = (
    "MUL ADD SUB DIV NEG SQ TWICE INV ASSIGN SQRT EXP LOG POW SIN COS TAN TANH FABS SIGN FMIN FMAX "
    "LT LE EQ NE NOT AND OR IF_ELSE_ZERO"
)
_CODES = {getattr(ca, f"OP_{name}"): code for code, name in enumerate(_NAMES.split())}
_CODES[ca.OP_CONSTPOW] = _CODES[ca.OP_POW]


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
        symbolic |= steam_functions(ca.log, ca.sqrt)
        return {name: partial(_on_either, FUNCTIONS[name], symbolic[name]) for name in FUNCTIONS}

    def _squared_scale(self, x: ca.SX) -> ca.SX:
        return ca.sumsqr(ca.jacobian(x, self.values).T * self.scale)

    def _rounded_square(self, x: ca.SX) -> ca.SX:
        return x * x + ROOT_MARGIN**2 * self._squared_scale(x) + TINY

    def _root(self, x: ca.SX) -> ca.SX:
        return x / ca.sqrt(ca.sqrt(self._rounded_square(x)))

    def _power(self, base: Any, exponent: Any) -> ca.SX:
        if not isinstance(base, ca.SX) or (not isinstance(exponent, ca.SX) and float(exponent).is_integer()):
            return ca.SX(base) ** exponent
        return base * self._rounded_square(base) ** ((exponent - 1) / 2)

    def _log(self, x: ca.SX) -> ca.SX:
        return ca.log(ca.fmax(x, LOG_MARGIN * ca.sqrt(self._squared_scale(x) + TINY)))


def _on_either(numeric: Callable[..., float], symbolic: Callable[..., ca.SX], *arguments: Any) -> Any:
    return (symbolic if any(isinstance(argument, ca.SX) for argument in arguments) else numeric)(*arguments)


def record(arguments: ca.SX, values: ca.SX, differentiated: int) -> Tape:
    """Tape `values` and their derivatives by the first `differentiated` of `arguments`."""
    jacobian = ca.jacobian(values, arguments[:differentiated])
    outputs = ca.densify(ca.vertcat(values, *(jacobian.nz[k] for k in range(jacobian.nnz()))))
    function = ca.Function("tape", [arguments], [ca.cse(outputs)])
    cells, steps = [0.0] * arguments.numel(), []
    cell_of: dict[int, int] = {}  # CasADi reuses its registers; here every result keeps a cell of its own
    results = np.zeros(outputs.numel(), dtype=np.uint32)
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        operands, target = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_INPUT:
            cell_of[target[0]] = operands[1]
        elif operation == ca.OP_OUTPUT:
            results[target[1]] = cell_of[operands[0]]
        else:
            if operation != ca.OP_CONST:
                steps.append((_CODES[operation], len(cells), cell_of[operands[0]], cell_of[operands[-1]]))
            cell_of[target[0]] = len(cells)
            cells.append(function.instruction_constant(k) if operation == ca.OP_CONST else 0.0)
    count = values.numel()
    entries = np.column_stack([*jacobian.sparsity().get_triplet(), results[count:]]).astype(np.uint32)
    return Tape(np.array(steps, dtype=np.uint32).reshape(-1, 4), np.array(cells), results[:count], entries)
