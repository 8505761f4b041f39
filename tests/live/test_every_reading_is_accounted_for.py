"""Every source gets the same readings, with wrong clocks, late values and restarts at random.

Each reading must be used once, at the time that it carries, or be counted in a trouble. LDDR_SEEDS=1,2,3 tries others.
"""

import os
import random
import sys
from collections import Counter
from contextlib import ExitStack
from itertools import pairwise
from typing import NamedTuple

import pandas as pd
import pytest
from live.rig import STREAM, TAGS, json_lines, readings_lost, recent

from lddr.live.rows.coverage import Coverage
from lddr.live.rows.values import Values

SEEDS = [int(seed) for seed in os.environ.get("LDDR_SEEDS", "0").split(",")]
ROWS, CALM = 70, 8  # in all; and at each end, where nothing goes wrong
OFFSETS = ["4.5s", "-6.5s", "-30.5s", "1h", "365D"]
FILES = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state", "--wait", 1000]


class Reading(NamedTuple):
    row: int
    tag: str
    time: pd.Timestamp
    value: float  # no two are alike
    delay: int  # in rows

    @property
    def fields(self):
        return {"time": self.time.isoformat(), "tag": self.tag, "value": self.value}


def plan(seed):
    """The readings, and the lots in which they come: the rows of each, and whether the stream restarts before it."""
    draw, table = random.Random(seed), recent(ROWS)
    offsets, delays = {}, {}
    for first in range(CALM, ROWS - 2 * CALM, 12):
        tag, offset = draw.choice(TAGS), pd.Timedelta(draw.choice(OFFSETS))
        offsets |= {(row, tag): offset for row in range(first, first + draw.randint(1, 6))}
        delays[first + draw.randint(6, 11), draw.choice(TAGS)] = draw.randint(1, 6)
    readings = []
    for row, (time, values) in enumerate(table.iterrows()):
        for place, tag in enumerate(TAGS):
            stamp, value = time + offsets.get((row, tag), pd.Timedelta(0)), values[tag] + 1e-7 * (3 * row + place)
            readings.append(Reading(row, tag, stamp, round(float(value), 7), delays.get((row, tag), 0)))
    cuts = [0, 1, CALM - 1, *sorted(draw.sample(range(CALM, ROWS - CALM), 10)), ROWS]
    restarts = draw.sample(cuts[3:-1], 3)
    return readings, [(range(first, end), first in restarts) for first, end in pairwise(cuts)]


def arriving(readings, rows):
    return sorted((r for r in readings if r.row + r.delay in rows), key=lambda r: (r.row + r.delay, r.delay))


class Ledger:
    """What the stream has decoded, and what has gone into its rows."""

    def __init__(self, monkeypatch):
        self.heard, self.used = set(), Counter()
        read, add = Values.read, Coverage.add

        def noting_value(values, tag, value, *rest):
            self.heard.add(value)
            return read(values, tag, value, *rest)

        def noting_row(coverage, row):
            time = pd.Timestamp(coverage.timeline.label(row.stamp))
            self.used.update((TAGS[at], time, value) for at, value in row.values.items() if at not in row.held)
            add(coverage, row)

        monkeypatch.setattr(Values, "read", noting_value)
        monkeypatch.setattr(Coverage, "add", noting_row)

    def check(self, readings, told_twice=0):
        """A source that sends a lost reading again after a restart may have it counted again."""
        sent = {(r.tag, r.time, r.value): r for r in readings}
        assert set(self.used.values()) == {1} and self.used.keys() <= sent.keys()
        unused = [sent[key] for key in sent.keys() - self.used.keys()]
        assert len(unused) <= readings_lost() <= len(unused) + told_twice, unused
        # A right reading is lost only where a tag's clock returns from ahead, and so one for each such episode.
        step = pd.Timedelta("1s")
        right = [r for r in unused if not r.delay and r.time == readings[0].time + r.row * step]
        returns = {(r.tag, (r.row - CALM) // 12) for r in readings if r.time - readings[0].time == (r.row + 4.5) * step}
        assert len(right) <= len(returns) and {r.tag for r in right} <= {tag for tag, _ in returns}, right


@pytest.fixture
def ledger(monkeypatch):
    return Ledger(monkeypatch)


@pytest.fixture
def play(start, ledger):
    """`send(readings, rows)` hands the source a lot. That comes while the stream is stopped, if the source keeps it."""

    def run(seed, send, flags, greeting=None, keeps_first=True, keeps_later=True):
        (readings, lots), stream = plan(seed), None
        for rows, restarts in lots:
            if restarts:
                assert stream.stop() == 0
            if is_early := (restarts and keeps_later) or (not stream and keeps_first):
                send(readings, rows)
            if restarts or not stream:
                stream = start(*STREAM, *FILES, *flags)
                if greeting:
                    stream.until_said(greeting)
            if not is_early:
                send(readings, rows)
            stream.until(lambda rows=rows: ledger.heard >= {r.value for r in arriving(readings, rows)})
        stream.until(lambda: (TAGS[-1], readings[-1].time, readings[-1].value) in ledger.used)
        assert stream.stop() == 0
        return readings

    return run


@pytest.mark.parametrize("seed", sorted({*SEEDS, *range(3)}))
def test_from_standard_input(play, ledger, seed, monkeypatch):
    firsts = {0, *(rows.start for rows, restarts in plan(seed)[1] if restarts)}
    writers = []
    with ExitStack() as pipes:

        def send(readings, rows):
            if rows.start in firsts:  # each run has a pipe of its own
                reader, writer = os.pipe()
                monkeypatch.setattr(sys, "stdin", pipes.enter_context(os.fdopen(reader)))
                writers.append(pipes.enter_context(os.fdopen(writer, "wb", buffering=0)))
            writers[-1].write(json_lines(r.fields for r in arriving(readings, rows)).encode())

        ledger.check(play(seed, send, []))


@pytest.mark.parametrize("seed", SEEDS)
def test_from_a_broker(broker, play, ledger, seed):
    plant = broker.start().client()

    def send(readings, rows):
        plant.publish(*((f"plant/{r.tag}", r.fields) for r in arriving(readings, rows)))

    ledger.check(play(seed, send, ["--from", f"{broker.url}/plant/#"], "Listening to", keeps_first=False))


@pytest.mark.parametrize("seed", SEEDS)
def test_from_an_opc_ua_server(opcua, play, ledger, seed):
    def send(readings, rows):
        (opcua.write if opcua.process else opcua.start)([r.fields for r in arriving(readings, rows)])

    ledger.check(play(seed, send, ["--from", opcua.url], "Listening to", keeps_later=False), told_twice=3)


@pytest.mark.parametrize("key", ["time", "id", "changed"])
@pytest.mark.parametrize("seed", SEEDS)
def test_from_a_table(database, play, ledger, seed, key):
    """A late reading is a row that is inserted with a NULL, and updated later."""

    def send(readings, rows):
        def change(row):
            return pd.Timestamp("2025-01-01") + pd.Timedelta(seconds=row)

        new = [
            r.fields
            | {"time": r.time, "value": None if r.row + r.delay not in rows else r.value}
            | {"id": number, "changed": change(r.row + r.delay * (r.row + r.delay in rows))}
            for number, r in enumerate(readings)
            if r.row in rows
        ]
        database.add("readings", pd.DataFrame(new))
        for number, r in enumerate(readings):
            if r.row not in rows and r.row + r.delay in rows:
                stamp = str(change(r.row + r.delay)).replace(":", r"\:")
                database.run(f"UPDATE readings SET value = {r.value}, changed = '{stamp}' WHERE id = {number}")

    flags = ["--from", database.at("readings"), "--poll", 0.02, "--time-column", "time", "--follow", key]
    ledger.check(play(seed, send, flags))
