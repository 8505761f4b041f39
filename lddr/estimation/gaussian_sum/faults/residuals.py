"""An extended Kalman filter that assumes almost nothing of how the inputs move, so only the balances test it."""

import copy
import math

import numpy as np

from lddr.arrays import Bools, Floats, State
from lddr.dynamics.system import System
from lddr.estimation.gaussian_sum.ekf import update
from lddr.estimation.gaussian_sum.faults.glr import Correction, FaultHypotheses, GlrTest
from lddr.estimation.gaussian_sum.layout import FREE, Layout, Prior, Row, fault_sizes, independent_state, make_ekf
from lddr.estimation.gaussian_sum.sensors import Statistics
from lddr.estimation.gaussian_sum.tuning import TUNING
from lddr.signals.colour import long_run_factor

_RESIDUALS, _LONGEST_SPIKE = TUNING.residuals, TUNING.sensors.longest_spike


class ResidualGenerator:
    """Its slots hold the faults that it believes in, and its likelihood ratio test looks for the next."""

    def __init__(self, system: System, layout: Layout, hypotheses: FaultHypotheses) -> None:
        self.system, self.layout, self.ekf = system, layout, make_ekf(layout)
        slots = layout.size - layout.slots
        self.glr = GlrTest(layout, hypotheses)
        self.mean, self.cov = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        self.faults = np.full(slots, FREE)  # the shock that each slot holds
        self.drifts, self.peaks = np.zeros((2, slots))  # variance of its size a row; the greatest sure size
        self.starts, self.changes = np.zeros((2, slots))  # when it began, and when it fell away
        self.has_moved = np.zeros(slots, dtype=bool)  # its size has had to be corrected
        self.log_likelihood = np.zeros(1)
        self._new_cov, self._log_det = np.zeros_like(self.cov), math.nan

    def get_state(self) -> State:
        names = ("mean", "cov", "faults", "drifts", "peaks", "starts", "changes", "has_moved", "log_likelihood")
        return {name: getattr(self, name) for name in names} | self.glr.get_state()

    def copy(self) -> "ResidualGenerator":
        """A copy that shares only working space."""
        shared = (self.system, self.layout, self.ekf, self.glr.hypotheses)
        return copy.deepcopy(self, {id(part): part for part in shared})

    @property
    def sizes(self) -> tuple[Floats, Floats]:
        """Each slot's estimate and standard deviation."""
        return fault_sizes(self.layout, self.mean, self.cov)

    def restart(self, values: Floats, std: Floats) -> None:
        """Forget all but the faults' sizes."""
        self.mean[:], self.cov[:] = independent_state(self.layout, values, std, self.sizes)
        self.glr.clear()

    def try_row(self, row: Row, guess: Floats, variances: Floats) -> bool:
        """Fill the table for this row, without taking it in. False if the filter has no sound answer.

        `guess` is the Gaussian sum's last estimate. Slopes taken at this filter's own would share the readings' noise,
        and so seem to explain it.
        """
        prior = Prior(self.mean, self.cov, self.faults, variances)
        self._log_det, converged = update(self.system, self.ekf, row, prior, guess, self._new_cov)
        return converged and math.isfinite(self._log_det + self.ekf.work.table[-1].sum())

    def keep_row(self, onset: float, rows: float, weights: Floats) -> None:
        """Take in the row last tried, which is `rows` usual intervals long."""
        layout, table = self.layout, self.ekf.work.table
        self.mean[:], self.cov[:] = -table[-1, layout.observed : layout.observed + layout.size], self._new_cov
        innovations = weights * table[-1, : layout.observed]
        self.log_likelihood -= 0.5 * (self._log_det * weights.min() ** 2 + innovations @ innovations)
        self.glr.advance(onset, table, weights)
        if (self.faults != FREE).any():
            (sizes, spreads), places = self.sizes, np.arange(layout.slots, layout.size)
            np.maximum(self.peaks, np.abs(sizes) - spreads, out=self.peaks)
            np.maximum(_RESIDUALS.calming * self.drifts, (_RESIDUALS.size_drift * sizes) ** 2, out=self.drifts)
            self.cov[places, places] += rows * self.drifts

    def adopt(self, hypothesis: int, z2: Floats, slot: int | None) -> Correction:
        """Believe in a hypothesis: a new fault in `slot`, a change in the size of the one there, or a passing shock."""
        correction = self.glr.correction(hypothesis, z2, None if slot is None else self.layout.slots + slot)
        self.mean += correction.mean
        self.cov += correction.cov
        self.log_likelihood += correction.log_odds
        self.glr.clear()
        if slot is not None and self.faults[slot] == FREE:
            self.faults[slot], self.starts[slot] = self.glr.hypotheses.shocks[hypothesis], correction.onset
            self.changes[slot], self.has_moved[slot] = math.nan, False
        elif slot is not None:
            # A size that had to be corrected is on the move, so it is followed more closely.
            self.drifts[slot] = max(self.drifts[slot], (correction.size / max(correction.age, 20)) ** 2)
            size, self.has_moved[slot] = self.sizes[0][slot], True
            if abs(size) > 0.5 * self.peaks[slot]:
                self.changes[slot] = math.nan
            elif abs(correction.size) > 0.25 * self.peaks[slot]:
                self.changes[slot] = correction.onset
        return correction

    def hold(self, slot: int, shock: int, start: float, size: float, std: float) -> None:
        """Put a fault that is known from elsewhere into a slot, while the covariance is diagonal."""
        place = self.layout.slots + slot
        self.faults[slot], self.starts[slot], self.changes[slot] = shock, start, math.nan
        self.mean[place], self.cov[place, place], self.peaks[slot] = size, std**2, max(abs(size) - std, 0.0)

    def release(self, slot: int, is_over: bool) -> None:
        """Empty a slot. If the fault `is_over`, its size is known to be 0, which sharpens the rest."""
        place = self.layout.slots + slot
        if is_over and self.cov[place, place] > 0:
            gain = self.cov[place] / self.cov[place, place]
            self.mean -= gain * self.mean[place]
            self.cov -= np.outer(gain, self.cov[place])
        self.mean[place] = self.cov[place] = self.cov[:, place] = self.drifts[slot] = self.peaks[slot] = 0
        self.faults[slot] = FREE
        self.glr.clear()


class InnovationWeights:
    """How far to trust each reading: not at all a spike, and less one whose noise is not as declared."""

    def __init__(self, layout: Layout, slack: Floats, measured: Bools) -> None:
        self.layout, self.slack, self.is_unmeasured = layout, slack, ~measured[layout.inputs]
        self.strikes = np.zeros(layout.variables, dtype=np.int64)  # outliers in a row, by sensor
        self.against_rest = np.zeros(layout.variables)  # each reading's z, given all the others of its row
        self.learnt, self.marked = np.zeros((2, 5, layout.observed + layout.variables))
        self.seen, self.mean, self.last, self.variance, self.lagged = self.learnt

    def get_state(self) -> State:
        return {name: getattr(self, name) for name in ("strikes", "learnt", "marked")}

    def mark(self) -> None:
        self.marked[:] = self.learnt

    def unlearn(self) -> None:
        """What the rows since the mark showed was a fault, not noise."""
        self.learnt[:] = self.marked

    def variances(self, row: Row, statistics: Statistics) -> Floats:
        """Of the shocks. Each input may move by as much as its readings did, at any moment of the interval."""
        inputs, rows = self.layout.inputs, row.duration / row.pace
        squares, changes, movement = row.scale[inputs] ** 2, statistics.change[inputs] ** 2, statistics.movement[inputs]
        moves = rows * (
            np.where(self.is_unmeasured, _RESIDUALS.unmeasured_freedom, _RESIDUALS.freedom) ** 2 * squares
            + 2 * movement
        )
        unseen = np.where(self.is_unmeasured, moves, moves * max(0.0, 1 - 1.5 / rows) + rows * movement)
        timings = (unseen + np.maximum(changes - 4 * squares, 0)) / 12
        return np.concatenate([moves + changes, timings, self.slack**2])

    def without_outliers(
        self, generator: ResidualGenerator, row: Row, statistics: Statistics, guess: Floats, variances: Floats
    ) -> bool:
        """Blank readings in `row` that the balances reject, unless they have done so for long. Leaves it tried."""
        layout, table = self.layout, generator.ekf.work.table
        self.strikes[statistics.is_step] = _LONGEST_SPIKE
        strikes, is_first = self.strikes + 1, True
        while is_sound := generator.try_row(row, guess, variances):
            lines = table[layout.size + layout.errors : -1, : layout.observed]
            self.against_rest[:] = lines @ table[-1, : layout.observed] / np.sqrt((lines**2).sum(axis=1) + 1e-300)
            z = np.abs(self.against_rest)
            if is_first:
                self.strikes[(z < _RESIDUALS.ordinary) & ~np.isnan(row.readings)] = 0
            worst, is_first = z >= max(0.9 * z.max(), _RESIDUALS.outlier), False
            self.strikes[worst] = strikes[worst]
            if not worst.any() or strikes[worst].max() > _LONGEST_SPIKE:
                break
            row.readings[worst] = np.nan
        return is_sound

    def weights(self, innovations: Floats) -> Floats:
        """How far to trust each of a row's innovations, going by the earlier rows. It then learns from this one."""
        weights, innovations = self.inflation() ** -0.5, np.concatenate([innovations, self.against_rest])
        is_seen = innovations != 0
        count = np.minimum(self.seen, _RESIDUALS.noise_memory) + 1
        self.seen += is_seen
        bound = 3 * np.sqrt(np.maximum(self.variance, 1))
        centred = np.clip(innovations - self.mean, -bound, bound) * (self.seen > 1)
        self.mean += (
            is_seen
            * np.where(self.seen > 1, centred, np.clip(innovations, -bound, bound))
            / np.minimum(count, _RESIDUALS.mean_memory)
        )
        self.variance += is_seen * (centred**2 - self.variance) / count
        self.lagged += is_seen * (centred * self.last - self.lagged) / count
        np.copyto(self.last, centred, where=is_seen)
        return weights[: self.layout.observed]

    def is_noisy(self) -> Bools:
        """By sensor. An innovation also lasts where an input moves smoothly and is read later in the row, as a
        temperature that swells a level does. That move is gone from the reading's z against the rest of its row.
        """
        inflation, count = self.inflation(), self.layout.variables
        return np.minimum(inflation[:count], inflation[-count:]) > _RESIDUALS.noisy

    def inflation(self) -> Floats:
        """By innovation, and then by `against_rest`: its long-run variance, or 1 if it has been white and small."""
        count = np.minimum(self.seen, _RESIDUALS.noise_memory) + 1
        correlation = np.clip(self.lagged / (self.variance + 1e-300), 1e-9, 0.97)
        # Only what stands clear of its own sampling error counts.
        correlation *= np.maximum(1 - 6 / (count * correlation**2), 0)
        excess = np.maximum(self.variance - 1, 1e-9)
        variance = np.minimum(self.variance, 1) + excess * np.maximum(1 - 12 / (count * excess**2), 0)
        return np.maximum(variance * long_run_factor(correlation) ** _RESIDUALS.long_memory, 1)
