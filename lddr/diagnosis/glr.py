"""Generalised likelihood ratio tests on the history of a few checks.

The rows are gathered into windows, short near a suspected onset and long far from it. With r the checks' residuals
summed over each window, Σ their covariance and c a fault's signature,

    size = cᵀ Q r / cᵀ Q c,    variance = 1 / cᵀ Q c,    χ² = size² / variance,

where Q is Σ⁻¹ with the nuisance terms projected out: the standing errors, within their priors, and the known faults.
Σ has the sensors' white noise, each reading of a level in two windows, and the slow noise that each check has shown.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpotrf, dtbtrs, dtrtrs

from lddr.arrays import Bools, Floats, Ints
from lddr.diagnosis import history as past
from lddr.diagnosis.watch import Watch
from lddr.signals.wavelets.spectrum import TIME_CONSTANTS

_SHARED_COLOUR = 0.7  # of slow noise, the share that is taken to be the sensors' own, and so common to their checks
_BEFORE = np.array([1, 2, 3, 5, 8, 12, 20, 32, 56, 100])  # rows from an onset, where windows start
_AFTER = np.array([0, 1, 2, 3, 4, 6, 8, 12, 18, 28, 44, 70, 110])
_MOST_RESIDUALS = 480  # in all, which bounds the time of a test


class Profile(NamedTuple):
    """Errors of some channels, window by window. Each array is (errors, windows)."""

    channels: Ints
    total: Floats  # integrated over the window
    end: Floats  # in its last row


class Test(NamedTuple):
    """By signature."""

    chi2: Floats
    size: Floats
    std: Floats
    directions: Floats  # (residuals, signatures) whitened, of unit length


class Mask(NamedTuple):
    """Rows in which a channel is not to be trusted."""

    channel: int
    first: int
    end: int
    size: float


class Windows:
    """The history of `checks`, with finer windows about `onset` and with edges at the rows in `marks`."""

    edges: Ints
    channels: Ints
    storage: Floats  # (checks, channels)
    flow: Floats
    _bridging: Floats | float = 0.0  # (windows, checks), a variance

    def __init__(self, watch: Watch, checks: Sequence[int], onset: int, marks: Iterable[int] = ()) -> None:
        self._lay_out(watch, checks)
        places, rows = past.axis(watch.row + 1)
        wanted = _wanted_edges(rows[0], onset, rows[-1], _MOST_RESIDUALS // len(checks), bool(watch.prior_std.any()))
        entry_of = np.maximum(rows[:-1].searchsorted([*wanted.tolist(), *marks], "right") - 1, 0)
        bounds, stored = np.array(sorted({*entry_of.tolist(), len(places)})), watch.monitor.history
        starts, lasts = bounds[:-1], places[bounds[1:] - 1]
        self.edges = rows[bounds]  # (windows + 1,) in rows
        entries: Floats = stored.channels.take(self.channels, axis=1)
        self.total, self.running, self._spread = np.add.reduceat(entries[places, :, : past.SUMMED], starts).T
        self.value, self._variance, self.is_running = entries[lasts, :, past.SUMMED :].T
        self.duration = np.add.reduceat(stored.stamps[places, past.DURATION], starts)
        self._last_length = stored.stamps[lasts, past.LAST_LENGTH]
        self.residuals = np.add.reduceat(stored.residuals[:, self.checks][places], starts)  # (windows, checks)
        if stored.gated.size:
            self._bridge(*np.add.reduceat(stored.gated[places[:, None], self.checks], starts).transpose(2, 0, 1))

    def _bridge(self, explained: Floats, unexplained: Floats, held: Floats, stretches: Floats) -> None:
        """Where a check held for part of a window, that part stands for the whole, with the variance that it has.

        A level's noise enters at both ends of each stretch.
        """
        is_partial = np.isnan(self.residuals) & (held > 0)
        factor = np.divide(self.duration[:, None], held, out=np.ones(held.shape), where=is_partial)
        self.residuals = np.where(is_partial, explained + factor * unexplained, self.residuals)
        flows, levels = self._spread.T @ self.flow.T**2, self._variance.T @ self.storage.T**2
        self._bridging = is_partial * ((factor - 1) * flows + 2 * (stretches + 1) * factor**2 * levels)

    def _lay_out(self, watch: Watch, checks: Sequence[int]) -> None:
        self.watch, self.checks = watch, list(checks)
        self.channels = np.array(watch.checks.channels_of(checks))
        self.place = {channel: place for place, channel in enumerate(self.channels.tolist())}
        self.storage, self.flow, self._early = np.zeros((3, len(checks), len(self.channels)))
        for number, check in enumerate(checks):
            terms = watch.tests.terms_of(check)
            at = self.channels.searchsorted(terms["channel"])
            self.storage[number, at], self._early[number, at] = terms["storage"], terms["early"]
            self.flow[number, at] = terms["late"] + terms["early"]

    @cached_property
    def _at_end(self) -> Floats:
        """(windows, checks, channels): the weight of a window's last reading."""
        return self.storage + self._last_length[:, None, None] * self._early

    @cached_property
    def takes_offset(self) -> Floats:
        """(channels, windows): 1 where an offset would be in a window's last reading, as a level's always is."""
        return np.where(np.any(self.storage.T, axis=1, keepdims=True), 1.0, self.is_running)

    def share_from(self, onsets: Ints | int) -> tuple[Floats, Bools]:
        """For each onset, the share of each window that lies after it, and whether its last row does."""
        after = np.maximum(self.edges[1:] - np.asarray(onsets).reshape(-1, 1), 0)
        return np.minimum(after / (self.edges[1:] - self.edges[:-1]), 1.0), after > 0

    def signatures(self, profile: Profile) -> Floats:
        """(residuals, errors): what each error adds to the residuals."""
        at = self.channels.searchsorted(profile.channels)
        ends = self._at_end.T[at] * profile.end[:, None, :]  # (errors, checks, windows)
        columns = ends - self.flow.T[at, :, None] * profile.total[:, None, :]
        columns[:, :, 1:] -= ends[:, :, :-1]
        return columns.mT.reshape(len(at), self.residuals.size).T

    def standing_signatures(self, prior_std: Floats) -> Floats:
        """Of the standing errors, each at one standard deviation."""
        if not prior_std.any():
            return np.empty((self.residuals.size, 0))
        columns: dict[int, Floats] = {}
        held = (each for channel in self.place for each in self.watch.sensitivities_of[channel])
        near = [each for each in held if prior_std[each.place]]
        total, end = np.zeros((2, len(near), len(self.duration)))
        for number, each in enumerate(near):
            own = self.place[each.channel]
            total[number], end[number] = each.constant * self.running[own], each.constant * self.is_running[own]
            for variable, slope in each.slopes.items():
                if variable in self.place:
                    total[number] += slope * self.total[self.place[variable]]
                    end[number] += slope * self.value[self.place[variable]]
        channels = np.array([each.channel for each in near], dtype=int)
        for each, column in zip(near, self.signatures(Profile(channels, total, end)).T, strict=True):
            columns[each.place] = columns.get(each.place, 0.0) + prior_std[each.place] * column
        return np.array(list(columns.values())).reshape(len(columns), self.residuals.size).T

    def white_covariance(self, masks: Iterable[Mask] = ()) -> tuple[Floats, Floats]:
        """Blocks (checks, checks) of Σ: each window's own, and each later one's with the window before it.

        The sources of white noise in a window are each channel's last reading, and the sum of its others.
        """
        checks, length = len(self.checks), self._last_length[:, None]
        spread, variance = self._spread.T.copy(), self._variance.T.copy()
        rest = np.maximum(spread - length**2 * variance, 0.0)
        for mask in masks:
            during = (self.edges[1:] > mask.first) & (self.edges[:-1] < mask.end)
            place, square = self.place[mask.channel], 100 * mask.size**2
            rest[during, place] += square * self.duration[during] ** 2
            variance[during, place] += square
        handed_on = self._at_end * np.sqrt(variance)[:, None, :]
        last = handed_on - self.flow * (length * np.sqrt(variance))[:, None, :]
        own = last @ last.mT + (self.flow * rest[:, None, :]) @ self.flow.T
        own += np.asarray(self._bridging)[..., None] * np.eye(checks)
        own[1:] += handed_on[:-1] @ handed_on[:-1].mT
        return own, -handed_on[:-1] @ last[:-1].mT

    def slow_covariance(self) -> Floats | None:
        """First-order noise of time constant τ and unit long-run variance has integrals whose covariance is the mixed
        second difference of −(τ exp(−|t| / τ) + |t|) / 2, over the windows' edges.

        Returns (windows, checks, windows, checks), or None if no check has shown any.
        """
        excess = self.watch.monitor.noise.spectra["excess"][self.checks]
        if not excess.any():
            return None
        white, rows = self.watch.white_noise(self.channels), np.diff(self.edges)
        share = np.maximum(self.running.T / self.duration[:, None], 0.01)
        scale = (self.duration / rows)[:, None] * np.sqrt((share * white) @ self.flow.T**2)
        common = (self.flow * white) @ self.flow.T
        length = np.sqrt(np.diag(common)) + 1e-300
        common = _SHARED_COLOUR * common / length / length[:, None] + (1 - _SHARED_COLOUR) * np.eye(len(length))
        levels = np.flatnonzero(excess.any(axis=0))
        tau, apart = (
            np.where(levels, TIME_CONSTANTS[levels], 1e-9)[:, None, None],
            abs(self.edges[:, None] - self.edges),
        )
        in_time = -0.5 * np.diff(np.diff(tau * np.expm1(-apart / tau) + apart, axis=1), axis=2)
        root = np.sqrt(excess[:, levels].T)
        slow = np.tensordot(in_time, root[:, :, None] * common * root[:, None, :], (0, 0)).transpose(0, 2, 1, 3)
        return slow * scale[:, :, None, None] * scale


class Whitened:
    """Windows with their covariance factored. Without slow noise it is a band, which is far quicker."""

    def __init__(self, windows: Windows, masks: Iterable[Mask] = ()) -> None:
        self.windows = windows
        (own, between), slow = windows.white_covariance(masks), windows.slow_covariance()
        variance = np.einsum("wcc->wc", own) + (0.0 if slow is None else np.einsum("wcwc->wc", slow))
        is_blank = np.isnan(windows.residuals) | ~(variance > 0)
        is_blank[0] |= windows.storage.any(axis=1)  # there is no level to start from
        self._kept, self._is_band = np.flatnonzero(~is_blank), slow is None
        lower = _as_band(own, between, self._kept) if slow is None else _as_dense(own, between, slow, self._kept)
        diagonal = lower[0] if self._is_band else np.einsum("ii->i", lower)
        for ridge in (1e-11, 1e-7, 1e-3, 1e3):  # checks may repeat each other
            diagonal[:] = variance[~is_blank] * (1 + ridge)
            self._root, failed = dpbtrf(lower, lower=1) if self._is_band else dpotrf(lower, lower=1, clean=0)
            if not failed:
                break
        self.window_of, self.check_of = np.divmod(self._kept, len(windows.checks))
        self.residuals = self.whiten(windows.residuals.reshape(-1, 1))[:, 0]

    def whiten(self, columns: Floats) -> Floats:
        kept = columns[self._kept]
        if not kept.size:
            return kept
        return (dtbtrs(self._root, kept, uplo="L") if self._is_band else dtrtrs(self._root, kept, lower=1))[0]

    def given(self, standing: Floats, free: Floats) -> "Fit":
        return Fit(self, standing, free)


class Fit:
    """The residuals once the nuisance terms are fitted: `standing` with unit priors, and `free` with none."""

    def __init__(self, whitened: Whitened, standing: Floats, free: Floats) -> None:
        self.whitened, self.windows, priors = whitened, whitened.windows, standing.shape[1]
        columns = whitened.whiten(np.hstack([standing, free]))
        length = _lengths(columns[:, priors:])
        prior = np.concatenate([np.ones(priors), 1e-6 * length + (length == 0)])
        self._basis: Floats
        self._basis, triangle = np.linalg.qr(np.vstack([columns, np.diag(prior)])) if len(prior) else (columns, columns)
        self.residuals = self._without_nuisance(whitened.residuals[:, None])[:, 0]
        # −2 log of the marginal likelihood, up to a constant.
        self.cost = float(self.residuals @ self.residuals + 2 * np.log(abs(np.diag(triangle)[:priors])).sum())

    def test(self, signatures: Floats) -> Test:
        whitened = self.whitened.whiten(signatures)
        columns = self._without_nuisance(whitened)
        length = _lengths(columns)
        is_seen = length > 1e-5 * _lengths(whitened)
        inverse = 1 / np.where(is_seen, length, np.inf)
        score = self.residuals @ columns * inverse
        return Test(score**2, score * inverse, np.where(is_seen, inverse, np.inf), columns * inverse)

    def together(self, signatures: Floats) -> tuple[Floats, Floats]:
        """The sizes of several faults at once, and their covariance."""
        test = self.test(signatures)
        std = np.where(np.isfinite(test.std), test.std, 0.0)
        inverse = np.linalg.inv(test.directions.T @ test.directions + 1e-9 * np.eye(len(std)))
        return inverse @ (self.residuals @ test.directions) * std, inverse * std * std[:, None]

    def overdispersion(self, direction: Floats, onset: int, checks: Sequence[int]) -> float:
        """By how much these checks exceed their variance once a fault is fitted: overall, or since its onset."""
        squares = (self.residuals - (self.residuals @ direction) * direction)[: len(self.whitened.window_of)] ** 2
        is_own = np.array([check in checks for check in self.windows.checks])[self.whitened.check_of]
        squares, since = squares[is_own], squares[is_own & (self.windows.edges[1:][self.whitened.window_of] > onset)]
        return max(1.0, *(part.sum() / (len(part) + 2 * np.sqrt(2 * len(part)) + 1) for part in (squares, since)))

    def _without_nuisance(self, whitened: Floats) -> Floats:
        if not self._basis.size:
            return whitened
        columns = np.concatenate([whitened, np.zeros((self._basis.shape[1], whitened.shape[1]))])
        return columns - self._basis @ (self._basis.T @ columns)


def _as_dense(own: Floats, between: Floats, slow: Floats, kept: Ints) -> Floats:
    """The lower triangle of Σ, for the residuals that are kept."""
    at = np.arange(len(own))
    slow[at, :, at] += own
    slow[at[1:], :, at[:-1]] += between
    return slow.reshape(own[..., 0].size, -1)[kept][:, kept]


def _as_band(own: Floats, between: Floats, kept: Ints) -> Floats:
    """The same as LAPACK stores a band: entry (d, j) is Σ[j + d, j]."""
    windows, checks, _ = own.shape
    downwards = np.zeros((windows, checks, 2 * checks + 1))  # each column from its window's first row, then a zero
    downwards[:, :, :checks], downwards[:-1, :, checks:-1] = own.mT, between.mT
    rows = kept.take(np.arange(len(kept))[:, None] + np.arange(2 * checks), mode="clip")
    below = np.minimum(rows - (kept - kept % checks)[:, None], 2 * checks)
    return downwards.take(kept[:, None] * (2 * checks + 1) + below).T


def _lengths(columns: Floats) -> Floats:
    return np.sqrt(np.vecdot(columns.T, columns.T))


def _wanted_edges(first: int, onset: int, end: int, windows: int, is_calibrating: bool) -> Ints:
    """Even windows follow the flows' starts and stops, which tell gains from offsets."""
    spare = max(windows - len(_BEFORE) - len(_AFTER), 8)
    after = np.linspace(onset, end, min(spare // (1 + is_calibrating), 2 + (end - onset) // 6), endpoint=False)
    before = onset - np.geomspace(16, max(onset - first, 16), spare // 2 if is_calibrating else 5)
    ends = first, first + 1, end - 2, end - 1
    edges = np.concatenate([ends, onset - _BEFORE, before, onset + _AFTER, after]).astype(int)
    return edges[(edges >= first) & (edges < end)]
