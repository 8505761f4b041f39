"""Do one task, and keep the record by which a later run knows that it is done."""

import hashlib
import json
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from lddr import __version__
from lddr.api.files import reconcile_file
from lddr.errors import LddrError
from lddr.io.atomic import atomic_path
from lddr.io.database import is_database
from lddr.io.writing import plain_rows
from lddr.tools.fleet.manifest import Task

FORMAT_VERSION = 1
_FILE = "record.json"


@dataclass(frozen=True)
class Record:
    status: Literal["done", "skipped", "failed"]
    error: str = ""
    rows: int = 0
    faults: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fingerprint: str = ""
    sizes: dict[str, int] = field(default_factory=dict)  # of the outputs, by name
    model_findings: list[str] = field(default_factory=list)  # in words


def fingerprint(task: Task) -> str:
    """Changes with anything that could change the results, but not when the files move together."""
    job = task.job
    settings = asdict(job) | {key: _digest(getattr(job, key)) for key in ("model", "data")}
    settings |= {key: Path(getattr(job, key) or "").name for key in ("output", "events", "tests", "report", "totals")}
    for key in ("totals", "period", "period_start") if not job.totals else ():  # so that older records still match
        del settings[key]
    for key in ("more_data", "tickets"):
        del settings[key]
        if files := getattr(job, key):
            settings[key] = [(_digest(each.path), each.reading) for each in files]
    return hashlib.sha256(json.dumps([__version__, settings], sort_keys=True, default=str).encode()).hexdigest()


def finished(task: Task, fingerprint: str) -> Record | None:
    """The record of an earlier run, if it did this very task and its outputs are still there."""
    if any(map(is_database, task.job.inputs)):  # nothing tells whether its rows have changed
        return None
    try:
        stored = json.loads((task.folder / _FILE).read_text(encoding="utf-8"))
        record = Record(**stored["record"])
        holds = (stored["format"], record.fingerprint, record.sizes) == (FORMAT_VERSION, fingerprint, _sizes(task))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return replace(record, status="skipped") if holds else None


def perform(task: Task, fingerprint: str, version: str) -> Record:
    """Runs on a worker. It may be stopped at any point and run again, since the record is written last."""
    if version != __version__:
        return Record("failed", f"The worker has lddr {__version__}, not {version}. Install one version on all.")
    try:
        task.folder.mkdir(parents=True, exist_ok=True)
        (task.folder / _FILE).unlink(missing_ok=True)
        findings = reconcile_file(task.job)
        events = findings.events()
        faults = [dict(zip(events.columns, row, strict=True)) for row in plain_rows(events)]
        mistakes = findings.model_sentences()
        record = Record(
            "done", "", findings.rows, faults, mistakes + findings.warnings, fingerprint, _sizes(task), mistakes
        )
        with atomic_path(task.folder / _FILE) as draft:
            draft.write_text(json.dumps({"format": FORMAT_VERSION, "record": asdict(record)}, indent=1), "utf-8")
    except (LddrError, OSError) as error:
        return Record("failed", str(error))
    except Exception as error:  # whatever goes wrong with one file, the others go on
        return Record("failed", f"Unexpected {error!r}. Run lddr reconcile on this file to see where.")
    return record


def _sizes(task: Task) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in map(Path, task.job.outputs)}


def _digest(path: str) -> str:
    """A built-in plant, or a file that cannot be read, stands for itself."""
    try:
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return path
