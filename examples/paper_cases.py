"""The four cases of Huang and Luo, Ind. Eng. Chem. Res. 46 (2007) 8746, with the published figures beside ours."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import lddr

NAMES = ["h1", "h2", "h3", "h4", "q1", "q2", "q3", "q4", "f1", "f2", "f3", "f4", "f5", "f6"]
PREFILTERED = [0.050, 0.153, 0.207, 0.056, 0.043, 0.063, 0.036, 0.038, 0.019, 0.051, 0.027, 0.044, 0.087, 0.209]
RAW = [0.492, 0.491, 0.607, 0.790, 0.302, 0.291, 0.270, 0.259, 0.221, 0.269, 0.307, 0.258, 0.299, 0.299]
FAULTS = ["bias:q2:0.3:100", "leak:tank1:0.2:15", "bias:h1:1:100"]
FAULT_RUNS = 12


def print_table(header, rows):
    for cells in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells), "|")
    print()


def heavisine_cases():
    """Mean squared errors over 100 runs, after the first window."""
    t = np.arange(1024)[:, None] / 1024
    clean = 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)
    white = np.sqrt(0.2) * np.random.default_rng(0).standard_normal((1024, 100))
    patched = lfilter([0.5], [1, -0.5], white, axis=0)
    patched[450:454] += 4
    for name, noise, published, window, translations in [
        ("HeaviSine, white noise", white, "0.0623", 64, 20),
        ("HeaviSine, coloured noise and a patch of outliers", patched, "a plot only", 32, 12),
    ]:
        filtered = lddr.prefilter(clean + noise, "huang-luo", window=window, translations=translations)
        yield name, np.mean(noise[64:] ** 2), published, np.mean((filtered - clean)[64:] ** 2)


def steady_tanks():
    """Each variable's mean squared error in units of its sensor's variance."""
    run = lddr.simulate("four-tank", "steady", rows=3000)

    def errors(method, **options):
        estimates = lddr.reconcile(run.model, run.readings, method, **options).estimates
        return (((estimates - run.truth) / run.model.column("sigma")) ** 2).iloc[50:].mean()

    # On raw readings, Q holds the readings' own variances.
    columns = [PREFILTERED, errors("huang-luo"), RAW, errors("kalman", drift=1, state_drift=1)]
    table = pd.DataFrame(np.transpose(columns), NAMES)
    table.loc["Mean"] = table.mean()
    return table.itertuples()


def fault_cases():
    """What the rules say in the 200 rows after each fault begins."""
    for text in FAULTS:
        named_first = named_at_all = others = 0
        for seed in range(FAULT_RUNS):
            run = lddr.simulate("four-tank", rows=int(text.split(":")[-1]) + 200, seed=seed, faults=[text])
            (true,) = run.faults
            faults = lddr.reconcile(run.model, run.readings, "huang-luo").faults
            is_right = [(f.kind, f.location) == (true.kind, true.location) for f in faults if f.detected >= true.start]
            named_first += is_right[:1] == [True]
            named_at_all += any(is_right)
            others += is_right.count(False)
        counts = (f"{count} of {FAULT_RUNS}" for count in (named_first, named_at_all))
        yield f"`{text}`", "isolated, in one run", *counts, f"{others / FAULT_RUNS:.1f}"


if __name__ == "__main__":
    print_table(["Case", "Raw", "Published", "lddr"], heavisine_cases())
    print_table(["Variable", "Prefiltered, published", "lddr", "Raw, published", "lddr"], steady_tanks())
    print_table(["Fault", "Published", "Named first", "Named at all", "Wrong faults a run"], fault_cases())
