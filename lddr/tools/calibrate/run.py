"""Fit a model's parameters to a record."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lddr.api.columns import Data
from lddr.errors import DataError, OptionError, listing, nearest
from lddr.model.expression import leaves
from lddr.model.loading import ModelSource, load_model, parse_model
from lddr.model.plant import Model
from lddr.tools.calibrate.cautions import cautions, sign_changes, standing_errors
from lddr.tools.calibrate.delays import linearised, nearest_valley, timing
from lddr.tools.calibrate.descent import Point
from lddr.tools.calibrate.estimator import Estimate, Estimator
from lddr.tools.calibrate.evidence import gather
from lddr.tools.calibrate.result import Calibration, to_precision
from lddr.tools.calibrate.validation import Validation, predict, validate
from lddr.tools.model_text import with_values
from lddr.tools.record import Record, as_record

LEAST_ROWS = 5  # in a record, and in each of its parts
_MOST_DELAY_STEPS, _SETTLED = 12, 0.2  # the second in standard deviations


def calibrate(
    model: ModelSource,
    data: Data,
    fit: str | Iterable[str] | Mapping[str, float],
    *,
    holdout: float = 0.25,
    validation: pd.DataFrame | None = None,
) -> Calibration:
    """Fit the parameters named in `fit`, starting from the model's values or from those that `fit` maps them to.

    Every reading counts as noisy, the inputs' too. The values come from all of `data`. To validate them, the last
    `holdout` share of its rows is tested against a fit to the rest; a `validation` table takes that share's place.
    """
    model = load_model(model)
    starts = _starts(model, fit)
    record = as_record(data, model, LEAST_ROWS, "fitting")
    other = None if validation is None else as_record(validation, model, LEAST_ROWS, "validating")
    check_holdout(holdout)
    if timing(model, list(starts)):
        result = _with_delays_fitted(record, starts, holdout, other)
    else:
        _, estimator, estimate = _fit(record, starts)
        result = conclude(record.expanded(), estimator, estimate, holdout, other and other.expanded(), model)
    return replace(result, warnings=[*result.warnings, *sign_changes(result.parameters), *standing_errors(model)])


def _fit(record: Record, starts: dict[str, float]) -> tuple[Record, Estimator, Estimate]:
    plain = linearised(record, starts)
    estimator = Estimator(plain.model, list(starts))
    return plain, estimator, estimator.fit(gather(plain))


def _with_delays_fitted(record: Record, starts: dict[str, float], holdout: float, other: Record | None) -> Calibration:
    names, values, last_step = timing(record.model, list(starts)), dict(starts), 0.0
    places, share = [list(starts).index(name) for name in names], 1.0
    for name in names:
        values[name] = nearest_valley(record, values, name)
    for _ in range(_MOST_DELAY_STEPS):
        plain, estimator, estimate = _fit(record, values)
        step = (estimate.point.parameters - estimator.start)[places]
        std = np.zeros(len(starts))
        std[estimate.free] = np.sqrt(np.diag(estimate.inference.covariance(estimate.free)[0]))
        share, last_step = share / 2 if np.sum(step * last_step) < 0 else share, step
        moved = {name: values[name] + share * change for name, change in zip(names, step.tolist(), strict=True)}
        moved |= {name: starts[name] for name, place in zip(names, places, strict=True) if place in estimate.obstacles}
        if all(
            abs(moved[name] - values[name]) <= share * _SETTLED * std[p] for name, p in zip(names, places, strict=True)
        ):
            break
        values |= moved
    else:
        estimate = replace(estimate, converged=False)
    fitted = record.model.with_parameters(dict(zip(starts, estimate.point.parameters.tolist(), strict=True)))
    for delay, time in fitted.delays.items():
        if time < 0:
            raise DataError(
                f"{record.source}: {delay.text} fits best at {time:.3g}, so {delay.name} is not ahead of the "
                "rest of its balance. Delay the other side, or neither."
            )
    if other and (other := linearised(other, values)).model.names != plain.model.names:
        raise DataError(f"{other.source}: it moves too little to validate a delay. Use another record, or a holdout.")
    result = conclude(plain, estimator, estimate, holdout, other, record.model)

    # What `conclude` knows as the start is the last linearisation.
    first = linearised(record, starts)
    dynamics, size = Estimator(first.model, list(starts)).dynamics, len(first.model.names)
    before = predict(dynamics, gather(first), Point(estimate.point.path[:, :size], np.array(list(starts.values()))))
    return replace(
        result,
        parameters=result.parameters.assign(start=pd.Series(starts)),
        validation=result.validation and replace(result.validation, misfit_at_start=math.nan),
        predicted_at_start=first.table(before)[result.readings.columns],
    )


def check_holdout(holdout: float) -> None:
    if not 0 <= holdout <= 0.5:
        raise OptionError(f"holdout should be a share from 0 to 0.5, such as 0.25, not {holdout!r}.")


def conclude(
    record: Record,
    estimator: Estimator,
    estimate: Estimate,
    holdout: float,
    other: Record | None = None,
    written: Model | None = None,
) -> Calibration:
    """Validate an estimate, and put it in the user's terms. `written` is their model, if the record's is not."""
    names, free = estimator.names, estimate.free
    covariance, spans = estimate.inference.covariance(free)
    table = pd.DataFrame({"start": estimator.start, "value": estimate.point.parameters, "std": np.inf}, index=names)
    fitted, deviations = table.index[free], np.sqrt(np.diag(covariance))
    table.loc[fitted, "std"] = deviations
    margins = pd.Series(spans * deviations, fitted)
    table["low"], table["high"] = (table["value"] - margins).fillna(-np.inf), (table["value"] + margins).fillna(np.inf)
    # Extra digits, since correlated values must not be rounded apart.
    table.loc[fitted, "value"] = [
        float(to_precision(row.value, row.std, extra=2)) for row in table.loc[fitted].itertuples()
    ]

    test, untested = _validated(estimator, estimate, holdout, other)
    warnings = [*cautions(record.model, estimate, table, test), *untested]
    unknown = {names[i] for index, obstacle in estimate.obstacles.items() for i in (index, *obstacle.partners)}
    table["identifiable"] = ~table.index.isin(unknown)
    table.loc[list(unknown), ["std", "low", "high"]] = np.inf, -np.inf, np.inf
    return Calibration(
        _fitted_model(written or record.model, table.loc[fitted], estimate.converged),
        table,
        pd.DataFrame(covariance / np.outer(deviations, deviations), fitted, fitted),
        estimate.inference.cost,
        estimate.inference.misfit,
        test,
        estimate.converged,
        warnings,
        *_predictions(record, estimator, estimate),
    )


def _starts(model: Model, fit: str | Iterable[str] | Mapping[str, float]) -> dict[str, float]:
    """Entries may be spelled "A", "A,B" or "A=12.5"."""
    if isinstance(fit, Mapping):
        pairs = [(name, str(value)) for name, value in fit.items()]
    else:
        entries = (part for entry in ([fit] if isinstance(fit, str) else fit) for part in entry.split(","))
        pairs = [(entry.partition("=")[0].strip(), entry.partition("=")[2]) for entry in entries if entry.strip()]
    known = f"The parameters are {listing(model.parameters, 20)}." if model.parameters else ""
    known = known or "It has none: name the number to fit under [parameters]."
    if not pairs:
        raise OptionError(f"{model.source}: name at least one parameter to fit. {known}")
    starts, factors = {}, [*model.compensations.values()]
    in_factors = {leaf.name for tree in (*factors, *model.inputs_of(factors)[1].values()) for leaf in leaves(tree)}
    for name, text in pairs:
        if name not in model.parameters:
            hint = " It is a variable." if name in model.names else nearest(name, model.parameters)
            raise OptionError(f"{model.source}: there is no parameter {name!r} to fit.{hint} {known}")
        if name in in_factors:
            raise OptionError(
                f"{model.source}: {name} is in a compensation, which is applied before any fit. "
                "To fit it, write that factor into the balances."
            )
        starts[name] = float(pd.to_numeric(text, errors="coerce")) if text else model.parameters[name]
        if not math.isfinite(starts[name]):
            raise OptionError(f"fit {name}={text}: the starting value should be a number, as in {name}=12.5.")
    return starts


def _validated(
    estimator: Estimator, estimate: Estimate, holdout: float, other: Record | None
) -> tuple[Validation | None, list[str]]:
    """The test, or the reason why there is none."""
    if not estimate.free or (other is None and not holdout):
        return None, []
    if other is not None:
        return validate(estimator, estimate, estimator.fit(gather(other), estimate.obstacles)), []
    rows = len(estimate.point.path)
    cut = round(rows * (1 - holdout))
    if min(cut, rows - cut) < LEAST_ROWS:
        return None, ["Not validated: there are too few rows to hold some out."]
    first = estimator.refit(estimate, slice(cut))
    if lost := [estimator.names[index] for index in estimate.free if index not in first.free]:
        return None, [f"Not validated: only the rows held out determine {listing(lost)}. Validate on a second record."]
    return validate(estimator, first, estimator.refit(estimate, slice(cut, None))), []


def _fitted_model(model: Model, fitted: pd.DataFrame, converged: bool) -> Model:
    values = fitted["value"].to_dict()
    if not model.text or not values:
        return replace(model.with_parameters(values), text=model.text)
    margins = ((fitted["high"] - fitted["low"]) / 2).to_dict()
    remarks = {
        name: f", ± {margin:.2g}" if math.isfinite(margin) else ", given the others" for name, margin in margins.items()
    }
    remarks = remarks if converged else dict.fromkeys(values, ", but the fit did not settle")
    return parse_model(with_values(model.text, values, remarks), model.source)


def _predictions(record: Record, estimator: Estimator, estimate: Estimate) -> list[pd.DataFrame]:
    """The readings, and the predictions after and before, of the variables that the parameters bear on."""
    path, parameters = estimate.point
    nudged = parameters * (1 + 1e-3 * np.sqrt(np.arange(2, len(parameters) + 2))) + 1e-6 * (parameters == 0)
    after, before, moved = (
        record.table(predict(estimator.dynamics, estimate.evidence, Point(path, values)))
        for values in (parameters, estimator.start, nudged)
    )
    borne_on = (after - moved).abs().max() > 1e-12 * after.abs().max()
    return [table.loc[:, borne_on] for table in (record.table(record.readings), after, before)]
