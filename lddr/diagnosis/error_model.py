"""Every error that a healthy plant has, as one Gaussian. A new kind of error is one more entry here.

A *source* is a process e over the windows, such as a meter's gain. It *feeds* channels, each through an exposure:

    ε[j] = now[j] e[j + 1] + before[j] e[j].

Slot j + 1 of e is window j, and slot 0 is the record's first moment. For a flow, `now` is the window's volume or its
running time, and `before` is zero. A level's error shows at the window's ends, so it has both.

The covariance of e is a sum of *parts*. Each is a variance, which may be learnt within limits, times a weight and
either one of the `KERNELS` or a diagonal that the record gives.
"""

from collections.abc import Callable
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from lddr.arrays import Floats, Ints
from lddr.diagnosis.channels import Channels
from lddr.diagnosis.parity import can_fail
from lddr.diagnosis.record import Record
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY
from lddr.diagnosis.switching import switching_errors

STANDING, TREND, WALK, SHORT, LONG = KERNELS = range(5)
MEMORIES = {SHORT: 1 / 40, LONG: 1 / 8}  # of the record

VAGUE = 30.0  # times the largest term beside it, the standard deviation of what nothing is known of
EXACT = 1e-6  # of a balance's largest term: readings have about six digits
WIDEST_CLASS = 0.05  # the accuracy of the poorest common meters, which bounds what is learnt as calibration
_ABOVE_NOISE = 100.0  # a term's square over its noise's. Over 64 windows the noise then adds under 1 to a χ²
_USUAL_CLASS = 0.02  # where none is stated, the accuracy that scales a gain's drift


class Kind(IntEnum):
    GAIN = auto()  # a meter's calibration, in proportion to values that obey the balances
    OFFSET = auto()  # its constant error while it runs, and its slow noise
    NOISE = auto()  # a variable's errors that are new in each window
    TRANSIT = auto()  # what a flow's sum has early or late at a window's edge
    EDGE = auto()  # a level's error at a window's edge
    SHARED = auto()  # white noise that several sensors have in common
    PARAMETER = auto()
    LEAK = auto()  # what a balance loses; on a healthy plant, what its `accuracy` allows
    MISS = auto()  # what its `sigma` allows, and its glitches
    SLACK = auto()  # what sampling and linearising make a test miss by. It is no loss
    # A healthy plant has none of these:
    SPAN = auto()  # a meter's fault in proportion to its reading
    STOPPED = auto()  # a flow while its meter reads zero
    TERM = auto()  # a wrong factor on one term of one balance; or, from some time on, a leak in proportion to a flow
    LAG = auto()  # a clock that is late


class Limits(NamedTuple):
    """Of a part's variance: where learning starts, and the least and the most that it may reach."""

    first: float
    least: float
    most: float
    cost: float = 0.0  # nats for each factor of e above `first`: the prior of a part that few sensors have


FIXED = Limits(1.0, 1.0, 1.0)
# Roughness holds real movement too, up to a hundred times the noise. A transmitter's lag hides up to 300 times the
# variance from it. A declared sigma is a floor, and the same lag makes its sums vary ten times as much.
_ROUGH, _DECLARED = Limits(1.0, 1e-4, 300.0), Limits(1.0, 1.0, 30.0)
_TIGHTEST = 0.04  # unless the checks are smoother than it allows, and then by five times at most
_SLOW = {SHORT: Limits(3e-3, 1e-8, 1.0, 0.5), LONG: Limits(3e-3, 1e-8, 0.1, 0.5)}  # of the same variance
_HELD, _JUMPED = Limits(0.01, 1e-6, 30.0), Limits(0.3, 1e-4, 3.0)
_LATE = Limits(1e-3, 1e-8, 1.0)  # rows², by which a sensor's clock may be off without that being a mistake
_DRIFT = Limits(0.03, 1e-4, 3.0)  # of the data sheet's variance
_WANDER = Limits(0.03, 1e-4, 1.0)  # the same, of a parameter
_LOOSE = Limits(0.1, 0.1, 1.0)  # of a balance's: a law that is only so good is not trusted for having held so far
_LINEARISED = Limits(1e-8, 1e-12, 1e-2)  # of the square of a nonlinear balance's largest term, in each row

Exposure = Callable[["Exposed", Ints], tuple[Floats, Floats | float]]
Profile = Callable[["Exposed"], Floats]


class Exposed(NamedTuple):
    """What the exposures and the diagonals are worked out from."""

    record: Record
    slopes: Floats  # of `Channels.residuals`
    volumes: Floats  # (stretches, variables) and
    levels: Floats  # (stretches + 1, variables), which the gains multiply


class Family(NamedTuple):
    """Feeds of one kind."""

    sources: Ints
    channels: Ints
    exposure: Exposure  # (stretches, feeds) of `now` and of `before`, for those at the given positions


class Loads(NamedTuple):
    """Exposures by feed, in the order of the sources."""

    sources: Ints
    channels: Ints
    now: Floats  # (feeds, stretches)
    before: Floats


def kernels(times: Floats) -> Floats:
    """(kernels, slots, slots). A drift has no variance at the record's middle, where the standing error holds."""
    edges = (times - times[0]) / np.ptp(times) - 0.5
    at = np.r_[edges[0], (edges[:-1] + edges[1:]) / 2]
    apart = abs(np.subtract.outer(at, at))
    walk = (np.add.outer(abs(at), abs(at)) - apart) / 2
    return np.array([np.ones(apart.shape), np.outer(at, at), walk, *(np.exp(-apart / t) for t in MEMORIES.values())])


def _by_window(variances: Floats) -> Floats:
    return np.r_[np.zeros((1, variances.shape[1])), variances]


class ErrorModel:
    """The sources and parts of one plant. They are the same however its record is cut into windows."""

    def __init__(self, channels: Channels, cells: Record) -> None:
        self.channels, self.model, self.cells = channels, channels.model, cells
        self.is_linear = channels.terms.is_linear
        self.kind, self.owner = np.empty((2, 0), dtype=int)  # by source; its variable, balance, parameter or entry
        self.spread = np.empty(0)  # by source: the typical size of a fault there, or 0 if it can have none
        self.families: list[Family] = []
        self._limits: list[Limits] = []
        self._dense: list[Floats] = []
        self._diagonal: list[tuple[Ints, Ints, Profile]] = []
        # By cell and balance: the variance of jumps in its running sum that nothing explains. The search fills it in.
        self.glitches = np.zeros((len(cells.steps), len(channels.balances)))
        self.lags: dict[int, float] = {}  # by source

        model, index = self.model, {name: number for number, name in enumerate(self.model.names)}
        self.sensor_of = np.array([index[v.delayed_from or v.name] for v in model.variables])
        self.interval = cells.steps.sum() / np.ptp(cells.times)
        self.is_noisy = channels.is_read & (model.column("sigma") != 0)
        self.is_declared = ~np.isnan(model.declared_sigmas(np.ones(channels.variables)))
        self.has_edges = channels.is_state | np.isin(
            channels.variables + np.arange(channels.variables), channels.entries[1]
        )
        self.variance = np.maximum(cells.edges.noise.mean(axis=0), (EXACT * channels.usual) ** 2)  # of a reading
        # A factor on a term that is mostly noise would seem to explain that noise, and so cannot be looked for.
        levels = cells.edges.value[:: max(len(cells.steps) // 16, 1)]
        moves = np.r_[channels.usual**2 * cells.rows[-1] / 16, np.mean(np.diff(levels, axis=0) ** 2, axis=0) / 2]
        self._is_sized = moves > _ABOVE_NOISE * np.tile(self.variance, 2)
        is_instant = model.column("end_share") == 0.5
        self.is_snapshot = is_instant & (len(cells.steps) == cells.rows[-1])  # its reading is at each cell's edge
        self.switching = switching_errors(channels, cells)
        self._add_calibration()
        self._add_noise()
        self._add_balances()
        self._add_parameters()
        self.limits = np.array(self._limits).T
        self.parts = np.concatenate(self._dense, axis=1)  # the source, the group, the kernel and the weight of each
        self.is_shared = np.bincount(self.parts[1].astype(int), minlength=len(self._limits)) > 1  # by group

    def of_kind(self, *kinds: Kind) -> Ints:
        return np.flatnonzero(np.isin(self.kind, kinds))

    def place_of(self, source: int) -> tuple[str, str]:
        """The kind of fault that a change at this source is, and its location."""
        kind, owner, channels = self.kind[source], self.owner[source], self.channels
        if kind == Kind.TERM:
            test, channel = channels.entries[:, owner]
            return "leak" if channel < channels.variables else "term", self.model.balances[channels.balances[test]].name
        if kind == Kind.LEAK:
            return "leak", self.model.balances[owner].name
        return "lag" if kind == Kind.LAG else "bias", self.model.names[self.sensor_of[owner % channels.variables]]

    def exposed(self, record: Record, slopes: Floats) -> Exposed:
        """With the readings as what the gains multiply."""
        return Exposed(record, slopes, record.sums.value, record.edges.value)

    def loads(self, exposed: Exposed, sources: Ints | None = None) -> Loads:
        parts = []
        for family in self.families:
            chosen = (
                np.flatnonzero(np.isin(family.sources, sources))
                if sources is not None
                else np.arange(len(family.sources))
            )
            if len(chosen):
                shape = (len(exposed.record.steps), len(chosen))
                exposures = (np.broadcast_to(each, shape).T for each in family.exposure(exposed, chosen))
                parts.append((family.sources[chosen], family.channels[chosen], *exposures))
        empty = (np.empty(0, int),) * 2 + (np.empty((0, len(exposed.record.steps))),) * 2
        loads = [np.concatenate(each) for each in zip(empty, *parts, strict=True)]
        order = np.argsort(loads[0], kind="stable")
        return Loads(*(each[order] for each in loads))

    def diagonals(self, exposed: Exposed) -> tuple[Ints, Ints, Floats]:
        """The source, the group and the diagonal (slots,) of each part that is new in every window."""
        sources, groups, profiles = zip(*self._diagonal, strict=True)
        return np.concatenate(sources), np.concatenate(groups), np.hstack([each(exposed) for each in profiles]).T

    def add_lag(self, variable: int, lag: float, excess: Floats) -> None:
        """`excess` is by cell: the readings' sum, less that of the readings moved earlier by `lag`."""
        source, running = self._sources(Kind.LAG, np.array([variable]), 1.0), np.r_[0, np.cumsum(excess)]
        self.lags[int(source[0])] = lag

        def exposure(exposed: Exposed, _: Ints) -> tuple[Floats, float]:
            return np.diff(np.interp(exposed.record.times, self.cells.times, running))[:, None], 0.0

        self.families.append(Family(source, np.array([variable]), exposure))

    def _sources(self, kind: Kind, owners: Ints, spread: Floats | float = 0.0) -> Ints:
        sources = len(self.kind) + np.arange(len(owners))
        self.kind, self.owner = np.r_[self.kind, np.full(len(owners), kind)], np.r_[self.owner, owners]
        self.spread = np.r_[self.spread, np.broadcast_to(spread, len(owners))]
        return sources

    def _groups(self, limits: Limits | list[Limits], count: int, is_shared: bool = False) -> Ints:
        first = len(self._limits)
        self._limits += limits if isinstance(limits, list) else [limits] * (1 if is_shared else count)
        return first + np.arange(count) * (not is_shared)

    def _part(
        self, sources: Ints, kernel: int, weights: Floats, limits: Limits = FIXED, is_shared: bool = False
    ) -> None:
        """A shared variance is learnt across the plant."""
        sources, weights = sources[weights > 0], weights[weights > 0]
        groups = self._groups(limits, len(sources), is_shared or limits is FIXED)
        self._dense.append(np.array([sources, groups, np.full(len(sources), kernel), weights]))

    def _diagonal_part(
        self, sources: Ints, chosen: Ints, profile: Profile, limits: Limits | list[Limits] = FIXED
    ) -> None:
        """`profile` gives a column for each of `sources`, of which only the `chosen` have this part."""
        groups = self._groups(limits, len(sources[chosen]), limits is FIXED)
        self._diagonal.append((sources[chosen], groups, lambda exposed: profile(exposed)[:, chosen]))

    def _feed_meters(
        self, sources: Ints, sums: Callable[[Exposed], Floats], ends: Callable[[Exposed], Floats] | None
    ) -> None:
        """Each meter's source feeds its own variable, and any that stands in for it."""
        source_of = np.full(self.channels.variables, -1)
        source_of[self.owner[sources]] = sources
        fed = np.flatnonzero((source_of[self.sensor_of] >= 0) & self.is_noisy)
        self.families.append(Family(source_of[self.sensor_of[fed]], fed, lambda x, at: (sums(x)[:, fed[at]], 0.0)))
        if ends:
            stocks = fed[self.has_edges[fed]]

            def exposure(exposed: Exposed, at: Ints) -> tuple[Floats, Floats]:
                levels = ends(exposed)[:, stocks[at]]
                return levels[1:], -levels[:-1]

            self.families.append(Family(source_of[self.sensor_of[stocks]], self.channels.variables + stocks, exposure))
            self._feed_compensated(source_of, sums, ends)

    def _feed_compensated(
        self, source_of: Ints, sums: Callable[[Exposed], Floats], ends: Callable[[Exposed], Floats]
    ) -> None:
        """An error e in a reading that a compensation uses is a gain of e ∂log(factor)/∂reading on its meter."""
        compensation, place = self.channels.terms.compensation, self.model.place
        feeds = [
            (pair, column, place[pair[1]])
            for pair in compensation.slopes(self.cells.edges.value)
            for column in np.flatnonzero((self.sensor_of == place[pair[0]]) & self.is_noisy).tolist()
            if source_of[place[pair[1]]] >= 0
        ]
        if not feeds:
            return
        fed, inputs = np.array([feed[1:] for feed in feeds]).T
        stocks = np.flatnonzero(self.has_edges[fed])

        def gains(values: Floats, errors: Floats, at: Ints) -> Floats:
            slopes, none = compensation.slopes(values), np.zeros(len(values))
            return np.column_stack([slopes.get(feeds[feed][0], none) for feed in at]) * errors[:, inputs[at]]

        def of_sums(exposed: Exposed, at: Ints) -> tuple[Floats, float]:
            lengths = exposed.record.lengths[:, None]
            means, errors = exposed.record.sums.value / lengths, sums(exposed) / lengths
            return exposed.volumes[:, fed[at]] * gains(means, errors, at), 0.0

        def of_ends(exposed: Exposed, at: Ints) -> tuple[Floats, Floats]:
            levels = exposed.levels[:, fed[stocks[at]]] * gains(exposed.record.edges.value, ends(exposed), stocks[at])
            return levels[1:], -levels[:-1]

        self.families.append(Family(source_of[inputs], fed, of_sums))
        self.families.append(Family(source_of[inputs[stocks]], self.channels.variables + fed[stocks], of_ends))

    def _feed(self, sources: Ints, channels: Ints, before: float = 0.0) -> None:
        """The sources are the errors themselves: by window, or with `before` = −1, by edge."""
        self.families.append(Family(sources, channels, lambda *_: (np.ones(1), before)))

    def _add_calibration(self) -> None:
        channels, model, cells = self.channels, self.model, self.cells
        meters = np.unique(self.sensor_of[self.is_noisy])
        usual, variance, is_state = channels.usual[meters], self.variance[meters], channels.is_state[meters]
        gain, offset = (model.column(key)[meters] / SIGMAS_IN_ACCURACY for key in ("gain_accuracy", "offset_accuracy"))
        is_unstated, widest = gain + offset == 0, WIDEST_CLASS / SIGMAS_IN_ACCURACY

        gains = self._sources(Kind.GAIN, meters)
        self._feed_meters(gains, lambda x: x.volumes, lambda x: x.levels)
        self._part(gains, STANDING, gain**2)
        self._part(gains, STANDING, 1.0 * is_unstated, Limits(0.01**2, 1e-10, widest**2), is_shared=True)
        for kernel in (TREND, WALK, SHORT):
            sheet = np.where(is_unstated, _USUAL_CLASS / SIGMAS_IN_ACCURACY, gain)
            self._part(gains, kernel, sheet**2, _DRIFT, is_shared=True)

        # A twentieth of a reading is a typical fault. A level may be known far better than that.
        spread = np.where(is_state, np.maximum(10 * np.sqrt(variance), 0.025 * usual), 0.05 * usual)
        offsets = self._sources(Kind.OFFSET, meters, spread)
        self._feed_meters(offsets, lambda x: x.record.sums.running, lambda x: np.ones(x.levels.shape))
        self._part(offsets, STANDING, offset**2)
        unstated = Limits(0.001**2, 1e-12, (widest / 10) ** 2)  # data sheets give a tenth of the class for the zero
        self._part(offsets, STANDING, usual**2 * is_unstated * ~is_state, unstated, is_shared=True)
        relative = np.nan_to_num(model.column("relative_sigma")[meters]) * ~is_state
        for kernel, limits in _SLOW.items():
            self._part(offsets, kernel, variance * ~is_state * (relative == 0), limits)
            self._part(gains, kernel, relative**2, limits)
        self._part(offsets, SHORT, variance * is_state, Limits(0.1, 1e-6, 10.0))  # waves, and the swell of a day

        spans = self._sources(Kind.SPAN, meters, 0.05 * self._is_sized[meters + channels.variables * is_state])
        self._feed_meters(spans, lambda x: x.record.sums.value, lambda x: x.record.edges.value)

        def stopped(record: Record) -> Floats:
            time = record.lengths[:, None] - record.sums.running - record.sums.unknown
            return np.where(time > 1e-9 * record.lengths[:, None], time, 0)

        stops = meters[stopped(cells).sum(axis=0)[meters] > 0]
        sources = self._sources(
            Kind.STOPPED,
            stops,
            np.where(channels.usual > 0, channels.usual, channels.reach[: channels.variables])[stops] / 2,
        )
        self._feed_meters(sources, lambda x: stopped(x.record), None)

    def _add_noise(self) -> None:
        channels, count, interval = self.channels, self.channels.variables, self.interval
        everyone, is_noisy, is_flow = np.arange(count), self.is_noisy, self.is_noisy & ~channels.is_state
        is_counter = np.array([variable.sampling == "total" for variable in self.model.variables])
        is_declared = self.is_declared & ~is_counter
        own = 1 - self._add_correlations()
        sums, edges = self._sources(Kind.NOISE, everyone), self._sources(Kind.EDGE, everyone)
        transit = self._sources(Kind.TRANSIT, everyone)
        self._feed(sums, everyone)
        self._feed(edges[self.has_edges], count + everyone[self.has_edges], before=-1.0)
        self._feed(transit[is_flow], everyone[is_flow], before=-1.0)

        def unknown_sums(exposed: Exposed) -> Floats:
            found = exposed.record.sums
            return _by_window(found.doubt + (VAGUE * channels.reach[:count] * found.unknown) ** 2)

        def unknown_edges(exposed: Exposed) -> Floats:
            record = exposed.record
            unknown = record.sums.unknown / record.lengths[:, None]
            # A stock that the rows' estimates could follow changes by its own size at most.
            reach = np.where(
                channels.usual > 0, channels.usual, VAGUE * channels.reach[count:] * np.ptp(record.times) / 10
            )
            return record.edges.doubt + (reach * np.r_[unknown[:1], unknown]) ** 2

        self._diagonal_part(sums, everyone, unknown_sums)
        self._diagonal_part(edges, everyone[self.has_edges], unknown_edges)
        # Over what each sensor's sigma or roughness gives, the most white noise that its checks show from row to row.
        assumed = np.r_[self.cells.sums.noise.mean(axis=0), self.cells.edges.noise.mean(axis=0)]
        shown = np.divide(channels.noise_ceilings(), assumed, out=np.ones(2 * count), where=assumed > 0).reshape(
            2, count
        )
        for sources, chosen, profile, ratio in (
            (sums, is_noisy, lambda x: _by_window(x.record.sums.noise * own), shown[0]),
            (edges, is_noisy & self.has_edges, lambda x: x.record.edges.noise * own, shown[1]),
        ):
            first = ratio.clip(np.where(is_declared, _TIGHTEST, _ROUGH.least), 1)
            least = np.where(is_declared, ratio.clip(_TIGHTEST, _DECLARED.least), _ROUGH.least)
            most = np.where(is_declared, _DECLARED.most * ratio.clip(1), _ROUGH.most)
            limits = list(map(Limits, *(each[chosen].tolist() for each in (first, least, most))))
            self._diagonal_part(sources, everyone[chosen], profile, limits)
        self._diagonal_part(
            sums, everyone[is_noisy], lambda x: _by_window(x.record.sums.holds + x.record.sums.jumps), _HELD
        )
        self._diagonal_part(edges, everyone[is_noisy & self.has_edges], lambda x: x.record.edges.step, _HELD)

        def ticks(exposed: Exposed) -> Floats:
            return (exposed.record.edges.step + exposed.record.edges.noise) * interval**2

        def lateness(exposed: Exposed) -> Floats:
            return ((exposed.record.edges.value - self.cells.edges.value.mean(axis=0)) * interval) ** 2

        self._diagonal_part(
            transit, everyone[is_flow & (self.cells.edges.unread.sum(axis=0) > 0)], lambda x: x.record.edges.unread
        )
        self._diagonal_part(transit, everyone[is_flow & is_counter], ticks, _HELD._replace(first=0.1))
        self._diagonal_part(transit, everyone[is_flow & ~is_counter], ticks, _HELD)
        self._diagonal_part(transit, everyone[is_flow], lateness, _LATE)

    def _add_correlations(self) -> Floats:
        """One source for each eigenvector of a group's correlations. Returns the share of each variance in them."""
        model, count, shares = self.model, self.channels.variables, np.zeros(self.channels.variables)
        if not model.correlations:
            return shares
        matrix = model.correlation_matrix()
        labels = connected_components(csr_array(matrix != 0))[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            members = np.flatnonzero(labels == label)
            values, vectors = np.linalg.eigh(matrix[np.ix_(members, members)])
            least = max(values[0], 1e-6)  # stays with each sensor, to be learnt as its own noise is
            shares[members] = 1 - least
            for column in (vectors * np.sqrt((values - least).clip(0))).T[1:]:
                self._add_shared(members, column, count)
        return shares

    def _add_shared(self, members: Ints, column: Floats, count: int) -> None:
        of_sums, of_edges = self._sources(Kind.SHARED, members[[0, 0]])

        def sums(exposed: Exposed, at: Ints) -> tuple[Floats, float]:
            # In proportion to the noise's variance, so that it adds up over the pieces of a window.
            scale = np.sqrt(self.variance[members]) * self.interval
            return (exposed.record.sums.noise[:, members] * column / scale)[:, at], 0.0

        def edges(exposed: Exposed, at: Ints) -> tuple[Floats, Floats]:
            levels = (np.sqrt(exposed.record.edges.noise[:, members]) * column * self.has_edges[members])[:, at]
            return levels[1:], -levels[:-1]

        self.families.append(Family(np.full(len(members), of_sums), members, sums))
        self.families.append(Family(np.full(len(members), of_edges), count + members, edges))
        only = np.zeros(1, dtype=int)
        self._diagonal_part(np.array([of_sums]), only, lambda x: _by_window(self.interval**2 / x.record.steps[:, None]))
        self._diagonal_part(np.array([of_edges]), only, lambda x: np.ones((len(x.record.times), 1)))

    def _add_balances(self) -> None:
        channels, model, balances = self.channels, self.model, self.channels.balances
        flow, count, tests = channels.flow, channels.variables, np.arange(channels.tests)
        leaks = self._sources(Kind.LEAK, balances, 0.05 * flow[: len(balances)] * can_fail(model)[count + balances])

        def holding(exposed: Exposed, at: Ints) -> tuple[Floats, float]:
            return exposed.record.lengths[:, None] - exposed.record.suspended[:, balances[at]], 0.0

        self.families.append(Family(leaks, channels.first_leak + balances, holding))
        accuracy = np.array([model.balances[b].accuracy for b in balances]) / SIGMAS_IN_ACCURACY
        sigma = model.balance_sigmas()[balances]
        self._part(leaks, STANDING, accuracy**2)
        for kernel in MEMORIES:
            self._part(leaks, kernel, accuracy**2, _LOOSE)
            self._part(leaks, kernel, sigma**2 * (accuracy == 0), _SLOW[kernel])
        misses = self._sources(Kind.MISS, balances)
        self._feed(misses, channels.first_leak + balances)
        rough = np.flatnonzero(sigma)
        # A law that is only so good is also off in each transient, by up to its accuracy over a window.
        window, loose = np.ptp(self.cells.times) / 64, np.flatnonzero(accuracy)
        self._diagonal_part(
            misses, loose, lambda x: _by_window(np.outer(x.record.lengths, window * accuracy**2)), _LOOSE
        )

        def glitches(exposed: Exposed) -> Floats:
            running = np.pad(np.cumsum(self.glitches, axis=0), ((1, 0), (0, 0)))
            sums = [np.diff(np.interp(exposed.record.times, self.cells.times, each)) for each in running.T]
            return _by_window(np.reshape(sums, (len(balances), len(exposed.record.steps))).T.clip(0))

        self._diagonal_part(misses, np.arange(len(balances)), glitches)
        self._diagonal_part(misses, rough, lambda x: _by_window(np.outer(x.record.steps, sigma**2)), _DECLARED)

        slack, (test, channel) = self._sources(Kind.SLACK, tests), channels.entries
        self._feed(slack, channels.first_slack + tests)
        is_curved = np.isin(
            channels.balance_of, channels.terms.balance[channels.terms.is_curved[: len(channels.terms.balance)]]
        )
        is_dynamic = np.isin(tests, test[(channel >= count) & (channel < 2 * count)])

        def jumps(exposed: Exposed) -> Floats:
            variances = np.pad(exposed.record.sums.jumps, ((0, 0), (0, channels.count - count)))
            return _by_window(channels.effects(exposed.slopes**2, variances))

        self._diagonal_part(slack, tests, lambda x: _by_window(np.outer(x.record.lengths, EXACT * flow) ** 2))
        self._diagonal_part(slack, tests[is_dynamic], jumps, _JUMPED)
        self._diagonal_part(
            slack, tests[is_curved], lambda x: _by_window(np.outer(x.record.steps, flow**2)), _LINEARISED
        )

        is_term = (channel < 2 * count) & (test < len(balances)) & self.is_noisy[channel % count]
        uses = np.bincount(self.sensor_of[channel[is_term] % count], minlength=count)
        # A meter that stands in one balance alone has its span for that term's factor.
        self.is_alone = uses[self.sensor_of[channel % count]] == 1  # by entry
        entries = np.flatnonzero(is_term & ((channel < count) | ~self.is_alone))

        def terms(exposed: Exposed, at: Ints) -> tuple[Floats, float]:
            record = exposed.record
            inputs = np.c_[record.sums.value, np.diff(record.edges.value, axis=0)]
            return exposed.slopes[:, entries[at]] * inputs[:, channel[entries[at]]], 0.0

        sources = self._sources(Kind.TERM, entries, 0.5 * self._is_sized[channel[entries]])
        self.families.append(Family(sources, channels.first_leak + balances[test[entries]], terms))

    def _add_parameters(self) -> None:
        accuracy = np.array(list(self.model.parameter_accuracy.values())) / SIGMAS_IN_ACCURACY
        numbers = np.arange(len(accuracy))
        sources = self._sources(Kind.PARAMETER, numbers)
        channels = 2 * self.channels.variables + numbers
        self.families.append(Family(sources, channels, lambda x, _: (x.record.lengths[:, None], 0.0)))
        self._part(sources, STANDING, accuracy**2)
        for kernel in MEMORIES:  # a stream that is only estimated is no constant
            self._part(sources, kernel, accuracy**2, _WANDER)
