"""Draw the plant as SVG, with the suspects marked. A large plant is drawn on several linked sheets."""

import math
from collections.abc import Mapping

from lddr.diagnosis.quantities import number as number_text
from lddr.diagnosis.quantities import unit_of
from lddr.errors import listing
from lddr.model.plant import Model
from lddr.report.digest import Value
from lddr.report.drawing import DEFINITIONS, Link, Shape, draw, shortened
from lddr.report.flowsheet import read_flowsheet, split_into_sheets
from lddr.report.marks import Mark, Marks, Place
from lddr.report.markup import Content, Html, tag
from lddr.report.shell import long_list
from lddr.wording.faults import sensor

_MOST_BRANCHES = 9  # streams on one side of one unit; more are drawn as one bundle


def diagram(model: Model, marks: Marks, values: Mapping[str, Value] | None = None, meaning: str = "") -> Content:
    """`values` are written under the names. `meaning` says what they are, such as "mean"."""
    if not model.balances:
        return tag("p", "The model has no balances, so there is nothing to draw.", class_="note")
    plant = _Plant(model, marks, values or {})
    numbers = range(len(plant.sheets))
    graphs = [plant.graph(number) for number in numbers]
    tones = {mark.tone for mark in map(marks.get, marks.places) if mark}
    notes = {
        "Boxes and bars are balances, around what they store. Arrows are streams.": True,
        f"A number is the reconciled {meaning}.": bool(plant.values),
        "A dotted line is any other dependence.": any(not link.directed for _, links in graphs for link in links),
        "A dashed arrow is routed: hover over it for its condition.": any(
            k.route for _, links in graphs for k in links
        ),
        "A dashed outline means not measured.": not model.measured.all(),
        "Red is a fault.": "fault" in tones,
        "Amber would explain the data about as well.": "suspect" in tones,
        "Purple has ended.": "past" in tones,
        f"The plant takes {len(numbers)} sheets{', suspects first' if tones else ''}.": len(numbers) > 1,
    }
    tabs = long_list(tag("div", map(plant.tab, numbers), class_="sheets"), len(numbers), 12, "sheets by name or tag")
    return (
        tag("p", " ".join(filter(notes.get, notes)), class_="note"),
        DEFINITIONS,
        tabs if len(numbers) > 1 else None,
        (tag("figure", draw(*graphs[n]), id=f"sheet-{n + 1}", class_="sheet one-of", hidden=n > 0) for n in numbers),
    )


class _Plant:
    def __init__(self, model: Model, marks: Marks, values: Mapping[str, Value]) -> None:
        self.values = values
        self.model, self.marks, self.flowsheet = model, marks, read_flowsheet(model)
        self.equations = {balance.name: balance.text for balance in model.balances}
        self.index = {name: index for index, name in enumerate(model.names)}
        suspects = (unit for place in marks.places for unit in self._units_at(place))
        self.sheets = split_into_sheets(self.flowsheet, suspects)
        self.sheet_of = {unit: number for number, units in enumerate(self.sheets) for unit in units}

    def tab(self, number: int) -> Html:
        units = self.sheets[number]
        places = [Place("balance", unit) for unit in units]
        places += [Place("variable", name) for unit in units for name in self.flowsheet.links[unit]]
        mark = self.marks.get(min(places, key=self.marks.urgency)) or Mark("quiet", "")
        label = (tag("b", str(number + 1)), f" {shortened(units[0])}")
        classes = f"{mark.tone}{'' if number else ' open'}"
        names = " ".join(sensor(name, self.model) if kind == "variable" else name for kind, name in places)
        return tag("a", label, href=f"#sheet-{number + 1}", class_=classes, title=", ".join(units), data_search=names)

    def graph(self, number: int) -> tuple[dict[Place, Shape], list[Link]]:
        units, homes = self.sheets[number], self.flowsheet.homes
        shapes = {Place("balance", unit): self._unit(unit, number) for unit in units}
        links: dict[frozenset[Place], Link] = {}
        for unit in units:
            here, signs = Place("balance", unit), self.flowsheet.links[unit]
            bundles, noted = self._bundles(unit), self._noted(unit)
            for name, sign in signs.items():
                other = Place("variable", name)
                if name in noted:
                    continue
                if name in bundles.get(sign, ()):
                    other = Place("variable", f"{unit} {sign}")
                    shapes[other] = Shape([f"{len(bundles[sign])} more"], "stream", listing(bundles[sign], 40))
                elif homes.get(name) in units:
                    other = Place("balance", homes[name])
                elif other not in shapes:
                    shapes[other] = self._variable(name, number)
                if other != here:
                    ends = (here, other) if sign < 0 else (other, here)
                    links.setdefault(
                        frozenset(ends), Link(*ends, sign != 0, self.flowsheet.routes.get((unit, name), ""))
                    )
        return shapes, [link for link in links.values() if not self._is_clutter(link)]

    def _is_clutter(self, link: Link) -> bool:
        """In a nonlinear plant most states touch most balances. Units that share a stream need no further line."""
        if link.directed or "variable" in (link.source.kind, link.target.kind):
            return False
        shared = self.flowsheet.links[link.source.name].keys() & self.flowsheet.links[link.target.name].keys()
        return bool(shared - self.flowsheet.homes.keys())

    def _noted(self, unit: str) -> list[str]:
        """On a crowded sheet, such things as a header's pressure are named in its box, and get no line."""
        flowsheet = self.flowsheet
        if not (flowsheet.is_crowded and flowsheet.is_all_pipes(unit)):
            return []
        loose = (name for name, sign in flowsheet.links[unit].items() if not sign and name not in flowsheet.homes)
        return [name for name in loose if not self.marks.get(Place("variable", name))]

    def _bundles(self, unit: str) -> dict[int, list[str]]:
        """By direction: the streams of a large header that are not drawn one by one. Suspects always are."""
        sides: dict[int, list[str]] = {}
        noted = self._noted(unit)
        for name, sign in self.flowsheet.links[unit].items():
            elsewhere = sum(self.sheet_of[user] == self.sheet_of[unit] for user in self.flowsheet.users[name]) > 1
            if not (
                elsewhere or name in noted or name in self.flowsheet.homes or self.marks.get(Place("variable", name))
            ):
                sides.setdefault(sign, []).append(name)
        return {sign: names[_MOST_BRANCHES - 1 :] for sign, names in sides.items() if len(names) > _MOST_BRANCHES}

    def _unit(self, unit: str, number: int) -> Shape:
        held = [name for name in self.flowsheet.links[unit] if self.flowsheet.homes.get(name) == unit]
        lines, tone = self._label(Place("balance", unit))
        inner = tuple(self._variable(name, number) for name in held)
        return Shape(
            lines, f"unit {tone}", f"{unit}: {self.equations[unit]}", inner=inner, details=tuple(self._noted(unit))
        )

    def _variable(self, name: str, number: int) -> Shape:
        lines, tone = self._label(Place("variable", name))
        classes = f"stream {tone}{'' if self.model.measured[self.index[name]] else ' unmeasured'}"
        away = [unit for unit in self.flowsheet.users[name] if self.sheet_of[unit] != number]
        if self.flowsheet.is_crowded and any(self.flowsheet.links[unit].get(name) for unit in self.sheets[number]):
            away = [unit for unit in away if self.flowsheet.links[unit][name]]  # only where its pipe goes on
        footer = None
        if away:
            way = {1: "to", -1: "from", 0: "also in"}[self.flowsheet.links[away[0]][name]]
            more = f" +{len(away) - 1}" if len(away) > 1 else ""
            footer = (f"{way} {away[0]}{more}", f"#sheet-{self.sheet_of[away[0]] + 1}")
        variable, value = self.model.variables[self.index[name]], self.values.get(name)
        details = [variable.tag] if variable.tag != name else []
        if value and math.isfinite(value.estimate):
            details.append(f"{number_text(value.shown)} {unit_of(variable, self.model)}".strip())
        if value and math.isfinite(value.reading):
            details.append(f"reads {number_text(value.reading)}")
        href = f"#variable-{self.index[name]}"
        return Shape(lines, classes, sensor(name, self.model), href, footer=footer, details=tuple(details))

    def _label(self, place: Place) -> tuple[list[str], str]:
        mark = self.marks.get(place)
        return ([place.name, mark.text], f"marked {mark.tone}") if mark else ([place.name], "")

    def _units_at(self, place: Place) -> list[str]:
        return [place.name] if place.kind == "balance" else self.flowsheet.users.get(place.name, [])
