"""`lddr filter`"""

from typing import Annotated

import typer

from lddr.cli.console import progress, tell
from lddr.cli.options import method_options
from lddr.cli.table_options import DataArgument, Reading, read_data, takes_table_options
from lddr.errors import DataError, listing

_READINGS_AT_ONCE = 200_000


@takes_table_options
def run(
    data: DataArgument,
    reading: Reading,
    output: Annotated[
        str, typer.Option("-o", "--output", metavar="OUT", help="The table to write, or - for standard output.")
    ],
    method: Annotated[str, typer.Option("--method", help="auto, or huang-luo for the published filter.")] = "auto",
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="NAME=VALUE", help="An option of the filter, such as patience=2. May be repeated."
        ),
    ] = None,
) -> None:
    """Remove noise and outliers from every column, with no model."""
    import pandas as pd

    from lddr.api.prefilter import BlockPrefilter
    from lddr.diagnosis.quantities import counted
    from lddr.io.outputs import check_outputs
    from lddr.io.writing import table_writer

    check_outputs([output], [data])
    table = read_data(data, reading)
    signals = table.select_dtypes("number")
    if signals.empty or signals.isna().all(axis=None):
        raise DataError(f"{data}: there are no readings to filter. Check the file's layout, --delimiter and --decimal.")
    stage = BlockPrefilter(signals.shape[1], method, **method_options(settings))
    step = max(1, _READINGS_AT_ONCE // signals.shape[1])
    with table_writer(output) as write, progress("Filtering", len(signals)) as advance:
        for start in range(0, len(signals), step):
            block = signals.iloc[start : start + step]
            write(pd.DataFrame(stage.process(block.to_numpy(dtype=float)), block.index, block.columns))
            advance(start + len(block))
    if left_out := [str(column) for column in table.columns if column not in signals.columns]:
        tell(f"Left out, as they hold no numbers: {listing(left_out)}.")
    place = "standard output" if output == "-" else output
    tell(f"Filtered {counted(len(signals), 'row')} of {counted(signals.shape[1], 'signal')} into {place}.")
