"""Take a picture of a stream about once a second, which other threads can read at leisure."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import duration
from lddr.live.health.today import OpenPeriod, SoFar
from lddr.live.health.window import Recent
from lddr.live.messages import Stamp, Update
from lddr.live.rows.intake import Intake
from lddr.live.sinks import Sink
from lddr.live.sources import Source, StandardInput
from lddr.live.tally import Skip
from lddr.live.troubles import Kind, Trouble
from lddr.live.workers import Worker

_PAUSE = 1.0
_STALLED = 120.0  # seconds without a picture; the first row of a new installation may take a minute to compile
_LEAST_WAIT = 10.0  # seconds for the next row, before the page calls it overdue
_PAUSES_KEPT = 5
_OVERDUE = 3  # times the longest of those pauses between rows


@dataclass(frozen=True)
class Health:
    """Ages are in seconds, at the moment `taken`."""

    taken: float = field(default_factory=time.monotonic)
    started: bool = False
    rows: int = 0
    latest: Any = None  # the label of the latest row
    row_age: float = math.nan
    waiting: int = 0  # rows that wait for readings
    connections: dict[str, bool] = field(default_factory=dict)
    tag_ages: dict[str, float] = field(default_factory=dict)  # NaN for a sensor out of service
    skipped: Counter[Skip] = field(default_factory=Counter)
    troubles: list[Trouble] = field(default_factory=list)
    troubles_begun: Counter[str] = field(default_factory=Counter)
    faults: list[Fault] = field(default_factory=list)  # those that last
    recent: Callable[[], Recent] | None = None
    so_far: SoFar | None = None
    due: float = math.inf  # when the next row will be overdue, on the clock of `taken`

    @property
    def is_overdue(self) -> bool:
        """People are told this long before `no-data`, which raises an alarm and so must be sure."""
        return time.monotonic() > self.due

    @property
    def age(self) -> float:
        return time.monotonic() - self.taken

    @property
    def lag(self) -> float:
        """Seconds by which the latest row is behind this machine's clock. Only times with a zone can tell."""
        is_zoned = isinstance(self.latest, datetime) and self.latest.tzinfo
        return (datetime.now(UTC) - self.latest).total_seconds() if is_zoned else math.nan

    def verdict(self) -> tuple[str, list[str]]:
        """One of starting, ok, degraded and failing, and why. A fault at the plant is no illness of the stream."""
        if not self.started:
            return "starting", []
        failures = [f"There is no connection to {name}." for name, is_up in self.connections.items() if not is_up]
        failures += [trouble.description for trouble in self.troubles if trouble.kind == Kind.NO_DATA]
        if self.age > _STALLED:
            failures.insert(0, f"The stream has been stuck for {duration(self.age)}.")
        others = [trouble.description for trouble in self.troubles if trouble.kind != Kind.NO_DATA]
        return "failing" if failures else "degraded" if others else "ok", failures + others

    def brief(self) -> dict[str, Any]:
        """What /healthz and the MQTT status say."""
        status, problems = self.verdict()
        return {
            "status": status,
            "time": datetime.now(UTC).isoformat(timespec="seconds"),
            "problems": problems[:20],
            "rows": self.rows,
            "latest": self.latest.isoformat() if isinstance(self.latest, datetime) else self.latest,
            "faults": len(self.faults),
        }


class Monitor:
    def __init__(self) -> None:
        self.health = Health()
        self._began, self._row_at = time.monotonic(), math.nan
        self._heard: dict[int, float] = {}
        self._pauses: deque[float] = deque([0.0], maxlen=_PAUSES_KEPT)  # between the rows of two pictures
        self._stamps: deque[Stamp] = deque(maxlen=2)
        self.open_period: OpenPeriod | None = None

    def add(self, row: Update) -> None:
        self._row_at = time.monotonic()
        self._stamps.append(row.stamp)
        self._heard.update(dict.fromkeys(row.values.keys() - row.held if row.held else row.values, self._row_at))

    def look(self, source: Source, intake: Intake, worker: Worker, sinks: Iterable[Sink], at_once: bool) -> None:
        before, now, tally, sensors = self.health, time.monotonic(), intake.tally, intake.sensors
        connections = {} if isinstance(source, StandardInput) else {source.name: source.connected}
        connections |= {sink.name: sink.connected for sink in sinks if sink.name}
        if before.started and now - before.taken < _PAUSE and connections == before.connections and not at_once:
            return
        if tally.rows > before.rows > 0:
            self._pauses.append(self._row_at - (before.taken - before.row_age))
        since = self._row_at if tally.rows else self._began
        self.health = Health(
            taken=now,
            started=True,
            rows=tally.rows,
            latest=intake.latest_label(),
            row_age=now - self._row_at,
            waiting=intake.gatherer.open_rows,
            connections=connections,
            tag_ages={
                tag: math.nan if column in sensors.ignored else now - self._heard.get(column, self._began)
                for column, tag in sensors.tags.items()
            },
            skipped=tally.skipped.copy(),
            troubles=tally.troubles.active(),
            troubles_begun=tally.troubles.counts.copy(),
            faults=[fault for fault in worker.faults() if fault.end is None],
            recent=worker.recent(),
            so_far=self.open_period.so_far(tally.rows) if self.open_period else None,
            due=since + max(_LEAST_WAIT, _OVERDUE * max(*self._pauses, self._step_if_current(intake))),
        )

    def _step_if_current(self, intake: Intake) -> float:
        """The seconds between the last two rows, if the stream has caught up: the next cannot come sooner."""
        latest = intake.latest_label()
        if len(self._stamps) < 2 or not isinstance(latest, datetime):
            return 0.0
        step = intake.timeline.seconds(self._stamps[1] - self._stamps[0])
        return step if (datetime.now(latest.tzinfo) - latest).total_seconds() < _OVERDUE * step else 0.0
