"""Write a tape by doing arithmetic on `Traced` numbers, each of which carries its own sparse derivatives.

The cost is in step with the Jacobian's entries. CasADi's is quadratic in a plant with a header and a common feed.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lddr.dynamics import tape as op
from lddr.dynamics.scales import LOG_MARGIN, ROOT_MARGIN, TINY
from lddr.model.expression import FUNCTIONS
from lddr.model.steam import steam_functions

_FOLDED = {op.MUL: operator.mul, op.ADD: operator.add, op.SUB: operator.sub}


class Recorder:
    """A tape in the making. Its first cells are the `arguments`, and then a scale for each of the first `scaled`."""

    def __init__(self, arguments: int, scaled: int) -> None:
        self.cells = [0.0] * (arguments + scaled)
        self.scales = range(arguments, arguments + scaled)
        self.steps: dict[tuple[int, int, int], int] = {}  # (operation, operands) → result, so none is done twice
        self.constants: dict[float, int] = {}
        self.is_constant: set[int] = set()
        self.negated: dict[int, int] = {}
        self.one = self.constant(1.0)
        self.arguments = [Traced(self, cell, {cell: self.one}) for cell in range(arguments)]

    def constant(self, value: float) -> int:
        if value not in self.constants:
            self.constants[value] = len(self.cells)
            self.is_constant.add(len(self.cells))
            self.cells.append(value)
        return self.constants[value]

    def traced(self, value: "Traced | float") -> "Traced":
        return value if isinstance(value, Traced) else Traced(self, self.constant(float(value)), {})

    def step(self, operation: int, a: int, b: int | None = None) -> int:
        """The cell that holds an operation's result."""
        b = a if b is None else b
        if operation == op.MUL and self.one in (a, b):
            return a + b - self.one
        if operation in _FOLDED and a in self.is_constant and b in self.is_constant:
            return self.constant(_FOLDED[operation](self.cells[a], self.cells[b]))
        if operation == op.NEG and a in self.is_constant:
            return self.constant(-self.cells[a])
        if operation == op.ADD and b in self.negated:
            operation, b = op.SUB, self.negated[b]
        cell = self.steps.setdefault((operation, a, b), len(self.cells))
        if cell == len(self.cells):
            self.cells.append(0.0)
            if operation == op.NEG:
                self.negated[cell] = a
        return cell

    def finish(self, outputs: Sequence["Traced | float"], differentiated: int) -> op.Tape:
        """Tape `outputs` and their derivatives by the first `differentiated` arguments, row by row."""
        results = list(map(self.traced, outputs))
        entries = [
            (row, column, cell)
            for row, result in enumerate(results)
            for column, cell in sorted(result.slopes.items())
            if column < differentiated
        ]
        values, steps = [result.cell for result in results], []
        needed = {*values, *(cell for _, _, cell in entries)}
        for (operation, a, b), cell in reversed(self.steps.items()):
            if cell in needed:
                needed.update((a, b))
                steps.append((operation, cell, a, b))
        indices = partial(np.array, dtype=np.uint32)
        return op.Tape(
            indices(steps[::-1]).reshape(-1, 4), np.array(self.cells), indices(values), indices(entries).reshape(-1, 3)
        )


class Traced:
    """A cell of the tape, and the cell of its derivative by each argument that it depends on."""

    __slots__ = ("cell", "recorder", "slopes")
    __array_ufunc__ = None  # so that a numpy float on the left hands over to the reflected operator

    def __init__(self, recorder: Recorder, cell: int, slopes: dict[int, int]) -> None:
        self.recorder, self.cell, self.slopes = recorder, cell, slopes

    def __add__(self, other: "Traced | float") -> "Traced":
        other, one = self.recorder.traced(other), self.recorder.one
        return self._chained(self.recorder.step(op.ADD, self.cell, other.cell), (self, one), (other, one))

    def __sub__(self, other: "Traced | float") -> "Traced":
        return self + -other

    def __rsub__(self, other: float) -> "Traced":
        return -self + other

    def __mul__(self, other: "Traced | float") -> "Traced":
        other = self.recorder.traced(other)
        return self._chained(self.recorder.step(op.MUL, self.cell, other.cell), (self, other.cell), (other, self.cell))

    def __truediv__(self, other: "Traced | float") -> "Traced":
        return self * (other.unary(op.INV, lambda x, y: -(y * y)) if isinstance(other, Traced) else 1.0 / other)

    def __rtruediv__(self, other: float) -> "Traced":
        return self.recorder.traced(other) / self

    def __neg__(self) -> "Traced":
        step = partial(self.recorder.step, op.NEG)
        return Traced(self.recorder, step(self.cell), {column: step(cell) for column, cell in self.slopes.items()})

    def __ge__(self, other: "Traced | float") -> "Traced":
        """1 or 0."""
        return self._plain(self.recorder.step(op.LE, self.recorder.traced(other).cell, self.cell))

    __radd__ = __add__
    __rmul__ = __mul__

    def unary(self, operation: int, slope: Callable[["Traced", "Traced"], "Traced"]) -> "Traced":
        """y = operation(x), where dy/dx is `slope` of x and y."""
        cell = self.recorder.step(operation, self.cell)
        if not self.slopes:
            return self._plain(cell)
        return self._chained(cell, (self, slope(self._plain(self.cell), self._plain(cell)).cell))

    def maximum(self, other: "Traced") -> "Traced":
        is_first = self >= other
        cell = self.recorder.step(op.FMAX, self.cell, other.cell)
        return self._chained(cell, (self, is_first.cell), (other, (1.0 + -is_first).cell))

    def power(self, exponent: "Traced") -> "Traced":
        """A power that is not whole is continued below zero as an odd function, as in `Symbols`."""
        recorder = self.recorder
        if self.cell in recorder.is_constant:
            return _exp(exponent * _log(self))
        if exponent.cell not in recorder.is_constant or not recorder.cells[exponent.cell].is_integer():
            return self * _exp(_log(self.rounded_square()) * (exponent + -1.0) * 0.5)
        whole = recorder.cells[exponent.cell]
        if whole in (0, 1, 2, 3):
            return math.prod([self] * int(whole), start=recorder.traced(1.0))
        lower = self._plain(recorder.step(op.POW, self.cell, recorder.constant(whole - 1)))
        return self._chained(recorder.step(op.POW, self.cell, exponent.cell), (self, (lower * whole).cell))

    def squared_scale(self) -> "Traced":
        scales = self.recorder.scales
        parts = (self._plain(cell) * self._plain(scales[i]) for i, cell in self.slopes.items() if i < len(scales))
        return sum((part * part for part in parts), self.recorder.traced(TINY))

    def rounded_square(self) -> "Traced":
        return self * self + ROOT_MARGIN**2 * self.squared_scale()

    def _plain(self, cell: int) -> "Traced":
        return Traced(self.recorder, cell, {})

    def _chained(self, cell: int, *operands: tuple["Traced", int]) -> "Traced":
        """The chain rule, given each operand with the cell of the result's derivative by it."""
        step, slopes = self.recorder.step, dict[int, int]()
        for operand, outer in operands:
            for column, inner in operand.slopes.items():
                term = inner if outer == self.recorder.one else step(op.MUL, outer, inner)
                slopes[column] = step(op.ADD, slopes[column], term) if column in slopes else term
        return Traced(self.recorder, cell, slopes)


def _exp(x: Traced) -> Traced:
    return x.unary(op.EXP, lambda x, y: y)


def _log(x: Traced) -> Traced:
    return x.unary(op.LOG, lambda x, y: 1.0 / x)


def _sqrt(x: Traced) -> Traced:
    return x.unary(op.SQRT, lambda x, y: 0.5 / y)


def _sin(x: Traced) -> Traced:
    return x.unary(op.SIN, lambda x, y: _cos(x))


def _cos(x: Traced) -> Traced:
    return x.unary(op.COS, lambda x, y: -_sin(x))


def _floored_log(x: Traced) -> Traced:
    return _log(x.maximum(LOG_MARGIN * _sqrt(x.squared_scale())))


_TRACED: dict[str, Callable[..., Traced]] = {
    "sqrt": lambda x: x / _sqrt(_sqrt(x.rounded_square())),
    "exp": _exp,
    "log": _floored_log,
    "log10": lambda x: _floored_log(x) / math.log(10),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: x.unary(op.TAN, lambda x, y: 1.0 + y * y),
    "tanh": lambda x: x.unary(op.TANH, lambda x, y: 1.0 + -(y * y)),
    "abs": lambda x: x.maximum(-x),
    "min": lambda a, b: -(-a).maximum(-b),
    "max": Traced.maximum,
    "pow": Traced.power,
    **steam_functions(_log, _sqrt),
}


def _call(name: str, *arguments: Any) -> Any:
    recorder = next((argument.recorder for argument in arguments if isinstance(argument, Traced)), None)
    return _TRACED[name](*map(recorder.traced, arguments)) if recorder else FUNCTIONS[name](*arguments)


TRACED_FUNCTIONS: dict[str, Callable[..., Any]] = {name: partial(_call, name) for name in FUNCTIONS}
