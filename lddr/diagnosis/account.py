"""A record's faults, model findings and calibration, all read off one posterior."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.diagnosis.calibration_faults import calibration_faults
from lddr.diagnosis.changes import SURE, Change, Shape, Suspect, profile
from lddr.diagnosis.channels import Channels
from lddr.diagnosis.error_model import ErrorModel, Kind
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.faults import chances_by_place, faults_of, is_standing
from lddr.diagnosis.mistakes import mistake, unexplained
from lddr.diagnosis.recorder import Recorded
from lddr.diagnosis.search import Search
from lddr.diagnosis.standing_belief import standing_belief
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.model.plant import Model

_NEGLIGIBLE = 1e-3  # a suspect's chance
_TESTED = 10.0  # χ² that a leak of a balance's whole throughput would have, from which the balance counts as tested


def one_thread() -> AbstractContextManager[Any]:
    """The matrices here are small. More threads only slow them down, and would change the last digits."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Account:
    """Times are in the model's unit, and amounts are sizes times those."""

    def __init__(self, model: Model, recorded: Recorded, false_alarm_rate: float) -> None:
        self.model, self.stuck, cells = model, recorded.stuck, recorded.cells
        with one_thread():
            self.channels = Channels(recorded.terms, cells)
            self.errors = ErrorModel(self.channels, cells)
            search = Search(self.errors, false_alarm_rate)
            self.posterior, self.misfit = search.run(model.known), search.misfit
            self.windows, self.changes = self.posterior.windows, self.posterior.changes
            found = {change: mistake(self.posterior, change) for change in self.changes if not self._is_allowed(change)}
            self.mistakes = {change: finding for change, finding in found.items() if finding}
            self._join_mistakes()
            self.findings = list({found.balance: found for found in reversed(self.mistakes.values())}.values())[::-1]
            faults = sorted(self._faults(), key=lambda fault: (fault.detected, fault.location))
            self.faults = [_plain(replace(fault, id=number)) for number, fault in enumerate(faults, 1)]

    def _join_mistakes(self) -> None:
        """A change that shows only where the model is wrong is part of that mistake. If it too lasts throughout, the
        cause that was found does not close the balance.
        """
        region, balances, cells = self.posterior.region, self.model.balances, len(self.errors.cells.steps)
        by_balance = {found.balance: found for found in self.mistakes.values()}
        for change in [change for change in self.changes if change not in self.mistakes and not change.is_known]:
            tests = [test for test, *_ in region.loads_of(change.lead.source)]
            names = [balances[self.channels.balance_of[test]].name for test in tests]
            if names and all(name in by_balance for name in names):
                self.mistakes[change] = found = by_balance[names[0]]
                if change.lead.last - change.lead.first == cells:
                    vague = unexplained(self.errors, tests[0])
                    self.mistakes = {key: vague if own == found else own for key, own in self.mistakes.items()}

    def courses(self, change: Change) -> Iterator[tuple[Suspect, float, Floats]]:
        """For each place that may be the one: its likeliest suspect, its chance, and its source's values by slot."""
        chances, windows = chances_by_place(self.errors, change), self.windows
        for suspect in change.suspects:
            if (chance := chances.pop(self.errors.place_of(suspect.source), 0.0)) > _NEGLIGIBLE:
                course = suspect.size * profile(suspect, windows.cuts, windows.record.times)
                yield suspect, chance, self.posterior.mean_of(change) if suspect is change.lead else course

    def is_confirmed(self, change: Change) -> bool:
        """Whether the data single out its meter or its leak. Only then may it move a total."""
        place = self.errors.place_of(change.lead.source)
        is_imbalance = place[0] == "leak" and change.lead.shape == Shape.ERRATIC  # a leak does not turn into a gain
        is_named = change not in self.mistakes and not is_imbalance and not self._is_allowed(change)
        return is_named and chances_by_place(self.errors, change)[place] >= SURE

    def _is_allowed(self, change: Change) -> bool:
        """Whether a change is within the `accuracy` of every balance that it shows in, and so is no fault."""
        source, lead = change.lead.source, change.lead
        effects = self.posterior.region.by_test({source: self.posterior.mean_of(change)[:, None]})
        length = np.ptp(self.errors.cells.times[[lead.first, lead.last]])
        limits = {test: self.model.balances[self.channels.balance_of[test]].accuracy for test in effects}
        return not change.is_known and all(
            abs(effect).sum() < limits[test] * length for test, effect in effects.items()
        )

    @cached_property
    def is_open(self) -> Bools:
        """By balance: whether a mistake in the model reaches it."""
        region, is_open = self.posterior.region, np.zeros(len(self.model.balances), dtype=bool)
        for change in self.mistakes:
            is_open[[self.channels.balance_of[test] for test, *_ in region.loads_of(change.lead.source)]] = True
        return is_open

    @cached_property
    def is_checked(self) -> Bools:
        """By variable: whether a balance holds its readings against others."""
        count = self.channels.variables
        in_checks = (
            abs(self.misfit.slopes[:, : 2 * count]).sum(axis=0).reshape(2, count).any(axis=0) & self.channels.is_read
        )
        return np.bincount(self.errors.sensor_of, in_checks)[: len(self.model.variables)] > 0

    def untested_balances(self) -> list[str]:
        channels, leaks = self.channels, self.errors.of_kind(Kind.LEAK)
        is_untested = np.zeros(len(self.model.balances))
        # A standing leak may hide behind a stated accuracy, so ask of the noise alone: could any window show one?
        with one_thread():
            for batch, halves in self.posterior.halves(leaks):
                is_untested[channels.balances[batch]] = (
                    2 * np.einsum("ijj->i", halves) * channels.flow[batch] ** 2 < _TESTED
                )
        return [
            b.name
            for b, count in zip(self.model.balances, abs(channels.loss_weights) @ is_untested, strict=True)
            if count
        ]

    def standing_errors(self) -> StandingErrors:
        with one_thread():
            return standing_belief(
                self.posterior,
                self.model,
                [c for c in self.changes if self.is_confirmed(c) and is_standing(self.errors, c)],
            )

    def _faults(self) -> Iterator[Fault]:
        changes = [c for c in self.changes if c not in self.mistakes and not self._is_allowed(c)]
        # A recalibration is no fault.
        told = list(
            faults_of(
                self.posterior,
                (c for c in changes if not (c.is_known and self.errors.kind[c.lead.source] == Kind.GAIN)),
            )
        )
        yield from told
        yield from calibration_faults(
            self.posterior, {fault.location for fault in told if fault.standing}, self.is_open
        )
        for variable, start, detected, end in self.stuck:
            if variable < len(self.model.variables):
                yield Fault("stuck", self.model.names[variable], start, detected, end if end < math.inf else None)


def _plain(fault: Fault) -> Fault:
    """With Python's floats, which print as plain numbers."""
    numbers = {field.name: getattr(fault, field.name) for field in fields(fault)}
    return replace(fault, **{name: value.item() for name, value in numbers.items() if isinstance(value, np.generic)})
