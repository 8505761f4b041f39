"""`lddr papers`"""

from typing import Annotated

import typer

from lddr.cli.console import progress, show, show_written
from lddr.cli.options import ReportOption


def run(
    cases: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="CASE...",
            help="heavisine, four-tank, faults, nddr, anddr, robust-nddr or separator.  [default: all]",
        ),
    ] = None,
    runs: Annotated[int, typer.Option(help="Simulated runs of each case.")] = 12,
    seed: Annotated[int, typer.Option(help="That of the first run.")] = 0,
    report: ReportOption = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="The figures: .csv, .xlsx, .json, or - for stdout."),
    ] = None,
) -> None:
    """Run the cases of the wavelet paper and the NDDR papers, and set their figures beside ours."""
    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.io.writing import write_table
    from lddr.tools.papers.run import reproduce

    check_outputs([output, report], [])
    with together(output, report):
        with progress("Running the cases", 1.0) as advance:
            reproduction = reproduce(cases or (), runs, seed, advance)
        show([str(reproduction), *([] if report else ["Give --report FILE for the plots."])], output)
        if output:
            write_table(reproduction.table, output)
        if report:
            reproduction.report(report)
    show_written(output, report)
