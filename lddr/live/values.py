"""Judge one reading: a number of good quality, or else missing."""

import math
from typing import Any

from lddr.errors import OptionError
from lddr.io.options import TableOptions
from lddr.live.messages import BAD, BLANK, excerpt
from lddr.live.tally import Skip, Tally

_LARGEST = 1e150  # its square must not overflow
_GOOD_FLAGS = ("ok", "true", "192")


class Values:
    def __init__(self, options: TableOptions, tally: Tally) -> None:
        self.tally = tally
        self.decimal = options.decimal
        self.good_flags = {_flag(flag) for flag in options.good_quality}
        try:
            self.missing = {float(number) for number in options.missing}
        except ValueError:
            raise OptionError(f"--missing cannot be {', '.join(options.missing)}. Give a number.") from None

    def read(self, tag: str, value: Any, quality: Any = None, semicolons: bool = False) -> float:
        """Between `semicolons`, a comma is a decimal mark unless the user says otherwise."""
        if isinstance(value, dict):
            value, quality = value.get("value", value), value.get("quality", quality)
        if quality is not None and not self._is_good(_flag(quality)):
            self.tally.skip(
                Skip.BAD_QUALITY, f"{tag!r} is flagged {excerpt(quality)}. If that is good, see --good-quality."
            )
            return BAD
        number = as_number(value, self.decimal == "," or (semicolons and not self.decimal))
        if abs(number) < _LARGEST and number not in self.missing:
            return number
        if value is not None and str(value).strip():
            self.tally.skip(Skip.BAD_QUALITY, f"{tag!r} reads {excerpt(value)}, which is taken as missing.")
            return BAD
        return BLANK

    def _is_good(self, flag: str) -> bool:
        if self.good_flags:
            return not flag or flag in self.good_flags
        return not flag or flag.startswith("good") or flag in _GOOD_FLAGS


def as_number(value: Any, decimal_comma: bool = False) -> float:
    try:
        return float(value.replace(",", ".") if decimal_comma and isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _flag(quality: Any) -> str:
    return str(quality).strip().casefold()
