"""What an operator asks of a running stream, through a file or an MQTT topic."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from lddr.errors import OptionError
from lddr.live.messages import excerpt

_MOST_BYTES = 100_000


class Order(NamedTuple):
    action: str
    subject: int | str  # a fault's id, or a sensor


def parse_order(payload: bytes) -> Order:
    """Such as `acknowledge 3` or `out-of-service LT 101`; in JSON, `{"acknowledge": 3}`."""
    text = payload[:_MOST_BYTES].decode("utf-8-sig", errors="replace").strip()
    try:
        ((action, subject),) = json.loads(text).items() if text.startswith("{") else [text.split(maxsplit=1)]
        if action == "acknowledge":
            return Order(action, int(str(subject)))
        if action in ("out-of-service", "in-service"):
            return Order(action, str(subject))
    except (ValueError, RecursionError):
        pass
    raise OptionError(
        f"{excerpt(text)} is no command. Send acknowledge ID, out-of-service SENSOR or in-service SENSOR."
    )


class Orders:
    """A way in for commands. By itself, it brings none."""

    def start(self) -> None:
        pass

    def new_lines(self) -> list[bytes]:
        return []

    def get_state(self) -> dict[str, Any] | None:
        return None

    def acknowledge(self) -> None:
        """The effect of the lines so far is safe."""

    def close(self) -> None:
        pass


class OrderFile(Orders):
    """Each line that is added to a file is obeyed once, across restarts too. The file may be emptied or replaced."""

    def __init__(self, path: str, state: dict[str, Any] | None = None) -> None:
        self.path = Path(path)
        if self.path.exists() and not self.path.is_file():
            raise OptionError(f"--commands {path}: this is not an ordinary file. Give a file or an MQTT topic.")
        if not self.path.parent.is_dir():
            raise OptionError(f"--commands {path}: its folder does not exist. Create that first.")
        # Lines from before the stream began were meant for another: the ids of its faults start again.
        self._obeyed = state["obeyed"] if state else self._whole_lines()

    def get_state(self) -> dict[str, Any]:
        return {"obeyed": self._obeyed}

    def new_lines(self) -> list[bytes]:
        before, self._obeyed = self._obeyed, self._whole_lines()
        fresh = self._obeyed.removeprefix(before).encode("latin-1")
        return [line for line in fresh.splitlines() if line.strip() and not line.startswith(b"#")]

    def _whole_lines(self) -> str:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            return ""
        return content[: content.rfind(b"\n") + 1].decode("latin-1")
