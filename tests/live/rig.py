"""A small plant, and ways to run `lddr stream` on it and to wait for what it does."""

import json
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import lddr
from lddr.checkpoint.file import read_checkpoint
from lddr.cli.commands import stream
from lddr.cli.main import main
from lddr.live.troubles import Trouble

PATIENCE = 180  # seconds; a first run compiles, on a machine that may be busy

MODEL = """
[variables]
h = { sigma = 0.01, tag = "LT 101", unit = "m" }
fin = { sigma = 0.01, tag = "FT/1", unit = "m3/s" }
fout = { sigma = 0.01, unit = "m3/s" }

[balances]
tank = "2 * d(h) = fin - fout"
"""
TAGS = ["LT 101", "FT/1", "fout"]
ODD_TAG = '<img src=x onerror="alert(1)">\\n"} 1\n$x$'
STREAM = ["stream", "tank.toml", "--method", "kalman"]


def readings(rows=30, leak=None, dated=False):
    """`leak` is its first and last row."""
    times = np.arange(float(rows))
    lost = 0.2 * (np.clip(times, *leak) - leak[0]) if leak else 0 * times
    truth = np.c_[50 - lost / 2, 1 + 0 * times, 1 + 0 * times]
    values = (truth + 0.01 * np.random.default_rng(rows).standard_normal(truth.shape)).round(4)
    index = pd.date_range("2024-03-01", periods=rows, freq="s", tz="UTC") if dated else times
    return pd.DataFrame(values, pd.Index(index, name="time"), TAGS)


def with_an_odd_tag(table):
    Path("tank.toml").write_text(MODEL.replace('"FT/1"', json.dumps(ODD_TAG)))
    return table.rename(columns={"FT/1": "fin"})


def one_by_one(table):
    """A message's fields for each reading."""
    stamps = [label if isinstance(label, float) else label.isoformat() for label in table.index]
    rows = zip(stamps, table.to_dict("records"), strict=True)
    return [{"time": stamp, "tag": tag, "value": value} for stamp, row in rows for tag, value in row.items()]


def by_topic(table):
    return [(f"plant/area/{fields.pop('tag')}", fields) for fields in one_by_one(table)]


def json_lines(messages):
    return "".join(f"{json.dumps(message)}\n" for message in messages)


def assert_reconciles(written, table, method="kalman"):
    """`written`, a CSV file or a list of rows, is what `lddr.reconcile` makes of `table`."""
    got = (pd.DataFrame(written) if isinstance(written, list) else pd.read_csv(written)).set_index("time")
    result = lddr.reconcile("tank.toml", table, method)
    expected = result.estimates.join(result.std.add_suffix("_std"))
    is_dated = isinstance(table.index, pd.DatetimeIndex)
    assert list(pd.to_datetime(got.index, format="ISO8601", utc=True) if is_dated else got.index) == list(table.index)
    assert list(got.columns) == list(expected.columns)
    np.testing.assert_allclose(got.astype(float), expected, rtol=1e-9)


def lines_in(path):
    return Path(path).read_bytes().count(b"\n") if Path(path).exists() else 0


def troubles(path="events.jsonl"):
    """The (event, kind, location) of each that is not about the plant."""
    lines = Path(path).read_text().split("\n")[:-1] if Path(path).exists() else []
    events = [json.loads(line) for line in lines]
    return [(e["event"], e["kind"], e["location"]) for e in events if e["event"] in ("trouble", "cleared")]


def readings_lost(path="events.jsonl", checkpoint="state"):
    """As counted by the troubles that are over, and by those that last."""
    events = map(json.loads, Path(path).read_text().splitlines()) if Path(path).exists() else ()
    lasting = read_checkpoint(checkpoint).header["stream"]["troubles"]["active"]
    return sum(e["size"] or 0 for e in events if e["event"] == "cleared") + sum(Trouble(*t).lost for t in lasting)


def long(table):
    """A row for each reading, in order of time."""
    return table.reset_index().melt("time", var_name="tag").sort_values("time", kind="stable", ignore_index=True)


def recent(rows, step="s"):
    """Readings that end a minute before the present."""
    end = pd.Timestamp.now("UTC").floor("s") - pd.Timedelta("1min")
    return readings(rows).set_axis(pd.date_range(end=end, periods=rows, freq=step, name="time"))


def came_and_went(kind, location):
    return [("trouble", kind, location), ("cleared", kind, location)]


def wait_until(condition, context=lambda: ""):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain\n{context()}"
        time.sleep(0.02)


class Running:
    def until(self, condition):
        wait_until(lambda: condition() or not self.is_alive(), self.log)
        assert condition(), f"the stream has stopped\n{self.log()}"

    def until_said(self, words, times=1):
        self.until(lambda: self.log().count(words) >= times)

    def until_rows(self, count, path="out.csv"):
        self.until(lambda: lines_in(path) > count)


class InThread(Running):
    """Spares a test the start of a new Python. Only one can run at a time."""

    def __init__(self, arguments):
        self.said, self.stopping, self.code = [], threading.Event(), None
        self.thread = threading.Thread(target=self._run, args=(arguments,))
        self.thread.start()

    def _run(self, arguments):
        stand_ins = {"tell": self.said.append, "_stop_signals": lambda: nullcontext(self.stopping.is_set)}
        try:
            with mock.patch.multiple(stream, **stand_ins):
                main([str(argument) for argument in arguments])
        except SystemExit as stop:
            self.code = stop.code or 0

    def is_alive(self):
        return self.thread.is_alive()

    def log(self):
        return "\n".join(self.said)

    def stop(self):
        self.stopping.set()
        self.thread.join(PATIENCE)
        return self.code


class InProcess(Running):
    def __init__(self, arguments, log):
        self.path = Path(log)
        with self.path.open("wb") as file:
            command = [sys.executable, "-m", "lddr", *map(str, arguments)]
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=file, stderr=file, bufsize=0)

    def send(self, text):
        self.process.stdin.write(text.encode())

    def is_alive(self):
        return self.process.poll() is None

    def log(self):
        return self.path.read_text()

    def stop(self, signal=9):
        self.process.send_signal(signal)
        code = self.process.wait(PATIENCE)
        self.process.stdin.close()
        return code
