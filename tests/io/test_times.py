"""A file, a stream and a DataFrame's labels give one time for one spelling."""

import io

import pandas as pd
import pytest

import lddr
from lddr.io.clock import Clock
from lddr.io.options import table_options
from lddr.live.messages import Malformed
from lddr.live.rows.stamps import Timeline

LOCAL, UTC = pd.Timestamp("2024-10-27 02:00"), pd.Timestamp("2024-10-27 02:00Z")
PLAIN = {
    "2024-10-27T02:00:00": LOCAL,
    "2024/10/27 2:00": LOCAL,
    "27.10.2024 02:00": LOCAL,
    "27-Oct-2024 02:00:00.000": LOCAL,
    "Oct 27, 2024 2:00 AM": LOCAL,
    "2024-10-27 04:00 CEST": UTC,
    "2024-10-26 21:00:00 -0500": UTC,
}
WITH_OPTIONS = [
    ("45592.08333", {"time_format": "excel"}, LOCAL),
    ("45592.0833333333", {"time_format": "excel"}, LOCAL),
    ("1729994400", {"time_format": "unix"}, UTC),
    ("1729994400000000000", {"time_format": "unix-ns"}, UTC),
    ("10/27/24 02:00", {"date_order": "mdy"}, LOCAL),
    ("2024 301 02", {"time_format": "%Y %j %H"}, LOCAL),
]


def in_a_stream(text, **options):
    timeline = Timeline("s", table_options(options))
    return timeline.label(timeline.read(text))


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
@pytest.mark.parametrize(("text", "options", "time"), [(text, {}, time) for text, time in PLAIN.items()] + WITH_OPTIONS)
def test_files_and_streams_agree(text, options, time):
    assert lddr.read_table(io.StringIO(f"time;x\n{text};1\n"), **options).index[0] == time
    assert in_a_stream(text, **options) == time


@pytest.mark.parametrize(("text", "time"), [*PLAIN.items(), ("2024-10", pd.Timestamp("2024-10-01"))])
def test_labels_agree(text, time):
    clock = Clock("s")
    assert clock.label(clock.time(text)) == time


def test_a_spreadsheets_date_keeps_the_milliseconds_that_its_digits_hold():
    assert in_a_stream(45592.0833391204, time_format="excel") == LOCAL + pd.Timedelta("500ms")


@pytest.mark.parametrize("text", ["01/02/2024 00:00", "27/10/2024 00:00", "24-10-27 00:00", "2024-10-27 02:00 IST"])
def test_one_time_alone_is_never_read_on_a_guess(text):
    with pytest.raises(Malformed, match="--date-order"):
        in_a_stream(text)
