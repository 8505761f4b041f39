"""When a stream would have told each of a file's faults, which come from the posterior of the whole record."""

import math
from collections.abc import Sequence
from dataclasses import replace

from lddr.diagnosis.account import Account
from lddr.diagnosis.fault import Fault


def with_alarm_times(account: Account, alarms: Sequence[Fault]) -> list[Fault]:
    """Each fault is `detected` at the first of the `alarms` that a stream raised at its balances, under any name.

    With no such alarm, it keeps the time by which its evidence had grown strong enough.
    """
    model, window = account.model, account.windows.record.lengths.max()
    balances_of: dict[str, set[int]] = {}
    for number, balance in enumerate(model.balances if account.faults and alarms else ()):
        for name in (balance.name, *(term.name for term in model.terms(number))):
            balances_of.setdefault(name, set()).add(number)

    def reach(fault: Fault) -> set[int | str]:
        places = {fault.location, *(place for _, place in fault.alternatives)}
        return {*places, *(balance for place in places for balance in balances_of.get(place, ()))}

    timed, reaches = [], [(alarm, reach(alarm)) for alarm in alarms]
    for fault in account.faults:
        own, until = reach(fault), math.inf if fault.end is None else fault.end
        near = [alarm for alarm, places in reaches if own & places and alarm.start <= until]
        # An onset is known only to within a window, so an alarm just before it may be this fault's too.
        times = [alarm.detected for alarm in near if alarm.detected >= fault.start - window]
        is_early = any(alarm.detected < fault.start <= (math.inf if alarm.end is None else alarm.end) for alarm in near)
        detected = min(
            times if is_early else [time for time in times if time >= fault.start] or times, default=fault.detected
        )
        timed.append(replace(fault, start=min(fault.start, detected), detected=detected))
    timed.sort(key=lambda fault: (fault.detected, fault.location))
    return [replace(fault, id=number) for number, fault in enumerate(timed, 1)]
