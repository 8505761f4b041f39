"""Whatever labels the rows carry, the answer is the same and comes back under those labels."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from small_plants import plant, split

import lddr

ROWS, FAULTY = 12, slice(5, 8)
MINUTES = np.arange(ROWS) * 15
# The clocks of Berlin go back at 03:00 that night, so four local times occur twice.
BERLIN = pd.date_range("2024-10-27 01:15", periods=ROWS, freq="15min", tz="Europe/Berlin")
NAIVE = BERLIN.tz_convert(None)
LABELS = {
    "integers": pd.Index(MINUTES),
    "floats": pd.Index(MINUTES + 0.25),
    "naive": NAIVE,
    "whole seconds": NAIVE.as_unit("s"),
    "zone": BERLIN,
    "utc": BERLIN.tz_convert("UTC"),
    "offset": BERLIN.tz_convert(timezone(timedelta(hours=-3, minutes=-30))),
    "durations": pd.to_timedelta(MINUTES + 30, unit="min"),
    "datetimes": pd.Index(NAIVE.to_pydatetime(), dtype=object),
    "text": pd.Index([stamp.isoformat() for stamp in BERLIN]),
}
each_kind = pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
COUNTED = plant(
    {"total": 'sigma = 0.1, sampling = "total"', "f": "sigma = 0.1"}, {"b": "total = f"}, 'time_unit = "min"'
)
ROW = {"f1": 3.0, "f2": 1.0, "f3": 2.0}


def biased(labels):
    data = pd.DataFrame(ROW, labels)
    data.iloc[FAULTY, 0] += 2
    return data


@each_kind
def test_a_counter_gives_its_rise_per_unit_of_the_models_time(labels):
    result = lddr.reconcile(COUNTED, pd.DataFrame({"total": 2.0 * MINUTES, "f": 2.0}, labels), "snapshot")
    np.testing.assert_allclose(result.readings["total"].iloc[1:], 2.0)
    assert result.estimates.index.equals(labels)


@each_kind
def test_a_fault_is_dated_by_the_labels_also_after_a_checkpoint(labels, tmp_path):
    data, live = biased(labels), lddr.Reconciler(split(), "snapshot")
    for label, row in data.iterrows():
        assert live.update(label, row).time is label
        live.save(tmp_path / "state")
        live = lddr.Reconciler.load(tmp_path / "state")
    start = labels[FAULTY.start]
    for (fault,) in (live.faults, lddr.reconcile(split(), data, "snapshot").faults):
        assert fault.start == (pd.Timestamp(start) if isinstance(start, str) else start)
        if isinstance(start, pd.Timestamp):
            assert fault.start.utcoffset() == start.utcoffset()


def test_whole_numbers_stay_whole():
    (fault,) = lddr.reconcile(split(), biased(LABELS["integers"]), "snapshot").faults
    assert type(fault.start) is int


def test_a_stamp_years_after_the_first_keeps_its_microseconds():
    labels = pd.DatetimeIndex([NAIVE[0] - pd.Timedelta(days=3000), *(NAIVE[1:] + pd.Timedelta(microseconds=7))])
    (fault,) = lddr.reconcile(split(), biased(labels), "snapshot").faults
    assert fault.start == labels[FAULTY.start]


def test_a_time_column_serves_where_the_index_only_counts_rows():
    (fault,) = lddr.reconcile(split(), biased(NAIVE.rename("Timestamp")).reset_index(), "snapshot").faults
    assert fault.start == NAIVE[FAULTY.start]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1, 1], "The time 1 does not come after 1"),
        ([0.0, 2.5, 1.0], "The time 1.0 does not come after 2.5"),
        (BERLIN.tz_localize(None), "02:00:00 does not come after 2024-10-27 02:45:00.*time zone"),
        ([0, np.nan, 2], "Row 2 has no time"),
        ([NAIVE[0], NAIVE[1], pd.NaT], "Row 3 has no time"),
        ([0, np.inf], "inf.* is not a time"),
        (["01/02/2024", "02/02/2024"], "'01/02/2024' is not a time.*read_table"),
        ([NAIVE[0], BERLIN[1]], "is a stamp with a time zone, but the first row's was a stamp without"),
    ],
)
def test_a_table_with_bad_times_is_refused(labels, message):
    with pytest.raises(lddr.DataError, match=message):
        lddr.reconcile(split(), pd.DataFrame(ROW, pd.Index(labels)), "snapshot")


@pytest.mark.parametrize("bad", [10, 9.5, float("nan"), None, "noon", datetime(2024, 1, 1)])
def test_a_row_with_a_bad_time_is_refused_and_leaves_no_trace(bad):
    upset, calm = (lddr.Reconciler(split(), "kalman") for _ in range(2))
    for reconciler in (upset, calm):
        reconciler.update(10, ROW)
    with pytest.raises(lddr.DataError, match="time"):
        upset.update(bad, ROW | {"f1": 50.0})
    assert upset.update(11, ROW) == calm.update(11, ROW)


def test_times_headed_in_another_unit_than_the_models_are_refused():
    model = plant({"h": "sigma = 0.1", "f": "sigma = 0.1"}, {"tank": "d(h) = f"})
    data = pd.DataFrame({"h": 1.0, "f": 0.0}, MINUTES)
    data.attrs["time_unit"] = "min"
    with pytest.raises(lddr.DataError, match=r"headed 'min'.*counts in 's'"):
        lddr.reconcile(model, data, "kalman")
