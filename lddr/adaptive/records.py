"""What the stages tell one another about the row in hand.

Compiled stages keep their state in record arrays, which a checkpoint stores as they are: a change to any
record's fields, here or in a stage, needs a migration.
"""

from typing import Any

import numpy as np

from lddr.arrays import Records
from lddr.compiled import inlined_kernel

HISTORY_ROWS = 256  # kept for diagnosis
NEVER = 2**62  # a row number

_LONG_GAP = 4.0  # usual intervals


def record(*fields: Any) -> np.dtype:
    return np.dtype(list(fields), align=True)


CLOCK = record(
    ("row", int),  # counted from 0
    ("time", float),
    ("interval", float),  # since the row before
    ("stretch", float),  # this interval over the one before
    ("usual_interval", float),
    ("span", float),  # this interval in usual ones
    ("after_gap", bool),  # the first row, or one after a long silence: no balance spans the interval
    ("sensors", int),
    ("spikes", int),  # in all of them, so far
    ("largest_spike", float),  # squared, in standard deviations
    ("alarm", bool),  # some sensor or test wants a diagnosis
    ("appointment", int),  # the next row at which the casebook wants a look anyway
)

# A variable or a balance, as the filter and the tests see it.
CHANNEL = record(
    ("value", float),  # the reading less its offset, or a stand-in
    ("variance", float),
    ("last_value", float),
    ("last_variance", float),
    ("slack", float),  # variance of the interval's mean, from not knowing when in it the value moved
    ("is_read", bool),  # false for a stand-in
    ("restarts", bool),  # its step from the row before is no evidence
    ("noise", float),  # variance of one reading, as declared or as its own wavelet details show
    ("worst_closure", float),  # of its checks: the variance that they show, over the one expected
    ("best_closure", float),
    ("late_share", float),  # of an interval's mean, the weight of the reading at its end
    ("constant", float),  # what a balance's channel reads
    ("offset", float),  # the size of its fault
    ("offset_variance", float),
    ("offset_drift", float),  # the variance that a row adds to that
    ("trend", float),  # of the offset, a row
    ("trend_variance", float),
    ("trend_covariance", float),  # with the offset
    ("test", int),  # the nodal test that follows the offset, and its term there; −1 for none
    ("term", int),
    ("signature", float),  # what a unit of offset has added to that test's innovation
    ("doubt", float),  # variance from faults that may be its own or another's
    ("upheaval", float),  # variance by which the filter should let go of its estimate, once
    ("expected", float),  # the filter's forecast
    ("expected_variance", float),
    ("estimate", float),
    ("estimate_variance", float),
    ("is_known", bool),
    ("moved_row", int),  # when the filter last saw it jump
    ("gain", float),  # the share of its variance that this row's readings removed
)

# One variable in one past row. Values are not corrected for faults.
PAST = record(("reading", float), ("value", float), ("variance", float), ("slack", float))
PAST_ROW = record(("time", float), ("interval", float), ("after_gap", bool))


def new_clock(sensors: int) -> Records:
    clock = np.zeros(1, CLOCK)
    clock["row"], clock["sensors"] = -1, sensors
    return clock


@inlined_kernel
def tick(clock: Any, time: float) -> None:
    clock.row += 1
    interval = time - clock.time if clock.row else 1.0
    if clock.row <= 1:
        clock.interval = clock.usual_interval = interval
    clock.stretch = interval / clock.interval
    clock.span = interval / clock.usual_interval
    clock.after_gap = clock.row == 0 or clock.span > _LONG_GAP
    # One gap hardly moves the usual interval, but a new pace takes over within some tens of rows.
    clock.usual_interval *= 1 + max(0.1, 1 / (clock.row + 1)) * (min(clock.span, _LONG_GAP) - 1)
    clock.time, clock.interval = time, interval
