"""Plotly figures as plain dicts: a page may hold a thousand, and plotly's own objects take long to check."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.errors import OptionError, nearest
from lddr.faults.fault import Fault
from lddr.faults.quantities import unit_of
from lddr.model.plant import Model
from lddr.report.digest import Trend, Trends
from lddr.report.marks import Mark, Marks, Place
from lddr.report.shell import plain
from lddr.report.thinning import Peaks, Points, interleaved
from lddr.report.timeline import Timeline, positions, typed

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from lddr.api.result import Result

Spec = dict[str, Any]

BLUE, GREY, RED = "#1763a6", "#a3adb8", "#b9281e"
_BAND = "rgba(23,99,166,0.22)"
_SHADES = {"fault": "rgba(185,40,30,0.09)", "suspect": "rgba(230,150,0,0.12)", "past": "rgba(106,76,156,0.11)"}
_AXIS = {"gridcolor": "#edf0f4", "zeroline": False, "automargin": True}
_MOST_SHADES = 60
_MOST_PANELS = 20


def plot_result(result: "Result", variables: Sequence[str] | str | None = None) -> "Figure":
    """One panel a variable, by name or tag. Left to choose on a large plant, it shows the suspects first."""
    from plotly.graph_objects import Figure

    model, marks = result.model, Marks(result.faults, result.model)
    names = _chosen(model, marks, variables)
    index = typed(result.estimates.index)
    timeline, trends = Timeline.of(index, model.time_unit), Trends(len(names))
    trends.add(positions(index), *(t[names].to_numpy(float).T for t in (result.readings, result.estimates, result.std)))

    data: list[Spec] = []
    legend: set[str] = set()
    whole = _layout(timeline, 110 + 150 * len(names)) | {"shapes": [], "showlegend": True}
    for panel, name in enumerate(names):
        figure = trend_figure(trends[panel], timeline, marks.events.get(Place("variable", name), []))
        suffix, top = str(panel + 1) if panel else "", 1 - panel / len(names)
        for trace in figure["data"]:
            in_legend = {"legendgroup": trace["name"], "showlegend": trace["name"] not in legend}
            data.append(trace | in_legend | {"yaxis": f"y{suffix}"})
            legend.add(trace["name"])
        unit = unit_of(model.variables[model.names.index(name)], model)
        title = {"text": plain(f"{name} ({unit})" if unit else name)}
        domain = [max(top - 0.88 / len(names), 0), top]
        whole[f"yaxis{suffix}"] = figure["layout"]["yaxis"] | {"domain": domain, "title": title}
        whole["shapes"] += [shape | {"yref": f"y{suffix} domain"} for shape in figure["layout"]["shapes"]]
    cut = f"Showing {len(names)} of {len(model.names)} variables." * (
        variables is None and len(names) < len(model.names)
    )
    whole["xaxis"] |= {"anchor": f"y{suffix}", "title": {"text": f"{timeline.note()} {cut}".strip()}}
    whole["legend"] = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
    whole["margin"] |= {"t": 40, "r": 20}
    return Figure(data, whole)


def thinned(series: pd.Series, buckets: int = 1000) -> tuple[Any, Floats]:
    """The x and y of a line that keeps the spikes and gaps of `series`, for an axis made by `layout`."""
    index, values, peaks = typed(series.index), series.to_numpy(float), Peaks(2, buckets)
    peaks.add(positions(index), np.array([-values, values]))
    low_times, lows = peaks.points(0)
    times, values = interleaved((low_times, -lows), peaks.points(1))
    return Timeline.of(index).x(times), values


def layout(index: pd.Index, model: Model | None = None, height: int = 220) -> Spec:
    """The house style, with a time axis for `index`. Durations are told in seconds, whatever the model's unit."""
    index = typed(index)
    return _layout(Timeline.of(index, model.time_unit if model and index.dtype.kind != "m" else "s"), height)


def trend_figure(trend: Trend, timeline: Timeline, events: Iterable[tuple[Fault, Mark]], height: int = 200) -> Spec:
    times, values = trend.readings
    # The extremes of wide buckets would make two rows of dots; a line through them fills the space between.
    readings = _line if trend.rows_a_bucket > 4 else _dots
    data = [*readings(trend.readings, timeline, "Reading", GREY), *_band(trend, timeline)]
    data += _line(trend.estimates, timeline, "Estimate", BLUE, width=1.5 if trend.rows_a_bucket <= 4 else 1.1)
    frame = _layout(timeline, height) | {"shapes": _shades(events, timeline)}
    if view := _view(trend):
        low, high = view
        frame["yaxis"]["range"] = [low - 0.04 * (high - low), high + 0.04 * (high - low)]
        for outside, edge, symbol in ((values < low, low, "triangle-down"), (values > high, high, "triangle-up")):
            for trace in _dots((times[outside], np.full(outside.sum(), edge)), timeline, "Off the scale", RED):
                trace["marker"] |= {"symbol": symbol, "size": 8}
                data.append(trace | {"customdata": values[outside], "hovertemplate": "%{x}: %{customdata:.6~g}"})
    return {"data": data, "layout": frame}


def limit_figure(
    statistic: Points, limit: Points | None, timeline: Timeline, events: Iterable[tuple[Fault, Mark]], height: int = 160
) -> Spec:
    data = _line(statistic, timeline, "Statistic", BLUE)
    frame = _layout(timeline, height) | {"shapes": _shades(events, timeline)}
    frame["yaxis"]["rangemode"] = "tozero"
    if limit is not None and np.isfinite(limit[1]).any():
        low, high, peak = np.nanmin(limit[1]), np.nanmax(limit[1]), np.fmax.reduce(statistic[1])
        level = (positions(pd.Index([timeline.first, timeline.last])), np.full(2, low))
        data += _line(level if low == high else limit, timeline, "Limit", RED, width=1.3, dash="dash")
        if peak > 20 * high > 0:  # a plain scale would press the limit into the axis
            decades = np.log10([high / 30, 1.5 * peak]).tolist()
            frame["yaxis"] |= {"type": "log", "range": decades, "dtick": 1 + int(decades[1] - decades[0]) // 5}
    return {"data": data, "layout": frame}


def _chosen(model: Model, marks: Marks, variables: Sequence[str] | str | None) -> list[str]:
    if variables is None:
        shown = sorted(model.names, key=lambda name: marks.urgency(Place("variable", name)))[:_MOST_PANELS]
        return shown if len(shown) < len(model.names) else list(model.names)
    known = {variable.tag: variable.name for variable in model.variables} | {name: name for name in model.names}
    wanted = [variables] if isinstance(variables, str) else list(variables)
    for name in wanted:
        if name not in known:
            raise OptionError(f"{model.source} has no variable {name!r} to plot.{nearest(str(name), known)}")
    if not wanted:
        raise OptionError("There is nothing to plot. Name at least one variable, or leave the list out.")
    return [known[name] for name in wanted]


def _layout(timeline: Timeline, height: int) -> Spec:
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
    return [{"name": name, "x": timeline.x(times), "y": values, "mode": "markers", "marker": marker}] * bool(len(times))


def _line(points: Points, timeline: Timeline, name: str, colour: str, **style: Any) -> list[Spec]:
    """With a dot for each point between two gaps, which a line cannot show."""
    times, values = points
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    pen = {"color": colour, "width": 1} | style
    line = {"name": name, "x": timeline.x(times), "y": values, "mode": "lines", "line": pen}
    return [line] * bool(known.any()) + _dots((times, np.where(alone, values, np.nan)), timeline, name, colour)


def _band(trend: Trend, timeline: Timeline) -> list[Spec]:
    """One closed outline for each stretch without a gap."""
    lower, upper = np.array(trend.lower), np.array(trend.upper)
    known = np.isfinite(lower[1] + upper[1])
    stretches = np.flatnonzero(np.diff(np.pad(known, 1))).reshape(-1, 2)
    outlines = [np.c_[upper[:, a:b], lower[:, a:b][:, ::-1], [lower[0, a], np.nan]] for a, b in stretches]
    if not outlines:
        return []
    times, values = np.hstack(outlines)
    style = {"mode": "lines", "fill": "toself", "fillcolor": _BAND, "hoverinfo": "skip"}
    line = {"color": _BAND, "width": 0 if len(known) > 1 else 12}
    return [{"name": "95% band", "x": timeline.x(times), "y": values, "line": line} | style]


def _view(trend: Trend) -> tuple[float, float] | None:
    """A range for the axis, if a few wild readings or a wide first band would otherwise flatten the chart."""
    known = [values[np.isfinite(values)] for _, values in (trend.readings, trend.lower, trend.upper, trend.estimates)]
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
