"""Reduce any number of rows to as many as a screen can show, and lose no spike."""

import numpy as np

from lddr.arrays import Floats

Points = tuple[Floats, Floats]  # times and values; a value is NaN where there is a gap


class Peaks:
    """The largest value of each series in each bucket of rows, with its time. Negate a series for its smallest.

    A bucket's width doubles whenever there would be too many, so memory is flat, and the outcome does not
    depend on where the blocks are cut. `companions` more values of the same row are kept beside each peak.
    """

    def __init__(self, series: int, most_buckets: int, companions: int = 0) -> None:
        self.rows, self.width = 0, 1
        self._values = np.full((series, most_buckets + most_buckets % 2), -np.inf)
        self._beside = np.zeros((1 + companions, *self._values.shape))  # the time, then the companions

    def add(self, times: Floats, values: Floats, *companions: Floats) -> None:
        """Take the next block: `times` (rows,), and the others (series, rows). What is not finite is a gap."""
        while self.rows + len(times) > self.width * self._values.shape[1]:
            self._merge_pairs()
        values, beside = np.where(np.isfinite(values), values, -np.inf), [times[None], *companions]
        head = min(-self.rows % self.width, len(times))  # the rows that fill the open bucket
        tail = len(times) - (len(times) - head) % self.width
        for start, stop in ((0, head), (head, tail), (tail, len(times))):
            if stop > start:
                self._fill(values[:, start:stop], [each[:, start:stop] for each in beside])

    def points(self, series: int) -> Points:
        times, values = self.table(series)[:2]
        return times, values

    def table(self, series: int) -> Floats:
        """(2 + companions, buckets): the times, the peaks, then the companions."""
        used = -(-self.rows // self.width)
        values, beside = self._values[series, :used], self._beside[:, series, :used]
        return np.vstack([beside[0], np.where(np.isinf(values), np.nan, values), beside[1:]])

    def _fill(self, values: Floats, beside: list[Floats]) -> None:
        """Take whole buckets, or part of one."""
        count = values.shape[1]
        width = min(self.width, count)
        buckets = values.reshape(len(values), count // width, width)
        rows = buckets.argmax(axis=2) + np.arange(0, count, width)
        peaks = np.take_along_axis(values, rows, axis=1)
        place = np.s_[:, self.rows // self.width : self.rows // self.width + buckets.shape[1]]
        better = (peaks > self._values[place]) | (self.rows % self.width == 0)
        np.copyto(self._values[place], peaks, where=better)
        for kept, new in zip(self._beside, beside, strict=True):
            np.copyto(kept[place], np.take_along_axis(new, rows, axis=1), where=better)
        self.rows += count

    def _merge_pairs(self) -> None:
        second = self._values[:, 1::2] > self._values[:, ::2]
        for array in (self._values, *self._beside):
            array[:, : second.shape[1]] = np.where(second, array[:, 1::2], array[:, ::2])
        self._values[:, second.shape[1] :] = -np.inf
        self.width *= 2


class Extremes:
    """The lowest and highest value of each series in each bucket, which is all that a line chart shows of it."""

    def __init__(self, series: int, most_buckets: int, companions: int = 0) -> None:
        self.lows, self.highs = Peaks(series, most_buckets, companions), Peaks(series, most_buckets, companions)

    def add(self, times: Floats, values: Floats, *companions: Floats) -> None:
        self.lows.add(times, -values, *companions)
        self.highs.add(times, values, *companions)

    def line(self, series: int) -> Points:
        times, values = in_order(*self.tables(series))[:2]
        return times, values

    def tables(self, series: int) -> tuple[Floats, Floats]:
        """Of the lows and of the highs, as `Peaks.table` gives them."""
        lows = self.lows.table(series)
        lows[1] *= -1
        return lows, self.highs.table(series)


def in_order(*tables: Floats) -> Floats:
    """The columns of tables whose first row is the time: in order of time, and each time once."""
    joined = np.hstack(tables)
    return joined[:, np.unique(joined[0], return_index=True)[1]]


class Means:
    """The mean of each series over groups of rows. They come from running sums, which no cut between blocks alters."""

    def __init__(self, series: int, most: int) -> None:
        self._sums, self._samples = np.zeros((2 * series, 1)), Samples(2 * series, most)

    def add(self, times: Floats, values: Floats) -> None:
        is_known = np.isfinite(values)
        steps = np.vstack([np.where(is_known, values, 0), is_known])
        sums = np.cumsum(np.hstack([self._sums, steps]), axis=1)[:, 1:]
        self._samples.add(times, sums)
        self._sums = sums[:, -1:].copy()

    def groups(self, series: int) -> Points:
        """The times at which the groups meet, and the mean between each two."""
        edges, (sums, counts) = self._samples.points(slice(series, None, len(self._sums) // 2))
        return edges, np.diff(sums) / np.where(np.diff(counts) > 0, np.diff(counts), np.nan)


class Samples:
    """Every so many rows of each series, and the last. The stride doubles whenever there would be too many."""

    def __init__(self, series: int, most: int) -> None:
        self.rows, self.stride, self._most = 0, 1, most
        self._kept, self._last = np.empty((2, 1 + series, 0))

    def add(self, times: Floats, values: Floats) -> None:
        while self.rows + len(times) > self.stride * self._most:
            self._kept, self.stride = self._kept[:, ::2], 2 * self.stride
        block = np.vstack([times, values])
        self._kept = np.hstack([self._kept, block[:, -self.rows % self.stride :: self.stride]])
        self.rows += len(times)
        self._last = block[:, len(times) - bool((self.rows - 1) % self.stride) :].copy()

    def points(self, series: slice) -> Points:
        return np.r_[self._kept[0], self._last[0]], np.hstack([self._kept[1:][series], self._last[1:][series]])
