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


def _heading(findings: "Findings") -> str:
    from lddr.faults.quantities import counted, moment

    model = findings.model
    span = " to ".join(dict.fromkeys(moment(label, model) for label in (findings.first, findings.last)))
    return f"{model.name or model.source}: {counted(findings.rows, 'row')}, {span}, method {findings.method}."


def _missing(findings: "Findings") -> list[str]:
    from lddr.faults.quantities import percent

    counts = [f"{tag} {count:,} ({percent(count / findings.rows)})" for tag, count in findings.missing.most_common()]
    return [f"Missing readings: {listing(counts, 20)}."] if counts else []


def _faults(findings: "Findings") -> list[str]:
    from lddr.faults.quantities import counted

    if not findings.faults:
        return ["No fault found." if findings.tested else "Not tested for faults: this method and model allow no test."]
    active = sum(fault.end is None for fault in findings.faults)
    # What still lasts needs a decision, so it comes first.
    ordered = sorted(zip(findings.faults, findings.sentences(), strict=True), key=lambda pair: pair[0].end is not None)
    lines = [f"{number:3}. {sentence}" for number, (_, sentence) in enumerate(ordered[:MOST_FAULTS], 1)]
    more = [f"     And {len(ordered) - MOST_FAULTS:,} more; --events FILE lists all."] * (len(ordered) > MOST_FAULTS)
    return [f"{counted(len(ordered), 'fault')} found, {active:,} still active:", *lines, *more]
