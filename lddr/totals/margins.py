"""How sure a period's totals are.

A total errs by a sum Σ fᵀ e of the sources' errors, less what the posterior knows of that. With K as a source's prior
covariance, b = Σ L K f as the sum's covariance with the residuals, and C as theirs, its variance is

    Σ fᵀ K f − bᵀ C⁻¹ b.

To that come the noise within a window that a period's end cuts, and the doubt of the suspects that are not confirmed.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.diagnosis.error_model import Kind
from lddr.totals.books import Books

Quantity = Mapping[int, Floats]  # a weighted sum of totals: by channel, its weight in each period

_PERIODS_AT_ONCE = 512
_VALUES_AT_ONCE = 2_000_000


class Margins:
    def __init__(self, books: Books) -> None:
        self.books, self.posterior, self.channels = books, books.posterior, books.channels
        order = np.argsort(books.loads.channels, kind="stable")
        self._feeds = np.split(order, np.searchsorted(books.loads.channels[order], np.arange(1, self.channels.count)))
        self._prior = lru_cache(256)(self.posterior.prior_of)
        self._is_split = np.diff(books.window_cuts)[books.window_of] > 1  # by piece

    def variances(self, quantities: Sequence[Quantity]) -> Floats:
        """(periods, quantities)."""
        books, count = self.books, len(self.books.cuts) - 1
        found = np.zeros((count, len(quantities)))
        for column, quantity in enumerate(quantities):
            for first in range(0, count, _PERIODS_AT_ONCE):
                periods = range(first, min(first + _PERIODS_AT_ONCE, count))
                functionals = self._functionals(quantity, periods)
                loads = {source: self._prior(source) @ each for source, each in functionals.items()}
                prior = sum((functionals[source] * load).sum(axis=0) for source, load in loads.items())
                known = sum(
                    (each**2).sum(axis=0)
                    for each in self.posterior.factor.whiten(self.posterior.region.by_test(loads)).values()
                )
                found[periods, column] = np.clip(prior - known, 0, None)
            found[:, column] += sum(books.doubts[:, channel] * weights**2 for channel, weights in quantity.items())

        is_steady = np.array(
            [all((each == each[0]).all() for each in quantity.values()) for quantity in quantities], dtype=bool
        )
        for window in np.unique(books.window_of[self._is_split]).tolist():
            pieces = np.arange(*books.window_cuts[window : window + 2])
            for some, columns in [
                (pieces, is_steady),
                *((np.array([piece]), ~is_steady) for piece in pieces if not is_steady.all()),
            ]:
                periods = books.period_of[some]
                for chosen, left in self._left(quantities, np.flatnonzero(columns), window, periods[0]):
                    found[np.ix_(periods, chosen)] += books.inner_variances[some] @ left**2
        return found

    def covariance(self, quantities: Sequence[Quantity], period: int) -> Floats:
        books, count = self.books, len(quantities)
        by_source: dict[int, dict[int, Floats]] = {}
        for column, quantity in enumerate(quantities):
            for source, functional in self._functionals(quantity, range(period, period + 1)).items():
                by_source.setdefault(source, {})[column] = functional[:, 0]
        found, vectors = np.zeros((count, count)), np.zeros((*self.posterior.alpha.shape, count))
        for source, by_column in by_source.items():
            columns, functionals = list(by_column), np.array(list(by_column.values())).T
            loads = self._prior(source) @ functionals
            found[np.ix_(columns, columns)] += functionals.T @ loads
            for test, vector in self.posterior.region.by_test({source: loads}).items():
                vectors[test][:, columns] += vector
        for known in self.posterior.factor.whiten(dict(enumerate(vectors))).values():
            found -= known.T @ known
        weights = self._weights(quantities, np.arange(count), period)
        found += weights.T @ (books.doubts[period, :, None] * weights)
        for piece in self._split_pieces(period):
            left = books.closures[books.window_of[piece]].left_in(weights)
            found += left.T @ (books.inner_variances[piece, :, None] * left)
        return found

    def contributions(self, quantity: Quantity, period: int) -> dict[str, float]:
        """By meter, parameter and balance: the variance that its errors leave in a quantity."""
        books, posterior, errors = self.books, self.posterior, self.books.account.errors
        functionals = self._functionals(quantity, range(period, period + 1))
        vectors = np.zeros(posterior.alpha.shape)
        for test, vector in self.posterior.region.by_test(
            {s: self._prior(s) @ each for s, each in functionals.items()}
        ).items():
            vectors[test] = vector[:, 0]
        left = -posterior.back(posterior.factor.solve(vectors))
        for source, functional in functionals.items():
            left[source] += functional[:, 0]
        weights = self._weights([quantity], np.arange(1), period)
        by_channel = books.doubts[period] * weights[:, 0] ** 2
        for piece in self._split_pieces(period):
            by_channel += (
                books.inner_variances[piece] * books.closures[books.window_of[piece]].left_in(weights)[:, 0] ** 2
            )
        # A gain's share is that of its meter, and a source of no meter's goes by the channel that it feeds.
        model, loads = errors.model, books.loads
        sensors = [model.names[sensor] for sensor in errors.sensor_of]
        balances = [model.balances[b].name for b in (*range(len(model.balances)), *self.channels.balance_of)]
        names, parts = [*sensors * 2, *model.parameter_accuracy, *balances], dict[str, float]()
        for source, feed in zip(*np.unique(loads.sources, return_index=True), strict=True):
            if left[source].any() and errors.kind[source] != Kind.SLACK:
                by_channel[loads.channels[feed]] += left[source] @ self._prior(source) @ left[source]
        for name, variance in zip(names, by_channel.tolist(), strict=True):
            parts[name] = parts.get(name, 0.0) + variance
        return parts

    def _functionals(self, quantity: Quantity, periods: range) -> dict[int, Floats]:
        """By source: f (slots, periods)."""
        books, pieces = self.books, slice(*self.books.cuts[[periods.start, periods.stop]])
        period, shape = books.period_of[pieces], (len(books.window_cuts), len(periods))
        start, end = (slots[pieces] * len(periods) + period - periods.start for slots in books.slots)
        found: dict[int, Floats] = {}
        for channel, weights in quantity.items():
            for feed in self._feeds[channel].tolist():
                source, now, before = (
                    int(books.loads.sources[feed]),
                    *(each[feed, pieces] * weights[period] for each in books.loads[2:]),
                )
                own = np.bincount(end, now, shape[0] * shape[1]) + np.bincount(start, before, shape[0] * shape[1])
                found[source] = found.get(source, 0.0) + own.reshape(shape)
        return found

    def _weights(self, quantities: Sequence[Quantity], columns: Ints, period: int) -> Floats:
        weights = np.zeros((self.channels.count, len(columns)))
        for at, column in enumerate(columns.tolist()):
            for channel, by_period in quantities[column].items():
                weights[channel, at] = by_period[period]
        return weights

    def _left(
        self, quantities: Sequence[Quantity], columns: Ints, window: int, period: int
    ) -> Iterator[tuple[Ints, Floats]]:
        step = max(_VALUES_AT_ONCE // self.channels.count, 1)
        for at in range(0, len(columns), step):
            yield (
                columns[at : at + step],
                self.books.closures[window].left_in(self._weights(quantities, columns[at : at + step], period)),
            )

    def _split_pieces(self, period: int) -> list[int]:
        return [piece for piece in range(*self.books.cuts[period : period + 2]) if self._is_split[piece]]
