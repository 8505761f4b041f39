"""Mistakes that show only in a model as a whole."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, eye_array

from lddr.errors import listing
from lddr.model.condition import sides
from lddr.model.expression import ARRAY_FUNCTIONS, Expression, Lookup, evaluate, leaves, nodes
from lddr.model.limits import MAX_TERMS
from lddr.model.plant import Model
from lddr.model.structure import contradictions


def mistakes_of_meaning(model: Model) -> Iterator[str]:
    if _written_out_terms(model) > MAX_TERMS:
        yield f"definitions: written out, the equations have over {MAX_TERMS:,} terms. Make long sums variables."
        return
    try:
        model.balances_hold(np.zeros((1, len(model.variables))))
        delays = model.delays
    except ArithmeticError:
        yield "balances: a condition, or the time of a delay, divides by zero. Check its numbers."
        return
    compared = [(f"balances: {route.text}", side) for route in model.routes for side in sides(route.condition)]
    for place, tree in [*compared, *((f"variables.{n}.compensation: it", t) for n, t in model.compensations.items())]:
        names, definitions = model.inputs_of([tree])
        try:
            with np.errstate(all="ignore"):
                evaluate(tree, model.values_from(dict.fromkeys(names, np.ones(1)), definitions), {}, ARRAY_FUNCTIONS)
        except ArithmeticError:
            yield f"{place} divides by zero. Check its numbers."
    for delay, time in delays.items():
        if not 0 <= time < math.inf:
            yield f"balances: the time in {delay.text} is {time:g}. It cannot be negative: delay the other side."
    model = model.expanded
    for index, balance in enumerate(model.balances):
        if not model.terms(index):
            yield f"balances.{balance.name}: it has no variable in it. Remove it, or move a name to [variables]."
        elif not any(model.coefficients(index).values()):
            yield f"balances.{balance.name}: its variables cancel, or are multiplied by 0. Correct it, or remove it."
    if model.is_linear:
        # Balances that hold at different times may well disagree.
        slack = model.linear.sigma + [balance.when is not None for balance in model.balances]
        for group in contradictions(replace(model.linear, sigma=slack)):
            if len(group) > 1:
                listed = listing(model.balances[index].name for index in group)
                yield f"balances: no values satisfy {listed} together. Correct one, or give it a sigma."
    if model.correlations and not _is_positive_definite(model.correlations):
        yield "correlations: no errors can have all of these correlations at once. Make them weaker."


def _written_out_terms(model: Model) -> int:
    """An upper bound, found without writing them out."""
    sizes: dict[str, int] = dict.fromkeys(model.parameters, 0)

    def terms(tree: Expression) -> int:
        points = sum(len(node.table.x) for node in nodes(tree) if isinstance(node, Lookup))
        return points + sum(sizes.get(leaf.name, 1) for leaf in leaves(tree))

    total = 0
    for name, tree in model.definitions.items():
        total += (count := terms(tree))
        sizes[name] = min(count, 2 * len(model.variables))
    return total + sum(terms(balance.left) + terms(balance.right) for balance in model.balances)


def _is_positive_definite(correlations: Mapping[tuple[str, str], float]) -> bool:
    """A symmetric matrix is, if elimination down its diagonal meets only positive pivots."""
    from scipy.sparse.linalg import splu

    numbers = {name: n for n, name in enumerate(dict.fromkeys(name for pair in correlations for name in pair))}
    rows, columns = ([numbers[pair[side]] for pair in correlations] for side in (0, 1))
    half = coo_array((list(correlations.values()), (rows, columns)), shape=(len(numbers),) * 2)
    try:
        factors = splu((half + half.T + eye_array(len(numbers))).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
    except RuntimeError:  # singular
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 1e-12).all())
