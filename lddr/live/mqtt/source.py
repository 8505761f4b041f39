"""Readings and commands from an MQTT broker."""

import queue
import time
from collections.abc import Sequence
from typing import Any

from lddr.live.addresses import Address
from lddr.live.messages import MOST_BYTES, Message
from lddr.live.mqtt.link import Link, MqttSettings
from lddr.live.mqtt.topics import check_filter
from lddr.live.orders import Orders
from lddr.live.sources import Source
from lddr.live.tally import Tally


class MqttSource(Source):
    """Subscribes at QoS 1, and acknowledges a message only when the stream says that it is safe."""

    def __init__(
        self, address: Address, settings: MqttSettings, tally: Tally, own: Sequence[str] = (), role: str = "in"
    ) -> None:
        """The stream's `own` topics, and those beneath them, hold no readings."""
        super().__init__(capacity=5000)
        check_filter(address)
        self.name, self._own = str(address), tuple(f"{topic}/" for topic in own)
        self.link = Link(address, role, settings, tally.tell)
        self.link.on_connected = lambda: self.link.client.subscribe(address.path, qos=1)
        self.link.on_refused = self.deliver
        self.link.client.on_subscribe = self._subscribed
        self.link.client.on_message = self._received
        self._wanted = self.link.paho.MQTTMatcher()
        self._wanted[address.path] = True

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self.link.connected

    def start(self) -> None:
        self.link.start()

    def acknowledge(self, receipts: list[Any]) -> None:
        with self.link.lock:
            for connection, number, qos in receipts:
                if connection == self.link.connection:  # else the broker sends it again, and it is skipped
                    self.link.client.ack(number, qos)

    def close(self) -> None:
        super().close()
        self.link.close()

    def _subscribed(self, client: Any, _: Any, number: int, reasons: list[Any], properties: Any) -> None:
        if any(reason.is_failure for reason in reasons):
            self.link.refuse("the broker refused the subscription. Check this user's rights to the topic.")
        else:
            self.link.tell(f"Listening to {self.name}.")

    def _received(self, client: Any, _: Any, message: Any) -> None:
        topic, receipt = message.topic, (self.link.connection, message.mid, message.qos)
        # A session outlives the filters of earlier runs.
        is_ours = any(self._wanted.iter_match(topic)) and not f"{topic}/".startswith(self._own)
        self.deliver(
            [
                Message(
                    message.payload[: MOST_BYTES + 1] if is_ours else b"", topic, time.time(), receipt, message.retain
                )
            ]
        )


class OrderTopic(Orders):
    """An operator's commands, on a connection of their own, so that they work with any source."""

    def __init__(self, address: Address, settings: MqttSettings, tally: Tally) -> None:
        self.source = MqttSource(address, settings, tally, role="commands")
        self._receipts: list[Any] = []

    def start(self) -> None:
        self.source.start()

    def new_lines(self) -> list[bytes]:
        try:
            messages = self.source.inbox.get_nowait() or ()
        except queue.Empty:
            return []
        if isinstance(messages, Exception):
            raise messages
        self._receipts += [message.receipt for message in messages]
        # A retained command would be obeyed again at every connection.
        return [b"" if message.retained else message.payload for message in messages]

    def acknowledge(self) -> None:
        self.source.acknowledge(self._receipts)
        self._receipts = []

    def close(self) -> None:
        self.source.close()
