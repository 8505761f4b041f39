"""Close the exact balances without `d()` across blocks, and keep the estimates within their bounds.

Each estimate gives way in proportion to its variance: x ← x − V Aᵀ (A V Aᵀ)⁻¹ (A x − b), by a sparse LDLᵀ whose
steps are listed once. Within one block and inside the bounds there is nothing to do, and nothing is done.
"""

import heapq
from collections import defaultdict
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np

from lddr.adaptive.records import record
from lddr.arrays import Floats, Ints, Records
from lddr.compiled import inlined_kernel
from lddr.model.elimination import sparse_rows
from lddr.model.plant import Model
from lddr.model.structure import independent_balances

_ROW = record(("channel", int), ("gap", float))
_TERM = record(("row", int), ("variable", int), ("weight", float))
_PRODUCT = record(("entry", int), ("variable", int), ("weight", float))
_VALUE = record(("value", float), ("give", float), ("lowest", float), ("highest", float))
_CLOSED = 1e-14  # a gap this small beside the balance's terms
_MOST_PASSES = 20


class Closure(NamedTuple):
    rows: Records  # in the order of elimination
    terms: Records
    products: Records  # that add up to the entries of A V Aᵀ
    entries: Floats  # the diagonal first, then those below it
    below: Ints  # (entry, row, column) of each below the diagonal, by column
    steps: Ints  # (entry, first factor, second factor, pivot) of the elimination
    values: Records  # by variable


def lay_out_closure(model: Model) -> Closure:
    form = model.linear
    exact = np.flatnonzero(independent_balances(form) & ~form.is_dynamic & (form.sigma == 0))
    flows = sparse_rows(form.flow[exact]) if len(exact) else []
    order, later = _elimination_order(flows)
    place = {row: position for position, row in enumerate(order)}
    entry = {(position, position): position for position in range(len(order))}
    columns = [sorted(place[other] for other in later[row]) for row in order]
    for column, rows in enumerate(columns):
        entry.update({(row, column): len(entry) + offset for offset, row in enumerate(rows)})
    steps = [
        (entry[b, a], entry[a, column], entry[b, column], column)
        for column, rows in enumerate(columns)
        for a, b in combinations_with_replacement(rows, 2)
    ]
    terms = [(place[row], variable, weight) for row in order for variable, weight in flows[row].items()]
    holders = defaultdict(list)
    for row, variable, weight in terms:
        holders[variable].append((row, weight))
    products = [
        (entry[b, a], variable, one * other)
        for variable, held in holders.items()
        for (a, one), (b, other) in combinations_with_replacement(held, 2)
    ]
    values = np.zeros(len(model.variables), _VALUE)
    values["lowest"], values["highest"] = model.column("min"), model.column("max")
    return Closure(
        np.array([(len(values) + exact[row], 0.0) for row in order], dtype=_ROW),
        np.array(terms, dtype=_TERM),
        np.array(products, dtype=_PRODUCT),
        np.zeros(len(entry)),
        np.array([(index, *at) for at, index in entry.items() if at[0] != at[1]], dtype=int).reshape(-1, 3),
        np.array(steps, dtype=int).reshape(-1, 4),
        values,
    )


def _elimination_order(rows: list[dict[int, float]]) -> tuple[list[int], list[set[int]]]:
    """Least degree first. Returns the order, and each row's neighbours at the time of its turn."""
    holders = defaultdict(list)
    for number, row in enumerate(rows):
        for variable in row:
            holders[variable].append(number)
    neighbours = [{other for variable in row for other in holders[variable]} - {n} for n, row in enumerate(rows)]
    waiting = sorted((len(near), number) for number, near in enumerate(neighbours))
    order: dict[int, None] = {}
    while waiting:
        degree, number = heapq.heappop(waiting)
        if number not in order and degree == len(neighbours[number]):
            order[number] = None
            for a, b in combinations(neighbours[number], 2):
                neighbours[a].add(b)
                neighbours[b].add(a)
            for other in neighbours[number]:
                neighbours[other].remove(number)
                heapq.heappush(waiting, (len(neighbours[other]), other))
    return list(order), neighbours


@inlined_kernel
def close(closure: Closure, channels: Records) -> None:
    """Leave the final estimates in `closure.values`. One that meets a bound stays there."""
    values = closure.values
    for index in range(len(values)):
        values[index].value, values[index].give = channels[index].estimate, channels[index].estimate_variance
    for _ in range(_MOST_PASSES):
        if _measure_gaps(closure, channels):
            _project(closure)
        is_inside = True
        for index in range(len(values)):
            own = values[index]
            if own.value < own.lowest or own.value > own.highest:
                own.value, own.give, is_inside = min(max(own.value, own.lowest), own.highest), 0.0, False
        if is_inside:
            return


@inlined_kernel
def _measure_gaps(closure: Closure, channels: Records) -> bool:
    is_open, term = False, 0
    for row in range(len(closure.rows)):
        gap, size = channels[closure.rows[row].channel].value, 0.0
        while term < len(closure.terms) and closure.terms[term].row == row:
            part = closure.terms[term].weight * closure.values[closure.terms[term].variable].value
            gap, size, term = gap + part, size + abs(part), term + 1
        closure.rows[row].gap = gap
        is_open |= abs(gap) > _CLOSED * size
    return is_open


@inlined_kernel
def _project(closure: Closure) -> None:
    rows, terms, products, entries, below, steps, values = closure
    for index in range(len(entries)):
        entries[index] = 0.0
    for index in range(len(products)):
        entries[products[index].entry] += products[index].weight * values[products[index].variable].give
    for row in range(len(rows)):
        # A balance whose variables can give no more is left as it is.
        entries[row] = entries[row] * (1 + 1e-14) if entries[row] > 0 else np.inf
    for step in range(len(steps)):
        entries[steps[step, 0]] -= entries[steps[step, 1]] * (entries[steps[step, 2]] / entries[steps[step, 3]])
    for index in range(len(below)):
        entries[below[index, 0]] /= entries[below[index, 2]]
        rows[below[index, 1]].gap -= entries[below[index, 0]] * rows[below[index, 2]].gap
    for row in range(len(rows)):
        rows[row].gap = rows[row].gap / entries[row] if entries[row] > 0 else 0.0
    for index in range(len(below) - 1, -1, -1):
        rows[below[index, 2]].gap -= entries[below[index, 0]] * rows[below[index, 1]].gap
    for index in range(len(terms)):
        own = values[terms[index].variable]
        own.value -= own.give * terms[index].weight * rows[terms[index].row].gap
