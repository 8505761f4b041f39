"""Look a record over before trusting it. Screening reports, and repairs nothing."""

import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import pandas as pd

from lddr.api.columns import Data
from lddr.api.inputs import Tables, inputs
from lddr.errors import LddrWarning, OptionError
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model
from lddr.tools.record import Record, as_record
from lddr.tools.screen import quality
from lddr.tools.screen.balances import imbalances, violations
from lddr.tools.screen.finding import Finding
from lddr.tools.screen.imbalance import Imbalance
from lddr.tools.screen.movement import LEAST_READINGS, Movement, movements
from lddr.tools.screen.result import Screening
from lddr.tools.screen.sensor import Sensor

SEVERAL_NEED_MODEL = (
    "Several tables, or tickets, need a model that says how they go together. Give one, or screen each alone."
)


def screen(data: Tables, model: ModelSource | None = None, *, tickets: Tables | None = None) -> Screening:
    """Summarise each column of numbers, and find gaps, frozen and rounded sensors, spikes, jumps, shifts and trends.

    With a `model`, only its sensors are screened, and also against its limits, sigmas and balances. It also lets
    `data` be several tables, and `tickets` be given, as for `reconcile`.
    """
    if model is not None:
        model, data, _ = inputs(load_model(model), data, tickets).warned()
    elif tickets is not None or isinstance(data, list | tuple):
        raise OptionError(SEVERAL_NEED_MODEL)
    record = as_record(cast(Data, data), model, 3, "screening")
    for note in record.notes:
        warnings.warn(note, LddrWarning, stacklevel=2)
    sensors = [Sensor(record, column) for column in np.flatnonzero(record.model.measured).tolist()]
    meters = [sensor for sensor in sensors if not _is_switch(sensor, record.model)]
    moving = {sensor: Movement(sensor) for sensor in meters if _has_movement(sensor)}
    expanded = record.expanded()
    delayed = [Sensor(expanded, column) for column in range(len(record.model.names), len(expanded.model.names))]
    own = [Sensor(expanded, s.column) if s.variable.compensation is not None else s for s in sensors]
    checked = list(imbalances(expanded, own + delayed)) if record.model.balances else []

    flagged, cusum = np.zeros(record.readings.shape, dtype=bool), np.full(record.readings.shape, np.nan)
    for sensor in sensors:
        flagged[sensor.rows, sensor.column] = ~sensor.is_sound
    for sensor, movement in moving.items():
        cusum[sensor.rows[movement.kept], sensor.column] = movement.cusum
    findings = [*_of_sensors(record, meters), *violations(record, flagged, checked), *movements(list(moving.values()))]
    readings = record.table(record.readings)
    scores = {found.name: pd.Series(found.scores, record.index[found.rows]) for found in checked}
    return Screening(
        sorted(findings, key=lambda finding: not finding.is_problem),
        _summary(readings, [_traits(sensor, moving.get(sensor)) for sensor in sensors]),
        _balance_table(checked),
        readings,
        record.table(flagged),
        record.table(cusum),
        pd.DataFrame(scores, record.index),
        record.model,
        record.source,
    )


def _is_switch(sensor: Sensor, model: Model) -> bool:
    """Its steps and rests are no findings."""
    return sensor.variable.name in model.expanded.switches


def _has_movement(sensor: Sensor) -> bool:
    sound = sensor.values[sensor.is_sound]
    return len(sound) >= LEAST_READINGS and bool(np.ptp(sound))


def _of_sensors(record: Record, sensors: list[Sensor]) -> Iterator[Finding]:
    yield from quality.gaps(record)
    yield from quality.silences(sensors)
    for check in (quality.freezes, quality.limits):
        for sensor in sensors:
            yield from check(sensor)
    for joint_check in (quality.outliers, quality.copies, quality.understated, quality.habits):
        yield from joint_check(sensors)


def _summary(readings: pd.DataFrame, traits: list[dict[str, Any]]) -> pd.DataFrame:
    table = readings.agg(["mean", "std", "min", "median", "max", "skew"]).T
    table.insert(0, "readings", readings.count())
    table.insert(1, "missing", readings.isna().sum())
    return table.join(pd.DataFrame(traits, table.index)).rename_axis("sensor")


def _traits(sensor: Sensor, movement: Movement | None) -> dict[str, Any]:
    slope, trend_p, _ = movement.trend if movement else (np.nan,) * 3
    correlation, whiteness_p = movement.autocorrelation if movement else (np.nan,) * 2
    return {
        "noise": sensor.noise,
        "moves_between_rows": bool(sensor.moves_between_rows),
        "rounded_to": sensor.step,
        "outliers": sensor.is_outlier.sum(),
        "beyond_limits": sensor.is_outside.sum(),
        "frozen": sensor.is_frozen.sum(),
        "jumps": len(movement.jumps) if movement else 0,
        "slope": slope,
        "slope_p": trend_p,
        "cusum": movement.cusum.max() if movement else np.nan,
        "autocorrelation": correlation,
        "ljung_box_p": whiteness_p,
    }


def _balance_table(checked: list[Imbalance]) -> pd.DataFrame:
    rows = {found.name: (len(found.rows), found.mean(0, len(found.rows)), *found.chi2()) for found in checked}
    return pd.DataFrame.from_dict(rows, "index", columns=["rows", "mean", "chi2", "p_value"]).rename_axis("balance")
