"""The default method's stages, laid out for one plant."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array, eye_array

from lddr.arrays import Floats, State
from lddr.compiled import entry_point
from lddr.diagnosis.calibration import Sensitivity
from lddr.diagnosis.parameters import Curvature, parameter_sensitivities, with_step
from lddr.diagnosis.parity import Checks, find_checks
from lddr.diagnosis.tracker import Tracker
from lddr.diagnosis.watch import Watch
from lddr.estimation.block_kalman.closure import lay_out_closure
from lddr.estimation.block_kalman.layout import Observation, lay_out_filter
from lddr.methods.adaptive.loop import ALL_STEPS, Rows, Stages, run_rows
from lddr.model.linear import LinearForm
from lddr.model.plant import Model
from lddr.model.structure import independent_balances
from lddr.records import arrays_of, as_table, new_table
from lddr.tuning import Tuning

_NO_ROWS = np.empty((0, 0))


class Runner:
    further_tests: tuple[tuple[str, str], ...] = ()

    def __init__(self, model: Model, false_alarm_rate: float, tuning: Tuning) -> None:
        self.model = model
        form, checks, parameters = self._linear_parts()
        kept = independent_balances(form)
        self.watch = Watch(model, form, checks, parameters, false_alarm_rate, tuning)
        self.tracker, self.parameters = Tracker(self.watch), Curvature(model)
        self.stages = Stages(
            tuning=as_table(tuning),
            timing=self.watch.timing,
            monitor=self.watch.monitor,
            observations=new_table(Observation, len(checks.late_share), late_share=checks.late_share),
            kalman=lay_out_filter(form, kept, model.measured, _correlation(model), tuning),
            closure=lay_out_closure(form, kept, model.column("min"), model.column("max")),
            extra=np.zeros(len(checks.late_share)),
        )
        self.test_count = len(self.watch.monitor.reported) + len(checks.balance) + len(self.further_tests) + 2
        self.switches = [model.place[name] for name in model.switches]
        self._run_rows: Callable[..., int] | None = None

    def new_rows(self, times: Floats, readings: Floats) -> Rows:
        times, readings = np.ascontiguousarray(times, float), np.ascontiguousarray(readings, float)
        holds = self.model.balances_hold(readings) if self.model.has_conditions else np.empty((len(times), 0), bool)
        outputs = np.empty(readings.shape), np.empty(readings.shape), np.empty((len(times), self.test_count))
        if self.switches:  # each is its own estimate, and is kept from the stages, which would take it for a sensor
            outputs[0][:], readings = readings, readings.copy()
            readings[:, self.switches] = np.nan
        return Rows(times, readings, holds, *outputs, _NO_ROWS, _NO_ROWS)

    def run(self, rows: Rows, diagnoses: bool = True) -> None:
        row, positions = 0, rows.estimates[:, self.switches] if self.switches else _NO_ROWS
        while row := self._run_from(rows, row):
            self.tracker.attend(diagnoses)
        if self.switches:
            rows.estimates[:, self.switches], rows.std[:, self.switches] = positions, 0 * abs(positions)

    def notes(self) -> list[str]:
        return []

    def get_state(self) -> State:
        return arrays_of(self._current_stages()) | {"weighed_for": self.watch.weighed_for}

    def _linear_parts(self) -> tuple[LinearForm, Checks, list[Sensitivity]]:
        model, form = self.model, self.model.linear
        return form, find_checks(model, form), parameter_sensitivities(model, form, partial(with_step, model))

    def _run_from(self, rows: Rows, row: int) -> int:
        if self._run_rows is None:
            self._run_rows = entry_point(run_rows, self.stages, rows, row, ALL_STEPS)
        return self._run_rows(self._current_stages(), rows, row, ALL_STEPS)

    def _current_stages(self) -> Stages:
        """The monitor is laid out anew when the meters prove to be real."""
        if self.stages.monitor is not self.watch.monitor:
            self.stages = self.stages._replace(monitor=self.watch.monitor)
        return self.stages


def _correlation(model: Model) -> csr_array:
    place, count = {name: index for index, name in enumerate(model.names)}, len(model.variables)
    entries = np.array([(place[a], place[b], value) for (a, b), value in model.correlations.items()]).reshape(-1, 3)
    half = csr_array((entries[:, 2], (entries[:, 0].astype(int), entries[:, 1].astype(int))), shape=(count, count))
    return csr_array(half + half.T + eye_array(count))
