"""Enter what an inquiry has found: as a new case, or as a change in a known one."""

import math
from collections.abc import Sequence

from lddr.adaptive.cases import remedies
from lddr.adaptive.cases.case import Case
from lddr.adaptive.cases.casebook import Casebook
from lddr.adaptive.cases.inquiry import Finding
from lddr.adaptive.cases.review import first_review_row, second_thoughts
from lddr.adaptive.cases.suspects import Suspect
from lddr.adaptive.records import HISTORY_ROWS, NEVER


def enter(book: Casebook, finding: Finding, alarmed: list[int]) -> None:
    if second_thoughts(book, finding.checks):
        return
    best = finding.suspects[0]
    if finding.frozen is not None:
        declare_stuck(book, finding.frozen)
    elif finding.pair:
        for suspect in finding.pair:  # the review finds each one's alternatives, given the other
            _take_up(book, [suspect], finding.checks).review_row = book.stages.row
    elif finding.is_unexplained:
        _open_imbalance(book, finding)
    elif not best.is_abrupt and not book.case_on(best.channel):
        _note_surge(book, best, finding.checks)
    else:
        _take_up(book, finding.suspects, finding.checks)
    remedies.restart_tests(book.stages, book.stages.checks.holding(best.channel) + alarmed)


def declare_stuck(book: Casebook, variable: int) -> None:
    stages, sensor = book.stages, book.stages.plant.sensors[variable]
    froze_row, holding = int(sensor["changed_row"]), stages.checks.holding(variable)
    since = [case for case in book.active if case.kind != "stuck" and case.start_row >= froze_row - 8]
    case = next((case for case in since if set(holding) & set(stages.checks.holding(case.channel))), None)
    if (older := book.case_on(variable)) and older is not case:
        book.end(older, froze_row)
    if case:  # what was taken for a bias or a leak was this
        remedies.set_offset(stages, case.channel, 0.0, 0.0)
    else:
        case = book.open("stuck", variable, holding, froze_row)
    case.kind, case.channel, case.size, case.std = "stuck", variable, math.nan, math.nan
    case.alternatives, case.doubt, case.review_row = [], 0.0, NEVER
    case.start_at(froze_row, float(sensor["changed_time"]))
    sensor["is_stuck"] = True
    remedies.disregard(stages, variable, froze_row)
    remedies.restart_tests(stages, holding)


def _take_up(book: Casebook, suspects: Sequence[Suspect], checks: list[int]) -> Case:
    best = suspects[0]
    if case := book.case_on(best.channel):
        book.refresh(case)
        (_resize if book.stages.checks.shows_lastingly[best.channel] else _jump_again)(book, case, best)
        return case
    for suspect in suspects:
        if case := book.reopen(suspect):
            _resize(book, case, suspect)
            return case
    case = book.open(book.kind_of(best.channel), best.channel, checks, best.onset)
    book.name(case, suspects)
    book.start_following(case, best)
    case.review_row = first_review_row(case, book.stages.row)
    return case


def _resize(book: Casebook, case: Case, change: Suspect) -> None:
    """The review that follows at once decides whether the fault has ended."""
    rows = max(book.stages.row - case.changed_row, 8)
    case.bank(max(change.onset, case.changed_row + 1))
    case.changed_row, case.changes, case.former_size = case.since_row, case.changes + 1, case.size
    case.course.append((book.stages.time_of(case.changed_row), case.size))
    book.set_size(case, case.size + change.size, change.std)
    remedies.loosen(book.stages, case, change.size, rows)
    case.review_row = book.stages.row


def _jump_again(book: Casebook, case: Case, jump: Suspect) -> None:
    """A level's second jump ends its bias. Unless it lands back on the truth, it starts another."""
    size, std = case.size + jump.size, math.hypot(case.std, jump.std)
    book.end(case, jump.onset)
    if abs(size) > max(3 * std, 0.2 * abs(case.size)):
        book.set_size(book.open("bias", case.channel, case.checks, jump.onset), size, std)


def _open_imbalance(book: Casebook, finding: Finding) -> None:
    """No one fault or pair explains it. The balance that is furthest out is corrected as if it leaked."""
    leaks = [suspect for suspect in finding.everyone if book.kind_of(suspect.channel) == "leak"]
    worst = max(leaks or finding.everyone, key=lambda suspect: suspect.evidence)
    is_new = not book.case_on(worst.channel)
    case = _take_up(book, [worst, *(each for each in finding.suspects if each is not worst)], finding.checks)
    if is_new and leaks:
        case.kind = "imbalance"


def _note_surge(book: Casebook, jump: Suspect, checks: list[int]) -> None:
    """A balance missed by much in one interval, and then closed again. There is nothing to correct."""
    stages = book.stages
    check = stages.checks.holding(jump.channel)[0]
    balance = stages.leak_at(check)
    interval = stages.plant.past_rows["interval"][jump.onset % HISTORY_ROWS]
    scale = float(stages.checks.storage[check, jump.channel] / stages.checks.flow[check, balance] / interval)
    case = book.open("imbalance", balance, checks, jump.onset)
    case.size, case.std, case.alternatives = -scale * jump.size, abs(scale) * jump.std, [("bias", jump.channel, 0.0)]
    case.end_row, case.end, case.start = jump.onset, case.start, stages.time_of(jump.onset - 1)
    book.ended.append(case)
    remedies.disconnect(stages, jump.onset)
