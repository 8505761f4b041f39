"""Parse an equation's text. Nothing is ever evaluated as Python."""

import math
import re
from typing import NamedTuple

from lddr.errors import ModelError, nearest
from lddr.model.expression import ARGUMENT_COUNTS, Call, Expression, Name, Number, Product, Rate, Sum
from lddr.model.limits import MAX_DEPTH, MAX_LENGTH

NAME = re.compile(r"[^\W\d]\w*")

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<symbol>\*\*|[-+*/^(),=])|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans("−–×·", "--**")


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def parse_expression(text: str) -> Expression:
    parser = _Parser(text)
    expression = parser.sum()
    parser.expect("", "an operator such as + or *")
    return expression


def parse_equation(text: str) -> tuple[Expression, Expression]:
    """The left and right sides of `text`."""
    parser = _Parser(text)
    if text.count("=") != 1:
        raise ModelError('a balance needs exactly one "=", as in "A * d(h) = fin - fout"')
    left = parser.sum()
    parser.expect("=", "an operator such as + or *")
    right = parser.sum()
    parser.expect("", "an operator such as + or *")
    return left, right


class _Parser:
    """Recursive descent, with the usual precedence: powers, signs, products, sums."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"it is longer than {MAX_LENGTH:,} characters. Split it, using [definitions]")
        matches = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        self.tokens = [_Token(str(match.lastgroup), match.group(), match.start() + 1) for match in matches]
        self.tokens.append(_Token("end", "", len(text) + 1))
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

    def sum(self) -> Expression:
        added, subtracted = [self.product()], list[Expression]()
        while sign := self.accept("+", "-"):
            (added if sign == "+" else subtracted).append(self.product())
        return Sum(tuple(added), tuple(subtracted)) if subtracted or len(added) > 1 else added[0]

    def product(self) -> Expression:
        factors, divisors = [self.signed()], list[Expression]()
        while operator := self.accept("*", "/"):
            (factors if operator == "*" else divisors).append(self.signed())
        return Product(tuple(factors), tuple(divisors)) if divisors or len(factors) > 1 else factors[0]

    def signed(self) -> Expression:
        # Every way of nesting passes through here.
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ModelError(f"it is nested more than {MAX_DEPTH} deep. Split it, using [definitions]")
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
        if function != "d" and function not in ARGUMENT_COUNTS:
            raise ModelError(
                f"{function!r} is not a function.{nearest(function, ARGUMENT_COUNTS)} "
                f"Use d, {', '.join(ARGUMENT_COUNTS)}, or write * for a product"
            )
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.expect(")", "an operator or ')'")
        if function == "d":
            if len(arguments) > 1 or not isinstance(arguments[0], Name):
                raise ModelError("d() takes one variable. Write A * d(h) rather than d(A * h)")
            return Rate(arguments[0].name)
        if len(arguments) != ARGUMENT_COUNTS[function]:
            raise ModelError(f"{function}() takes {ARGUMENT_COUNTS[function]} argument(s), not {len(arguments)}")
        return Call(function, tuple(arguments))
