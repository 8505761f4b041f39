"""Which faults a plant's sensors can show, and what size of leak matters in each balance."""

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from lddr.arrays import Floats, State
from lddr.dynamics.plant import Dynamics
from lddr.mixture.bank import Suspects
from lddr.mixture.layout import Row, make_layout
from lddr.model.linear import LinearForm
from lddr.model.structure import classify

_REFRESH = 16  # rows


def find_suspects(dynamics: Dynamics) -> Suspects:
    """Leaks first, so that of faults that nothing tells apart, the one that blames no particular meter is named."""
    layout, form, roles = make_layout(dynamics), dynamics.generic, dynamics.roles
    count = len(form.sigma)
    # A leak shows if a meter on it would be checked by the others.
    storage, flow = hstack([form.storage, csr_array((count, count))]), hstack([form.flow, eye_array(count)])
    metered = LinearForm(csr_array(storage), csr_array(flow), form.constant, form.sigma)
    shows = classify(metered, np.r_[dynamics.model.measured, np.ones(count, dtype=bool)]).redundant[-count:]
    leaks = np.intersect1d(np.flatnonzero(shows), np.r_[roles.integrating, dynamics.constraint_balances])
    faults = np.r_[layout.leaks + leaks, layout.errors + np.flatnonzero(dynamics.structure.redundant)]
    passing = np.r_[np.arange(layout.timings), layout.leaks + roles.integrating]
    return Suspects(np.r_[faults, passing], np.arange(len(faults) + len(passing)) < len(faults))


class LeakScale:
    """By balance: what a change of one scale in each of its variables, over one row, leaves in it."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.symbols, self.values = dynamics.symbols, np.ones(len(dynamics.model.balances))

    def get_state(self) -> State:
        return {"values": self.values}

    def update(self, number: int, values: Floats, row: Row) -> Floats:
        if number < 2 or number % _REFRESH == 0:
            _, by_values, by_rates = self.symbols.linearised(values, 0 * values, row.scale)
            scale = np.sqrt((by_values**2 + (by_rates / row.pace) ** 2) @ row.scale**2)
            np.copyto(self.values, scale, where=(scale > 0) & np.isfinite(scale))
        return self.values
