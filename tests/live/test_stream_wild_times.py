"""A wrong stamp costs its own row; a real gap costs nothing."""

import io
from types import SimpleNamespace

import pandas as pd
import pytest
from live.rig import STREAM, assert_reconciles, json_lines, one_by_one, readings

from lddr.io.options import TableOptions
from lddr.live.messages import Message
from lddr.live.rows import stamps
from lddr.live.rows.intake import Intake
from lddr.live.rows.sensors import Sensors
from lddr.live.tally import Tally


def with_wild_rows(table, places, first=1e9):
    wild = {place: table[:1].set_axis([first + place]) for place in places}
    return pd.concat([part for row in range(len(table)) for part in (wild.get(row), table[row : row + 1])])


@pytest.mark.parametrize("spell", [lambda t: t.to_csv(index_label="time"), lambda t: json_lines(one_by_one(t))])
@pytest.mark.parametrize("places", [[0], [1], [2], [15], [29], [5, 6, 7, 8]])
def test_a_wild_stamp_is_dropped_wherever_it_comes(feed, spell, places):
    _, out, err = feed(spell(with_wild_rows(readings(), places)), *STREAM)
    assert_reconciles(io.StringIO(out), readings())
    assert "wild time" in err


@pytest.mark.parametrize(
    "times", [[0, 1, 2, 2.5, 10, 11, 600, 601], [0, 1, 2, 3, 900], [0, 1, 2, 3, 99, 999, 9999, 1e5]]
)
def test_real_gaps_lose_no_row(feed, times):
    table = readings(len(times)).set_axis(pd.Index(times, dtype=float))
    assert_reconciles(io.StringIO(feed(json_lines(one_by_one(table)), *STREAM)[1]), table)


def test_a_clock_that_is_years_ahead_for_many_rows_is_not_believed(feed):
    table = readings(dated=True)
    text = pd.concat([table[:10], table.shift(40_000, freq="D"), table[10:]]).to_csv()
    _, out, err = feed(text, *STREAM)
    assert_reconciles(io.StringIO(out), table)
    assert "30 wild time" in err


def test_wild_stamps_sent_again_do_not_vouch_for_each_other(feed):
    text = with_wild_rows(readings(), [5, 9, 14, 20]).to_csv(index_label="time")
    for part in (text[: text.index("\n25.0")], text):
        feed(part, *STREAM, "-o", "out.csv", "--checkpoint", "state")
    assert_reconciles("out.csv", readings())


@pytest.mark.parametrize("is_real", [True, False])
def test_a_jump_at_the_end_of_the_input_is_judged_by_the_next_run(feed, is_real):
    table = readings().rename(index=lambda time: time + 500 * (time >= 20))
    later = table[21:] if is_real else readings()[20:]
    _, _, err = feed(table[:21].to_csv(), *STREAM, "-o", "out.csv", "--checkpoint", "state")
    assert "waits in the checkpoint" in err
    feed(later.to_csv(), *STREAM, "-o", "out.csv", "--checkpoint", "state")
    assert_reconciles("out.csv", table if is_real else readings())


@pytest.mark.parametrize("first", [[1e9], [-1, 1e9], [1e9, -1]])
def test_a_wild_first_row_that_was_written_does_not_block_the_rest(pipe, start, first):
    stream = start(*STREAM, "-o", "out.csv", "--wait", 0.05)
    pipe("time,h,fin,fout\n" + "".join(f"{time},50,1,1\n" for time in first))
    stream.until_rows(len(first))
    pipe(readings().to_csv(header=False))
    stream.until_rows(30 + len(first))
    assert_reconciles(pd.read_csv("out.csv")[len(first) :].to_dict("records"), readings())


def passed_in_a_slow_stream(times):
    intake = Intake(Sensors(None, ["x"]), TableOptions(), 5, Tally(print), lambda: None)
    rows = [intake.take(Message({"time": time, "x": 1})) + intake.listened(60) for time in times]
    return [[row.stamp for row in some] for some in rows]


@pytest.mark.parametrize("place", range(6))
def test_waiting_does_not_make_a_wild_stamp_true(place):
    passed = passed_in_a_slow_stream([*range(place), 1e9, *range(place, 10)])
    assert [stamp for some in passed for stamp in some if stamp != 1e9] == list(range(10))


def test_a_wild_first_reading_whose_row_is_still_open_costs_no_other():
    intake = Intake(Sensors(None, ["x", "y"]), TableOptions(), 5, Tally(print), on_false_start=pytest.fail)
    rows = intake.take(Message({"time": 1e9, "x": 1})) + intake.listened(2)
    for time in range(6):
        rows += intake.take(Message({"time": time, "x": 1, "y": 2}))
    assert [row.stamp for row in rows + intake.finish(resumable=False)] == list(range(6))


def test_after_an_outage_a_live_row_passes_at_once(monkeypatch):
    def times():
        for now in (0, 1, 2, 3, 5000):
            monkeypatch.setattr(stamps, "time", SimpleNamespace(time=lambda now=now: now + 0.2))
            yield pd.Timestamp(now, unit="s", tz="UTC").isoformat()

    assert passed_in_a_slow_stream(times())[-1] == [5000 * 10**6]


def test_a_first_time_of_the_wrong_kind_does_not_block_the_rest(feed):
    table = readings(dated=True)
    _, out, _ = feed('{"time": 0, "h": 1}\n' + table.to_csv(), *STREAM)
    assert_reconciles(io.StringIO(out), table[2:])
