"""Locks, frozen servers, rights, types and names, as each kind of database has them."""

import os
import signal
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sqlalchemy
from databases import PASSWORD
from live.rig import MODEL, STREAM, assert_reconciles, came_and_went, long, readings, troubles
from sqlalchemy.dialects import mssql, oracle

import lddr
from lddr.io.drivers import as_subquery
from lddr.live.sql.sink import time_type

FILES = ["--events", "events.jsonl", "--checkpoint", "state", "--poll", 0.02]
on_servers = pytest.mark.parametrize("database", ["postgresql", "mariadb"], indirect=True)
on_postgresql = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
on_mariadb = pytest.mark.parametrize("database", ["mariadb"], indirect=True)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr("lddr.live.sql.sink.RETRY_SECONDS", 0.05)


@pytest.fixture
def lock(database):
    """Lock a table, as VACUUM FULL or ALTER TABLE does. Returns what lets it go."""
    spellings = {"postgresql": "LOCK TABLE {}", "mysql": "LOCK TABLES {} WRITE", "sqlite": "BEGIN EXCLUSIVE -- {}"}
    connections = []

    def hold(table):
        connections.append(database.engine.connect())
        connections[-1].exec_driver_sql(spellings[database.kind].format(table))
        return connections[-1].close

    yield hold
    for connection in connections:
        connection.close()


def test_a_lock_on_the_readings_is_a_trouble_with_its_cause(database, start, lock):
    table = readings()
    database.add("readings", table[:10].reset_index())
    stream = start(*STREAM, "--from", f"{database.at('readings')}&time_limit=3", "-o", "out.csv", *FILES)
    stream.until_rows(10)
    release = lock("readings")
    stream.until_said("cannot be read")
    release()
    database.add("readings", table[10:].reset_index())
    stream.until_rows(30)
    assert_reconciles("out.csv", table)
    assert troubles()[:2] == came_and_went("database", database.at("readings"))
    assert "lock" in stream.log().lower() and "time_limit=SECONDS" in stream.log()


@on_servers
def test_a_lock_on_the_estimates_holds_up_neither_the_rows_nor_a_stop(database, start, pipe, feed, lock, monkeypatch):
    lines = readings().to_csv().splitlines(keepends=True)
    stream = start(*STREAM, "-o", f"{database.at('estimates')}&time_limit=100000", *FILES)
    pipe("".join(lines[:11]))
    stream.until(lambda: len(database.rows("estimates")) == 10)
    release = lock("estimates")
    for part in (lines[11:21], lines[21:]):
        pipe("".join([*part, "the,loop,goes,on\n" * 9]))
    stream.until_said("10 so far")
    monkeypatch.setattr("lddr.live.stream.PARTING_SECONDS", 0.1)
    assert stream.stop() == 0 and "20 rows for" in stream.log()

    release()  # the write that was left behind now goes through, and must not be made again
    monkeypatch.setattr("lddr.live.stream.PARTING_SECONDS", 100)
    assert feed("", *STREAM, "-o", database.at("estimates"), *FILES)[0] == 0
    assert_reconciles(database.rows("estimates"), readings())


def test_a_lock_on_the_estimates_is_a_trouble_and_costs_no_row(database, start, pipe, lock):
    lines = readings().to_csv().splitlines(keepends=True)
    stream = start(*STREAM, "-o", f"{database.at('estimates')}&time_limit=3", *FILES)
    pipe("".join(lines[:11]))
    stream.until(lambda: len(database.rows("estimates")) == 10)
    release = lock("estimates")
    pipe("".join(lines[11:]))
    stream.until_said("cannot be written")
    release()
    stream.until_said("answers again")
    assert stream.stop() == 0 and troubles()[:2] == came_and_went("database", database.at("estimates"))
    assert_reconciles(database.rows("estimates"), readings())


@on_postgresql
def test_a_server_that_freezes_is_left_behind(database, start, monkeypatch):
    monkeypatch.setattr("lddr.io.drivers.CONNECT_SECONDS", 0)
    table = readings()
    database.add("readings", table[:10].reset_index())
    url = f"{database.at('readings')}&time_limit=1&application_name=frozen"
    stream = start(*STREAM, "--from", url, "-o", "out.csv", *FILES)
    stream.until_rows(10)
    backend = database.run("SELECT max(pid) AS pid FROM pg_stat_activity WHERE application_name = 'frozen'")[0]["pid"]
    os.kill(backend, signal.SIGSTOP)
    try:
        stream.until_said("cannot be read (no answer in")
        database.add("readings", table[10:].reset_index())
        stream.until_rows(30)
    finally:
        os.kill(backend, signal.SIGCONT)
    assert_reconciles("out.csv", table)


def test_a_slow_query_is_ended_at_the_time_limit(database):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT max(i) AS time FROM n"
    query = "SELECT count(*) FROM seq_1_to_100000000000 WHERE seq % 2" if database.kind == "mysql" else endless
    database.run("CREATE TABLE other (x int)")  # or SQLite has no file
    with pytest.raises(lddr.DataError, match="time_limit=SECONDS"):
        lddr.read_table(f"{database.url}?time_limit=0.2", query=query)


@on_servers
def test_times_keep_their_fractions_of_a_second(database, feed):
    table = readings().set_axis(pd.date_range("2025-03-01", periods=30, freq="100001us", tz="UTC", name="time"))
    assert "Warning" not in feed(table.to_csv(), *STREAM, "-o", database.at("estimates"))[2]
    assert_reconciles(database.rows("estimates"), table)
    database.run(f"CREATE TABLE coarse (time {'datetime' if database.kind == 'mysql' else 'timestamp(0)'}, fout real)")
    assert "keeps 'time' in whole seconds" in feed(table[["fout"]].to_csv(), "stream", "-o", database.at("coarse"))[2]


@pytest.mark.parametrize(
    ("dialect", "zone", "spelt"),
    [
        (oracle, None, "TIMESTAMP"),
        (oracle, UTC, "TIMESTAMP"),
        (mssql, None, "DATETIME2"),
        (mssql, UTC, "DATETIMEOFFSET"),
    ],
)
def test_servers_that_are_not_here_are_asked_for_fine_times(dialect, zone, spelt):
    kind = time_type(sqlalchemy, dialect.dialect.name, datetime(2025, 1, 1, tzinfo=zone))
    assert kind.compile(dialect.dialect()) == spelt


@pytest.mark.parametrize(
    ("query", "needs_offset"),
    [
        ("SELECT * FROM r order\nby time -- TOP", True),
        ("SELECT [top], (SELECT TOP 1 x FROM s) FROM r ORDER BY (time)", True),
        ("SELECT TOP 9 * FROM r ORDER BY time", False),
        ("SELECT * FROM r ORDER BY time OFFSET 5 ROWS", False),
        ("SELECT rank() OVER (ORDER BY time), 'ORDER BY' FROM r /* ORDER BY time */", False),
    ],
)
def test_sql_server_is_given_an_offset_after_a_subquerys_order(query, needs_offset):
    assert as_subquery(query, "mssql") == f"({query}\n{'OFFSET 0 ROWS' * needs_offset})"
    assert as_subquery(query, "postgresql") == f"({query}\n)"


@on_postgresql
def test_a_table_whose_names_were_not_quoted_takes_the_rows(database, feed):
    """PostgreSQL gives them in lower case, as SQLAlchemy does Oracle's."""
    database.run("CREATE TABLE estimates (TIME real, FT101 real)")
    assert feed("time,FT101\n0,1.5\n", "stream", "-o", database.at("estimates"))[0] == 0
    assert database.rows("estimates") == [{"time": 0, "ft101": 1.5}]


@on_servers
def test_a_name_that_is_too_long_is_refused_before_a_table_is_made(database, feed):
    Path("tank.toml").write_text(MODEL.replace("fin", "f" * 61))
    code, _, err = feed(readings().to_csv(), *STREAM, "-o", database.at("estimates"))
    assert (code, f"'{'f' * 61}_std' is longer than the 6" in err, "Shorten" in err) == (2, True, True)
    assert not sqlalchemy.inspect(database.engine).has_table("estimates")


@on_mariadb
@pytest.mark.parametrize(("column", "flags"), [("good", []), ("quality", ["--good-quality", "1"])])
def test_a_bit_is_a_flag(database, cli, start, column, flags):
    table = readings()
    database.run(f"CREATE TABLE readings (time double, tag text, value double, {column} bit(1) DEFAULT 1)")
    database.add("readings", long(table))
    database.run(f"UPDATE readings SET {column} = 0 WHERE time = 5 AND tag = 'fout'")
    table.iloc[5, 2] = np.nan
    assert cli("reconcile", "tank.toml", database.at("readings"), "--method", "kalman", "-o", "all.csv", *flags)[0] == 0
    assert_reconciles("all.csv", table)
    start(*STREAM, "--from", database.at("readings"), "-o", "out.csv", *flags).until_rows(30)
    assert_reconciles("out.csv", table)


@on_servers
def test_a_user_with_few_rights_is_told_what_the_count_of_rows_needs(database, feed):
    user = "clerk" if database.kind == "postgresql" else "clerk@'127.0.0.1'"
    password = "PASSWORD" if database.kind == "postgresql" else "IDENTIFIED BY"
    database.run(f"CREATE USER {user} {password} '{PASSWORD}'".replace(":", r"\:"))
    database.run("CREATE TABLE estimates (time real, x real)")
    database.run(f"GRANT SELECT, INSERT ON estimates TO {user}")
    arguments = "time,x\n0,1.5\n", "stream", "-o", database.at("estimates").replace("lddr@", "clerk@")
    code, _, err = feed(*arguments)
    assert (code, "Grant SELECT, INSERT and UPDATE" in err) == (2, True), err
    database.run(err[err.index("CREATE TABLE") :])
    assert "Grant SELECT, INSERT and UPDATE" in feed(*arguments)[2]
    database.run(f"GRANT SELECT, INSERT, UPDATE ON lddr_progress TO {user}")
    assert feed(*arguments)[0] == 0
    assert database.rows("estimates") == [{"time": 0, "x": 1.5}]
