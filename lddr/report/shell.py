"""One HTML file that works offline: its frame, its charts and its long lists."""

import base64
import hashlib
import json
import os
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

from lddr.io.atomic import atomic_path
from lddr.report.markup import Content, Html, join, table, tag
from lddr.report.packing import encoded


class Section(NamedTuple):
    title: str
    body: Content


def write_page(path: str | os.PathLike[str], title: str, subtitle: str, sections: Sequence[Section]) -> None:
    """Write the page, whole or not at all. Its policy lets no other script run, and nothing be fetched."""
    from plotly.offline import get_plotlyjs

    anchors = [section.title.lower().replace(" ", "-") for section in sections]
    links = (tag("a", section.title, href=f"#{anchor}") for section, anchor in zip(sections, anchors, strict=True))
    main = join(
        tag("section", tag("h2", section.title), section.body, id=anchor)
        for section, anchor in zip(sections, anchors, strict=True)
    )
    # The scripts come last, so that the text is on the screen before plotly's megabytes are read.
    scripts = [get_plotlyjs(), _asset("page.js")] if 'class="chart"' in main else [_asset("page.js")]
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(s.encode()).digest()).decode()}'" for s in scripts)
    # Neither script evaluates data, but plotly's WebGL traces and tools that drive a browser need eval.
    policy = f"default-src 'none'; script-src {hashes} 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
    head = (
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=policy),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        tag("style", Html(_asset("page.css"))),
    )
    body = (
        tag("header", tag("h1", title), tag("p", subtitle)),
        tag("nav", tag("div", links)),
        tag("main", main),
        (tag("script", Html(script)) for script in scripts),
    )
    page = "<!doctype html>\n" + tag("html", tag("head", head), tag("body", body), lang="en")
    with atomic_path(path) as draft:
        draft.write_bytes(page.encode(errors="replace"))


def chart(figure: Any) -> Html:
    """A plotly figure, or its dict, which is drawn when it scrolls into view. Pass its text through `plain`."""
    spec: Mapping[str, Any] = figure if isinstance(figure, Mapping) else figure.to_plotly_json()
    text = json.dumps(spec, default=encoded, separators=(",", ":")).replace("<", "\\u003c")
    source = tag("script", Html(text), type="application/json")
    return tag("div", source, class_="chart", style=f"height:{spec['layout'].get('height', 360)}px")


def plain(text: str) -> str:
    """Users' text for a plotly title or label, where tags, links and formulas would otherwise be obeyed."""
    return escape(text, quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def long_list(content: Content, count: int, at_first: int, noun: str) -> Html:
    """Show the first few figures, articles or table rows of `content`, with a search box and a button for more."""
    if count <= at_first:
        return join(content)
    search = tag("input", type="search", placeholder=f"Search {count:,} {noun}", aria_label=f"Search the {noun}")
    more = tag("p", tag("button", "Show more", type="button"), tag("span"), class_="more")
    return tag("div", search, content, more, class_="long-list", data_step=at_first)


def long_table(cells: Sequence[Sequence[str]], at_first: int = 30) -> Html:
    """`cells` are a header, then rows."""
    return long_list(table(cells[0], cells[1:]), len(cells) - 1, at_first, "rows")


def _asset(name: str) -> str:
    return files("lddr.report").joinpath(name).read_text(encoding="utf-8")
