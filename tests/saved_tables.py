"""A clean table of readings, and helpers that save and read it."""

import warnings

import numpy as np
import pandas as pd

from lddr.io.tables import read_table


def clean_table(rows=60, start="2024-03-05 20:00", step="30min"):
    random = np.random.default_rng(0)
    columns = {
        "FT 101": (1200 + 300 * random.standard_normal(rows)).round(2),
        "Level °C": random.standard_normal(rows).round(3),
        "count": random.integers(0, 5000, rows).astype(float),
    }
    return pd.DataFrame(columns, pd.date_range(start, periods=rows, freq=step, name="time", unit="us"))


def long_form(table):
    return table.reset_index().melt("time", var_name="tag")


def read_quietly(path, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return read_table(path, **options)


def notes(table):
    return "\n".join(table.attrs["notes"])


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_freq=False, rtol=1e-14, check_column_type=False)
