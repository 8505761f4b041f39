"""Estimates that use later rows too: the filter run forwards and backwards, and the two merged.

Each direction learns the motion for itself, so a step that surprises one pass is old news to the other, and
their lags cancel. Both get readings that are corrected with hindsight, and neither diagnoses or calibrates.
"""

from dataclasses import fields, replace
from functools import cached_property

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.compiled import lean_kernel
from lddr.diagnosis.account import Account, one_thread
from lddr.diagnosis.hindsight import correct
from lddr.diagnosis.standing_errors import split
from lddr.diagnosis.watch import Watch
from lddr.estimation.block_kalman.closure import Closure, close
from lddr.estimation.block_kalman.layout import Observation
from lddr.methods.adaptive.loop import Rows
from lddr.methods.adaptive.nonlinear import NonlinearRunner
from lddr.methods.adaptive.runner import Runner
from lddr.model.linear import LinearForm
from lddr.model.plant import Model, Sampling
from lddr.records import Table
from lddr.tuning import Tuning

_NEVER_ALARM = 1e-300  # false alarms a row

# With time reversed, the interval that ends at a stamp is the one that starts there.
_REVERSED: dict[Sampling, Sampling] = {"instant": "instant", "mean": "held", "total": "held", "held": "mean"}


def smooth(watch: Watch, account: Account, times: Floats, readings: Floats) -> tuple[Floats, Floats]:
    """The estimates and their standard deviations. `watch` is that of a first pass, and `account` the record's."""
    errors = dict(
        zip(watch.model.parameter_accuracy, split(watch.model, account.standing_errors().mean).parameter, strict=True)
    )
    model = watch.model.with_parameters({name: watch.model.parameters[name] + error for name, error in errors.items()})
    with one_thread():
        corrected = correct(account, watch.form, times, readings)
    misfits = np.zeros(len(model.balances))  # the variance of what a balance with a mistake in it may miss by
    misfits[account.channels.balances] = np.mean(
        (account.misfit.by_test.T / account.errors.cells.lengths) ** 2, axis=1
    )[: len(account.channels.balances)]
    misfits *= 100 * account.is_open
    runner, reversed_runner = (_plain_runner(each, watch.tuning, misfits) for each in (model, _Reversed.of(model)))
    holds = runner.new_rows(times, readings).holds
    forward = _filter(runner, times, corrected.readings, corrected.leaks, holds)
    backward = _filter(
        reversed_runner, -times[::-1], corrected.readings[::-1], *_reversed_balances(watch, corrected.leaks, holds)
    )
    estimates, variance = _merge(forward, backward)
    is_open = account.is_open | (~holds if holds.size else False)
    constants = np.where(is_open, np.nan, runner.watch.form.constant - corrected.leaks)
    if isinstance(runner, NonlinearRunner):
        runner.close_rows(estimates, variance, np.where(is_open, np.nan, corrected.leaks))
    else:
        _close_rows(runner.stages.closure, runner.stages.observations, estimates, variance, constants)
    return estimates, np.where(np.isnan(estimates), np.nan, np.sqrt(variance + corrected.variance))


class _Reversed(Model):
    """The plant with time running backwards."""

    @classmethod
    def of(cls, model: Model) -> Model:
        variables = tuple(replace(variable, sampling=_REVERSED[variable.sampling]) for variable in model.variables)
        return replace(cls(*(getattr(model, field.name) for field in fields(model))), variables=variables)

    @cached_property
    def linear(self) -> LinearForm:
        forwards = super().linear
        return replace(forwards, storage=-forwards.storage)


def _plain_runner(model: Model, tuning: Tuning, misfits: Floats) -> Runner:
    """One that learns no calibration, and sets aside the balances that did not fit."""
    if model.is_linear:
        runner = Runner(model, _NEVER_ALARM, tuning)
    else:
        runner = NonlinearRunner(model, _NEVER_ALARM, tuning, -1.0 if isinstance(model, _Reversed) else 1.0)
    watch = runner.watch
    watch.calibrate_from(np.zeros(len(watch.prior_std)))
    watch.monitor.compensations["misfit"][watch.variables :] = misfits
    watch.tests.skip_idle(np.zeros(len(watch.monitor.channels), dtype=bool))  # any balance may be given a leak
    return runner


def _reversed_balances(watch: Watch, *by_row: np.ndarray) -> list[np.ndarray]:
    """A balance with `d()` spans the interval that ends at its row. With time reversed, another row ends that."""
    later = [np.r_[each[1:], each[-1:]] for each in by_row]
    return [(np.where(watch.form.is_dynamic, b, a) if a.size else a)[::-1] for a, b in zip(by_row, later, strict=True)]


def _filter(runner: Runner, times: Floats, readings: Floats, leaks: Floats, holds: Bools) -> Rows:
    leaks, holds = np.ascontiguousarray(leaks), np.array(holds, order="C")
    rows = runner.new_rows(times, readings)._replace(leaks=leaks, holds=holds, gains=np.empty(readings.shape))
    runner.run(rows, diagnoses=False)
    return rows


def _merge(forward: Rows, backward: Rows) -> tuple[Floats, Floats]:
    early, late = forward.estimates, backward.estimates[::-1]
    one, other = forward.std**2, backward.std[::-1] ** 2
    with np.errstate(invalid="ignore"):
        weight = np.where(one + other > 0, other / (one + other), 0.5)
    # Both passes have used the row itself, which makes their errors alike in part.
    shared = np.sqrt(forward.gains * backward.gains[::-1] * one * other)
    variance = weight**2 * one + (1 - weight) ** 2 * other + 2 * weight * (1 - weight) * shared
    estimates = weight * early + (1 - weight) * late
    # Where the passes disagree, one of them has not yet noticed a move.
    variance += weight * (1 - weight) * np.maximum((early - late) ** 2 - 4 * (one + other), 0.0)
    is_single = np.isnan(estimates)
    return np.where(is_single, np.fmin(early, late), estimates), np.where(is_single, np.fmin(one, other), variance)


@lean_kernel
def _close_rows(
    closure: Closure, observations: Table[Observation], estimates: Floats, variance: Floats, constants: Floats
) -> None:
    """`constants` (rows, balances) are NaN where a balance is to be left open."""
    count = estimates.shape[1]
    for row in range(len(estimates)):
        largest = 0.0
        for index in range(count):
            largest = max(largest, variance[row, index]) if variance[row, index] > 0 else largest
        for index in range(count):
            own, is_unknown = closure.values[index], np.isnan(estimates[row, index])
            own.value, own.variance = (
                (0.0, 1e12 * largest) if is_unknown else (estimates[row, index], variance[row, index])
            )
        for balance in range(constants.shape[1]):
            seen, is_open = observations[count + balance], np.isnan(constants[row, balance])
            seen.value, seen.variance = (0.0, np.inf) if is_open else (constants[row, balance], 0.0)
        close(closure, observations)
        for index in range(count):
            if not np.isnan(estimates[row, index]):
                estimates[row, index] = closure.values[index].value
