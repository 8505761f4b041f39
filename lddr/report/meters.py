"""One line for each meter: its verdict, its error against its accuracy, and what its readings were like."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lddr.diagnosis.quantities import Z95, number, percent, unit_of
from lddr.report.digest import Digest
from lddr.report.marks import Mark, Marks, Place
from lddr.report.markup import Content, Html, table, tag
from lddr.report.shell import long_list
from lddr.report.tallies import FAR
from lddr.wording.amounts import signed_percent
from lddr.wording.faults import sensor
from lddr.wording.meters import accuracy_text, tone_of

_HEADER = ("Meter", "Verdict", "Reads low · reads high", "Error", "Accuracy", "Rows read", "Scatter", "Far off")
_ENOUGH_ROWS = 30  # to say that a reading never changes
_REPEATED = 1e-4  # of a reading's range: a scatter that no real sensor has
_BLANK = "–"


def meters_section(ranking: pd.DataFrame | None, digest: Digest, marks: Marks) -> Content:
    """`ranking` is `Statement.meters`. Without totals there is none, and a meter has a verdict only from a fault."""
    model = digest.model
    notes = [
        f"Scatter is the usual distance from reading to estimate. Far off counts those beyond {FAR} times that, "
        "or the declared σ if it is larger."
    ]
    rows: list[Sequence[Content]]
    if ranking is None:
        order = [index for index in marks.variables_by_urgency() if model.measured[index]]
        rows = [(_name(i, digest), marks.badge(Place("variable", model.names[i])), *_counts(i, digest)) for i in order]
        body = table([*_HEADER[:2], *_HEADER[5:]], rows, 2)
        return tag("p", notes, class_="note"), long_list(body, len(rows), 20, "meters")
    limits = pd.concat([ranking["error"].abs() + Z95 * ranking["error_std"].fillna(0), ranking["accuracy"]]).dropna()
    # One wild meter must not flatten the others, so its mark stops at the edge.
    reach = 1.1 * min(limits.max(), 4 * limits.median()) if limits.any() else 1.0
    rows = [
        (
            _name(row["column"], digest),
            Mark(tone_of(row["verdict"]), row["verdict"]).badge(),
            _interval(row, reach),
            signed_percent(row["error"], row["error_std"]),
            accuracy_text(row["accuracy"]),
            *_counts(row["column"], digest),
        )
        for _, row in ranking.iterrows()
    ]
    notes[:0] = [
        "The error is how far a meter reads from the truth, as a share of its usual reading, with a 95% interval.",
        "The pale bar is its stated accuracy." if ranking["accuracy"].any() else "No meter has a stated accuracy.",
        *["An arrow is off the scale."] * bool((ranking["error"].abs() > reach).any()),
    ]
    body = long_list(table(_HEADER, rows, 3), len(rows), 20, "meters")
    return tag("p", " ".join(notes), class_="note"), tag("div", body, class_="ranking")


def _name(index: int, digest: Digest) -> Html:
    return tag("a", sensor(digest.model.names[index], digest.model), href=f"#variable-{index}")


def _counts(index: int, digest: Digest) -> Sequence[Content]:
    """Facts of the readings. They pass no verdict."""
    variable, tally = digest.model.variables[index], digest.sensors
    scatter, declared, far_off = tally.scatter(index), tally.declared_sigma(index), tally.far_off(index)
    is_still = tally.read[index] >= _ENOUGH_ROWS and tally.lowest[index] == tally.highest[index]
    remark = "always zero" if tally.highest[index] == 0 else "never changes"
    # An estimate that only repeats its reading says nothing of either. Nor does a raw reading of a compensated meter.
    is_repeated = np.isnan(declared) and scatter < _REPEATED * (tally.highest[index] - tally.lowest[index])
    if is_repeated or variable.compensation is not None:
        scatter, far_off = math.nan, None
    usual = f"{number(scatter, 2)} {unit_of(variable, digest.model)}".strip()
    return (
        (percent(tally.read[index] / digest.rows), tag("small", remark) if is_still else None),
        (
            usual if math.isfinite(scatter) and digest.rows > 1 else _BLANK,
            tag("small", f"σ {number(declared)}") if np.isfinite(declared) else None,
        ),
        _BLANK if far_off is None else f"{far_off:,}",
    )


def _interval(row: pd.Series, reach: float) -> Html:
    def at(share: float) -> float:
        return min(max(50 + 50 * share / reach, 1), 99)

    def bar(kind: str, middle: float, half: float) -> Html | None:
        style = f"left:{at(middle - half):.1f}%;right:{100 - at(middle + half):.1f}%"
        return None if math.isnan(middle + half) else tag("i", class_=kind, style=style)

    error = row["error"]
    parts = (
        bar("limit", 0, row["accuracy"]),
        bar("span", error, Z95 * row["error_std"]),
        bar("dot off high" if error > reach else "dot off low" if error < -reach else "dot", error, 0),
    )
    return tag("div", parts, class_=f"interval {tone_of(row['verdict'])}", aria_hidden="true")
