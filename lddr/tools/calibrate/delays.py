"""Fit the times of delays. Near a time T₀,  delay(x, T) ≈ delay(x, T₀) − (T − T₀) · slope of x at T₀ ago.

That is an ordinary model, with two more readings. Fitting it gives the next T₀.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from lddr.arrays import Floats
from lddr.model.expression import Expression, Name, Number, Product, Sum, leaves
from lddr.model.imbalance import imbalances
from lddr.model.plant import Model, Variable
from lddr.signals.delay_line import with_delayed
from lddr.signals.noise import roughness
from lddr.signals.robust import running_median
from lddr.tools.record import Record

_NOISE_SHARE = 0.05  # of a slope's variance, at most: it is then taken as exact
_FACTORS = np.geomspace(1 / 30, 30, 401)  # of a starting value
_AS_GOOD = 1.5  # times the least misfit


def timing(model: Model, names: list[str]) -> list[str]:
    """Those of the parameters that set a delay."""
    used = {leaf.name for delay in model.delays for leaf in leaves(delay.time)}
    return [name for name in names if name in used]


def nearest_valley(record: Record, values: Mapping[str, float], name: str) -> float:
    """A start for a delay's parameter, since the misfit has a valley for every lag at which the signals look alike.

    Of the values that fit about as well as any, it is the nearest to the given one: a daily cycle fits a day later too.
    """
    model, times = record.model.with_parameters(values), record.times
    stand_ins = {Name(delay.text) for delay in model.delays}
    balances = [b for b in range(len(model.balances)) if stand_ins.intersection(model.expanded.terms(b))]
    base = values[name] or 10 * float(np.median(np.diff(times)))
    tried, costs = base * _FACTORS, np.full(len(_FACTORS), np.inf)
    for i, value in enumerate(tried):
        trial = model.with_parameters({name: value})
        if all(0 <= time < (times[-1] - times[0]) / 3 for time in trial.delays.values()):
            misfits = imbalances(model.expanded, times, with_delayed(trial, times, record.readings))
            # Means over a few rows, since interpolation lessens the noise of single ones.
            known = [uniform_filter1d(column[~np.isnan(column)], 5) for column in misfits[:, balances].T]
            spreads = [np.mean(abs(column - np.median(column))) for column in known if len(column) > 10]
            costs[i] = np.mean(np.log(np.array(spreads) + 1e-300)) if spreads else np.inf
    good = tried[costs <= costs.min() + np.log(_AS_GOOD)]
    return float(good[abs(good - values[name]).argmin()]) if np.isfinite(costs.min()) else values[name]


def linearised(record: Record, values: Mapping[str, float]) -> Record:
    """The record of a model with these `values` and no `delay()`, but in which they still move the delays."""
    model = record.model.with_parameters(values)
    plain = replace(record, model=model).expanded()
    stand_ins: dict[Name, Expression] = {}
    variables, columns = list(plain.model.variables), [plain.readings]
    for delay, time in model.delays.items():
        column = model.names.index(delay.name)
        is_fitted = any(leaf.name in values for leaf in leaves(delay.time))
        if is_fitted and (slope := _slope(record.times, plain.readings[:, column])) is not None:
            name, sampling = f"slope of {delay.text}", variables[column].sampling.replace("total", "mean")
            variables.append(Variable(name, name, sigma=0.0, sampling=sampling))  # type: ignore[arg-type]
            columns.append(np.interp(record.times - time, record.times, slope)[:, None])
            stand_ins[Name(delay.text)] = Sum(
                (Name(delay.text),), (Product((Sum((delay.time,), (Number(time),)), Name(name))),)
            )
    return replace(record, model=plain.model.with_stand_ins(stand_ins, tuple(variables)), readings=np.hstack(columns))


def _slope(times: Floats, readings: Floats) -> Floats | None:
    """Smoothed as little as its noise allows; None if the sensor does not move.

    The smoothing is symmetric, so the slope's noise is independent of the reading's at the same time.
    """
    read = ~np.isnan(readings)
    if read.sum() < 10:
        return None
    values, noise = readings[read], roughness(times[read], readings[read])
    usual = running_median(values, 5)
    values = np.interp(times, times[read], np.where(abs(values - usual) > 5 * noise, usual, values))
    pure_noise = noise * np.random.default_rng(0).standard_normal(len(times))
    width = 0.5
    while width < len(times) / 20:
        slope, leftover = (
            np.gradient(gaussian_filter1d(x, width, mode="nearest"), times) for x in (values, pure_noise)
        )
        if leftover.var() < _NOISE_SHARE * np.mean(slope**2):
            return slope
        width *= 1.5
    return None
