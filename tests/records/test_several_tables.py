"""Tables that each have their own times."""

import numpy as np
import pandas as pd
import pytest

import lddr
from lddr.api.inputs import inputs
from lddr.model.loading import parse_model

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
NAN = np.nan
ROWS = pd.DataFrame({"a": 10.0}, pd.Index(np.arange(7.0), name="time"))


def line(sampling):
    variables = f'a = {{ sigma = 0.1, sampling = "mean" }}\nb = {{ sigma = 0.1, sampling = "{sampling}" }}'
    return parse_model(f'time_unit = "h"\n[variables]\n{variables}\n[balances]\nline = "a = b"\n')


@pytest.mark.parametrize(
    ("sampling", "cells", "expected", "becomes"),
    [
        ("instant", {4.0: 7, 1.2: 5}, [NAN, NAN, 5, NAN, 7, NAN, NAN], "instant"),
        ("instant", {0.5: 5, 1.5: 15, 2.5: 25}, [NAN, 10, 20, 25, NAN, NAN, NAN], "instant"),
        ("held", {0.2: 1, 0.7: 2, 1.5: 3}, [NAN, 2, 3, NAN, NAN, NAN, NAN], "held"),
        ("mean", {0.5: 2, 1.0: 4, 1.5: 6, 2.0: 10}, [NAN, 3, 8, NAN, NAN, NAN, NAN], "mean"),
        ("amount", {0.5: 2, 1.0: 4, 1.5: 6, 2.0: 10}, [NAN, 6, 16, NAN, NAN, NAN, NAN], "mean"),
        ("amount", {3.0: 30, 6.0: 60}, [NAN, NAN, NAN, 10, NAN, NAN, 20], "composite"),
        ("total", {-0.5: 95, 2.5: 125, 6.5: 205}, [100, NAN, NAN, 135, NAN, NAN, 195], "total"),
    ],
)
def test_a_further_tables_readings_go_to_the_rows_that_hold_them(sampling, cells, expected, becomes):
    model, table, _ = inputs(line(sampling), [ROWS, pd.Series(cells, name="b").to_frame()])
    np.testing.assert_allclose(table["b"], expected)
    assert model.variables[1].sampling == becomes


@pytest.mark.parametrize("seed", range(3))
def test_amounts_at_any_times_keep_their_sum(seed):
    rng = np.random.default_rng(seed)
    ends = np.r_[0, np.sort(rng.uniform(0, 60, 12 * (1 + 9 * seed))), 60]
    amounts = pd.DataFrame({"b": np.r_[NAN, np.diff(ends) * rng.uniform(5, 15, len(ends) - 1)]}, ends)
    rows = pd.DataFrame({"a": NAN}, np.arange(61.0))
    totals = lddr.reconcile(line("amount"), [rows, amounts], "snapshot").totals()
    assert totals.estimates["b"].item() == pytest.approx(amounts["b"].sum())


def test_mistakes_name_the_table():
    with pytest.raises(lddr.DataError, match="table 2: 'a' is in an earlier table too"):
        inputs(line("mean"), [ROWS, ROWS])
    with pytest.raises(lddr.DataError, match="table 2: none of its columns, c, is a sensor"):
        inputs(line("mean"), [ROWS, ROWS.set_axis(["c"], axis=1)])
    with pytest.raises(lddr.DataError, match=r"table 2: The time 2025-01-01.* Use one kind"):
        inputs(line("mean"), [ROWS, pd.DataFrame({"b": [1]}, pd.to_datetime(["2025-01-01"]))])
    late = pd.DataFrame({"b": [1, 2]}, [50.0, 60.0])
    assert "none of its readings lies within" in inputs(line("instant"), [ROWS, late]).notes[0]


def test_the_command_and_a_fleet_join_files_as_python_does(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stamps = pd.date_range("2025-03-01", periods=40, freq="h", tz="Europe/Berlin", name="time")
    pd.DataFrame({"a": 10 + 0.1 * np.random.default_rng(0).normal(size=40)}, stamps).to_csv("rows.csv")
    (tmp_path / "lab.csv").write_text("time,b\n2025-03-02 07:10,9.9\n2025-03-01 07:20,10.1\n2025-03-01 19:00,10\n")
    (tmp_path / "line.toml").write_text(line("instant").text)
    (tmp_path / "fleet.toml").write_text('[[jobs]]\nmodel = "line.toml"\ndata = ["rows.csv", { path = "lab.csv" }]\n')
    result = lddr.reconcile("line.toml", ["rows.csv", "lab.csv"])
    assert result.readings["b"].dropna().to_dict() == {stamps[8]: 10.1, stamps[19]: 10, stamps[32]: 9.9}
    assert cli("reconcile", "line.toml", "rows.csv", "lab.csv", "-o", "out.csv")[0] == 0
    assert cli("fleet", "fleet.toml", "--serial")[0] == 0
    for path in ("out.csv", "results/rows/estimates.csv"):
        np.testing.assert_allclose(pd.read_csv(path)["b"], result.estimates["b"], rtol=1e-6)
