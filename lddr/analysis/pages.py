"""The pages and figures of `screen`, `steady` and `calibrate`."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lddr.analysis.calibration import Calibration
from lddr.analysis.fitting.prediction import RUN
from lddr.analysis.panels import Panel, Series, figures, gallery, stacked
from lddr.analysis.screening.result import Screening
from lddr.analysis.steady_periods import SteadyPeriods
from lddr.faults.quantities import moment, number
from lddr.report.figures import layout
from lddr.report.markup import Html, table, tag
from lddr.report.shell import Section, long_list, plain, write_page
from lddr.report.traces import BLUE, GREY, RED, Spec

Path = str | os.PathLike[str]

_CLOSE_UP = 200  # rows
_ORANGE = "#e0a030"
_MOST_CORRELATED, _MOST_PERIODS, _MOST_SHAPES = 40, 1000, 60


def calibration_figure(result: Calibration) -> Any:
    return stacked(_prediction_panels(result), result.readings.index, result.model)


def write_calibration(result: Calibration, path: Path) -> None:
    sections = [Section("Parameters", [_table(result.cells()), _bullets([*result.warnings, *result.verdicts()])])]
    if panels := _prediction_panels(result):
        note = f"Predicted from the inputs' readings alone, starting again from the reconciled state every {RUN} rows."
        charts = gallery(panels, result.readings.index, result.model)
        sections.append(Section("Predictions", [tag("p", note, class_="note"), charts]))
    if panels and len(result.readings) > 2 * _CLOSE_UP:
        last = slice(-_CLOSE_UP, None)
        charts = gallery(_prediction_panels(result, last), result.readings.index[last], result.model)
        sections.append(Section(f"The last {_CLOSE_UP} rows", charts))
    write_page(path, "Calibration", result.model.name or result.model.source, sections)


def _prediction_panels(result: Calibration, rows: slice = slice(None)) -> list[Panel]:
    def series(name: str) -> list[Series]:
        return [
            Series("Starting values", result.predicted_at_start[name].iloc[rows], _ORANGE),
            Series("Reading", result.readings[name].iloc[rows], "#6b7785", 3),
            Series("Fitted", result.predicted[name].iloc[rows], BLUE),
        ]

    return [Panel(str(name), series(name)) for name in result.readings]


def steady_figure(result: SteadyPeriods) -> Any:
    return stacked(_steady_panels(result), result.readings.index, result.model)


def write_steady(result: SteadyPeriods, path: Path) -> None:
    periods = result.periods.nlargest(_MOST_PERIODS, "rows").sort_index()
    rows = [
        [moment(start, result.model), moment(end, result.model), f"{count:,}"]
        + [number(value, 4) if np.isfinite(value) else "" for value in result.means.loc[row]]
        for row, start, end, count in periods.itertuples()
    ]
    means = long_list(table(["from", "to", "rows", *result.means.columns], rows, 2), len(rows), 15, "periods")
    summary = [tag("p", result.verdict(), class_="verdict"), _bullets(result.warnings), means if rows else None]
    charts = gallery(_steady_panels(result), result.readings.index, result.model)
    sections = [Section("Plant", summary), Section("Variables", [charts, _table(result.cells())])]
    write_page(path, "Steady periods", result.source, sections)


def _steady_panels(result: SteadyPeriods) -> list[Panel]:
    def series(values: pd.Series, alone: pd.Series) -> list[Series]:
        own = Series("Steady", values.where(alone & ~result.plant), _ORANGE)
        return [Series("Moving", values, GREY), own, Series("Whole plant steady", values.where(result.plant), BLUE)]

    return [Panel(str(name), series(values, result.variables[name])) for name, values in result.readings.items()]


def screening_figure(result: Screening) -> Any:
    return stacked(_reading_panels(result), result.readings.index, result.model)


def write_screening(result: Screening, path: Path) -> None:
    notes, index = [finding.text for finding in result.findings if not finding.is_problem], result.readings.index
    findings = [tag("p", result.verdict(), class_="verdict"), _bullets(map(str, result.problems))]
    sections = [
        Section("Findings", [findings, [tag("h3", "Also worth knowing"), _bullets(notes)] if notes else None]),
        Section("Readings", gallery(_reading_panels(result), index, result.model)),
    ]
    if not result.imbalances.empty:
        panels = [Panel(str(n), [Series("Left minus right, in sigmas", s, BLUE)]) for n, s in result.imbalances.items()]
        sections.append(Section("Balances", gallery(panels, index, result.model)))
    sections.append(Section("Summary", _table(result.cells())))
    sound = result.readings.mask(result.flagged)
    varying = sound.loc[:, sound.std() > 0]
    shapes = [(str(name), _shape(values.dropna())) for name, values in varying.iloc[:, :_MOST_SHAPES].items()]
    sections += [Section("Distributions and spectra", figures(shapes))] if shapes else []
    if 1 < varying.shape[1] <= _MOST_CORRELATED:
        sections.append(Section("Correlation", figures([("Between sensors", [_heat_map(varying.corr())])])))
    write_page(path, "Screening", f"{result.source}: {result.extent()}", sections)


def _reading_panels(result: Screening) -> list[Panel]:
    """Those with a problem first."""
    troubled = {place for finding in result.problems for place in finding.places}
    return [
        Panel(name, [Series("Reading", values, BLUE), Series("Flagged", values.where(result.flagged[name]), RED, 5)])
        for name, values in sorted(result.readings.items(), key=lambda item: item[0] not in troubled)
    ]


def _shape(values: pd.Series) -> list[Spec]:
    """A histogram, and the power by frequency."""
    from scipy.signal import welch

    counts, edges = np.histogram(values, min(40, values.nunique()))
    bars = {"type": "bar", "x": (edges[1:] + edges[:-1]) / 2, "y": counts, "marker": {"color": BLUE}}
    frequencies, power = welch(values.to_numpy(), nperseg=min(max(len(values) // 4, 2), 512))
    line = {"x": frequencies[1:], "y": power[1:], "mode": "lines", "line": {"color": BLUE, "width": 1.2}}
    logarithmic = {"type": "log", "dtick": 1}
    return [
        {"data": [bars], "layout": _frame(140, {}, {"title": {"text": "rows"}})},
        {
            "data": [line],
            "layout": _frame(
                160,
                logarithmic | {"title": {"text": "cycles a row"}},
                {"type": "log", "nticks": 4, "title": {"text": "power"}},
            ),
        },
    ]


def _heat_map(correlation: pd.DataFrame) -> Spec:
    names, colours = [plain(name) for name in correlation], [[0, RED], [0.5, "white"], [1, BLUE]]
    cells = {"type": "heatmap", "x": names, "y": names, "z": correlation.round(2).fillna(0).to_numpy().tolist()}
    axis = {"type": "category", "dtick": 1}
    frame = _frame(140 + 18 * len(names), axis, axis | {"autorange": "reversed"})
    return {"data": [cells | {"zmin": -1, "zmax": 1, "colorscale": colours}], "layout": frame}


def _frame(height: int, x: Spec, y: Spec) -> Spec:
    """The house style, without its time axis."""
    frame = layout(pd.Index([0.0, 1.0]), None, height)
    return frame | {"xaxis": frame["yaxis"] | x, "yaxis": frame["yaxis"] | y}


def _table(cells: list[list[str]]) -> Html:
    return long_list(table(cells[0], cells[1:]), len(cells) - 1, 30, "rows")


def _bullets(sentences: Iterable[str]) -> Html:
    return tag("ul", (tag("li", sentence) for sentence in sentences))
