"""The portable record: what a checkpoint says in the model's own names, whatever engine wrote it."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from lddr.arrays import State
from lddr.checkpoint.file import Checkpoint
from lddr.checkpoint.recent import RecentRows
from lddr.diagnosis.fault import Fault
from lddr.errors import CheckpointError
from lddr.methods.engine import prefixed, unprefixed
from lddr.methods.handover import Handover, Learnt
from lddr.model.expression import needed
from lddr.model.plant import Model


def write_record(model: Model, recent: RecentRows, faults: Iterable[Fault], next_id: int, learnt: Learnt) -> Checkpoint:
    header = {"names": names_of(model), "faults": [asdict(fault) for fault in faults], "next_id": next_id}
    arrays = prefixed("recent", recent.get_state())
    for group, quantities in learnt._asdict().items():
        arrays |= prefixed(f"learnt.{group}", quantities)
    return Checkpoint(header, arrays)


def read_record(checkpoint: Checkpoint, written_for: Model, model: Model) -> Handover:
    """The record in the order of `model`, with as much of it as still applies there."""
    header, arrays = checkpoint
    kept, names = unchanged(written_for, model), names_of(model)

    def reordered(group: str, state: State, axis: int = 0) -> State:
        stored = header["names"][group]
        places = {name: place for place, name in enumerate(stored) if name in kept[group]}
        order = np.array([places.get(name, -1) for name in names[group]], dtype=int)
        for name, array in state.items():
            if array.ndim <= axis or array.shape[axis] != len(stored):
                raise CheckpointError(f"its entry {name!r} does not fit this model and method")
        return {name: _with_a_blank(array, axis).take(order, axis) for name, array in state.items()}

    recent = unprefixed("recent", arrays)
    times = np.array(recent.pop("times"), dtype=float)
    recent = reordered("variables", {"readings": recent.pop("readings")}, axis=1) | reordered("variables", recent)
    if recent["readings"].shape != (len(times), len(model.names)) or not (np.diff(times) > 0).all():
        raise CheckpointError("its entry 'recent.times' does not fit its rows")
    recent["readings"][:, ~model.measured] = np.nan
    return Handover(
        times=times,
        readings=recent["readings"],
        estimates=recent["estimates"],
        std=recent["std"],
        faults=_faults_that_apply([read_fault(stored) for stored in header["faults"]], kept),
        next_id=header["next_id"],
        learnt=Learnt(*(reordered(group, unprefixed(f"learnt.{group}", arrays)) for group in Learnt._fields)),
    )


def read_fault(stored: dict[str, Any]) -> Fault:
    """A field that was added since has its default, and one that this lddr does not know is left out."""
    known = {field.name: stored[field.name] for field in fields(Fault) if field.name in stored}
    return replace(
        Fault(**known), alternatives=tuple(map(tuple, stored["alternatives"])), chances=tuple(stored.get("chances", ()))
    )


def names_of(model: Model) -> dict[str, list[str]]:
    """What the entries of each group of `Learnt` stand for."""
    balances = [balance.name for balance in model.balances]
    return {"variables": list(model.names), "balances": balances, "parameters": list(model.parameter_accuracy)}


def unchanged(before: Model, after: Model) -> dict[str, set[str]]:
    """By group, the names that mean the same in both models. Sigmas, accuracies, bounds and tags do not count."""
    old, new = _meanings(before), _meanings(after)
    return {group: {name for name in new[group] if old[group].get(name) == new[group][name]} for group in new}


def has_same_structure(before: Model, after: Model) -> bool:
    """Whether they have the same variables, in the same order, and the same balances."""
    old, new = _meanings(before), _meanings(after)
    return before.names == after.names and all(old[group] == new[group] for group in ("variables", "balances"))


def _meanings(model: Model) -> dict[str, dict[str, object]]:
    return {
        "variables": {v.name: (v.measured, v.unit, v.sampling) for v in model.variables},
        "balances": {
            b.name: (b.left, b.right, b.when, needed([b.left, b.right], model.definitions)) for b in model.balances
        },
        "parameters": dict(model.parameters),  # what is learnt of one is its distance from the stated value
    }


def _with_a_blank(array: np.ndarray, axis: int) -> np.ndarray:
    return np.insert(array.astype(float), array.shape[axis], np.nan, axis)


def _faults_that_apply(faults: Sequence[Fault], kept: dict[str, set[str]]) -> list[Fault]:
    def applies(kind: str, location: str) -> bool:
        return location in kept["variables" if kind in ("bias", "stuck") else "balances"]

    return [
        replace(fault, alternatives=tuple(other for other in fault.alternatives if applies(*other)))
        for fault in faults
        if applies(fault.kind, fault.location)
    ]
