"""The jacketed stirred tank of Laylabadi (2006): it warms up from cold, and at 500 s starts to fill."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats
from lddr.systems.scenario import Leak, Scenario, draw_outliers, run

_STEP = Scenario(10.0, 150, (100.0, 290.0, 300.0), lambda time, _: (0.1 if time < 500 else 0.15, 0.1, 283.0), (500,))
_RUNS = {"step": _STEP, "step-outliers": replace(_STEP, outliers=3)}
SCENARIOS = tuple(_RUNS)


def truth(scenario: str, rows: int | None = None, seed: int = 0, leaks: Sequence[Leak] = ()) -> tuple[Floats, Floats]:
    """The times and true values. Nothing in these runs is random, so `seed` changes nothing."""
    return run("jcstr", _RUNS[scenario], rows, leaks)


def outliers(scenario: str, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    return draw_outliers(_RUNS[scenario], shape, rng)
