"""What an operator asks of a running stream, through a file or an MQTT topic."""

import json
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from lddr.errors import ModelError, OptionError
from lddr.io.times import parse_time
from lddr.live.messages import excerpt
from lddr.model import entries
from lddr.model.plant import Known
from lddr.model.schema import KnownEntry

_MOST_BYTES = 100_000
_KNOWN = re.compile(r"(?P<what>\w+) (?P<where>.{1,200}?)(?: from (?P<from>.{1,40}?))?(?: until (?P<until>.{1,40}))?")
# Windows PowerShell 5 appends in UTF-16, also to a file that began otherwise. A command's first letter is ASCII, so
# the zero byte after it tells. An older checkpoint may stop before the zero byte that ends such a line.
_LINE = re.compile(rb"\0?(?:(?:\xff\xfe|(?=.\0))(?P<wide>(?:..)*?)\n\0|(?!\xff\xfe|.\0)(?P<plain>[^\n]*)\n)", re.DOTALL)


class Order(NamedTuple):
    action: str
    subject: int | str | Known  # a fault's id, a sensor, or what someone has found


def parse_order(payload: bytes) -> Order:
    """Such as `acknowledge 3` or `out-of-service LT 101`; in JSON, `{"acknowledge": 3}`."""
    text = payload[:_MOST_BYTES].decode("utf-8-sig", errors="replace").strip()
    if text[:1] == text[-1:] and text[:1] in ("'", '"'):  # the echo of Windows' cmd keeps its quotes
        text = text[1:-1].strip()
    try:
        ((action, subject),) = json.loads(text).items() if text.startswith("{") else [text.split(maxsplit=1)]
        if action == "acknowledge":
            return Order(action, int(str(subject)))
        if action in ("out-of-service", "in-service"):
            return Order(action, str(subject))
        if action == "known":
            return Order(action, _known(subject))
    except (ValueError, RecursionError):
        pass
    raise OptionError(
        f"{excerpt(text)} is no command. Send acknowledge ID, out-of-service SENSOR or in-service SENSOR; "
        "or known WHAT WHERE from TIME until TIME, with leak, bias, recalibrated or out for WHAT."
    )


def _known(subject: Any) -> Known:
    """As an entry of `[[known]]`, or in words: `leak mp from 2025-06-18T06:00`. Raises `ValueError` for neither."""
    if not isinstance(subject, dict):
        if not (match := _KNOWN.fullmatch(str(subject))):
            raise ValueError(subject)
        subject = match.groupdict()
    times = {key: parse_time(subject[key]) for key in ("from", "until") if subject.get(key) is not None}
    try:
        return entries.known(KnownEntry.model_validate({k: v for k, v in subject.items() if v is not None} | times))
    except ModelError as error:
        raise OptionError(f"{error}.") from None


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
        self._obeyed = state["obeyed"] if state else ""
        if not state:
            self.new_lines()

    def get_state(self) -> dict[str, Any]:
        return {"obeyed": self._obeyed}

    def new_lines(self) -> list[bytes]:
        try:
            content = self.path.read_bytes()
        except FileNotFoundError:
            content = b""
        except PermissionError:
            if sys.platform != "win32":
                raise
            return []  # the program that is adding a line has the file to itself
        position = len(self._obeyed) if content.startswith(self._obeyed.encode("latin-1")) else 0
        lines = []
        while line := _LINE.match(content, position):
            position = line.end()
            lines.append(line["plain"] or (line["wide"] or b"").decode("utf-16-le", "replace").encode())
        self._obeyed = content[:position].decode("latin-1")
        return [line for line in lines if line.strip() and not line.startswith(b"#")]
