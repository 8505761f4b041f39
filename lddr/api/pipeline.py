"""An engine with all that surrounds it: the clock, counters, sensors out of service and the log of faults."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.censoring import Ranges, limits_of
from lddr.api.columns import check_time_unit, indexed_by_time, readings_of
from lddr.api.hindsight import with_alarm_times
from lddr.api.meters import meters_table, parameters_table
from lddr.api.plausibility import Plausibility
from lddr.api.preparation import Limits, Preparation
from lddr.api.result import Result
from lddr.api.row_results import RowResults
from lddr.api.stamps import Stamps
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
from lddr.errors import CheckpointError, DataError, LddrError, OptionError, listing, nearest
from lddr.io.clock import Clock
from lddr.methods.engine import Output, prefixed, unprefixed
from lddr.methods.registry import ignored_keys, make_engine, resolve_method
from lddr.model.loading import parse_model
from lddr.model.plant import Known, Model
from lddr.model.structure import untestable_balances
from lddr.totals.totaliser import Totaliser


class Pipeline:
    """Files, single rows and live streams all pass through here, so they give one answer."""

    def __init__(self, model: Model, method: str = "auto", options: Mapping[str, Any] | None = None) -> None:
        self.model, self.preparation = model, Preparation(model)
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
        self.knowledge, self.stamps = self.preparation.knowledge, Stamps(model)
        self.next_id = 1
        self.recent = RecentRows(len(model.variables))
        self.has_restarted = False  # from a checkpoint's record, and not from the engine's own arrays
        self.restart_notice = ""  # for the user, once
        self._lasting: set[int] = set()  # the ids of the active faults
        self._revision = revision()  # now, since an upgrade may replace the files while this runs

    def process_row(self, label: Any, readings: Floats, limits: Limits | None = None) -> Output:
        """Reconcile `readings` (1, variables), which are used up. The faults come back labelled.

        `limits` are those of the row's censored cells, by variable.
        """
        before, time = self.clock.latest, self.clock.advance(label)
        times = np.array((time,))
        for variable in self.knowledge.repairs(self.clock, times, before).get(0, ()) if self.knowledge else ():
            self._retire(variable)
        readings, ranges = self.preparation.readings(self.clock, times, readings, before, self.out_of_service, limits)
        output = self._filtered(self.engine.process, times, readings, ranges)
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
        cells = readings_of(self.model, data, optional=self.out_of_service)
        before, times = self.clock.latest, self.clock.advance_through(data.index)
        self.stamps.add(times)
        readings, output = self._block(times, cells, before, limits_of(self.model, data), smooth)
        self.recent.add_block(times, readings, output.estimates[-1], output.std[-1])
        findings, errors = self.engine.model_findings(), self.engine.standing_errors()
        self.unused_columns.add(data, times, readings, output.estimates)
        if self.results:
            output = self.results.appended(output, readings)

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
            _marks=self.preparation.marks,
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
        totaliser.add(result.readings, result.estimates, self.preparation.marks)
        return self.concluded(result, totaliser)

    def concluded(self, result: Result, totaliser: Totaliser) -> Result:
        """A record's last `result`, with what the posterior of all its rows says of faults, meters and the model."""
        unit_changes = self.preparation.counters.faults()
        if account := totaliser.account if self.has_hindsight else None:
            first = self.stamps.first  # the first row of means begins before its stamp, but a fault starts at a row
            faults = with_alarm_times(account, list(self.log.values())) + unit_changes
            faults.sort(key=lambda fault: fault.detected)
            faults = [replace(fault, id=at, start=max(fault.start, first)) for at, fault in enumerate(faults, 1)]
            errors = replace(account.standing_errors(), noise=self.engine.standing_errors().noise)
            aside = {each.balance for each in result.model_findings} - {each.balance for each in account.findings}
            note = (
                f"Some rows' estimates do not close {listing(sorted(aside))}, where the readings fitted badly at "
                "first. The totals do."
            )
            result = replace(
                result,
                warnings=result.warnings + [note] * bool(aside),
                faults=[self._labelled(fault) for fault in faults],
                model_findings=account.findings,
                meters=meters_table(self.model, errors, faults),
                parameters=parameters_table(self.model, errors),
                untested_balances=account.untested_balances(),
                standing_errors=errors,
            )
        elif unit_changes:
            more = [self._labelled(replace(each, id=at)) for at, each in enumerate(unit_changes, self.next_id)]
            result = replace(result, faults=result.faults + more)
        result = replace(result, model_findings=self.unused_columns.completed(result.model_findings))
        object.__setattr__(result, "_account", account)
        return result

    def notes(self) -> list[str]:
        """What the user should be warned of, about the model and the rows so far."""
        of_data = self.stamps.notes(self.clock), self.preparation.notes(self.clock), self.knowledge.notes(self.method)
        parts = *of_data, self.engine.notes(), self.plausibility.notes()
        return [*self.input_notes, *ignored_keys(self.method, self.model), *chain(*parts)]

    def untested_balances(self) -> list[str]:
        """Where the method keeps no count, those that the sensors read so far cannot test."""
        if (untested := self.engine.untested_balances()) is not None:
            return untested
        is_read = self.plausibility.has_been_read
        if (key := is_read.tobytes()) not in self._untestable:
            self._untestable = {key: untestable_balances(self.model, is_read)}
        return list(self._untestable[key])

    def add_known(self, known: Known) -> Known | None:
        """Take in what someone has found, and give it under the model's names. None if it was known already."""
        if added := self.knowledge.add(known, self.clock):
            timed = self.knowledge.timed(self.clock).known[-1] if self.clock.kind else added
            has_begun = timed.start is None or timed.start <= self.clock.latest  # type: ignore[operator]
            is_over = timed.until is not None and timed.until <= self.clock.latest  # type: ignore[operator]
            if added.what in ("out", "recalibrated") and has_begun and not is_over and self.clock.kind:
                self._retire(self.model.place[added.where])
        return added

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
            "known": self.knowledge.get_state(),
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
        return {"counters": self.preparation.counters, "plausibility": self.plausibility}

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
        self.knowledge.set_state(header.get("known", []))
        idle = {header["names"]["variables"][index] for index in header["out_of_service"]}
        self.out_of_service = [index for index, v in enumerate(self.model.variables) if v.measured and v.name in idle]
        if use_cache:
            self.engine.set_state(unprefixed("engine", arrays))
        elif len(past.times):
            self.engine.restart(past)
            self.has_restarted = True
            for index in self.out_of_service:
                self.engine.retire_sensor(index)

    def _block(
        self, times: Floats, cells: Floats, before: float, limits: Limits, smooth: bool
    ) -> tuple[Floats, Output]:
        """The readings and the output of some rows, whose faults are logged. `before` is the last row's time."""
        repairs = (
            self.knowledge.repairs(self.clock, times, times[0] if before == -math.inf else before)
            if self.knowledge
            else {}
        )
        if smooth and self.knowledge:  # hindsight weighs what is known, for which it needs the times as numbers
            self.engine = make_engine(self.method, self.knowledge.timed(self.clock), self.options)
        opening = self.clock.opening(times) if before == -math.inf and len(times) > 1 else before
        readings, found, outputs = np.empty_like(cells), list[Ranges](), list[Output]()

        def run(rows: slice, ranges: Ranges | None) -> None:
            given = readings[rows]
            if opening != before and not rows.start and self.preparation.conversion.amounts:
                # Only the second row tells how long the first one's interval was, so a stream has no rate for it.
                given = given.copy()
                given[0, self.preparation.conversion.amounts] = np.nan
            outputs.append(
                self._filtered(self.engine.smooth if smooth else self.engine.process, times[rows], given, ranges)
            )
            self._record(outputs[-1], float(times[rows][0]))

        for first, stop in pairwise(sorted({0, *repairs, len(times)})):
            for variable in repairs.get(first, ()):
                self._retire(variable)
            rows = slice(first, stop)
            readings[rows], ranges = self.preparation.readings(
                self.clock,
                times[rows],
                cells[rows],
                times[first - 1] if first else opening,
                self.out_of_service,
                limits,
            )
            self.preparation.mark(times[rows], ranges)
            if not smooth:
                run(rows, ranges)
            elif ranges:
                found.append(ranges._replace(rows=ranges.rows + first))
        if smooth:
            run(slice(0, None), Ranges(*map(np.concatenate, zip(*found, strict=True))) if found else None)
        if len(outputs) == 1:
            return readings, outputs[0]
        estimates, std, tests = (np.concatenate([output[part] for output in outputs]) for part in range(3))
        return readings, Output(estimates, std, tests, outputs[-1].faults)

    def _filtered(
        self, run: Callable[[Floats, Floats], Output], times: Floats, readings: Floats, ranges: Ranges | None
    ) -> Output:
        output = run(times, self.preparation.censoring.for_engine(readings, ranges) if ranges else readings)
        self.plausibility.blank_absurd_rows(readings, output, self.engine)
        if ranges:
            self.preparation.censoring.hold_within(output, ranges)
        if self.preparation.censoring.counts and output.faults:
            return output._replace(
                faults=[each for each in output.faults if not self.preparation.censoring.explains(each)]
            )
        return output

    def _retire(self, variable: int) -> None:
        self.engine.retire_sensor(variable)
        if any(
            each.what == "out" and each.where == self.model.names[variable]
            for each in self.knowledge.timed(self.clock).known
        ):
            self.preparation.counters.start_again(variable)

    def _record(self, output: Output, time: float) -> list[Fault]:
        """Log the output's faults. One that was active and is left out, as a restart may do, ends at `time`."""
        dropped = self._lasting.difference(fault.id for fault in output.faults)
        faults = [*(replace(self.log[each], end=time) for each in sorted(dropped)), *output.faults]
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
