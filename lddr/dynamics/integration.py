"""Integrate one interval with its sensitivities, in steps as short as the error demands.

Cash and Karp's explicit pair of orders 5 and 4 goes first. Where it needs many steps the plant is stiff, and
Hairer and Wanner's L-stable diagonally implicit pair of orders 4 and 3 takes over. Time runs from 0 to 1.
"""

from typing import NamedTuple

import numpy as np

from lddr.arrays import Floats, Ints
from lddr.compiled import inner_kernel
from lddr.dynamics.dense import solve_in_place
from lddr.dynamics.tape import Tape, play

TOLERANCE = 1e-4  # of a state's scale, and of its sensitivity to its own start
_EXPLICIT_STEPS = 25
_MOST_STEPS = 2000
_SHORTEST_STEP = 1e-12

# For each pair: a row for each of up to six stages, then the weights of the result and of the cruder result.
_TABLES = np.array(
    [
        [
            [0, 0, 0, 0, 0, 0],
            [1 / 5, 0, 0, 0, 0, 0],
            [3 / 40, 9 / 40, 0, 0, 0, 0],
            [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
            [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
            [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
            [37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771],
            [2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4],
        ],
        [
            [1 / 4, 0, 0, 0, 0, 0],
            [1 / 2, 1 / 4, 0, 0, 0, 0],
            [17 / 50, -1 / 25, 1 / 4, 0, 0, 0],
            [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0, 0],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4, 0],
            [0, 0, 0, 0, 0, 0],
            [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4, 0],
            [59 / 48, -17 / 96, 225 / 32, -85 / 12, 0, 0],
        ],
    ]
)
_NODES = _TABLES.sum(axis=2)
_RESULT, _CRUDE = 6, 7


class Flow(NamedTuple):
    """dx/dt = F(x, θ, t). The tape's arguments are x, θ, then t.

    A solution is a matrix with a row for each x: its value, its derivatives by the start, then by θ.
    """

    tape: Tape
    columns: Ints  # for each column of the tape's Jacobian, the solution's column; only those in use have one
    scale: Floats  # of each x; 0 to judge its error by its size
    solution: Floats
    stage: Floats  # the rest is working space
    slopes: Floats
    newton: Floats
    correction: Floats


def make_flow(tape: Tape, parameters: int) -> Flow:
    size = len(tape.values)
    used = np.union1d(np.arange(size), tape.entries[:, 1]).astype(np.int64)
    columns = np.full(size + parameters, -1)
    columns[used] = 1 + np.arange(len(used))
    shape = (size, 1 + len(used))
    work = (np.zeros(s) for s in (size, shape, shape, (6, *shape), (size, size), (size, 1)))
    return Flow(tape, columns, *work)


@inner_kernel
def integrate(flow: Flow) -> bool:
    """From x and θ in the tape's cells to `flow.solution`. False if the solution does not exist or stay finite."""
    solution = flow.solution
    for i in range(solution.shape[0]):
        for j in range(solution.shape[1]):
            solution[i, j] = 1.0 if j == i + 1 else 0.0
        solution[i, 0] = flow.tape.cells[i]
    time, step = 0.0, 1.0
    for count in range(_MOST_STEPS):
        pair = int(count >= _EXPLICIT_STEPS)
        last = step >= 1.0 - time
        step = min(step, 1.0 - time)
        error = _attempt(flow, pair, time, step)
        if error <= 1.0:
            for i in range(solution.shape[0]):
                for j in range(solution.shape[1]):
                    solution[i, j] = flow.stage[i, j]
            if last:
                return True
            time += step
        elif step < _SHORTEST_STEP:
            break
        step *= min(5.0, max(0.1, 0.85 * error ** (-1.0 / (5 - pair))))
    return False


@inner_kernel
def _attempt(flow: Flow, pair: int, time: float, step: float) -> float:
    """One step into `flow.stage`. Returns its error as a share of what is allowed."""
    table, stages = _TABLES[pair], 6 - pair
    for k in range(stages):
        _combine(flow, table[k], k, step)
        flow.tape.cells[len(flow.columns)] = time + step * _NODES[pair, k]
        if pair == 0:
            _slope(flow, flow.slopes[k])
        elif not _implicit_slope(flow, flow.slopes[k], step * table[k, k]):
            return np.inf
    _combine(flow, table[_RESULT], stages, step)
    worst = 0.0
    for i in range(len(flow.scale)):
        of_value = of_sensitivity = 0.0
        for k in range(stages):
            weight = step * (table[_RESULT, k] - table[_CRUDE, k])
            of_value += weight * flow.slopes[k, i, 0]
            of_sensitivity += weight * flow.slopes[k, i, i + 1]
        # The estimate is far too high for a fast mode that an implicit step has damped, so it is damped too.
        damping = max(1.0, abs(flow.correction[i, 0])) if pair else 1.0
        share = abs(of_value) / _allowed(flow, i, flow.stage[i, 0])
        share += abs(of_sensitivity) / (TOLERANCE * max(1.0, abs(flow.stage[i, i + 1])))
        if not share < np.inf:
            return np.inf
        worst = max(worst, share / damping)
    return worst


@inner_kernel
def _allowed(flow: Flow, i: int, value: float) -> float:
    size = max(abs(flow.solution[i, 0]), abs(value))
    return (TOLERANCE * flow.scale[i] + 1e-10 * size if flow.scale[i] > 0 else 1e-7 * size) + 1e-300


@inner_kernel
def _combine(flow: Flow, weights: Floats, count: int, step: float) -> None:
    stage, solution, slopes = flow.stage, flow.solution, flow.slopes
    for i in range(stage.shape[0]):
        for j in range(stage.shape[1]):
            stage[i, j] = solution[i, j]
        for k in range(count):
            weight = step * weights[k]
            for j in range(stage.shape[1]):
                stage[i, j] += weight * slopes[k, i, j]


@inner_kernel
def _slope(flow: Flow, slope: Floats) -> None:
    """F at the stage, beside ∂F/∂x · (the stage's sensitivities) + ∂F/∂θ."""
    tape, stage = flow.tape, flow.stage
    size, width = stage.shape
    for i in range(size):
        tape.cells[i] = stage[i, 0]
    play(tape)
    for i in range(size):
        for j in range(width):
            slope[i, j] = 0.0
    for k in range(len(tape.entries)):
        row, column, value = tape.entries[k, 0], tape.entries[k, 1], tape.cells[tape.entries[k, 2]]
        if column < size:
            for j in range(width):
                slope[row, j] += value * stage[column, j]
        else:
            slope[row, flow.columns[column]] += value
    for i in range(size):
        slope[i, 0] = tape.cells[tape.values[i]]


@inner_kernel
def _implicit_slope(flow: Flow, slope: Floats, step: float) -> bool:
    """Solve slope = F(stage + step · slope) by Newton's method. Leaves each x's stiffness in `correction`."""
    stage, correction, size = flow.stage, flow.correction, len(flow.scale)
    moved = flow.slopes[5, :, 0]  # the implicit pair has no sixth stage
    for i in range(size):
        moved[i] = flow.solution[i, 0] - stage[i, 0]
        stage[i, 0] = flow.solution[i, 0]
    for _ in range(12):
        _slope(flow, slope)
        for i in range(size):
            correction[i, 0] = step * slope[i, 0] - moved[i]
        _newton_matrix(flow, step)
        solve_in_place(flow.newton, correction)
        converged = True
        for i in range(size):
            stage[i, 0] += correction[i, 0]
            moved[i] += correction[i, 0]
            converged &= abs(correction[i, 0]) <= 0.01 * _allowed(flow, i, stage[i, 0])
        if converged:
            _newton_matrix(flow, step)
            for i in range(size):
                correction[i, 0] = flow.newton[i, i]
            solve_in_place(flow.newton, slope)
            for i in range(size):
                slope[i, 0] = moved[i] / step
            return True
    return False


@inner_kernel
def _newton_matrix(flow: Flow, step: float) -> None:
    """I − step · ∂F/∂x, where the tape was last played."""
    tape, size = flow.tape, len(flow.scale)
    for i in range(size):
        for j in range(size):
            flow.newton[i, j] = 1.0 if i == j else 0.0
    for k in range(len(tape.entries)):
        if tape.entries[k, 1] < size:
            flow.newton[tape.entries[k, 0], tape.entries[k, 1]] -= step * tape.cells[tape.entries[k, 2]]
