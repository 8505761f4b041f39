"""What is worked out from the readings before the balances see them, such as what a sensor read a fixed time ago."""

import numpy as np

from lddr.arrays import Floats, State
from lddr.errors import CheckpointError
from lddr.model.plant import Model
from lddr.signals.compensation import Compensation, carried_on
from lddr.signals.routes import Routes
from lddr.signals.ticket_flows import ticket_flows

_GAP = 3.0  # an interval this many times as long as the mean of those before it is not bridged
_INTERVALS = 8  # in that mean
_ROUNDING = 1e-6  # of an interval: so near to a row is on it, and needs no neighbour


def earlier_values(times: Floats, values: Floats, wanted: Floats) -> Floats:
    """`values` (rows,) at the times `wanted`, on straight lines. NaN outside the rows, beside a blank, or in a gap."""
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    first = np.maximum(before - _INTERVALS, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        step = times[after] - times[before]
        share = (wanted - times[before]) / step
        is_gap = step > _GAP * (times[before] - times[first]) / (before - first)
        found = np.where(
            is_gap | ~(abs(share - 0.5) < 0.5), np.nan, values[before] + share * (values[after] - values[before])
        )
    for row in (before, after):
        found = np.where(abs(wanted - times[row]) <= _ROUNDING * step, values[row], found)
    return found


class DelayLine:
    """Keeps as many rows as the longest delay needs, so the answer does not depend on where blocks are cut."""

    def __init__(self, columns: list[int], delays: Floats) -> None:
        self.columns, self.delays = columns, delays
        self.history = np.empty((0, 1 + len(columns)))  # the time, then each of `columns`

    def process(self, times: Floats, readings: Floats) -> Floats:
        """`readings` (rows, variables), with one more column for each delay."""
        known = np.vstack([self.history, np.column_stack([times, readings[:, self.columns]])])
        stamps = np.ascontiguousarray(known[:, 0])
        delayed = [earlier_values(stamps, known[:, i], times - delay) for i, delay in enumerate(self.delays, 1)]
        oldest = np.searchsorted(stamps, times[-1] - self.delays.max()) - 1 - _INTERVALS
        self.history = known[max(oldest, 0) :].copy()
        return np.column_stack([readings, *delayed])


class Expansion:
    """Turns rows of a model's readings into rows of `model.expanded`, wherever the blocks are cut."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.switches = [i for i, v in enumerate(model.variables) if v.sigma == 0 and v.sampling == "held"]
        self.positions, self.time = np.full(len(self.switches), np.nan), np.full(1, np.nan)
        self.compensation, self.routes = Compensation(model), Routes(model)
        self.delays = DelayLine([model.place[d.name] for d in model.delays], np.array(list(model.delays.values())))

    def process(self, times: Floats, readings: Floats, is_raw: bool = True) -> Floats:
        """`readings` (rows, variables) stay as they are. Estimates are not raw: they need no compensation."""
        model, own = self.model, readings.copy()
        if self.switches:  # a historian stores a switch only when it moves
            own[:, self.switches] = carried_on(own[:, self.switches], self.positions)
        if model.compensations and is_raw:
            self.compensation.apply(own)
        columns = [self.delays.process(times, own) if model.delays else own]
        if model.routes:
            columns += self.routes.process(own)
        if model.selections:  # a part is blank where its whole is, as when it is out of service
            flows = ticket_flows(model, times, self.time[0])
            columns += [flows.get(s.text, np.nan) + 0 * own[:, model.place[s.name]] for s in model.selections]
        self.time[0] = times[-1]
        return np.column_stack(columns) if len(columns) > 1 else columns[0]

    def get_state(self) -> State:
        own = {"history": self.delays.history, "positions": self.positions, "time": self.time}
        return own | self.compensation.get_state() | self.routes.get_state()

    def set_state(self, state: State) -> None:
        live = self.get_state()
        for name, array in live.items():
            if name not in state or state[name].shape[name == "history" :] != array.shape[name == "history" :]:
                raise CheckpointError(f"its entry {name!r} does not fit this model")
        self.delays.history = np.array(state["history"], dtype=float)
        for name in live.keys() - {"history"}:
            live[name][...] = state[name]


def delay_line(model: Model) -> Expansion:
    return Expansion(model)


def with_delayed(model: Model, times: Floats, readings: Floats, is_raw: bool = True) -> Floats:
    """A whole record's readings, as `model.expanded` takes them."""
    return Expansion(model).process(times, readings, is_raw)
