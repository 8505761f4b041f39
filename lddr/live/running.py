"""Put a stream together, afresh or from its checkpoint, and run it."""

import secrets
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from lddr.api.pipeline import Pipeline
from lddr.errors import CheckpointError, DataError, ModelError, listing
from lddr.live import events
from lddr.live.carry_over import carried_over
from lddr.live.health.monitor import Monitor
from lddr.live.health.today import OpenPeriod
from lddr.live.orders import Order
from lddr.live.places import Places
from lddr.live.rows.intake import Intake
from lddr.live.rows.sensors import Sensors
from lddr.live.settings import Settings
from lddr.live.sources import Source
from lddr.live.store import Saved, Store
from lddr.live.stream import Stream
from lddr.live.tally import Skip, Tally
from lddr.live.totals import LiveTotals
from lddr.live.workers import Prefiltering, Reconciling, Worker
from lddr.model.loading import load_model


def run_stream(settings: Settings, tell: Callable[[str], None], asked_to_stop: Callable[[], bool]) -> Tally:
    """Until the input ends or `asked_to_stop()`. Notices go to `tell`, from any thread."""
    tally = Tally(tell)
    with ExitStack() as cleanup:
        stream = _assemble(settings, tally, cleanup)
        stream.asked_to_stop = asked_to_stop
        _pass_on_notes(stream.worker, tally)
        stream.run()
    _pass_on_notes(stream.worker, tally)
    unusable = tally.skipped[Skip.MALFORMED] + tally.skipped[Skip.UNKNOWN_TAG]
    if unusable and not asked_to_stop() and stream.intake.gate.newest is None:
        raise DataError(
            f"{stream.source.name}: no line could be used. docs/guides/live.md shows the forms of a message."
        )
    return tally


def _assemble(settings: Settings, tally: Tally, cleanup: ExitStack) -> Stream:
    places = Places(settings, tally)
    sensors = Sensors(load_model(settings.model) if settings.model else None, settings.tags)
    store = cleanup.enter_context(closing(Store(settings.checkpoint))) if settings.checkpoint else None
    saved = store.read() if store else None
    state = saved.stream if saved else {}
    identity = state.get("identity") or f"lddr{secrets.token_hex(4)}"

    monitor = _monitor(settings, places, sensors, identity, cleanup)
    source = cleanup.enter_context(closing(places.source(sensors, identity)))
    on_arrival = settings.timestamps == "arrival"
    try:
        ended: list[events.Event] = []
        if saved and sensors.model and "prefilter" not in saved.worker.header:
            saved, ended = carried_over(saved, sensors.model, settings, tally)
        worker = _worker(settings, sensors, saved)
        intake = Intake(sensors, places.reading(), places.wait, tally, worker.start_again, on_arrival)
        source.attach(intake)
        if saved:
            _resume(intake, worker, saved, source, places)
    except (KeyError, TypeError, ValueError, ModelError) as error:
        if not saved:
            raise
        raise CheckpointError(
            f"{settings.checkpoint}: this is damaged. Restore a copy, or move it away to start afresh."
        ) from error
    for sensor in settings.out_of_service:
        worker.obey(Order("out-of-service", sensor), None)

    totals = None
    if settings.totals and isinstance(worker, Reconciling):
        totals = LiveTotals(worker, settings.period or "D", settings.period_start)
    if monitor and settings.serve is not None and isinstance(worker, Reconciling):
        worker.keep_recent_rows()
        monitor.open_period = OpenPeriod.of(worker, settings, totals)
        totals = monitor.open_period.totals if monitor.open_period else totals
    if totals and saved and not totals.set_state(saved.worker.arrays):
        tally.tell("Warning: the model or the period has changed, so the totals begin again with the next row.")
    orders = cleanup.enter_context(closing(places.orders(identity, state.get("commands"))))
    sinks = places.sinks(identity)
    event_columns = state.get("event_columns", events.FIRST_COLUMNS) if state else events.COLUMNS
    for name, sink in sinks.items():
        cleanup.enter_context(closing(sink))
        sink.latest_label = intake.latest_label
        columns = event_columns if name == "events" else ["time", *worker.columns()]
        columns = totals.columns if totals and name == "totals" else columns
        sink.open(state.get("outputs", {}).get(name), saved.owed.get(name, b"") if saved else b"", columns)
    if not ("events" in sinks and sinks["events"].has_lines):
        event_columns = events.COLUMNS
    intake.name_source(source.name, source.gap_advice)
    if (latest := intake.latest_label()) is not None:
        tally.tell(f"Resuming from {settings.checkpoint}, after the row of {latest}.")
    if sensors.ignored:
        tally.tell(f"Out of service: {listing(sensors.tags[column] for column in sorted(sensors.ignored))}.")
    stream = Stream(source, intake, worker, sinks, tally, store, orders, identity)
    stream.event_columns, stream.places = event_columns, places.servers
    stream.monitor = monitor
    stream.has_listened, stream.totals = source.is_resumed, totals
    stream.first_news = ended
    return stream


def _monitor(settings: Settings, places: Places, sensors: Sensors, identity: str, cleanup: ExitStack) -> Monitor | None:
    """It comes first, so that a stream answers while it starts, and its last status follows its last row."""
    monitor = Monitor()
    if settings.serve is not None:
        from lddr.live.health.page import LivePage  # the report's parts are slow to load
        from lddr.live.health.server import HealthServer

        title = (sensors.model.name or Path(sensors.model.source).stem) if sensors.model else "lddr"
        page = LivePage(sensors.model, title, str(places.commands) if places.commands else settings.commands)
        cleanup.enter_context(closing(HealthServer(settings.serve, monitor, page, places.tally)))
    if topic := places.status_topic(identity, monitor):
        cleanup.push(lambda failure, *_: topic.close("failed" if failure else "stopped"))
    return monitor if topic or settings.serve else None


def _worker(settings: Settings, sensors: Sensors, saved: Saved | None) -> Worker:
    model, method, options, name = sensors.model, settings.method, settings.options, str(settings.checkpoint)
    if saved and model:
        return Reconciling.resume(saved.worker, name, model, options, sensors)
    if saved:
        return Prefiltering.resume(saved.worker, name, method, options, sensors)
    return (
        Reconciling(Pipeline(model, method, options), options, sensors)
        if model
        else Prefiltering(method, options, sensors)
    )


def _resume(intake: Intake, worker: Worker, saved: Saved, source: Source, places: Places) -> None:
    if state := saved.stream:
        troubles, servers = intake.tally.troubles, state.get("places", places.servers)
        same_source = servers[0] == places.servers[0]
        intake.set_state(state["intake"], same_source)
        if same_source and state.get("source"):
            source.set_state(state["source"])
        if "troubles" in state:
            troubles.set_state(state["troubles"])
        locations = {*intake.sensors.tags.values(), *servers, source.name} if servers == places.servers else set()
        for trouble in troubles.active():
            if trouble.location not in locations:  # nobody else would end it
                troubles.end(trouble.kind, trouble.location)
        source.is_resumed = same_source and state.get("has_listened", intake.latest_label() is not None)
    elif isinstance(worker, Reconciling) and (clock := worker.pipeline.clock).kind:  # from `Reconciler.save`
        intake.start_after(clock.label(clock.latest))


def _pass_on_notes(worker: Worker, tally: Tally) -> None:
    for note in worker.notes():
        tally.tell_once(f"Warning: {note}")
