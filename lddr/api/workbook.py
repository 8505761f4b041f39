"""The sheets that follow the estimates in a workbook: what someone would forward."""

import numpy as np
import pandas as pd

from lddr.api.findings import Findings
from lddr.diagnosis.quantities import Z95, amount_scale, balance_of, size_scale
from lddr.report.reconciled import Statement, Totalled
from lddr.totals.ledger import SHEET
from lddr.wording import faults as wording
from lddr.wording.findings import describe_finding, finding_advice
from lddr.wording.suspects import suspects


def sheets(findings: Findings, statement: Statement | None) -> dict[str, pd.DataFrame]:
    """By title. Every ± is a 95% margin."""
    if statement is None:
        return {"Findings": _findings(findings)}
    return {
        "Balance sheet": _balances(statement.periods),
        "Totals": _totals(statement.periods),
        "Meters": _meters(statement.ranking(findings.faults)),
        "Findings": _findings(findings),
    }


def _spans(totals: Totalled, repeats: int) -> dict[str, pd.Index]:
    return {title: pd.Index(totals.spans[end]).repeat(repeats) for title, end in (("From", "start"), ("To", "end"))}


def _coverage(totals: Totalled, repeats: int) -> dict[str, np.ndarray]:
    return {"Period": np.where(totals.spans["covered"] < 1, "partial", "whole").repeat(repeats)}


def _balances(totals: Totalled) -> pd.DataFrame:
    sheet = totals.balances.reset_index()
    columns = _spans(totals, len(totals.model.balances)) | {"Balance": sheet["balance"], "Unit": sheet["unit"]}
    for part in SHEET:
        title = part.replace("_", " ").capitalize()
        columns["Raw imbalance" if part == "loss" else f"{title}, raw"] = sheet[f"{part}_raw"]
        columns |= {title: sheet[part], f"{title} ± (95%)": Z95 * sheet[f"{part}_std"]}
    columns |= {"Note": sheet["note"], "Of the loss, unaccounted": sheet["unaccounted"]}
    return pd.DataFrame(columns | _coverage(totals, len(totals.model.balances)))


def _totals(totals: Totalled) -> pd.DataFrame:
    names, count = totals.estimates.columns, len(totals.estimates)
    tags = {variable.name: variable.tag for variable in totals.model.variables if variable.measured}

    def flat(table: pd.DataFrame) -> np.ndarray:
        return table.reindex(columns=names).to_numpy(float).ravel()

    columns = {
        "Name": np.tile(names, count),
        "Tag": [tags.get(name, "") for name in names] * count,
        "Kind": np.tile(
            np.where(totals.is_summed, "total", np.where(names.isin(totals.model.names), "mean", "result")), count
        ),
        "Unit": np.tile(totals.units, count),
        "Raw": flat(totals.readings),
        "Reconciled": flat(totals.estimates),
        "± (95%)": Z95 * flat(totals.std),
        "No reading, %": 100 * flat(totals.missing),
        "Opening": flat(totals.opening),
        "Closing": flat(totals.closing),
    }
    return pd.DataFrame(_spans(totals, len(names)) | columns | _coverage(totals, len(names)))


def _meters(meters: pd.DataFrame) -> pd.DataFrame:
    columns = {
        "Meter": meters.index,
        "Tag": meters["tag"],
        "Verdict": meters["verdict"],
        "Error, %": 100 * meters["error"],
        "± (95%), %": 100 * Z95 * meters["error_std"],
        "Accuracy, %": 100 * meters["accuracy"],
        "Usual reading": meters["usual"],
        "Unit": meters["unit"],
    }
    return pd.DataFrame(columns).reset_index(drop=True)


def _findings(findings: Findings) -> pd.DataFrame:
    model = findings.model
    tags = {variable.name: variable.tag for variable in model.variables}
    rows: list[dict[str, object]] = [
        {"Kind": "model", "Place": one.balance, "Finding": describe_finding(one, model)}
        | {"What to do": finding_advice(one, model)}
        for one in findings.model_findings
    ]
    for fault, sentence in zip(findings.faults, findings.sentences(), strict=True):
        size, amount = size_scale(fault, model), amount_scale(fault, model)
        rows.append(
            {"Kind": fault.kind, "Place": fault.location, "Finding": sentence}
            | {"Tag": tags.get(fault.location) if balance_of(fault, model) is None else None}
            | {"Start": fault.start, "End": fault.end, "What to do": wording.advice(fault, model)}
            | {"Size": size.factor * fault.size, "Size ± (95%)": Z95 * size.factor * fault.size_std, "Unit": size.unit}
            | {"Amount": fault.amount, "Amount ± (95%)": Z95 * fault.amount_std, "Amount's unit": amount.unit}
            | {"Gain, %": 100 * fault.gain, "Odds, %": 100 * fault.chances[0] if fault.chances else None}
            | {"To tell": "\n".join(f"{one.name}: {one.test}" for one in suspects(fault, model)) or None}
        )
    rows += [{"Kind": "verdict", "Finding": line} for line in findings.verdict()]
    rows += [{"Kind": "warning", "Finding": line} for line in findings.warnings]
    order = ["Kind", "Place", "Tag", "Finding", "What to do", "Start", "End", "Size", "Size ± (95%)", "Unit"]
    return pd.DataFrame(
        rows, columns=[*order, "Amount", "Amount ± (95%)", "Amount's unit", "Gain, %", "Odds, %", "To tell"]
    )
