"""Answer the compiled loop when it stops: sort its alarms, and set its next appointment."""

import numpy as np

from lddr.adaptive.casebook import Casebook
from lddr.adaptive.loop import JUMP_WAIT
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_WEIGHING_ROWS = (8, 24, 64, 256, 1024)  # then at every multiple of the last
_CONFIRMING_SHARE = 0.7  # of the limit: the tests are calibrated, and the diagnosis need only bear them out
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
        if checks and not sensor["is_stuck"]:
            onset = int(sensor["run_row"] if sensor["stayed_out"] else sensor["jump_row"])
            casebook.investigate(checks, onset, casebook.inquiry.limit)


def _answer_tests(stages: Stages, casebook: Casebook) -> None:
    tests = stages.nodal.tests
    while len(tests) and tests["height"].max() >= 1:
        number = int(np.argmax(tests["height"]))
        test = tests[number]
        onset = int(test["onsets"][np.argmax(test["sums"] / stages.nodal.limits)])
        seen = HISTORY_ROWS / max(stages.clock["row"] - onset, 1)
        needed = _CONFIRMING_SHARE * casebook.inquiry.limit
        if not casebook.investigate(
            stages.combinations.checks_behind(number), onset, needed if seen > 1 else _LEAST_EVIDENCE
        ):
            test["patience"] += 0.2
            test["sums"] *= 0.7
        test["height"] = 0.0
