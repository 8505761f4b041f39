"""A built-in plant's readings and truth, with chosen faults."""

import math
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import import_module
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lddr.arguments import whole_number
from lddr.arrays import Floats
from lddr.errors import OptionError, nearest
from lddr.io.atomic import atomic_path, together
from lddr.io.writing import write_table
from lddr.model.loading import built_in_plants, parse_model
from lddr.model.plant import Model
from lddr.systems.flowsheets import FLOWSHEETS
from lddr.systems.injection import (
    FaultSource,
    Injected,
    Mistake,
    parse_fault,
    parse_mistake,
    read_late,
    spoil_sensors,
    standing_error,
    with_mistake,
)
from lddr.systems.tank_network import connected_network

MOST_TANKS = 10_000
MOST_BRANCHES = 1000
MOST_READINGS = 200_000_000
_SPIKE_SIGMAS = (5, 15)
_FILES = ("model.toml", "data.csv", "truth.csv")
_MARK = b"# Simulated by lddr, which may write this folder's model.toml, data.csv and truth.csv again.\n"


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """Both tables are indexed by time, with one column a variable."""

    model: Model
    readings: pd.DataFrame
    truth: pd.DataFrame
    faults: tuple[Injected, ...]
    gains: pd.Series = field(default_factory=pd.Series)  # each meter's standing error: 0.01 reads 1% high
    mistakes: tuple[Mistake, ...] = ()

    def __repr__(self) -> str:
        return f"<Simulation of {self.model.source}: {len(self.readings)} rows, {len(self.faults)} faults>"

    def save(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write model.toml, data.csv and truth.csv. Without `force`, only an earlier simulation's are replaced."""
        model, data, truth = paths = [Path(folder, name) for name in _FILES]
        taken = next((path for path in paths if path.exists()), None)
        if taken and not force and not (model.is_file() and model.read_bytes().startswith(_MARK)):
            raise OptionError(f"{taken}: this is not from a simulation, and would be lost. Choose another folder.")
        try:
            Path(folder).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise OptionError(f"{folder}: cannot be made a folder ({error.strerror}). Choose another.") from None
        with together():
            with atomic_path(model) as draft:
                draft.write_bytes(_MARK + self.model.text.encode())
            write_table(self.readings, data)
            write_table(self.truth, truth)


def simulate(
    system: str,
    scenario: str | None = None,
    *,
    rows: int | None = None,
    seed: int = 0,
    faults: Iterable[FaultSource] = (),
    spikes: float = 0.0,
    blanks: float = 0.0,
    accuracy: float = 0.0,
    state_accuracy: bool = True,
    mistakes: Iterable[FaultSource] = (),
) -> Simulation:
    """Run "four-tank", "cstr", "jcstr", "separator", or one with a size: "tanks-30", "flotation-2", "exchangers-3".

    A fault is `KIND:PLACE:SIZE:START[:END]`, as text or a tuple. The kinds are bias, gain, drift, leak, and stuck,
    which has no size. `spikes` and `blanks` are the shares of readings that are 5 to 15 sigmas off, and missing.
    Each meter has a standing gain within the share `accuracy`, which the model states if `state_accuracy`.
    A mistake is sign:BALANCE:VARIABLE, factor:BALANCE:VARIABLE:FACTOR, missing:BALANCE:VARIABLE or late:SENSOR:TIME.
    """
    plant = _plant(system)
    scenario = plant.SCENARIOS[0] if scenario is None else scenario
    if scenario not in plant.SCENARIOS:
        raise OptionError(f"{system} has no scenario {scenario!r}. Use one of {', '.join(plant.SCENARIOS)}.")
    text = plant.model_text(scenario) if hasattr(plant, "model_text") else built_in_plants()[system].read_text("utf-8")
    model = parse_model(text, system)
    _check_numbers(rows, MOST_READINGS // len(model.names), seed, spikes=spikes, blanks=blanks, accuracy=accuracy)
    injected = tuple(parse_fault(fault, model) for fault in ([faults] if isinstance(faults, str) else faults))
    made = tuple(parse_mistake(one, model) for one in ([mistakes] if isinstance(mistakes, str) else mistakes))

    leaks = [(f.location, f.size, f.start) for f in injected if f.kind == "leak"]
    leaks += [(f.location, -f.size, f.end) for f in injected if f.kind == "leak" and math.isfinite(f.end)]
    times, truth = plant.truth(scenario, rows, seed, leaks)

    # Each kind of error has its own stream, so adding one leaves the others as they were.
    noise, outliers, spiking, blanking, standing = (np.random.default_rng([seed, stream]) for stream in range(1, 6))
    errors = noise.standard_normal(truth.shape)
    if model.correlations:
        errors = errors @ np.linalg.cholesky(model.correlation_matrix()).T
    if hasattr(plant, "outliers"):
        errors += plant.outliers(scenario, truth.shape, outliers)
    if spikes:
        errors += _spikes(truth.shape, spikes, spiking)
    gains = standing_error(np.full(len(model.names), float(accuracy)), standing)
    readings = truth * (1 + gains) + errors * model.declared_sigmas(truth)
    spoil_sensors(times, readings, injected, model)
    read_late(times, readings, made, model)
    if hasattr(plant, "missing"):
        readings[plant.missing(scenario, model.names, len(times))] = np.nan
    if blanks:
        readings[blanking.random(truth.shape) < blanks] = np.nan
    if accuracy and state_accuracy:
        model = parse_model(text.replace("{ sigma = ", f'{{ accuracy = "{100 * accuracy:g}%", sigma = '), system)
    for mistake in made:
        model = parse_model(with_mistake(model.text, model, mistake), system)
    index, names = pd.Index(times, name="time"), list(model.names)
    tables = pd.DataFrame(readings, index, names), pd.DataFrame(truth, index, names)
    return Simulation(model, *tables, injected, pd.Series(gains, names), made)


def _plant(system: str) -> Any:
    """What has `SCENARIOS` and `truth`, and may have `model_text`, `outliers` and `missing`."""
    plants = built_in_plants()
    if system in plants:
        return import_module(f"lddr.systems.{system.replace('-', '_')}")
    size = re.fullmatch(r"tanks-([0-9]{1,9})", str(system))
    if size and 2 <= int(size[1]) <= MOST_TANKS:
        return connected_network(int(size[1]))
    sheet = re.fullmatch(r"([a-z]+)(?:-([0-9]{1,9}))?", str(system))
    if sheet and sheet[1] in FLOWSHEETS and 1 <= int(sheet[2] or 1) <= MOST_BRANCHES:
        return FLOWSHEETS[sheet[1]](int(sheet[2] or 1))
    raise OptionError(
        f"There is no built-in plant {system!r}.{nearest(str(system), [*plants, *FLOWSHEETS])} "
        f"Use {', '.join(plants)}, flotation-N or exchangers-N for 1 to {MOST_BRANCHES} in parallel, "
        f"or tanks-N for a network of 2 to {MOST_TANKS} tanks."
    )


def _check_numbers(rows: int | None, most_rows: int, seed: int, **shares: float) -> None:
    if rows is not None:
        whole_number("rows", rows, 1, most_rows)
    whole_number("seed", seed, 0)
    for name, share in shares.items():
        if not (isinstance(share, Real) and 0 <= share <= 1):
            raise OptionError(f"{name} is {share!r}. Give a share of the readings from 0 to 1, such as 0.02.")


def _spikes(shape: tuple[int, ...], share: float, rng: np.random.Generator) -> Floats:
    return (rng.random(shape) < share) * rng.uniform(*_SPIKE_SIGMAS, shape) * rng.choice([-1, 1], shape)
