"""Carry the casebook's findings into the compiled stages."""

from collections.abc import Iterable

import numpy as np

from lddr.adaptive.cases.case import Case
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages

_STEADY_MEMORY = 500  # rows over which the size of a steady fault is averaged
_SHORTEST_MEMORY = 20


def set_offset(stages: Stages, index: int, size: float, std: float) -> None:
    """Correct a channel by `size` from the next row on. With a `std`, the size is followed from there."""
    channel = stages.plant.channels[index]
    change = size - channel["offset"]
    if channel["is_read"]:  # the next interval must see no step
        channel["value"] -= change
    else:
        channel["restarts"] = True
    channel["offset"], channel["offset_variance"], channel["trend_covariance"] = size, std**2, 0.0
    test = stages.combinations.test_of[index] if std else -1
    channel["test"], channel["term"] = test, stages.combinations.term_of(index) if test >= 0 else -1
    if not std:
        channel["offset_drift"] = channel["trend"] = channel["trend_variance"] = 0.0
    stages.combinations.include(index)
    _free_the_filter(stages, index, change, std)
    if stages.is_sensor(index) and change**2 > 4 * channel["noise"]:  # its corrected readings are on trial again
        sensor = stages.plant.sensors[index]
        sensor["is_released"], sensor["run"], sensor["withheld"], sensor["jump_row"] = False, 0, 0, 0


def _free_the_filter(stages: Stages, index: int, change: float, std: float) -> None:
    """The filter has spread the fault over its neighbours, and must be free to take that back."""
    upheaval = stages.plant.channels["upheaval"]
    was_withheld = stages.is_sensor(index) and stages.plant.sensors[index]["stayed_out"]
    upheaval[index] += std**2 if was_withheld else change**2
    for check in stages.checks.holding(index):
        weights = stages.checks.flows_of(check)
        for neighbour, weight in weights.items():
            upheaval[neighbour] += (0.5 * change * weights.get(index, 0.0) / weight) ** 2


def loosen(stages: Stages, case: Case, change: float, rows: int) -> None:
    """A fault's size changed by this much over so many rows, and may well go on so."""
    channel = stages.plant.channels[case.channel]
    channel["trend_variance"] += (2 * change / rows) ** 2 + channel["trend"] ** 2
    channel["offset_drift"] = max(channel["offset_drift"], 0.05 * change**2 / rows)
    scale_drift(stages, case, 2.0)


def scale_drift(stages: Stages, case: Case, factor: float) -> None:
    """Change the variance by which a row may move a fault's size, within the limits of its memory."""
    channel = stages.plant.channels[case.channel]
    least, most = (case.row_std / _STEADY_MEMORY) ** 2, (case.row_std / _SHORTEST_MEMORY) ** 2
    channel["offset_drift"] = min(max(factor * channel["offset_drift"], least), most)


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
    row = stages.row
    rows = np.arange(max(first_row, row - HISTORY_ROWS + 1), row + 1) % HISTORY_ROWS
    channel, past = stages.plant.channels[variable], stages.plant.past
    past["variance"][rows, variable] = 1e6 * (channel["noise"] + channel["estimate_variance"])
    past["reading"][rows, variable] = np.nan
    channel["restarts"] = True
    channel["upheaval"] += 100 * channel["noise"]


def disconnect(stages: Stages, row: int) -> None:
    """Let no balance span the interval that ends at `row`."""
    stages.plant.past_rows["after_gap"][row % HISTORY_ROWS] = True
