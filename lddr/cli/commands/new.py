"""`lddr new`: a model to start from."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from lddr.errors import OptionError, nearest


def run(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="steam, tanks, water or flotation.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for model.toml and data.csv.")],
) -> None:
    """Write a commented model and a sample record, to run at once and to edit into your own."""
    from lddr.io.atomic import atomic_path, together
    from lddr.io.writing import write_table
    from lddr.model.loading import parse_model
    from lddr.systems.starters.records import STARTERS

    if kind not in STARTERS:
        raise OptionError(f"There is no starter {kind!r}.{nearest(kind, STARTERS)} Use {', '.join(STARTERS)}.")
    starter, model, data, report = STARTERS[kind], folder / "model.toml", folder / "data.csv", folder / "report.html"
    for path in (model, data):
        if path.exists():
            raise OptionError(f"{path}: this file is there already, and would be lost. Choose another folder.")
    parse_model(
        starter.model_text, f"the starter {kind}"
    )  # an extra that it needs is asked for before any file is made
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OptionError(f"{folder}: cannot be made a folder ({error.strerror}). Choose another.") from None
    with together():
        with atomic_path(model) as draft:
            draft.write_text(starter.model_text, encoding="utf-8")
        write_table(starter.record(0)[0], data)
    print(f"Wrote {model} and {data}. The record is simulated. {starter.story}")
    print("Run it, then edit the model to fit your plant:")
    print(f"  {shlex.join(['lddr', 'reconcile', str(model), str(data), '--report', str(report)])}")
