"""The numbers of a model file's entries, with or without units."""

import math
from datetime import datetime
from itertools import pairwise

from lddr.errors import ModelError
from lddr.model.plant import Known, Variable
from lddr.model.schema import KnownEntry, ParameterEntry, TableEntry, TicketsEntry, VariableEntry
from lddr.model.table import Table
from lddr.model.tickets import Tickets
from lddr.model.units import Unit, parse_quantity, parse_unit


def variable(name: str, entry: VariableEntry, convert_units: bool) -> Variable:
    if convert_units and not entry.unit:
        raise ModelError('with convert_units, it needs a unit. For a pure number, write unit = "1"')
    unit = parse_unit(entry.unit) if convert_units else None
    absolute, relative = (None, None) if entry.sigma is None else _spread_or_share("sigma", entry.sigma, unit)
    low = -math.inf if entry.min is None else entry.min
    high = math.inf if entry.max is None else entry.max
    if low >= high:
        raise ModelError(f"min ({low:g}) should be below max ({high:g})")
    offset, gain = _accuracy(entry.accuracy, unit)
    if entry.accuracy and not entry.measured:
        raise ModelError("it has an accuracy, but no meter. Remove the accuracy, or measured = false")
    if entry.compensation is not None and not entry.measured:
        raise ModelError("it has a compensation, but no meter. Remove the compensation, or measured = false")
    return Variable(
        name,
        entry.tag or name,
        entry.measured,
        absolute,
        relative,
        entry.unit,
        low,
        high,
        entry.nominal,
        entry.sampling,
        gain_accuracy=gain,
        offset_accuracy=offset,
    )


def tickets(name: str, entry: TicketsEntry, time_unit: str, convert_units: bool) -> Tickets:
    """All but its `where`."""
    if convert_units and not entry.unit:
        raise ModelError('with convert_units, it needs the unit of its amounts, such as unit = "t"')
    unit = parse_unit(entry.unit) if convert_units else None
    absolute, relative = (None, None) if entry.sigma is None else _spread_or_share("sigma", entry.sigma, unit)
    offset, gain = _accuracy(entry.accuracy, unit)
    timing = spread("timing", entry.timing, parse_unit(time_unit) if convert_units else None)
    return Tickets(name, entry.amount, entry.unit, None, absolute, relative, gain, offset, timing, entry.by)


def known(entry: KnownEntry) -> Known:
    start, until = entry.start, entry.until
    if entry.what == "recalibrated" and (start is None or until is not None):
        raise ModelError("a meter is recalibrated at one time. Give that as from, with no until")
    if start is not None and until is not None:
        if len({(type(time), isinstance(time, datetime) and not time.tzinfo) for time in (start, until)}) > 1:
            raise ModelError("write from and until alike: as numbers, as local times, or both with an offset")
        if not start < until:  # type: ignore[operator]
            raise ModelError(f"until ({until}) should come after from ({start})")
    return Known(entry.what, entry.where, start, until)


def _accuracy(written: list[float | str], unit: Unit | None) -> tuple[float, float]:
    """The limit on an offset, and on a gain."""
    limits = [_spread_or_share("accuracy", limit, unit) for limit in written]
    offsets, gains = ([limit[kind] for limit in limits if limit[kind] is not None] for kind in (0, 1))
    if len(offsets) > 1 or len(gains) > 1:
        raise ModelError('accuracy takes a percentage, a number, or one of each, as in ["1%", 0.2]')
    return sum(filter(None, offsets), 0.0), sum(filter(None, gains), 0.0)


def parameter(entry: ParameterEntry, convert_units: bool) -> tuple[float, Unit, float]:
    """Its value, its unit, and its accuracy in that unit."""
    value, unit = quantity(entry.value, convert_units)
    unit = unit or Unit()
    absolute, share = _spread_or_share("accuracy", entry.accuracy, unit if convert_units else None)
    if share and not value:
        raise ModelError("a percentage of 0 is nothing. Give its accuracy as a number")
    return value, unit, absolute or abs(value) * (share or 0.0)


def table(name: str, entry: TableEntry, convert_units: bool) -> Table:
    if len(entry.x) != len(entry.y):
        raise ModelError(f"it has {len(entry.x)} values of x, but {len(entry.y)} of y. Give one y for each x")
    for (before, low), (after, high) in pairwise(zip(entry.x, entry.y, strict=True)):
        if after <= before or not math.isfinite((high - low) / (after - before)):
            raise ModelError(f"x should rise from each value to the next, but {after:g} follows {before:g}")
    if convert_units and not (entry.x_unit and entry.y_unit):
        raise ModelError('with convert_units, it needs x_unit and y_unit. For pure numbers, write "1"')
    return Table(name, tuple(entry.x), tuple(entry.y))


def _spread_or_share(key: str, value: float | str, unit: Unit | None) -> tuple[float | None, float | None]:
    if _is_percentage(value):
        return None, spread(key, str(value).strip()[:-1], None) / 100
    return spread(key, value, unit), None


def _is_percentage(value: float | str) -> bool:
    return isinstance(value, str) and value.strip().endswith("%")


def spread(key: str, value: float | str, unit: Unit | None) -> float:
    """In `unit`, where units are converted. A spread is a difference, so a temperature's zero plays no part."""
    if unit is None and _is_percentage(value):
        raise ModelError(f"its {key} cannot be a percentage. Give a number, in the units of its terms")
    number, given = quantity(value, unit is not None)
    if number < 0:
        raise ModelError(f"{key} cannot be negative")
    if unit is None or given is None:
        return number
    if not given.measures_same(unit):
        raise ModelError(f"its {key} is in {given}, but should be in {unit}")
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
