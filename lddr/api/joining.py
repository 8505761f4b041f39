"""Put the readings of a further table, which has times of its own, into the rows of the first.

A row stands for the interval that ends at its stamp, so a reading goes to the first row that is not before it.
"""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats, Ints

_COARSER = 1.5  # times the rows' interval: a mean over more than this is no single row's


class Series(NamedTuple):
    """One tag's readings, in order of time and with no blank."""

    times: Floats
    values: Floats


def snapshots(series: Series, edges: Floats, is_held: bool) -> Floats:
    """By row, the latest reading in its interval. `edges` are the opening, and then the rows' times.

    Where the next reading follows within the next row, a signal that is not held is read off the line between the two.
    """
    rows, latest = _latest(series.times, edges)
    found, following = np.full(len(edges) - 1, np.nan), np.minimum(latest + 1, len(series.times) - 1)
    is_dense = series.times[following] <= np.r_[edges, np.inf][rows + 2]
    found[rows] = np.where(is_dense & (not is_held), np.interp(edges[rows + 1], *series), series.values[latest])
    return found


def counter_reads(series: Series, edges: Floats) -> Floats:
    """A read is moved to its row's stamp along the line to the next read, so the rise between reads is kept.

    The first row takes the line's value too, so that a counter's total covers the rows' whole span.
    """
    rows, latest = _latest(series.times, np.r_[-np.inf, edges[1:]])
    found, following = np.full(len(edges) - 1, np.nan), np.minimum(latest + 1, len(series.times) - 1)
    is_reset = series.values[following] < 0.5 * series.values[latest]
    found[rows] = np.where(is_reset, series.values[latest], np.interp(edges[rows + 1], *series))
    if series.times[-1] > edges[-1] > series.times[0] and not (len(rows) and is_reset[-1]):
        found[-1] = np.interp(edges[-1], *series)
    return found


def means(series: Series, starts: Floats, edges: Floats) -> tuple[Floats, bool]:
    """Of readings that are each a mean from one of `starts` on. Also gives whether they are coarser than the rows.

    If so, each filled row has the mean since the one before it, as a composite does.
    """
    lengths = series.times - starts
    is_coarse = bool(np.median(lengths) > _COARSER * np.median(np.diff(edges)))
    rows = np.arange(len(edges) - 1)
    if is_coarse:  # one that ends after the last row may still cover that row
        rows = np.unique(_latest(np.where(starts < edges[-1], series.times.clip(max=edges[-1]), np.inf), edges)[0])
    cuts, knots = np.r_[edges[0], edges[rows + 1]], np.c_[starts, series.times].ravel()

    def between_cuts(amounts: Floats) -> Floats:
        running = np.cumsum(np.c_[0 * amounts, amounts])
        return np.diff(np.interp(cuts, knots, running))

    found, covered = np.full(len(edges) - 1, np.nan), between_cuts(lengths)
    is_covered = covered > 1e-6 * np.diff(cuts)
    found[rows[is_covered]] = between_cuts(lengths * series.values)[is_covered] / covered[is_covered]
    return found, is_coarse


def _latest(times: Floats, edges: Floats) -> tuple[Ints, Ints]:
    """The rows that hold any of `times`, and the position of the latest in each."""
    rows = np.searchsorted(edges, times) - 1
    latest = np.flatnonzero((np.diff(rows, append=len(edges)) > 0) & (rows >= 0) & (rows < len(edges) - 1))
    return rows[latest], latest
