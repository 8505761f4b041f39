"""Where errors can lie in a plant, and what each does to the residuals of its balances.

A *channel* is one place for an error. In order, they are each variable's sum over a stretch of time, each variable's
change across it, each uncertain parameter, each balance's leak, and each test's slack. With ε as the channels' errors,
reading less truth, the residuals of a stretch are

    r = G ε,

and the plant's own movement cancels. G is constant on a linear plant, and otherwise the stretch's mean Jacobian.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats
from lddr.diagnosis.parity import cancelling
from lddr.diagnosis.record import Record
from lddr.diagnosis.terms import Intervals, Linearised, Terms
from lddr.model.elimination import eliminate
from lddr.model.plant import Model
from lddr.model.structure import dependencies
from lddr.signals.trace import roughness


class Residuals(NamedTuple):
    values: Floats  # (stretches, tests), signed as a loss
    slopes: Floats  # (stretches, entries) of G, at `Channels.entries`
    terms: Linearised


class Channels:
    """The tests are the balances, less those that repeat others, and then the *ties*.

    A balance without `d()` that holds an unmeasured stock gives that stock at every moment. Its sum over a window
    says nothing of the stock's change, so the change of its residual across the window is a test too: a tie.
    """

    def __init__(self, terms: Terms, cells: Record) -> None:
        self.terms, self.model = terms, terms.model
        model, count = self.model, len(self.model.variables)
        self.variables, self.first_leak = count, terms.inputs
        self.first_slack = self.first_leak + len(model.balances)
        self.is_read: Bools = cells.sums.read_time.sum(axis=0) > 0
        self.is_state = np.isin(model.names, model.states)

        repeated = repeated_balances(model)
        self.balances = np.array([b for b in range(len(model.balances)) if b not in repeated], dtype=int)
        pairs = [(b, b, 1.0) for b in self.balances] + [
            (b, k, w) for b, row in repeated.items() for k, w in row.items()
        ]
        self.loss_weights = _matrix(pairs, (len(model.balances),) * 2)  # each balance's loss, from the leaks

        (term, channel), in_balance = terms.entries, np.flatnonzero(terms.entries[0] < len(terms.balance))
        balance, channel = terms.balance[term[in_balance]], channel[in_balance]
        is_hidden = np.r_[self.is_state & ~self.is_read, np.zeros(terms.inputs - count, dtype=bool)]
        self.ties = np.setdiff1d(balance[is_hidden[channel]], terms.balance[terms.is_storage > 0])
        self.tests = len(self.balances) + len(self.ties)
        self.balance_of = np.r_[self.balances, self.ties]

        is_kept, is_tied = np.isin(balance, self.balances), np.isin(balance, self.ties) & (channel < count)
        tests = [np.searchsorted(self.balances, balance[is_kept])]
        tests += [len(self.balances) + np.searchsorted(self.ties, balance[is_tied])]
        tests += [np.arange(len(self.balances)), np.arange(self.tests)]
        channels = [channel[is_kept], count + channel[is_tied]]
        channels += [self.first_leak + self.balances, self.first_slack + np.arange(self.tests)]
        self.count = self.first_slack + self.tests
        keys, at = np.unique(np.concatenate(tests) * self.count + np.concatenate(channels), return_inverse=True)
        self.entries = np.array(np.divmod(keys, self.count))  # the test and the channel of each
        used = np.r_[in_balance[is_kept], in_balance[is_tied]]
        self._gather = csr_array((terms.sign[term[used]], (at[: len(used)], used)), (len(keys), len(term)))
        self._measure(cells)
        self.by_cell = self.residuals(cells)

    def residuals(self, record: Record) -> Residuals:
        edges = record.edges.value
        terms = self.terms.linearised(record.lengths, np.c_[record.sums.value, np.diff(edges, axis=0)], record.terms)
        values = (self.terms.signs[self.balances] @ terms.values.T).T
        if len(self.ties):
            holds = np.ones((len(self.model.balances), len(edges)), dtype=bool)
            misses = self.terms.losses(Intervals(edges.T, edges.T, 0 * edges.T, edges.T), holds)[self.ties]
            values = np.c_[values, np.diff(misses).T]
        return Residuals(values, (self._gather @ terms.slopes.T).T + (self.entries[1] >= self.first_leak), terms)

    def matrix(self, slopes: Floats) -> csr_array:
        """G (tests, channels), from one stretch's slopes."""
        return csr_array((slopes, self.entries), (self.tests, self.count))

    def effects(self, slopes: Floats, errors: Floats) -> Floats:
        """G ε (stretches, tests), for `errors` (stretches, channels)."""
        return (self._by_test @ (slopes * errors[:, self.entries[1]]).T).T

    @cached_property
    def checks(self) -> csr_array:
        """(checks, tests): the sums of tests in which all that was never read cancels."""
        return cancelling(
            self.typical, np.r_[np.tile(~self.is_read, 2), np.zeros(self.count - 2 * self.variables, bool)]
        )

    @cached_property
    def check_slopes(self) -> csr_array:
        """(checks, channels)."""
        return csr_array(self.checks @ self.typical)

    def noise_ceilings(self) -> Floats:
        """For each variable's sum, then its change: the most variance in a cell that the checks' roughness allows."""
        rough = np.array([roughness(check) for check in self.checks @ np.nan_to_num(self.by_cell.values).T])
        slopes, ceilings = self.check_slopes[:, : 2 * self.variables].tocoo(), np.full(2 * self.variables, np.inf)
        slopes.eliminate_zeros()
        np.minimum.at(ceilings, slopes.col, (rough[slopes.row] / slopes.data) ** 2)
        return ceilings

    @cached_property
    def is_metered(self) -> Bools:
        """By test: whether every variable in it was read."""
        test, channel = self.entries[:, self.entries[1] < 2 * self.variables]
        return np.bincount(test, ~self.is_read[channel % self.variables], self.tests) == 0

    @cached_property
    def _by_test(self) -> csr_array:
        places = np.arange(self.entries.shape[1])
        return csr_array((np.ones(len(places)), (self.entries[0], places)), (self.tests, len(places)))

    def _measure(self, cells: Record) -> None:
        """The sizes by which priors are scaled: of each variable, and of each test's largest term."""
        count, length = self.variables, float(np.ptp(cells.times))
        self.usual = np.sqrt((cells.sums.value**2 / cells.lengths[:, None]).sum(axis=0) / length)
        self.typical = self.matrix(self.residuals(cells.cut_at(np.array([0, -1]))).slopes[0])
        # A stock counts by the rate at which it would cross its range in a tenth of the record.
        sizes = np.r_[self.usual, 10 * np.ptp(cells.edges.value, axis=0) / length]
        slopes = abs(self.typical[:, : 2 * count]).tocoo()
        slopes.eliminate_zeros()
        self.flow, self.reach = np.zeros(self.tests), np.zeros(2 * count)
        for _ in range(3):  # what is not read is as large as the balances about it
            np.maximum.at(self.flow, slopes.row, slopes.data * sizes[slopes.col] * (self.flow[slopes.row] == 0))
            np.maximum.at(self.reach, slopes.col, self.flow[slopes.row] / slopes.data)
            sizes = np.where(sizes > 0, sizes, self.reach)
        self.flow[self.flow == 0] = 1.0
        self.reach = np.maximum(self.reach, np.where(sizes > 0, sizes, 1.0))  # a rate that would upset its balances


def repeated_balances(model: Model) -> dict[int, dict[int, float]]:
    """The balances that follow from others, each with its weights on those. The widest go, such as a whole site's."""
    if not model.is_linear:
        return {}
    found = [weights for weights, _ in dependencies(model.linear) if not any(model.balances[b].when for b in weights)]
    widest = sorted({b for weights in found for b in weights}, key=lambda b: (len(model.terms(b)), b), reverse=True)
    repeated: dict[int, dict[int, float]] = {}
    for balance, row in reversed(eliminate(found, widest)[0].items()):
        parts: dict[int, float] = {}
        for other in row.keys() - {balance}:
            for part, weight in repeated.get(other, {other: 1.0}).items():
                parts[part] = parts.get(part, 0.0) - weight * row[other] / row[balance]
        repeated[balance] = parts
    return repeated


def _matrix(entries: list[tuple[int, int, float]], shape: tuple[int, ...]) -> csr_array:
    rows, columns, values = np.reshape(entries, (-1, 3)).T
    return csr_array((values, (rows.astype(int), columns.astype(int))), shape)
