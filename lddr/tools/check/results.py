"""How sure each of `[results]` can be on a steady plant, and which better or added meter would help it most."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array, identity

from lddr.arrays import Floats
from lddr.diagnosis.quantities import Z95, number, percent, with_margin
from lddr.diagnosis.standing_errors import split, stated_std
from lddr.diagnosis.terms import Terms
from lddr.model.plant import Model
from lddr.tools.check.conditioning import Conditioned, condition

COLUMNS = ["value", "std", "sources", "better_meter", "better_std", "new_meter", "new_std"]
_ROUNDS = 8  # of linearising, which find the unmeasured values
MOST_VARIABLES = 1500  # whose dense covariance takes some seconds, and under a gigabyte
_WORTHWHILE = 0.95  # of the standard deviation


def result_table(model: Model, usual: Mapping[str, float], noise: Floats) -> pd.DataFrame:
    """A row a result, at the `usual` values, for meters with the variances `noise` and their stated accuracy.

    `sources` are the shares of its variance. `better_std` holds with half the error in `better_meter`, and `new_std`
    with a meter on `new_meter` as good as the plant's median one. One more reading of xᵢ with the variance v takes
    cov(result, xᵢ)² / (var xᵢ + v) off the result's variance.
    """
    table = pd.DataFrame(index=pd.Index(list(model.results), name="result"), columns=COLUMNS, dtype=object)
    if len(model.variables) > MOST_VARIABLES:
        return table[:0]
    count = len(model.variables)
    values = np.array([usual.get(name, math.nan) for name in model.names], dtype=float)
    gain, offset, misclosure, parameter = split(model, stated_std(model))
    is_stated = (gain > 0) | (offset > 0) | ~np.isnan(noise[:count])
    errors = np.nan_to_num(noise[:count]) + (gain * values) ** 2 + offset**2
    is_known = model.measured & is_stated & np.isfinite(values)
    if not model.results or not is_known.any():
        return table

    terms, stated = Terms(model), [model.parameters[name] for name in model.parameter_accuracy]
    # The unknowns: the variables, their rates, which are zero, the parameters, and what each balance may miss by.
    rates, misses = np.zeros(terms.inputs - count - len(stated)), np.zeros(len(model.balances))
    point = mean = np.r_[np.nan_to_num(values, nan=1.0), rates, stated, misses]
    variance = np.r_[np.where(is_known, errors, 0), rates, parameter**2, misclosure**2 + model.balance_sigmas() ** 2]
    is_free = np.r_[~is_known, np.zeros(len(mean) - count, dtype=bool)]
    prior, sigmas = np.diag(variance), np.sqrt(np.nan_to_num(noise[:count])) * is_known
    prior[:count, :count] += (model.correlation_matrix() - np.eye(count)) * np.outer(sigmas, sigmas)
    for _ in range(1 if model.is_linear else _ROUNDS):
        values_of_terms, slopes = _at_rest(terms, point[:count])
        balances = np.c_[(terms.signs @ slopes).toarray(), -np.eye(len(misses))]
        missed = (
            np.nan_to_num(terms.signs @ values_of_terms)
            + balances[:, count:] @ (point - np.r_[mean[: terms.inputs], misses])[count:]
        )
        # Solved for the step, so that a value which nothing determines stays where it is.
        step = np.where(is_free, 0, mean - point)
        solution = condition(step, prior, is_free, balances, missed)
        point = point + solution.mean

    values_of_terms, slopes = _at_rest(terms, point[:count])
    found, by_term = terms.results(values_of_terms[None])
    by_input = [sum(slope * slopes[[term]].toarray()[0] for term, slope in each.items()) for each in by_term]
    names = np.array([*model.names, *[""] * len(rates), *model.parameter_accuracy, *(b.name for b in model.balances)])
    with np.errstate(invalid="ignore", divide="ignore"):
        typical = np.median((errors / values**2)[is_known & (values != 0)]) * point**2
    for name, value, weights in zip(model.results, found[0], by_input, strict=True):
        if (is_known == model.measured).all() or not is_free[np.flatnonzero(weights)].any():
            row = _assessed(np.r_[weights, misses], solution, variance, np.where(is_free, typical, np.nan), names)
            table.loc[name] = pd.Series({"value": value if math.isfinite(row["std"]) else math.nan} | row)
    return table


def _at_rest(terms: Terms, values: Floats) -> tuple[Floats, csr_array]:
    """The terms, and their slopes. At rest a delayed reading is its variable, and a route is open."""
    plain, count = terms.model, len(values)
    own = np.array([plain.place[variable.delayed_from or variable.name] for variable in plain.variables])
    found = terms.at(np.r_[values, np.ones(len(own) - count)][own])
    inputs = np.r_[own, len(own) : terms.inputs]
    return found.values[0], terms.jacobian(found.slopes[0]) @ csr_array(identity(terms.inputs))[inputs]


def _assessed(
    weights: Floats, solution: Conditioned, variance: Floats, new: Floats, names: NDArray[np.str_]
) -> dict[str, Any]:
    """`new` is the variance of a meter on each variable that has none."""
    covariances, own = solution.covariance @ weights, solution.covariance.diagonal()
    loose = weights @ solution.freedom
    if (abs(loose) > 1e-6 * (abs(weights) @ abs(solution.freedom))).any():
        # A meter settles it if it moves with the undetermined flows just as the result does.
        lengths = np.linalg.norm(solution.freedom, axis=1) * np.linalg.norm(loose)
        settles = np.flatnonzero((abs(solution.freedom @ loose) > (1 - 1e-6) * lengths) & np.isfinite(new))
        return {"std": math.nan, "new_meter": names[settles[0]] if len(settles) else None}
    parts = solution.contributions(weights)
    if not (total := float(parts.sum())):
        return {"std": 0.0, "sources": {}}
    shares = {str(names[at]): parts[at] / total for at in np.argsort(-parts) if parts[at] > 1e-6 * total > 0}
    row: dict[str, Any] = {"std": math.sqrt(total), "sources": shares}
    is_settled = ~solution.freedom.any(axis=1)
    for kind, added in (("better", variance / 3), ("new", new)):  # halving an error adds three readings like it
        is_option = is_settled & (added > 0)
        cuts = np.where(is_option, covariances**2 / np.where(is_option, own + added, 1), 0)
        if total - cuts.max() < _WORTHWHILE**2 * total:
            row |= {f"{kind}_meter": names[cuts.argmax()], f"{kind}_std": math.sqrt(max(total - cuts.max(), 0))}
    return row


def result_sentences(table: pd.DataFrame, model: Model) -> Iterator[str]:
    for name, row in table.iterrows():
        if pd.isna(row["std"]):
            if isinstance(row["new_meter"], str):
                yield f"{name} is not determined. A meter on {row['new_meter']} would determine it."
            else:
                yield f"{name} cannot be assessed. Give DATA, or each meter a nominal value and a sigma or accuracy."
            continue
        value = f"{with_margin(row['value'], row['std'])} {model.result_units.get(str(name), '')}".strip()
        sources = ", ".join(f"{source} {percent(share)}" for source, share in list(row["sources"].items())[:3])
        steps = {
            "better": "Half the error in {} would make the margin ± {}.",
            "new": "A meter on {} would make it ± {}.",
        }
        advice = [
            text.format(row[f"{kind}_meter"], number(Z95 * row[f"{kind}_std"], 2))
            for kind, text in steps.items()
            if isinstance(row[f"{kind}_meter"], str)
        ]
        yield " ".join(
            [
                f"{name} = {value}.",
                *([f"Its variance comes from {sources}."] if sources else ["No meter moves it."]),
                *advice,
            ]
        )
