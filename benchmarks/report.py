"""How long the report takes to write and to open, beside the least that a plotly page can cost.

Needs Chromium and playwright. Run: python benchmarks/report.py
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from playwright.sync_api import sync_playwright

import lddr

CASES = (("four-tank", 1_000), ("four-tank", 1_000_000), ("tanks-150", 10_000))
PERIOD = 1_000


def long_result(system, rows):
    """A reconciled run, repeated to the length wanted: only the report is being timed."""
    run = lddr.simulate(system, rows=PERIOD, faults=["leak:tank1:0.3:500"], spikes=0.001)
    result = lddr.reconcile(run.model, run.readings)
    tables = {}
    for name in ("estimates", "std", "tests", "readings"):
        table = getattr(result, name)
        tables[name] = pd.DataFrame(np.tile(table, (rows // PERIOD, 1)), columns=table.columns)
    return lddr.Result(**vars(result) | tables)


def write_bare(result, path):
    """Plotly's own page for one line of two points."""
    go.Figure(go.Scatter(y=[0, 1])).write_html(path)


def measure(write, result, path, browser):
    """CPU seconds to write, megabytes, and the page's CPU seconds until its first chart is on the screen."""
    start = time.process_time()
    write(result, path)
    writing = time.process_time() - start
    page = browser.new_page()
    page.set_default_timeout(600_000)
    tools = page.context.new_cdp_session(page)
    tools.send("Performance.enable")
    page.goto(path.as_uri())
    page.locator(".chart, .plotly-graph-div").first.scroll_into_view_if_needed()
    page.wait_for_selector(".scatterlayer .trace", state="attached")
    metrics = {metric["name"]: metric["value"] for metric in tools.send("Performance.getMetrics")["metrics"]}
    page.close()
    return writing, path.stat().st_size / 1e6, metrics["ProcessTime"]


def main():
    print("| Sensors | Rows | Write, s | Size, MB | Open, s | Open, as a multiple of a bare plotly page |")
    print("|---|---|---|---|---|---|")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser, path = playwright.chromium.launch(executable_path=shutil.which("chromium")), Path(folder, "page.html")
        measure(lddr.Result.report, long_result(*CASES[0]), path, browser)  # warms imports and the browser
        for system, rows in CASES:
            result = long_result(system, rows)
            writing, size, opening = measure(lddr.Result.report, result, path, browser)
            bare = measure(write_bare, result, path, browser)[2]
            print(
                f"| {result.model.measured.sum()} | {rows:,} | {writing:.1f} | {size:.0f} | {opening:.1f} "
                f"| {opening / bare:.1f} |"
            )


if __name__ == "__main__":
    main()
