"""The balance sheets, and how the page looks on paper and on a phone."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from metered_site import SITE, model_of, site
from small_plants import split

import lddr
from lddr.model.loading import parse_model
from lddr.report.meters import _interval
from lddr.report.statement import _line
from lddr.systems import site as works


def figure(cell):
    return Decimal(cell.partition(" ±")[0].replace(",", "") or 0)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Sixteen whole shifts of the water works, between two partial ones."""
    path, readings = tmp_path_factory.mktemp("books") / "report.html", works.record(6)[0]
    lddr.reconcile(parse_model(works.model_text(), "works"), readings[24:1700]).report(path, "8h")
    return path


@pytest.mark.parametrize("seed", range(5))
def test_any_line_adds_up_as_it_is_printed_and_stays_near_its_values(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        size = 10 ** rng.uniform(-3, 8)
        into, stock, loss = size * rng.uniform([0.5, -0.1, 0], [1, 0.1, 0.05]) * [1, *(rng.random(2) < 0.7)]
        values = {"in": into, "out": into - stock - loss, "stock_change": stock, "loss": loss}
        row = {"unit": "t", "note": "", "unaccounted": loss}
        for part, value in values.items():
            row |= {part: value, f"{part}_raw": value, f"{part}_std": abs(value) * 10 ** rng.uniform(-3.5, -1.5)}
        cells = _line("tank", row).cells
        printed = [figure(cell) for cell in cells[2:7]]
        assert printed[0] - printed[1] - printed[2] == printed[3] == printed[4], cells
        margin = 1.96 * min(row["in_std"], row["out_std"])
        assert np.abs(np.array(printed[:4], dtype=float) - [*values.values()]).max() < margin / 2


def test_any_period_opens_as_a_balance_sheet_and_a_partial_one_is_marked(visit, tmp_path):
    result = lddr.reconcile(model_of(SITE), site(days=3, leak=4.0)[1][:-40])
    result.report(tmp_path / "report.html", "D")
    page, books = visit(tmp_path / "report.html"), result.totals("D").balances
    assert page.locator("select option").all_inner_texts() == [
        "Whole record",
        "2026-03-02 00:00",
        "2026-03-03 00:00",
        "2026-03-04 00:00 to 2026-03-04 14:00 (partial)",
    ]
    page.select_option("select", label="2026-03-03 00:00")
    assert page.locator(".balances:visible h3").all_inner_texts() == ["2026-03-03 00:00 to 2026-03-04 00:00"]
    cells = page.locator(".balances:visible tr", has_text="tank").locator("td").all_inner_texts()
    into, out, stock, loss = map(figure, cells[2:6])
    assert into - out - stock == loss
    assert float(into) == pytest.approx(books.loc[("2026-03-03", "tank"), "in"], abs=1)
    page.locator(".periods a", has_text="partial").first.click()
    page.locator(".balances:visible h3", has_text="to 2026-03-04 14:00 Partial: 58% of the period").wait_for()
    assert page.input_value("select") == "period-3"


def test_everything_prints_within_the_width_of_a4(visit, report):
    page = visit(report)
    assert page.locator("#balance-sheet tr:visible").count() < 30
    page.set_viewport_size({"width": 718, "height": 1000})  # 190 mm
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert page.locator(".balances:visible").count() == 1 + 18
    unseen = "tr, article, figure, .chart:not(:has(.scatterlayer))"
    assert (
        page.locator(unseen).evaluate_all("all => all.filter(e => e.matches('.chart') || !e.checkVisibility())") == []
    )
    assert (
        page.locator("td, th").evaluate_all("all => Math.max(...all.map(e => e.getBoundingClientRect().right))") < 718
    )
    page.emulate_media(media="screen")
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    assert page.locator("#balance-sheet tr:visible").count() < 30


def test_a_phone_shows_the_accuracy_and_no_toolbar(visit, report):
    page = visit(report)
    page.set_viewport_size({"width": 360, "height": 700})
    accuracy = page.locator("#meters tr", has_text="dairy").get_by_text("± 5%")
    assert accuracy.is_visible() and accuracy.bounding_box()["x"] + accuracy.bounding_box()["width"] < 360
    page.locator("#variable-3 .chart").hover()
    page.locator("#variable-3 .scatterlayer").wait_for(state="attached")
    assert page.locator(".modebar-btn:visible").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_an_error_that_is_off_the_scale_is_an_arrow():
    marks = [
        _interval(pd.Series({"error": e, "error_std": 0.01, "accuracy": 0.02, "verdict": ""}), 0.1)
        for e in (0.3, -0.3, 0.05)
    ]
    assert [re.search('"dot(.*?)"', mark)[1] for mark in marks] == [" off high", " off low", ""]


def test_a_years_level_is_a_mean_and_a_range_until_a_zoom_shows_it_with_its_true_band(visit, tmp_path):
    index = pd.date_range("2026-01-01", periods=105_120, freq="5min")
    result, level = made_result(split(), index), 2 + 6 * abs(np.arange(len(index)) / 55 % 2 - 1)
    result.estimates["f1"], result.readings["f1"], result.std["f1"] = level, level + 0.01, 0.01
    result.std.loc["2026-02-02 03:35", "f1"] = 0.5
    result.report(tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    chart = page.locator("#variable-0 .chart")
    chart.scroll_into_view_if_needed()
    chart.locator(".scatterlayer .trace").first.wait_for(state="attached")

    def seen():
        return {trace["name"]: trace for trace in chart.evaluate("chart => chart.data.filter(t => t.visible)")}

    assert set(seen()) == {"Lowest to highest", "Mean estimate"}
    assert seen()["Mean estimate"]["y"] == pytest.approx([5] * 103, abs=0.3)
    chart.evaluate("c => Plotly.relayout(c, {'xaxis.range[0]': '2026-02-01', 'xaxis.range[1]': '2026-02-04 12:00'})")
    band = np.array(seen()["95% band"]["y"][:-1]).reshape(2, -1)
    widths = np.sort(band[0] - band[1, ::-1])
    assert widths[:-1] == pytest.approx(2 * 1.96 * 0.01, abs=1e-5) and widths[-1] == pytest.approx(1.96, abs=1e-5)
    chart.dblclick()
    page.wait_for_function("document.querySelector('#variable-0 .chart').data[0].visible")
