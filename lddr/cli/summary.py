"""The few lines that tell an engineer what a run found."""

from textwrap import wrap

import pandas as pd

from lddr.api.findings import Findings
from lddr.diagnosis.quantities import counted, moment, percent
from lddr.errors import listing
from lddr.report.statement import REMARKS, SHEET_HEADER, UNACCOUNTED, result_lines, sheet_lines
from lddr.report.timeline import typed
from lddr.tools.text import aligned
from lddr.wording.faults import describe, grouped, recurrence
from lddr.wording.findings import describe_finding, finding_advice
from lddr.wording.known import how_to_settle

MOST_FAULTS = 20
_MOST_ADVISED = 3


def summary(findings: Findings) -> list[str]:
    """The run, the model's mistakes, the missing readings and the faults. Warnings are told apart."""
    parts = _mistakes(findings), _missing(findings), _faults(findings), findings.verdict()
    return [_heading(findings), *(line for part in parts for line in part)]


def balance_sheet(findings: Findings) -> list[str]:
    """Of the whole record, with its results."""
    if not findings.statement:
        return []
    whole = findings.statement.whole
    cells = [[*line.cells, line.note] for line in sheet_lines(whole)]
    columns = zip([*SHEET_HEADER, ""], *cells[:MOST_FAULTS], strict=True)
    used = [column for column in columns if column[0] != UNACCOUNTED or any(column[1:])]
    lines = aligned([list(row) for row in zip(*used, strict=True)]) if cells else []
    more = [f"And {counted(len(cells) - MOST_FAULTS, 'more balance')}."] * (len(cells) > MOST_FAULTS)
    remarks = [f"{note.capitalize()}: {text}." for note, text in REMARKS.items() if any(note in row for row in cells)]
    return ["", "Balance sheet of the whole record, with 95% margins:", *lines, *more, *remarks, *result_lines(whole)]


def _heading(findings: Findings) -> str:
    model = findings.model
    span = " to ".join(dict.fromkeys(moment(label, model) for label in (findings.first, findings.last)))
    return f"{model.name or model.source}: {counted(findings.rows, 'row')}, {span}, method {findings.method}."


def _mistakes(findings: Findings) -> list[str]:
    found, model = findings.model_findings, findings.model
    lines = [f"  - {describe_finding(one, model)} {finding_advice(one, model)}" for one in found[:MOST_FAULTS]]
    if len(found) > MOST_FAULTS:
        lines.append(f"    And {listing(one.balance for one in found[MOST_FAULTS:])}.")
    return [f"{findings.judged().on_model().point[:-1]}:", *lines] if found else []


def _missing(findings: Findings) -> list[str]:
    counts = [f"{tag} {count:,} ({percent(count / findings.rows)})" for tag, count in findings.missing.most_common()]
    return [f"Missing readings: {listing(counts, 20)}."] if counts else []


def _faults(findings: Findings) -> list[str]:
    if not findings.faults:
        return []
    model, now = findings.model, typed(pd.Index([findings.last]))[0]
    groups = grouped(findings.faults, model, now)
    lines = [
        f"{number:3}. {describe(first, model, now)}" + (f" {recurrence(others, model, now)}." if others else "")
        for number, (first, *others) in enumerate(groups[:MOST_FAULTS], 1)
    ]
    if len(groups) > MOST_FAULTS:
        lines.append(f"     And {sum(map(len, groups[MOST_FAULTS:])):,} more; --events FILE lists all.")
    return [f"{findings.judged().tally()}:", *lines]


def what_to_add(findings: Findings) -> list[str]:
    """For the first of the faults that have several suspects. These lines are not to be wrapped."""
    model, now = findings.model, typed(pd.Index([findings.last]))[0]
    advised = [
        (n, how_to_settle(first, model)) for n, (first, *_) in enumerate(grouped(findings.faults, model, now), 1)
    ]
    blocks = [
        ["", *wrap(f"Fault {n} has several suspects. {lines[0]}", 100), *lines[1:]] for n, lines in advised if lines
    ]
    return [line for block in blocks[:_MOST_ADVISED] for line in block]
