"""All that a user can say about a stream."""

from dataclasses import dataclass, field
from typing import Any

from lddr.io.options import TableOptions
from lddr.live.credentials import Certificates


@dataclass(frozen=True)
class Settings:
    model: str | None = None  # with none, the prefilter runs alone
    method: str = "auto"
    options: dict[str, Any] = field(default_factory=dict)
    out_of_service: list[str] = field(default_factory=list)
    tags: list[str] = field(default_factory=list)

    source: str = "-"
    reading: TableOptions = field(default_factory=TableOptions)
    wait: float = 5.0
    nodes: list[str] = field(default_factory=list)

    output: str = "-"
    events: str | None = None
    json: bool = False
    per_tag: bool = False
    checkpoint: str | None = None
    commands: str | None = None
    totals: str | None = None
    period: str | None = None
    period_start: str | None = None

    client_id: str | None = None
    mqtt_version: str = "5"
    mqtt_certificates: Certificates = field(default_factory=Certificates)
    opcua_certificates: Certificates = field(default_factory=Certificates)

    timestamps: str = "source"
    serve: str | None = None
    status: str | None = None
    carry_over: bool = False
    poll: float = 1.0
    follow: str | None = None
