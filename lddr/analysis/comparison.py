"""What comparing methods gives back."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from lddr.analysis.adjustments import Adjustments
from lddr.analysis.record import Record
from lddr.analysis.scores import (
    coverage,
    imbalance_of_noise,
    imbalances,
    noise_removed,
    rms,
    sensor_noise,
    typical_size,
)
from lddr.analysis.text import aligned
from lddr.api.result import Result
from lddr.arrays import Bools
from lddr.faults.quantities import counted, number
from lddr.model.plant import Model

READINGS = "readings"  # the label of the raw readings, which are scored as a method is
_WARM_UP = 10  # rows that are not scored, where a record has at least five times as many
_WHITE = 0.01  # the least p-value of a white residual
_MOST_PRINTED = 30  # variables


class Measure(NamedTuple):
    heading: str
    style: str
    meaning: str


MEASURES = {
    "noise_removed": Measure(
        "Noise removed", "{:.0f}%", "of the rms error, by sensor. A step followed late costs much."
    ),
    "error": Measure("Error", "{:.2f}", "the typical error in sigmas, on which a few bad rows weigh less."),
    "coverage": Measure("In band", "{:.0f}%", "of the true values lie in the 95% band."),
    "held_out": Measure("Held out", "{:.2f}", "the error on hidden readings, in sigmas. Their own noise makes 1."),
    "imbalance": Measure("Imbalance", "{:.2f}", "how far the balances are from closing. Noise alone makes 1."),
    "white": Measure("White", "{:.0f}%", "of the sensors have white residuals (Ljung-Box, 1%). Lag lowers it."),
    "blank": Measure("Blank", "{:.1f}%", "of the values are missing, and are left out of the scores."),
    "faults": Measure("Faults", "{:.0f}", "how many the method named, if it looks for them."),
    "ms_a_row": Measure("ms a row", "{:.3f}", "processor time, without setting up."),
}


class Trial(NamedTuple):
    result: Result
    guesses: pd.DataFrame  # the estimates of a run from which some readings were hidden
    seconds: float  # a row


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """`table` has a row for each method, best first, and one for the raw readings.

    `errors` (rms, in each variable's own unit) and `noise_removed` (percent) have a column for each variable, and
    are None without the truth. `results` and `failures` are by method.
    """

    table: pd.DataFrame
    errors: pd.DataFrame | None
    noise_removed: pd.DataFrame | None
    results: dict[str, Result]
    failures: dict[str, str]
    truth: pd.DataFrame | None
    warnings: list[str]
    model: Model

    def __repr__(self) -> str:
        lines = [self._subject(), "", *aligned(self._cells()), "", *self._legend()]
        for title, cells in self._by_variable().items():
            more = len(cells) - 1 - _MOST_PRINTED
            lines += ["", f"{title}:", *aligned(cells[: 1 + _MOST_PRINTED])] + [f"and {more} more variables"] * (
                more > 0
            )
        return "\n".join(lines + ["", f"Failed: {', '.join(self.failures)}."] * bool(self.failures))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the tables and plots as one HTML file that works offline."""
        from lddr.report.comparison import Tables, write_comparison

        scores = {MEASURES[name].heading: self.table[name] for name in self._charted()}
        tables = Tables(self._cells(), self._legend(), self._by_variable(), pd.DataFrame(scores))
        write_comparison(path, self._subject(), tables, self.results, self.truth, self.warnings)

    def plot(self, variable: str) -> Any:
        """A plotly figure of one variable's readings, truth and estimates."""
        from lddr.report.comparison import plot_variable

        return plot_variable(variable, self.results, self.truth)

    def _subject(self) -> str:
        rows = len(next(iter(self.results.values())).estimates)
        ranking = MEASURES[_ranked_by(self.table)].heading.lower()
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
        return [f"{MEASURES[name].heading}: {MEASURES[name].meaning}" for name in self._shown()]

    def _by_variable(self) -> dict[str, list[list[str]]]:
        if self.errors is None or self.noise_removed is None:
            return {}
        tables = {"Rms error": (self.errors.T, ""), "Noise removed": (self.noise_removed.T, "{:.0f}%")}
        return {
            title: [["Variable", *table], *([str(at), *(_cell(x, style) for x in row)] for at, row in table.iterrows())]
            for title, (table, style) in tables.items()
        }


def score_trials(
    record: Record,
    trials: Mapping[str, Trial],
    hidden: Bools,
    truth: pd.DataFrame | None,
    failures: dict[str, str],
    notes: list[str],
) -> Comparison:
    rows = slice(_WARM_UP if len(record.times) >= 5 * _WARM_UP else 0, None)
    model, times, noise = record.model, record.times[rows], sensor_noise(record)
    readings = pd.DataFrame(record.readings, record.index, model.names).iloc[rows]
    estimates = {label: trial.result.estimates.iloc[rows] for label, trial in trials.items()} | {READINGS: readings}
    filled = readings
    for values in estimates.values():
        filled = filled.fillna(values)
    usual = imbalance_of_noise(model, times, filled.to_numpy(), noise)

    scores: dict[str, dict[str, float]] = {}
    for label, values in estimates.items():
        scores[label] = {"imbalance": (rms(imbalances(model, times, values.to_numpy())) / usual).mean()}
        scores[label]["blank"] = 100 * values.isna().to_numpy()[:, filled.notna().any()].mean()
    for label, trial in trials.items():
        # A method that cannot infer a hidden reading is taken to hold its last estimate.
        misses = (trial.guesses.ffill().iloc[rows] - readings).where(hidden[rows]) / noise
        scores[label] |= {"held_out": typical_size(misses), "ms_a_row": 1e3 * trial.seconds} | _diagnostics(
            trial.result
        )

    true = pd.DataFrame(index=readings.index) if truth is None else truth.iloc[rows].dropna(axis=1, how="all")
    errors = pd.DataFrame({label: rms(values[true.columns] - true) for label, values in estimates.items()}).T
    removed = pd.DataFrame({label: noise_removed(estimates[label], readings, true) for label in trials}).T
    removed = removed[true.columns].dropna(axis=1, how="all")
    for label, values in estimates.items():
        scores[label]["error"] = typical_size((values - true) / noise)
    for label, trial in trials.items():
        covered = coverage(estimates[label] - true, trial.result.std.iloc[rows])
        scores[label] |= {"noise_removed": removed.loc[label].mean(), "coverage": covered}

    names = [name for name in MEASURES if truth is not None or name not in ("noise_removed", "error", "coverage")]
    table = pd.DataFrame.from_dict(scores, orient="index").reindex(columns=names).rename_axis("method")
    order = list(table.drop(READINGS).sort_values(_ranked_by(table), kind="stable").index)
    by_variable = (None, None) if truth is None else (errors.loc[[*order, READINGS]], removed.loc[order])
    results = {label: trials[label].result for label in order}
    notes = [*notes, *_shared_notes(results), *(f"{label} failed: {why}" for label, why in failures.items())]
    return Comparison(table.loc[[*order, READINGS]], *by_variable, results, failures, truth, notes, model)


def _diagnostics(result: Result) -> dict[str, float]:
    adjustments = Adjustments()
    adjustments.add(result)
    p = adjustments.table()["Ljung-Box p"].dropna()
    is_tested = "limit" in result.tests.columns.get_level_values(0) or result.faults
    return {"white": 100 * (p >= _WHITE).mean(), "faults": len(result.faults) if is_tested else math.nan}


def _ranked_by(table: pd.DataFrame) -> str:
    return "error" if "error" in table and table["error"].notna().any() else "held_out"


def _shared_notes(results: Mapping[str, Result]) -> list[str]:
    """Each warning once, with the methods that gave it."""
    givers: dict[str, list[str]] = {}
    for label, result in results.items():
        for note in result.warnings:
            givers.setdefault(note, []).append(label)
    return [f"{', '.join(labels)}: {note}" for note, labels in givers.items()]


def _cell(value: float, style: str) -> str:
    return "-" if math.isnan(value) else style.format(value) if style else number(value)
