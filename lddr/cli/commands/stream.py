"""`lddr stream`: reconcile readings as they come."""

import io
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from datetime import datetime
from typing import Annotated, Any

import typer

from lddr.cli.console import tell
from lddr.cli.options import (
    FalseAlarmOption,
    MethodOption,
    OutOfServiceOption,
    PeriodOption,
    PeriodStartOption,
    SettingsOption,
    method_options,
)
from lddr.io.options import TableOptions, table_options


def _flag(name: str, metavar: str | None, description: str) -> Any:
    return typer.Option(*name.split(), metavar=metavar, help=description)


def _as_for_files(name: str) -> Any:
    option = next(option for option in fields(TableOptions) if option.name == name)
    return _flag(f"--{name.replace('_', '-')}", option.metadata["metavar"], option.metadata["help"])


Text = str | None
Texts = list[str] | None


def run(
    model: Annotated[
        Text, typer.Argument(metavar="MODEL", help="A model file or a built-in plant. With none, only prefilter.")
    ] = None,
    source: Annotated[
        str, _flag("--from", "SOURCE", "-, mqtt[s]://[USER@]HOST/FILTER, opc.tcp://[USER@]HOST or a database's URL.")
    ] = "-",
    output: Annotated[
        str,
        _flag(
            "-o --output",
            "OUT",
            "For estimates: -, a .csv, .tsv or .jsonl file, mqtt[s]://HOST/TOPIC or a table's URL.",
        ),
    ] = "-",
    events: Annotated[Text, _flag("--events", "OUT", "For fault events: any of the same places.")] = None,
    checkpoint: Annotated[Text, _flag("--checkpoint", "FILE", "Save the state here, and resume from it.")] = None,
    commands: Annotated[Text, _flag("--commands", "PLACE", "A file or MQTT topic of an operator's commands.")] = None,
    json: Annotated[bool, _flag("--json", None, "Write JSON lines to standard output, not CSV.")] = False,
    method: MethodOption = "auto",
    settings: SettingsOption = None,
    false_alarm_rate: FalseAlarmOption = None,
    out_of_service: OutOfServiceOption = None,
    tag: Annotated[Texts, _flag("--tag", "TAG", "With no model, a tag to filter. May be repeated.")] = None,
    wait: Annotated[float, _flag("--wait", "SECONDS", "How long a row waits for its missing readings.")] = 5.0,
    resample: Annotated[Text, _as_for_files("resample")] = None,
    on_change: Annotated[Texts, _as_for_files("on_change")] = None,
    time_column: Annotated[Text, _flag("--time-column", "NAME", "The field or column of the time.")] = None,
    tag_column: Annotated[Text, _flag("--tag-column", "NAME", "The field or column of a reading's tag.")] = None,
    value_column: Annotated[Text, _flag("--value-column", "NAME", "The field or column of a reading's value.")] = None,
    time_format: Annotated[Text, _as_for_files("time_format")] = None,
    date_order: Annotated[Text, _as_for_files("date_order")] = None,
    timezone: Annotated[Text, _as_for_files("timezone")] = None,
    missing: Annotated[Texts, _as_for_files("missing")] = None,
    good_quality: Annotated[Texts, _as_for_files("good_quality")] = None,
    decimal: Annotated[Text, _as_for_files("decimal")] = None,
    delimiter: Annotated[Text, _as_for_files("delimiter")] = None,
    per_tag: Annotated[bool, _flag("--per-tag", None, "Also publish each variable on a topic of its own.")] = False,
    client_id: Annotated[Text, _flag("--client-id", "ID", "The MQTT client id, where the broker dictates it.")] = None,
    mqtt_version: Annotated[str, _flag("--mqtt-version", "VERSION", "5 or 3.1.1.")] = "5",
    mqtt_ca: Annotated[Text, _flag("--mqtt-ca", "FILE", "The authority behind the broker's certificate.")] = None,
    mqtt_cert: Annotated[Text, _flag("--mqtt-cert", "FILE", "This client's certificate.")] = None,
    mqtt_key: Annotated[Text, _flag("--mqtt-key", "FILE", "This client's private key.")] = None,
    node: Annotated[Texts, _flag("--node", "SENSOR=ID", "A sensor's OPC UA node. May be repeated.")] = None,
    opcua_server_cert: Annotated[Text, _flag("--opcua-server-cert", "FILE", "The server's certificate.")] = None,
    opcua_cert: Annotated[Text, _flag("--opcua-cert", "FILE", "This client's certificate.")] = None,
    opcua_key: Annotated[Text, _flag("--opcua-key", "FILE", "This client's private key.")] = None,
    timestamps: Annotated[
        str, _flag("--timestamps", "CLOCK", "Whose time a reading gets: source, server (OPC UA) or arrival.")
    ] = "source",
    serve: Annotated[
        Text, _flag("--serve", "[HOST:]PORT", "Serve a live page, /healthz and /metrics; by default on loopback.")
    ] = None,
    status: Annotated[Text, _flag("--status", "ADDRESS", "An MQTT topic for the stream's retained status.")] = None,
    carry_over: Annotated[
        bool, _flag("--carry-over", None, "Keep what still applies of a checkpoint from another model or method.")
    ] = False,
    query: Annotated[Text, _flag("--query", "SQL", "A SELECT statement to poll, in place of a table.")] = None,
    poll: Annotated[float, _flag("--poll", "SECONDS", "The time between looks at a database.")] = 1.0,
    totals: Annotated[
        Text, _flag("--totals", "OUT", "For each period's totals as it closes; by default each day's.")
    ] = None,
    period: PeriodOption = None,
    period_start: PeriodStartOption = None,
    follow: Annotated[
        Text, _flag("--follow", "COLUMN", "Follow a table by this rising id or change stamp, and not by its times.")
    ] = None,
) -> None:
    """Reconcile live readings from standard input, MQTT, OPC UA or a database.

    Passwords come from LDDR_MQTT_PASSWORD, LDDR_OPCUA_PASSWORD and LDDR_SQL_PASSWORD, or from the file that one of
    these names with _FILE after it. docs/guides/live.md is the manual.
    """
    reading = {"resample": resample, "on_change": on_change, "missing": missing, "good_quality": good_quality}
    reading |= {"time_column": time_column, "tag_column": tag_column, "value_column": value_column}
    reading |= {"time_format": time_format, "timezone": timezone, "decimal": decimal, "delimiter": delimiter}
    reading |= {"date_order": date_order, "query": query}
    with _stop_signals() as asked_to_stop:
        from lddr.live.credentials import Certificates
        from lddr.live.running import run_stream
        from lddr.live.settings import Settings

        stream = Settings(
            model=model,
            method=method,
            options=method_options(settings, false_alarm_rate),
            out_of_service=out_of_service or [],
            tags=tag or [],
            source=source,
            reading=table_options(reading),
            wait=wait,
            nodes=node or [],
            output=output,
            events=events,
            json=json,
            per_tag=per_tag,
            checkpoint=checkpoint,
            commands=commands,
            totals=totals,
            period=period,
            period_start=period_start,
            client_id=client_id,
            mqtt_version=mqtt_version,
            mqtt_certificates=Certificates(mqtt_ca, mqtt_cert, mqtt_key),
            opcua_certificates=Certificates(opcua_server_cert, opcua_cert, opcua_key),
            timestamps=timestamps,
            serve=serve,
            status=status,
            poll=poll,
            carry_over=carry_over,
            follow=follow,
        )
        if source == "-" and sys.stdin.isatty():
            tell("Reading CSV or JSON lines from the keyboard. End with Ctrl-D; see --from for other sources.")
        summary = run_stream(stream, _log, asked_to_stop).summary()
        try:
            tell(summary)
        except OSError:  # else Python's last attempt to write the log would spoil the exit code
            sys.stderr = io.StringIO()


def _log(notice: str) -> None:
    tell(f"{datetime.now().astimezone().isoformat(timespec='seconds')} {notice}")


@contextmanager
def _stop_signals() -> Iterator[Callable[[], bool]]:
    """SIGTERM, Ctrl-C and Windows' Ctrl-Break ask the stream to stop. A second Ctrl-C does not wait for it."""
    received = []

    def note(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
