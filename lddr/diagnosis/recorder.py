"""Turn rows into a `Record`, in memory that does not grow with them.

Rows are summed into *cells*, of one row each until there are too many, and then of two, four and so on. They are
taken in chunks, with some rows on either side for hindsight. Chunks and cells depend only on the count of rows, so no
sum depends on how the rows were handed over.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools, Floats, Ints, State
from lddr.diagnosis.parity import flows_among
from lddr.diagnosis.record import Edges, Record, Sums
from lddr.diagnosis.spikes import judge_spikes
from lddr.diagnosis.terms import Intervals, Terms
from lddr.model.plant import Model, Variable
from lddr.signals import trace
from lddr.signals.delay_line import delay_line
from lddr.signals.robust import running_median
from lddr.signals.ticket_errors import TicketErrors, ticket_errors

_HUGE = 1e37  # from here up a number is a logger's code for no reading
_OUTAGE = 5.0  # an interval this many times the usual one holds missing rows
_USUAL = 9  # the usual interval is the median of so many about it
_SINCE_LAST = ("total", "composite")  # each reading is the mean since the one before
_WINDOWS = 64  # about as many as the error model has. It takes the doubts at their edges to be independent
_VALUES = 500_000  # rows times variables, in a chunk and among the cells
_FEWEST, _MOST_ROWS, _MOST_CELLS = 1024, 32_768, 4096
_LIVE_ROWS, _CELLS_AN_OCTAVE = 256, 8  # in a stream's chunk; in each doubling of its cells' age


class Stuck(NamedTuple):
    variable: int
    start: float
    detected: float  # when the run had grown too long
    end: float  # the first new reading; infinite while it lasts


class Recorded(NamedTuple):
    terms: Terms
    pieces: Record  # cut at the edges of the cells and of the periods
    is_cell_edge: Bools
    is_period_edge: Bools
    stuck: list[Stuck]

    @property
    def cells(self) -> Record:
        return self.pieces.cut_at(self.is_cell_edge)


class Marks(NamedTuple):
    """What is known of single readings beyond their values. By column, blocks of (time, number)."""

    censored: dict[int, list[Floats]]  # the standard deviation of a reading that is only the middle of a range
    counted_from: dict[int, list[Floats]]  # when a counter's rate begins, if not at its rate before

    @staticmethod
    def at(blocks: list[Floats], times: Floats, otherwise: float) -> Floats:
        found = np.full(len(times), otherwise)
        for block in blocks:
            rows = np.searchsorted(times, block[:, 0]).clip(max=len(times) - 1)
            found[rows[times[rows] == block[:, 0]]] = block[times[rows] == block[:, 0], 1]
        return found


class Provenance(NamedTuple):
    """What the readings stood for before they were rates and plain numbers, by column."""

    samplings: list[str]
    tickets: dict[int, TicketErrors]
    marks: Marks

    @classmethod
    def of(cls, model: Model) -> "Provenance":
        own = {variable.name: variable.sampling for variable in model.variables}
        samplings = [own.get(v.delayed_from or v.name, v.sampling) for v in model.expanded.variables]
        return cls(list(samplings), ticket_errors(model), Marks({}, {}))


class _Signal(NamedTuple):
    """One sensor's chunk, by row."""

    readings: Floats  # NaN where missing, absurd, stuck or only a repeat
    variance: Floats  # of a reading
    away: Floats  # see `trace.excursions`
    is_far: Bools  # further than noise and fast movement go


class Recorder:
    """`period_edges(begin, end)` gives the times within (begin, end] at which a period ends.

    A stream's state is saved often, and its latest rows matter most. So it has short chunks and ageing cells.
    """

    def __init__(
        self, model: Model, period_edges: Callable[[float, float], Floats] | None = None, is_live: bool = False
    ) -> None:
        self.model, self.terms, self.period_edges = model, Terms(model), period_edges
        self._plain, self._line = self.terms.model, delay_line(model)
        self.provenance, count = Provenance.of(model), len(self._plain.variables)
        self.is_live, self.most_cells = is_live, int(np.clip(_VALUES // count, _FEWEST, _MOST_CELLS))
        self.chunk = _LIVE_ROWS if is_live else int(np.clip(_VALUES // count, 2 * _FEWEST, _MOST_ROWS))
        self._compensated = [model.place[name] for name in model.compensations]
        # Of rows that wait: the time, the readings, the estimates, and what compensated meters read by themselves.
        self._blocks = [np.empty((0, 1 + 2 * count + len(self._compensated)))]
        self._done = self._context = 0  # intervals that are summed; rows that wait only to give hindsight
        self._pieces: Record | None = None
        self._is_period_edge = np.zeros(1, dtype=bool)
        self._stuck: list[Stuck] = []
        self._stuck_at = np.full(count, np.nan)

    def add(self, times: Floats, readings: Floats, estimates: Floats) -> None:
        """Take the next rows. The estimates stand in for what is not measured, and place a nonlinear model's slopes."""
        margin = self.chunk // 2
        for at in range(0, len(times), self.chunk):
            stamps, read, estimated = (part[at : at + self.chunk] for part in (times, readings, estimates))
            if self._plain is not self.model:
                read = self._line.process(stamps, read)
                estimated = np.c_[estimated, read[:, estimated.shape[1] :]]
            self._blocks.append(
                np.column_stack([stamps, read, estimated, readings[at : at + self.chunk, self._compensated]])
            )
            while sum(map(len, self._blocks)) > self._context + self.chunk + margin:
                rows, stop = np.concatenate(self._blocks), self._context + self.chunk
                summed = self._summed(rows[: stop + margin], stop)
                self._pieces, self._is_period_edge, self._stuck, self._stuck_at = summed
                self._blocks, self._context = [rows[stop - margin :].copy()], margin
                self._done += self.chunk

    def recorded(self) -> Recorded | None:
        """All rows so far. None if they span no time. More rows may follow."""
        rows = np.concatenate(self._blocks)
        pieces, is_period_edge, stuck = self._pieces, self._is_period_edge, self._stuck
        if len(rows) > 1:
            pieces, is_period_edge, stuck, _ = self._summed(rows, len(rows) - 1)
        if not pieces:
            return None
        return Recorded(self.terms, pieces, self._is_cell_edge(pieces.rows), is_period_edge, stuck)

    def begin_with(self, cell: Record) -> None:
        """Take one cell whose rows are gone. The first row to be added is the one at its end."""
        self._pieces, self._is_period_edge, self._done = cell, np.zeros(2, dtype=bool), int(cell.rows[-1])

    def forget_periods_before(self, time: float) -> None:
        if self._pieces:
            self._is_period_edge = self._is_period_edge & (self._pieces.times >= time)

    def get_state(self) -> State:
        state = {"waiting": np.concatenate(self._blocks), "counts": np.array([self._done, self._context])}
        state |= {"stuck": np.reshape(self._stuck, (-1, len(Stuck._fields))), "stuck_at": self._stuck_at}
        state |= {"is_period_edge": self._is_period_edge} | {f"line.{k}": v for k, v in self._line.get_state().items()}
        return state | (self._pieces._asdict() if self._pieces else {})

    def set_state(self, state: State) -> None:
        self._blocks, (self._done, self._context) = [np.array(state["waiting"])], state["counts"].tolist()
        self._stuck = [Stuck(int(variable), *times) for variable, *times in state["stuck"].tolist()]
        self._stuck_at, self._is_period_edge = np.array(state["stuck_at"]), np.array(state["is_period_edge"])
        self._line.set_state({name[5:]: array for name, array in state.items() if name.startswith("line.")})
        self._pieces = Record(*(np.array(state[name]) for name in Record._fields)) if "times" in state else None

    def _is_cell_edge(self, rows: Floats) -> Bools:
        least = (rows[-1] - rows) / _CELLS_AN_OCTAVE / 2 if self.is_live else rows[-1] / self.most_cells
        stride = 2 ** np.ceil(np.log2(np.maximum(least, 1)))
        return (rows % stride == 0) | (rows == rows[-1])

    def _summed(self, rows: Floats, stop: int) -> tuple[Record, Bools, list[Stuck], Floats]:
        """What the recorder holds once the intervals up to row `stop` of `rows` are summed too."""
        times = np.ascontiguousarray(rows[:, 0])
        columns, count = np.where(abs(rows[:, 1:]) < _HUGE, rows[:, 1:], np.nan).T.copy(), len(self._stuck_at)
        readings, estimates, own = columns[:count], columns[count : 2 * count], list(columns[:count])
        for index, column in zip(self._compensated, columns[2 * count :], strict=True):
            own[index] = column
        counted = np.arange(len(times)) - self._context + self._done
        places = np.arange(self._context, stop + 1.0)
        ends = _places(times, self.period_edges(times[self._context], times[stop]) if self.period_edges else times[:0])
        places = np.unique(np.r_[places[0], places[self._is_cell_edge(counted[places.astype(int)])], ends])

        chunk = _Chunk(self._plain, self.provenance, times, places)
        stuck, stuck_at = list(self._stuck), self._stuck_at.copy()
        signals = [chunk.signal(index, column, own[index], stuck, stuck_at) for index, column in enumerate(readings)]
        record = chunk.record(self.terms, signals, readings, estimates, self.model.is_linear)
        record = record._replace(rows=places - self._context + self._done)
        record = Record.joined([self._pieces, record]) if self._pieces else record
        is_period_edge = np.r_[self._is_period_edge, np.isin(places[1:], ends)]
        is_kept = is_period_edge | self._is_cell_edge(record.rows)
        return record.cut_at(is_kept), is_period_edge[is_kept], stuck, stuck_at


def _places(times: Floats, moments: Floats) -> Floats:
    """As row numbers with fractions. An edge and a stamp may differ by rounding alone."""
    return np.interp(moments, times, np.arange(len(times))).round(7)


class _Chunk:
    """Rows at `times`, of which those between the first and the last of `places` are summed."""

    def __init__(self, model: Model, provenance: Provenance, times: Floats, places: Floats) -> None:
        self.model, self.provenance, self.times, self.lengths = model, provenance, times, np.diff(times)
        self.edge_times = np.interp(places, np.arange(len(times)), times)
        self.before = np.minimum(places.astype(int), len(times) - 2)  # the interval in which each edge lies
        self.fraction = places - self.before
        cuts = np.unique(np.r_[self.edge_times, times[int(places[0]) : int(places[-1]) + 1]])
        at = (np.searchsorted(edges, cuts[:-1], "right") - 1 for edges in (self.edge_times, times))
        self.overlaps = csr_array((np.diff(cuts), tuple(at)), (len(places) - 1, len(times) - 1))
        usual = running_median(self.lengths, _USUAL)
        self.is_outage = self.lengths > _OUTAGE * usual.clip(self.lengths.min())
        self.covered = np.where(self.is_outage, usual / self.lengths, 1.0)
        self.can_stop = flows_among(model)

    def signal(self, index: int, readings: Floats, own: Floats, stuck: list[Stuck], stuck_at: Floats) -> _Signal:
        """What is sound in a sensor's readings, which were `own` before any compensation.

        `stuck` and `stuck_at` are brought up to date.
        """
        variable, away = self.model.variables[index], np.zeros(len(readings))
        sampling = self.provenance.samplings[index]
        if variable.sigma == 0 or index in self.provenance.tickets or np.isnan(readings).all():
            return _Signal(readings, away, away, away != 0)
        readings = trace.without_absurd(readings)
        is_exact = self._spreads(index) == 0
        rows = np.flatnonzero(~np.isnan(readings) & is_exact)
        if sampling not in (*_SINCE_LAST, "held") and not np.diff(own[rows]).all():
            own = np.where(np.isnan(readings), np.nan, own)
            self._blank_stuck(index, own, rows, stuck, stuck_at)
            rows = np.flatnonzero(~np.isnan(own) & is_exact)
            own[rows[trace.repeats_of_slow_sensor(rows, own[rows])]] = np.nan
            readings[np.isnan(own)] = np.nan
            rows = np.flatnonzero(~np.isnan(readings) & is_exact)
        if not len(rows):
            return _Signal(readings, away, away, away != 0)
        known = readings[rows]
        rough = trace.roughness(known[known != 0] if self.can_stop[index] else known)
        sigma = np.full(len(readings), rough if variable.sigma is None else variable.sigma)
        if variable.relative_sigma is not None:
            sigma = np.fmax(
                variable.relative_sigma * abs(np.interp(self.times, self.times[rows], known)), variable.sigma or 0
            )
        if sampling not in _SINCE_LAST:  # a counter makes up for what it has missed
            away[rows] = trace.excursions(known)
        return _Signal(readings, sigma**2, away, abs(away) > trace.SPIKE * np.maximum(sigma, rough))

    def _spreads(self, index: int) -> Floats:
        return Marks.at(self.provenance.marks.censored.get(index, []), self.times, 0.0)

    def _blank_stuck(self, index: int, readings: Floats, rows: Ints, stuck: list[Stuck], stuck_at: Floats) -> None:
        known, stamps = readings[rows], np.r_[self.times[rows], np.inf]
        begin, end = self.edge_times[[0, -1]]
        found, stuck_at[index] = trace.stuck_runs(known, stuck_at[index]), np.nan
        for first, stop in found.tolist():
            readings[rows[first:stop]] = np.nan
            if stamps[stop] > begin and stamps[first] <= end:
                run = Stuck(index, stamps[first - 1], stamps[min(first + 2 * trace.SPIKE_ROWS, stop - 1)], stamps[stop])
                for earlier in [each for each in stuck if each.variable == index and each.end > run.start]:
                    stuck.remove(earlier)
                    run = earlier._replace(end=run.end)
                stuck.append(run)
                stuck_at[index] = known[first] if stamps[stop] > end else stuck_at[index]

    def record(self, terms: Terms, signals: list[_Signal], raw: Floats, estimates: Floats, is_linear: bool) -> Record:
        holds = self.model.balances_hold(raw.T).T
        holds = holds[:, 1:] & holds[:, :-1]
        for index in self.provenance.marks.censored:  # the row's estimate is in the range, and is no leap to its middle
            is_placed = (self._spreads(index) > 0) & np.isfinite(signals[index].readings + estimates[index])
            signals[index].readings[is_placed] = estimates[index, is_placed]
        estimates = np.array([self._joined(column, 0.0) for column in estimates])
        values = np.array(
            [self._joined(each.readings, column) for each, column in zip(signals, estimates, strict=True)]
        )
        away, is_far = np.array([each.away for each in signals]), np.array([each.is_far for each in signals])
        is_blank = np.isnan([each.readings for each in signals]) & self.model.measured[:, None]
        is_refuted, doubt = judge_spikes(terms, self.intervals, holds, self.lengths, values, away, is_far, is_blank)

        sums = np.empty((len(self.before) - 1, len(Sums._fields), len(signals)))
        edges = np.empty((len(self.before), len(Edges._fields), len(signals)))
        for index, signal in enumerate(signals):
            sound = signal._replace(readings=np.where(is_refuted[index], np.nan, signal.readings), away=doubt[index])
            densities, at_edges, values[index] = self._fields(index, sound, raw[index], estimates[index])
            sums[:, :, index], edges[:, :, index] = self.overlaps @ np.array(densities).T, np.array(at_edges).T
        intervals = self.intervals(values, None if is_linear else estimates)
        sums[:, Sums._fields.index("point")] = self.overlaps @ intervals.point.T
        others = terms.sums(intervals, holds, self.overlaps), self.overlaps @ ~holds.T, self.overlaps @ self.lengths
        return Record(self.edge_times, self.edge_times, edges, sums, *others)

    def intervals(self, values: Floats, point: Floats | None = None) -> Intervals:
        share = self.model.column("end_share")[:, None]
        before, after = values[:, :-1], values[:, 1:]
        start, end = np.where(share == 1, after, before), np.where(share == 0, before, after)
        point = values if point is None else point
        return Intervals(start, end, (after - before) / self.lengths, point[:, :-1] + share * np.diff(point))

    def _joined(self, values: Floats, otherwise: Floats | float) -> Floats:
        is_known = np.isfinite(values)
        if is_known.all() or not is_known.any():
            return np.where(is_known, values, otherwise)
        return np.interp(self.times, self.times[is_known], values[is_known])

    def _at_edges(self, rows: Floats) -> Floats:
        first, last = rows[self.before], rows[self.before + 1]
        return np.where(
            self.fraction == 0, first, np.where(self.fraction == 1, last, first + self.fraction * (last - first))
        )

    def _fields(self, index: int, signal: _Signal, raw: Floats, estimates: Floats) -> tuple[Sums, Edges, Floats]:
        """The sums' densities by interval, the edges, and the values by row."""
        variable, lengths = self.model.variables[index], self.lengths
        share, nothing, no_edges = variable.end_share, np.zeros(len(lengths)), np.zeros(len(self.before))

        def mean(rows: Floats | Bools) -> Floats:
            return (1 - share) * rows[:-1] + share * rows[1:]

        readings, covered, spans, unread = signal.readings, self.covered, lengths, no_edges
        if np.isnan(readings).all():
            empty = Sums(mean(estimates), nothing, nothing, nothing + 1, *[nothing] * 6)
            return empty, Edges(self._at_edges(estimates), no_edges + np.nan, *[no_edges] * 4), estimates
        sampling, tickets = self.provenance.samplings[index], self.provenance.tickets.get(index)
        spreads = self._spreads(index)
        if sampling in _SINCE_LAST:
            spreads = np.r_[spreads, 0][_following(readings)]
            readings, spans, unread = self._counted_back(index, readings)
            raw = np.where(np.isnan(raw), readings, raw)
        if sampling in (*_SINCE_LAST, "amount") or tickets:  # these miss nothing while rows are absent
            covered = np.ones(len(lengths))
        if tickets:
            readings = np.r_[readings[0], tickets.expected(self.times)] + 0 * readings
        if share == 1 and np.isnan(readings[0]):  # the first interval is the second row's alone
            readings = np.r_[readings[1], readings[1:]]
        gaps = trace.bridged(self.times, readings, covered < 1)
        values, is_read, steps = gaps.values, ~np.isnan(raw), np.diff(gaps.values)
        running = mean(values != 0) if self.can_stop[index] else nothing + 1
        sums = Sums(
            value=mean(values) + (covered < 1) * (0.5 - share) * steps,
            point=nothing,
            running=running,
            unknown=nothing,
            read_time=covered * mean(is_read),
            raw=covered * mean(np.where(is_read, raw, 0)),
            noise=covered * spans * mean(signal.variance) * (1 if sampling in _SINCE_LAST else running),
            holds=trace.held_moves(lengths, values) / lengths if variable.sigma != 0 else nothing,
            jumps=lengths * steps**2 / 12 if variable.sampling == "instant" else nothing,
            doubt=gaps.sum_variance / lengths + lengths * mean(signal.away**2),
        )
        if spreads.any():  # the truth may lie on one side of the middle all the while, so these errors add up
            sums = sums._replace(doubt=sums.doubt + mean(spreads) * (mean(spreads) @ lengths))
            spreads = spreads * max(_WINDOWS * np.mean(spreads > 0), 1) ** 0.5
        if tickets:
            sums = sums._replace(noise=tickets.scatter(self.times) * mean(is_read), holds=nothing)
            noise = no_edges + sums.noise.sum() / lengths.sum()
            at_edges = self._at_edges(values), self._at_edges(raw), noise
            return sums, Edges(*at_edges, no_edges, no_edges, tickets.misplaced(self.edge_times)), values
        doubt = self._at_edges(gaps.value_variance + spreads**2 + signal.away**2)
        in_outage = self.is_outage[self.before] * self.fraction * (1 - self.fraction)
        if in_outage.any():
            doubt += 4 * in_outage * gaps.sum_variance[self.before] / lengths[self.before] ** 2
        # A level that is seldom held errs at an edge by its slope alone, and one jump is no slope.
        either = np.minimum if variable.name in self.model.states and np.mean(steps == 0) < 0.1 else np.maximum
        step = self._at_edges(either(np.r_[steps[0], steps] ** 2, np.r_[steps, steps[-1]] ** 2))
        edges = self._at_edges(_at_stamps(variable, values)), self._at_edges(raw), self._at_edges(signal.variance)
        return sums, Edges(*edges, step, doubt, unread), values

    def _counted_back(self, index: int, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """A counter's rate is its mean since the read before. Also gives each interval's span between reads, and the
        variance of the total at each edge: that of a Brownian bridge, as wide as the rate's moves from span to span.
        """
        rows = np.flatnonzero(~np.isnan(rates))
        following = np.searchsorted(rows, np.arange(len(rates)))
        stamps = np.r_[self.times[0], self.times[rows], self.times[-1]]
        begins = Marks.at(self.provenance.marks.counted_from.get(index, []), self.times[rows], -np.inf)
        if self.provenance.samplings[index] == "composite" and len(rows) > 1:  # the first is no longer than the others
            begins[0] = stamps[1] - np.diff(stamps[1:-1]).max()
        span = np.searchsorted(stamps[1:-1], self.edge_times)
        since, until = self.edge_times - stamps[span], stamps[span + 1] - self.edge_times
        is_between_reads = np.diff(np.r_[0, rows, len(rates)])[span] > 1
        unread = is_between_reads * since * until * trace.mean_square_change(rates[rows], np.ones(1, int))
        filled = np.where(self.times > np.r_[begins, 0][following], np.r_[rates[rows], np.nan][following], np.nan)
        return filled, np.diff(stamps)[following[1:]], unread


def _following(readings: Floats) -> Ints:
    """By row, the next that has a reading; after the last, the count of rows."""
    rows = np.flatnonzero(~np.isnan(readings))
    return np.r_[rows, len(readings)][np.searchsorted(rows, np.arange(len(readings)))]


def _at_stamps(variable: Variable, values: Floats) -> Floats:
    """A level that is a mean over its interval lies half a row before its stamp."""
    return (
        np.r_[(values[:-1] + values[1:]) / 2, 1.5 * values[-1] - 0.5 * values[-2]]
        if variable.sampling == "mean"
        else values
    )
