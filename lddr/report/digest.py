"""All that the report keeps of a result, in memory that does not grow with the rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.quantities import Z95, accumulated, unit_of
from lddr.model.expression import Product, leaves, needed, nodes
from lddr.model.plant import Model
from lddr.report.reconciled import Reconciled
from lddr.report.tallies import LimitTally, SensorTally
from lddr.report.thinning import Extremes, Means, Peaks, Points, in_order
from lddr.report.timeline import Timeline, positions, typed
from lddr.wording.verdict import Verdict

BOUNDLESS = 1e15  # where a chart puts an infinite statistic, as when exact readings break an exact balance
_BUCKETS_A_PAGE = 128_000  # shared by the variables; it holds the page to some 15 MB
_BUCKETS_A_CHART = (128, 2048)
_MEANS = 128  # groups of rows, in the overview of a chart that would be a solid block
_CELLS_AT_ONCE = 100_000  # so that a long block needs no long copies


class Value(NamedTuple):
    reading: float
    estimate: float
    std: float

    @property
    def shown(self) -> float:
        """The estimate, but 0 for a stopped flow, where a filter leaves a speck that its margin dwarfs."""
        is_speck = abs(self.estimate) <= (Z95 if self.reading == 0 else 0.05) * self.std
        return 0.0 if is_speck else self.estimate


class Trend(NamedTuple):
    readings: Points
    estimates: Points
    std: Floats  # of each of those estimates
    means: Points  # see `Means.groups`
    rows_a_bucket: int


class Trends:
    """Readings and estimates, thinned. An estimate keeps its own row's std, so a band is never wider than it was."""

    def __init__(self, variables: int) -> None:
        self.buckets = int(np.clip(_BUCKETS_A_PAGE // variables, *_BUCKETS_A_CHART))
        self._readings, self._estimates = Extremes(variables, self.buckets), Extremes(variables, self.buckets, 1)
        self._widest, self._means = Peaks(variables, self.buckets, 1), Means(variables, _MEANS)

    def add(self, times: Floats, readings: Floats, estimates: Floats, std: Floats) -> None:
        """Each array is (variables, rows)."""
        self._readings.add(times, readings)
        self._estimates.add(times, estimates, std)
        self._widest.add(times, std, estimates)
        self._means.add(times, estimates)

    @property
    def rows_a_bucket(self) -> int:
        return self._widest.width

    def __getitem__(self, variable: int) -> Trend:
        lows, highs = self._estimates.tables(variable)
        widest = self._widest.table(variable)[[0, 2, 1]]
        # The row with the widest band is drawn only where the other two would hide its doubt.
        times, estimates, std = in_order(lows, highs, widest[:, widest[2] > 1.5 * np.fmax(lows[2], highs[2])])
        means = self._means.groups(variable)
        return Trend(self._readings.line(variable), (times, estimates), std, means, self.rows_a_bucket)


class Digest:
    def __init__(self, result: Reconciled) -> None:
        self.model, self.method = result.model, result.method
        self.trends = Trends(len(self.model.outputs))  # the variables, then the results
        self.sensors = SensorTally(self.model)
        self.columns: list[tuple[str, str]] = list(result.tests.columns)
        self.tests = Peaks(len(self.columns), self.trends.buckets // 2)
        self.limits = LimitTally(self.columns)
        self.first = typed(result.estimates.index[:1])[0]
        self._divisors = list(_divisors(self.model))
        self.add(result)

    def add(self, result: Reconciled) -> None:
        index = typed(result.estimates.index)
        self.timeline = Timeline(self.first, index[-1], self.model.time_unit)
        times, step = positions(index), max(_CELLS_AT_ONCE // len(self.model.variables), 64)
        names, count = list(self.model.outputs), len(self.model.variables)
        tables = [t.reindex(columns=names).to_numpy(float) for t in (result.readings, result.estimates, result.std)]
        tables.append(result.tests.to_numpy(float))
        for start in range(0, len(times), step):
            rows = slice(start, start + step)
            readings, estimates, std, tests = (np.array(table[rows].T, order="C") for table in tables)
            for result_row, divisor in self._divisors:  # a share of flows that have stopped is no number
                is_stopped = (readings[divisor] == 0) | (abs(estimates[divisor]) <= Z95 * std[divisor])
                estimates[result_row, is_stopped.all(axis=0)] = np.nan
            self.trends.add(times[rows], readings, estimates, std)
            self.sensors.add(readings[:count], estimates[:count])
            self.tests.add(times[rows], np.minimum(np.abs(tests), BOUNDLESS))
            self.limits.add(np.abs(tests))
        last = zip(readings[:, -1].tolist(), estimates[:, -1].tolist(), std[:, -1].tolist(), strict=True)
        self.latest = {name: Value(*value) for name, value in zip(names, last, strict=True)}
        self.faults, self.warnings = result.faults, result.warnings
        self.model_findings, self.untested = result.model_findings, result.untested_balances

    @property
    def rows(self) -> int:
        return self.tests.rows

    def verdict(self, is_live: bool = False) -> Verdict:
        return self.limits.verdict(self.model, self.method, self.faults, self.model_findings, self.untested, is_live)


def _divisors(model: Model) -> Iterator[tuple[int, list[int]]]:
    """For each division in a result: the result's place among the outputs, and the flows in the divisor."""
    formulas = {**model.definitions, **model.results}
    flows = {v.name: index for index, v in enumerate(model.variables) if accumulated(unit_of(v, model))}
    for place, tree in enumerate(model.results.values(), len(model.names)):
        parts = (node for each in (tree, *needed([tree], formulas).values()) for node in nodes(each))
        for divisor in (divisor for node in parts if isinstance(node, Product) for divisor in node.divisors):
            names = {leaf.name for each in (divisor, *needed([divisor], formulas).values()) for leaf in leaves(each)}
            if inside := [flows[name] for name in names if name in flows]:
                yield place, inside
