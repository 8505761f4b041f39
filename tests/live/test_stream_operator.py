"""Fault events, and what an operator can do about them."""

import json
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from live.rig import STREAM, readings

import lddr
from lddr.live.events import FaultWatch


def events():
    return [json.loads(line) for line in Path("events.jsonl").read_text().splitlines()]


def order(line):
    with Path("orders").open("a") as file:
        print(line, file=file)


def test_a_fault_is_raised_once_and_ends_as_it_does_in_a_file(feed):
    table = readings(300, leak=(100, 180), dated=True)
    _, _, err = feed(table.to_csv(), *STREAM, "-o", "out.csv", "--events", "events.csv")
    (fault,) = lddr.reconcile("tank.toml", table, "kalman").faults
    told = pd.read_csv("events.csv", parse_dates=["time", "start", "end"])
    assert [event for event in told["event"] if event != "revised"] == ["raised", "ended"]
    assert len(told) < 10 and told["time"].iloc[0] == fault.detected
    last = told.iloc[-1]
    assert (last.kind, last.location, last.start, last.end) == (fault.kind, fault.location, fault.start, fault.end)
    assert last["size"] == pytest.approx(fault.size)
    assert f"Fault {fault.id} ended. {last.description}" in err


def test_a_fault_is_revised_only_when_there_is_news():
    watch = FaultWatch(lddr.load_model("tank.toml"))
    leak = lddr.Fault("leak", "tank", 0, 1, size=1, size_std=0.2, alternatives=(("bias", "fin"),))
    sure = replace(leak, alternatives=())
    views = [
        (leak, ["raised"]),
        (replace(leak, size=1.4, size_std=0.1), []),
        (replace(leak, kind="bias", location="fin", size=-1, alternatives=(("leak", "tank"),)), []),
        (sure, ["revised"]),
        (replace(sure, size_std=0.04), ["revised"]),
        (replace(sure, size=1.6, size_std=0.04), ["revised"]),
        (replace(sure, kind="stuck", location="h"), ["revised"]),
        (replace(sure, end=9), ["ended"]),
    ]
    assert [[event["event"] for event in watch.news([view], 9)] for view, _ in views] == [news for _, news in views]


def test_commands_take_effect_while_it_runs_and_outlast_a_restart(pipe, start, feed):
    table = readings(200, leak=(60, 200))
    flags = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state", "--commands", "orders"]
    order("out-of-service fin")  # from before the stream's time
    stream = start(*STREAM, *flags)
    pipe(table[:100].to_csv())
    stream.until_rows(100)
    for line in ("acknowledge 1", "acknowledge 1", "acknowledge 77", "reboot", "in-service LT 999"):
        order(line)
    order('{"out-of-service": "lt 101"}')
    stream.until_said("is out of service")
    assert stream.stop() == 0
    assert stream.log().count("Command refused") == 3

    feed(table[:150].to_csv(), *STREAM, *flags)
    order("in-service h")
    feed("", *STREAM, *flags)
    feed(table.to_csv(), *STREAM, *flags)
    by_hand = [event["event"] for event in events() if event["event"] not in ("raised", "revised", "ended")]
    assert by_hand == ["acknowledged", "out-of-service", "in-service"]

    live, expected = lddr.Reconciler("tank.toml", "kalman"), []
    for time, row in table.iterrows():
        {100: live.take_out_of_service, 150: live.return_to_service}.get(time, str)("h")
        expected.append(live.update(time, row.to_dict()).estimates["h"])
    assert list(pd.read_csv("out.csv")["h"]) == pytest.approx(expected)
