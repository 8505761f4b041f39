"""Huang and Luo's two tests over moving windows of rows, and the two monitors that name faults from them.

`RuleMonitor` applies the paper's three rules, for `huang-luo`. `NodalMonitor` goes by the balances alone, for `kalman`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from lddr.arrays import Floats, Ints, State
from lddr.diagnosis.episodes import Episodes, Finding
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.serial import eliminate_serially, score_limit
from lddr.model.plant import Model
from lddr.signals.noise import SETTLED

MEASUREMENT_ROWS, NODAL_ROWS, ALPHA = 10, 20, 0.001
MEASUREMENT_LIMIT, NODAL_LIMIT = float(chdtri(MEASUREMENT_ROWS, ALPHA)), 3.0
_DWARFED = 2  # times an input's γ


def columns_of_tests(model: Model) -> list[tuple[str, str]]:
    return [
        *(("measurement", name) for name in model.names),
        *(("nodal", balance.name) for balance in model.balances),
        ("limit", "measurement"),
        ("limit", "nodal"),
    ]


class MeasurementTest:
    """γ = Σ ((estimate − reading) / σ)² over the last `rows` (equations 21 to 24).

    A blank or an exact reading adds nothing.
    """

    def __init__(self, model: Model, rows: int = MEASUREMENT_ROWS) -> None:
        self.rows, self.recent = rows, np.full((rows - 1, len(model.variables)), np.nan)

    def get_state(self) -> State:
        return {"squares": self.recent}

    def process(self, estimates: Floats, readings: Floats, sigmas: Floats) -> Floats:
        squares = _after(self.recent, ((estimates - readings) / np.where(sigmas > 0, sigmas, np.nan)) ** 2)
        is_tested = _moving_sum(~np.isnan(squares), self.rows) > 0
        return np.where(is_tested, _moving_sum(np.nan_to_num(squares), self.rows), np.nan)


class Imbalance(NamedTuple):
    """By row and balance. `duration` is the time that was integrated, or the rows for a balance without `d()`."""

    loss: Floats
    std: Floats  # NaN where the balance cannot be tested
    duration: Floats
    largest: Floats  # the largest loss or gain in any one interval

    def at(self, row: int) -> "Imbalance":
        return Imbalance(*(values[row] for values in self))


class NodalTest:
    """Each balance, integrated over the last `rows` intervals: v = ∫ (flow · x + constant) dt − storage · Δx.

    Intervals with a blank are left out. `on_estimates` gives the variance of equations 25 to 32, with a state's noise
    counted once. Readings have noise at both ends of the window, and their flows may switch between stamps.
    """

    def __init__(self, model: Model, on_estimates: bool = False, rows: int = NODAL_ROWS) -> None:
        self.form, self.on_estimates, self.rows = model.linear, on_estimates, rows
        self.is_dynamic = self.form.is_dynamic
        self.flow_squared, self.storage_squared = self.form.flow.power(2), self.form.storage.power(2)
        self.end_share = model.column("end_share")
        self.previous = np.full((1, len(model.variables)), np.nan)
        self.recent = np.full((rows - 1, 4, len(model.balances)), np.nan)

    def get_state(self) -> State:
        return {"previous": self.previous, "intervals": self.recent}

    def process(self, intervals: Floats, values: Floats, sigmas: Floats) -> Imbalance:
        terms = _after(self.recent, self._terms(intervals[:, None], values, np.nan_to_num(sigmas) ** 2))
        is_whole, terms = ~np.isnan(terms[:, 0]), np.nan_to_num(terms)
        loss, duration, variance = _moving_sum(terms[:, :3], self.rows).transpose(1, 0, 2)
        # A state's noise enters only at the ends of each unbroken stretch.
        stretch_starts = terms[1:, 3] * (is_whole[1:] & ~is_whole[:-1])
        ends = terms[: len(values), 3] + _moving_sum(stretch_starts, self.rows - 1)
        variance = variance + ends * (1 if self.on_estimates else 2)
        largest = sliding_window_view(abs(terms[:, 0]), self.rows, axis=0).max(axis=-1)
        return Imbalance(loss, np.sqrt(np.where(variance > 0, variance, np.nan)), duration, largest)

    def _terms(self, intervals: Floats, values: Floats, variances: Floats) -> Floats:
        """By row and balance: the loss, duration, flows' variance and states' variance; NaN after a blank."""
        form, path = self.form, _after(self.previous, values)
        change, weight = np.diff(path, axis=0), np.where(self.is_dynamic, intervals, 1.0)
        flows = np.where(self.is_dynamic, (path[:-1] + self.end_share * change) @ form.flow.T, values @ form.flow.T)
        loss = weight * (flows + form.constant) - change @ form.storage.T
        variance = variances @ self.flow_squared.T + form.sigma**2
        if not self.on_estimates:
            # A jump at an unknown moment of the interval. What noise alone adds to the change is counted already.
            jumps = np.maximum(change**2 - 18 * variances, 0) * (self.end_share == 0.5) / 12
            variance = variance + np.nan_to_num(jumps) @ self.flow_squared.T * self.is_dynamic
        terms = np.stack([loss, weight, weight**2 * variance, variances @ self.storage_squared.T], axis=1)
        return np.where(np.isnan(loss)[:, None], np.nan, terms)


def _after(recent: Floats, rows: Floats) -> Floats:
    """`recent` followed by `rows`. `recent` moves on to the end of that."""
    joined = np.concatenate([recent, rows])
    recent[:] = joined[len(rows) :]
    return joined


def _moving_sum(values: np.ndarray, rows: int) -> Floats:
    return sliding_window_view(values, rows, axis=0).sum(axis=-1)


class WarmUp:
    """Keeps readings out of the tests until their noise is known well enough to test against."""

    def __init__(self, model: Model) -> None:
        is_declared = ~np.isnan(np.fmax(model.column("sigma"), model.column("relative_sigma")))
        self.waiting = np.where(is_declared, 0, SETTLED).astype(np.int64)

    def get_state(self) -> State:
        return {"waiting": self.waiting}

    def skip(self, noise: Floats) -> None:
        """Stop waiting for the sensors whose `noise` is not NaN."""
        self.waiting[~np.isnan(noise)] = 0

    def testable(self, readings: Floats) -> Floats:
        """`readings`, blank where they came too early."""
        waiting = self.waiting - np.cumsum(~np.isnan(readings), axis=0)
        self.waiting[:] = np.maximum(waiting[-1], 0)
        return np.where(waiting < 0, readings, np.nan)


class RuleMonitor:
    """A node and one of its inputs trip: a bias in that input. A node and its state trip: a leak there.
    A state trips alone: a bias in that state.

    The two tests do not trip together. The filter soon follows a biased input, so that input trips only at the onset,
    while the node needs most of its window. The paper reads its charts over the whole run. Here an input's trip counts
    for one nodal window, and if its node begins to trip within that, for as long as the node goes on tripping. A
    state's trip counts for one nodal window.

    Both tests run on the estimates. Sizes, which the paper does not give, come from the readings' imbalance.
    """

    def __init__(
        self, model: Model, measurement_rows: int = MEASUREMENT_ROWS, nodal_rows: int = NODAL_ROWS, alpha: float = ALPHA
    ) -> None:
        self.flow, self.storage = model.linear.flow.toarray(), model.linear.storage.toarray()
        self.is_checked = ~(self.flow[:, ~model.measured].any(axis=1) | self.storage[:, ~model.measured].any(axis=1))
        self.count, self.is_state = len(model.variables), self.storage.any(axis=0)
        self.limit, self.nodal_rows = float(chdtri(measurement_rows, alpha)), nodal_rows
        self.warm_up = WarmUp(model)
        self.measurement = MeasurementTest(model, measurement_rows)
        self.nodal, self.sizing = NodalTest(model, True, nodal_rows), NodalTest(model, False, nodal_rows)
        self.episodes = Episodes(model, overlap=nodal_rows)
        self.trips = np.zeros((nodal_rows, self.count + len(model.balances)))  # the latest rows' γ and |z|, or else 0
        self.at_onset = np.zeros(self.flow.shape)  # by node: the γ of each input that had tripped when it began to

    def get_state(self) -> State:
        sizing = {f"sizing.{name}": array for name, array in self.sizing.get_state().items()}
        tests = self.warm_up.get_state() | self.measurement.get_state() | self.nodal.get_state()
        return tests | self.episodes.get_state() | sizing | {"trips": self.trips, "at_onset": self.at_onset}

    def process(
        self, times: Floats, intervals: Floats, estimates: Floats, readings: Floats, sigmas: Floats
    ) -> tuple[Floats, list[Fault]]:
        """The statistics, in the order of `columns_of_tests`, and the faults."""
        readings = self.warm_up.testable(readings)
        gamma = self.measurement.process(estimates, readings, sigmas)
        tested = self.nodal.process(intervals, estimates, sigmas)
        nodal = np.where(self.is_checked, tested.loss / tested.std, np.nan)
        imbalance = self.sizing.process(intervals, readings, sigmas)
        trips = np.c_[np.where(gamma >= self.limit, gamma, 0), np.where(abs(nodal) >= NODAL_LIMIT, abs(nodal), 0)]
        windows = sliding_window_view(_after(self.trips, trips), self.nodal_rows + 1, axis=0)
        findings = {
            row: list(self._isolate(windows[row], nodal[row], imbalance.at(row)))
            for row in np.flatnonzero(trips.any(axis=1)).tolist()
        }
        limits = np.broadcast_to((self.limit, NODAL_LIMIT), (len(times), 2))
        return np.c_[gamma, nodal, limits], self.episodes.process(times, findings)

    def adopt(self, active: list[Fault], next_id: int, time: float, rows_replayed: int) -> None:
        """As `Episodes.adopt`. A biased input stays blamed, though its trip may lie before the replayed rows."""
        self.episodes.adopt(active, next_id, time, rows_replayed)
        named = [(fault.kind, fault.location) for fault in active]
        is_named = np.array([place in named for place in self.episodes.places[: self.count]]) & ~self.is_state
        self.at_onset[:, is_named] = np.maximum(self.at_onset[:, is_named], self.limit) * (self.flow[:, is_named] != 0)

    def _isolate(self, window: Floats, nodal: Floats, imbalance: Imbalance) -> Iterator[Finding]:
        """`window` has the trips of each variable and node, over one nodal window and then this row."""
        gammas, nodes = window[: self.count], window[self.count :]
        for node in np.flatnonzero(nodes[:, -1]).tolist():
            is_input = (self.flow[node] != 0) & ~self.is_state
            state = gammas[self.storage[node] != 0].max(axis=0, initial=0)
            # A leak moves the state, and so the flows that follow it. So an input is not blamed if the
            # state's trip dwarfs its own, and is not remembered if the state tripped first.
            inputs = gammas * (is_input[:, None] & (gammas > state.max() / _DWARFED))
            if not nodes[node, :-1].any():
                self.at_onset[node] = inputs[:, np.cumsum(state) == 0].max(axis=1, initial=0)
            gamma = np.maximum(inputs[:, -1], self.at_onset[node])
            suspects = np.argsort(-gamma, kind="stable")[: np.count_nonzero(gamma)]
            support, effect = gamma[suspects] / gamma[suspects[:1]], self.flow[node, suspects]
            if state.any():  # where the rule for an input holds too, the leak is the alternative
                suspects, effect = np.r_[suspects, self.count + node], np.r_[effect, 1.0]
                support = np.r_[support, 0.5 if support.size else 1.0]
            if suspects.size:
                yield self._finding(suspects, support, node, imbalance, effect * imbalance.duration[node])
        is_tripped = gammas[:, -1] > 0
        for state in np.flatnonzero(is_tripped & self.is_state):
            own = np.flatnonzero(self.storage[:, state])
            # A balance with an unmeasured flow checks nothing, so it cannot blame its state.
            if (abs(nodal[own]) < NODAL_LIMIT).all() and not self.flow[own][:, is_tripped & ~self.is_state].any():
                yield self._finding(np.array([state]), np.ones(1), own[0], imbalance, -self.storage[own[:1], state])

    def _finding(self, suspects: Ints, support: Floats, node: int, imbalance: Imbalance, effect: Floats) -> Finding:
        """`effect` is what a unit of each suspect adds to the node's loss."""
        effect = np.where(effect != 0, effect, np.nan)
        size, size_std = imbalance.loss[node] / effect, imbalance.std[node] / abs(effect)
        return Finding(suspects, support, size, size_std, related=(self.count + node,))


class NodalMonitor:
    """When a node trips, the suspects are the faults that fit the pattern of all the nodes' imbalances."""

    def __init__(self, model: Model, false_alarm_rate: float) -> None:
        self.flow, self.storage = model.linear.flow.toarray(), model.linear.storage.toarray()
        self.limit = score_limit(false_alarm_rate, len(model.balances))
        self.warm_up = WarmUp(model)
        self.measurement, self.nodal = MeasurementTest(model), NodalTest(model)
        self.episodes = Episodes(model, overlap=NODAL_ROWS)

    def get_state(self) -> State:
        tests = self.warm_up.get_state() | self.measurement.get_state() | self.nodal.get_state()
        return tests | self.episodes.get_state()

    def process(
        self, times: Floats, intervals: Floats, estimates: Floats, readings: Floats, sigmas: Floats
    ) -> tuple[Floats, list[Fault]]:
        """The statistics, in the order of `columns_of_tests`, and the faults."""
        readings = self.warm_up.testable(readings)
        gamma = self.measurement.process(estimates, readings, sigmas)
        imbalance = self.nodal.process(intervals, readings, sigmas)
        nodal = imbalance.loss / imbalance.std
        tripped = np.flatnonzero((abs(nodal) > self.limit).any(axis=1)).tolist()
        findings = {row: self._explain(imbalance.at(row)) for row in tripped}
        limits = np.broadcast_to((MEASUREMENT_LIMIT, self.limit), (len(times), 2))
        return np.c_[gamma, nodal, limits], self.episodes.process(times, findings)

    def _explain(self, imbalance: Imbalance) -> list[Finding]:
        weight = np.nan_to_num(1 / imbalance.std)
        # A state's bias shows in its balance only as a jump within one interval.
        jumped = imbalance.largest > abs(imbalance.loss) / 2
        effects = np.c_[
            self.flow * imbalance.duration[:, None] - self.storage * jumped[:, None], np.diag(imbalance.duration)
        ]
        return eliminate_serially(imbalance.loss * weight, effects.T * weight, self.limit)
