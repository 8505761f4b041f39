"""What lddr raises on bad input, and the helpers that word it."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class LddrError(Exception):
    """Bad input. The message names the file, the place and the remedy."""


class ModelError(LddrError):
    """A model file cannot be used."""


class DataError(LddrError):
    """Readings cannot be read, or do not fit the model."""


class OptionError(LddrError):
    """An argument or option is wrong, or needs an extra that is not installed."""


class CheckpointError(LddrError):
    """A checkpoint is damaged, too new, or from another model."""


class LddrWarning(UserWarning):
    """The job ran, but there is something to know about its result."""


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known names, with a leading space; empty if none is close."""
    folded = {str(candidate).casefold(): str(candidate) for candidate in known}
    matches = difflib.get_close_matches(name.casefold(), folded, n=3, cutoff=0.5)
    return f" Did you mean {' or '.join(repr(folded[match]) for match in matches)}?" if matches else ""


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short on a large plant."""
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise OptionError(
            f"{purpose} needs the extra '{extra}'. In lddr's folder, run: pip install \".[{extra}]\""
        ) from error
