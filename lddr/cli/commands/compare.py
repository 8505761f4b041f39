"""`lddr compare`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from lddr.cli.console import progress, show
from lddr.cli.options import AtOption, ModelArgument, point_values
from lddr.cli.table_options import Reading, read_data, takes_table_options
from lddr.errors import OptionError

_BETWEEN_METHODS = re.compile(r",(?![^\[]*\])")  # a comma, but not one in a list such as alpha=[0.8,0.9]


@takes_table_options
def run(
    model: ModelArgument,
    reading: Reading,
    data: Annotated[
        str | None, typer.Argument(metavar="DATA", help="Readings. Without them, a built-in plant is simulated.")
    ] = None,
    more_methods: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="NAME")] = None,
    truth: Annotated[str | None, typer.Option(metavar="FILE", help="True values, read as DATA is.")] = None,
    methods: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME...",
            help="Such as: auto kalman nddr:horizon=5, with spaces or commas.  [default: all that suit the model]",
        ),
    ] = None,
    rows: Annotated[int | None, typer.Option(help="Compare on this many first rows.  [default: 20000]")] = None,
    report: Annotated[str | None, typer.Option(metavar="FILE", help="Tables and plots, as one HTML file.")] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="OUT", help="The scores: .csv, .xlsx, .json, or - for stdout."),
    ] = None,
    at: AtOption = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="NAME", help="With no DATA: the simulated run, such as steady.")
    ] = None,
) -> None:
    """Run several methods on one file or a built-in plant, and score them side by side."""
    from lddr.io.atomic import together
    from lddr.io.outputs import check_outputs
    from lddr.io.writing import write_table
    from lddr.methods.registry import METHODS
    from lddr.model.loading import built_in_plants, load_model
    from lddr.tools.compare.run import compare
    from lddr.tools.simulate import simulate

    # With no DATA, the second word after --methods lands in its place.
    if methods and data and re.split("[:,]", data)[0] in ("auto", *METHODS) and not Path(data).exists():
        more_methods = [data, *(more_methods or ())]
        data = None
    if more_methods and not methods:
        raise OptionError(f"{more_methods[0]!r} is one argument too many. Name methods after --methods.")
    words = [*(methods or ()), *(more_methods or ())]
    chosen = [name for word in words for name in _BETWEEN_METHODS.split(word) if name.strip()] if methods else None
    check_outputs([output, report], [model, data, truth])
    if data is not None:
        if scenario:
            raise OptionError("--scenario is for a simulated run. Leave it out, or leave DATA out.")
        plant, table = load_model(model), read_data(data, reading)
        true_values = None if truth is None else read_data(truth, reading | {"good_quality": None, "query": None})
    elif model not in built_in_plants() or Path(model).is_file():
        raise OptionError(f"{model}: name its readings after it. Only {', '.join(built_in_plants())} can be simulated.")
    elif given := [name for name, value in (reading | {"truth": truth}).items() if value]:
        raise OptionError(f"--{given[0].replace('_', '-')} goes with DATA. Name a file after the model.")
    else:
        simulation = simulate(model, scenario, rows=rows)
        plant, table, true_values = simulation.model, simulation.readings, simulation.truth

    with together(output, report):
        with progress("Comparing", 1.0) as advance:
            comparison = compare(
                plant, table, chosen, truth=true_values, rows=rows, progress=advance, at=point_values(at)
            )
        show([str(comparison)], output)
        if output:
            write_table(comparison.table, output)
        if report:
            comparison.report(report)
    written = [path for path in (output, report) if path and path != "-"]
    show([f"\nWrote {', '.join(written)}." if written else "\nGive --report FILE for the plots."], output)
