"""Carry the casebook's findings into the compiled stages."""

from collections.abc import Iterable

import numpy as np

from lddr.adaptive.case import Case
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_STEADY_MEMORY = 500  # rows over which the size of a steady fault is averaged
_SHORTEST_MEMORY = 20


def set_offset(stages: Stages, index: int, size: float, std: float) -> None:
    """Correct a channel by `size` from the next row on. With a `std`, the size is followed from there."""
    channels = stages.plant.channels
    channel = channels[index]
    change = size - channel["offset"]
    channel["restarts"] |= not channel["is_read"]
    channel["value"] -= change * channel["is_read"]  # so that the next interval sees no step
    channel["offset"], channel["offset_variance"] = size, std**2
    test = stages.combinations.test_of[index] if std else -1
    channel["test"], channel["term"] = test, stages.combinations.term_of(index) if test >= 0 else -1
    stages.combinations.include(index)
    if not std:
        channel["offset_drift"] = channel["trend"] = channel["trend_variance"] = 0.0
    channel["trend_covariance"] = 0.0
    # The filter has spread the fault over its neighbours, and must be free to take that back.
    is_withheld = index < len(stages.plant.sensors) and stages.plant.sensors[index]["stayed_out"]
    channel["upheaval"] += std**2 if is_withheld else change**2
    if (
        index < len(stages.plant.sensors) and change**2 > 4 * channel["noise"]
    ):  # its corrected readings are on trial again
        sensor = stages.plant.sensors[index]
        sensor["is_released"], sensor["run"], sensor["withheld"], sensor["jump_row"] = False, 0, 0, 0
    flow = stages.checks.flow
    for check in stages.checks.holding(index):
        span = slice(flow.indptr[check], flow.indptr[check + 1])
        neighbours, weights = flow.indices[span], flow.data[span]
        channels["upheaval"][neighbours] += (0.5 * change * weights[neighbours == index].sum() / weights) ** 2


def loosen(stages: Stages, case: Case, change: float, rows: int) -> None:
    """A fault's size changed by this much over so many rows, and may well go on so."""
    channel = stages.plant.channels[case.channel]
    set_drift(stages, case, max(2 * channel["offset_drift"], 0.1 * change**2 / rows))
    channel["trend_variance"] += (2 * change / rows) ** 2 + channel["trend"] ** 2


def set_drift(stages: Stages, case: Case, drift: float) -> None:
    """`drift` is the variance by which a row may change the fault's size."""
    least, most = (case.row_std / _STEADY_MEMORY) ** 2, (case.row_std / _SHORTEST_MEMORY) ** 2
    stages.plant.channels["offset_drift"][case.channel] = min(max(drift, least), most)


def restart_tests(stages: Stages, checks: Iterable[int]) -> None:
    """Forget what the tests around these checks have summed, which a fault now explains."""
    tests = stages.nodal.tests
    near = stages.combinations.tests_holding(stages.checks.channels_of(checks))
    # No wavelet detail may span the correction, or it would pass for coloured noise.
    stages.nodal.levels["has_waiting"][near[near < len(stages.nodal.levels)]] = False
    for name, value in (
        ("sums", 0.0),
        ("ages", 0),
        ("height", 0.0),
        ("patience", 0.0),
        ("innovation", 0.0),
        ("surge", 0.0),
    ):
        tests[name][near] = value


def set_doubts(stages: Stages, cases: Iterable[Case]) -> None:
    doubt = stages.plant.channels["doubt"]
    doubt[:] = 0.0
    for case in cases:
        doubt[case.channel] += case.doubt
        for _, channel, variance in case.alternatives:
            doubt[channel] += variance


def disregard(stages: Stages, variable: int, first_row: int) -> None:
    """Strike a sensor's readings since `first_row` from the history."""
    row = stages.clock["row"]
    rows = np.arange(max(first_row, row - HISTORY_ROWS + 1), row + 1) % HISTORY_ROWS
    channel, past = stages.plant.channels[variable], stages.plant.past
    past["variance"][rows, variable] = 1e6 * (channel["noise"] + channel["estimate_variance"])
    past["reading"][rows, variable] = np.nan
    channel["restarts"] = True
    channel["upheaval"] += 100 * channel["noise"]


def disconnect(stages: Stages, row: int) -> None:
    """Let no balance span the interval that ends at `row`."""
    stages.plant.past_rows["after_gap"][row % HISTORY_ROWS] = True
