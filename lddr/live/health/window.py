"""The latest rows of a stream, and the course of each fault that lasts, for its live page."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.api.pipeline import Pipeline
from lddr.api.result import Result
from lddr.arrays import Floats
from lddr.diagnosis.fault import Fault
from lddr.methods.engine import Output
from lddr.report.thinning import Samples

_MOST_ROWS, _FEWEST_ROWS, _MOST_READINGS = 1000, 50, 200_000
_COURSE_POINTS = 256


class Recent(NamedTuple):
    result: Result  # of the latest rows
    out_of_service: list[str]
    courses: dict[int, pd.Series]  # by fault: its amount, as it was told at each time in this run


class Window:
    """After a restart it begins with the checkpoint's rows. Only the last of those has its estimates."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._rows: deque[tuple[Any, list[Floats]]] = deque(
            maxlen=int(np.clip(_MOST_READINGS // len(pipeline.model.variables), _FEWEST_ROWS, _MOST_ROWS))
        )
        self._courses: dict[tuple[int, str, str], Samples] = {}
        self._pictured: object = None
        self._picture: Callable[[], Recent] | None = None
        kept = pipeline.recent.get_state()
        last = Output(
            kept["estimates"][None], kept["std"][None], np.full((1, len(pipeline.engine.test_columns)), np.nan)
        )
        if pipeline.results and len(kept["times"]):
            last = pipeline.results.appended(last, kept["readings"][-1:])
        blank = Output(last.estimates * np.nan, last.std * np.nan, last.tests)
        for time, readings in zip(kept["times"].tolist(), kept["readings"], strict=True):
            self.add(pipeline.clock.label(time), readings[None], last if time == kept["times"][-1] else blank)

    def add(self, label: Any, readings: Floats, output: Output) -> None:
        self._rows.append((label, [table[0].copy() for table in (readings, *output[:3])]))
        for fault in output.faults:
            if math.isfinite(fault.amount):
                course = self._courses.get(_key(fault)) or Samples(1, _COURSE_POINTS)
                course.add(np.array([self._pipeline.clock.latest]), np.array([[fault.amount]]))
                self._courses[_key(fault)] = course

    def picture(self) -> Callable[[], Recent] | None:
        """The engine is asked now, on the stream's thread. The tables are made only if somebody looks."""
        if not self._rows:
            return None
        pipeline = self._pipeline
        state = pipeline.clock.latest, [*pipeline.out_of_service], [f.acknowledged for f in pipeline.log.values()]
        if state != self._pictured:  # else the page need not be drawn again
            self._pictured, self._picture = state, self._take_picture()
        return self._picture

    def _take_picture(self) -> Callable[[], Recent]:
        pipeline, rows = self._pipeline, list(self._rows)
        engine, model, clock = pipeline.engine, pipeline.model, replace(pipeline.clock)
        faults = [fault for fault in pipeline.faults() if fault.end is None or fault.end >= rows[0][0]]
        self._courses = {key: self._courses[key] for key in map(_key, faults) if key in self._courses}
        points = {key[0]: course.points(slice(None)) for key, course in self._courses.items()}
        warnings, findings, untested = pipeline.notes(), engine.model_findings(), pipeline.untested_balances()
        test_names = pd.MultiIndex.from_tuples(engine.test_columns, names=["test", "place"])
        idle = [model.names[column] for column in pipeline.out_of_service]

        def recent() -> Recent:
            index = pd.Index([label for label, _ in rows])
            readings, estimates, std, tests = map(np.array, zip(*(tables for _, tables in rows), strict=True))
            result = Result(
                pd.DataFrame(estimates, index, model.outputs),
                pd.DataFrame(std, index, model.outputs),
                pd.DataFrame(tests, index, test_names),
                faults,
                pd.DataFrame(readings, index, model.names),
                warnings,
                model,
                pipeline.method,
                findings,
                untested_balances=untested,
            )
            courses = {key: pd.Series(told[0], [*map(clock.label, times)]) for key, (times, told) in points.items()}
            return Recent(result, idle, courses)

        return recent


def _key(fault: Fault) -> tuple[int, str, str]:
    """A fault that is given another name counts something else from then on."""
    return fault.id, fault.kind, fault.location
