"""The compiled stages for one plant, with their state."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from lddr.adaptive.filter.blocks import lay_out_blocks, outflows
from lddr.adaptive.filter.closure import lay_out_closure
from lddr.adaptive.filter.motion import FIRST_BANDWIDTH
from lddr.adaptive.loop import Plant, Rows, run_rows
from lddr.adaptive.nodal.checks import find_checks, late_shares
from lddr.adaptive.nodal.combinations import Combinations
from lddr.adaptive.prefilter.credibility import is_spiky
from lddr.adaptive.prefilter.sensors import LONG_ABSENCE, new_sensors
from lddr.adaptive.records import CHANNEL, HISTORY_ROWS, PAST, PAST_ROW, new_clock
from lddr.arrays import Floats, Records, State
from lddr.compiled import entry_point
from lddr.model.elimination import sparse_rows
from lddr.model.plant import Model

FIRST_ROWS = 40  # too few to know that spikes are rare, or that noise is white
_NO_ROWS = np.empty((0, 0))


class Stages:
    def __init__(self, model: Model, false_alarm_rate: float) -> None:
        self.model = model
        self.checks = find_checks(model)
        self.correlation = channel_correlation(model)
        self.combinations = Combinations(self.checks, self.correlation, false_alarm_rate)
        self.nodal = self.combinations.nodal
        self.layout = lay_out_blocks(model.linear, model.measured, self.correlation)
        self.layout.slots["bandwidth"] = FIRST_BANDWIDTH
        self.closure = lay_out_closure(model)
        past, past_rows = np.zeros((HISTORY_ROWS, len(model.variables)), PAST), np.zeros(HISTORY_ROWS, PAST_ROW)
        reported = np.flatnonzero(model.measured)
        self.plant = Plant(
            new_clock(len(reported)), new_sensors(model), _new_channels(model), past, past_rows, reported
        )
        channels = self.plant.channels
        self.combinations.skip_idle(channels["is_read"] & (channels["constant"] == 0) & (channels["noise"] == 0))
        self.clock = self.plant.clock[0]
        self.test_count = len(reported) + len(self.nodal.levels) + 2
        self._run_rows: Callable[..., int] | None = None
        self.weighed_for = np.full(len(self.plant.channels), np.nan)

        # The χ² that names a fault. Tests and onsets overlap, so the constant comes from simulation.
        self.limit = 2 * math.log(max(len(self.nodal.tests), 4) / false_alarm_rate) + 0.8

    @property
    def row(self) -> int:
        return int(self.clock["row"])

    @cached_property
    def channel_names(self) -> tuple[str, ...]:
        return (*self.model.names, *(balance.name for balance in self.model.balances))

    @cached_property
    def level_of(self) -> dict[int, int]:
        """For each metered outflow of a tank, the tank's level."""
        form, measured = self.model.linear, self.model.measured
        balances = zip(sparse_rows(form.flow), sparse_rows(form.storage), strict=True)
        return {
            out: level for flow, held in balances for level in held for out in outflows(flow, held, level, measured)
        }

    def is_sensor(self, channel: int) -> bool:
        return channel < len(self.plant.sensors)

    def leak_at(self, check: int) -> int:
        """The channel of the balance that names a check."""
        return len(self.plant.sensors) + int(self.checks.balance[check])

    def sensors_beside(self, channel: int) -> list[int]:
        """Those in the checks that hold a channel."""
        return list(filter(self.is_sensor, self.checks.channels_of(self.checks.holding(channel))))

    def time_of(self, row: int) -> float:
        """Of a row before the history, the time is reckoned from the usual interval."""
        kept = min(max(row, self.row - HISTORY_ROWS + 1), self.row)
        time = self.plant.past_rows["time"][kept % HISTORY_ROWS]
        return float(time - max(kept - row, 0) * self.clock["usual_interval"])

    def run(self, rows: Rows, attend: Callable[[], None]) -> None:
        """Work through the rows, calling `attend` after each that raises an alarm or has an appointment."""
        stages, row = (self.plant, self.layout, self.nodal, self.closure), 0
        if self._run_rows is None:
            self._run_rows = entry_point(run_rows, *stages, rows, row)
        while row := self._run_rows(*stages, rows, row):
            attend()

    def reweigh(self) -> None:
        """Fit the sums of checks to the sensors' present noise, if that has changed much."""
        channels, sensors = self.plant.channels, self.plant.sensors
        variance = channels["noise"] * channels["worst_closure"]
        variance[: len(sensors)] *= np.where(sensors["is_stuck"] | (sensors["absent"] > LONG_ABSENCE), 1e6, 1.0)
        if not np.all((variance <= 1.3 * self.weighed_for) & (self.weighed_for <= 1.3 * variance)):
            self.weighed_for[:] = variance
            self.combinations.weigh(variance, float(self.clock["usual_interval"]))

    def expects_spikes(self, variables: Iterable[int]) -> bool:
        """Whether any of these sensors is spiky, or it is too soon to know."""
        return self.row < FIRST_ROWS or any(is_spiky(self.plant.sensors[v], self.clock) for v in variables)

    def retire(self, variable: int) -> None:
        """Treat a sensor as gone from now on. Should it come back, its first reading is believed."""
        sensor = self.plant.sensors[variable]
        sensor["is_stuck"], sensor["is_released"], sensor["repeats"], sensor["run"] = False, True, 0, 0
        sensor["absent"] = LONG_ABSENCE + 1
        if self.row > 0:
            self.reweigh()

    def get_state(self) -> State:
        plant, layout, nodal = self.plant, self.layout, self.nodal
        return {
            "clock": plant.clock,
            "sensors": plant.sensors,
            "channels": plant.channels,
            "past": plant.past,
            "past_rows": plant.past_rows,
            "slots": layout.slots,
            "mean": layout.mean,
            "covariance": layout.covariance,
            "tests": nodal.tests,
            "terms": nodal.terms,
            "levels": nodal.levels,
            "weighed_for": self.weighed_for,
        }


def new_rows(times: Floats, readings: Floats, test_count: int) -> Rows:
    times, readings = np.ascontiguousarray(times, float), np.ascontiguousarray(readings, float)
    estimates, std, tests = np.empty(readings.shape), np.empty(readings.shape), np.empty((len(times), test_count))
    return Rows(times, readings, estimates, std, tests, _NO_ROWS, _NO_ROWS)


def channel_correlation(model: Model) -> csr_array:
    place = {name: index for index, name in enumerate(model.names)}
    count = len(model.variables) + len(model.balances)
    entries = np.array([(place[a], place[b], value) for (a, b), value in model.correlations.items()]).reshape(-1, 3)
    half = csr_array((entries[:, 2], (entries[:, 0].astype(int), entries[:, 1].astype(int))), shape=(count, count))
    return csr_array(half + half.T + eye_array(count))


def _new_channels(model: Model) -> Records:
    count = len(model.variables)
    channels = np.zeros(count + len(model.balances), CHANNEL)
    channels["worst_closure"] = channels["best_closure"] = 1.0
    channels["late_share"], channels["test"] = late_shares(model), -1
    channels["noise"] = np.r_[np.nan_to_num(model.column("sigma")), model.linear.sigma] ** 2
    channels["constant"][count:], channels["is_read"][count:] = model.linear.constant, True
    return channels
