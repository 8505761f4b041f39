"""The starters' plants, simulated. Each gives its readings by tag, and the truth by name."""

from collections.abc import Callable
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lddr.arrays import Floats
from lddr.model.expression import ARRAY_FUNCTIONS
from lddr.systems import site

Record = tuple[pd.DataFrame, pd.DataFrame]


class _Course:
    """Rows that end at their stamps, from 1 April 2026."""

    def __init__(self, days: int, rows_a_day: int, seed: int) -> None:
        step = pd.Timedelta(days=1) / rows_a_day
        self.index = pd.date_range(pd.Timestamp("2026-04-01") + step, periods=days * rows_a_day, freq=step, name="time")
        self.day, self.random = np.arange(len(self.index)) / rows_a_day, np.random.default_rng(seed)  # at each start

    def wander(self, mean: float, spread: float, days: float) -> Floats:
        """About `mean`, by the share `spread`, with a memory of so many days."""
        keep = np.exp(-self.day[1] / days)
        return mean * (1 + spread * lfilter([np.sqrt(1 - keep**2)], [1, -keep], self.noise(1.0)))

    def noise(self, sigma: float) -> Floats:
        return self.random.normal(0, sigma, len(self.index))

    def metered(self, truth: Floats, accuracy: float, sigma: float) -> Floats:
        """With a gain that is well within its accuracy."""
        return truth * (1 + self.random.uniform(-0.6, 0.6) * accuracy + self.noise(sigma))

    def tables(self, readings: dict[str, Floats], truth: dict[str, Floats]) -> Record:
        return pd.DataFrame(readings, self.index).round(4), pd.DataFrame(truth, self.index)


def steam(seed: int = 0) -> Record:
    course, h, rho = _Course(30, 24, seed), ARRAY_FUNCTIONS["steam_h"], ARRAY_FUNCTIONS["steam_rho"]
    true = {"p_hp": course.wander(38, 0.03, 0.5), "t_hp": course.wander(400, 0.01, 0.5)}
    true |= {"p_lp": course.wander(3.6, 0.03, 0.5), "t_lp": course.wander(170, 0.01, 0.5)}
    points = {header: (true[f"p_{header}"] + 1.013, true[f"t_{header}"]) for header in ("hp", "lp")}
    h_hp, h_lp, h_water = h(*points["hp"]), h(*points["lp"]), h(50, 105)
    true |= {"reactor": course.wander(18, 0.15, 1), "evaporator": course.wander(14, 0.15, 1)}
    true["dryer"] = course.wander(12, 0.05, 1) * np.where(course.day % 1 < 0.6, 1, 0.3)
    true["heating"] = course.wander(6, 0.1, 2) * (1 + 0.4 * np.cos(2 * np.pi * course.day))
    low = true["evaporator"] + true["heating"] + 0.85
    true["spray"] = low * (h_hp - h_lp) / (h_hp - h_water)
    true["letdown"] = low - true["spray"]
    raised, first = true["reactor"] + true["dryer"] + true["letdown"], course.wander(0.55, 0.15, 1)
    for i, share, efficiency in ((1, first, 0.91), (2, 1 - first, 0.86)):
        true[f"steam{i}"], true[f"water{i}"] = share * raised, share * raised / 0.978
        true[f"gas{i}"] = share * raised * (h_hp - h_water) / (35 * efficiency)

    read = {name: course.metered(true[name], 0.01, 0.004) for name in ("water1", "water2", "gas1", "gas2", "spray")}
    meters = {"hp": ("steam1", "steam2", "reactor", "dryer", "letdown"), "lp": ("evaporator", "heating")}
    for header, design_density in (("hp", 14.0), ("lp", 2.45)):
        factor = np.sqrt(rho(*points[header]) / design_density)
        read |= {name: course.metered(true[name] / factor, 0.02, 0.005) for name in meters[header]}
        read[f"p_{header}"] = course.metered(true[f"p_{header}"], 0.005, 0.001)
        read[f"t_{header}"] = true[f"t_{header}"] + course.noise(0.3)
    read["dryer"] *= 1 + 0.1 * (course.day >= 17)
    return course.tables(read, true)


def tanks(seed: int = 0) -> Record:
    course, areas = _Course(30, 48, seed), np.array([200.0, 200.0, 310.0])
    hour, turn = 24 * (course.day % 1), (course.day // 2).astype(int)
    true = {"import": course.wander(150, 0.03, 0.2) * (hour < 6)}
    true["export"] = course.wander(75, 0.1, 0.1) * ((hour >= 7) & (hour < 19))
    lined_up = {"filling": turn % 3 + 1.0, "emptying": (turn + 2) % 3 + 1.0}
    read = {name: course.metered(true[name], 0.005, 0.002) for name in true}
    for i, area in enumerate(areas.tolist(), 1):
        net = true["import"] * (lined_up["filling"] == i) - true["export"] * (lined_up["emptying"] == i)
        true[f"level{i}"] = (2.5, 2.5, 9.0)[i - 1] + np.cumsum(net - 0.25 * (i == 2) * (course.day >= 17)) / 2 / area
        true[f"temp{i}"] = course.wander(19, 0.2, 3)
        read[f"LT 10{i}"] = true[f"level{i}"] / (1 - 0.00085 * (true[f"temp{i}"] - 15)) + course.noise(0.002)
        read[f"TT 10{i}"] = true[f"temp{i}"] + course.noise(0.1)
    for name, tank in lined_up.items():  # stamped when it moves, which is at the start of the next row's interval
        ahead = np.r_[tank[1:], tank[-1]]
        read[name], true[name] = np.where(np.diff(ahead, prepend=0) != 0, ahead, np.nan), ahead
    return course.tables(read, true)


def water(seed: int = 0) -> Record:
    return site.record(seed=seed)[:2]


def flotation(seed: int = 0) -> Record:
    course = _Course(60, 3, seed)
    feed = course.wander(400, 0.06, 1)
    # By part of the ore: its share of the feed, and the shares that float in the rougher and in the cleaner.
    parts = {"cu": (0.012, 0.92, 0.9), "zn": (0.02, 0.35, 0.3), "rock": (0.968, 0.07, 0.35)}
    tonnes: dict[str, dict[str, Floats]] = {}
    for part, (share, in_rougher, in_cleaner) in parts.items():
        fed = feed * course.wander(share, 0.1 * (part != "rock"), 1)
        rougher, cleaner = (course.wander(each, 0.1 * (1 - each), 1) for each in (in_rougher, in_cleaner))
        froth = fed * rougher / (1 - rougher * (1 - cleaner))
        tonnes[part] = {"feed": fed, "tails": fed - froth * cleaner, "froth": froth}
        tonnes[part] |= {"middlings": froth * (1 - cleaner), "concentrate": froth * cleaner}
    flows = {stream: np.sum([each[stream] for each in tonnes.values()], axis=0) for stream in tonnes["cu"]}
    assays = {f"{s}_{metal}": 100 * tonnes[metal][s] / flows[s] for s in flows for metal in ("cu", "zn")}
    read = {"feed": course.metered(flows["feed"], 0.01, 0.01)}
    read["concentrate"] = course.metered(flows["concentrate"], 0.01, 0.015)
    read |= {name: course.metered(assay, 0.0, 0.02) for name, assay in assays.items()}
    read["tails"] = course.metered(flows["tails"], 0.02, 0.015)
    read["feed"] *= 1 + 0.08 * (course.day >= 40)
    return course.tables(read, flows | assays)


class Starter(NamedTuple):
    record: Callable[[int], Record]
    fault: tuple[str, str]  # its kind and place
    story: str

    @property
    def model_text(self) -> str:
        return files(__package__).joinpath(f"{self.record.__name__}.toml").read_text(encoding="utf-8")


STARTERS = {
    "steam": Starter(steam, ("bias", "dryer"), "From 18 April the dryer's meter reads 10% high."),
    "tanks": Starter(tanks, ("leak", "tank2"), "From 18 April tank 2 leaks 0.25 m3/h."),
    "water": Starter(water, ("leak", "south_tank"), "From 19 April the south tank leaks 2.5 m3/h."),
    "flotation": Starter(flotation, ("bias", "feed"), "From 11 May the feed's weigher reads 8% high."),
}
