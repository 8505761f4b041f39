"""`lddr calibrate`: fit a model's parameters to a record."""

from typing import Annotated

import typer

from lddr.cli.console import progress, show, show_written
from lddr.cli.options import HoldoutOption, ModelArgument, ReportOption
from lddr.cli.table_options import DataArgument, Reading, read_data, takes_table_options


@takes_table_options
def run(
    model: ModelArgument,
    data: DataArgument,
    reading: Reading,
    more: Annotated[list[str] | None, typer.Argument(metavar="NAME", hidden=True)] = None,
    fit: Annotated[
        list[str] | None, typer.Option(metavar="NAME...", help="The parameters to fit. NAME=VALUE starts from VALUE.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="FITTED", help="The model file with the fitted values.")
    ] = None,
    holdout: HoldoutOption = 0.25,
    validate: Annotated[str | None, typer.Option(metavar="FILE", help="Test the fit on this record instead.")] = None,
    report: ReportOption = None,
) -> None:
    """Fit a model's parameters to a record, with confidence intervals."""
    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.model.loading import load_model
    from lddr.tools.calibrate.run import calibrate

    check_outputs([output, report], [model, data, validate])
    plant, table = load_model(model), read_data(data, reading)
    other = read_data(validate, reading | {"query": None}) if validate else None
    with progress("Fitting", None):
        result = calibrate(plant, table, [*(fit or ()), *(more or ())], holdout=holdout, validation=other)
    show(result.lines(), output)
    with together():
        if output:
            result.save(output)
        else:
            show(["Give -o FITTED to write the model with these values."])
        if report:
            result.report(report)
    show_written(output, report)
