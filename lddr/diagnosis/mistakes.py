"""A model finding is a change that is there from the first row to the last, and that no fault could be."""

import math

import numpy as np

from lddr.diagnosis.changes import Change, Shape, Suspect
from lddr.diagnosis.error_model import ErrorModel, Kind
from lddr.diagnosis.fault import ModelFinding
from lddr.diagnosis.posterior import Posterior
from lddr.diagnosis.windows import Windows

_BEYOND_ANY_METER = 1.5  # a reading that was always off by this factor is in the wrong unit, not out of calibration
_NEAR = 0.2  # how near −1 a factor is for a reversed sign: twice what the poorest meters on both sides may add
_THROUGHOUT = 0.8  # of the rows. A stream that the model lacks may be still at first
_UNSTEADY = 0.5  # of its mean. A leak is steadier, so a loss that always varied more is a stream that the model lacks


def mistake(posterior: Posterior, change: Change) -> ModelFinding | None:
    windows, lead = posterior.windows, change.lead
    errors, channels = windows.errors, windows.errors.channels
    kind, owner, names = errors.kind[lead.source], errors.owner[lead.source], errors.model.names
    rows = errors.cells.rows
    if rows[lead.last] - rows[lead.first] < _THROUGHOUT * rows[-1] or lead.shape == Shape.RAMP or change.is_known:
        return None
    is_whole = not lead.first and lead.last == windows.cuts[-1]
    test = next(posterior.region.loads_of(lead.source))[0]
    balance, course = errors.model.balances[channels.balance_of[test]].name, posterior.mean_of(change)[1:]
    weights = (
        posterior.precision(lead.source).diagonal()[1:].clip(1e-300)
    )  # a window says nothing of a flow that has stopped
    size = float(np.average(course, weights=weights))
    is_constant = np.average((course - size) ** 2, weights=weights) < (_NEAR * size) ** 2
    if kind == Kind.LAG and abs(size - 1) < _UNSTEADY:
        return ModelFinding(balance, "delay", names[owner], float(errors.lags[lead.source]))
    variable = channels.entries[1, owner] % channels.variables if kind == Kind.TERM else owner
    is_gross = not 1 / _BEYOND_ANY_METER < 1 - size < _BEYOND_ANY_METER
    is_factor = is_whole and (kind == Kind.TERM or (kind == Kind.SPAN and (is_gross or channels.is_state[variable])))
    if is_factor and is_constant:
        is_sign = abs(size - 2) < _NEAR
        return ModelFinding(balance, "sign" if is_sign else "factor", names[variable], -1.0 if is_sign else 1 - size)
    vague = unexplained(errors, test)
    by_cell = np.repeat(
        np.nan_to_num(windows.residuals.values[:, test]) / windows.record.lengths, np.diff(windows.cuts)
    )
    if kind == Kind.OFFSET and np.median(abs(by_cell)) < _NEAR * vague.value:  # a meter that is wrong now and then
        return None
    is_unsteady = lead.shape == Shape.ERRATIC or (
        kind in (Kind.LEAK, Kind.OFFSET, Kind.TERM) and _is_unsteady(windows, test, lead)
    )
    return vague if is_factor or kind == Kind.LAG or is_unsteady else None


def unexplained(errors: ErrorModel, test: int) -> ModelFinding:
    rates = np.nan_to_num(errors.channels.by_cell.values[:, test]) / errors.cells.lengths
    balance = errors.model.balances[errors.channels.balance_of[test]].name
    return ModelFinding(balance, "unexplained", "", math.sqrt(np.mean(rates**2)))


def _is_unsteady(windows: Windows, test: int, lead: Suspect) -> bool:
    """Whether a balance's misfit varies far beyond its sensors' white noise, and by a good part of its mean."""
    record, channels, slopes = windows.record, windows.errors.channels, windows.residuals.slopes
    at_edges = record.edges.noise + record.edges.doubt
    variances = np.c_[record.sums.noise + record.sums.doubt + record.sums.jumps, at_edges[1:] + at_edges[:-1]]
    noise = channels.effects(slopes**2, np.pad(variances, ((0, 0), (0, channels.count - variances.shape[1]))))[:, test]
    inside = (windows.cuts[1:] > lead.first) & (windows.cuts[:-1] < lead.last)
    amounts, lengths = np.nan_to_num(windows.residuals.values[inside, test]), record.lengths[inside]
    mean = amounts.sum() / lengths.sum()
    excess = ((amounts - mean * lengths) ** 2 - 10 * noise[inside]) @ (1 / lengths) / lengths.sum()
    return bool(excess > (_UNSTEADY * mean) ** 2 and channels.is_metered[test])
