"""The report's charts, as plain dicts: plotly's own objects are slow, and a page may hold a thousand."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import Z95
from lddr.report.digest import Trend
from lddr.report.marks import Mark
from lddr.report.thinning import Points
from lddr.report.timeline import Timeline, positions
from lddr.signals.robust import runs

Spec = dict[str, Any]

BLUE, GREY, ORANGE, RED = "#1763a6", "#a3adb8", "#e0a030", "#b9281e"
_BAND, _RANGE = "rgba(23,99,166,0.22)", "rgba(163,173,184,0.35)"
_OFF = "Off the scale"
_SHADES = {"fault": "rgba(185,40,30,0.09)", "suspect": "rgba(230,150,0,0.12)", "past": "rgba(106,76,156,0.11)"}
_AXIS = {"gridcolor": "#edf0f4", "zeroline": False, "automargin": True, "ticklabelstandoff": 4}
_MOST_SHADES = 60
_MOST_STROKES = 150  # from the bottom of a chart to its top; at some 450 pixels, more would merge into a block


def trend_figure(trend: Trend, timeline: Timeline, events: Iterable[tuple[Fault, Mark]], height: int = 200) -> Spec:
    times, values = trend.readings
    # The extremes of wide buckets would make two rows of dots; a line through them fills the space between.
    readings, grey = (_line, "#b9c1ca") if trend.rows_a_bucket > 4 else (_dots, GREY)
    data = [*readings(trend.readings, timeline, "Reading", grey), *_band(trend, timeline)]
    data += _line(trend.estimates, timeline, "Estimate", BLUE, width=1.3)
    frame: Spec = house_style(timeline, height) | {"shapes": _shades(events, timeline)}
    if view := _view(trend):
        low, high = view
        frame["yaxis"]["range"] = [low - 0.04 * (high - low), high + 0.04 * (high - low)]
        for outside, edge, symbol in ((values < low, low, "triangle-down"), (values > high, high, "triangle-up")):
            for trace in _dots((times[outside], np.full(outside.sum(), edge)), timeline, _OFF, RED):
                trace["marker"] |= {"symbol": symbol, "size": 8}
                data.append(trace | {"customdata": values[outside], "hovertemplate": "%{x}: %{customdata:.6~g}"})
    return {"data": data, "layout": frame}


def with_overview(figure: Spec, trend: Trend, timeline: Timeline) -> Spec:
    """A line that would fill its chart is shown as a mean and a range, until a zoom can resolve it: see page.js."""
    values = trend.estimates[1][np.isfinite(trend.estimates[1])]
    if trend.rows_a_bucket == 1 or len(values) <= _MOST_STROKES:
        return figure
    low, high = figure["layout"]["yaxis"].get("range") or _limits(values, trend.readings[1])
    strokes = np.abs(np.diff(values.clip(low, high))).sum() / ((high - low) or 1)
    if strokes <= _MOST_STROKES:
        return figure
    edges, means = trend.means
    at, read = (np.r_[pair] for pair in zip(trend.readings, trend.estimates, strict=True))
    group = (np.searchsorted(edges, at) - 1).clip(0, len(means) - 1)
    lowest, highest = np.full((2, len(means)), np.nan)
    np.fmin.at(lowest, group, read)
    np.fmax.at(highest, group, read)
    steps = edges.repeat(2)[1:-1]
    overview = [
        *_area(steps, lowest.repeat(2), highest.repeat(2), timeline, "Lowest to highest", _RANGE),
        *_line(((edges[1:] + edges[:-1]) / 2, means), timeline, "Mean estimate", BLUE, width=1.3),
    ]
    detail = [t if t["name"] == _OFF else t | {"meta": "near", "visible": False} for t in figure["data"]]
    span = np.ptp(timeline.x(edges)) / (np.timedelta64(1, "ms") if timeline.has_dates else 1)
    layout = figure["layout"] | {"meta": {"near": float(span * _MOST_STROKES / strokes)}}
    return {"data": [*(trace | {"meta": "far"} for trace in overview), *detail], "layout": layout}


def line_figure(
    points: Points, name: str, timeline: Timeline, events: Iterable[tuple[Fault, Mark]], height: int
) -> Spec:
    frame = house_style(timeline, height) | {"shapes": _shades(events, timeline)}
    return {"data": _line(points, timeline, name, BLUE), "layout": frame}


def limit_figure(
    statistic: Points, limit: Points | None, timeline: Timeline, events: Iterable[tuple[Fault, Mark]], height: int
) -> Spec:
    figure = line_figure(statistic, "Statistic", timeline, events, height)
    data, frame = figure["data"], figure["layout"]
    frame["yaxis"]["rangemode"] = "tozero"
    if limit is not None and np.isfinite(limit[1]).any():
        low, high, peak = np.nanmin(limit[1]), np.nanmax(limit[1]), np.fmax.reduce(statistic[1])
        level = (positions(pd.Index([timeline.first, timeline.last])), np.full(2, low))
        data += _line(level if low == high else limit, timeline, "Limit", RED, width=1.3, dash="dash")
        if peak > 20 * high > 0:  # a plain scale would press the limit into the axis
            decades = np.log10([high / 30, 1.5 * peak]).tolist()
            frame["yaxis"] |= {"type": "log", "range": decades, "dtick": 1 + int(decades[1] - decades[0]) // 5}
    return figure


def house_style(timeline: Timeline, height: int) -> Spec:
    return {
        "height": height,
        "margin": {"l": 48, "r": 14, "t": 8, "b": 36 if timeline.has_dates else 24},
        "font": {"size": 11, "color": "#5a6877", "family": "Segoe UI, Roboto, Helvetica Neue, Arial, sans-serif"},
        "plot_bgcolor": "white",
        "showlegend": False,
        "xaxis": _AXIS | timeline.axis() | {"tickangle": 0},
        "yaxis": _AXIS | {"hoverformat": ".6~g", "exponentformat": "power", "minexponent": 5},
    }


def _dots(points: Points, timeline: Timeline, name: str, colour: str) -> list[Spec]:
    times, values = (array[np.isfinite(points[1])] for array in points)
    marker = {"color": colour, "size": 7 if len(points[0]) < 50 else 3}
    dots = {"name": name, "x": timeline.x(times), "y": values, "mode": "markers", "marker": marker}
    return [dots] if len(times) else []


def _line(points: Points, timeline: Timeline, name: str, colour: str, **style: Any) -> list[Spec]:
    """With a dot for each point between two gaps, which a line cannot show."""
    times, values = points
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    pen = {"color": colour, "width": 1} | style
    line = {"name": name, "x": timeline.x(times), "y": values, "mode": "lines", "line": pen}
    return [line, *_dots((times, np.where(alone, values, np.nan)), timeline, name, colour)] if known.any() else []


def _band(trend: Trend, timeline: Timeline) -> list[Spec]:
    return _area(trend.estimates[0], *_edges(trend), timeline, "95% band", _BAND)


def _edges(trend: Trend) -> tuple[Floats, Floats]:
    return trend.estimates[1] - Z95 * trend.std, trend.estimates[1] + Z95 * trend.std


def _area(times: Floats, lower: Floats, upper: Floats, timeline: Timeline, name: str, colour: str) -> list[Spec]:
    """One closed outline for each stretch without a gap."""
    below, above = np.array([times, lower]), np.array([times, upper])
    stretches = runs(np.isfinite(lower + upper))
    outlines = [np.c_[above[:, a:b], below[:, a:b][:, ::-1], [times[a], np.nan]] for a, b in stretches]
    if not outlines:
        return []
    x, y = np.hstack(outlines)
    style = {"mode": "lines", "fill": "toself", "fillcolor": colour, "hoverinfo": "skip"}
    line = {"color": colour, "width": 0 if len(times) > 1 else 12}
    return [{"name": name, "x": timeline.x(x), "y": y, "line": line} | style]


def _limits(*series: Floats) -> tuple[float, float]:
    values = np.concatenate(series)
    return np.nanmin(values), np.nanmax(values)


def _view(trend: Trend) -> tuple[float, float] | None:
    """A range for the axis, if a few wild readings or a wide first band would otherwise flatten the chart."""
    known = [values[np.isfinite(values)] for values in (trend.readings[1], *_edges(trend), trend.estimates[1])]
    if min(known[0].size or np.inf, known[3].size) < 20:
        return None
    usual = np.concatenate([np.percentile(values, [2, 98]) for values in known[:3] if values.size] + known[3:])
    low, high = float(usual.min()), float(usual.max())
    if not np.ptp(np.concatenate(known)) > 6 * (high - low) > 0:
        return None
    return low - 0.3 * (high - low), high + 0.3 * (high - low)


def _shades(events: Iterable[tuple[Fault, Mark]], timeline: Timeline) -> list[Spec]:
    """The periods of faults; of very many, the longest."""
    spans = [(fault.start, timeline.last if fault.end is None else fault.end, mark.tone) for fault, mark in events]
    spans.sort(key=lambda span: (span[2] != "past", span[1] - span[0]), reverse=True)
    frame = {"type": "rect", "yref": "y domain", "y0": 0, "y1": 1, "layer": "below"}
    return [
        frame
        | {"x0": timeline.at(start), "x1": timeline.at(end)}
        | {"fillcolor": _SHADES[tone], "line": {"color": _SHADES[tone], "width": 1}}
        for start, end, tone in spans[:_MOST_SHADES]
    ]
