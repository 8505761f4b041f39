"""Measure `mixture` on the four tanks with their drain laws written in: its estimates, and the faults it finds.

python benchmarks/mixture.py
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import tempfile
from pathlib import Path

import numpy as np

import lddr

SCENARIOS = ("steady", "waves", "steps")
DRAINS = {1: 6 / 20.4**0.5, 2: 6 / 20.4**0.5, 3: 3 / 11.5**0.5, 4: 3 / 11.5**0.5}
FAULTS = [
    ("leak", "tank1", 0.2),
    ("bias", "q1", -0.2),
    ("bias", "h1", 1.0),
    ("bias", "f1", 0.15),
    ("leak", "tank3", 0.1),
]
HEALTHY_ROWS, SETTLED = 3000, 50
FAULT_ROWS, ONSET, RUNS = 220, 100, 12


def model_with_drain_laws():
    laws = "".join(f'drain{i} = "q{i} = {k!r} * sqrt(h{i})"\n' for i, k in DRAINS.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.toml")
        path.write_text(lddr.load_model("four-tank").text + laws)
        return lddr.load_model(path)


def accuracy(result, run):
    """Mean squared error over each sensor's variance, and the share of the truth inside the 95% band."""
    errors = (result.estimates - run.truth).to_numpy()[SETTLED:]
    inside = np.abs(errors) <= 1.96 * result.std.to_numpy()[SETTLED:]
    return f"{np.mean((errors / run.model.column('sigma')) ** 2):.3f} | {inside.mean():.0%}"


def healthy_table(model):
    print("| Plant | Readings | Error | Inside the band | Smoothed: error | Inside the band | False faults |")
    print("|---|---|---|---|---|---|---|")
    for seed, scenario in enumerate(SCENARIOS):
        for label, spoilt in (("clean", {}), ("2% spikes, 5% blank", {"spikes": 0.02, "blanks": 0.05})):
            run = lddr.simulate("four-tank", scenario, rows=HEALTHY_ROWS, seed=seed, **spoilt)
            live, smooth = (lddr.reconcile(model, run.readings, smooth=flag) for flag in (False, True))
            print(f"| {scenario} | {label} | {accuracy(live, run)} | {accuracy(smooth, run)} | {len(live.faults)} |")


def fault_table(model):
    print(
        "| Fault | Named, and nothing else | Named with others | Missed or wrong | Median delay | Median size error |"
    )
    print("|---|---|---|---|---|---|")
    for kind, location, size in FAULTS:
        alone, delays, errors = 0, [], []
        for seed in range(RUNS):
            fault = (kind, location, size, ONSET)
            run = lddr.simulate("four-tank", SCENARIOS[seed % 3], rows=FAULT_ROWS, seed=seed, faults=[fault])
            faults = lddr.reconcile(model, run.readings).faults
            for found in [f for f in faults if (kind, location) in [(f.kind, f.location), *f.alternatives]][:1]:
                alone += len(faults) == 1 and not found.alternatives
                delays.append(found.detected - ONSET)
                errors += [abs(found.size / size - 1)] if found.location == location else []
        counts = f"{alone} | {len(delays) - alone} | {RUNS - len(delays)}"
        print(f"| {kind} {location} {size:g} | {counts} | {np.median(delays):.0f} rows | {np.median(errors):.0%} |")


if __name__ == "__main__":
    four_tanks = model_with_drain_laws()
    healthy_table(four_tanks)
    print()
    fault_table(four_tanks)
