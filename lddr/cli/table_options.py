"""One way for every command to take the options of `lddr.read_table`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import Field, fields
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lddr.io.options import TableOptions

if TYPE_CHECKING:
    import pandas as pd

    from lddr.model.plant import Model

DataArgument = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="Readings: a CSV, TSV, Excel or Parquet file, a database's URL, or - for standard input."
    ),
]

SeveralDataArgument = Annotated[
    list[str],
    typer.Argument(
        metavar="DATA...",
        help="Readings: a CSV, TSV, Excel or Parquet file, a database's URL, or - for standard input. "
        "Further files, such as a lab's, may have their own times; the rows are those of the first.",
    ),
]
TicketsOption = Annotated[
    list[str] | None,
    typer.Option(metavar="FILE", help="The trucks or batches that the model's tickets speak of. May be repeated."),
]

# The reading options that the user gave, by name.
Reading = dict[str, Any]


def takes_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give `command` one flag an option, and hand them to its parameter `reading`.

    @takes_table_options
    def run(data: DataArgument, reading: Reading, ...) -> None:
        table = read_data(data, reading)
    """
    flags = [_flag(option) for option in fields(TableOptions)]

    @functools.wraps(command)
    def with_flags(**arguments: Any) -> None:
        given = {flag.name: arguments.pop(flag.name) for flag in flags}
        command(**arguments, reading={name: value for name, value in given.items() if value not in (None, [])})

    own = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "reading"]
    with_flags.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in [*own, *flags]}
    return with_flags


def read_data(path: str, reading: Reading) -> "pd.DataFrame":
    """Read a table whole. What there is to know about it reaches the user as warnings."""
    from lddr.io.tables import read_table

    return read_table(path, **reading)


def read_all(model: str, data: list[str], tickets: list[str] | None, reading: Reading) -> "tuple[Model, pd.DataFrame]":
    """Several files as one table, and the model with its tickets."""
    from lddr.api.inputs import Further, read_inputs
    from lddr.model.loading import load_model

    more, lines = list(map(Further, data[1:])), list(map(Further, tickets or ()))
    return read_inputs(load_model(model), read_data(data[0], reading), reading, more, lines).warned()[:2]


def _flag(option: Field[Any]) -> inspect.Parameter:
    kind: Any = list[str] | None if option.default == () else option.type
    flag = typer.Option(
        f"--{option.name.replace('_', '-')}", metavar=option.metadata["metavar"] or None, help=option.metadata["help"]
    )
    default = False if kind is bool else None
    annotation = Annotated[kind, flag]
    return inspect.Parameter(option.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
