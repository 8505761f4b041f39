"""The cases of Laylabadi (2006), of Gao, Yan and Shao (2007), and of Moreno (2010)."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.api.pipeline import Pipeline
from lddr.arrays import Floats
from lddr.report.papers import Plot
from lddr.signals.noise import SensorNoise
from lddr.tools.papers.case import Case, Figure, by_variable
from lddr.tools.simulate import Simulation, simulate

_TUNED_ALPHAS = [0.8, 0.85, 0.75, 0.8, 0.85, 0.82, 0.9, 0.9, 0.89, 0.8]
_JCSTR_STEP = 50  # the row


class _Trial(NamedTuple):
    plant: str
    scenario: str
    method: str
    options: Mapping[str, Any]
    measure: str
    published: Sequence[float]  # by variable, or their mean
    rows: int | None = None

    @property
    def label(self) -> str:
        settings = (f"{key} {'tuned' if isinstance(value, list) else value}" for key, value in self.options.items())
        return " ".join([self.method, *settings])


def nddr(seeds: range) -> Case:
    trials = [
        _Trial("cstr", "step", "nddr", {}, "S", [79, 77, -256, 65]),
        _Trial("cstr", "step", "nddr-smart", {}, "S", [83, 79, 69, 65]),
        _Trial("cstr", "two-steps", "nddr", {}, "S", [70, 50, -1056, 65]),
        _Trial("cstr", "two-steps", "nddr-smart", {}, "S", [78, 78, 57, 65]),
    ]
    set_up = "S is the percentage by which the errors' standard deviation falls, from row 10 on."
    return Case("NDDR and smart tracking on the CSTR (Laylabadi 2006)", set_up, *_run(trials, seeds, ["A", "A0"]))


def anddr(seeds: range) -> Case:
    trials = [
        _Trial("cstr", "ramp", "anddr-ramp", {}, "S", [93, 90, 55, 79]),
        _Trial("cstr", "sine", "anddr-ramp", {}, "S", [91, 89, -10, 79]),
        _Trial("jcstr", "step-outliers", "anddr", {}, "S", [72, 74, 90, 56, 72, 72]),
    ]
    figures, plots = _run(trials, seeds, ["A0", "F_in"])
    for plant, scenario in ("cstr", "two-steps-outliers"), ("jcstr", "step-outliers"):
        ratios = [_sigma_by_row(_simulated(plant, scenario, seed, None)) for seed in seeds]
        last = np.array([ratio.iloc[-1].mean() for ratio in ratios])
        figures.append(Figure(f"{plant} {scenario}, last estimated σ over the true one, mean", math.nan, last))
        plots.append(Plot(f"{plant} {scenario}: the estimated σ over the true one", ratios[0].assign(truth=1.0)))
    set_up = (
        "S is the percentage by which the errors' standard deviation falls, from row 10 on, without the first row of "
        "the JCSTR's step. σ comes from the readings' second differences, where the thesis takes the window's spread."
    )
    return Case("ANDDR on the CSTR and the JCSTR (Laylabadi 2006)", set_up, figures, plots)


def robust_nddr(seeds: range) -> Case:
    trials = [
        _Trial("cstr", "gao", "nddr", {"horizon": 5}, "MSE", [2.1, 8.3, 1462, 57]),
        _Trial("cstr", "gao", "robust-nddr", {"weights": "vector"}, "MSE", [1.1, 2.0, 252, 42]),
        _Trial("cstr", "gao", "robust-nddr", {"weights": "element"}, "MSE", [0.38, 1.5, 222, 30]),
    ]
    set_up = "MSE is the mean squared error times 10,000, from row 5 on. The outliers' sizes are our choice."
    return Case(
        "Robust NDDR on the CSTR (Gao, Yan and Shao 2007)", set_up, *_run(trials, seeds, ["A", "T", "A0", "T0"])
    )


def separator(seeds: range) -> Case:
    trials = [
        _Trial("separator", "steady", "nddr", {"horizon": 9}, "E", [58]),
        _Trial("separator", "up", "nddr", {"horizon": 7}, "E", [69]),
        _Trial("separator", "down", "nddr", {"horizon": 7}, "E", [58]),
        _Trial("separator", "up-outliers", "nddr", {"horizon": 7}, "E", [64]),
        _Trial("separator", "up-outliers", "anddr", {"horizon": 7}, "E", [81]),
        _Trial("separator", "up", "hybrid", {"horizon": 7}, "E", [65], rows=2000),
        _Trial("separator", "up", "ewma", {"alpha": _TUNED_ALPHAS}, "S", [62]),
    ]
    set_up = (
        "E is the percentage by which the rms error falls, and S its standard deviation, from row 10 on. "
        "Much of the plant is our choice, so these compare only roughly."
    )
    drawn = _simulated("separator", "steady", seeds[0], None).model.names[:1]
    return Case("The separator, with hybrid NDDR (Moreno 2010)", set_up, *_run(trials, seeds, drawn))


@lru_cache(maxsize=256)
def _simulated(plant: str, scenario: str, seed: int, rows: int | None) -> Simulation:
    return simulate(plant, scenario, seed=seed, rows=rows)


def _run(trials: list[_Trial], seeds: range, drawn: Sequence[str]) -> tuple[list[Figure], list[Plot]]:
    """The trials on one record share a plot for each of the `drawn` variables."""
    figures: list[Figure] = []
    lines: dict[tuple[str, int], dict[str, pd.Series]] = {}
    for trial in trials:
        runs = [_simulated(trial.plant, trial.scenario, seed, trial.rows) for seed in seeds]
        first, truth, record = runs[0], np.array([run.truth for run in runs]), f"{trial.plant} {trial.scenario}"
        estimates = [
            Pipeline(run.model, trial.method, trial.options).process_table(run.readings).estimates for run in runs
        ]
        scores = _scores(trial, np.array(estimates) - truth, np.array([run.readings for run in runs]) - truth)
        label = f"{record}, {trial.label}, {trial.measure}"
        figures += by_variable(label, first.model.names, trial.published, scores, is_error=trial.measure == "MSE")
        for name in (name for name in drawn if name in first.truth):
            known = {"readings": first.readings[name], "truth": first.truth[name]}
            lines.setdefault((f"{record}: {name}", len(first.truth)), known)[trial.label] = estimates[0][name]
    return figures, [Plot(caption, pd.DataFrame(columns)) for (caption, _), columns in lines.items()]


def _scores(trial: _Trial, errors: Floats, noise: Floats) -> Floats:
    """By run and variable, from the errors of the estimates and of the readings by run, row and variable."""
    if trial.measure == "MSE":
        return 1e4 * (errors[:, 5:] ** 2).mean(axis=1)
    # A step's first row cannot be told from an outlier.
    rows = np.setdiff1d(np.arange(10, errors.shape[1]), [_JCSTR_STEP] if trial.plant == "jcstr" else [])
    both = np.array([errors, noise])[:, :, rows]
    after, before = both.std(axis=2) if trial.measure == "S" else np.sqrt((both**2).mean(axis=2))
    return 100 * (1 - after / before)


def _sigma_by_row(run: Simulation) -> pd.DataFrame:
    """As `anddr` estimates it, over the true one. The declared σ stands in for the first nine rows, which are cut."""
    times, readings = run.readings.index.to_numpy(float, copy=True), np.array(run.readings, order="C")
    sigmas = SensorNoise(run.model, always_estimate=True).process(times, readings)
    ratios = sigmas / run.model.declared_sigmas(run.truth.to_numpy())
    return pd.DataFrame(ratios, run.readings.index, run.readings.columns).iloc[10:]
