"""Blocks of readings on their way through the reader."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lddr.arrays import Floats, Ints


@dataclass(frozen=True, slots=True)
class Rows:
    times: Floats
    values: Floats  # (rows, columns)
    lines: Ints

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, which: Any) -> "Rows":
        return Rows(self.times[which], self.values[which], self.lines[which])


def concatenate(blocks: Iterable[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*((b.times, b.values, b.lines) for b in blocks), strict=True)))


def recut(blocks: Iterable[Rows], unfinished: Callable[[Rows], int]) -> Iterator[Rows]:
    """The same rows, cut so that those from `unfinished(block)` on go with the next block."""
    held: Rows | None = None
    for block in blocks:
        if held is not None:
            cut = unfinished(held)
            if cut:
                yield held[:cut]
            block = concatenate([held[cut:], block])
        held = block
    if held is not None:
        yield held


def last_run(keys: Floats) -> int:
    """Where the run of equal keys at the end starts."""
    changes = np.flatnonzero(keys != keys[-1])
    return int(changes[-1]) + 1 if changes.size else 0


def latest_known(values: Floats) -> Ints:
    """For each cell, the row of the latest in its column that is not blank; -1 if there is none."""
    return np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(len(values))[:, None]), axis=0)


def latest_of_runs(values: Floats, keys: Floats) -> tuple[Ints, Floats]:
    """For each run of equal keys: its last row, and each column's latest cell in it that is not blank."""
    ends = np.flatnonzero(np.diff(keys, append=np.inf))
    rows = latest_known(values)[ends]
    return ends, np.where(rows > np.r_[-1, ends[:-1]][:, None], np.take_along_axis(values, rows, axis=0), np.nan)
