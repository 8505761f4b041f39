"""The manifest: which files to reconcile with which models."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError, model_validator

from lddr.api.files import FileJob
from lddr.api.inputs import Further
from lddr.errors import ModelError, OptionError
from lddr.io.database import Database, database_file, is_database
from lddr.io.options import table_options
from lddr.model.building import refusal
from lddr.model.loading import built_in_plants
from lddr.model.schema import StrictTable, describe
from lddr.model.toml_file import parse_tables, read_text

FORMAT_VERSION = 1


class Settings(StrictTable):
    model: str = ""
    method: str = "auto"
    smooth: bool = False
    out_of_service: list[str] = Field(default_factory=list)
    options: dict[str, Any] = Field(default_factory=dict)
    reading: dict[str, Any] = Field(default_factory=dict)
    estimates: Literal["csv", "parquet", "xlsx", "none"] = "csv"
    report: bool = False
    totals: bool = False
    period: str = ""
    period_start: str = ""


class FileEntry(StrictTable):
    path: Annotated[str, Field(min_length=1)]
    reading: dict[str, Any] = Field(default_factory=dict)


class JobEntry(Settings):
    data: Annotated[str, Field(min_length=1)]
    name: str = ""
    more_data: list[FileEntry] = Field(default_factory=list)
    tickets: list[FileEntry] = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _with_files_as_tables(cls, given: Any) -> Any:
        """`data` may be a list, whose first file gives the rows. Any other file is a path, or a table with one."""
        if not isinstance(given, dict):
            return given
        given = dict(given)
        if isinstance(given.get("data"), list) and given["data"]:
            given["data"], *given["more_data"] = given["data"]
        for key in given.keys() & {"more_data", "tickets"}:
            files = given[key] if isinstance(given[key], list) else [given[key]]
            given[key] = [{"path": each} if isinstance(each, str) else each for each in files]
        return given


class ManifestFile(StrictTable):
    format: int = FORMAT_VERSION
    output: str = "results"
    defaults: Settings = Settings()
    jobs: Annotated[list[JobEntry], Field(min_length=1)]


@dataclass(frozen=True)
class Task:
    """One file's job, with the folder that holds all that it writes."""

    name: str
    folder: Path
    job: FileJob


@dataclass(frozen=True)
class Manifest:
    path: Path
    output: Path
    tasks: list[Task]


def load_manifest(path: str | os.PathLike[str], output: str | None = None) -> Manifest:
    """Its paths start from its own folder. They are made absolute, since workers start elsewhere."""
    file, home = _parsed(Path(path)), Path(path).absolute().parent
    folder = Path(output).absolute() if output else home / file.output
    tasks: dict[str, Task] = {}
    for number, given in enumerate(file.jobs):
        entry, place = _with_defaults(given, file.defaults), f"{path}: jobs.{number}"
        if not entry.model:
            raise OptionError(f'{place}.model: is missing. Add model = "plant.toml", here or under [defaults].')
        try:
            query = table_options(entry.reading).query
            for further in (*entry.more_data, *entry.tickets):
                table_options(further.reading)
        except OptionError as error:
            raise OptionError(f"{place}.reading: {error}") from None
        for name, data in _table(entry, query, home) if is_database(entry.data) else _files(entry, home, folder):
            if name.casefold() in tasks:
                raise OptionError(f"{place}: its results would go to {name!r}, as another job's do. Give it a name.")
            tasks[name.casefold()] = Task(name, folder / name, _job(entry, data, home, folder / name))
    return Manifest(Path(path), folder, list(tasks.values()))


def _parsed(path: Path) -> ManifestFile:
    try:
        tables = parse_tables(read_text(path), str(path))
    except ModelError as error:
        raise OptionError(str(error)) from None
    if tables.get("format", FORMAT_VERSION) != FORMAT_VERSION:
        raise OptionError(f"{path}: format: this lddr reads format {FORMAT_VERSION} only. Upgrade lddr.")
    try:
        return ManifestFile.model_validate(tables)
    except ValidationError as error:
        mistakes = describe(error, ManifestFile, {"defaults": Settings, "jobs": JobEntry})
        raise OptionError(str(refusal(str(path), mistakes))) from None


def _with_defaults(entry: JobEntry, defaults: Settings) -> JobEntry:
    merged = {"options": defaults.options | entry.options, "reading": defaults.reading | entry.reading}
    return JobEntry.model_validate(defaults.model_dump() | entry.model_dump(exclude_unset=True) | merged)


def _table(entry: JobEntry, query: str | None, home: Path) -> list[tuple[str, str]]:
    """A database's job and its name."""
    return [(_folder_name(entry.name or Database(entry.data, query).table or "query"), _placed(entry.data, home))]


def _placed(source: str, home: Path) -> str:
    """An SQLite file's path starts from the manifest's folder, as others do."""
    if not is_database(source):
        return str(home / source)
    return source.replace(f":///{file}", f":///{home / file}", 1) if (file := database_file(source)) else source


def _files(entry: JobEntry, home: Path, output: Path) -> Iterator[tuple[str, Path]]:
    """Each file and its name. A pattern that matches nothing stays, to fail as any absent file does."""
    whole, found = home / entry.data, []
    if not whole.is_file():
        paths = (home / name for name in glob.glob(entry.data, root_dir=home, recursive=True))  # noqa: PTH207
        found = sorted(path for path in paths if path.is_file() and not _is_result(path, output))
    if not found:
        yield _folder_name(entry.name or whole.stem), whole
    parts = Path(entry.data).parts
    fixed = next((count for count, part in enumerate(parts) if glob.has_magic(part)), 0)
    for path in found:
        varying = path.relative_to(home.joinpath(*parts[:fixed])).with_suffix("").parts
        yield _folder_name("-".join(filter(None, [entry.name, *varying]))), path


def _is_result(path: Path, output: Path) -> bool:
    if path.parent == output:
        return path.name in ("faults.csv", "jobs.csv")
    return path.parent.parent == output and path.stem in ("estimates", "events", "report", "record", "totals")


def _folder_name(name: str) -> str:
    """One plain part of a path, whatever the manifest says."""
    return re.sub(r"[^\w -]", "_", name).strip()[:120] or "_"


def _job(entry: JobEntry, data: Path | str, home: Path, folder: Path) -> FileJob:
    is_built_in = entry.model in built_in_plants() and not (home / entry.model).is_file()
    return FileJob(
        model=entry.model if is_built_in else str(home / entry.model),
        data=str(data),
        output=None if entry.estimates == "none" else str(folder / f"estimates.{entry.estimates}"),
        events=str(folder / "events.csv"),
        report=str(folder / "report.html") if entry.report else None,
        method=entry.method,
        smooth=entry.smooth,
        out_of_service=entry.out_of_service,
        options=entry.options,
        reading=entry.reading,
        totals=str(folder / "totals.csv") if entry.totals or entry.period else None,
        period=entry.period or None,
        period_start=entry.period_start or None,
        more_data=[Further(_placed(each.path, home), each.reading) for each in entry.more_data],
        tickets=[Further(_placed(each.path, home), each.reading) for each in entry.tickets],
    )
