import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from small_plants import plant, split

from lddr import load_model
from lddr.diagnosis.fault import Fault
from lddr.report.shell import Section, chart, plain, write_page

HOSTILE = """</script><img src=x onerror=alert(1)><a href='x'>"&amp; $x$ %{y} =1+1 <!--"""


@pytest.fixture
def shown(visit, tmp_path):
    def show(result):
        result.report(tmp_path / "report.html")
        return visit(tmp_path / "report.html")

    return show


def drawn(page, selector):
    """Scroll to a chart, wait for it, and give its traces by name."""
    chart = page.locator(f"{selector} .chart").first
    chart.scroll_into_view_if_needed()
    chart.locator(".scatterlayer .trace").first.wait_for(state="attached")
    return {trace["name"]: trace for trace in chart.evaluate("chart => chart.data")}


def test_it_opens_on_the_active_fault_and_marks_its_suspects(shown):
    faults = [
        Fault("bias", "q2", 20, 25, 60, 0.3, 0.02),
        Fault("leak", "tank1", 99, 110, None, 0.2, 0.01, (("bias", "q1"),)),
    ]
    page = shown(made_result(load_model("four-tank"), range(200), faults))
    assert page.inner_text(".verdict") == "1 fault needs attention. 1 fault came and went."
    card = page.locator("article").first
    assert card.bounding_box()["y"] + card.bounding_box()["height"] < 600
    for words in (
        "Possible leak at tank1",
        "0.200 ± 0.020 cm3/s",
        "t = 99 s",
        "20 cm3 lost so far",
        "A bias in q1",
        "Inspect tank1",
    ):
        assert words in card.inner_text()
    marked = {
        tone: page.locator(f".sheet .{tone} text:not(.detail)").all_text_contents()
        for tone in ("fault", "suspect", "past")
    }
    assert marked == {"fault": ["tank1", "Leak?"], "suspect": ["q1", "Bias?"], "past": ["q2", "Past bias"]}
    assert drawn(page, "article.past")
    assert page.locator("article.past .chart").evaluate("chart => chart.layout.xaxis.range") == [0, 140]
    assert drawn(page, "#tests")["Limit"]["y"] == [5, 5]
    assert set(drawn(page, "#variable-4")) == {"Reading", "Estimate", "95% band"}
    page.locator("#variable-4 .chart").hover()
    assert page.locator("#variable-4 .modebar-btn").count() == 5  # and none of them shares the chart


def test_hostile_names_stay_text(shown):
    quoted = json.dumps(HOSTILE)
    model = plant({"a": f"tag = {quoted}, unit = {quoted}", "b": ""}, {quoted: "a = b"}, f"name = {quoted}")
    faults = [Fault("leak", HOSTILE, 1, 2, None, 1.0, 0.1, (("bias", "a"),)), Fault("bias", "a", 1, 2, 5, 1.0, 0.1)]
    result = made_result(model, range(50), faults, [HOSTILE])
    result.readings.attrs["notes"] = [HOSTILE]
    page = shown(result)
    for place in ("h1", "article h3", "aside", "#variable-0 figcaption", "#tests figcaption", "#meters"):
        assert HOSTILE in page.locator(place).first.text_content()
    assert page.title().startswith(HOSTILE)
    assert page.locator(".sheet .unit title").text_content().startswith(HOSTILE)
    assert drawn(page, "#variable-0")
    assert page.locator("img, a[href=x]").count() == 0


def test_hostile_names_stay_text_inside_a_chart(visit, tmp_path):
    figure = {"data": [{"y": [1, 2], "name": plain(HOSTILE)}], "layout": {"showlegend": True}}
    write_page(tmp_path / "page.html", "Title", "", [Section("One", chart(figure))])
    page = visit(tmp_path / "page.html")
    assert page.locator(".legendtext").text_content() == HOSTILE
    assert page.locator(".chart a").count() == 0


def test_a_spike_in_a_long_record_is_drawn_at_its_own_time_and_size(shown):
    index = pd.date_range("2025-10-25", periods=200_000, freq="s", tz="Europe/Berlin")  # the clocks go back
    result = made_result(split(), index)
    result.readings.loc[pd.Timestamp("2025-10-26 13:57:31", tz="Europe/Berlin"), "f2"] = 9999.0
    page = shown(result)
    traces = drawn(page, "#variable-1")
    assert traces["Off the scale"]["x"] == ["2025-10-26T13:57:31.000"]
    assert traces["Off the scale"]["customdata"] == pytest.approx([9999.0])
    assert traces["Reading"]["x"] == sorted(traces["Reading"]["x"])
    assert len(traces["Reading"]["x"]) < 5000
    assert "Chart times are in UTC+01:00" in page.inner_text("#variables")


def test_a_small_wobble_on_a_large_value_survives(shown):
    result = made_result(split(), np.arange(100) / 8)
    result = replace(result, readings=result.readings + 1e9, estimates=result.estimates + 1e9)
    trace = drawn(shown(result), "#variable-0")["Reading"]
    np.testing.assert_allclose(trace["y"], result.readings["f1"], rtol=0, atol=1e-6)
    assert trace["x"] == result.readings.index.tolist()


def test_a_large_plant_draws_only_what_is_looked_at(shown):
    variables = {f"{kind}{i}": "sigma = 0.1" for i in range(250) for kind in "fh"}
    model = plant(variables, {f"tank{i}": f"d(h{i}) = f{i} - f{i + 1}" for i in range(249)})
    page = shown(made_result(model, range(60), [Fault("leak", "tank200", 9, 12, None, 1.0, 0.1)]))
    assert page.locator(".sheet:visible .fault text").first.text_content() == "tank200"
    assert page.locator(".js-plotly-plot").count() < 10

    page.locator(".sheet:visible").get_by_text("to tank204").click()
    page.locator(".sheet:visible a.stream", has_text="h205").click()
    assert drawn(page, "#variable-411")
    page.fill("#variables input", "F123")
    assert page.locator("#variables figure:visible b").all_inner_texts() == ["f123"]
    page.click("#meters button")
    assert page.locator("#meters tbody tr:visible").count() == 60


def test_one_row_is_shown_as_tables(shown):
    page = shown(replace(made_result(split(f3="measured = false"), [0]), untested_balances=["split"]))
    assert page.locator(".chart").count() == 0
    assert page.locator("#variables tbody tr").last.locator("td").all_inner_texts() == [
        "f3",
        "",
        "–",
        "10.00 ± 0.10",
        "–",
    ]
    assert page.inner_text(".verdict").startswith("Not tested: split.")


def test_it_follows_dark_mode_and_fits_a_phone_whose_flowsheet_pans(shown):
    page = shown(made_result(load_model("four-tank"), range(50)))
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator(".sheet").evaluate("sheet => (sheet.scrollBy(80, 0), sheet.scrollLeft)") == 80
    for scheme, is_dark in (("light", False), ("dark", True)):
        page.emulate_media(color_scheme=scheme)
        colours = page.evaluate("['backgroundColor', 'color'].map(part => getComputedStyle(document.body)[part])")
        paper, ink = (int(colour[4:].split(",")[0]) for colour in colours)
        assert (paper < 50 < 200 < ink, ink < 50 < 200 < paper) == (is_dark, not is_dark)
