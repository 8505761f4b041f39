"""Put the diagnosis together: residual generator, likelihood ratio tests, model bank and fault tracks."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from lddr.arrays import Floats, State
from lddr.diagnosis.fault import Fault
from lddr.dynamics.plant import Dynamics
from lddr.estimation.gaussian_sum.corrections import Corrections, Evidence, Verdict
from lddr.estimation.gaussian_sum.faults.glr import find_hypotheses
from lddr.estimation.gaussian_sum.faults.isolation import ModelBank
from lddr.estimation.gaussian_sum.faults.residuals import InnovationWeights, ResidualGenerator
from lddr.estimation.gaussian_sum.faults.tracks import FaultTracks
from lddr.estimation.gaussian_sum.layout import Layout
from lddr.estimation.gaussian_sum.sensors import Statistics
from lddr.estimation.gaussian_sum.tuning import TUNING

_RESIDUALS = TUNING.residuals


class Monitor:
    """A `corrections.Diagnosis`. `places` names the test of each fault that the sensors can show."""

    def __init__(self, dynamics: Dynamics, layout: Layout, false_alarm_rate: float) -> None:
        model, self.hypotheses = dynamics.model, find_hypotheses(dynamics, layout)
        self.weights = InnovationWeights(layout, model.balance_sigmas(), model.measured)
        self.bank = ModelBank(
            ResidualGenerator(dynamics.system, layout, self.hypotheses), self.weights, false_alarm_rate
        )
        self.tracks = FaultTracks(model, self.bank)
        has_sigma = ~np.isnan(np.fmax(model.column("sigma"), model.column("relative_sigma")))
        self.warm_up = _RESIDUALS.warm_up if has_sigma[model.measured].all() else _RESIDUALS.warm_up_without_sigma
        places = [("nodal", b.name) for b in model.balances] + [("measurement", name) for name in model.names]
        self.places = [places[shock - layout.leaks] for shock in self.hypotheses.shocks[self.hypotheses.lasts]]
        self.limit = self.bank.limit**0.5
        self._first_onset: float | None = None  # between `start` and the row that it is for
        self._is_replaying = False

    @property
    def corrections(self) -> Corrections:
        leader, tracks = self.bank.leader, self.tracks
        return Corrections(leader.faults, tracks.slots["id"], leader.drifts, tracks.is_stuck, leader.mean, leader.cov)

    def doubt(self) -> Floats:
        return self.bank.disagreement()

    def active(self) -> list[Fault]:
        return self.tracks.active()

    def scores(self) -> Floats:
        """The latest z of each of `places`."""
        return np.sqrt(self.bank.z2[self.hypotheses.lasts])

    def before_row(self, time: float, statistics: Statistics) -> Verdict:
        self.bank.has_changed = False
        ended = [] if self._is_replaying else self.tracks.before_row(time, statistics)
        return Verdict(ended, self.bank.has_changed)

    def start(self, evidence: Evidence, std: Floats, since: float) -> None:
        self.bank.restart(evidence.guess, std + _RESIDUALS.first_std * evidence.row.scale, evidence.least)
        self._first_onset = since  # a fault that is there already was most likely there from the beginning

    def after_row(self, evidence: Evidence) -> Verdict:
        onset, self._first_onset = evidence.time if self._first_onset is None else self._first_onset, None
        if not self.bank.advance(onset, evidence, decides=not self._is_replaying):
            return Verdict([], has_failed=True)
        ended = [] if self._is_replaying else self.tracks.after_row(evidence.time, evidence.statistics)
        return Verdict(ended, self.bank.has_changed)

    @contextmanager
    def replaying(self, active: Iterable[Fault], next_id: int) -> Iterator[None]:
        """Take over a log's faults, and gather evidence from past rows without changing them."""
        self.tracks.adopt(active, next_id)
        self._is_replaying = True
        yield
        self._is_replaying = False

    def retire_sensor(self, variable: int) -> None:
        self.tracks.retired[variable] = True

    def noisy_sensors(self) -> list[int]:
        """Those whose errors are much larger, or last much longer, than their sigmas allow."""
        return np.flatnonzero(self.weights.is_noisy()).tolist()

    def parts(self) -> dict[str, State]:
        """Every part's live arrays."""
        parts = {"tracks": self.tracks.get_state(), "bank": self.bank.get_state(), "weights": self.weights.get_state()}
        return parts | {f"model{number}": model.get_state() for number, model in enumerate(self.bank.models)}

    def make_room_for(self, state: State) -> None:
        """Give the bank as many models as a stored state has."""
        while f"model{len(self.bank.models)}.mean" in state:
            self.bank.models.append(self.bank.leader.copy())
