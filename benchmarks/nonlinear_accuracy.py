"""The nonlinear methods' accuracy: beside the published figures, and beside each other.

python benchmarks/nonlinear_accuracy.py [published] [methods]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import sys
import warnings
from functools import cache

import numpy as np

import lddr

TUNED_ALPHAS = [0.8, 0.85, 0.75, 0.8, 0.85, 0.82, 0.9, 0.9, 0.89, 0.8]
# Plant, scenario, method, its options, measure, and the published figures: by variable, or their mean.
PUBLISHED = [
    ("cstr", "step", "nddr", {}, "S", [79, 77, -256, 65]),
    ("cstr", "step", "nddr-smart", {}, "S", [83, 79, 69, 65]),
    ("cstr", "two-steps", "nddr", {}, "S", [70, 50, -1056, 65]),
    ("cstr", "two-steps", "nddr-smart", {}, "S", [78, 78, 57, 65]),
    ("cstr", "ramp", "anddr-ramp", {}, "S", [93, 90, 55, 79]),
    ("cstr", "sine", "anddr-ramp", {}, "S", [91, 89, -10, 79]),
    ("jcstr", "step-outliers", "anddr", {}, "S", [72, 74, 90, 56, 72, 72]),
    ("cstr", "gao", "nddr", {"horizon": 5}, "MSE", [2.1, 8.3, 1462, 57]),
    ("cstr", "gao", "robust-nddr", {"weights": "vector"}, "MSE", [1.1, 2.0, 252, 42]),
    ("cstr", "gao", "robust-nddr", {"weights": "element"}, "MSE", [0.38, 1.5, 222, 30]),
    ("separator", "steady", "nddr", {"horizon": 9}, "E", [58]),
    ("separator", "up", "nddr", {"horizon": 7}, "E", [69]),
    ("separator", "down", "nddr", {"horizon": 7}, "E", [58]),
    ("separator", "up-outliers", "nddr", {"horizon": 7}, "E", [64]),
    ("separator", "up-outliers", "anddr", {"horizon": 7}, "E", [81]),
    ("separator", "up", "hybrid", {"horizon": 7}, "E", [65]),
    ("separator", "up", "ewma", {"alpha": TUNED_ALPHAS}, "S", [62]),
]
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


def errors(plant, scenario, seeds, method, options):
    """Of the estimates and of the readings, by seed, row and variable."""
    runs = [simulated(plant, scenario, seed) for seed in range(seeds)]
    estimates = [lddr.reconcile(run.model, run.readings, method, **options).estimates - run.truth for run in runs]
    return np.array(estimates), np.array([run.readings - run.truth for run in runs])


def without_steps(plant, scenario, rows):
    steps = [50] if plant == "jcstr" else STEP_ROWS.get(scenario.removesuffix("-outliers"), [])
    return np.setdiff1d(np.arange(10, rows), steps)


def rms(values):
    return np.sqrt((values**2).mean(axis=1))


def measured(plant, scenario, method, options, measure):
    """By seed and variable."""
    error, noise = errors(plant, scenario, 8 if plant == "separator" else 20, method, options)
    if measure == "MSE":
        return 1e4 * (error[:, 5:] ** 2).mean(axis=1)
    rows = without_steps(plant, scenario, error.shape[1]) if plant == "jcstr" else slice(10, None)
    error, noise = error[:, rows], noise[:, rows]
    return 100 * (1 - (error.std(axis=1) / noise.std(axis=1) if measure == "S" else rms(error) / rms(noise)))


def figures(values):
    return ", ".join(f"{value:.2g}" if abs(value) < 10 else f"{value:.0f}" for value in values).replace("-", "−")


def published():
    print("| Run | Method | Measure | Published | Ours | Ours is better | Does not reproduce |")
    print("|---|---|---|---|---|---|---|")
    for plant, scenario, method, options, measure, theirs in PUBLISHED:
        ours, names = measured(plant, scenario, method, options, measure), simulated(plant, scenario, 0).model.names
        if len(theirs) == 1:
            ours, names = ours.mean(axis=1, keepdims=True), ["mean"]
        # A published figure is one run, so it is judged by how much our single runs scatter.
        lead = (ours.mean(axis=0) - theirs) / ours.std(axis=0, ddof=1) * (-1 if measure == "MSE" else 1)
        better, worse = (", ".join(np.array(names)[differs]) for differs in (lead > 2, lead < -2))
        settings = "".join(f", {key} {'tuned' if isinstance(v, list) else v}" for key, v in options.items())
        cells = [f"{plant} {scenario}", f"`{method}`{settings}", measure, figures(theirs), figures(ours.mean(axis=0))]
        print(f"| {' | '.join([*cells, better, worse])} |", flush=True)


def methods():
    print(f"| Run | {' | '.join(f'`{method}`' for method in METHODS)} |\n|---|{'--:|' * len(METHODS)}")
    for plant, scenarios in SCENARIOS.items():
        for scenario in scenarios:
            sigma, scores = simulated(plant, scenario, 0).model.column("sigma"), []
            for method in METHODS:
                error = errors(plant, scenario, 2 if plant == "separator" else 8, method, {})[0]
                score = 100 * (1 - rms(error[:, without_steps(plant, scenario, error.shape[1])]) / sigma).mean()
                scores.append(str(round(score)).replace("-", "−"))
            print(f"| {plant} {scenario} | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lddr.LddrWarning)  # `kalman` says, rightly, that the plant is not linear
    for part in (published, methods):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
            print()
