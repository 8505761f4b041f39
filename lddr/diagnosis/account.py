"""A record's faults, model findings and calibration, all read off one posterior."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import fields, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.diagnosis.calibration_faults import calibration_faults, whole_error
from lddr.diagnosis.changes import BURST_ROWS, SURE, Change, Shape, Suspect, profile
from lddr.diagnosis.channels import Channels
from lddr.diagnosis.error_model import ErrorModel, Kind
from lddr.diagnosis.fault import Cause, Fault, ModelFinding
from lddr.diagnosis.recorder import Recorded
from lddr.diagnosis.search import Search
from lddr.diagnosis.standing_belief import standing_belief
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.model.plant import Model

_LISTED = 0.01  # the chance from which a suspect is an alternative
_BEYOND_ANY_METER = 1.5  # a reading that was always off by this factor is in the wrong unit, not out of calibration
_SIGN = 0.2  # how near −1 a factor is for a reversed sign: twice what the poorest meters on both sides may add
_UNSTEADY = 0.5  # of its mean. A leak is steadier, so a loss that always varied more is a stream that the model lacks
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
            self.posterior, self.misfit = search.run(), search.misfit
            self.windows, self.changes = self.posterior.windows, self.posterior.changes
            self.mistakes = {change: found for change in self.changes if (found := self._mistake(change))}
            self.findings = list({found.balance: found for found in reversed(self.mistakes.values())}.values())[::-1]
            faults = sorted(self._faults(), key=lambda fault: (fault.detected, fault.location))
            self.faults = [_plain(replace(fault, id=number)) for number, fault in enumerate(faults, 1)]

    def chances(self, change: Change) -> dict[tuple[str, str], float]:
        """By kind and location, the lead's first. A mistake in the model is no fault, so it counts for its balance."""
        chances: dict[tuple[str, str], float] = defaultdict(float)
        for suspect, chance in zip(change.suspects, change.chances.tolist(), strict=True):
            chances[self.errors.place_of(suspect.source)] += chance
        return chances

    def courses(self, change: Change) -> Iterator[tuple[Suspect, float, Floats]]:
        """For each place that may be the one: its likeliest suspect, its chance, and its source's values by slot."""
        chances, windows = self.chances(change), self.windows
        for suspect in change.suspects:
            if (chance := chances.pop(self.errors.place_of(suspect.source), 0.0)) > _LISTED / 10:
                course = suspect.size * profile(suspect, windows.cuts, windows.record.times)
                yield suspect, chance, self.posterior.mean_of(change) if suspect is change.lead else course

    def is_confirmed(self, change: Change) -> bool:
        """Whether the data single out its meter or its leak. Only then may it move a total."""
        place = self.errors.place_of(change.lead.source)
        is_imbalance = place[0] == "leak" and change.lead.shape == Shape.ERRATIC  # a leak does not turn into a gain
        is_named = change not in self.mistakes and not is_imbalance and not self._is_allowed(change)
        return is_named and self.chances(change)[place] >= SURE

    def _is_allowed(self, change: Change) -> bool:
        """Whether a change is within the `accuracy` of every balance that it shows in, and so is no fault."""
        source, lead = change.lead.source, change.lead
        effects = self.posterior.region.by_test({source: self.posterior.mean_of(change)[:, None]})
        length = np.ptp(self.errors.cells.times[[lead.first, lead.last]])
        limits = {test: self.model.balances[self.channels.balance_of[test]].accuracy for test in effects}
        return all(abs(effect).sum() < limits[test] * length for test, effect in effects.items())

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
            return standing_belief(self.posterior, self.model, list(filter(self._is_standing, self.changes)))

    def _is_standing(self, change: Change) -> bool:
        lead = change.lead
        is_whole = not lead.first and lead.last == self.windows.cuts[-1] and lead.shape == Shape.STEP
        return is_whole and self.errors.kind[lead.source] in (Kind.SPAN, Kind.OFFSET) and self.is_confirmed(change)

    def _mistake(self, change: Change) -> ModelFinding | None:
        """A model finding is a change that is there from the first row to the last, and that no fault could be."""
        errors, channels, lead = self.errors, self.channels, change.lead
        kind, owner, names = errors.kind[lead.source], errors.owner[lead.source], errors.model.names
        if lead.first or lead.last < self.windows.cuts[-1] or lead.shape == Shape.RAMP or self._is_allowed(change):
            return None
        test = next(self.posterior.region.loads_of(lead.source))[0]
        balance, size = (
            self.model.balances[channels.balance_of[test]].name,
            float(self.posterior.mean_of(change)[1:].mean()),
        )
        if kind == Kind.LAG:
            return ModelFinding(balance, "delay", names[owner], errors.lags[lead.source] * size)
        if kind in (Kind.TERM, Kind.SPAN):
            variable, factor = channels.entries[1, owner] % channels.variables if kind == Kind.TERM else owner, 1 - size
            if (
                kind == Kind.TERM
                or channels.is_state[variable]
                or not 1 / _BEYOND_ANY_METER < factor < _BEYOND_ANY_METER
            ):
                cause: Cause = "sign" if abs(factor + 1) < _SIGN else "factor"
                return ModelFinding(balance, cause, names[variable], -1.0 if cause == "sign" else factor)
        rates = self.misfit.by_test[:, test] / errors.cells.lengths
        if lead.shape == Shape.ERRATIC or (kind in (Kind.LEAK, Kind.OFFSET) and self._is_unsteady(test)):
            return ModelFinding(balance, "unexplained", "", math.sqrt(np.mean(rates**2)))
        return None

    def _is_unsteady(self, test: int) -> bool:
        """Whether a balance's misfit varies far beyond its sensors' white noise, and by a good part of its mean."""
        record, channels, slopes = self.windows.record, self.channels, self.windows.residuals.slopes
        at_edges = record.edges.noise + record.edges.doubt
        variances = np.c_[record.sums.noise + record.sums.doubt + record.sums.jumps, at_edges[1:] + at_edges[:-1]]
        noise = channels.effects(slopes**2, np.pad(variances, ((0, 0), (0, channels.count - variances.shape[1]))))[
            :, test
        ]
        amounts, length = np.nan_to_num(self.windows.residuals.values[:, test]), np.ptp(record.times)
        mean = amounts.sum() / length
        excess = ((amounts - mean * record.lengths) ** 2 - 10 * noise) @ (1 / record.lengths) / length
        return bool(excess > (_UNSTEADY * mean) ** 2 and channels.is_metered[test])

    def _faults(self) -> Iterator[Fault]:
        """Changes at one place that overlap or touch are one fault, whose size has changed."""
        groups: list[list[Change]] = []
        for change in sorted(self.changes, key=lambda change: change.lead.first):
            if change not in self.mistakes and not self._is_allowed(change):
                place = self.errors.place_of(change.lead.source)
                group = next(
                    (
                        g
                        for g in groups
                        if self.errors.place_of(g[0].lead.source) == place
                        and max(each.lead.last for each in g) >= change.lead.first
                    ),
                    None,
                )
                groups.append([change]) if group is None else group.append(change)
        told = [self._fault(group) for group in groups if any(change.is_lasting for change in group)]
        yield from told
        yield from calibration_faults(
            self.posterior, {fault.location for fault in told if fault.kind == "bias" and fault.standing}, self.is_open
        )
        for variable, start, detected, end in self.stuck:
            if variable < len(self.model.variables):
                yield Fault("stuck", self.model.names[variable], start, detected, end if end < math.inf else None)

    def _fault(self, group: list[Change]) -> Fault:
        errors, posterior, cells, cuts = self.errors, self.posterior, self.errors.cells, self.windows.cuts
        first, last = group[0].lead.first, max(change.lead.last for change in group)
        final, loads = int(np.searchsorted(cuts, last)), self.windows.loads
        size, amount, gain = np.zeros(2), np.zeros(2), 0.0  # each with its variance
        for change in group:
            source, kind = change.lead.source, errors.kind[change.lead.source]
            channel = errors.owner[source] + (self.channels.first_leak if kind == Kind.LEAK else 0)
            exposure = np.r_[0, loads.now[(loads.sources == source) & (loads.channels == channel)].sum(axis=0)]
            inside = profile(change.lead._replace(shape=Shape.STEP), cuts, self.windows.record.times)
            prior, precision, rho = posterior.covariance_of(change), posterior.precision(source), posterior.rho[source]
            load = prior @ exposure
            amount += load @ rho, load @ exposure - load @ precision @ load
            steady = posterior.covariance_of(change, is_scattered=False)[final]
            own = np.array([steady @ rho, steady[final] - steady @ precision @ steady])
            if kind == Kind.SPAN:
                gain += own[0]
                running = np.r_[0, self.windows.record.sums.running[:, channel]] @ inside
                own *= (exposure @ inside / (running or math.inf)) ** np.array([1, 2])
            size += own
        is_gain = all(errors.kind[change.lead.source] == Kind.SPAN for change in group) and gain < 1
        main = max(group, key=lambda change: change.lead.log_odds)
        (place, own_chance), *rivals = self.chances(main).items()
        rivals = [] if self.is_confirmed(main) else sorted(rivals, key=lambda rival: -rival[1])
        rivals = [
            (rival, chance)
            for rival, chance in rivals
            if rival[0] in ("bias", "leak") and (chance >= _LISTED or rival == rivals[0][0])
        ]
        start, end = (
            min(cells.times[edge] + errors.interval * (edge > 0), cells.times[min(edge + 1, cuts[-1])])
            for edge in (first, last)
        )
        if main.lead.shape == Shape.ERRATIC:
            size[:] = amount / np.ptp(cells.times[[first, last]]) ** np.array([1, 2])
            if place[0] == "leak":
                place = "imbalance", place[1]
        earliest = np.searchsorted(cells.rows, cells.rows[first] + BURST_ROWS)
        fault = Fault(
            *place,  # type: ignore[arg-type]
            start=start,
            detected=cells.times[min(max(group[0].shown, earliest), cuts[-1])],
            end=None if last == cuts[-1] else end,
            size=size[0],
            size_std=math.sqrt(max(size[1], 0)),
            alternatives=tuple(rival for rival, _ in rivals),
            gain=gain / (1 - gain) if is_gain else math.nan,
            amount=amount[0],
            amount_std=math.sqrt(max(amount[1], 0)),
            standing=all(map(self._is_standing, group)),
            chances=(own_chance, *(chance for _, chance in rivals)),
        )
        return whole_error(self.posterior, fault, [change.lead.source for change in group]) if fault.standing else fault


def _plain(fault: Fault) -> Fault:
    """With Python's floats, which print as plain numbers."""
    numbers = {field.name: getattr(fault, field.name) for field in fields(fault)}
    return replace(fault, **{name: value.item() for name, value in numbers.items() if isinstance(value, np.generic)})
