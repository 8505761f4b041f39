"""Check the dimensions of equations, and write the conversions between units into them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from lddr.errors import ModelError
from lddr.model.condition import with_comparisons
from lddr.model.expression import (
    Call,
    Change,
    Comparison,
    Delay,
    Expression,
    Lookup,
    Name,
    Number,
    Product,
    Rate,
    Route,
    Selection,
    Sum,
    Text,
    evaluate,
    leaves,
    rewritten,
)
from lddr.model.steam import SIGNATURES
from lddr.model.units import Unit, parse_unit

_PURE = Unit()
_ATMOSPHERE = 1.01325  # bar


class Measured(NamedTuple):
    """An expression whose value is in `unit`. A temperature in it counts from absolute zero."""

    tree: Expression
    unit: Unit
    scale_points: float | None = None  # of a plain sum of °C or °F: how many are added, less those subtracted

    def to(self, unit: Unit) -> Expression:
        factor = self.unit.factor / unit.factor
        if not 0 < factor < math.inf:
            raise OverflowError
        return self.tree if math.isclose(factor, 1, rel_tol=1e-14) else Product((Number(factor), self.tree))

    def on_scale(self, unit: Unit) -> Expression:
        """As `to`, but a temperature counts from the zero of `unit`."""
        return Sum((self.to(unit),), (Number(unit.offset),)) if unit.offset else self.to(unit)


def _from_scale(tree: Expression, unit: Unit) -> Measured:
    return Measured(Sum((tree, Number(unit.offset))), unit * _PURE, 1.0) if unit.offset else Measured(tree, unit)


class Converter:
    """Every name keeps its own unit, so readings, estimates and parameters are as the user wrote them."""

    def __init__(self, units: Mapping[str, Unit], parameters: Mapping[str, float], per_time: Unit) -> None:
        self.units, self.parameters, self.per_time = dict(units), parameters, per_time
        self.defined: dict[str, Measured] = {}
        self.table_units: dict[str, tuple[Unit, Unit]] = {}  # of x and of y
        self.gauges: set[str] = set()  # the variables whose unit counts from the atmosphere's pressure

    def definition(self, name: str, tree: Expression) -> Expression:
        self.defined[name] = self.measure(tree)
        return self.defined[name].tree

    def balance(self, left: Expression, right: Expression) -> tuple[Expression, Expression, Unit]:
        """Both sides in the balance's unit: that of its first variable, or else rate, that has its dimension."""
        sides = [self.measure(left), self.measure(right)]
        common = _common_unit(sides, "the left side", "the right side")
        first, second = (side.scale_points for side in sides)
        if first is not None and second is not None and not math.isclose(first, second):
            raise ModelError('it takes a temperature for a difference. Give differences the unit "K" or "delta_degF"')
        terms = sorted(self._terms(Sum((left, right))), key=lambda term: isinstance(term, Change))
        unit = next((unit for term in terms if (unit := self.measure(term).unit).measures_same(common)), None)
        unit = unit or Unit(1.0, common.powers)
        return sides[0].to(unit), sides[1].to(unit), unit

    def comparison(self, node: Comparison) -> Comparison:
        """A plain number beside a lone variable is in that variable's unit, as its `min` and `max` are."""
        for lone, other in ((node.left, node.right), (node.right, node.left)):
            if isinstance(lone, Name) and lone.name in self.units and not any(leaves(other)):
                return node
        sides = [self.measure(node.left), self.measure(node.right)]
        unit = _common_unit(sides, "one side of a comparison", "the other")
        return Comparison(sides[0].to(unit), node.operator, sides[1].to(unit))

    def result(self, name: str, tree: Expression, wanted: Unit | None) -> tuple[Expression, str | Unit]:
        """In the `wanted` unit. Failing that, in the unit of its first name that has its dimension, or in SI.

        The unit comes back too, as that name where it is one's.
        """
        found = self.measure(tree)
        if wanted and not wanted.measures_same(found.unit):
            raise ModelError(f"it is in {found.unit}, but its unit is in {wanted}")
        names = [] if found.unit.measures_same(_PURE) else [leaf.name for leaf in leaves(tree)]
        like = next((n for n in names if n in self.units and self.units[n].measures_same(found.unit)), None)
        if like and self.units[like].offset and found.scale_points not in (0, 1):
            like = None  # only kelvins are right both for a temperature and for a difference
        unit = wanted or (self.units[like] if like else Unit(1.0, found.unit.powers))
        if unit.offset and found.scale_points == 0:  # a difference of temperatures
            unit = unit * _PURE
        self.units[name] = unit
        return found.on_scale(unit), like or unit

    def measure(self, node: Expression) -> Measured:
        match node:
            case Number() | Text():
                return Measured(node, _PURE)
            case Route(condition):
                return Measured(replace(node, condition=with_comparisons(condition, self.comparison)), _PURE)
            case Selection(name):
                return Measured(node, self.units[name])
            case Change(argument):
                return self._change(argument)
            case Rate(name):
                return Measured(node, self.units[name] * self.per_time)
            case Name(name) if name in self.defined:
                return self.defined[name]._replace(tree=node)
            case Name(name):
                return _from_scale(node, self.units[name])
            case Delay():
                return self._delay(node)
            case Lookup():
                return self._lookup(node)
            case Sum():
                return self._sum(node)
            case Product():
                return self._product(node)
            case Call():
                return self._call(node)

    def factor(self, tree: Expression) -> Expression:
        """A meter's compensation."""
        found = self.measure(tree)
        if not found.unit.measures_same(_PURE):
            raise ModelError(f"it is in {found.unit}, but should be a pure number. Divide by a parameter in that unit")
        return found.to(_PURE)

    def _change(self, argument: Expression) -> Measured:
        """The rate of a temperature is the same whatever its scale's zero."""
        if isinstance(argument, Name) and argument.name in self.units:
            return Measured(Change(argument), self.units[argument.name] * self.per_time)
        if isinstance(argument, Lookup) and isinstance(argument.argument, Name):  # in the form that `straighten` knows
            slope, rate = self._lookup(replace(argument, is_slope=True)), self._change(argument.argument)
            if not argument.table.is_monotonic:
                return Measured(Change(argument), slope.unit * rate.unit)  # for the chain rule to refuse
            return Measured(Product((slope.tree, rate.tree)), slope.unit * rate.unit)
        inner = self.measure(argument)
        return Measured(Change(inner.tree), inner.unit * self.per_time)

    def _steam(self, node: Call) -> Measured:
        wanted, unit = SIGNATURES[node.function]
        arguments = []
        for argument, text in zip(node.arguments, wanted, strict=True):
            found = self.measure(argument)
            if isinstance(argument, Number):
                arguments.append(found.tree)
            elif not found.unit.measures_same(parse_unit(text)):
                raise ModelError(f"{node.function}() takes {text} or the like there, but is given {found.unit}")
            elif isinstance(argument, Name) and argument.name in self.gauges:
                arguments.append(Sum((found.to(parse_unit(text)), Number(_ATMOSPHERE))))
            else:
                arguments.append(found.on_scale(parse_unit(text)))
        return _from_scale(Call(node.function, tuple(arguments)), parse_unit(unit))

    def _delay(self, node: Delay) -> Measured:
        time, time_unit = self.measure(node.time), self.per_time**-1
        if not (time.unit.measures_same(time_unit) or time.unit.measures_same(_PURE)):
            raise ModelError(f"{node.text} needs a time, not something in {time.unit}")
        converted = time.to(time_unit if time.unit.measures_same(time_unit) else _PURE)
        return _from_scale(replace(node, time=converted), self.units[node.name])

    def _lookup(self, node: Lookup) -> Measured:
        argument, (x_unit, y_unit) = self.measure(node.argument), self.table_units[node.table.name]
        if not argument.unit.measures_same(x_unit):
            raise ModelError(f"the table {node.table.name} has its x in {x_unit}, but is given {argument.unit}")
        converted = replace(node, argument=argument.on_scale(x_unit))
        return Measured(converted, y_unit * x_unit**-1) if node.is_slope else _from_scale(converted, y_unit)

    def _sum(self, node: Sum) -> Measured:
        added, subtracted = ([self.measure(term) for term in terms] for terms in (node.added, node.subtracted))
        unit = _common_unit(added + subtracted, "one term of a sum", "another")
        points = [term.scale_points for term in added] + [t.scale_points and -t.scale_points for t in subtracted]
        total = None if None in points else sum(filter(None, points))
        return Measured(Sum(*(tuple(term.to(unit) for term in terms) for terms in (added, subtracted))), unit, total)

    def _product(self, node: Product) -> Measured:
        factors, divisors = ([self.measure(part) for part in parts] for parts in (node.factors, node.divisors))
        unit = math.prod([*(part.unit for part in factors), *(part.unit**-1 for part in divisors)], start=_PURE)
        return Measured(Product(*(tuple(part.tree for part in parts) for parts in (factors, divisors))), unit)

    def _call(self, node: Call) -> Measured:
        if node.function in SIGNATURES:
            return self._steam(node)
        arguments = [self.measure(argument) for argument in node.arguments]
        base = arguments[0]
        if node.function in ("abs", "min", "max"):
            unit = _common_unit(arguments, f"one argument of {node.function}()", "the other")
            return Measured(Call(node.function, tuple(argument.to(unit) for argument in arguments)), unit)
        if node.function == "sqrt":
            return Measured(Call("sqrt", (base.tree,)), base.unit**0.5)
        keeps_unit = node.function == "pow" and not base.unit.measures_same(_PURE)
        for argument in arguments[keeps_unit:]:
            if not argument.unit.measures_same(_PURE):
                what = "a power" if node.function == "pow" else f"{node.function}()"
                raise ModelError(f"{what} takes a pure number, not {argument.unit}. Divide by a parameter in that unit")
        if not keeps_unit:
            return Measured(Call(node.function, tuple(argument.to(_PURE) for argument in arguments)), _PURE)
        exponent = arguments[1].to(_PURE)
        if any(leaf.name not in self.parameters for leaf in leaves(exponent)):
            raise ModelError(f"the power of something in {base.unit} must be a number or a parameter")
        # In SI, so that the factor still holds when the exponent is fitted.
        si = Unit(1.0, base.unit.powers)
        return Measured(Call("pow", (base.to(si), exponent)), si ** evaluate(exponent, self.parameters, {}))

    def _terms(self, tree: Expression) -> list[Expression]:
        """The names in it, each under `d()` where it stands under one."""
        found: list[Expression] = []

        def note(node: Expression) -> Expression | None:
            if not isinstance(node, Change | Delay | Selection | Name):
                return None
            names = [leaf for leaf in leaves(node) if leaf.name not in self.parameters]
            found.extend(map(Change, names) if isinstance(node, Change) else names)
            return node

        rewritten(tree, note)
        return found


def _common_unit(parts: list[Measured], one: str, other: str) -> Unit:
    """The first part's unit, if all have its dimension. A plain 0 has any."""
    units = [part.unit for part in parts if part.tree != Number(0.0)] or [_PURE]
    for unit in units:
        if not unit.measures_same(units[0]):
            raise ModelError(
                f"{one} is in {units[0]}, but {other} is in {unit}. "
                'Check the units; a number that has one goes in [parameters], as in A = "12.5 m2"'
            )
    return units[0]
