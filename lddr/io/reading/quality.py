"""Columns of quality flags, and which of their flags mean a good reading."""

import re
import unicodedata
from collections.abc import Collection, Container, Iterable

import numpy as np
import pandas as pd

from lddr.arrays import Bools
from lddr.errors import listing
from lddr.io.reading.numbers import is_number
from lddr.io.reading.source import Column, Context

_NAME = re.compile(
    r"(?P<tag>.*?)[\W_]*(?:(?P<sure>quality|qualit[äé]t?)|status|flag|(?<![^\W_])(?:qual|qc|q))"
    r"(?:[ _]?(?:code|flag)s?)?\W*",
    re.IGNORECASE,
)
_GOOD = re.compile(r"good.*|ok|g|gut|valid|true|normal|")
_NOT_GOOD = re.compile(r"bad.*|uncertain.*|questionable|suspect|invalid|schlecht")
_CLASSIC_GOOD = range(192, 224)  # OPC DA, in which 0 is bad
_UA_UNCERTAIN = 0x40000000  # OPC UA, in which 0 is good, and codes from here up are not


def flagged_tag(name: str, sample: list[str], context: Context, long: bool) -> str | None:
    """If this is a column of flags, the tag that its name holds, which may be empty.

    A pump's status or the quality of steam is a reading like any other.
    """
    match = _NAME.fullmatch(name) if len(name) < 200 else None
    if not match:
        return name if in_words(sample) else None
    flags = set(map(_fold, sample))
    if any(is_number(flag) and _code(flag) is None for flag in flags):
        return None
    known = {"ok", "gut", *map(_fold, context.options.good_quality)}
    in_codes = "192" in flags and len(flags) < 12 and all((_code(flag) or 0) < 256 for flag in flags)
    by_name = long or (match["sure"] and len(flags) < 6)
    by_flags = flags & known or any(flag.startswith("good") or _NOT_GOOD.fullmatch(flag) for flag in flags)
    return match["tag"] if by_name or by_flags or (name.casefold() != "q" and (in_codes or not flags)) else None


def in_words(sample: list[str]) -> bool:
    """Whether these cells are flags beyond doubt."""
    flags = list(map(_fold, sample[:20]))
    return "good" in flags and not any(map(is_number, flags))


def is_good_flag(flag: object, given: Collection[str] = (), good_codes: Container[int] = _CLASSIC_GOOD) -> bool:
    """Whether a flag is blank or one of those `given`; with none given, a word or a code that means good."""
    folded = _fold(flag)
    if given:
        return not folded or folded in map(_fold, given)
    code = _code(folded)
    return bool(_GOOD.fullmatch(folded)) if code is None else code in good_codes


class Quality:
    def __init__(self, name: str, blocks: Iterable[Column], context: Context) -> None:
        """Look through `blocks` of the column until it is plain which codes are good."""
        self.given = context.options.good_quality
        self.good_codes: Container[int] = _CLASSIC_GOOD
        flags: set[str] = set()
        for column in () if self.given else blocks:
            flags |= set(map(_fold, pd.unique(column))) - {"", _fold(name)}
            if any(map(is_good_flag, flags)):
                return
        codes = {_code(flag) for flag in flags if not _NOT_GOOD.fullmatch(flag)}
        if codes == {1}:
            self.good_codes = {1}
        elif all(code is not None and (code == 0 or code >= _UA_UNCERTAIN) for code in codes):
            self.good_codes = range(_UA_UNCERTAIN)
        else:
            raise context.error(
                f"the column {name!r} holds the flags {listing(sorted(flags))}, and systems differ on which mean good. "
                "Give each that does as --good-quality FLAG."
            )
        if len(flags) == 1 and codes:
            context.note(f"every flag in {name!r} is {flags.pop()}, which was taken to mean good.")

    def is_bad(self, column: Column) -> Bools:
        positions, flags = pd.factorize(column)
        return np.array([not is_good_flag(flag, self.given, self.good_codes) for flag in flags], dtype=bool)[positions]


def _fold(flag: object) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", unicodedata.normalize("NFKC", str(flag)).strip().casefold())


def _code(flag: str) -> int | None:
    if not re.fullmatch(r"-?[0-9]{1,10}|0x[0-9a-f]{1,8}", flag):
        return None
    return int(flag, 16 if flag.startswith("0x") else 10) % 2**32
