"""Make a model linear by rescaling each variable that enters only through a table, as a strapped tank's level does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lddr.model.affine import AFFINE_FUNCTIONS, Affine
from lddr.model.condition import with_comparisons
from lddr.model.expression import (
    Comparison,
    Expression,
    Lookup,
    Name,
    Number,
    Product,
    Rate,
    Sum,
    evaluate,
    leaves,
    needed,
    nodes,
    rewritten,
)
from lddr.model.plant import Model, Variable
from lddr.model.table import Table


class Scale(NamedTuple):
    """From a level h to z, the level at which a tank of the same mean area would hold as much. So z is near to h."""

    lookup: Lookup  # as the model writes it
    forward: Table  # h to z
    back: Table

    @property
    def stretch(self) -> float:
        """The most by which an error in h grows in z."""
        return float(self.forward.slopes.max())


class Straightening(NamedTuple):
    model: Model  # linear, with z under the name of h
    scales: dict[str, Scale]

    @property
    def unevenness(self) -> float:
        """The largest ratio of two slopes of one table."""
        return max(scale.stretch / float(scale.forward.slopes.min()) for scale in self.scales.values())


def straighten(model: Model) -> Straightening | None:
    """None if the model, which has no `delay()`, is linear already or would not be so."""
    trees = [side for balance in model.balances for side in (balance.left, balance.right)]
    scales: dict[str, Scale] = {}
    for tree in () if model.is_linear else (*trees, *needed(trees, model.definitions).values()):
        for node in nodes(tree):
            if isinstance(node, Lookup) and (found := _scale(node, model)):
                scales.setdefault(*found)
    if not scales:
        return None

    def in_z(tree: Expression) -> Expression:
        return rewritten(tree, lambda node: _in_z(node, scales))

    def compared(node: Comparison) -> Comparison:
        return Comparison(in_z(node.left), node.operator, in_z(node.right))

    linear = replace(
        model,
        variables=tuple(_rescaled(v, scales[v.name]) if v.name in scales else v for v in model.variables),
        balances=tuple(
            replace(b, left=in_z(b.left), right=in_z(b.right), when=b.when and with_comparisons(b.when, compared))
            for b in model.balances
        ),
        definitions={name: in_z(tree) for name, tree in model.definitions.items()},
        results={name: in_z(tree) for name, tree in model.results.items()},
        text="",
    )
    return Straightening(linear, scales) if linear.is_linear else None


def _scale(lookup: Lookup, model: Model) -> tuple[str, Scale] | None:
    """For a table that rises or falls all the way, of one variable in any unit."""
    used, table = set(leaves(lookup.argument)), lookup.table
    if len(used) != 1 or not isinstance(term := used.pop(), Name) or term.name not in model.names:
        return None
    argument = evaluate(lookup.argument, {term.name: Affine(0.0, {term: 1.0})}, {}, AFFINE_FUNCTIONS)
    if not (table.is_monotonic and argument.terms[term] > 0):
        return None
    h = (np.array(table.x) - argument.constant) / argument.terms[term]
    z = h[0] + (h[-1] - h[0]) * (np.array(table.y) - table.y[0]) / (table.y[-1] - table.y[0])
    forward, back = (Table(table.name, tuple(x.tolist()), tuple(y.tolist())) for x, y in ((h, z), (z, h)))
    return term.name, Scale(replace(lookup, is_slope=False), forward, back)


def _in_z(node: Expression, scales: dict[str, Scale]) -> Expression | None:
    match node:
        case Product((Lookup(table, argument, True), Rate(name) as rate), ()) if name in scales:
            if scales[name].lookup == Lookup(table, argument):
                return Product((Number(_mean_slope(table)), rate))
        case Lookup(table, argument, False):
            scale = scales.get(next(leaves(argument), Name("")).name)
            if scale and scale.lookup == node:  # the straight line through its ends
                rise = Product((Number(_mean_slope(table)), Sum((argument,), (Number(table.x[0]),))))
                return Sum((Number(table.y[0]), rise))
        case Name(name) if name in scales:
            return Lookup(scales[name].back, node)
        case Rate(name) if name in scales:
            return Product((Lookup(scales[name].back, Name(name), is_slope=True), node))
    return None


def _mean_slope(table: Table) -> float:
    return (table.y[-1] - table.y[0]) / (table.x[-1] - table.x[0])


def _rescaled(variable: Variable, scale: Scale) -> Variable:
    """One sigma serves at every level, so it is the largest."""
    spreads = {key: getattr(variable, key) for key in ("sigma", "relative_sigma", "gain_accuracy", "offset_accuracy")}
    values = {key: getattr(variable, key) for key in ("min", "max", "nominal")}
    changes = {key: spread * scale.stretch for key, spread in spreads.items() if spread}
    changes |= {key: float(scale.forward.value(value)) for key, value in values.items() if value is not None}
    return replace(variable, **changes)
