"""The report's charts of variables and of tests. A single row has nothing to chart, so it gets tables."""

import math
from collections.abc import Sequence

import numpy as np

from lddr.diagnosis.quantities import number, percent, unit_of, with_margin
from lddr.report.digest import BOUNDLESS, Digest, Value
from lddr.report.marks import Mark, Marks, Place
from lddr.report.markup import Content, Html, table, tag
from lddr.report.shell import chart, long_list
from lddr.report.traces import Spec, limit_figure, trend_figure, with_overview
from lddr.wording.faults import sensor

_TESTS = {
    "global": ("Whole plant", "How far all the readings are from the balances, as one χ²."),
    "nodal": ("Balance test", "How far each balance is from closing. A leak or a biased meter raises it."),
    "measurement": ("Sensor test", "How far each sensor is from what the balances and the other sensors imply."),
    "suspect": ("Gross errors", "1 where the method took a reading for a gross error."),
    "steady": ("Steady state", "1 where the method took the plant to be at rest."),
    "solver": ("Solver", "1 where no solution was found, and the row was left blank."),
}
_TEST_HEIGHT, _VARIABLE_HEIGHT = 150, 190
_KEY = (("reading", "Reading"), ("estimate", "Estimate"), ("band", "95% band"), ("off", "Off the scale"))


def variables_section(digest: Digest, marks: Marks, with_latest: bool = False) -> Content:
    """The results, then the variables. But those at which a fault points come before all."""
    model = digest.model
    order = [*range(len(model.names), len(model.outputs)), *marks.variables_by_urgency()]
    order.sort(key=lambda index: marks.get(Place("variable", model.outputs[index])) is None)
    if digest.rows == 1:
        header = ["Variable", "Unit", "Reading", "Estimate (95%)", "Correction"]
        return long_list(table(header, (_value_row(i, digest, marks) for i in order), 2), len(order), 40, "variables")
    width = digest.trends.rows_a_bucket
    figures = [_variable_figure(index, digest, marks, with_latest) for index in order]
    notes = (
        "Faults are shaded." if digest.faults else "",
        "Drag to zoom, and double-click to go back.",
        f"The highest and lowest of every {width:,} rows are drawn, so no spike is lost." if width > 2 else "",
        "Where that would fill a chart, it shows the mean and a grey range until you zoom in." if width > 1 else "",
        digest.timeline.note(),
    )
    key = (tag("span", text, class_=f"key {kind}") for kind, text in _KEY)
    gallery = long_list(tag("div", figures, class_="gallery"), len(order), 16, "variables")
    return tag("p", " ".join(filter(None, notes)), class_="note"), tag("p", key, class_="note"), gallery


def tests_section(digest: Digest, marks: Marks) -> Content:
    by_test: dict[str, list[int]] = {test: [] for test in _TESTS}
    for column in digest.limits.limit_of:
        if digest.limits.made[column] and (digest.limits.limit_of[column] is not None or _peak(column, digest) > 0):
            by_test.setdefault(digest.columns[column][0], []).append(column)
    parts = [_one_test(test, columns, digest, marks) for test, columns in by_test.items() if columns]
    if not parts:
        return tag("p", f"The method {digest.method} made no test.", class_="note")
    note = "A test may fall back once the method corrects for its fault. " if digest.faults and digest.rows > 1 else ""
    if digest.tests.width > 1:
        note += f"The largest value of every {digest.tests.width:,} rows is drawn."
    return tag("p", note, class_="note") if note else None, parts


def _variable_figure(index: int, digest: Digest, marks: Marks, with_latest: bool) -> Html:
    model, name = digest.model, digest.model.outputs[index]
    caption = tag("figcaption", variable_caption(index, digest), marks.badge(Place("variable", name)))
    if name in model.results or digest.sensors.read[index] or digest.sensors.estimated[index]:
        body = chart(trend_chart(index, digest, marks, _VARIABLE_HEIGHT))
    else:
        body = tag("p", "No readings, and the balances do not determine it.", class_="empty")
    latest = _latest(digest.latest[name]) if with_latest else None
    return tag("figure", caption, latest, body, id=f"variable-{index}", data_search=sensor(name, model))


def _latest(value: Value) -> Html:
    reading = f" · reads {number(value.reading, 5)}" if math.isfinite(value.reading) else ""
    return tag("p", "Now ", tag("b", estimate_text(value)), reading, class_="latest")


def estimate_text(value: Value) -> str:
    if not math.isfinite(value.estimate):
        return "not determined"
    return "0" if value.shown == 0 == value.reading else with_margin(value.shown, value.std)


def variable_caption(index: int, digest: Digest) -> Content:
    model, name = digest.model, digest.model.outputs[index]
    if name in model.results:
        about = [_unit(index, digest), "a result"]
    else:
        variable = model.variables[index]
        about = [variable.tag * (variable.tag != name), _unit(index, digest), "not measured" * (not variable.measured)]
    return tag("b", name), tag("small", " · ".join(filter(None, about)))


def trend_chart(index: int, digest: Digest, marks: Marks, height: int) -> Spec:
    trend, events = digest.trends[index], marks.events.get(Place("variable", digest.model.outputs[index]), [])
    return with_overview(trend_figure(trend, digest.timeline, events, height), trend, digest.timeline)


def _unit(index: int, digest: Digest) -> str:
    model, name = digest.model, digest.model.outputs[index]
    return model.result_units.get(name, "") if name in model.results else unit_of(model.variables[index], model)


def _value_row(index: int, digest: Digest, marks: Marks) -> Sequence[Content]:
    name = digest.model.outputs[index]
    value, badge = digest.latest[name], marks.badge(Place("variable", name))
    correction = value.shown - value.reading
    return (
        tag("span", sensor(name, digest.model), " ", badge, id=f"variable-{index}"),
        _unit(index, digest),
        number(value.reading, 6) if math.isfinite(value.reading) else "–",
        estimate_text(value),
        number(correction, 2) if math.isfinite(correction) else "–",
    )


def _one_test(test: str, columns: list[int], digest: Digest, marks: Marks) -> Content:
    title, meaning = _TESTS.get(test, (f"{test.capitalize()} test", ""))
    columns = sorted(
        columns, key=lambda c: (marks.urgency(_place(c, digest)), -digest.limits.share(c), -_peak(c, digest))
    )
    if digest.rows == 1:
        body = table(["Place", "", "Statistic", "Limit"], (_test_row(column, digest) for column in columns), 2)
    else:
        body = tag("div", (_test_figure(column, digest, marks) for column in columns), class_="gallery small")
        if digest.limits.limit_of[columns[0]] is not None:
            meaning += " The dashed line is the limit."
        if len(columns) > 1:
            meaning += " The worst come first."
    return tag("h3", title), tag("p", meaning, class_="note"), long_list(body, len(columns), 6, "places")


def _test_figure(column: int, digest: Digest, marks: Marks) -> Html:
    place, share = _place(column, digest), digest.limits.share(column)
    verdict = f"beyond the limit in {percent(share)} of rows" if share else "within the limit"
    small = tag("small", verdict) if digest.limits.limit_of[column] is not None else None
    caption = tag("figcaption", tag("b", place.name), small, marks.badge(place))
    return tag("figure", caption, chart(limit_chart(column, digest, marks, _TEST_HEIGHT)), data_search=place.name)


def _test_row(column: int, digest: Digest) -> Sequence[Content]:
    limit, name = digest.limits.limit_of[column], _place(column, digest).name
    if limit is None:
        return name, "", _statistic(column, digest), "–"
    verdict = Mark("fault", "Beyond the limit") if digest.limits.beyond[column] else Mark("good", "Within the limit")
    return name, verdict.badge(), _statistic(column, digest), _statistic(limit, digest)


def limit_chart(column: int, digest: Digest, marks: Marks, height: int) -> Spec:
    limit = digest.limits.limit_of[column]
    points = digest.tests.points(column), None if limit is None else digest.tests.points(limit)
    return limit_figure(*points, digest.timeline, marks.events.get(_place(column, digest), []), height)


def _statistic(column: int, digest: Digest) -> str:
    peak = _peak(column, digest)
    return "–" if math.isnan(peak) else "∞" if peak == BOUNDLESS else number(peak)


def _peak(column: int, digest: Digest) -> float:
    return float(np.fmax.reduce(digest.tests.points(column)[1]))


def _place(column: int, digest: Digest) -> Place:
    test, name = digest.columns[column]
    return Place("variable" if test == "measurement" else "balance", "All balances" if test == "global" else name)
