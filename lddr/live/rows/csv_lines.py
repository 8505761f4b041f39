"""Turn lines of CSV into the fields that a JSON message would have."""

import csv
from collections.abc import Callable
from typing import Any

from lddr.io.options import TableOptions
from lddr.live.messages import Malformed, excerpt

_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class CsvLines:
    """Lines follow the latest header. It is kept in the checkpoint, so a sender need not repeat it."""

    def __init__(self, options: TableOptions, read_header: Callable[[list[str], bool], list[str] | None]) -> None:
        """`read_header(cells, first)` gives the fields' names if the cells are a header."""
        self.chosen = _NAMED_DELIMITERS.get(options.delimiter or "", options.delimiter)
        self.read_header = read_header
        self.header: list[str] = []
        self.delimiter = self.chosen or ","

    def fields(self, line: str) -> dict[str, str] | None:
        """None for a header, and for a line of empty cells."""
        if not self.header:
            self.adopt_header(line)
            return None
        cells = _split(line, self.delimiter)
        if not any(cells):
            return None
        if len(cells) < len(self.header) or any(cells[len(self.header) :]):
            raise Malformed(f"{excerpt(line)} has {len(cells)} cells, and the header {len(self.header)}.")
        return dict(zip(self.header, cells, strict=False))

    def adopt_header(self, line: str) -> None:
        delimiter = self.chosen or max("\t;,|", key=lambda mark: len(_split(line, mark)))
        cells = [cell.strip() for cell in _split(line.rstrip(delimiter), delimiter)]
        header = self.read_header(cells, not self.header) if len(cells) > 1 else None
        if header is None:
            raise Malformed(f"{excerpt(line)} is neither JSON nor a CSV header that names the time and the tags.")
        self.header, self.delimiter = header, delimiter

    def get_state(self) -> dict[str, Any]:
        return {"header": self.header, "delimiter": self.delimiter}

    def set_state(self, state: dict[str, Any]) -> None:
        self.header, self.delimiter = state["header"], state["delimiter"]


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line and delimiter != " ":
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise Malformed(f"{excerpt(line)} is not a line of CSV.") from None
