"""Spell rows and events as lines of CSV or JSON."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import orjson

from lddr.api.findings import alternatives_cell
from lddr.io.csv_text import text_cell
from lddr.live.events import Event


class Csv:
    def __init__(self, delimiter: str = ",") -> None:
        self.delimiter = delimiter
        self.name = "csv" if delimiter == "," else "tsv"

    def header(self, columns: Sequence[str]) -> bytes:
        return self._line(columns)

    def row(self, columns: Sequence[str], label: Any, numbers: list[float]) -> bytes:
        cells = orjson.dumps(numbers)[1:-1].decode()
        if "null" in cells:  # which is how JSON spells a blank and an infinity alike
            pairs = zip(cells.split(","), numbers, strict=True)
            cells = ",".join(text_cell(number) if cell == "null" else cell for cell, number in pairs)
        return f"{label},{cells}\n".replace(",", self.delimiter).encode()

    def event(self, event: Event) -> bytes:
        return self._line([*(event | {"alternatives": alternatives_cell(event["alternatives"] or ())}).values()])

    def _line(self, cells: Sequence[Any]) -> bytes:
        line = self.delimiter.join(text_cell(cell, self.delimiter) for cell in cells)
        return f"{line}\n".encode(errors="backslashreplace")


class JsonLines:
    name = "jsonl"

    def header(self, columns: Sequence[str]) -> bytes:
        return b""

    def row(self, columns: Sequence[str], label: Any, numbers: list[float]) -> bytes:
        return self.event(dict(zip(columns, [label, *numbers], strict=True)))

    def event(self, event: Event) -> bytes:
        return f"{json.dumps({key: _plain(value) for key, value in event.items()})}\n".encode()


Spelling = Csv | JsonLines


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value.isoformat() if isinstance(value, datetime) else value
