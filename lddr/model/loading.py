"""Read a model from a TOML file, from its text, or by a built-in plant's name."""

import os
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

from pydantic import ValidationError

from lddr.errors import ModelError, nearest
from lddr.model.building import build_model, refusal
from lddr.model.lists import write_out
from lddr.model.plant import Model
from lddr.model.schema import FORMAT_VERSION, ModelFile, describe
from lddr.model.toml_file import parse_tables, read_text

ModelSource = Model | str | os.PathLike[str]


def load_model(source: ModelSource) -> Model:
    """Load a model file, or a built-in plant: "four-tank", "cstr", "jcstr" or "separator"."""
    if isinstance(source, Model):
        return source
    path, plants = Path(source), built_in_plants()
    if isinstance(source, str) and source in plants and not path.is_file():
        return parse_model(plants[source].read_text(encoding="utf-8"), source)
    if not os.path.lexists(path):
        known = [*plants, *(other.name for other in path.parent.glob("*.toml"))]
        raise ModelError(
            f"{path}: no such model file.{nearest(path.name, known)} The built-in plants are {', '.join(plants)}."
        )
    return parse_model(read_text(path), str(path))


def parse_model(text: str, source: str = "the model") -> Model:
    tables = parse_tables(text, source)
    if tables.get("format", FORMAT_VERSION) != FORMAT_VERSION:
        raise ModelError(f"{source}: format: this lddr reads format {FORMAT_VERSION} only. Upgrade lddr.")
    written_out = write_out(tables)
    if written_out.mistakes:
        raise refusal(source, written_out.mistakes)
    try:
        file = ModelFile.model_validate(written_out.tables)
    except ValidationError as error:
        raise refusal(source, written_out.as_written(describe(error))) from None
    model, mistakes = build_model(file, text, source)
    if mistakes:
        raise refusal(source, written_out.as_written(mistakes))
    return model


def built_in_plants() -> dict[str, Traversable]:
    found = (file for file in files("lddr.systems").iterdir() if file.name.endswith(".toml"))
    return {file.name.removesuffix(".toml").replace("_", "-"): file for file in sorted(found, key=str)}
