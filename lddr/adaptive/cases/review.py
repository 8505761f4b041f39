"""Weigh a case again as rows arrive: often while it is young, and then seldom."""

from dataclasses import replace

from lddr.adaptive.cases import remedies
from lddr.adaptive.cases.case import Case
from lddr.adaptive.cases.casebook import Casebook
from lddr.adaptive.cases.evidence import Known, Window
from lddr.adaptive.cases.inquiry import LOOK_BACK, seen_whole
from lddr.adaptive.cases.jumps import jump_suspects
from lddr.adaptive.cases.lasting import lasting_suspects, with_circumstances
from lddr.adaptive.cases.objections import RAMP_SHOWS, is_possible
from lddr.adaptive.cases.standstill import reads_zero
from lddr.adaptive.cases.suspects import Suspect, as_hint, shortlist
from lddr.adaptive.records import HISTORY_ROWS, NEVER

_WINDOW = 128  # rows of evidence, after which it is banked
_SLOW_REVIEW = 192  # rows
_PATIENCE = 4096  # rows after which no more evidence is sought
_REFUTED = 6.0  # χ² below which the rows since its start no longer bear a fault out
_MOST_COURSE = 512  # points


def first_review_row(case: Case, row: int) -> int:
    return row + max(4, min(row - case.since_row, _WINDOW) // 2)


def review(book: Casebook, case: Case) -> None:
    stages, row = book.stages, book.stages.row
    book.refresh(case)
    is_fresh = case.since_row == case.changed_row  # the window holds all rows of its present size
    is_young = is_fresh and row - case.since_row < _WINDOW
    if is_fresh or _could_sharpen(book, case):
        _weigh_again(book, case, is_fresh)
    if not case.is_active:
        return
    if is_young:
        case.review_row = first_review_row(case, row)
    else:
        case.bank(row + 1)
        case.review_row = row + _SLOW_REVIEW if stages.checks.shows_lastingly[case.channel] else NEVER
        remedies.scale_drift(stages, case, 0.5)
    case.course = [*case.course[:: 1 + len(case.course) // _MOST_COURSE], (stages.time_of(row), case.size)]
    case.peak = max(case.peak, case.size, key=abs)
    if abs(case.size) < 2 * case.std < 0.3 * abs(case.peak):  # it has faded
        book.end(case, row, case.peak)
    elif not is_possible(stages, case.channel, case.size):
        book.end(case, row, case.former_size or case.course[0][1])


def second_thoughts(book: Casebook, checks: list[int]) -> bool:
    """Whether a young case near these checks turns out to be misnamed. An alarm there was then its own."""
    for case in book.active:
        is_young = case.since_row == case.start_row and case.review_row != NEVER
        if is_young and set(checks) & set(book.stages.checks.holding(case.channel)):
            everyone = _suspects(book, case)
            if everyone and all(suspect.channel != case.channel for suspect in shortlist(everyone)):
                review(book, case)
                return True
    return False


def _could_sharpen(book: Casebook, case: Case) -> bool:
    checks = book.stages.checks
    is_open = any(channel not in checks.twins_of(case.channel) for _, channel, _ in case.alternatives)
    return is_open and checks.shows_lastingly[case.channel] and book.stages.row - case.start_row < _PATIENCE


def _weigh_again(book: Casebook, case: Case, is_fresh: bool) -> None:
    stages, everyone = book.stages, _suspects(book, case)
    if not everyone:
        return
    suspects = [s for s in everyone if s.channel == case.channel] if case.kind == "imbalance" else shortlist(everyone)
    best, is_original = suspects[0], is_fresh and not case.changes
    if is_fresh and case.changes and abs(best.size) < 3 * best.std and 4 * best.std < abs(case.former_size):
        book.end(case, case.changed_row, case.former_size)
        return
    if is_original and best.weight < _REFUTED and stages.row - case.start_row < HISTORY_ROWS:
        book.end(case, stages.row, case.peak)
        return
    former = case.channel
    if case.kind != "imbalance":
        book.name(case, suspects)
    if is_original and best.onset != case.start_row:
        case.start_at(best.onset, stages.time_of(best.onset))
    if best.channel != former:
        remedies.set_offset(stages, former, 0.0, 0.0)
        remedies.restart_tests(stages, stages.checks.holding(former) + stages.checks.holding(best.channel))
        book.start_following(case, best)
    elif is_original:  # the mean of a window lags a fault that changes, so then the followed size stands
        book.set_size(case, best.size, best.std)


def _suspects(book: Casebook, case: Case) -> list[Suspect]:
    """Every suspect for a case, with all the evidence since its start. The case keeps this window's share."""
    stages, is_first = book.stages, case.since_row == case.start_row
    first = case.since_row - (LOOK_BACK if is_first else 1)
    known = [each for other in book.cases if other is not case for each in other.as_known(first)]
    if not is_first:
        known.append(Known(case.channel, case.start_row, case.since_row))
    window = Window(stages, case.checks, first, known)
    rivals = [channel for channel in _rivals(book, case, is_first) if channel in window.place]
    everyone = lasting_suspects(stages, window, rivals, case.since_row, seek=is_first)
    if is_first and (stages.row - case.start_row >= RAMP_SHOWS or not stages.checks.shows_lastingly[case.channel]):
        jumps = jump_suspects(stages, window, rivals, case.since_row)
        everyone += [jump for jump in jumps if jump.is_abrupt or jump.channel == case.channel]
    everyone = [s for s in seen_whole(stages, everyone, case.checks) if is_possible(stages, s.channel, s.size)]
    if all(suspect.channel != case.channel for suspect in everyone):
        return []
    case.latest = [(suspect.channel, suspect.evidence) for suspect in everyone]
    if not is_first:
        return [_with_its_past(case, suspect) for suspect in everyone]
    everyone = with_circumstances(stages, window, everyone)
    case.circumstances = [(suspect.channel, suspect.proof, suspect.hint) for suspect in everyone]
    return everyone


def _rivals(book: Casebook, case: Case, is_first: bool) -> list[int]:
    """A case may be renamed, but not taken over by a new fault somewhere else."""
    checks = book.stages.checks
    rivals = {*checks.twins_of(case.channel), *(channel for _, channel, _ in case.alternatives)}
    if is_first:
        rivals.update(checks.channels_of(checks.holding(case.channel)))
    rivals -= {twin for other in book.active if other is not case for twin in checks.twins_of(other.channel)}
    return sorted({channel for channel in rivals if not reads_zero(book.stages, channel)} | {case.channel})


def _with_its_past(case: Case, suspect: Suspect) -> Suspect:
    proof, hint = next((rest for channel, *rest in case.circumstances if channel == suspect.channel), (0.0, 0.0))
    if case.changes:  # circumstances were weighed for a fault of one size, and now prove nothing
        proof, hint = 0.0, hint + as_hint(proof)
    evidence = suspect.evidence + dict(case.banked).get(suspect.channel, 0.0)
    return replace(suspect, evidence=evidence, proof=proof, hint=hint + (suspect.channel == case.channel))
