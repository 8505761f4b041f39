"""Read the balances as a flowsheet: units, the streams between them, and sheets small enough to draw."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from lddr.diagnosis.quantities import accumulated, unit_of
from lddr.model.expression import Delay, Expression, Name, Number, Product, Rate, Route, Selection, Sum, needed, nodes
from lddr.model.plant import Balance, Model

_UNITS_A_SHEET = 12
_CROWDED = 24  # variables, beyond which a sheet has no room for the lines of heat and component balances
_UNITS_A_PART = 8  # of a plant that needs several sheets


@dataclass(frozen=True)
class Flowsheet:
    """A unit is a balance, by its name. A state is drawn inside one unit; any other variable is a stream."""

    links: dict[str, dict[str, int]]  # by unit and variable: 1 flows in, -1 flows out, 0 is no simple flow
    homes: dict[str, str]  # by state: the first unit in which it stands under d()
    users: dict[str, list[str]]  # by variable: the units that it is in
    flows: set[str]  # the variables whose unit is a rate
    routes: dict[tuple[str, str], str]  # by unit and variable: the on() that opens its line

    @property
    def is_crowded(self) -> bool:
        return len(self.users) > _CROWDED

    def is_all_pipes(self, unit: str) -> bool:
        """Whether it has streams, and each of its flows runs in or out. Its other variables then only weigh them."""
        signs = self.links[unit]
        return any(signs.values()) and all(sign for name, sign in signs.items() if name in self.flows)

    def neighbours(self, unit: str) -> list[str]:
        return list(dict.fromkeys(other for name in self.links[unit] for other in self.users[name] if other != unit))


def read_flowsheet(model: Model) -> Flowsheet:
    sheet = Flowsheet({}, {}, {}, {v.name for v in model.variables if accumulated(unit_of(v, model))}, {})
    switches = {variable.name for variable in model.variables if variable.sigma == 0} - sheet.flows
    stores = []
    for index, balance in enumerate(model.balances):
        terms = {term: value for term, value in model.coefficients(index).items() if value != 0}
        rates = [(term.name, value) for term, value in terms.items() if isinstance(term, Rate)]
        # What stands opposite d() fills the unit. Without d(), the left side is taken to flow in.
        inward = -1 if rates and not rates[0][1] < 0 else 1
        signs = {t.name: int(inward * np.sign(np.nan_to_num(c))) for t, c in terms.items() if isinstance(t, Name)}
        own = signs.keys() & sheet.flows
        # A second balance over the same flows, of heat or of a component, must not draw their pipes again.
        if not (len(own) > 1 and any(own <= sheet.links[unit].keys() for unit in sheet.users.get(min(own), ()))):
            residual = Sum((balance.left,), (balance.right,))
            for name in (name for name in own if not signs[name]):
                ways = _ways(residual, name, model)
                signs[name] = inward * ways.pop() if len(ways) == 1 else 0
        # A state flows nowhere, though it may drive a flow into another store.
        still = [name for name, _ in rates] or [name for name in signs if name in model.states]
        sheet.links[balance.name] = signs | dict.fromkeys([*still, *(name for name in signs if name in switches)], 0)
        sheet.routes.update(
            {(balance.name, name): text for name, text in _routes(balance, model)} if model.routes else {}
        )
        for name in sheet.links[balance.name]:
            sheet.users.setdefault(name, []).append(balance.name)
        for name, _ in rates:
            sheet.homes.setdefault(name, balance.name)
        if rates:
            stores.append(balance.name)
    _turn_junctions(sheet, stores)
    return sheet


def split_into_sheets(flowsheet: Flowsheet, first: Iterable[str]) -> list[list[str]]:
    """Groups of neighbouring units. Those around the units in `first` come first, so that suspects have context."""
    first, overlaid = list(first), _overlaid(flowsheet)
    parts = [[unit for unit in flowsheet.links if (unit in overlaid) == is_overlaid] for is_overlaid in (False, True)]
    sheets = [sheet for units in parts if units for sheet in _split(flowsheet, units, first)]
    return sorted(sheets, key=lambda units: not (first and first[0] in units))


def _overlaid(flowsheet: Flowsheet) -> set[str]:
    """On a crowded plant: the units that weigh other units' streams again, as a heat balance does."""
    stores = set(flowsheet.homes.values())
    streams = {name for signs in flowsheet.links.values() for name, sign in signs.items() if sign}
    return {
        unit
        for unit, signs in flowsheet.links.items()
        if flowsheet.is_crowded and unit not in stores and any(name in streams and not signs[name] for name in signs)
    }


def _split(flowsheet: Flowsheet, units: list[str], first: list[str]) -> list[list[str]]:
    if len(units) <= _UNITS_A_SHEET:
        return [units]
    sheets: list[list[str]] = []
    placed = set(flowsheet.links).difference(units)
    for seed in [*first, *units]:
        group, queue = list[str](), deque([seed])
        while queue and len(group) < _UNITS_A_PART:
            if (unit := queue.popleft()) not in placed:
                placed.add(unit)
                group.append(unit)
                queue.extend(flowsheet.neighbours(unit))
        if sheets and len(sheets[-1]) + len(group) <= _UNITS_A_PART:
            sheets[-1] += group
        elif group:
            sheets.append(group)
    return sheets


def _routes(balance: Balance, model: Model) -> Iterator[tuple[str, str]]:
    """Each variable that stands in a product with an `on()`, and that as it is written."""

    def inside(*trees: Expression) -> list[Expression]:
        return [node for tree in (*trees, *needed(trees, model.definitions).values()) for node in nodes(tree)]

    for product in (node for node in inside(balance.left, balance.right) if isinstance(node, Product)):
        factors = [model.definitions.get(f.name, f) if isinstance(f, Name) else f for f in product.factors]
        if text := " * ".join(factor.text for factor in factors if isinstance(factor, Route)):
            yield from ((node.name, text) for node in inside(*factors) if isinstance(node, Name))


def _ways(tree: Expression, name: str, model: Model) -> set[int]:
    """The sign of each term in `name`, as of a flow times a density. It is 0 where the rest of the term may turn."""
    match tree:
        case Name(own) | Delay(own) | Selection(own):
            return (
                _ways(model.definitions[own], name, model)
                if own in model.definitions
                else {1}
                if own == name
                else set()
            )
        case Sum(added, subtracted):
            parts = [(1, term) for term in added] + [(-1, term) for term in subtracted]
            return {sign * way for sign, term in parts for way in _ways(term, name, model)}
        case Product(factors, divisors):
            holders = [factor for factor in factors if _ways(factor, name, model)]
            rest = [factor for factor in (*factors, *divisors) if factor not in holders]
            if len(holders) == 1 and not any(_may_be_negative(factor, model) for factor in rest):
                return _ways(holders[0], name, model)
            return {0} if holders else set()
    return set()


def _may_be_negative(tree: Expression, model: Model) -> bool:
    """A plant's variables and their functions are taken to be positive. A difference is not."""
    match tree:
        case Number(value):
            return value < 0
        case Name(own) if own in model.definitions:
            return _may_be_negative(model.definitions[own], model)
        case Name(own):
            return model.parameters.get(own, 0) < 0
        case Sum(added, subtracted):
            return bool(subtracted) or any(_may_be_negative(term, model) for term in added)
        case Product(factors, divisors):
            return any(_may_be_negative(factor, model) for factor in (*factors, *divisors))
    return False


def _turn_junctions(sheet: Flowsheet, stores: list[str]) -> None:
    """`a + b = c` and `c = a + b` say the same. Read each so that what leaves its neighbours enters it."""
    settled = set(stores)
    for seeds in [stores, *([unit] for unit in sheet.links)]:
        if seeds is not stores and seeds[0] in settled:
            continue
        settled.update(seeds)
        queue = deque(seeds)
        while queue:
            for unit in sheet.neighbours(queue.popleft()):
                if unit not in settled:
                    signs = sheet.links[unit]
                    shared = ((name, other) for name in signs for other in sheet.users[name] if other in settled)
                    if sum(signs[name] * sheet.links[other][name] for name, other in shared) > 0:
                        sheet.links[unit] = {name: -sign for name, sign in signs.items()}
                    settled.add(unit)
                    queue.append(unit)
