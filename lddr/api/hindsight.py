"""A file's faults, meters and findings, which come from the posterior of the whole record."""

from collections.abc import Sequence
from dataclasses import replace

from lddr.diagnosis.fault import Fault


def with_alarm_times(faults: Sequence[Fault], alarms: Sequence[Fault], slack: float) -> list[Fault]:
    """Each fault is `detected` when a stream told it, if one did. `alarms` are what a stream told, row by row.

    An onset is known only to within `slack`.
    """
    timed = []
    for fault in faults:
        places, until = _places(fault), fault.end if fault.end is not None else float("inf")
        times = [
            alarm.detected
            for alarm in alarms
            if places & _places(alarm) and fault.start - slack <= alarm.detected and alarm.start <= until
        ]
        # An alarm after the onset is surely this fault's. One just before it may be too.
        detected = min([time for time in times if time >= fault.start] or times, default=fault.detected)
        timed.append(replace(fault, start=min(fault.start, detected), detected=detected))
    timed.sort(key=lambda fault: (fault.detected, fault.location))
    return [replace(fault, id=number) for number, fault in enumerate(timed, 1)]


def _places(fault: Fault) -> set[str]:
    return {fault.location, *(place for _, place in fault.alternatives)}
