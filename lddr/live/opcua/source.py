"""Readings from an OPC UA server. This browses, reads and subscribes; it never writes."""

import asyncio
import logging
import queue
import threading
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.client.ua_client import UaClientState

from lddr.errors import OptionError
from lddr.live.addresses import Address
from lddr.live.credentials import Certificates
from lddr.live.messages import Message
from lddr.live.opcua.nodes import chosen_nodes, find_nodes
from lddr.live.opcua.security import Security
from lddr.live.rows.sensors import Sensors
from lddr.live.sources import Source
from lddr.live.tally import Skip, Tally

_TIMEOUT = 15  # seconds for an answer
_LONGEST_PAUSE = 5.0
_PUBLISHING_MS = 100
_SERVER_QUEUE = 1000  # changes of one node between two deliveries
_REFUSALS = ("BadUser", "BadIdentity", "BadCertificate", "BadSecurity")
_NO_TIME = datetime(1602, 1, 1, tzinfo=UTC)  # OPC UA counts from 1601


class OpcUaSource(Source):
    """A mistake in the settings ends the stream if the server was never read; after that, everything is retried."""

    def __init__(
        self, address: Address, sensors: Sensors, nodes: list[str], certificates: Certificates, tally: Tally
    ) -> None:
        super().__init__(capacity=100_000)
        self.name, self.sensors, self.tally = str(address), sensors, tally
        self.chosen = chosen_nodes(nodes, sensors)
        self.security = Security(address, certificates, tally)
        self._thread = threading.Thread(target=lambda: asyncio.run(self._until_closed()), daemon=True)
        self._tags: dict[ua.NodeId, list[str]] = {}
        self._latest: dict[ua.NodeId, datetime] = {}
        self._present = _NO_TIME  # the latest stamp of any node, on connecting
        self._was_connected = False
        self._trouble = ""
        # Its log is full of tracebacks for what is reported here in a line.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        super().close()
        if self._thread.is_alive():
            self._thread.join(timeout=3)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        reading = data.monitored_item.Value
        stamp, before = _stamp(reading), self._latest.get(node.nodeid)
        self._latest[node.nodeid] = stamp
        # An old first value, or a new status under the old stamp, makes no row but holds for the rows to come.
        standing = stamp == before if before else stamp < self._present
        status = reading.StatusCode
        fields = {"time": stamp, "value": value, "quality": None if status is None or status.is_good() else status.name}
        try:
            self.inbox.put_nowait(
                [Message(fields | {"tag": tag}, retained=standing) for tag in self._tags[node.nodeid]]
            )
        except queue.Full:  # a server cannot be made to wait
            self.tally.skip(Skip.OVERFLOW, "the server sends faster than rows are worked off.")

    def status_change_notification(self, status: Any) -> None:
        self.connected = False

    async def _until_closed(self) -> None:
        reading = asyncio.create_task(self._stay_connected())
        while not (self.closing.is_set() or reading.done()):
            await asyncio.sleep(0.1)
        reading.cancel()
        with suppress(asyncio.CancelledError):
            await reading

    async def _stay_connected(self) -> None:
        pause = 0.1
        while True:
            try:
                await self._session()
                pause, trouble = 0.1, "the connection was lost"
            except Exception as error:  # whatever a server or the network does, the answer is to try again
                trouble, is_mistake = _explained(error)
                if is_mistake and not self._was_connected:
                    return self.deliver(OptionError(f"{self.name}: {trouble}"))
            if trouble != self._trouble:
                self._trouble = trouble
                self.tally.tell(f"{self.name}: {trouble.rstrip('.')}. Trying again until it works.")
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    async def _session(self) -> None:
        client = Client(self.name, timeout=_TIMEOUT, watchdog_intervall=_TIMEOUT)
        client.name = client.description = "lddr"
        client.session_timeout = 60_000  # so that a killed stream does not hold one of the server's few sessions
        await self.security.apply(client)
        await client.connect()
        try:
            await self._subscribe(client)
            self.connected = self._was_connected = True
            self._trouble = ""
            self.tally.tell(f"Listening to {self.name}.")
            while self.connected and client.state is UaClientState.CONNECTED:
                await asyncio.sleep(0.1)
        finally:
            self.connected = False
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), timeout=2)

    async def _subscribe(self, client: Client) -> None:
        self._tags, self._latest = defaultdict(list), {}
        for column, node_id in (await find_nodes(client, self.sensors, self.chosen)).items():
            self._tags[node_id].append(self.sensors.tags[column])
        nodes = [client.get_node(node_id) for node_id in self._tags]
        self._present = max(map(_stamp, await client.read_attributes(nodes)))
        subscription = await client.create_subscription(_PUBLISHING_MS, self)
        results = await subscription.subscribe_data_change(nodes, queuesize=_SERVER_QUEUE)
        for node_id, result in zip(self._tags, results, strict=True):
            if isinstance(result, ua.StatusCode):
                tag = self._tags[node_id][0]
                raise OptionError(
                    f"the node {node_id.to_string()} of {tag!r} cannot be read ({result.name}). Check it."
                )


def _stamp(reading: ua.DataValue) -> datetime:
    stamps = (reading.SourceTimestamp, reading.ServerTimestamp)
    zoned = (stamp.replace(tzinfo=stamp.tzinfo or UTC) for stamp in stamps if stamp)
    return next((stamp for stamp in zoned if stamp > _NO_TIME), None) or datetime.now(UTC)


def _explained(error: Exception) -> tuple[str, bool]:
    """The cause, and whether it lies in the settings."""
    if isinstance(error, OptionError):
        return str(error), True
    if isinstance(error, ua.UaStatusCodeError):
        status = ua.StatusCode(error.code).name
        if status.startswith(_REFUSALS):
            remedy = "Check the user (USER@HOST), LDDR_OPCUA_PASSWORD, and that the server trusts --opcua-cert."
            return f"the server refused the connection ({status}). {remedy}", True
        return f"the server answered {status}", False
    if isinstance(error, TimeoutError):
        return "no answer", False
    return "connection refused" if isinstance(error, ConnectionRefusedError) else str(error) or type(
        error
    ).__name__, False
