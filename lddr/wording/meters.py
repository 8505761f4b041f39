"""The verdict on a meter."""

import math
from collections.abc import Iterable

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import Z95, number
from lddr.model.plant import Model
from lddr.wording.amounts import signed_percent

_CLEAR = 3.0  # standard deviations: among many meters, two would often be reached by chance
_TONES = {
    **dict.fromkeys(["Faulty", "Frozen", "Beyond its accuracy"], "fault"),
    **dict.fromkeys(["Suspect", "Near its limit", "Reads off"], "suspect"),
    "Within its accuracy": "good",
}


def fault_verdict(fault: Fault, model: Model) -> str:
    """On the meter of a fault that lasts."""
    if fault.kind == "stuck" or fault.alternatives:
        return "Frozen" if fault.kind == "stuck" else "Suspect"
    meter = model.variables[model.place[fault.location]]
    return "Beyond its accuracy" if fault.standing and (meter.gain_accuracy or meter.offset_accuracy) else "Faulty"


def named_verdicts(faults: Iterable[Fault], model: Model) -> dict[str, str]:
    """By meter, for each that a lasting fault names or suspects."""
    active = [fault for fault in faults if fault.end is None]
    rivals = {place: "Suspect" for fault in active for kind, place in fault.alternatives if kind in ("bias", "stuck")}
    return rivals | {f.location: fault_verdict(f, model) for f in active if f.kind in ("bias", "stuck")}


def error_verdict(error: float, std: float, accuracy: float, is_checked: bool) -> str:
    """On any other meter. The numbers are shares of its usual reading."""
    if not is_checked:
        return "Not checked"
    if math.isnan(accuracy):
        return "Reads off" if abs(error) > _CLEAR * std else "No error seen"
    if abs(error) + Z95 * std <= accuracy:
        return "Within its accuracy"
    if abs(error) - Z95 * std > accuracy:
        return "Beyond its accuracy"
    return "Near its limit" if abs(error) > Z95 * std else "No error seen"


def tone_of(verdict: str) -> str:
    return _TONES.get(verdict, "quiet")


def accuracy_text(accuracy: float) -> str:
    return f"± {number(100 * accuracy, 2)}%" if accuracy > 0 else "–"


def error_in_all(error: float, std: float, accuracy: float) -> str:
    """Beside a bias, which comes on top of the error that the meter had before."""
    against = f", where {accuracy_text(accuracy)} is allowed" if accuracy > 0 else ""
    return f"With its earlier calibration, its error is now {signed_percent(error, std)}{against}."
