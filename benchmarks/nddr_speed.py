"""Time NDDR's window against do-mpc's MHE and SciPy's SLSQP, on the same problem, and `auto` against do-mpc.

    python benchmarks/nddr_speed.py      (needs the extra `benchmarks`)

Times are CPU time on one thread, without setting up: the mean over a run, and the best of three runs.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"

import time

import numpy as np
from nddr_peers import DoMpc, Slsqp

import lddr

HORIZON, ROWS, RUNS = 10, 100, 3
# Plant, scenario, first row, and the fewest collocation elements and Runge-Kutta steps a row that agree within 0.01 σ.
CASES = [("cstr", "step", 0, 1, 2), ("separator", "up", 290, 1, 1)]


class Lddr:
    """Row by row through the public interface, so with all its overhead."""

    def __init__(self, model, method, readings):
        self.live = lddr.Reconciler(model, method)
        self.rows = zip(readings.index.tolist(), readings.to_dict("records"), strict=True)
        for _ in range(HORIZON):
            self.live.update(*next(self.rows))

    def solve(self, window):
        return list(self.live.update(*next(self.rows)).estimates.values())


def timed(solver, readings):
    """Seconds a window, and the answers. The first window only warms the solver up."""
    first, *windows = (readings[row - HORIZON : row + 1] for row in range(HORIZON, len(readings)))
    solver.solve(first)
    start = time.process_time()
    answers = [solver.solve(window) for window in windows]
    return (time.process_time() - start) / len(windows), np.array(answers)


def race(plant, scenario, first, elements, substeps):
    run = lddr.simulate(plant, scenario)
    model, readings = run.model, run.readings.iloc[first : first + ROWS]
    interval = readings.index[1] - readings.index[0]
    solvers = {
        "`nddr`": lambda: Lddr(model, "nddr", readings),
        "`auto`": lambda: Lddr(model, "auto", readings),
        "do-mpc MHE": lambda: DoMpc(model, interval, HORIZON, elements),
        "SciPy SLSQP": lambda: Slsqp(model, interval, substeps),
    }
    seconds, answers = dict.fromkeys(solvers, np.inf), {}
    for _ in range(RUNS):
        for name, make in solvers.items():
            spent, answers[name] = timed(make(), readings.to_numpy())
            seconds[name] = min(seconds[name], spent)
    for name, spent in seconds.items():
        difference = np.abs((answers[name] - answers["`nddr`"]) / model.column("sigma")).max()
        against = [f"{spent / seconds['`nddr`']:.0f}×", f"{spent / seconds['`auto`']:.0f}×", f"{difference:.4f} σ"]
        cells = [plant, name, f"{1e3 * spent:.2f}", *(["", "", ""] if name.startswith("`") else against)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    print("| Plant | Solver | ms a row | Against `nddr` | Against `auto` | Largest difference from `nddr` |")
    print("|---|---|--:|--:|--:|--:|")
    for case in CASES:
        race(*case)
