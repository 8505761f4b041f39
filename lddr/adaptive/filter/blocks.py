"""Lay the filter out in blocks: one small dense Kalman filter for each group of balances.

A block's state is the value of each of its variables, then each one's increment over the last interval. In
those terms every balance, with or without `d()`, is a linear measurement of the present state.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.adaptive.filter.partition import partition
from lddr.adaptive.records import record
from lddr.arrays import Bools, Floats, Ints, Records
from lddr.model.elimination import eliminate, sparse_rows
from lddr.model.linear import LinearForm
from lddr.model.structure import independent_balances
from lddr.vectors import aligned_zeros

SCALES = 5  # at which surprises are summed: 1, 2, 4, 8 and 16 rows
BATCH = 4  # measurements whose updates of the covariance are made in one pass

BLOCK = record(
    ("slots", int, 2),  # from, to
    ("equations", int, 2),
    ("width", int),  # of its state, padded
    ("mean", int),  # where its mean starts
    ("covariance", int),
)
EQUATION = record(("channel", int), ("parts", int, 2), ("level", int), ("is_dynamic", bool))
PART = record(("slot", int), ("storage", float), ("flow", float))  # slots count from the block's first

# One variable in one block.
SLOT = record(
    ("channel", int),  # −1 for a source of correlated noise
    ("is_level", bool),  # a balance gives its increment
    ("reports", bool),  # it may speak for its variable
    ("is_known", bool),
    ("is_lost", bool),  # it starts afresh with this row
    ("noise_parts", int, 2),  # the sources of its sensor's noise, if that is correlated
    ("scale", float),  # a variance in its units: its sensor's noise, or that of what determines it
    ("new_scale", float),
    ("forecast", float),
    ("forecast_variance", float),
    ("unforeseen", float),  # for a level, the square of what its flows' last change would add to it
    ("freedom", float),  # for a level, the variance of its increment before its balance is imposed
    ("prior", float),  # given the balances, before the readings
    ("prior_variance", float),
    ("correction", float),  # by the readings, in standard deviations; for a level, by its own reading
    ("correction_variance", float),  # of the innovation of one reading that would have corrected it as much
    ("surprise", float),  # of its reading; NaN without one
    # Motion
    ("bandwidth", float),  # in rows⁻¹
    ("age", float),  # in its own time constants
    ("lag", float),  # a running mean of the corrections
    ("surprises", float, SCALES),
    ("burst", float),
    ("has_jumped", bool),
    ("was_abrupt", bool),
    ("persistence", float),  # the share of the last increment that goes on
    ("shift", float),  # this row's process noise: in the value alone...
    ("bend", float),  # ...in the increment...
    ("leap", float),  # ...and in this one increment only
    # An outflow's tie to its level
    ("level", int),  # −1 for none
    ("plausible_slope", float),  # times the interval
    ("slope", float),
    ("trust", float),
    ("centre", float, 2),  # recent means of the level and of the outflow
    ("moments", float, 4),  # level², level × outflow, outflow², count
)


class Blocks(NamedTuple):
    blocks: Records
    slots: Records
    equations: Records
    parts: Records
    mean: Floats
    covariance: Floats
    gains: Floats  # scratch, (BATCH, the largest width)
    states: Ints  # scratch for one measurement: the states in it...
    weights: Floats  # ...and their weights


def lay_out_blocks(form: LinearForm, measured: Bools, correlation: csr_array) -> Blocks:
    layout = _Layout(form, measured, correlation)
    for group in partition(layout.variables_of, form.is_dynamic, measured):
        layout.add_block(group, sorted(set().union(*(layout.variables_of[number] for number in group))))
    for variable in sorted(set(range(len(measured))).difference(*layout.variables_of.values())):
        layout.add_block([], [variable])
    return layout.finish()


class _Layout:
    def __init__(self, form: LinearForm, measured: Bools, correlation: csr_array) -> None:
        self.measured, self.correlation = measured, correlation
        self.is_correlated = np.diff(correlation.indptr) > 1
        self.flows, self.storages = sparse_rows(form.flow), sparse_rows(form.storage)
        kept = np.flatnonzero(independent_balances(form)).tolist()
        self.variables_of = {number: {*self.flows[number], *self.storages[number]} for number in kept}
        self.in_algebraic = {
            variable for number in kept if not self.storages[number] for variable in self.flows[number]
        }
        self.blocks: list[tuple] = []
        self.slots: list[Records] = []
        self.equations: list[tuple] = []
        self.parts: list[tuple[int, float, float]] = []
        self.ends = np.zeros(3, dtype=int)  # of the slots, the means and the covariances so far

    def add_block(self, balances: list[int], variables: list[int]) -> None:
        correlated = [variable for variable in variables if self.is_correlated[variable]]
        slots = np.zeros(len(variables) + len(correlated), SLOT)
        slots["channel"], slots["level"] = variables + [-1] * len(correlated), -1
        slot_of = {variable: slot for slot, variable in enumerate(variables)}
        # The slots that are held to a variable's balances without d() speak for it, so that these close.
        held = {variable for number in balances if not self.storages[number] for variable in self.flows[number]}
        slots["reports"][: len(variables)] = [
            variable in held or variable not in self.in_algebraic for variable in variables
        ]
        first_equation = len(self.equations)
        levels = self._levels(balances)
        for number in balances:
            self._add_equation(number, levels.get(number), slots, slot_of)
        slots["level"][slots["is_level"]] = -1
        if correlated:
            root = np.linalg.cholesky(self.correlation[correlated][:, correlated].toarray())
            for row, variable in enumerate(correlated):
                slots["noise_parts"][slot_of[variable]] = len(self.parts), len(self.parts) + row + 1
                self.parts += [(len(variables) + source, 0.0, root[row, source]) for source in range(row + 1)]
        width = -(-2 * len(slots) // 4) * 4
        first_slot, mean, covariance = self.ends
        self.blocks.append(
            ((first_slot, first_slot + len(slots)), (first_equation, len(self.equations)), width, mean, covariance)
        )
        self.slots.append(slots)
        self.ends += len(slots), width, 2 * len(slots) * width

    def finish(self) -> Blocks:
        blocks = np.array(self.blocks, dtype=BLOCK)
        slots = np.zeros(self.ends[0], SLOT)
        for block, own in zip(blocks, self.slots, strict=True):
            slots[slice(*block["slots"])] = own
        equations, parts = np.array(self.equations, dtype=EQUATION), np.array(self.parts, dtype=PART)
        width = blocks["width"].max()
        scratch = aligned_zeros(BATCH * width).reshape(BATCH, width), np.zeros(width, dtype=int), np.zeros(width)
        return Blocks(
            blocks, slots, equations, parts, aligned_zeros(self.ends[1]), aligned_zeros(self.ends[2]), *scratch
        )

    def _levels(self, balances: list[int]) -> dict[int, int]:
        """For each balance with `d()`, a state of its own to determine. Further states move like inputs."""
        rows = [self.storages[number] | {-1 - number: 1.0} for number in balances]
        states = sorted(
            {state for number in balances for state in self.storages[number]}, key=lambda s: (self.measured[s], s)
        )
        pivots, _ = eliminate(rows, states)
        return {-1 - next(key for key in row if key < 0): state for state, row in pivots.items()}

    def _add_equation(self, number: int, level: int | None, slots: Records, slot_of: dict[int, int]) -> None:
        flow, storage, first = self.flows[number], self.storages[number], len(self.parts)
        self.parts += [(slot_of[v], storage.get(v, 0.0), flow.get(v, 0.0)) for v in sorted(self.variables_of[number])]
        level_slot = -1 if level is None else slot_of[level]
        self.equations.append((len(self.measured) + number, (first, len(self.parts)), level_slot, bool(storage)))
        if level is None:
            return
        slots["is_level"][level_slot] = True
        for outflow in outflows(flow, storage, level, self.measured):
            slots["level"][slot_of[outflow]] = level_slot
            slots["plausible_slope"][slot_of[outflow]] = 0.2 * abs(storage[level] / flow[outflow])


def outflows(flow: dict[int, float], storage: dict[int, float], level: int, measured: Bools) -> list[int]:
    """The metered flows of a balance that lower its measured level, and so may rise with it as a drain does."""
    if not measured[level] or level not in storage:
        return []
    # Going by the balance's first d() keeps the answer when time runs backwards.
    fills = storage[level] / storage[min(storage)]
    return [v for v, value in flow.items() if value * fills < 0 and measured[v] and v not in storage]
