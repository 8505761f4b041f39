"""The books: each period's balance sheet, as cells for a terminal and as parts of a page."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lddr.diagnosis.quantities import Z95, moment, percent
from lddr.model.expression import Rate
from lddr.report.marks import Mark
from lddr.report.markup import Content, Html, bullets, join, table, tag
from lddr.report.reconciled import Statement, Totalled
from lddr.report.shell import long_list
from lddr.wording.amounts import amount, last_place, rounded
from lddr.wording.faults import sensor

UNACCOUNTED = "Of it unaccounted"
SHEET_HEADER = ("Balance", "Unit", "In", "Out", "Stock change", "Loss", UNACCOUNTED, "Raw imbalance")
REMARKS = {
    "not imposed": "the balance was not imposed, so its loss is whatever the totals leave",
    "does not fit": "no confirmed cause explains why the readings miss this balance, so the gap is unaccounted",
}
_PARTS = {"in": 1, "out": -1, "stock_change": -1, "loss": -1}  # with these signs, a line adds up to zero
_BLANK = "–"
_MOST_COLUMNS = 24  # of the tables by period
_LETTERS_A_LINE = 110  # of one of those tables, so that it fits across a sheet of A4
_MOST_PERIODS = 1000
_MOST_LINES = 5000  # of all the periods' balance sheets


class Line(NamedTuple):
    """One balance in one period."""

    cells: list[str]  # under `SHEET_HEADER`
    raw: list[str]  # in, out and stock change, as the meters give them
    note: str
    is_losing: bool  # by more than its margin


def as_precise(value: float, std: float) -> str:
    """A raw figure, to the digits of the reconciled one beside it."""
    return amount(value, std).partition(" ±")[0]


def sheet_lines(totals: Totalled, period: int = 0) -> list[Line]:
    """The balances with a loss or a note come first.

    An equation without a flow or a stock, such as a strapping table's, has nothing to account for.
    """
    model, flows, count = totals.model, set(totals.is_summed.index[totals.is_summed]), len(totals.model.balances)
    rows = totals.balances.iloc[period * count : (period + 1) * count].to_dict("records")
    lines = [
        _line(balance.name, row)
        for index, (balance, row) in enumerate(zip(model.balances, rows, strict=True))
        if any(isinstance(term, Rate) or term.name in flows for term in model.terms(index))
    ]
    return sorted(lines, key=lambda line: not (line.note or line.is_losing))


def result_lines(totals: Totalled) -> Iterator[str]:
    """Each of `[results]`, and where its uncertainty comes from."""
    for name in totals.model.results:
        value = amount(totals.estimates[name].iloc[0], totals.std[name].iloc[0])
        sources = ", ".join(f"{source} {percent(share)}" for source, share in totals.budget(name).head(3).items())
        shown = "not determined" if value == _BLANK else f"{value} {totals.units[name]}".strip()
        yield f"{name}: {shown}." + (f" Its variance comes from {sources}." if sources else "")


def period_names(totals: Totalled) -> list[str]:
    """A whole period goes by its start. A partial one says so, with its real start and end."""
    model = totals.model
    return [
        moment(begins, model) if covered >= 1 else f"{moment(start, model)} to {moment(end, model)} (partial)"
        for begins, start, end, covered in totals.spans[["start", "end", "covered"]].itertuples()
    ]


def totals_html(totals: Totalled) -> Html:
    """The totals and losses by period, cut short as pandas cuts a long table."""
    count = len(totals.estimates) if len(totals.estimates) <= 60 else 10
    columns = [["Period", *period_names(totals)[:count]], *_columns(totals, list(totals.estimates.columns[:30]), count)]
    header, *rows = zip(*columns, strict=True)
    size = f"{len(totals.estimates):,} periods × {totals.estimates.shape[1]:,} totals. Each ± is a 95% margin."
    return join(table(header, rows), tag("p", size))


def balance_section(statement: Statement) -> Content:
    whole, periods = statement.whole, statement.periods
    count = min(len(periods.estimates), _MOST_PERIODS, _MOST_LINES // max(len(whole.model.balances), 1))
    count *= len(periods.estimates) > 1
    notes = set(whole.balances["note"]) | set(periods.balances["note"])
    sentences = [
        "In − out − stock change = loss, rounded so that each line adds up. Each ± is a 95% margin.",
        "What is unaccounted has no confirmed cause. The raw imbalance is what the readings leave over.",
        *(f"{note.capitalize()}: {text}." for note, text in REMARKS.items() if note in notes),
    ]
    names = ["Whole record", *period_names(periods)[:count]]
    options = (tag("option", name, value=f"period-{place}") for place, name in enumerate(names))
    return (
        tag("p", " ".join(sentences), class_="note"),
        tag("select", options, aria_label="Period") if count else None,
        _sheet(whole, 0, 0),
        (_sheet(periods, period, period + 1) for period in range(count)),
        (tag("h3", "Results over the whole record"), bullets(result_lines(whole))) if whole.model.results else None,
        _by_period(periods, count) if len(periods.estimates) > 1 else None,
        tag("details", tag("summary", "Every total of the whole record"), _every_total(whole)),
    )


def _line(name: str, row: dict[Any, Any]) -> Line:
    values, stds = (np.array([row[part + suffix] for part in _PARTS], dtype=float) for suffix in ("", "_std"))
    places = [last_place(value, std) for value, std in zip(values, stds, strict=True)]
    place = min((p for p in places[:2] if p is not None), default=next((p for p in places if p is not None), 0))
    place = place if places[3] is None else int(np.clip(places[3], place - 2, place))
    steps, signs = np.round(values / 10.0**place), np.array([*_PARTS.values()])
    # Rounding may leave the line a step out. That goes to the flow or stock that it distorts least, never to the loss.
    if 0 < abs(excess := signs @ steps) <= 2:
        moved = steps - signs * excess
        part = np.argmin(np.where(values[:3] == 0, np.inf, abs(moved - values / 10.0**place)[:3]))
        steps[part] = moved[part]

    def cell(value: float, std: float = 0.0) -> str:
        margin = f" ± {rounded(max(Z95 * std, 10.0**place), place)}" if 1e-7 * abs(value) < std < math.inf else ""
        return rounded(value, place) + margin if math.isfinite(value) else _BLANK

    is_nil = (steps == 0) & (Z95 * stds < 10.0**place / 2) & [False, False, True, True]
    cells = ["" if nil else cell(step * 10.0**place, std) for step, std, nil in zip(steps, stds, is_nil, strict=True)]
    unaccounted = row["unaccounted"]
    rest = cell(unaccounted) if abs(unaccounted) >= 10.0**place / 2 else "", cell(row["loss_raw"])
    raw = [cell(row[f"{part}_raw"]) for part in ("in", "out", "stock_change")]
    return Line([name, row["unit"], *cells, *rest], raw, row["note"], abs(steps[3]) * 10.0**place > Z95 * stds[3])


def _sheet(totals: Totalled, period: int, place: int) -> Html:
    def row(line: Line) -> Sequence[Content]:
        name, unit, *parts, loss, unaccounted, imbalance = line.cells
        return (
            (name, " ", Mark("suspect", line.note.capitalize()).badge() if line.note else None),
            unit,
            *((cell, tag("small", f"raw {raw}")) if cell else None for cell, raw in zip(parts, line.raw, strict=True)),
            tag("b", loss, class_="fault lost") if line.is_losing else loss,
            unaccounted,
            imbalance,
        )

    lines, span = sheet_lines(totals, period), totals.spans.iloc[period]
    title = f"{moment(span['start'], totals.model)} to {moment(span['end'], totals.model)}"
    partial = Mark("suspect", f"Partial: {percent(span['covered'])} of the period") if span["covered"] < 1 else None
    heading = tag("h3", title, " ", partial.badge() if partial and place else None)
    body = long_list(table(SHEET_HEADER, map(row, lines), 2), len(lines), 15, "balances")
    return tag("div", heading, body, id=f"period-{place}", class_="balances one-of", hidden=place > 0)


def _by_period(totals: Totalled, sheets: int) -> Content:
    """The losses, the results, and the largest flows. The first `sheets` periods link to their balance sheets."""
    names, count = totals.estimates.columns, min(len(totals.estimates), _MOST_PERIODS)
    flows = totals.estimates.loc[:, totals.is_summed & ~names.isin(totals.model.results)].abs().mean()
    shown = [*totals.model.results, *flows.sort_values(ascending=False).index] or list(names)
    labels = [
        tag("a", name, href=f"#period-{period + 1}") if period < sheets else name
        for period, name in enumerate(period_names(totals)[:count])
    ]
    groups: list[list[list[str]]] = []
    room = 0
    for column in _columns(totals, shown[:_MOST_COLUMNS], count):
        width = 3 + max(map(len, [*column[0].split(), *column[1:]]))
        if width > room:
            groups.append([])
            room = _LETTERS_A_LINE
        groups[-1].append(column)
        room -= width
    tables = []
    for columns in groups:
        header, *rows = zip(["Period", *labels], *columns, strict=True)
        tables.append(tag("div", long_list(table(header, rows), count, 14, "periods"), class_="periods"))
    is_cut = len(shown) > _MOST_COLUMNS or len(totals.estimates) > sheets
    note = "Only the first periods and the largest flows fit here. The file of --totals has all." if is_cut else None
    more = tag("details", tag("summary", "More totals by period"), tables[1:]) if tables[1:] else None
    return tag("h3", "By period"), note and tag("p", note, class_="note"), tables[0], more


def _columns(totals: Totalled, names: list[str], periods: int) -> list[list[str]]:
    """Each is a title, then a cell a period. The losses come first."""
    units = totals.balances["unit"].groupby(level="balance").first()
    lossy = [name for name in totals.losses if totals.losses[name].fillna(0).any()][:_MOST_COLUMNS]
    columns = [(f"Loss at {name}", units[name], totals.losses[name], totals.losses_std[name]) for name in lossy]
    columns += [(name, totals.units[name], totals.estimates[name], totals.std[name]) for name in names]
    return [
        [f"{name}, {unit}" if unit else name, *map(amount, values.iloc[:periods], std.iloc[:periods])]
        for name, unit, values, std in columns
    ]


def _every_total(whole: Totalled) -> Content:
    estimates, std, raw, missing = (t.iloc[0] for t in (whole.estimates, whole.std, whole.readings, whole.missing))
    rows = [
        (
            sensor(variable.name, whole.model),
            f"{whole.units[variable.name]}{'' if whole.is_summed[variable.name] else ' mean'}".strip(),
            amount(estimates[variable.name], std[variable.name]),
            as_precise(raw[variable.name], std[variable.name]),
            percent(missing[variable.name]) if variable.measured else "not measured",
        )
        for variable in whole.model.variables
    ]
    return long_list(table(["Variable", "Unit", "Reconciled", "Raw", "No reading"], rows, 2), len(rows), 30, "totals")
