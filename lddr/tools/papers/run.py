"""Run the published cases, and set their figures beside ours."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import pandas as pd

from lddr.arguments import whole_number
from lddr.diagnosis.quantities import number
from lddr.errors import OptionError, nearest
from lddr.report.papers import Part, write_papers
from lddr.tools.papers import nddr_cases, wavelet_cases
from lddr.tools.papers.case import Case, Figure
from lddr.tools.text import aligned

CASES: dict[str, Callable[[range], Case]] = {
    "heavisine": wavelet_cases.heavisine,
    "four-tank": wavelet_cases.four_tanks,
    "faults": wavelet_cases.faults,
    "nddr": nddr_cases.nddr,
    "anddr": nddr_cases.anddr,
    "robust-nddr": nddr_cases.robust_nddr,
    "separator": nddr_cases.separator,
}
_HEADER = ["Figure", "Published", "Ours", "Gap", "Scatter", "Verdict"]


@dataclass(frozen=True, repr=False, eq=False)
class Reproduction:
    cases: dict[str, Case]
    runs: int

    @property
    def table(self) -> pd.DataFrame:
        rows = [(name, f.quantity, *_numbers(f), f.verdict) for name, case in self.cases.items() for f in case.figures]
        return pd.DataFrame(rows, columns=["case", *map(str.lower, _HEADER)]).set_index("case")

    def __repr__(self) -> str:
        parts = ["\n".join([case.title, case.set_up, "", *aligned(_cells(case))]) for case in self.cases.values()]
        return "\n\n".join([*parts, "\n".join(self._summary())])

    def report(self, path: str | os.PathLike[str]) -> None:
        parts = {name: Part(case.title, case.set_up, _cells(case), case.plots) for name, case in self.cases.items()}
        write_papers(path, self._summary(), parts)

    def _summary(self) -> list[str]:
        counts = Counter(figure.verdict for case in self.cases.values() for figure in case.figures if figure.verdict)
        return [
            f"Of {counts.total()} published figures, {counts['agrees']} agree. Ours is better in "
            f"{counts['ours is better']}, and worse in {counts['ours is worse']}.",
            f"Ours is the mean of {self.runs} runs, the gap is ours less the published, and the scatter is the "
            "standard deviation of one run.",
            "A published figure is one run, so it agrees if the gap is within twice the scatter.",
        ]


def reproduce(
    names: Iterable[str], runs: int, seed: int, progress: Callable[[float], None] = lambda done: None
) -> Reproduction:
    """Each of the named cases, or else all, on `runs` seeds from `seed` on."""
    seeds = range(whole_number("seed", seed, 0), seed + whole_number("runs", runs, 2, 1000))
    names = list(dict.fromkeys(names or CASES))
    if unknown := [name for name in names if name not in CASES]:
        raise OptionError(f"There is no case {unknown[0]!r}.{nearest(unknown[0], CASES)} Use {', '.join(CASES)}.")
    cases: dict[str, Case] = {}
    for name in names:
        progress(len(cases) / len(names))
        cases[name] = CASES[name](seeds)
    return Reproduction(cases, runs)


def _numbers(figure: Figure) -> tuple[float, ...]:
    return figure.published, figure.ours, figure.ours - figure.published, figure.scatter


def _cells(case: Case) -> list[list[str]]:
    def cell(value: float, digits: int) -> str:
        return "-" if math.isnan(value) else number(value, max(digits, len(f"{abs(value):.0f}")))

    return [_HEADER, *([f.quantity, *map(cell, _numbers(f), (4, 3, 2, 2)), f.verdict] for f in case.figures)]
