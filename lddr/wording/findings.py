"""A model's mistakes in plain words."""

import math

from lddr.diagnosis.fault import ModelFinding
from lddr.diagnosis.quantities import duration, leak_scale, number, percent
from lddr.model.expression import Rate
from lddr.model.plant import SECONDS, Model
from lddr.wording.faults import sensor

_NEAR = 0.04  # a factor is found only as well as the meters are calibrated
_PERIODS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0}
_ANY_UNITS = {
    24.0: "hours and days",
    60.0: "seconds and minutes, or minutes and hours",
    100.0: "m and cm, or a share and a percentage",
    1000.0: "L and m3, kg and t, or mm and m",
    1440.0: "minutes and days",
    3600.0: "seconds and hours",
    86400.0: "seconds and days",
    2.205: "lb and kg",
    3.785: "L and US gallons",
    6.290: "barrels and m3",
    35.31: "ft3 and m3",
}
_FLOW_UNITS = _ANY_UNITS | {3.6: "m3/h and L/s, or t/h and kg/s", 4.403: "gpm and m3/h", 16.67: "L/min and m3/h"}
_STORE_UNITS = _FLOW_UNITS | {3.281: "ft and m", 10.76: "ft2 and m2"}


def describe_finding(finding: ModelFinding, model: Model) -> str:
    """What would close the balance, and the question to ask."""
    name, is_stored = sensor(finding.variable, model), _is_stored(finding, model)
    closes = f"{finding.balance} closes if"
    if finding.cause == "sign":
        question = "are its flows in and out swapped" if is_stored else "does it flow the other way"
        return f"{closes} the sign of {f'd({finding.variable})' if is_stored else name} is reversed: {question}?"
    if finding.cause == "factor":
        term = f"d({finding.variable})" if is_stored else name
        return f"{closes} its term in {term} is {_factor(finding.value, is_stored, model)}?"
    if finding.cause == "delay":
        shift = duration(abs(finding.value) * SECONDS[model.time_unit])
        way, clock = ("earlier", "do its readings come late") if finding.value > 0 else ("later", "is its clock ahead")
        return f"{closes} the readings of {name} are moved {shift} {way}: is there a travel time, or {clock}?"
    factor, unit = leak_scale(_index(finding, model), model)
    size = f"{number(abs(finding.value) * factor, 2)} {unit}".strip()
    misfit = f"{finding.balance} does not close" + (f", typically by {size}" if math.isfinite(finding.value) else "")
    if finding.variable:
        stream = name if finding.variable in model.names else f"the unused column {finding.variable!r}"
        return f"{misfit}, but would with {stream}: is that stream missing from it?"
    return f"{misfit}, and no one term explains that: is a stream missing from it?"


def finding_advice(finding: ModelFinding, model: Model) -> str:
    """What to change in the model file."""
    place, time = f"balances.{finding.balance}", number(abs(finding.value)).replace(",", "")
    if finding.cause == "delay" and finding.variable not in model.names:
        return f"Correct the time in {finding.variable}. lddr calibrate can fit it."
    if finding.cause == "delay" and finding.value < 0:
        return f"Correct the clock, or write delay({finding.variable}, {time}) in {place}."
    if finding.cause == "unexplained" and finding.variable:
        return f"Add {finding.variable!r} to {'' if finding.variable in model.names else '[variables] and to '}{place}."
    return {
        "sign": f"Check {place} against the flowsheet.",
        "factor": f"Check the sizes and units in {place}. lddr calibrate can fit a size.",
        "delay": f"Correct the clock, or write each other term of {place} as delay(x, {time}).",
        "unexplained": f"Add what {place} lacks, as an unmeasured variable if need be, or give it an accuracy.",
    }[finding.cause]


def _factor(value: float, is_stored: bool, model: Model) -> str:
    """Such as "60 times smaller: are its flows per minute"."""
    if value < 0:
        return f"reversed in sign and {_factor(-value, is_stored, model)}"
    if not 0 < value < math.inf:
        return "left out: does it belong there"
    ratio, way = (value, "larger") if value > 1 else (1 / value, "smaller")
    units = _STORE_UNITS if is_stored else _FLOW_UNITS
    known = min(units, key=lambda factor: abs(math.log(ratio / factor)))
    if abs(math.log(ratio / known)) > _NEAR:
        change = f"{percent(abs(value - 1))} {way}" if ratio < 1.9 else f"{number(ratio, 2)} times {way}"
        return f"{change}: {'is its area or size right' if is_stored else 'are its range and its unit right'}"
    period = SECONDS[model.time_unit] * (known if value > 1 else 1 / known)
    per = [name for name, seconds in _PERIODS.items() if is_stored and math.isclose(period, seconds)]
    question = f"are its flows per {per[0]}" if per else f"have {units[known]} been mixed up"
    return f"{number(known, 4)} times {way}: {question}"


def _index(finding: ModelFinding, model: Model) -> int:
    return [balance.name for balance in model.balances].index(finding.balance)


def _is_stored(finding: ModelFinding, model: Model) -> bool:
    return Rate(finding.variable) in model.terms(_index(finding, model))
