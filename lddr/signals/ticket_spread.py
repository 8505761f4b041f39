"""How far off a flow of tickets may be in one row, and the model by which a row filter is told so.

A ticket's amount is good, but it says little of any one row: its times may be off, and its course between them is not
known. Widen it at both ends by three times its `timing`, and let w be the share of that which falls in a row. If it
is n rows long, take it as n equal pieces, each of which lies in that row with the chance w. The amount A then puts
the variance A² w (1 − w) / n on the row, and its own errors add theirs. A short ticket in a long row has only those.
"""

from dataclasses import replace

import numpy as np

from lddr.arrays import Floats
from lddr.model.expression import Name, Product
from lddr.model.plant import Model, Variable
from lddr.signals.ticket_flows import amounts_of, rates_per_amount

_SIGMAS_IN_ACCURACY = 1.96
_LEAST_SHARE = 1e-6  # of a flow, so that it can be counted in its spreads


def ticket_spreads(model: Model, times: Floats, before: float) -> dict[str, Floats]:
    """The standard deviation of each of `ticket_flows`."""
    spreads: dict[str, Floats] = {}
    for name, book in model.books.items():
        entry, opening = model.tickets[name], book.opening if np.isnan(before) else before
        edges = np.r_[opening if opening < times[0] else times[0] - 1, times]
        wide = replace(book, start=book.start - 3 * entry.timing, end=book.end + 3 * entry.timing)
        variance = rates_per_amount(wide, edges).tocoo()  # for now, w over the row's length
        lengths, durations = np.diff(edges)[variance.row], (book.end - book.start)[variance.col]
        w, size = variance.data * lengths, np.where(book.amount == 0, np.inf, abs(book.amount))[variance.col]
        own = ((entry.sigma or 0.0) / size) ** 2 + (entry.relative_sigma or 0.0) ** 2
        own += (entry.gain_accuracy**2 + (entry.offset_accuracy / size) ** 2) / _SIGMAS_IN_ACCURACY**2
        variance.data = (w * abs(1 - w) / np.maximum(durations / lengths, 1) + w**2 * own) / lengths**2
        spreads |= {column: np.sqrt(variance @ amounts**2) for column, amounts in amounts_of(model, name).items()}
    return spreads


def with_tickets_given(model: Model) -> Model:
    """`model.expanded`, with each flow of tickets as a number that is given and is not estimated.

    It is written as the product of two switches, which follow the other variables: its spread, and the flow counted
    in spreads. The second is in doubt by 1.
    """
    plain, names = model.expanded, flows_of_tickets(model)
    variables = [replace(v, sigma=0.0, gain_accuracy=0.0) if v.name in names else v for v in plain.variables]
    products = {}
    for name in names:
        doubts = {f"spread of {name}": 0.0, f"spreads in {name}": 1.0}
        variables += [Variable(each, each, sigma=0.0, sampling="mean", doubt=doubt) for each, doubt in doubts.items()]
        products[Name(name)] = Product(tuple(map(Name, doubts)))
    return plain.with_stand_ins(products, tuple(variables)).expanded


def given_columns(flow: Floats, spread: Floats) -> list[Floats]:
    """The two switches of one flow."""
    spread = np.maximum(spread, _LEAST_SHARE * abs(flow))
    return [spread, flow / np.where(spread > 0, spread, 1.0)]


def flows_of_tickets(model: Model) -> list[str]:
    return [v.name for v in model.variables if v.tickets] + [selection.text for selection in model.selections]
