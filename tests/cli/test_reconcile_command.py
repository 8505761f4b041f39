import io
import json
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest
from saved_tables import read_quietly
from small_plants import noisy, split, table, tank

import lddr
from lddr.io.reading import source

SNAPSHOT = ("--method", "snapshot")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "split.toml").write_text(split().text)
    readings = noisy(table(np.arange(300), f1=10, f2=6, f3=4), 0.03)
    readings.loc[200:, "f1"] += 2
    readings.to_csv("data.csv")
    return tmp_path


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_one_row_from_standard_input_to_standard_output(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("time,F1 ,f2,f3\n0,10.3,6,4\n"))
    code, out, err = cli("reconcile", "split.toml", "-", "-o", "-")
    assert (code, out.splitlines()[0]) == (0, "time,f1,f2,f3,f1_std,f2_std,f3_std")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)), [[0, 10.2, 6.1, 4.1, *[0.0816] * 3]], atol=1e-4)
    assert "1 row" in err


def test_faults_reach_the_summary_the_events_and_the_report(cli, folder):
    outputs = ("--events", "e.json", "--report", "r.html", "--tests", "t.csv")
    code, out, _ = cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, *outputs)
    (event,) = json.loads((folder / "e.json").read_text())
    assert (code, event["start"], event["end"], abs(event["size"])) == (0, 200, None, pytest.approx(2, abs=0.05))
    assert "1 fault found, 1 still active" in out
    assert event["description"] in out
    assert "data.csv" in (folder / "r.html").read_text(encoding="utf-8")
    assert pd.read_csv("t.csv")["global:chi2"].iloc[-1] > 100
    assert cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, "--fail-on-fault")[0] == 1


def test_the_summary_survives_an_ascii_locale(cli, monkeypatch):
    screen = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr("sys.stdout", screen)
    assert cli("reconcile", "split.toml", "data.csv", *SNAPSHOT)[0] == 0
    assert b"1 fault found" in screen.buffer.getvalue()


def test_a_sensor_out_of_service_is_inferred(cli):
    flags = ("--out-of-service", "f1", "--fail-on-fault", "--events", "e.csv")
    assert cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, "-o", "out.csv", *flags)[0] == 0
    assert pd.read_csv("out.csv")["f1"].iloc[-1] == pytest.approx(10, abs=0.2)
    assert pd.read_csv("e.csv").empty


def test_a_method_that_makes_no_test_does_not_say_that_all_is_well(cli):
    out = cli("reconcile", "split.toml", "data.csv", "--method", "ewma", "--set", "alpha=0.5")[1]
    assert "Not tested for faults" in out


def test_missing_cells_are_counted_for_the_models_tags_only(cli, folder):
    (folder / "data.csv").write_text(
        "time;f1;f2;f3;remark\n0;10,0;Bad Input;4;x\n1;10;;4;y\n2;10;6;#N/A;z\n3;10;6;4;\n"
    )
    _, out, err = cli("reconcile", "split.toml", "data.csv", *SNAPSHOT)
    assert "Missing readings: f2 2 (50%), f3 1 (25%)." in out
    assert "f2 1 ('Bad Input'), f3 1 ('#N/A')." in err
    assert "remark" not in err


def test_diagnostics_show_a_standing_adjustment(cli):
    out = cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, "--diagnostics")[1]
    mean, _, lag_one, p = map(float, next(line for line in out.splitlines() if line.startswith("f1")).split()[1:])
    assert (mean, lag_one > 0.9, p < 0.01) == (pytest.approx(2 / 9, abs=0.01), True, True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("flags", [{"method": "kalman"}, {}, {"smooth": True}], ids=["kalman", "default", "smooth"])
def test_blocks_give_the_answer_of_the_whole(cli, folder, monkeypatch, suffix, flags):
    (folder / "tank.toml").write_text(tank().text)
    readings = noisy(table(np.arange(700), h=1 + 0.1 * np.arange(700), fin=1, fout=0.8), 0.01)
    readings.iloc[400:, 1] += 0.1
    readings.iloc[::7, 0] = np.nan
    readings.index = pd.date_range("2024-01-15", periods=700, freq="s", name="time")
    getattr(readings, f"to_{suffix}")(f"data.{suffix}")
    whole = lddr.reconcile(tank(), lddr.read_table(f"data.{suffix}"), **flags)

    monkeypatch.setattr(source, "BLOCK_CELLS", 0)
    arguments = ["--smooth"] if "smooth" in flags else ["--method", flags.get("method", "auto")]
    assert (
        cli("reconcile", "tank.toml", f"data.{suffix}", "-o", f"out.{suffix}", "--events", "e.csv", *arguments)[0] == 0
    )
    written = read_quietly(f"out.{suffix}")
    assert list(written.index) == list(readings.index)
    np.testing.assert_allclose(written, np.hstack([whole.estimates, whole.std]), rtol=1e-9)
    assert list(pd.read_csv("e.csv", parse_dates=["start"])["start"]) == [fault.start for fault in whole.faults]


def test_a_mistake_late_in_the_file_leaves_every_output_as_it_was(cli, folder, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_CELLS", 0)
    table([*range(1500), 700.5], f1=10, f2=6, f3=4).to_csv("data.csv")
    (folder / "out.csv").write_text("yesterday")
    outputs = ("-o", "out.csv", "--events", "e.csv", "--report", "r.html")
    code, out, err = cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, *outputs)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert "data.csv, line 1502" in err
    assert (names(folder), (folder / "out.csv").read_text()) == (["data.csv", "out.csv", "split.toml"], "yesterday")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o data.csv", "also an input"),
        ("-o link.csv", "also an input"),
        ("--report split.toml", "also an input"),
        ("-o a.csv --events ./a.csv", "also another output"),
        ("-o - --events -", "also another output"),
        ("-o a.csv --report nowhere/r.html", "Create its folder"),
        ("-o a.xls", "does not write .xls"),
        ("-o a.csv --method kalmann", "Did you mean 'kalman'"),
        ("-o a.csv --method snapshot --set window=3", "no option 'window'"),
        ("-o a.csv --method snapshot --out-of-service f9", "no sensor 'f9'"),
        ("-o a.csv --method snapshot --time-column f2", "data.csv, line"),
    ],
)
def test_bad_arguments_exit_2_and_write_nothing(cli, folder, flags, message):
    os.link("data.csv", "link.csv")
    code, _, err = cli("reconcile", "split.toml", "data.csv", *flags.split())
    assert (code, names(folder)) == (2, ["data.csv", "link.csv", "split.toml"])
    assert message in err


def test_an_absent_column_is_named_with_the_nearest(cli, folder):
    (folder / "split.toml").write_text(split(f3='tag = "FT 103"').text)
    (folder / "data.csv").write_text("time,f1,f2,FT-103\n0,10,6,4\n")
    assert "No column 'FT 103'. Did you mean 'FT-103'?" in cli("reconcile", "split.toml", "data.csv")[2]


def test_a_formula_in_a_balances_name_stays_text(cli, folder):
    (folder / "split.toml").write_text(split().text.replace("split =", '"=1+1" ='))
    cli("reconcile", "split.toml", "data.csv", *SNAPSHOT, "--events", "e.xlsx")
    cells = [cell for row in openpyxl.load_workbook("e.xlsx").active for cell in row if "=1+1" in str(cell.value)]
    assert {cell.data_type for cell in cells} == {"s"}
