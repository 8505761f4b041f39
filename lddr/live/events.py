"""Tell of a fault when there is news of it, not with every row."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.live.troubles import Trouble
from lddr.model.plant import Known, Model
from lddr.wording import faults as wording
from lddr.wording.findings import describe_finding, finding_advice
from lddr.wording.known import describe_known

Event = dict[str, Any]

# A checkpoint that names no columns of its events is from the first release, which had these.
FIRST_COLUMNS = [
    *("time", "event", "id", "kind", "location", "start", "detected", "end", "size", "size_std", "alternatives"),
    *("acknowledged", "description"),
]
COLUMNS = [*FIRST_COLUMNS, "gain", "amount", "amount_std"]

_ROWS_BETWEEN_FINDINGS = 50  # they take hundreds of rows to show, and asking for them takes time
_LOG_PREFIXES = {"trouble": "Warning: ", "cleared": "Cleared: ", "model-finding": "Check the model: "}


class _Told(NamedTuple):
    suspects: list[str]  # the diagnosis, then its alternatives
    size: float
    size_std: float


class FaultWatch:
    def __init__(self, model: Model, state: Iterable[Any] = ()) -> None:
        self.model = model
        self.told = {fault_id: _Told(*told) for fault_id, told in state}  # of each fault that still lasts

    def get_state(self) -> list[Any]:
        return list(self.told.items())

    def news(self, faults: Sequence[Fault], label: Any) -> list[Event]:
        events = []
        for fault in faults:
            suspects = [" ".join(pair) for pair in ((fault.kind, fault.location), *fault.alternatives)]
            latest = _Told(suspects, fault.size, fault.size_std)
            told = self.told.get(fault.id)
            if told is None or (fault.end is None and _differs(told, latest)):
                self.told[fault.id] = latest
                events.append(self.event("revised" if told else "raised", fault, label))
            if fault.end is not None:
                del self.told[fault.id]
                events.append(self.event("ended", fault, label))
        return events

    def event(self, name: str, fault: Fault, label: Any) -> Event:
        fields = asdict(fault) | {"time": label, "event": name}
        fields["description"] = wording.describe(fault, self.model, label)
        return {column: fields[column] for column in COLUMNS}


class FindingWatch:
    """Tells of each mistake in the model once."""

    def __init__(self, model: Model, rows: int = 0, told: Iterable[Sequence[str]] = ()) -> None:
        self.model, self.rows, self.told = model, rows, [list(key) for key in told]

    def get_state(self) -> dict[str, Any]:
        return {"rows": self.rows, "told": self.told}

    def is_due(self) -> bool:
        """Call it once a row."""
        self.rows += 1
        return self.rows % _ROWS_BETWEEN_FINDINGS == 0

    def news(self, findings: Iterable[ModelFinding], label: Any) -> list[Event]:
        events = []
        for finding in findings:
            if (key := [finding.balance, finding.cause, finding.variable]) not in self.told:
                self.told.append(key)
                events.append(finding_event(finding, self.model, label))
        return events


def service_event(action: str, sensor: str, model: Model, label: Any) -> Event:
    state = "back in service" if action == "in-service" else "out of service; its value is inferred from the balances"
    return _event(action, label, sensor, f"{wording.sensor(sensor, model)} is {state}.")


def known_event(known: Known, model: Model, label: Any) -> Event:
    return _event("known", label, known.where, describe_known(known, model), kind=known.what)


def finding_event(finding: ModelFinding, model: Model, label: Any) -> Event:
    description = f"{describe_finding(finding, model)} {finding_advice(finding, model)}"
    return _event("model-finding", label, finding.balance, description, kind=finding.cause, size=finding.value)


def trouble_event(trouble: Trouble, began: bool, label: Any) -> Event:
    name, description = ("trouble", trouble.description) if began else ("cleared", trouble.when_cleared)
    size = None if began else trouble.lost or None
    return _event(name, label, trouble.location, description, kind=trouble.kind, size=size)


def log_line(event: Event) -> str:
    if event["id"] is not None:
        return f"Fault {event['id']} {event['event']}. {event['description']}"
    return f"{_LOG_PREFIXES.get(event['event'], '')}{event['description']}"


def _event(name: str, label: Any, location: str, description: str, **fields: Any) -> Event:
    fields |= {"time": label, "event": name, "location": location, "description": description}
    return dict.fromkeys(COLUMNS) | fields


def _differs(told: _Told, latest: _Told) -> bool:
    """A new suspect, a verdict, a size that has moved by more than it was in doubt, or one known four times as well."""
    if latest.suspects[0] not in told.suspects or (len(latest.suspects) == 1) != (len(told.suspects) == 1):
        return True
    if latest.suspects[0] != told.suspects[0]:  # equal suspects take turns in the lead
        return False
    if math.isnan(told.size) != math.isnan(latest.size):
        return True
    moved = abs(latest.size - told.size) > max(0.5 * abs(told.size), 3 * told.size_std)
    return moved or (latest.size_std < told.size_std / 4 and told.size_std > 0.02 * abs(told.size))
