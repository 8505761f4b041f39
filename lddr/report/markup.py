"""Build HTML in which all text is escaped, unless it was itself built here."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TypeAlias


class Html(str):
    """Markup that is safe as it stands. Joining it to a plain string gives a plain string again."""

    __slots__ = ()


Content: TypeAlias = "str | Iterable[Content] | None"


def join(*children: Content) -> Html:
    return Html("".join(map(_rendered, children)))


def tag(name: str, /, *children: Content, **attributes: object) -> Html:
    """`class_` is written class, and `data_id` data-id. An attribute that is None or False is left out."""
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{"" if value is True else escape(str(value))}"'
        for key, value in attributes.items()
        if value is not None and value is not False
    )
    closing = "" if name in ("input", "meta", "link") else f"{join(*children)}</{name}>"
    return Html(f"<{name}{written}>{closing}")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], text_columns: int = 1) -> Html:
    """The first `text_columns` are set to the left, and the rest, as numbers, to the right."""

    def line(cell: str, cells: Sequence[Content]) -> Html:
        return tag("tr", (tag(cell, c, class_="number" if i >= text_columns else None) for i, c in enumerate(cells)))

    body = tag("tbody", (line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="scroll")


def bullets(sentences: Iterable[str], style: str | None = None) -> Html:
    return tag("ul", (tag("li", sentence) for sentence in sentences), class_=style)


def _rendered(child: Content) -> str:
    if child is None:
        return ""
    if isinstance(child, str):
        return child if isinstance(child, Html) else escape(child)
    return join(*child)
