"""An engine with all that surrounds it: the clock, counters, sensors out of service and the log of faults."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.columns import check_time_unit, indexed_by_time, readings_of
from lddr.api.conversion import Conversion
from lddr.api.hindsight import with_alarm_times
from lddr.api.meters import meters_table, parameters_table
from lddr.api.plausibility import Plausibility
from lddr.api.result import Result
from lddr.api.row_results import RowResults
from lddr.api.unused_columns import UnusedColumns
from lddr.arguments import FALSE_ALARM_RATE
from lddr.arrays import Floats, Stateful
from lddr.checkpoint import format_1
from lddr.checkpoint.file import Checkpoint
from lddr.checkpoint.recent import RecentRows
from lddr.checkpoint.record import has_same_structure, read_record, write_record
from lddr.checkpoint.revision import revision
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import amount_scale
from lddr.errors import CheckpointError, DataError, LddrError, OptionError, nearest
from lddr.io.clock import Clock
from lddr.methods.engine import Output, prefixed, unprefixed
from lddr.methods.registry import ignored_keys, make_engine, resolve_method
from lddr.model.loading import parse_model
from lddr.model.plant import Model
from lddr.model.structure import untestable_balances
from lddr.totals.totaliser import Totaliser


class Pipeline:
    """Files, single rows and live streams all pass through here, so they give one answer."""

    def __init__(self, model: Model, method: str = "auto", options: Mapping[str, Any] | None = None) -> None:
        self.model, self.conversion = model, Conversion(model)
        self.method = resolve_method(method, model)
        self.options = dict(options or {})
        self.engine = make_engine(self.method, model, self.options)
        self.clock = Clock(model.time_unit)
        self.out_of_service: list[int] = []
        self.log: dict[int, Fault] = {}  # by id, with the engine's times and amounts
        self.plausibility, self.unused_columns = Plausibility(model), UnusedColumns(model)
        self.results = RowResults(model) if model.results else None
        self.last_readings = np.empty((0, len(model.variables)))  # of `process_row`, as the engine got them
        self._amount_factors: dict[tuple[str, str], float] = {}  # by kind and location
        self._untestable: dict[bytes, list[str]] = {}  # by which variables have been read
        self.input_notes: list[str] = []  # from joining the tables and the tickets
        self.next_id = 1
        self.recent = RecentRows(len(model.variables))
        self.has_restarted = False  # from a checkpoint's record, and not from the engine's own arrays
        self.restart_notice = ""  # for the user, once
        self._lasting: set[int] = set()  # the ids of the active faults
        self._revision = revision()  # now, since an upgrade may replace the files while this runs

    def process_row(self, label: Any, readings: Floats) -> Output:
        """Reconcile `readings` (1, variables), which are used up. The faults come back labelled."""
        before, time = self.clock.latest, self.clock.advance(label)
        times = np.array((time,))
        readings = self._prepared(times, readings, before)
        output = self.engine.process(times, readings)
        self.plausibility.blank_absurd_rows(readings, output, self.engine)
        self.recent.add_row(time, readings, output)
        self.last_readings = readings
        if self.results:
            output = self.results.appended(output, readings)
        if output.faults or self._lasting:
            return output._replace(faults=[self._labelled(fault) for fault in self._record(output, time)])
        return output

    def process_table(self, data: pd.DataFrame, smooth: bool = False) -> Result:
        """Reconcile the next block of rows. The result has every fault so far."""
        if len(data) == 0:
            raise DataError(f"{data.attrs.get('source', 'the data')}: there are no rows to reconcile.")
        data = indexed_by_time(data, self.model)
        check_time_unit(data, self.model)
        readings = readings_of(self.model, data, optional=self.out_of_service)
        before, times = self.clock.latest, self.clock.advance_through(data.index)
        is_first, amounts = before == -math.inf and len(times) > 1, self.conversion.amounts
        readings = self._prepared(times, readings, self.clock.opening(times) if is_first else before)
        # Only the second row tells how long the first one's interval was, so a stream has no rate for its amounts.
        first_rates = readings[0, amounts]
        if is_first:
            readings[0, amounts] = np.nan
        output = (self.engine.smooth if smooth else self.engine.process)(times, readings)
        self.plausibility.blank_absurd_rows(readings, output, self.engine)
        self.recent.add_block(times, readings, output.estimates[-1], output.std[-1])
        self._record(output, float(times[0]))
        findings, errors = self.engine.model_findings(), self.engine.standing_errors()
        self.unused_columns.add(data, times, readings, output.estimates)
        if self.results:
            output = self.results.appended(output, readings)
        readings[0, amounts] = first_rates

        names, tests = pd.Index(self.model.outputs), self.engine.test_columns
        test_names = pd.MultiIndex.from_tuples(tests, names=["test", "place"])
        reconciled = pd.DataFrame(readings, data.index, names[: readings.shape[1]], copy=False)
        reconciled.attrs = data.attrs  # the report names the file, and repeats its reader's notes
        return Result(
            estimates=pd.DataFrame(output.estimates, data.index, names, copy=False),
            std=pd.DataFrame(output.std, data.index, names, copy=False),
            tests=pd.DataFrame(output.tests, data.index, test_names, copy=False),
            faults=self.faults(),
            readings=reconciled,
            warnings=self.notes(),
            model=self.model,
            method=self.method,
            model_findings=findings,
            meters=meters_table(self.model, errors, self.log.values()),
            parameters=parameters_table(self.model, errors),
            untested_balances=self.untested_balances(),
            standing_errors=errors,
            false_alarm_rate=self.false_alarm_rate,
        )

    @property
    def false_alarm_rate(self) -> float:
        return float(self.options.get("false_alarm_rate", FALSE_ALARM_RATE))

    @property
    def has_hindsight(self) -> bool:
        """Whether a file's faults are the error model's. A plain or a published method keeps its own."""
        return self.method == "adaptive"

    def process_record(self, data: pd.DataFrame, totaliser: Totaliser, smooth: bool = False) -> Result:
        """Reconcile a whole record. `totaliser` is given its rows."""
        if smooth and not self.engine.can_smooth:
            raise OptionError(f"The method {self.method!r} cannot smooth. Use adaptive, or leave smoothing off.")
        result = self.process_table(data, smooth)
        totaliser.add(result.readings, result.estimates)
        return self.concluded(result, totaliser)

    def concluded(self, result: Result, totaliser: Totaliser) -> Result:
        """A record's last `result`, with what the posterior of all its rows says of faults, meters and the model."""
        if account := totaliser.account if self.has_hindsight else None:
            faults = with_alarm_times(account, list(self.log.values()))
            errors = replace(account.standing_errors(), noise=self.engine.standing_errors().noise)
            result = replace(
                result,
                faults=[self._labelled(fault) for fault in faults],
                model_findings=account.findings,
                meters=meters_table(self.model, errors, faults),
                parameters=parameters_table(self.model, errors),
                untested_balances=account.untested_balances(),
                standing_errors=errors,
            )
        result = replace(result, model_findings=self.unused_columns.completed(result.model_findings))
        object.__setattr__(result, "_account", account)
        return result

    def notes(self) -> list[str]:
        """What the user should be warned of, about the model and the rows so far."""
        parts = self.conversion.counters.notes(), self.engine.notes(), self.plausibility.notes()
        return [*self.input_notes, *ignored_keys(self.method, self.model), *chain(*parts)]

    def untested_balances(self) -> list[str]:
        """Where the method keeps no count, those that the sensors read so far cannot test."""
        if (untested := self.engine.untested_balances()) is not None:
            return untested
        is_read = self.plausibility.has_been_read
        if (key := is_read.tobytes()) not in self._untestable:
            self._untestable = {key: untestable_balances(self.model, is_read)}
        return list(self._untestable[key])

    def faults(self) -> list[Fault]:
        return [self._labelled(fault) for fault in self.log.values()]

    def acknowledge(self, fault_id: int) -> None:
        if fault_id not in self.log:
            raise OptionError(f"There is no fault with id {fault_id!r}. Pass a fault that this reconciler reported.")
        self.log[fault_id] = replace(self.log[fault_id], acknowledged=True)

    def set_in_service(self, sensor: str, in_service: bool) -> None:
        sensors = {key: index for index, v in enumerate(self.model.variables) if v.measured for key in (v.name, v.tag)}
        if sensor not in sensors:
            raise OptionError(f"{self.model.source} has no sensor {sensor!r}.{nearest(str(sensor), sensors)}")
        others = set(self.out_of_service) - {sensors[sensor]}
        self.out_of_service = sorted(others if in_service else {*others, sensors[sensor]})
        if not in_service:
            self.engine.retire_sensor(sensors[sensor])

    def checkpoint(self) -> Checkpoint:
        if not self.model.text:
            raise CheckpointError("Only a model loaded from a file can be saved. Write it to one, and load that.")
        options = {**self.options, **self.engine.stored_options}
        header = {
            "model": self.model.text,
            "source": self.model.source,
            "method": self.method,
            "options": {name: np.asarray(value).tolist() for name, value in options.items()},
            "clock": asdict(self.clock),
            "out_of_service": self.out_of_service,
            "revision": self._revision,
        }
        record, arrays = write_record(self.model, self.recent, self.log.values(), self.next_id, self.engine.learnt())
        for name, part in {"engine": self.engine, **self._parts()}.items():
            arrays |= prefixed(name, part.get_state())
        return Checkpoint(header | record, arrays)

    @classmethod
    def restore(cls, checkpoint: Checkpoint, source: str, into: "Pipeline | None" = None) -> "Pipeline":
        """Carry on from a checkpoint, or carry what still applies of it `into` a new pipeline with other settings."""
        header = checkpoint.header
        try:
            model = parse_model(header["model"], header["source"])
            pipeline = into or cls(model, header["method"], header["options"])
            if header.get("format") == 1:
                checkpoint = format_1.upgraded(checkpoint, model)
            pipeline._resume(checkpoint, model, use_cache=not into and header.get("revision") == pipeline._revision)
        except (LddrError, LookupError, TypeError, ValueError) as error:
            raise CheckpointError(f"{source}: cannot be resumed: {error}. Move it away to start afresh.") from error
        if pipeline.has_restarted and not into:
            pipeline.restart_notice = (
                f"{source} was written by another version of lddr, so the estimator restarts from the rows and "
                "estimates in it. Faults and their ids carry on. The next estimates may differ slightly."
            )
        return pipeline

    def _parts(self) -> dict[str, Stateful]:
        """What is saved beside the engine, by the prefix of its arrays.

        A part starts afresh from a checkpoint that lacks it, has other variables or balances, or has arrays from
        another revision that do not fit. An array that changes its meaning needs a new name.
        """
        return {"counters": self.conversion.counters, "plausibility": self.plausibility}

    def _resume(self, checkpoint: Checkpoint, written_for: Model, use_cache: bool) -> None:
        header, arrays = checkpoint
        past = read_record(checkpoint, written_for, self.model)
        self.clock, self.next_id = Clock(**header["clock"]), past.next_id
        self.log, self._lasting = {fault.id: fault for fault in past.faults}, {fault.id for fault in past.active}
        self.recent.add_block(past.times, past.readings, past.estimates, past.std)
        for name, part in self._parts().items():
            if (state := unprefixed(name, arrays)) and has_same_structure(written_for, self.model):
                with suppress(*() if use_cache else [CheckpointError]):
                    part.set_state(state)
        idle = {header["names"]["variables"][index] for index in header["out_of_service"]}
        self.out_of_service = [index for index, v in enumerate(self.model.variables) if v.measured and v.name in idle]
        if use_cache:
            self.engine.set_state(unprefixed("engine", arrays))
        elif len(past.times):
            self.engine.restart(past)
            self.has_restarted = True
            for index in self.out_of_service:
                self.engine.retire_sensor(index)

    def _prepared(self, times: Floats, cells: Floats, before: float) -> Floats:
        if self.out_of_service:  # first so that a counter sees none of it, and then for what tickets fill in
            cells[:, self.out_of_service] = np.nan
        readings = self.conversion.to_rates(times, cells, before if before > -math.inf else math.nan)
        if self.out_of_service and self.model.books:
            readings[:, self.out_of_service] = np.nan
        return readings

    def _record(self, output: Output, time: float) -> list[Fault]:
        """Log the output's faults. One that was active and is left out, as a restart may do, ends at `time`."""
        dropped = self._lasting.difference(fault.id for fault in output.faults)
        faults = [*(replace(self.log[number], end=time) for number in sorted(dropped)), *output.faults]
        for fault in faults:
            known = self.log.get(fault.id)
            self.log[fault.id] = replace(fault, acknowledged=True) if known and known.acknowledged else fault
            self.next_id = max(self.next_id, fault.id + 1)
        self._lasting = {fault.id for fault in faults if fault.end is None}
        return [self.log[fault.id] for fault in faults]

    def _labelled(self, fault: Fault) -> Fault:
        """In the user's terms: times as labels of the index, and the amount in what its flow's unit counts."""
        label, key = self.clock.label, (fault.kind, fault.location)
        if key not in self._amount_factors:
            self._amount_factors[key] = amount_scale(fault, self.model).factor
        if not math.isnan(fault.amount) and (factor := self._amount_factors[key]) != 1:
            fault = replace(fault, amount=factor * fault.amount, amount_std=factor * fault.amount_std)
        end = None if fault.end is None else label(fault.end)
        return replace(fault, start=label(fault.start), detected=label(fault.detected), end=end)
