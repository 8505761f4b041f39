"""Write `d(expression)` in the rates of single variables, so that no method has to know of it.

A balance with `d()` is taken at the middle of each interval. There the rule d(m f) = m d(f) + f d(m) is exact for the
interval's whole change, and for a curve its error is of the third order in that change.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import islice

from lddr.errors import ModelError
from lddr.model.expression import (
    Call,
    Change,
    Expression,
    Lookup,
    Name,
    Number,
    Product,
    Rate,
    Sum,
    needed,
    nodes,
    rewritten,
)
from lddr.model.table import Table

_ONE = Number(1.0)
_SIGN = Table("abs", (-1.0, 0.0, 1.0), (1.0, 0.0, 1.0))  # its slope is the sign
_MOST_FACTORS = 30  # that vary, in one product: its rate has that many squared
_SHORT = 16  # nodes of a definition's rate that is written in place
_STEP = 1e-4  # of a central difference in a steam property: a share of the pressure, or degrees


class ChainRule:
    """Give it the definitions first, each after those that it uses. A long one's rate becomes a definition too."""

    def __init__(self, variables: Collection[str]) -> None:
        self.variables = variables
        self.definitions: dict[str, Expression] = {}
        self._rates: dict[str, Expression | None] = {}

    def define(self, name: str, tree: Expression) -> None:
        self.definitions[name] = self.applied(tree)

    def applied(self, tree: Expression) -> Expression:
        return rewritten(tree, lambda node: self._whole(node.argument) if isinstance(node, Change) else None)

    def _whole(self, tree: Expression) -> Expression:
        for name, formula in needed([tree], self.definitions).items():
            if name not in self._rates:
                rate = self._rates[name] = self._rate(formula)
                if rate and len(list(islice(nodes(rate), _SHORT + 1))) > _SHORT:
                    self.definitions[f"d({name})"], self._rates[name] = rate, Name(f"d({name})")
        if (rate := self._rate(tree)) is None:
            raise ModelError("d() has no variable in it, so it is always 0. Remove it, or move a name to [variables]")
        return rate

    def _rate(self, node: Expression) -> Expression | None:
        """None for a constant."""
        match node:
            case Number():
                return None
            case Name(name):
                return Rate(name) if name in self.variables else self._rates.get(name)
            case Sum(added, subtracted):
                return _sum([self._rate(term) for term in added], [self._rate(term) for term in subtracted])
            case Product():
                return self._of_product(node)
            case Lookup(table, argument, False):
                if (inner := self._rate(argument)) and not table.is_monotonic:
                    raise ModelError(f"under d(), the table {table.name} must rise all the way, or fall. Correct its y")
                return inner and Product((replace(node, is_slope=True), inner))
            case Call(_, arguments):
                rates = map(self._rate, arguments)
                return _sum([rate and Product((_slope(node, at), rate)) for at, rate in enumerate(rates)], [])
        raise ModelError("d() cannot have d(), delay(), on() or tickets in it. Give that a variable and a balance")

    def _of_product(self, node: Product) -> Expression | None:
        factors, divisors = node.factors, node.divisors
        above, below = ([self._rate(part) for part in parts] for parts in (factors, divisors))
        if sum(map(bool, above + below)) > _MOST_FACTORS:
            raise ModelError(
                f"under d(), over {_MOST_FACTORS} factors of a product vary. Split it, using [definitions]"
            )
        return _sum(
            [rate and Product((*factors[:at], rate, *factors[at + 1 :]), divisors) for at, rate in enumerate(above)],
            [rate and Product((*factors, rate), (*divisors, divisors[at])) for at, rate in enumerate(below)],
        )


def _sum(added: list[Expression | None], subtracted: list[Expression | None]) -> Expression | None:
    plus, minus = tuple(filter(None, added)), tuple(filter(None, subtracted))
    return Sum(plus, minus) if minus or len(plus) > 1 else plus[0] if plus else None


def _slope(call: Call, at: int) -> Expression:
    """By the argument at that place."""
    x, last = call.arguments[at], call.arguments[-1]
    match call.function:
        case "pow" if at == 0:
            lower = Number(last.value - 1) if isinstance(last, Number) else Sum((last,), (_ONE,))
            return Product((last, Call("pow", (x, lower))))
        case "pow":
            return Product((call, Call("log", call.arguments[:1])))
        case "min" | "max":
            sign = Lookup(_SIGN, Sum(call.arguments[:1], (last,)), is_slope=True)
            is_chosen_above = (call.function == "max") == (at == 0)
            return Product((Number(0.5), Sum((_ONE, sign)) if is_chosen_above else Sum((_ONE,), (sign,))))
    slopes: Mapping[str, Expression] = {
        "sqrt": Product((Number(0.5),), (call,)),
        "exp": call,
        "log": Product((_ONE,), (x,)),
        "log10": Product((Number(1 / math.log(10)),), (x,)),
        "sin": Call("cos", (x,)),
        "cos": Sum((), (Call("sin", (x,)),)),
        "tan": Sum((_ONE, Product((call, call)))),
        "tanh": Sum((_ONE,), (Product((call, call)),)),
        "abs": Lookup(_SIGN, x, is_slope=True),
    }
    if call.function in slopes:
        return slopes[call.function]
    step = Product((Number(_STEP), x)) if at == 0 else Number(_STEP)
    high, low = (
        Call(call.function, (*call.arguments[:at], moved, *call.arguments[at + 1 :]))
        for moved in (Sum((x, step)), Sum((x,), (step,)))
    )
    return Product((Sum((high,), (low,)),), (Number(2.0), step))
