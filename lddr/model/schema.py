"""The keys of a model file and the values that each may take."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, time
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from lddr.errors import nearest
from lddr.model.limits import MAX_TABLE_POINTS
from lddr.model.plant import Sampling

FORMAT_VERSION = 1


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("should be a number")
    if not isinstance(value, str) and not abs(value) < 1e308:
        raise ValueError("should be a finite number")
    return value


# Text is a percentage, or a number with a unit.
Quantity = Annotated[float | str, BeforeValidator(_number_or_text)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class StrictTable(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class VariableEntry(StrictTable):
    sigma: Quantity | None = None
    unit: str = ""
    tag: Annotated[str, Field(min_length=1)] | None = None
    measured: bool = True
    min: float | None = None
    max: float | None = None
    nominal: float | None = None
    sampling: Sampling = "instant"
    accuracy: Annotated[list[Quantity], BeforeValidator(_listed)] = []
    compensation: str | None = None


class ParameterEntry(StrictTable):
    value: Quantity
    accuracy: Quantity = 0.0


class BalanceEntry(StrictTable):
    equation: str
    sigma: Quantity = 0.0
    accuracy: Quantity = 0.0
    when: str | None = None


class TableEntry(StrictTable):
    x: Annotated[list[float], Field(min_length=2, max_length=MAX_TABLE_POINTS)]
    y: list[float]
    x_unit: str = ""
    y_unit: str = ""


class ResultEntry(StrictTable):
    expression: str
    unit: str = ""


class CorrelationEntry(StrictTable):
    between: Annotated[list[str], Field(min_length=2, max_length=2)]
    value: Annotated[float, Field(gt=-1, lt=1)]


class TicketsEntry(StrictTable):
    amount: Annotated[str, Field(min_length=1)] = "amount"
    unit: str = ""
    where: str | None = None
    sigma: Quantity | None = None
    accuracy: Annotated[list[Quantity], BeforeValidator(_listed)] = []
    timing: Quantity = 0.0
    by: str = ""


def _moment(value: Any) -> Any:
    """A day stands for its first moment."""
    if isinstance(value, str):
        with suppress(ValueError):
            return datetime.fromisoformat(value)
    elif isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    elif type(value) in (int, float):
        return float(_number_or_text(value))
    raise ValueError("should be a time such as 2025-06-18T06:00:00, or a number if the readings' times are numbers")


Moment = Annotated[datetime | float | None, BeforeValidator(_moment)]


class KnownEntry(StrictTable):
    what: Literal["leak", "bias", "recalibrated", "out"]
    where: str
    start: Moment = Field(None, alias="from")
    until: Moment = None


def _text_alone(key: str) -> BeforeValidator:
    """An entry that has only its main key may be written without the braces."""
    return BeforeValidator(lambda value: {key: value} if isinstance(value, str) else value)


def _value_alone(value: Any) -> Any:
    return value if isinstance(value, dict) else {"value": _number_or_text(value)}


class ModelFile(StrictTable):
    format: int = FORMAT_VERSION
    name: str = ""
    time_unit: str = "s"
    convert_units: bool = False
    variables: Annotated[dict[str, VariableEntry], Field(min_length=1)]
    parameters: dict[str, Annotated[ParameterEntry, BeforeValidator(_value_alone)]] = {}
    definitions: dict[str, str] = {}
    balances: dict[str, Annotated[BalanceEntry, _text_alone("equation")]] = {}
    correlations: list[CorrelationEntry] = []
    results: dict[str, Annotated[ResultEntry, _text_alone("expression")]] = {}
    tables: dict[str, TableEntry] = {}
    lists: dict[str, list[int | str]] = {}  # written out before the rest is looked at
    tickets: dict[str, TicketsEntry] = {}
    known: list[KnownEntry] = []


_TABLES: dict[str, type[StrictTable]] = {
    "variables": VariableEntry,
    "balances": BalanceEntry,
    "correlations": CorrelationEntry,
    "parameters": ParameterEntry,
    "results": ResultEntry,
    "tables": TableEntry,
    "tickets": TicketsEntry,
    "known": KnownEntry,
}
_SHAPES = {
    "variables": "should be a table, such as { sigma = 0.1 }.",
    "balances": 'should be an equation in quotes, such as "f1 = f2 + f3".',
    "results": 'should be an expression in quotes, such as "light / feed".',
    "tables": "should be a table of points, such as { x = [0, 1, 2], y = [0, 9, 22] }.",
    "tickets": 'should be a table, such as { amount = "tonnes", unit = "t" }.',
}


def describe(
    error: ValidationError, top: type[BaseModel] = ModelFile, tables: Mapping[str, type[BaseModel]] = _TABLES
) -> list[str]:
    """One line a mistake, led by its key. `top` is the file's schema, and `tables` are those within it."""
    lines = []
    for problem in error.errors():
        keys = [str(key) for key in problem["loc"]]
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "should") + "."
        if problem["type"] == "extra_forbidden":
            fields = (tables[keys[0]] if len(keys) > 1 else top).model_fields
            allowed = [field.alias or name for name, field in fields.items()]
            reason = f"unknown key.{nearest(keys[-1], allowed)} The keys here are {', '.join(allowed)}."
        elif problem["type"] == "missing":
            reason = "is missing. Add it."
        elif problem["type"] == "model_type":
            reason = _SHAPES.get(keys[0], reason)
        lines.append(f"{'.'.join(keys)}: {reason}")
    return lines
