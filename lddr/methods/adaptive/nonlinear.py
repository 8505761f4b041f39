"""The default method on a nonlinear model: the same stages, with their coefficients written anew in every row."""

import math
from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, Ints, State
from lddr.compiled import address_of, call_at, entry_point, inner_kernel, lean_kernel
from lddr.diagnosis.calibration import Sensitivity
from lddr.diagnosis.moving_checks import MovingChecks, find_moving_checks, move_checks
from lddr.diagnosis.parity import Checks
from lddr.dynamics.linearisation import (
    Linearisation,
    generic_form,
    lay_out_linearisation,
    linearise,
    linearise_all,
    places_of,
    present_form,
)
from lddr.dynamics.scales import TINY
from lddr.errors import listing
from lddr.estimation.block_kalman.closure import close
from lddr.methods.adaptive.loop import ALL_STEPS, FILTER, READ, SCREEN, Rows, Stages, run_rows
from lddr.methods.adaptive.operating_point import Search, find_point, lay_out_search
from lddr.methods.adaptive.pooling import allow_for_roughness, pool_bandwidths
from lddr.methods.adaptive.row_alone import RowAlone
from lddr.methods.adaptive.runner import Runner
from lddr.model.linear import LinearForm
from lddr.model.plant import Model
from lddr.model.structure import independent_balances
from lddr.records import Table, new_table
from lddr.references import by_reference
from lddr.tuning import Tuning

_MOST_CLOSINGS = 12
_SMALL_STEP = 1e-4  # of a parameter's accuracy, for a slope
_CLOSED, _OPEN = 1e-10, 1e-4  # a balance's gap, beside its terms
_MOST_MOVE = 10.0  # times a variable's size, in one row
_LOST, _LOST_SHARE = 10.0, 0.9  # the filter misses a reading by so many σ, and by this share of it
_RESTART_ROWS = 8  # after a fresh start that did not help, since then the model is at fault
FAILED_COLUMN = -3  # of the tests, before the two limits


class Progress:
    rows: int
    failed: int
    is_lost: bool  # the last row needs a fresh start
    needs_tracker: bool
    next_restart: int  # the first row that may have one


class Curves(NamedTuple):
    linearisation: Linearisation
    search: Search
    checks: MovingChecks
    parts: Ints  # (any, 2) a part of the filter, and its place among the slopes
    terms: Ints  # the place of each term of the closure
    is_curved: bool  # or it is a linear model, which must get the linear path's answer
    variances: Floats  # by balance, as declared
    progress: Table[Progress]


class NonlinearRunner(Runner):
    further_tests = (("solver", "failed"),)

    def __init__(self, model: Model, false_alarm_rate: float, tuning: Tuning, direction: float = 1.0) -> None:
        self.linearisation = linearisation = lay_out_linearisation(model, direction)
        super().__init__(model, false_alarm_rate, tuning)
        kalman, closure, form, count = self.stages.kalman, self.stages.closure, self.watch.form, len(model.names)
        blocks, equations = kalman.blocks, kalman.equations
        first_slots = np.repeat(blocks["first_slot"], blocks["end_equation"] - blocks["first_equation"])
        lengths = (equations["end_part"] - equations["first_part"]).astype(int)
        parts = np.repeat(equations["first_part"] - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
        variables = kalman.slots["variable"][np.repeat(first_slots, lengths) + kalman.parts["slot"][parts]]
        places = places_of(linearisation, np.repeat(equations["balance"], lengths) - count, variables)
        self.curves = Curves(
            linearisation=linearisation,
            search=lay_out_search(linearisation, form, independent_balances(form)),
            checks=self._moving_checks,
            parts=np.ascontiguousarray(np.c_[parts, places]),
            terms=places_of(linearisation, closure.balances[closure.terms["row"]] - count, closure.terms["variable"]),
            is_curved=not model.is_linear,
            variances=form.sigma**2,
            progress=new_table(Progress, 1),
        )
        self._row_alone = RowAlone(model, kalman)
        self._loop = 0
        self._blanks = np.zeros(len(self.switches), dtype=np.int64)  # rows on which each had no reading

    def new_rows(self, times: Floats, readings: Floats) -> Rows:
        if self.switches:
            self._blanks += np.isnan(readings[:, self.switches]).sum(axis=0)
        return super().new_rows(times, readings)._replace(holds=self.model.balances_hold(readings))

    def run(self, rows: Rows, diagnoses: bool = True) -> None:
        super().run(rows, diagnoses)
        if self.switches:  # a row with no solution is blank throughout
            has_failed = rows.tests[:, FAILED_COLUMN] > 0
            rows.estimates[has_failed] = rows.std[has_failed] = np.nan

    def notes(self) -> list[str]:
        rows, failed = (int(self.curves.progress[name][0]) for name in ("rows", "failed"))
        note = (
            f"The model had no solution near the readings on {failed} of {rows} rows. They are left blank, and "
            "marked in the test 'solver, failed'. Check the model's equations and bounds there."
        )
        counts = zip((self.model.variables[index] for index in self.switches), self._blanks.tolist(), strict=True)
        used = {term.name for balance in range(len(self.model.balances)) for term in self.model.terms(balance)}
        blank = {v.name: count for v, count in counts if count and v.doubt is None and v.name in used}
        unknown = (
            f"On up to {max(blank.values(), default=0)} rows {listing(blank)} had no reading, so the balances that "
            'need it were not used. For a switch that is stored only when it moves, write sigma = 0, sampling = "held".'
        )
        return [note] * bool(failed) + [unknown] * bool(blank)

    def present_form(self) -> LinearForm:
        """At the latest estimates."""
        linearise_all(self.linearisation)
        return present_form(self.linearisation, self.watch.form.sigma)

    def close_rows(self, estimates: Floats, variance: Floats, leaks: Floats) -> None:
        """Move given estimates onto the exact balances. `leaks` (rows, balances) are NaN where one is left open."""
        _close_rows(self.stages, self.curves, estimates, variance, leaks)

    def get_state(self) -> State:
        linearisation, algebraic, dynamic = self.linearisation, *self.linearisation.groups
        own = {"point": linearisation.point, "last": linearisation.last, "progress": np.asarray(self.curves.progress)}
        own |= {"positions": linearisation.positions, "blanks": self._blanks}
        scales = {"algebraic_scale": algebraic.evaluator.scale, "dynamic_scale": dynamic.evaluator.scale}
        return super().get_state() | own | scales | {"guesses": np.asarray(self.curves.search.guesses)}

    def _linear_parts(self) -> tuple[LinearForm, Checks, list[Sensitivity]]:
        model, linearisation = self.model, self.linearisation
        form = generic_form(linearisation, model.balance_sigmas())
        checks, self._moving_checks = find_moving_checks(model, form, linearisation)
        first, count = 2 * len(model.names) + len(model.balances), len(model.names)
        slopes = linearisation.slopes[2 * len(linearisation.variables) :].tolist()
        pairs = zip(linearisation.by_parameter.tolist(), slopes, strict=True)
        return form, checks, [Sensitivity(first + p, count + balance, slope, {}) for (balance, p), slope in pairs]

    def _run_from(self, rows: Rows, row: int) -> int:
        stages = self._current_stages()
        if self._run_rows is None:
            self._loop = address_of(run_rows, stages, rows, row, ALL_STEPS)
            self._run_rows = entry_point(run_curved_rows, self._loop, stages, self.curves, rows, row)
        progress = self.curves.progress
        if (
            not progress["rows"][0]
            and np.delete(np.isnan(rows.readings[0]) & np.isnan(self.model.column("nominal")), self.switches).any()
        ):
            self._move_to(self._solve_alone(rows, 0)[0])
        while (row := self._run_rows(self._loop, stages, self.curves, rows, row)) and progress["is_lost"][0]:
            self._start_afresh(rows, row - 1)
            if progress["needs_tracker"][0]:
                break
        if row:
            self.watch.weighed_for[:] = np.nan  # the checks' terms have moved since
            if self.model.parameter_accuracy:
                self._renew_parameters()
        return row

    def _solve_alone(self, rows: Rows, row: int) -> tuple[Floats, Floats]:
        """From the readings as they were corrected and screened, once there are such."""
        monitor = self.stages.monitor
        channels, readings = monitor.channels[: len(monitor.sensors)], rows.readings[row]
        if self.curves.progress["rows"][0]:
            readings = np.where(channels["is_read"], channels["value"], np.nan)
        readings = readings.copy()
        positions = self.linearisation.positions[1] if self.curves.progress["rows"][0] else rows.estimates[row]
        readings[self.switches] = positions[self.switches]
        return self._row_alone.solve(readings, monitor.sensors["variance"])

    def _move_to(self, values: Floats) -> None:
        linearisation = self.linearisation
        for kept in (linearisation.point, linearisation.last):
            kept[:] = np.where(np.isfinite(values), values, kept)
        self.curves.search.guesses["size"] = abs(linearisation.point)

    def _start_afresh(self, rows: Rows, row: int) -> None:
        """Answer the row by itself, and let the filter forget. A row that has no answer at all stays blank."""
        rows.estimates[row], rows.std[row] = self._solve_alone(rows, row)
        has_failed = np.isnan(rows.estimates[row]).all()
        self.curves.progress["failed"] += int(has_failed) - int(rows.tests[row, FAILED_COLUMN])
        if (
            not has_failed
            and not (abs(rows.estimates[row] - rows.readings[row]) > _LOST_SHARE * abs(rows.readings[row])).any()
        ):
            self.curves.progress["next_restart"] = 0
        rows.tests[row, FAILED_COLUMN] = has_failed
        self._move_to(np.where(np.isnan(rows.estimates[row]), self._row_alone.usual, rows.estimates[row]))
        self._row_alone.clear_filter()

    def _renew_parameters(self) -> None:
        """Tell the diagnosis, which looks back over many rows, how each parameter's effect follows the readings."""
        model, linearisation, by_channel = self.model, self.linearisation, self.watch.sensitivities_of
        count, starts, variables = len(model.names), linearisation.starts, linearisation.variables
        balances = np.repeat(np.arange(len(model.balances)), np.diff(starts))

        def leak_with(parameter: int, step: float) -> tuple[Floats, Floats, np.ndarray]:
            """Each flow, and by balance the constant and the size of the storage."""
            kept = linearisation.stated[parameter]
            linearisation.stated[parameter] += step
            linearise_all(linearisation)
            linearisation.stated[parameter] = kept
            flows, storages = linearisation.slopes[: 2 * len(variables)].reshape(2, -1).copy()
            return flows, linearisation.constants.copy(), np.bincount(balances, abs(storages), len(starts) - 1)

        # As `parameter_sensitivities` does, but on the slopes as they lie, since this runs at every alarm.
        flows, constants, storages = leak_with(0, 0.0)
        for parameter, accuracy in enumerate(model.parameter_accuracy.values()):
            place, step = 2 * count + len(model.balances) + parameter, _SMALL_STEP * accuracy
            moved_flows, moved_constants, moved_storages = leak_with(parameter, step)
            share = np.divide(storages, moved_storages, out=np.ones(len(storages)), where=moved_storages > 0)
            slopes, offsets = (
                (flows - share[balances] * moved_flows) / step,
                (constants - share * moved_constants) / step,
            )
            for balance in np.union1d(balances[slopes != 0], np.flatnonzero(offsets)).tolist():
                terms = {int(variables[k]): slopes[k] for k in range(starts[balance], starts[balance + 1]) if slopes[k]}
                unread = sum(slope * linearisation.point[v] for v, slope in terms.items() if not model.measured[v])
                others = [other for other in by_channel[count + balance] if other.place != place]
                by_channel[count + balance] = [
                    *others,
                    Sensitivity(place, count + balance, offsets[balance] + unread, terms),
                ]


@lean_kernel
def run_curved_rows(loop: int, all_stages: Stages, all_curves: Curves, rows: Rows, first: int) -> int:
    """As `run_rows`, whose address is `loop`."""
    stages, curves = by_reference(all_stages), by_reference(all_curves)
    search, linearisation = by_reference(all_curves.search), by_reference(all_curves.linearisation)
    for row in range(first, len(rows.times)):
        holds, is_needed, has_values = rows.holds[row], False, True
        _move_switches(linearisation, rows.estimates[row], curves.progress[0].rows == 0)
        for step in (READ, SCREEN, FILTER):
            is_needed = call_at(loop, (all_stages, rows, row, step)) > 0
            if step == READ:
                _take_parameters(linearisation, stages)
            if step == READ and curves.is_curved:
                pool_bandwidths(stages)
            if step == READ or (step == SCREEN and _withholds(stages)):
                find_point(search, linearisation, stages, holds, 1 / stages.timing[0].interval, step == SCREEN)
                has_values &= _write_coefficients(curves, stages, holds)
            if step == SCREEN and curves.is_curved:
                allow_for_roughness(stages)
        is_solved = _close_row(curves, linearisation, stages, rows.estimates[row]) and has_values
        for balance in range(len(holds)):
            stages.monitor.variances[balance] = curves.variances[balance]
        for i in range(0 if is_solved else rows.estimates.shape[1]):
            rows.estimates[row, i] = rows.std[row, i] = math.nan
        rows.tests[row, FAILED_COLUMN] = not is_solved
        progress = curves.progress[0]
        progress.rows += 1
        progress.failed += not is_solved
        progress.needs_tracker = is_needed
        progress.is_lost = progress.rows >= progress.next_restart and (not is_solved or _is_lost(stages))
        if progress.is_lost:
            progress.next_restart = progress.rows + _RESTART_ROWS
        if is_needed or progress.is_lost:
            return row + 1
    return 0


@inner_kernel
def _move_switches(linearisation: Linearisation, readings: Floats, is_first: bool) -> None:
    """A blank one stays where it was, though its balances do not hold meanwhile."""
    positions = linearisation.positions
    for i in linearisation.switches:
        positions[0, i] = positions[1, i]
        if not math.isnan(readings[i]):
            positions[1, i] = readings[i]
            positions[0, i] = readings[i] if is_first else positions[0, i]


@inner_kernel
def _is_lost(stages: Stages) -> bool:
    monitor = stages.monitor
    for i in range(len(monitor.sensors)):
        channel, variance = monitor.channels[i], monitor.sensors[i].variance
        miss = abs(stages.kalman.estimates[i].value - channel.value)
        if (
            channel.is_running
            and variance > 0
            and not miss <= max(_LOST * math.sqrt(variance), _LOST_SHARE * abs(channel.value))
        ):
            return True
    return False


@inner_kernel
def _withholds(stages: Stages) -> bool:
    for verdict in stages.monitor.gate.verdicts:  # noqa: SIM110 (compiled code has no `any`)
        if verdict.is_withheld:
            return True
    return False


@inner_kernel
def _take_parameters(linearisation: Linearisation, stages: Stages) -> None:
    first = len(stages.monitor.sensors) + len(stages.monitor.channels)
    for error in stages.monitor.calibration.errors:
        if error.place >= first:
            linearisation.errors[error.place - first] = error.value


@inner_kernel
def _write_coefficients(curves: Curves, stages: Stages, holds: Bools) -> bool:
    """Hand the linearisation to every stage. Returns False if a balance has no value there: it is then left out."""
    linearisation, monitor, kalman = curves.linearisation, stages.monitor, stages.kalman
    slopes, entries, count, has_values = linearisation.slopes, len(linearisation.variables), len(monitor.sensors), True
    pairs, pair = linearisation.by_parameter, 0
    for effect in monitor.calibration.effects[: len(monitor.calibration.effects) * (len(pairs) > 0)]:
        parameter = monitor.calibration.errors[effect.error].place - count - len(monitor.channels)
        if parameter >= 0:  # the effects are in the order of the pairs, less those that are not being learnt
            while pairs[pair, 1] != parameter:
                pair += 1
            change = linearisation.errors[parameter] * (slopes[2 * entries + pair] - effect.constant)
            monitor.channels[effect.channel].correction += change
            monitor.calibration.corrections[effect.channel].offset += change
            effect.constant, pair = slopes[2 * entries + pair], pair + 1
    for balance in range(len(holds)):
        channel = monitor.channels[count + balance]
        if math.isnan(linearisation.residuals[balance]) and holds[balance]:
            holds[balance] = has_values = False
        size = 0.0
        for place in range(linearisation.starts[balance], linearisation.starts[balance + 1]):
            storage = slopes[entries + place]
            size += abs(slopes[place]) + abs(storage)
            if storage and linearisation.doubts[balance]:  # a level may leave its course by as much, and be no outlier
                verdict = monitor.gate.verdicts[linearisation.variables[place]]
                verdict.variance += linearisation.doubts[balance] * (monitor.schedule[0].length / storage) ** 2
        holds[balance] &= size > 0  # a switch has left it with no terms
        monitor.variances[balance] = curves.variances[balance] + linearisation.doubts[balance]
        monitor.constants[balance] = linearisation.constants[balance]
        channel.value = linearisation.constants[balance] - channel.correction
    for index in range(len(curves.parts)):
        part, place = kalman.parts[curves.parts[index, 0]], curves.parts[index, 1]
        part.flow, part.storage = slopes[place], slopes[entries + place]
    for index in range(len(curves.terms)):
        stages.closure.terms[index].weight = slopes[curves.terms[index]]
    move_checks(curves.checks, slopes[: 2 * entries], monitor.residuals)
    for block in kalman.blocks:
        for place in range(block.end_slot - block.first_slot):
            slot = kalman.slots[block.first_slot + place]
            if slot.variable >= 0:
                value, guess = linearisation.point[slot.variable], curves.search.guesses[slot.variable]
                # A jump that is shared through slopes of unlike sizes would grow from balance to balance.
                slot.most_noise = (_MOST_MOVE * max(guess.size, abs(value))) ** 2 + _MOST_MOVE**4 * slot.scale
                if not slot.scale:  # it has not started. What nothing determines stays where it makes sense
                    kalman.mean[block.mean + place] = value
    return has_values


@inner_kernel
def _add_parameter_errors(linearisation: Linearisation, constants: Floats) -> None:
    """From the constants for the stated parameters to those for the learnt ones."""
    pairs, first = linearisation.by_parameter, 2 * len(linearisation.variables)
    for pair in range(len(pairs)):
        constants[pairs[pair, 0]] -= linearisation.errors[pairs[pair, 1]] * linearisation.slopes[first + pair]


@inner_kernel
def _close_row(curves: Curves, linearisation: Linearisation, stages: Stages, estimates: Floats) -> bool:
    """Close the exact balances as they are written, by Newton's method from the closure's values.

    The answer replaces the `estimates` that are not blank, and is where the next interval starts.
    """
    closure, point, count, gap = stages.closure, linearisation.point, len(linearisation.point), 0.0
    for i in range(count):
        linearisation.last[i] = point[i]
        closure.values[i].variance *= closure.values[i].variance > TINY  # or its inverse would overflow
    _add_parameter_errors(linearisation, stages.monitor.constants)
    for attempt in range(_MOST_CLOSINGS):
        for i in range(count):
            point[i] = closure.values[i].value
        linearise(linearisation, 0.0, np.int64(1))
        _add_parameter_errors(linearisation, linearisation.constants)
        gap, term = 0.0, 0
        for row in range(len(closure.balances)):
            seen, balance, size = stages.observations[closure.balances[row]], closure.balances[row] - count, 0.0
            seen.value += linearisation.constants[balance] - stages.monitor.constants[balance]
            stages.monitor.constants[balance] = linearisation.constants[balance]
            while term < len(closure.terms) and closure.terms[term].row == row:
                own, variable = closure.terms[term], closure.terms[term].variable
                own.weight = linearisation.slopes[curves.terms[term]]
                size += abs(own.weight) * (abs(point[variable]) + math.sqrt(closure.values[variable].variance))
                # A flow whose route is shut is 0 with no doubt. What rounding leaves of it goes by its former spread.
                spread = math.sqrt(
                    stages.kalman.estimates[variable].forecast_variance + stages.monitor.sensors[variable].variance
                )
                size += abs(own.weight) * _OPEN * (spread if spread < math.inf else 1.0)
                term += 1
            miss = abs(linearisation.residuals[balance] - linearisation.constants[balance] + seen.value)
            if not seen.variance and miss != 0:
                gap = max(gap, miss / size if miss < math.inf else math.inf)
        if gap < _CLOSED or attempt == _MOST_CLOSINGS - 1:
            break
        close(closure, stages.observations)
    for i in range(count):
        if gap < _OPEN and not math.isnan(estimates[i]):
            linearisation.last[i] = estimates[i] = point[i]
        point[i] = linearisation.last[i]
    return gap < _OPEN


@lean_kernel
def _close_rows(all_stages: Stages, all_curves: Curves, estimates: Floats, variance: Floats, leaks: Floats) -> None:
    stages, linearisation, count = by_reference(all_stages), all_curves.linearisation, estimates.shape[1]
    for row in range(len(estimates)):
        _move_switches(by_reference(linearisation), estimates[row], row == 0)
        for i in range(count):
            own, size = stages.closure.values[i], all_curves.search.guesses[i].size
            own.value, own.variance = estimates[row, i], variance[row, i]
            if math.isnan(own.value):
                own.value, own.variance = linearisation.point[i], 100 * size**2
        for balance in range(leaks.shape[1]):
            seen, is_open = stages.observations[count + balance], math.isnan(leaks[row, balance])
            seen.value, seen.variance = (0.0, math.inf) if is_open else (-leaks[row, balance], 0.0)
            stages.monitor.constants[balance] = 0.0
        if not _close_row(by_reference(all_curves), by_reference(linearisation), stages, estimates[row]):
            for i in range(count):
                estimates[row, i] = math.nan
