"""The live page for a control room: the stream's state, and the report's parts on the latest rows."""

import math
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from importlib.resources import files

import pandas as pd

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import counted, duration, moment, percent
from lddr.errors import listing
from lddr.live.health.monitor import Health
from lddr.live.health.today import SoFar
from lddr.live.health.window import Recent
from lddr.model.plant import Model
from lddr.report.charts import estimate_text, variables_section
from lddr.report.diagram import diagram
from lddr.report.digest import Digest
from lddr.report.evidence import course_chart
from lddr.report.findings import findings, soundness
from lddr.report.marks import Marks
from lddr.report.markup import Content, Html, bullets, join, table, tag
from lddr.report.reconciled import losing
from lddr.report.shell import long_list, long_table
from lddr.report.statement import as_precise
from lddr.totals.scales import loss_scale, total_scales
from lddr.wording.amounts import amount
from lddr.wording.faults import sensor

ASSETS = {"page.css": "text/css", **dict.fromkeys(("plotly.js", "page.js", "refresh.js"), "text/javascript")}

_DRAWING_SHARE = 0.2  # of the time, at most, however many people watch: the stream needs the rest
_STATES = {
    "starting": ("quiet", "The stream is starting."),
    "ok": ("good", "The stream is running."),
    "degraded": ("suspect", "The stream is running, with trouble."),
    "failing": ("fault", "The stream is not working, so what follows may be out of date."),
}


class LivePage:
    def __init__(self, model: Model | None, name: str, commands: str | None) -> None:
        """`commands` is the file or the topic that the stream takes them from."""
        self.model, self.title, self.commands = model, f"{name}: live", commands
        self._lock = threading.Lock()
        self._plant, self._drawn, self._redraw_at = Html(), Health(), 0.0
        self._news: list[str] = []  # for the tab's title

    def render(self, health: Health) -> str:
        with self._lock:
            is_new = health.recent is not self._drawn.recent or health.so_far is not self._drawn.so_far
            if health.recent and is_new and time.monotonic() > self._redraw_at:
                began, recent = time.thread_time(), health.recent()
                self._plant, self._news = self._draw(recent, health.so_far), _news(recent)
                self._drawn = health
                self._redraw_at = time.monotonic() + (time.thread_time() - began) * (1 / _DRAWING_SHARE - 1)
        last = self._last_row(health)
        is_stale = health.is_overdue or health.verdict()[0] == "failing"
        warning = [f"⚠ No new row since {last}" if last else "⚠ No rows"] if is_stale else []
        head = (
            tag("meta", charset="utf-8"),
            tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            tag("link", rel="icon", href="data:,"),
            tag("link", rel="stylesheet", href="page.css"),
            tag("title", " · ".join([*warning, *self._news, self.title])),
        )
        # The page keeps this line ready, since nobody will be there to send it when it is needed.
        lost = tag(
            "p",
            tag("b", "The stream does not answer."),
            f" What follows is out of date{f': the last row is of {last}' if last else ''}.",
            id="lost",
            class_="verdict fault",
            hidden=True,
            data_title=f"⚠ No answer{f', last row {last}' if last else ''} · {self.title}",
        )
        content = (
            tag("header", tag("h1", self.title), tag("p", _counts(health))),
            tag("div", lost, _state(health, last), id="banner"),
            tag("main", _problems(health), self._plant, _section("tags", "Tags", _tags(health))),
        )
        body = (
            tag("div", content, id="live", class_="stale" if is_stale else None),
            (tag("script", src=name) for name in ASSETS if name.endswith(".js")),
        )
        return "<!doctype html>\n" + tag("html", tag("head", head), tag("body", body), lang="en")

    def _last_row(self, health: Health) -> str:
        if health.latest is None:
            return ""
        return moment(health.latest, self.model) if self.model else str(health.latest)

    def _draw(self, recent: Recent, so_far: SoFar | None) -> Html:
        digest = Digest(recent.result)
        model, verdict = digest.model, digest.verdict(is_live=True)
        if so_far:
            booked = ([so_far.figures[b.name + part] for b in model.balances] for part in ("_loss", "_loss_std"))
            verdict = replace(verdict, loose_ends=losing(model, *booked))
        marks, no_course = Marks(digest.faults, model, recent.out_of_service), pd.Series()

        def picture(fault: Fault) -> Html | None:
            return course_chart(fault, recent.courses.get(fault.id, no_course), digest, marks)

        found = (
            _out_of_service(recent.out_of_service, model),
            soundness(verdict) if digest.model_findings else None,
            findings(verdict, digest, [], picture, self._how_to_acknowledge),
        )
        return join(
            _section("findings", "Findings", found),
            _section("results", "Results", _results(digest)) if model.results else None,
            _section("plant", "Plant", diagram(model, marks, digest.latest, "value in the last row")),
            _section("totals", "Totals so far", _totals(so_far, model)) if so_far else None,
            _section(
                "trends", f"Trends of the last {counted(digest.rows, 'row')}", variables_section(digest, marks, True)
            ),
        )

    def _how_to_acknowledge(self, fault: Fault) -> Content:
        name, command = tag("b", f"Fault {fault.id}."), tag("code", f"acknowledge {fault.id}")
        if fault.acknowledged or fault.end is not None:
            return name
        if not self.commands:
            return name, " To acknowledge faults, start the stream with --commands FILE."
        verb = "publish" if "://" in self.commands else "add the line"
        return name, f" To acknowledge it, {verb} ", command, f" to {self.commands}."


def asset(name: str) -> str:
    if name == "plotly.js":
        from plotly.offline import get_plotlyjs

        return get_plotlyjs()
    return files(__package__ if name == "refresh.js" else "lddr.report").joinpath(name).read_text(encoding="utf-8")


def _news(recent: Recent) -> list[str]:
    active = sum(fault.end is None for fault in recent.result.faults)
    return [counted(active, "fault")] * bool(active) + ["Check the model"] * bool(recent.result.model_findings)


def _counts(health: Health) -> str:
    skipped = ", ".join(f"{count:,} {kind}" for kind, count in health.skipped.items()) or "nothing"
    return f"{counted(health.rows, 'row')} in this run. Skipped: {skipped}."


def _state(health: Health, last: str) -> Html:
    status = health.verdict()[0]
    tone, point = _STATES[status]
    if health.is_overdue and status != "failing":
        tone, point = "suspect", "The next row is overdue, so what follows may be out of date."
    if health.rows:
        rows = f"The latest row, of {last}, was written {_ago(health.row_age + health.age)}."
    else:
        rows = "No row has been written in this run." + (f" The last one before it is of {last}." if last else "")
    return tag("p", tag("b", point), " ", rows, id="state", class_=f"verdict {tone}")


def _problems(health: Health) -> Html | None:
    problems = health.verdict()[1]
    return tag("div", bullets(problems), id="problems") if problems else None


def _out_of_service(names: Sequence[str], model: Model) -> Html | None:
    if not names:
        return None
    meters = listing((sensor(name, model) for name in names), 20)
    rest = "Readings from there are ignored, and the balances stand in for them where they can."
    return tag("p", tag("b", f"Out of service: {meters}."), " ", rest, class_="soundness idle")


def _results(digest: Digest) -> Html:
    units = digest.model.result_units
    rows = [(name, units.get(name, ""), estimate_text(digest.latest[name])) for name in digest.model.results]
    return long_list(table(["Result", "Unit", "In the last row (95%)"], rows, 2), len(rows), 12, "results")


def _totals(so_far: SoFar, model: Model) -> Content:
    """The losses, the results and the flows."""
    figures, scales = so_far.figures, total_scales(model)
    rows = [
        (f"Loss at {name}", loss_scale(index, model).unit, amount(loss, figures[f"{name}_loss_std"]), "", "")
        for index, name in enumerate(balance.name for balance in model.balances)
        if abs(loss := figures[f"{name}_loss"]) > 0
    ]
    for name in (*model.results, *filter(scales.get, model.names)):
        scale, std, missing = scales[name], figures[f"{name}_std"], figures.get(f"{name}_missing")
        unit = scale.unit if scale else model.result_units.get(name, "")
        raw = as_precise(figures[f"{name}_raw"], std)
        rows.append((sensor(name, model), unit, amount(figures[name], std), raw, percent(missing) if missing else ""))
    note = f"From {moment(so_far.start, model)} to {moment(so_far.end, model)}. Each ± is a 95% margin."
    body = table(["Total", "Unit", "Reconciled", "Raw", "No reading"], rows, 2)
    return tag("p", note, class_="note"), long_list(body, len(rows), 15, "totals")


def _tags(health: Health) -> Content:
    """Those out of service come first, then the longest unheard."""
    ages = sorted(health.tag_ages.items(), key=lambda item: -math.inf if math.isnan(item[1]) else -item[1])
    cells = [(name, "out of service" if math.isnan(age) else duration(round(age + health.age))) for name, age in ages]
    return long_table([("Tag", "Time without a usable reading"), *cells])


def _section(anchor: str, title: str, body: Content) -> Html:
    return tag("section", tag("h2", title), body, id=anchor)


def _ago(seconds: float) -> str:
    return f"{duration(round(seconds))} ago" if seconds >= 1 else "just now"
