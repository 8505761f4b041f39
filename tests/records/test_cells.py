"""Means, amounts, composites and censored cells, and stamps that would spoil their totals."""

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table, tank

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
FLOWS = ["f1", "f2", "f3"]


def splitter(keys, time_unit="d"):
    return plant(dict.fromkeys(FLOWS, keys), {"split": "f1 = f2 + f3"}, f'time_unit = "{time_unit}"')


def flows(index):
    f2 = 60 + 10 * np.sin(np.arange(len(index)) / 3)
    return pd.DataFrame({"f1": f2 + 40, "f2": f2, "f3": 40.0}, index)


def test_31_daily_means_make_january_and_its_weeks_begin_on_the_first():
    truth = flows(pd.date_range("2025-01-02", periods=31, freq="D"))
    result = lddr.reconcile(splitter('sigma = 0.1, sampling = "mean"'), noisy(truth, 0.1))
    month = result.totals("MS")
    assert month.spans["covered"].tolist() == [1]
    assert month.estimates["f1"].item() == pytest.approx(truth["f1"].sum(), rel=1e-3)
    assert result.totals("7D").estimates["f1"].iloc[0] == pytest.approx(truth["f1"].iloc[:7].sum(), rel=1e-3)


@pytest.mark.parametrize("step", ["2h", "8h", "D"])
def test_coarser_means_give_the_same_totals(step):
    fine = noisy(flows(pd.date_range("2025-01-01 01:00", periods=240, freq="h")), 0.1)
    coarse = (
        fine.resample(step, closed="right", label="right", origin="start_day").mean()
        if step != "D"
        else fine.groupby(fine.index.ceil("D")).mean()
    )
    model = splitter('sampling = "mean", sigma = 0.1', "h")
    first, second = (lddr.reconcile(model, each).totals().estimates.to_numpy() for each in (fine, coarse))
    np.testing.assert_allclose(second, first, rtol=1e-4)


@pytest.mark.parametrize("frequency", ["MS", "ME", "QS"])
def test_amounts_by_the_calendar_sum_to_their_cells_in_any_unit_of_time(frequency):
    stamps = pd.date_range("2025-01-01", periods=13, freq=frequency)
    days = np.diff(stamps).astype("m8[D]").astype(float)
    amounts = flows(stamps[1:]).mul(days, axis=0)
    result = lddr.reconcile(splitter('sampling = "amount", unit = "m3/d", sigma = 0.01', "h"), amounts)
    np.testing.assert_allclose(result.readings, flows(stamps[1:]))
    np.testing.assert_allclose(result.totals().estimates.iloc[0], amounts.sum(), rtol=1e-6)


def test_a_stream_gives_amounts_the_estimates_of_a_file():
    model, amounts = splitter('sampling = "amount", sigma = 0.1'), noisy(flows(np.cumsum(np.tile([1.0, 2], 10))), 0.1)
    stream = lddr.Reconciler(model)
    rows = [stream.update(time, row).estimates for time, row in amounts.iterrows()]
    np.testing.assert_allclose(pd.DataFrame(rows), lddr.reconcile(model, amounts).estimates)


def test_a_composite_counts_back_to_the_reading_before_it():
    truth = flows(np.arange(97.0))
    data = noisy(truth, 0.1).assign(f3=np.nan, f2=truth["f2"].rolling(8).mean().where(truth.index % 8 == 0))
    totals = lddr.reconcile(split(f2='sigma = 0.1, sampling = "composite"'), data).totals(24)
    np.testing.assert_allclose(totals.estimates["f2"], truth["f2"].to_numpy()[1:].reshape(4, 24).sum(axis=1))


@pytest.mark.parametrize("form", ["text", "file", "long", "lab", "stream"])
def test_a_cell_below_the_limit_is_a_reading_between_it_and_zero(tmp_path, form):
    cells = [f"{0.5 + 0.01 * np.sin(row):.3f}" for row in range(20)] + ["<0.1", "< 0.1"] * 20
    data, model = (
        noisy(flows(pd.Index(np.arange(60.0), name="time")), 0.1).assign(zinc=cells),
        split(zinc="sigma = 0.01"),
    )
    data.to_csv(tmp_path / "file.csv")
    data.stack().rename_axis(["time", "tag"]).rename("value").to_csv(tmp_path / "long.csv")
    if form == "stream":
        stream = lddr.Reconciler(model)
        last = [stream.update(time, row) for time, row in data.iterrows()][-1]
        estimate, std, found = last.estimates["zinc"], last.std["zinc"], stream
    else:
        given = {"text": data, "lab": [data[FLOWS], data[["zinc"]]]}.get(form, tmp_path / f"{form}.csv")
        found = lddr.reconcile(model, given)
        estimate, std = found.estimates["zinc"].iloc[-1], found.std["zinc"].iloc[-1]
        assert found.estimates["zinc"].iloc[20:].between(0, 0.1, "neither").all()
    assert (estimate, std) == pytest.approx((0.05, 0.1 / 12**0.5), rel=0.2)
    assert found.faults == []
    assert any("zinc 40 (<0.1)" in warning for warning in found.warnings)


@pytest.mark.parametrize("is_checked", [True, False])
def test_a_flow_beyond_its_range_comes_from_the_balance_or_is_in_doubt(is_checked):
    truth = table(range(300), f2=50 + 8 * np.sin(np.arange(300) / 20), f3=40).eval("f1 = f2 + f3")
    data = noisy(truth, 0.1)
    data["f2"] = data["f2"].astype(object).where(data["f2"] < 54, ">54")
    result = lddr.reconcile(split() if is_checked else split(f3="measured = false"), data)
    totals, true = result.totals(), np.trapezoid(truth["f2"])
    assert result.faults == result.model_findings == []
    assert (abs(result.estimates - truth)["f2"] < 4.5 * result.std["f2"]).all()
    assert abs(totals.estimates["f2"].item() - true) < 3 * totals.std["f2"].item()
    assert (totals.std["f2"].item() < 0.005 * true) == is_checked


@pytest.mark.parametrize(("row", "years", "end"), [(-1, 1, "last"), (0, -1, "first")])
def test_a_wrong_year_at_either_end_is_told(row, years, end):
    stamps = pd.date_range("2025-03-01", periods=100, freq="h").tolist()
    assert lddr.reconcile(split(), noisy(flows(stamps), 0.1)).warnings == []
    stamps[row] += pd.DateOffset(years=years)
    (warning,) = lddr.reconcile(split(), noisy(flows(stamps), 0.1)).warnings
    assert f"99% of the record. Totals count that time as if the plant ran on. Check the {end} row's time" in warning


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M:%S%z"}])
def test_days_end_at_the_midnight_of_the_stamps_own_offset(tmp_path, options):
    noisy(flows(pd.date_range("2025-06-01T00:00+02:00", periods=49, freq="h", name="time")), 0.1).to_csv(
        tmp_path / "a.csv"
    )
    result = lddr.reconcile(split(), lddr.read_table(tmp_path / "a.csv", **options))
    with pytest.warns(lddr.LddrWarning, match=r"own offset, UTC\+02:00"):
        spans = result.totals("D").spans
    assert [str(time) for time in spans.index] == ["2025-06-01 00:00:00+02:00", "2025-06-02 00:00:00+02:00"]


def test_screening_counts_censored_cells_and_takes_them_for_no_frozen_sensor():
    data = noisy(flows(np.arange(90.0)), 0.1).astype(object)
    data.loc[40:, "f3"] = ">30"
    with pytest.warns(lddr.LddrWarning, match=r"f3 50 \(>30\)"):
        summary = lddr.screen(data, split()).summary
    assert summary.loc["f3", ["readings", "frozen", "jumps"]].tolist() == [40, 0, 0]


def test_a_level_below_its_gauges_range_is_no_fault():
    times = np.arange(400.0)
    truth = table(times, fin=5 + 0.02 * np.cos(times / 25), fout=5, h=7 + 0.25 * np.sin(times / 25))
    data = noisy(truth, 0.01).astype(object)
    data["h"] = data["h"].where(data["h"] > 6.85, "<6.85")
    result = lddr.reconcile(tank(), data)
    assert result.faults == result.model_findings == []
    assert (result.estimates - truth)["h"].abs().max() < 0.15


def test_a_gauge_that_sticks_behind_a_compensation_is_seen():
    truth = table(range(400), f2=6 + np.sin(np.arange(400) / 9), f3=4, t=20).eval("f1 = f2 + f3")
    data = noisy(truth, 0.1)
    data.loc[200:260, "f2"] = data.loc[200, "f2"]
    model = split(f2='sigma = 0.1, compensation = "1 + 0.001 * (t - 20)"', t="sigma = 0.1")
    assert [(fault.kind, fault.location) for fault in lddr.reconcile(model, data).faults] == [("stuck", "f2")]
