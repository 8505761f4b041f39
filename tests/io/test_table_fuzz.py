"""Damaged files are read or refused, and never crash the reader or change a row that was not touched."""

import random

import numpy as np
import pytest
from saved_tables import clean_table, long_form

import lddr

CLEAN = clean_table(14)
SAMPLES = [
    CLEAN.to_csv(),
    CLEAN.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y %H:%M"),
    CLEAN.reset_index(drop=True).rename_axis("time").to_csv(sep="\t"),
    long_form(CLEAN[:5]).assign(quality="Good").to_csv(index=False),
    CLEAN.tz_localize("UTC").to_csv(),
    CLEAN.to_csv(date_format="%H:%M:%S"),
]
PIECES = [*',;\t"\n\r .-:/+eE09\x00é', "", "nan", "1e999", "9" * 400, "Z", "24:00", "time", "\n\n", "True"]
OPTIONS = [{}, {}, {}, {"sort": True}, {"timezone": "Europe/Berlin"}, {"resample": "1000d"}, {"header_row": 2}]


def damaged(text, chance):
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(text) + 1) if chance.random() < 0.7 else chance.randrange(60)
        text = text[:at] + chance.choice(PIECES) + text[at + chance.choice([0, 0, 1, 1, 5, 40, 10**4]) :]
    return text


@pytest.mark.parametrize("seed", range(3))
def test_damaged_text_is_read_or_refused(read, seed):
    chance, outcomes = random.Random(seed), set()
    for _ in range(50):
        try:
            table = read(damaged(chance.choice(SAMPLES), chance), **chance.choice(OPTIONS))
        except lddr.LddrError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert table.index.is_monotonic_increasing
            assert table.index.is_unique
            assert not np.isinf(table.to_numpy(float)).any()
    assert outcomes == {"read", "refused"}


def test_damage_to_one_row_changes_no_other(read):
    chance, compared = random.Random(0), 0
    for _ in range(60):
        lines, row = chance.choice(SAMPLES[:2]).splitlines(), chance.randrange(len(CLEAN))
        lines[row + 1] = damaged(lines[row + 1], chance)
        try:
            table = read("\n".join(lines) + "\n")
        except lddr.DataError:
            continue
        others, compared = CLEAN.drop(CLEAN.index[row]), compared + 1
        np.testing.assert_allclose(table.loc[others.index, others.columns], others)
    assert compared > 10


@pytest.mark.parametrize("save", ["to_parquet", "to_excel"])
def test_damaged_binary_files_are_read_or_refused(read, tmp_path, save):
    getattr(CLEAN, save)(tmp_path / "saved.xlsx")
    chance, content, refused = random.Random(0), (tmp_path / "saved.xlsx").read_bytes(), 0
    for _ in range(20):
        at = chance.randrange(4, len(content))
        try:
            read(content[:at] + chance.randbytes(8) + content[at + 8 :])
        except lddr.DataError:
            refused += 1
    assert refused
