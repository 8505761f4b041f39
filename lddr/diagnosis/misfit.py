"""The checks' residuals cell by cell. They show where to cut the windows, and when a change began.

Nothing here decides whether there is a change. That is left to the error model, on the windows.
"""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.diagnosis.changes import Suspect
from lddr.diagnosis.error_model import ErrorModel, Kind
from lddr.diagnosis.posterior import Posterior
from lddr.model.elimination import sparse_rows
from lddr.signals.robust import MAD_TO_SIGMA, runs

_STANDS_OUT = 5.0  # standard deviations of a Haar coefficient. A needless cut costs only time
_GLITCH = 6.0  # the same, of a jump that is booked as unaccounted. Noise gives one in 500 million cells
_LEVEL_CELLS = 4  # on either side of a level's jump, over which its noise is averaged
_ABOUT_A_JUMP = np.array([-3, -1, 0, 1, 2, 4])  # cuts that let the windows do the same
_ACROSS_A_STRETCH = 21  # cuts, for windows that show its variance
_LONG_RUN = 8  # cells, over which a level's noise has mostly cancelled
_SHIFT_HELPS = 0.7  # of a check's variance, that a moved clock must at most leave to be worth weighing


def haar(values: Floats, width: int) -> Floats:
    """At each edge of the last axis: the mean of the `width` values after it, less that of those before; else 0."""
    sums = np.cumsum(np.concatenate([0 * values[..., :1], values - values[..., :1]], axis=-1), axis=-1)
    found = np.zeros(sums.shape)
    found[..., width:-width] = (sums[..., 2 * width :] - 2 * sums[..., width:-width] + sums[..., : -2 * width]) / width
    return found


def bulk(values: Floats) -> Floats:
    """Along the last axis, the standard deviation of the bulk of values about zero, leaving exact zeros out."""
    sizes = np.sort(abs(values[..., :: (values.shape[-1] // 512) | 1]), axis=-1)
    zeros = (sizes <= 1e-10 * sizes[..., -1:]).sum(axis=-1, keepdims=True)
    middle = np.minimum((zeros + sizes.shape[-1]) // 2, sizes.shape[-1] - 1)
    return MAD_TO_SIGMA * np.take_along_axis(sizes, middle, axis=-1)[..., 0] + 1e-150


class Edge(NamedTuple):
    """Where a change may have begun or ended."""

    cells: Ints
    chances: Floats

    @property
    def likeliest(self) -> int:
        """Of equals the last, since a meter's fault cannot show before the meter runs."""
        return int(self.cells[len(self.cells) - 1 - self.chances[::-1].argmax()])


class Misfit:
    def __init__(self, errors: ErrorModel) -> None:
        self.errors, self.cells, self.checks = errors, errors.cells, errors.channels.checks
        channels, sums = errors.channels, errors.cells.sums
        residuals = channels.by_cell
        self.exposed = errors.exposed(self.cells, residuals.slopes)
        self.by_test = np.nan_to_num(residuals.values)
        self.raw = self.checks @ (self.by_test - errors.switching).T  # (checks, cells)
        self.slopes = channels.check_slopes
        doubt = sums.doubt + (channels.usual * channels.is_read * sums.unknown) ** 2
        at_edges = self.cells.edges.doubt
        self.doubt = self.slopes[:, : 2 * channels.variables].power(2) @ np.c_[doubt, at_edges[1:] + at_edges[:-1]].T
        self.floor = (1e-6 * (abs(self.checks) @ channels.flow) * self.cells.lengths.mean()) ** 2

    def explained(self, posterior: Posterior, with_changes: bool) -> Floats:
        """(cells, tests): what the standing errors, their drift and perhaps the changes add to the residuals."""
        is_lasting = np.isin(self.errors.kind, (Kind.GAIN, Kind.OFFSET, Kind.PARAMETER, Kind.LEAK))
        means = posterior.means * is_lasting[:, None]
        if posterior.windows.is_balanced:  # its gains are shares of the truth, and the cells hold readings
            gains = self.errors.of_kind(Kind.GAIN)
            means[gains] /= 1 + means[gains]
        for change in posterior.changes if with_changes else ():
            means[change.lead.source] += posterior.mean_of(change)
        return self.errors.channels.effects(self.exposed.slopes, posterior.windows.errors_of(means, self.exposed))

    def left_by(self, posterior: Posterior, with_changes: bool = True) -> Floats:
        """(checks, cells)."""
        return self.raw - self.checks @ self.explained(posterior, with_changes).T

    def effect(self, source: int, values: Floats) -> tuple[Ints, Floats]:
        """The checks that a source reaches, and what it adds to them if it has these `values` at the cells' edges."""
        channels, loads = self.errors.channels, self.errors.loads(self.exposed, np.array([source]))
        by_test: dict[int, Floats] = {}
        for channel, now, before in zip(*loads[1:], strict=True):
            for entry in np.flatnonzero(channels.entries[1] == channel).tolist():
                test, error = int(channels.entries[0, entry]), now * values[1:] + before * values[:-1]
                by_test[test] = by_test.get(test, 0.0) + self.exposed.slopes[:, entry] * error
        weights = self.checks[:, list(by_test)]
        reached = np.flatnonzero(np.diff(weights.indptr))
        return reached, weights[reached] @ np.reshape(list(by_test.values()), (len(by_test), len(values) - 1))

    def cuts(self, left: Floats, most: int) -> Ints:
        """The edges at which some check steps, or its running sum jumps, most plainly first."""
        from scipy.ndimage import maximum_filter1d, uniform_filter1d

        lengths, count = self.cells.lengths, left.shape[1]
        rates, found = left / lengths * lengths.mean(), list[tuple[float, Ints]]()
        is_taken = np.zeros((len(left), count + 1), dtype=bool)

        def peaks(coefficients: Floats, width: int, about: Ints) -> None:
            scores = abs(coefficients) / np.maximum(bulk(coefficients), np.sqrt(self.floor))[:, None]
            for check in np.flatnonzero(scores.max(axis=1) > _STANDS_OUT).tolist():
                own = scores[check] * ~maximum_filter1d(is_taken[check], 2 * width - 1)
                edges = np.flatnonzero(
                    (own > _STANDS_OUT) & (scores[check] == maximum_filter1d(scores[check], 2 * width - 1))
                )
                is_taken[check, edges] = True
                # A change that lasts matters more than a cell that is as far out.
                found.extend((own[edge] * width**0.5, edge + about) for edge in edges.tolist())

        for width in (2**octave for octave in range(int(np.log2(count / 4)))):
            peaks(haar(rates, width), width, np.zeros(1, dtype=int))
        if count > 8 * _LEVEL_CELLS:
            is_dynamic = (
                np.diff(self.slopes[:, self.errors.channels.variables : 2 * self.errors.channels.variables].indptr) > 0
            )
            jumps = haar(np.cumsum(left, axis=1), _LEVEL_CELLS) * is_dynamic[:, None]
            trend = uniform_filter1d(jumps, 16 * _LEVEL_CELLS + 1)
            is_taken[:] = False
            peaks(jumps - trend, _LEVEL_CELLS, _ABOUT_A_JUMP)
        found += self._erratic(left)
        found.sort(key=lambda each: -each[0])
        edges = dict.fromkeys(edge for _, about in found[: 4 * most] for edge in about.tolist() if 0 < edge < count)
        return np.array(list(edges)[:most], dtype=int)

    def _erratic(self, left: Floats) -> list[tuple[float, Ints]]:
        """For each check, cuts across the stretch in which it scatters most beyond its usual, if that stands out."""
        scores = left - np.median(left, axis=1, keepdims=True)
        squares = scores**2 / (
            np.minimum(scores**2, (_STANDS_OUT * bulk(scores)[:, None]) ** 2).mean(axis=1, keepdims=True)
            + self.doubt
            + self.floor[:, None]
        )
        sums, best = (
            np.pad(np.cumsum(squares.clip(max=_STANDS_OUT**2), axis=1), ((0, 0), (1, 0))),
            np.zeros((3, len(left))),
        )
        for width in (
            round(_LONG_RUN * 2 ** (half / 2)) for half in range(1, int(2 * np.log2(left.shape[1] / 4 / _LONG_RUN)))
        ):
            means = (sums[:, width:] - sums[:, :-width]) / width
            mean = means.max(axis=1).clip(1)
            found = np.array([width * (mean - 1 - np.log(mean)), means.argmax(axis=1), np.full(len(left), width)])
            best = np.where(found[0] > best[0], found, best)
        return [
            (score, np.linspace(first, first + width, _ACROSS_A_STRETCH).round().astype(int))
            for score, first, width in best.T
            if score > 2 * _STANDS_OUT**2
        ]

    def glitches(self, posterior: Posterior) -> Floats:
        """(cells, balances): the squares of the jumps in a check's running sum that are far beyond all its noise.

        Each is too small, or they are too many, to be changes. Left to the sensors' noise, they would move totals.
        """
        from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d

        channels, cells, width = self.errors.channels, self.cells, 2 * _LEVEL_CELLS + 1
        found = np.zeros((len(cells.steps), channels.tests))
        left, bare = self.left_by(posterior), self.left_by(posterior, with_changes=False)
        declared = cells.sums.noise * self.errors.is_declared
        modelled = (
            self.slopes[:, : channels.variables].power(2) @ (declared + cells.sums.holds + 3 * cells.sums.jumps).T
        )
        modelled = width * uniform_filter1d(modelled + self.doubt + (left - bare) ** 2, width + 2).clip(0)
        for check, residuals in enumerate(left if len(cells.steps) > 8 * width else ()):
            # Medians pass over an amount that is only booked early or late.
            running = np.cumsum(residuals - median_filter(residuals, 8 * width + 1, mode="mirror"))
            medians = np.pad(median_filter(running, width, mode="nearest"), _LEVEL_CELLS + 1, "edge")
            jumps = (medians[width + 1 :] - medians[: -width - 1]) ** 2
            is_far = jumps > _GLITCH**2 * (bulk(np.sqrt(jumps)) ** 2 + modelled[check] + width * self.floor[check])
            for first, stop in runs(maximum_filter1d(is_far, 3)).tolist():
                test, weight = max(
                    sparse_rows(self.checks[[check]])[0].items(), key=lambda each: abs(each[1]) * channels.flow[each[0]]
                )
                squares = residuals[first:stop] ** 2
                found[first:stop, test] += jumps[first:stop].max() * squares / (squares.sum() + 1e-300) / weight**2
        return found[:, : len(channels.balances)]

    def evidence(self, left: Floats, suspect: Suspect) -> tuple[Floats, Floats]:
        """By edge, for the suspect's size from there on: its log likelihood, and the one that it should reach.

        `left` holds the change still.
        """
        errors, count, size = self.errors, left.shape[1], suspect.size
        checks, effect = self.effect(suspect.source, np.full(count + 1, size))
        width = min(_LONG_RUN, max(count // 4, 1))
        variance = bulk(haar(left[checks], width)) ** 2 * width / 2 + self.floor[checks]
        weights = 1 / (variance[:, None] + self.doubt[checks])
        if errors.kind[suspect.source] == Kind.OFFSET and errors.channels.is_state[errors.owner[suspect.source]]:
            jump = size * self.slopes[checks][:, [errors.channels.variables + errors.owner[suspect.source]]].toarray()
            seen = haar(np.cumsum(left[checks], axis=1), min(_LEVEL_CELLS, width))
            fit = (jump * (seen - jump / 2) / (bulk(seen) ** 2 + self.floor[checks])[:, None]).sum(axis=0)
            return fit, 0 * fit
        fit, expected = ((weights * effect * each).sum(axis=0) for each in (left[checks] - effect / 2, effect / 2))
        fit = np.r_[np.cumsum(fit[::-1])[::-1], 0]
        # A level's noise enters each edge's fit once, so average over the cells that the change needs to match it.
        blur = np.min(bulk(np.diff(left[checks])) / (abs(effect).mean(axis=1) + 1e-300), initial=_LONG_RUN)
        if (reach := int(blur)) and self.slopes[checks][:, errors.channels.variables :].count_nonzero():
            padded = np.pad(fit, reach, "reflect", reflect_type="odd")
            fit = np.convolve(padded, np.ones(2 * reach + 1) / (2 * reach + 1), "valid")
        flows = np.unique(self.slopes[checks][:, : errors.channels.variables].indices)
        if errors.kind[suspect.source] != Kind.STOPPED and (
            errors.is_snapshot[flows].all()
            if errors.kind[suspect.source] == Kind.LEAK
            else errors.is_snapshot[errors.owner[suspect.source] % len(errors.is_snapshot)]
        ):
            fit[:-1] = (fit[:-1] + fit[1:]) / 2  # the first wrong snapshot is half of the cell that it ends
        return fit, np.r_[0, np.cumsum(expected)]

    def lags(self, left: Floats) -> list[tuple[int, float, Floats]]:
        """The flows whose clock, if moved, would close a check far better. Each has its lag and its excess by cell."""
        cells, channels, count = self.cells, self.errors.channels, left.shape[1]
        rates, lengths, found = left / cells.lengths, cells.lengths, []
        # Real movement obeys the balance, so a check that moves in step with nothing has no late clock.
        is_moving = (
            rates.var(axis=1) > 2 * bulk(np.diff(rates, 2)) ** 2 / 6 if count > 16 else np.zeros(len(left), bool)
        )
        pairs, best = (
            self.slopes[np.flatnonzero(is_moving)][:, : channels.variables].tocoo(),
            dict[int, tuple[float, float]](),
        )
        for check, variable, slope in zip(np.flatnonzero(is_moving)[pairs.row], pairs.col, pairs.data, strict=True):
            if self.errors.is_noisy[variable]:
                share, shift = _best_shift(rates[check], slope * cells.sums.value[:, variable] / lengths)
                best[variable] = min(best.get(variable, (_SHIFT_HELPS, 0.0)), (share, shift))
        for variable, (_, shift) in best.items():
            lag, values = shift * lengths.mean(), cells.sums.value[:, variable]
            # A value that is held is late by half of that time, which is no mistake in the model.
            moves = cells.sums.holds[:, variable].sum() / (np.diff(values / lengths) ** 2 @ lengths[1:] ** 2 + 1e-300)
            if abs(lag) > 1.5 * self.errors.interval * (1 + moves) ** 0.5:
                running = np.r_[0, np.cumsum(values)]
                moved = cells.times + lag
                beyond = (moved - cells.times[0]).clip(max=0) * values[0] / lengths[0] + (moved - cells.times[-1]).clip(
                    0
                ) * values[-1] / lengths[-1]
                found.append((int(variable), lag, values - np.diff(np.interp(moved, cells.times, running) + beyond)))
        return found


def _best_shift(residual: Floats, term: Floats) -> tuple[float, float]:
    """The least share of the residual's variance that is left once its term is moved earlier, and by how many cells."""
    from scipy.fft import irfft, next_fast_len, rfft

    count = len(term)
    reach, rest, term = count // 4, residual - term, term - term.mean()
    padded, rest, size = np.pad(term, reach, "edge"), rest - rest.mean(), next_fast_len(count + 2 * reach)
    products = irfft(rfft(padded, size) * rfft(rest, size).conj(), size)[: 2 * reach + 1]
    squares = np.r_[0, np.cumsum(padded**2)]
    left = rest @ rest + 2 * products + squares[count:] - squares[:-count]
    # A signal that repeats itself fits as well a period later, so prefer the least shift.
    at = int((left * (1 + 0.1 * abs(np.arange(-reach, reach + 1)) / reach))[1:-1].argmin()) + 1
    # A clock is late throughout. A shift that helps in one stretch alone has only fitted some step, and one that helps
    # only beyond the rows that still overlap has pushed a step off the record's end.
    overlap = np.arange(abs(at - reach), count - abs(at - reach))
    for part in np.array_split(overlap, 2):
        if np.var(rest[part] + padded[at + part]) > _SHIFT_HELPS**0.5 * np.var(residual[part]):
            return 1.0, 0.0
    below, least, above = left[at - 1 : at + 2]
    between = np.clip((below - above) / (2 * (below + above - 2 * least) + 1e-300), -0.5, 0.5)
    return least / (left[reach] + 1e-300), at - reach + between * (abs(between) > 0.15)  # else it is noise
