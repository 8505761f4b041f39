"""What an earlier release stored still opens whole, and carries on close to its unbroken run. See make.py."""

import json
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lddr
from lddr.methods.registry import METHODS
from lddr.tools.fleet.manifest import load_manifest
from lddr.tools.fleet.run import run_fleet

HERE = Path(__file__).parent
CHECKPOINTS = sorted(HERE.glob("format-*/*.checkpoint"))


def close_to(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6, nan_ok=True)


def header_of(path):
    with np.load(path) as archive:
        return json.loads(archive["lddr-checkpoint"].tobytes())


def sigmas_apart(estimates, expected, model):
    """The rms distance of the variable that is furthest off, in sigmas; `a` and `c` of linear.toml have none."""
    assert estimates.isna().equals(expected.isna())
    sigmas = np.nan_to_num(model.declared_sigmas(expected.to_numpy()), nan=0.1)
    return (((estimates - expected) / sigmas) ** 2).mean().max() ** 0.5


def test_every_method_has_a_stored_checkpoint():
    assert {path.stem for path in CHECKPOINTS} >= set(METHODS)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_checkpoint_carries_on(path, monkeypatch):
    monkeypatch.setattr("lddr.api.pipeline.revision", lambda: "a later one")
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    with pytest.warns(lddr.LddrWarning, match="another version of lddr"):
        live = lddr.Reconciler.load(path)
    for fault, stored in zip(live.faults, header_of(path)["faults"], strict=True):
        names = "id", "kind", "location", "size", "size_std", "acknowledged"
        assert str([getattr(fault, name) for name in names]) == str([stored[name] for name in names])

    steps = [live.update(row["time"], row["readings"]) for row in expected["rows"]]
    estimates, std = pd.DataFrame([step.estimates for step in steps]), pd.DataFrame([step.std for step in steps])
    assert (std / pd.DataFrame([row["std"] for row in expected["rows"]])).mean().min() > 1 / 3  # no doubt is forgotten
    assert sigmas_apart(estimates, pd.DataFrame([row["estimates"] for row in expected["rows"]]), live.model) < 0.5
    faults = json.loads(json.dumps([asdict(fault) for fault in live.faults], default=str))
    for fault, stored in zip(faults, expected["faults"], strict=True):
        for name in "id", "kind", "location", "detected", "end", "acknowledged":
            assert fault[name] == stored[name], name
        if fault["start"] != stored["start"]:  # a young fault is weighed again, on the rows that the file has kept
            interval = expected["rows"][1]["time"] - expected["rows"][0]["time"]
            assert abs(fault["start"] - stored["start"]) == pytest.approx(interval)
        assert fault["size"] == pytest.approx(stored["size"], abs=3 * np.nan_to_num(stored["size_std"]), nan_ok=True)


def test_the_linear_model_means_what_it_meant():
    model = lddr.load_model(HERE / "linear.toml")
    values = {"feed": 5.0, "fin": 4.0, "fout": 3.0, "h": 2.0, "a": 1.0, "b": 1.5, "c": 1.0}
    assert model.residuals(values, {"h": 0.2}) == close_to([1, 1.5, 0.5, 0.25])
    feed, fin, fout, h, a, _, c = model.variables
    assert (model.name, model.time_unit, feed.tag, feed.unit) == ("Buffer tank", "min", "FQ 100", "m3")
    assert [variable.sampling for variable in (feed, fin, fout, h)] == ["total", "mean", "held", "instant"]
    assert (fin.relative_sigma, fin.nominal, h.min, h.max, a.sigma, c.measured) == (0.02, 4, 0, 10, None, False)
    assert (model.balances[2].sigma, model.correlation_matrix()[2, 5]) == (0.05, 0.3)


def test_the_model_with_units_means_what_it_meant():
    model = lddr.load_model(HERE / "nonlinear.toml")
    assert model.column("sigma") == close_to([0.1, 6, 0.02])
    # The tank's balance is in m3/min, and the drain's in m3/h.
    assert model.residuals({"fin": 4.0, "fout": 180.0, "h": 9.0}, {"h": 0.2}) == close_to([1.5, -180])


def stream(folder, arguments, lines):
    command = [sys.executable, "-m", "lddr", "stream", *arguments.split()]
    return subprocess.run(command, cwd=folder, input=lines, capture_output=True, text=True, check=True)


@pytest.fixture(params=sorted(HERE.glob("format-*/streams")), ids=lambda path: path.parent.name)
def streams(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "streams")


def test_a_stream_appends_to_its_files_and_raises_nothing_again(streams):
    before, lines = (streams / "estimates.csv").read_bytes(), (streams / "data.csv").read_text().splitlines(True)
    arguments = "four-tank -o estimates.csv --events events.csv --checkpoint model.state"
    said = stream(streams, arguments, "".join(lines[:441])).stderr + stream(streams, arguments, "".join(lines)).stderr
    assert (said.count("another version of lddr"), said.count("Out of service: f4")) == (1, 2)
    assert (streams / "estimates.csv").read_bytes().startswith(before)
    got, expected = (pd.read_csv(streams / name, index_col=0) for name in ("estimates.csv", "unbroken-estimates.csv"))
    assert list(got.index) == list(range(480))
    model = lddr.load_model("four-tank")
    assert sigmas_apart(got.iloc[400:][list(model.names)], expected[list(model.names)], model) < 0.5
    events, expected = (pd.read_csv(streams / name) for name in ("events.csv", "unbroken-events.csv"))
    assert events.equals(expected)


def test_a_stream_with_no_model_carries_on(streams):
    stream(streams, "-o filtered.csv --checkpoint no-model.state", (streams / "data.csv").read_text())
    got, expected = (pd.read_csv(streams / name, index_col=0) for name in ("filtered.csv", "unbroken-filtered.csv"))
    assert list(got.index) == list(range(480))
    assert sigmas_apart(got.iloc[400:], expected, lddr.load_model("four-tank")) < 0.5


@pytest.mark.parametrize("stored", sorted(HERE.glob("format-*/totals")), ids=lambda path: path.parent.name)
def test_a_streams_open_period_is_carried_on(stored, tmp_path):
    folder, data = shutil.copytree(stored, tmp_path / "totals"), stored.parent / "streams" / "data.csv"
    stream(folder, "four-tank --period 230 --totals totals.csv --checkpoint model.state", data.read_text())
    assert (folder / "totals.csv").read_bytes().startswith((stored / "totals.csv").read_bytes())
    got, expected = (pd.read_csv(folder / name, index_col=0) for name in ("totals.csv", "unbroken-totals.csv"))
    assert got["period_covered"].to_dict() == {0: 1, 230: 1}
    assert got["h3_opening"][230] == pytest.approx(got["h3_closing"][0])
    for flow in "f1", "f2", "q1", "q2":
        assert got[f"{flow}_raw"][230] == pytest.approx(expected[f"{flow}_raw"][230], rel=1e-6)
        assert got[flow][230] == pytest.approx(expected[flow][230], abs=2 * got[f"{flow}_std"][230])


def test_unsent_lines_are_sent(streams):
    with np.load(streams / "unsent.state") as archive:
        unsent = archive["stream.owed.estimates"].tobytes().decode()
    assert unsent.count("\n") > 1
    assert stream(streams, "four-tank --method kalman --checkpoint unsent.state", "").stdout == unsent


@pytest.mark.parametrize("folder", sorted(HERE.glob("format-*/fleet")), ids=lambda path: path.parent.name)
def test_a_fleet_knows_its_finished_jobs(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("lddr.tools.fleet.records.__version__", "0.1.0")  # a new version does its jobs again
    shutil.copytree(folder, tmp_path / "fleet")
    records = run_fleet(load_manifest(tmp_path / "fleet" / "fleet.toml"), serial=True)
    assert [(record.status, len(record.faults)) for record in records.values()] == [("skipped", 1), ("skipped", 0)]
    assert pd.read_csv(tmp_path / "fleet" / "results" / "faults.csv")["location"].tolist() == ["f1"]
