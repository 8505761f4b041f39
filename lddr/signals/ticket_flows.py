"""Tickets as flows: each amount is spread evenly from its start to its end."""

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats
from lddr.model.plant import Model
from lddr.model.tickets import Book


def rates_per_amount(book: Book, edges: Floats) -> csr_array:
    """(intervals, tickets): the mean rate that a unit of each ticket gives between each edge and the next."""
    first = np.maximum(np.searchsorted(edges, book.start, side="left") - 1, 0)
    last = np.minimum(np.searchsorted(edges, book.end, side="left") - 1, len(edges) - 2)
    counts = np.maximum(last - first + 1, 0)
    tickets = np.repeat(np.arange(len(counts)), counts)
    rows = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
    start, end = book.start[tickets], book.end[tickets]
    overlap = np.minimum(end, edges[rows + 1]) - np.maximum(start, edges[rows])
    shares = np.divide(overlap, end - start, out=np.ones(len(rows)), where=end > start)
    matrix = csr_array((shares / np.diff(edges)[rows], (rows, tickets)), shape=(len(edges) - 1, len(counts)))
    matrix.eliminate_zeros()
    return matrix


def ticket_flows(model: Model, times: Floats, before: float = np.nan) -> dict[str, Floats]:
    """The readings of every variable and selection that tickets measure, by name. `before` is the last row's time."""
    flows: dict[str, Floats] = {}
    for name, book in model.books.items():
        opening = book.opening if np.isnan(before) else before
        has_opening = opening < times[0]
        rates = rates_per_amount(book, np.r_[opening, times] if has_opening else times)
        blank = [] if has_opening else [np.nan]
        flows |= {column: np.r_[blank, rates @ values] for column, values in amounts_of(model, name).items()}
    return flows


def amounts_of(model: Model, entry: str) -> dict[str, Floats]:
    """What each ticket of one entry adds to each of its variables and selections."""
    book = model.books[entry]
    groups = book.groups(model.tickets[entry])
    amounts = {group: np.where(own, book.amount, 0.0) for group, own in groups.items()}
    for selection in model.selections:
        if selection.name in groups:
            amounts[selection.text] = np.where(groups[selection.name], book.selected(selection, model.parameters), 0.0)
    return amounts
