"""What a page or a figure reads of a reconciliation. `lddr.Result` has this shape, and describes the fields."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import pandas as pd

from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.model.plant import Model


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
