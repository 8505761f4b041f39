"""Nodes that vanish, limits, frozen times and history, against a real asyncua server."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live.rig import STREAM, assert_reconciles, came_and_went, one_by_one, readings, troubles

FILES = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state"]


def changing(rows):
    """No reading equals the one before, so the server sends them all."""
    return readings(rows, dated=True) + 1e-6 * np.arange(rows)[:, None]


@pytest.fixture
def listen(opcua, start):
    def run(*flags):
        stream = start(*STREAM, "--from", opcua.url, *FILES, *flags)
        stream.until_said("Listening to")
        return stream

    return run


def test_within_tight_limits_a_vanished_node_costs_only_its_own_readings(opcua, listen, monkeypatch):
    monkeypatch.setattr("lddr.live.opcua.source._CHECK_SECONDS", 0.1)
    table = changing(30)
    messages = [fields | {"structure": fields["tag"] == "fout"} for fields in one_by_one(table)]
    opcua.start(messages[:3], "limits")
    stream = listen("--wait", 2)
    opcua.write(messages[3:30])
    stream.until_rows(10)
    opcua.write([{"tag": "fout", "gone": True}])
    stream.until_said("BadNodeIdUnknown")
    assert stream.stop() == 0

    stream = listen("--wait", 2)  # a restart is not refused for it, and does not tell of it again
    opcua.write([fields for fields in messages[30:45] if fields["tag"] != "fout"])
    stream.until_rows(15)
    opcua.write(messages[47:48])
    stream.until_said("no longer missed")
    opcua.write([*messages[45:47], *messages[48:]])
    stream.until_rows(30)
    assert troubles() == came_and_went("node", "fout")
    table.iloc[10:15, 2] = np.nan
    assert_reconciles("out.csv", table)


def test_an_outage_is_filled_from_the_history_of_the_nodes_that_have_one(opcua, listen, monkeypatch):
    monkeypatch.setattr("lddr.live.opcua.history._WINDOW_VALUES", 60)  # 20 rows, which are three of the server's pages
    table = changing(80)
    messages = [fields | {"history": fields["tag"] != "fout"} for fields in one_by_one(table)]
    opcua.start(messages[:3])
    stream = listen("--wait", 1000)
    opcua.write(messages[3:30])
    stream.until_rows(10)
    stream.stop()
    opcua.write(messages[30:210])
    stream = listen("--wait", 1000)
    opcua.write(messages[210:])
    stream.until_rows(80)
    table.iloc[10:69, 2] = np.nan
    assert_reconciles("out.csv", table)
    assert [t for t in troubles() if t[1] != "silent"] == came_and_went("outage", opcua.url)
    assert "What 'fout' read between 2024-03-01 00:00:09" in stream.log()


def test_a_frozen_time_and_the_overflow_bit_are_told_and_other_clocks_are_offered(opcua, listen, start):
    table = changing(20)
    messages = one_by_one(table)
    messages[16]["quality"] = 0x480  # good, but the queue overflowed
    opcua.start(messages[:3])
    stream = listen("--wait", 1000)
    opcua.write([*messages[3:30], messages[27] | {"value": 50.0}, *messages[30:]])
    stream.until_rows(20)
    stream.until(lambda: len(troubles()) == 4)
    assert sorted(troubles()) == sorted(came_and_went("overflow", "FT/1") + came_and_went("same-time", "LT 101"))
    assert stream.stop() == 0 and "--timestamps server" in stream.log()

    for clock in ("server", "arrival"):
        stream = start("stream", "--tag", "fout", "--from", opcua.url, "-o", f"{clock}.csv", "--timestamps", clock)
        stream.until_said("Listening to")
        opcua.write([messages[-1] | {"value": float(value)} for value in range(5)])
        stream.until_rows(5, f"{clock}.csv")
        stream.stop()
        assert pd.Timestamp.now("UTC") - pd.Timestamp(pd.read_csv(f"{clock}.csv")["time"].iloc[-1]) < timedelta(hours=1)


def test_a_node_whose_clock_is_ahead_from_the_start_makes_no_other_late(opcua, listen):
    start = pd.Timestamp.now("UTC").floor("s") - pd.Timedelta("10min")
    table = changing(10).set_axis(pd.date_range(start, periods=10, freq="min"))
    ahead = pd.Timedelta("17min")

    def stamped(row):
        first, *others = one_by_one(table[row : row + 1])
        return [*others, first | {"time": (table.index[row] + ahead).isoformat()}]

    opcua.start(stamped(0))
    stream = listen("--wait", 0.5)
    for row in range(1, 10):
        stream.until_rows(row)
        opcua.write(stamped(row))
    stream.until_rows(10)
    assert list(pd.to_datetime(pd.read_csv("out.csv")["time"])) == list(table.index)
    assert "Skipped (late" not in stream.log() and ("trouble", "clock", "LT 101") in troubles()


@pytest.fixture
def after_an_outage(opcua, listen):
    """Of 80 rows, those from 10 to 69 pass while the stream is stopped. `kept` is by tag, for the history."""

    def run(kept, *features):
        table = changing(80)
        messages = [fields | {"history": kept.get(fields["tag"], True)} for fields in one_by_one(table)]
        opcua.start(messages[:3], *features)
        stream = listen("--wait", 1000)
        opcua.write(messages[3:30])
        stream.until_rows(10)
        stream.stop()
        opcua.write(messages[30:210])
        return table, listen("--wait", 1000), messages[210:]

    return run


def test_a_short_history_leaves_its_sensor_missing_and_a_busy_server_is_asked_again(opcua, after_an_outage):
    table, stream, rest = after_an_outage({"fout": 15}, "busy")
    opcua.write(rest)
    stream.until_rows(80)
    table.iloc[10:55, 2] = np.nan
    assert_reconciles("out.csv", table)
    assert [t for t in troubles() if t[1] != "silent"] == came_and_went("outage", opcua.url)
    assert "What 'fout' read between 2024-03-01 00:00:09+00:00 and the start of their history" in stream.log()
    assert "Fault" not in stream.log()


@pytest.mark.parametrize("how", ["silent", "stalled", "rude"])
def test_history_that_is_not_answered_does_not_keep_live_readings_out(opcua, after_an_outage, monkeypatch, how):
    monkeypatch.setattr("lddr.live.opcua.session.HISTORY_SECONDS", 100 if how == "rude" else 0.3)
    if how == "stalled":
        monkeypatch.setattr("lddr.live.opcua.source._CHECK_SECONDS", 0.1)
        monkeypatch.setattr("lddr.live.opcua.source._TIMEOUT", 3)
    table, stream, rest = after_an_outage({}, how)
    if how == "stalled":  # that session is dead, and the next must not ask again
        stream.until_said("Listening to", times=2)
    opcua.write(rest)
    stream.until(lambda: "00:01:19" in Path("out.csv").read_text())
    assert list(pd.to_datetime(pd.read_csv("out.csv")["time"]))[-10:] == list(table.index[70:])
    assert ("trouble", "outage", opcua.url) in troubles()
    assert "does not answer requests for history" in stream.log()
