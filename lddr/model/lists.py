"""Write out a model file's `[lists]`: a key with {name} stands for one entry an item, and its text is filled alike."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

from lddr.errors import nearest
from lddr.model.limits import MAX_ENTRIES, MAX_FILE_BYTES, MAX_TERMS
from lddr.model.parser import NAME

_SECTIONS = ("variables", "parameters", "definitions", "balances", "results", "tables", "tickets")
_PLACEHOLDER = re.compile(rf"\{{({NAME.pattern})\}}")
_DEEPEST = 3  # an entry, its keys, and their lists


class Origin(NamedTuple):
    key: str  # as it is written
    items: Mapping[str, str]  # by list


class WrittenOut(NamedTuple):
    tables: dict[str, Any]  # of a model file with no lists
    origins: dict[tuple[str, str], Origin]  # by section and key, for the entries that a list made
    mistakes: list[str]

    def as_written(self, mistakes: list[str]) -> list[str]:
        """Each under its key as written, with its item. A mistake that several items share is told once."""
        told: dict[tuple[str, str], list[str]] = {}
        for mistake in mistakes:
            place, _, reason = mistake.partition(": ")
            section, key, *inner = (*place.split("."), "")
            if (origin := self.origins.get((section, key))) is None:
                told[mistake, ""] = [mistake]
                continue
            written = ".".join(filter(None, (section, f'"{origin.key}"', *inner)))
            items = ", ".join(f"{name} = {item}" for name, item in origin.items.items())
            told.setdefault((written, reason), []).append(f"{written} ({items}{{}}): {reason}")
        return [
            lines[0].replace("{}): ", f", and {len(lines) - 1} more): " if len(lines) > 1 else "): ", 1)
            for lines in told.values()
        ]


def write_out(tables: dict[str, Any]) -> WrittenOut:
    """`tables` are a parsed file's. One with no `[lists]` stays as it is, whatever braces it has."""
    if "lists" not in tables:
        return WrittenOut(tables, {}, [])
    plain = {section: table for section, table in tables.items() if section != "lists"}
    sections = {section: plain[section] for section in _SECTIONS if isinstance(plain.get(section), dict)}
    if mistakes := list(_mistakes_of_lists(tables["lists"])):
        return WrittenOut(plain, {}, mistakes)
    lists = {name: list(map(str, items)) for name, items in tables["lists"].items()}
    if mistakes := list(_mistakes_of_use(sections, lists)) or list(_excesses(sections, lists)):
        return WrittenOut(plain, {}, mistakes)
    origins = {}
    for section, entries in sections.items():
        plain[section], written_as = {}, dict[str, str]()
        for key, entry in entries.items():
            names = _lists_in(key)
            for chosen in product(*(lists[name] for name in names)):
                items = dict(zip(names, chosen, strict=True))
                if (name := _filled(key, items)) in written_as:
                    mistakes.append(
                        f'{section}."{key}": {name} is already written as "{written_as[name]}". Rename one.'
                    )
                    break
                plain[section][name], written_as[name] = _filled(entry, items), key
                if items:
                    origins[section, name] = Origin(key, items)
    return WrittenOut(plain, origins, mistakes)


def _mistakes_of_lists(lists: Any) -> Iterator[str]:
    if not isinstance(lists, dict):
        yield "lists: should be a table of lists, such as i = [1, 2, 3]."
        return
    for name, items in lists.items():
        if not NAME.fullmatch(name):
            yield f"lists.{name}: a list's name is letters, digits and _. Rename it."
        elif not isinstance(items, list) or not items or any(type(item) not in (int, str) for item in items):
            yield f'lists.{name}: should be a list of whole numbers or of names, such as [1, 2] or ["hp", "lp"].'
        elif len(set(map(str, items))) < len(items):
            yield f"lists.{name}: an item stands twice. Remove one."


def _mistakes_of_use(sections: dict[str, dict[str, Any]], lists: dict[str, list[str]]) -> Iterator[str]:
    hints = 20  # the search is slow, and only the first mistakes are shown
    for section, entries in sections.items():
        for key, entry in entries.items():
            names = _lists_in(key)
            for name in names:
                if name not in lists:
                    hint = nearest(name, lists) if (hints := hints - 1) > 0 else ""
                    yield f'{section}."{key}": there is no list {name!r}.{hint or " Add it to [lists]."}'
            for name in dict.fromkeys(name for text in _texts(entry) for name in _lists_in(text)):
                if name in lists and name not in names:
                    yield f'{section}."{key}": its text has {{{name}}}, but its key has not. Put {{{name}}} in the key.'


def _excesses(sections: dict[str, dict[str, Any]], lists: dict[str, list[str]]) -> Iterator[str]:
    """Found by counting, since a few lists can stand for more entries than memory holds."""
    mean_length = {name: sum(map(len, items)) / len(items) for name, items in lists.items()}
    characters = values = 0.0
    for section, entries in sections.items():
        count = 0
        for key, entry in entries.items():
            names = _lists_in(key)
            count += (copies := math.prod(len(lists[name]) for name in names))
            if count > MAX_ENTRIES:
                yield f'{section}."{key}": written out, there are over {MAX_ENTRIES:,} {section}. Shorten the lists.'
                return
            for text in (key, *_texts(entry)):
                filled = (mean_length[name] - len(name) - 2 for name in _PLACEHOLDER.findall(text) if name in names)
                characters += copies * (len(text) + sum(filled))
            values += copies * sum(1 for _ in _values(entry))
            if characters > MAX_FILE_BYTES or values > MAX_TERMS:
                yield f'{section}."{key}": written out, the file exceeds {MAX_FILE_BYTES // 10**6} MB. Use fewer items.'
                return


def _lists_in(text: str) -> list[str]:
    return list(dict.fromkeys(_PLACEHOLDER.findall(text)))


def _values(entry: Any, depth: int = _DEEPEST) -> Iterator[Any]:
    if isinstance(entry, dict | list) and depth:
        for part in entry.values() if isinstance(entry, dict) else entry:
            yield from _values(part, depth - 1)
    else:
        yield entry


def _texts(entry: Any) -> Iterator[str]:
    return (value for value in _values(entry) if isinstance(value, str))


def _filled(entry: Any, items: Mapping[str, str], depth: int = _DEEPEST) -> Any:
    if isinstance(entry, str):
        return _PLACEHOLDER.sub(lambda match: items.get(match[1], match[0]), entry)
    if isinstance(entry, dict) and depth:
        return {key: _filled(part, items, depth - 1) for key, part in entry.items()}
    return [_filled(part, items, depth - 1) for part in entry] if isinstance(entry, list) and depth else entry
