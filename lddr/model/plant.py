"""The plant as the user wrote it."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, Literal

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.errors import DataError, ModelError, nearest
from lddr.model.affine import AFFINE_FUNCTIONS, Affine, as_affine
from lddr.model.condition import comparisons, is_met, sides
from lddr.model.expression import (
    ARRAY_FUNCTIONS,
    FUNCTIONS,
    Call,
    Comparison,
    Condition,
    Delay,
    Expression,
    Junction,
    Name,
    Rate,
    Route,
    Selection,
    StandIn,
    Sum,
    evaluate,
    leaves,
    needed,
    nodes,
    rewritten,
)
from lddr.model.linear import LinearForm, linear_form
from lddr.model.steam import SIGNATURES
from lddr.model.tickets import Book, Tickets

Sampling = Literal["instant", "mean", "held", "total", "amount", "composite"]
_END_SHARES = {"instant": 0.5, "mean": 1.0, "held": 0.0, "total": 1.0, "amount": 1.0, "composite": 1.0}

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    tag: str  # the column that holds its readings
    measured: bool = True
    sigma: float | None = None  # with neither sigma, the noise is estimated from the readings
    relative_sigma: float | None = None  # a share of the reading: "2%" is 0.02
    unit: str = ""
    min: float = -math.inf
    max: float = math.inf
    nominal: float | None = None
    sampling: Sampling = "instant"
    gain_accuracy: float = 0.0  # the 95% limit on a standing error in proportion to the value: "2%" is 0.02
    offset_accuracy: float = 0.0  # the same, on a constant one
    delayed_from: str = ""  # for the stand-in of `delay(x, T)` or of a part of tickets x: x, whose errors it shares
    compensation: Expression | None = None  # truth = reading × this
    tickets: str = ""  # the entry of `[tickets]` that measures it, in place of a column
    doubt: float | None = None  # of a switch that lddr makes: its standard deviation, if its moves do not tell that

    @property
    def end_share(self) -> float:
        """How much of its mean over an interval is the reading at the end. The rest is the reading at the start."""
        return _END_SHARES[self.sampling]


@dataclass(frozen=True, slots=True)
class Balance:
    name: str
    left: Expression
    right: Expression
    sigma: float = 0.0  # how roughly it closes, in its own units
    text: str = ""
    accuracy: float = 0.0  # the 95% limit on a standing misclosure, in its own units
    when: Condition | None = None  # it holds only while the readings meet this; see `Model.balances_hold`
    when_text: str = ""


@dataclass(frozen=True, slots=True)
class Known:
    """What people at the plant have found. Its times are as the readings' are: stamps, or plain numbers."""

    what: Literal["leak", "bias", "recalibrated", "out"]
    where: str  # a balance for a leak, and else a variable
    start: datetime | float | None = None
    until: datetime | float | None = None


@dataclass(frozen=True)
class Model:
    """A plant: its variables and the balances between them. `lddr.load_model` makes one."""

    variables: tuple[Variable, ...]
    balances: tuple[Balance, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    definitions: Mapping[str, Expression] = field(default_factory=dict)  # each after those that it uses
    correlations: Mapping[tuple[str, str], float] = field(default_factory=dict)  # between sensors' errors
    name: str = ""
    time_unit: str = "s"
    text: str = ""  # the model file
    source: str = "the model"  # what messages call it
    parameter_accuracy: Mapping[str, float] = field(default_factory=dict)  # 95% limits, in each one's own units
    results: Mapping[str, Expression] = field(default_factory=dict)  # outputs only; each after those that it uses
    result_units: Mapping[str, str] = field(default_factory=dict)  # "" where it is not known
    tickets: Mapping[str, Tickets] = field(default_factory=dict)
    books: Mapping[str, Book] = field(default_factory=dict)  # the tickets themselves; see `with_tickets`
    known: tuple[Known, ...] = ()

    def __repr__(self) -> str:
        return f"<Model {self.name or self.source!r}: {len(self.variables)} variables, {len(self.balances)} balances>"

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)

    @cached_property
    def place(self) -> dict[str, int]:
        """Each variable's column, by name."""
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def outputs(self) -> tuple[str, ...]:
        """What is estimated for each row: the variables, then the results."""
        return (*self.names, *self.results)

    @cached_property
    def measured(self) -> Bools:
        return np.array([variable.measured for variable in self.variables])

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The variables that stand under `d()`."""
        found = {term.name for residual in self._affine for term in residual.terms if isinstance(term, Rate)}
        return tuple(name for name in self.names if name in found)

    @cached_property
    def switches(self) -> tuple[str, ...]:
        """The exact variables that are never estimated: those that multiply others, and those in no balance.

        An exact flow that is merely added is not among them, since the balances can give it where it is blank.
        """
        exact = [v.name for v in self.variables if v.measured and v.sigma == 0]
        terms = [pair for residual in (self._affine if exact else ()) for pair in residual.terms.items()]
        used, curved = {term.name for term, _ in terms}, {term.name for term, value in terms if math.isnan(value)}
        return tuple(name for name in exact if (name in curved or name not in used) and name not in self.states)

    @cached_property
    def is_linear(self) -> bool:
        return all(residual.is_linear for residual in self._affine)

    @cached_property
    def delays(self) -> dict[Delay, float]:
        """Each distinct `delay(x, T)` in the balances, with its T in `time_unit`."""
        found, known = (node for node in self._stand_ins if isinstance(node, Delay)), self._numpy_parameters
        with np.errstate(all="ignore"):
            return {delay: float(evaluate(delay.time, known, {}, ARRAY_FUNCTIONS)) for delay in found}

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """Each distinct `on(condition)` in the balances."""
        return tuple(node for node in self._stand_ins if isinstance(node, Route))

    @cached_property
    def selections(self) -> tuple[Selection, ...]:
        """Each distinct part of a variable that tickets measure, such as `receipts(tank == 'a')`, in the balances."""
        return tuple(node for node in self._stand_ins if isinstance(node, Selection))

    @cached_property
    def steam_calls(self) -> tuple[Call, ...]:
        """In its balances, compensations and results."""
        trees = [side for balance in self.balances for side in (balance.left, balance.right)]
        trees += [*self.compensations.values(), *self.results.values()]
        trees += needed(trees, self.definitions).values()
        return tuple(n for tree in trees for n in nodes(tree) if isinstance(n, Call) and n.function in SIGNATURES)

    @cached_property
    def compensations(self) -> dict[str, Expression]:
        """By meter."""
        return {v.name: v.compensation for v in self.variables if v.compensation is not None}

    @cached_property
    def expanded(self) -> "Model":
        """The plain model that methods work on, in which nothing is left to be worked out from the readings.

        The `delays`, `routes` and `selections` follow its own variables in that order, each as a measured variable
        that is named as it is written. Meters have been compensated, and amounts and composites are means. A balance
        holds only while its routes and switches are known. `lddr.signals.delay_line` makes its rows.
        """
        own = {variable.name: _plain(variable) for variable in self.variables}
        if not self._stand_ins and tuple(own.values()) == self.variables:
            return self._while_known(set(self.switches))

        def part_of(name: str, text: str) -> Variable:
            return replace(own[name], name=text, tag=text, delayed_from=name, tickets="")

        added = [
            *(part_of(delay.name, delay.text) for delay in self.delays),
            *(Variable(r.text, r.text, sigma=0.0, nominal=0.5, sampling=self._sampling_of(r)) for r in self.routes),
            *(part_of(selection.name, selection.text) for selection in self.selections),
        ]
        plain = self.with_stand_ins({node: Name(node.text) for node in self._stand_ins}, (*own.values(), *added))
        return plain._while_known({*plain.switches, *(route.text for route in self.routes)})

    def with_stand_ins(self, stand_ins: Mapping[Any, Expression], variables: tuple[Variable, ...]) -> "Model":
        """The model with other expressions for some names or stand-ins, written in these `variables`."""

        def plain(tree: Expression) -> Expression:
            return rewritten(tree, lambda node: stand_ins.get(node) if isinstance(node, StandIn | Name) else None)

        balances = tuple(replace(b, left=plain(b.left), right=plain(b.right)) for b in self.balances)
        definitions = {name: plain(tree) for name, tree in self.definitions.items()}
        return replace(self, variables=variables, balances=balances, definitions=definitions, text="")

    def with_tickets(self, books: Mapping[str, Book]) -> "Model":
        """A copy that holds the tickets of each entry of `tickets`.

        An entry with `by` gets a variable for each value of that column, and its own name stands for their sum.
        """
        variables, sums, parts = [v for v in self.variables if not v.tickets], {}, {}
        for whole in (variable for variable in self.variables if variable.tickets):
            entry, book = self.tickets[whole.tickets], books[whole.tickets]
            groups = book.groups(entry)
            for name, own in groups.items():
                if name != whole.name and name in (*self.outputs, *self.parameters, *self.definitions):
                    raise DataError(
                        f"{book.source}: its {entry.by!r} gives {name}, which {self.source} has. Rename one."
                    )
                # An error that every ticket has alike is a share of their usual amount.
                usual = float(np.nanmean(abs(book.amount[own]))) if np.nansum(abs(book.amount[own])) else math.inf
                gain = math.hypot(entry.gain_accuracy, entry.offset_accuracy / usual)
                variables.append(replace(whole, name=name, tag=name, gain_accuracy=gain))
            if whole.name not in groups:
                sums[whole.name] = Sum(tuple(map(Name, groups)))
                for node in (selection for selection in self.selections if selection.name == whole.name):
                    is_selected = book.selected(node, self.parameters) != 0
                    names = [name for name, own in groups.items() if (own & is_selected).any()] or list(groups)[:1]
                    parts[node] = Sum(tuple(replace(node, name=name) for name in names))
        bound = self.with_stand_ins(parts, tuple(variables))
        for known in self.known:
            if known.what != "leak" and known.where not in bound.names:
                hint = nearest(known.where, bound.names) or " Correct it."
                raise DataError(f"{self.source}: known: no ticket belongs to {known.where!r}.{hint}")
        return replace(bound, definitions=sums | dict(bound.definitions), books=dict(books), text=self.text)

    def inputs_of(self, trees: Iterable[Expression]) -> tuple[list[str], dict[str, Expression]]:
        """The variables that some trees use, and the definitions through which they do."""
        definitions = needed(trees := list(trees), self.definitions)
        used = dict.fromkeys(leaf.name for tree in (*trees, *definitions.values()) for leaf in leaves(tree))
        return [name for name in used if name in self.place], definitions

    def values_from(self, columns: Mapping[str, Any], definitions: Mapping[str, Expression]) -> dict[str, Any]:
        """Arrays of some variables, with the parameters and these definitions beside them."""
        known = self._numpy_parameters | dict(columns)
        with np.errstate(all="ignore"):
            for name, tree in definitions.items():
                known[name] = evaluate(tree, known, {}, ARRAY_FUNCTIONS)
        return known

    @cached_property
    def has_conditions(self) -> bool:
        return any(balance.when for balance in self.balances)

    @cached_property
    def states_accuracy(self) -> bool:
        """Whether any meter, parameter or balance has an `accuracy`."""
        meters = any(variable.gain_accuracy or variable.offset_accuracy for variable in self.variables)
        return meters or bool(self.parameter_accuracy) or any(balance.accuracy for balance in self.balances)

    def balances_hold(self, readings: Floats) -> Bools:
        """(rows, balances): whether `readings` (rows, variables) meet each `when`. A blank meets no comparison."""
        hold = np.ones((len(readings), len(self.balances)), dtype=bool)
        if self.has_conditions:
            names, definitions, conditions = self._conditions
            known = self.values_from({name: readings[:, self.place[name]] for name in names}, definitions)
            with np.errstate(all="ignore"):
                for index, condition in conditions.items():
                    hold[:, index] = is_met(condition, known)
        return hold

    @cached_property
    def linear(self) -> LinearForm:
        if not self.is_linear:
            name = next(b.name for b, r in zip(self.balances, self._affine, strict=True) if not r.is_linear)
            raise ModelError(f"{self.source}: balances.{name}: it is not linear, and this job needs a linear model.")
        return linear_form(self._affine, self.names, self.balance_sigmas())

    def terms(self, balance: int) -> tuple[Name | Rate, ...]:
        """The variables and rates that a balance depends on, through its definitions too."""
        return tuple(self._affine[balance].terms)

    def coefficients(self, balance: int) -> Mapping[Name | Rate, float]:
        """Each term's factor in the balance's left side minus its right; NaN where it enters nonlinearly."""
        return self._affine[balance].terms

    def column(self, attribute: str) -> Floats:
        """One numeric attribute of every variable, NaN where it is not given."""
        return np.array([getattr(variable, attribute) for variable in self.variables], dtype=float)

    def declared_sigmas(self, values: Floats) -> Floats:
        """Each sensor's sigma when it reads `values` (..., variables); NaN where the model gives none."""
        return np.fmax(self.column("sigma"), self.column("relative_sigma") * abs(values))

    def balance_sigmas(self) -> Floats:
        return np.array([balance.sigma for balance in self.balances], dtype=float)

    def correlation_matrix(self) -> Floats:
        matrix = np.eye(len(self.variables))
        for (first, second), value in self.correlations.items():
            i, j = self.place[first], self.place[second]
            matrix[i, j] = matrix[j, i] = value
        return matrix

    def with_parameters(self, values: Mapping[str, float]) -> "Model":
        """A copy with other values for some parameters. It has no file, so it cannot go into a checkpoint."""
        for name in values:
            if name not in self.parameters:
                raise ModelError(f"{self.source}: there is no parameter {name!r}.{nearest(name, self.parameters)}")
        return replace(self, parameters={**self.parameters, **values}, text="")

    def residuals(
        self,
        values: Mapping[str, Any],
        rates: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]] = FUNCTIONS,
    ) -> list[Any]:
        """Each balance's left side minus its right. `values` may override parameters as well."""
        known = {**self.parameters, **values}
        place, results = "", []
        try:
            for name, definition in self.definitions.items():
                place = f"definitions.{name}"
                known[name] = evaluate(definition, known, rates, functions)
            for balance in self.balances:
                place = f"balances.{balance.name}"
                left, right = (evaluate(side, known, rates, functions) for side in (balance.left, balance.right))
                results.append(left + -right)
                if isinstance(results[-1], float):
                    as_affine(results[-1])
        except (ArithmeticError, ValueError) as error:
            cause: dict[type, str] = {
                OverflowError: "a number in it is too large",
                ZeroDivisionError: "it divides by zero",
            }
            reason = cause.get(
                type(error), "it takes a root, power, logarithm or steam property that has no real value"
            )
            raise ModelError(f"{self.source}: {place}: {reason}. Check its numbers and parameters.") from None
        return results

    def result_values(
        self, values: Mapping[str, Any], functions: Mapping[str, Callable[..., Any]] = FUNCTIONS
    ) -> dict[str, Any]:
        """Each of `results`, given the variables' `values`, which may override parameters as well."""
        known = {**self.parameters, **values}
        for name, tree in needed(self.results.values(), self.definitions).items():
            known[name] = evaluate(tree, known, {}, functions)
        for name, tree in self.results.items():
            known[name] = evaluate(tree, known, {}, functions)
        return {name: known[name] for name in self.results}

    @cached_property
    def _numpy_parameters(self) -> dict[str, Any]:
        """As numpy's floats, which give NaN where Python's raise."""
        return {name: np.float64(value) for name, value in self.parameters.items()}

    @cached_property
    def _conditions(self) -> tuple[list[str], dict[str, Expression], dict[int, Condition]]:
        """The variables and definitions that the conditions use, and the conditions by balance."""
        conditions = {index: balance.when for index, balance in enumerate(self.balances) if balance.when}
        return *self.inputs_of(side for condition in conditions.values() for side in sides(condition)), conditions

    @cached_property
    def _stand_ins(self) -> tuple[StandIn, ...]:
        trees = [side for balance in self.balances for side in (balance.left, balance.right)]
        trees += needed(trees, self.definitions).values()
        return tuple(dict.fromkeys(node for tree in trees for node in nodes(tree) if isinstance(node, StandIn)))

    def _sampling_of(self, route: Route) -> Sampling:
        """That of the readings in its condition, if they agree. Otherwise it is its share of the interval."""
        kinds = {self.variables[self.place[name]].sampling for name in self.inputs_of(sides(route.condition))[0]}
        return kinds.pop() if kinds in ({"instant"}, {"held"}) else "mean"

    def _while_known(self, switches: set[str]) -> "Model":
        """Each balance with the further condition that its `switches` equal themselves, which a blank does not."""
        balances = list(self.balances)
        for number, balance in enumerate(self.balances if switches else ()):
            stated = list(comparisons(balance.when)) if balance.when else []
            wanted = (Comparison(term, "==", term) for term in self.terms(number) if term.name in switches)
            if added := [comparison for comparison in wanted if comparison not in stated]:
                balances[number] = replace(balance, when=Junction("and", (*added, *filter(None, [balance.when]))))
        return self if tuple(balances) == self.balances else replace(self, balances=tuple(balances), text="")

    @cached_property
    def _affine(self) -> list[Affine]:
        values = {name: Affine(0.0, {Name(name): 1.0}) for name in self.names}
        rates = {name: Affine(0.0, {Rate(name): 1.0}) for name in self.names}
        return [as_affine(residual) for residual in self.residuals(values, rates, AFFINE_FUNCTIONS)]


def _plain(variable: Variable) -> Variable:
    is_mean = variable.sampling in ("amount", "composite")
    if not is_mean and variable.compensation is None:
        return variable
    return replace(variable, compensation=None, sampling="mean" if is_mean else variable.sampling)
