"""Spell rows and events as lines of CSV or JSON."""

import json
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from pydantic_core import to_json

from lddr.io.csv_text import text_cell
from lddr.live.events import Event


class Csv:
    def __init__(self, delimiter: str = ",") -> None:
        self.delimiter = delimiter
        self.name = "csv" if delimiter == "," else "tsv"

    def header(self, columns: Sequence[str]) -> bytes:
        return self._line(columns)

    def row(self, columns: Sequence[str], label: Any, numbers: list[float]) -> bytes:
        cells = to_json(numbers, inf_nan_mode="constants")[1:-1].replace(b"NaN", b"").replace(b"Infinity", b"inf")
        return f"{label},{cells.decode()}\n".replace(",", self.delimiter).encode()

    def event(self, event: Event) -> bytes:
        return self._line([*(event | {"alternatives": "; ".join(map(" ".join, event["alternatives"] or ()))}).values()])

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
