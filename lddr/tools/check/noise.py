"""The noise that the sizes rest on: as the model declares it, or as the error model learns it from a record."""

from collections.abc import Mapping

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.account import Account
from lddr.diagnosis.error_model import STANDING, Kind
from lddr.diagnosis.quantities import number
from lddr.diagnosis.recorder import Recorder
from lddr.errors import listing
from lddr.methods.registry import make_engine
from lddr.model.plant import Model
from lddr.signals.trace import roughness
from lddr.tools.check.rest import Noise
from lddr.tools.record import Record

_MOST_ROWS = 5000  # from which the noise is learnt
_SURPRISE = 1.5  # ratio of the noise found to that declared


def declared_noise(model: Model, usual: Mapping[str, float], interval: float) -> Noise:
    """Not known for a sensor with no sigma, or with a relative one and no value to take it of."""
    values = np.array([usual.get(name, np.nan) for name in model.names], dtype=float)
    sigmas = model.declared_sigmas(values)
    for index, variable in enumerate(model.variables):
        if entry := model.tickets.get(variable.tickets):  # as if each row had one ticket
            scatters = np.array([entry.sigma, entry.relative_sigma], dtype=float) * [1 / interval, abs(values[index])]
            sigmas[index] = np.fmax(*scatters)
    return Noise(np.r_[np.where(model.measured, sigmas, 0.0), model.balance_sigmas()] ** 2)


def recorded_noise(model: Model, record: Record, declared: Noise, rate: float) -> tuple[Noise, list[str]]:
    """With what to know about it. What the record does not show stays as it is `declared`."""
    times, readings = record.times[-_MOST_ROWS:], np.ascontiguousarray(record.readings[-_MOST_ROWS:])
    # Only a nonlinear model needs estimates, at which its slopes are taken.
    estimates = readings if model.is_linear else make_engine("adaptive", model, {}).process(times, readings).estimates
    recorder = Recorder(model)
    recorder.add(times, readings, estimates)
    if not (recorded := recorder.recorded()):
        return declared, []
    account = Account(model, recorded, rate)
    errors, weights, white = account.errors, account.posterior.weights, _white_noise(account)
    # Windows cannot tell white noise from slow noise. A reading's roughness can, but holds real movement too.
    count, rough = len(model.variables), np.array([roughness(column[~np.isnan(column)]) for column in readings.T])
    white[:count] = np.clip(rough**2, white[:count], white[:count] + _slow_as_white(account)[:count])
    slow = {
        (int(errors.kind[source]), int(errors.owner[source]), kernel): float(weights[source, kernel])
        for source, kernel in np.argwhere(weights).tolist()
    }
    white = np.where(np.isnan(white), declared.white, white)
    notes = _surprises(model, white)
    if places := [fault.location for fault in account.faults if fault.end is None]:
        notes.append(
            f"{record.source} ends with a fault at or near {listing(places)}, which `lddr reconcile` describes. "
            "A second one there would show as a change in its size."
        )
    if balances := [finding.balance for finding in account.findings]:
        notes.append(f"{record.source} does not fit the model at {listing(balances)}, as `lddr reconcile` describes.")
    return Noise(white, slow), notes


def _white_noise(account: Account) -> Floats:
    """By variable and by balance, a row's variance with all that was learnt to be new in each window."""
    errors, channels, windows = account.errors, account.channels, account.windows
    (least, most), sources, groups = errors.limits[1:3], windows.diagonal_sources, windows.diagonal_groups
    # A part that is not learnt is a gap's doubt, unless sensors share it.
    is_noise = np.isin(errors.kind[sources], (Kind.NOISE, Kind.EDGE, Kind.MISS)) & (least < most)[groups]
    variances = account.posterior.variances[groups] * (is_noise | (errors.kind[sources] == Kind.SHARED))
    by_source, loads = np.zeros(account.posterior.rho.shape), windows.loads
    np.add.at(by_source, sources, variances[:, None] * windows.diagonals)
    sums = np.bincount(loads.channels, (loads.now**2 * by_source[loads.sources, 1:]).sum(axis=1), channels.count)

    count, steps, stated = channels.variables, windows.record.steps, account.model.balance_sigmas() ** 2
    variance = np.where(channels.is_state, sums[count : 2 * count] / len(steps), sums[:count] / steps.sum())
    of_balances = np.maximum(sums[channels.first_leak : channels.first_slack] / steps.sum(), stated) * (stated > 0)
    return np.r_[np.where(channels.is_read, variance, np.nan)[: len(account.model.variables)], of_balances]


def _slow_as_white(account: Account) -> Floats:
    """By variable: the white noise that would move a window's sum as much as its slow noise and drift do."""
    errors, slow = account.errors, np.delete(account.posterior.weights, STANDING, axis=1).sum(axis=1)
    gains, offsets, found = errors.of_kind(Kind.GAIN), errors.of_kind(Kind.OFFSET), np.zeros(errors.channels.variables)
    found[errors.owner[offsets]] = slow[offsets] + slow[gains] * errors.channels.usual[errors.owner[gains]] ** 2
    return found * np.where(errors.channels.is_state, 1, np.diff(account.windows.record.rows).max())


def _surprises(model: Model, variance: Floats) -> list[str]:
    """Where a record's noise is far from the model's sigmas."""
    declared = model.column("sigma")
    ratio = np.sqrt(variance[: len(declared)]) / np.where(model.measured & (declared > 0), declared, np.nan)
    notes = []
    for is_off, how, advice in (
        (ratio > _SURPRISE, "worse", " `lddr screen` and `lddr calibrate` may show why."),
        (ratio < 1 / _SURPRISE, "better", ""),
    ):
        if is_off.any():
            times = listing(f"{number(ratio[i], 2)} in {model.names[i]}" for i in np.flatnonzero(is_off))
            notes.append(
                f"The readings agree {how} than their sigmas say. Like the detector, the sizes go by the record, "
                f"whose noise is the sigma times {times}.{advice}"
            )
    return notes
