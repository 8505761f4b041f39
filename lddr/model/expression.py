"""The tree of a parsed equation, and its evaluation over any kind of number."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from lddr.model.steam import SIGNATURES, steam_of_arrays, steam_of_numbers
from lddr.model.table import Table

# The functions that an equation may call, on floats, with the number of arguments of each.
FUNCTIONS: dict[str, Callable[..., float]] = {
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "log10": math.log10,
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "tanh": math.tanh,
    "abs": abs,
    "min": min,
    "max": max,
    "pow": math.pow,
}
ARGUMENT_COUNTS = dict.fromkeys(FUNCTIONS, 1) | {"min": 2, "max": 2, "pow": 2}
_NUMPY_NAMES = {"min": "minimum", "max": "maximum", "pow": "power"}
ARRAY_FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, _NUMPY_NAMES.get(name, name)) for name in FUNCTIONS}

FUNCTIONS |= {name: partial(steam_of_numbers, name) for name in SIGNATURES}
ARGUMENT_COUNTS |= {name: len(units) for name, (units, _) in SIGNATURES.items()}
ARRAY_FUNCTIONS |= {name: partial(steam_of_arrays, name) for name in SIGNATURES}


@dataclass(frozen=True, slots=True)
class Number:
    value: float


@dataclass(frozen=True, slots=True)
class Name:
    name: str


@dataclass(frozen=True, slots=True)
class Rate:
    """`d(name)`."""

    name: str


@dataclass(frozen=True, slots=True)
class Sum:
    """Flat rather than nested, so that a header with a thousand branches is one level deep."""

    added: tuple["Expression", ...]
    subtracted: tuple["Expression", ...] = ()


@dataclass(frozen=True, slots=True)
class Product:
    factors: tuple["Expression", ...]
    divisors: tuple["Expression", ...] = ()


@dataclass(frozen=True, slots=True)
class Call:
    """A function of `FUNCTIONS`. `a ** b` is `pow(a, b)`."""

    function: str
    arguments: tuple["Expression", ...]


@dataclass(frozen=True, slots=True)
class Lookup:
    """`volume(h)`. The parser writes `d(volume(h))` as the table's slope times `d(h)`."""

    table: Table
    argument: "Expression"
    is_slope: bool = False


@dataclass(frozen=True, slots=True)
class Delay:
    """`delay(name, time)`. It evaluates as at steady state, to `name`; `Model.expanded` gives it a value of its own."""

    name: str
    time: "Expression"
    text: str = field(compare=False)


@dataclass(frozen=True, slots=True)
class Route:
    """`on(condition)`. It evaluates as open, to 1; `Model.expanded` gives it a value for each row."""

    condition: "Condition"
    text: str = field(compare=False)


@dataclass(frozen=True, slots=True)
class Selection:
    """`receipts(condition, weight)`: a part of the variable `name`, which tickets measure.

    It evaluates to the whole; `Model.expanded` gives it a value of its own. Its trees are in the tickets' columns.
    """

    name: str
    condition: "Condition | None"
    weight: "Expression | None"
    arguments: str = field(compare=False)  # as they are written

    @property
    def text(self) -> str:
        return f"{self.name}({self.arguments})"


@dataclass(frozen=True, slots=True)
class Change:
    """`d(expression)`, until the chain rule has been applied. No `Model` holds one."""

    argument: "Expression"


@dataclass(frozen=True, slots=True)
class Text:
    """'A', as one side of a comparison with a column of tickets."""

    value: str


Expression = Number | Name | Rate | Sum | Product | Call | Lookup | Delay | Route | Selection | Change | Text
StandIn = Delay | Route | Selection  # what is worked out from the readings before the balances see it


@dataclass(frozen=True, slots=True)
class Comparison:
    left: Expression
    operator: str
    right: Expression


@dataclass(frozen=True, slots=True)
class Junction:
    word: str  # "and" or "or"
    parts: tuple["Condition", ...]


Condition = Comparison | Junction


def evaluate(
    expression: Expression,
    values: Mapping[str, Any],
    rates: Mapping[str, Any],
    functions: Mapping[str, Callable[..., Any]] = FUNCTIONS,
) -> Any:
    """Fold the tree with + − × ÷ and `functions`: floats, arrays and symbols all serve as values."""

    def fold(node: Expression) -> Any:
        match node:
            case Number(value) | Text(value):
                return value
            case Name(name) | Delay(name) | Selection(name):
                return values[name]
            case Route():
                return 1.0
            case Rate(name):
                return rates[name]
            case Call(function, arguments):
                return functions[function](*map(fold, arguments))
            case Lookup(table, argument, is_slope):
                return table.slope(fold(argument)) if is_slope else table.value(fold(argument), functions["max"])
            case Sum(added, subtracted):
                return _total([*map(fold, added), *(-fold(term) for term in subtracted)])
            case Product(factors, divisors):
                result = math.prod(map(fold, factors[1:]), start=fold(factors[0]))
                for divisor in divisors:
                    result = result / fold(divisor)
                return result

    return fold(expression)


def _total(terms: list[Any]) -> Any:
    """Long sums go by halves, since adding to a symbolic sum copies it."""
    if len(terms) > 16:
        return _total(terms[: len(terms) // 2]) + _total(terms[len(terms) // 2 :])
    return sum(terms[1:], terms[0])


def nodes(expression: Expression) -> Iterator[Expression]:
    """The tree and all of its branches, in the order written. A route's condition is no branch."""
    waiting = [expression]
    while waiting:
        yield (node := waiting.pop())
        match node:
            case Sum(first, second) | Product(first, second):
                waiting += reversed(first + second)
            case Call(_, arguments):
                waiting += reversed(arguments)
            case Lookup(_, argument) | Change(argument):
                waiting.append(argument)
            case Selection(name):
                waiting.append(Name(name))
            case Delay(name, time):
                waiting += (time, Name(name))


def leaves(expression: Expression) -> Iterator[Name | Rate]:
    """Every name and `d(name)` in the tree."""
    return (node for node in nodes(expression) if isinstance(node, Name | Rate))


def delayed_sensor(name: str) -> str:
    """The x in a stand-in's name, "delay(x, T)" or "x(condition)". Any other name comes back as it is."""
    return name.removeprefix("delay(").partition("," if name.startswith("delay(") else "(")[0]


def rewritten(node: Expression, rule: Callable[[Expression], Expression | None]) -> Expression:
    """The tree with each branch for which `rule` gives another replaced by that, from the top down."""
    if (replacement := rule(node)) is not None:
        return replacement

    def each(children: tuple[Expression, ...]) -> tuple[Expression, ...]:
        return tuple(rewritten(child, rule) for child in children)

    match node:
        case Sum(first, second) | Product(first, second):
            return type(node)(each(first), each(second))
        case Call(function, arguments):
            return Call(function, each(arguments))
        case Lookup(_, argument) | Change(argument):
            return replace(node, argument=rewritten(argument, rule))
    return node


def needed(trees: Iterable[Expression], definitions: Mapping[str, Expression]) -> dict[str, Expression]:
    """The `definitions` that the trees use, through one another too. Each stands after those that it uses."""
    used = {leaf.name for tree in trees for leaf in leaves(tree)}
    for name in reversed(list(definitions)):
        if name in used:
            used.update(leaf.name for leaf in leaves(definitions[name]))
    return {name: tree for name, tree in definitions.items() if name in used}
