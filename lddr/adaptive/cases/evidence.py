"""What recent rows say of each fault that could lie near an alarm: generalised likelihood ratios.

The residuals of a few checks over a window are jointly Gaussian, with a block-tridiagonal covariance. Once
whitened, a fault is one column of a linear regression, and its evidence is the χ² that the column removes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.adaptive.records import HISTORY_ROWS, NEVER
from lddr.adaptive.stages import Stages
from lddr.arrays import Bools, Floats, Ints

_UNCONNECTED = 1e12  # times the variance of a residual that spans a gap


class Known(NamedTuple):
    """An offset that is allowed for: of this size, give or take `std`, which is infinite if the window must say."""

    channel: int
    first: int
    until: int = NEVER
    size: float = 0.0
    std: float = np.inf
    trend: float = 0.0  # a row; `size` is then that at the present row


class Fit(NamedTuple):
    """By candidate. A candidate that the window cannot show has no evidence and an infinite `std`."""

    evidence: Floats
    size: Floats
    std: Floats
    scores: Floats  # the size in standard deviations
    columns: Floats  # whitened, and of unit length


class Window:
    """The rows from `first` to the present, and the channels of some checks."""

    def __init__(self, stages: Stages, checks: Sequence[int], first: int, known: Sequence[Known] = ()) -> None:
        plant, last = stages.plant, stages.row
        self.rows = np.arange(max(first, last - HISTORY_ROWS + 1, 0), last + 1)
        self.channels = np.array(stages.checks.channels_of(checks))
        self.place = {channel: place for place, channel in enumerate(self.channels.tolist())}
        stamps, own = plant.past_rows[self.rows % HISTORY_ROWS], plant.channels[self.channels]
        variables = self.channels[self.channels < len(plant.sensors)]
        past = plant.past[np.ix_(self.rows % HISTORY_ROWS, variables)]
        self.times = stamps["time"]
        self.values, self.variances = (np.tile(own[name], (len(self.rows), 1)) for name in ("constant", "noise"))
        self.values[:, : len(variables)], self.variances[:, : len(variables)] = past["value"], past["variance"]
        self.variances *= own["worst_closure"]
        self.is_read = past["value"] == past["reading"]
        self.is_withheld = ~self.is_read & ~np.isnan(past["reading"])
        slack = np.zeros(self.values.shape)
        slack[:, : len(variables)] = past["slack"]

        storage, late, early, integrated = (
            self._dense(getattr(stages.checks, name), checks) for name in ("storage", "late", "early", "integrated")
        )
        interval = stamps["interval"][:, None, None]
        self._now, self._before = storage - interval * late, storage + interval * early
        unconnected = np.outer(np.r_[True, stamps["after_gap"][1:]], storage.any(axis=1))
        correlation = self._dense(stages.correlation, self.channels.tolist())
        self._root = self._factor(correlation, interval * integrated * np.sqrt(slack)[:, None, :], unconnected)
        known = [each for each in known if each.channel in self.place and each.until > self.rows[0]]
        self._allow_for(known)
        # For the circumstances of another fault, a biased sensor counts only as corrected.
        for each in known:
            if each.channel < len(plant.sensors):
                during = (self.rows >= each.first) & (self.rows < each.until), self.place[each.channel]
                self.is_read[during] &= each.std < np.inf
                self.values[during] -= each.size

    def fit(self, channels: Sequence[int] | Ints, onsets: Sequence[int] | Ints | int) -> Fit:
        """Try an offset of each channel from its onset to the present."""
        whitened = self._whiten(self._signatures(channels, onsets, NEVER))
        columns = np.vstack([whitened, np.zeros((len(self._basis) - len(whitened), whitened.shape[1]))])
        columns -= self._basis @ (self._basis.T @ columns)
        length = np.sqrt(np.einsum("ij,ij->j", columns, columns))
        std = np.divide(
            1, length, out=np.full_like(length, np.inf), where=length > 1e-5 * np.linalg.norm(whitened, axis=0)
        )
        columns *= np.where(np.isfinite(std), std, 0.0)
        score = self._residual @ columns
        return Fit(score**2, score * np.where(np.isfinite(std), std, 0.0), std, score, columns)

    def shares_by_row(self, channel: int, onset: int) -> Floats:
        """Each row's share of the score of an offset."""
        shares = self._by_row(self._residual * self.fit([channel], onset).columns[:, 0]).sum(axis=1)
        return shares / shares.sum()

    def leftovers(self, channel: int, onset: int) -> Floats:
        """Row by row, the residual in an offset's direction once it is fitted. White noise gives unit variance."""
        fit = self.fit([channel, channel], [onset, self.rows[0]])
        rest, direction = (
            self._by_row(self._residual - fit.scores[0] * fit.columns[:, 0]),
            self._by_row(fit.columns[:, 1]),
        )
        length = np.linalg.norm(direction, axis=1)
        return ((rest * direction).sum(axis=1) / np.maximum(length, 1e-150))[length > 0.3 * np.median(length)]

    def _by_row(self, whitened: Floats) -> Floats:
        rows, checks, _ = self._now.shape
        return whitened[: rows * checks].reshape(rows, checks)

    def _dense(self, matrix: csr_array, rows: Sequence[int]) -> Floats:
        dense = np.zeros((len(rows), len(self.channels)))
        for number, row in enumerate(rows):
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            for channel, value in zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True):
                if channel in self.place:
                    dense[number, self.place[channel]] = value
        return dense

    def _factor(self, correlation: Floats, slack: Floats, unconnected: Bools) -> Floats:
        """The banded Cholesky factor of the residuals' covariance."""
        from scipy.linalg import cholesky_banded

        rows, checks, _ = self._now.shape
        sigma = np.sqrt(self.variances)[:, None, :]
        now, before = self._now * sigma, self._before * np.vstack([sigma[:1], sigma[:-1]])
        if np.count_nonzero(correlation) > len(correlation):
            now, before = now @ np.linalg.cholesky(correlation), before @ np.linalg.cholesky(correlation)
        sources = np.concatenate([now, before, slack], axis=2)
        tall = np.zeros((rows, 3 * checks, checks))
        tall[:, :checks] = sources @ sources.mT
        tall[:-1, checks : 2 * checks] = -before[1:] @ now[:-1].mT
        column = np.arange(checks)
        band = tall[:, np.arange(2 * checks)[:, None] + column, column].transpose(1, 0, 2).reshape(2 * checks, -1)
        diagonal = band[0].reshape(rows, checks)
        # A check among exact values has no noise at all, and then says nothing.
        diagonal[:] = np.where(diagonal > 0, diagonal * (1 + 1e-11), 1e100)
        diagonal += _UNCONNECTED * unconnected * diagonal.max(axis=0)
        return cholesky_banded(band, lower=True, check_finite=False)

    def _whiten(self, columns: Floats) -> Floats:
        from scipy.linalg.lapack import dtbtrs

        return dtbtrs(self._root, columns, uplo="L")[0] if columns.size else columns

    def _signatures(
        self, channels: Sequence[int] | Ints, first: Sequence[int] | Ints | int, until: Sequence[int] | int
    ) -> Floats:
        places = [self.place[channel] for channel in channels]
        rows = np.r_[self.rows[0] - 1, self.rows][:, None, None]
        is_on = np.broadcast_to((rows >= first) & (rows < until), (len(rows), 1, len(places)))
        signatures = self._now[:, :, places] * is_on[1:] - self._before[:, :, places] * is_on[:-1]
        return signatures.reshape(self._now.shape[0] * self._now.shape[1], len(places))

    def _allow_for(self, known: list[Known]) -> None:
        """Take known offsets out of the residuals, and remember the directions in which they are unsure."""
        for each in known:
            age = (self.rows - self.rows[-1]) * (self.rows >= each.first)
            self.values[:, self.place[each.channel]] -= each.trend * age
        previous = np.vstack([self.values[:1], self.values[:-1]])
        residual = (self._now @ self.values[:, :, None] - self._before @ previous[:, :, None]).reshape(-1, 1)
        channels, first, until, size, std, _ = ([getattr(each, name) for each in known] for name in Known._fields)
        whitened = self._whiten(np.hstack([residual, self._signatures(channels, first, until)]))
        self._residual = np.r_[whitened[:, 0] - whitened[:, 1:] @ size, np.zeros(len(known))]
        unsure = np.vstack([whitened[:, 1:], np.diag(1 / np.maximum(std, 1e-150))])
        length = np.linalg.norm(unsure, axis=0)
        basis, weights, _ = np.linalg.svd(unsure[:, length > 0] / length[length > 0], full_matrices=False)
        self._basis = basis[:, weights > 1e-6]
        self._residual -= self._basis @ (self._basis.T @ self._residual)
