"""Networks of tanks that drain by the square root of their level, fed by pumps through splitters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import spsolve

from lddr.arrays import Floats, Ints
from lddr.errors import OptionError
from lddr.systems.scenario import Leak

_ROWS = 600
_SUBSTEPS = 4  # a second
_REACH = 4  # a tank drains into one of so many before it


@dataclass(frozen=True, slots=True)
class TankNetwork:
    """Its variables are the levels h, the drains q, the tanks' feeds f and then the pumps' flows, also f.

    It is sampled each second. A reconciler gets only the balances, so the drain laws stay unknown to it.
    """

    SCENARIOS: ClassVar = ("steady", "waves", "steps")

    area: Floats
    level: Floats  # at rest
    feed: Floats  # at rest
    drains_to: Ints  # a tank, or -1 for out of the plant
    pump_of: Ints

    def truth(
        self, scenario: str, rows: int | None = None, seed: int = 0, leaks: Sequence[Leak] = ()
    ) -> tuple[Floats, Floats]:
        """The times, and the true value of every variable. The pumps stand still, swing, or step."""
        times, tanks = np.arange(float(_ROWS if rows is None else rows)), len(self.area)
        routing, splitting = self._routing(), self._splitting()
        speeds = _pump_speeds(scenario, splitting.shape[0], len(times), seed)
        losses = np.zeros((len(times), tanks + splitting.shape[0]))
        for balance, size, start in leaks:
            losses[times >= start, self._balances().index(balance)] += size
        feeds = speeds[:, self.pump_of] * self.feed
        outlet = self._drains(self.feed) / np.sqrt(self.level)

        def rates(level: Floats, supply: Floats) -> Floats:
            return (routing @ (outlet * np.sqrt(np.maximum(level, 0))) + supply) / self.area

        levels = np.tile((self._drains(feeds[0]) / outlet) ** 2, (len(times), 1))
        for row in range(1, len(times)):
            # Feeds go straight from one stamp's value to the next, as readings of an instant imply.
            level, start, change = (
                levels[row - 1],
                feeds[row - 1] - losses[row - 1, :tanks],
                feeds[row] - feeds[row - 1],
            )
            for step in range(_SUBSTEPS):
                half = level + rates(level, start + change * step / _SUBSTEPS) / (2 * _SUBSTEPS)
                level = level + rates(half, start + change * (step + 0.5) / _SUBSTEPS) / _SUBSTEPS
            if level.min() <= 0:
                raise OptionError(f"The leak empties tank{level.argmin() + 1} at time {row}. Use a smaller leak.")
            levels[row] = level
        return times, np.c_[levels, outlet * np.sqrt(levels), feeds, feeds @ splitting.T + losses[:, tanks:]]

    def model_text(self, scenario: str = "steady") -> str:
        """The model file, with noise of 1.5% on each level and 2% on each flow."""
        tanks, splitting = len(self.area), self._splitting()
        flows = np.r_[self.feed, splitting @ self.feed]
        lines = [f'name = "{tanks} tanks"', "", "[variables]"]
        for letter, values, share in (
            ("h", self.level, 0.015),
            ("q", self._drains(self.feed), 0.02),
            ("f", flows, 0.02),
        ):
            lines += [
                f"{letter}{i} = {{ sigma = {share * x:.3g}, nominal = {x:.4g} }}" for i, x in enumerate(values, 1)
            ]
        lines += ["", "[balances]"]
        for i, area in enumerate(self.area, 1):
            inflows = "".join(f" + q{j + 1}" for j in np.flatnonzero(self.drains_to == i - 1))
            lines.append(f'tank{i} = "{area} * d(h{i}) = f{i}{inflows} - q{i}"')
        for pump in range(splitting.shape[0]):
            feeds = " + ".join(f"f{i + 1}" for i in np.flatnonzero(self.pump_of == pump))
            lines.append(f'split{pump + 1} = "f{tanks + pump + 1} = {feeds}"')
        return "\n".join(lines) + "\n"

    def _balances(self) -> list[str]:
        counts = {"tank": len(self.area), "split": self.pump_of.max() + 1}
        return [f"{kind}{number + 1}" for kind, count in counts.items() for number in range(count)]

    def _routing(self) -> csr_array:
        """Maps the drains to each tank's net gain from them."""
        tanks, sources = len(self.area), np.flatnonzero(self.drains_to >= 0)
        gains = csr_array((np.ones(len(sources)), (self.drains_to[sources], sources)), shape=(tanks, tanks))
        return gains - eye_array(tanks, format="csr")

    def _splitting(self) -> csr_array:
        """Maps the tanks' feeds to the pumps' flows."""
        return csr_array((np.ones(len(self.area)), (self.pump_of, np.arange(len(self.area)))))

    def _drains(self, feed: Floats) -> Floats:
        return spsolve(-self._routing(), feed)


def connected_network(tanks: int) -> TankNetwork:
    """One connected plant with 3.5 sensors a tank, always the same for its size."""
    rng, order = np.random.default_rng(tanks), np.arange(tanks)
    drains_to = np.maximum(order - rng.integers(1, _REACH + 1, tanks), 0)
    # Each pump feeds two tanks, and the first of them joins the tanks before it. The second may drain away,
    # which keeps the flows from growing with the plant.
    drains_to[(order == 0) | ((order % 2 == 1) & (rng.random(tanks) < 0.6))] = -1
    feed, level = rng.uniform(2, 5, tanks), rng.uniform(10, 30, tanks)
    drain = feed.copy()
    for tank in order[drains_to >= 0][::-1]:
        drain[drains_to[tank]] += drain[tank]
    return TankNetwork(np.round(drain / level * rng.uniform(4, 12, tanks), 2), level, feed, drains_to, order // 2)


def _pump_speeds(scenario: str, pumps: int, rows: int, seed: int) -> Floats:
    """Each pump's flow over its flow at rest. A longer run starts as a shorter one does."""
    times, speeds = np.arange(rows), np.ones((rows, pumps))
    for speed, rng in zip(speeds.T, np.random.default_rng(seed).spawn(pumps), strict=True):
        if scenario == "waves":
            for amplitude, period in ((0.10, rng.uniform(200, 400)), (0.04, rng.uniform(60, 120))):
                speed += amplitude * np.sin(2 * np.pi * (times / period + rng.random()))
        if scenario == "steps":
            waits, settings = rng.uniform((100, 0.85), (300, 1.15), (rows // 100 + 1, 2)).T
            speed[:] = np.r_[1.0, settings][np.searchsorted(np.cumsum(waits), times)]
    return speeds
