"""The top of the report: whether the model is sound, what is wrong, and what to do about it."""

import math
from collections.abc import Callable
from itertools import compress

from lddr.diagnosis.fault import Fault
from lddr.errors import listing
from lddr.report.digest import Digest
from lddr.report.marks import Mark
from lddr.report.markup import Content, Html, bullets, table, tag
from lddr.report.reconciled import Statement
from lddr.report.shell import long_list
from lddr.wording import faults as wording
from lddr.wording.findings import describe_finding, finding_advice
from lddr.wording.known import how_to_settle
from lddr.wording.meters import error_in_all
from lddr.wording.suspects import suspects
from lddr.wording.verdict import Headline, Verdict

_CARDS_AT_FIRST = 6
_MOST_CHARTS = 40
_MOST_EVENTS = 20
_MOST_SUSPECTS = 8


def soundness(verdict: Verdict) -> Content:
    """Whether the balances, as they are written, fit the readings."""
    cards = (
        tag(
            "article",
            tag("div", tag("p", describe_finding(one, verdict.model)), _to_do(finding_advice(one, verdict.model))),
            class_="fault",
        )
        for one in verdict.findings
    )
    line = _headline(verdict.on_model(), "soundness")
    return line, long_list(cards, len(verdict.findings), _CARDS_AT_FIRST, "balances")


def findings(
    verdict: Verdict,
    digest: Digest,
    notes: list[str],
    picture: Callable[[Fault], Content],
    footer: Callable[[Fault], Content],
) -> Content:
    """Each fault's card has its `picture` beside it, and its `footer` beneath."""
    model, groups = digest.model, wording.grouped(digest.faults, digest.model, digest.timeline.last)
    cards = (
        _card(events, digest, picture(events[0]) if number < _MOST_CHARTS else None, footer(events[0]))
        for number, events in enumerate(groups)
    )
    silent = list(compress(model.names, model.measured & (digest.sensors.read == 0)))
    caveats = [*[f"No readings came from {listing(silent)}."] * bool(silent), *digest.warnings, *notes]
    return (
        _headline(verdict.on_faults(), "verdict"),
        long_list(cards, len(groups), _CARDS_AT_FIRST, "findings"),
        tag("p", "Each ± is a 95% margin.", class_="note") if any(f.size_std > 0 for f in digest.faults) else None,
        tag("aside", tag("b", "Also worth knowing"), bullets(caveats)) if caveats else None,
    )


def meter_note(fault: Fault, statement: Statement | None) -> str | None:
    """Why the table of meters has another figure than the card of a bias that began later."""
    if not statement or fault.kind != "bias" or fault.standing or fault.end is not None or fault.alternatives:
        return None
    row = statement.meters.loc[fault.location]
    return error_in_all(row["error"], row["error_std"], row["accuracy"]) if math.isfinite(row["error"]) else None


def _headline(headline: Headline, kind: str) -> Html:
    return tag("p", tag("b", headline.point), headline.rest and f" {headline.rest}", class_=f"{kind} {headline.tone}")


def _to_do(advice: str) -> Html:
    return tag("p", tag("b", "What to do: "), advice)


def _card(events: list[Fault], digest: Digest, picture: Content, footer: Content) -> Html:
    fault, model, timeline = events[0], digest.model, digest.timeline
    headline, story = wording.headline(fault, model), wording.story(fault, model, timeline.last)
    mark = Mark("fault", "Active") if fault.end is None else Mark("past", "Ended")
    facts = " ".join(wording.timing(fault, model, timeline.first, timeline.last))
    text = (
        tag("h3", headline, " ", mark.badge(), Mark("quiet", "Acknowledged").badge() if fault.acknowledged else None),
        tag("p", f"{story[0].upper()}{story[1:]}.", class_="story"),
        _to_do(wording.advice(fault, model)),
        _suspects(fault, digest),
        (tag("p", note, class_="note") for note in (facts, footer) if note),
        _other_events(events[1:], digest),
    )
    anchor, search = f"fault-{fault.id}" if fault.id else None, wording.describe(fault, model)
    return tag("article", tag("div", text), picture, id=anchor, class_=mark.tone, data_search=search)


def _suspects(fault: Fault, digest: Digest) -> Content:
    if not (found := suspects(fault, digest.model)):
        return None
    columns = [0, 1, 2] if fault.chances else [0, 2]
    header, *rows = ([row[at] for at in columns] for row in [("Suspect", "Odds", "To tell"), *found[:_MOST_SUSPECTS]])
    more = f"And {len(found) - _MOST_SUSPECTS} more." if len(found) > _MOST_SUSPECTS else None
    entry = "\n".join(how_to_settle(fault, digest.model)[1:])
    record = tag("details", tag("summary", "When you know, add it to the model file"), tag("pre", entry))
    return tag("div", table(header, rows, 3), more, record if entry and fault.chances else None, class_="suspects")


def _other_events(events: list[Fault], digest: Digest) -> Content:
    if not events:
        return None
    cut = f" (the longest {_MOST_EVENTS} are listed)" if len(events) > _MOST_EVENTS else ""
    listed = sorted(events[:_MOST_EVENTS], key=lambda fault: fault.start)
    sentences = (wording.describe(fault, digest.model, digest.timeline.last) for fault in listed)
    summary = wording.recurrence(events, digest.model, digest.timeline.last) + cut
    return tag("details", tag("summary", summary), bullets(sentences))
