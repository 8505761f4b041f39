"""Correct each row of a record for what its posterior knows: the calibration, and each change from its start."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats
from lddr.diagnosis.account import Account
from lddr.diagnosis.error_model import Kind
from lddr.model.linear import LinearForm


class Corrected(NamedTuple):
    readings: Floats  # (rows, variables); NaN while a sensor was stuck
    leaks: Floats  # (rows, balances), with the misclosures
    variance: Floats  # (rows, variables) that the corrections leave in the estimates


def correct(account: Account, form: LinearForm, times: Floats, readings: Floats) -> Corrected:
    """A row is an estimate and no bill, so each suspect of an open fault is corrected by its chance."""
    errors, posterior, edges = account.errors, account.posterior, account.windows.record.times
    count, readings = readings.shape[1], readings.copy()
    slots, middles = np.searchsorted(edges, times), np.r_[edges[0], (edges[:-1] + edges[1:]) / 2]
    for variable, start, _, end in account.stuck:
        readings[(times > start) & (times < end), variable] = np.nan
    values: Floats = np.c_[np.nan_to_num(readings), np.ones((len(times), len(account.model.balances)))]
    is_running = (values != 0) | np.r_[form.is_state, np.ones(len(account.model.balances), dtype=bool)]
    exposures: dict[Kind, Floats] = {Kind.OFFSET: 1.0 * is_running, Kind.STOPPED: 1.0 - is_running}
    found, variance = np.zeros((2, *values.shape))

    def add(source: int, means: Floats, variances: Floats) -> None:
        kind, owner = errors.kind[source], errors.owner[source]
        for column in [count + owner] if kind == Kind.LEAK else np.flatnonzero(errors.sensor_of == owner).tolist():
            exposure = exposures.get(kind, values)[:, column]
            found[:, column] += means * exposure
            variance[:, column] += variances * exposure**2

    for source in errors.of_kind(Kind.GAIN, Kind.OFFSET, Kind.LEAK).tolist():
        if posterior.weights[source].any():  # these drift, so they run on straight lines from window to window
            own = np.tensordot(posterior.weights[source], account.windows.kernels, 1)
            moments = posterior.means[source], posterior.variances_under(source, own)
            add(source, *(np.interp(times, middles, each) for each in moments))
    for change in account.changes:
        if change not in account.mistakes:
            for suspect, chance, means in account.courses(change):
                doubt = chance * (1 - chance) * means**2
                if suspect is change.lead:
                    doubt += posterior.variances_under(suspect.source, posterior.covariance_of(change))
                if errors.kind[suspect.source] not in (Kind.TERM, Kind.LAG):
                    add(suspect.source, chance * means[slots], doubt[slots])
    # A parameter's doubt is that of the balances that it stands in.
    channels = account.channels
    for source in errors.of_kind(Kind.PARAMETER).tolist():
        own = posterior.variances_under(source, posterior.prior_of(source))[1:, None]
        spread = own * (np.arange(channels.count) == 2 * channels.variables + errors.owner[source])
        by_test = channels.effects(account.windows.residuals.slopes**2, spread)[:, : len(channels.balances)]
        variance[:, count + channels.balances] += by_test[(slots - 1).clip(0)]
    readings -= found[:, :count]
    leaks = (channels.loss_weights @ found[:, count:].T).T
    return Corrected(readings, leaks, _with_inherited(form, variance, readings))


def _with_inherited(form: LinearForm, variance: Floats, readings: Floats) -> Floats:
    """A flow without a reading takes the variance of the other terms, in whichever balance has the least."""
    own, of_balances = variance[:, : readings.shape[1]], variance[:, readings.shape[1] :]
    if not variance.any():
        return own
    weights = csr_array(form.flow.power(2))
    terms, is_open = weights.tocoo(), np.isnan(readings) & ~form.is_state
    while True:
        total = np.where(is_open, 0.0, own) @ weights.T + of_balances
        is_solved = is_open.astype(float) @ weights.sign().T == 1
        rows, at = np.nonzero(is_solved[:, terms.row] & is_open[:, terms.col])
        if not len(rows):
            return own
        own[rows, terms.col[at]], is_open[rows, terms.col[at]] = np.inf, False
        np.minimum.at(own, (rows, terms.col[at]), total[rows, terms.row[at]] / terms.data[at])
