"""`lddr check`: what a plant's meters can show."""

from typing import Annotated

import typer

from lddr.cli.console import show
from lddr.cli.options import AtOption, FalseAlarmOption, ModelArgument, method_options, point_values
from lddr.cli.table_options import Reading, TicketsOption, read_all, takes_table_options
from lddr.errors import OptionError


@takes_table_options
def run(
    model: ModelArgument,
    reading: Reading,
    data: Annotated[
        list[str] | None, typer.Argument(metavar="DATA", help="Readings, which give the interval and the real noise.")
    ] = None,
    interval: Annotated[
        float | None, typer.Option(metavar="TIME", help="The time between rows, in the model's unit.")
    ] = None,
    within: Annotated[
        list[float] | None,
        typer.Option(metavar="TIME", help="Time allowed. May be repeated.  [default: 30, 300 and 3,000 rows]"),
    ] = None,
    false_alarm_rate: FalseAlarmOption = None,
    at: AtOption = None,
    everything: Annotated[bool, typer.Option("--all", help="Cut no list short on a large plant.")] = False,
    written_out: Annotated[
        bool, typer.Option("--written-out", help="Only print the model, with its [lists] written out.")
    ] = False,
    tickets: TicketsOption = None,
) -> None:
    """Say what is redundant, the smallest faults that can be found, and which look alike."""
    if written_out:
        _print_written_out(model)
        return
    from lddr.tools.check.run import check

    if not data and (given := [name for name, value in {**reading, "tickets": tickets}.items() if value]):
        raise OptionError(f"--{given[0].replace('_', '-')} is for reading DATA. Name a file after the model.")
    plant, table = read_all(model, data, tickets, reading) if data else (model, None)
    rate = method_options(None, false_alarm_rate)
    show(check(plant, table, interval=interval, within=within or (), at=point_values(at), **rate).lines(everything))


def _print_written_out(source: str) -> None:
    from lddr.model.loading import load_model
    from lddr.tools.model_text import write_text, written_out

    model = load_model(source)
    write_text(written_out(model.text, model.source), "-")
