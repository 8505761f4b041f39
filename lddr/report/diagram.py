"""Draw the plant as SVG, with the suspects marked. A large plant is drawn on several linked sheets."""

from collections import Counter
from itertools import pairwise, permutations
from typing import NamedTuple

from lddr.errors import listing
from lddr.faults.wording import sensor
from lddr.model.plant import Model
from lddr.report.flowsheet import read_flowsheet, split_into_sheets
from lddr.report.layering import Layout, Point, assign_layers, lay_out
from lddr.report.marks import TONES, Mark, Marks, Place
from lddr.report.markup import Content, Html, tag

_PAGE_WIDTH = 1160
_LETTER, _LINE, _PADDING = 7.4, 16, 5
_LONGEST_LABEL = 24
_MOST_BRANCHES = 9  # streams on one side of one unit; more are drawn as one bundle


class Shape(NamedTuple):
    """A box with lines of text, and perhaps smaller boxes inside it."""

    lines: list[str]
    classes: str
    tooltip: str
    href: str | None = None
    inner: tuple["Shape", ...] = ()
    footer: tuple[str, str] | None = None  # the text and target of a link to another sheet

    @property
    def size(self) -> Point:
        texts = self.lines + ([self.footer[0]] if self.footer else [])
        width = max([_LETTER * len(_shortened(text)) for text in texts] + [shape.size[0] for shape in self.inner])
        height = _LINE * len(texts) + sum(shape.size[1] + _PADDING for shape in self.inner) + 2 * _PADDING
        return (max(width + 22, 68), height + 8) if "unit" in self.classes else (max(width + 16, 36), height - 2)


class Link(NamedTuple):
    source: Place
    target: Place
    directed: bool


def diagram(model: Model, marks: Marks) -> Content:
    if not model.balances:
        return tag("p", "The model has no balances, so there is nothing to draw.", class_="note")
    drawing = _Drawing(model, marks)
    numbers = range(len(drawing.sheets))
    note = "Boxes are balances, with what they store inside. Arrows are the streams between them."
    if not model.is_linear:
        note += " A dotted line joins what enters a balance nonlinearly."
    if not model.measured.all():
        note += " A dashed outline means not measured."
    if marks.events:
        note += " Red is a fault, amber fits the data about as well, and purple has ended."
    if len(numbers) > 1:
        note += f" The plant takes {len(numbers)} sheets{', suspects first' if marks.events else ''}."
    arrow = tag("marker", tag("path", d="M-8-4L0 0L-8 4z"), id="arrow", orient="auto", markerUnits="userSpaceOnUse")
    return (
        tag("p", note, class_="note"),
        tag("svg", arrow, class_="definitions"),
        tag("div", map(drawing.tab, numbers), class_="sheets") if len(numbers) > 1 else None,
        (tag("figure", drawing.sheet(n), id=f"sheet-{n + 1}", class_="sheet", hidden=n > 0) for n in numbers),
    )


class _Drawing:
    def __init__(self, model: Model, marks: Marks) -> None:
        self.model, self.marks, self.flowsheet = model, marks, read_flowsheet(model)
        self.equations = {balance.name: balance.text for balance in model.balances}
        self.index = {name: index for index, name in enumerate(model.names)}
        suspects = (unit for place in sorted(marks.events, key=marks.urgency) for unit in self._units_at(place))
        self.sheets = split_into_sheets(self.flowsheet, suspects)
        self.sheet_of = {unit: number for number, units in enumerate(self.sheets) for unit in units}

    def tab(self, number: int) -> Html:
        units = self.sheets[number]
        places = [Place("balance", unit) for unit in units]
        places += [Place("variable", name) for unit in units for name in self.flowsheet.links[unit]]
        mark = self.marks.get(min(places, key=self.marks.urgency)) or Mark(TONES[-2], "")
        label = (tag("b", str(number + 1)), f" {_shortened(units[0])}")
        classes = f"{mark.tone}{'' if number else ' open'}"
        return tag("a", label, href=f"#sheet-{number + 1}", class_=classes, title=", ".join(units))

    def sheet(self, number: int) -> Html:
        shapes, links = self._graph(number)
        layers, edges = _layers(shapes, links), [(link.source, link.target) for link in links]
        sizes = {place: shape.size for place, shape in shapes.items()}
        layout, upright = lay_out(layers, sizes, edges), False
        if layout.size[0] > 1.15 * _PAGE_WIDTH:  # too long to read across the page, so try down it
            turned = lay_out(layers, {place: size[::-1] for place, size in sizes.items()}, edges)
            if turned.size[1] < layout.size[0]:
                layout, upright = turned, True
        return _svg(shapes, links, layout, upright)

    def _graph(self, number: int) -> tuple[dict[Place, Shape], list[Link]]:
        units, homes = self.sheets[number], self.flowsheet.homes
        shapes = {Place("balance", unit): self._unit(unit, number) for unit in units}
        links: dict[frozenset[Place], Link] = {}
        for unit in units:
            here, signs = Place("balance", unit), self.flowsheet.links[unit]
            bundles = self._bundles(unit)
            for name, sign in signs.items():
                other = Place("variable", name)
                if name in bundles.get(sign, ()):
                    other = Place("variable", f"{unit} {sign}")
                    shapes[other] = Shape([f"{len(bundles[sign])} more"], "stream", listing(bundles[sign], 40))
                elif homes.get(name) in units:
                    other = Place("balance", homes[name])
                elif other not in shapes:
                    shapes[other] = self._variable(name, number)
                if other != here:
                    ends = (here, other) if sign < 0 else (other, here)
                    links.setdefault(frozenset(ends), Link(*ends, directed=sign != 0))
        return shapes, list(links.values())

    def _bundles(self, unit: str) -> dict[int, list[str]]:
        """By direction: the streams of a large header that are not drawn one by one. Suspects always are."""
        sides: dict[int, list[str]] = {}
        for name, sign in self.flowsheet.links[unit].items():
            elsewhere = sum(self.sheet_of[user] == self.sheet_of[unit] for user in self.flowsheet.users[name]) > 1
            if not (elsewhere or name in self.flowsheet.homes or self.marks.get(Place("variable", name))):
                sides.setdefault(sign, []).append(name)
        return {sign: names[_MOST_BRANCHES - 1 :] for sign, names in sides.items() if len(names) > _MOST_BRANCHES}

    def _unit(self, unit: str, number: int) -> Shape:
        held = [name for name in self.flowsheet.links[unit] if self.flowsheet.homes.get(name) == unit]
        lines, tone = self._label(Place("balance", unit))
        inner = tuple(self._variable(name, number) for name in held)
        return Shape(lines, f"unit {tone}", f"{unit}: {self.equations[unit]}", inner=inner)

    def _variable(self, name: str, number: int) -> Shape:
        lines, tone = self._label(Place("variable", name))
        classes = f"stream {tone}{'' if self.model.measured[self.index[name]] else ' unmeasured'}"
        away = [unit for unit in self.flowsheet.users[name] if self.sheet_of[unit] != number]
        footer = None
        if away:
            way = {1: "to", -1: "from", 0: "also in"}[self.flowsheet.links[away[0]][name]]
            more = f" +{len(away) - 1}" if len(away) > 1 else ""
            footer = (f"{way} {away[0]}{more}", f"#sheet-{self.sheet_of[away[0]] + 1}")
        return Shape(lines, classes, sensor(name, self.model), f"#variable-{self.index[name]}", footer=footer)

    def _label(self, place: Place) -> tuple[list[str], str]:
        mark = self.marks.get(place)
        return ([place.name, mark.text], f"marked {mark.tone}") if mark else ([place.name], "")

    def _units_at(self, place: Place) -> list[str]:
        return [place.name] if place.kind == "balance" else self.flowsheet.users.get(place.name, [])


def _layers(shapes: dict[Place, Shape], links: list[Link]) -> dict[Place, int]:
    """Units take the even layers. A stream lies between its units, so a recycle is drawn as one line back."""
    streams = {place: [link for link in links if place in link[:2]] for place in shapes if place.kind == "variable"}
    edges = [(link.source, link.target) for link in links if link.source.kind == link.target.kind]
    for stream, own in streams.items():
        edges += [(a.source, b.target) for a, b in permutations(own, 2) if a.target == stream == b.source]
    units = [place for place in shapes if place not in streams]
    layers = {unit: 2 * layer for unit, layer in assign_layers(units, edges).items()}
    for stream, own in streams.items():
        ends = sorted(layers[link.target if link.source == stream else link.source] for link in own)
        leaves = Counter(link.target == stream for link in own)
        if leaves[True] and leaves[False]:
            layers[stream] = (ends[0] + ends[-1]) // 2 | 1
            layers[stream] -= 2 * (layers[stream] > ends[-1])
        else:
            layers[stream] = ends[-1] + 1 if leaves[True] else ends[0] - 1
    return layers


def _svg(shapes: dict[Place, Shape], links: list[Link], layout: Layout, upright: bool) -> Html:
    def xy(point: Point) -> Point:
        return point[::-1] if upright else point

    paths = []
    for link, route in zip(links, layout.routes, strict=True):
        path = "M{:.0f} {:.0f}".format(*xy(route[0]))
        for start, end in pairwise(route):
            if start != end:
                middle = (start[0] + end[0]) / 2
                bend = ((middle, start[1]), (middle, end[1]), end)
                path += "C" + " ".join("{:.0f} {:.0f}".format(*xy(point)) for point in bend)
        paths.append(tag("path", d=path, class_="flow" if link.directed else "coupling"))
    boxes = (_box(shape, *xy(layout.centres[place])) for place, shape in shapes.items())
    width, height = (round(extent) + 8 for extent in xy(layout.size))
    style = f"max-width:{width * 1.1:.0f}px;min-width:{width * 0.6:.0f}px"
    return tag("svg", paths, boxes, viewBox=f"-4 -4 {width} {height}", style=style, aria_label="Diagram of the plant")


def _box(shape: Shape, x: float, y: float) -> Html:
    (width, height), is_unit = shape.size, "unit" in shape.classes
    top = y - height / 2
    outline = tag("rect", x=round(x - width / 2), y=round(top), width=round(width), height=round(height))
    top += _PADDING + (4 if is_unit else -1)
    texts = [_text(line, x, top + _LINE * row, "remark" if row else None) for row, line in enumerate(shape.lines)]
    own = tag(
        "a" if shape.href else "g", tag("title", shape.tooltip), outline, texts, href=shape.href, class_=shape.classes
    )
    top += _LINE * len(shape.lines)
    parts = [own]
    if shape.footer:
        parts.append(tag("a", _text(shape.footer[0], x, top, "onward"), href=shape.footer[1]))
    for inner in shape.inner:
        parts.append(_box(inner, x, top + _PADDING + inner.size[1] / 2))
        top += _PADDING + inner.size[1]
    return tag("g", parts)


def _text(text: str, x: float, top: float, classes: str | None) -> Html:
    return tag("text", _shortened(text), x=round(x), y=round(top + 12.5), class_=classes)


def _shortened(text: str) -> str:
    """The middle goes, since names often differ only at their ends."""
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
