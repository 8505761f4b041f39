"""Cut a plant into small groups of balances, so that a row's cost grows in step with the plant."""

from collections import Counter, defaultdict

import numpy as np

from lddr.arrays import Bools

MOST_VARIABLES = 20  # in a group, unless unmeasured variables tie more together


def partition(variables_of: dict[int, set[int]], is_dynamic: Bools, measured: Bools) -> list[list[int]]:
    """Group the balances, given each one's variables. A measured variable may stand in several groups.

    An unmeasured one is known only through its balances, so they stay together. Balances without `d()` go
    together next, since they share the most information, and then whichever groups share the most variables.
    """
    groups = {number: [number] for number in variables_of}
    members = {number: set(variables) for number, variables in variables_of.items()}
    group_of = {number: number for number in variables_of}
    holders = defaultdict(list)
    for number, variables in variables_of.items():
        for variable in sorted(variables):
            holders[variable].append(number)

    def join(first: int, second: int, most: float) -> bool:
        kept, gone = sorted((group_of[first], group_of[second]), key=lambda group: -len(groups[group]))
        if kept == gone or len(members[kept]) + len(members[gone] - members[kept]) > max(most, len(members[kept])):
            return False
        members[kept] |= members.pop(gone)
        for number in groups[gone]:
            group_of[number] = kept
        groups[kept] += groups.pop(gone)
        return True

    for variable, numbers in holders.items():
        for number in numbers[1:] if not measured[variable] else ():
            join(numbers[0], number, np.inf)
    for numbers in holders.values():
        algebraic = [number for number in numbers if not is_dynamic[number]]
        for number in algebraic[1:]:
            join(algebraic[0], number, MOST_VARIABLES)
    for number in variables_of:
        while True:
            group = group_of[number]
            shared = Counter(group_of[other] for variable in sorted(members[group]) for other in holders[variable])
            if not any(join(number, groups[other][0], MOST_VARIABLES) for other, _ in shared.most_common()):
                break
    return [sorted(group) for group in groups.values()]
