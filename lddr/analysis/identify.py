"""Find a linear model from readings alone."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from lddr.analysis.calibrate import check_holdout, conclude
from lddr.analysis.calibration import Calibration
from lddr.analysis.fitting.estimator import Estimate, Estimator
from lddr.analysis.fitting.evidence import Evidence, gather
from lddr.analysis.model_text import plain_names, variable_line
from lddr.analysis.record import Record, as_record
from lddr.api.columns import fold_tag
from lddr.errors import DataError, OptionError, listing, nearest
from lddr.model.loading import ModelSource, parse_model
from lddr.model.plant import Model

# A state's rate, by the variable that drives it; None for the rate at the operating point.
Terms = Mapping[tuple[int, int | None], float]

_LEAST_ROWS, _MOST_TERMS, _PRUNINGS = 30, 150, 3
_SIGNIFICANT = 2.0  # standard deviations


def identify(
    data: pd.DataFrame,
    model: ModelSource | None = None,
    *,
    states: Iterable[str] = (),
    inputs: Iterable[str] = (),
    holdout: float = 0.25,
) -> Calibration:
    """Fit  dx/dt = A (x − x₀) + B (u − u₀) + c  about the record's mean, leaving out terms that it does not show.

    `states` and `inputs` are measured; by default the inputs are all the other columns. A `model` lends its
    variables, and its states if none are named; its balances are not used. The result holds an ordinary model.
    """
    check_holdout(holdout)
    record = as_record(data, model, _LEAST_ROWS, "identifying a model")
    responding, driving = _roles(record.model, states, inputs)
    if model is None:
        record, responding, driving = _narrowed(record, responding, driving)
    evidence = gather(record)
    still = [i for i in (*responding, *driving) if not _moves(evidence, i)]
    if set(responding) <= set(still):
        names = listing(record.model.names[i] for i in responding)
        raise DataError(f"{record.source}: {names} hardly move beyond their noise. Use a record with larger changes.")

    terms = _regressed(evidence, responding, [i for i in (*responding, *driving) if i not in still])
    for pruning in range(_PRUNINGS + 1):
        linear = _linear_model(record, evidence, terms)
        estimator = Estimator(linear, list(linear.parameters), keep_vague=True)
        estimate = estimator.fit(evidence)
        if pruning == _PRUNINGS or len(kept := _pruned(terms, estimate)) == len(terms):
            break
        terms = kept
    result = conclude(replace(record, model=linear), estimator, estimate, holdout)
    return replace(result, warnings=[*_remarks(result.model, still), *result.warnings])


def _roles(model: Model, states: Iterable[str], inputs: Iterable[str]) -> tuple[list[int], list[int]]:
    sensors = {key: i for i, v in enumerate(model.variables) if v.measured for key in (v.tag, v.name)}
    folded = {fold_tag(key): i for key, i in sensors.items()}

    def found(names: Iterable[str]) -> list[int]:
        names = [names] if isinstance(names, str) else list(names)
        for name in names:
            if fold_tag(name) not in folded:
                raise OptionError(f"{model.source}: there are no readings of {name!r}.{nearest(str(name), sensors)}")
        return sorted({sensors.get(name, folded[fold_tag(name)]) for name in names})

    responding = found(states) or found(name for name in model.states if name in sensors)
    if not responding:
        raise OptionError(f"Name the states, the readings that respond to the others. There are {listing(sensors)}.")
    driving = [i for i in found(inputs) or found(sensors) if i not in responding]
    if len(responding) * (len(responding) + len(driving)) > _MOST_TERMS:
        raise OptionError(
            f"That makes over {_MOST_TERMS} coefficients. Name fewer states and inputs, one unit at a time."
        )
    return responding, driving


def _narrowed(record: Record, responding: list[int], driving: list[int]) -> tuple[Record, list[int], list[int]]:
    """Only the chosen columns, states first, under names that equations can hold."""
    chosen = [record.model.variables[i] for i in (*responding, *driving)]
    names, positions = plain_names(variable.tag for variable in chosen), list(range(len(chosen)))
    model = replace(record.model, variables=tuple(replace(v, name=name) for v, name in zip(chosen, names, strict=True)))
    narrowed = replace(record, model=model, readings=record.readings[:, [*responding, *driving]])
    return narrowed, positions[: len(responding)], positions[len(responding) :]


def _moves(evidence: Evidence, i: int) -> bool:
    """Whether means of a few rows vary by clearly more than noise would make them."""
    read = evidence.readings[:, i][~evidence.suspects[:, i] & ~np.isnan(evidence.readings[:, i])]
    if len(read) < _LEAST_ROWS / 2 or not np.ptp(read):
        return False
    noise = min(evidence.roughness[i], 2 * evidence.typical_sigmas[i] or np.inf)
    return bool(5 * np.var(np.convolve(read, np.ones(5) / 5, "valid")) > (1.5 + 12 / np.sqrt(len(read))) * noise**2)


def _regressed(evidence: Evidence, responding: list[int], moving: list[int]) -> Terms:
    """Starting values. Noise in the regressors biases them, which the fit then puts right."""
    values = evidence.usual - evidence.usual.mean(axis=0)
    scale = values[:, moving].std(axis=0)
    middles = np.c_[(values[1:, moving] + values[:-1, moving]) / 2 / scale, np.ones(len(values) - 1)]
    steps, terms = np.diff(evidence.times), {}
    usual = steps < 3 * np.median(steps)
    for state in responding:
        slopes = np.linalg.lstsq((middles * steps[:, None])[usual], np.diff(values[:, state])[usual], rcond=1e-3)[0]
        found = dict(zip([*moving, None], slopes / np.r_[scale, 1], strict=True))
        terms |= {
            (state, source): float(found[source]) for source in (None, *moving) if source is None or state in moving
        }
    return terms


def _pruned(terms: Terms, estimate: Estimate) -> Terms:
    """Drop the least significant term, let the others make up for it, and repeat."""
    keys = [list(terms)[index] for index in estimate.free]
    values, covariance = estimate.point.parameters[estimate.free], estimate.inference.covariance(estimate.free)[0]
    optional = [position for position, (_, source) in enumerate(keys) if source is not None]
    kept = set(range(len(keys)))
    while optional:
        weakest = min(optional, key=lambda i: values[i] ** 2 / covariance[i, i])
        if values[weakest] ** 2 > _SIGNIFICANT**2 * covariance[weakest, weakest]:
            break
        gain = covariance[weakest] / covariance[weakest, weakest]
        values, covariance = values - gain * values[weakest], covariance - np.outer(gain, covariance[weakest])
        optional.remove(weakest)
        kept.remove(weakest)
    return {key: 0.0 for key in terms if key[1] is None} | {keys[i]: float(values[i]) for i in sorted(kept)}


def _linear_model(record: Record, evidence: Evidence, terms: Terms) -> Model:
    names, states = record.model.names, sorted({state for state, _ in terms})
    middles, variables = [float(f"{value:.6g}") for value in evidence.usual.mean(axis=0)], []
    for variable, middle, noise in zip(record.model.variables, middles, evidence.roughness, strict=True):
        undeclared = variable.sigma is None and variable.relative_sigma is None and noise > 0
        variable = replace(variable, sigma=float(f"{noise:.3g}")) if undeclared else variable
        variables.append(variable if np.isnan(middle) else replace(variable, nominal=middle))
    wanted = (
        f"c_{names[i]}" if j is None else f"{'a' if j in states else 'b'}_{names[i]}_{names[j]}" for i, j in terms
    )
    labels = dict(zip(terms, plain_names([*names, *wanted])[len(names) :], strict=True))
    lines = [f"# Identified from {len(record.times)} rows. It holds near the nominal values."]
    lines += [f'time_unit = "{record.model.time_unit}"', "", "[variables]", *map(variable_line, variables)]
    lines += ["", "[parameters]", *(f"{labels[key]} = {value!r}" for key, value in terms.items()), "", "[balances]"]
    for state in states:
        sources = [j for i, j in terms if i == state and j is not None]
        parts = [f"{labels[state, j]} * ({names[j]} {'-+'[middles[j] < 0]} {abs(middles[j])!r})" for j in sources]
        lines.append(f'{names[state]}_rate = "d({names[state]}) = {" + ".join([*parts, labels[state, None]])}"')
    return parse_model("\n".join(lines) + "\n", f"the model identified from {record.source}")


def _remarks(model: Model, still: list[int]) -> Iterable[str]:
    if still:
        names = listing(model.names[i] for i in still)
        yield f"The model says nothing of the effect of {names}, which did not move beyond the noise."
    is_state = model.linear.is_state
    if np.linalg.eigvals(model.linear.flow.toarray()[:, is_state]).real.max() > 0:
        yield "The model is unstable. If the plant is not, use a record in which the inputs change more often."
