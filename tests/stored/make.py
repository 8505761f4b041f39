"""Store a checkpoint of each method that has none yet, with the next rows and the answers to them.

These files stand for what users have on their disks. If a change fails their test, make lddr read the old files.
`--replace` writes all of them anew, which is right only for a format that has not been released.
"""

import json
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import lddr
from lddr.io.checkpoint import FORMAT_VERSION
from lddr.methods.registry import METHODS
from lddr.model.loading import parse_model

HERE = Path(__file__).parent
FAULT_FROM, SAVED_AT, ROWS = 100, 140, 146
TIMES = pd.date_range("2025-03-30", periods=ROWS, freq="min", tz="Europe/Berlin")  # the clocks go forward


def record(plant):
    """A plant at rest, whose meter `fout` reads 8 sigmas high from FAULT_FROM."""
    random, biased = np.random.default_rng(0), np.arange(ROWS) >= FAULT_FROM

    def sensor(value, sigma):
        return random.normal(value, sigma, ROWS)

    if plant == "nonlinear":
        columns = {"fin": sensor(4, 0.1), "fout": sensor(240 + 48 * biased, 6), "h": sensor(4, 0.02)}
    else:
        columns = {"FQ 100": sensor(4, 0.1).cumsum(), "FT 101": sensor(4, 0.08), "fout": sensor(4 + 0.8 * biased, 0.1)}
        columns |= {"h": sensor(4, 0.02), "a": sensor(1, 0.1), "b": sensor(3, 0.1)}
    return pd.DataFrame(columns, TIMES).round(4).to_dict("index").items()


def store(method, path):
    plant = "linear" if METHODS[method].needs_linear_model else "nonlinear"
    text = (HERE / f"{plant}.toml").read_text(encoding="utf-8")
    live, rows = lddr.Reconciler(parse_model(text, f"{plant}.toml"), method), []
    for number, (time, readings) in enumerate(record(plant)):
        if number == SAVED_AT:
            if method in ("adaptive", "mixture"):  # a fault under way is the hardest state to carry over
                (active,) = (fault for fault in live.faults if fault.end is None)
                live.acknowledge(active)
            live.save(path)
        step = live.update(time, readings)
        rows.append({"time": time.isoformat(), "readings": readings, "estimates": step.estimates, "std": step.std})
    expected = {"rows": rows[SAVED_AT:], "faults": [asdict(fault) for fault in live.faults]}
    path.with_suffix(".json").write_text(json.dumps(expected, default=str) + "\n", encoding="utf-8")


if __name__ == "__main__":
    folder = HERE / f"format-{FORMAT_VERSION}"
    folder.mkdir(exist_ok=True)
    for method in METHODS:
        path = folder / f"{method}.checkpoint"
        if "--replace" in sys.argv or not path.exists():
            store(method, path)
            print(f"Wrote {path.name}.")
