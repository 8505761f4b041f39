"""The default method as an `Engine`."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from lddr.arguments import FALSE_ALARM_RATE, alarm_rate
from lddr.arrays import Floats, State
from lddr.diagnosis.account import Account
from lddr.diagnosis.calibration import belief
from lddr.diagnosis.fault import ModelFinding
from lddr.diagnosis.recorder import Recorder
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.methods.adaptive.loop import CHI2_LIMIT
from lddr.methods.adaptive.nonlinear import NonlinearRunner
from lddr.methods.adaptive.restart import add_learnt, restart, retire
from lddr.methods.adaptive.runner import Runner
from lddr.methods.adaptive.smoothing import smooth
from lddr.methods.engine import Engine, Output, copy_state
from lddr.methods.handover import Handover, Learnt
from lddr.model.plant import Model
from lddr.model.structure import classify, dependencies
from lddr.tuning import Tuning


class Adaptive(Engine):
    """`false_alarm_rate` is the chance, each row, of a fault being reported anywhere in a healthy plant."""

    can_smooth = True
    honours = ("when", "accuracy")
    tuning = Tuning()

    def __init__(self, model: Model, *, false_alarm_rate: float = FALSE_ALARM_RATE) -> None:
        super().__init__(model)
        runner = Runner if model.is_linear else NonlinearRunner
        self.false_alarm_rate = alarm_rate(false_alarm_rate, most=0.01)
        self.runner = runner(model, self.false_alarm_rate, self.tuning)
        self.watch, self.tracker = self.runner.watch, self.runner.tracker
        self.structure = classify(self.watch.form, model.measured)
        self.undeterminable = self.structure.undeterminable.nonzero()[0].tolist()
        self.limits = (CHI2_LIMIT, math.sqrt(self.watch.limit))
        self.test_columns = [
            *(("measurement", model.names[variable]) for variable in self.watch.monitor.reported),
            *(("nodal", model.balances[balance].name) for balance in self.watch.checks.balance),
            *self.runner.further_tests,
            ("limit", "measurement"),
            ("limit", "nodal"),
        ]

    def process(self, times: Floats, readings: Floats) -> Output:
        output = self._filter(times, readings)
        if not (self.tracker.tracks or self.tracker.ended):
            return output
        return output._replace(faults=[self.tracker.as_fault(track) for track in self.tracker.collect()])

    def smooth(self, times: Floats, readings: Floats) -> Output:
        filtered, recorder = self.process(times, readings), Recorder(self.model)
        recorder.add(times, readings, filtered.estimates)
        if not (recorded := recorder.recorded()):
            return filtered
        if isinstance(self.runner, NonlinearRunner):  # hindsight hands doubt on through the flows
            self.watch.form = replace(self.watch.form, flow=self.runner.present_form().flow)
        estimates, std = smooth(self.watch, Account(self.model, recorded, self.false_alarm_rate), times, readings)
        estimates[:, self.undeterminable] = std[:, self.undeterminable] = math.nan
        return filtered._replace(estimates=estimates, std=std)

    def notes(self) -> list[str]:
        notes = self.structure.notes(self.model.names, self.model.switches) + self.runner.notes()
        if self.watch.has_real_meters:
            notes.append(
                f"Several meters have been a little off from the start, so each is taken to be good to "
                f"{self.tuning.unstated_accuracy:.0%}, and is calibrated from the balances. State each one's accuracy "
                'in the model, such as accuracy = "2%", for narrower bands and for totals that are nearer the truth.'
            )
        return notes

    def standing_errors(self) -> StandingErrors:
        monitor = self.watch.monitor
        noise = np.where(monitor.signals["count"] > 0, np.sqrt(monitor.sensors["variance"]), self.model.column("sigma"))
        return self.runner.parameters.as_parameters(belief(monitor.calibration, len(self.watch.prior_std), noise))

    def model_findings(self) -> list[ModelFinding]:
        return self.tracker.model_review.findings()

    def untested_balances(self) -> list[str]:
        checks, tests = self.watch.checks, self.watch.monitor.residuals.tests
        count = self.watch.variables
        unread = checks.pattern[:, :count] @ (self.watch.monitor.signals["highest"] == -np.inf)
        used = np.flatnonzero(tests["informative_rows"][: len(checks.balance)] * (unread == 0))
        tested = {channel - count for channel in checks.channels_of(used.tolist())}
        for repeat in self.repeats:
            tested |= repeat if len(repeat - tested) == 1 else set()
        return [balance.name for number, balance in enumerate(self.model.balances) if number not in tested]

    @cached_property
    def repeats(self) -> list[set[int]]:
        """Sets of balances, of which each follows from the others."""
        return [set(weights) for weights, _ in dependencies(self.watch.form)]

    def retire_sensor(self, variable: int) -> None:
        retire(self.tracker, variable)

    def learnt(self) -> Learnt:
        return add_learnt(self.tracker, super().learnt())

    def restart(self, handover: Handover) -> None:
        restart(self.runner, handover)

    def get_state(self) -> State:
        return self.runner.get_state() | self.tracker.get_state()

    def set_state(self, state: State) -> None:
        self.tracker.set_state(state)
        copy_state(state, self.runner.get_state())

    def _filter(self, times: Floats, readings: Floats) -> Output:
        rows = self.runner.new_rows(times, readings)
        self.runner.run(rows)
        rows.tests[:, -2:] = self.limits
        if self.undeterminable:
            rows.estimates[:, self.undeterminable] = rows.std[:, self.undeterminable] = math.nan
        return Output(rows.estimates, rows.std, rows.tests)
