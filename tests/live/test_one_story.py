"""The console, the exit code, the report, the workbook and the live page tell one story, with the true figures."""

import html
import re
from pathlib import Path
from typing import NamedTuple
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest
from live.rig import PATIENCE

from lddr.cli.options import FAULT_FOUND
from lddr.systems import site

READINGS, TRUTH, GAINS = site.record(26, seed=5)
TAGS = dict(zip(TRUTH.columns, READINGS.columns, strict=True))
HEALTHY, LEAKING = slice("2026-04-01", "2026-04-10"), slice("2026-04-15", "2026-04-26")


class Told(NamedTuple):
    console: str
    code: int
    page: str  # the report's text
    sheets: dict[str, pd.DataFrame]


def words_of(page):
    text = re.sub("<.*?>", " ", re.sub(r"<(script|style|nav).*?</\1>", "", page, flags=re.DOTALL))
    return " ".join(html.unescape(text).split())


@pytest.fixture
def tell(cli, monkeypatch):
    """Reconcile a file, and check that each sentence, meter and loss is the same wherever it is shown."""
    monkeypatch.setattr("plotly.offline.get_plotlyjs", lambda: "")

    def run(table, model=None):
        Path("plant.toml").write_text(model or site.model_text())
        table.to_csv("data.csv")
        flags = "--period", "100D", "--report", "report.html", "-o", "out.xlsx", "--fail-on-fault"
        code, out, _ = cli("reconcile", "plant.toml", "data.csv", *flags)
        sheets = pd.read_excel("out.xlsx", ["Findings", "Meters", "Balance sheet", "Totals"], engine="calamine")
        told = Told(" ".join(out.split()), code, words_of(Path("report.html").read_text("utf-8")), sheets)
        found = sheets["Findings"].query("Kind != 'warning'")
        for sentence in found["Finding"]:
            assert sentence in told.console
            assert all(part[1:] in told.page for part in sentence.rstrip(".").partition("; ")[0].split(": ", 1))
        assert code == (FAULT_FOUND if (found["Kind"] != "verdict").any() else 0)
        assert ("No fault found" in told.page) == ("No fault found" in told.console)
        for name, verdict, error in sheets["Meters"][["Meter", "Verdict", "Error, %"]].itertuples(index=False):
            (shown,) = re.findall(rf" {name}(?: \(\S+\))? {verdict} (\S+)", told.page.partition(" Meters ")[2])
            assert shown == "–" if np.isnan(error) else float(shown) == pytest.approx(error, abs=0.5)
        return told

    return run


def faults_of(told):
    return [row for _, row in told.sheets["Findings"].query("Kind not in ('verdict', 'warning')").iterrows()]


def with_gain(name, gain, since="2026"):
    """Healthy days, but from `since` one meter is off by `gain` in all."""
    table = READINGS[HEALTHY].copy()
    table.loc[since:, TAGS[name]] *= (1 + gain) / (1 + GAINS[name])
    return table


def booked(told, balance):
    """The loss on the workbook's sheet, after a check that it is the amount in the fault's sentence."""
    (fault,) = faults_of(told)
    amount = re.search(r"([\d,.]+) ± [\d,.]+ \S+ lost", fault["Finding"])[1]
    loss = told.sheets["Balance sheet"].set_index("Balance").loc[balance, "Loss"]
    assert float(amount.replace(",", "")) == pytest.approx(loss, rel=0.01) == fault["Amount"]
    return loss


def test_a_healthy_works_is_clear_everywhere(tell):
    told = tell(READINGS[HEALTHY])
    assert told.code == 0 and "No fault found." in told.console and "No mistake was found in the model." in told.page


@pytest.mark.parametrize(("meter", "gain"), [("dairy", -0.092), ("dairy", 0.166), ("laundry", 0.08), ("mill", 0.12)])
def test_a_meter_that_was_always_off_has_one_figure_and_ranks_first(tell, meter, gain):
    told = tell(with_gain(meter, gain))
    (fault,), first = faults_of(told), told.sheets["Meters"].iloc[0]
    assert (fault["Place"], first["Meter"], first["Verdict"]) == (meter, meter, "Beyond its accuracy")
    assert first["Error, %"] == pytest.approx(100 * gain, abs=1)
    share = 100 * fault["Size"] / first["Usual reading"] if np.isnan(fault["Gain, %"]) else fault["Gain, %"]
    assert share == pytest.approx(first["Error, %"], abs=0.2)
    assert "beyond its accuracy" in told.console and "No mistake was found in the model." in told.page
    total = told.sheets["Totals"].set_index("Name").loc[meter]
    assert abs(total["Reconciled"] - TRUTH[HEALTHY][meter][1:].sum() / 12) < 1.5 * total["± (95%)"]


def test_a_batch_meter_that_goes_off_is_one_fault_and_its_card_has_the_figure_of_the_meters(tell):
    told = tell(with_gain("laundry", 0.15, "2026-04-05"))
    (fault,), first = faults_of(told), told.sheets["Meters"].iloc[0]
    assert (fault["Place"], first["Meter"], pd.isna(fault["End"])) == ("laundry", "laundry", True)
    now = float(re.search(r"its error is now \+([\d.]+)", told.page)[1])
    assert now == pytest.approx(first["Error, %"], abs=0.05) and now == pytest.approx(15, abs=1)


def test_a_leak_behind_a_historians_deadband_and_outage_is_told_and_booked(tell):
    table = READINGS[LEAKING].copy()
    values, band = table.to_numpy(copy=True), np.where(table.columns.str.startswith("LT"), 0.01, 0.005 * table.max())
    for row in range(1, len(values)):
        values[row] = np.where(
            (abs(values[row] - values[row - 1]) > band) | (values[row] == 0), *values[[row, row - 1]]
        )
    values[500:572] = np.nan
    told = tell(pd.DataFrame(values, table.index, table.columns))
    assert booked(told, "south_tank") == pytest.approx(site.LEAK * 24 * 8, rel=0.07)


def test_a_leak_from_a_vessel_with_a_valve_law_has_one_amount(tell):
    model = """
    [variables]
    air = { unit = "Sm3/h", sigma = 2 }
    p = { unit = "bar", sigma = 0.002 }
    [balances]
    gas = { equation = "3600 * 5 * d(p) = air - 70 * sqrt(p)", accuracy = 1 }
    """
    rng, time = np.random.default_rng(0), np.arange(4000)
    air, p = 100 + 20 * np.sin(time / 300), np.full(4000, 2.0)
    for row in time[1:]:
        p[row] = p[row - 1] + (air[row] - 70 * np.sqrt(p[row - 1]) - 60 * (row > 2800)) / 3600 / 5
    table = pd.DataFrame({"air": air + 2 * rng.normal(size=4000), "p": p + 0.002 * rng.normal(size=4000)})
    told = tell(table.rename_axis("time"), model)
    assert booked(told, "gas") == pytest.approx(60 * 1200 / 3600, rel=0.05)


@pytest.mark.parametrize(
    ("table", "sign", "words"),
    [
        (READINGS[:"2026-04-04"], "+", "No fault found."),
        (READINGS["2026-04-16":"2026-04-21"], "+", "Leak at south_tank"),
        (with_gain("town", 0.2, "2026-04-04")[:"2026-04-06"], "+", "Bias in town (FT-120)"),
        (READINGS[:"2026-04-04"], "-", "the sign of laundry (FT-221) is reversed"),
    ],
    ids=["healthy", "leak", "bias", "sign"],
)
def test_the_live_page_agrees_with_the_file(tell, pipe, serve, table, sign, words):
    told = tell(table, site.model_text().replace('mill + laundry"', f'mill {sign} laundry"'))
    stream = serve(command=["stream", "plant.toml"])
    for line in table.to_csv().splitlines(keepends=True):
        pipe(line)

    def page():
        with build_opener(ProxyHandler({})).open(f"http://127.0.0.1:{stream.port}/", timeout=PATIENCE) as answer:
            return words_of(answer.read().decode())

    stream.until_rows(len(table))
    stream.until(lambda: f"to {table.index[-1]:%Y-%m-%d %H:%M}. Each" in page())
    live = page()
    assert words in told.console and words in told.page and words in live
    assert live.count("What to do") == told.page.count("What to do")
    pattern = r"([\d,.]+) ± [\d,.]+ m3 (?:lost|overcounted)"
    amounts = [[float(found.replace(",", "")) for found in re.findall(pattern, text)] for text in (live, told.page)]
    assert amounts[0] == pytest.approx(amounts[1], rel=0.05)
