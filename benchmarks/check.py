"""The sizes that `lddr check` foretells, against how often `lddr reconcile` names them in a file.

python benchmarks/check.py
"""

import common
import numpy as np

import lddr
from lddr.tools.check.meters import with_measured
from lddr.tools.check.sensitivity import HEALTHY_ROWS

SEEDS = 10
SPANS = (30, 300)  # rows
# What the case is called, the plant, its scenario, the interval in seconds, meters taken out, and the fault.
CASES = [
    ("four tanks, steady", "four-tank", "steady", 1, [], ("leak", "tank1")),
    ("four tanks, steady", "four-tank", "steady", 1, [], ("bias", "f1")),
    ("four tanks, waves", "four-tank", "waves", 1, [], ("bias", "q3")),
    ("four tanks, waves", "four-tank", "waves", 1, [], ("bias", "h1")),
    ("four tanks, steps", "four-tank", "steps", 1, [], ("leak", "split1")),
    ("four tanks, waves, every 3 s", "four-tank", "waves", 3, [], ("leak", "tank3")),
    ("four tanks, waves, no meter on q3", "four-tank", "waves", 1, ["q3"], ("leak", "tank3")),
    ("12 tanks, waves", "tanks-12", "waves", 1, [], ("bias", "q7")),
]


def share_named(system, scenario, model, interval, fault, size, rows):
    """Of files that end once the fault has lasted `rows`."""
    step = round(interval / lddr.simulate(system, scenario, rows=2).readings.index[1])
    onset, named = max(HEALTHY_ROWS, rows), []
    for seed in common.seeds(SEEDS):
        faults, length = [(*fault, size, onset * interval)], step * (onset + rows)
        readings = lddr.simulate(system, scenario, rows=length, seed=seed, faults=faults).readings.iloc[::step]
        found = lddr.reconcile(model, readings).faults
        named.append(any(fault in [(each.kind, each.location), *each.alternatives] for each in found))
    return np.mean(named)


def predictions():
    print("| Plant | Fault |", *(f"Size for {rows} rows | Named | At half the size |" for rows in SPANS))
    print("|---|---|" + "---:|" * 3 * len(SPANS))
    for label, system, scenario, interval, removed, fault in CASES:
        model = lddr.simulate(system, scenario, rows=2).model
        model = with_measured(model, map(model.names.index, removed), False)
        sizes = lddr.check(model, interval=interval, within=np.multiply(SPANS, interval)).smallest.loc[fault]
        cells = []
        for rows, size in zip(SPANS, sizes, strict=True):
            shares = (share_named(system, scenario, model, interval, fault, each, rows) for each in (size, size / 2))
            cells += [f"{size:.2g}", *(f"{share:.0%}" for share in shares)]
        print("|", " | ".join([label, " ".join(fault), *cells]), "|", flush=True)


if __name__ == "__main__":
    predictions()
