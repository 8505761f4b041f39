"""The meters, ranked by how far they are off: which to send for calibration."""

import math

import numpy as np
import pandas as pd

from lddr.diagnosis.account import Account
from lddr.diagnosis.quantities import Z95, unit_of
from lddr.diagnosis.standing_errors import split, stated_std
from lddr.wording.meters import error_verdict, fault_verdict

_LEARNT = 0.5**0.5  # of the data sheet's standard deviation: the balances have told as much as the sheet


def rank_meters(account: Account) -> pd.DataFrame:
    """A row a meter. `error`, `error_std` and `accuracy` are shares of its `usual` reading; positive reads high.

    The error is the meter's calibration, and any bias that lasts and is surely its own.
    """
    model, errors = account.model, account.standing_errors()
    value, running = (
        each.sum(axis=0)[: len(model.variables)]
        for each in (account.windows.record.sums.value, account.windows.record.sums.running)
    )
    usual = np.divide(value, running, out=np.full(len(value), np.nan), where=value * running != 0)
    (gain, offset), std, stated = (split(model, part)[:2] for part in (errors.mean, errors.std, stated_std(model)))
    error, error_std = gain + offset / usual, np.hypot(std[0], std[1] / usual)
    # What has little but its data sheet behind it has not been checked.
    sheet = np.hypot(stated[0], stated[1] / usual)
    is_checked = np.isfinite(error) & account.is_checked
    is_blind = (sheet > 0) & (error_std > _LEARNT * sheet)
    is_blind |= np.isin(model.names, model.states)  # no balance sees a stock's zero
    is_checked &= ~(is_blind & (abs(error) < Z95 * error_std))
    faults = dict.fromkeys(model.names, "")
    for fault in account.faults:
        if fault.end is None and fault.kind in ("bias", "stuck"):
            at = model.place[fault.location]
            faults[fault.location] = fault_verdict(fault, model)
            if fault.kind == "bias" and not fault.standing:
                error[at] += fault.gain if math.isfinite(fault.gain) else fault.size / usual[at]
                error_std[at] = np.hypot(fault.size_std / usual[at], error_std[at])
            is_checked[at] |= fault.kind == "bias"
    accuracy = model.column("gain_accuracy") + model.column("offset_accuracy") / abs(usual)
    accuracy[accuracy == 0] = np.nan
    verdicts = map(error_verdict, error, error_std, accuracy, is_checked)
    columns = {
        "column": np.arange(len(usual)),
        "tag": [variable.tag for variable in model.variables],
        "unit": [unit_of(variable, model) for variable in model.variables],
        "usual": usual,
        "error": np.where(is_checked, error, np.nan),
        "error_std": np.where(is_checked, error_std, np.nan),
        "accuracy": accuracy,
        "verdict": [fault or verdict for fault, verdict in zip(faults.values(), verdicts, strict=True)],
    }
    table = pd.DataFrame(columns, pd.Index(model.names, name="variable"))[model.measured]
    distance = table["error"].abs().mask(table["verdict"] == "Frozen", np.inf)
    return table.loc[distance.sort_values(ascending=False, kind="stable").index]
