"""Innocent reasons for which the evidence of a fault may be strong."""

from collections.abc import Sequence

import numpy as np

from lddr.adaptive.cases.evidence import Window
from lddr.adaptive.cases.suspects import Suspect
from lddr.adaptive.stages import FIRST_ROWS, Stages

_COLOUR_KNOWN = 160  # rows
_PATCH_ROWS = 5
RAMP_SHOWS = 12  # rows after which a level's jump and the start of a lasting fault look different


def has_objection(stages: Stages, window: Window, suspects: Sequence[Suspect], needed: float, limit: float) -> bool:
    """Whether the first of a shortlist should not be named yet. Its tests go on, and may ask again."""
    best, is_lasting = suspects[0], stages.checks.shows_lastingly
    age = window.rows[-1] - best.onset
    if is_lasting[best.channel]:
        return (
            age < 2
            or _is_within_rounding(stages, best)
            or _rests_on_a_patch(stages, window, best, limit)
            or _may_be_colour(window, best, needed)
        )
    is_undecided = age < RAMP_SHOWS and any(is_lasting[suspect.channel] for suspect in suspects)
    is_too_soon = best.onset < FIRST_ROWS and best.evidence < 3 * limit  # to know the level's noise or its course
    return is_undecided or is_too_soon or _is_among_spikes(stages, window, best, limit)


def is_possible(stages: Stages, channel: int, size: float) -> bool:
    """No fault is far larger than all that its balances carry. Under a wrong model, faults that offset each other
    would otherwise grow without end."""
    for check in stages.checks.holding(channel):
        flows, interval = stages.checks.flows_of(check), stages.clock["usual_interval"]
        weights = {level: weight / interval for level, weight in stages.checks.storage_of(check).items()} | flows
        carried = sum(abs(weight) * _extent(stages, other) for other, weight in weights.items())
        if not abs(size * flows.get(channel, 0.0)) <= 3 * carried:
            return False
    return True


def _extent(stages: Stages, index: int) -> float:
    """The largest value that a channel has shown, and its noise."""
    channel = stages.plant.channels[index]
    if stages.is_sensor(index):
        sensor = stages.plant.sensors[index]
        return float(max(sensor["highest"], -sensor["lowest"], 0.0) + channel["noise"] ** 0.5)
    return float(abs(channel["constant"]) + channel["noise"] ** 0.5)


def _is_within_rounding(stages: Stages, suspect: Suspect) -> bool:
    """Readings that noise does not shake across their steps may all be off by half a step, for ever."""
    for check in stages.checks.holding(suspect.channel):
        weights = stages.checks.flows_of(check)
        room = sum(abs(weight) * _rounding_error(stages, c) for c, weight in weights.items() if stages.is_sensor(c))
        if abs(suspect.size * weights.get(suspect.channel, np.inf)) > room:
            return False
    return True


def _rounding_error(stages: Stages, variable: int) -> float:
    sensor = stages.plant.sensors[variable]
    if sensor["change_count"] >= 0.5 * sensor["count"] or sensor["last"] == 0:
        return 0.0
    has_shown_its_step = sensor["step_count"] >= 2
    return float(sensor["step"] / 2 if has_shown_its_step else 0.6 * np.sqrt(stages.plant.channels[variable]["noise"]))


def _rests_on_a_patch(stages: Stages, window: Window, suspect: Suspect, limit: float) -> bool:
    """Where spikes are common, a patch of them now and then gets past the prefilter."""
    near, stayed_out = stages.sensors_beside(suspect.channel), stages.plant.sensors["stayed_out"]
    witnesses = near if suspect.evidence > 6 * limit else [sensor for sensor in near if sensor == suspect.channel]
    if not stages.expects_spikes(near) or stayed_out[witnesses].any():
        return False
    shares = window.shares_by_row(suspect.channel, suspect.onset)
    return bool(np.convolve(shares, np.ones(_PATCH_ROWS)).max() >= 0.65)


def _is_among_spikes(stages: Stages, window: Window, jump: Suspect, limit: float) -> bool:
    """A level's bias is never checked again, so a false one lasts. Any disturbance near its onset casts doubt."""
    near = stages.sensors_beside(jump.channel)
    if not stages.expects_spikes(near):
        return jump.is_patch and jump.evidence < 4 * limit
    since = window.rows - jump.onset
    flows = [window.place[sensor] for sensor in near if sensor != jump.channel and sensor in window.place]
    is_obscured = (
        window.is_withheld[np.abs(since + 2) <= 4][:, flows].sum(axis=0).max(initial=0) >= 3
        or window.is_withheld[(since < 0) & (since >= -12), window.place[jump.channel]].sum() >= 5
        or stages.plant.channels["moved_row"][near].max() > jump.onset - 16
    )
    return bool(jump.evidence < (6 * limit if is_obscured else 0.0 if jump.is_abrupt else 4 * limit))


def _may_be_colour(window: Window, suspect: Suspect, needed: float) -> bool:
    """It takes the tests some rows to learn that noise is coloured, and so wanders further than white noise."""
    rows = window.rows[-1] + 1
    if rows > _COLOUR_KNOWN:
        return False
    overstated = _long_run_bound(window.leftovers(suspect.channel, suspect.onset))
    return bool(suspect.weight < needed * max(overstated, (FIRST_ROWS / rows) ** 4))


def _long_run_bound(series: np.ndarray) -> float:
    """An upper bound on the long-run variance of a short series, taken as first-order noise; at least 1."""
    count, energy = len(series), series @ series
    if count < 4 or not energy:
        return 1.0
    correlation = series[1:] @ series[:-1] / energy
    correlation += (2 + 4 * correlation) / count  # taking out a mean lowers it
    if correlation < 1 / np.sqrt(count) and count > FIRST_ROWS:
        return 1.0
    correlation = min(correlation + 1.5 * np.sqrt(max(1 - correlation**2, 0.1) / count), 0.98)
    return float(max(1.0, 1.3 * energy / count * (1 + correlation) / (1 - correlation)))
