"""What a plant's meters can show, before any fault has happened."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from lddr.api.inputs import Tables, inputs
from lddr.arguments import FALSE_ALARM_RATE, alarm_rate, time_span
from lddr.diagnosis.account import one_thread
from lddr.diagnosis.changes import BURST_ROWS
from lddr.diagnosis.parity import find_checks
from lddr.errors import OptionError, listing
from lddr.model.loading import ModelSource, load_model
from lddr.model.plant import Model
from lddr.model.structure import classify
from lddr.tools.check.conditions import Conditions, conditions_of
from lddr.tools.check.dynamics import assess_plant, linear_stand_in
from lddr.tools.check.meters import new_meters, with_measured
from lddr.tools.check.noise import declared_noise, recorded_noise
from lddr.tools.check.rest import Rest
from lddr.tools.check.result import Check
from lddr.tools.check.results import MOST_VARIABLES, result_table
from lddr.tools.check.sensitivity import Sensitivity
from lddr.tools.check.tables import FaultTables, balance_table, variable_table, without_repeats

_SPANS = (30, 300, 3000)  # rows
_LEAST_ROWS = 10  # in which a fault can be told from a patch of spikes
_MOST_ROWS = 10**6  # beyond which drift sets the size, and waiting gains nothing


def check(
    model: ModelSource,
    data: Tables | None = None,
    *,
    interval: float | None = None,
    within: float | Iterable[float] = (),
    false_alarm_rate: float = FALSE_ALARM_RATE,
    at: Mapping[str, float] | None = None,
    tickets: Tables | None = None,
) -> Check:
    """Find what is redundant, the smallest faults that `reconcile` names, and which of them look alike.

    `interval` is the time between rows, and `within` the times allowed (by default 30, 300 and 3,000 rows), both in
    the model's time unit. `data` supplies the interval, the noise, and which sensors there are. `at` holds values of
    the operating point, as for `linearize`. `data` and `tickets` are as for `reconcile`.
    """
    if data is None and tickets is not None:
        raise OptionError("Tickets need the readings that they go with. Give the data too, or leave them out.")
    loaded, table = (load_model(model), None) if data is None else inputs(load_model(model), data, tickets).warned()[:2]
    conditions, at = conditions_of(loaded, table), dict(at or {})
    plant, record = conditions.model, conditions.record
    interval = conditions.interval if interval is None else time_span("interval", interval)
    spans = _spans(within, interval, plant)
    linear, point, point_notes = linear_stand_in(plant, at)
    rate, usual, independent = (
        alarm_rate(false_alarm_rate, most=0.01),
        _usual(conditions, point or at),
        without_repeats(linear),
    )
    checks = find_checks(independent)
    tables = FaultTables(linear, checks, new_meters(independent, checks))

    noise, noise_notes = declared_noise(plant, usual, interval or 1.0), list[str]()
    if record:
        noise, noise_notes = recorded_noise(plant, record, noise, rate)
    unknown = np.flatnonzero(np.isnan(noise.white)).tolist()
    notes = [*conditions.notes, *point_notes, *_lapses(linear), *noise_notes, *_missing_sigmas(plant, unknown)]
    notes += _limits(plant, min(spans.values()))
    if not plant.balances:
        notes.insert(0, "Nothing can be checked yet: write the plant's equations under [balances].")
    sizes, twins = np.full((len(noise.white), len(spans)), np.nan), set[tuple[int, int]]()
    known = find_checks(with_measured(independent, unknown, False)) if unknown else checks
    if point is not None and len(known.balance):
        rest = Rest(linear, usual, noise, interval or 1.0)
        with one_thread():
            for span, rows in enumerate(spans.values()):
                found = Sensitivity(rest, known, max(rows, BURST_ROWS), rate)
                sizes[:, span] = np.fmin(found.sizes, sizes[:, max(span - 1, 0)])  # an earlier file may have named it
                twins = found.near_twins if span == len(spans) // 2 and not unknown else twins
        notes += _missing_values(linear, usual)

    return Check(
        variable_table(linear, noise.white),
        balance_table(linear),
        tables.faults(twins),
        pd.DataFrame(sizes[tables.possible], tables.index, pd.Index(list(spans), name="within")),
        tables.look_alikes(),
        tables.new_meters(),
        *((None, []) if point is None else assess_plant(plant, at, interval)),
        notes,
        plant,
        interval,
        false_alarm_rate,
        result_table(plant, usual, noise.white),
    )


def _usual(conditions: Conditions, point: Mapping[str, float]) -> dict[str, float]:
    """Each variable's value at the operating point, or else its mean in the record, or else its nominal one."""
    model, record = conditions.model, conditions.record
    nominal = {variable.name: variable.nominal for variable in model.variables if variable.nominal is not None}
    means = pd.DataFrame(record.readings, columns=model.names).mean().dropna().to_dict() if record else {}
    return nominal | means | dict(point)


def _spans(within: float | Iterable[float], interval: float | None, model: Model) -> dict[float, int]:
    """Each time allowed, and the rows in it."""
    given = within if isinstance(within, Iterable) and not isinstance(within, str) else [within]
    times = sorted(time_span("within", time) for time in given)
    if not times:
        return {rows * (interval or 1.0): rows for rows in _SPANS}
    if interval is None:
        raise OptionError("within needs the time between rows. Give the interval too, or data.")
    spans = {time: min(math.floor(time / interval * (1 + 1e-9)), _MOST_ROWS) for time in times}
    if spans[times[0]] < _LEAST_ROWS:
        raise OptionError(
            f"within is {times[0]:g} {model.time_unit}, but it takes {_LEAST_ROWS} rows to tell a fault from spikes. "
            f"Allow at least {_LEAST_ROWS * interval:g} {model.time_unit}, or use a shorter interval."
        )
    return spans


def _lapses(model: Model) -> list[str]:
    """What is lost while the balances that have a `when` do not hold."""
    if not model.has_conditions:
        return []
    lasting = replace(model, balances=tuple(balance for balance in model.balances if not balance.when))
    best, worst = (classify(each.linear, each.measured) for each in (model, lasting))
    conditional = listing(f"{b.name} (when {b.when_text})" for b in model.balances if b.when)
    losses = {
        "nothing checks": best.redundant & ~worst.redundant,
        "nothing determines": best.observable & ~worst.observable,
    }
    lost = "; ".join(f"{words} {listing(compress(model.names, mask))}" for words, mask in losses.items() if mask.any())
    return [f"All this takes every balance as holding, also {conditional}." + (lost and f" Without those, {lost}.")]


def _limits(model: Model, least_rows: int) -> list[str]:
    cases = (
        (model.routes, "Every on() is taken as open. Routes that switch tell more faults apart than is shown."),
        (model.tickets and not model.books, "With no tickets given, the sizes allow for one in every row."),
        (model.tickets, "The sizes leave out errors in the tickets' times."),
        (
            model.results and len(model.variables) > MOST_VARIABLES,
            f"[results] are assessed for up to {MOST_VARIABLES:,} variables. Check the part that they need.",
        ),
        (least_rows < BURST_ROWS, f"A file's fault is named only once it has lasted {BURST_ROWS} rows."),
    )
    return [note for applies, note in cases if applies]


def _missing_values(model: Model, usual: Mapping[str, float]) -> list[str]:
    known = {*usual, *model.states}
    names = [v.name for v in model.variables if v.gain_accuracy and v.name not in known]
    note = "An accuracy in % but no nominal value for {}, so the sizes guess at it. Give each one, or add DATA."
    return [note.format(listing(names))] if names else []


def _missing_sigmas(model: Model, unknown: list[int]) -> list[str]:
    relative = [model.names[i] for i in unknown if model.variables[i].relative_sigma is not None]
    undeclared = [model.names[i] for i in unknown if model.variables[i].relative_sigma is None]
    cases = (
        (undeclared, "No sigma for {}", "a sigma"),
        (relative, "A relative sigma but no nominal value for {}", "a nominal value"),
    )
    return [
        f"{what.format(listing(names))}, so the sizes count on no reading from there. Give each {remedy}, or add DATA."
        for names, what, remedy in cases
        if names
    ]
