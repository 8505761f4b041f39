"""Delimiters, encodings, headers and numbers."""

import csv
import gzip
import io
import re

import numpy as np
import pytest
from saved_tables import assert_same, clean_table, notes, read_quietly

import lddr
from lddr.io.reading import delimited

CLEAN = clean_table()
TEXT = CLEAN.to_csv(lineterminator="\n")
HEADER, BODY = TEXT.split("\n", 1)


def respelt(spell, **options):
    return CLEAN.map(spell).to_csv(**options)


ORDINARY = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "utf-32": TEXT.encode("utf-32"),
    "cp1252": TEXT.encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "blank lines": TEXT.replace("\n", "\n\n"),
    "no last line end": TEXT.strip(),
    "nuls after a power cut": TEXT + "\x00" * 300,
    "dos end mark": TEXT + "\x1a",
    "tabs": CLEAN.to_csv(sep="\t"),
    "bars": CLEAN.to_csv(sep="|"),
    "spaces": '  time   "FT 101"  "Level °C" count\n' + BODY.replace(",", "   "),
    "semicolons": CLEAN.to_csv(sep=";"),
    "decimal commas": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal commas": CLEAN.to_csv(decimal=","),
    "declared delimiter": "sep=~\n" + CLEAN.to_csv(sep="~"),
    "all quoted": CLEAN.to_csv(quoting=csv.QUOTE_ALL),
    "thousands commas": respelt("{:,}".format),
    "thousands points": respelt(lambda x: f"{x:,}".translate(str.maketrans(",.", ".,")), sep=";"),
    "thousands spaces": respelt(lambda x: f"{x:,}".translate(str.maketrans(",.", "\u202f,")), sep=";"),
    "thousands apostrophes": respelt(lambda x: f"{x:,}".replace(",", "’"), sep=";"),
    "exponents": respelt("{:.8E}".format),
    "typographic minus": respelt(lambda x: str(x).replace("-", "−")),
    "trailing minus": respelt(lambda x: f"{-x}-" if x < 0 else x),
    "brackets": respelt(lambda x: f"({-x})" if x < 0 else x),
    "units in cells": respelt("{} m3/h".format),
    "padded": TEXT.replace(",", " , "),
    "title": "Daily report, plant 1\n\n" + TEXT,
    "title with commas over semicolons": "Report, plant 1\nUnit 2, north\n" + CLEAN.to_csv(sep=";", decimal=","),
    "export details": "Site,North\nFrom,2024-03-05 20:00\nTo,2024-03-07 01:30\nInterval,1800\n\n" + TEXT,
    "group names": ",Inputs,,Outputs\n" + TEXT,
    "units row": f"{HEADER}\n,m3/h,°C,-\n{BODY}",
    "descriptions row": f"{HEADER}\n,Feed flow,Tank level,Pulses\n{BODY}",
    "empty columns": "".join(f",{line},,\n" for line in TEXT.splitlines()),
    "a delimiter ends each row": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "rows of delimiters": TEXT + ",,,\n" * 40,
    "totals": TEXT + "Total,1,2,3\nMean,1,2,3\n",
    "two exports joined": CLEAN[:30].to_csv() + "\ufeff" + CLEAN[28:].to_csv(),
    "row numbers first": CLEAN.reset_index().to_csv(),
    "time last": CLEAN.assign(time=CLEAN.index).to_csv(index=False),
    "unnamed time": CLEAN.rename_axis(None).to_csv(),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(read, name):
    assert_same(read(ORDINARY[name]), CLEAN)


def test_a_clean_file_has_no_notes_and_an_awkward_one_warns(tmp_path, recwarn):
    (tmp_path / "a.csv").write_text(TEXT, encoding="utf-8")
    assert lddr.read_table(tmp_path / "a.csv").attrs == {"source": str(tmp_path / "a.csv"), "notes": []}
    assert not recwarn
    with pytest.warns(lddr.LddrWarning, match="line 62 and 1 more: left out at the end, since 'Total'"):
        lddr.read_table(io.StringIO(ORDINARY["totals"]))


def test_text_is_missing_and_counted_by_tag(read):
    cells = ["Bad Input", "I/O Timeout", "Comm Fail", "#N/A", "inf", "-Infinity", "1e999", "<LOD", "1_0", "Error 404"]
    table = read("time,a,b\n0,1.5,\n" + "".join(f"{n + 1},{cell},2\n" for n, cell in enumerate(cells)))
    assert table["a"].dropna().tolist() == [1.5]
    assert "a 10 ('Bad Input')" in notes(table)
    assert "b " not in notes(table).partition("missing:")[2]


def test_a_unit_on_some_cells_only_is_not_dropped(read):
    assert read("time,a\n0,900\n1,1.2k\n2,950\n")["a"].dropna().tolist() == [900, 950]


def test_a_nul_does_not_cut_a_number_short(read):
    assert read("time,a,b\n0,12\x0034,1\n1,5,1\n")["a"].dropna().tolist() == [5]


def test_placeholders_are_pointed_out_and_can_be_declared(read):
    text = "time,a\n0,1.5\n1,-9999\n"
    assert "--missing" in notes(read(text))
    assert read(text, missing=-9999)["a"].dropna().tolist() == [1.5]


@pytest.mark.parametrize(
    ("text", "mark", "first"),
    [
        ("time;a\n0;1.234\n1;2.345\n", ",", 1234),
        ('time,a\n0,"1,234"\n1,"2,345"\n', ".", 1234),
        ("time\ta\n0\t1.012\n1\t987\n", ",", 1012),
        ("time\ta\n0\t1,012\n1\t1,987\n", ",", 1.012),
    ],
)
def test_a_mark_that_may_be_either_needs_the_option(read, text, mark, first):
    with pytest.raises(lddr.DataError, match=r"line 2: .*--decimal"):
        read(text)
    assert read(text, decimal=mark)["a"].iloc[0] == first


def test_a_late_cell_settles_the_decimal_mark(read):
    text = "time;a\n" + "".join(f"{n};1.234\n" for n in range(300))
    assert read(text + "300;0,5\n")["a"].iloc[[0, -1]].tolist() == [1234, 0.5]
    assert read(text + "300;0.5\n")["a"].iloc[[0, -1]].tolist() == [1.234, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("time,a\n", "no row"),
        ("a\n\n,1", "columns are empty"),
        ("0,1.5,2\n1,1.5,2\n", "Add a row that names the columns"),
        ("time;a\n0;1,5\n1;2,5\n2;3.5\n", r"line 4: '3.5' has a decimal point.*--decimal"),
        ("time,a,b\n0,1,2\n1,1,5,2\n", "line 3: it has 4 cells, but the header has 3"),
        ("time,a,b\n0,1,5,2,5\n1,1,5,2,5\n", "line 2: it has 5 cells"),
        ('time,a,b\n0,1,2\n1,"1,2\n2,1,2\n3,1",2\n4,1,2\n', "line 3: a quote"),
        ("time,a\n0,1\n,2\n2,3\n", "line 3: it has readings but no time"),
        ("time,a\n0,1\n#####,2\n2,3\n", "line 3: '#####' is not a time"),
        ("<html><table><tr><td>1</td></tr></table>", "not a table"),
        (bytes(range(256)) * 4, "not text|not a table"),
        (b"PK\x03\x04 and then nothing", "damaged"),
        (b"PAR1 and then nothing", "damaged"),
        (gzip.compress(TEXT.encode(), mtime=0)[:200], "cannot be read"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_bad_file_is_refused_by_name(read, content, message):
    with pytest.raises(lddr.DataError, match=message) as refusal:
        read(content)
    assert "data.csv" in str(refusal.value)


def test_short_rows_are_noted_and_a_cut_row_is_left_out(read):
    table = read("time,a,b\n0,1,2\n1,3\n2,5,6\n3,71")
    np.testing.assert_array_equal(table, [[1, 2], [3, np.nan], [5, 6]])
    assert re.search(r"line 3: fewer cells.*\n.*line 5: left out", notes(table))


def test_comments_may_hold_delimiters_and_line_ends(read):
    table = read('time,remark,a\n0,"pump; on,\nvalve shut",1.5\n1,a;b,2.5\n2,c;d,3.5\n')
    assert table["a"].tolist() == [1.5, 2.5, 3.5]


def test_another_code_page_is_noted_and_can_be_named(read):
    content = "time,Přítok\n0,1\n".encode("cp1250")
    assert "--encoding" in notes(read(content))
    assert list(read(content, encoding="cp1250")) == ["Přítok"]


def test_the_header_row_can_be_named(read):
    assert list(read("time,Feed,Drain\n,FT1,FT2\n0,1,2\n", header_row=2)) == ["FT1", "FT2"]


def test_repeated_and_numeric_names_stay_as_they_are(read):
    assert list(read("time,101,a,a\n0,1,2,3\n1,1,2,3\n")) == ["101", "a", "a"]


def test_an_endless_line_is_refused(read, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE", 1000)
    with pytest.raises(lddr.DataError, match="line 2: it is longer than 1,000 characters"):
        read("time,a\n" + "1," * 2000)


def test_an_absent_file_is_named_with_its_neighbour(tmp_path):
    (tmp_path / "export.csv").touch()
    with pytest.raises(lddr.DataError, match=r"no such file. Did you mean 'export.csv'"):
        read_quietly(tmp_path / "exprot.csv")


@pytest.mark.parametrize(
    "options",
    [
        {"timezone": "Mars/Olympus"},
        {"timezone": "../x"},
        {"encoding": "hex"},
        {"decimal": ";"},
        {"date_order": "ydm"},
        {"delimiter": "::"},
        {"header_row": 0},
        {"resample": "soon"},
        {"resample": "5"},
        {"resample": "1us"},
        {"missing": "Bad"},
        {"on_change": "FT 102"},
        {"time_format": "%Q"},
        {"time_format": "weeks"},
        {"dayfirst": True},
    ],
    ids=str,
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(lddr.OptionError, match=next(iter(options)).replace("_", "-")):
        read(TEXT, **options)
