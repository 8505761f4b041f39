"""The report on a reconciliation, from a whole result or block by block."""

import math
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import PurePath

from lddr.diagnosis.quantities import counted, moment
from lddr.errors import DataError
from lddr.report.charts import tests_section, variables_section
from lddr.report.diagram import diagram
from lddr.report.digest import Digest, Value
from lddr.report.evidence import evidence_section, fault_chart
from lddr.report.findings import findings, meter_note, soundness
from lddr.report.marks import Marks
from lddr.report.meters import meters_section
from lddr.report.reconciled import Reconciled, Statement
from lddr.report.shell import Section, write_page
from lddr.report.statement import balance_section


def write_report(result: Reconciled, path: str | os.PathLike[str], statement: Statement | None = None) -> None:
    report = Report()
    report.add(result)
    report.write(path, result.readings.attrs.get("source", ""), result.readings.attrs.get("notes", ()), statement)


class Report:
    """Give it each block's result in turn. Its memory stays flat, and the page is that of one large block."""

    def __init__(self) -> None:
        self._digest: Digest | None = None

    def add(self, result: Reconciled) -> None:
        """The faults and warnings of the latest block stand for the whole record."""
        if self._digest is None:
            self._digest = Digest(result)
        else:
            self._digest.add(result)

    def write(
        self,
        path: str | os.PathLike[str],
        source: str = "",
        notes: Iterable[str] = (),
        statement: Statement | None = None,
    ) -> None:
        """`source` is the file that the readings came from, and `notes` are what its reader had to say."""
        digest = self._digest
        if digest is None:
            raise DataError(f"{path}: there are no rows to report on.")
        model, marks = digest.model, Marks(digest.faults, digest.model)
        flows = (
            (
                {name: Value(math.nan, mean, 0) for name, mean in statement.whole.means.iloc[0].items()},
                "mean over the record",
            )
            if statement
            else (digest.latest, "value in the last row")
        )
        verdict = replace(digest.verdict(), loose_ends=statement.loose_ends() if statement else ())
        picture = partial(fault_chart, statement=statement, digest=digest, marks=marks)
        sections = [
            Section("Model", soundness(verdict)),
            Section(
                "Findings", findings(verdict, digest, list(notes), picture, partial(meter_note, statement=statement))
            ),
            *([Section("Balance sheet", balance_section(statement))] if statement else ()),
            Section("Meters", meters_section(statement.ranking(digest.faults) if statement else None, digest, marks)),
            *([Section("Evidence", evidence_section(statement, digest, marks))] if statement else ()),
            Section("Plant", diagram(model, marks, *flows)),
            Section("Variables", variables_section(digest, marks)),
            Section("Tests", tests_section(digest, marks)),
        ]
        title = f"{model.name}: reconciliation report" if model.name else "Reconciliation report"
        write_page(path, title, _subtitle(digest, source), sections)


def _subtitle(digest: Digest, source: str) -> str:
    model, timeline = digest.model, digest.timeline
    parts = (
        " to ".join(dict.fromkeys(moment(label, model) for label in (timeline.first, timeline.last))),
        counted(digest.rows, "row") + (f" of {PurePath(source).name}" if source else ""),
        counted(int(model.measured.sum()), "sensor"),
        counted(len(model.balances), "balance"),
        f"lddr, method {digest.method}",
    )
    return " · ".join(parts)
