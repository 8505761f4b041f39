"""A plant as compiled code sees it: one interval's integration, and the balances that hold at each stamp.

With n variables, `extras` is a leak for each balance followed by the parameters that were left open.
"""

from typing import NamedTuple

from lddr.arrays import Floats, Ints
from lddr.compiled import lean_kernel
from lddr.dynamics.integration import Flow, integrate
from lddr.dynamics.tape import Tape, play


class System(NamedTuple):
    """It holds working space, so it serves one thread."""

    flow: Flow  # x: the states, then the averages; θ: start, end, extras; then time, duration and scale
    algebra: Tape  # arguments: values, extras, scale
    outputs: Ints  # the variable behind each x of the flow
    states: int  # how many of `outputs` are states
    scale: Floats  # (n,) the least change that matters, about a sigma; 0 if unknown. A caller may refill it


@lean_kernel
def advance(
    system: System, start: Floats, end: Floats, extras: Floats, duration: float, result: Floats, jacobian: Floats
) -> bool:
    """Integrate from the values `start` (n,) while the other variables go to `end` (n,), each as it is sampled.

    Fills `result` (outputs,): the states at the end, then the averaged variables' means over the interval.
    Fills `jacobian` (outputs, 2 n + extras): by `start`, `end` and `extras`. False if there is no solution.
    """
    flow, cells = system.flow, system.flow.tape.cells
    size, count, after = len(system.outputs), len(start), len(flow.columns)
    for i in range(size):
        cells[i] = start[system.outputs[i]] if i < system.states else 0.0
        flow.scale[i] = system.scale[system.outputs[i]]
    for i in range(count):
        cells[size + i], cells[size + count + i], cells[after + 2 + i] = start[i], end[i], system.scale[i]
    for i in range(len(extras)):
        cells[size + 2 * count + i] = extras[i]
    cells[after + 1] = duration
    if not integrate(flow):
        return False
    for i in range(size):
        result[i] = flow.solution[i, 0]
        for j in range(after - size):
            column = flow.columns[size + j]
            jacobian[i, j] = flow.solution[i, column] if column >= 0 else 0.0
        for j in range(system.states):
            jacobian[i, system.outputs[j]] = flow.solution[i, 1 + j]
    return True


@lean_kernel
def constrain(system: System, values: Floats, extras: Floats, residuals: Floats, jacobian: Floats) -> None:
    """Fill `residuals` (constraints,) at `values` (n,), and `jacobian` (constraints, n + extras)."""
    tape, count = system.algebra, len(values)
    for i in range(count):
        tape.cells[i], tape.cells[count + len(extras) + i] = values[i], system.scale[i]
    for i in range(len(extras)):
        tape.cells[count + i] = extras[i]
    play(tape)
    for i in range(len(tape.values)):
        residuals[i] = tape.cells[tape.values[i]]
        for j in range(count + len(extras)):
            jacobian[i, j] = 0.0
    for k in range(len(tape.entries)):
        jacobian[tape.entries[k, 0], tape.entries[k, 1]] = tape.cells[tape.entries[k, 2]]
