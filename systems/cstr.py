"""The exothermic CSTR of Liebman, Edgar and Lasdon (1992), in the runs of Laylabadi (2006) and Gao et al. (2007)."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from lddr.arrays import Floats
from lddr.systems.scenario import Leak, Scenario, draw_outliers, file_text, run

_HOT_STEADY_STATE = (0.15247455, 4.60922125)
_FEED_TEMPERATURE = 3.5


def _feeding(concentration: Callable[[float], float], *steps: float) -> Scenario:
    return Scenario(2.0, 100, _HOT_STEADY_STATE, lambda time, _: (concentration(time), _FEED_TEMPERATURE), steps)


_TWO_STEPS = _feeding(lambda time: 6.5 if time < 60 else 7.5 if time < 140 else 4.5, 60, 140)
_RAMP = _feeding(lambda time: 6.5 + min(time, 200) / 100, 200)
_RUNS = {
    "step": _feeding(lambda time: 6.5 if time < 60 else 7.5, 60),
    "steady": _feeding(lambda time: 6.5),
    "two-steps": _TWO_STEPS,
    "two-steps-outliers": replace(_TWO_STEPS, outliers=5),
    "ramp": _RAMP,
    "ramp-outliers": replace(_RAMP, outliers=4),
    "sine": _feeding(lambda time: 6.5 + math.sin(math.pi * time / 100)),
    "gao": replace(_feeding(lambda t: 6.5 if t < 30 else 7.5, 30), interval=2.5, outliers=10, outliers_apart=False),
}
SCENARIOS = tuple(_RUNS)


def truth(scenario: str, rows: int | None = None, seed: int = 0, leaks: Sequence[Leak] = ()) -> tuple[Floats, Floats]:
    """The times and true values. Nothing in these runs is random, so `seed` changes nothing."""
    return run("cstr", _RUNS[scenario], rows, leaks)


def outliers(scenario: str, shape: tuple[int, int], rng: np.random.Generator) -> Floats:
    return draw_outliers(_RUNS[scenario], shape, rng)


def model_text(scenario: str) -> str:
    """The model file. In Gao's run each sigma is 5% of the nominal value."""
    text = file_text("cstr")
    if scenario != "gao":
        return text
    return re.sub(r"sigma = [\d.]+(.*nominal = ([\d.]+))", lambda m: f"sigma = {0.05 * float(m[2]):.7g}{m[1]}", text)
