"""What would tell a fault's suspects apart, and how to write down what is found."""

import json
from datetime import datetime
from typing import Any

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import moment
from lddr.model.plant import Known, Model
from lddr.wording.faults import sensor

_MOST_SUSPECTS = 4


def how_to_settle(fault: Fault, model: Model) -> list[str]:
    """Lines for a fault with several suspects, the last of which can be pasted into the model file."""
    suspects = [each for each in ((fault.kind, fault.location), *fault.alternatives) if each[0] in ("leak", "bias")]
    if len(suspects) < 2:
        return []
    (kind, place), *others = suspects = suspects[:_MOST_SUSPECTS]
    meters = [sensor(name, model) for what, name in suspects if what == "bias"]
    leaks = [name for what, name in suspects if what == "leak"]
    checks = [f"check {' and '.join(meters)} against a reference"] * bool(meters)
    checks += [f"look for a leak at {' and '.join(leaks)}"] * bool(leaks)
    flows = " A leak goes on while the flows stop or change, and a meter's error changes with its flow." * bool(
        meters and leaks
    )
    times = {"from": None if fault.standing else fault.start, "until": fault.end}
    return [
        f"To tell them apart, {', or '.join(checks)}.{flows} Then add what you found to {model.source}:",
        "[[known]]",
        f'what = "{kind}"',
        f"where = {json.dumps(place, ensure_ascii=False)}",
        *(f"{key} = {text}" for key, time in times.items() if (text := _in_toml(time))),
        *(f'# or what = "{what}", where = {json.dumps(name, ensure_ascii=False)}' for what, name in others),
    ]


def describe_known(known: Known, model: Model) -> str:
    subject = f"a leak at {known.where}" if known.what == "leak" else sensor(known.where, model)
    verb = {"leak": "", "bias": " reads wrong", "recalibrated": " was recalibrated", "out": " is out"}[known.what]
    times = {"at" if known.what == "recalibrated" else "from": known.start, "until": known.until}
    return (
        f"Noted: {subject}{verb}"
        + "".join(f" {word} {moment(t, model)}" for word, t in times.items() if t is not None)
        + "."
    )


def _in_toml(label: Any) -> str:
    """Empty for no time, and for one that a model file cannot hold."""
    if isinstance(label, datetime):
        return label.isoformat(timespec="seconds")
    return f"{label:.12g}" if isinstance(label, int | float) else ""
