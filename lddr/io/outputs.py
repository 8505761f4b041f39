"""Keep a job from writing over its own files."""

from collections.abc import Iterable
from pathlib import Path

from lddr.errors import OptionError
from lddr.io.atomic import Place
from lddr.io.database import database_file, is_database


def check_outputs(outputs: Iterable[Place | None], inputs: Iterable[Place | None] = ()) -> None:
    """Refuse, before any work, an output that would replace an input or another output."""
    files = (database_file(str(place)) if is_database(place) else place for place in inputs)
    taken = {_identity(Path(path)): "an input" for path in files if path is not None and Path(path).is_file()}
    for place in outputs:
        if is_database(place):
            raise OptionError("Only lddr stream writes to a database. Give the name of a file.")
        if place is None:
            continue
        output = Path(place)
        if output.exists() and not output.is_file():
            continue
        if role := taken.get(identity := _identity(output)):
            raise OptionError(f"{output}: this is also {role}, which would be lost. Choose another name.")
        taken[identity] = "another output"


def _identity(path: Path) -> object:
    """The same for every name of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
