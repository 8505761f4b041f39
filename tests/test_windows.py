"""What Windows does differently, imitated as Microsoft documents it. None of this runs on Windows itself."""

import errno
import io
import os
import runpy
import socket
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lddr
from lddr.io import atomic
from lddr.io.writing import write_table
from lddr.live import locking, orders
from lddr.live.health import server
from lddr.live.orders import Order, OrderFile, parse_order
from lddr.live.store import Store
from lddr.live.tally import Tally

WINDOWS = SimpleNamespace(platform="win32")
TABLE = pd.DataFrame({"x": range(3)})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def held_open(monkeypatch):
    """By a file's name: how many renames from it or over it are refused, because another program has it open."""
    refusals, replace = {}, Path.replace

    def refusing(source, target):
        for name in (source.name, target.name):
            if refusals.get(name):
                refusals[name] -= 1
                error = PermissionError(errno.EACCES, "Access is denied")
                error.winerror = 5
                raise error
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(atomic, "sys", WINDOWS)
    return refusals


def test_a_checkpoint_waits_for_a_scanner_to_let_go(held_open):
    held_open["state"] = 3
    lddr.Reconciler("four-tank", "ewma").save("state")
    assert (held_open["state"], os.listdir()) == (0, ["state"])  # noqa: PTH208
    assert lddr.Reconciler.load("state").model.names == lddr.load_model("four-tank").names


@pytest.mark.parametrize("busy", ["a.csv", "b.csv"])
def test_a_file_that_stays_open_is_named_and_no_output_changes(held_open, monkeypatch, busy):
    monkeypatch.setattr(atomic, "BUSY_SECONDS", 0.1)
    paths, held_open[busy] = [Path("a.csv"), Path("b.csv")], 10**9
    for path in paths:
        path.write_text("old")
    with pytest.raises(lddr.OptionError, match=f"^{busy}: .* Close the program"), atomic.together():
        for path in paths:
            write_table(TABLE, path)
    assert {path: path.read_text() for path in Path().iterdir()} == dict.fromkeys(paths, "old")


def test_a_second_stream_is_kept_out_and_readers_are_not(monkeypatch):
    locked = set()

    def lock_bytes(descriptor, mode, count):
        """From the file's position on. A range that is held gives EACCES."""
        start = os.fstat(descriptor).st_ino, os.lseek(descriptor, 0, os.SEEK_CUR)
        assert (mode, count) == (2, 1)
        if start in locked:
            raise PermissionError(errno.EACCES, "Permission denied")
        locked.add(start)

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=lock_bytes, LK_NBLCK=2))
    monkeypatch.setattr(locking, "sys", WINDOWS)
    with closing(Store("state")), pytest.raises(lddr.OptionError, match="state: another lddr stream"):
        Store("state")
    path = Path("out.csv")
    with locking.lock(path.open("a+b", buffering=0), path) as file:
        file.write(b"a line\n")
        with pytest.raises(lddr.OptionError, match="another lddr stream"):
            locking.lock(path.open("a+b"), path)
    assert path.read_bytes() == b"a line\n"
    assert [start > 10**12 for _, start in locked] == [True, True]


def test_the_live_page_does_not_offer_its_port_to_a_second_program(monkeypatch):
    def shares_its_port(kind):
        with closing(kind("0", None, None, Tally(lambda notice: None))) as served:
            return bool(served.socket.getsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR))

    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        on_windows = runpy.run_path(server.__file__)["HealthServer"]
    assert (shares_its_port(on_windows), shares_its_port(server.HealthServer)) == (False, True)


def test_a_redirected_table_has_the_bytes_of_a_file(cli, monkeypatch):
    values = np.random.default_rng(0).normal(size=(40, 2))
    write_table(pd.DataFrame(values, pd.RangeIndex(40, name="time"), ["Δp", "T °C"]), "d.csv")
    assert cli("filter", "d.csv", "-o", "f.csv")[0] == 0
    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="\r\n")
    monkeypatch.setattr(sys, "stdout", redirected)
    assert cli("filter", "d.csv", "-o", "-")[0] == 0
    redirected.flush()
    assert redirected.buffer.getvalue() == Path("f.csv").read_bytes()


COMMAND = "out-of-service Δp Ċ"  # in UTF-16, the last letter holds the byte of a line end
SHELLS = {
    "PowerShell 5, new file": f"\ufeff{COMMAND}\r\n".encode("utf-16-le"),
    "PowerShell 5": f"{COMMAND}\r\n".encode("utf-16-le"),
    "PowerShell 7": f"{COMMAND}\r\n".encode(),
    "cmd": f'"{COMMAND}" \r\n'.encode(),
}


@pytest.mark.parametrize("first", SHELLS)
def test_a_command_is_obeyed_once_from_any_shell_however_its_bytes_arrive(first):
    commands, heard = OrderFile("orders"), []
    with Path("orders").open("ab", buffering=0) as file:
        for byte in SHELLS[first] + b"".join(SHELLS.values()):
            file.write(bytes([byte]))
            heard += commands.new_lines()
    assert list(map(parse_order, heard)) == [Order("out-of-service", "Δp Ċ")] * 5
    assert OrderFile("orders", commands.get_state()).new_lines() == []


def test_a_commands_file_that_is_being_written_is_read_later(monkeypatch):
    def in_use(path):
        raise PermissionError(errno.EACCES, "Permission denied")

    commands = OrderFile("orders")
    Path("orders").write_text("acknowledge 1\n")
    with monkeypatch.context() as patch:
        patch.setattr(orders, "sys", WINDOWS)
        patch.setattr(Path, "read_bytes", in_use)
        assert commands.new_lines() == []
    assert commands.new_lines() == [b"acknowledge 1"]
