"""Fit a stream's checkpoint to a model or method that has been edited since it was written."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from lddr.api.pipeline import Pipeline
from lddr.checkpoint.file import Checkpoint
from lddr.checkpoint.record import has_same_structure, read_fault, unchanged
from lddr.errors import CheckpointError, listing
from lddr.live.events import Event, FaultWatch
from lddr.live.settings import Settings
from lddr.live.store import Saved
from lddr.live.tally import Tally
from lddr.live.workers import AFRESH, method_change
from lddr.methods.registry import resolve_method
from lddr.model.loading import parse_model
from lddr.model.plant import Model


def carried_over(saved: Saved, model: Model, settings: Settings, tally: Tally) -> tuple[Saved, list[Event]]:
    """The checkpoint as if it had been written for `model`, and the end of each fault that no longer applies."""
    header, source = saved.worker.header, str(settings.checkpoint)
    before, method = parse_model(header["model"], header["source"]), resolve_method(settings.method, model)
    other_method = method_change(header, method, settings.options)
    if _essence(before) == _essence(model) and not other_method:
        return saved, []
    _require_consent(before, model, other_method, settings)

    pipeline = Pipeline.restore(saved.worker, source, into=Pipeline(model, method, settings.options))
    told = [entry for entry in header.get("told", ()) if entry[0] in pipeline.log]
    own, arrays = pipeline.checkpoint()
    worker = Checkpoint(header | own | {"told": told, "options_given": settings.options}, arrays)

    label, watch = pipeline.clock.label, FaultWatch(before)
    ended = []
    for fault in map(read_fault, header["faults"]):
        if fault.end is None and fault.id not in pipeline.log:
            now = label(pipeline.clock.latest)
            fault = replace(fault, start=label(fault.start), detected=label(fault.detected), end=now)
            ended.append(watch.event("ended", fault, now))

    kept = unchanged(before, model)
    lost = [name for name in before.names if name not in kept["variables"]]
    lost += [balance.name for balance in before.balances if balance.name not in kept["balances"]]
    tally.tell(
        f"{'The method' if other_method else model.source} has changed. The stream carries on from the rows, faults "
        f"and settings in {source}" + (f", without what concerned {listing(lost)}." if lost else ".")
    )
    saved = saved._replace(worker=worker)
    if not saved.stream:
        return saved, ended
    places = {name: place for place, name in enumerate(model.names) if name in kept["variables"]}
    _renumber(saved.stream["intake"], {old: places[name] for old, name in enumerate(before.names) if name in places})
    if (before.names, list(before.results)) != (model.names, list(model.results)):
        _leave_the_table(saved, source, tally)
    return saved, ended


def _essence(model: Model) -> Model:
    """Comments, layout and the file's place change no estimate."""
    balances = tuple(replace(balance, text="", when_text="") for balance in model.balances)
    return replace(model, balances=balances, name="", text="", source="")


def _require_consent(before: Model, model: Model, other_method: str, settings: Settings) -> None:
    """Other tags may be those of a sister plant, whose checkpoint was named by mistake."""
    source, offer = settings.checkpoint, "Add --carry-over to keep what still applies."
    if before.time_unit != model.time_unit:
        raise CheckpointError(f"{source}: its time_unit is {before.time_unit!r}, not {model.time_unit!r}. {AFRESH}")
    if settings.carry_over:
        return
    if not has_same_structure(before, model) or [v.tag for v in before.variables] != [v.tag for v in model.variables]:
        same_file = before.source == model.source
        whose = f"an earlier version of {model.source}" if same_file else f"{before.source}, not {model.source}"
        raise CheckpointError(
            f"{source}: it is from another model: {whose}, with other variables, tags or balances. {offer} {AFRESH}"
        )
    if other_method:
        raise CheckpointError(f"{source}: it is from another method: {other_method}. {offer} {AFRESH}")


def _renumber(intake: dict[str, Any], places: dict[int, int]) -> None:
    """Move the readings that wait for their rows, and all else that goes by column, to the new columns."""

    def moved(pairs: Iterable[Any]) -> list[Any]:
        return [[places[column], value] for column, value in pairs if column in places]

    for part, key in ("rows", "seen"), ("rows", "standing"), ("coverage", "sparse"), ("origins", "chosen"):
        if part in intake:
            intake[part][key] = moved(intake[part][key])
    for key in ("recent", "written"):  # these only tell a late reading from a repeat
        intake["rows"].pop(key, None)
    for part, key in ("rows", "open"), ("gate", "held"):
        intake[part][key] = [[stamp, moved(readings)] for stamp, readings in intake[part][key]]


def _leave_the_table(saved: Saved, source: str, tally: Tally) -> None:
    """A CSV file cannot change its columns, so the stream forgets it, and will ask for a new one."""
    state = saved.stream["outputs"].get("estimates", {})
    if state.get("format") not in ("csv", "tsv"):
        return
    del saved.stream["outputs"]["estimates"]
    tally.tell("The estimates have other columns now, so they need a new file.")
    if unsent := saved.owed.pop("estimates", b""):
        names = (Path(f"{source}.unsent{number}") for number in count(1))
        aside = next(name for name in names if not name.exists() or name.read_bytes() == unsent)
        aside.write_bytes(unsent)
        tally.tell(f"The last lines with the old columns may not have been written. They are in {aside}.")
