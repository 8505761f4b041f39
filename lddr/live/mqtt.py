"""Readings and commands from an MQTT broker; estimates and events to one."""

import json
import queue
import re
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from lddr.errors import OptionError
from lddr.live.addresses import Address
from lddr.live.messages import Message
from lddr.live.mqtt_link import Link, MqttSettings
from lddr.live.sinks import Sink
from lddr.live.sources import Source
from lddr.live.spelling import JsonLines
from lddr.live.tally import Tally

_MOST_UNCONFIRMED = 5000  # messages; beyond them the stream waits for the broker
_PARTING_SECONDS = 5.0
_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(\+|#|[^/+#\0]*)")
_NOT_TEXT = re.compile(r"[/+#%$\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def topic_level(name: str) -> str:
    """A name as one level of a topic: what MQTT would read as structure, or refuse, is percent-encoded."""
    return _NOT_TEXT.sub(lambda mark: "".join(f"%{b:02X}" for b in mark[0].encode(errors="surrogatepass")), name)


def plain_topic(address: Address, flag: str) -> str:
    if not address.path.strip("/") or re.search(r"[+#\0]", address.path):
        raise OptionError(f"{flag} {address}: end it in a topic without + or #, such as {address.server}/lddr/plant.")
    return address.path.rstrip("/")


class MqttSource(Source):
    """Subscribes at QoS 1, and acknowledges a message only when the stream says that it is safe."""

    def __init__(
        self, address: Address, settings: MqttSettings, tally: Tally, own: Sequence[str] = (), role: str = "in"
    ) -> None:
        """The stream's `own` topics, and those beneath them, hold no readings."""
        super().__init__(capacity=5000)
        if not address.path or not _FILTER.fullmatch(address.path):
            raise OptionError(f"--from {address}: end it in a topic filter, such as '{address.server}/plant/#'.")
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
        self.deliver([Message(message.payload if is_ours else b"", topic, time.time(), receipt, message.retain)])


class OrderTopic:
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

    def get_state(self) -> dict[str, Any] | None:
        return None

    def acknowledge(self) -> None:
        self.source.acknowledge(self._receipts)
        self._receipts = []

    def close(self) -> None:
        self.source.close()


class MqttSink(Sink):
    """Publishes each line at QoS 1. Until the broker confirms it, it stays in the checkpoint."""

    def __init__(
        self, address: Address, role: str, settings: MqttSettings, tally: Tally, per_tag: bool = False
    ) -> None:
        super().__init__(JsonLines())
        self.topic, self.per_tag, self.tally = address.path, per_tag, tally
        self.link = Link(address, role, settings, tally.tell)
        self.link.on_connected = lambda: tally.tell(f"Publishing to {self.link.address}.")
        self.link.on_refused = self._note_refusal
        self.link.client.on_publish = self._confirmed
        self._lines: deque[tuple[bytes, int]] = deque()  # each with the count of messages up to its last
        self._outbox: deque[tuple[str, bytes]] = deque()
        self._made = self._published = self._arrived = 0
        self._refusal: OptionError | None = None
        self.link.on_idle = self._publish

    def open(self, state: dict[str, Any] | None, owed: bytes, columns: list[str]) -> None:
        super().open(state, owed, columns)
        self.link.start()

    def save(self) -> tuple[dict[str, Any], bytes]:
        state, pending = super().save()
        self._forget_arrived()
        return state, b"".join(line for line, _ in self._lines) + pending

    def send(self) -> None:
        self._forget_arrived()
        for line in bytes(self.pending).splitlines(keepends=True):
            messages = self._messages(line)
            self._made += len(messages)
            self._lines.append((line, self._made))
            self._outbox.extend(messages)
        self.pending.clear()

    def is_full(self) -> bool:
        if self._refusal:
            raise self._refusal
        return self._made - self._arrived > _MOST_UNCONFIRMED

    def drain(self) -> None:
        arrived, until = self._arrived, time.monotonic() + _PARTING_SECONDS
        while self._arrived < self._made and time.monotonic() < until and not self._refusal:
            time.sleep(0.02)
            if self._arrived > arrived:
                arrived, until = self._arrived, time.monotonic() + _PARTING_SECONDS
        if self._refusal:
            raise self._refusal
        self._forget_arrived()
        if self._lines:
            fate = "They wait in the checkpoint." if self.link.settings.resumable else "They are lost."
            self.tally.tell(f"Warning: {self.link.address} has not confirmed {len(self._lines):,} lines. {fate}")

    def close(self) -> None:
        self.link.close()

    def _messages(self, line: bytes) -> list[tuple[str, bytes]]:
        messages = [(self.topic, line.rstrip())]
        if self.per_tag:
            row = json.loads(line)
            moment, width = row.pop("time"), len(row) // 2
            names = [*row]
            has_std = names[width:] == [f"{name}_std" for name in names[:width]]
            for name in names[:width] if has_std else names:
                fields = {"time": moment, "value": row[name]} | ({"std": row[f"{name}_std"]} if has_std else {})
                messages.append((f"{self.topic}/{topic_level(name)}", json.dumps(fields).encode()))
        return messages

    def _publish(self) -> None:
        """On the link's thread, a window at a time, so that paho never holds a queue of its own."""
        while self._outbox and self._published - self._arrived < self.link.window:
            self._published += 1
            self.link.client.publish(*self._outbox.popleft(), qos=1)

    def _confirmed(self, client: Any, _: Any, number: int, reason: Any, properties: Any) -> None:
        """A broker confirms in the order of publishing."""
        if reason.is_failure:
            self.tally.tell_once(f"Warning: {self.link.address}: the broker drops what is published ({reason}).")
        self._arrived += 1

    def _forget_arrived(self) -> None:
        while self._lines and self._lines[0][1] <= self._arrived:
            self._lines.popleft()

    def _note_refusal(self, error: OptionError) -> None:
        self._refusal = error
