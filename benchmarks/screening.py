"""What `lddr.screen` says of healthy records, and how often it finds a planted trait: python benchmarks/screening.py"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

import lddr

ROWS = 1000
TIME = np.arange(float(ROWS))
HEALTHY = [("four-tank", "steady"), ("four-tank", "waves"), ("four-tank", "steps"), ("cstr", "two-steps")]
HEALTHY += [("jcstr", None), ("separator", None)]

# Each changes white noise of size 1, and should give a finding of that kind.
PLANTED: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "A spike of 8 σ": ("outliers", lambda x: x + 8 * (TIME == 400)),
    "A jump of 4 σ": ("jump", lambda x: x + 4 * (TIME >= 400)),
    "A shift of 1 σ": ("shift", lambda x: x + (TIME >= 400)),
    "A trend of 1 σ over the record": ("trend", lambda x: x + TIME / ROWS),
    "Frozen for 10 rows": ("frozen", lambda x: np.where((TIME >= 400) & (TIME < 410), x[400], x)),
}


def healthy(system: str, scenario: str | None, runs: int) -> str:
    simulations = (lddr.simulate(system, scenario, seed=seed) for seed in range(runs))
    return f"{sum(bool(lddr.screen(run.readings, run.model).problems) for run in simulations)} of {runs}"


def planted(kind: str, change: Callable[[np.ndarray], np.ndarray], runs: int) -> str:
    found = 0
    for seed in range(runs):
        values = np.random.default_rng(seed).standard_normal((ROWS, 5))
        values[:, 0] = change(values[:, 0])
        findings = lddr.screen(pd.DataFrame(values, TIME, list("abcde"))).findings
        found += [(finding.kind, finding.places) for finding in findings] == [(kind, ("a",))]
    return f"{found} of {runs}"


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    print("| Healthy plant, with its model | Records with a problem reported |\n|---|---|")
    for plant, run in HEALTHY:
        print(f"| {plant}{f', {run}' if run else ''} | {healthy(plant, run, count)} |")
    print("\n| Planted in one of five sensors | Found, and nothing else |\n|---|---|")
    for label, trait in PLANTED.items():
        print(f"| {label} | {planted(*trait, count)} |")
