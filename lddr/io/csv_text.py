"""Spell a table's rows as delimited text, quickly, and so that a spreadsheet runs none of it."""

from itertools import groupby
from typing import Any

import numpy as np
import orjson
import pandas as pd

from lddr.arrays import Floats, Ints

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def text_cell(value: Any, delimiter: str = ",") -> str:
    """One cell. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if pd.isna(value) is True:
        return ""
    text = f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else str(value)
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in (delimiter, '"', "\n", "\r")) else text


def csv_rows(table: pd.DataFrame, delimiter: str = ",") -> str:
    """The rows of `table`, without its index or header. Numbers read back exactly."""
    if table.empty:
        return ""
    parts, start = [], 0
    for is_float, run in groupby(dtype.kind == "f" for dtype in table.dtypes):
        stop = start + len(list(run))
        if is_float:
            parts.append(_float_rows(table.iloc[:, start:stop].to_numpy(float, na_value=np.nan), delimiter))
        else:
            parts += [_cells(table.iloc[:, column], delimiter) for column in range(start, stop)]
        start = stop
    return "\n".join(map(delimiter.join, zip(*parts, strict=True))) + "\n"


def time_texts(times: pd.Series) -> list[str]:
    """Stamps in ISO 8601, or durations as hours:minutes:seconds; empty where there is none."""
    local = times.dt.tz_localize(None) if times.dtype.kind == "M" else times
    ticks = local.dt.as_unit("us").to_numpy()
    known = ~np.isnat(ticks)
    micros = np.where(known, ticks.view(np.int64), 0)
    digits = 6 if (micros % 1000).any() else 3 if (micros % 10**6).any() else 0
    if times.dtype.kind == "m":
        texts = _durations(micros, digits)
    else:
        stamps = micros.view("M8[us]").astype({0: "M8[s]", 3: "M8[ms]", 6: "M8[us]"}[digits])
        texts = [text.replace("T", " ") for text in np.datetime_as_string(stamps).tolist()]
        if times.dt.tz is not None:
            offsets = (local - times.dt.tz_convert(None)).dt.total_seconds().fillna(0).astype(int).tolist()
            spelt = {s: f"{'-' if s < 0 else '+'}{abs(s) // 3600:02}:{abs(s) // 60 % 60:02}" for s in set(offsets)}
            texts = [text + spelt[offset] for text, offset in zip(texts, offsets, strict=True)]
    return texts if known.all() else [text if there else "" for text, there in zip(texts, known, strict=True)]


def _durations(micros: Ints, digits: int) -> list[str]:
    texts = []
    for value in micros.tolist():
        seconds, fraction = divmod(abs(value), 10**6)
        tail = f".{fraction:06}"[: digits + 1] if digits else ""
        texts.append(f"{'-' * (value < 0)}{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{tail}")
    return texts


def _float_rows(values: Floats, delimiter: str) -> list[str]:
    if np.isinf(values).any():
        return [delimiter.join(text_cell(value) for value in row) for row in values.tolist()]
    # A JSON writer spells floats as briefly and exactly as `repr`, in a tenth of the time.
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    if np.isnan(values).any():
        text = text.replace("null", "")
    return text[2:-2].replace(",", delimiter).split(f"]{delimiter}[")


def _cells(column: pd.Series, delimiter: str) -> list[str]:
    if column.dtype.kind in "mM":
        return time_texts(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return list(map(str, column.tolist()))
    return [text_cell(value, delimiter) for value in column]
