"""paho's client, with a limit on what it takes in."""

from paho.mqtt.client import Client

from lddr.live.messages import MOST_BYTES

_CHUNK = 1 << 20
_KEPT = MOST_BYTES + (1 << 17)  # with the longest topic, still enough to be refused as too long


class BoundedClient(Client):
    """Keeps the start of an oversized message and reads past the rest, so it can be counted and acknowledged.

    MQTT's own limit would not do: version 3.1.1 has none, and under 5 the broker drops the message without a word.
    paho offers no hook for this, so the class uses its private parts, and `pyproject.toml` limits its version.
    """

    def _sock_recv(self, bufsize: int) -> bytes:
        received = super()._sock_recv(min(bufsize, _CHUNK))
        del self._in_packet["packet"][_KEPT:]
        return received

    def release(self) -> None:
        """Close the sockets now, and not when the garbage is next collected."""
        self._reset_sockets()
