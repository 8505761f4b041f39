"""The filter's measurement update: first the balances, then the readings."""

import math
from typing import Any

from lddr.adaptive.filter import motion
from lddr.adaptive.filter.blocks import Blocks
from lddr.adaptive.filter.gaussian import condition, settle, variance_of
from lddr.adaptive.filter.prediction import UNKNOWN, reading_variance, views
from lddr.adaptive.prefilter.sensors import LONG_ABSENCE
from lddr.arrays import Records
from lddr.compiled import inlined_kernel


@inlined_kernel
def correct(layout: Blocks, block: Any, sensors: Records, channels: Records, clock: Any) -> None:
    slots, mean, covariance = views(layout, block)
    width, gains, states, weights = block.width, layout.gains, layout.states, layout.weights
    owed = 0
    for number in range(block.equations[0], block.equations[1]):
        if clock.row or not layout.equations[number].is_dynamic:
            terms, target, variance = _balance(layout, slots, layout.equations[number], channels, clock)
            owed = condition(mean, covariance, width, gains, owed, states, weights, terms, target, variance)
    for i in range(len(slots)):
        slots[i].prior, slots[i].prior_variance = mean[i], variance_of(covariance, width, gains, owed, i)
        slots[i].correction_variance = 0.0
    # Levels go last, so that each one's innovation is against all else that the row says.
    for levels in (False, True):
        for i in range(len(slots)):
            slot = slots[i]
            if slot.is_level != levels or slot.channel < 0 or not channels[slot.channel].is_read:
                continue
            reading, noise = (
                channels[slot.channel].value,
                reading_variance(sensors[slot.channel], channels[slot.channel]),
            )
            if levels and slot.is_known:
                slot.correction_variance = variance_of(covariance, width, gains, owed, i) + noise
                slot.correction = (reading - mean[i]) / math.sqrt(slot.correction_variance)
            states[0], weights[0], terms = i, 1.0, 1
            for part in range(slot.noise_parts[0], slot.noise_parts[1]):
                states[terms], weights[terms] = layout.parts[part].slot, layout.parts[part].flow * math.sqrt(noise)
                terms += 1
            variance = noise if terms == 1 else 0.0
            owed = condition(mean, covariance, width, gains, owed, states, weights, terms, reading, variance)
    settle(covariance, width, gains, owed)
    for i in range(len(slots)):
        if slots[i].channel >= 0:
            covariance[i * (width + 1)] = max(covariance[i * (width + 1)], 0.0)
            _conclude(
                slots[i],
                sensors[slots[i].channel].absent,
                channels[slots[i].channel],
                mean[i],
                covariance[i * (width + 1)],
                mean[slots[i].level],
            )


@inlined_kernel
def _balance(layout: Blocks, slots: Records, equation: Any, channels: Records, clock: Any) -> tuple[int, float, float]:
    """Write a balance into the scratch arrays as a measurement. Returns its terms, target and variance."""
    own = channels[equation.channel]
    terms, variance = 0, own.noise + own.offset_variance
    for index in range(equation.parts[0], equation.parts[1]):
        part, slot = layout.parts[index], slots[layout.parts[index].slot]
        if part.flow:
            layout.states[terms], layout.weights[terms] = part.slot, -part.flow
            terms += 1
        if equation.is_dynamic:
            channel = channels[slot.channel]
            early = 1 - channel.late_share
            decay = -part.flow * clock.interval / part.storage if part.storage else 0.0
            if decay > 1e-3:  # the mean of an exponential lies nearer its end than the trapezoid rule has it
                early = 1 / decay - 1 / math.expm1(min(decay, 50.0))
            layout.states[terms] = len(slots) + part.slot
            layout.weights[terms] = part.storage / clock.interval + early * part.flow
            terms += 1
            unseen = (slot.shift + (0.0 if channel.is_read else slot.leap)) / 12 if channel.late_share == 0.5 else 0.0
            variance += part.flow**2 * (channel.slack + unseen + early**2 * slot.shift)
    return terms, own.value, variance


@inlined_kernel
def _conclude(slot: Any, absent: int, channel: Any, estimate: float, variance: float, level: float) -> None:
    """Learn from what the row did to a slot, and let it speak for its variable if it knows best."""
    learned = slot.prior_variance - variance
    gain = learned / slot.prior_variance if learned > 0 else 0.0
    if slot.is_known and gain > 1e-9 and not (slot.is_level and channel.noise > 0):
        slot.correction = (estimate - slot.prior) / math.sqrt(learned)
        slot.correction_variance = min(slot.prior_variance / gain, 30 * (slot.prior_variance + slot.scale))
        if channel.is_read or absent > LONG_ABSENCE or not channel.noise > 0:
            motion.adapt_bandwidth(slot, gain)
    if slot.level >= 0 and channel.is_read:
        motion.learn_slope(slot, level, channel.value)
    slot.is_known |= channel.is_read or variance < 1e-4 * UNKNOWN * slot.scale
    if slot.reports and not variance >= channel.estimate_variance:
        channel.estimate, channel.estimate_variance, channel.gain = estimate, variance, gain
        channel.is_known = slot.is_known
