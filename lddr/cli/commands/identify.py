"""`lddr identify`: a linear model from readings alone."""

from typing import Annotated

import typer

from lddr.cli.console import progress, show, show_written
from lddr.cli.options import HoldoutOption, ReportOption
from lddr.cli.table_options import DataArgument, Reading, read_data, takes_table_options


@takes_table_options
def run(
    data: DataArgument,
    reading: Reading,
    states: Annotated[
        list[str] | None, typer.Option("--state", metavar="TAG", help="A reading that responds. May be repeated.")
    ] = None,
    inputs: Annotated[
        list[str] | None,
        typer.Option("--input", metavar="TAG", help="A reading that drives. May be repeated.  [default: the others]"),
    ] = None,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Take the variables and states from this model.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FILE", help="The model file to write.")
    ] = None,
    holdout: HoldoutOption = 0.25,
    report: ReportOption = None,
) -> None:
    """Find a linear model from readings alone."""
    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.tools.identify import identify

    check_outputs([output, report], [model, data])
    table = read_data(data, reading)
    with progress("Fitting", None):
        result = identify(table, model, states=states or (), inputs=inputs or (), holdout=holdout)
    show([*(balance.text for balance in result.model.balances), "", *result.lines()], output)
    with together():
        if output:
            result.save(output)
        else:
            show(["Give -o FILE to write the model."])
        if report:
            result.report(report)
    show_written(output, report)
