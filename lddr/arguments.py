"""Check the numbers that a user gives as options, and word the refusal."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from lddr.arrays import Floats
from lddr.errors import OptionError

FALSE_ALARM_RATE = 2e-5  # a row, for the whole plant, unless the user says otherwise


def whole_number(option: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f", {least} or more" if most == math.inf else f" from {least} to {most:,}"
        raise OptionError(f"{option} is {value!r}. Give a whole number{span}.")
    return int(value)


def time_span(option: str, value: Any) -> float:
    if not (isinstance(value, Real) and 1e-12 <= float(value) <= 1e12):
        raise OptionError(f"{option} is {value!r}. Give a time above 0, in the model's time unit.")
    return float(value)


def alarm_rate(value: Any, most: float = 1.0, option: str = "false_alarm_rate") -> float:
    """A rate of false alarms: a chance that is neither 0 nor 1. A method may allow less, with `most`."""
    if not (isinstance(value, Real) and 0 < float(value) < 1 and float(value) <= most):
        top = "below 1" if most == 1 else f"up to {most}"
        raise OptionError(f"{option} is {value!r}. Give a chance above 0 and {top}, such as 2e-5.")
    return float(value)


def one_each(value: Any, count: int) -> Floats:
    """`count` numbers, from one or from as many. Anything else gives NaN, which fails the caller's test of range."""
    try:
        return np.broadcast_to(np.array(value, dtype=float), count).copy()
    except (TypeError, ValueError):
        return np.full(count, np.nan)
