"""Run several methods on one record, and score them alike."""

import json
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lddr.api.columns import Data, as_table, indexed_by_time, readings_of
from lddr.api.pipeline import Pipeline
from lddr.arguments import whole_number
from lddr.arrays import Bools
from lddr.errors import DataError, LddrError, LddrWarning, OptionError, listing
from lddr.io.clock import Clock
from lddr.methods.registry import METHODS, parse_options, resolve_method
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model
from lddr.tools.compare.entrants import USUAL, unsuitable, with_point
from lddr.tools.compare.result import MEASURES, Comparison
from lddr.tools.compare.scoreboard import READINGS, Scoreboard, Trial, ranked_by
from lddr.tools.record import Record, as_record

MethodSource = str | tuple[str, Mapping[str, Any]]

USUAL_ROWS = 20_000
HELD_OUT = 0.1  # the share of the readings that a second run does not see


class _Choice(NamedTuple):
    method: str
    options: Mapping[str, Any]


def compare(
    model: ModelSource,
    data: Data,
    methods: Iterable[MethodSource] | None = None,
    *,
    truth: Data | None = None,
    rows: int | None = None,
    progress: Callable[[float], None] = lambda done: None,
    at: Mapping[str, float] | None = None,
) -> Comparison:
    """Reconcile the first `rows` of `data` (by default up to 20,000) with each of `methods`, and score them.

    A method is a name, text such as "nddr:horizon=5", or a pair of a name and its options. `truth` holds true
    values of any of the variables, by tag or name. A method that fails is named in `failures`, and the others go on.
    A method for linear models takes a nonlinear one at the steady state that has the values in `at`.
    """
    model = load_model(model)
    chosen = None if methods is None else _choices(model, methods)
    notes: list[str] = []
    if rows is not None:
        whole_number("rows", rows, 2)
    data = as_table(data)
    if rows is None and len(data) > USUAL_ROWS:
        notes.append(f"Only the first {USUAL_ROWS:,} of {len(data):,} rows were compared. Set rows for more.")
    data = indexed_by_time(data, model).iloc[: rows or USUAL_ROWS]
    record = as_record(data, model, 2, "a comparison")
    left_out = {} if chosen else unsuitable(model, len(data))
    choices = chosen or _choices(model, [name for name in USUAL if name not in left_out])
    moved = with_point(model, at, notes) if at else model
    true_values = None if truth is None else _aligned(as_table(truth, "truth"), record, notes)
    # Parsed once, so that no method's time holds it.
    table = pd.DataFrame(readings_of(model, data), record.index, [v.tag for v in model.variables])
    table.attrs = data.attrs
    hidden = np.random.default_rng(0).random(table.shape) < HELD_OUT
    hidden[0] = False

    trials, failures = {}, {}
    for done, (label, choice) in enumerate(choices.items()):
        progress(done / len(choices))
        try:
            plant = moved if METHODS[choice.method].needs_linear_model else model
            trials[label] = _try(plant, table.loc[:, model.measured], hidden[:, model.measured], choice)
        except Exception as error:  # whatever goes wrong in one method, the others' results are still wanted
            failures[label] = str(error) if isinstance(error, LddrError) else f"{type(error).__name__}: {error}"
    if not trials:
        raise OptionError(" ".join(["No method ran.", *(f"{label}: {why}" for label, why in failures.items())]))
    points = {label: trial.point for label, trial in trials.items() if trial.point is not None}
    notes += _unwarmed(trials, len(table))
    if at and not points:
        notes.append("No method linearised the model, so the point that was given changes nothing.")
    comparison = replace(
        _ranked(Scoreboard(record, trials), hidden, true_values, failures, notes),
        left_out=left_out,
        linearised_at={label: pd.Series(point, model.names) for label, point in points.items()},
    )
    for note in comparison.warnings:
        warnings.warn(note, LddrWarning, stacklevel=2)
    return comparison


def _choices(model: Model, methods: Iterable[MethodSource]) -> dict[str, _Choice]:
    """By label. A name that does not exist is refused before any work."""
    choices = {}
    for source in [methods] if isinstance(methods, str) else methods:
        match source:
            case str():
                name, *settings = source.strip().split(":")
                label, options = source.strip(), parse_options(settings)
            case (str(name), Mapping() as given):
                options = dict(given)
                label = ":".join([name, *(f"{key}={_brief(value)}" for key, value in options.items())])
            case _:
                raise OptionError(
                    f'{source!r} is not a method. Give a name, or a pair such as ("nddr", {{"horizon": 5}}).'
                )
        choices[label] = _Choice(resolve_method(name, model), options)
    if not choices:
        raise OptionError("There are no methods to compare. Name some, or leave methods out for the usual ones.")
    return choices


def _brief(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=lambda other: getattr(other, "source", "…"))


def _try(model: Model, table: pd.DataFrame, hidden: Bools, choice: _Choice) -> Trial:
    """The run with readings held out goes first, so any compiling is over before the clock starts."""
    guesses = Pipeline(model, *choice).process_table(table.mask(hidden)).estimates
    pipeline = Pipeline(model, *choice)
    first = pipeline.process_table(table.iloc[:1])  # some methods set themselves up on their first row
    start = time.process_time()
    rest = pipeline.process_table(table.iloc[1:])
    seconds = (time.process_time() - start) / (len(table) - 1)
    parts = ("estimates", "std", "tests", "readings")
    whole: dict[str, Any] = {name: pd.concat([getattr(first, name), getattr(rest, name)]) for name in parts}
    point = (
        pipeline.engine.learnt().variables.get("operating_point") if METHODS[choice.method].needs_linear_model else None
    )
    return Trial(replace(rest, **whole), guesses, seconds, pipeline.engine.warm_up_rows, point)


def _unwarmed(trials: Mapping[str, Trial], rows: int) -> list[str]:
    needs = [f"{label} ({trial.warm_up_rows} rows)" for label, trial in trials.items() if trial.warm_up_rows > rows]
    note = (
        f"The record's {rows} rows do not fill the window of {', '.join(needs)}. Such a score shows only the warm-up."
    )
    return [note] if needs else []


def _ranked(
    board: Scoreboard, hidden: Bools, truth: pd.DataFrame | None, failures: dict[str, str], notes: list[str]
) -> Comparison:
    table, errors, removed = board.without_truth(hidden), None, None
    if truth is not None:
        scores, errors, removed = board.with_truth(truth)
        table = table.join(scores)
    order = list(table.drop(READINGS).sort_values(ranked_by(table), kind="stable").index)
    table = table.loc[[*order, READINGS], [name for name in MEASURES if name in table]].rename_axis("method")
    if errors is not None and removed is not None:
        errors, removed = errors.loc[table.index], removed.loc[order]

    results = {label: board.trials[label].result for label in order}
    givers: dict[str, list[str]] = {}  # each warning is given once, with the methods that gave it
    for label, result in results.items():
        for note in result.warnings:
            givers.setdefault(note, []).append(label)
    notes = [*notes, *(f"{', '.join(labels)}: {note}" for note, labels in givers.items())]
    notes += [f"{label} failed: {why}" for label, why in failures.items()]
    return Comparison(table, errors, removed, results, failures, truth, notes, board.record.model)


def _aligned(truth: pd.DataFrame, record: Record, notes: list[str]) -> pd.DataFrame:
    """The truth at the record's rows, with a column for every variable."""
    model, source = record.model, truth.attrs.get("source", "the truth")
    truth = indexed_by_time(truth, model)
    everything = replace(model, variables=tuple(replace(variable, measured=True) for variable in model.variables))
    values = readings_of(everything, truth, optional=range(len(model.names)))
    if np.isnan(values).all():
        raise DataError(
            f"{source}: it has no values of the model's variables. Name its columns {listing(model.names)}."
        )
    clock = Clock(model.time_unit)
    clock.advance_through(record.index)
    try:
        times = replace(clock, latest=-math.inf).advance_through(truth.index)
    except DataError as error:
        raise DataError(f"{source}: {error}") from None
    slack = 1e-3 * np.diff(record.times).min()
    table = pd.DataFrame(values, times, model.names).reindex(record.times, method="nearest", tolerance=slack)
    shared = int(table.notna().any(axis=1).sum())
    if not shared:
        raise DataError(f"{source}: none of its times is a time of {record.source}. Give the truth at the same stamps.")
    if shared < len(table):
        notes.append(f"The truth covers {shared:,} of the {len(table):,} rows. Errors are counted in those.")
    return table.set_axis(record.index)
