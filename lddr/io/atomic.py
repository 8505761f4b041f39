"""Write a file so that it appears whole or not at all."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lddr.errors import OptionError

_LONGEST_STEM = 100  # so that a draft's name is not too long for the file system


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a draft beside `path`, with the same suffix, which replaces it if the block succeeds."""
    target = Path(path).resolve()
    if target.is_dir():
        raise OptionError(f"{path}: this is a folder. Give the name of a file to write.")
    if Path(path).exists() and not target.is_file():  # a pipe or a device must not be replaced
        yield Path(path)
        return
    draft = target.with_name(f".{target.stem[:_LONGEST_STEM]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise unwritable(path, error) from None
    try:
        with suppress(OSError):  # there may be no old file, or no permissions on this file system
            draft.chmod(target.stat().st_mode & 0o777 | 0o600)  # who may read the file stays as it was
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def unwritable(path: str | os.PathLike[str], error: OSError) -> OptionError:
    """The refusal for a file that could not be opened for writing."""
    remedy = "Create its folder first." if isinstance(error, FileNotFoundError) else "Choose another place."
    return OptionError(f"{path}: cannot be written ({error.strerror}). {remedy}")


def remove_drafts(folder: Path, of: Path | None = None) -> None:
    """Clear away what a killed process left half written, of one file or of any. Nothing may be writing it."""
    stem, suffix = (glob.escape(of.stem[:_LONGEST_STEM]), glob.escape(of.suffix)) if of else ("*", "*")
    for draft in folder.glob(f".{stem}.{'[0-9a-f]' * 8}.part{suffix}"):
        draft.unlink(missing_ok=True)
