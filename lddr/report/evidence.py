"""The one chart that shows why a fault was named."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.diagnosis import wording
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import amount_scale, unit_of
from lddr.report.charts import limit_chart, trend_chart, variable_caption
from lddr.report.digest import Digest
from lddr.report.marks import Marks, Place
from lddr.report.markup import Html, tag
from lddr.report.shell import chart, plain
from lddr.report.timeline import Timeline, positions
from lddr.report.traces import BLUE, GREY, RED, Spec, house_style, line_figure

_HEIGHT = 140
_STATED = {"name": "As diagnosed", "mode": "lines", "line": {"color": RED, "width": 1.3, "dash": "dash"}}


def evidence(fault: Fault, digest: Digest, marks: Marks) -> Html | None:
    place, model = marks.place(fault.kind, fault.location), digest.model
    if digest.rows == 1 or (place.kind == "variable" and place.name not in model.names):
        return None
    if place.kind == "balance":
        found = _at_balance(fault, place, digest, marks)
    elif fault.kind == "bias":
        found = (_against_flow if math.isfinite(fault.gain) else _over_time)(fault, place, digest, marks)
    else:
        found = None
    caption: Any = found and (tag("b", place.name), tag("small", found[0]))
    if not found and place.kind == "variable":
        index = model.names.index(place.name)
        caption, found = variable_caption(index, digest), ("", trend_chart(index, digest, marks, _HEIGHT))
    if not found:
        return None
    if "range" in (axis := found[1]["layout"]["xaxis"]):  # it is one of time
        axis["range"] = digest.timeline.around(fault.start, fault.end)
    return tag("figure", tag("figcaption", caption), chart(found[1]))


def course_chart(fault: Fault, told: pd.Series, digest: Digest, marks: Marks) -> Html | None:
    """A fault's amount from its start, through what was `told` of it on the way, to what is told now."""
    model, place = digest.model, marks.place(fault.kind, fault.location)
    now, unit = digest.timeline.last if fault.end is None else fault.end, amount_scale(fault, model).unit
    if not (unit and wording.amount(fault, model) and fault.start < now):
        return _plain_chart(fault, place, digest, marks)
    timeline, span = Timeline(fault.start, now, model.time_unit), _span(fault, digest)
    times = positions(told.index) if len(told) else np.empty(0)
    inside = (span[0] < times) & (times < span[1])
    times, amounts = np.r_[times[inside], span[1]], np.r_[told.to_numpy(float)[inside], fault.amount]
    figure = line_figure((times, amounts), "Amount", timeline, [], _HEIGHT)
    figure["data"].append(_STATED | {"x": timeline.x(np.r_[span[0], times[0]]), "y": np.r_[0, amounts[0]]})
    caption = f"{unit} since it began; dashed before it was followed here"
    return tag("figure", tag("figcaption", tag("b", place.name), tag("small", caption)), chart(figure))


def _plain_chart(fault: Fault, place: Place, digest: Digest, marks: Marks) -> Html | None:
    """A sensor's readings, or a balance's test."""
    nodal = ("nodal", place.name)
    if digest.rows > 1 and place.kind == "variable" and place.name in digest.model.names:
        index = digest.model.names.index(place.name)
        caption, figure = variable_caption(index, digest), trend_chart(index, digest, marks, _HEIGHT)
    elif digest.rows > 1 and nodal in digest.columns and digest.limits.made[column := digest.columns.index(nodal)]:
        caption = tag("b", place.name), tag("small", "balance test and its limit")
        figure = limit_chart(column, digest, marks, _HEIGHT)
    else:
        return None
    figure["layout"]["xaxis"]["range"] = digest.timeline.around(fault.start, fault.end)
    return tag("figure", tag("figcaption", caption), chart(figure))


def _over_time(fault: Fault, place: Place, digest: Digest, marks: Marks) -> tuple[str, Spec] | None:
    index, timeline = digest.model.names.index(place.name), digest.timeline
    times, _, errors = digest.ledger.errors(index)
    span = _span(fault, digest)
    if not np.isfinite(errors[(span[0] <= times) & (times <= span[1])]).any():  # too brief for the groups of rows
        return None
    figure = line_figure((times, errors), "Error", timeline, marks.events[place], _HEIGHT)
    figure["data"].append(_STATED | {"x": timeline.x(span), "y": np.full(2, fault.size)})
    figure["layout"]["yaxis"] |= _error_axis(errors, fault.size)
    unit = unit_of(digest.model.variables[index], digest.model)
    return f"reading minus estimate{', ' * bool(unit)}{unit}; dashed as diagnosed", figure


def _against_flow(fault: Fault, place: Place, digest: Digest, marks: Marks) -> tuple[str, Spec] | None:
    index = digest.model.names.index(place.name)
    times, flows, errors = digest.ledger.errors(index)
    span, is_known = _span(fault, digest), np.isfinite(errors)
    during = is_known & (span[0] <= times) & (times <= span[1])
    if not during.any():
        return None
    data: list[Spec] = [
        {"name": name, "x": flows[rows], "y": errors[rows], "mode": "markers", "marker": {"color": colour, "size": 4}}
        for name, rows, colour in (("Otherwise", is_known & ~during, GREY), ("During the fault", during, BLUE))
        if rows.any()
    ]
    ends = np.array([min(flows[during].min(), 0), max(flows[during].max(), 0)])
    standing = digest.meters["gain"].get(place.name, 0) if len(digest.meters) else 0
    data.append(_STATED | {"x": ends, "y": (fault.gain + standing) * ends})
    frame, unit = house_style(digest.timeline, _HEIGHT), unit_of(digest.model.variables[index], digest.model)
    frame["xaxis"] = frame["yaxis"] | {"ticksuffix": plain(f" {unit}")}
    frame["yaxis"] |= _error_axis(errors, fault.gain * ends.sum())
    return "reading minus estimate, against the estimate; blue during the fault", {"data": data, "layout": frame}


def _error_axis(errors: Floats, size: float) -> Spec:
    """From zero to the fault's size, and wide enough for all but a few spikes."""
    usual = np.r_[np.nanpercentile(errors, [2, 98]), 0, np.nan_to_num(size)]
    margin = 0.2 * np.ptp(usual) or 1.0
    return {"range": [usual.min() - margin, usual.max() + margin], "zeroline": True, "zerolinecolor": GREY}


def _at_balance(fault: Fault, place: Place, digest: Digest, marks: Marks) -> tuple[str, Spec] | None:
    """What goes missing there, if it is metered all round and always holds; else its test."""
    model, nodal = digest.model, ("nodal", place.name)
    index = [balance.name for balance in model.balances].index(place.name)
    is_metered = all(digest.sensors.read[model.names.index(term.name)] for term in model.terms(index))
    if model.is_linear and is_metered and not model.balances[index].when:
        (times, total), scale = digest.ledger.total(index, digest.meters, digest.faults, _position)
        figure = line_figure((times, total), "Total", digest.timeline, marks.events[place], _HEIGHT)
        span = _span(fault, digest)
        stated = np.interp(span[0], times, total) + fault.size * scale.factor * (span - span[0])
        figure["data"].append(_STATED | {"x": digest.timeline.x(span), "y": stated})
        return f"{scale.unit} lost by the corrected readings, running total; dashed as diagnosed".strip(), figure
    if nodal in digest.columns and digest.limits.made[column := digest.columns.index(nodal)]:
        return "balance test and its limit", limit_chart(column, digest, marks, _HEIGHT)
    return None


def _span(fault: Fault, digest: Digest) -> Floats:
    return np.array([_position(fault.start), _position(digest.timeline.last if fault.end is None else fault.end)])


def _position(label: Any) -> float:
    return float(positions(pd.Index([label]))[0])
