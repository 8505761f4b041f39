"""Run what a manifest still has to do, and gather the results."""

from collections.abc import Callable

import pandas as pd

from lddr import __version__
from lddr.api.findings import EVENT_COLUMNS
from lddr.io.atomic import remove_drafts, together
from lddr.io.outputs import check_outputs
from lddr.io.writing import write_table
from lddr.tools.fleet.cluster import on_cluster
from lddr.tools.fleet.manifest import Manifest
from lddr.tools.fleet.records import Record, fingerprint, finished, perform


def run_fleet(
    manifest: Manifest,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    serial: bool = False,
    force: bool = False,
    show: Callable[[float], None] = lambda finished: None,
) -> dict[str, Record]:
    """Every task's record by name, in the manifest's order. `faults.csv` and `jobs.csv` list them too."""
    tasks, faults_path, jobs_path = manifest.tasks, manifest.output / "faults.csv", manifest.output / "jobs.csv"
    inputs = {str(manifest.path), *(path for task in tasks for path in task.job.inputs)}
    check_outputs([faults_path, jobs_path, *(path for task in tasks for path in task.job.outputs)], inputs)
    manifest.output.mkdir(parents=True, exist_ok=True)

    work = [(task, fingerprint(task)) for task in tasks]
    records = {task.name: record for task, mark in work if not force and (record := finished(task, mark))}
    work = [(task, mark) for task, mark in work if task.name not in records]
    here = ((task, perform(task, mark, __version__)) for task, mark in work)
    for task, record in here if serial or not work else on_cluster(work, scheduler, workers):
        records[task.name] = record
        remove_drafts(task.folder)  # a worker that was killed could not
        show(len(records))

    records = {task.name: records[task.name] for task in tasks}
    faults = [{"job": name} | fault for name, record in records.items() for fault in record.faults]
    jobs = [
        (
            task.name,
            task.job.data,
            record.status,
            record.rows,
            len(record.faults),
            record.error,
            " ".join(record.warnings),
        )
        for task, record in zip(tasks, records.values(), strict=True)
    ]
    job_columns = ["job", "data", "status", "rows", "faults", "error", "warnings"]
    with together():
        write_table(pd.DataFrame(faults, columns=["job", *EVENT_COLUMNS, "description"], dtype=object), faults_path)
        write_table(pd.DataFrame(jobs, columns=job_columns), jobs_path)
    return records
