"""Lay out a directed graph in layers, after Sugiyama, Tagawa and Toda (1981).

Positions are told along the flow and across it, so that one layout serves either way up.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple, TypeVar

import numpy as np

Node = TypeVar("Node", bound=Hashable)
Point = tuple[float, float]  # along, across

_GAP_ACROSS = 14
_SWEEPS = 12
_PORT_GAP = 12
_TURN = 8  # half the width of a line's U-turn


class Layout(NamedTuple):
    centres: dict[Hashable, Point]
    routes: list[list[Point]]  # by edge, from its first node to its second; each point is passed along the flow
    size: Point
    sizes: Mapping[Hashable, Point]  # by node, with the bars stretched


def assign_layers(nodes: Sequence[Node], edges: Sequence[tuple[Node, Node]]) -> dict[Node, int]:
    """Layers such that edges run forwards, but for as few as can be. No edge stays within a layer."""
    order = _with_fewest_returns(nodes, edges)
    forward = [sorted(edge, key=order.index) for edge in edges]
    layers: dict[Node, int] = {}
    for node in order:
        layers[node] = max((layers[source] + 1 for source, target in forward if target == node), default=0)
    for node in order[::-1]:  # a node that mostly feeds others moves up to them
        ahead = [layers[target] for source, target in forward if source == node]
        if len(ahead) > sum(target == node for _, target in forward):
            layers[node] = min(ahead) - 1
    return layers


def _with_fewest_returns(nodes: Sequence[Node], edges: Sequence[tuple[Node, Node]]) -> list[Node]:
    """The order that the fewest edges run against, by dynamic programming over subsets. A sheet has few units."""
    place = {node: index for index, node in enumerate(nodes)}
    targets: list[Counter[int]] = [Counter() for _ in nodes]
    for source, target in edges:
        targets[place[source]][place[target]] += 1
    best: list[tuple[int, tuple[int, ...]]] = [(0, ())]  # by subset: its returns, and its order
    for subset in range(1, 2 ** len(nodes)):
        options = []
        for last in (index for index in place.values() if subset >> index & 1):
            returns, order = best[subset ^ 1 << last]
            returns += sum(count for target, count in targets[last].items() if subset >> target & 1)
            options.append((returns, (*order, last)))
        best.append(min(options))
    return [nodes[index] for index in best[-1][1]]


def lay_out(
    layers: Mapping[Node, int],
    sizes: Mapping[Node, Point],
    edges: Sequence[tuple[Node, Node]],
    gap: float,
    bars: Collection[Node] = (),
    undirected: Collection[int] = (),
) -> Layout:
    """`gap` is the room between layers.

    Each of `bars` is as long as its neighbours need. Edges enter it from the layer before and leave it for the next,
    and turn round there if they must. The `undirected` edges, by their numbers, may meet it on either side.
    """
    layer_of: dict[Hashable, int] = {node: layer for node, layer in layers.items()}  # noqa: C416 (widens the keys)
    size: dict[Hashable, Point] = defaultdict(lambda: (0.0, 0.0), sizes.items())
    chains: list[list[Hashable]] = []
    turns: set[Hashable] = set()
    for number, (source, target) in enumerate(edges):
        first, last = layers[source], layers[target]
        step = 1 if last > first else -1
        leaves, enters = (step < 0 and number not in undirected and end in bars for end in (source, target))
        passed = [first + 1, first] * leaves + [*range(first + step, last, step)] + [last, last - 1] * enters
        waypoints = {(number, layer): layer for layer in passed}
        turns |= {(number, layer) for layer in [first + 1] * leaves + [last - 1] * enters}
        layer_of.update(waypoints.items())
        chains.append([source, *waypoints, target])
    size |= dict.fromkeys(turns, (2.0 * _TURN, 2.0 * _TURN))
    near: dict[Hashable, list[Hashable]] = {node: [] for node in layer_of}
    for one, other in (pair for chain in chains for pair in pairwise(chain)):
        near[one].append(other)
        near[other].append(one)

    for bar in bars:
        sides = ({n for n in near[bar] if layer_of[n] == layer_of[bar] + side} for side in (-1, 1))
        length = max(sum(size[node][1] + _GAP_ACROSS for node in side) for side in sides) - _GAP_ACROSS
        size[bar] = size[bar][0], max(size[bar][1], length)
    rows = _untangled(layer_of, near)
    across = _placed(rows, near, size)
    _straighten([chain for chain in chains if turns.isdisjoint(chain)], rows, size, across)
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
        if node in turns:
            edge = centre[0] + side * thickness[node] / 2
            port = centre[1] + _TURN * (2 * fellows.index(towards) - 1)
            return [(edge - side * _TURN, port), (edge, port)]
        if node in bars:
            port = _ports([across[n] for n in fellows], centre[1], size[node][1])[fellows.index(towards)]
        else:
            spacing = min(_PORT_GAP, 0.8 * size[node][1] / len(fellows))
            port = centre[1] + spacing * (fellows.index(towards) - (len(fellows) - 1) / 2)
        return [(centre[0] + side * extent / 2, port) for extent in (size[node][0], thickness[node])]

    routes = [[p for a, b in pairwise(chain) for p in passage(a, b) + passage(b, a)[::-1]] for chain in chains]
    return Layout(centres, routes, (along - gap, max(across[node] + size[node][1] / 2 for node in across)), size)


def _ports(wanted: list[float], middle: float, length: float) -> list[float]:
    """Where edges meet a bar: each opposite its other end, as far as the bar reaches and its fellows leave room."""
    count, spacing = len(wanted), min(_PORT_GAP, length / (len(wanted) + 1))
    low, high = middle - length / 2, middle + length / 2
    return [min(max(at, low + spacing * (1 + i)), high - spacing * (count - i)) for i, at in enumerate(wanted)]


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
