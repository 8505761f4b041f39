"""Answer the compiled loop when it stops: sort its alarms, hold the reviews that are due, and set the next stop."""

import numpy as np

from lddr.adaptive.cases.casebook import Casebook
from lddr.adaptive.cases.inquiry import Inquiry
from lddr.adaptive.cases.intake import declare_stuck, enter
from lddr.adaptive.cases.review import review
from lddr.adaptive.loop import JUMP_WAIT
from lddr.adaptive.nodal.sums import SCREENING_SIZE, SIZES, WARM_UP
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_WEIGHING_ROWS = (8, 24, 64, 256, 1024, 2048)  # then at every multiple of the last
_PATIENCE = 1.1  # a test that was answered asks again when it stands this many times as high
_CONFIRMING_SHARE = 0.8  # of the limit: a sum that does not screen needs only bearing out
_LEAST_EVIDENCE = 4.0  # χ², from the history, for a fault that began before it


def attend(stages: Stages, book: Casebook | None) -> None:
    """Without a casebook, alarms are ignored."""
    sensors, row = stages.plant.sensors, stages.row
    needs_weighing = _next_weighing(row - 1) == row or bool(sensors["thawed"].any())
    if book:
        count = book.count
        if stages.clock["alarm"]:
            _answer_sensors(book)
            _answer_tests(book)
        for case in book.active:
            if case.review_row <= row:
                review(book, case)
        book.tidy()
        needs_weighing |= book.count > count or bool(sensors["froze"].any())
    else:
        stages.nodal.tests["sums"] = 0.0
    sensors["stayed_out"] = sensors["froze"] = sensors["thawed"] = False
    sensors["jump_row"][sensors["jump_row"] + JUMP_WAIT <= row] = 0
    if needs_weighing:
        stages.reweigh()
    reviews = [case.review_row for case in book.active] if book else []
    stages.clock["alarm"], stages.clock["appointment"] = False, min([_next_weighing(row), *reviews])


def _next_weighing(row: int) -> int:
    period = _WEIGHING_ROWS[-1]
    return next((at for at in _WEIGHING_ROWS if at > row), (row // period + 1) * period)


def _answer_sensors(book: Casebook) -> None:
    stages, sensors = book.stages, book.stages.plant.sensors
    for variable in np.flatnonzero(sensors["thawed"]).tolist():
        book.end_faults_of(variable)
    for variable in np.flatnonzero(sensors["froze"]).tolist():
        declare_stuck(book, variable)
    has_jumped = (sensors["jump_row"] > 0) & (sensors["jump_row"] + JUMP_WAIT <= stages.row)
    for variable in np.flatnonzero(sensors["stayed_out"] | has_jumped).tolist():
        sensor, checks = sensors[variable], stages.checks.holding(variable)
        onset = int(sensor["run_row"] if sensor["stayed_out"] else sensor["jump_row"])
        if not checks or sensor["is_stuck"] or not onset or stages.row < WARM_UP:
            continue
        inquiry = Inquiry(stages, book.cases, checks, onset, stages.limit)
        if (sensor["stayed_out"] or inquiry.may_have_jumped(variable)) and (finding := inquiry.conclude()):
            enter(book, finding, checks)


def _answer_tests(book: Casebook) -> None:
    stages, tests = book.stages, book.stages.nodal.tests
    while len(tests) and (tests["height"] - tests["patience"]).max() >= 1:
        number = int(np.argmax(tests["height"] - tests["patience"]))
        size = int(np.argmax(tests["sums"][number] / stages.nodal.limits))
        age, checks = int(tests["ages"][number, size]), stages.combinations.checks_behind(number)
        needed = stages.limit * (1.0 if abs(SIZES[size]) >= SCREENING_SIZE else _CONFIRMING_SHARE)
        needed = needed if age <= HISTORY_ROWS else _LEAST_EVIDENCE
        inquiry = Inquiry(stages, book.cases, checks, stages.row + 1 - age, needed)
        if inquiry.may_have_begun() and (finding := inquiry.conclude()):
            enter(book, finding, checks)
        # The neighbours have seen the same rows, so the answer holds for them too.
        near = stages.combinations.tests_holding(stages.checks.channels_of(checks))
        tests["patience"][near] = np.maximum(tests["patience"][near], _PATIENCE * tests["height"][near] - 1)
