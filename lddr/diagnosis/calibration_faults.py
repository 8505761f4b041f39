"""Errors that the model takes as calibration, and corrects, but that someone should still be told of.

They are a gain that has left its `accuracy`, and a clear standing error where no accuracy says that one is acceptable.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.diagnosis.error_model import STANDING, Kind
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.posterior import Posterior

_BEYOND = 3.0  # standard deviations past its accuracy. Among many meters, two would often be reached by chance
_CLEAR = 6.0  # standard deviations from zero, which allows for variances that are learnt and so a little low
_BEST_CLASS = 0.005  # the accuracy of good plant meters. No one would be called out for less

Functional = dict[int, Floats]  # a weighted sum of the sources' values: by source, the weight of each slot


def calibration_faults(posterior: Posterior, told: Collection[str], is_open: Bools) -> Iterator[Fault]:
    """`told` are the meters whose standing error is a fault already. `is_open` is by balance."""
    errors = posterior.windows.errors
    model, told, unstated = errors.model, set(told), dict[int, int]()
    for gain, offset in zip(errors.of_kind(Kind.GAIN).tolist(), errors.of_kind(Kind.OFFSET).tolist(), strict=True):
        variable = model.variables[errors.owner[gain]]
        if variable.name in told or not posterior.region.is_reached[gain]:
            continue
        limit = variable.gain_accuracy + variable.offset_accuracy / (
            errors.channels.usual[errors.owner[gain]] or math.inf
        )
        unstated |= {} if variable.gain_accuracy or variable.offset_accuracy else {gain: offset}
        if fault := _beyond(posterior, gain, offset, limit or _BEST_CLASS, _BEYOND if limit else _CLEAR):
            told.add(fault.location)
            yield fault
    if unstated:
        yield from _disagreements(posterior, unstated, told, is_open)


def whole_error(posterior: Posterior, fault: Fault, sources: Collection[int]) -> Fault:
    """A standing fault at these `sources`, with the rest of its meter's calibration: it is one error, told once."""
    errors, loads = posterior.windows.errors, posterior.windows.loads
    variable = errors.model.place[fault.location]
    own = [source for source in errors.of_kind(Kind.GAIN, Kind.OFFSET).tolist() if errors.owner[source] == variable]
    functional = {
        source: np.r_[0, loads.now[(loads.sources == source) & (loads.channels == variable)].sum(axis=0)]
        for source in (*sources, *own)
    }
    (amount, std), (volume, time) = posterior.estimate(functional), (functional[source].sum() for source in own)
    if not (volume and time):
        return fault
    gain = math.nan if math.isnan(fault.gain) else amount / volume
    return replace(fault, size=amount / time, size_std=std / time, gain=gain, amount=amount, amount_std=std)


def _beyond(posterior: Posterior, gain: int, offset: int, limit: float, sigmas: float) -> Fault | None:
    """The stretch in which a meter's error is beyond `limit`, as a share of its value, if it surely is somewhere."""
    windows = posterior.windows
    variable, times = windows.errors.owner[gain], windows.record.times
    volumes, running = (np.r_[0, each[:, variable]] for each in (windows.exposed.volumes, windows.record.sums.running))
    usual = abs(windows.record.sums.value[:, variable]).sum() / (running.sum() or math.inf)
    is_state = windows.errors.channels.is_state[variable]
    zero = posterior.weights[offset, STANDING] * posterior.rho[offset].sum() * (not is_state)
    shares = (posterior.means[gain] + zero / (usual or math.inf)) * (running > 0)
    if not abs(shares[worst := abs(shares).argmax()]) > limit:
        return None
    is_out = np.sign(shares[worst]) * shares > limit
    first, last = np.flatnonzero(is_out)[[0, -1]]
    inside = (np.arange(len(shares)) >= first) & (np.arange(len(shares)) <= last)
    amount, amount_std = posterior.estimate(
        {gain: volumes * inside} | ({} if is_state else {offset: running * inside}), with_changes=False
    )
    volume, time = volumes @ inside, running @ inside
    late = posterior.estimate({gain: np.eye(len(shares))[worst]})[1]
    if (
        not (abs(amount) - sigmas * amount_std > limit * abs(volume) or abs(shares[worst]) - sigmas * late > limit)
        or not volume
    ):
        return None
    start = times[first - 1] if running[:first].any() else times[0]
    end = times[last] if running[last + 1 :].any() else None
    name, size, share = windows.errors.model.names[variable], (amount / time, amount_std / time), amount / volume
    if start > times[0]:  # it has drifted there, and a size is the latest one
        size, share = (shares[last] * volume / time, late * abs(volume) / time), shares[last]
    return Fault(
        "bias",
        name,
        start,
        times[last],
        end,
        *size,
        gain=share,
        amount=amount,
        amount_std=amount_std,
        standing=True,
        chances=(1.0,),
    )


def _disagreements(posterior: Posterior, unstated: dict[int, int], told: set[str], is_open: Bools) -> Iterator[Fault]:
    """Balances whose meters clearly disagree, though no one of them is clearly the one that is off."""
    region, errors, times = posterior.region, posterior.windows.errors, posterior.windows.record.times
    channels, model, length = errors.channels, errors.model, float(np.ptp(times))
    by_test: dict[int, Functional] = {}
    for source in (*unstated, *unstated.values()):
        for test, now, before in region.loads_of(source):
            by_test.setdefault(test, {})[source] = np.r_[0, now] + np.r_[before, 0]
    for test, functional in sorted(by_test.items()):
        shares = {s: posterior.means[s] @ weights for s, weights in functional.items()}
        meters = sorted(shares.keys() & unstated.keys(), key=lambda s: (-abs(shares[s]), model.names[errors.owner[s]]))
        meters = [source for source in meters if not channels.is_state[errors.owner[source]]]
        names = [model.names[errors.owner[source]] for source in meters]
        is_small = abs(sum(shares.values())) < _BEST_CLASS * channels.flow[test] * length
        if (
            is_small
            or not names
            or told & set(names)
            or is_open[channels.balance_of[test]]
            or test >= len(channels.balances)
        ):
            continue
        if not channels.is_metered[test]:
            continue
        gap, std = posterior.estimate(functional, with_changes=False)
        if abs(gap) > _CLEAR * std:
            told.update(names)
            slope = channels.typical[test, errors.owner[meters[0]]]
            leak = [("leak", model.balances[channels.balances[test]].name)] * bool(
                errors.spread[errors.of_kind(Kind.LEAK)[test]]
            )
            rivals = (*(("bias", name) for name in names[1:]), *leak)
            amount, amount_std = gap / slope, std / abs(slope)
            size = amount / length, amount_std / length
            yield Fault(
                "bias",
                names[0],
                times[0],
                times[-1],
                None,
                *size,
                rivals,
                amount=amount,
                amount_std=amount_std,
                standing=True,
            )
