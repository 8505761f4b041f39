"""Make the manual's pictures again. The two screenshots need Chromium, and the live page needs mosquitto."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

HERE = Path(__file__).parent
EXAMPLES = HERE.parents[1] / "examples"
WIDTH = 1200


def plots(folder):
    for name in ("exchangers", "three_methods"):
        subprocess.run([sys.executable, EXAMPLES / f"{name}.py"], cwd=folder, check=True)
        shutil.copy(Path(folder, f"{name}.png"), HERE)


def report(page, folder):
    subprocess.run([sys.executable, "-m", "lddr", "demo", "-o", Path(folder, "demo")], check=True)
    page.goto(Path(folder, "demo", "report.html").as_uri())
    for chart in page.locator("article:visible .chart").all():
        chart.locator(".trace").first.wait_for(state="attached")
    last = page.locator("#meters").bounding_box()
    page.screenshot(
        path=HERE / "report.png", clip={"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"] + 20}
    )
    sheet, below = (page.locator(part).bounding_box() for part in ("#balance-sheet", "#balance-sheet > h3 >> nth=0"))
    clip = {"x": 0, "y": sheet["y"] - 16, "width": WIDTH, "height": below["y"] - sheet["y"] + 12}
    page.screenshot(path=HERE / "balance_sheet.png", clip=clip)


def live_page(page):
    command = [sys.executable, "-u", EXAMPLES / "live_leak.py", "--stay"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as example:
        page.goto(next(found[0] for line in example.stdout if (found := re.search(r"http://\S+", line))))
        page.locator(".trace").first.wait_for(state="attached")
        page.screenshot(path=HERE / "live_page.png", clip={"x": 0, "y": 0, "width": WIDTH, "height": 1000})
        example.communicate("\n")


with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
    plots(folder)
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": WIDTH, "height": 2400})
    report(page, folder)
    live_page(page)
