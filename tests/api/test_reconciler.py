"""One row at a time: the answers of the whole table, and what an operator can do on the way."""

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table

import lddr
from lddr.methods.registry import METHODS

METERS = plant(dict.fromkeys("abc", "sigma = 0.1"), {"first": "a = b", "second": "b = c"})


def biased_meter(rows):
    """Three meters in one pipe, of which `b` reads 1 high from row 100."""
    times = np.arange(rows)
    return noisy(table(times, a=5.0, b=5.0 + (times >= 100), c=5.0), 0.1)


def feed(reconciler, data):
    return [reconciler.update(time, row) for time, row in data.to_dict("index").items()]


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
@pytest.mark.parametrize("method", METHODS)
def test_rows_through_a_checkpoint_give_the_answer_of_the_table(method, tmp_path):
    run = lddr.simulate("four-tank", rows=60, faults=["bias:q2:1:40"], blanks=0.03)
    whole, live = lddr.reconcile(run.model, run.readings, method), lddr.Reconciler(run.model, method)
    steps = feed(live, run.readings.iloc[:50])
    live.save(tmp_path / "state")
    live = lddr.Reconciler.load(tmp_path / "state")
    steps += feed(live, run.readings.iloc[50:])
    np.testing.assert_allclose(pd.DataFrame(step.estimates for step in steps), whole.estimates, rtol=1e-9)
    np.testing.assert_allclose(pd.DataFrame(step.std for step in steps), whole.std, rtol=1e-9)
    streamed, filed = ([(f.id, f.location, f.detected) for f in each.faults] for each in (live, whole))
    assert streamed == filed
    hindsight = 1 if method == "adaptive" else 0  # rows, by which a file's onset may differ
    assert [f.start for f in live.faults] == pytest.approx([f.start for f in whole.faults], abs=hindsight)
    assert live.warnings == whole.warnings


def test_keys_may_change_from_row_to_row():
    live = lddr.Reconciler(split(f1='sigma = 0.1, tag = "FT 101"'), "snapshot")
    rows = [{"FT 101": 3, "f2": 1}, {"f3": 2, "remark": "calm", "F1": 3}, pd.Series({"f2": 1, "f3": 2})]
    for time, row in enumerate(rows):
        assert live.update(time, row).estimates == pytest.approx({"f1": 3, "f2": 1, "f3": 2})


def test_a_row_with_no_known_sensor_is_refused_and_its_time_stays_free():
    live = lddr.Reconciler(split(), "snapshot")
    with pytest.raises(lddr.DataError, match=r"None of x is a sensor.*f1, f2, f3"):
        live.update(0, {"x": 1})
    assert live.update(0, {"f1": 3, "f2": 1}).estimates["f3"] == pytest.approx(2)


@pytest.mark.parametrize("row", [[3.0, 1.0, 2.0], np.ones(3), None])
def test_a_row_without_names_is_refused(row):
    with pytest.raises(lddr.DataError, match="by tag or name"):
        lddr.Reconciler(split(), "snapshot").update(0, row)


def test_an_acknowledged_fault_stays_so_and_is_still_corrected(tmp_path):
    data, live = biased_meter(220), lddr.Reconciler(METERS)
    (fault,) = feed(live, data.iloc[:160])[-1].faults
    assert (fault.kind, fault.location, fault.acknowledged) == ("bias", "b", False)
    live.acknowledge(fault)
    live.save(tmp_path / "state")
    last = feed(lddr.Reconciler.load(tmp_path / "state"), data.iloc[160:])[-1]
    assert [(f.id, f.acknowledged, f.end) for f in last.faults] == [(fault.id, True, None)]
    assert last.estimates["b"] == pytest.approx(5, abs=0.15)
    with pytest.raises(lddr.OptionError, match="no fault with id 99"):
        live.acknowledge(99)


def test_a_sensor_taken_out_ends_its_fault_and_comes_back_repaired(tmp_path):
    data, live = biased_meter(300), lddr.Reconciler(METERS)
    feed(live, data.iloc[:160])
    live.take_out_of_service("b")
    live.save(tmp_path / "state")
    live = lddr.Reconciler.load(tmp_path / "state")
    assert feed(live, data.iloc[160:200].assign(b=999.0))[-1].estimates["b"] == pytest.approx(5, abs=0.15)
    live.return_to_service("b")
    last = feed(live, data.iloc[200:] - [0, 1, 0])[-1]
    assert last.estimates["b"] == pytest.approx(5, abs=0.15)
    (fault,) = live.faults
    assert 159 <= fault.end <= 160


def test_a_sensor_back_in_service_is_read_again():
    live = lddr.Reconciler(METERS, "snapshot")
    live.take_out_of_service("b")
    assert live.update(0, {"a": 5, "b": 5.3, "c": 5}).estimates["b"] == pytest.approx(5)
    live.return_to_service("b")
    assert live.update(1, {"a": 5, "b": 5.3, "c": 5}).estimates["b"] == pytest.approx(5.1)
