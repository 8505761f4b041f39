"""A record as sums over stretches of time: all that the error model, and the totals, know of the rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lddr.arrays import Bools, Floats, Ints


class Sums(NamedTuple):
    """Time integrals, each (stretches, variables). A value is a sound reading, or else a line across the gap."""

    value: Floats
    point: Floats  # of the values at which a nonlinear model's slopes were taken
    running: Floats  # the time for which a flow did not read exactly zero
    unknown: Floats  # the time for which there was no reading to join, near or far
    read_time: Floats  # with a reading, sound or not
    raw: Floats  # of those readings
    # What each of these adds to the variance of `value`:
    noise: Floats  # white noise of the sensor's sigma, or of its roughness if none is declared
    holds: Floats  # steps of a value that was held; see `signals.trace.held_moves`
    jumps: Floats  # moves between two snapshots, which may have come at any moment
    doubt: Floats  # gaps, and spikes that no balance could judge


class Edges(NamedTuple):
    """At the ends of the stretches, each (stretches + 1, variables)."""

    value: Floats
    raw: Floats
    noise: Floats  # the variance of one reading
    step: Floats  # the square of its change over one row
    doubt: Floats  # the variance of a value in a gap
    unread: Floats  # the variance of a running total: a counter's between its reads, or tickets' near their times


class Record(NamedTuple):
    times: Floats  # (stretches + 1,)
    rows: Floats  # (stretches + 1,) the intervals before each edge; a fraction where a period ends between rows
    edge_table: Floats  # (stretches + 1, fields, variables)
    sum_table: Floats  # (stretches, fields, variables)
    terms: Floats  # (stretches, width) of `Terms.sums`
    suspended: Floats  # (stretches, balances) the time for which each `when` was not met
    steps: Floats  # (stretches,) Σ interval²

    @property
    def sums(self) -> Sums:
        return Sums(*self.sum_table.transpose(1, 0, 2))

    @property
    def edges(self) -> Edges:
        return Edges(*self.edge_table.transpose(1, 0, 2))

    @property
    def lengths(self) -> Floats:
        return np.diff(self.times)

    def cut_at(self, cuts: Ints | Bools) -> "Record":
        """With only these edges, among them the first and the last."""
        cuts = np.arange(len(self.times))[cuts]
        if len(cuts) == len(self.times):
            return self
        return Record(*(part[cuts] for part in self[:3]), *(np.add.reduceat(part, cuts[:-1]) for part in self[3:]))

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        """Each begins where the last one ended."""
        parts = list(zip(*records, strict=True))
        edges = (np.concatenate([first, *(part[1:] for part in rest)]) for first, *rest in parts[:3])
        return cls(*edges, *map(np.concatenate, parts[3:]))
