"""Conditions: comparisons joined by `and` and `or`, as in a balance's `when`, in `on()`, and on tickets' columns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from lddr.model.expression import ARRAY_FUNCTIONS, Comparison, Condition, Expression, Junction, evaluate

COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "=": np.equal,
    "==": np.equal,
    "!=": np.not_equal,
}
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "=": "!=", "==": "!=", "!=": "=="}


def is_met(condition: Condition, values: Mapping[str, Any]) -> Any:
    """Elementwise on arrays. A comparison with a blank number in it is not met, whatever its operator."""
    return truth(condition, values) == 1


def truth(condition: Condition, values: Mapping[str, Any]) -> Any:
    """1 where it is met, 0 where it is not, and NaN where a blank leaves that open."""
    if isinstance(condition, Junction):
        parts, decisive = [truth(part, values) for part in condition.parts], float(condition.word == "or")
        is_decided = reduce(np.logical_or, (part == decisive for part in parts))
        return np.where(is_decided, decisive, reduce(np.maximum, parts))
    left, right = (np.asarray(evaluate(side, values, {}, ARRAY_FUNCTIONS)) for side in sides(condition))
    if left.dtype.kind == "U" or right.dtype.kind == "U":
        return COMPARISONS[condition.operator](_as_text(left), _as_text(right)).astype(float)
    return np.where(np.isfinite(left) & np.isfinite(right), COMPARISONS[condition.operator](left, right), np.nan)


def sides(condition: Condition) -> Iterator[Expression]:
    """Every expression that it compares."""
    return (side for comparison in comparisons(condition) for side in (comparison.left, comparison.right))


def comparisons(condition: Condition) -> Iterator[Comparison]:
    if isinstance(condition, Junction):
        for part in condition.parts:
            yield from comparisons(part)
    else:
        yield condition


def negated(condition: Condition) -> Condition:
    if isinstance(condition, Junction):
        return Junction("or" if condition.word == "and" else "and", tuple(map(negated, condition.parts)))
    return replace(condition, operator=_OPPOSITES[condition.operator])


def with_comparisons(condition: Condition, change: Callable[[Comparison], Comparison]) -> Condition:
    if isinstance(condition, Junction):
        return replace(condition, parts=tuple(with_comparisons(part, change) for part in condition.parts))
    return change(condition)


def _as_text(values: np.ndarray) -> np.ndarray:
    """A tank may be 3 in one table and '3' in another."""
    return values if values.dtype.kind == "U" else np.char.mod("%.15g", values)
