"""The stamp on an engine's cached arrays."""

import hashlib
from functools import cache
from pathlib import Path

# The packages that no engine imports, so that a change there leaves its arrays' meaning alone.
ABOVE_ENGINES = ("io", "checkpoint", "wording", "report", "totals", "api", "tools", "live", "cli")


@cache
def revision(package: Path = Path(__file__).parents[1]) -> str:
    """A digest of all the source that an engine could run. Nobody has to raise it, so nobody can forget to."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        if name.partition("/")[0] not in ABOVE_ENGINES:
            digest.update(name.encode() + (package / name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]
