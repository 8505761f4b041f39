"""What the scatter and the timing of single tickets add to the error of their flow's running sum."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats
from lddr.model.plant import Model
from lddr.model.tickets import Book
from lddr.signals.ticket_flows import rates_per_amount

_USUAL_SCATTER = 0.005  # of a ticket with no sigma. The error model learns the true one from there
_SHIFTS = np.linspace(-3, 3, 13)  # in standard deviations, over which a wrong time is averaged
_CHANCES = np.exp(-(_SHIFTS**2) / 2) / np.exp(-(_SHIFTS**2) / 2).sum()


class TicketErrors(NamedTuple):
    """Of one variable, or one selection."""

    book: Book
    amounts: Floats  # by ticket; 0 for those of others
    variances: Floats
    timing: float

    def expected(self, times: Floats) -> Floats:
        """By interval, the mean rate. A ticket with one time may have come at any moment within `timing` before it.

        It stays on its own side of the first and the last of `times`, so that a record's total starts from the books'.
        """
        start, end = self.book.start, self.book.end
        is_spread = (start == end) & (times[0] < end) & (end <= times[-1])
        start = np.where(is_spread, np.maximum(start - self.timing, times[0]), start)
        return rates_per_amount(replace(self.book, start=start), times) @ self.amounts

    def scatter(self, times: Floats) -> Floats:
        """By interval, the variance per unit of time. A ticket's is shared out as its amount is."""
        return rates_per_amount(self.book, times) @ self.variances

    def misplaced(self, edges: Floats) -> Floats:
        """By edge, the variance of the amount that is booked on the wrong side of it.

        With F as the share of a ticket that is booked by the edge t, that is amount² E[(F(t + δ) − F(t))²] for a shift
        δ of the size `timing`. A ticket with one time may have come whole at any edge up to `timing` before it.
        """
        own = np.flatnonzero(self.amounts != 0) if self.timing else np.empty(0, dtype=int)
        start, end = self.book.start[own], self.book.end[own]
        reach = _SHIFTS[-1] * self.timing
        first = np.searchsorted(edges, start - np.where(end > start, reach, self.timing))
        counts = np.searchsorted(edges, end + reach * (end > start)) - first
        tickets = np.repeat(np.arange(len(own)), counts)
        at = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        since, length = edges[at] - start[tickets], (end - start)[tickets]
        booked = ((since + self.timing * _SHIFTS[:, None]) / np.where(length > 0, length, 1)).clip(0, 1)
        shares = np.where(length > 0, _CHANCES @ (booked - booked[len(_SHIFTS) // 2]) ** 2, 1.0)
        return np.bincount(at, np.nan_to_num(self.amounts[own][tickets]) ** 2 * shares, len(edges)).astype(float)


def ticket_errors(model: Model) -> dict[int, TicketErrors]:
    """By column of `model.expanded`."""
    found, place = {}, model.expanded.place
    for name, book in model.books.items():
        entry = model.tickets[name]
        share = entry.relative_sigma or (_USUAL_SCATTER if entry.sigma is None else 0.0)
        scatter = np.maximum(entry.sigma or 0.0, share * abs(book.amount)) ** 2
        for group, is_own in book.groups(entry).items():
            parts = {group: (np.ones(1), np.zeros(1))}
            parts |= {
                each.text: book.weights(each, model.parameters) for each in model.selections if each.name == group
            }
            for column, (weights, doubts) in parts.items():
                variances = is_own * np.nan_to_num(scatter * weights**2 + doubts * book.amount**2)
                found[place[column]] = TicketErrors(book, is_own * weights * book.amount, variances, entry.timing)
    return found
