"""Boxes and the lines between them, laid out to suit the page and written as SVG."""

from collections import Counter
from itertools import pairwise, permutations
from typing import NamedTuple

from lddr.report.layering import Point, assign_layers, lay_out
from lddr.report.marks import Place
from lddr.report.markup import Html, tag

_PAGE_WIDTH = 1160
_LETTER, _LINE, _PADDING = 7.4, 16, 5
_SMALL = 0.85  # the width of small print's letters
_GAPS = (20, 64)  # the least and the most room between layers
_LONGEST_LABEL = 24
_BRANCHES_OF_A_BAR = 2  # streams in, or streams out, from which a unit is drawn as a bar

_ARROW = tag("marker", tag("path", d="M-8-4L0 0L-8 4z"), id="arrow", orient="auto", markerUnits="userSpaceOnUse")
DEFINITIONS = tag("svg", _ARROW, class_="definitions")  # once a page


class Shape(NamedTuple):
    """A box with lines of text, and perhaps smaller boxes inside it."""

    lines: list[str]
    classes: str
    tooltip: str
    href: str | None = None
    inner: tuple["Shape", ...] = ()
    footer: tuple[str, str] | None = None  # the text and target of a link to another sheet
    details: tuple[str, ...] = ()  # lines in small print

    @property
    def size(self) -> Point:
        texts = self.lines + ([self.footer[0]] if self.footer else [])
        widths = [_LETTER * len(shortened(text)) for text in texts] + [shape.size[0] for shape in self.inner]
        width = max(widths + [_SMALL * _LETTER * len(shortened(text)) for text in self.details])
        height = (
            _LINE * (len(texts) + len(self.details))
            + sum(shape.size[1] + _PADDING for shape in self.inner)
            + 2 * _PADDING
        )
        return (max(width + 22, 44), height + 8) if "unit" in self.classes else (max(width + 16, 36), height - 2)


class Link(NamedTuple):
    source: Place
    target: Place
    directed: bool
    route: str = ""  # the on() that opens it


def draw(shapes: dict[Place, Shape], links: list[Link]) -> Html:
    """From left to right; from top to bottom if that is too long to read across the page."""
    layers, edges = _layers(shapes, links), [(link.source, link.target) for link in links]
    sizes = {place: shape.size for place, shape in shapes.items()}
    thickness = {layers[place]: sizes[place][0] for place in sorted(sizes, key=sizes.__getitem__)}
    gap = (_PAGE_WIDTH - sum(thickness.values())) / len(thickness)
    ends = Counter(end for link in links if link.directed for end in enumerate(link[:2]))
    busy = {place for (_, place), count in ends.items() if count >= _BRANCHES_OF_A_BAR}
    bars = [place for place in shapes if place.kind == "balance" and place in busy]
    loose = {number for number, link in enumerate(links) if not link.directed}
    layout, upright = lay_out(layers, sizes, edges, min(max(gap, _GAPS[0]), _GAPS[1]), bars, loose), False
    if layout.size[0] > 1.15 * _PAGE_WIDTH:
        turned = lay_out(layers, {p: size[::-1] for p, size in sizes.items()}, edges, 1.3 * _GAPS[0], bars, loose)
        if turned.size[1] < layout.size[0]:
            layout, upright = turned, True
    paths = (_line(link, _path(route, upright)) for link, route in zip(links, layout.routes, strict=True))
    boxes = (
        _box(shape, *_xy(layout.centres[place], upright), _xy(layout.sizes[place], upright))
        for place, shape in shapes.items()
    )
    width, height = (round(extent) + 8 for extent in _xy(layout.size, upright))
    style = f"max-width:{width * 1.1:.0f}px;min-width:{width * 0.85:.0f}px"
    return tag("svg", paths, boxes, viewBox=f"-4 -4 {width} {height}", style=style, aria_label="Diagram of the plant")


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
        fed = [link.target == stream for link in own]
        if any(fed) and not all(fed):
            layers[stream] = (ends[0] + ends[-1]) // 2 | 1
            layers[stream] -= 2 * (layers[stream] > ends[-1])
        else:
            layers[stream] = ends[-1] + 1 if any(fed) else ends[0] - 1
    return layers


def _xy(point: Point, upright: bool) -> Point:
    return point[::-1] if upright else point


def _line(link: Link, path: str) -> Html:
    kind = ("flow routed" if link.route else "flow") if link.directed else "coupling"
    return tag("path", tag("title", link.route) if link.route else None, d=path, class_=kind)


def _path(route: list[Point], upright: bool) -> str:
    def written(*points: Point) -> str:
        return " ".join(f"{value:.0f}" for point in points for value in _xy(point, upright))

    path = f"M{written(route[0])}"
    for start, end in pairwise(route):
        if start != end:
            middle = (start[0] + end[0]) / 2
            path += f"C{written((middle, start[1]), (middle, end[1]), end)}"
    return path


def _box(shape: Shape, x: float, y: float, size: Point) -> Html:
    """A bar is larger than its text, which stands in its middle."""
    (width, height), is_unit = size, "unit" in shape.classes
    outline = tag("rect", x=round(x - width / 2), y=round(y - height / 2), width=round(width), height=round(height))
    top = y - shape.size[1] / 2
    top += _PADDING + (4 if is_unit else -1)
    texts = [_text(line, x, top + _LINE * row, "remark" if row else None) for row, line in enumerate(shape.lines)]
    top += _LINE * len(shape.lines)
    details = [_text(line, x, top + _LINE * row, "detail") for row, line in enumerate(shape.details)]
    own = tag(
        "a" if shape.href else "g",
        tag("title", shape.tooltip),
        outline,
        texts,
        details,
        href=shape.href,
        class_=shape.classes,
    )
    top += _LINE * len(shape.details)
    parts = [own]
    if shape.footer:
        parts.append(tag("a", _text(shape.footer[0], x, top, "onward"), href=shape.footer[1]))
    for inner in shape.inner:
        parts.append(_box(inner, x, top + _PADDING + inner.size[1] / 2, inner.size))
        top += _PADDING + inner.size[1]
    return tag("g", parts)


def _text(text: str, x: float, top: float, classes: str | None) -> Html:
    return tag("text", shortened(text), x=round(x), y=round(top + 12.5), class_=classes)


def shortened(text: str) -> str:
    """The middle goes, since names often differ only at their ends."""
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
