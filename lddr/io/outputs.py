"""Keep a job from writing over its own files."""

import os
from collections.abc import Iterable
from pathlib import Path

from lddr.errors import OptionError

Place = str | os.PathLike[str]


def check_outputs(outputs: Iterable[Place | None], inputs: Iterable[Place | None] = ()) -> None:
    """Refuse, before any work, an output that would replace an input or another output."""
    taken = {_identity(Path(path)): "an input" for path in inputs if path is not None and Path(path).is_file()}
    for output in (Path(path) for path in outputs if path is not None):
        if output.exists() and not output.is_file():
            continue
        if role := taken.get(identity := _identity(output)):
            raise OptionError(f"{output}: this is also {role}, which would be lost. Choose another name.")
        taken[identity] = "another output"


def _identity(path: Path) -> object:
    """The same for every name of one file."""
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()
