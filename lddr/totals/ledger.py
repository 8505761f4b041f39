"""The quantities that a plant books for each period, each with its value, its reading and its weights on the errors."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats
from lddr.model.structure import free_directions
from lddr.totals.books import Books
from lddr.totals.margins import Margins, Quantity
from lddr.totals.scales import loss_scale, total_scales

SHEET = ("in", "out", "stock_change", "loss")


class Columns(NamedTuple):
    values: Floats  # (periods, quantities); NaN where nothing determines one
    raw: Floats
    quantities: list[Quantity]


class Ledger:
    def __init__(self, books: Books) -> None:
        self.books, self.model, self.channels, self.margins = books, books.account.model, books.channels, Margins(books)
        self.terms, record = self.channels.terms, books.record
        self.scales, self.lengths = total_scales(self.model), record.lengths[:, None]
        self.loss_scales = [loss_scale(row, self.model) for row in range(len(self.model.balances))]
        self.loss_factors = np.array([scale.factor for scale in self.loss_scales])
        # From each output's mean to what the tables hold.
        self.factors = np.array(
            [[1.0 if s is None else s.factor * length for s in self.scales.values()] for length in record.lengths]
        )

        sums, linearised = record.sums, self.channels.residuals(record).terms
        self._slopes = linearised.slopes
        order = np.argsort(self.terms.entries[0], kind="stable")
        self._entries = np.split(order, np.searchsorted(self.terms.entries[0, order], np.arange(1, self.terms.count)))
        # As the meters give them, with a gap at the mean of the period's readings.
        self._raw = np.divide(
            sums.raw * self.lengths, sums.read_time, out=np.full(sums.raw.shape, np.nan), where=sums.read_time > 0
        )
        spoilt = np.c_[
            self._raw - sums.value,
            np.diff(record.edges.raw - record.edges.value, axis=0),
            np.zeros((len(self.lengths), len(self.model.parameter_accuracy))),
        ]
        term, channel = self.terms.entries
        by_term = csr_array((np.ones(len(term)), (term, np.arange(len(term)))), (self.terms.count, len(term)))
        self._raw_terms = (
            linearised.values + (by_term @ np.where(self._slopes != 0, self._slopes * spoilt[:, channel], 0).T).T
        )

    def std(self, columns: Columns) -> Floats:
        return np.where(np.isnan(columns.values), np.nan, np.sqrt(self.margins.variances(columns.quantities)))

    @cached_property
    def outputs(self) -> Columns:
        """The variables, then the results."""
        books, count, scale = self.books, len(self.model.variables), self.factors / self.lengths
        quantities: list[Quantity] = [{variable: scale[:, variable].round(15)} for variable in range(count)]
        results, slopes = self.terms.results(books.term_values / self.lengths)
        quantities += [
            self._of_terms({term: slope * scale[:, column] for term, slope in by_term.items()})
            for column, by_term in enumerate(slopes, count)
        ]
        values = np.c_[(books.record.sums.value[:, :count] - books.errors[:, :count]) / self.lengths, results]
        raw = np.c_[self._raw[:, :count] / self.lengths, self.terms.results(self._raw_terms / self.lengths)[0]]
        return Columns(
            np.where(self._is_free(quantities), np.nan, values * self.factors), raw * self.factors, quantities
        )

    @cached_property
    def sheet(self) -> Columns:
        """Each of `SHEET` for every balance, in that order."""
        terms, books, count = self.terms, self.books, len(self.model.balances)
        values, raw = np.zeros((2, len(self.lengths), len(SHEET), count))
        by_term: list[dict[int, Floats]] = [{} for _ in range(3 * count)]
        for term, (balance, sign, is_storage) in enumerate(
            zip(terms.balance, terms.sign, terms.is_storage, strict=True)
        ):
            # A term whose total is negative goes the other way than it is written.
            way = np.where(books.term_values[:, term] < 0, -1.0, 1.0)
            for part, weight in (
                [(2, 0 * way - sign)] if is_storage else [(0, way * (way * sign > 0)), (1, way * (way * sign < 0))]
            ):
                if weight.any():
                    by_term[part * count + balance][term] = weight = weight * self.loss_factors[balance]
                    values[:, part, balance] += np.where(weight, weight * books.term_values[:, term], 0)
                    raw[:, part, balance] += np.where(weight, weight * self._raw_terms[:, term], 0)
        values[:, 3], raw[:, 3] = (
            books.losses * self.loss_factors + 0 * values.sum(axis=1),
            raw[:, 0] - raw[:, 1] - raw[:, 2],
        )
        quantities, ones, weights = (
            list(map(self._of_terms, by_term)),
            np.ones(len(self.lengths)),
            self.channels.loss_weights,
        )
        for balance, (first, stop) in enumerate(zip(weights.indptr[:-1], weights.indptr[1:], strict=True)):
            leaks, shares = (
                self.channels.first_leak + weights.indices[first:stop],
                weights.data[first:stop] * self.loss_factors[balance],
            )
            quantities.append(dict(zip(leaks.tolist(), np.outer(shares, ones), strict=True)))
        values, raw = (each.reshape(len(ones), -1) for each in (values, raw))
        return Columns(np.where(self._is_free(quantities), np.nan, values), raw, quantities)

    @property
    def unaccounted(self) -> Floats:
        return self.books.unaccounted * self.loss_factors + 0 * np.split(self.sheet.values, len(SHEET), axis=1)[-1]

    @property
    def stocks(self) -> Floats:
        """(periods + 1, states)."""
        states = [self.model.place[name] for name in self.model.states]
        return np.where(
            self.channels.usual[states] + self.channels.is_read[states] > 0, self.books.stocks[:, states], np.nan
        )

    def _of_terms(self, weights: dict[int, Floats]) -> Quantity:
        quantity: dict[int, Floats] = {}
        for term, weight in weights.items():
            for entry in self._entries[term].tolist():
                channel = int(self.terms.entries[1, entry])
                quantity[channel] = quantity.get(channel, 0.0) + weight * self._slopes[:, entry]
        return quantity

    @cached_property
    def _freedom(self) -> list[tuple[Bools, dict[int, dict[int, float]]]]:
        """For each set of periods that lack the same readings: how each channel moves with what nothing determines."""
        channels, is_unread = self.channels, self.books.record.sums.read_time == 0
        patterns, which = np.unique(is_unread, axis=0, return_inverse=True)
        is_open = self.books.account.is_open
        found = []
        for number, pattern in enumerate(patterns):
            stocks = pattern & (channels.is_read | (channels.usual == 0))
            unknown = np.r_[pattern, stocks, np.zeros(channels.first_leak - 2 * channels.variables, bool), is_open]
            found.append((which.ravel() == number, free_directions(channels.typical, np.flatnonzero(unknown).tolist())))
        return found

    def _is_free(self, quantities: list[Quantity]) -> Bools:
        is_free = np.zeros((len(self.lengths), len(quantities)), dtype=bool)
        for periods, freedom in self._freedom:
            for column, quantity in enumerate(quantities if freedom else ()):
                moves: dict[int, list[Floats]] = {}
                for channel in quantity.keys() & freedom.keys():
                    for direction, slope in freedom[channel].items():
                        moves.setdefault(direction, []).append(slope * quantity[channel][periods])
                # On a nonlinear plant the slopes cancel only as well as the period's are the record's.
                tolerance = 0.1 if self.terms.is_curved.any() else 1e-6
                for parts in moves.values():
                    is_free[periods, column] |= abs(np.sum(parts, axis=0)) > tolerance * np.abs(parts).sum(axis=0)
        return is_free
