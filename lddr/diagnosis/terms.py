"""The additive terms of the balances, and the parts of each result, as quantities that can be summed over time.

The total of a product is not the product of the totals. So a nonlinear term f is summed along the rows, and follows a
later correction ε of its inputs' sums to first order:

    ∫ f(x) dt ≈ ∫ f(y) dt − Σ mean(∂f/∂xᵢ) εᵢ

The mean slope is weighted by |xᵢ|, which makes this exact for a meter's gain. Inputs are numbered: the variables of
`model.expanded`, their rates, then the parameters that have an `accuracy`.
"""

import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats
from lddr.model.expression import (
    ARRAY_FUNCTIONS,
    Call,
    Expression,
    Name,
    Number,
    Product,
    Rate,
    Sum,
    evaluate,
    leaves,
    needed,
)
from lddr.model.plant import Model
from lddr.signals.compensation import Compensation

_STEP = 1e-6  # of a central difference, as a share of the value
_TINY = 1e-100  # a weight, so that an input which stays at zero still has a slope

Key = TypeVar("Key")


def differentiate(
    function: Callable[[dict[Key, Floats]], Any], point: dict[Key, Floats]
) -> tuple[Floats, list[Floats]]:
    """A function's value at each row of `point`, and its slope by each input: 0 where it has none."""
    with np.errstate(all="ignore"):
        slopes = []
        for key, x in point.items():
            step = _STEP * np.where(x == 0, 1, abs(x))
            high, low = (function(point | {key: x + side * step}) for side in (1, -1))
            slopes.append(np.nan_to_num((high - low) / (2 * step), posinf=0, neginf=0))
        value = function(point)
    return np.where(np.isfinite(value), value, np.nan), slopes


class Intervals(NamedTuple):
    """The variables between neighbouring rows, each (variables, intervals)."""

    start: Floats
    end: Floats
    rates: Floats
    point: Floats  # where the slopes are taken


class Linearised(NamedTuple):
    """By stretch of time."""

    values: Floats  # (stretches, terms) time integrals; NaN where one cannot be had
    slopes: Floats  # (stretches, entries) of the terms by their inputs, at `Terms.entries`


@dataclass(frozen=True)
class _Curved:
    term: int
    tree: Expression
    definitions: Mapping[str, Expression]
    inputs: Mapping[Name | Rate, int]
    at: int  # where its sums begin: valid time, value, each weighted slope, each weight
    condition: int  # the balance whose `when` it counts under; −1 for none


class Terms:
    """Σ sign × term = loss, for each balance. What comes in has the sign +1, and what goes out or is stored −1.

    The terms of a balance with `when` are zero while it is not met.
    """

    def __init__(self, model: Model) -> None:
        self.model = plain = model.expanded
        self.compensation = Compensation(model)
        self.is_linear = model.is_linear
        self._names = {**plain.definitions, **plain.results}
        inputs: list[Name | Rate] = [*map(Name, plain.names), *map(Rate, plain.names)]
        inputs += map(Name, plain.parameter_accuracy)
        self._inputs = {leaf: number for number, leaf in enumerate(inputs)}
        self.inputs, self._parameters_from = len(inputs), 2 * len(plain.names)
        self._parameters = {name: np.float64(value) for name, value in plain.parameters.items()}
        self._straight: list[tuple[int, int, float]] = []
        self._constants: list[float] = []
        self._curved: list[_Curved] = []
        self.width = 0  # of `sums`' answer
        rows = [(row, *term) for row in range(len(plain.balances)) for term in self._add_balance(row)]
        self.balance, self.sign, self.is_storage = (np.array([row[k] for row in rows], dtype=int) for k in range(3))
        # Each result as a formula of the terms' means, in which a term's name is its number.
        self.formulas = {name: self._formula(tree) for name, tree in plain.results.items()}
        self.count = len(self._constants)
        self.signs = csr_array((self.sign, (self.balance, np.arange(len(rows)))), (len(plain.balances), self.count))
        curved = [(each.term, number) for each in self._curved for number in each.inputs.values()]
        self.entries = np.array([entry[:2] for entry in self._straight] + curved, dtype=int).reshape(-1, 2).T
        self._factors = np.array([factor for *_, factor in self._straight])
        self._linear = csr_array((self._factors, self.entries[:, : len(self._factors)]), (self.count, self.inputs))
        self.is_curved = np.isin(np.arange(self.count), [each.term for each in self._curved])

    def sums(self, intervals: Intervals, holds: Bools, overlaps: csr_array) -> Floats:
        """(stretches, width): the nonlinear terms' time integrals. `overlaps` is (stretches, intervals), in time."""
        sums, ones = np.zeros((overlaps.shape[0], self.width)), np.ones(overlaps.shape[1])
        for curved in self._curved:
            point = self._at(curved, intervals.point, intervals.rates)
            fallback, slopes = differentiate(partial(self._evaluate, curved), point)
            value = self._value(curved, intervals)
            value = np.where(np.isfinite(value), value, fallback)
            is_plain = (number < len(intervals.point) for number in curved.inputs.values())
            weights = [abs(x) + _TINY if plain else ones for x, plain in zip(point.values(), is_plain, strict=True)]
            counts = ones if curved.condition < 0 else holds[curved.condition]
            weighted = (counts * slope * weight for slope, weight in zip(slopes, weights, strict=True))
            block = np.column_stack([ones, np.where(counts, value, 0), *weighted, *weights])
            block[~np.isfinite(block).all(axis=1)] = 0
            sums[:, curved.at : curved.at + block.shape[1]] = overlaps @ block
        return sums

    def losses(self, intervals: Intervals, holds: Bools) -> Floats:
        """(balances, intervals): the rate at which each balance seems to lose; 0 where that cannot be had."""
        means = (intervals.start + intervals.end) / 2
        linear = csr_array(self.signs @ self._linear)
        losses = linear[:, : len(means)] @ means + linear[:, len(means) : 2 * len(means)] @ intervals.rates
        losses += (self.signs @ np.array(self._constants))[:, None]
        for curved in self._curved:
            if curved.term < len(self.balance):
                counts = True if curved.condition < 0 else holds[curved.condition]
                value = np.where(counts, self._value(curved, intervals), 0)
                losses[self.balance[curved.term]] += self.sign[curved.term] * value
        return np.nan_to_num(losses, posinf=0, neginf=0)

    def linearised(self, lengths: Floats, inputs: Floats, sums: Floats) -> Linearised:
        """From each stretch's length, its integrals of the variables and their rates, and its `sums`."""
        values = (self._linear[:, : inputs.shape[1]] @ inputs.T).T + np.outer(lengths, self._constants)
        slopes = [np.broadcast_to(self._factors, (len(lengths), len(self._factors)))]
        with np.errstate(invalid="ignore", divide="ignore"):
            for curved in self._curved:
                first, count = curved.at + 2, len(curved.inputs)
                values[:, curved.term] = sums[:, curved.at + 1] * lengths / sums[:, curved.at]
                slopes.append(sums[:, first : first + count] / sums[:, first + count : first + 2 * count])
        return Linearised(values, np.nan_to_num(np.hstack(slopes)))

    def at(self, values: Floats) -> Linearised:
        """For one unit of time, on a plant that rests at `values`."""
        column, holds = values[:, None], np.ones((len(self.model.balances), 1), dtype=bool)
        sums = self.sums(Intervals(column, column, 0 * column, column), holds, csr_array(np.ones((1, 1))))
        return self.linearised(np.ones(1), np.r_[values, 0 * values][None], sums)

    def jacobian(self, slopes: Floats) -> csr_array:
        """(terms, inputs), from one stretch's slopes."""
        return csr_array((slopes, self.entries), (self.count, self.inputs))

    def results(self, means: Floats) -> tuple[Floats, list[dict[int, Floats]]]:
        """Each result from the terms' `means` (stretches, terms), and its slopes by those terms that it uses."""
        values, slopes = np.empty((len(means), len(self.formulas))), []
        for column, formula in enumerate(self.formulas.values()):
            used = sorted({int(leaf.name) for leaf in leaves(formula)})
            function = partial(evaluate, formula, rates={}, functions=ARRAY_FUNCTIONS)
            values[:, column], found = differentiate(function, {str(term): means[:, term] for term in used})
            slopes.append(dict(zip(used, found, strict=True)))
        return values, slopes

    def _at(self, curved: _Curved, values: Floats, rates: Floats) -> dict[Name | Rate, Floats]:
        def column(leaf: Name | Rate, number: int) -> Floats:
            if number >= 2 * len(values):
                return np.full(values.shape[1], self._parameters[leaf.name])
            return values[number] if number < len(values) else rates[number - len(values)]

        return {leaf: column(leaf, number) for leaf, number in curved.inputs.items()}

    def _value(self, curved: _Curved, intervals: Intervals) -> Floats:
        """By the trapezoid rule, so that rows which close a balance close it over the interval too."""
        with np.errstate(all="ignore"):
            start, end = (self._evaluate(curved, self._at(curved, x, intervals.rates)) for x in intervals[:2])
            return (start + end) / 2

    def _evaluate(self, curved: _Curved, point: Mapping[Name | Rate, Floats]) -> Any:
        values, rates = ({leaf.name: x for leaf, x in point.items() if type(leaf) is kind} for kind in (Name, Rate))
        known = ChainMap[str, Any](values, self._parameters)
        for name, tree in curved.definitions.items():
            known[name] = evaluate(tree, known, rates, ARRAY_FUNCTIONS)
        return evaluate(curved.tree, known, rates, ARRAY_FUNCTIONS)

    def _add_balance(self, row: int) -> Iterator[tuple[int, bool]]:
        """Yield each term's sign, and whether it is a stock's change."""
        balance, coefficients = self.model.balances[row], self.model.coefficients(row)
        whole = Sum((balance.left,), (balance.right,))
        if not balance.when and self._is_plain(whole, coefficients):
            origin = {leaf: np.zeros(1) for leaf in self._inputs_of(whole)}
            constant = float(np.sum(self._evaluate(self._as_curved(whole), origin)))
            parts: list[tuple[float, Expression]] = [(factor, leaf) for leaf, factor in coefficients.items() if factor]
            parts += [(constant, Number(1.0))] if constant else []
        else:
            parts = list(self._summands(whole, 1.0))
        rates = [[leaf for leaf in self._inputs_of(tree) if isinstance(leaf, Rate)] for _, tree in parts]
        # As in `LinearForm`, the first d() decides which way is a loss.
        factor, first = next(((f, found[0]) for (f, _), found in zip(parts, rates, strict=True) if found), (-1, None))
        written = coefficients[first] if first and math.isfinite(coefficients[first]) else factor
        for (factor, tree), found in zip(parts, rates, strict=True):
            self._add_term(tree, abs(factor), row if balance.when else -1)
            yield (1 if (factor > 0) == (written < 0) else -1), bool(found)

    def _is_plain(self, tree: Expression, coefficients: Mapping[Name | Rate, float]) -> bool:
        varies = (leaf.name in self.model.parameter_accuracy for leaf in self._inputs_of(tree))
        return not any(varies) and all(map(math.isfinite, coefficients.values()))

    def _summands(self, node: Expression, sign: float) -> Iterator[tuple[float, Expression]]:
        if isinstance(node, Name) and node.name in self._names:
            yield from self._summands(self._names[node.name], sign)
        elif isinstance(node, Sum):
            for children, side in ((node.added, sign), (node.subtracted, -sign)):
                for child in children:
                    yield from self._summands(child, side)
        else:
            yield sign, node

    def _add_term(self, tree: Expression, factor: float = 1.0, condition: int = -1) -> int:
        term, curved = len(self._constants), self._as_curved(tree, condition)
        self._constants.append(0.0)
        if condition < 0 and not curved.inputs:
            self._constants[term] = factor * float(self._evaluate(curved, {}))
        elif (
            condition < 0 and isinstance(tree, Name | Rate) and self._inputs.get(tree, math.inf) < self._parameters_from
        ):
            self._straight.append((term, self._inputs[tree], factor))
        else:
            self._curved.append(curved)
            self.width += 2 + 2 * len(curved.inputs)
        return term

    def _as_curved(self, tree: Expression, condition: int = -1) -> _Curved:
        return _Curved(len(self._constants), tree, self._used(tree), self._inputs_of(tree), self.width, condition)

    def _used(self, tree: Expression) -> dict[str, Expression]:
        return needed([tree], self._names) if any(leaf.name in self._names for leaf in leaves(tree)) else {}

    def _inputs_of(self, tree: Expression) -> dict[Name | Rate, int]:
        found = (leaf for part in (tree, *self._used(tree).values()) for leaf in leaves(part))
        return {leaf: self._inputs[leaf] for leaf in found if leaf in self._inputs}

    def _formula(self, node: Expression) -> Expression:
        """Split at every division by a variable, so that `a * x / (b * y)` becomes mean(a x) / mean(b y)."""
        if isinstance(node, Name) and node.name in self._names:
            return self._formula(self._names[node.name])
        match node:
            case Sum(added, subtracted):
                return Sum(tuple(map(self._formula, added)), tuple(map(self._formula, subtracted)))
            case Call(function, arguments) if self._divides(node):
                return Call(function, tuple(map(self._formula, arguments)))
            case Product() if self._divides(node):
                return Product(*map(self._product, self._fraction(node)))
        return Name(str(self._add_term(node)))

    def _product(self, factors: list[Expression]) -> tuple[Expression, ...]:
        plain = tuple(factor for factor in factors if not self._divides(factor))
        ratios = [self._formula(factor) for factor in factors if self._divides(factor)]
        return (Name(str(self._add_term(plain[0] if len(plain) == 1 else Product(plain or (Number(1.0),))))), *ratios)

    def _fraction(self, node: Expression) -> tuple[list[Expression], list[Expression]]:
        """The factors above and below the line, through brackets and definitions."""
        if isinstance(node, Name) and node.name in self._names:
            return self._fraction(self._names[node.name])
        if not isinstance(node, Product):
            return [node], []
        parts = [*map(self._fraction, node.factors), *(self._fraction(each)[::-1] for each in node.divisors)]
        return [each for above, _ in parts for each in above], [each for _, below in parts for each in below]

    def _divides(self, node: Expression) -> bool:
        """Whether a variable stands below a line anywhere in the tree."""
        match node:
            case Name(name) if name in self._names:
                return self._divides(self._names[name])
            case Product(factors, divisors):
                below = (leaf for each in divisors for leaf in self._inputs_of(each))
                return any(self._inputs[leaf] < self._parameters_from for leaf in below) or any(
                    map(self._divides, factors)
                )
            case Sum(added, subtracted):
                return any(map(self._divides, added + subtracted))
            case Call(_, arguments):
                return any(map(self._divides, arguments))
        return False
