"""Store what a release leaves on users' disks, with the rows that come next and an unbroken run's answers to them.

    python tests/stored/make.py tests/stored/format-2

Run it with the release that is to be stored. It adds only what the folder lacks. If a change fails the test of these
files, make lddr read them: never make them anew.
"""

import json
import os
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

import lddr
from lddr.methods.registry import METHODS
from lddr.model.loading import parse_model

HERE = Path(__file__).parent.resolve()
FAULT_FROM, SAVED_AT, ROWS = 100, 140, 146
TIMES = pd.date_range("2025-03-30", periods=ROWS, freq="min", tz="Europe/Berlin")  # the clocks go forward

# Saved in the middle of a fault, and followed for longer: (plant, method, faults, sensors out of service).
MIDWAY_SAVED_AT, MIDWAY_ROWS = 420, 500
MIDWAY = {
    "adaptive-leak": ("four-tank", "adaptive", ["bias:f5:0.8:40:120", "leak:tank3:0.4:350"], []),
    "adaptive-level-bias": ("four-tank", "adaptive", ["bias:h1:3:100"], []),  # older than any rows that are kept
    "adaptive-stuck": ("four-tank", "adaptive", ["stuck:q2:300:460"], ["f4"]),
    "kalman-leak": ("four-tank", "kalman", ["leak:tank3:0.4:350"], []),
    "mixture-leak": ("jcstr", "mixture", ["leak:volume:0.03:3000"], []),
    "mixture-bias": ("cstr", "mixture", ["bias:T:0.4:500"], []),
    "linearised-adaptive": ("separator", "adaptive", ["bias:F_treat_wat:0.4:45"], []),
}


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
    return pd.DataFrame(columns, TIMES).round(4)


def store_run(path, live, readings, saved_at, acknowledge):
    """Save `live` before the row `saved_at`, and let it run on."""
    rows = []
    for number, (time, row) in enumerate(readings.to_dict("index").items()):
        if number == saved_at:
            if acknowledge:
                live.acknowledge(next(fault for fault in live.faults if fault.end is None))
            live.save(path)
        step = live.update(time, row)
        estimates, std = ({name: float(f"{x:.6g}") for name, x in part.items()} for part in (step.estimates, step.std))
        rows.append({"time": time, "readings": row, "estimates": estimates, "std": std})
    expected = {"rows": rows[saved_at:], "faults": [asdict(fault) for fault in live.faults]}
    path.with_suffix(".json").write_text(json.dumps(expected, default=str) + "\n", encoding="utf-8")


def store_method(path, method):
    plant = "linear" if METHODS[method].needs_linear_model else "nonlinear"
    model = parse_model((HERE / f"{plant}.toml").read_text(encoding="utf-8"), f"{plant}.toml")
    store_run(path, lddr.Reconciler(model, method), record(plant), SAVED_AT, method in ("adaptive", "mixture"))


def store_midway(path, plant, method, faults, out_of_service, seed=0):
    run = lddr.simulate(plant, rows=MIDWAY_ROWS, faults=faults, seed=seed)
    live = lddr.Reconciler(run.model, method)
    for sensor in out_of_service:
        live.take_out_of_service(sensor)
    store_run(path, live, run.readings.round(5), MIDWAY_SAVED_AT, acknowledge=True)


def command(folder, arguments, lines=(), **more):
    line = [sys.executable, "-m", "lddr", *arguments.split()]
    return subprocess.run(line, cwd=folder, input="".join(lines), text=True, check=not more, **more)


def store_streams(folder):
    """Each stream has seen 400 of the 480 rows in data.csv. The files named unbroken are from all of them."""
    folder.mkdir()
    run = lddr.simulate("four-tank", rows=480, faults=["leak:tank3:0.4:300"])
    run.readings.round(3).to_csv(folder / "data.csv")
    lines = (folder / "data.csv").read_text().splitlines(keepends=True)
    for arguments in (
        "four-tank --out-of-service f4 -o {0}estimates.csv --events {0}events.csv --checkpoint {0}model.state",
        "-o {0}filtered.csv --checkpoint {0}no-model.state",
    ):
        command(folder, "stream " + arguments.format(""), lines[:401])
        command(folder, "stream " + arguments.format("unbroken-"), lines)
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer) as broken:  # its lines are saved, and cannot be sent
        command(folder, "stream four-tank --method kalman --checkpoint unsent.state", lines[:6], stdout=broken)
    for path in folder.glob("unbroken-*.csv"):
        if "events" not in path.name:
            pd.read_csv(path, index_col=0).iloc[400:].to_csv(path, float_format="%.6g")
    for path in *folder.glob("unbroken-*.state"), *folder.glob(".*.lock"):
        path.unlink()


def store_totals(folder):
    """The stream has seen 400 of the 480 rows in ../streams/data.csv, and stopped within its second period."""
    folder.mkdir()
    lines = (folder.parent / "streams" / "data.csv").read_text().splitlines(keepends=True)
    arguments = "stream four-tank --period 230 --totals {0}totals.csv --checkpoint {0}model.state"
    command(folder, arguments.format(""), lines[:401], stdout=subprocess.DEVNULL).check_returncode()
    command(folder, arguments.format("unbroken-"), lines, stdout=subprocess.DEVNULL).check_returncode()
    for path in *folder.glob("unbroken-*.state"), *folder.glob(".*.lock"):
        path.unlink()


def store_fleet(folder):
    folder.mkdir()
    for name, faults in {"north": ["bias:f5:1:20"], "south": []}.items():
        lddr.simulate("four-tank", rows=40, faults=faults).readings.round(3).to_csv(folder / f"{name}.csv")
    manifest = 'format = 1\n\n[[jobs]]\nmodel = "four-tank"\nmethod = "snapshot"\ndata = "*th.csv"\n'
    (folder / "fleet.toml").write_text(manifest)
    command(folder, "fleet fleet.toml --serial")
    for name in "jobs.csv", "faults.csv":  # each run writes them anew, with the paths of its machine
        (folder / "results" / name).unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    os.chdir(sys.argv[1])
    jobs = [(f"{method}.checkpoint", store_method, [method]) for method in METHODS]
    jobs += [(f"{name}.checkpoint", store_midway, case) for name, case in MIDWAY.items()]
    jobs += [("streams", store_streams, []), ("totals", store_totals, []), ("fleet", store_fleet, [])]
    for name, store, arguments in jobs:
        if not Path(name).exists():
            store(Path(name), *arguments)
            print(f"Wrote {name}.")
