"""Find the periods in which each variable, and the whole plant, is at rest."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from lddr.api.columns import Data, match_columns
from lddr.arrays import Bools, Floats
from lddr.errors import DataError, OptionError, listing, nearest
from lddr.io.clock import Clock
from lddr.methods.counters import Counters
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model, Variable
from lddr.signals.robust import runs
from lddr.signals.steady import SteadyDetector
from lddr.tools.record import as_record
from lddr.tools.steady.result import SteadyPeriods

WINDOW, HOLD = 30, 10

# One value for all the variables, or values by name or tag with "*" for the rest.
Setting = float | Mapping[str, float]


def steady(
    data: Data,
    model: ModelSource | None = None,
    *,
    variables: Iterable[str] = (),
    window: Setting = WINDOW,
    hold: int = HOLD,
    tolerance: Setting = 0.0,
    online: bool = False,
) -> SteadyPeriods:
    """A variable is steady while a line through `window` readings stays level within their noise for `hold` rows.

    A change of less than `tolerance` across the window does not matter. The plant is steady when all `variables`
    are, by default every sensor. The noise is the model's, else learnt. With `online`, a row's verdict rests on
    that row and earlier ones, as `SteadyMonitor` would give it; without, a period has its true start and end.
    """
    record = as_record(data, model, 1, "finding steady periods")
    columns = _positions(record.model, variables)
    chosen, readings = [record.model.variables[i] for i in columns], record.readings[:, columns]
    record = replace(record, model=Model(tuple(chosen), (), time_unit=record.model.time_unit), readings=readings)
    is_read = ~np.isnan(readings).all(axis=0)
    if not is_read.any():
        raise DataError(f"{record.source}: there are no readings of {listing(record.model.names)}. Check the export.")
    detector = _detector(record.model, window, hold, tolerance)
    if len(record.times) < (least := detector.window.min() + hold):
        raise DataError(
            f"{record.source}: {len(record.times)} rows are too few: window and hold need {least}. Shorten them."
        )
    by_variable, plant = detector.process(record.times, readings)
    if not online:
        backwards = _detector(record.model, window, hold, tolerance).process(-record.times[::-1], readings[::-1])
        by_variable = _backdated(by_variable, detector) & _backdated(backwards.variables, detector)[::-1]
        for flags, length in zip(by_variable.T, detector.window, strict=True):
            _drop_short_runs(flags, 2 * length // 3)  # each direction sees a change late, so they overlap on it
        plant[:] = by_variable[:, is_read].all(axis=1)
        _drop_short_runs(plant, hold)
    return SteadyPeriods.of(record, by_variable, plant, detector)


class SteadyStep(NamedTuple):
    plant: bool
    variables: dict[str, bool]


class SteadyMonitor:
    """`steady` for rows as they come. Give a model, or a list of tags."""

    def __init__(
        self, sensors: ModelSource | list[str], *, window: Setting = WINDOW, hold: int = HOLD, tolerance: Setting = 0.0
    ) -> None:
        if isinstance(sensors, list | tuple | pd.Index):
            model = Model(tuple(Variable(str(tag), str(tag)) for tag in sensors), ())
        else:
            model = load_model(sensors)
        self._model = Model(tuple(v for v in model.variables if v.measured), ())
        self._detector = _detector(self._model, window, hold, tolerance)
        self._clock, self._counters = Clock(model.time_unit), Counters(self._model)

    def update(self, time: Any, readings: Mapping[str, Any]) -> SteadyStep:
        """Take one row, by tag or name. A sensor that is absent or not a number is missing."""
        keys, row = list(readings.keys()), np.full((1, len(self._model.names)), np.nan)
        found = match_columns(self._model, keys, "the row")
        if keys and not found:
            raise DataError(f"None of {listing(map(str, keys))} is watched. Use {listing(self._model.names)}.")
        row[0, list(found)] = pd.to_numeric([readings[keys[position]] for position in found.values()], errors="coerce")
        times, row[np.isinf(row)] = np.array([self._clock.advance(time)]), np.nan
        variables, plant = self._detector.process(times, self._counters.to_rates(times, row))
        return SteadyStep(bool(plant[0]), dict(zip(self._model.names, variables[0].tolist(), strict=True)))


def _positions(model: Model, names: Iterable[str]) -> list[int]:
    """Of the named sensors, or of all."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if not match_columns(model, [name]):
            known = [variable.name for variable in model.variables if variable.measured]
            raise OptionError(f"There are no readings of {name!r} to watch.{nearest(str(name), known)}")
    found = [position for name in names for position in match_columns(model, [name])]
    return list(dict.fromkeys(found)) or np.flatnonzero(model.measured).tolist()


def _detector(model: Model, window: Setting, hold: int, tolerance: Setting) -> SteadyDetector:
    def each(setting: Setting, default: float) -> Any:
        if not isinstance(setting, Mapping):
            return setting
        values = [setting.get("*", default)] * len(model.names)
        for name in setting.keys() - {"*"}:
            values[_positions(model, [name])[0]] = setting[name]
        return values

    sigma: Floats = model.column("sigma")
    return SteadyDetector(np.where(sigma > 0, sigma, np.nan), each(window, WINDOW), hold, each(tolerance, 0.0))


def _drop_short_runs(flags: Bools, least: int) -> None:
    for start, stop in runs(flags):
        flags[start:stop] = stop - start >= least


def _backdated(flags: Bools, detector: SteadyDetector) -> Bools:
    """A verdict also holds for the window behind it, but for its oldest rows, where a small change goes unseen."""
    backdated = np.empty_like(flags)
    for i, window in enumerate(detector.window):
        doubtful = max(window // 6, 3)
        span = window + detector.hold - doubtful
        backdated[:, i] = maximum_filter1d(flags[:, i], span, mode="constant", origin=-(span // 2))
        backdated[:doubtful, i] = backdated[min(doubtful, len(flags) - 1), i]  # nothing came before the record
    return backdated
