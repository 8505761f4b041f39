"""The cases of Huang and Luo, Ind. Eng. Chem. Res. 46 (2007) 8746."""

import math

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from lddr.api.pipeline import Pipeline
from lddr.api.prefilter import prefilter
from lddr.api.result import Result
from lddr.report.papers import Plot
from lddr.tools.papers.case import Case, Figure, by_variable
from lddr.tools.papers.nounou_bakshi import online_multiscale
from lddr.tools.simulate import simulate

# Published mean squared errors of h1 to h4, q1 to q4 and f1 to f6.
_PREFILTERED = [0.050, 0.153, 0.207, 0.056, 0.043, 0.063, 0.036, 0.038, 0.019, 0.051, 0.027, 0.044, 0.087, 0.209]
_RAW = [0.492, 0.491, 0.607, 0.790, 0.302, 0.291, 0.270, 0.259, 0.221, 0.269, 0.307, 0.258, 0.299, 0.299]
# Kind, place, size and start, then the node whose tests are drawn.
_FAULTS = [("bias", "q2", 0.3, 100, "tank2"), ("leak", "tank1", 0.2, 15, "tank1"), ("bias", "h1", 1.0, 100, "tank1")]


def heavisine(seeds: range) -> Case:
    t = np.arange(1024)[:, None] / 1024
    truth = 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)
    white = math.sqrt(0.2) * np.transpose([np.random.default_rng(seed).standard_normal(1024) for seed in seeds])
    patched = lfilter([0.5], [1, -0.5], white, axis=0)
    patched[450:454] += 4
    figures, plots = [], []
    for name, noise, window, translations, published in (
        ("white noise", white, 64, 20, (0.0623, 0.1314, math.nan)),
        ("coloured noise and a patch", patched, 32, 12, (math.nan,) * 3),
    ):
        readings = truth + noise
        outputs = {
            "Huang and Luo": prefilter(readings, "huang-luo", window=window, translations=translations),
            "Nounou and Bakshi": online_multiscale(readings),
            "lddr's default": prefilter(readings),
        }
        for (label, output), theirs in zip(outputs.items(), published, strict=True):
            figures.append(Figure(f"{name}, {label}", theirs, ((output - truth)[64:] ** 2).mean(axis=0), True))
        lines = {"readings": readings, **outputs, "truth": truth}
        table = pd.DataFrame({label: line[:, 0] for label, line in lines.items()}).rename_axis("row")
        plots.append(Plot(f"HeaviSine with {name}", table))
    set_up = (
        "Mean squared error from row 64 on. The paper states neither the noise nor its baseline's threshold: "
        "these are a variance of 0.2, and the soft universal threshold. The patch is 4 rows, 4 high."
    )
    return Case("HeaviSine (Huang and Luo 2007)", set_up, figures, plots)


def four_tanks(seeds: range) -> Case:
    runs = [simulate("four-tank", "steady", rows=600, seed=seed) for seed in seeds]
    model, figures, first = runs[0].model, [], {}
    # On raw readings, Q holds the readings' own variances.
    for label, method, options, published in (
        ("prefiltered", "huang-luo", {}, _PREFILTERED),
        ("raw", "kalman", {"drift": 1, "state_drift": 1}, _RAW),
    ):
        estimates = [Pipeline(model, method, options).process_table(run.readings).estimates for run in runs]
        errors = (np.array(estimates) - [run.truth for run in runs]) / model.column("sigma")
        squares, first[label] = (errors[:, 50:] ** 2).mean(axis=1), estimates[0]
        for theirs in [float(np.mean(published))], published:
            figures += by_variable(label, model.names, theirs, squares, is_error=True)
    tables = {"readings": runs[0].readings, **first, "truth": runs[0].truth}
    plots = [
        Plot(name, pd.DataFrame({label: t[name] for label, t in tables.items()})) for name in ("h1", "q1", "f1", "f5")
    ]
    set_up = (
        "The Kalman filter with and without the prefilter: mean squared error over the sensor's variance, in 600 rows."
    )
    return Case("Four tanks at rest (Huang and Luo 2007)", set_up, figures, plots)


def faults(seeds: range) -> Case:
    figures, plots = [], []
    for kind, place, size, start, node in _FAULTS:
        name = f"{kind} of {size:g} at {place} from {start} s"
        runs = (simulate("four-tank", rows=start + 200, seed=s, faults=[(kind, place, size, start)]) for s in seeds)
        results = [Pipeline(run.model, "huang-luo").process_table(run.readings) for run in runs]
        named = [[f"{f.kind} at {f.location}" for f in result.faults if f.detected >= start] for result in results]
        right = np.array([places.count(f"{kind} at {place}") for places in named])
        figures.append(Figure(f"{name}, % of runs named", 100, np.where(right, 100.0, 0.0)))
        figures.append(Figure(f"{name}, wrong faults a run", math.nan, np.array(list(map(len, named))) - right, True))
        found = ", ".join(named[0]) or "nothing"
        plots += _test_charts(results[0], node, f"{name.capitalize()} (this run named {found})")
    set_up = "What the paper's rules name in the 200 rows after each fault begins. The paper shows one run of each."
    return Case("Three faults in the four tanks (Huang and Luo 2007)", set_up, figures, plots)


def _test_charts(result: Result, node: str, title: str) -> list[Plot]:
    model, tests = result.model, result.tests
    balances = [balance.name for balance in model.balances]
    sensors = [term.name for term in model.terms(balances.index(node))]
    tanks = [name for name, is_dynamic in zip(balances, model.linear.is_dynamic, strict=True) if is_dynamic]
    gamma, nodal = pd.DataFrame(tests["measurement"])[sensors], pd.DataFrame(tests["nodal"])[tanks].abs()
    return [
        Plot(f"{title}: the χ² test", gamma.assign(limit=tests["limit", "measurement"])),
        Plot(f"{title}: the nodal test", nodal.assign(limit=tests["limit", "nodal"])),
    ]
