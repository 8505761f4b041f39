"""What a signal has done before: how its jumps ended, whether it switches off, and where its readings have lain.

On its first row, a step looks just like a spike. To hold a step back costs as much as to pass a spike on, so the
likelier of the two should decide, and the signal's own past is the only evidence.
"""

import math
from typing import Annotated

import numpy as np

from lddr.arrays import Floats
from lddr.compiled import kernel
from lddr.records import Table

JUMPS = 32  # that are remembered
RECENT = 32  # readings, within whose range the output stays
RETURNED = 0.4  # of a jump's size, below which it is over
_MEMORY = 256  # readings
_LIKENESS = 4  # the power of the ratio of two jumps' sizes. A jump of half the size has 1/16 of a vote
_MUCH_ALIKE = 0.25  # of a vote, which sizes within a factor of √2 give
_SPAN_OF_NOISE = 4.1  # sigmas: the mean range of 32 readings of white noise


class Habits:
    sizes: Annotated[Floats, JUMPS]  # of the jumps that have ended: a ring, with 0 for none
    lengths: Annotated[Floats, JUMPS]  # the readings that each took to return; infinite if it stayed
    jumps: int
    first: float  # the first miss of the jump that is under way
    size: float  # and its largest
    length: int  # its readings so far
    passed: float  # the last of its misses that was passed on, or 0
    recent: Annotated[Floats, RECENT]  # the readings that were not held back: a ring
    readings: int
    zeros: int  # exact ones, in a row
    is_switched: bool  # it has rested at exactly 0, as a pump's flow does
    roughness: float  # the sigma that the finest details show
    details: int  # that it rests on
    correction: float  # the blend less the latest reading, in spreads; 0 if that was not smoothed
    borne_out: float  # fading sums: of each correction times the next reading's move
    corrected: float  # and of their squares


def presume_habits(habits: Table[Habits]) -> None:
    """For a stored state that has none: go on as its version did, smoothing in full and with no range."""
    habits["recent"] = np.resize([-math.inf, math.inf], RECENT)
    habits["borne_out"] = habits["corrected"] = _MEMORY / 8


@kernel
def extend_jump(habits: Habits, miss: float) -> None:
    if abs(miss) < RETURNED * habits.size:  # what is left counts as another, smaller jump
        end_jump(habits, False)
    if not habits.length:
        habits.first, habits.size, habits.passed = abs(miss), abs(miss), 0.0
    habits.size, habits.length = max(habits.size, abs(miss)), habits.length + 1


@kernel
def end_jump(habits: Habits, stayed: bool) -> None:
    """Of a jump that stayed, only the first miss is known to have lasted: a patch may have come on top of it."""
    if habits.length:
        habits.sizes[habits.jumps % JUMPS] = habits.first if stayed else habits.size
        habits.lengths[habits.jumps % JUMPS] = math.inf if stayed else habits.length
        habits.jumps += 1
    habits.length = 0


@kernel
def votes_to_stay(habits: Habits, size: float, length: int) -> float:
    """Earlier jumps that stayed, less those that returned, each weighed by how like this one it was in size.

    One that had returned by this `length` has no say. So a signal with steps and lone spikes is followed at a jump's
    second reading. A single step vouches only for a jump much like it, so the strongest vote to stay may be left out.
    """
    votes = strongest = 0.0
    for k in range(min(habits.jumps, JUMPS)):
        if habits.lengths[k] >= length:
            likeness = (min(size, habits.sizes[k]) / max(size, habits.sizes[k])) ** _LIKENESS
            votes += likeness if math.isinf(habits.lengths[k]) else -likeness
            strongest = max(strongest, likeness if math.isinf(habits.lengths[k]) else 0.0)
    return votes if strongest >= _MUCH_ALIKE or votes < 0 else max(votes - strongest, 0.0)


@kernel
def learn_roughness(habits: Habits, detail: float) -> None:
    habits.details = min(habits.details + 1, _MEMORY)
    habits.roughness += (detail * math.sqrt(math.pi / 2) - habits.roughness) / habits.details


@kernel
def learn_from_move(habits: Habits, move: float) -> None:
    """`move` is the reading less the one before and the trend, in spreads."""
    habits.borne_out += habits.correction * move - habits.borne_out / _MEMORY
    habits.corrected += habits.correction**2 - habits.corrected / _MEMORY


@kernel
def share_to_smooth(habits: Habits) -> float:
    """How much of the blend's correction to apply, from the share of earlier ones that the next reading bore out.

    That share is 1 for white noise. It is 0 for a signal that wanders at random with no noise, whose best estimate is
    its reading. Coloured noise lies between, so any share from a half counts in full.
    """
    return min(max(2 * habits.borne_out / (habits.corrected + 1), 0.0), 1.0)


@kernel
def remember_reading(habits: Habits, reading: float) -> None:
    habits.recent[habits.readings % RECENT] = reading
    habits.readings += 1


@kernel
def within_range(habits: Habits, value: float, reading: float) -> float:
    """The nearest to `value` that lies between the recent readings and this one."""
    low, high = _recent_range(habits)
    return min(max(value, min(low, reading)), max(high, reading))


@kernel
def recent_movement(habits: Habits, noise: float) -> float:
    """How far the signal has lately moved, beyond what its noise explains; 0 if that is not known."""
    low, high = _recent_range(habits)
    return max(high - low - _SPAN_OF_NOISE * noise, 0.0) if math.isfinite(high - low) else 0.0


@kernel
def _recent_range(habits: Habits) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for k in range(RECENT):
        low, high = min(low, habits.recent[k]), max(high, habits.recent[k])
    return low, high
