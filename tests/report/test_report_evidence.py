"""The charts from which a diagnosis can be checked, and its suspects."""

import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from small_plants import plant

import lddr
from lddr.diagnosis.fault import Fault
from lddr.model.loading import parse_model
from lddr.systems import site


def drawn(page, selector):
    chart = page.locator(f"{selector} .chart").first
    chart.scroll_into_view_if_needed()
    chart.locator(".scatterlayer .trace").first.wait_for(state="attached")
    return {trace["name"]: trace for trace in chart.evaluate("c => c.data")}, chart.evaluate("c => c.layout")


def test_a_balances_chart_is_the_one_made_by_hand_and_the_gap_in_it_is_the_amount(visit, tmp_path):
    table = site.record(25)[0].loc["2026-04-15":].copy()
    table.loc["2026-04-21":, "FT-120"] *= 1.1
    result = lddr.reconcile(parse_model(site.model_text(), "works"), table)
    result.report(tmp_path / "report.html")
    page, (leak, bias) = visit(tmp_path / "report.html"), result.faults
    by_row = (table["FT-210"] - table["FT-212"]) / 12 - 50 * table["LT-211"].diff()
    by_day = by_row[1:].resample("D", closed="right").sum()

    traces, layout = drawn(page, f"#fault-{leak.id}")
    assert traces["Imbalance"]["y"] == pytest.approx(by_day.to_numpy(), abs=1.5)
    assert traces["Running sum"]["y"][-1] == pytest.approx(by_day.sum(), abs=1.5)
    assert traces["Predicted"]["y"] == pytest.approx(traces["Running sum"]["y"], abs=0.03 * leak.amount)
    assert np.diff(traces["Without it"]["y"][1:]) == pytest.approx(leak.amount, rel=1e-4)
    assert pd.Timestamp(layout["shapes"][0]["x0"]) == leak.start

    traces, layout = drawn(page, f"#fault-{bias.id}")  # a gain has a time axis too
    assert layout["xaxis"]["type"] == "date" and "north_header" in page.inner_text(f"#fault-{bias.id} figcaption")
    assert traces["Imbalance"]["y"][-1] - traces["Imbalance"]["y"][0] == pytest.approx(-0.1 * 48 * 24, rel=0.15)
    assert page.locator("#evidence figcaption b").all_inner_texts()[:2] == ["south_tank", "north_header"]
    assert page.locator("#evidence figure").count() == 5


def test_a_brief_leak_in_six_weeks_has_one_amount_and_a_chart_of_its_own_day(visit, tmp_path):
    flows = dict.fromkeys(["fin", "fout"], 'unit = "L/s", sigma = 0.3, sampling = "mean"')
    model = plant(flows | {"h": 'unit = "m", sigma = 0.002'}, {"tank": "100000 * d(h) = fin - fout"})
    index, rng = pd.date_range("2026-01-01", periods=6 * 7 * 288, freq="5min"), np.random.default_rng(1)
    fin, lost = 50 + 5 * np.sin(np.arange(len(index)) / 40), np.zeros(len(index))
    lost[7000:7024] = 20
    truth = pd.DataFrame({"fin": fin, "fout": 50.0, "h": 5 + np.cumsum(fin - 50 - lost) * 300 / 1e5}, index)
    result = lddr.reconcile(model, truth + [0.3, 0.3, 0.002] * rng.standard_normal(truth.shape))
    result.report(tmp_path / "report.html")
    page, (fault,) = visit(tmp_path / "report.html"), result.faults
    traces, layout = drawn(page, "article")
    assert np.ptp(pd.to_datetime(layout["xaxis"]["range"])) < pd.Timedelta(days=1)
    on_sheet = float(page.inner_text("#period-0 .lost").split()[0].replace(",", ""))
    assert [fault.amount, traces["Running sum"]["y"][-1], on_sheet] == pytest.approx([20 * 7200] * 3, rel=0.05)


def test_each_suspect_has_its_share_of_the_odds_and_a_way_to_tell(visit, tmp_path):
    rivals = (("bias", "q1"), ("bias", "h1"))
    fault = Fault("leak", "tank1", 99, 110, None, 0.2, 0.01, rivals, chances=(0.62, 0.3, 0.08))
    made_result(lddr.load_model("four-tank"), range(200), [fault]).report(tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert page.text_content("article pre").startswith('[[known]]\nwhat = "leak"\nwhere = "tank1"')
    rows = page.locator("article .suspects tbody tr").all_inner_texts()
    assert [row.split("\t") for row in rows] == [
        ["A leak at tank1", "62%", "Shut tank1 in: if it leaks, h1 still moves."],
        [
            "A bias in q1",
            "30%",
            "Compare q1 with a second meter, or stop that flow alone.",
        ],
        ["A bias in h1", "8%", "Compare h1 with a dip or a second gauge."],
    ]
