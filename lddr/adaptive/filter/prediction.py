"""The filter's time update: a forecast for the prefilter to judge readings by, then the prior for this row."""

import math
from typing import Any

from lddr.adaptive.filter import motion
from lddr.adaptive.filter.blocks import Blocks
from lddr.adaptive.filter.gaussian import add_increment_noise, advance, forget
from lddr.adaptive.prefilter.sensors import LONG_ABSENCE, is_learning_noise, is_stopped
from lddr.arrays import Floats, Records
from lddr.compiled import inlined_kernel

UNKNOWN = 1e7  # times a slot's scale: the variance of a value about which nothing is known
_FREE = 1e4  # times the variance of the rest of its balance: that of a level's increment, before the balance
_STOPPED = 1e-4  # a stopped pump's zero is this much surer than its readings when it runs
_LEAST_SCALE = 1e-100


@inlined_kernel
def views(layout: Blocks, block: Any) -> tuple[Records, Floats, Floats]:
    """One block's slots, mean and covariance."""
    slots = layout.slots[block.slots[0] : block.slots[1]]
    covariance = layout.covariance[block.covariance : block.covariance + 2 * len(slots) * block.width]
    return slots, layout.mean[block.mean : block.mean + block.width], covariance


@inlined_kernel
def reading_variance(sensor: Any, channel: Any) -> float:
    """Coloured noise counts as the white noise that would mislead a long mean as much."""
    return channel.noise * (_STOPPED if is_stopped(sensor) else max(channel.best_closure, 1.0))


@inlined_kernel
def forecast(layout: Blocks, channels: Records, clock: Any) -> None:
    for index in range(len(channels)):
        channels[index].expected_variance = math.inf
    for number in range(len(layout.blocks)):
        slots, mean, covariance = views(layout, layout.blocks[number])
        count, width = len(slots), layout.blocks[number].width
        for i in range(count):
            slot, late = slots[i], count + i
            if slot.channel < 0:
                continue
            slot.persistence = 0.0 if slot.is_level else motion.persistence(slot, clock)
            motion.plan_wander(slot, clock)
            goes_on = clock.stretch if slot.is_level else slot.persistence
            slot.forecast = mean[i] + goes_on * mean[late]
            variance = covariance[i * width + i] + slot.shift + slot.bend + slot.leap
            variance += goes_on * (2 * covariance[i * width + late] + goes_on * covariance[late * width + late])
            if slot.level >= 0:
                rise = clock.stretch * mean[count + slot.level]
                rise_variance = clock.stretch**2 * covariance[(count + slot.level) * (width + 1)]
                slot.forecast += slot.slope * rise
                variance += slot.slope**2 * rise_variance + motion.allow_for_unknown_slope(
                    slot, rise, rise_variance, clock
                )
            slot.forecast_variance = max(variance, 0.0)
            channel = channels[slot.channel]
            if slot.reports and slot.forecast_variance < channel.expected_variance:
                channel.expected, channel.expected_variance = slot.forecast, slot.forecast_variance


@inlined_kernel
def widen_level_forecasts(layout: Blocks, channels: Records, clock: Any) -> None:
    """A level's forecast carries its last increment on. That is off by as much as its flows have just changed."""
    for number in range(len(layout.blocks)):
        block = layout.blocks[number]
        slots, _, _ = views(layout, block)
        for equation in layout.equations[block.equations[0] : block.equations[1]]:
            change = storage = 0.0
            for part in layout.parts[equation.parts[0] : equation.parts[1] if equation.level >= 0 else 0]:
                slot = slots[part.slot]
                if part.slot == equation.level:
                    storage = part.storage
                elif channels[slot.channel].is_read and slot.is_known:
                    channel = channels[slot.channel]
                    moved = (channel.value - channel.last_value) ** 2 - 8 * channel.noise
                    change += part.flow**2 * max(moved, 0.0)
            if storage:
                level = slots[equation.level]
                unforeseen = change * (clock.interval / storage) ** 2
                channels[level.channel].expected_variance += 0.1 * (unforeseen + level.unforeseen)
                level.unforeseen = unforeseen


@inlined_kernel
def predict(layout: Blocks, block: Any, sensors: Records, channels: Records, clock: Any) -> None:
    slots, mean, covariance = views(layout, block)
    _set_scales(layout, block, channels, clock)
    any_jump = False
    for i in range(len(slots)):
        if slots[i].channel >= 0:
            _plan_motion(slots[i], sensors[slots[i].channel], channels[slots[i].channel], clock)
            any_jump |= slots[i].has_jumped
    for number in range(block.equations[0], block.equations[1] if any_jump else 0):
        if not layout.equations[number].is_dynamic:
            motion.share_jumps(layout.equations[number], layout.parts, slots)
    advance(mean, covariance, block.width, slots)
    for i in range(len(slots)):
        slot = slots[i]
        slot.was_abrupt = slot.leap > 0
        if slot.channel < 0:
            forget(mean, covariance, block.width, len(slots), i, 0.0, 1.0)
        elif not slot.is_known and channels[slot.channel].is_read:
            forget(mean, covariance, block.width, len(slots), i, channels[slot.channel].value, UNKNOWN * slot.scale)
        elif slot.is_lost:
            forget(mean, covariance, block.width, len(slots), i, mean[i], UNKNOWN * slot.scale)
    # All are sized before any is freed, or each level in a chain would be freed by a multiple of the last.
    equations = layout.equations[block.equations[0] : block.equations[1] if clock.row else 0]
    for equation in equations:
        if equation.level >= 0:
            slots[equation.level].freedom = _FREE * _reach_of_level(layout, block, equation, channels, clock)
    for equation in equations:
        if equation.level >= 0:
            _free_level(layout, block, equation)


@inlined_kernel
def _plan_motion(slot: Any, sensor: Any, channel: Any, clock: Any) -> None:
    slot.surprise = math.nan
    slot.shift += channel.upheaval
    if channel.is_read and is_learning_noise(sensor):
        slot.shift += slot.scale
    if not slot.is_known:
        return
    variance = slot.forecast_variance + reading_variance(sensor, channel)
    if channel.is_read and variance > 0:
        slot.surprise = (channel.value - slot.forecast) / math.sqrt(variance)
    if not slot.is_level and channel.is_read:
        if variance > 0 and motion.look_for_jump(slot, slot.surprise, variance):
            channel.moved_row = clock.row
    elif slot.correction_variance > 0 and (slot.is_level or sensor.absent > LONG_ABSENCE or not channel.noise > 0):
        # What only the balances can show is known a row late.
        size = motion.look_for_jump(slot, slot.correction, slot.correction_variance)
        if size and slot.is_level:
            sensor.level_jump = size if size**2 > 1.5 * channel.noise else 0.0
            if size**2 > 10 * channel.noise:  # it may be a patch of spikes that got in
                sensor.trusted_move, sensor.trusted_row = size, clock.row


@inlined_kernel
def _set_scales(layout: Blocks, block: Any, channels: Records, clock: Any) -> None:
    """A variable without noise of its own takes the least noise with which a balance would give it."""
    slots, _, _ = views(layout, block)
    lacking = 0
    for i in range(len(slots)):
        if slots[i].channel >= 0:
            channel = channels[slots[i].channel]
            slots[i].new_scale = channel.noise * max(channel.best_closure, 1.0) if channel.noise > 0 else math.inf
            lacking += not channel.noise > 0
    for _ in range(lacking):
        is_done = True
        for number in range(block.equations[0], block.equations[1]):
            is_done &= _spread_scale(layout.equations[number], layout.parts, slots, channels, clock)
        if is_done:
            break
    for i in range(len(slots)):
        slot = slots[i]
        if slot.channel >= 0:
            if slot.new_scale == math.inf:
                slot.new_scale = max((1e-6 * channels[slot.channel].value) ** 2, _LEAST_SCALE)
            # What was learned at a far smaller scale, before some sensor's noise was known, is worth nothing.
            slot.is_lost = slot.new_scale > 1e6 * slot.scale
            slot.is_known &= not slot.is_lost
            slot.scale = slot.new_scale


@inlined_kernel
def _spread_scale(equation: Any, parts: Records, slots: Records, channels: Records, clock: Any) -> bool:
    own, borrowed = channels[equation.channel].noise, 0.0
    for index in range(equation.parts[0], equation.parts[1]):
        part, slot = parts[index], slots[parts[index].slot]
        if slot.new_scale < math.inf:
            share = (2 * (part.storage / clock.usual_interval) ** 2 + part.flow**2) * slot.new_scale
            own, borrowed = (own + share, borrowed) if channels[slot.channel].noise > 0 else (own, borrowed + share)
    total = own if own else borrowed
    for index in range(equation.parts[0], equation.parts[1] if total else 0):
        part, slot = parts[index], slots[parts[index].slot]
        if not channels[slot.channel].noise > 0 and (own or slot.new_scale == math.inf):
            slot.new_scale = min(
                slot.new_scale, total / (2 * (part.storage / clock.usual_interval) ** 2 + part.flow**2)
            )
    return total > 0


@inlined_kernel
def _reach_of_level(layout: Blocks, block: Any, equation: Any, channels: Records, clock: Any) -> float:
    """The mean square of the increment that a level's balance will give it."""
    slots, mean, covariance = views(layout, block)
    width, level = block.width, equation.level
    net, variance, storage = channels[equation.channel].value, channels[equation.channel].noise, 0.0
    for index in range(equation.parts[0], equation.parts[1]):
        part = layout.parts[index]
        net += part.flow * mean[part.slot]
        variance += part.flow**2 * covariance[part.slot * (width + 1)]
        if part.slot == level:
            storage = abs(part.storage) + clock.interval * abs(part.flow)
        elif part.storage:
            variance += (part.storage / clock.interval) ** 2 * slots[part.slot].scale
    return slots[level].scale + ((clock.interval / storage) ** 2 * (variance + net**2) if storage else 0.0)


@inlined_kernel
def _free_level(layout: Blocks, block: Any, equation: Any) -> None:
    """Leave a level's increment wide open for its balance to fix. Outflows that follow the level go with it."""
    slots, _, covariance = views(layout, block)
    count, width, level = len(slots), block.width, equation.level
    for a in range(equation.parts[0], equation.parts[1]):
        i = layout.parts[a].slot
        one = 1.0 if i == level else slots[i].slope * (slots[i].level == level)
        for b in range(equation.parts[0], equation.parts[1] if one else 0):
            j = layout.parts[b].slot
            other = 1.0 if j == level else slots[j].slope * (slots[j].level == level)
            if other:
                add_increment_noise(covariance, width, count, i, j, slots[level].freedom * (one * other))
