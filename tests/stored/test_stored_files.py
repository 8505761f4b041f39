"""What an earlier release stored still loads, and carries on to the same answers. See make.py."""

import json
from dataclasses import asdict
from pathlib import Path

import pytest

import lddr
from lddr.io.checkpoint import FORMAT_VERSION
from lddr.methods.registry import METHODS

HERE = Path(__file__).parent
CHECKPOINTS = sorted(HERE.glob("format-*/*.checkpoint"))


def close_to(expected):
    return pytest.approx(expected, rel=1e-6, abs=1e-6, nan_ok=True)


def test_every_method_has_a_checkpoint_in_the_present_format():
    assert {path.stem for path in CHECKPOINTS if path.parent.name == f"format-{FORMAT_VERSION}"} == set(METHODS)


@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_checkpoint_carries_on(path):
    expected, live = json.loads(path.with_suffix(".json").read_text(encoding="utf-8")), lddr.Reconciler.load(path)
    for row in expected["rows"]:
        step = live.update(row["time"], row["readings"])
        assert step.estimates == close_to(row["estimates"])
        assert step.std == close_to(row["std"])
    faults = json.loads(json.dumps([asdict(fault) for fault in live.faults], default=str))
    for fault, stored in zip(faults, expected["faults"], strict=True):
        for name, value in stored.items():
            assert fault[name] == (close_to(value) if isinstance(value, float) else value), name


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
