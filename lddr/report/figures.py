"""Figures of labelled data: `Result.plot`, and the parts from which other pages make their charts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from lddr.arrays import Floats
from lddr.errors import OptionError, nearest
from lddr.faults.quantities import unit_of
from lddr.model.plant import Model
from lddr.report.digest import Trends
from lddr.report.marks import Marks, Place
from lddr.report.shell import plain
from lddr.report.thinning import Extremes
from lddr.report.timeline import Timeline, positions, typed
from lddr.report.traces import Spec, house_style, trend_figure

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from lddr.api.result import Result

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
    whole: Spec = house_style(timeline, 110 + 150 * len(names)) | {"shapes": [], "showlegend": True}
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
    index, extremes = typed(series.index), Extremes(1, buckets)
    extremes.add(positions(index), series.to_numpy(float)[None])
    times, values = extremes.line(0)
    return Timeline.of(index).x(times), values


def layout(index: pd.Index, model: Model | None = None, height: int = 220) -> Spec:
    """The house style, with a time axis for `index`. Durations are told in seconds, whatever the model's unit."""
    index = typed(index)
    return house_style(Timeline.of(index, model.time_unit if model and index.dtype.kind != "m" else "s"), height)


def _chosen(model: Model, marks: Marks, variables: Sequence[str] | str | None) -> list[str]:
    if variables is None:
        shown = [model.names[index] for index in marks.variables_by_urgency()[:_MOST_PANELS]]
        return shown if len(shown) < len(model.names) else list(model.names)
    known = {variable.tag: variable.name for variable in model.variables} | {name: name for name in model.names}
    wanted = [variables] if isinstance(variables, str) else list(variables)
    for name in wanted:
        if name not in known:
            raise OptionError(f"{model.source} has no variable {name!r} to plot.{nearest(str(name), known)}")
    if not wanted:
        raise OptionError("There is nothing to plot. Name at least one variable, or leave the list out.")
    return [known[name] for name in wanted]
