"""Numbers, times and units as a person would write them."""

import math
import re
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from lddr.diagnosis.fault import Fault
from lddr.model.expression import Name, Rate
from lddr.model.plant import SECONDS, Model, Variable

Z95 = 1.96  # every ± and every band that lddr shows to a person is this many standard deviations

_PERIODS = SECONDS | {"sec": 1.0, "hr": 3600.0, "hour": 3600.0, "day": 86400.0}
_PER_PERIOD = re.compile(rf"(.+?)\s*/\s*(\d*)\s*({'|'.join(_PERIODS)})", re.IGNORECASE)
_NAMED_RATES = {
    "gpm": "gal/min",
    "gph": "gal/h",
    "gpd": "gal/d",
    "mgd": "Mgal/d",
    "bpd": "bbl/d",
    "tph": "t/h",
    "lpm": "L/min",
    "cfm": "ft3/min",
    "cfs": "ft3/s",
    "lps": "L/s",
    "mld": "ML/d",
    "tpd": "t/d",
    "bph": "bbl/h",
    "scfm": "scf/min",
    "mmscfd": "MMscf/d",
}


class Scale(NamedTuple):
    """A number times `factor` is in `unit`."""

    factor: float = 1.0
    unit: str = ""


def number(value: float, digits: int = 3) -> str:
    """Rounded to significant digits, with no exponent in the everyday range."""
    if not math.isfinite(value) or value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value + 0.0:.{digits}g}"
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    text = f"{round(value, decimals):,.{max(decimals, 0)}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if share > 1:
        return f"{100 * share:,.0f}%"
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{100 * share:.{0 if 0.1 <= share <= 0.99 else 1}f}".removesuffix(".0") + "%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def with_margin(value: float, std: float) -> str:
    """A value and its 95% margin, with no more digits than the margin supports."""
    margin = Z95 * std
    if not (0 < margin < math.inf and math.isfinite(value)):
        return number(value)
    place = math.floor(math.log10(margin / 3))  # leaves the margin 3 to 29 units of the last place
    if not -7 <= place <= 9:
        digits = math.floor(math.log10(abs(value))) - place + 1 if value else 1
        return f"{value:.{min(max(digits, 1), 9)}g} ± {margin:.2g}"
    return " ± ".join(f"{round(x, -place) + 0.0:,.{max(-place, 0)}f}" for x in (value, margin))


def moment(label: Any, model: Model) -> str:
    """A label of the data's index."""
    if isinstance(label, datetime):
        precision = "milliseconds" if label.microsecond else "seconds" if label.second else "minutes"
        return f"{label.replace(tzinfo=None).isoformat(' ', precision)} {label.tzname() or ''}".strip()
    if isinstance(label, timedelta):
        minutes, seconds = divmod(round(abs(label.total_seconds()), 3), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
        return f"t = {'-' if label < timedelta(0) else ''}{clock}"
    return f"t = {label:.12g} {model.time_unit}"


def seconds_between(start: Any, end: Any, model: Model) -> float:
    elapsed = end - start
    return elapsed.total_seconds() if isinstance(elapsed, timedelta) else elapsed * SECONDS[model.time_unit]


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{number(seconds / length, 2 if seconds < 10 * length else 3)} {unit}"
    return f"{number(seconds)} s"


def unit_of(variable: Variable, model: Model) -> str:
    """The unit of a variable's estimates. A counter's are rates."""
    if variable.sampling == "total" and variable.unit and not accumulated(variable.unit):
        return f"{variable.unit}/{model.time_unit}"
    return variable.unit


def accumulated(unit: str) -> Scale | None:
    """What one second at a rate in `unit` adds up to; None if the unit is not a rate."""
    if unit in ("W", "kW", "MW", "GW"):
        return Scale(1 / 3600, f"{unit}h")
    match = _PER_PERIOD.fullmatch(_NAMED_RATES.get(unit.casefold(), unit).strip())
    if not match:
        return None
    amount, count, period = match.groups()
    return Scale(1 / (max(int(count or 1), 1) * _PERIODS[period.lower()]), amount)


def size_scale(fault: Fault, model: Model) -> Scale:
    balance = balance_of(fault, model)
    if balance is not None:
        return leak_scale(balance, model)
    return Scale(
        1.0, unit_of(model.variables[model.names.index(fault.location)], model) if fault.location in model.names else ""
    )


def amount_scale(fault: Fault, model: Model) -> Scale:
    """From size × time in the model's unit to what the flow's unit counts. With no such unit, nothing changes."""
    factor, unit = size_scale(fault, model)
    total = accumulated(unit)
    return Scale(factor * total.factor * SECONDS[model.time_unit], total.unit) if total else Scale()


def balance_of(fault: Fault, model: Model) -> int | None:
    """The balance that the fault is at. A balance and a variable may share a name, so the kind decides."""
    if fault.kind in ("bias", "stuck"):
        return None
    return next((index for index, balance in enumerate(model.balances) if balance.name == fault.location), None)


def leak_scale(balance: int, model: Model) -> Scale:
    """A balance has no unit of its own, so a leak borrows that of a flow in it, or else of its state's rate."""
    flows, others = list[Scale](), list[Scale]()
    for term, coefficient in model.coefficients(balance).items():
        unit = unit_of(model.variables[model.names.index(term.name)], model)
        if not unit or not abs(coefficient) > 0:
            continue
        scale = Scale(1 / abs(coefficient), unit)
        if isinstance(term, Name) and term.name not in model.states and accumulated(unit):
            flows.append(scale)
        elif isinstance(term, Name) and term.name not in model.states and math.isclose(scale.factor, 1):
            others.insert(0, scale)
        elif isinstance(term, Rate) and math.isclose(scale.factor, 1):
            others.append(Scale(1.0, f"{unit}/{model.time_unit}"))
    flows.sort(key=lambda scale: not math.isclose(scale.factor, 1))
    return [*flows, *others, Scale()][0]
