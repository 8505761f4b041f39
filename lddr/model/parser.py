"""Parse an equation's text. Nothing is ever evaluated as Python."""

import math
import re
from collections.abc import Collection, Mapping
from itertools import pairwise
from types import MappingProxyType
from typing import NamedTuple

from lddr.errors import ModelError, nearest
from lddr.model.condition import COMPARISONS, negated
from lddr.model.expression import (
    ARGUMENT_COUNTS,
    Call,
    Change,
    Comparison,
    Condition,
    Delay,
    Expression,
    Junction,
    Lookup,
    Name,
    Number,
    Product,
    Route,
    Selection,
    Sum,
    Text,
)
from lddr.model.limits import MAX_DEPTH, MAX_LENGTH
from lddr.model.table import Table

NAME = re.compile(r"[^\W\d]\w*")
BUILT_IN = ("d", "delay", "on", *ARGUMENT_COUNTS)
_PLAIN_CALLS = set(BUILT_IN) - {"on"}

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),=<>])|(?P<text>'[^']*'|\"[^\"]*\")|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans("−–×·", "--**")
_NO_TABLES: Mapping[str, Table] = MappingProxyType({})


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse_expression(text: str, tables: Mapping[str, Table] = _NO_TABLES, tickets: Collection[str] = ()) -> Expression:
    parser = _Parser(text, tables, tickets)
    expression = parser.sum()
    parser.expect("", "an operator such as + or *")
    return expression


def parse_equation(
    text: str, tables: Mapping[str, Table] = _NO_TABLES, tickets: Collection[str] = ()
) -> tuple[Expression, Expression]:
    """The left and right sides of `text`."""
    parser = _Parser(text, tables, tickets)
    if parser.equals_signs() != 1:
        raise ModelError('a balance needs exactly one "=", as in "A * d(h) = fin - fout"')
    left = parser.sum()
    parser.expect("=", "an operator such as + or *")
    right = parser.sum()
    parser.expect("", "an operator such as + or *")
    return left, right


def parse_condition(text: str, tables: Mapping[str, Table] = _NO_TABLES, of_tickets: bool = False) -> Condition:
    parser = _Parser(text, tables, ())
    parser.of_tickets = of_tickets
    condition = parser.junction("or")
    parser.expect("", '"and" or "or"')
    return condition


class _Parser:
    """Recursive descent, with the usual precedence: powers, signs, products, sums."""

    def __init__(self, text: str, tables: Mapping[str, Table], tickets: Collection[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"it is longer than {MAX_LENGTH:,} characters. Split it, using [definitions]")
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        self.tokens = [  # what stands in quotes keeps its own dashes
            _Token(str(m.lastgroup), text[m.start() : m.end()] if m.lastgroup == "text" else m.group(), m.start() + 1)
            for m in matches
        ]
        self.tokens.append(_Token("end", "", len(text) + 1))
        self.tables, self.tickets = tables, tickets
        self.of_tickets = False  # names are the tickets' columns, which may be compared with text
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.position]

    def accept(self, *texts: str) -> str | None:
        text = self.token.text
        if text not in texts:
            return None
        self.position += 1
        return text

    def expect(self, text: str, wanted: str) -> None:
        if self.accept(text) is None:
            raise self.unexpected(wanted)

    def unexpected(self, wanted: str) -> ModelError:
        found = "the end" if self.token.kind == "end" else repr(self.token.text)
        return ModelError(f"expected {wanted} at character {self.token.column}, but found {found}")

    def equals_signs(self) -> int:
        """Not counting those in the conditions of `on()` and of tickets."""
        count, in_condition = 0, [False]
        for before, token in pairwise([_Token("end", "", 0), *self.tokens]):
            if token.text == "(":
                in_condition.append(in_condition[-1] or (before.kind == "name" and before.text not in _PLAIN_CALLS))
            elif token.text == ")" and len(in_condition) > 1:
                in_condition.pop()
            elif token.kind == "symbol" and not in_condition[-1]:
                count += token.text.count("=")
        return count

    def junction(self, word: str) -> Condition:
        """`and` binds more tightly than `or`."""
        parts: list[Condition] = []
        while not parts or self.accept(word, word.upper()):
            parts.append(self.junction("and") if word == "or" else self.comparison())
        return Junction(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def comparison(self) -> Condition:
        """One, a chain such as 0 < x < 5, or a condition in brackets."""
        if self.has_comparison(0):
            self.descend()
            self.accept("(")
            inner = self.junction("or")
            self.expect(")", '"and", "or" or \')\'')
            self.depth -= 1
            return inner
        left, chain = self.side(), list[Condition]()
        while operator := self.accept(*COMPARISONS):
            chain.append(Comparison(left, operator, left := self.side()))
        if not chain:
            raise self.unexpected("a comparison such as > or <=")
        return Junction("and", tuple(chain)) if len(chain) > 1 else chain[0]

    def side(self) -> Expression:
        if self.token.kind != "text" or not self.of_tickets:
            return self.sum()
        self.position += 1
        return Text(self.tokens[self.position - 1].text[1:-1])

    def has_comparison(self, depth: int) -> bool:
        """Whether one comes before the bracket closes: the one that opens here, or at a `depth` of 1 the open one."""
        for position in range(self.position, len(self.tokens)):
            text = self.tokens[position].text
            depth += (text == "(") - (text == ")")
            if depth <= 0 or (text == "," and depth == 1) or text in COMPARISONS:
                return depth > 0 and text != ","
        return False

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(f"it is nested more than {MAX_DEPTH} deep. Split it, using [definitions]")

    def sum(self) -> Expression:
        added, subtracted = [self.product()], list[Expression]()
        while sign := self.accept("+", "-"):
            (added if sign == "+" else subtracted).append(self.product())
        match added, subtracted:
            case [Number(1.0)], [Route(condition, text)]:  # the other way is a route too, so that both can be open
                return Route(negated(condition), f"1 - {text}")
        return Sum(tuple(added), tuple(subtracted)) if subtracted or len(added) > 1 else added[0]

    def product(self) -> Expression:
        factors, divisors = [self.signed()], list[Expression]()
        while operator := self.accept("*", "/"):
            (factors if operator == "*" else divisors).append(self.signed())
        return Product(tuple(factors), tuple(divisors)) if divisors or len(factors) > 1 else factors[0]

    def signed(self) -> Expression:
        self.descend()  # every way of nesting an expression passes through here
        if sign := self.accept("+", "-"):
            node = self.signed() if sign == "+" else Sum((), (self.signed(),))
        else:
            node = self.atom()
            if self.accept("**", "^"):
                node = Call("pow", (node, self.signed()))
        self.depth -= 1
        return node

    def atom(self) -> Expression:
        token = self.token
        if self.accept("("):
            inner = self.sum()
            self.expect(")", "an operator or ')'")
            return inner
        if token.kind not in ("number", "name"):
            raise self.unexpected("a name, a number or '('")
        self.position += 1
        if token.kind == "name":
            return self.call(token.text) if self.accept("(") else Name(token.text)
        if not math.isfinite(float(token.text)):
            raise ModelError(f"the number at character {token.column} is too large")
        return Number(float(token.text))

    def call(self, function: str) -> Expression:
        if function in self.tables:  # even under a function's name, which a later release may have taken
            return Lookup(self.tables[function], self.arguments(function, 1)[0])
        if function in self.tickets:
            return self.selection(function)
        if function not in BUILT_IN:
            raise ModelError(
                f"{function!r} is not a function.{nearest(function, [*BUILT_IN[1:], *self.tables, *self.tickets])} "
                f"Use {', '.join(BUILT_IN)} or one of your [tables] or [tickets], or write * for a product"
            )
        start = self.position
        if function == "on":
            condition = self.junction("or")
            self.expect(")", '"and", "or" or \')\'')
            return Route(condition, f"on({self.written_since(start)})")
        if function == "d":
            return Change(self.arguments(function, 1)[0])
        if function == "delay":
            arguments = self.arguments(function)
            if len(arguments) != 2 or not isinstance(arguments[0], Name):
                raise ModelError("delay() takes one variable and a time, as in delay(weigher, 90)")
            return Delay(arguments[0].name, arguments[1], f"delay({self.written_since(start)})")
        return Call(function, tuple(self.arguments(function, ARGUMENT_COUNTS[function])))

    def arguments(self, function: str, count: int | None = None) -> list[Expression]:
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")", "an operator or ')'")
        if count not in (None, len(arguments)):
            raise ModelError(f"{function}() takes {count} argument(s), not {len(arguments)}")
        return arguments

    def selection(self, name: str) -> Expression:
        if self.accept(")"):
            return Name(name)
        start, conditions, weights = self.position, list[Condition](), list[Expression]()
        was_of_tickets, self.of_tickets = self.of_tickets, True
        while self.position == start or self.accept(","):
            if self.has_comparison(1):
                conditions.append(self.junction("or"))
            else:
                weights.append(self.sum())
        self.expect(")", "an operator or ')'")
        self.of_tickets = was_of_tickets
        if len(conditions) > 1 or len(weights) > 1:
            raise ModelError(f"{name}() takes a condition, a weight, or one of each, as in {name}(tank == 'a', fat)")
        return Selection(name, next(iter(conditions), None), next(iter(weights), None), self.written_since(start))

    def written_since(self, start: int) -> str:
        """The arguments that have just been closed, spaced one way however they were typed."""
        spaced = {word: f" {word} " for word in (*COMPARISONS, "and", "or", "AND", "OR")} | {",": ", "}
        return "".join(spaced.get(token.text, token.text) for token in self.tokens[start : self.position - 1])
