"""Run any method on `model.expanded`, in which each delayed reading, route and part of tickets is one more sensor."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.methods.engine import Engine, Output, Wrapper, copy_state, prefixed, unprefixed
from lddr.methods.handover import Handover, Learnt
from lddr.model.plant import Model
from lddr.signals.delay_line import Expansion
from lddr.signals.saturation import Saturation
from lddr.signals.ticket_spread import flows_of_tickets, given_columns, ticket_spreads


class Expanded(Wrapper):
    """`engine` works on `model.expanded`. A stand-in's fault is told under its sensor.

    A model finding keeps the stand-in's name, such as "delay(up, travel)", since that is the term to correct.
    The engine may work on `with_tickets_given(model)` instead.
    """

    def __init__(self, model: Model, engine: Engine, line: Expansion | None = None) -> None:
        super().__init__(model, engine)
        added = engine.model.variables[len(model.names) :]
        self.sensor_of = {variable.name: variable.delayed_from for variable in added if variable.delayed_from}
        self.hidden = {variable.name for variable in added}
        # By column of the expanded model, the variable whose sensor it shares. A route has none.
        self.sensors = np.array([model.place.get(v.delayed_from or v.name, -1) for v in engine.model.variables])
        self.delay_of = {delay.text: time for delay, time in model.delays.items()}
        self.line, self.saturation = line or Expansion(model), Saturation(model)
        self.given = flows_of_tickets(model) if len(engine.model.names) > len(model.expanded.names) else []
        self._choose_tests()

    def process(self, times: Floats, readings: Floats) -> Output:
        return self._run(self.engine.process, times, readings)

    def smooth(self, times: Floats, readings: Floats) -> Output:
        return self._run(self.engine.smooth, times, readings)

    def get_state(self) -> State:
        parts = prefixed("engine", self.engine.get_state()) | prefixed("line", self.line.get_state())
        return parts | self.saturation.get_state()

    def set_state(self, state: State) -> None:
        copy_state(state, self.saturation.get_state())
        self.line.set_state(unprefixed("line", state))
        self.engine.set_state(unprefixed("engine", state))
        self._choose_tests()

    def learnt(self) -> Learnt:
        learnt, places = self.engine.learnt(), [found[0] for found in self._used_as.values()]
        return learnt._replace(variables={name: values[places] for name, values in learnt.variables.items()})

    def restart(self, handover: Handover) -> None:
        """A sensor's active faults go, in order, to itself and its stand-ins, as far as the balances use them."""
        names = self.engine.model.names
        faults: list[Fault] = []
        for fault in handover.faults:
            if fault.kind in ("bias", "stuck"):
                taken = {other.location for other in faults if other.end is None and fault.end is None}
                places = [names[index] for index in self._used_as[fault.location]]
                place = next((place for place in places if place not in taken), places[0])
                delay = self.delay_of.get(place, 0.0)
                end = None if fault.end is None else fault.end + delay
                fault = replace(fault, location=place, start=fault.start + delay, end=end)
            faults.append(fault)
        variables = {name: self._by_column(values) for name, values in handover.learnt.variables.items()}
        self.engine.restart(
            replace(
                handover,
                readings=self._rows(handover.times, handover.readings)[0],
                estimates=self._by_column(handover.estimates),
                std=self._by_column(handover.std),
                faults=faults,
                learnt=handover.learnt._replace(variables=variables),
            )
        )
        self._choose_tests()

    def standing_errors(self) -> StandingErrors:
        """A sensor's errors are its own or a stand-in's, whichever are better known."""
        errors, count, width = self.engine.standing_errors(), len(self.model.names), len(self.engine.model.names)
        kept = np.r_[:count, width : width + count, 2 * width : len(errors.mean)]
        for stand_in, sensor in enumerate(self.sensors[count:].tolist(), count):
            for outer, inner in ((sensor, stand_in), (count + sensor, width + stand_in)) if sensor >= 0 else ():
                if errors.std[inner] < errors.std[kept[outer]] or not errors.std[kept[outer]]:
                    kept[outer] = inner

        def covariance_times(columns: Floats) -> Floats:
            spread = np.zeros((len(errors.mean), columns.shape[1]))
            spread[kept] = columns
            return errors.covariance_times(spread)[kept]

        return StandingErrors(errors.mean[kept], errors.std[kept], covariance_times, errors.noise[:count])

    def retire_sensor(self, variable: int) -> None:
        for column in np.flatnonzero(self.sensors == variable).tolist():
            self.engine.retire_sensor(column)
        self.line.delays.history[:, 1:][:, np.equal(self.line.delays.columns, variable)] = np.nan

    def notes(self) -> list[str]:
        return self.line.compensation.notes() + self.saturation.notes() + self.engine.notes()

    def _by_column(self, values: Floats) -> Floats:
        """From an array by the model's own variables."""
        return np.insert(values, len(values), np.nan, axis=0)[self.sensors]

    def _rows(self, times: Floats, readings: Floats) -> tuple[Floats, dict[str, Floats]]:
        """As the engine takes them; and the spread of each flow of tickets that it is given."""
        before, rows = float(self.line.time[0]), self.line.process(times, readings)
        if not self.given:
            return rows, {}
        spreads, place = ticket_spreads(self.model, times, before), self.model.expanded.place
        columns = (column for name in self.given for column in given_columns(rows[:, place[name]], spreads[name]))
        return np.column_stack([rows, *columns]), spreads

    def _run(self, run: Callable[[Floats, Floats], Output], times: Floats, readings: Floats) -> Output:
        rows, spreads = self._rows(times, readings)
        output, count = run(times, rows), len(self.model.names)
        if self.engine.test_columns is not self._all_tests:  # some methods set themselves up on their first row
            self._choose_tests()
        estimates, std = (np.ascontiguousarray(part[:, :count]) for part in (output.estimates, output.std))
        for name in spreads.keys() & self.model.place.keys():
            std[:, self.model.place[name]] += spreads[name]
        if self.saturation.points:
            values = np.where(np.isnan(rows[:, :count]), estimates, rows[:, :count])
            self.saturation.look(
                values, np.fmax(np.fmax(std, abs(values - estimates)), self.model.declared_sigmas(values))
            )
        return Output(estimates, std, output.tests[:, self._tests], [self._at_sensor(f) for f in output.faults])

    def _choose_tests(self) -> None:
        self._all_tests = tests = self.engine.test_columns
        self._tests = [i for i, (kind, place) in enumerate(tests) if kind != "measurement" or place not in self.hidden]
        self.test_columns = [tests[i] for i in self._tests]

    @cached_property
    def _used_as(self) -> dict[str, list[int]]:
        """By variable, the places in the expanded model under which the balances see it; else its own."""
        model = self.engine.model
        used = {term.name for balance in range(len(model.balances)) for term in model.terms(balance)}
        places: dict[str, list[int]] = {name: [] for name in self.model.names}
        for index, variable in enumerate(model.variables):
            if variable.name in used and self.sensors[index] >= 0:
                places[variable.delayed_from or variable.name].append(index)
        return {name: found or [index] for index, (name, found) in enumerate(places.items())}

    def _at_sensor(self, fault: Fault) -> Fault:
        """The sensor went wrong one delay before its stand-in did."""
        location, delay = self.sensor_of.get(fault.location, fault.location), self.delay_of.get(fault.location, 0.0)
        rivals = dict.fromkeys((kind, self.sensor_of.get(place, place)) for kind, place in fault.alternatives)
        rivals.pop((fault.kind, location), None)
        end = None if fault.end is None else fault.end - delay
        return replace(fault, location=location, start=fault.start - delay, end=end, alternatives=tuple(rivals))
