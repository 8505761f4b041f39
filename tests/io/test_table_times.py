"""Spellings of time, the order of dates and of rows, and changes of the clock."""

import numpy as np
import pandas as pd
import pytest
from saved_tables import assert_same, clean_table, long_form, notes
from small_plants import tank

import lddr

CLEAN = clean_table()


def stamped(*times):
    return "time;a\n" + "".join(f"{time};{row}\n" for row, time in enumerate(times))


def seconds(table):
    return (table.index - table.index[0]).total_seconds().tolist()


@pytest.mark.parametrize(
    "pattern",
    [
        "%Y-%m-%dT%H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M",
        "%m/%d/%y %H:%M",
        "%y-%m-%d %H:%M",
        "%d.%m.%Y %H:%M:%S,000",
        "%d-%b-%y %H:%M:%S",
        "%a, %B %d, %Y %I:%M %p",
        "%Y%m%d%H%M%S",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_spellings_of_a_stamp(read, pattern):
    assert_same(read(CLEAN.to_csv(date_format=pattern)), CLEAN)


def test_a_spreadsheet_leaves_out_midnight(read):
    assert_same(read(CLEAN.to_csv().replace(" 00:00:00", "")), CLEAN)


def test_date_and_time_in_two_columns(read):
    index = pd.MultiIndex.from_arrays([CLEAN.index.strftime("%d/%m/%Y"), CLEAN.index.time], names=["Date", "Time"])
    assert_same(read(CLEAN.set_axis(index).to_csv()), CLEAN)


def test_a_pattern_reads_any_other_spelling(read):
    text = CLEAN.to_csv(date_format="day %j of %Y at %H%M")
    with pytest.raises(lddr.DataError, match="--time-format"):
        read(text)
    assert_same(read(text, time_format="day %j of %Y at %H%M"), CLEAN)


@pytest.mark.parametrize("digits", [5, 10])
def test_a_spreadsheets_day_numbers(read, digits):
    days = (CLEAN.index - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)
    table = read(CLEAN.set_axis(pd.Index(np.round(days, digits), name="time")).to_csv())
    assert_same(table, CLEAN)
    assert "--time-format number" in notes(table)


@pytest.mark.parametrize("per_second", [1, 1000])
def test_unix_times(read, per_second):
    text = stamped(1_700_000_000 * per_second, 1_700_000_060 * per_second)
    assert list(read(text).index) == [pd.Timestamp(f"2023-11-14 22:{m}:20Z") for m in (13, 14)]
    assert read(text, time_format="number").index[0] == 1_700_000_000 * per_second


@pytest.mark.parametrize("times", [(0, 1, 2), (0.5, 1.5, 4), (45000.1, 45000.2, 45000.3), (45000, 45001, 45002)])
def test_plain_numbers_stay(read, times):
    assert read(stamped(*times)).index.tolist() == list(times)


def test_a_heading_that_contradicts_the_models_time_unit_is_refused(read):
    text = "Time (min),h,fin,fout\n0,1,1,0.8\n1,7,1,0.8\n"
    with pytest.raises(lddr.DataError, match="--time-format min"):
        lddr.reconcile(tank(), read(text), "ewma")
    assert seconds(read(text, time_format="min")) == [0, 60]


def test_a_table_without_times_keeps_every_column(read):
    assert read("T,f2\n10.3,6\n").to_dict("index") == {0: {"T": 10.3, "f2": 6}}
    assert "--time-column" in notes(read("f1,f2\n10.3,6\n10.1,6\n10.2,6\n"))


def test_even_steps_settle_the_order_of_a_date(read):
    hours = pd.date_range("2014-01-06", periods=50, freq="h")
    for pattern in ("%d/%m/%y %H", "%m/%d/%y %H", "%y/%m/%d %H"):
        assert list(read(stamped(*hours.strftime(pattern))).index) == list(hours)
    assert read(stamped("01/03/2024", "02/03/2024", "03/03/2024")).index[-2] == pd.Timestamp("2024-03-02")


def test_a_day_late_in_the_file_settles_the_order(read):
    minutes = pd.date_range("2024-02-12 19:00", periods=310, freq="min")
    assert list(read(stamped(*minutes.strftime("%m/%d/%Y %H:%M"))).index) == list(minutes)


@pytest.mark.parametrize(
    "times",
    [
        ["06/01/14 00", "06/01/14 01", "06/01/14 02"],
        ["06/01/2014 09:00", "06/01/2014 10:00", "07/01/2014 09:00", "07/01/2014 10:00"],
        [f"06/01/{year}" for year in (2014, 2015, 2016)],
    ],
)
def test_a_file_that_cannot_settle_it_names_the_option(read, times):
    with pytest.raises(lddr.DataError, match=r"line 2: .*2014-01-06 \(--date-order dmy\) or 2014-06-01"):
        read(stamped(*times))
    assert read(stamped(*times), date_order="mdy").index[0].month == 6


def test_months_do_not_pass_for_days(read):
    with pytest.raises(lddr.DataError, match="--date-order"):
        read(stamped(*pd.date_range("2023-01-01", periods=15, freq="MS").strftime("%m/%d/%Y")))


def test_a_wrong_order_does_not_drop_the_last_rows(read):
    with pytest.raises(lddr.DataError, match="line 3: '13/01/2024' is not a time"):
        read(stamped("12/01/2024", "13/01/2024"), date_order="mdy")


def test_dotted_dates_are_day_first_with_a_note(read):
    table = read(stamped("06.01.2014 10:00", "06.01.2014 11:00"))
    assert table.index[0] == pd.Timestamp("2014-01-06 10:00")
    assert "day first" in notes(table)


def autumn(step, day="2024-10-27"):
    return pd.date_range(f"{day} 00:00", f"{day} 05:00", freq=step, tz="Europe/Berlin", name="time", unit="us")


@pytest.mark.parametrize("step", ["5min", "30min", "h"])
@pytest.mark.parametrize("layout", ["wide", "newest first", "by tag", "by time"])
def test_local_stamps_through_the_autumn_change(read, step, layout):
    truth = clean_table(len(autumn(step))).set_axis(autumn(step))
    saved = {
        "wide": truth.reset_index(),
        "newest first": truth.reset_index()[::-1],
        "by tag": long_form(truth),
        "by time": long_form(truth).sort_values("time", kind="stable"),
    }[layout]
    text = saved.to_csv(index=False, date_format="%Y-%m-%d %H:%M")
    assert_same(read(text, timezone="Europe/Berlin"), truth)
    with pytest.raises(lddr.DataError, match=r"line \d+: .*clocks probably went back.*--timezone"):
        read(text)


def test_the_repeated_hour_of_a_steady_plant_is_not_taken_for_repeated_rows(read):
    text = "time,a\n" + "".join(f"{time:%Y-%m-%d %H:%M},1\n" for time in autumn("30min"))
    with pytest.raises(lddr.DataError, match=r"line 8: .*--timezone"):
        read(text)


def test_the_spring_change(read):
    text = stamped(*(f"2024-03-31 {time}" for time in ("01:00", "01:30", "03:00", "03:30")))
    assert seconds(read(text, timezone="Europe/Berlin")) == [0, 1800, 3600, 5400]
    assert "line 4: an hour is missing" in notes(read(text))
    with pytest.raises(lddr.DataError, match=r"line 3: .*does not exist in Europe/Berlin"):
        read(stamped("2024-03-31 01:30", "2024-03-31 02:30"), timezone="Europe/Berlin")


@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M %Z", None])
def test_stamps_with_offsets_need_no_option(read, pattern):
    index = autumn("30min")
    assert list(read(stamped(*(index.strftime(pattern) if pattern else index))).index) == list(index)


def test_stamps_with_and_without_an_offset_do_not_mix(read):
    with pytest.raises(lddr.DataError, match=r"line 3: .*no offset"):
        read(stamped("2024-01-01T10:00:00Z", "2024-01-01T11:00:00"))


def test_times_of_day_pass_midnight(read):
    assert seconds(read(stamped("23:59:58", "23:59:59", "00:00:00", "00:00:01"))) == [0, 1, 2, 3]


def test_a_log_that_went_through_a_spreadsheet(read):
    rows = [f"{time},0.8,,,\r\n" for time in ("59:59.7", "59:59.8", "00:00.0", "00:00.1", "00:00.2", "0")]
    table = read("time,flow,,,\r\n" + "".join(rows) + ",,,,\r\n" * 38)
    assert seconds(table) == [0, 0.1, 0.3, 0.4, 0.5]
    assert "minutes and seconds" in notes(table)
    assert "line 7: left out" in notes(table)


def test_lost_seconds_are_named(read):
    text = stamped(*(f"2024-01-15 10:0{row // 6}" for row in range(18)))
    with pytest.raises(lddr.DataError, match="dropped the seconds"):
        read(text)
    assert read(text, resample="1min")["a"].tolist() == [5, 11, 17]


def test_newest_first_and_repeated_rows_are_noted(read):
    table = read(CLEAN.iloc[[*range(59, 29, -1), *range(30, -1, -1)]].to_csv())
    assert_same(table, CLEAN)
    assert "reverse" in notes(table)
    assert "repeats an earlier row exactly" in notes(table)


def test_rows_are_never_sorted_or_averaged_unasked(read):
    swapped = CLEAN.iloc[[*range(20), 23, 21, 22, 20, *range(24, 60)]].to_csv()
    with pytest.raises(lddr.DataError, match=r"line 23: .*line 22.*--sort"):
        read(swapped)
    assert_same(read(swapped, sort=True), CLEAN)
    with pytest.raises(lddr.DataError, match=r"line 4: the time 1 is that of line 3 too"):
        read(stamped(0, 1, 1, 2), sort=True)
