"""What is done to each row: reconcile it with a model, or prefilter it without one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from lddr.api.pipeline import Pipeline
from lddr.arrays import Floats
from lddr.checkpoint.file import Checkpoint
from lddr.diagnosis.fault import Fault
from lddr.errors import CheckpointError, OptionError
from lddr.live.events import Event, FaultWatch, FindingWatch, known_event, service_event
from lddr.live.health.window import Recent, Window
from lddr.live.orders import Order
from lddr.live.rows.sensors import Sensors
from lddr.model.plant import Known, Model

_ENDED_FAULTS_KEPT = 100  # so that they can still be acknowledged
AFRESH = "Give another --checkpoint, or move this one away to start afresh."


class Worker(Protocol):
    def columns(self) -> list[str]:
        """The output's columns, after the time."""

    def process(self, label: Any, values: dict[int, float]) -> tuple[list[float], Sequence[Event]]: ...

    def obey(self, order: Order, label: Any) -> list[Event]:
        """`label` is that of the latest row."""

    def start_again(self) -> None: ...

    def notes(self) -> list[str]: ...

    def faults(self) -> list[Fault]: ...

    def recent(self) -> Callable[[], Recent] | None:
        """Makes the result of the latest rows as they are now, later and on any thread. None if none are kept."""

    def checkpoint(self) -> Checkpoint: ...


class Reconciling:
    def __init__(
        self, pipeline: Pipeline, options: Mapping[str, Any], sensors: Sensors, told: Sequence[Any] = ()
    ) -> None:
        self.pipeline, self.options, self.sensors = pipeline, dict(options), sensors
        self.watch, self.findings = FaultWatch(pipeline.model, told), FindingWatch(pipeline.model)
        self._recent: Window | None = None
        sensors.ignored = set(pipeline.out_of_service)

    @classmethod
    def resume(
        cls, saved: Checkpoint, source: str, model: Model, options: Mapping[str, Any], sensors: Sensors
    ) -> "Reconciling":
        """From a checkpoint that `carried_over` has fitted to this model and method."""
        if "prefilter" in saved.header:
            raise CheckpointError(f"{source}: it is from a stream with no model, not from {model.source}. {AFRESH}")
        header = saved.header
        worker = cls(Pipeline.restore(saved, source), options, sensors, header.get("told", ()))
        worker.findings = FindingWatch(model, **header.get("findings_told", {}))
        return worker

    def columns(self) -> list[str]:
        names = self.pipeline.model.outputs
        return [*names, *(f"{name}_std" for name in names)]

    def process(self, label: Any, values: dict[int, float]) -> tuple[list[float], Sequence[Event]]:
        output = self.pipeline.process_row(label, _row(values, self.sensors.width))
        if self._recent:
            self._recent.add(label, self.pipeline.recent.latest_readings, output)
        events = self.watch.news(output.faults, label) if output.faults else ()
        if events:
            self._forget_old_faults()
        if self.findings.is_due():
            events = [*events, *self.findings.news(self.pipeline.engine.model_findings(), label)]
        return output.estimates[0].tolist() + output.std[0].tolist(), events

    def obey(self, order: Order, label: Any) -> list[Event]:
        pipeline = self.pipeline
        if isinstance(order.subject, Known):
            known = pipeline.add_known(order.subject)
            return [known_event(known, pipeline.model, label)] if known else []
        if isinstance(order.subject, int):
            if order.subject not in pipeline.log:
                raise OptionError(f"there is no fault {order.subject}. Give the id of a fault's event.")
            was_known = pipeline.log[order.subject].acknowledged
            pipeline.acknowledge(order.subject)
            fault = next(fault for fault in pipeline.faults() if fault.id == order.subject)
            return [] if was_known else [self.watch.event("acknowledged", fault, label)]
        column, in_service = self.sensors.find(order.subject), order.action == "in-service"
        if column is not None and (column not in self.sensors.ignored) == in_service:
            return []
        name = order.subject if column is None else pipeline.model.names[column]
        pipeline.set_in_service(name, in_service)
        self.sensors.ignored = set(pipeline.out_of_service)
        return [service_event(order.action, name, pipeline.model, label)]

    def start_again(self) -> None:
        old = self.pipeline
        self.pipeline, self.watch = Pipeline(old.model, old.method, old.options), FaultWatch(old.model)
        if self._recent:
            self.keep_recent_rows()
        for column in old.out_of_service:
            self.pipeline.set_in_service(old.model.names[column], False)

    def notes(self) -> list[str]:
        return [*filter(None, [self.pipeline.restart_notice]), *self.pipeline.notes()]

    def faults(self) -> list[Fault]:
        return self.pipeline.faults()

    def keep_recent_rows(self) -> None:
        self._recent = Window(self.pipeline)

    def recent(self) -> Callable[[], Recent] | None:
        return self._recent.picture() if self._recent else None

    def checkpoint(self) -> Checkpoint:
        header, arrays = self.pipeline.checkpoint()
        told = {"told": self.watch.get_state(), "findings_told": self.findings.get_state()}
        return Checkpoint(header | told | {"options_given": self.options}, arrays)

    def _forget_old_faults(self) -> None:
        ended = [fault.id for fault in self.pipeline.log.values() if fault.end is not None]
        for fault_id in ended[:-_ENDED_FAULTS_KEPT]:
            del self.pipeline.log[fault_id]


class Prefiltering:
    """The filter is made at the first row, when the tags are known."""

    def __init__(self, method: str, options: Mapping[str, Any], sensors: Sensors) -> None:
        self.method, self.options, self.sensors = method, dict(options), sensors
        self._make(1)  # a wrong option is refused now
        self.filter: Any = None
        self._notes: list[str] = []

    @classmethod
    def resume(
        cls, saved: Checkpoint, source: str, method: str, options: Mapping[str, Any], sensors: Sensors
    ) -> "Prefiltering":
        if "prefilter" not in saved.header:
            raise CheckpointError(f"{source}: it is from the model {saved.header['source']}. Name that. {AFRESH}")
        header = saved.header["prefilter"]
        if change := method_change(header, method, options):
            raise CheckpointError(f"{source}: it is from another method: {change}. Run it as before. {AFRESH}")
        for tag in header["tags"]:
            sensors.find_or_learn(tag)
        if header["tags"] and list(sensors.tags.values()) != header["tags"]:
            raise CheckpointError(f"{source}: it is from other tags: {', '.join(header['tags'])}. {AFRESH}")
        worker = cls(method, options, sensors)
        if saved.arrays and header["started"]:
            sensors.learning = False
            worker.filter = worker._make(sensors.width)
            try:
                worker.filter.set_state(saved.arrays)
            except CheckpointError:  # it holds no faults, and forgets within some tens of rows anyway
                worker.filter = worker._make(sensors.width)
                worker._notes = [f"{source} was written by another version of lddr, so the prefilter starts again."]
        return worker

    def columns(self) -> list[str]:
        return list(self.sensors.tags.values())

    def process(self, label: Any, values: dict[int, float]) -> tuple[list[float], Sequence[Event]]:
        self.filter = self.filter or self._make(self.sensors.width)
        return self.filter.process(_row(values, self.sensors.width))[0].tolist(), ()

    def obey(self, order: Order, label: Any) -> list[Event]:
        raise OptionError("with no model there are no faults, and no sensors to take out of service.")

    def start_again(self) -> None:
        self.filter = None

    def notes(self) -> list[str]:
        return self._notes

    def faults(self) -> list[Fault]:
        return []

    def recent(self) -> None:
        return None

    def checkpoint(self) -> Checkpoint:
        header = {"method": self.method, "options": self.options, "tags": self.columns(), "started": bool(self.filter)}
        return Checkpoint({"prefilter": header}, self.filter.get_state() if self.filter else {})

    def _make(self, width: int) -> Any:
        from lddr.api.prefilter import BlockPrefilter

        return BlockPrefilter(width, self.method, **self.options)


def _row(values: dict[int, float], width: int) -> Floats:
    return np.array(([values.get(column, np.nan) for column in range(width)],))


def method_change(header: dict[str, Any], method: str, options: Mapping[str, Any]) -> str:
    """How a checkpoint's method differs from this one, in flags; empty if it does not."""

    def spelt(method: str, options: Mapping[str, Any]) -> str:
        return " ".join([f"--method {method}", *(f"--set {name}={value}" for name, value in options.items())])

    before = header["method"], header.get("options_given", header["options"])
    return "" if before == (method, dict(options)) else f"{spelt(*before)}, not {spelt(method, options)}"
