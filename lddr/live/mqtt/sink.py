"""Estimates and events to an MQTT broker."""

import json
import time
from collections import deque
from dataclasses import dataclass
from typing import Any

from lddr.errors import OptionError
from lddr.live.addresses import Address
from lddr.live.mqtt.link import PASSING_REFUSALS, Link, MqttSettings
from lddr.live.mqtt.topics import topic_level
from lddr.live.sinks import GivesUp, Sink
from lddr.live.spelling import JsonLines
from lddr.live.tally import Tally
from lddr.live.troubles import Kind

_MOST_UNCONFIRMED = 5000  # messages; beyond them the stream waits for the broker
_PARTING_SECONDS = 5.0
_QUOTA_PAUSE = 1.0
_MOST_ATTEMPTS = 6  # connections that the broker ends at once, over one message
_FRAMING = 10  # bytes of a packet beside its topic and payload, at most


@dataclass(slots=True)
class _Post:
    topic: str
    payload: bytes
    attempts: int = 0
    arrived: bool = False


class MqttSink(Sink):
    """Publishes each line at QoS 1, if the broker allows. Until it confirms a line, that stays in the checkpoint."""

    def __init__(
        self, address: Address, role: str, settings: MqttSettings, tally: Tally, per_tag: bool = False
    ) -> None:
        super().__init__(JsonLines())
        self.name, self.topic, self.per_tag, self.tally = str(address), address.path, per_tag, tally
        self.link = Link(address, role, settings, tally)
        self.link.on_new_client = lambda client: setattr(client, "on_publish", self._confirmed)
        self.link.on_connected, self.link.on_idle = self._connected, self._publish
        self.link.on_refused = self._note_refusal
        self._lines: deque[tuple[bytes, list[_Post]]] = deque()
        self._outbox: deque[_Post] = deque()
        self._under_way: dict[int, _Post] = {}  # by message id
        self._put_off: list[_Post] = []
        self._paused_until = 0.0  # until a message gets through again, they go one at a time
        self._made = self._arrived = 0
        self._arrived_at = 0.0
        self._refusal: OptionError | None = None

    @property
    def connected(self) -> bool:
        return self.link.connected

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
            posts = [_Post(*message) for message in self._messages(line)]
            self._made += len(posts)
            self._lines.append((line, posts))
            self._outbox.extend(posts)
        self.pending.clear()

    def is_full(self) -> bool:
        if self._refusal:
            raise self._refusal
        return self._made - self._arrived > _MOST_UNCONFIRMED

    def drain(self, gives_up: GivesUp) -> None:
        began = time.monotonic()
        while self._arrived < self._made and not (self._refusal or gives_up(self._arrived_at)):
            if time.monotonic() > max(began, self._arrived_at) + _PARTING_SECONDS:
                break
            time.sleep(0.02)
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

    def _connected(self) -> None:
        """On the link's thread, as is all that follows."""
        unconfirmed = [*self._put_off, *self._under_way.values()]
        self._put_off, self._under_way = [], {}
        self._outbox.extendleft(reversed(unconfirmed))
        if unconfirmed and min(unconfirmed[0].attempts, self.link.brief_connections) >= _MOST_ATTEMPTS:
            self.link.refuse(
                f"the broker hangs up on a message of {len(unconfirmed[0].payload):,} bytes at QoS {self.link.qos}. "
                f"Check its limits on size and QoS, and that no other client has the id {self.link.client_id!r}."
            )
        if not self.link.is_unstable:
            self.tally.tell(f"Publishing to {self.name}.")
        if self.link.qos:
            self.tally.troubles.end(Kind.QOS_0, self.name)
        else:
            description = f"{self.name} takes only QoS 0, so what is under way when the connection breaks is lost."
            self.tally.troubles.begin(Kind.QOS_0, self.name, f"{description} Let the broker allow QoS 1.")

    def _publish(self) -> None:
        """A window at a time, so that paho never holds a queue of its own."""
        if self._paused_until and (self._under_way or time.monotonic() < self._paused_until):
            return
        self._outbox.extendleft(reversed(self._put_off))
        self._put_off = []
        window = 1 if self._paused_until else self.link.window
        while self._outbox and len(self._under_way) < window and not self._refusal:
            post = self._outbox.popleft()
            post.attempts += 1
            if (size := _FRAMING + len(post.topic.encode()) + len(post.payload)) > self.link.most_bytes:
                self._too_large(post, f"{size:,} bytes, and the broker takes {self.link.most_bytes:,}")
            else:
                self._under_way[self.link.client.publish(post.topic, post.payload, self.link.qos).mid] = post

    def _confirmed(self, client: Any, _: Any, number: int, reason: Any, properties: Any) -> None:
        post = self._under_way.pop(number)
        if not reason.is_failure:
            self._settle(post)
            if not self._put_off:
                self._paused_until = 0.0
                self.tally.troubles.end(Kind.QUOTA, self.name)
        elif str(reason) in PASSING_REFUSALS:
            self._put_off.append(post)
            self._paused_until = time.monotonic() + _QUOTA_PAUSE
            description = f"{self.name} takes no messages for now ({str(reason).lower()}). They wait their turn."
            self.tally.troubles.begin(Kind.QUOTA, self.name, description)
        else:
            self.link.refuse(
                f"the broker refused a message ({str(reason).lower()}). Check this user's rights to the topic."
            )

    def _too_large(self, post: _Post, sizes: str) -> None:
        if self.per_tag and post.topic == self.topic:
            self.tally.tell_once(f"Warning: {self.name}: whole rows are too large for the broker. Only tags are sent.")
            self._settle(post)
        else:
            self.link.refuse(f"a message has {sizes}. Raise its limit; or, for estimates, give --per-tag.")

    def _settle(self, post: _Post) -> None:
        post.arrived = True
        self._arrived, self._arrived_at = self._arrived + 1, time.monotonic()

    def _forget_arrived(self) -> None:
        while self._lines and all(post.arrived for post in self._lines[0][1]):
            self._lines.popleft()

    def _note_refusal(self, error: OptionError) -> None:
        self._refusal = self._refusal or error
