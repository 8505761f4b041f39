"""The page that sets the published cases beside ours."""

import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple

import pandas as pd

from lddr.report.comparison import COLOURS, READINGS_LOOK, TRUTH_LOOK, captioned, line
from lddr.report.figures import layout
from lddr.report.markup import bullets, table, tag
from lddr.report.shell import Section, write_page
from lddr.report.traces import RED, Spec

_LOOKS = {"readings": READINGS_LOOK, "truth": TRUTH_LOOK, "limit": {"line": {"color": RED, "width": 1, "dash": "dash"}}}


class Plot(NamedTuple):
    caption: str
    lines: pd.DataFrame  # by time. The columns "readings", "truth" and "limit" have a look of their own


class Part(NamedTuple):
    title: str
    set_up: str
    cells: list[list[str]]  # a header, then rows
    plots: Sequence[Plot]


def write_papers(path: str | os.PathLike[str], summary: Sequence[str], parts: Mapping[str, Part]) -> None:
    sections = [Section("Summary", bullets([*summary, "The plots show the first run."]))]
    for name, part in parts.items():
        plots = tag("div", (captioned(plot.caption, _chart(plot.lines)) for plot in part.plots), class_="gallery")
        body = [
            tag("h3", part.title),
            tag("p", part.set_up, class_="note"),
            table(part.cells[0], part.cells[1:]),
            plots,
        ]
        sections.append(Section(name, body))
    write_page(path, "The papers, reproduced", "Published figures beside lddr's", sections)


def _chart(lines: pd.DataFrame) -> Spec:
    colours, data = cycle(COLOURS), []
    for label, values in lines.items():
        look = _LOOKS.get(str(label)) or {"line": {"color": next(colours), "width": 1.3}}
        data += line(str(label), values, len(lines), **look)
    return {
        "data": data,
        "layout": layout(lines.index, height=290) | {"showlegend": True, "legend": {"font": {"size": 10}}},
    }
