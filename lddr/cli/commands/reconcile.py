"""`lddr reconcile`."""

from dataclasses import replace
from typing import Annotated

import typer

from lddr.cli.console import progress, show, show_written, tell
from lddr.cli.options import (
    FAULT_FOUND,
    FailOnFaultOption,
    FalseAlarmOption,
    MethodOption,
    ModelArgument,
    OutOfServiceOption,
    PeriodOption,
    PeriodStartOption,
    SettingsOption,
    method_options,
)
from lddr.cli.table_options import Reading, SeveralDataArgument, TicketsOption, takes_table_options


@takes_table_options
def run(
    model: ModelArgument,
    data: SeveralDataArgument,
    reading: Reading,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="The estimates: .csv, .xlsx, .parquet, or - for stdout."),
    ] = None,
    events: Annotated[str | None, typer.Option(metavar="FILE", help="The faults, as .csv or .json.")] = None,
    report: Annotated[str | None, typer.Option(metavar="FILE", help="A report, as one HTML file.")] = None,
    tests: Annotated[str | None, typer.Option(metavar="FILE", help="Each row's test statistics.")] = None,
    method: MethodOption = "auto",
    settings: SettingsOption = None,
    false_alarm_rate: FalseAlarmOption = None,
    out_of_service: OutOfServiceOption = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Let each estimate use later rows too.")] = False,
    diagnostics: Annotated[
        bool, typer.Option("--diagnostics", help="Show how large and how white each sensor's adjustments are.")
    ] = False,
    fail_on_fault: FailOnFaultOption = False,
    totals: Annotated[str | None, typer.Option(metavar="FILE", help="The totals and losses, a row a period.")] = None,
    period: PeriodOption = None,
    period_start: PeriodStartOption = None,
    tickets: TicketsOption = None,
) -> None:
    """Reconcile a file of readings, name biased meters and leaks, and total the flows."""
    from lddr.api.files import FileJob, reconcile_file
    from lddr.api.inputs import Further
    from lddr.api.result import Result
    from lddr.cli.summary import balance_sheet, summary, what_to_add
    from lddr.tools.adjustments import Adjustments

    options = method_options(settings, false_alarm_rate)
    job = FileJob(model, data[0], output, events, tests, report, method, smooth, out_of_service or (), options, reading)
    job = replace(job, totals=totals, period=period, period_start=period_start)
    job = replace(job, more_data=list(map(Further, data[1:])), tickets=list(map(Further, tickets or ())))
    adjustments = Adjustments()
    with progress("Reconciling", 1.0) as advance:

        def watch(result: Result, done: float) -> None:
            advance(done)
            if diagnostics:
                adjustments.add(result)

        findings = reconcile_file(job, watch)
    for warning in findings.warnings:
        tell(f"Warning: {warning}")
    show(summary(findings), *job.outputs, wrap=True)
    if advice := what_to_add(findings):
        show(advice, *job.outputs)
    if totals or period:
        show(balance_sheet(findings), *job.outputs)
    if diagnostics:
        show(adjustments.lines(), *job.outputs)
    show_written(*job.outputs)
    if not job.outputs:
        show(["Nothing was written. Give -o OUT for the estimates, or --report FILE for a report."])
    if fail_on_fault and (findings.faults or findings.model_findings):
        raise typer.Exit(FAULT_FOUND)
