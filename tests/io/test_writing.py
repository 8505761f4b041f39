import csv
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
from saved_tables import assert_same, clean_table, read_quietly

import lddr
from lddr.io import writing
from lddr.io.writing import table_writer, write_table

CLEAN = clean_table(12).rename(columns={"count": "=1+1", "Level °C": '<script>, "a"'})
CLEAN.iloc[3, 1] = np.nan
INDEXES = {
    "stamps": CLEAN.index + pd.Timedelta("250ms"),
    "zoned": pd.date_range("2024-10-27", periods=12, freq="30min", tz="Europe/Berlin", name="time", unit="us"),
    "durations": pd.timedelta_range("0s", periods=12, freq="5h", name="time", unit="us"),
    "numbers": pd.Index(np.arange(12) / 2, name="time"),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("suffix", ["csv", "TSV", "csv.gz", "xlsx", "parquet"])
def test_what_is_written_in_blocks_reads_back(tmp_path, suffix, index):
    table = CLEAN.set_axis(INDEXES[index])
    with table_writer(tmp_path / f"t.{suffix}") as write:
        write(table[:5])
        write(table[5:])
    assert_same(read_quietly(tmp_path / f"t.{suffix}", timezone="Europe/Berlin" if index == "zoned" else None), table)


def test_every_float_is_written_exactly(tmp_path):
    values = np.random.default_rng(0).integers(0, 2**64, (500, 4), dtype=np.uint64).view(float)
    for last in (0.0, np.inf):
        values[-1] = last
        write_table(pd.DataFrame(values), tmp_path / "t.csv")
        rows = list(csv.reader((tmp_path / "t.csv").read_text().splitlines()))[1:]
        np.testing.assert_array_equal([[float(cell or "nan") for cell in row] for row in rows], values)


def test_formulas_stay_text(tmp_path):
    table = pd.DataFrame({"=1+1": ["@SUM(A1)", "-2+3", "plain"], "size": [-1.5, np.nan, 2]})
    for suffix in ("csv", "xlsx", "json"):
        write_table(table, tmp_path / f"t.{suffix}")
    assert (tmp_path / "t.csv").read_text() == "'=1+1,size\n'@SUM(A1),-1.5\n'-2+3,\nplain,2.0\n"
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in ["=1+1", *table["=1+1"]]]
    assert json.loads((tmp_path / "t.json").read_text())[1] == {"=1+1": "-2+3", "size": None}


def test_a_table_too_long_for_excel_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "EXCEL_ROWS", 10)
    with pytest.raises(lddr.OptionError, match="too large for an Excel sheet"):
        write_table(CLEAN, tmp_path / "t.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("character", ["\x0b", "\ufffe", "\uffff"], ids=ascii)
def test_a_character_that_xml_forbids_leaves_the_workbook_readable(tmp_path, character):
    table = pd.DataFrame({f"a{character}b": [f"c{character}d"]})
    with table_writer(tmp_path / "t.xlsx", {"more": table}) as write:
        write(table)
    assert [list(sheet.values) for sheet in openpyxl.load_workbook(tmp_path / "t.xlsx")] == [[("a b",), ("c d",)]] * 2
