"""Streams from and to a real SQLite file and real PostgreSQL and MariaDB servers."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from live.rig import STREAM, assert_reconciles, long, readings

from lddr.live.sql import sink

FAST = ["--poll", 0.02, "--checkpoint", "state"]
on_postgresql = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
on_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


@pytest.mark.parametrize(("form", "dated"), [(pd.DataFrame.reset_index, False), (long, True)], ids=["wide", "long"])
def test_a_table_is_followed_across_a_restart_with_nothing_skipped(database, start, small_pages, form, dated):
    table = readings(dated=dated)
    rows = form(table)
    first = len(rows) // 2 + 1  # in the long table, in the middle of a time
    database.add("readings", rows[:first].sample(frac=1, random_state=0))
    flags = [*STREAM, "--from", database.at("readings"), "-o", database.at("estimates"), *FAST, "--wait", 100]
    stream = start(*flags)
    stream.until(lambda: len(database.rows("estimates")) >= 15)
    assert stream.stop() == 0
    database.add("readings", rows[first:-6])
    stream = start(*flags)
    stream.until(lambda: len(database.rows("estimates")) >= 24)
    database.add("readings", rows[-6:])
    stream.until(lambda: len(database.rows("estimates")) >= 30)
    assert stream.stop() == 0
    assert "Skipped: nothing" in stream.log()
    assert_reconciles(database.rows("estimates"), table)


def test_a_reading_committed_after_later_ones_is_used_and_flags_are_heeded(database, start):
    table = readings()
    rows = long(table).rename(columns={"tag": "TagName", "value": "Val", "time": "t_stamp"}).assign(Good=True)
    rows.loc[15, ["Val", "Good"]], table.iloc[5, 0] = (253, False), np.nan
    held = (rows["TagName"] == "fout") & (rows["t_stamp"] >= 20)
    database.add("readings", rows[~held])
    query = """SELECT * FROM readings WHERE "TagName" NOT LIKE '%:x' -- all of them"""
    query = query.replace('"', "`") if database.kind == "mysql" else query
    stream = start(*STREAM, "--from", database.url, "--query", query, "-o", "out.csv", *FAST, "--wait", 100)
    stream.until_rows(20)
    database.add("readings", rows[held])
    stream.until_rows(30)
    assert_reconciles("out.csv", table)
    assert "Good is" in stream.log()


def test_rows_and_events_are_written_once_across_a_kill(database, start):
    table = readings(400, leak=(100, 200), dated=True)
    outputs = ["-o", database.at("estimates"), "--events", database.at("events")]
    flags = [*STREAM, "--from", database.at("readings"), *outputs, *FAST]
    database.add("readings", table[:300].reset_index())
    stream = start(*flags, process=True)
    stream.until(lambda: database.rows("estimates"))
    assert stream.stop(signal=9) == -9
    database.add("readings", table[300:].reset_index())
    start(*flags).until(lambda: len(database.rows("estimates")) >= 400)
    assert_reconciles(database.rows("estimates"), table)
    raised = [event["id"] for event in database.rows("events") if event["event"] == "raised"]
    assert len(raised) == len(set(raised)) > 0


@pytest.mark.parametrize("commits", [False, True], ids=["before the commit", "after the commit"])
def test_a_crash_between_the_checkpoint_and_the_next_loses_and_repeats_nothing(database, feed, monkeypatch, commits):
    real, text = sink.SqlSink._write, readings().to_csv()

    def crashing(self, rows):
        table = real(self, rows) if commits or not rows else None
        if rows:
            raise KeyboardInterrupt
        return table

    flags = [*STREAM, "-o", database.at("estimates"), "--checkpoint", "state"]
    with monkeypatch.context() as patch:
        patch.setattr(sink.SqlSink, "_write", crashing)
        assert feed(text, *flags)[0] != 0
    assert bool(database.rows("estimates")) == commits
    assert feed(text, *flags)[0] == 0
    assert_reconciles(database.rows("estimates"), readings())


def test_totals_in_a_table_are_those_in_a_file_also_after_a_crash(database, feed, monkeypatch):
    real, text = sink.SqlSink._write, readings(100, dated=True).to_csv()

    def crashing(self, rows):
        table = real(self, rows)
        if rows:
            raise KeyboardInterrupt
        return table

    flags = [*STREAM, "--period", "30s", "--totals"]
    feed(text, *flags, "totals.csv", "--checkpoint", "for the file")
    with monkeypatch.context() as patch:
        patch.setattr(sink.SqlSink, "_write", crashing)
        assert feed(text, *flags, database.at("totals"), "--checkpoint", "state")[0] != 0
    assert feed(text, *flags, database.at("totals"), "--checkpoint", "state")[0] == 0
    written, expected = pd.DataFrame(database.rows("totals")), pd.read_csv("totals.csv")
    assert list(written) == list(expected)
    assert list(pd.to_datetime(written.pop("time"), utc=True)) == list(pd.to_datetime(expected.pop("time")))
    np.testing.assert_allclose(written.astype(float), expected)
    assert len(written) == 3


@on_postgresql
def test_a_server_that_restarts_is_told_of_and_costs_no_row(database, postgresql, start, monkeypatch):
    monkeypatch.setattr(sink, "RETRY_SECONDS", 0.05)
    table = readings(dated=True)
    database.add("readings", table[:10].reset_index())
    stream = start(
        *STREAM, "--from", database.at("readings"), "-o", "out.csv", "--events", database.at("events"), *FAST
    )
    stream.until_rows(10)
    postgresql.stop()
    try:
        stream.until_said("cannot be written")
    finally:
        postgresql.start()
    database.add("readings", table[10:].reset_index())
    stream.until_rows(30)
    stream.until(lambda: len(database.rows("events")) >= 4)
    assert_reconciles("out.csv", table)
    told = sorted((event["event"], event["location"].rpartition("=")[2]) for event in database.rows("events"))
    assert told == [("cleared", "events"), ("cleared", "readings"), ("trouble", "events"), ("trouble", "readings")]


def test_names_and_values_stay_what_they_are(database, feed):
    tags = ['a"; DROP TABLE x; --', "100% (b)", ":c"]
    text = pd.DataFrame(1.5, pd.RangeIndex(3, name="time"), tags).to_csv()
    assert feed(text, "stream", "-o", database.at("Odd name"))[0] == 0
    assert database.rows("Odd name")[0] == {"time": 0} | dict.fromkeys(tags, pytest.approx(1.5))


def test_a_table_that_the_checkpoint_did_not_write_is_left_alone(database, feed):
    lines = readings().to_csv().splitlines(keepends=True)
    flags = [*STREAM, "-o", database.at("estimates"), "--events", database.at("events"), "--checkpoint"]
    feed("".join(lines[:11]), *flags, "state")
    shutil.copy("state", "old")
    feed("".join(lines[:21]), *flags, "state")
    assert "rows from after old was saved" in feed("".join(lines), *flags, "old")[2]
    assert "rows that fresh knows nothing of" in feed("".join(lines), *flags, "fresh")[2]
    assert len(database.rows("estimates")) == 20
    assert database.run("SELECT count(*) AS n FROM events") == [{"n": 0}]


@on_sqlite
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--from {url}?table=absent", "no such table"),
        ("--from {url}?table=readings", "No column 'fout'"),
        ("--from {url}?table=german", "cannot sort a time such as '14.03.2025 08:00'"),
        ("--from {url}?table=readings -o {url}?table=readings", "a table of its own"),
        ("--from {url}?table=readings --poll 0", "--poll is a number of seconds"),
        ("--from {url}?table=readings -o plant.db", "also an input"),
        ("-o {url}", "?table=NAME"),
        ("-o {url}?table=empty", "no column 'h'"),
        ("--query SELECT", "--query needs"),
        ("--follow id", "--follow needs"),
        ("--from {url}?table=readings --follow fou", "--follow: there is no column 'fou'"),
        ("--from {url}?table=german --follow time", "cannot sort a time"),
        ("--from {url}?table=readings&time_limit=soon", "time_limit is a number of seconds"),
    ],
)
def test_a_mistake_is_named(database, feed, flags, message):
    database.add("readings", readings().drop(columns="fout").reset_index())
    database.add("german", pd.DataFrame({"time": ["14.03.2025 08:00"], "x": [1]}))
    database.run("CREATE TABLE empty (time real)")
    code, _, err = feed(readings().to_csv(), *STREAM, *flags.format(url=database.url).split())
    assert (code, message in err) == (2, True), err
    assert Path("plant.db").read_bytes().startswith(b"SQLite")
