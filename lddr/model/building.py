"""Turn a model file's entries into a `Model`, collecting every mistake with its key."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from graphlib import CycleError, TopologicalSorter

import numpy as np

from lddr.errors import ModelError, listing, nearest
from lddr.model.expression import Expression, Rate, leaves
from lddr.model.parser import NAME, parse_equation, parse_expression
from lddr.model.plant import SECONDS, Balance, Model, Variable
from lddr.model.schema import ModelFile, VariableEntry
from lddr.model.structure import contradictions

MOST_MISTAKES = 20


def refusal(source: str, mistakes: list[str]) -> ModelError:
    if len(mistakes) == 1:
        return ModelError(f"{source}: {mistakes[0]}")
    shown = "".join(f"\n  {mistake}" for mistake in mistakes[:MOST_MISTAKES])
    return ModelError(f"{source} has {len(mistakes)} mistakes:{shown}")


def build_model(file: ModelFile, text: str, source: str) -> Model:
    builder = _Builder(file)
    model = Model(
        builder.variables(),
        builder.balances(),
        builder.parameters(),
        builder.definitions(),
        builder.correlations(),
        file.name,
        builder.time_unit(),
        text,
        source,
    )
    mistakes = builder.mistakes or list(_mistakes_of_meaning(model))
    if mistakes:
        raise refusal(source, mistakes)
    return model


def _mistakes_of_meaning(model: Model) -> Iterator[str]:
    for index, balance in enumerate(model.balances):
        if not model.terms(index):
            yield f"balances.{balance.name}: it has no variable in it. Remove it, or move a name to [variables]."
    if model.is_linear:
        for group in contradictions(model.linear):
            names = listing(model.balances[index].name for index in group)
            yield f"balances: no values satisfy {names} together. Correct one, or give it a sigma."
    if model.correlations and np.linalg.eigvalsh(model.correlation_matrix()).min() <= 0:
        yield "correlations: no errors can have all of these correlations at once. Make them weaker."


class _Builder:
    def __init__(self, file: ModelFile) -> None:
        self.file = file
        self.mistakes: list[str] = []
        self.homes: dict[str, str] = {}
        for section in ("variables", "parameters", "definitions"):
            for name in getattr(file, section):
                with self.at(f"{section}.{name}"):
                    self.declare(name, section)

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.mistakes.append(f"{key}: {error}" + ("" if str(error).endswith((".", "?")) else "."))

    def declare(self, name: str, section: str) -> None:
        if name in self.homes:
            raise ModelError(f"the name is already in [{self.homes[name]}]. Rename one")
        self.homes[name] = section
        if not NAME.fullmatch(name):
            raise ModelError('a name is letters, digits and _. Put a column\'s own spelling in tag = "..."')

    def time_unit(self) -> str:
        if self.file.time_unit not in SECONDS:
            self.mistakes.append(f"time_unit: {self.file.time_unit!r} is not one of {', '.join(SECONDS)}.")
        return self.file.time_unit

    def variables(self) -> tuple[Variable, ...]:
        variables, readers = [], dict[str, str]()
        for name, entry in self.file.variables.items():
            with self.at(f"variables.{name}"):
                variable = _variable(name, entry)
                if variable.measured and readers.setdefault(variable.tag, name) != name:
                    raise ModelError(f"{readers[variable.tag]} already reads {variable.tag!r}. Give each its own tag")
                variables.append(variable)
        return tuple(variables)

    def parameters(self) -> dict[str, float]:
        values = {}
        for name, value in self.file.parameters.items():
            with self.at(f"parameters.{name}"):
                values[name] = _plain_number(value)
        return values

    def definitions(self) -> dict[str, Expression]:
        parsed = {}
        for name, text in self.file.definitions.items():
            with self.at(f"definitions.{name}"):
                parsed[name] = self.resolved(parse_expression(text))
        uses = {name: [leaf.name for leaf in leaves(tree) if leaf.name in parsed] for name, tree in parsed.items()}
        try:
            return {name: parsed[name] for name in TopologicalSorter(uses).static_order()}
        except CycleError as error:
            circle = error.args[1]
            self.mistakes.append(f"definitions.{circle[0]}: it depends on itself ({listing(circle)}). Break the loop.")
            return {}

    def balances(self) -> tuple[Balance, ...]:
        balances = []
        for name, entry in self.file.balances.items():
            with self.at(f"balances.{name}"):
                left, right = map(self.resolved, parse_equation(entry.equation))
                balances.append(Balance(name, left, right, _sigma(entry.sigma), entry.equation))
        return tuple(balances)

    def correlations(self) -> dict[tuple[str, str], float]:
        values = {}
        sensors = [name for name, entry in self.file.variables.items() if entry.measured]
        for number, entry in enumerate(self.file.correlations):
            with self.at(f"correlations.{number}.between"):
                first, second = sorted(entry.between)
                for name in entry.between:
                    if name not in sensors:
                        raise ModelError(f"{name!r} is not a measured variable.{nearest(name, sensors)}")
                if first == second or (first, second) in values:
                    raise ModelError("name two different sensors, and each pair once")
                values[first, second] = entry.value
        return values

    def resolved(self, expression: Expression) -> Expression:
        for leaf in leaves(expression):
            if leaf.name not in self.homes:
                hint = nearest(leaf.name, self.homes) if len(self.mistakes) < MOST_MISTAKES else ""
                raise ModelError(f"{leaf.name!r} is not declared.{hint or ' Add it to [variables] or [parameters].'}")
            if isinstance(leaf, Rate) and self.homes[leaf.name] != "variables":
                raise ModelError(f"d() takes a variable, but {leaf.name!r} is in [{self.homes[leaf.name]}]")
        return expression


def _variable(name: str, entry: VariableEntry) -> Variable:
    sigma = relative_sigma = None
    if isinstance(entry.sigma, str) and entry.sigma.strip().endswith("%"):
        relative_sigma = _sigma(entry.sigma.strip()[:-1]) / 100
    elif entry.sigma is not None:
        sigma = _sigma(entry.sigma)
    low = -math.inf if entry.min is None else entry.min
    high = math.inf if entry.max is None else entry.max
    if low >= high:
        raise ModelError(f"min ({low:g}) should be below max ({high:g})")
    tag = entry.tag or name
    return Variable(
        name, tag, entry.measured, sigma, relative_sigma, entry.unit, low, high, entry.nominal, entry.sampling
    )


def _sigma(value: float | str) -> float:
    sigma = _plain_number(value)
    if sigma < 0:
        raise ModelError("sigma cannot be negative")
    return sigma


def _plain_number(value: float | str) -> float:
    try:
        number = float(value)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{value!r} is not a number. A number with a unit needs convert_units = true at the top")
    return number
