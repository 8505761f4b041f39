"""The live page, in Chromium."""

import re
from pathlib import Path

import pandas as pd
import pytest
from databases import Client
from live.rig import ODD_TAG, PATIENCE, by_topic, one_by_one, readings, with_an_odd_tag

import lddr
from lddr.live.health import monitor, page, today
from lddr.systems import site

WORKS = ["stream", "works.toml"]
HURRY = "const wait = setTimeout; setTimeout = (work, ms, ...rest) => wait(work, ms === 3000 ? 150 : ms, ...rest);"


@pytest.fixture(autouse=True)
def in_a_hurry(monkeypatch):
    Path("works.toml").write_text(site.model_text())
    monkeypatch.setattr(monitor, "_PAUSE", 0.05)
    monkeypatch.setattr(monitor, "_LEAST_WAIT", PATIENCE)  # a busy machine is no stopped feed
    monkeypatch.setattr(page, "_DRAWING_SHARE", 0.5)
    monkeypatch.setattr(today, "_CLOSING_SHARE", 0.5)


@pytest.fixture
def watch(browser):
    """Open a stream's page. The test fails on any error of a script, dialog or request for something else."""
    context, problems = browser.new_context(viewport={"width": 1280, "height": 700}), []
    context.set_default_timeout(1000 * PATIENCE)
    context.add_init_script(HURRY)

    def open_page(stream):
        tab, address = context.new_page(), f"http://127.0.0.1:{stream.port}/"
        tab.on("pageerror", lambda error: problems.append(error))
        tab.on("console", lambda said: said.type == "error" and "net::" not in said.text and problems.append(said.text))
        tab.on("request", lambda request: request.url.startswith(address) or problems.append(request.url))
        tab.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))
        tab.goto(address)
        return tab

    yield open_page
    context.close()
    assert problems == []


@pytest.fixture(scope="module")
def works():
    """The water works from three days before its leak."""
    return site.record(23)[0].loc["2026-04-16":]


def send(pipe, table, header=False):
    for line in table.to_csv(header=header).splitlines(keepends=True):
        pipe(line)


def until_row(tab, label):
    """Until the charts, too, have come to this row."""
    tab.locator("#totals .note", has_text=f"to {label:%Y-%m-%d %H:%M}").wait_for()


def chart_of(tab, selector):
    chart = tab.locator(f"{selector} .chart").first
    chart.scroll_into_view_if_needed()
    chart.locator(".scatterlayer .trace").first.wait_for(state="attached")
    return chart


def lost_on_card_and_chart(tab):
    told = float(re.search(r"([\d.]+) ± [\d.]+ m3 lost", tab.inner_text("article .story"))[1])
    chart = chart_of(tab, "article")
    drawn = chart.evaluate("chart => chart.data.flatMap(trace => trace.x.map((x, i) => [x, trace.y[i]]))")
    return told, min(drawn), max(drawn)


@pytest.mark.parametrize("source", ["mqtt", "opcua", "database"])
def test_the_demos_model_is_served_with_its_results_and_totals(request, serve, watch, source):
    table = site.record(1)[0].iloc[60:90].tz_localize("UTC")
    if source == "mqtt":
        broker = request.getfixturevalue("broker").start()
        stream = serve("--from", f"{broker.url}/plant/#", command=WORKS)
        stream.until_said("Listening to")
        broker.client().publish(*by_topic(table))
    elif source == "opcua":
        server = request.getfixturevalue("opcua").start(one_by_one(table[:1]))
        stream = serve("--from", server.url, "--wait", 1, command=WORKS)
        stream.until_said("Listening to")
        server.write(one_by_one(table[1:]))
    else:
        database = Client(f"sqlite:///{Path.cwd()}/plant.db")
        database.add("readings", table.reset_index())
        stream = serve("--from", database.at("readings"), "--poll", 0.05, command=WORKS)
    tab, result = watch(stream), lddr.reconcile("works.toml", table)
    until_row(tab, table.index[-1])
    tab.get_by_text("Trends of the last 30 rows").wait_for()

    def figure(selector, name):
        return float(tab.locator(f"{selector} tr", has_text=name).locator("td").nth(2).inner_text().split()[0])

    assert figure("#results", "delivered") == pytest.approx(result.estimates["delivered"].iloc[-1], abs=0.5)
    assert figure("#totals", "town") == pytest.approx(table["FT-120"][1:].sum() / 12, rel=0.01)
    assert "From 2026-04-01 05:00 UTC to 2026-04-01 07:25 UTC" in tab.inner_text("#totals")
    assert f"reads {table['FT-120'].iloc[-1]:g}" in tab.inner_text("#variable-3 .latest")
    stopped = table.columns[table.iloc[-1] == 0][0]
    assert tab.locator(".sheet .stream", has_text=stopped).locator(".detail").all_text_contents()[1:] == [
        "0 m3/h",
        "reads 0",
    ]


def test_a_leak_appears_under_the_users_hand_and_outlives_an_idle_meter_and_a_restart(pipe, serve, watch, works):
    flags = ["--checkpoint", "state", "--commands", "commands.txt"]
    stream = serve(*flags, command=WORKS)
    send(pipe, works[:850], header=True)
    tab = watch(stream)
    until_row(tab, works.index[849])
    assert tab.inner_text("#findings .verdict").startswith("No fault")

    chart = chart_of(tab, "#variable-3")
    box = chart.bounding_box()
    tab.mouse.move(box["x"] + 200, box["y"] + 70)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 300, box["y"] + 70, steps=3)
    tab.mouse.up()
    zoom = chart.evaluate("chart => chart.layout.xaxis.range")
    assert pd.Timestamp(zoom[1]) - pd.Timestamp(zoom[0]) < pd.Timedelta(days=1)
    tab.mouse.move(5, 300)
    tab.mouse.down()  # and it stays down
    send(pipe, works[850:1400])
    tab.locator("#fault-1", has_text="south_tank").wait_for()
    tab.mouse.up()
    until_row(tab, works.index[1399])
    chart_of(tab, "#variable-3")
    tab.wait_for_function("document.querySelector('#variable-3 .chart').data[0].x.at(-1) > '2026-04-20'")
    assert chart.evaluate("chart => chart.layout.xaxis.range") == zoom
    assert "add the line acknowledge 1 to commands.txt" in tab.inner_text("#fault-1")
    assert tab.title().startswith("1 fault")

    Path("commands.txt").write_text("out-of-service FT-212\n")
    tab.get_by_text("Out of service: south_out (FT-212).").wait_for()
    assert tab.locator(".sheet .idle text").all_text_contents()[:2] == ["south_out", "Out of service"]
    assert tab.inner_text("#variable-6 .badge") == "Out of service"
    send(pipe, works[1400:1407])
    stream.until_rows(1407)
    Path("commands.txt").write_text("out-of-service FT-212\nin-service FT-212\nacknowledge 1\n")
    tab.locator("#fault-1 .badge", has_text="Acknowledged").wait_for()
    send(pipe, works[1407:])
    stream.until_rows(len(works))
    last = f"{works.index[-1]:%Y-%m-%d %H:%M}"
    tab.locator("#fault-1", has_text="Has lasted 5 days").wait_for()
    assert stream.stop() == 0

    # The leak is older than the trends, and now older than the process too.
    tab = watch(serve(*flags, command=WORKS))
    tab.locator("#fault-1").wait_for()
    assert f"No row has been written in this run. The last one before it is of {last}" in tab.inner_text("#state")
    told, first, latest = lost_on_card_and_chart(tab)
    assert told == pytest.approx(site.LEAK * 24 * 5, rel=0.05)
    assert abs(pd.Timestamp(first[0]) - pd.Timestamp("2026-04-19")) < pd.Timedelta(hours=2) and abs(first[1]) < 1e-3
    assert latest[1] == pytest.approx(told, abs=0.5)


def test_a_mistake_in_the_model_is_told_as_the_log_has_it_beside_a_fault(pipe, serve, watch, works):
    Path("works.toml").write_text(site.model_text().replace('town + dairy"', 'town - dairy"'))
    stream = serve(command=WORKS)
    send(pipe, works[:1100], header=True)
    stream.until_rows(1100)
    tab = watch(stream)
    tab.locator("article", has_text="south_tank").wait_for()
    finding, advice = re.search(r"Check the model: (.*\?) (.*)", stream.log()).groups()
    assert "sign of dairy" in finding
    assert f"{finding}\n\nWhat to do: {advice}" in tab.inner_text("#findings")


def test_staleness_shows_in_view_and_in_the_title_and_a_search_stays(pipe, serve, watch, monkeypatch):
    table, stream = with_an_odd_tag(readings(150, leak=(80, 150), dated=True)), serve()
    monkeypatch.setattr(page, "long_table", lambda cells: lddr.report.shell.long_table(cells, 1))
    tab = watch(stream)
    tab.get_by_text("No row has been written").wait_for()
    pipe(table[:140].to_csv())
    tab.get_by_text("Trends of the last 140 rows").wait_for()
    tab.locator(".sheet .marked").first.wait_for()
    assert ODD_TAG in tab.locator("#tags").text_content() and tab.locator("img").count() == 0
    tab.fill("#tags input", "LT")
    top = tab.evaluate("scrollY")
    pipe(table[140:].to_csv(header=False))
    tab.get_by_text("Trends of the last 150 rows").wait_for()
    tab.keyboard.type(" 1")
    assert tab.input_value("#tags input") == "LT 1" and tab.locator("#tags tbody tr:visible").count() == 1
    assert tab.evaluate("scrollY") == pytest.approx(top, abs=30) and top > 500
    assert "⚠" not in tab.title()

    monkeypatch.setattr(monitor, "_LEAST_WAIT", 0.0)
    monkeypatch.setattr(monitor, "_OVERDUE", 0)
    for words, title in (("The next row is overdue", "⚠ No new row"), ("The stream does not answer", "⚠ No answer")):
        warning = tab.locator("#banner p:visible", has_text=words)
        assert "2024-03-01 00:02:29" in warning.inner_text() and 0 <= warning.bounding_box()["y"] < 100
        assert tab.title().startswith(title) and "2024-03-01 00:02:29" in tab.title()
        stream.stop()
    assert tab.locator("#state").is_hidden()
