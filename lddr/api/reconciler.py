"""The main job: `reconcile` for a table, `Reconciler` for one row at a time."""

import math
import os
import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.columns import match_columns
from lddr.api.inputs import Tables, inputs
from lddr.api.meters import meters_table, parameters_table
from lddr.api.pipeline import Pipeline
from lddr.api.result import Result
from lddr.arrays import Floats
from lddr.checkpoint.file import read_checkpoint, write_checkpoint
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.errors import DataError, LddrWarning, listing
from lddr.io.reading.censored import Limit, split_sign
from lddr.methods.registry import resolve_method
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model
from lddr.totals.totaliser import Totaliser


def reconcile(
    model: ModelSource,
    data: Tables,
    method: str = "auto",
    *,
    smooth: bool = False,
    out_of_service: Iterable[str] = (),
    tickets: Tables | None = None,
    **options: Any,
) -> Result:
    """Make the readings in `data`, a table indexed by time or a file's path, obey the balances of `model`.

    Each row's estimate uses that row and earlier ones; `smooth=True` uses later ones too. Sensors named
    in `out_of_service` are ignored. `options` go to the method, such as `false_alarm_rate` for the default.

    `data` may be a list of tables, each with its own times; the rows are those of the first. `tickets` is the table
    of trucks or batches that the model's `[tickets]` speak of.
    """
    model, data, notes = inputs(load_model(model), data, tickets)
    single_row = len(data) == 1 and not smooth and not options
    pipeline = Pipeline(model, resolve_method(method, model, single_row), options)
    pipeline.input_notes = notes
    for sensor in [out_of_service] if isinstance(out_of_service, str) else out_of_service:
        pipeline.set_in_service(sensor, False)
    result = pipeline.process_record(data, Totaliser(model, false_alarm_rate=pipeline.false_alarm_rate), smooth)
    for note in result.warnings:
        warnings.warn(note, LddrWarning, stacklevel=2)
    return result


@dataclass(slots=True)
class Step:
    """The answer for one row."""

    time: Any
    estimates: dict[str, float]
    std: dict[str, float]
    faults: list[Fault]  # those that are active, or that ended with this row


class Reconciler:
    """Reconcile rows as they come. The answers equal those of `reconcile` on the same rows."""

    def __init__(self, model: ModelSource, method: str = "auto", **options: Any) -> None:
        self._attach(Pipeline(load_model(model), method, options))
        for note in self.warnings:
            warnings.warn(note, LddrWarning, stacklevel=2)

    @property
    def model(self) -> Model:
        return self._pipeline.model

    @property
    def faults(self) -> list[Fault]:
        """Every fault so far, ended or not."""
        return self._pipeline.faults()

    @property
    def warnings(self) -> list[str]:
        """What there is to know about the model and the rows so far."""
        return self._pipeline.notes()

    @property
    def model_findings(self) -> list[ModelFinding]:
        """The balances that do not fit the readings as they are written."""
        return self._pipeline.engine.model_findings()

    @property
    def untested_balances(self) -> list[str]:
        """Those that no test has covered so far."""
        return self._pipeline.untested_balances()

    @property
    def meters(self) -> pd.DataFrame:
        """Each meter's standing errors and noise, as learnt so far. It is worked out at each call."""
        return meters_table(self.model, self._pipeline.engine.standing_errors(), self._pipeline.log.values())

    @property
    def parameters(self) -> pd.DataFrame:
        """The parameters that have an accuracy, as learnt so far."""
        return parameters_table(self.model, self._pipeline.engine.standing_errors())

    def update(self, time: Any, readings: Mapping[str, Any]) -> Step:
        """Take one row, by tag or name. A sensor that is absent, `None` or not a number is missing.

        Text such as "<0.1" is a reading on that side of the limit.
        """
        output = self._pipeline.process_row(time, *self._row(readings))
        names = self._pipeline.model.outputs
        estimates = dict(zip(names, output.estimates.tolist()[0], strict=True))
        return Step(time, estimates, dict(zip(names, output.std.tolist()[0], strict=True)), list(output.faults))

    def acknowledge(self, fault: Fault | int) -> None:
        """Mark a fault, or the fault with this id, as seen. It is still followed and corrected."""
        self._pipeline.acknowledge(fault.id if isinstance(fault, Fault) else fault)

    def take_out_of_service(self, sensor: str) -> None:
        """Ignore a sensor, by tag or name, and end its faults. Its value is inferred from the balances."""
        self._pipeline.set_in_service(sensor, False)

    def return_to_service(self, sensor: str) -> None:
        self._pipeline.set_in_service(sensor, True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint, model included, from which `load` carries on: exactly, if lddr is unchanged."""
        write_checkpoint(path, self._pipeline.checkpoint())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Reconciler":
        reconciler = cls.__new__(cls)
        reconciler._attach(Pipeline.restore(read_checkpoint(path), str(path)))
        if notice := reconciler._pipeline.restart_notice:
            warnings.warn(notice, LddrWarning, stacklevel=2)
        return reconciler

    def _attach(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        # Rows mostly repeat the last one's keys, so their match is kept.
        self._keys: tuple[Hashable, ...] = ()
        self._key_of: list[Any] = [None] * len(pipeline.model.variables)

    def _row(self, readings: Mapping[str, Any]) -> tuple[Floats, dict[int, list[Limit]] | None]:
        try:
            keys = tuple(readings.keys())
        except AttributeError:
            raise DataError(f"A row is a dict of readings by tag or name, not {type(readings).__name__}.") from None
        if keys != self._keys:
            found = match_columns(self.model, keys, "the row")
            if keys and not found:
                tags = listing(variable.tag for variable in self.model.variables if variable.measured)
                raise DataError(f"None of {listing(map(str, keys))} is a sensor of the model. Use its tags: {tags}.")
            self._keys = keys
            self._key_of = [keys[found[index]] if index in found else None for index in range(len(self._key_of))]
        values: list[Any] = list(map(readings.get, self._key_of))
        try:
            clean = math.isfinite(sum(values))
        except TypeError:
            clean = False
        if clean:
            return np.array((values,), dtype=float), None
        sides, numbers = zip(*((side, _reading(rest)) for side, rest in map(split_sign, values)), strict=True)
        limits = {at: [Limit(numbers[at], side)] for at, side in enumerate(sides) if side and abs(numbers[at]) > 0}
        row = [
            limits[at][0].middle if at in limits else math.nan if sides[at] else each for at, each in enumerate(numbers)
        ]
        return np.array((row,)), limits


def _reading(value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        return math.nan
    return number if math.isfinite(number) else math.nan
