"""Share the posterior's errors out among the periods, so that each closes its balances and all add up.

A *piece* is the part of a period that lies in one window. It has that window's gains and faults, and its share of the
window's noise. What its residuals δ then still miss by is noise that cancels within the window. It is given to the
channels by least squares,

    ε ← ε + V Gᵀ (G V Gᵀ)⁻¹ δ,

with the window's variances V and slopes G. These are the same for any periods, so days add up to their month.
"""

from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import splu

from lddr.arrays import Bools, Floats, Ints
from lddr.diagnosis.account import Account
from lddr.diagnosis.error_model import STANDING, VAGUE, Exposed, Kind, Loads
from lddr.diagnosis.recorder import Recorded

_JITTER = 1e-14  # of the diagonal, for tests that repeat others. Two more rounds remove what it leaves
_COVER = 3.0  # times its chance: a 95% margin then reaches any suspect that has a chance of one in ten


class Closure:
    """Of one window."""

    def __init__(self, slopes: csr_array, variances: Floats) -> None:
        self.slopes, self.variances = slopes, variances
        covariance = slopes @ diags_array(variances) @ slopes.T
        self._scale = 1 / np.sqrt(covariance.diagonal())[:, None]
        scaled = covariance.multiply(self._scale).multiply(self._scale.T) + _JITTER * diags_array(
            np.ones(len(self._scale))
        )
        self._factor = splu(csc_array(scaled), "MMD_AT_PLUS_A", diag_pivot_thresh=0) if len(self._scale) else None

    def _solve(self, columns: Floats) -> Floats:
        return self._scale * self._factor.solve(self._scale * columns) if self._factor else columns

    def errors(self, misses: Floats) -> Floats:
        """(channels, pieces), that explain `misses` (tests, pieces)."""
        found = np.zeros((len(self.variances), misses.shape[1]))
        for _ in range(3):
            found += self.variances[:, None] * (self.slopes.T @ self._solve(misses - self.slopes @ found))
        return found

    def left_in(self, weights: Floats) -> Floats:
        """How much of each channel's error is left in the sums `weights` (channels, sums), once they are closed."""
        for _ in range(2):
            weights = weights - self.slopes.T @ self._solve(self.slopes @ (self.variances[:, None] * weights))
        return weights


class Books:
    """The periods' sums, and their errors. `recorded` has the rows of `account`, cut at the periods' ends."""

    def __init__(self, account: Account, recorded: Recorded) -> None:
        self.account, self.channels, self.posterior = account, account.channels, account.posterior
        windows, count = account.windows, account.channels.variables
        is_window_edge = np.zeros(len(recorded.is_cell_edge), dtype=bool)
        is_window_edge[np.flatnonzero(recorded.is_cell_edge)[windows.cuts]] = True
        is_period_edge = recorded.is_period_edge.copy()
        is_period_edge[[0, -1]] = True
        is_kept = is_window_edge | is_period_edge
        self.pieces, self.is_window_edge = recorded.pieces.cut_at(is_kept), is_window_edge[is_kept]
        self.cuts = np.flatnonzero(is_period_edge[is_kept])
        self.record, self.window_cuts = self.pieces.cut_at(self.cuts), np.flatnonzero(self.is_window_edge)
        self.window_of, self.period_of = (
            np.cumsum(edges[is_kept])[:-1] - 1 for edges in (is_window_edge, is_period_edge)
        )
        self.residuals = self.channels.residuals(self.pieces)
        self.exposed = self._exposed()
        self.loads = self._loads()

        means, open_means = self.posterior.means.copy(), np.zeros(self.posterior.means.shape)
        means[account.errors.of_kind(Kind.SLACK)] = 0
        named_means = np.zeros(means.shape)
        for change in account.changes:
            (named_means if account.is_confirmed(change) else open_means)[change.lead.source] += self.posterior.mean_of(
                change
            )
        errors, named = self._errors(means), self._errors(named_means)
        # A suspect that is not confirmed moves no total: its effect is booked on the balances.
        gaps = self.channels.effects(self.residuals.slopes, self._errors(open_means))[:, : len(self.channels.balances)]
        leaks = slice(self.channels.first_leak, self.channels.first_slack)
        errors[:, self.channels.first_leak + self.channels.balances] += gaps
        self.term_values, closing = self._closed(errors + named)
        self.errors = self.by_period(errors + named + closing)  # (periods, channels)
        self.losses, self.unaccounted = (
            (self.channels.loss_weights @ each[:, leaks].T).T
            for each in (self.errors, self.by_period(errors + closing))
        )
        has_gap = np.zeros((len(gaps), len(account.model.balances)))
        running = np.pad(np.cumsum(account.errors.glitches > 0, axis=0), ((1, 0), (0, 0)))
        cells = np.searchsorted(account.errors.cells.times, self.pieces.times)
        has_gap[:, self.channels.balances] = (gaps != 0) | (np.diff(running[cells], axis=0) > 0)
        self.has_gap: Bools = (abs(self.channels.loss_weights) @ self.by_period(has_gap).T).T > 0

        loads, at_start = self.loads, (means + named_means)[:, 0]
        first = -np.bincount(loads.channels, loads.before[:, 0] * at_start[loads.sources], self.channels.count)
        stocks = np.cumsum(np.r_[first[None], self.errors][:, count : 2 * count], axis=0)
        self.stocks = self.record.edges.value - stocks  # (periods + 1, variables)

    def by_period(self, by_piece: Floats) -> Floats:
        return np.add.reduceat(by_piece, self.cuts[:-1])

    @cached_property
    def closures(self) -> list[Closure]:
        account, channels, posterior, windows = self.account, self.channels, self.posterior, self.account.windows
        loads, sums, lengths = windows.loads, windows.record.sums, windows.record.lengths[:, None]
        own = posterior.diagonals[loads.sources] * (account.errors.kind[loads.sources] != Kind.SLACK)[:, None]
        variances = np.zeros((channels.count, len(lengths)))
        np.add.at(variances, loads.channels, loads.now**2 * own[:, 1:] + loads.before**2 * own[:, :-1])
        variances, count = variances.T.copy(), channels.variables
        variances[:, :count] += sums.jumps
        variances[:, count : 2 * count] += sums.doubt / lengths**2  # a gap in a level may lie inside the window
        leaks, flow = account.errors.of_kind(Kind.LEAK), channels.flow[: len(channels.balances)]
        rough = np.delete(posterior.weights[leaks], STANDING, axis=1).sum(axis=1)
        variances[:, channels.first_leak + channels.balances] += lengths**2 * (
            rough + account.is_open[channels.balances] * (VAGUE * flow) ** 2
        )
        # Only where nothing else can give way does a test stay open.
        variances[:, channels.first_slack :] = (1e-12 * lengths * channels.flow) ** 2
        slopes = windows.residuals.slopes
        return [Closure(channels.matrix(slopes[window]), own) for window, own in enumerate(variances)]

    @cached_property
    def inner_variances(self) -> Floats:
        """(pieces, channels): of the errors in a piece that its window's posterior says nothing of."""
        loads, kinds, variances = (
            self._whole_loads,
            self.account.errors.kind,
            np.zeros((self.channels.count, len(self.window_of))),
        )
        own = self._diagonals[loads.sources]
        is_inner = ~self.is_window_edge
        at_edges = loads.now**2 * own[:, 1:] * is_inner[1:] + loads.before**2 * own[:, :-1] * is_inner[:-1]
        within = own[:, 1:] * (1 - self._shares[loads.sources])
        is_summed = np.isin(kinds[loads.sources], (Kind.NOISE, Kind.MISS))[:, None]
        np.add.at(
            variances, loads.channels, np.where(is_summed, within, at_edges * loads.before.any(axis=1, keepdims=True))
        )
        return variances.T

    @cached_property
    def doubts(self) -> Floats:
        """(periods, channels): the variance of open suspects, and of moves between snapshots that all meters miss."""
        account, channels, windows = self.account, self.channels, self.account.windows
        doubts = np.zeros(self.errors.shape)
        doubts[:, : channels.variables] = self.record.sums.jumps
        for change in account.changes:
            if account.is_confirmed(change):
                continue
            for suspect, chance, course in account.courses(change):
                means = np.zeros(self.posterior.means.shape)
                means[suspect.source] = course
                if account.errors.kind[suspect.source] != Kind.LEAK:
                    errors = windows.errors_of(means, self.exposed)
                    gaps = self.by_period(channels.effects(self.residuals.slopes, errors))[:, : len(channels.balances)]
                    doubts[:, : channels.first_leak] += (
                        min(_COVER * chance, 1) * self.by_period(errors)[:, : channels.first_leak] ** 2
                    )
                    doubts[:, channels.first_leak + channels.balances] += chance * gaps**2
        return doubts

    def _exposed(self) -> Exposed:
        """The gains multiply the readings, less the piece's share of its window's correction."""
        windows, sums = self.account.windows, self.pieces.sums
        exposed, whole = self.account.errors.exposed(self.pieces, self.residuals.slopes), windows.record
        levels = (windows.exposed.levels - whole.edges.value)[np.cumsum(self.is_window_edge) - 1] * self.is_window_edge[
            :, None
        ]
        if not self.account.errors.is_linear:
            return exposed._replace(volumes=sums.point, levels=exposed.levels + levels)
        volumes = (windows.exposed.volumes - whole.sums.value)[self.window_of] * self._share_of_window(sums.running)
        return exposed._replace(volumes=exposed.volumes + volumes, levels=exposed.levels + levels)

    def _share_of_window(self, values: Floats) -> Floats:
        """Of `values` (pieces, …), or of the time where a window has none."""
        times = np.broadcast_to(self.pieces.lengths[:, None], values.shape)
        wholes, lengths = (np.add.reduceat(each, self.window_cuts[:-1])[self.window_of] for each in (values, times))
        return np.divide(values, wholes, out=times / lengths, where=wholes > 0)

    @cached_property
    def _diagonals(self) -> Floats:
        """As `Posterior.diagonals`, were the pieces windows."""
        sources, groups, profiles = self.account.errors.diagonals(self.exposed)
        found = np.zeros((len(self.account.errors.kind), len(self.pieces.times)))
        np.add.at(found, sources, self.posterior.variances[groups, None] * profiles)
        return found

    @cached_property
    def _shares(self) -> Floats:
        errors, weights = self.account.errors, self._diagonals[:, 1:].copy()
        sums = errors.of_kind(Kind.NOISE)
        weights[sums[~self.channels.is_read[errors.owner[sums]]]] = self.pieces.lengths  # all of it is "error"
        return self._share_of_window(weights.T).T

    @cached_property
    def _whole_loads(self) -> Loads:
        is_used = self.posterior.weights.sum(axis=1) + self.posterior.diagonals.sum(axis=1) > 0
        is_used[[change.lead.source for change in self.account.changes]] = True
        return self.account.errors.loads(self.exposed, np.flatnonzero(is_used))

    def _loads(self) -> Loads:
        """Of the pieces, on their windows' slots."""
        loads, kinds = self._whole_loads, self.account.errors.kind[self._whole_loads.sources]
        now, before = loads.now.copy(), loads.before.copy()
        is_summed = np.isin(kinds, (Kind.NOISE, Kind.MISS, Kind.SLACK))
        now[is_summed] = self._shares[loads.sources[is_summed]]
        is_at_edges = np.isin(kinds, (Kind.EDGE, Kind.TRANSIT, Kind.SHARED)) & before.any(axis=1)
        now[is_at_edges] *= self.is_window_edge[1:]
        before[is_at_edges] *= self.is_window_edge[:-1]
        return loads._replace(now=now, before=before)

    @cached_property
    def slots(self) -> tuple[Ints, Ints]:
        return self.account.windows.slots(self.pieces.times)

    def _errors(self, means: Floats) -> Floats:
        return self.account.windows.errors_of(means, self.exposed, self.loads)

    def _closed(self, errors: Floats) -> tuple[Floats, Floats]:
        """The terms' totals by period, and the further errors that close each piece."""
        channels, terms, whole = self.channels, self.channels.terms, self.account.windows.residuals
        misses = np.nan_to_num(self.residuals.values - channels.effects(self.residuals.slopes, errors))
        closing = np.zeros(errors.shape)
        for closure, first, stop in zip(self.closures, self.window_cuts[:-1], self.window_cuts[1:], strict=True):
            closing[first:stop] = closure.errors(misses[first:stop].T).T
        term, channel = terms.entries
        moves = (
            self.residuals.terms.slopes * errors[:, channel] + whole.terms.slopes[self.window_of] * closing[:, channel]
        )
        by_term = csr_array((np.ones(len(term)), (term, np.arange(len(term)))), (terms.count, len(term)))
        return self.by_period(self.residuals.terms.values - (by_term @ moves.T).T), closing
