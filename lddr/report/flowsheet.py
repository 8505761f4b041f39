"""Read the balances as a flowsheet: units, the streams between them, and sheets small enough to draw."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lddr.model.expression import Name, Rate
from lddr.model.plant import Model

_UNITS_A_SHEET = 12
_UNITS_A_PART = 8  # of a plant that needs several sheets


@dataclass(frozen=True)
class Flowsheet:
    """A unit is a balance, by its name. A state is drawn inside one unit; any other variable is a stream."""

    links: dict[str, dict[str, int]]  # by unit and variable: 1 flows in, -1 flows out, 0 is no simple flow
    homes: dict[str, str]  # by state: the first unit in which it stands under d()
    users: dict[str, list[str]]  # by variable: the units that it is in

    def neighbours(self, unit: str) -> list[str]:
        return list(dict.fromkeys(other for name in self.links[unit] for other in self.users[name] if other != unit))


def read_flowsheet(model: Model) -> Flowsheet:
    sheet = Flowsheet({}, {}, {})
    stores = []
    for index, balance in enumerate(model.balances):
        terms = {term: value for term, value in model.coefficients(index).items() if value != 0}
        rates = [(term.name, value) for term, value in terms.items() if isinstance(term, Rate)]
        # What stands opposite d() fills the unit. Without d(), the left side is taken to flow in.
        inward = -1 if rates and not rates[0][1] < 0 else 1
        signs = {t.name: int(inward * np.sign(np.nan_to_num(c))) for t, c in terms.items() if isinstance(t, Name)}
        # A state flows nowhere, though it may drive a flow into another store.
        still = [name for name, _ in rates] or [name for name in signs if name in model.states]
        sheet.links[balance.name] = signs | dict.fromkeys(still, 0)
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
    if len(flowsheet.links) <= _UNITS_A_SHEET:
        return [list(flowsheet.links)]
    sheets: list[list[str]] = []
    placed: set[str] = set()
    for seed in [*first, *flowsheet.links]:
        group, queue = list[str](), deque([seed])
        while queue and len(group) < _UNITS_A_PART:
            if (unit := queue.popleft()) not in placed:
                placed.add(unit)
                group.append(unit)
                queue.extend(flowsheet.neighbours(unit))
        if sheets and len(sheets[-1]) + len(group) <= _UNITS_A_PART:
            sheets[-1] += group
        else:
            sheets.append(group)
    return sheets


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
