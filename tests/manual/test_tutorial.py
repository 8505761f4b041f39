"""The tutorial prints what it shows, and ends at the leak that it planted."""

import re

import pandas as pd
import pytest
from manual_pages import ROOT, blocks, follow

import lddr

PAGE = ROOT / "docs" / "tutorial.md"


def wording(text):
    """The lines without their numbers, whose last digits may differ between machines."""
    return {" ".join(re.sub(r"\d[\d.,]*", "0", line).split()) for line in text.splitlines()}


def test_the_tutorial_can_be_followed(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed, page = follow(PAGE, cli), list(blocks(PAGE))
    shown = [page[place + 1].text for place, block in enumerate(page) if block.language == "sh"]
    for real, sample in zip(printed, shown, strict=True):
        assert wording(sample) - {"…"} <= wording(real), f"lddr now prints:\n{real}"

    assert lddr.load_model("fitted.toml").parameters["area"] == pytest.approx(63.6, rel=0.01)
    (leak,) = pd.read_csv("faults.csv", parse_dates=["start"]).query("kind == 'leak'").itertuples()
    assert (leak.location, leak.size) == ("tank", pytest.approx(1.5, abs=0.1))
    assert abs(leak.start - pd.Timestamp("2025-03-06 04:00")) < pd.Timedelta(minutes=30)
