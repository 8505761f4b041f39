"""What a variable, a result or a balance adds up to over time, and in which unit."""

import math

import numpy as np

from lddr.diagnosis.quantities import Scale, accumulated, leak_scale, unit_of
from lddr.model.expression import ARRAY_FUNCTIONS, Name, leaves, needed
from lddr.model.plant import SECONDS, Model


def total_scales(model: Model) -> dict[str, Scale | None]:
    """For each variable and result: what its mean adds up to in one `time_unit`, or None if it is no flow.

    A flow has a rate for its unit. With no unit, it is a variable that stands as a term of its own in a balance
    and not under `d()`, or a result that doubles when the flows do.
    """
    coefficients = (item for row in range(len(model.balances)) for item in model.coefficients(row).items())
    linear = {term.name for term, factor in coefficients if isinstance(term, Name) and math.isfinite(factor)}
    scales: dict[str, Scale | None] = {}
    for variable in model.variables:
        unit, is_plain = unit_of(variable, model), variable.name in linear and variable.name not in model.states
        scales[variable.name] = (
            _summed(unit, model) if unit or not (is_plain or variable.sampling == "total") else Scale()
        )
    flows = {name: scale for name, scale in scales.items() if scale}
    usual = np.random.default_rng(0).uniform(1, 2, len(model.names))
    points = {name: x * np.array([1, 1 + (name in flows)]) for name, x in zip(model.names, usual, strict=True)}
    with np.errstate(all="ignore"):
        results = model.result_values(points, ARRAY_FUNCTIONS)
    for name, values in results.items():
        scales[name] = _summed(model.result_units.get(name, ""), model)
        if not model.result_units.get(name) and np.ndim(values) and math.isclose(values[1], 2 * values[0]):
            trees = [
                model.results[name],
                *needed([model.results[name]], {**model.definitions, **model.results}).values(),
            ]
            inside = [leaf.name for tree in trees for leaf in leaves(tree) if leaf.name in points]
            first = next((flows[each] for each in inside if each in flows), None)
            scales[name] = first and (
                first if all(flows.get(each) == first for each in inside) else Scale(first.factor)
            )
    return scales


def loss_scale(balance: int, model: Model) -> Scale:
    """What a balance's terms add up to in one `time_unit`."""
    factor, unit = leak_scale(balance, model)
    summed = _summed(unit, model) or Scale(1.0, f"{unit}·{model.time_unit}" if unit else "")
    return Scale(factor * summed.factor, summed.unit)


def _summed(unit: str, model: Model) -> Scale | None:
    amount = accumulated(unit)
    return amount and Scale(amount.factor * SECONDS[model.time_unit], amount.unit)
