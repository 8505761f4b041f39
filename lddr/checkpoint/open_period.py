"""Read the open period of a stream's totals, as version 2 of those sums kept it."""

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats, State
from lddr.diagnosis.record import Edges, Record, Sums
from lddr.diagnosis.terms import Intervals, Terms

# The rows of its "integrals", and of its "stocks".
_READ_TIME, _RAW, _TRUSTED_TIME, _KNOWN_TIME, _VALUE, _GAP_BAND, _DECLARED, _JITTER = 0, 1, 2, 6, 7, 10, 12, 14
_STOCK, _RAW_STOCK, _STOCK_VARIANCE = 0, 1, 4


def released_period(state: State, terms: Terms) -> tuple[Record | None, Floats]:
    """The part of the period that was summed, as one cell; and the rows from there on, as a recorder takes them."""
    model, rows = terms.model, np.concatenate([state["rows"], state["waiting"]])
    count = (rows.shape[1] - 1) // 3
    rows = rows[:, : 1 + 2 * count]  # the time, the readings and the estimates, without their standard deviations
    if "span" not in state:
        return None, rows
    # A delayed reading had no sums of its own.
    columns = [model.place[variable.delayed_from or variable.name] for variable in model.variables]
    integrals, length, steps = state["integrals"][:, columns], float(np.ptp(state["span"])), state["steps"]
    mean = np.divide(
        integrals[_VALUE], integrals[_KNOWN_TIME], out=np.zeros(len(columns)), where=integrals[_KNOWN_TIME] > 0
    )
    is_read, nothing = integrals[_READ_TIME] > 0, np.zeros(len(columns))
    noise = np.where(integrals[_DECLARED] > 0, integrals[_DECLARED], integrals[_JITTER])
    sums = Sums(
        value=mean * length,
        point=mean * length,
        running=integrals[_TRUSTED_TIME],
        unknown=length * ~is_read,
        read_time=integrals[_READ_TIME],
        raw=integrals[_RAW],
        noise=noise,
        holds=nothing,
        jumps=nothing,
        doubt=integrals[_GAP_BAND] * (length - integrals[_READ_TIME]).clip(0) * is_read,
    )
    states, edges = [model.place[name] for name in model.states if model.place[name] < count], []
    for stocks in state["stocks"]:
        edge = Edges(mean.copy(), mean.copy(), noise / steps, nothing, nothing.copy(), nothing)
        edge.value[states], edge.raw[states] = np.nan_to_num(stocks[_STOCK]), stocks[_RAW_STOCK]
        edge.doubt[states] = np.nan_to_num(stocks[_STOCK_VARIANCE])
        edges.append(edge)
    # Nonlinear terms are taken at the means, since their sums were kept in another form.
    at, holds = mean[:, None], (state["suspended"] < length / 2)[:, None]
    intervals = Intervals(at, at, (edges[1].value - edges[0].value)[:, None] / length, at)
    curved = terms.sums(intervals, holds, csr_array([[length]]))
    counted = np.array([0, max(round(length**2 / steps[0]), 1)], dtype=float)
    return Record(
        state["span"], counted, np.array(edges), np.array([sums]), curved, state["suspended"][None], steps
    ), rows
