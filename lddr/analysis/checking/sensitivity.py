"""The smallest faults that the default detector names, worked out from its own tests on a plant at rest.

A fault is named once a running sum has raised the alarm and its generalised likelihood ratio passes the limit.
Both grow with the fault's size in a known way, so each gives a least size, and the larger one counts.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array

from lddr.adaptive.diagnosis import Suspect, shortlist
from lddr.adaptive.evidence import Window
from lddr.adaptive.inquiry import Inquiry
from lddr.adaptive.loop import JUMP_WAIT
from lddr.adaptive.nodal import SIZES
from lddr.adaptive.records import HISTORY_ROWS
from lddr.adaptive.stages import Stages
from lddr.arrays import Floats, Ints
from lddr.model.plant import Model

_LUCK = 1.28  # standard deviations by which noise hides a fault in one case of ten
_FLOOR = 2.0  # standard deviations over the whole history, below which an alarm is never borne out
_FAINTEST = 0.1  # of a row's noise, below which the running sums do not climb
_LONGEST = HISTORY_ROWS - 8  # rows of a fault that a window holds beside its onset
_PLAIN = 20  # times the limit: the evidence of a fault that is beyond all doubt


class Sensitivity:
    """`sizes` (channels, spans) are named within each span of rows in nine cases of ten; NaN if none is.

    `near_twins` pairs the channels that differ on paper, but by too little beside the noise.
    """

    def __init__(self, model: Model, variance: Floats, interval: float, rate: float, spans: Sequence[int]) -> None:
        self.stages = _at_rest(model, variance, interval, rate)
        self.checks, self.inquiry = self.stages.checks, Inquiry(self.stages, rate)
        self.rows = np.array(spans)
        self.near_twins: set[tuple[int, int]] = set()
        # By channel: over each span that a window can hold, over the whole history, and of a jump.
        self.ages = np.r_[np.minimum(self.rows, _LONGEST), HISTORY_ROWS + 1, JUMP_WAIT]
        self.std = np.full((len(variance), len(self.ages)), np.nan)
        for check, channels in self._homes().items():
            self._weigh(check, channels)
        self.sizes = self._sizes(variance, interval)

    def _homes(self) -> dict[int, list[int]]:
        """Each channel under its simplest check, so that one window serves several."""
        lengths, homes = np.diff(self.checks.pattern.indptr), defaultdict(list)
        for channel in range(len(self.std)):
            if holding := self.checks.holding(channel):
                homes[min(holding, key=lengths.__getitem__)].append(channel)
        return homes

    def _weigh(self, check: int, channels: list[int]) -> None:
        window = Window(self.stages, self.inquiry._nearby([check]), 0)
        now, ages = window.rows[-1] + 1, np.unique(self.ages)
        std = window.fit(np.repeat(channels, len(ages)), np.tile(now - ages, len(channels))).std
        self.std[channels] = std.reshape(len(channels), -1)[:, np.searchsorted(ages, self.ages)]

        lasting = [channel for channel in self.checks.channels_of([check]) if self.checks.shows_lastingly[channel]]
        columns = window.fit(lasting, now - HISTORY_ROWS // 2).columns
        evidence, test_of = _PLAIN * self.inquiry.limit, self.stages.combinations.test_of
        for channel, overlaps in zip(lasting, (columns.T @ columns) ** 2, strict=True):
            if channel in channels and overlaps.any():
                rivals = [Suspect(c, 0, 0.0, 0.0, evidence * share) for c, share in zip(lasting, overlaps, strict=True)]
                close = (rival.channel for rival in shortlist(rivals))
                self.near_twins |= {(channel, rival) for rival in close if test_of[rival] != test_of[channel]}

    def _sizes(self, variance: Floats, interval: float) -> Floats:
        proof = (math.sqrt(self.inquiry.limit) + _LUCK) * self.std
        sizes = np.maximum(proof[:, :-2], proof[:, -1:])  # a level's jump gains nothing from waiting longer
        lasting = np.flatnonzero(self.checks.shows_lastingly)
        sums = _RunningSums(self.stages, lasting, variance, interval)
        for span, rows in enumerate(self.rows.tolist()):
            soon = np.maximum(proof[lasting, span], sums.least_size(rows, 1))
            # A sum that has climbed for longer than the history needs little from the window.
            late = np.maximum(_FLOOR * self.std[lasting, -2], sums.least_size(rows, HISTORY_ROWS))
            sizes[lasting, span] = np.minimum(soon, late)
        return np.where(np.isfinite(sizes), sizes, np.nan)


class _RunningSums:
    """How a unit fault in each channel lifts the score of its best test, once the test's whitening has settled."""

    def __init__(self, stages: Stages, channels: Ints, variance: Floats, interval: float) -> None:
        terms, pattern = stages.nodal.terms, stages.combinations.pattern
        now, before = (
            csr_array((weights, pattern.indices, pattern.indptr), shape=pattern.shape)
            for weights in (terms["storage"] - interval * terms["late"], terms["storage"] + interval * terms["early"])
        )
        sigma = diags_array(np.sqrt(variance))
        covariance = sigma @ stages.correlation @ sigma
        tests = stages.combinations.test_of[channels]
        own, last, shared = (
            (one @ covariance).multiply(other).sum(axis=1)[tests]
            for one, other in ((now, now), (before, before), (now, before))
        )
        # The residual is a moving average of order 1, whose innovations settle at this variance.
        settled = (own + last) / 2 + np.sqrt(np.maximum((own + last) ** 2 / 4 - shared**2, 0.0))
        settled = np.where(settled > 0, settled, np.inf)
        self.carry = np.clip(shared / settled, -1 + 1e-6, 1 - 1e-6)
        places = [stages.combinations.term_of(channel) for channel in channels.tolist()]
        first, step = now.data[places], (now.data - before.data)[places]
        self.first = first * np.sign(step) / np.sqrt(settled)
        self.steady = np.abs(step) / (1 - self.carry) / np.sqrt(settled)
        self.tunings = np.c_[SIZES, stages.nodal.limits][SIZES > 0]

    def least_size(self, rows: int, least_climb: int) -> Floats:
        """For an alarm within `rows`, from a sum that has climbed for at least `least_climb` of them."""
        best = np.full(len(self.steady), np.inf)
        # Where a level's noise dominates, the score builds up slowly, and a sum that starts later does better.
        for climb in {math.ceil(share * rows) for share in (1.0, 0.8, 0.6, 0.4, 0.2, 0.1)}:
            if climb >= least_climb:
                needed = min(limit / size + climb * size / 2 for size, limit in self.tunings)
                needed = max(needed + _LUCK * math.sqrt(climb), _FAINTEST * climb)
                gain = self._total(rows) - self._total(rows - climb)
                best = np.minimum(best, np.divide(needed, gain, out=np.full_like(gain, np.inf), where=gain > 0))
        return best

    def _total(self, rows: int) -> Floats:
        return rows * self.steady + (self.first - self.steady) * (1 - self.carry**rows) / (1 - self.carry)


def _at_rest(model: Model, variance: Floats, interval: float, false_alarm_rate: float) -> Stages:
    """The detector as it stands after a full history of even rows with this noise."""
    stages = Stages(model, false_alarm_rate)
    plant = stages.plant
    plant.channels["noise"], plant.past["variance"] = variance, variance[: len(model.variables)]
    plant.past_rows["interval"] = stages.clock["usual_interval"] = interval
    stages.clock["row"] = HISTORY_ROWS - 1
    stages.reweigh()
    return stages
