"""The default's errors beside other methods', and what each of its stages contributes.

python benchmarks/adaptive.py
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import re
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
from scipy.signal import lfilter

import lddr
from lddr.adaptive.filter import partition
from lddr.methods.adaptive import Adaptive
from lddr.model.loading import parse_model

SCENARIOS = ("steady", "waves", "steps")
SEEDS, ROWS, WARM_UP = 8, 600, 50
DRIFTS = (0.001, 0.1, 0.2, 0.4)
DIRT = {"spikes": 0.02, "blanks": 0.05}


def runs(scenario, system="four-tank", rows=ROWS, **dirt):
    return [lddr.simulate(system, scenario, rows=rows, seed=seed, **dirt) for seed in range(SEEDS)]


def coloured(run, seed):
    white = np.random.default_rng(seed).standard_normal(run.truth.shape)
    noise = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white, axis=0)
    return replace(run, readings=run.truth + noise * run.model.column("sigma"))


def score(answer, simulations):
    """The mean squared error in sensor variances, the share of the truth inside the 95% band, and the faults."""
    errors, inside, faults = [], [], 0
    for run in simulations:
        estimates, std, found = answer(run)
        miss = np.abs(estimates - run.truth.to_numpy())[WARM_UP:]
        errors.append(np.nanmean((miss / run.model.column("sigma")) ** 2))
        inside.append(np.mean(miss <= 1.96 * std[WARM_UP:]))
        faults += found
    return np.mean(errors), np.mean(inside), faults


def by_method(run, model=None, prepare=None, **options):
    result = lddr.reconcile(model or run.model, prepare(run.readings) if prepare else run.readings, **options)
    return result.estimates.to_numpy(), result.std.to_numpy(), len(result.faults)


def without(undo, run):
    """The default, with one thing that it learns undone before every row."""
    engine, answers, faults = Adaptive(run.model), [], set()
    times, readings = np.array(run.readings.index), np.array(run.readings, order="C")
    for row in range(len(times)):
        undo(engine.stages)
        answers.append(engine.process(times[row : row + 1], readings[row : row + 1]))
        faults.update(fault.id for fault in answers[-1].faults)
    return np.vstack([each.estimates for each in answers]), np.vstack([each.std for each in answers]), len(faults)


def believe_every_reading(stages):
    stages.plant.sensors["is_released"] = True


def assume_white_noise(stages):
    stages.nodal.levels["count"] = 0


def forget_drain_slopes(stages):
    stages.layout.slots["level"] = -1


def tuned_kalman(simulations):
    scores = (score(partial(by_method, method="kalman", drift=d, state_drift=d / 5), simulations) for d in DRIFTS)
    return min(scores)


def accuracy():
    no_sigma = parse_model(re.sub(r"sigma = [\d.]+,? ?", "", lddr.load_model("four-tank").text))
    cases = [
        ("`huang-luo`", partial(score, partial(by_method, method="huang-luo")), {}),
        ("`kalman`, its `drift` tuned on the truth", tuned_kalman, {}),
        ("**`adaptive`**", partial(score, by_method), {}),
        ("`adaptive`, no sigma given", partial(score, partial(by_method, model=no_sigma)), {}),
        ("`adaptive`, 2% spikes and 5% blanks", partial(score, by_method), DIRT),
        ("`adaptive`, `smooth=True`", partial(score, partial(by_method, smooth=True)), {}),
        ("`adaptive`, 105 sensors", partial(score, by_method), {"system": "tanks-30"}),
        ("`adaptive`, 105 sensors as one dense filter", as_one_block, {"system": "tanks-30"}),
    ]
    print("| Method | Steady | Waves | Steps |\n|---|---:|---:|---:|")
    for label, measure, keys in cases:
        cells = (f"{error:.3f} ({inside:.0%})" for error, inside, _ in (measure(runs(s, **keys)) for s in SCENARIOS))
        print("|", " | ".join([label, *cells]), "|", flush=True)


def as_one_block(simulations):
    with mock.patch.object(partition, "MOST_VARIABLES", 10**6):
        return score(by_method, simulations)


def ablation():
    records = {
        "Clean": runs("waves", rows=2000),
        "Spikes and blanks": runs("waves", rows=2000, **DIRT),
        "Coloured noise": [coloured(run, seed) for seed, run in enumerate(runs("waves", rows=2000))],
    }
    cases = [
        ("All of `adaptive`", by_method),
        ("No screening of spikes", partial(without, believe_every_reading)),
        ("No wavelet energies: noise taken as white", partial(without, assume_white_noise)),
        ("No tie of drains to levels", partial(without, forget_drain_slopes)),
        ("Readings smoothed first, by `lddr.prefilter`", partial(by_method, prepare=lddr.prefilter)),
    ]
    print("\n| |", " | ".join(records), "|\n|---|" + "---:|" * len(records))
    for label, answer in cases:
        cells = ("{:.3f} ({:.0%}), {}".format(*score(answer, simulations)) for simulations in records.values())
        print("|", " | ".join([label, *cells]), "|", flush=True)


if __name__ == "__main__":
    accuracy()
    ablation()
