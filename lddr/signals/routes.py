"""The value of each `on(condition)` in each row.

Where a condition's readings are all instants, or all held, it is 1 or 0 at each stamp, and is sampled as they are.
Otherwise it is the share of the interval in which the condition is met. An instant is then taken to change halfway.

The mean of an exact selector is not a whole number in an interval in which it moved. If it went from a to b and its
mean is v, it spent the share (b − v) / (b − a) at a. The next row would tell b, but has not come yet. So each whole
number beyond v that the selector has been at counts alike.
"""

import numpy as np

from lddr.arrays import Floats, State
from lddr.model.condition import comparisons, sides, truth
from lddr.model.expression import Name, Route
from lddr.model.plant import Model

_MOST_POSITIONS = 32  # that a selector may have gone to


class Routes:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.inputs = [model.inputs_of(sides(route.condition)) for route in model.routes]
        self.names = list(dict.fromkeys(name for names, _ in self.inputs for name in names))
        self.columns = [model.place[name] for name in self.names]
        self.before, self.lowest, self.highest = np.full((3, len(self.names)), np.nan)

    def get_state(self) -> State:
        return {"before": self.before, "lowest": self.lowest, "highest": self.highest}

    def process(self, readings: Floats) -> list[Floats]:
        """A column for each route; NaN where a blank leaves its condition open."""
        now = readings[:, self.columns]
        before = np.vstack([self.before, now[:-1]])
        lowest = np.fmin.accumulate(np.vstack([self.lowest, np.floor(now)]))[1:]
        highest = np.fmax.accumulate(np.vstack([self.highest, np.ceil(now)]))[1:]
        self.before[:], self.lowest[:], self.highest[:] = now[-1], lowest[-1], highest[-1]
        tables = [dict(zip(self.names, table.T, strict=True)) for table in (now, before, lowest, highest)]
        return [self._column(number, route, *tables) for number, route in enumerate(self.model.routes)]

    def _column(self, number: int, route: Route, *tables: dict[str, Floats]) -> Floats:
        model, (names, definitions), (now, before, lowest, highest) = self.model, self.inputs[number], tables

        def met(columns: dict[str, Floats]) -> Floats:
            with np.errstate(all="ignore"):
                return truth(route.condition, model.values_from(columns, definitions))

        if model.expanded.variables[model.expanded.place[route.text]].sampling != "mean":
            return met(now)
        start, end, moves = {}, {}, {}
        for name in names:
            variable, earlier = (
                model.variables[model.place[name]],
                np.where(np.isnan(before[name]), now[name], before[name]),
            )
            start[name] = now[name] if variable.end_share == 1 else earlier
            end[name] = earlier if variable.end_share == 0 else now[name]
            if variable.sampling == "mean" and variable.sigma == 0:
                # Without a test for equality it may be a speed or an opening, which rests between whole numbers too.
                has_moved = (now[name] % 1 > 0) & (_is_equated(route, name) | (earlier % 1 == 0))
                start[name] = np.where(has_moved, np.round(earlier), start[name])
                if has_moved.any():
                    moves[name] = has_moved
        total, count = np.zeros((2, len(now[names[0]])))
        for beyond in range(_MOST_POSITIONS if moves else 1):
            early, movers, is_possible = np.zeros(len(total)), np.zeros(len(total)), np.ones(len(total), dtype=bool)
            for name, has_moved in moves.items():
                a, v = start[name], now[name]
                b = np.where(v > a, np.ceil(v) + beyond, np.floor(v) - beyond)
                end[name] = np.where(has_moved, b, v)
                early, movers = (
                    early + has_moved * np.nan_to_num((b - v) / np.where(b == a, 1, b - a)),
                    movers + has_moved,
                )
                is_possible &= ~has_moved | ((lowest[name] <= b) & (b <= highest[name]))
            is_possible &= (movers > 0) | (beyond == 0)
            if not is_possible.any():
                break
            early, last = np.where(movers > 0, early / np.maximum(movers, 1), 0.5), met(end)
            total += np.where(is_possible, last + early * (met(start) - last), 0.0)
            count += is_possible
        return total / count


def _is_equated(route: Route, name: str) -> bool:
    return any(
        c.operator in ("=", "==", "!=") and Name(name) in (c.left, c.right) for c in comparisons(route.condition)
    )
