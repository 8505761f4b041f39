"""Write tables, whole or block by block, in the format that the file's name asks for."""

import codecs
import gzip
import io
import json
import math
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import pandas as pd

from lddr.errors import OptionError, import_extra
from lddr.io.atomic import Place, draft_of, naming
from lddr.io.csv_text import csv_rows, text_cell, time_texts

Write = Callable[[pd.DataFrame], None]

EXCEL_ROWS, EXCEL_COLUMNS = 1_048_576, 16_384
_CELLS_AT_ONCE = 200_000
_WIDEST = 70  # characters in a workbook's column; longer text wraps
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # what XML 1.0 forbids


def write_table(frame: pd.DataFrame, path: Place) -> None:
    """Write CSV, or by suffix TSV, Excel, Parquet, JSON or JSON lines; "-" is standard output.

    The index comes first, as `time` if it has no name; plain row numbers are left out.
    The file appears whole or not at all.
    """
    with table_writer(path) as write:
        write(frame)


@contextmanager
def table_writer(path: Place, sheets: Mapping[str, pd.DataFrame] | None = None) -> Iterator[Write]:
    """Yield a function that adds rows to `path`, which appears when the block succeeds.

    A workbook also gets the tables that `sheets` holds by then, set out for reading.
    """
    if str(path) == "-":
        with standard_output() as file:
            yield _text_writer(file, ",")
        return
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        known = ", ".join(filter(None, _FORMATS))
        raise OptionError(f"{path}: lddr does not write {suffix} tables. End the name in one of {known}.")
    opened = partial(_excel, sheets=sheets) if suffix == ".xlsx" else _FORMATS[suffix]
    with draft_of(path) as draft:
        writer = opened(draft, Path(path))
        with naming(path):
            write = writer.__enter__()
        try:
            yield naming(path)(write)
        except BaseException as cause:
            with suppress(OSError):  # on a full disk closing fails too, which must not hide the cause
                writer.__exit__(type(cause), cause, cause.__traceback__)
            raise
        with naming(path):
            writer.__exit__(None, None, None)


@contextmanager
def standard_output() -> Iterator[IO[str]]:
    """When redirected, it takes the bytes that a file would. Windows would otherwise write them in its code page."""
    if sys.stdout.isatty() or not isinstance(sys.stdout, io.TextIOWrapper):
        yield sys.stdout
        return
    sys.stdout.flush()
    yield codecs.getwriter("utf-8")(sys.stdout.buffer, "backslashreplace")  # type: ignore[misc]


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Every column under one name, led by the index."""
    table = frame.set_axis([":".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns], axis=1)
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return table
    return table.reset_index(names=[name or "time" for name in frame.index.names], allow_duplicates=True)


def _text_writer(file: IO[str], delimiter: str) -> Write:
    started = False

    def write(frame: pd.DataFrame) -> None:
        nonlocal started
        table = _flat(frame)
        if not started:
            file.write(delimiter.join(text_cell(name, delimiter) for name in table.columns) + "\n")
            started = True
        step = max(100, _CELLS_AT_ONCE // max(1, table.shape[1]))
        for start in range(0, len(table), step):
            file.write(csv_rows(table.iloc[start : start + step], delimiter))

    return write


@contextmanager
def _delimited(draft: Path, target: Path) -> Iterator[Write]:
    name = target.name.lower()
    with draft.open("wb") as raw:
        packed: Any = gzip.GzipFile(target.name, "wb", 1, raw, mtime=0) if name.endswith(".gz") else nullcontext(raw)
        with packed as binary, io.TextIOWrapper(binary, encoding="utf-8", newline="") as file:
            yield _text_writer(file, "\t" if name.removesuffix(".gz").endswith(".tsv") else ",")


def plain_rows(table: pd.DataFrame, keep_stamps: bool = False) -> Iterator[tuple[Any, ...]]:
    """Rows of plain Python values, with None for what is missing and text for times."""
    columns = []
    for _, column in table.items():
        if column.dtype.kind in "mM" and not (keep_stamps and column.dtype.kind == "M" and column.dt.tz is None):
            columns.append([text or None for text in time_texts(column)])
        else:
            there = column.notna() & ~column.isin([math.inf, -math.inf])
            columns.append(column.astype(object).where(there, None).tolist())
    return zip(*columns, strict=True)


@contextmanager
def _json(draft: Path, target: Path) -> Iterator[Write]:
    as_lines, count = target.suffix.lower() == ".jsonl", 0

    def write(frame: pd.DataFrame) -> None:
        nonlocal count
        table = _flat(frame)
        for row in plain_rows(table):
            record = json.dumps(dict(zip(table.columns, row, strict=True)), default=str)
            file.write(f"{record}\n" if as_lines else f"{',' if count else ''}\n{record}")
            count += 1

    with draft.open("w", encoding="utf-8") as file:
        file.write("" if as_lines else "[")
        yield write
        file.write("" if as_lines else "\n]\n")


@contextmanager
def _parquet(draft: Path, target: Path) -> Iterator[Write]:
    arrow, parquet = (import_extra(name, "parquet", "Writing Parquet") for name in ("pyarrow", "pyarrow.parquet"))
    writer: Any = None

    def write(frame: pd.DataFrame) -> None:
        nonlocal writer
        table = _flat(frame)
        if frame.index.name == "time" and frame.index.dtype.kind in "iu":
            table = table.astype({"time": float})  # a later block may hold fractions
        block = arrow.Table.from_pandas(table, preserve_index=False, nthreads=1)
        writer = writer or parquet.ParquetWriter(draft, block.schema, use_dictionary=False)
        writer.write_table(block)

    try:
        yield write
    finally:
        if writer:
            writer.close()


@contextmanager
def _excel(draft: Path, target: Path, sheets: Mapping[str, pd.DataFrame] | None = None) -> Iterator[Write]:
    openpyxl = import_extra("openpyxl", "excel", "Writing Excel")
    tables: list[pd.DataFrame] = []

    def write(frame: pd.DataFrame) -> None:
        tables.append(_flat(frame))
        if sum(map(len, tables)) >= EXCEL_ROWS or tables[0].shape[1] > EXCEL_COLUMNS:
            raise OptionError(f"{target}: the table is too large for an Excel sheet. Write .csv or .parquet.")

    def cell(value: Any, **style: Any) -> Any:
        is_text = isinstance(value, str | list)
        if not (is_text or style):
            return value
        made = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub(" ", str(value)) if is_text else value)
        if is_text:
            made.data_type = "s"  # never a formula
        for name, setting in style.items():
            setattr(made, name, setting)
        return made

    yield write
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("lddr")
    sheet.freeze_panes, sheet.column_dimensions["A"].width = "B2", 20
    for row in chain([tables[0].columns] if tables else [], *(plain_rows(table, True) for table in tables)):
        sheet.append(list(map(cell, row)))
    top, bold = openpyxl.styles.Alignment(vertical="top", wrap_text=True), openpyxl.styles.Font(bold=True)
    for title, table in (sheets or {}).items():
        if len(table) >= EXCEL_ROWS:
            raise OptionError(f"{target}: the sheet {title!r} is too large for Excel. Lengthen the period.")
        sheet, rows = book.create_sheet(title), list(plain_rows(table, True))
        for number, (name, column) in enumerate(table.items(), 1):
            longest = (
                11 if column.dtype.kind == "f" else max((len(str(row[number - 1] or "")) for row in rows), default=0)
            )
            letter = openpyxl.utils.get_column_letter(number)
            sheet.column_dimensions[letter].width = min(max(longest, len(str(name)) + 2) + 2, _WIDEST)
        sheet.freeze_panes, sheet.auto_filter.ref = "A2", f"A1:{letter}{len(rows) + 1}"
        sheet.append([cell(name, font=bold) for name in table.columns])
        for row in rows:
            sheet.append([cell(value, alignment=top, **_number_format(value)) for value in row])
    book.save(draft)


def _number_format(value: Any) -> dict[str, str]:
    """Four digits show, and all are kept."""
    if not isinstance(value, float):
        return {}
    decimals = 3 - math.floor(math.log10(abs(value))) if value else 0
    return {"number_format": "0.0E+00" if decimals > 7 else f"#,##0.{'0' * decimals}".removesuffix(".")}


_FORMATS: dict[str, Callable[[Path, Path], AbstractContextManager[Write]]] = {
    **dict.fromkeys(["", ".csv", ".tsv", ".txt", ".gz"], _delimited),
    **dict.fromkeys([".json", ".jsonl"], _json),
    **dict.fromkeys([".parquet", ".pq"], _parquet),
    ".xlsx": _excel,
}
