"""Turn the places that the user named into a source, sinks and a way in for commands."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from lddr.errors import OptionError, import_extra
from lddr.io.database import Database, is_database
from lddr.io.options import TableOptions
from lddr.io.outputs import check_outputs
from lddr.live.addresses import Address, parse_address
from lddr.live.health.monitor import Monitor
from lddr.live.mqtt.link import MqttSettings
from lddr.live.mqtt.sink import MqttSink
from lddr.live.mqtt.source import MqttSource, OrderTopic
from lddr.live.mqtt.status import StatusTopic
from lddr.live.mqtt.topics import plain_topic
from lddr.live.orders import OrderFile, Orders
from lddr.live.pipes import Outlet, Piped
from lddr.live.rows.sensors import Sensors
from lddr.live.settings import Settings
from lddr.live.sinks import GrowingFile, Sink
from lddr.live.sources import Source, StandardInput
from lddr.live.spelling import Csv, JsonLines, Spelling
from lddr.live.sql.sink import SqlSink
from lddr.live.sql.source import SqlSource
from lddr.live.tally import Tally

_WHOLE_FILE_SUFFIXES = (".gz", ".json", ".parquet", ".pq", ".xlsx")


class Places:
    """Making one checks the settings, and touches nothing."""

    def __init__(self, settings: Settings, tally: Tally) -> None:
        self.settings, self.tally = settings, tally
        self._tables: set[str] = set()
        self._outlets: dict[str, Outlet] = {}
        query = settings.reading.query
        self.polled = Database(settings.source, query, live=True) if is_database(settings.source) else None
        self.origin = None if self.polled else parse_address(settings.source, "--from")
        if not (self.origin or self.polled) and settings.source != "-":
            raise OptionError(
                "--from takes mqtt://, mqtts://, opc.tcp:// or a database's URL. Send a file to standard input with <."
            )
        self.output = _broker(settings.output, "-o")
        self.events = _broker(settings.events, "--events")
        self.totals = _broker(settings.totals, "--totals")
        self.commands = _broker(settings.commands, "--commands")
        self.status = _broker(settings.status, "--status")
        if self.output:
            self.status = self.status or _under(self.output, "status")
            if settings.model and not settings.events:
                self.events = _under(self.output, "events")
            self.output = _under(self.output, "estimates")
        self._check_flags()
        self._check_files()

    @property
    def reads_opcua(self) -> bool:
        return bool(self.origin and not self.origin.is_mqtt)

    @property
    def servers(self) -> list[str]:
        """The source first."""
        source = self.polled.name if self.polled else self.origin
        return [str(address or "-") for address in (source, self.output, self.events, self.commands)]

    @property
    def wait(self) -> float:
        """A row of a table waits for one more look, at least."""
        return max(self.settings.wait, 2 * self.settings.poll) if self.polled else self.settings.wait

    def reading(self) -> TableOptions:
        if self.polled:  # the source has found the columns, and judged the flags
            given = replace(self.settings.reading, good_quality=())
            return replace(given, time_column="time", tag_column="tag", value_column="value")
        if not self.reads_opcua:
            return self.settings.reading
        # A server gives typed values, and only when they change.
        given = self.settings.reading
        return replace(given, on_change=("*",), time_column="time", tag_column="tag", value_column="value")

    def source(self, sensors: Sensors, identity: str) -> Source:
        if self.polled:
            return SqlSource(self.polled, sensors, self.settings, self.tally)
        if not self.origin:
            return StandardInput(self.tally, self.settings.timestamps == "arrival")
        if self.origin.is_mqtt:
            by_tag = _under(self.output, "+") if self.output and self.settings.per_tag else None
            used = self.output, by_tag, self.events, self.commands, self.status, self.totals
            own = [address.path for address in used if address and address.port == self.origin.port]
            return MqttSource(self.origin, self._mqtt(identity), self.tally, own)
        import_extra("asyncua", "opcua", "OPC UA")
        from lddr.live.opcua.source import OpcUaSource

        return OpcUaSource(self.origin, sensors, self.settings, self.tally)

    def sinks(self, identity: str) -> dict[str, Sink]:
        sinks = {"estimates": self._sink(self.output or self.settings.output, "estimates", identity)}
        if events := self.events or self.settings.events:
            sinks["events"] = self._sink(events, "events", identity)
        if totals := self.totals or self.settings.totals:
            sinks["totals"] = self._sink(totals, "totals", identity)
        return sinks

    def orders(self, identity: str, state: dict[str, Any] | None) -> Orders:
        if self.commands:
            return OrderTopic(self.commands, self._mqtt(identity), self.tally)
        return OrderFile(self.settings.commands, state) if self.settings.commands else Orders()

    def status_topic(self, identity: str, monitor: Monitor) -> StatusTopic | None:
        return StatusTopic(self.status, self._mqtt(identity), monitor, self.tally) if self.status else None

    def _sink(self, place: Address | str, role: str, identity: str) -> Sink:
        if isinstance(place, Address):
            return MqttSink(
                place, role, self._mqtt(identity), self.tally, self.settings.per_tag and role == "estimates"
            )
        if is_database(place):
            table = Database(place, writes=True, live=True)
            if table.name in self._tables or (self.polled and table.name == self.polled.name):
                raise OptionError(f"{table.name}: each of a stream's inputs and outputs needs a table of its own.")
            self._tables.add(table.name)
            return SqlSink(table, role, identity, self.settings.checkpoint, self.tally)
        path = Path(place)
        if place == "-" or place.startswith("/dev/std") or (path.exists() and not (path.is_file() or path.is_dir())):
            return Piped(self._spelling(place), self._outlets.setdefault(place, Outlet(place, self.tally)))
        return GrowingFile(self._spelling(place), place, self.settings.checkpoint, self.tally)

    def _spelling(self, place: str) -> Spelling:
        suffix = Path(place).suffix.lower()
        if suffix in (".csv", ".tsv"):
            return Csv("," if suffix == ".csv" else "\t")
        return JsonLines() if self.settings.json or suffix in (".jsonl", ".ndjson") else Csv()

    def _mqtt(self, identity: str) -> MqttSettings:
        given = self.settings
        return MqttSettings(
            given.client_id or identity, bool(given.checkpoint), given.mqtt_certificates, given.mqtt_version
        )

    def _check_flags(self) -> None:
        given = self.settings
        addresses = self.origin, self.output, self.events, self.commands, self.status, self.totals
        schemes = {address.scheme for address in addresses if address}
        with_model = given.events or given.commands or given.out_of_service
        mistakes = {
            "MODEL is a file. Give an address with --from.": "://" in (given.model or ""),
            "--wait is a number of seconds, 0 or more.": not given.wait >= 0,
            "--poll is a number of seconds, above 0.": not 0 < given.poll < 1e6,
            "--query needs the URL of a database after --from.": given.reading.query and not self.polled,
            "--follow needs the URL of a database after --from.": given.follow and not self.polled,
            "A database's rows have their own times. Leave out --timestamps.": self.polled
            and given.timestamps != "source",
            "--mqtt-version is 5 or 3.1.1.": given.mqtt_version not in ("5", "3.1.1"),
            "--timestamps is source, server or arrival.": given.timestamps not in ("source", "server", "arrival"),
            "--timestamps server needs --from opc.tcp://HOST.": given.timestamps == "server" and not self.reads_opcua,
            "--events, --commands and --out-of-service need a MODEL.": with_model and not given.model,
            "--totals needs a MODEL.": given.totals and not given.model,
            "--period and --period-start need --totals OUT.": (given.period or given.period_start)
            and not (given.totals or given.serve),
            "Totals need a place of their own, not standard output with the other lines.": given.totals == "-"
            and "-" in (given.output, given.events),
            "--tag is for a stream with no model. A model names its own tags.": given.tags and given.model,
            "Estimates and events can share standard output only as --json.": given.output == given.events == "-"
            and not given.json,
            "--status takes a topic, as mqtt://HOST/TOPIC.": given.status and "://" not in given.status,
            "--per-tag needs -o mqtt://HOST/TOPIC.": given.per_tag and not self.output,
            "MQTT certificates need an address that starts with mqtts://.": any(given.mqtt_certificates)
            and "mqtts" not in schemes,
            "--mqtt-key needs --mqtt-cert.": given.mqtt_certificates.key and not given.mqtt_certificates.own,
            "--node and the OPC UA certificates need --from opc.tcp://HOST.": not self.reads_opcua
            and (given.nodes or any(given.opcua_certificates)),
        }
        for message, made in mistakes.items():
            if made:
                raise OptionError(message)

    def _check_files(self) -> None:
        given = self.settings
        files = [
            place
            for place in (given.output, given.events, given.totals)
            if place and place != "-" and "://" not in place
        ]
        for file in files:
            if Path(file).suffix.lower() in _WHOLE_FILE_SUFFIXES:
                raise OptionError(f"{file}: a stream adds a line at a time. End the name in .csv, .tsv or .jsonl.")
        check_outputs(
            [*files, given.checkpoint, None if self.commands else given.commands],
            [given.model, *filter(is_database, [given.source])],
        )
        for file in filter(os.path.isfile, files if given.source == "-" else ()):
            if os.path.samestat(os.fstat(sys.stdin.fileno()), Path(file).stat()):
                raise OptionError(f"{file}: this is also the input, which would be lost. Choose another name.")


def _broker(text: str | None, flag: str) -> Address | None:
    if is_database(text) and flag in ("-o", "--events", "--totals"):
        return None
    address = parse_address(text, flag)
    if address and not address.is_mqtt:
        raise OptionError(f"{flag}: lddr only takes readings from OPC UA. Give a file or an MQTT topic.")
    return address._replace(path=plain_topic(address, flag)) if address else None


def _under(address: Address, level: str) -> Address:
    return address._replace(path=f"{address.path}/{level}")
