"""The error model in plain dense algebra, which shares none of the product's: C = Σ L K Lᵀ, and then numpy.

Residuals are stacked by test, and by window within each test.
"""

from functools import cached_property
from itertools import pairwise

import numpy as np

from lddr.diagnosis.channels import Channels
from lddr.diagnosis.error_model import ErrorModel
from lddr.diagnosis.posterior import Posterior, Region
from lddr.diagnosis.recorder import Recorder
from lddr.diagnosis.windows import Windows


def recorded(model, data, period_edges=(), blocks=1, **options):
    """The rows of `data`, handed over in so many `blocks`, or in those that begin at these rows."""
    edges, rows = np.array(period_edges, dtype=float), data.reindex(columns=model.names).to_numpy()
    recorder = Recorder(model, lambda begin, end: edges[(edges > begin) & (edges <= end)], **options)
    for block in filter(len, np.array_split(np.arange(len(rows)), blocks)):
        recorder.add(data.index.to_numpy(float)[block], rows[block], rows[block])
    return recorder.recorded()


def errors_of(model, data):
    found = recorded(model, data)
    return ErrorModel(Channels(found.terms, found.cells), found.cells)


def posterior_of(errors, cuts, variances=None, changes=(), tests=None):
    region = Region(Windows(errors, np.array(cuts)), np.arange(errors.channels.tests) if tests is None else tests)
    return Posterior(region, errors.limits[0] if variances is None else variances, changes)


def two_diagonals(now, before):
    """(stretches, slots), from e to now[j] e[j + 1] + before[j] e[j]."""
    return np.eye(len(now), len(now) + 1, 1) * now[:, None] + np.eye(len(now), len(now) + 1) * before[:, None]


class Dense:
    """Takes from a posterior only what defines it: the windows, the tests, the variances and the changes."""

    def __init__(self, posterior):
        windows, variances, tests = posterior.windows, posterior.variances, posterior.region.tests
        errors, count, slots = windows.errors, len(windows.errors.kind), len(windows.cuts)
        self.windows, self.variances = windows, variances

        # Each part is its source, its group, and its covariance at a unit variance.
        self.parts = [(int(s), int(g), weight * windows.kernels[int(k)]) for s, g, k, weight in errors.parts.T]
        self.parts += zip(
            windows.diagonal_sources, windows.diagonal_groups, map(np.diag, windows.diagonals), strict=True
        )
        self.healthy = np.zeros((count, slots, slots))
        for source, group, unit in self.parts:
            self.healthy[source] += variances[group] * unit
        self.K = self.healthy.copy()
        for change in posterior.changes:
            size, walk, scatter = change.kernels(windows.cuts, windows.record.times)
            self.K[change.lead.source] += size + change.varying[0] * walk + change.varying[1] * scatter

        self.feeds = np.zeros((count, errors.channels.count, slots - 1, slots))  # from sources to channels
        for source, channel, now, before in zip(*windows.loads, strict=True):
            self.feeds[source, channel] += two_diagonals(now, before)
        G = np.array([errors.channels.matrix(slopes).toarray()[tests] for slopes in windows.residuals.slopes])
        self.L = np.einsum("jtc,scjk->stjk", G, self.feeds).reshape(count, -1, slots)
        self.r = windows.residuals.values[:, tests].T.ravel()
        self.C = (self.L @ self.K @ self.L.mT).sum(axis=0)

    @cached_property
    def inverse(self):
        scale = np.sqrt(np.outer(self.C.diagonal(), self.C.diagonal()))
        return np.linalg.inv(self.C / scale) / scale

    @property
    def log_likelihood(self):
        """Without its constant."""
        return -(self.r @ self.inverse @ self.r + np.linalg.slogdet(self.C)[1]) / 2

    @cached_property
    def rho(self):
        return self.L.mT @ (self.inverse @ self.r)

    @cached_property
    def Q(self):
        return self.L.mT @ self.inverse @ self.L

    def moments(self, functionals):
        """The posterior mean and covariance of the sums `functionals` (sums, sources, slots) of the sources' values."""
        loads = np.einsum("sij,nsj->nsi", self.K, functionals)
        with_residuals = np.einsum("sri,nsi->nr", self.L, loads)
        gain = with_residuals @ self.inverse
        return gain @ self.r, np.einsum("msi,nsi->mn", functionals, loads) - gain @ with_residuals.T

    def left_by_source(self, functional):
        """The variance that each source's own errors leave in the estimate of one such sum."""
        gain = np.einsum("sri,sij,sj->r", self.L, self.K, functional) @ self.inverse
        left = functional - gain @ self.L
        return np.einsum("si,sij,sj->s", left, self.K, left)

    def totals(self, channels, windows=slice(None)):
        """The functionals of these channels' errors, summed over some windows."""
        return self.feeds[:, channels, windows].sum(axis=2).transpose(1, 0, 2)


class RowByRow:
    """From first principles, for a linear plant whose flows are means: each reading has its noise, gain and offset.

    Readings are stacked by row, and by variable within each row. `cuts` are rows.
    """

    def __init__(self, model, data):
        self.model, self.readings, self.lengths = model, data[list(model.names)].to_numpy(), np.diff(data.index)
        rows, count = self.readings.shape
        sigmas = model.column("sigma")
        self.covariance = np.kron(np.eye(rows), model.correlation_matrix() * np.outer(sigmas, sigmas))
        for variable, own in zip(model.variables, np.eye(count), strict=True):
            gain = (self.readings * own).ravel() * variable.gain_accuracy / 1.96
            offset = np.tile(own, rows) * variable.offset_accuracy / 1.96
            self.covariance += np.outer(gain, gain) + np.outer(offset, offset)

    def total(self, first, last):
        """(variables, readings): each one's time integral from the row `first` to the row `last`."""
        weights = np.zeros(len(self.readings))
        weights[first + 1 : last + 1] = self.lengths[first:last]
        return np.kron(weights, np.eye(self.readings.shape[1]))

    def design(self, cuts):
        """(residuals, readings): what comes in, less what goes out and what is stored."""
        form, picks, ones = self.model.linear, np.eye(len(self.readings)), np.eye(self.readings.shape[1])
        by_window = [
            form.flow @ self.total(first, last) - form.storage @ np.kron(picks[last] - picks[first], ones)
            for first, last in pairwise(cuts)
        ]
        return np.stack(by_window, axis=1).reshape(-1, self.readings.size)
