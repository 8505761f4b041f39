"""Totals and results through files, workbooks, fleets and streams."""

import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from metered_site import GAIN, SITE, model_of, site

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(SITE.replace("a = {", 'a = { tag = "=FT-1",', 1))
    readings = site(days=7, gains=GAIN * [0, 1.5, 0, 0, 0])[1].rename(columns={"a": "=FT-1"})
    readings.iloc[:-10].rename_axis("time").to_csv("data.csv")
    return tmp_path


def read(path):
    return pd.read_csv(path, index_col="time", parse_dates=True)


def test_the_command_writes_the_totals_of_the_whole_table_and_ends_in_the_balance_sheet(folder, cli):
    arguments = (
        "reconcile model.toml data.csv --method snapshot --totals t.csv --period 8h --period-start 06:00 -o e.csv"
    )
    code, out, _ = cli(*arguments.split())
    result = lddr.reconcile("model.toml", "data.csv", "snapshot")
    expected = result.totals("8h", "06:00").table()
    whole = result.totals()
    assert code == 0
    assert read("t.csv").to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-7)
    assert read("t.csv")["period_covered"].iloc[[0, 1, -1]].tolist() == [0.75, 1, 0.9375]
    assert read("e.csv")["share"].to_numpy() == pytest.approx(result.estimates["a"] / result.estimates["out"])
    assert f"{whole.estimates['fill'].item():,.0f} ±" in out.partition("Balance sheet")[2]
    assert "share: 0.8" in out


@pytest.mark.parametrize(
    ("arguments", "message"), [("--period fortnight", "not a period"), ("--period D --period-start 6", "such as 06:00")]
)
def test_a_wrong_period_is_refused_and_nothing_is_written(folder, cli, arguments, message):
    code, _, error = cli("reconcile", "model.toml", "data.csv", "--totals", "t.csv", *arguments.split())
    assert (code, message in error, (folder / "t.csv").exists()) == (2, True, False)


def test_the_workbook_keeps_its_first_sheet_and_gains_those_to_forward(folder, cli):
    assert (
        cli(
            "reconcile",
            "model.toml",
            "data.csv",
            "--method",
            "snapshot",
            "-o",
            "book.xlsx",
            "--period",
            "D",
            "--false-alarm-rate",
            "1e-15",
        )[0]
        == 0
    )
    sheets = pd.read_excel("book.xlsx", sheet_name=None, engine="openpyxl")
    assert list(sheets) == ["lddr", "Balance sheet", "Totals", "Meters", "Findings"]
    sheet, meters = sheets["Balance sheet"], sheets["Meters"]
    assert len(sheet) == 14
    assert (sheet["In"] - sheet["Out"] - sheet["Stock change"] - sheet["Loss"]).abs().max() < 1e-8
    assert set(sheet["Unit"]) == {"m3"}
    assert meters["Meter"][0] == "out"
    assert abs(meters["Error, %"][0] - 100 * 1.5 * GAIN[1]) < meters["± (95%), %"][0] < 1
    tags = [row[1] for row in openpyxl.load_workbook("book.xlsx")["Meters"].iter_rows()]
    assert [cell.data_type for cell in tags if cell.value == "=FT-1"] == ["s"]


def test_a_fleet_writes_each_jobs_totals(folder, cli):
    job = '[[jobs]]\nmodel = "model.toml"\ndata = "data.csv"\nmethod = "snapshot"\nperiod = "{}"\n'
    for period, rows in (("D", 7), ("2D", 4)):
        (folder / "fleet.toml").write_text(job.format(period))
        assert cli("fleet", "fleet.toml", "--serial")[0] == 0
        assert len(read("results/data/totals.csv")) == rows


def test_a_stream_writes_each_period_as_it_closes_and_carries_the_open_one_across_a_restart(folder, cli, monkeypatch):
    header, *lines = (folder / "data.csv").read_text().splitlines(keepends=True)

    def stream(lines, more):
        (folder / "in.csv").write_text(header + "".join(lines))
        with (folder / "in.csv").open("rb") as file:
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(file))
            code, _, error = cli(*f"stream model.toml --method snapshot --false-alarm-rate 1e-15 {more}".split())
        assert code == 0, error
        return error

    resumed = "-o e.csv --totals t.csv --checkpoint state"
    stream(lines[:250], resumed)
    assert len(read("t.csv")) == 2
    stream(lines[250:], resumed)
    stream(lines, "-o whole.csv --totals all.csv")
    expected = lddr.reconcile("model.toml", "data.csv", "snapshot", false_alarm_rate=1e-15).totals("D").table()
    pd.testing.assert_frame_equal(read("t.csv"), read("all.csv")[:6], rtol=1e-9)
    assert list(read("all.csv")) == list(expected)
    told, raw = read("all.csv"), [name for name in expected if name.endswith(("_raw", "_missing", "_covered"))]
    assert told[raw].to_numpy() == pytest.approx(expected[raw].to_numpy(), rel=1e-4)
    for name in (name for name in expected if f"{name}_std" in expected):  # each day knows only the days up to it
        assert (abs(told[name].to_numpy() - expected[name].to_numpy()) <= 2 * told[f"{name}_std"] + 1e-6).all(), name
    assert "totals begin again" in stream([], f"{resumed} --period 8h")


SPLITTER = """
[variables]
feed = { sigma = 2 }
light = { sigma = 0.3 }
middle = { sigma = 1 }
heavy = { sigma = 0.5 }
bottoms = { measured = false }
[balances]
column = "feed = light + bottoms"
stripper = "bottoms = middle + heavy"
[results]
yield = "light / feed"
rest = "feed - heavy"
twice = "2 * yield"
"""


def test_a_rows_results_and_covariance_match_their_scatter():
    rng, true = np.random.default_rng(0), {"feed": 100, "light": 30, "middle": 50, "heavy": 20}
    data = pd.DataFrame(true, range(4000)) + [2, 0.3, 1, 0.5] * rng.standard_normal((4000, 4))
    result = lddr.reconcile(model_of(SPLITTER), data, "snapshot")
    assert list(result.estimates)[-3:] == ["yield", "rest", "twice"]
    assert (result.std.mean() / result.estimates.std()).to_numpy() == pytest.approx(1, abs=0.08)
    covariance = result.covariance()
    assert np.sqrt(np.diag(covariance)) == pytest.approx(result.std.iloc[-1].to_numpy())
    correlation = covariance / np.outer(result.std.iloc[-1], result.std.iloc[-1])
    assert (correlation - result.estimates.corr()).abs().max().max() < 0.2
    assert abs(covariance.loc["feed"] - covariance.loc[["light", "bottoms"]].sum()).max() < 0.005

    live = lddr.Reconciler(model_of(SPLITTER), "snapshot")
    step = live.update(0, data.iloc[0])
    assert (step.estimates["yield"], step.std["yield"]) == pytest.approx(
        (result.estimates["yield"][0], result.std["yield"][0])
    )


def test_a_result_is_blank_where_it_cannot_be_had():
    data = pd.DataFrame(
        {"feed": [0, np.nan, 10], "light": [0, np.nan, 3], "middle": [0, 1, np.nan], "heavy": [0, 1, 2]}
    )
    result = lddr.reconcile(model_of(SPLITTER), data, "snapshot")
    assert result.estimates["yield"].tolist() == pytest.approx([np.nan, np.nan, 0.3], nan_ok=True)
    assert result.std["yield"].notna().tolist() == [False, False, True]


def test_a_single_rows_report_lists_its_results(tmp_path):
    row = pd.DataFrame([{"feed": 100, "light": 30, "middle": 50, "heavy": 20}])
    lddr.reconcile(model_of(SPLITTER), row).report(tmp_path / "report.html")
    assert "0.300 ± 0.00" in (tmp_path / "report.html").read_text("utf-8")


def test_a_notebook_shows_tables_and_sentences_with_names_as_text(folder):
    result = lddr.reconcile(model_of('name = "<i>"\n' + SITE), site(days=1)[1], "snapshot")
    assert "&lt;i&gt;: 97 rows" in result._repr_html_()
    assert "<table" in result._repr_html_()
    assert "fill, m3" in result.totals()._repr_html_()

    class Printer(list):
        text = list.append

    lddr.Fault("leak", "tank", 5, 7, size=2.0, size_std=0.1, id=3)._repr_pretty_(printer := Printer(), False)
    assert printer == ["Fault 3: leak of 2 ± 0.2 at tank since 5"]


def test_check_names_the_meter_that_would_cut_a_results_margin_most():
    def std(text):
        row = pd.DataFrame([{"feed": 100, "light": 30, "middle": 50, "heavy": 20, "bottoms": 70}])
        return lddr.reconcile(model_of(text), row, "snapshot").covariance().loc["bottoms", "bottoms"] ** 0.5

    text = SPLITTER + 'residue = "bottoms"\n'
    at = {"feed": 100, "light": 30, "middle": 50, "heavy": 20}
    check = lddr.check(model_of(text), at=at)
    found = check.results.loc["residue"]
    assert (found["value"], found["std"]) == pytest.approx((70, std(text)))
    assert next(iter(found["sources"])) == found["better_meter"] == "middle"
    assert found["better_std"] == pytest.approx(std(text.replace("sigma = 1 ", "sigma = 0.5 ")))
    assert found["new_std"] == pytest.approx(std(text.replace("measured = false", "sigma = 1.4")))  # the median, 2%
    assert "Half the error in middle would make the margin ± 1.3." in " ".join(repr(check).split())

    fixed = lddr.check(model_of(text + 'all = "(light + bottoms) / feed"'), at=at)
    assert "all = 1. No meter moves it." in repr(fixed)

    loose = text.replace("{ sigma = 1 }", "{ measured = false }").replace("{ sigma = 0.3 }", "{ measured = false }")
    assert "yield is not determined. A meter on light would" in repr(lddr.check(model_of(loose), at=at))
    assert "yield cannot be assessed" in repr(lddr.check(model_of(text)))
