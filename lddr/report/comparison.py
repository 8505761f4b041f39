"""The page that sets methods side by side."""

import os
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.diagnosis.quantities import number, unit_of
from lddr.report.figures import layout, thinned, variable_named
from lddr.report.markup import Content, Html, bullets, tag
from lddr.report.reconciled import Reconciled
from lddr.report.shell import Section, chart, long_list, long_table, plain, write_page
from lddr.report.traces import BLUE, GREY, Spec

COLOURS = (BLUE, "#e08a1e", "#1d9a6c", "#c2417a", "#7a5bc0", "#17a2b8", "#8c6239", "#b9281e", "#8a9a1b", "#5a6877")
READINGS_LOOK: Spec = {"mode": "markers", "marker": {"color": GREY, "size": 3}}
TRUTH_LOOK: Spec = {"line": {"color": "#1c2733", "width": 1.2, "dash": "dot"}}
_DRAWN_AT_FIRST = 3  # methods; the legend turns on the others
_ALWAYS_DRAWN = ("huang-luo", "nddr")  # the published pipeline and its usual rival
_MOST_POINTS = 400_000  # on the whole page
_MOST_VARIABLES = 100
_ROWS_AT_FIRST = 25

Cells = list[list[str]]  # a header, then rows


class Tables(NamedTuple):
    summary: Cells
    legend: list[str]
    by_variable: Mapping[str, Cells]
    scores: pd.DataFrame  # by method and heading; lower is better


def write_comparison(
    path: str | os.PathLike[str],
    subject: str,
    tables: Tables,
    results: Mapping[str, Reconciled],
    truth: pd.DataFrame | None,
    notes: Sequence[str],
) -> None:
    """`results` come best first."""
    colours = dict(zip(results, cycle(COLOURS), strict=False))
    bars = [
        captioned(f"{heading} (lower is better)", _bars(scores, colours)) for heading, scores in tables.scores.items()
    ]
    summary = [
        long_table(tables.summary, _ROWS_AT_FIRST),
        bullets(tables.legend, "note"),
        tag("div", bars, class_="gallery"),
    ]
    sections = [Section("Scores", summary)]
    if notes:
        sections.append(Section("Warnings", bullets(notes)))
    if tables.by_variable:
        parts = [[tag("h3", title), long_table(cells, _ROWS_AT_FIRST)] for title, cells in tables.by_variable.items()]
        sections.append(Section("By variable", parts))
    write_page(path, "Methods compared", subject, [*sections, Section("Estimates", _gallery(results, truth))])


def plot_variable(variable: str, results: Mapping[str, Reconciled], truth: pd.DataFrame | None) -> Any:
    from plotly.graph_objects import Figure

    name = variable_named(variable, next(iter(results.values())).model)
    return Figure(_lines(name, results, truth, 2000)).update_layout(yaxis_title=plain(variable), height=420)


def _gallery(results: Mapping[str, Reconciled], truth: pd.DataFrame | None) -> Content:
    model = next(iter(results.values())).model
    shown = model.variables[:_MOST_VARIABLES]
    buckets = min(1000, max(100, _MOST_POINTS // (2 * len(shown) * (len(results) + 2))))
    figures = [
        captioned(f"{v.name} ({unit_of(v, model)})" if v.unit else v.name, _lines(v.name, results, truth, buckets))
        for v in shown
    ]
    note = (
        "The best methods are drawn, with nddr and huang-luo if they ran. Click a name in a legend to show or hide it."
    )
    if len(shown) < len(model.variables):
        note += f" These are the first {len(shown)} of {len(model.variables):,} variables."
    return [
        tag("p", note, class_="note"),
        long_list(tag("div", figures, class_="gallery"), len(shown), 12, "variables"),
    ]


def _lines(name: str, results: Mapping[str, Reconciled], truth: pd.DataFrame | None, buckets: int) -> Spec:
    first = next(iter(results.values()))
    data = line("readings", first.readings[name], buckets, **READINGS_LOOK)
    for rank, ((label, result), colour) in enumerate(zip(results.items(), cycle(COLOURS), strict=False)):
        is_drawn = rank < _DRAWN_AT_FIRST or label in _ALWAYS_DRAWN
        look = {"line": {"color": colour, "width": 1.3}, "visible": is_drawn or "legendonly"}
        data += line(label, result.estimates[name], buckets, **look)
    if truth is not None:
        data += line("truth", truth[name], buckets, **TRUTH_LOOK)
    legend = {"showlegend": True, "legend": {"font": {"size": 10}}}
    return {"data": data, "layout": layout(first.estimates.index, first.model, 290) | legend}


def line(label: str, values: pd.Series, buckets: int, /, **look: Any) -> list[Spec]:
    """One trace, or none if every value is blank."""
    x, y = thinned(values, buckets)
    return [{"name": plain(label), "x": x, "y": y, "mode": "lines"} | look] if np.isfinite(y).any() else []


def _bars(scores: pd.Series, colours: Mapping[str, str]) -> Spec:
    scores = scores.dropna()
    bars = {
        "type": "bar",
        "orientation": "h",
        "x": scores.to_numpy(),
        "y": [plain(str(label)) for label in scores.index],
        "text": [number(round(score, 4), 2 + (score >= 1)) for score in scores],
        "textposition": "outside",
        "cliponaxis": False,
        "marker": {"color": [colours.get(str(label), GREY) for label in scores.index]},
    }
    axes = {"xaxis": {"visible": False}, "yaxis": {"autorange": "reversed", "automargin": True, "ticksuffix": " "}}
    frame = {"height": 20 + 22 * len(scores), "margin": {"l": 10, "r": 40, "t": 6, "b": 6}, "font": {"size": 12}}
    return {"data": [bars], "layout": axes | frame}


def captioned(caption: str, spec: Spec) -> Html:
    return tag("figure", tag("figcaption", tag("b", caption)), chart(spec))
