"""`lddr steady`: the periods in which the plant is at rest."""

from typing import Annotated

import typer

from lddr.cli.console import show
from lddr.cli.options import ReportOption
from lddr.cli.table_options import DataArgument, Reading, read_data, takes_table_options
from lddr.errors import OptionError

_EACH = "TAG=VALUE sets it for one variable."


@takes_table_options
def run(
    data: DataArgument,
    reading: Reading,
    model: Annotated[
        str | None, typer.Option("--model", metavar="MODEL", help="Take the sensors and their sigmas from this model.")
    ] = None,
    variables: Annotated[
        list[str] | None, typer.Option("--variable", metavar="TAG", help="Watch only these. May be repeated.")
    ] = None,
    window: Annotated[
        list[str] | None,
        typer.Option(metavar="READINGS", help=f"The length of the fitted line. {_EACH}  [default: 30]"),
    ] = None,
    hold: Annotated[int, typer.Option(metavar="ROWS", help="How long the line must stay level.")] = 10,
    tolerance: Annotated[
        list[str] | None,
        typer.Option(metavar="CHANGE", help=f"A change across the window that does not matter. {_EACH}"),
    ] = None,
    online: Annotated[bool, typer.Option("--online", help="Judge each row by the past only, as when live.")] = False,
    output: Annotated[
        str | None, typer.Option("-o", "--output", metavar="OUT", help="By row: 1 where steady, else 0.")
    ] = None,
    periods: Annotated[
        str | None, typer.Option(metavar="FILE", help="The plant's steady periods, with each variable's mean.")
    ] = None,
    report: ReportOption = None,
) -> None:
    """Find the periods in which each variable, and the whole plant, is steady."""
    import pandas as pd

    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.io.writing import write_table
    from lddr.tools.steady.run import steady

    check_outputs([output, periods, report], [model, data])
    result = steady(
        read_data(data, reading),
        model,
        variables=variables or (),
        window=_by_tag("--window", window),
        hold=hold,
        tolerance=_by_tag("--tolerance", tolerance),
        online=online,
    )
    show(result.lines(), output, periods)
    with together():
        if output:
            write_table(pd.concat([result.plant.rename("plant"), result.variables], axis=1).astype(int), output)
        if periods:
            write_table(pd.concat([result.periods, result.means], axis=1), periods)
        if report:
            result.report(report)


def _by_tag(option: str, entries: list[str] | None) -> dict[str, float]:
    """A bare number is for all the other variables."""
    values = {}
    for entry in entries or ():
        tag, _, text = entry.rpartition("=")
        try:
            values[tag or "*"] = float(text)
        except ValueError:
            raise OptionError(f"{option} {entry}: give a number, or TAG=NUMBER.") from None
    return values
