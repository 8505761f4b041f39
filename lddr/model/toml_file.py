"""Read a TOML file that a person wrote, within limits."""

import io
import re
import tomllib
from pathlib import Path
from typing import Any

from lddr.errors import ModelError
from lddr.model.encoding import detect_encoding
from lddr.model.limits import MAX_ENTRIES, MAX_FILE_BYTES, MAX_LINE

_TOML_RULES = 'Equations and other text go in straight quotes ("), and numbers have a decimal point.'
# The TOML parser's time grows with the square of a key's parts.
_DEEP_KEY = re.compile(r"[^=#.]*+(?:\.[^=#.]*+){5000}")


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise ModelError(f"{path}: a TOML file may have {MAX_FILE_BYTES // 10**6} MB at most. Is this the data?")
        return io.TextIOWrapper(io.BytesIO(content), detect_encoding(io.BytesIO(content))).read()
    except OSError as error:
        raise ModelError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except UnicodeError:
        raise ModelError(f"{path}: this is not text. Give a TOML file, saved as UTF-8.") from None


def parse_tables(text: str, source: str) -> dict[str, Any]:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_LINE:
            raise ModelError(f"{source}, line {number}: it is longer than {MAX_LINE:,} characters. Split it.")
        if _DEEP_KEY.match(line):
            raise ModelError(f"{source}, line {number}: its key is nested too deeply. Check its dots.")
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = f" The line is {lines[int(place[1]) - 1].strip()[:80]!r}." if place else ""
        remedy = "Each name may stand once." if re.search("overwrite|twice|Duplicate", str(error)) else _TOML_RULES
        raise ModelError(f"{source}: not valid TOML: {error}.{line} {remedy}") from None
    except (RecursionError, ValueError):
        raise ModelError(f"{source}: a value is nested too deeply, or has too many digits. Correct it.") from None
    for key, table in tables.items():
        if isinstance(table, dict | list) and len(table) > MAX_ENTRIES:
            raise ModelError(f"{source}: {key}: it has over {MAX_ENTRIES:,} entries. Split the file.")
    return tables
