"""What a check gives back, and its printout: short for a small plant, and no longer for a large one."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from lddr.diagnosis.quantities import Scale, counted, duration, leak_scale, number, unit_of
from lddr.model.plant import SECONDS, Model
from lddr.tools.check.phrases import Phrases, bullets
from lddr.tools.check.results import result_sentences
from lddr.tools.check.tables import FaultName
from lddr.tools.linearize.assessment import Assessment
from lddr.tools.text import aligned

_MOST_ROWS = 40  # of the table of sizes
_MOST_ITEMS = 8  # of any other list
_STATUSES = {
    "redundant": "Redundant (measured, and checked by other readings)",
    "unchecked": "Unchecked (measured, but a bias cannot be found)",
    "observable": "Observable (not measured, but follows from the readings)",
    "undeterminable": "Undeterminable (not measured, and left blank)",
}


@dataclass(frozen=True, repr=False, eq=False)
class Check:
    """A fault is a pair (kind, location), as in `Fault.alternatives`. Sizes are in the units of `Fault.size`."""

    variables: pd.DataFrame  # by variable: status, and the sigma that the sizes rest on
    balances: pd.DataFrame  # by balance: the others that it repeats
    faults: pd.DataFrame  # by fault: shows (lasting, jump or never), group, and nearly_like
    smallest: pd.DataFrame  # by fault, and by time allowed: the size that is named in nine cases of ten
    look_alikes: pd.DataFrame  # by group: faults, the best new_meter and its parts, second_meters, drains
    meters: pd.DataFrame  # by unmeasured variable: what a meter there splits and reveals
    assessment: Assessment | None  # None for a plant without states, or one that could not be assessed
    dynamics: list[str]
    notes: list[str]
    model: Model
    interval: float | None  # None if neither it nor data was given: then a row counts as one unit of time
    false_alarm_rate: float
    results: pd.DataFrame = field(default_factory=pd.DataFrame)  # by result: its std, and the meters that would cut it

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def lines(self, everything: bool = False) -> list[str]:
        """The printout. A large plant's lists are cut short, unless `everything` is asked for."""
        return _printout(self, everything)


def _printout(check: Check, everything: bool) -> list[str]:
    page, model = _Page(check, everything), check.model
    counts = f"{counted(int(model.measured.sum()), 'sensor')}, {counted(len(model.balances), 'balance')}"
    lines = [f"{model.name or model.source}: {counts}.", *bullets(check.notes)]
    for title, body in (
        ("Variables and balances", bullets(page.structure())),
        ("Smallest faults", page.sizes()),
        ("Blind spots", bullets(page.blind_spots())),
        ("Faults that look alike, and are reported together", bullets(page.look_alikes())),
        ("Results on a steady plant, with 95% margins", bullets(result_sentences(check.results, model))),
        ("Dynamics", bullets(check.dynamics)),
    ):
        lines += ["", title, *body] if body else []
    return lines


class _Page:
    def __init__(self, check: Check, everything: bool) -> None:
        self.check, self.model, self.everything = check, check.model, everything
        self.say = Phrases(len(check.faults) + len(check.variables) if everything else _MOST_ITEMS)
        self.place = {balance.name: index for index, balance in enumerate(self.model.balances)}
        self.variable = dict(zip(self.model.names, self.model.variables, strict=True))
        self.shows = check.faults["shows"].to_dict()
        self.exact = {("bias", variable.name) for variable in self.model.variables if variable.sigma == 0}
        self.repeats = {name: others for name, others in check.balances["repeats"].items() if others}

    def structure(self) -> Iterator[str]:
        status = self.check.variables["status"]
        status = status[~status.index.isin(self.model.expanded.switches)]
        for name, label in _STATUSES.items():
            if names := status.index[status == name].tolist():
                yield f"{label}: {f'all {len(names):,}' if len(names) == len(status) > 1 else self.say.names(names)}."
        repeats = [
            f"{name} only repeats {self.say.names(others)}, and adds no check." for name, others in self.repeats.items()
        ]
        yield from self.say.cut(repeats, "that repeat others")

    def sizes(self) -> list[str]:
        check = self.check
        smallest = check.smallest.dropna(how="all")
        if smallest.empty:
            if (check.faults["shows"] == "never").all():
                return bullets(["With these meters, the detector can find no fault."])
            return bullets(["Not known. That takes sigmas above 0 and, for a nonlinear model, an operating point."])
        shown = smallest if self.everything or len(smallest) <= _MOST_ROWS else self._weakest(smallest)
        header = ["found within", *map(self._span, smallest.columns), ""]
        rows = [self._size_row(fault, sizes) for fault, sizes in zip(shown.index, shown.to_numpy(), strict=True)]
        table = aligned([row[:-1] for row in (header, *rows)])
        lines = [f"  {line}  {row[-1]}".rstrip() for line, row in zip(table, (header, *rows), strict=True)]
        return lines + bullets(self._size_notes(shown, len(smallest)))

    def blind_spots(self) -> Iterator[str]:
        check = self.check
        never = [fault for fault, shows in self.shows.items() if shows == "never" and fault not in self.exact]
        untested = {("bias", name) for name, status in check.variables["status"].items() if status == "redundant"}
        if hidden := [f for f in never if f not in untested and not (f[0] == "leak" and f[1] in self.repeats)]:
            yield f"Never found: {self.say.faults(hidden)}."
        if missed := [fault for fault in never if fault in untested]:
            yield (
                f"The default detector for linear models has no test for {self.say.faults(missed)}: other readings "
                "check them only through a chain of unmeasured states."
            )
        advice: dict[tuple[FaultName, ...], list[str]] = {}
        for name, revealed in check.meters["reveals"].items():
            advice.setdefault(revealed, []).append(str(name))
        lines = [
            f"A meter on {self.say.names(n, ' or ')} would show {self.say.faults(f)}." for f, n in advice.items() if f
        ]
        yield from self.say.cut(lines, "meters")
        if unhelped := [f[1] for f in hidden if f[0] == "bias" and not any(f in revealed for revealed in advice)]:
            yield f"To check {self.say.names(unhelped)}, add a second meter there, or several elsewhere."

    def look_alikes(self) -> Iterator[str]:
        groups = self.check.look_alikes
        is_plain = (
            groups["new_meter"].isna() & (groups["faults"].map(len) == 2) & (groups["second_meters"].map(len) == 1)
        )
        is_plain &= is_plain.sum() > 1
        largest = sorted(groups[~is_plain].itertuples(), key=lambda group: -len(group.faults))
        yield from self.say.cut([self._group(group) for group in largest], "groups")
        if pairs := [f"{bias} and {leak}" for (_, bias), (_, leak) in groups.loc[is_plain, "faults"]]:
            yield (
                f"A bias and a leak, in pairs: {self.say.names(pairs)}. "
                "A second meter on a pair's stream would tell them apart."
            )
        yield from self.say.cut(list(self._near_twins()), "that are nearly alike")
        if drains := [f"{drain} with {level}" for found in groups["drains"] for drain, level in found.items()]:
            yield (
                "An outflow that rises with its level, as a free drain does and a pump does not, needs no second meter "
                "once the level has moved: a bias breaks that relation, and a leak keeps it. "
                f"See whether that holds for {self.say.names(drains)}."
            )
        if states := [name for found in groups["second_meters"] for name in found if name in self.model.states]:
            yield f"A sudden bias in {self.say.names(states, ' or ')} also shows as a jump, which may set it apart."

    def _group(self, group: Any) -> str:
        sensors, leaks = group.second_meters, [name for kind, name in group.faults if kind == "leak"]
        sentences = [_sentence(self.say.faults(group.faults))]
        if group.new_meter is not None:
            parts = " and ".join(f"({self.say.names([name for _, name in part])})" for part in group.parts)
            outcome = "tell them apart" if len(group.parts) == len(group.faults) else f"split them into {parts}"
            return f"{sentences[0]}. A meter on {group.new_meter} would {outcome}."
        if sensors and len(group.faults) == 2:
            sentences.append(f"A second meter on {' or '.join(sensors)} would tell them apart")
        elif sensors:
            where = sensors[0] if len(sensors) == 1 else "any of these"
            sentences.append(f"A second meter on {where} would set only that one apart")
        if len(leaks) > 1:
            sentences.append("No one added meter would tell the leaks apart")
        return ". ".join(sentences) + "."

    def _near_twins(self) -> Iterator[str]:
        """Each pair once, from the side of the fault or group that resembles more."""
        groups: dict[Any, tuple[list[FaultName], tuple[FaultName, ...]]] = {}
        for fault, group, others in self.check.faults[["group", "nearly_like"]].itertuples():
            if others:
                groups.setdefault(fault if pd.isna(group) else group, ([], others))[0].append(fault)
        told = set[FaultName]()
        # Those with a meter go first, since only they have a remedy.
        for faults, others in sorted(groups.values(), key=lambda each: (each[0][0][0] == "leak", -len(each[1]))):
            told.update(faults)
            if untold := [other for other in others if other not in told]:
                sensors = [name for kind, name in faults if kind == "bias"]
                advice = f" A second meter on {self.say.names(sensors, ' or ')} would set it apart." if sensors else ""
                yield f"At this noise, {self.say.faults(faults)} is much like {self.say.faults(untold)}.{advice}"

    def _size_row(self, fault: FaultName, sizes: Iterable[float]) -> list[str]:
        kind, name = fault
        scale = Scale(1.0, unit_of(self.variable[name], self.model)) if kind == "bias" else None
        factor, unit = scale or leak_scale(self.place[name], self.model)
        remark = "(jump)" if self.shows[fault] == "jump" else ""
        cells = ["" if math.isnan(size) else number(size * factor, 2) for size in sizes]
        return [self.say.faults([fault]), *cells, f"{unit} {remark}".strip()]

    def _size_notes(self, shown: pd.DataFrame, count: int) -> Iterator[str]:
        check, unit = self.check, self.model.time_unit
        pace = f"a row every {self._span(check.interval)} and " if check.interval else ""
        yield f"Named in 9 cases of 10, with {pace}a false alarm in {number(1 / check.false_alarm_rate)} rows."
        if check.interval is None and self.model.states:
            yield f"No interval was given, so this is for a row every 1 {unit}. The sizes depend on it: set --interval."
        if (check.faults.loc[shown.index, "shows"] == "jump").any():
            yield "(jump): a level's bias shows only as it jumps. One that creeps, or was always there, is not found."
        unknown = check.smallest.index[check.smallest.isna().all(axis=1) & (check.faults["shows"] != "never")]
        if lacking := [fault for fault in unknown if fault not in self.exact]:
            yield f"For want of a sigma, no size is known for {self.say.faults(lacking)}."
        if len(shown) < count:
            yield f"These are the largest leaks, and the largest biases beside their sigmas. --all lists all {count:,}."

    def _weakest(self, smallest: pd.DataFrame) -> pd.DataFrame:
        sigma, chosen = self.check.variables["sigma"].to_dict(), list[FaultName]()
        sizes = smallest.iloc[:, len(smallest.columns) // 2].to_dict()
        for shows in ("lasting", "jump"):
            biases = [f for f in sizes if f[0] == "bias" and self.shows[f] == shows]
            chosen += sorted(biases, key=lambda f: -sizes[f] / (sigma[f[1]] or math.inf))[: _MOST_ITEMS // 2]
        leaks = [fault for fault in sizes if fault[0] == "leak"]
        return smallest.loc[chosen + sorted(leaks, key=lambda fault: -sizes[fault])[: _MOST_ITEMS // 2]]

    def _span(self, time: float) -> str:
        if self.check.interval is None:
            return counted(round(time), "row")
        return duration(time * SECONDS[self.model.time_unit])


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]
