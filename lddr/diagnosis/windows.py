"""The record cut into windows, with what every source does to each window's residuals."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats, Ints
from lddr.diagnosis.error_model import ErrorModel, Exposed, Loads, kernels


class Windows:
    """`cuts` are the windows' edges among those of the cells. `adjust` may change what the gains multiply."""

    def __init__(self, errors: ErrorModel, cuts: Ints, adjust: Callable[[Exposed], Exposed] | None = None) -> None:
        self.errors, self.cuts, self.record = errors, cuts, errors.cells.cut_at(cuts)
        self.residuals = errors.channels.residuals(self.record)
        self.residuals.values[:] -= np.add.reduceat(errors.switching, cuts[:-1])
        self.exposed = errors.exposed(self.record, self.residuals.slopes)
        self.is_balanced = adjust is not None
        if adjust:
            self.exposed = adjust(self.exposed)
        self.loads, self.kernels = errors.loads(self.exposed), kernels(self.record.times)
        self.diagonal_sources, self.diagonal_groups, self.diagonals = errors.diagonals(self.exposed)

    @cached_property
    def test_loads(self) -> Loads:
        """As `loads`, with tests in place of channels. A test with no residual in a window has no load there."""
        channels, loads = self.errors.channels, self.loads
        (test, channel), places = channels.entries, np.arange(channels.entries.shape[1])
        feeds, entries = csr_array((np.ones(len(places)), (channel, places)), (channels.count, len(places)))[
            loads.channels
        ].nonzero()
        keys, at = np.unique(loads.sources[feeds] * channels.tests + test[entries], return_inverse=True)
        gather = csr_array((np.ones(len(at)), (at, np.arange(len(at)))), (len(keys), len(at)))
        is_used = np.isfinite(self.residuals.values)[:, test] | (channel >= channels.first_slack)
        slopes = (self.residuals.slopes * is_used).T[entries]
        sources, tests = np.divmod(keys, max(channels.tests, 1))
        return Loads(sources, tests, gather @ (slopes * loads.now[feeds]), gather @ (slopes * loads.before[feeds]))

    def errors_of(self, means: Floats, finer: Exposed | None = None, loads: Loads | None = None) -> Floats:
        """ε (stretches, channels), of the sources' `means` (sources, slots): by window, or by `finer` stretch.

        A finer stretch has its window's gain or offset. Errors that are new in each window need `loads` of their own.
        """
        loads = loads or (self.errors.loads(finer, np.flatnonzero(means.any(axis=1))) if finer else self.loads)
        start, end = self.slots(finer.record.times if finer else self.record.times)
        own = means[loads.sources]
        feeds = np.arange(len(own))
        gather = csr_array((np.ones(len(feeds)), (loads.channels, feeds)), (self.errors.channels.count, len(feeds)))
        return (gather @ (loads.now * own[:, end] + loads.before * own[:, start])).T

    def slots(self, times: Floats) -> tuple[Ints, Ints]:
        """The slots that hold at the start and at the end of each stretch between `times`."""
        slots = np.searchsorted(self.record.times, times)
        return slots[:-1], slots[1:]
