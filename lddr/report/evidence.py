"""The charts from which a sceptic can check a diagnosis. They draw what they are given, and estimate nothing."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lddr.arrays import Floats
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import amount_scale, duration
from lddr.report.charts import limit_chart, trend_chart, variable_caption
from lddr.report.digest import Digest
from lddr.report.marks import Mark, Marks, Place
from lddr.report.markup import Content, Html, tag
from lddr.report.reconciled import Statement
from lddr.report.shell import chart, long_list, plain
from lddr.report.timeline import Timeline, positions, typed
from lddr.report.traces import BLUE, GREY, RED, Spec, line_figure
from lddr.wording import faults as wording

_HEIGHT, _SHEET_HEIGHT = 140, 220
_DASHED = {"mode": "lines", "line": {"color": RED, "width": 1.4, "dash": "dash"}}
_DOTTED = {"mode": "lines", "line": {"color": "#5a6877", "width": 1.2, "dash": "dot"}}
_STEPS = (1, 10, 60, 600, 3600, 6 * 3600, 86400, 7 * 86400)  # seconds, of a bar
_MOST_BARS = 100
_POINTS_BESIDE = 6  # of the running sum, at the least, before and after a fault
_KEY = (("raw", "Raw imbalance"), ("estimate", "Its running sum"), ("explained", "What the diagnosis predicts"))
_NOTE = (
    "What the readings leave over at each balance, before any correction. Meters that are a little off give the "
    "running sum a steady slope, and a fault bends it. If the diagnosis is right, the dashed line follows the solid."
)


def evidence_section(statement: Statement, digest: Digest, marks: Marks) -> Content:
    """Each balance that was tested. Those at a fault or a mistake come first."""
    names = [balance.name for balance in digest.model.balances if balance.name not in digest.untested]
    if not names:
        return tag("p", "No balance could be tested.", class_="note")
    events: dict[str, list[tuple[Fault, Mark]]] = {balance.name: [] for balance in digest.model.balances}
    for place, marked in marks.events.items():
        for name in _balances_at(place, digest):
            events[name] += [(fault, mark) for fault, mark in marked if fault.location == place.name]
    misfitting = {finding.balance for finding in digest.model_findings}
    names.sort(key=lambda name: (name not in misfitting, marks.urgency(Place("balance", name)), not events[name]))
    figures = (
        _balance_figure(name, statement, digest, events[name], marks.badge(Place("balance", name))) for name in names
    )
    key = tag("p", (tag("span", text, class_=f"key {kind}") for kind, text in _KEY), class_="note")
    return (
        tag("p", _NOTE, class_="note"),
        key,
        long_list(tag("div", figures, class_="gallery"), len(names), 6, "balances"),
    )


def fault_chart(fault: Fault, statement: Statement | None, digest: Digest, marks: Marks) -> Html | None:
    """The balance in which it shows, about its time. A frozen sensor shows best in its own readings."""
    place = marks.place(fault.kind, fault.location)
    tested = [name for name in _balances_at(place, digest) if name not in digest.untested]
    if not statement or not tested or fault.kind == "stuck":
        return _plain_chart(fault, place, digest, marks)
    events = [event for event in marks.events[place] if event[0] is fault]
    # Of a meter's balances, the one with the fewest other terms has the least else in it.
    sizes = {balance.name: len(digest.model.terms(index)) for index, balance in enumerate(digest.model.balances)}
    return _balance_figure(min(tested, key=sizes.__getitem__), statement, digest, events, None, fault)


def course_chart(fault: Fault, told: pd.Series, digest: Digest, marks: Marks) -> Html | None:
    """A fault's amount from its start, through what was `told` of it on the way, to what is told now."""
    model, place = digest.model, marks.place(fault.kind, fault.location)
    now, unit = digest.timeline.last if fault.end is None else fault.end, amount_scale(fault, model).unit
    if not (unit and math.isfinite(fault.amount) and wording.amount(fault, model) and fault.start < now):
        return _plain_chart(fault, place, digest, marks)
    timeline, span = Timeline(fault.start, now, model.time_unit), _span(fault, digest)
    times = positions(told.index) if len(told) else np.empty(0)
    inside = (span[0] < times) & (times < span[1])
    times, amounts = np.r_[times[inside], span[1]], np.r_[told.to_numpy(float)[inside], fault.amount]
    figure = line_figure((times, amounts), "Amount", timeline, [], _HEIGHT)
    before = {"name": "Before", "x": timeline.x(np.r_[span[0], times[0]]), "y": np.r_[0, amounts[0]]}
    figure["data"].append(_DASHED | before)
    caption = f"{unit} since it began; dashed before it was followed here"
    return tag("figure", tag("figcaption", tag("b", place.name), tag("small", caption)), chart(figure))


def _balance_figure(
    name: str,
    statement: Statement,
    digest: Digest,
    events: list[tuple[Fault, Mark]],
    badge: Html | None,
    fault: Fault | None = None,
) -> Html:
    """The running sums above, and the raw imbalance in bars beneath. With a `fault`, only the time about it."""
    timeline, evidence = digest.timeline, statement.evidence
    times = positions(typed(evidence.imbalance.index))
    raw, explained = (table[name].to_numpy(float) for table in (evidence.imbalance, evidence.explained))
    if fault:
        start, end = _span(fault, digest)
        first = min(np.searchsorted(times, start - 2 * (end - start)), np.searchsorted(times, start) - _POINTS_BESIDE)
        last = max(np.searchsorted(times, end + 2 * (end - start)), np.searchsorted(times, end) + _POINTS_BESIDE)
        times, raw, explained = (each[max(first, 0) : last + 1] for each in (times, raw, explained))
        raw, explained = raw - raw[0], explained - explained[0]
    figure = line_figure((times, raw), "Running sum", timeline, events, _SHEET_HEIGHT)
    data, frame = figure["data"], figure["layout"]
    data[0]["line"]["width"] = 1.8
    data.append(_DASHED | {"name": "Predicted", "x": timeline.x(times), "y": explained})
    edges, step = _bar_edges(times, timeline)
    widths = np.diff(timeline.x(edges)) / (np.timedelta64(1, "ms") if timeline.has_dates else 1)
    bars = {"type": "bar", "name": "Imbalance", "yaxis": "y2", "marker": {"color": GREY}, "offset": 0}
    data.append(bars | {"x": timeline.x(edges[:-1]), "y": np.diff(np.interp(edges, times, raw)), "width": 0.9 * widths})
    axis = frame["yaxis"] | {"zeroline": True, "zerolinecolor": GREY}
    frame |= {"yaxis": axis | {"domain": [0.36, 1]}, "yaxis2": axis | {"domain": [0, 0.29], "fixedrange": True}}
    frame["xaxis"] |= {"anchor": "y2", "range": [*map(timeline.place, times[[0, -1]])]}
    frame["shapes"] = [shape | {"yref": "paper"} for shape in frame["shapes"]]
    unit = statement.whole.balances["unit"].droplevel(0)[name]
    caption = f"raw imbalance{', ' * bool(unit)}{unit}: running sum, and by {_step_name(step)}"
    if fault:
        caption += "; dashed as diagnosed"
        _mark_amount(figure, fault, times, explained, digest)
    return tag(
        "figure", tag("figcaption", tag("b", name), tag("small", caption), badge), chart(figure), data_search=name
    )


def _mark_amount(figure: Spec, fault: Fault, times: Floats, explained: Floats, digest: Digest) -> None:
    """Where the sum would have gone without a leak. The gap is the amount on its card."""
    total = wording.amount(fault, digest.model) if math.isfinite(fault.amount) else ""
    if fault.kind not in ("leak", "imbalance") or not total or not amount_scale(fault, digest.model).unit:
        return
    span = _span(fault, digest)
    before, after = np.interp(span, times, explained)
    x, y = digest.timeline.x(span[[0, 1, 1]]), np.array([before, after - fault.amount, after])
    figure["data"].append(_DOTTED | {"name": "Without it", "x": x, "y": y})
    label = {"text": plain(total), "x": digest.timeline.place(span[1]), "y": float(y[1:].mean()), "xanchor": "right"}
    figure["layout"]["annotations"] = [label | {"showarrow": False, "font": {"color": BLUE}, "bgcolor": "#ffffffcc"}]


def _bar_edges(times: Floats, timeline: Timeline) -> tuple[Floats, float]:
    """Whole days on the chart's clock, or the like, with that length in seconds. No bar is finer than the sums."""
    length, spacing = np.ptp(times) * timeline.tick, np.median(np.diff(times)) * timeline.tick
    least = max(length / _MOST_BARS, spacing, 86400 if length >= 7 * 86400 else 0)
    step = next((each for each in _STEPS if each >= least > 0.1), None) or 10.0 ** math.ceil(math.log10(least))
    ticks, shift = step / timeline.tick, (timeline.offset.total_seconds() if timeline.offset else 0) / timeline.tick
    inner = (
        np.arange(math.floor((times[0] + shift) / ticks) + 1, math.ceil((times[-1] + shift) / ticks)) * ticks - shift
    )
    return np.r_[times[0], inner, times[-1]], step


def _step_name(seconds: float) -> str:
    return {1.0: "second", 60.0: "minute", 3600.0: "hour", 86400.0: "day", 604800.0: "week"}.get(seconds) or duration(
        seconds
    )


def _balances_at(place: Place, digest: Digest) -> list[str]:
    model = digest.model
    if place.kind == "balance":
        return [place.name]
    return [b.name for index, b in enumerate(model.balances) if any(t.name == place.name for t in model.terms(index))]


def _plain_chart(fault: Fault, place: Place, digest: Digest, marks: Marks) -> Html | None:
    """A sensor's readings, or a balance's test."""
    nodal = ("nodal", place.name)
    caption: Any
    if digest.rows > 1 and place.kind == "variable" and place.name in digest.model.names:
        index = digest.model.names.index(place.name)
        caption, figure = variable_caption(index, digest), trend_chart(index, digest, marks, _HEIGHT)
    elif digest.rows > 1 and nodal in digest.columns and digest.limits.made[column := digest.columns.index(nodal)]:
        caption = tag("b", place.name), tag("small", "balance test and its limit")
        figure = limit_chart(column, digest, marks, _HEIGHT)
    else:
        return None
    figure["layout"]["xaxis"]["range"] = digest.timeline.around(
        fault.start, fault.end, digest.rows / digest.trends.rows_a_bucket
    )
    return tag("figure", tag("figcaption", caption), chart(figure))


def _span(fault: Fault, digest: Digest) -> Floats:
    labels = fault.start, digest.timeline.last if fault.end is None else fault.end
    return np.concatenate([positions(pd.Index([label])) for label in labels])
