"""Estimates and events to an MQTT broker."""

import json
import time
from collections import deque
from typing import Any

from lddr.errors import OptionError
from lddr.live.addresses import Address
from lddr.live.mqtt.link import Link, MqttSettings
from lddr.live.mqtt.topics import topic_level
from lddr.live.sinks import Sink
from lddr.live.spelling import JsonLines
from lddr.live.tally import Tally

_MOST_UNCONFIRMED = 5000  # messages; beyond them the stream waits for the broker
_PARTING_SECONDS = 5.0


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
            self.link.refuse(
                f"the broker refused a message ({str(reason).lower()}). Check this user's rights to the topic."
            )
        if not self._refusal:
            self._arrived += 1

    def _forget_arrived(self) -> None:
        while self._lines and self._lines[0][1] <= self._arrived:
            self._lines.popleft()

    def _note_refusal(self, error: OptionError) -> None:
        self._refusal = error
