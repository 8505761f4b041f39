"""Lay out a directed graph in layers, after Sugiyama, Tagawa and Toda (1981).

Positions are told along the flow and across it, so that one layout serves either way up.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

Node = TypeVar("Node", bound=Hashable)
Point = tuple[float, float]  # along, across

_GAP_ACROSS = 14
_SWEEPS = 12


class Layout(NamedTuple):
    centres: dict[Hashable, Point]
    routes: list[list[Point]]  # by edge, from its first node to its second; each point is passed along the flow
    size: Point


def assign_layers(nodes: Sequence[Node], edges: Sequence[tuple[Node, Node]]) -> dict[Node, int]:
    """Layers such that edges run forwards, but for one in each cycle. No edge stays within a layer."""
    after: dict[Node, list[Node]] = {node: [] for node in nodes}
    for source, target in edges:
        after[source].append(target)
    finished: list[Node] = []
    seen: set[Node] = set()

    def visit(node: Node) -> None:
        if node not in seen:
            seen.add(node)
            for target in after[node]:
                visit(target)
            finished.append(node)

    targets = {target for _, target in edges}
    for node in sorted(nodes, key=targets.__contains__):
        visit(node)
    order = finished[::-1]
    forward = [sorted(edge, key=order.index) for edge in edges]
    layers: dict[Node, int] = {}
    for node in order:
        layers[node] = max((layers[source] + 1 for source, target in forward if target == node), default=0)
    for node in finished:  # a node that mostly feeds others moves up to them
        ahead = [layers[target] for source, target in forward if source == node]
        if len(ahead) > sum(target == node for _, target in forward):
            layers[node] = min(ahead) - 1
    return layers


def lay_out(
    layers: Mapping[Node, int], sizes: Mapping[Node, Point], edges: Sequence[tuple[Node, Node]], gap: float
) -> Layout:
    """`gap` is the room between layers."""
    layer_of: dict[Hashable, int] = {node: layer for node, layer in layers.items()}  # noqa: C416 (widens the keys)
    chains: list[list[Hashable]] = []
    for number, (source, target) in enumerate(edges):
        step = 1 if layers[target] > layers[source] else -1
        waypoints = {(number, layer): layer for layer in range(layers[source] + step, layers[target], step)}
        layer_of.update(waypoints.items())
        chains.append([source, *waypoints, target])
    near: dict[Hashable, list[Hashable]] = {node: [] for node in layer_of}
    for one, other in (pair for chain in chains for pair in pairwise(chain)):
        near[one].append(other)
        near[other].append(one)

    size: dict[Hashable, Point] = defaultdict(lambda: (0.0, 0.0), sizes.items())
    rows = _untangled(layer_of, near)
    across = _placed(rows, near, size)
    _straighten(chains, rows, size, across)
    top = min(across[node] - size[node][1] / 2 for node in across)
    across = {node: at - top for node, at in across.items()}
    centres, thickness, along = dict[Hashable, Point](), dict[Hashable, float](), 0.0
    for row in rows:
        thick = max(size[node][0] for node in row)
        centres |= {node: (along + thick / 2, across[node]) for node in row}
        thickness |= dict.fromkeys(row, thick)
        along += thick + gap

    def passage(node: Hashable, towards: Hashable) -> list[Point]:
        """From a node's side to the edge of its layer. Edges on one side are spread out in their order."""
        centre, side = centres[node], np.sign(layer_of[towards] - layer_of[node])
        fellows = sorted({n for n in near[node] if layer_of[n] == layer_of[towards]}, key=across.__getitem__)
        port = centre[1] + min(12, 0.8 * size[node][1] / len(fellows)) * (
            fellows.index(towards) - (len(fellows) - 1) / 2
        )
        return [(centre[0] + side * extent / 2, port) for extent in (size[node][0], thickness[node])]

    routes = [[p for a, b in pairwise(chain) for p in passage(a, b) + passage(b, a)[::-1]] for chain in chains]
    return Layout(centres, routes, (along - gap, max(across[node] + size[node][1] / 2 for node in across)))


def _untangled(layer_of: dict[Hashable, int], near: dict[Hashable, list[Hashable]]) -> list[list[Hashable]]:
    """Each layer in an order with few crossings: sweep to and fro, and sort by the neighbours' mean place."""
    met: dict[Hashable, None] = {}
    stack = list(layer_of)[::-1]
    while stack:  # depth first, which draws a tree without a crossing
        if (node := stack.pop()) not in met:
            met[node] = None
            stack += near[node][::-1]
    rows = [[node for node in met if layer_of[node] == layer] for layer in sorted(set(layer_of.values()))]
    best, fewest = list(rows), _crossings(rows, near)
    for sweep in range(_SWEEPS):
        if not fewest:
            break
        for fixed, free in pairwise(range(len(rows))[:: -1 if sweep % 2 else 1]):
            place = {node: index for index, node in enumerate(rows[fixed])}
            pulls = {node: [place[n] for n in near[node] if n in place] for node in rows[free]}
            moving = iter(sorted(filter(pulls.get, rows[free]), key=lambda node: sum(pulls[node]) / len(pulls[node])))
            rows[free] = [next(moving) if pulls[node] else node for node in rows[free]]
            if (crossings := _crossings(rows, near)) < fewest:
                best, fewest = list(rows), crossings
    return best


def _crossings(rows: list[list[Hashable]], near: dict[Hashable, list[Hashable]]) -> int:
    count = 0
    for row, following in pairwise(rows):
        place = {node: index for index, node in enumerate(following)}
        ends = [end for node in row for end in sorted(place[n] for n in near[node] if n in place)]
        count += sum(first > second for first, second in combinations(ends, 2))
    return count


def _placed(
    rows: list[list[Hashable]], near: dict[Hashable, list[Hashable]], size: dict[Hashable, Point]
) -> dict[Hashable, float]:
    """Move each node as near its neighbours as its order and size allow, which is an isotonic regression."""
    from scipy.optimize import isotonic_regression

    extents = [np.array([size[node][1] + _GAP_ACROSS for node in row]) for row in rows]
    packed = [np.cumsum(extent) - extent / 2 - extent.sum() / 2 for extent in extents]
    across = {node: at for row, places in zip(rows, packed, strict=True) for node, at in zip(row, places, strict=True)}
    for sweep in range(2 * _SWEEPS):
        for row, places in list(zip(rows, packed, strict=True))[:: -1 if sweep % 2 else 1]:
            wanted = np.array([sum(across[n] for n in near[node] or [node]) / max(len(near[node]), 1) for node in row])
            weights = [max(len(near[node]), 1) for node in row]
            across.update(zip(row, places + isotonic_regression(wanted - places, weights=weights).x, strict=True))
    return across


def _straighten(
    chains: list[list[Hashable]], rows: list[list[Hashable]], size: dict[Hashable, Point], across: dict[Hashable, float]
) -> None:
    """Put all the waypoints of a long edge in one line, where their neighbours leave room for it."""
    before = {second: first for row in rows for first, second in pairwise(row)}
    after = {first: second for second, first in before.items()}
    for _ in range(4):  # each pass makes room for the next edge inwards
        for source, *waypoints, target in (chain for chain in chains if len(chain) > 2):
            lows = [across[before[n]] + size[before[n]][1] / 2 + _GAP_ACROSS for n in waypoints if n in before]
            highs = [across[after[n]] - size[after[n]][1] / 2 - _GAP_ACROSS for n in waypoints if n in after]
            low, high = max(lows, default=-np.inf), min(highs, default=np.inf)
            if low <= high + 1e-6:
                wanted = across[min(source, target, key=lambda node: size[node][1])]
                across.update(dict.fromkeys(waypoints, min(max(wanted, low), high)))
