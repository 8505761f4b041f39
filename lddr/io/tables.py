"""Read a table of readings."""

import os
from typing import Any

import pandas as pd


def read_table(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """A comma-separated file as a DataFrame indexed by its first column."""
    table = pd.read_csv(path, index_col=0).astype(float)
    if table.index.dtype.kind not in "iuf":
        table.index = pd.to_datetime(table.index, format="ISO8601")
    table.attrs = {"source": str(path), "notes": []}
    return table
