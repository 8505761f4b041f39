"""Find the changes that a record holds.

The search takes the likeliest change, adds it to the model, learns the variances again, and keeps it if the marginal
likelihood has risen by more than its prior costs. So a change is believed only if more noise explains the record less
well. Each is then placed to the cell, and named afresh among all that could stand for it.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp, softmax

from lddr.arguments import FALSE_ALARM_RATE
from lddr.arrays import Floats, Ints
from lddr.diagnosis.changes import VARYING, Change, Shape, Suspect
from lddr.diagnosis.error_model import ErrorModel, Exposed, Kind
from lddr.diagnosis.known import known_changes
from lddr.diagnosis.misfit import Edge, Misfit
from lddr.diagnosis.own_signals import OwnSignals
from lddr.diagnosis.posterior import Posterior, Region
from lddr.diagnosis.scan import log_jacobian, log_priors, scan
from lddr.diagnosis.windows import Windows
from lddr.model.plant import Known

_WINDOWS = 48  # of equal length, on a plant of about `_USUAL_WORK`; up to as many cuts again follow the data
_USUAL_WORK, _FEWEST_WINDOWS, _MOST_WINDOWS = 40, 20, 64  # in products of blocks
_NEARBY = 12  # tests, on which a change in a large plant is weighed
_SECOND_LOOK = 4.0  # nats at most, since both looks hold the same gauge's noise
_WORTH_TRYING = -4.0  # log odds. The variances have taken up part of a change, so its first odds are too low
_MOST_CHANGES, _MOST_REFUSALS = 24, 2  # in one neighbourhood
_TRIAL_ROUNDS = 6
_GROSS = 0.3  # of a reading: a factor that no drift explains
_RIVALS, _CLOSE = 16, 15.0  # suspects that are weighed in full; and all within so many nats of the best
_MISPLACED = 0.05  # the chance that slow noise, which the cells' likelihood leaves out, has misplaced an onset
_LEAST_ODDS = 3.0  # at the usual false alarm rate, however long the record: twenty to one
_GAINING = math.log(0.25)  # material runs out of a pipe more often than into it
_ERRATIC = 3  # changes at one balance, from which it may simply not hold


class Search:
    def __init__(self, errors: ErrorModel, false_alarm_rate: float) -> None:
        self.errors, self.channels, self.misfit = errors, errors.channels, Misfit(errors)
        self.own_signals, self.count = OwnSignals(self.misfit), len(errors.cells.steps)
        # A Bayes factor passes t on a healthy plant with a chance below 1 / t. Most of the prior is on sizes far above
        # the noise, so it is under a tenth of that.
        self.threshold = max(
            -math.log(10 * false_alarm_rate * errors.cells.rows[-1]),
            _LEAST_ODDS + math.log(FALSE_ALARM_RATE / false_alarm_rate),
            0.0,
        )
        self.changes: list[Change] = []
        self.variances = errors.limits[0]
        self._left, self._effects = self.misfit.raw, dict[Change, tuple[Ints, Floats]]()  # as of the last `_place`
        self._cut(np.array([0, self.count]))
        links = csr_array(
            (np.ones(len(self.whole.load_tests)), (self.whole.load_sources, self.whole.load_tests)),
            (len(errors.kind), self.channels.tests),
        )
        self._tests_of, self._neighbours = links, csr_array(links.T @ links)
        # A factorisation costs the cube of the number of windows.
        windows = _WINDOWS * (_USUAL_WORK / max(self.whole.pattern.work, 1)) ** (1 / 3)
        windows = max(min(windows, _MOST_WINDOWS), min(_FEWEST_WINDOWS, 4 * windows), 1)
        self.even = np.unique(np.linspace(0, self.count, round(windows) + 1).round().astype(int))
        self.proposed = np.empty(0, dtype=int)

    def run(self, known: Iterable[Known] = ()) -> Posterior:
        """The posterior, with the changes that were found."""
        self._cut(self.even)
        if not self.misfit.raw.size:
            return self._learnt(self.whole, 0).centred()
        left = self.misfit.left_by(self._learnt(self.whole, 3))
        self.proposed = self.misfit.cuts(left, 2 * len(self.even) // 3)
        if lags := self.misfit.lags(self.misfit.raw):
            for lag in lags:
                self.errors.add_lag(*lag)
        self.changes = list(known_changes(self.errors, known))
        self._recut()
        posterior = self._learnt(self.whole, 8)
        for _ in range(2 * bool(self.changes)):
            for change in self.changes:
                self._name(change)
            posterior = self._learnt(self.whole, 4)
        for _ in range(3):
            if not self._add_changes(posterior):
                break
            posterior = self._settled()
        self._learn_afresh()
        spans = {(change.lead.first, change.lead.last) for change in self.changes}
        self._prune()
        if any((change.lead.first, change.lead.last) not in spans for change in self.changes):
            self._settled()
        self._give_up_on_balances()
        return self._with_balanced_gains()

    def _settled(self) -> Posterior:
        """With each change placed to the cell, and named afresh."""
        self._place(self._learnt(self.whole, 2))
        self._learnt(self.whole, 3)
        for change in list(self.changes):
            self._name(change)
        self._recut()
        return self._learnt(self.whole, 3)

    def _cut(self, cuts: Ints) -> None:
        self.windows = Windows(self.errors, cuts)
        self.whole = Region(self.windows, np.arange(self.channels.tests))

    def _recut(self) -> None:
        ends = [edge for change in self.changes for edge in (change.lead.first, change.lead.last)]
        self._cut(np.unique(np.r_[self.even, self.proposed, ends].astype(int)))
        rows, all_rows = self.windows.record.rows, self.errors.cells.rows
        # An edge that was placed by the data stands only for the rows right beside it.
        cuts = self.windows.cuts
        fine, even = 2 * np.gradient(all_rows)[cuts], np.interp(cuts, self.even, np.gradient(all_rows[self.even]))
        self.priors = log_priors(rows, np.where(np.isin(cuts, self.even), even, np.minimum(fine, even)))
        loads = self.windows.test_loads
        reached = csr_array((np.ones(len(loads.sources)), loads[:2]), (len(self.errors.kind), self.channels.tests))
        # Balances that an unmetered stream joins are tested only together.
        self._tests_of = csr_array(reached + reached @ abs(self.channels.checks.T) @ abs(self.channels.checks))
        self.suspected = np.flatnonzero((self.errors.spread > 0) & self.whole.is_reached)
        self.priors -= math.log(max(len(self.suspected), 1))

    def _learnt(self, region: Region, rounds: int) -> Posterior:
        posterior = Posterior(region, self.variances, self.changes).learnt(rounds)
        self.variances = posterior.variances
        return posterior

    def _tests(self, source: int) -> Ints:
        return self._tests_of.indices[self._tests_of.indptr[source] : self._tests_of.indptr[source + 1]]

    def _sources_at(self, tests: Ints) -> Ints:
        return self.suspected[self._tests_of[self.suspected][:, tests].sum(axis=1) > 0]

    def _region_about(self, tests: Ints) -> Region:
        if self.channels.tests <= _NEARBY:
            return self.whole
        found, links = tests.tolist(), self._neighbours
        for number, test in enumerate(found):
            if number >= len(tests) and len(found) >= _NEARBY:
                break
            found += [
                each
                for each in links.indices[links.indptr[test] : links.indptr[test + 1]].tolist()
                if each not in found
            ]
        return Region(self.windows, np.sort(found[: max(3 * _NEARBY, len(tests))]))

    def _add_changes(self, posterior: Posterior) -> bool:
        """Whether any was added."""
        before, is_done = len(self.changes), np.zeros(self.channels.tests, dtype=bool)
        for seed in sorted(self._scan(posterior, self.suspected, self.priors), key=lambda suspect: -suspect.log_odds):
            if seed.log_odds < _WORTH_TRYING - 1:
                break
            if not is_done[tests := self._tests(seed.source)].any():
                region = self._region_about(tests)
                tests = region.tests if region.is_whole else tests
                is_done[tests] = True
                self._add_within(posterior if region.is_whole else self._learnt(region, 0), self._sources_at(tests))
        return len(self.changes) > before

    def _add_within(self, posterior: Posterior, sources: Ints) -> None:
        priors, refusals = self.priors.copy(), 0
        for _ in range(_MOST_CHANGES):
            suspects = self._scan(posterior, sources, priors)
            if not suspects or logsumexp([each.log_odds for each in suspects]) < _WORTH_TRYING:
                return
            suspects.sort(key=lambda suspect: -suspect.log_odds)
            lead, kept, start = suspects[0], self.changes, (posterior.log_score, posterior.variances)
            best, accepted = 0.0, None
            for change in [self._proposed(posterior, each, suspects) for each in self._worth_trying(suspects)]:
                to_beat, self.variances = start[0] - change.log_prior + self._threshold_for(change.lead), start[1]
                if trial := self._try(posterior.region, [*kept, change], to_beat + best):
                    best, accepted = trial.log_score - to_beat, trial
            if accepted:
                self.variances = accepted.variances
                posterior = Posterior(accepted.region, self.variances, self.changes)
                continue
            if (refusals := refusals + 1) == _MOST_REFUSALS:
                return
            priors[self._overlaps(lead) > 0.5] = -np.inf

    def _worth_trying(self, suspects: list[Suspect]) -> list[Suspect]:
        """The best, and the gross factors beside it. Under the noise that a mistake has inflated, they fit alike."""
        lead = suspects[0]
        rivals = [each for each in suspects[1:] if self._is_gross(each) and each.log_odds > lead.log_odds - _CLOSE]
        return [lead, *[each for each in rivals if not each.first and self._is_alike(each, lead)][:2]]

    def _is_gross(self, suspect: Suspect) -> bool:
        return self.errors.kind[suspect.source] in (Kind.SPAN, Kind.TERM) and abs(suspect.size) > _GROSS

    def _proposed(self, posterior: Posterior, lead: Suspect, suspects: list[Suspect]) -> Change:
        change = self._change(lead)
        change.suspects = (lead, *(each for each in suspects if each is not lead and self._is_alike(each, lead)))
        odds = logsumexp([each.log_odds for each in change.suspects if each.log_odds <= lead.log_odds])
        shrinking = log_jacobian(self.windows, lead, True) - log_jacobian(self.windows, lead, False)
        is_erratic = lead.shape == Shape.ERRATIC
        change.log_prior = (
            self._log_prior(lead) if is_erratic else odds - self._log_factor(posterior, change, False) + shrinking
        )
        return change

    def _scan(
        self, posterior: Posterior, sources: Ints, priors: Floats, besides: Change | None = None
    ) -> list[Suspect]:
        """A meter or a balance that is at fault already is as likely to change again as all the others together."""
        found, at_fault = scan(posterior, sources, priors), [each.lead for each in self.changes if each is not besides]
        # With two clocks moved, a balance would average its own misfit away.
        late = [lead for lead in at_fault if self.errors.kind[lead.source] == Kind.LAG]
        found = [
            s
            for s in found
            if self.errors.kind[s.source] != Kind.LAG or not any(self._is_alike(s, lead) for lead in late)
        ]
        # With two terms scaled far, a balance could vanish, and so fit anything.
        scaled = [lead for lead in at_fault if self._is_gross(lead)]
        found = [
            s
            for s in found
            if not self._is_gross(s) or not any(self._is_alike(s, lead) and s.source != lead.source for lead in scaled)
        ]
        bonus, place = math.log(max(len(self.suspected), 1)), self.errors.place_of
        for number, suspect in enumerate(found):
            if any(
                place(lead.source) == place(suspect.source) and lead.last >= suspect.first >= lead.first
                for lead in at_fault
            ):
                found[number] = suspect.weighed(bonus)
        return found

    def _change(self, lead: Suspect) -> Change:
        if lead.shape == Shape.ERRATIC:
            return Change(lead, lead.size, np.array([VARYING.first, 1.0]))
        return Change(lead, max(self.errors.spread[lead.source], abs(lead.size)), np.full(2, VARYING.first))

    def _log_prior(self, suspect: Suspect) -> float:
        return float(self.priors[tuple(np.searchsorted(self.windows.cuts, [suspect.first, suspect.last]))])

    def _overlaps(self, suspect: Suspect) -> Floats:
        """(edges, edges): for each span, the part that it shares with the suspect's, of all that either covers."""
        first, last = self.windows.cuts[:, None], self.windows.cuts
        shared = np.minimum(last, suspect.last) - np.maximum(first, suspect.first)
        return shared / (np.maximum(last, suspect.last) - np.minimum(first, suspect.first))

    def _is_alike(self, one: Suspect, other: Suspect) -> bool:
        is_near = one.first <= other.last and other.first <= one.last
        return is_near and bool(np.isin(self._tests(one.source), self._tests(other.source)).any())

    def _log_factor(self, posterior: Posterior, change: Change, is_varying: bool) -> float:
        """The log Bayes factor of a change that is not in the posterior: ½ ρᵀ (K⁻¹ + Q)⁻¹ ρ − ½ log |I + K Q|."""
        rho, precision = posterior.rho[change.lead.source], posterior.precision(change.lead.source)
        kernels = change.kernels(self.windows.cuts, self.windows.record.times, is_varying)
        prior = np.tensordot(np.r_[1, change.varying * is_varying], kernels, 1)
        inner = np.eye(len(rho)) + prior @ precision
        return float(rho @ np.linalg.solve(inner, prior @ rho) - np.linalg.slogdet(inner)[1]) / 2

    def _place(self, posterior: Posterior) -> None:
        """Move each change's ends from the windows' edges to the likeliest edges of the cells."""
        self._left, self._effects = self.misfit.left_by(posterior), {}
        slots = np.searchsorted(self.windows.record.times, self.errors.cells.times)
        for change in self.changes:
            lead, course = change.lead, posterior.mean_of(change)[slots]
            self._effects[change] = self.misfit.effect(lead.source, course)
            if (
                lead.shape == Shape.STEP
                and not change.is_known
                and (lead.first or self.errors.kind[lead.source] not in (Kind.TERM, Kind.LAG))
            ):
                sized = lead._replace(size=course[lead.first + 1 : lead.last + 1].mean())
                onset, last, _ = self._ends(change, sized)
                change.lead = lead._replace(first=onset.likeliest, last=last)
        self._recut()

    def _left_with(self, change: Change) -> Floats:
        (checks, effect), left = self._effects[change], self._left.copy()
        left[checks] += effect
        return left

    def _ends(self, change: Change, suspect: Suspect) -> tuple[Edge, int, int]:
        """Were the change this suspect's: its onset, its end, and when the rows so far would have shown it."""
        fit, expected = self.misfit.evidence(self._left_with(change), suspect)
        reach, last = 2 * (self.even[1] - self.even[0]), suspect.last
        if self.errors.kind[suspect.source] == Kind.STOPPED:  # it begins with a stop, however long ago the last one was
            onset = _edge(fit + np.linspace(0, 2, len(fit)), suspect.first, self.count, 1, last - 1)
        else:
            onset = _edge(fit, suspect.first, reach, 0, last - 1)
        if last < self.count:
            last = _edge(-fit, last, reach, onset.likeliest + 1, self.count).likeliest
        shown = np.searchsorted(expected, expected[suspect.first] + self.threshold - self.priors[1, -1])
        return onset, last, int(min(shown, last)) if expected[-1] else suspect.first

    def _name(self, change: Change) -> None:
        """Weigh all that could stand for a change, now that the noise is known. Drop it if it is no longer needed."""
        lead, tests = change.lead, self._tests(change.lead.source)
        others = [each for each in self.changes if each is not change]
        without = Posterior(self._region_about(tests), self.variances, others)
        if change.is_known:
            self._fit_known(change, without)
            return
        priors = np.where(self._overlaps(lead) > 0, self.priors, -np.inf)
        found = self._scan(without, self._sources_at(tests), priors, besides=change)
        found = list(self._as_varying(without, sorted(found, key=lambda suspect: -suspect.log_odds), change))
        if not found or logsumexp([each.log_odds for each in found]) < self._threshold_for(lead):
            self.changes, self._left = others, self._left_with(change)
            return
        least = max(suspect.log_odds for suspect in found) - _CLOSE
        seen = {suspect: self._with_own_signal(change, suspect) for suspect in found if suspect.log_odds > least}
        # Over a few windows a scatter fits a step too. What the readings say against that step counts against it.
        steps = {s.source: own.log_odds - s.log_odds for s, own in seen.items() if s.shape == Shape.STEP and s.first}
        found = [
            s.weighed(min(steps[s.source], 0)) if s.shape == Shape.ERRATIC and s.source in steps else own
            for s, own in seen.items()
        ]
        found = [s.weighed(_GAINING * (self.errors.kind[s.source] == Kind.LEAK and s.size < 0)) for s in found]
        places = [self.errors.place_of(suspect.source) for suspect in found]
        odds = {
            place: logsumexp([s.log_odds for s, own in zip(found, places, strict=True) if own == place])
            for place in places
        }
        change.suspects = tuple(sorted(found, key=lambda s: (-odds[self.errors.place_of(s.source)], -s.log_odds)))
        change.varying, change.lead = self._varying_like(change, change.suspects[0]), change.suspects[0]
        change.spread, change.shown = self._change(change.lead).spread, self._ends(change, change.lead)[2]

    def _fit_known(self, change: Change, without: Posterior) -> None:
        """People have said where it is, and perhaps when. The data give the rest: its shape, its size, an open end."""
        lead, cuts, place = change.lead, self.windows.cuts, self.errors.place_of
        if self.errors.kind[lead.source] != Kind.GAIN:
            first, last = change.given
            is_given = ((cuts == first) | (first is None))[:, None] & ((cuts == last) | (last is None))
            sources = self.suspected[[place(source) == place(lead.source) for source in self.suspected.tolist()]]
            found = scan(without, sources, np.where(is_given, self.priors, -np.inf))
            change.lead = max(
                (each for each in found if each.shape != Shape.ERRATIC),
                key=lambda suspect: suspect.log_odds,
                default=lead,
            )
            change.suspects, change.spread = (change.lead,), self._change(change.lead).spread

    def _varying_like(self, change: Change, suspect: Suspect) -> Floats:
        is_alike = (suspect.shape == Shape.ERRATIC) == (change.lead.shape == Shape.ERRATIC)
        return change.varying if is_alike else self._change(suspect).varying

    def _as_varying(self, without: Posterior, suspects: list[Suspect], change: Change) -> Iterator[Suspect]:
        """Let each vary as much as the lead does. Else the one whose shape fits a wandering fault by luck would win."""
        for number, suspect in enumerate(suspects):
            if number < _RIVALS or suspect.log_odds > suspects[0].log_odds - _CLOSE:
                rival = replace(self._change(suspect), varying=self._varying_like(change, suspect))
                varied = self._log_factor(without, rival, True)
                if suspect.shape == Shape.ERRATIC:
                    yield suspect.weighed(varied + self._log_prior(suspect) - suspect.log_odds)
                    continue
                found = suspect.weighed(max(varied - self._log_factor(without, rival, False), 0))
                # The best span for a steady size leaves out the tails of one that wanders.
                wide = suspect._replace(first=change.lead.first, last=change.lead.last)
                if (
                    change.varying[0] > VARYING.first
                    and suspect.shape == Shape.STEP
                    and self.errors.kind[suspect.source] < Kind.TERM
                ):
                    odds = self._log_factor(without, replace(rival, lead=wide), True) + self._log_prior(wide)
                    found = max(found, wide.weighed(odds - wide.log_odds), key=lambda each: each.log_odds)
                yield found

    def _with_own_signal(self, change: Change, suspect: Suspect) -> Suspect:
        if suspect.shape != Shape.STEP or not (suspect.first or self.errors.kind[suspect.source] == Kind.STOPPED):
            if max(change.varying) < VARYING.first:
                return suspect
            return suspect.weighed(self.own_signals.log_ratio_of_moves(suspect, self._left_with(change)))
        onset, last, _ = self._ends(change, suspect)
        chances = onset.chances * self.own_signals.ratios(suspect, onset)
        # A meter's own step dates its fault. What a leak may have moved does not.
        first = (Edge(onset.cells, chances) if self.errors.place_of(suspect.source)[0] == "bias" else onset).likeliest
        return suspect._replace(first=first, last=max(last, first + 1)).weighed(math.log(chances.sum()))

    def _threshold_for(self, suspect: Suspect) -> float:
        """A balance sees a gauge's jump once, through its flows' noise. The gauge's own course is a second look."""
        errors = self.errors
        is_gauge = errors.kind[suspect.source] == Kind.OFFSET and self.channels.is_state[errors.owner[suspect.source]]
        edge = suspect.first or suspect.last
        if not is_gauge or suspect.shape != Shape.STEP or edge == self.count:
            return self.threshold
        jump = suspect._replace(first=edge, last=self.count, size=-suspect.size) if not suspect.first else suspect
        ratio = self.own_signals.ratios(jump, Edge(np.array([edge]), np.ones(1)))[0]
        return self.threshold - min(math.log(max(ratio, 1)), _SECOND_LOOK)

    def _learn_afresh(self) -> None:
        """Variances that grew while a change was still missing may stay too high. Try them from their first values."""
        if self.changes:
            to_beat, variances = self._learnt(self.whole, 0).log_score, self.variances
            first = self.errors.limits[0]
            self.variances = np.where(self.errors.is_shared, np.minimum(variances, first), first)
            if not self._try(self.whole, self.changes, to_beat):
                self.variances = variances

    def _prune(self) -> None:
        """A change may only have made up for the shape of another. Try whether that one can vary, or last, instead."""
        place = self.errors.place_of
        for change in sorted(self.changes, key=lambda change: change.lead.log_odds):
            others, lead = [each for each in self.changes if each is not change], change.lead
            alike = [each for each in others if self._is_alike(lead, each.lead)]
            if change.is_known or change not in self.changes or not (alike or lead.shape == Shape.ERRATIC):
                continue
            for each in [each for each in alike if place(each.lead.source) == place(lead.source) and not each.is_known][
                :1
            ]:
                longer = each.lead._replace(first=min(lead.first, each.lead.first), last=max(lead.last, each.lead.last))
                others[others.index(each)] = replace(each, lead=longer, suspects=(longer, *each.suspects[1:]))
            region = self._region_about(self._tests(lead.source))
            to_beat, variances = self._learnt(region, 0).log_score + change.log_prior - self.threshold, self.variances
            if lead.shape == Shape.ERRATIC:  # noise that it has put out of work learns its way back only slowly
                self.variances = np.maximum(variances, self.errors.limits[0])
            if not self._try(region, others, to_beat):
                self.variances = variances

    def _try(self, region: Region, changes: list[Change], to_beat: float) -> Posterior | None:
        """Adopt these changes, if their log score is above `to_beat` once the variances have been learnt."""
        varying = [change.varying for change in changes]
        trial = Posterior(region, self.variances, changes).learnt(_TRIAL_ROUNDS)
        if trial.log_score > to_beat:
            self.changes, self.variances = changes, trial.variances
            return trial
        for change, before in zip(changes, varying, strict=True):
            change.varying = before
        return None

    def _give_up_on_balances(self) -> None:
        """Where one change follows another, try instead that the balance has a stream that nobody meters."""
        leaks = self.errors.of_kind(Kind.LEAK)
        for test, source in enumerate(leaks.tolist()):
            there = [
                change for change in self.changes if test in self._tests(change.lead.source) and not change.is_known
            ]
            if len(there) < _ERRATIC:
                continue
            region, record = self._region_about(np.array([test])), self.windows.record
            before = self._learnt(region, 0).log_score + sum(change.log_prior for change in there)
            size = math.sqrt(
                np.nansum(self.windows.residuals.values[:, test] ** 2 / record.lengths) / np.ptp(record.times)
            )
            lead = Suspect(source, Shape.ERRATIC, 0, self.count, size, 0.0, 0.0)
            change = Change(lead, size, np.ones(2), (lead,), log_prior=self.priors[0, -1])
            self._try(
                region, [*(each for each in self.changes if each not in there), change], before - change.log_prior
            )

    def _with_balanced_gains(self) -> Posterior:
        """The search lets the gains multiply the readings. Noise then pushes them all one way, which no balance can
        see. So at the end they multiply values that obey the balances.
        """
        posterior = self._learnt(self.whole, 0)
        self.errors.glitches = self.misfit.glitches(posterior)
        means, count = posterior.means.copy(), self.channels.variables
        for change in self.changes:
            means[change.lead.source] += posterior.mean_of(change)
        found = self.windows.errors_of(means)
        first = -(self.windows.loads.before[:, 0] * means[self.windows.loads.sources, 0])
        opening = np.bincount(self.windows.loads.channels, first, self.channels.count)[count : 2 * count]
        at_edges = np.cumsum(np.r_[opening[None], found[:, count : 2 * count]], axis=0)

        def balanced(exposed: Exposed) -> Exposed:
            volumes = exposed.volumes - found[:, :count] if self.errors.is_linear else exposed.record.sums.point
            return exposed._replace(volumes=volumes, levels=exposed.levels - at_edges)

        self.windows = Windows(self.errors, self.windows.cuts, balanced)
        return self._learnt(Region(self.windows, self.whole.tests), 8 if self.errors.glitches.any() else 3).centred()


def _edge(fit: Floats, about: int, reach: int, least: int, most: int) -> Edge:
    """`fit` is the log likelihood of each edge. A change that is older than the record has no onset to guess."""
    cells = np.arange(min(max(about - reach, least), most), min(max(about, least) + reach, most) + 1)
    chances = softmax(fit[cells] + (cells == 0) * math.log(len(fit)))
    return Edge(cells, (1 - _MISPLACED) * chances + _MISPLACED / len(cells))
