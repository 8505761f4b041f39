"""What a page or a figure reads of a reconciliation. `lddr.Result` has this shape, and describes the fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import pandas as pd

from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.diagnosis.quantities import Z95
from lddr.model.plant import Model
from lddr.wording.meters import named_verdicts, tone_of


@dataclass(frozen=True, match_args=False)
class Reconciled(Protocol):
    estimates: pd.DataFrame
    std: pd.DataFrame
    tests: pd.DataFrame
    faults: list[Fault]
    readings: pd.DataFrame
    warnings: list[str]
    model: Model
    method: str
    model_findings: list[ModelFinding]
    meters: pd.DataFrame
    untested_balances: list[str]


@dataclass(frozen=True, match_args=False)
class Totalled(Protocol):
    """The shape of `lddr.Totals`."""

    estimates: pd.DataFrame
    std: pd.DataFrame
    readings: pd.DataFrame
    losses: pd.DataFrame
    losses_std: pd.DataFrame
    missing: pd.DataFrame
    means: pd.DataFrame
    opening: pd.DataFrame
    closing: pd.DataFrame
    balances: pd.DataFrame
    spans: pd.DataFrame
    units: pd.Series
    is_summed: pd.Series
    model: Model
    unaccounted: pd.DataFrame

    def budget(self, name: str) -> pd.Series: ...

    def table(self) -> pd.DataFrame: ...


class Evidence(NamedTuple):
    """Running sums by time and balance, in the unit of `Totals.losses`."""

    imbalance: pd.DataFrame  # of the readings, without their spikes and joined across their gaps
    explained: pd.DataFrame  # what the accepted changes and the meters' calibration predict


class Statement(NamedTuple):
    """What a report, a workbook and a summary tell of a record's totals."""

    whole: Totalled  # of one period
    periods: Totalled  # the same, if no period was asked for
    meters: pd.DataFrame  # see `lddr.totals.ranking`
    evidence: Evidence

    def ranking(self, faults: Iterable[Fault]) -> pd.DataFrame:
        """`meters`, with the verdict of the `faults` that are told beside it, whichever method named them."""
        named = named_verdicts(faults, self.whole.model)
        table = self.meters.assign(verdict=[named.get(name, own) for name, own in self.meters["verdict"].items()])
        table = table.drop(list(self.whole.model.expanded.switches), errors="ignore")  # a switch is no meter
        return table.loc[sorted(table.index, key=lambda name: name not in named)]

    def loose_ends(self) -> list[str]:
        """The balances and meters at which the books found something. They stand in the way of an all-clear."""
        sheet, model = self.whole.balances.droplevel(0), self.whole.model
        gaps = sheet.index[sheet["note"] == "does not fit"]
        losses = losing(model, sheet["loss"].where(sheet["note"] == ""), sheet["loss_std"])
        meters = [name for name, verdict in self.meters["verdict"].items() if tone_of(verdict) == "fault"]
        return [*dict.fromkeys([*gaps, *losses, *meters])]


def losing(model: Model, losses: Iterable[float], stds: Iterable[float]) -> list[str]:
    """The balances that should close exactly, and at which a loss is booked."""
    return [
        balance.name
        for balance, loss, std in zip(model.balances, losses, stds, strict=True)
        if abs(loss) > Z95 * std > 0 and not (balance.sigma or balance.accuracy or balance.when)
    ]
