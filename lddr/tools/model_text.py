"""Write model files: new ones from variables and equations, and old ones with new values."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import tomlkit
from tomlkit.items import Table

from lddr.errors import OptionError
from lddr.io.atomic import atomic_path
from lddr.io.writing import standard_output
from lddr.model.expression import FUNCTIONS
from lddr.model.lists import WrittenOut, write_out
from lddr.model.plant import Variable
from lddr.model.toml_file import parse_tables

_NUMBER = re.compile(r"^\s*[-+]?[\d.]+(?:[eE][-+]?\d+)?")
_OUR_REMARK = re.compile(r"\s*\(fitted[^()]*\)$")


def plain_names(tags: Iterable[str]) -> list[str]:
    """A distinct name for each tag that equations can hold. A tag that is such a name keeps it."""
    tags, reserved = list(tags), {"d", *FUNCTIONS}
    names: list[str] = []
    for tag in tags:
        stem = re.sub(r"\W+", "_", tag, flags=re.ASCII).strip("_")
        name = stem = stem if stem[:1].isalpha() else f"x{stem}"
        count = 1
        while name in names or name in reserved or (name != tag and name in tags):
            count += 1
            name = f"{stem}_{count}"
        names.append(name)
    return names


def variable_line(variable: Variable) -> str:
    """Its entry under [variables], without the keys that are at their defaults."""
    share = variable.relative_sigma
    limits = [
        limit for limit in (f"{100 * variable.gain_accuracy:g}%", variable.offset_accuracy) if limit not in ("0%", 0)
    ]
    keys: dict[str, Any] = {
        "tag": None if variable.tag == variable.name else variable.tag,
        "measured": None if variable.measured else False,
        "sigma": variable.sigma if share is None else f"{100 * share:g}%",
        "unit": variable.unit or None,
        "min": variable.min if math.isfinite(variable.min) else None,
        "max": variable.max if math.isfinite(variable.max) else None,
        "nominal": variable.nominal,
        "sampling": None if variable.sampling == "instant" else variable.sampling,
        "accuracy": limits[0] if len(limits) == 1 else limits or None,
    }
    given = ", ".join(f"{key} = {tomlkit.item(value).as_string()}" for key, value in keys.items() if value is not None)
    return f"{variable.name} = {{ {given} }}" if given else f"{variable.name} = {{}}"


def with_values(text: str, values: Mapping[str, float], remarks: Mapping[str, str]) -> str:
    """`text` with new values for some parameters, and a remark after each one's comment. The rest stays as it is."""
    document = tomlkit.parse(text)
    parameters: Any = document["parameters"]
    _write_out_parameters(parameters, write_out(parse_tables(text, "the model")), values)
    for name, value in values.items():
        entry, key = (parameters[name], "value") if isinstance(parameters[name], dict) else (parameters, name)
        entry[key] = _NUMBER.sub(repr(value), entry[key]) if isinstance(entry[key], str) else value  # keeps a unit
        if isinstance(parameters, Table) and hasattr(parameters[name], "trivia"):
            trivia = parameters[name].trivia
            trivia.comment = f"{_OUR_REMARK.sub('', trivia.comment) or '#'} (fitted{remarks[name]})"
            trivia.comment_ws = trivia.comment_ws or "  "
    return tomlkit.dumps(document)


def written_out(text: str, source: str) -> str:
    """A model file with each entry that a list stands for, and with no comments."""
    document = tomlkit.document()
    for section, content in write_out(parse_tables(text, source)).tables.items():
        is_table = isinstance(content, dict)
        document[section] = {key: _inline(entry) for key, entry in content.items()} if is_table else content
    return tomlkit.dumps(document)


def _write_out_parameters(parameters: Any, whole: WrittenOut, names: Iterable[str]) -> None:
    """Parameters that share a key with a list in it each get their own, so that they can differ."""
    origins = {name: origin.key for (section, name), origin in whole.origins.items() if section == "parameters"}
    keys = {origins[name] for name in names if name in origins}
    for name, key in origins.items():
        if key in keys:
            parameters.pop(key, None)
            parameters[name] = _inline(whole.tables["parameters"][name])


def _inline(entry: Any) -> Any:
    if not isinstance(entry, dict):
        return entry
    table = tomlkit.inline_table()
    table.update(entry)
    return table


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    if not text:
        raise OptionError(
            "Only a model loaded from a file can be saved. Give other starting values as fit={name: value}."
        )
    if str(path) == "-":
        with standard_output() as file:
            file.write(text)
        return
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8")
