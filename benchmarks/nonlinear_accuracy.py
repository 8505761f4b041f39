"""The nonlinear methods' accuracy, side by side. `lddr papers` sets them beside the published figures."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import warnings
from functools import cache

import numpy as np

import lddr

METHODS = ["auto", "nddr", "nddr-smart", "anddr", "anddr-ramp", "robust-nddr", "hybrid", "kalman", "ewma"]
SCENARIOS = {
    "cstr": ["steady", "two-steps", "two-steps-outliers", "ramp", "sine", "gao"],
    "jcstr": ["step"],
    "separator": ["steady", "up-outliers", "down"],
}
# A step's first row cannot be told from an outlier.
STEP_ROWS = {"step": [30], "two-steps": [30, 70], "gao": [12], "up": [334], "down": [334]}


@cache
def simulated(plant, scenario, seed):
    return lddr.simulate(plant, scenario, seed=seed)


def errors(plant, scenario, seeds, method):
    """By seed, row and variable."""
    runs = [simulated(plant, scenario, seed) for seed in range(seeds)]
    return np.array([lddr.reconcile(run.model, run.readings, method).estimates - run.truth for run in runs])


def without_steps(plant, scenario, rows):
    steps = [50] if plant == "jcstr" else STEP_ROWS.get(scenario.removesuffix("-outliers"), [])
    return np.setdiff1d(np.arange(10, rows), steps)


def rms(values):
    return np.sqrt((values**2).mean(axis=1))


def methods():
    print(f"| Run | {' | '.join(f'`{method}`' for method in METHODS)} |\n|---|{'--:|' * len(METHODS)}")
    for plant, scenarios in SCENARIOS.items():
        for scenario in scenarios:
            sigma, scores = simulated(plant, scenario, 0).model.column("sigma"), []
            for method in METHODS:
                error = errors(plant, scenario, 2 if plant == "separator" else 8, method)
                score = 100 * (1 - rms(error[:, without_steps(plant, scenario, error.shape[1])]) / sigma).mean()
                scores.append(str(round(score)).replace("-", "−"))
            print(f"| {plant} {scenario} | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lddr.LddrWarning)  # `kalman` says, rightly, that the plant is not linear
    methods()
