"""The address of a broker or a server. It never holds a password, so it is safe to print."""

from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from lddr.errors import OptionError

PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840}


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    user: str | None
    path: str  # an MQTT topic, as it was typed

    @property
    def is_mqtt(self) -> bool:
        return self.scheme != "opc.tcp"

    @property
    def is_local(self) -> bool:
        return self.host in ("localhost", "127.0.0.1", "::1")

    @property
    def server(self) -> str:
        return f"{self.scheme}://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}"

    def __str__(self) -> str:
        return f"{self.server}/{self.path}" if self.path else self.server


def parse_address(text: str | None, flag: str) -> Address | None:
    """None for what is no address, such as a file's name. A refusal does not repeat the text: it may hold a secret."""
    if text is None or "://" not in text:
        return None
    scheme, _, rest = text.partition("://")
    place, _, path = rest.partition("/")  # by hand, because # and ? belong to a topic
    if scheme.lower() not in PORTS:
        raise OptionError(f"{flag}: an address starts with mqtt://, mqtts:// or opc.tcp://.")
    if ":" in place.rpartition("@")[0] or (":" in place and "@" in path and "@" not in place and _hides_host(path)):
        raise OptionError(
            f"{flag}: a password in the address would show in the list of processes. "
            "Write USER@HOST, and give the password in LDDR_MQTT_PASSWORD or LDDR_OPCUA_PASSWORD."
        )
    user, _, place = place.rpartition("@")
    try:
        parts = urlsplit(f"//{place}")
        if not parts.hostname or parts.netloc != place or not parts.hostname.encode("idna"):
            raise ValueError
        return Address(scheme.lower(), parts.hostname, parts.port or PORTS[scheme.lower()], unquote(user) or None, path)
    except ValueError:
        raise OptionError(f"{flag}: write the address as {scheme.lower()}://[USER@]HOST[:PORT]/...") from None


def _hides_host(path: str) -> bool:
    """Whether what looks like a topic is the rest of a password with a slash in it, and then the real host."""
    return any(mark in path.partition("@")[2].partition("/")[0] for mark in ".:")
