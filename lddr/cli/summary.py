"""The few lines that tell an engineer what a run found."""

import shutil
import sys
import textwrap
from typing import IO, TYPE_CHECKING

from lddr.errors import listing

if TYPE_CHECKING:
    from lddr.api.findings import Findings
    from lddr.api.result import Result

MOST_FAULTS = 20


def print_summary(result: "Result", file: IO[str] | None = None) -> None:
    """Print the faults and the missing readings, by default on standard output. `reconcile` gave the warnings."""
    from lddr.api.findings import Findings

    print_findings(Findings(result.model, result.method).add(result), file)


def print_findings(findings: "Findings", file: IO[str] | None = None) -> None:
    file = file or sys.stdout
    for line in [_heading(findings), *_missing(findings), *_faults(findings)]:
        if file.isatty():
            line = textwrap.fill(line, shutil.get_terminal_size().columns - 1, subsequent_indent="     ")
        print(line, file=file)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _heading(findings: "Findings") -> str:
    span = f", from {findings.first} to {findings.last}," if findings.rows > 1 else ""
    plant = findings.model.name or findings.model.source
    return f"Reconciled {counted(findings.rows, 'row')} of {plant}{span} with the method {findings.method}."


def _missing(findings: "Findings") -> list[str]:
    counts = [f"{tag} {count:,} ({100 * count / findings.rows:.3g}%)" for tag, count in findings.missing.most_common()]
    return [f"Missing readings: {listing(counts, 20)}."] if counts else []


def _faults(findings: "Findings") -> list[str]:
    if not findings.faults:
        return ["No fault found."]
    active = sum(fault.end is None for fault in findings.faults)
    # What still lasts needs a decision, so it comes first.
    ordered = sorted(zip(findings.faults, findings.sentences(), strict=True), key=lambda pair: pair[0].end is not None)
    lines = [f"{number:3}. {sentence}" for number, (_, sentence) in enumerate(ordered[:MOST_FAULTS], 1)]
    more = [f"     And {len(ordered) - MOST_FAULTS:,} more; --events FILE lists all."] * (len(ordered) > MOST_FAULTS)
    return [f"{counted(len(ordered), 'fault')} found, {active:,} still active:", *lines, *more]
