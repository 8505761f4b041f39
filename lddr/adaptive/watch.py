"""Answer the compiled loop when it stops: sort its alarms, and set its next appointment."""

import numpy as np

from lddr.adaptive.casebook import Casebook
from lddr.adaptive.loop import JUMP_WAIT
from lddr.adaptive.nodal import SCREENING_SIZE, SIZES, WARM_UP
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_WEIGHING_ROWS = (8, 24, 64, 256, 1024, 2048)  # then at every multiple of the last
_PATIENCE = 1.1  # a test that was answered asks again when it stands this many times as high
_CONFIRMING_SHARE = 0.8  # of the limit: a sum that does not screen needs only bearing out
_LEAST_EVIDENCE = 4.0  # χ², from the history, for a fault that began before it


def attend(stages: Stages, casebook: Casebook | None) -> None:
    """Without a casebook, alarms are ignored."""
    sensors, row = stages.plant.sensors, int(stages.clock["row"])
    is_changed = bool(sensors["froze"].any() or sensors["thawed"].any())
    if casebook:
        count = casebook.count
        if stages.clock["alarm"]:
            _answer_sensors(stages, casebook)
            _answer_tests(stages, casebook)
        casebook.review_due()
        is_changed |= casebook.count > count
    else:
        stages.nodal.tests["sums"] = 0.0
    sensors["stayed_out"] = sensors["froze"] = sensors["thawed"] = False
    sensors["jump_row"][sensors["jump_row"] + JUMP_WAIT <= row] = 0
    if is_changed or _next_weighing(row - 1) == row:
        stages.reweigh()
    reviews = [case.review_row for case in casebook.active] if casebook else []
    stages.clock["alarm"], stages.clock["appointment"] = False, min([_next_weighing(row), *reviews])


def _next_weighing(row: int) -> int:
    period = _WEIGHING_ROWS[-1]
    return next((at for at in _WEIGHING_ROWS if at > row), (row // period + 1) * period)


def _answer_sensors(stages: Stages, casebook: Casebook) -> None:
    sensors, row = stages.plant.sensors, stages.clock["row"]
    for variable in np.flatnonzero(sensors["thawed"]).tolist():
        casebook.end_faults_of(variable)
    for variable in np.flatnonzero(sensors["froze"]).tolist():
        casebook.declare_stuck(variable)
    has_jumped = (sensors["jump_row"] > 0) & (sensors["jump_row"] + JUMP_WAIT <= row)
    for variable in np.flatnonzero(sensors["stayed_out"] | has_jumped).tolist():
        sensor, checks = sensors[variable], stages.checks.holding(variable)
        if checks and not sensor["is_stuck"] and row >= WARM_UP:
            onset = int(sensor["run_row"] if sensor["stayed_out"] else sensor["jump_row"])
            if sensor["stayed_out"] or casebook.inquiry.may_have_jumped(variable, onset, casebook.cases):
                casebook.investigate(checks, onset, casebook.inquiry.limit)


def _answer_tests(stages: Stages, casebook: Casebook) -> None:
    tests = stages.nodal.tests
    while len(tests) and (tests["height"] - tests["patience"]).max() >= 1:
        number = int(np.argmax(tests["height"] - tests["patience"]))
        size = int(np.argmax(tests["sums"][number] / stages.nodal.limits))
        onset, checks = (
            int(stages.clock["row"] + 1 - tests["ages"][number, size]),
            stages.combinations.checks_behind(number),
        )
        if stages.clock["row"] - onset >= HISTORY_ROWS:
            needed = _LEAST_EVIDENCE
        else:
            needed = casebook.inquiry.limit * (1.0 if abs(SIZES[size]) >= SCREENING_SIZE else _CONFIRMING_SHARE)
        is_promising = casebook.inquiry.may_have_begun(checks, onset, needed, casebook.cases)
        if not (is_promising and casebook.investigate(checks, onset, needed)):
            # The neighbours have seen the same rows, so the answer holds for them too.
            near = stages.combinations.tests_holding(stages.checks.channels_of(checks))
            tests["patience"][near] = np.maximum(tests["patience"][near], _PATIENCE * tests["height"][near] - 1)
        tests["patience"][number] = max(tests["patience"][number], _PATIENCE * tests["height"][number] - 1)
