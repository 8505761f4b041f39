"""Reconcile a file into files, block by block."""

import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.findings import Findings
from lddr.api.inputs import Further, read_inputs
from lddr.api.pipeline import Pipeline
from lddr.api.result import Result
from lddr.api.workbook import sheets
from lddr.arguments import FALSE_ALARM_RATE
from lddr.errors import DataError, ModelError
from lddr.io.atomic import together
from lddr.io.outputs import check_outputs
from lddr.io.tables import TableReader
from lddr.io.tags import fold_tag
from lddr.io.writing import table_writer
from lddr.methods.registry import resolve_method
from lddr.model.loading import load_model
from lddr.report.page import Report
from lddr.totals.tables import table_columns
from lddr.totals.totaliser import LARGEST_UNASKED, Totaliser

# Told each piece's result, and the share of the file that is done.
Watcher = Callable[[Result, float], None]


@dataclass(frozen=True)
class FileJob:
    """What to read, how to reconcile it, and what to write."""

    model: str
    data: str
    output: str | None = None
    events: str | None = None
    tests: str | None = None
    report: str | None = None
    method: str = "auto"
    smooth: bool = False
    out_of_service: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    reading: Mapping[str, Any] = field(default_factory=dict)
    totals: str | None = None
    period: str | None = None
    period_start: str | None = None
    more_data: Sequence[Further] = ()
    tickets: Sequence[Further] = ()

    @property
    def inputs(self) -> list[str]:
        return [self.model, self.data, *(each.path for each in (*self.more_data, *self.tickets))]

    @property
    def outputs(self) -> list[str]:
        return [path for path in (self.output, self.events, self.tests, self.report, self.totals) if path is not None]


def reconcile_file(job: FileJob, watch: Watcher = lambda result, done: None) -> Findings:
    """No output appears unless the whole job succeeds, and a place that cannot be written is found first."""
    check_outputs(job.outputs, job.inputs)
    model, reader = load_model(job.model), TableReader(job.data, **job.reading)
    blocks, input_notes = reader.blocks(), list[str]()
    if job.more_data or job.tickets or job.smooth:
        model, table, input_notes = read_inputs(model, reader.whole(), job.reading, job.more_data, job.tickets)
        blocks = (whole for whole in [table])
    is_workbook, more_sheets = (job.output or "").lower().endswith(".xlsx"), dict[str, pd.DataFrame]()
    is_asked = job.totals or job.period or job.period_start
    is_shown = (job.report or is_workbook) and len(model.variables) <= LARGEST_UNASKED
    false_alarm_rate = job.options.get("false_alarm_rate", FALSE_ALARM_RATE)
    totaliser = Totaliser(model, job.period, job.period_start, false_alarm_rate)
    if job.totals:
        table_columns(model)  # a clash of names is refused before the work
    with ExitStack() as stack:
        stack.enter_context(together(*job.outputs))
        write_output = job.output and stack.enter_context(table_writer(job.output, more_sheets))
        write_events, write_tests, write_totals = (
            path and stack.enter_context(table_writer(path)) for path in (job.events, job.tests, job.totals)
        )
        report = job.report and Report()
        findings = Findings(model, job.method)
        results = _results(job, reader, blocks, totaliser, bool(is_asked or is_shown))
        for result, done in stack.enter_context(closing(results)):
            findings.add(result)
            if write_output:
                write_output(estimates_table(result))
            if write_tests:
                write_tests(result.tests)
            if report:
                report.add(result)
            watch(result, done)
        # What the posterior books without naming a fault withholds the all-clear, and only the statement has it.
        account = result._account
        if (
            is_asked
            or is_shown
            or (account and not result.faults and (account.changes or account.errors.glitches.any()))
        ):
            findings.statement = totaliser.statement()
        if write_totals:
            if not findings.statement:
                raise DataError(
                    f"{reader.context.name}: one row spans no time, so it has no totals. Leave --totals out."
                )
            write_totals(findings.statement.periods.table())
        sensors = {fold_tag(key) for variable in model.variables for key in (variable.name, variable.tag)}
        notes = (
            reader.notes(lambda tag: fold_tag(tag) in sensors) + input_notes + totaliser.periods.notes(totaliser.clock)
        )
        findings.warnings = notes + findings.warnings
        if write_events:
            write_events(findings.events())
        if is_workbook:
            more_sheets.update(sheets(findings, findings.statement))
        if report and job.report:
            report.write(job.report, source=reader.context.name, notes=notes, statement=findings.statement)
    return findings


def estimates_table(result: Result) -> pd.DataFrame:
    """`time`, each variable and result, then each `NAME_std`."""
    model = result.model
    names = [*model.outputs, *(f"{name}_std" for name in model.outputs)]
    if clashes := {"time", *names[len(names) // 2 :]} & set(model.outputs):
        table = "results" if min(clashes) in model.results else "variables"
        raise ModelError(f"{model.source}: {table}.{min(clashes)}: the output needs this name. Rename it.")
    values = np.hstack([result.estimates.to_numpy(), result.std.to_numpy()])
    return pd.DataFrame(values, result.estimates.index.rename("time"), names, copy=False)


def _results(
    job: FileJob,
    reader: TableReader,
    blocks: Generator[pd.DataFrame, None, None],
    totaliser: Totaliser,
    has_totals: bool,
) -> Generator[tuple[Result, float], None, None]:
    """The last one has the faults and findings of the whole record."""
    with closing(blocks) as source:
        first = list(islice(source, 2))
        single_row = sum(map(len, first)) == 1 and not job.smooth and not job.options
        pipeline = Pipeline(totaliser.model, resolve_method(job.method, totaliser.model, single_row), job.options)
        for sensor in job.out_of_service:
            pipeline.set_in_service(sensor, False)
        if job.smooth:
            yield pipeline.process_record(first[0], totaliser, smooth=True), 1.0
            return
        # Pieces of about a second, so that progress shows with a slow method too. No answer depends on the cuts.
        size, before, held = 500, 0.0, None
        for block in chain(first, source):
            start = 0
            while start < len(block):
                if held:
                    yield held
                began, stop = time.perf_counter(), min(start + size, len(block))
                result = pipeline.process_table(block.iloc[start:stop])
                start, size = stop, 8 * size if time.perf_counter() - began < 0.15 and size < len(block) else size
                if has_totals or pipeline.has_hindsight:
                    totaliser.add(result.readings, result.estimates, pipeline.preparation.marks)
                held = result, before + (reader.done - before) * stop / len(block)
            before = reader.done
        if held:
            yield pipeline.concluded(held[0], totaliser), 1.0
