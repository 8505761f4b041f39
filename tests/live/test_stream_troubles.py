"""What is missing or badly timed among the readings becomes an event, and costs the other tags nothing."""

import json
import os
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live.rig import (
    STREAM,
    assert_reconciles,
    came_and_went,
    json_lines,
    one_by_one,
    readings,
    readings_lost,
    recent,
    troubles,
)

from lddr.checkpoint.file import Checkpoint, read_checkpoint, write_checkpoint
from lddr.cli.commands import stream as command
from lddr.diagnosis.fault import ModelFinding
from lddr.io.options import TableOptions
from lddr.live import events, sources
from lddr.live.messages import Message
from lddr.live.rows.intake import Intake
from lddr.live.rows.sensors import Sensors
from lddr.live.tally import Skip, Tally
from lddr.methods.engine import Engine

FILES = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state"]


class Paced:
    """An intake of the tags a to e, on a clock that the test winds."""

    def __init__(self, **options):
        self.tally, self.rows, self.arrivals = Tally(lambda notice: None), {}, {}
        self.intake = Intake(Sensors(None, "abcde"), TableOptions(**options), 5, self.tally, lambda: None)

    def play(self, schedule):
        """(arrival, tag, stamp) triples."""
        for arrival, tag, stamp in sorted(schedule, key=lambda entry: entry[0]):
            while arrival - self.intake.now > 1e-9:
                self._keep(self.intake.listened(min(1.0, arrival - self.intake.now)))
            self._keep(self.intake.take(Message({"time": stamp, tag: 1})))
        return self

    def changes(self):
        return [(t.kind, t.location, began) for t, began in self.tally.troubles.changes() if t.kind != "silent"]

    def _keep(self, rows):
        for row in rows:
            self.rows[row.stamp], self.arrivals[row.stamp] = set(row.values), self.intake.now
            self.tally.troubles.count_row()
            self.intake.coverage.add(row)


@pytest.mark.parametrize("fast", "ace")
@pytest.mark.parametrize("from_row", [0, 20])
@pytest.mark.parametrize(("step", "lead"), [(1, 7), (1, 3600), (60, 420), (60, 120), (60, 36_000)])
def test_one_fast_clock_costs_the_other_tags_nothing_and_is_named(step, lead, from_row, fast):
    paced = Paced().play(
        (step * row + 0.01 * place, tag, step * row + lead * (tag == fast and row >= from_row))
        for row in range(60)
        for place, tag in enumerate("abcde")
    )
    others = {column for column, tag in enumerate("abcde") if tag != fast}
    assert all(paced.rows[step * row] >= others for row in range(50))
    assert paced.tally.skipped[Skip.LATE] == 0
    assert paced.changes() == [("clock", fast, True)]
    assert (
        "ahead of those of most tags" in next(t for t in paced.tally.troubles.active() if t.kind == "clock").description
    )


def test_a_fast_clock_that_reports_more_often_does_not_outvote_or_crowd_out_the_rest():
    slow = [(60 * row, tag, 60 * row) for row in range(100) for tag in "abcd"]
    paced = Paced().play([*slow, *((second + 0.5, "e", second + 7200 * (second > 300)) for second in range(6000))])
    assert all(paced.rows[60 * row] >= {0, 1, 2, 3} for row in range(99))
    assert ("clock", "e", True) in paced.changes()


@pytest.mark.parametrize("offset", [8, -20])
def test_a_clock_that_is_put_right_clears(offset):
    paced = Paced().play(
        (row + 0.01 * place, tag, row + offset * (tag == "b" and 10 < row < 70))
        for row in range(100)
        for place, tag in enumerate("abcde")
    )
    changes = paced.changes()
    assert [change for change in changes if change[0] != "late"] == [("clock", "b", True), ("clock", "b", False)]
    assert all(columns >= {0, 2, 3, 4} for columns in paced.rows.values())
    assert (("late", "the input", True) in changes) == (offset < 0)  # a slow clock's readings miss their rows


@pytest.mark.parametrize("seed", range(3))
def test_tags_that_are_slow_or_sent_on_change_are_no_trouble_and_delay_no_row(seed):
    draw = random.Random(seed)
    chance = {"a": 1, "b": 0.5, "c": 0.02, "d": 0.02}
    schedule = [(row + draw.random(), tag, row) for row in range(3000) for tag in chance if draw.random() < chance[tag]]
    schedule += [(row + draw.random(), "e", row) for row in range(0, 3000, 30)] + [(0, tag, 0) for tag in "bcd"]
    paced = Paced(on_change=("c", "d")).play(schedule)
    assert paced.tally.troubles.changes() == []
    assert max(arrival - stamp for stamp, arrival in paced.arrivals.items()) < 10


def test_no_rows_at_all_are_a_trouble_by_the_pace_of_the_stream():
    def after_a_pause(step):
        stamps = [*range(0, 10 * step, step), 9 * step + 300, 10 * step + 300]
        changes = (
            Paced().play((stamp, tag, stamp) for stamp in [*stamps, stamps[-1] + step] for tag in "abcde").changes()
        )
        return [began for kind, _, began in changes if kind == "no-data"]

    assert after_a_pause(1) == [True, False]
    assert after_a_pause(60) == []


def test_a_tag_that_is_sent_on_change_and_stops_changing_is_named():
    paced = Paced(on_change=("*",)).play((r, tag, r) for r in range(80) for tag in "abcde" if tag != "c" or r < 30)
    assert [(t.kind, t.location) for t in paced.tally.troubles.active()] == [("silent", "c")]


def test_a_silent_tag_and_a_gap_are_told_once_however_often_it_restarts(feed):
    table = readings(120)
    table.iloc[30:60, 1] = np.nan
    table = table.drop(table.index[90])
    for rows in (35, 45, 61, 90, 91):
        feed(table[:rows].to_csv(), *STREAM, *FILES)
    err = feed(table.to_csv(), *STREAM, *FILES)[2]
    assert troubles() == came_and_went("silent", "FT/1") + came_and_went("gap", "standard input")
    told = pd.read_json("events.jsonl", lines=True)
    assert list(told["time"]) == [39, 60, 91, 92] and "between 89.0 and 91.0" in told["description"][2]
    assert abs(pd.Timestamp(err.split()[0]) - pd.Timestamp.now("UTC")) < pd.Timedelta("1h")  # the log has times
    assert_reconciles("out.csv", table)


def test_two_values_for_one_time_are_not_taken_for_a_repeat(feed):
    messages = one_by_one(readings())
    messages.insert(31, messages[30] | {"value": 7})
    err = feed(json_lines(messages), *STREAM, *FILES)[2]
    assert troubles() == came_and_went("same-time", "LT 101")
    assert err.endswith("Skipped: 1 repeated. Troubles: 1 same-time.\n")


def test_arrival_time_stands_in_for_clocks_that_disagree(feed):
    feed(json_lines(m | {"time": 1e6 * n} for n, m in enumerate(one_by_one(readings(1)))), *STREAM, *FILES,
         "--timestamps", "arrival")  # fmt: skip
    (time,) = pd.read_csv("out.csv")["time"]
    assert abs(pd.Timestamp(time) - pd.Timestamp.now("UTC")) < pd.Timedelta("1h")


def test_a_model_finding_is_one_event(feed, monkeypatch):
    monkeypatch.setattr(Engine, "model_findings", lambda self: [ModelFinding("tank", "factor", "fin", 3.6)])
    for rows in (120, 200):
        feed(readings(200)[:rows].to_csv(), *STREAM, *FILES)
    (event,) = map(json.loads, Path("events.jsonl").read_text().splitlines())
    assert [event[key] for key in ("event", "kind", "location", "size")] == ["model-finding", "factor", "tank", 3.6]


def test_events_keep_the_columns_of_a_file_from_the_first_release(feed, monkeypatch):
    table, flags = readings(400, leak=(100, 180)), ["-o", "out.csv", "--events", "events.csv", "--checkpoint", "state"]
    with monkeypatch.context() as patch:
        patch.setattr(events, "COLUMNS", events.FIRST_COLUMNS)
        feed(table[:150].to_csv(), *STREAM, *flags)
    header, arrays = read_checkpoint("state")
    state = {key: header["stream"][key] for key in ("identity", "outputs", "commands", "version")}
    state["intake"] = {key: header["stream"]["intake"][key] for key in ("times", "csv", "gate", "rows")}
    write_checkpoint("state", Checkpoint(header | {"stream": state}, arrays))
    feed(table[:300].to_csv(), *STREAM, *flags)
    told = pd.read_csv("events.csv")
    assert list(told) == events.FIRST_COLUMNS and told["event"].iloc[-1] == "ended"

    Path("events.csv").unlink()
    feed(table.to_csv(), *STREAM, *flags)
    assert list(pd.read_csv("events.csv"))[-3:] == ["gain", "amount", "amount_std"]


def test_a_thread_that_dies_ends_the_stream(feed, monkeypatch):
    def broken(*_):
        raise MemoryError

    monkeypatch.setattr(sources.StandardInput, "deliver", broken)
    with pytest.raises(MemoryError):
        feed(readings().to_csv(), *STREAM)


def test_a_log_that_cannot_be_written_costs_no_row(feed, monkeypatch):
    def disk_full(notice):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(command, "tell", disk_full)
    assert feed(readings().to_csv() + "nonsense\n", *STREAM, *FILES)[0] == 0
    assert_reconciles("out.csv", readings())


@pytest.mark.parametrize("step", [1, 60])
@pytest.mark.parametrize("lead", [4, 7.5, 3600])
def test_a_clock_that_is_ahead_for_three_readings_costs_no_more_than_twice_those(lead, step):
    """A small lead is believed. Its readings then stand in the place of three later ones, which are counted."""
    paced = Paced().play(
        (step * row + 0.01 * place, tag, step * (row + lead * (tag == "e" and 20 <= row < 23)))
        for row in range(60)
        for place, tag in enumerate("abcde")
    )
    lacking = {row: {0, 1, 2, 3, 4} - paced.rows[step * row] for row in range(59)}
    assert set().union(*lacking.values()) == {4}
    assert 3 <= sum(map(len, lacking.values())) <= 6


def test_one_tag_that_goes_on_alone_after_a_gap_is_believed_once_the_others_have_had_their_time():
    together = [(row, tag, row) for row in range(20) for tag in "abcde"]
    paced = Paced().play([*together, *((row, "a", row) for row in range(100, 130))])
    assert [stamp for stamp in paced.rows if stamp >= 100][:10] == list(range(100, 110))
    assert paced.tally.skipped[Skip.WILD_TIME] == 0


def test_one_tag_that_goes_on_alone_never_takes_the_stream_past_the_present():
    times = [time.isoformat() for time in recent(40).index]
    ahead = [(time + pd.Timedelta("1h")).isoformat() for time in recent(40).index]
    schedule = [(row, tag, times[row]) for row in range(20) for tag in "abcde"]
    schedule += [(row, "a", ahead[row]) for row in range(20, 40)]
    paced = Paced().play(schedule + [(60, tag, times[row]) for row in range(20, 40) for tag in "bcde"])
    assert max(paced.rows) < pd.Timestamp.now("UTC").timestamp() * 1e6
    assert (paced.tally.skipped[Skip.LATE], paced.tally.skipped[Skip.WILD_TIME]) == (0, 20)


def test_tags_that_send_in_batches_lose_nothing_at_a_real_gap():
    stamps = [*range(10), *range(1000, 1010)]
    batches = stamps[:8], stamps[8:]
    paced = Paced().play(
        (0, tag, t + place / 10) for some in batches for place, tag in enumerate("abcde") for t in some
    )
    assert not paced.tally.skipped and len(paced.rows) + len(paced.intake.finish(resumable=False)) == 100


def test_a_tag_that_fills_in_a_gap_does_not_contradict_those_that_have_gone_on():
    schedule = [(0, tag, row) for row in range(10) for tag in "abcde"] + [(0, tag, 30) for tag in "abcd"]
    schedule += [(0, "e", row) for row in range(10, 31)] + [(0, tag, row) for row in range(31, 40) for tag in "abcde"]
    paced = Paced().play(schedule)
    assert not paced.tally.skipped and paced.rows[30] == {0, 1, 2, 3, 4}


def test_late_readings_are_counted_once_also_across_restarts(feed):
    messages = one_by_one(readings())
    messages.insert(50, messages.pop(31))
    for count in (44, 60, 90):
        err = feed(json_lines(messages[:count]), *STREAM, *FILES)[2]
    assert (troubles(), readings_lost()) == (came_and_went("late", "standard input"), 1)
    assert "It cost 1 reading." in Path("events.jsonl").read_text() and "Skipped: 60 repeated." in err


@pytest.mark.parametrize("resent_from", [0, 50])
def test_local_times_keep_their_hour_after_a_restart_and_a_wild_stamp(feed, resent_from):
    instants = pd.date_range("2025-10-25 23:40Z", periods=80, freq="2min", name="time")
    table = readings(80).set_axis(instants)
    local = table.set_axis(instants.tz_convert("Europe/Berlin").tz_localize(None))
    local = pd.concat([local[:20], local[:1].shift(1, freq="D"), local[20:]])
    for part in (local[:51], local[resent_from:]):
        feed(part.to_csv(), *STREAM, *FILES, "--timezone", "Europe/Berlin")
    assert_reconciles("out.csv", table)
