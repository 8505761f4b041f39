"""Linear plants of several shapes, and records of them with one fault."""

import numpy as np
import pandas as pd
from scipy.linalg import null_space
from small_plants import plant


def metered(names, sigma):
    return dict.fromkeys(names.split(), f"sigma = {sigma}")


def unmetered(names):
    return dict.fromkeys(names.split(), "measured = false")


def named(fault):
    """The diagnosis, then its alternatives."""
    return [(fault.kind, fault.location), *fault.alternatives]


def recycle():
    return plant(
        metered("feed product", 0.2) | metered("mixed out", 0.4) | metered("back", 0.1) | metered("h", 0.02),
        {"mixer": "feed + back = mixed", "drum": "12 * d(h) = mixed - out", "splitter": "out = back + product"},
    )


def chain(tanks=5, without=""):
    flows, levels = (
        " ".join(f"{letter}{i}" for i in range(first, tanks + 1)) for letter, first in (("q", 0), ("h", 1))
    )
    balances = {f"tank{i}": f"3 * d(h{i}) = q{i - 1} - q{i}" for i in range(1, tanks + 1)}
    return plant(metered(flows, 0.1) | metered(levels, 0.05) | unmetered(without), balances)


def record(model, interval, rows, seed, fault=None, size=0.0, onset=300):
    """Flows that swing slowly and obey the balances. From the row `onset`, the fault (kind, location) has this size."""
    rng, form = np.random.default_rng(seed), model.linear
    flow, storage, is_state = form.flow.toarray(), form.storage.toarray(), form.is_state
    steady, row = null_space(flow), np.arange(rows)[:, None]
    waves = np.sin(2 * np.pi * (row / rng.uniform(300, 600, steady.shape[1]) + rng.random(steady.shape[1])))
    truth = (20 * rng.standard_normal(steady.shape[1]) + waves) @ steady.T
    truth[:, is_state & ~flow.any(axis=0)] = 50.0
    kind, location = fault or ("", "")
    if kind == "leak":
        loss = size * np.array([balance.name == location for balance in model.balances])
        change = np.linalg.lstsq(np.c_[flow * ~is_state, -storage * 1e3], loss, rcond=None)[0].reshape(2, -1)
        truth += change[0] * (row >= onset) + change[1] * 1e3 * interval * np.maximum(row - onset + 0.5, 0)
    errors = rng.standard_normal(truth.shape) @ np.linalg.cholesky(model.correlation_matrix()).T
    readings = truth + errors * np.nan_to_num(model.column("sigma"))
    if kind == "bias":
        readings[onset:, model.names.index(location)] += size
    return pd.DataFrame(readings, pd.Index(interval * row[:, 0], name="time"), model.names).loc[:, model.measured]
