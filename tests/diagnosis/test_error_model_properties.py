"""What must hold of the error model's answers on any plant."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense_error_model import recorded
from faulty_plants import named
from small_plants import noisy, plant, table

import lddr
from lddr.diagnosis.recorder import Recorder

SIGMAS = {"feed": 0.2, "mixed": 0.3, "out": 0.3, "back": 0.1, "product": 0.2, "h": 0.02}
FAULTS = {
    "healthy": {},
    "a bias": {"mixed": 2.0},
    "a leak or a bias": {"feed": 1.5},
}


def site(order=1, flow=1.0, level=1.0, minutes=1.0):
    """With flows, levels and times in units of these sizes. The tank's outflow passes a stream with no meter."""
    sigmas = {name: sigma / (level if name == "h" else flow) for name, sigma in SIGMAS.items()}
    variables = {name: f"sigma = {sigma!r}" for name, sigma in sigmas.items()} | {"pipe": "measured = false"}
    variables["product"] += ', accuracy = "1%"'
    variables["back"] = ""
    balances = {
        "mixer": "feed + back = mixed",
        "drum": f"{30 * level / flow / minutes!r} * d(h) = mixed - pipe",
        "line": "pipe = out",
        "splitter": "out = back + product",
    }
    unit = {1: "min", 60: "h"}[minutes]
    return plant(*(dict(list(each.items())[::order]) for each in (variables, balances)), f'time_unit = "{unit}"')


def readings(fault="healthy", rows=720, seed=0):
    """A row every ten minutes, with a gap, a spike and a gain."""
    row = np.arange(rows)
    feed, back, stored = 20 + 3 * np.sin(row / 23), 6 + 2 * np.cos(row / 37), 0.5 * np.cos(row / 15)
    out, h = feed + back - stored, 6 + 0.5 * 150 * np.sin(row / 15) / 30
    truth = table(10 * row, feed=feed, mixed=feed + back, out=out, back=back, product=1.004 * (out - back), h=h)
    data = noisy(truth, list(SIGMAS.values()), seed)
    for name, size in FAULTS[fault].items():
        data[name] += size * (row >= 0.6 * rows)
    data.iloc[100:112, 2], data.iloc[200, 3] = np.nan, 40.0
    return data


def stamped(data):
    return data.set_axis(pd.Timestamp("2025-03-01") + pd.to_timedelta(data.index, "min"))


@cache
def result_of(fault):
    return lddr.reconcile(site(), stamped(readings(fault)))


def assert_same_story(result, usual, flow=1.0, level=1.0):
    assert [set(named(fault)) for fault in result.faults] == [set(named(fault)) for fault in usual.faults]
    assert [fault.start for fault in result.faults] == [fault.start for fault in usual.faults]
    assert [flow * abs(f.size) for f in result.faults] == pytest.approx([abs(f.size) for f in usual.faults], rel=1e-3)
    one, other = result.totals("D"), usual.totals("D")
    units = pd.Series(flow, other.means.columns).mask(other.means.columns == "h", level)
    std = other.std * other.means / other.estimates
    assert (abs(one.means[units.index] * units - other.means) < 0.01 * std).all(axis=None)
    np.testing.assert_allclose((one.std / one.estimates)[units.index], other.std / other.estimates, rtol=0.01)


@pytest.mark.parametrize("fault", FAULTS)
def test_each_case_is_what_its_name_says(fault):
    suspects = [set(named(found)) for found in result_of(fault).faults]
    assert len(suspects) == len(FAULTS[fault])
    assert all(("bias", name) in suspects[0] for name in FAULTS[fault])


@pytest.mark.parametrize(
    ("fault", "flow", "level", "minutes"),
    [("healthy", 1e-6, 1e3, 60), ("a bias", 3600, 1e-3, 60), ("a leak or a bias", 1e6, 1e3, 1)],
)
def test_units_change_nothing(fault, flow, level, minutes):
    data = stamped(readings(fault)) / [level if name == "h" else flow for name in SIGMAS]
    assert_same_story(lddr.reconcile(site(1, flow, level, minutes), data), result_of(fault), flow, level)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_order_of_a_models_lines_changes_nothing(fault):
    assert_same_story(lddr.reconcile(site(order=-1), stamped(readings(fault))), result_of(fault))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("period", ["D", "25min"])
def test_periods_add_up_to_the_whole_and_each_closes_every_balance(fault, period):
    whole, parts = result_of(fault).totals(), result_of(fault).totals(period)
    flows = [name for name in site().names if name != "h"]
    np.testing.assert_allclose(parts.estimates[flows].sum(), whole.estimates[flows].iloc[0], rtol=1e-8)
    np.testing.assert_allclose(parts.losses.sum(), whole.losses.iloc[0], atol=1e-3)
    np.testing.assert_allclose(parts.closing.iloc[:-1], parts.opening.iloc[1:], rtol=1e-9)
    np.testing.assert_allclose(parts.closing.iloc[-1], whole.closing.iloc[0], rtol=1e-7)

    lengths = (parts.spans["end"] - parts.spans["start"]) / pd.Timedelta("1min")
    total, stored = parts.means.mul(lengths, axis=0), 30 * (parts.closing["h"] - parts.opening["h"])
    left = {
        "mixer": total["feed"] + total["back"] - total["mixed"],
        "drum": total["mixed"] - total["pipe"] - stored,
        "line": total["pipe"] - total["out"],
        "splitter": total["out"] - total["back"] - total["product"],
    }
    np.testing.assert_allclose(pd.DataFrame(left), parts.losses, atol=1e-6 * total["mixed"].max())


def small_chunks(monkeypatch):
    for name, value in {"_MOST_ROWS": 256, "_FEWEST": 128, "_MOST_CELLS": 128}.items():
        monkeypatch.setattr(f"lddr.diagnosis.recorder.{name}", value)


@pytest.mark.parametrize("is_live", [False, True], ids=["file", "stream"])
@pytest.mark.parametrize("blocks", [7, [1, 2, 255, 256, 257, 383, 384, 385, 640, 1499], 1500], ids=["7", "odd", "rows"])
def test_no_sum_depends_on_how_the_rows_are_handed_over(monkeypatch, blocks, is_live):
    small_chunks(monkeypatch)
    data, edges = readings("a bias", 1500), np.arange(1, 11) * 1437.0
    data.iloc[490:560, 0] = data.iloc[490, 0]
    whole, parts = (recorded(site(), data, edges, each, is_live=is_live) for each in (1, blocks))
    assert len(whole.stuck) == 1
    assert parts.stuck == whole.stuck
    for one, other in zip((*parts.pieces, *parts[2:4]), (*whole.pieces, *whole[2:4]), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize("is_live", [False, True], ids=["file", "stream"])
def test_the_sums_are_those_of_the_rows_across_the_recorders_chunks(monkeypatch, is_live):
    small_chunks(monkeypatch)
    data, edges = readings(rows=1500), np.arange(1, 11) * 1437.0
    data.iloc[250:262, 0] = np.nan  # across a chunk's end
    found = recorded(site(), data, edges, is_live=is_live)
    assert found.pieces.times[found.is_period_edge] == pytest.approx(edges)
    data.iloc[200, 3] = np.nan  # the spike
    values, cells = data.interpolate().to_numpy(), found.cells
    running = np.cumsum(np.r_[0 * values[:1], 10 * (values[1:] + values[:-1]) / 2], axis=0)
    rows = cells.rows.astype(int)
    assert (rows[0], rows[-1]) == (0, 1499)
    np.testing.assert_allclose(cells.sums.value[:, :6], np.diff(running[rows], axis=0), rtol=1e-9)
    np.testing.assert_allclose(cells.edges.value[:, :6], values[rows], rtol=1e-9)


@pytest.mark.parametrize("is_live", [False, True], ids=["file", "stream"])
def test_the_recorders_memory_does_not_grow_with_the_rows(monkeypatch, is_live):
    small_chunks(monkeypatch)
    model = plant(dict.fromkeys("ab", "sigma = 0.1"), {"pipe": "a = b"})
    recorder, rng, peaks = Recorder(model, is_live=is_live), np.random.default_rng(0), []
    for block in range(16):
        if is_watched := block in (2, 15):
            tracemalloc.start()
        rows = rng.normal(5, 0.1, (1024, 2))
        recorder.add(np.arange(1024.0) + 1024 * block, rows, rows)
        if is_watched:
            peaks.append((tracemalloc.get_traced_memory()[1], sum(a.nbytes for a in recorder.get_state().values())))
            tracemalloc.stop()
    assert (np.divide(*peaks[::-1]) < 1.4).all()
    assert recorder.recorded().cells.rows[-1] == 16 * 1024 - 1
