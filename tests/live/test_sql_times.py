"""A table is followed through clock changes, wrong clocks and late updates, on real servers."""

import numpy as np
import pandas as pd
import pytest
from live.rig import STREAM, assert_reconciles, came_and_went, long, readings, readings_lost, recent, troubles

from lddr.checkpoint.file import Checkpoint, read_checkpoint, write_checkpoint

BERLIN = ["--timezone", "Europe/Berlin"]
on_postgresql = pytest.mark.parametrize("database", ["postgresql"], indirect=True)
on_sqlite = pytest.mark.parametrize("database", ["sqlite"], indirect=True)
pytestmark = pytest.mark.usefixtures("small_pages")


@pytest.fixture
def follow(database, start):
    files = ["-o", "out.csv", "--events", "events.jsonl", "--checkpoint", "state", "--poll", 0.02, "--wait", 1000]
    return lambda *flags: start(*STREAM, "--from", database.at("readings"), *files, *flags)


def autumn(rows=80):
    """A row every 2 minutes. In Berlin, rows 10 to 39 and rows 40 to 69 have the same local times."""
    return readings(rows).set_axis(pd.date_range("2025-10-25 23:40Z", periods=rows, freq="2min", name="time"))


def newest():
    """The latest time that the stream has believed."""
    return read_checkpoint("state").header["stream"]["intake"]["gate"]["newest"]


def as_local(table):
    return table.set_axis(table.index.tz_convert("Europe/Berlin").tz_localize(None))


@on_postgresql
def test_instants_go_through_the_autumn_change_in_the_servers_zone(database, follow):
    table = autumn()
    database.add("readings", table[:55].reset_index())
    stream = follow()
    stream.until_rows(55)
    assert stream.stop() == 0 and "Skipped: nothing" in stream.log()
    database.add("readings", table[55:].reset_index())
    stream = follow()
    stream.until_rows(80)
    assert stream.stop() == 0 and "Skipped: nothing" in stream.log()
    assert_reconciles("out.csv", table)


@pytest.mark.parametrize(
    ("database", "form"),
    [("postgresql", pd.DataFrame.reset_index), ("sqlite", long), ("mariadb", long)],
    indirect=["database"],
)
def test_local_times_are_followed_as_the_clocks_go_back(database, follow, form):
    table = autumn().assign(fout=1.0)  # whose rows of the second hour equal those of the first
    stream = None
    for end in range(16, 81, 16):  # the third lot has rows of both hours
        database.add("readings", form(as_local(table)[end - 16 : end]))
        stream = stream or follow(*BERLIN)
        stream.until_rows(end)
        if end in (48, 80):
            assert stream.stop() == 0 and "Skipped: nothing" in stream.log()
            stream = None
    assert_reconciles("out.csv", table)


@on_sqlite
def test_text_with_the_seasons_offset_is_put_in_order_of_instants(database, follow):
    table = autumn()
    database.add("readings", table.tz_convert("Europe/Berlin").reset_index())
    follow(*BERLIN).until_rows(80)
    assert_reconciles("out.csv", table)


def test_an_id_tells_the_two_hours_apart_in_rows_that_are_there_already(database, follow):
    table = autumn()
    rows = pd.concat(long(as_local(table)[row : row + 1]) for row in range(80)).assign(id=range(240))
    database.add("readings", rows.sample(frac=1, random_state=0))
    follow(*BERLIN, "--follow", "ID").until_rows(80)
    assert_reconciles("out.csv", table)


@on_sqlite
@pytest.mark.filterwarnings("ignore:No row lies between")
def test_two_hours_that_nothing_tells_apart_are_left_out_and_counted(database, follow):
    table = autumn()
    database.add("readings", as_local(table).reset_index())
    stream = follow(*BERLIN)
    stream.until_rows(20)
    assert stream.stop() == 0 and "Give --follow" in stream.log()
    assert_reconciles("out.csv", table.drop(table.index[10:70]))
    assert readings_lost() == 3 * 60


@pytest.mark.parametrize(
    ("database", "is_recent"), [("postgresql", True), ("sqlite", False), ("mariadb", True)], indirect=["database"]
)
def test_one_fast_clock_stops_no_other_tag(database, follow, is_recent):
    table = recent(70) if is_recent else readings(70, dated=True)
    rows = long(table)
    rows.loc[(rows["tag"] == "fout") & rows.index.isin(range(30, 180)), "time"] += pd.Timedelta("1h")
    database.add("readings", rows[:90])
    stream = follow()
    stream.until_rows(10)
    assert stream.stop() == 0
    stream = follow()
    for start in range(90, 210, 30):
        database.add("readings", rows[start : start + 30])
        stream.until(lambda start=start: newest() >= table.index[start // 3 + 9].timestamp() * 1e6)
    stream.until_rows(70)
    assert stream.stop() == 0
    table.iloc[10:60, 2] = np.nan
    assert_reconciles("out.csv", table)
    assert (("trouble", "clock", "fout") in troubles(), readings_lost()) == (True, 50)


@on_postgresql
def test_rows_a_year_ahead_and_at_infinity_hide_no_later_row(database, follow):
    table = recent(30)
    database.add("readings", pd.concat([table[:10], table.shift(365, freq="D")]).reset_index())
    database.run("INSERT INTO readings VALUES ('infinity', 1, 1, 1), ('-infinity', 1, 1, 1)")
    for end in (20, 30):
        stream = follow()
        stream.until_rows(end - 10)
        database.add("readings", table[end - 10 : end].reset_index())
        stream.until_rows(end)
        assert stream.stop() == 0
    assert_reconciles("out.csv", table)
    assert (troubles(), readings_lost()) == (came_and_went("clock", database.at("readings")), 90)


@on_postgresql
def test_an_older_checkpoint_whose_position_is_in_the_future_recovers(database, follow):
    table = recent(20)
    database.add("readings", table[:10].reset_index())
    stream = follow()
    stream.until_rows(10)
    stream.stop()
    header, arrays = read_checkpoint("state")
    header["stream"]["source"] = {"floor": ["datetime", "2200-01-01 00:00:00+01:00"], "seen": [], "asked": [None, None]}
    write_checkpoint("state", Checkpoint(header, arrays))
    database.add("readings", table[10:].reset_index())
    follow().until_rows(20)
    assert_reconciles("out.csv", table)


@on_sqlite
def test_a_long_run_of_other_tags_does_not_hold_the_stream_up(database, follow, monkeypatch):
    monkeypatch.setattr("lddr.live.sql.source.MOST_REMEMBERED_CELLS", 60)
    table = readings(20, dated=True)
    others = long(readings(100, dated=True).shift(-1, freq="D")).assign(tag=lambda rows: "other " + rows["tag"])
    database.add("readings", pd.concat([others, long(table)]))
    follow().until_rows(20)
    assert_reconciles("out.csv", table)


@pytest.mark.parametrize(
    ("database", "flags"), [("postgresql", []), ("mariadb", ["--follow", "changed"])], indirect=["database"]
)
def test_a_row_that_is_completed_by_an_update_keeps_its_readings(database, follow, flags):
    table = readings(12)
    rows = table.reset_index()
    rows = rows.assign(changed=pd.date_range("2025-01-01", periods=12, freq="s")) if flags else rows
    database.add("readings", rows[:4])
    stream = follow(*flags)
    for row in range(4, 12):
        stream.until_rows(row)
        database.add("readings", rows[row : row + 1].assign(**{"FT/1": np.nan, "fout": np.nan}))
        stream.until(lambda row=row: newest() == row)
        change = f", changed = '2025-01-01 00:00:{row + 1:02}'" if flags else ""
        flows = f""""FT/1" = {table["FT/1"].iloc[row]}, fout = {table["fout"].iloc[row]}"""
        database.run(f"UPDATE readings SET {flows}{change} WHERE time = {row}")
    stream.until_rows(12)
    assert stream.stop() == 0 and "Skipped: nothing" in stream.log()
    assert_reconciles("out.csv", table)


@on_sqlite
def test_by_its_change_stamp_an_update_is_used_if_its_row_is_to_come_and_else_is_counted(database, follow):
    table = readings(30)
    rows = table.reset_index().assign(changed=pd.date_range("2025-01-01", periods=30, freq="s"))
    rows.loc[1, "changed"] += pd.Timedelta("1.5s")  # after the next row
    rows.loc[5, "fout"] = table.iloc[5, 2] = np.nan
    database.add("readings", rows[:20])
    stream = follow("--follow", "changed")
    stream.until_rows(20)
    database.run("UPDATE readings SET fout = 1, changed = '2025-01-01 00:00:19.5' WHERE time = 5")
    stream.until_said("came after that row")
    database.add("readings", rows[20:])
    stream.until_rows(30)
    assert stream.stop() == 0
    assert_reconciles("out.csv", table)
    assert (troubles(), readings_lost()) == (came_and_went("late", database.at("readings")), 1)


@on_sqlite
def test_change_stamps_in_the_future_hide_no_later_row(database, follow):
    table = recent(30)
    rows = long(table).assign(changed=lambda rows: rows["time"])
    rows.loc[15:44, "changed"] += pd.Timedelta("1h")
    database.add("readings", rows[:45])
    stream = follow("--follow", "changed")
    stream.until_rows(15)
    database.add("readings", rows[45:])
    stream.until_rows(30)
    assert_reconciles("out.csv", table)


@pytest.mark.parametrize(
    ("database", "kind", "spell"),
    [("postgresql", "interval", "{} seconds"), ("postgresql", "real", "{}"), ("mariadb", "time(1)", "00:00:{}")],
    indirect=["database"],
)
def test_durations_and_rounded_numbers_serve_as_times(database, follow, kind, spell):
    table = readings(20).set_axis(pd.Index((0.7 * np.arange(20)).round(1), name="time"))
    database.run(f"CREATE TABLE readings (time {kind}, tag text, value double precision)")
    for part in (table[:10], table[10:]):
        values = (f"('{spell.format(time)}', '{tag}', {value})" for time, tag, value in long(part).to_numpy())
        database.run(f"INSERT INTO readings VALUES {', '.join(values)}".replace(":", r"\:"))
        stream = follow()
        stream.until_rows(table.index.get_loc(part.index[-1]) + 1)
        assert stream.stop() == 0 and "Skipped: nothing" in stream.log()
    assert_reconciles("out.csv", table)
