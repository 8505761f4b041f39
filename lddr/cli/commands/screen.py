"""`lddr screen`: look a record over before trusting it."""

from pathlib import Path
from typing import Annotated

import typer

from lddr.cli.console import show
from lddr.cli.options import ReportOption
from lddr.cli.table_options import Reading, SeveralDataArgument, TicketsOption, read_all, read_data, takes_table_options
from lddr.errors import OptionError


@takes_table_options
def run(
    data: SeveralDataArgument,
    reading: Reading,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Also test its limits, sigmas and balances.")
    ] = None,
    write_model: Annotated[
        str | None, typer.Option(metavar="FILE", help="Write a starter model with the tags and their measured noise.")
    ] = None,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="OUT", help="A table of each sensor's statistics.")
    ] = None,
    report: ReportOption = None,
    tickets: TicketsOption = None,
) -> None:
    """Find gaps, frozen sensors, spikes, jumps, trends and failing balances in a record."""
    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.io.writing import write_table
    from lddr.tools.screen.run import SEVERAL_NEED_MODEL, screen

    check_outputs([output, report, write_model], [model, *data, *(tickets or ())])
    if output and output.endswith(".toml"):
        raise OptionError(f"{output}: -o writes a table. For a starter model, use --write-model {output}.")
    if write_model and Path(write_model).is_file():
        raise OptionError(f"{write_model}: it exists, and its balances would be lost. Choose another name.")
    if model is not None:
        plant, table = read_all(model, data, tickets, reading)
        result = screen(table, plant)
    elif tickets or len(data) > 1:
        raise OptionError(SEVERAL_NEED_MODEL)
    else:
        result = screen(read_data(data[0], reading))
    show(result.lines(), output, write_model)
    with together():
        if output:
            write_table(result.summary, output)
        if write_model:
            result.save_model(write_model)
        if report:
            result.report(report)
    if write_model:
        show(
            ["", f"Add the plant's balances to {write_model}, then run: lddr check {write_model}"], output, write_model
        )
