"""Small charts of a few series, as one notebook figure or as a gallery on a page."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.model.plant import Model
from lddr.report.figures import LEGEND_ON_TOP, MOST_PANELS, layout, stack, thinned
from lddr.report.markup import Html, tag
from lddr.report.shell import chart, long_list
from lddr.report.traces import Spec


class Series(NamedTuple):
    name: str
    values: pd.Series
    colour: str
    dots: int = 0  # their size; 0 for a line


class Panel(NamedTuple):
    title: str
    series: Sequence[Series]


def stacked(panels: Sequence[Panel], index: pd.Index, model: Model) -> Any:
    """A plotly figure of the first panels, on one time axis."""
    frame = _with_legend(layout(index, model))
    return stack([(panel.title, {"data": _traces(panel), "layout": frame}) for panel in panels[:MOST_PANELS]], frame)


def gallery(panels: Sequence[Panel], index: pd.Index, model: Model) -> Html:
    frame = _with_legend(layout(index, model, 240))
    return figures([(panel.title, [{"data": _traces(panel), "layout": frame}]) for panel in panels])


def figures(charts: Sequence[tuple[str, list[Spec]]]) -> Html:
    """A grid of captioned figures, each of one or more charts."""
    content = (tag("figure", tag("figcaption", title), map(chart, specs)) for title, specs in charts)
    return long_list(tag("div", content, class_="gallery"), len(charts), 12, "charts")


def _with_legend(frame: Spec) -> Spec:
    legend = LEGEND_ON_TOP | {"itemsizing": "constant"}
    return frame | {"showlegend": True, "legend": legend, "margin": frame["margin"] | {"t": 28}}


def _traces(panel: Panel) -> list[Spec]:
    traces = []
    for name, values, colour, dots in (series for series in panel.series if series.values.notna().any()):
        x, y = thinned(values)
        pen = {"mode": "lines", "line": {"color": colour, "width": 1.2}}
        if dots or not np.isfinite(y[1:] + y[:-1]).any():  # a line cannot show lone points
            pen = {"mode": "markers", "marker": {"color": colour, "size": dots or 3}}
        traces.append({"name": name, "legendgroup": name, "x": x, "y": y} | pen)
    return traces
