"""How likely a reading far from its forecast is to be true. All odds are logarithms, of true against spike."""

import math
from typing import Any

from lddr.adaptive.nodal.sums import Nodal, innovate, weigh_term
from lddr.arrays import Records
from lddr.compiled import inlined_kernel, lean_kernel


@lean_kernel
def is_spiky(sensor: Any, clock: Any) -> bool:
    """Whether this sensor, or the plant's sensors on the whole, give more than a few spikes in a thousand."""
    return max(sensor.spikes, clock.spikes / clock.sensors) > 0.004 * sensor.count + 0.1


@inlined_kernel
def comes_back(sensor: Any) -> bool:
    """Whether this reading undoes a recent move, which was then a spike or a patch of them."""
    share = -sensor.deviation / sensor.trusted_move if sensor.trusted_move else 0.0
    return 0.6 < share < (2.5 if sensor.is_state else 1.4)  # the filter takes in a level's move in part only


@inlined_kernel
def is_switching(sensor: Any) -> bool:
    """Whether the reading goes to or from exactly 0, as a pump's does when it stops or starts."""
    return sensor.last == 0 or sensor.kept[0] == 0


@inlined_kernel
def runs_away(sensor: Any) -> bool:
    """Whether a deviation has grown for two readings running. A patch of spikes is level, and a tail fades."""
    if sensor.run < 2:
        return False
    first = (sensor.run * sensor.run_mean - sensor.run_last) / (sensor.run - 1)
    least = math.copysign(2.0 * math.sqrt(sensor.deviation_variance), sensor.run_mean) + 0.1 * sensor.run_mean
    return min((sensor.deviation - sensor.run_last) / least, (sensor.run_last - first) / least) > 1


@inlined_kernel
def prior_odds(sensor: Any, is_checked: bool, clock: Any) -> float:
    """From how this sensor's earlier suspects turned out."""
    if comes_back(sensor) and not is_switching(sensor):
        return math.inf if sensor.is_state and not sensor.run else 2.5
    spikes = max(sensor.spikes, clock.spikes / clock.sensors)
    if is_spiky(sensor, clock) and not _dwarfs_spikes(
        sensor, clock
    ):  # a move or two on its record may well have been spikes too
        odds = math.log((max(sensor.moves - 1, 0.0) ** 2 / (sensor.moves + 2) + 0.03) / (spikes + 1))
    else:
        spikes *= not _dwarfs_spikes(sensor, clock)
        odds = math.log((sensor.moves + 0.25) / (spikes + 1)) + (
            0.0 if sensor.is_state and is_checked else 0.75 * sensor.run
        )
    if sensor.is_state and is_checked:  # a level cannot jump by itself
        odds = min(odds, -3.5)
    # Spikes are large. A small deviation that goes on is a move.
    odds = max(odds, -5.0) + 3.0 * min(sensor.run, 2) * max(4.5 - _size_of_run(sensor), 0.0) * (not sensor.is_state)
    if is_switching(sensor):  # unless this sensor often drops out
        return max(odds, 7.0 - 2 * sensor.spikes, 2.5 if comes_back(sensor) else odds)
    return min(odds, 4.0)


@inlined_kernel
def testimony(index: int, sensors: Records, channels: Records, nodal: Nodal, clock: Any) -> tuple[float, float]:
    """From the checks that hold the sensor: those of one row, and those that span an interval."""
    sensor, channel = sensors[index], channels[index]
    algebraic = dynamic = 0.0
    for holder in range(nodal.holder_starts[index], nodal.holder_starts[index + 1]):
        test, term = nodal.tests[nodal.holders[holder, 0]], nodal.terms[nodal.holders[holder, 1]]
        innovation, variance, carry, _, _ = innovate(test, nodal.terms, nodal.pairs, channels, clock)
        if variance == math.inf:
            continue
        now, before = weigh_term(term, clock.interval)
        earlier = 0.0  # what the withheld readings would have added to the innovation, for a unit deviation
        for _ in range(0 if term.storage else sensor.run):
            earlier = carry * (earlier + now) - before
        if_true = (innovation + earlier * sensor.run_mean) ** 2 / variance
        without = max(variance - (clock.interval * term.integrated) ** 2 * channel.slack, 1e-6 * variance)
        without += 0.0 if term.storage else now**2 * channel.expected_variance
        odds = 0.5 * ((innovation - now * sensor.deviation) ** 2 / without - if_true + math.log(without / variance))
        # Spikes in two sensors can close a check by chance, so one check's word is worth only so much.
        most = 3.0 + 2.5 * sensor.run
        if test.is_dynamic:
            dynamic += min(odds, most)
        else:
            company = _suspects_in(test, nodal, sensors) - 1 if if_true < 8 and odds > -1 else 0
            algebraic += min(odds + 3.0 * company, most + 3.0 * max(company - 1, 0))
    return algebraic, dynamic


@inlined_kernel
def _dwarfs_spikes(sensor: Any, clock: Any) -> bool:
    """The record of spikes says little of a deviation far larger than any of them."""
    return sensor.deviation**2 > 3 * clock.largest_spike * sensor.deviation_variance


@inlined_kernel
def _size_of_run(sensor: Any) -> float:
    """In standard deviations, this reading included."""
    return (
        abs(sensor.run * sensor.run_mean + sensor.deviation) / (sensor.run + 1) / math.sqrt(sensor.deviation_variance)
    )


@inlined_kernel
def _suspects_in(test: Any, nodal: Nodal, sensors: Records) -> int:
    count = 0
    for index in range(test.terms[0], test.terms[1]):
        channel = nodal.terms[index].channel
        count += channel < len(sensors) and sensors[channel].is_suspect
    return count
