"""Turn a model file's entries into a `Model`, collecting every mistake with its key."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from lddr.errors import ModelError, OptionError, listing, nearest
from lddr.model import entries
from lddr.model.chain_rule import ChainRule
from lddr.model.condition import comparisons, sides, with_comparisons
from lddr.model.consistency import mistakes_of_meaning
from lddr.model.conversion import Converter
from lddr.model.expression import (
    Call,
    Change,
    Condition,
    Delay,
    Expression,
    Name,
    Rate,
    Route,
    Selection,
    StandIn,
    Text,
    leaves,
    needed,
    nodes,
)
from lddr.model.parser import BUILT_IN, NAME, parse_condition, parse_equation, parse_expression
from lddr.model.plant import SECONDS, Balance, Known, Model, Variable
from lddr.model.schema import ModelFile
from lddr.model.steam import SIGNATURES, library
from lddr.model.table import Table
from lddr.model.tickets import Tickets
from lddr.model.units import Unit, parse_unit

MOST_MISTAKES = 20
_GAUGE_UNITS = ("barg", "psig", "kpag", "mbarg")
_WORKED_OUT = Rate | Change | StandIn  # none of these can be had from one row's values
_LATER_FUNCTIONS = ("on", *SIGNATURES)  # a table from before their time may have such a name


def refusal(source: str, mistakes: list[str]) -> ModelError:
    if len(mistakes) == 1:
        return ModelError(f"{source}: {mistakes[0]}")
    shown = "".join(f"\n  {mistake}" for mistake in mistakes[:MOST_MISTAKES])
    return ModelError(f"{source} has {len(mistakes)} mistakes:{shown}")


def build_model(file: ModelFile, text: str, source: str) -> tuple[Model, list[str]]:
    """The model is of no use if there are mistakes."""
    builder = _Builder(file)
    time_unit, tickets = builder.time_unit(), builder.tickets()
    variables, parameters = builder.variables(tickets), builder.parameters()
    definitions = builder.definitions()
    if file.convert_units and not builder.mistakes:
        definitions = builder.start_converting(variables, parameters, definitions)
    balances, correlations = builder.balances(definitions), builder.correlations()
    results, result_units = builder.results(definitions)
    variables = builder.compensated(variables, definitions)
    definitions, balances = builder.in_rates(definitions, balances)
    model = Model(
        variables,
        balances,
        parameters,
        definitions,
        correlations,
        file.name,
        time_unit,
        text,
        source,
        parameter_accuracy=builder.parameter_accuracy,
        results=results,
        result_units=result_units,
        tickets=tickets,
        known=builder.known(variables),
    )
    try:
        return model, builder.mistakes or list(mistakes_of_meaning(model))
    except ModelError as error:
        return model, [str(error).removeprefix(f"{source}: ")]


class _Builder:
    def __init__(self, file: ModelFile) -> None:
        self.file = file
        self.mistakes: list[str] = []
        self.homes: dict[str, str] = {}
        self.units: dict[str, Unit] = {}
        self.converter: Converter | None = None
        self.parameter_accuracy: dict[str, float] = {}
        for section in ("variables", "parameters", "definitions", "results", "tickets"):
            for name in getattr(file, section):
                with self.at(f"{section}.{name}"):
                    self.declare(name, section)
        self.table_units: dict[str, tuple[Unit, Unit]] = {}
        self.tables = {name: self.table(name) for name in file.tables}

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            self.mistakes.append(f"{key}: {error}" + ("" if str(error).endswith((".", "?")) else "."))
        except (ArithmeticError, ValueError):
            self.mistakes.append(f"{key}: converting its units gives a number out of range. Check its powers.")

    def declare(self, name: str, section: str) -> None:
        if name in self.homes:
            raise ModelError(f"the name is already in [{self.homes[name]}]. Rename one")
        self.homes[name] = section
        if not NAME.fullmatch(name):
            raise ModelError('a name is letters, digits and _. Put a column\'s own spelling in tag = "..."')

    def table(self, name: str) -> Table:
        """A table's name is always followed by a bracket, so a result or a variable may share it."""
        entry = self.file.tables[name]
        with self.at(f"tables.{name}"):
            if (name in BUILT_IN and name not in _LATER_FUNCTIONS) or not NAME.fullmatch(name):
                raise ModelError("a table's name is letters, digits and _, and not a function's. Rename it")
            table = entries.table(name, entry, self.file.convert_units)
            if self.file.convert_units:
                self.table_units[name] = parse_unit(entry.x_unit), parse_unit(entry.y_unit)
            return table
        return Table(name, (0.0, 1.0), (0.0, 1.0))  # so that its uses are not told as further mistakes

    def time_unit(self) -> str:
        if self.file.time_unit not in SECONDS:
            self.mistakes.append(f"time_unit: {self.file.time_unit!r} is not one of {', '.join(SECONDS)}.")
        return self.file.time_unit

    def tickets(self) -> dict[str, Tickets]:
        found = {}
        for name, entry in self.file.tickets.items():
            where = None
            with self.at(f"tickets.{name}.where"):
                if entry.where is not None:
                    where = parse_condition(entry.where, self.tables, of_tickets=True)
                    _check_columns(where, None)
            with self.at(f"tickets.{name}"):
                if name in BUILT_IN or name in self.tables:
                    raise ModelError("a function or a table has that name. Rename it")
                read = entries.tickets(name, entry, self.file.time_unit, self.file.convert_units)
                found[name] = replace(read, where=where)
        return found

    def variables(self, tickets: dict[str, Tickets]) -> tuple[Variable, ...]:
        """Those in [variables], and then each entry of tickets as a flow."""
        variables, readers = [], dict[str, str]()
        for name, entry in self.file.variables.items():
            with self.at(f"variables.{name}"):
                variable = entries.variable(name, entry, self.file.convert_units)
                if variable.measured and readers.setdefault(variable.tag, name) != name:
                    raise ModelError(f"{readers[variable.tag]} already reads {variable.tag!r}. Give each its own tag")
                variables.append(variable)
        for name, entry_of_tickets in tickets.items():
            unit, gain = self.flow_unit(name), entry_of_tickets.gain_accuracy
            variables.append(Variable(name, name, unit=unit, sampling="mean", gain_accuracy=gain, tickets=name))
        return tuple(variables)

    def flow_unit(self, tickets: str) -> str:
        unit = self.file.tickets[tickets].unit
        return unit and f"{unit}/{self.file.time_unit}"

    def compensated(self, variables: tuple[Variable, ...], definitions: dict[str, Expression]) -> tuple[Variable, ...]:
        factors, uses = {}, {}
        for name, entry in self.file.variables.items():
            if entry.compensation is not None:
                with self.at(f"variables.{name}.compensation"):
                    tree = self.resolved(parse_expression(entry.compensation, self.tables, self.file.tickets))
                    uses[name] = set(self.readings_in([tree], definitions, "a compensation")) - {name}
                    factors[name] = self.converter.factor(tree) if self.converter else tree
        try:
            TopologicalSorter(uses).prepare()
        except CycleError as error:
            circle = error.args[1]
            self.mistakes.append(
                f"variables.{circle[0]}.compensation: it depends on itself ({listing(circle)}). Break the loop."
            )
        return tuple(replace(v, compensation=factors[v.name]) if v.name in factors else v for v in variables)

    def in_rates(
        self, definitions: dict[str, Expression], balances: tuple[Balance, ...]
    ) -> tuple[dict[str, Expression], tuple[Balance, ...]]:
        """With each `d()` of one variable."""
        rule, plain = ChainRule({*self.file.variables, *self.file.tickets}), []
        if self.mistakes:  # a definition may be missing
            return definitions, balances
        for name, tree in definitions.items():
            with self.at(f"definitions.{name}"):
                rule.define(name, tree)
        for balance in balances:
            with self.at(f"balances.{balance.name}"):
                plain.append(replace(balance, left=rule.applied(balance.left), right=rule.applied(balance.right)))
        return rule.definitions, tuple(plain)

    def known(self, variables: tuple[Variable, ...]) -> tuple[Known, ...]:
        found, sensors = [], {key: v.name for v in variables if v.measured for key in (v.tag, v.name)}
        groups = tuple(f"{name}_" for name, entry in self.file.tickets.items() if entry.by)
        for number, entry in enumerate(self.file.known):
            with self.at(f"known.{number}"):
                known, where = entries.known(entry), entry.where
                if known.what == "leak" and where not in self.file.balances:
                    raise ModelError(
                        f"a leak is at a balance, and {where!r} is none.{self.hint(where, self.file.balances)}"
                    )
                if known.what != "leak" and where not in sensors and not where.startswith(groups):
                    raise ModelError(f"{where!r} is not a measured variable.{self.hint(where, sensors)}")
                found.append(known if known.what == "leak" else replace(known, where=sensors.get(where, where)))
        return tuple(found)

    def parameters(self) -> dict[str, float]:
        values = {}
        for name, entry in self.file.parameters.items():
            with self.at(f"parameters.{name}"):
                values[name], self.units[name], accuracy = entries.parameter(entry, self.file.convert_units)
                if accuracy:
                    self.parameter_accuracy[name] = accuracy
        return values

    def definitions(self) -> dict[str, Expression]:
        return self.in_order_of_use("definitions", self.file.definitions)

    def results(self, definitions: dict[str, Expression]) -> tuple[dict[str, Expression], dict[str, str]]:
        """Each one's expression, and its unit."""
        written = self.file.results
        results = self.in_order_of_use("results", {name: entry.expression for name, entry in written.items()})
        units = {name: written[name].unit for name in results}
        for name, tree in results.items():
            with self.at(f"results.{name}"):
                if any(isinstance(node, _WORKED_OUT) for node in _written_out([tree], definitions)):
                    raise ModelError(
                        "a result cannot use d() or delay(), on() or part of tickets. Give it a variable and a balance"
                    )
                if self.converter and not self.mistakes:
                    wanted = parse_unit(units[name]) if units[name] else None
                    results[name], unit = self.converter.result(name, tree, wanted)
                    units[name] = units[name] or self.unit_text(unit, units)
        return results, units

    def unit_text(self, unit: str | Unit, result_units: dict[str, str]) -> str:
        """Of a name or a unit."""
        if isinstance(unit, Unit):
            return "" if unit.measures_same(Unit()) else str(unit)
        if entry := self.file.variables.get(unit):
            return f"{entry.unit}/{self.file.time_unit}" if entry.sampling == "total" else entry.unit
        if unit in self.file.tickets:
            return self.flow_unit(unit)
        if unit in self.file.parameters:
            return str(self.file.parameters[unit].value).strip().lstrip("+-.0123456789").strip()
        return result_units[unit]

    def in_order_of_use(self, section: str, texts: dict[str, str]) -> dict[str, Expression]:
        parsed = {}
        for name, text in texts.items():
            with self.at(f"{section}.{name}"):
                parsed[name] = self.resolved(
                    parse_expression(text, self.tables, self.file.tickets), section == "results"
                )
        uses = {name: [used for used in _names_in(tree) if used in parsed] for name, tree in parsed.items()}
        try:
            return {name: parsed[name] for name in TopologicalSorter(uses).static_order()}
        except CycleError as error:
            circle = error.args[1]
            self.mistakes.append(f"{section}.{circle[0]}: it depends on itself ({listing(circle)}). Break the loop.")
            return {}

    def start_converting(
        self, variables: tuple[Variable, ...], parameters: dict[str, float], definitions: dict[str, Expression]
    ) -> dict[str, Expression]:
        """Convert the definitions and, if they are sound, the balances from here on."""
        per_time, converted = parse_unit(self.file.time_unit) ** -1, {}
        for variable in variables:
            unit = parse_unit(variable.unit)
            self.units[variable.name] = unit * per_time if variable.sampling == "total" else unit
        converter = Converter(self.units, parameters, per_time)
        converter.table_units, converter.gauges = self.table_units, set(filter(self.is_gauge, self.file.variables))
        for name, tree in definitions.items():
            if all(used in converted or used in self.units for used in _names_in(tree)):
                with self.at(f"definitions.{name}"):
                    converted[name] = converter.definition(name, tree)
        self.converter = None if self.mistakes else converter
        return converted

    def balances(self, definitions: dict[str, Expression]) -> tuple[Balance, ...]:
        balances = []
        for name, entry in self.file.balances.items():
            when = None
            with self.at(f"balances.{name}.when"):
                when = None if entry.when is None else self.condition(entry.when, definitions)
            with self.at(f"balances.{name}"):
                left, right = map(self.resolved, parse_equation(entry.equation, self.tables, self.file.tickets))
                for node in _written_out([left, right], definitions):
                    if isinstance(node, Route):
                        self.check_condition(node.condition, definitions)
                left, right, unit = self.converter.balance(left, right) if self.converter else (left, right, None)
                if unit or not self.file.convert_units:
                    sigma, accuracy = (entries.spread(key, getattr(entry, key), unit) for key in ("sigma", "accuracy"))
                    balances.append(Balance(name, left, right, sigma, entry.equation, accuracy, when, entry.when or ""))
        return tuple(balances)

    def condition(self, text: str, definitions: dict[str, Expression]) -> Condition:
        condition = parse_condition(text, self.tables)
        self.check_condition(condition, definitions)
        return with_comparisons(condition, self.converter.comparison) if self.converter else condition

    def check_condition(self, condition: Condition, definitions: dict[str, Expression]) -> None:
        if not self.readings_in(list(map(self.resolved, sides(condition))), definitions, "a condition"):
            raise ModelError('a condition has no reading in it. Write it like "valve > 0.5"')

    def readings_in(self, trees: list[Expression], definitions: dict[str, Expression], what: str) -> list[str]:
        """The sensors that a condition or a compensation looks at."""
        used = list(_written_out(trees, definitions))
        if any(isinstance(node, _WORKED_OUT) or self.homes.get(_name_of(node)) == "tickets" for node in used):
            raise ModelError(f"{what} looks at one row's readings, so it cannot use d() or delay(), on() or tickets")
        variables = [name for name in map(_name_of, used) if name in self.file.variables]
        for name in variables:
            if not self.file.variables[name].measured:
                raise ModelError(f"{what} looks at readings, but {name!r} is not measured")
        return variables

    def is_gauge(self, name: str) -> bool:
        return name in self.file.variables and self.file.variables[name].unit.casefold() in _GAUGE_UNITS

    def check_steam(self, call: Call) -> None:
        try:
            library()
        except OptionError as error:
            raise ModelError(str(error)) from None
        if self.is_gauge(name := _name_of(call.arguments[0])) and not self.file.convert_units:
            raise ModelError(
                f"{call.function}() takes bar absolute, but {name} is in {self.file.variables[name].unit}. "
                f"Add the atmosphere, as in {name} + 1.013 for barg"
            )

    def correlations(self) -> dict[tuple[str, str], float]:
        values = {}
        sensors = {name for name, entry in self.file.variables.items() if entry.measured}
        for number, entry in enumerate(self.file.correlations):
            with self.at(f"correlations.{number}.between"):
                first, second = sorted(entry.between)
                for name in entry.between:
                    if name not in sensors:
                        raise ModelError(f"{name!r} is not a measured variable.{self.hint(name, sensors)}")
                if first == second or (first, second) in values:
                    raise ModelError("name two different sensors, and each pair once")
                values[first, second] = entry.value
        return values

    def hint(self, name: str, known: Iterable[str]) -> str:
        """The search is slow on a large plant, and only the first mistakes are shown."""
        return nearest(name, known) if len(self.mistakes) < MOST_MISTAKES else ""

    def resolved(self, expression: Expression, is_result: bool = False) -> Expression:
        for leaf in leaves(expression):
            if leaf.name not in self.homes:
                hint = self.hint(leaf.name, self.homes)
                raise ModelError(f"{leaf.name!r} is not declared.{hint or ' Add it to [variables] or [parameters].'}")
            if self.homes[leaf.name] == "results" and not is_result:
                raise ModelError(f"{leaf.name!r} is in [results], which constrain nothing. Move it to [definitions]")
        for node in nodes(expression):
            if isinstance(node, Change) and (home := self.homes.get(_name_of(node.argument))) in (
                "parameters",
                "tickets",
            ):
                raise ModelError(f"d() takes a variable, but {_name_of(node.argument)!r} is in [{home}]")
            if isinstance(node, Route):
                for side in sides(node.condition):
                    self.resolved(side)
            elif isinstance(node, Selection):
                _check_columns(node.condition, node.weight)
            elif isinstance(node, Call) and node.function in SIGNATURES:
                self.check_steam(node)
            elif isinstance(node, Delay):
                if node.name not in self.file.variables or not self.file.variables[node.name].measured:
                    raise ModelError(f"delay() looks back at a sensor's readings, but {node.name!r} has no sensor")
                if any(self.homes[leaf.name] != "parameters" for leaf in leaves(node.time)):
                    raise ModelError(f"the time in {node.text} may have only numbers and [parameters] in it")
        return expression


def _check_columns(condition: Condition | None, weight: Expression | None) -> None:
    """Of trees in the tickets' columns, which are not known yet."""
    compared = list(comparisons(condition)) if condition else []
    for tree in (*(side for each in compared for side in (each.left, each.right)), *filter(None, [weight])):
        if any(isinstance(node, _WORKED_OUT) for node in nodes(tree)):
            raise ModelError("tickets are chosen and weighed by their own columns, not by d(), delay() or on()")
    for each in compared:
        pair = each.left, each.right
        if any(isinstance(side, Text) for side in pair) and not any(isinstance(side, Name) for side in pair):
            raise ModelError("text is compared with one column, as in tank == 'a'")


def _name_of(node: Expression) -> str:
    return node.name if isinstance(node, Name) else ""


def _names_in(tree: Expression) -> Iterator[str]:
    """Those in the conditions of its routes too."""
    for node in nodes(tree):
        if isinstance(node, Route):
            yield from (name for side in sides(node.condition) for name in _names_in(side))
        elif isinstance(node, Name):
            yield node.name


def _written_out(trees: list[Expression], definitions: dict[str, Expression]) -> Iterator[Expression]:
    """The nodes of the trees, and of the definitions that they use."""
    return (node for tree in (*trees, *needed(trees, definitions).values()) for node in nodes(tree))
