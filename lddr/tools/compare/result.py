"""What comparing methods gives back."""

import math
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from lddr.api.result import Result
from lddr.diagnosis.quantities import counted, number
from lddr.model.plant import Model
from lddr.report.comparison import Tables, plot_variable, write_comparison
from lddr.tools.compare.scoreboard import READINGS, ranked_by
from lddr.tools.text import aligned

_MOST_PRINTED = 30  # variables


class Measure(NamedTuple):
    heading: str
    style: str
    meaning: str


MEASURES = {
    "noise_removed": Measure("Noise removed", "{:.0f}%", "the share of the readings' rms error that is gone."),
    "error": Measure("Error", "{:.2f}", "the typical distance from the truth, in sigmas. Lower is better."),
    "coverage": Measure("In band", "{:.0f}%", "the share of the true values that lie in the 95% band."),
    "held_out": Measure("Held out", "{:.2f}", "the typical miss on sound readings hidden from the method. 1 is best."),
    "imbalance": Measure("Imbalance", "{:.2f}", "how far the balances are from closing. Noise alone makes 1."),
    "white": Measure("White", "{:.0f}%", "the share of sensors whose adjustments show no pattern. Lag lowers it."),
    "blank": Measure("Blank", "{:.1f}%", "the share of the values that are missing. They are not scored."),
    "faults": Measure("Faults", "{:.0f}", "how many the method named, if it looks for them."),
    "ms_a_row": Measure("ms a row", "{:.3f}", "processor time, without setting up."),
}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """`table` has a row for each method, best first, and one for the raw readings.

    `errors` (rms, in each variable's own unit) and `noise_removed` (percent) have a column for each variable, and
    are None without the truth. `results`, `failures`, `left_out` and `linearised_at` are by method.
    """

    table: pd.DataFrame
    errors: pd.DataFrame | None
    noise_removed: pd.DataFrame | None
    results: dict[str, Result]
    failures: dict[str, str]
    truth: pd.DataFrame | None
    warnings: list[str]
    model: Model
    left_out: dict[str, str] = field(default_factory=dict)
    linearised_at: dict[str, pd.Series] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = [self._subject(), "", *aligned(self._cells()), "", *self._legend()]
        if remarks := self._remarks():
            lines += ["", *remarks]
        for title, cells in self._by_variable().items():
            more = len(cells) - 1 - _MOST_PRINTED
            lines += ["", f"{title}:", *aligned(cells[: 1 + _MOST_PRINTED])]
            if more > 0:
                lines.append(f"and {more} more variables")
        if self.failures:
            lines += ["", f"Failed: {', '.join(self.failures)}."]
        return "\n".join(lines)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the tables and plots as one HTML file that works offline."""
        scores = {MEASURES[name].heading: self.table[name] for name in self._charted()}
        tables = Tables(self._cells(), [*self._legend(), *self._remarks()], self._by_variable(), pd.DataFrame(scores))
        write_comparison(path, self._subject(), tables, self.results, self.truth, self.warnings)

    def plot(self, variable: str) -> Any:
        """A plotly figure of one variable's readings, truth and estimates."""
        return plot_variable(variable, self.results, self.truth)

    def _subject(self) -> str:
        rows = len(next(iter(self.results.values())).estimates)
        ranking = MEASURES[ranked_by(self.table)].heading.lower()
        size = f"{counted(len(self.results), 'method')} on {counted(rows, 'row')}"
        return f"{self.model.name or self.model.source}: {size}, best first by {ranking}"

    def _shown(self) -> list[str]:
        methods = self.table.drop(READINGS)
        return [name for name in methods if methods[name].notna().any() and (name != "blank" or methods[name].any())]

    def _charted(self) -> list[str]:
        return [name for name in ("error", "held_out", "imbalance", "ms_a_row") if name in self._shown()]

    def _cells(self) -> list[list[str]]:
        names = self._shown()
        rows = [
            [str(label), *(_cell(row[n], MEASURES[n].style) for n in names)] for label, row in self.table.iterrows()
        ]
        return [["Method", *(MEASURES[name].heading for name in names)], *rows]

    def _legend(self) -> list[str]:
        lines = [f"{MEASURES[name].heading}: {MEASURES[name].meaning}" for name in self._shown()]
        limit = "Without the truth, no score can tell whether a method has corrected a meter's bias rightly."
        return lines if ranked_by(self.table) == "error" else [*lines, limit]

    def _remarks(self) -> list[str]:
        """Where the model was linearised and what was left out, each said once for all the methods that share it."""
        sharers: dict[str, list[str]] = {}
        for label, point in self.linearised_at.items():
            values = ", ".join(f"{name} = {number(value, 5)}" for name, value in point.head(_MOST_PRINTED).items())
            more = ", …" if len(point) > _MOST_PRINTED else ""
            sharers.setdefault(f"linearised at {values}{more}, and sampled exactly", []).append(label)
        for label, why in self.left_out.items():
            sharers.setdefault(f"left out, as {why}", []).append(label)
        return [f"{', '.join(labels)}: {remark}." for remark, labels in sharers.items()]

    def _by_variable(self) -> dict[str, list[list[str]]]:
        if self.errors is None or self.noise_removed is None:
            return {}
        tables = {"Rms error": (self.errors.T, ""), "Noise removed": (self.noise_removed.T, "{:.0f}%")}
        return {
            title: [["Variable", *table], *([str(at), *(_cell(x, style) for x in row)] for at, row in table.iterrows())]
            for title, (table, style) in tables.items()
        }


def _cell(value: float, style: str) -> str:
    return "-" if math.isnan(value) else style.format(value) if style else number(value)
