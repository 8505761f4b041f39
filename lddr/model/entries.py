"""The numbers of a model file's entries, with or without units."""

import math

from lddr.errors import ModelError
from lddr.model.plant import Variable
from lddr.model.schema import VariableEntry
from lddr.model.units import Unit, parse_quantity, parse_unit


def variable(name: str, entry: VariableEntry, convert_units: bool) -> Variable:
    if convert_units and not entry.unit:
        raise ModelError('with convert_units, it needs a unit. For a pure number, write unit = "1"')
    unit = parse_unit(entry.unit) if convert_units else None
    absolute = relative = None
    if isinstance(entry.sigma, str) and entry.sigma.strip().endswith("%"):
        relative = sigma(entry.sigma.strip()[:-1], None) / 100
    elif entry.sigma is not None:
        absolute = sigma(entry.sigma, unit)
    low = -math.inf if entry.min is None else entry.min
    high = math.inf if entry.max is None else entry.max
    if low >= high:
        raise ModelError(f"min ({low:g}) should be below max ({high:g})")
    tag = entry.tag or name
    return Variable(name, tag, entry.measured, absolute, relative, entry.unit, low, high, entry.nominal, entry.sampling)


def sigma(value: float | str, unit: Unit | None) -> float:
    """In `unit`, where units are converted. A spread is a difference, so a temperature's zero plays no part."""
    number, given = quantity(value, unit is not None)
    if number < 0:
        raise ModelError("sigma cannot be negative")
    if unit is None or given is None:
        return number
    if not given.measures_same(unit):
        raise ModelError(f"its sigma is in {given}, but should be in {unit}")
    return number * given.factor / unit.factor


def quantity(value: float | str, convert_units: bool) -> tuple[float, Unit | None]:
    """A number, and its unit if it has one."""
    try:
        number = float(value)
    except ValueError:
        if convert_units:
            return parse_quantity(str(value))
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(
            f"{str(value)[:40]!r} is not a number. Use a decimal point; a unit needs convert_units = true at the top"
        )
    return number, None
