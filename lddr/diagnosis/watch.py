"""A `Monitor` laid out for one plant, with what Python needs to know about it."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from itertools import chain

import numpy as np

from lddr.arrays import Floats, Ints, State
from lddr.diagnosis import history
from lddr.diagnosis.calibration import Sensitivity, forget, lay_out_calibration
from lddr.diagnosis.compensation import Compensation
from lddr.diagnosis.monitor import WARM_UP, CheckState, Monitor, Schedule, Sensor
from lddr.diagnosis.noise import new_noise_model
from lddr.diagnosis.outliers import new_gate
from lddr.diagnosis.parity import Checks
from lddr.diagnosis.residuals import Channel, TestLayout
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY, split, stated_std
from lddr.model.elimination import sparse_rows
from lddr.model.linear import LinearForm, outflows
from lddr.model.plant import Model
from lddr.records import arrays_of, new_table
from lddr.signals.roughness import Signal, held_variance, repeat_surprise
from lddr.signals.timing import Timing
from lddr.signals.wavelets.spectrum import colour_score, plausible_sums, variance_of_sums
from lddr.tuning import Tuning

FIRST_ROWS = 40  # too few to know that spikes are rare
LONG_ABSENCE = 32  # rows


class Watch:
    """`form` is the model's linear form, or a linearisation. `parameters` say how each uncertain one enters it."""

    def __init__(
        self, model: Model, form: LinearForm, checks: Checks, parameters: list[Sensitivity], rate: float, tuning: Tuning
    ) -> None:
        self.model, self.form, self.checks, self.tuning = model, form, checks, tuning
        self.variables = count = len(model.variables)
        self.timing, self.tests = new_table(Timing, 1, row=-1), TestLayout(checks)
        residuals, channels = self.tests.residuals, count + len(model.balances)
        # The χ² that names a fault. Tests and onsets overlap, so the constant comes from simulation.
        self.limit = 2 * math.log(max(len(residuals.tests), 4) / rate) + tuning.limit_offset
        self.prior_std, self.sensitivities = stated_std(model), _sensitivities(model) + parameters
        self.erased_until = np.zeros(len(self.checks.balance), dtype=int)  # by check: the history lacks earlier rows
        self.has_real_meters = False
        bounds = {"lowest": model.column("min"), "highest": model.column("max")}
        is_balance, own = np.arange(channels) >= count, count + checks.balance
        own_terms = [self.tests.place_of(check, channel) for check, channel in enumerate(own.tolist())]
        self.monitor = Monitor(
            schedule=new_table(Schedule, 1, limit=max(self.limit - tuning.alarm_margin, 4.0) / 2, length=1.0),
            sensors=new_table(Sensor, count, late_share=checks.late_share[:count], **bounds),
            signals=new_table(Signal, count, step=np.inf, lowest=np.inf, highest=-np.inf, row=-2),
            channels=new_table(Channel, channels, is_read=is_balance, is_running=is_balance),
            checks=new_table(CheckState, len(own), balance=own, own_term=own_terms),
            compensations=new_table(Compensation, channels, source=-1, test=-1, leader=-1),
            constants=form.constant.copy(),
            variances=form.sigma**2,
            reported=np.flatnonzero(model.measured),
            noise=new_noise_model(model, form.is_state, residuals),
            residuals=residuals,
            gate=new_gate(count, residuals),
            history=history.new_history(count, channels, len(own), model.has_conditions),
            calibration=lay_out_calibration(self.prior_std, self.sensitivities, residuals, checks.late_share),
        )
        self.weighed_for = np.full(channels, np.nan)
        self.skip_idle_balances()

    @property
    def row(self) -> int:
        return int(self.timing["row"][0])

    @cached_property
    def channel_names(self) -> tuple[str, ...]:
        return (*self.model.names, *(balance.name for balance in self.model.balances))

    @cached_property
    def level_of(self) -> dict[int, int]:
        """For each metered outflow of a tank, the tank's level."""
        balances = zip(sparse_rows(self.form.flow), sparse_rows(self.form.storage), strict=True)
        measured = self.model.measured
        return {out: at for flow, held in balances for at in held for out in outflows(flow, held, at, measured)}

    @cached_property
    def wide_std(self) -> Floats:
        """The prior of the standing errors, once meters with no stated accuracy have proved to be real."""
        std = stated_std(self.model)
        gain, offset, _, _ = split(self.model, std)
        is_unstated = self.model.measured & (gain == 0) & (offset == 0) & (self.model.column("sigma") != 0)
        gain[is_unstated] = self.tuning.unstated_accuracy / SIGMAS_IN_ACCURACY
        return std

    @cached_property
    def sensitivities_of(self) -> dict[int, list[Sensitivity]]:
        by_channel = defaultdict(list)
        for each in self.sensitivities:
            by_channel[each.channel].append(each)
        return by_channel

    def white_noise(self, channels: Ints) -> Floats:
        """The variance of each channel's white noise while it runs."""
        monitor, noise = self.monitor, self.monitor.noise.sensors
        share = np.divide(noise["white"], noise["variance"], out=np.ones(len(noise)), where=noise["variance"] > 0)
        return np.r_[share * monitor.sensors["variance"], monitor.variances][channels]

    def stillness(self, variable: int) -> float:
        """How surprising it is that a sensor stands still, as −log of its chance. At zero that cannot be told."""
        signals = self.monitor.signals
        if signals["repeats"][variable] < 2:
            return 0.0
        if signals["recent"][variable, 0] == 0:
            return math.inf
        return repeat_surprise(signals[variable]) if signals["change_count"][variable] >= 5 else 0.0

    def first_kept_row(self, channel: int) -> int:
        """No onset before it can be weighed. Erased rows would pass for rows that agree with any fault."""
        return int(self.erased_until[self.checks.holding(channel)].max(initial=0))

    def is_sensor(self, channel: int) -> bool:
        return channel < self.variables

    def sensors_beside(self, channel: int) -> list[int]:
        """Those in the checks that hold a channel."""
        return list(filter(self.is_sensor, self.checks.channels_of(self.checks.holding(channel))))

    def time_of(self, row: int) -> float:
        """Within an entry of several rows, and before the history, the rows are taken to be evenly spaced."""
        places, edges = history.axis(self.row + 1)
        times, rows = self.monitor.history.stamps[places, history.TIME], edges[1:] - 1
        time = float(np.interp(row, rows, times) - max(rows[0] - row, 0) * self.timing["usual_interval"][0])
        return time if abs(time) > 1e-9 * abs(times[0]) else 0.0  # or rounding would date it before the first row

    def expects_spikes(self, variables: Iterable[int]) -> bool:
        """Whether any of these sensors is spiky, or it is too soon to know."""
        gate = self.monitor.gate
        records = chain([(gate.tally, 0)], ((gate.verdicts, variable) for variable in variables))
        rates = ((table["outliers"][at] - 1) / (table["readings"][at] + 1) for table, at in records)
        return self.row < FIRST_ROWS or any(rate > self.tuning.spiky_rate for rate in rates)

    def assume_real_meters(self) -> None:
        self.has_real_meters = True
        self.calibrate_from(self.wide_std)

    def calibrate_from(self, prior_std: Floats) -> None:
        """Start the calibration afresh."""
        self.prior_std = prior_std
        learner = lay_out_calibration(self.prior_std, self.sensitivities, self.tests.residuals, self.checks.late_share)
        if len(learner.regressions):
            learner.regressions["is_paused"] = self.monitor.compensations["misfit"][self.monitor.checks["balance"]] > 0
        self.monitor = self.monitor._replace(calibration=learner)
        self.skip_idle_balances()

    def distrust_accuracy(self, channel: int) -> None:
        """Its data sheet is wrong, and must no longer pull sound meters along."""
        errors, count = self.monitor.calibration.errors, self.variables
        own = np.isin(errors["place"], [channel, count + channel] if self.is_sensor(channel) else [count + channel])
        errors["prior_precision"][own] = np.maximum(1 / errors["prior_precision"], errors["value"] ** 2)[own] ** -1

    def present_prior_std(self) -> Floats:
        """`prior_std`, widened where an accuracy is distrusted."""
        std, errors = self.prior_std.copy(), self.monitor.calibration.errors
        std[errors["place"]] = errors["prior_precision"] ** -0.5
        return std

    def doubting_colour(self, checks: list[int], chi2: float, rows: int) -> float:
        """The χ² of a fault of so many rows under the most forgiving colour that its checks' spectra allow.

        Slow noise takes long to show. A plant's sensors are much alike, so it is expected once any check has shown it.
        """
        spectra, least = self.monitor.noise.spectra, []
        count = spectra["count"].copy()
        count[checks, 3:] = 0  # the fault itself may be in these
        scores = colour_score(spectra["energy"], count)
        shown = max(
            scores.sum() / math.sqrt(len(scores)), scores[checks].max(), 3.0 * spectra["excess"][checks, :4].any()
        )
        penalty = np.interp(shown, [1.7, 3.2], [self.tuning.colour_penalty * self.limit, 4.0])
        for check in checks:
            variance, deviance = plausible_sums(spectra["energy"][check], spectra["count"][check], rows)
            assumed, tested = variance_of_sums(spectra[check], float(rows)), self.rows_tested([check])
            share = np.maximum(assumed / variance, min(tested / 2560, 0.1))
            least.append(min(chi2, float(np.min(chi2 * share + deviance)) + penalty))
        return float(np.mean(least))

    def limit_for(self, checks: list[int]) -> float:
        """The χ² that names a fault there. Noise is not known well in the first rows, and slow noise never is."""
        is_coloured = self.monitor.noise.spectra["variance"][checks].any()
        early = (FIRST_ROWS / self.rows_tested(checks)) ** 2
        return float(self.limit * (1 + early + self.tuning.colour_margin * is_coloured))

    def rows_tested(self, checks: list[int]) -> int:
        return WARM_UP + int(self.monitor.residuals.tests["informative_rows"][checks].min())

    def may_wander(self, check: int) -> bool:
        """Slow noise grows with the rows that have been seen, so a young check is allowed less."""
        rows, colour = self.rows_tested([check]), variance_of_sums(self.monitor.noise.spectra[check], 256.0)
        return rows < history.ROWS or colour > self.tuning.wandering_colour * min(rows / 2048, 1.0)

    def closes_without(self, check: int, channel: int, size: float, rows: int) -> bool:
        """Whether a check's latest readings, withheld ones too, plainly lack a fault of this size and any other."""
        residual, effect, variance = self._uncompensated(check, channel, size, rows)
        if not (abs(residual) < 0.3 * abs(effect) and (effect - residual) ** 2 > self.limit * variance):
            return False
        residual, effect, variance = self._uncompensated(check, channel, size, rows // 2)  # or a spike's tail did it
        return abs(residual) < 0.3 * abs(effect) + 2 * math.sqrt(variance)

    def _uncompensated(self, check: int, channel: int, size: float, rows: int) -> tuple[float, float, float]:
        """A check's residual over its latest rows, what a fault would make it, and its variance."""
        monitor, terms, at = (
            self.monitor,
            self.tests.terms_of(check),
            np.arange(self.row - rows, self.row + 1) % history.ROWS,
        )
        channels, flows = terms["channel"], terms["late"] + terms["early"]
        used, lengths = (
            monitor.history.channels[at[:, None], channels, history.VALUE],
            monitor.history.stamps[at[1:], history.DURATION],
        )
        readings = np.where(
            channels < self.variables,
            monitor.history.readings[at[:, None], channels.clip(max=self.variables - 1)],
            used,
        )
        standing = monitor.calibration.corrections
        change = np.nan_to_num(readings - used) - used * standing["gain"][channels] - standing["offset"][channels]
        residual = monitor.history.residuals[at[1:], check].sum() + terms["storage"] @ (change[-1] - change[0])
        residual -= lengths @ change[1:] @ flows
        white, effect = self.white_noise(channels), -size * flows[channels == channel][0] * lengths.sum()
        variance = (lengths @ lengths * flows**2 + 2 * terms["storage"] ** 2) @ white
        variance *= variance_of_sums(monitor.noise.spectra[check], float(rows))
        entries = monitor.history.channels[at[1:, None], channels]
        variance += (entries[..., history.SPREAD].sum(axis=0) - lengths**2 @ entries[..., history.VARIANCE]) @ flows**2
        return float(residual), float(effect), max(float(variance), 0.0)

    def is_within_class(self, channel: int, size: float) -> bool:
        """Whether a sensor's stated accuracy covers an error of this size."""
        if not self.is_sensor(channel):
            return False
        variable = self.model.variables[channel]
        return bool(
            abs(size) < variable.offset_accuracy + variable.gain_accuracy * self.monitor.signals["magnitude"][channel]
        )

    def is_seldom_read(self, channel: int) -> bool:
        return self.is_sensor(channel) and bool(3 * self.monitor.signals["count"][channel] < self.row)

    def rare_readings(self, variables: list[int]) -> list[int]:
        """The latest rows in which a sensor that is seldom read was, each with the row after it."""
        rows = np.arange(max(self.row + 1 - history.ROWS, 0), self.row + 1)
        is_read = ~np.isnan(self.monitor.history.readings[rows[:, None] % history.ROWS, variables])
        found = rows[is_read[:, 3 * is_read.sum(axis=0) < len(rows)].any(axis=1)][-24:]
        return np.r_[found, found + 1].tolist()

    def is_within_deadband(self, level: int, jump: float) -> bool:
        """A level that is held for a while jumps when it is updated."""
        return bool(jump**2 < 9 * held_variance(self.monitor.signals[level]))

    def share_of_throughput(self, channel: int, size: float) -> float:
        """A fault's size over what its checks carry: the largest such share."""
        read = self.monitor.signals["magnitude"] + np.sqrt(self.monitor.sensors["variance"])
        magnitude, shares = np.concatenate([read, abs(self.monitor.constants)]), [0.0]
        for terms in map(self.tests.terms_of, self.checks.holding(channel)):
            weights, channels = abs(terms["late"] + terms["early"]), terms["channel"]
            shares.append(abs(size) * weights[channels == channel][0] / (weights @ magnitude[channels] / 2 + 1e-300))
        return float(max(shares))

    def standing_error_of(self, channel: int) -> tuple[float, float, float]:
        """As a fault: its size, the standard deviation of that, and the factor from both to the channel's units."""
        own = self.monitor.calibration.corrections[channel : channel + 1]
        gain, magnitude = own["gain"][0], self.monitor.signals["magnitude"][channel] if self.is_sensor(channel) else 0.0
        if abs(gain) * magnitude > abs(own["offset"][0]):
            return float(gain / (1 + gain)), math.sqrt(own["gain_variance"][0]), float(magnitude)
        return float(own["offset"][0]), math.sqrt(own["offset_variance"][0]), 1.0

    def compensate(self, channel: int, size: float, std: float, source: int, amount: float) -> None:
        faults = self.monitor.compensations
        self._set_compensation(channel, size, source)
        test = self.tests.test_of[channel]
        faults["is_active"][channel], faults["variance"][channel], faults["amount"][channel] = True, std**2, amount
        faults["test"][channel], faults["term"][channel] = test, self.tests.place_of(test, channel) if test >= 0 else 0
        self.skip_idle_balances()

    def let_drift(self, channel: int, trend: float, std: float, rows: int) -> None:
        """Follow a size that grows by `trend` ± `std` a row, as it has for so many rows."""
        faults = self.monitor.compensations
        faults["trend"][channel], faults["trend_variance"][channel] = trend, 4 * std**2
        faults["trend_wander"][channel] = (std**2 + 0.01 * trend**2) / rows

    def stop_compensating(self, channel: int) -> None:
        self._set_compensation(channel, 0.0, -1)

    def readmit(self, variables: list[int]) -> None:
        """Their withheld readings are explained, so the gate and the filter start afresh on them."""
        monitor = self.monitor
        verdicts = monitor.gate.verdicts
        for variable in variables:
            if verdicts["age"][variable]:
                monitor.sensors["inflation"][variable] += verdicts["last_deviation"][variable] ** 2
                verdicts["outliers"][variable] += 1
                own = monitor.compensations[variable : variable + 1]
                reading = monitor.sensors["reading"][variable]
                correction = own["size"][0] * (reading if own["source"][0] >= 0 else 1.0)
                correction += reading * (1 - 1 / (1 + monitor.calibration.corrections["gain"][variable]))
                if not math.isnan(reading):
                    monitor.channels["value"][variable] = reading - correction
                    monitor.channels["correction"][variable] = correction
        verdicts["age"][variables] = verdicts["last_deviation"][variables] = 0

    def restart_tests(self, checks: list[int]) -> None:
        tests, near = self.monitor.residuals.tests, self.tests.tests_holding(self.checks.channels_of(checks))
        tests["sums"][near] = tests["height"][near] = self.monitor.residuals.patience[near] = 0.0
        tests["variance"][near] = np.inf
        for level in filter(self.is_sensor, self.checks.channels_of(checks)):
            if self.form.is_state[level]:  # the filter has integrated the fault
                self.monitor.sensors["inflation"][level] += 4 * self.monitor.sensors["variance"][level]
                self.monitor.sensors["jump_row"][level] = 0

    def loosen(self, check: int, misfit: float) -> None:
        """So far that a balance that misses by `misfit` neither moves an estimate nor raises an alarm."""
        states, variances = self.monitor.checks, self.monitor.compensations["misfit"]
        weight = self.monitor.residuals.terms["late"][states["own_term"][check]]
        variances[states["balance"][check]] = max(variances[states["balance"][check]], 100 * (misfit / weight) ** 2)

    def take_back(self, check: int) -> None:
        """Use and test a balance again that was set aside."""
        self.monitor.compensations["misfit"][self.monitor.checks["balance"][check]] = 0.0
        self.monitor.calibration.regressions["is_paused"][check] = False
        self.forget_colour([check])
        self.restart_tests([check])
        self.reweigh()

    def set_aside(self, check: int, misfit: float) -> None:
        """Stop using and testing a balance that misses by `misfit`."""
        monitor = self.monitor
        self.loosen(check, misfit)
        monitor.calibration.regressions["is_paused"][check] = True
        forget(monitor.calibration, [check])
        self.forget_colour([check])
        self.readmit(list(filter(self.is_sensor, self.checks.channels_of([check]))))
        self.restart_tests([check])
        self.skip_idle_balances()
        self.reweigh()

    def _set_compensation(self, channel: int, size: float, source: int) -> None:
        """The last row's value is corrected likewise, or the change would look like a jump."""
        faults, channels = self.monitor.compensations, self.monitor.channels
        reading = channels["value"][source] + channels["correction"][source]
        profile = (reading if source >= 0 else 1.0) * channels["is_running"][channel]
        change = size * profile - faults["size"][channel] * faults["profile"][channel] * channels["is_running"][channel]
        channels["value"][channel] -= change
        channels["correction"][channel] += change
        if self.is_sensor(channel):
            self.monitor.sensors["inflation"][channel] += change**2
        else:
            for sensor in self.sensors_beside(channel):
                self.monitor.sensors["inflation"][sensor] += self.monitor.sensors["variance"][sensor] * (
                    change**2 > 9 * faults["variance"][channel]
                )
        misfit = faults["misfit"][channel]
        faults[channel] = new_table(Compensation, 1, size=size, source=source, test=-1, leader=-1, misfit=misfit)[0]
        faults["profile"][channel] = profile

    def forget_colour(self, checks: Iterable[int]) -> None:
        """What was learnt of these checks' noise was a fault's doing."""
        for name in ("energy", "count", "excess", "has_waiting", "latest", "variance"):
            self.monitor.noise.spectra[name][list(checks)] = 0

    def skip_idle_balances(self) -> None:
        faults, is_idle = self.monitor.compensations, np.arange(len(self.monitor.channels)) >= self.variables
        is_idle[self.variables :] &= (self.monitor.constants == 0) & (self.monitor.variances == 0)
        is_idle &= ~faults["is_active"] & (faults["misfit"] == 0) & (self.monitor.channels["value"] == 0)
        is_always_used = len(self.monitor.calibration.errors) or self.model.has_conditions or not self.model.is_linear
        self.tests.skip_idle(is_idle & (not is_always_used))

    def reweigh(self) -> None:
        """Fit the sums of checks to the sensors' present noise, if that has changed much."""
        monitor, count = self.monitor, self.variables
        is_gone = monitor.compensations["is_ignored"][:count] | (monitor.sensors["absent"] > LONG_ABSENCE)
        variance = np.r_[monitor.sensors["variance"] * np.where(is_gone, 1e6, 1.0), monitor.variances]
        variance += monitor.compensations["misfit"]
        if not np.all((variance <= 1.3 * self.weighed_for) & (self.weighed_for <= 1.3 * variance)):
            self.weighed_for[:] = variance
            self.tests.weigh(variance, float(self.timing["usual_interval"][0]))

    def get_state(self) -> State:
        return arrays_of(self.monitor) | {"timing": np.asarray(self.timing), "weighed_for": self.weighed_for}


def _sensitivities(model: Model) -> list[Sensitivity]:
    """Of gains, offsets and misclosures. A delayed reading has the errors of its sensor."""
    count, place = len(model.variables), {name: index for index, name in enumerate(model.names)}
    found = [Sensitivity(2 * count + number, count + number, 1.0, {}) for number in range(len(model.balances))]
    for index, variable in enumerate(model.variables):
        if variable.measured:
            sensor = place[variable.delayed_from or variable.name]
            found += [Sensitivity(sensor, index, 0.0, {index: 1.0}), Sensitivity(count + sensor, index, 1.0, {})]
    return found
