"""Print the table of docs/methods/tools.md: each prefilter's mean squared error over the white noise's variance."""

import time

import numpy as np
from scipy.signal import lfilter

import lddr

ROWS, RUNS, WARM_UP = 1024, 100, 64


def cases():
    """Name, truth and error, all in sigmas of the white noise."""
    row, white = np.arange(ROWS)[:, None], np.random.default_rng(0).standard_normal((ROWS, RUNS))
    t, starts, flat = row / ROWS, np.isin(row, (150, 450, 600, 900)), np.zeros((ROWS, 1))
    heavisine = (4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)) / np.sqrt(0.2)
    patches = lfilter(np.ones(4), [1], starts, axis=0)
    yield "Constant", flat, white
    yield "Ramp of 0.5 σ a row", 0.5 * row, white
    yield "Sine of 20 σ and 100 rows", 20 * np.sin(2 * np.pi * row / 100), white
    yield "HeaviSine", heavisine, white
    yield (
        "HeaviSine, coloured noise, 4 patches of 9 σ",
        heavisine,
        lfilter([0.5], [1, -0.5], white, axis=0) + 9 * patches,
    )
    yield "Constant, 4 patches of 5 σ", flat, white + 5 * patches
    yield "Constant, 4 spikes of 100 σ that halve each row", flat, white + lfilter([100], [1, -0.5], starts, axis=0)
    yield "4 steps of 3 σ", 3 * np.cumsum(starts, axis=0), white
    yield "4 steps of 10 σ", 10 * np.cumsum(starts, axis=0), white
    yield "Square wave of 10 σ, 40 rows a side", 10 * (row // 40 % 2), white
    is_running = row // 8 % 5 == 4
    yield "A pump of 100 σ that runs 8 rows in 40", 100 * is_running, white * is_running
    yield "Random walk of 5 σ a row", 5 * np.random.default_rng(1).standard_normal(white.shape).cumsum(axis=0), white


def main():
    filters = [{"method": "huang-luo"}, {}, {"patience": 1}]
    print("| Signal | Raw | `huang-luo` | Default | Default, `patience=1` |\n|---|---|---|---|---|")
    for name, truth, error in cases():
        outputs = [truth + error, *(lddr.prefilter(truth + error, **options) for options in filters)]
        print(f"| {name} |", " | ".join(f"{np.mean((output - truth)[WARM_UP:] ** 2):.2f}" for output in outputs), "|")
    readings, seconds = np.random.default_rng(0).standard_normal((50_000, 10)), []
    for options in filters:
        start = time.process_time()
        lddr.prefilter(readings, **options)
        seconds.append(time.process_time() - start)
    print("| Time, against `huang-luo` | |", " | ".join(f"{each / seconds[0]:.1f}" for each in seconds), "|")


if __name__ == "__main__":
    main()
