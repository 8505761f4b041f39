"""What is worth telling about a run, gathered block by block in constant memory."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from lddr.api.result import Result
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.model.plant import Model
from lddr.report.reconciled import Statement
from lddr.report.tallies import LimitTally
from lddr.wording.faults import describe
from lddr.wording.findings import describe_finding
from lddr.wording.verdict import Verdict

EVENT_COLUMNS = ["id", "kind", "location", "start", "detected", "end", "size", "size_std", "alternatives"]


@dataclass
class Findings:
    model: Model
    method: str
    rows: int = 0
    first: Any = None
    last: Any = None
    missing: Counter[str] = field(default_factory=Counter)  # readings, by tag
    limits: LimitTally = field(default_factory=lambda: LimitTally([]))
    faults: list[Fault] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    model_findings: list[ModelFinding] = field(default_factory=list)
    untested_balances: list[str] = field(default_factory=list)
    statement: Statement | None = None  # the totals, if an output needed them

    def add(self, result: Result) -> "Findings":
        """Take in the result of the next block of rows."""
        index = result.estimates.index
        blank = np.isnan(result.readings.to_numpy()).sum(axis=0).tolist()
        for variable, count in zip(self.model.variables, blank, strict=True):
            count -= variable.sampling == "total" and not self.rows  # a counter's first reading gives no rate
            is_held_switch = variable.sigma == 0 and variable.sampling == "held"  # it is sent only when it changes
            if variable.measured and not is_held_switch and count:
                self.missing[variable.tag] += count
        self.first, self.last = self.first if self.rows else index[0], index[-1]
        self.limits = self.limits if self.rows else LimitTally(list(result.tests.columns))
        self.limits.add(np.abs(result.tests.to_numpy(float).T))
        self.rows += len(index)
        self.method, self.faults, self.warnings = result.method, result.faults, result.warnings
        self.model_findings, self.untested_balances = result.model_findings, result.untested_balances
        return self

    def model_sentences(self) -> list[str]:
        """Each model finding in plain words."""
        return [describe_finding(finding, self.model) for finding in self.model_findings]

    def judged(self) -> Verdict:
        verdict = self.limits.verdict(self.model, self.method, self.faults, self.model_findings, self.untested_balances)
        return replace(verdict, loose_ends=self.statement.loose_ends() if self.statement else ())

    def verdict(self) -> list[str]:
        """The all-clear, or what stands in its way."""
        return self.judged().lines()

    def sentences(self) -> list[str]:
        """Each fault in plain words."""
        return [describe(fault, self.model, self.last) for fault in self.faults]

    def events(self) -> pd.DataFrame:
        """One row a fault."""
        table = pd.DataFrame({name: [getattr(fault, name) for fault in self.faults] for name in EVENT_COLUMNS})
        table["alternatives"] = [alternatives_cell(fault.alternatives) for fault in self.faults]
        return table.assign(description=self.sentences())


def alternatives_cell(alternatives: Iterable[tuple[str, str]]) -> str:
    """As a table of events holds them: "bias q1; leak tank1"."""
    return "; ".join(map(" ".join, alternatives))
