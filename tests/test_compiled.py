"""The cache of compiled code never gives a stale answer, compiles only when it must, and never stops a run."""

import errno
import os
import runpy
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from numba.core import caching
from packaging.requirements import Requirement

from lddr import compiled

FILES = {
    "settings.py": """
from typing import NamedTuple
import numpy as np
IMPORTED = 1
DOTTED = 1
TABLE = np.array([1])
UNUSED = 1
class Pair(NamedTuple):
    first: int; second: int
""",
    "callee.py": """
from numba import types
from numba.extending import intrinsic
from lddr.compiled import inner_kernel
@inner_kernel
def named():
    "A docstring."
    return 1  # named
@inner_kernel
def dotted():
    return 1  # dotted
def _emitted():
    return 1  # emitted
@intrinsic
def low_level(typing):
    return types.int64(), lambda context, *_: context.get_constant(types.int64, _emitted())
""",
    "extension.py": """
from numba import types
from numba.extending import lower_builtin, type_callable
def registered():
    pass
@type_callable(registered)
def _type(context):
    return lambda: types.int64
@lower_builtin(registered)
def _lower(context, *_):
    return context.get_constant(types.int64, 1  # lowered
    )
""",
    "caller.py": """
import callee, extension, settings
from callee import low_level, named
from settings import IMPORTED, TABLE, Pair
from lddr.compiled import kernel
@kernel
def by_name(_): return named()
@kernel
def by_module(_): return callee.dotted()
@kernel
def by_intrinsic(_): return low_level()
@kernel
def imported_constant(_): return IMPORTED
@kernel
def dotted_constant(_): return settings.DOTTED
@kernel
def array_constant(_): return TABLE[0]
@kernel
def field_order(pair): return pair.first
@kernel
def by_extension(_): return extension.registered()
for each in by_name, by_module, by_intrinsic, imported_constant, dotted_constant, array_constant, field_order:
    print(each(Pair(1, 2)))
print(by_extension(0))
""",
}


def test_an_edit_to_anything_compiled_is_noticed_and_no_other(tmp_path):
    def answers(seed):
        command, environment = [sys.executable, "-B", "-c", "import caller"], os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
        return "".join(done.stdout.split()), "Compiling" in done.stderr

    def edit(*changes):
        for path in tmp_path / "settings.py", tmp_path / "callee.py", tmp_path / "extension.py":
            text = path.read_text()
            for old, new in changes:
                text = text.replace(old, new)
            path.write_text(text)

    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    assert answers("1") == ("11111111", True)

    edit(("UNUSED = 1", "UNUSED = 2"), ("A docstring.", "Other words."), ("@inner_kernel", "# why\n@inner_kernel"))
    assert answers("2") == ("11111111", False)

    edit(("1  #", "2  #"), ("ED = 1", "ED = 2"), ("[1]", "[2]"), ("first: int; second: int", "second: int; first: int"))
    assert answers("3") == ("22222222", True)

    for index in tmp_path.glob("__pycache__/*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert answers("4") == ("22222222", True)


@pytest.fixture
def start(tmp_path, caplog):
    """Load a kernel afresh, as a new process does. Gives its answer, and what was said."""
    path = tmp_path / "plain.py"

    def run(answer=None):
        if answer:
            path.write_text(f"from lddr.compiled import kernel\n@kernel\ndef answer(): return {answer}\n")
        compiled._warn_once.cache_clear()
        caplog.clear()
        return runpy.run_path(str(path), run_name=__name__)["answer"](), caplog.text

    return run


@pytest.mark.parametrize("step", ["_save_data", "_save_index"])
def test_a_failed_write_is_told_and_never_brings_old_code_back(start, tmp_path, monkeypatch, step):
    def disk_full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    assert start(1)[0] == 1
    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, step, disk_full)
        answer, said = start(22)
    assert (answer, "cannot be saved (No space left on device)" in said) == (22, True)
    assert start()[0] == 22
    assert start() == (22, "")
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 1


def test_with_no_folder_to_write_each_start_says_that_it_compiles(start, monkeypatch):
    def read_only(self):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", read_only)
    for answer, said in (start(1), start()):
        assert (answer, "Compiling" in said, "NUMBA_CACHE_DIR" in said) == (1, True, True)


@pytest.mark.parametrize("library", ["numba", "paho-mqtt"])
def test_a_library_whose_private_parts_are_used_has_a_ceiling_within_its_major_version(library):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    required = map(Requirement, [*project["dependencies"], *project["optional-dependencies"]["mqtt"]])
    (allowed,) = (requirement.specifier for requirement in required if requirement.name == library)
    assert version(library) in allowed
    assert f"{version(library).partition('.')[0]}.999" not in allowed
