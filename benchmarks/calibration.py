"""Bias of `lddr.calibrate` and coverage of its 95% intervals: python benchmarks/calibration.py [RUNS]

Each run has fresh noise and starts 30% off, to either side in turn.
"""

import sys
from collections.abc import Callable
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import lddr
from lddr.model.loading import parse_model
from lddr.systems import cstr

Run = tuple[lddr.Model, pd.DataFrame]
ROWS, AREA, DRAIN, LEVEL_NOISE, FLOW_NOISE = 400, 20.0, 0.8, 0.02, 0.3


def feed(times: np.ndarray) -> np.ndarray:
    return 2 + 0.4 * np.sin(times / 15) + 0.25 * np.sin(times / 4)


@cache
def tank_truth() -> pd.DataFrame:
    times = np.arange(float(ROWS))
    path = solve_ivp(lambda t, h: (feed(t) - DRAIN * np.sqrt(h)) / AREA, (0, ROWS), [6.0], t_eval=times, rtol=1e-10)
    return pd.DataFrame({"h": path.y[0], "fin": feed(times), "fout": DRAIN * np.sqrt(path.y[0])}, times)


def tank(
    rng: np.random.Generator, declared: float | None = 1.0, colour: float = 0.0, rough: bool = False, loss: float = 0.0
) -> Run:
    """`declared` scales the flow sigmas that the model claims; `loss` is the spread of an unmetered random flow."""
    noise = lfilter([np.sqrt(1 - colour**2)], [1, -colour], rng.standard_normal((ROWS, 3)), axis=0)
    data = tank_truth() + noise * [LEVEL_NOISE, FLOW_NOISE, FLOW_NOISE]
    data["h"] -= np.cumsum(loss * rng.standard_normal(ROWS)) / AREA
    if rough:
        spikes = (rng.random(data.shape) < 0.03) * rng.uniform(8, 40, data.shape) * rng.choice([-1, 1], data.shape)
        data = (data + spikes * [LEVEL_NOISE, FLOW_NOISE, FLOW_NOISE]).mask(rng.random(data.shape) < 0.1)
        data = data[rng.random(ROWS) > 0.2]
    level, flow = ("", "") if declared is None else (f"sigma = {LEVEL_NOISE}", f"sigma = {declared * FLOW_NOISE}")
    text = f"""
        variables = {{ h = {{ {level} }}, fin = {{ {flow} }}, fout = {{ {flow} }} }}
        parameters = {{ A = {AREA} }}
        balances.tank = {{ equation = "A * d(h) = fin - fout", sigma = {loss} }}"""
    return parse_model(text), data


def draining(rng: np.random.Generator) -> Run:
    text = f"""
        variables = {{ h = {{ sigma = {LEVEL_NOISE} }}, fin = {{ sigma = {FLOW_NOISE} }} }}
        parameters = {{ A = {AREA}, k = {DRAIN} }}
        balances.tank = "A * d(h) = fin - k * sqrt(h)" """
    return parse_model(text), tank(rng)[1]


reactor_truth = cache(cstr.truth)


def reactor(rng: np.random.Generator, scenario: str) -> Run:
    model, (times, truth) = lddr.load_model("cstr"), reactor_truth(scenario)
    noise = rng.standard_normal(truth.shape) + cstr.outliers(scenario, truth.shape, rng)
    return model, pd.DataFrame(truth + noise * model.column("sigma"), times, model.names)


CASES: dict[str, tuple[Callable[[np.random.Generator], Run], list[str]]] = {
    "Tank": (tank, ["A"]),
    "… no sigmas given": (partial(tank, declared=None), ["A"]),
    "… flow sigmas given 3 times too small": (partial(tank, declared=1 / 3), ["A"]),
    "… flow sigmas given 3 times too large": (partial(tank, declared=3), ["A"]),
    "… coloured noise (0.7 from row to row)": (partial(tank, colour=0.7), ["A"]),
    "… 3% spikes, 10% blanks, 20% of rows lost": (partial(tank, rough=True), ["A"]),
    "… a random unmetered flow": (partial(tank, loss=0.4), ["A"]),
    "Tank with a √h drain": (draining, ["A", "k"]),
    "CSTR, step": (partial(reactor, scenario="step"), ["activity"]),
    "CSTR, two steps and outliers": (partial(reactor, scenario="two-steps-outliers"), ["activity"]),
}


def measure(label: str, runs: int) -> None:
    make, names = CASES[label]
    tables = []
    for seed in range(runs):
        model, data = make(np.random.default_rng(seed))
        truth = pd.Series(model.parameters)[names]
        table = lddr.calibrate(model, data, (truth * (0.7, 1.3)[seed % 2]).to_dict(), holdout=0).parameters
        tables.append(100 * (table[["value", "low", "high"]].div(truth, axis=0) - 1))
    for name, found in pd.concat(tables).groupby(level=0, sort=False):
        found = found[np.isfinite(found["high"])]
        covered = ((found["low"] <= 0) & (found["high"] >= 0)).sum()
        bias = f"{found['value'].mean():+.1f} ± {found['value'].sem():.1f}"
        margin = (found["high"] - found["low"]).median() / 2
        print(
            f"| {label} | `{name}` | {bias} | {found['value'].std():.1f} | {margin:.1f} | {covered} of {len(found)} |"
        )


def regression_bias(runs: int) -> float:
    """The tank's area from a plain regression of its level's rise on its net flow."""
    areas = []
    for seed in range(runs):
        data = tank(np.random.default_rng(seed))[1]
        net = (data["fin"] - data["fout"]).rolling(2).mean()[1:]
        areas.append(1 / np.polyfit(net, data["h"].diff()[1:], 1)[0])
    return 100 * (np.mean(areas) / AREA - 1)


def claims_at_rest(runs: int) -> int:
    """How often an area is given for a tank whose level never moves."""
    claims = 0
    for seed in range(runs):
        model, data = tank(np.random.default_rng(seed))
        at_rest = data - tank_truth() + [6, 2, 2]
        claims += lddr.calibrate(model, at_rest, "A", holdout=0).parameters["identifiable"].item()
    return claims


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    print("| Case | Fitted | Bias, % | Scatter, % | Interval, ± % | Holds the truth |\n|---|---|---|---|---|---|")
    for case in CASES:
        measure(case, count)
    print(f"\nA plain regression on the first case is off by {regression_bias(count):+.0f}%.")
    print(f"With the tank at rest, its area is wrongly called identifiable in {claims_at_rest(20)} of 20 runs.")
