"""The compiled stages for one plant, with their state."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import csr_array, eye_array

from lddr.adaptive.blocks import lay_out_blocks
from lddr.adaptive.checks import find_checks, late_shares
from lddr.adaptive.closure import lay_out_closure
from lddr.adaptive.combinations import Combinations
from lddr.adaptive.credibility import is_spiky
from lddr.adaptive.loop import Plant, Rows, run_rows
from lddr.adaptive.motion import FIRST_BANDWIDTH
from lddr.adaptive.records import CHANNEL, HISTORY_ROWS, PAST, PAST_ROW, new_clock
from lddr.adaptive.sensors import LONG_ABSENCE, new_sensors
from lddr.arrays import Floats, Records, State
from lddr.compiled import entry_point
from lddr.model.plant import Model

_TOO_SOON = 40  # rows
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
        return self.clock["row"] < _TOO_SOON or any(is_spiky(self.plant.sensors[v], self.clock) for v in variables)

    def retire(self, variable: int) -> None:
        """Treat a sensor as gone from now on. Should it come back, its first reading is believed."""
        sensor = self.plant.sensors[variable]
        sensor["is_stuck"], sensor["is_released"], sensor["repeats"], sensor["run"] = False, True, 0, 0
        sensor["absent"] = LONG_ABSENCE + 1
        if self.clock["row"] > 0:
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
