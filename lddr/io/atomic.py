"""Write a file so that it appears whole or not at all, and a job's files so that they appear together."""

import glob
import os
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from lddr.errors import LddrError, OptionError

Place = str | os.PathLike[str]

BUSY_SECONDS = 10.0  # for which Windows may refuse a rename, while a virus scanner or a backup has the file open
_BUSY = (5, 32, 33)  # Windows' errors: access denied, sharing violation, lock violation
_LONGEST_STEM = 100  # so that a draft's name is not too long for the file system


class WriteError(OptionError, OSError):
    """A file cannot be written."""


class _Draft(NamedTuple):
    path: Path
    target: Path
    name: Place  # as the user gave it


_finished: ContextVar[list[_Draft] | None] = ContextVar("finished drafts", default=None)


@contextmanager
def together(*paths: Place | None) -> Iterator[None]:
    """The files that are written in this block appear when it succeeds: all of them, or none.

    If one of `paths` cannot be written, that is found at once, before the work.
    """
    for path in paths:
        if path and str(path) != "-" and (draft := _new_draft(path)):
            draft.path.unlink()
    if _finished.get() is not None:  # part of a larger job
        yield
        return
    drafts: list[_Draft] = []
    token = _finished.set(drafts)
    try:
        yield
        _publish(drafts)
    finally:
        _finished.reset(token)
        for draft in drafts:
            draft.path.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: Place) -> Iterator[Path]:
    """Yield a draft beside `path`, with the same suffix, which replaces it if the block succeeds."""
    with draft_of(path) as draft, naming(path):
        yield draft


@contextmanager
def draft_of(path: Place) -> Iterator[Path]:
    """As `atomic_path`, for a block that uses other files too, whose errors must not be laid at this one's door."""
    if not (draft := _new_draft(path)):
        yield Path(path)
        return
    try:
        with suppress(OSError):  # there may be no old file, or no permissions on this file system
            draft.path.chmod(draft.target.stat().st_mode & 0o777 | 0o600)  # who may read the file stays as it was
        yield draft.path
        with naming(path), draft.path.open("rb+") as file:
            os.fsync(file.fileno())
        if (finished := _finished.get()) is None:
            _publish([draft])
        else:
            finished.append(draft)
    except BaseException:
        draft.path.unlink(missing_ok=True)
        raise


@contextmanager
def naming(path: Place) -> Iterator[None]:
    """The system does not say which file a failed write was for."""
    try:
        yield
    except (LddrError, BrokenPipeError):
        raise
    except OSError as error:
        raise unwritable(path, error) from None


def unwritable(path: Place, error: OSError) -> WriteError:
    remedy = "Choose another place."
    if isinstance(error, FileNotFoundError):
        remedy = "Create its folder first."
    elif _is_busy(error):
        remedy = "Close the program that has it open, or choose another place."
    refusal = WriteError(f"{path}: cannot be written ({error.strerror or error}). {remedy}")
    refusal.errno = error.errno
    return refusal


def remove_drafts(folder: Path, of: Path | None = None) -> None:
    """Clear away what a killed process left half written, of one file or of any. Nothing may be writing it."""
    stem, suffix = (glob.escape(of.stem[:_LONGEST_STEM]), glob.escape(of.suffix)) if of else ("*", "*")
    for draft in folder.glob(f".{stem}.{'[0-9a-f]' * 8}.part{suffix}"):
        draft.unlink(missing_ok=True)


def _new_draft(path: Place) -> _Draft | None:
    """An empty file. None for a pipe or a device, which must not be replaced."""
    target = Path(path).resolve()
    if target.is_dir():
        raise OptionError(f"{path}: this is a folder. Give the name of a file to write.")
    if Path(path).exists() and not target.is_file():
        return None
    draft = _Draft(_beside(target), target, path)
    with naming(path):
        draft.path.touch(exist_ok=False)
    return draft


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.stem[:_LONGEST_STEM]}.{secrets.token_hex(4)}.part{target.suffix}")


def _publish(drafts: list[_Draft]) -> None:
    """No system renames several files at once. So each old file is kept, and put back if a later rename fails."""
    if not drafts:
        return
    draft, *later = drafts
    old = _beside(draft.target) if later and draft.target.exists() else None
    with naming(draft.name):
        if old:
            _keep(draft.target, old)
        try:
            _rename(draft.path, draft.target)
            _publish(later)
        except BaseException:
            if old:
                _rename(old, draft.target)
                old.unlink(missing_ok=True)  # a rename leaves two links to one file as they are
            elif later:
                draft.target.unlink(missing_ok=True)
            raise
    if old:
        with suppress(OSError):  # the job has succeeded, even if a scanner holds on to the old file
            old.unlink()


def _keep(target: Path, old: Path) -> None:
    """A second link leaves no moment without the file. Windows could not remove one while the file is open."""
    if sys.platform != "win32":
        with suppress(OSError):  # not every file system has links
            return old.hardlink_to(target)
    return _rename(target, old)


def _rename(source: Path, target: Path) -> None:
    deadline = time.monotonic() + BUSY_SECONDS
    while True:
        try:
            source.replace(target)
            return
        except OSError as error:
            if not _is_busy(error) or time.monotonic() > deadline:
                raise
        time.sleep(0.05)


def _is_busy(error: OSError) -> bool:
    return getattr(error, "winerror", None) in _BUSY
