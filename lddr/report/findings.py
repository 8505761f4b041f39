"""The top of the report: whether the model is sound, what is wrong, and what to do about it."""

from collections.abc import Callable, Iterator
from itertools import compress

from lddr.diagnosis import wording
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.model_wording import describe_finding, finding_advice, verdict
from lddr.diagnosis.quantities import counted, duration, moment, percent, seconds_between
from lddr.errors import listing
from lddr.report.digest import Digest
from lddr.report.marks import Mark
from lddr.report.markup import Content, Html, bullets, tag
from lddr.report.reconciled import Statement
from lddr.report.shell import long_list

_CARDS_AT_FIRST = 6
_MOST_CHARTS = 40
_MOST_EVENTS = 20
_FOOTNOTE = "Each ± is a 95% margin. An amount with none is the latest size times the time that the fault has lasted."


def soundness(digest: Digest, statement: Statement | None) -> Content:
    """Whether the balances, as they are written, fit the readings."""
    model, found = digest.model, digest.model_findings
    notes = statement.whole.balances["note"].droplevel(0) if statement else {}
    misfits = [str(name) for name, note in notes.items() if note == "does not fit"]
    untested = f"Not tested: {listing(digest.untested)}." if digest.untested else ""
    if found:
        tone, point = "fault", f"The model does not fit the readings at {counted(len(found), 'balance')}."
        rest = "Correct that first. Until then, a fault there could go unseen."
    elif doubted := wording.doubted_balances(digest.faults):
        tone, point = "suspect", f"The model is in doubt at {listing(doubted)}."
        rest = "Both losses and gains there suggest a wrong size or unit. Try lddr calibrate."
    elif misfits:
        tone, point = "suspect", f"The totals do not fit {listing(misfits)}, and no fault explains that."
        rest = "Look for a missing stream, or state the meters' accuracy."
    elif not (digest.limits.tested() and digest.sensors.checked().any()) or len(digest.untested) == len(model.balances):
        tone, point, rest = "quiet", "The model was not tested.", "These meters and this method allow no test."
    else:
        tone, point, rest = "good", "No mistake was found in the model.", untested
    cards = (
        tag(
            "article",
            tag(
                "div",
                tag("p", describe_finding(one, model)),
                tag("p", tag("b", "What to do: "), finding_advice(one, model)),
            ),
            class_="fault",
        )
        for one in found
    )
    line = tag("p", tag("b", point), " ", rest, class_=f"soundness {tone}")
    return line, long_list(cards, len(found), _CARDS_AT_FIRST, "balances")


def findings(
    digest: Digest,
    notes: list[str],
    picture: Callable[[Fault], Content],
    footer: Callable[[Fault], Content] = lambda fault: None,
) -> Content:
    """Each fault's card has its `picture` beside it, and its `footer` beneath."""
    groups, (tone, point, rest) = wording.grouped(digest.faults, digest.model, digest.timeline.last), _verdict(digest)
    cards = (
        _card(events, digest, picture(events[0]) if number < _MOST_CHARTS else None, footer(events[0]))
        for number, events in enumerate(groups)
    )
    caveats = [*_caveats(digest), *digest.warnings, *notes]
    return (
        tag("p", tag("b", point), " ", rest, class_=f"verdict {tone}"),
        long_list(cards, len(groups), _CARDS_AT_FIRST, "findings"),
        tag("p", _FOOTNOTE, class_="note") if any(fault.size_std > 0 for fault in digest.faults) else None,
        tag("aside", tag("b", "Also worth knowing"), bullets(caveats)) if caveats else None,
    )


def _verdict(digest: Digest) -> tuple[str, str, str]:
    """Its tone, its point and the rest. All is said to be well only if the tests could have shown otherwise."""
    active = sum(fault.end is None for fault in digest.faults)
    ended = len(digest.faults) - active
    past = f"{counted(ended, 'fault')} came and went." if ended else ""
    if active:
        return "fault", f"{counted(active, 'fault')} {'needs' if active == 1 else 'need'} attention.", past
    if ended:
        return "past", "No fault is active at the end of the record.", past
    if not digest.sensors.read.any():
        return "suspect", "There are no readings.", "Check the export and the sensors' tags."
    if not digest.sensors.checked().any():
        return "quiet", "No fault could have been found.", "No reading is checked by another. That takes more meters."
    limits = digest.limits
    tested = limits.tested()
    if not tested:
        return (
            "quiet",
            "The readings were not tested for faults.",
            f"No test of the method {digest.method} has a limit.",
        )
    tested.sort(key=limits.share, reverse=True)
    worst = limits.share(tested[0])
    if strained := [digest.columns[column] for column in tested if limits.is_often_beyond(column)]:
        places = listing(dict.fromkeys(place for test, place in strained if test != "global"), 4) or "the meters"
        rest = f"A test is beyond its limit in {percent(worst)} of the rows. Check {places}."
        return "suspect", "No fault was named, but the readings do not fit the balances.", rest
    if digest.model_findings or digest.untested:
        unseen = verdict(digest.model, digest.model_findings, digest.untested, has_faults=False)
        return "quiet", "No fault was named, but not every balance was watched.", " ".join(unseen)
    rest = f"The worst test is beyond its limit in {percent(worst)} of the rows."
    return "good", "No fault was found.", rest if worst else "Every test is within its limit."


def _caveats(digest: Digest) -> Iterator[str]:
    if silent := list(compress(digest.model.names, digest.model.measured & (digest.sensors.read == 0))):
        yield f"No readings came from {listing(silent)}."


def _card(events: list[Fault], digest: Digest, picture: Content, footer: Content) -> Html:
    fault, model, now = events[0], digest.model, digest.timeline.last
    headline = wording.headline(fault, model)
    story = wording.describe(fault, model, now).removeprefix(f"{headline}: ")
    mark = Mark("fault", "Active") if fault.end is None else Mark("past", "Ended")
    facts = ["It was there at the first row, so it may be older."] if fault.start == digest.first < now else []
    if delay := seconds_between(fault.start, fault.detected, model):
        facts.append(f"Detected at {moment(fault.detected, model)}, after {duration(delay)}.")
    if lasted := wording.lasted(fault, model, now):
        facts.append(f"{'Has lasted' if fault.end is None else 'Lasted'} {duration(lasted)}.")
    text = (
        tag("h3", headline, " ", mark.badge(), Mark("quiet", "Acknowledged").badge() if fault.acknowledged else None),
        tag("p", story[0].upper() + story[1:], class_="story"),
        tag("p", tag("b", "What to do: "), wording.advice(fault, model)),
        tag("p", " ".join(facts), class_="note") if facts else None,
        tag("p", footer, class_="note") if footer else None,
        _other_events(events[1:], digest),
    )
    anchor = f"fault-{fault.id}" if fault.id else None
    return tag("article", tag("div", text), picture, id=anchor, class_=mark.tone, data_search=f"{headline} {story}")


def _other_events(events: list[Fault], digest: Digest) -> Content:
    if not events:
        return None
    cut = f" (the longest {_MOST_EVENTS} are listed)" if len(events) > _MOST_EVENTS else ""
    listed = sorted(events[:_MOST_EVENTS], key=lambda fault: fault.start)
    sentences = (wording.describe(fault, digest.model, digest.timeline.last) for fault in listed)
    summary = wording.recurrence(events, digest.model, digest.timeline.last) + cut
    return tag("details", tag("summary", summary), bullets(sentences))
