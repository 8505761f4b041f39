"""What `lddr.check` foretells, against what `lddr.reconcile` then does."""

import pandas as pd
import pytest
from faulty_plants import chain, metered, named, record, recycle, unmetered
from small_plants import plant, split

import lddr
from lddr.model.loading import parse_model
from lddr.tools.check.sensitivity import HEALTHY_ROWS


def suspects(model, interval, rows, fault, size, seeds=6):
    """For each seed, what is named in a file that ends once the fault has lasted `rows`."""
    onset = max(HEALTHY_ROWS, rows)
    for seed in range(seeds):
        data = record(model, interval, onset + rows, seed, fault, size * (-1) ** seed, onset)
        yield {each for found in lddr.reconcile(model, data).faults for each in named(found)}


def foretold(model, interval, rows, fault):
    return lddr.check(model, interval=interval, within=rows * interval).smallest.loc[fault].iloc[0]


def correlated():
    pipe = plant(metered("a b", 0.1), {"pipe": "a = b"})
    return parse_model(pipe.text + "\n[[correlations]]\nbetween = ['a', 'b']\nvalue = 0.9")


@pytest.mark.parametrize(
    ("model", "interval", "rows", "fault"),
    [
        (split(), 1, 30, ("bias", "f2")),
        (correlated(), 1, 100, ("bias", "a")),
        (recycle(), 5, 400, ("leak", "splitter")),
        (chain(3), 5, 30, ("bias", "q2")),
        (chain(3), 0.02, 30, ("bias", "h2")),
    ],
    ids=["junction", "correlated", "recycle", "tanks", "jump"],
)
def test_a_fault_of_the_foretold_size_is_named_and_a_third_of_it_is_not(model, interval, rows, fault):
    size = foretold(model, interval, rows, fault)
    assert sum(fault in each for each in suspects(model, interval, rows, fault, size)) >= 5
    assert sum(fault in each for each in suspects(model, interval, rows, fault, size / 3, seeds=3)) <= 1


def test_where_the_noise_of_the_levels_dominates_the_size_errs_on_the_safe_side():
    model, fault = chain(2), ("leak", "tank2")
    size = foretold(model, 0.01, 100, fault)
    assert all(fault in each for each in suspects(model, 0.01, 100, fault, size, seeds=3))
    assert not any(suspects(model, 0.01, 100, fault, size / 8, seeds=3))


def test_the_suspects_are_among_the_look_alikes_which_the_advised_meter_splits():
    sensors, balances, fault = metered("a b c", 0.1), {"one": "a = b", "two": "b = c"}, ("leak", "two")
    model = plant(sensors | unmetered("b"), balances)
    group = lddr.check(model).look_alikes.iloc[0]
    assert (group["new_meter"], group["parts"][1]) == ("b", (("bias", "c"), fault))
    assert_among_look_alikes(model, fault, set(group["faults"]))
    assert_among_look_alikes(plant(sensors, balances), fault, set(group["parts"][1]))


def assert_among_look_alikes(model, fault, group):
    """A reading's own step may rule some of the group out."""
    for seed in range(3):
        found = lddr.reconcile(model, record(model, 1, 400, seed, fault, 0.6, 300)).faults
        assert len(found) == 1
        assert {fault} <= set(named(found[0])) <= group


def test_a_second_meter_sets_its_stream_apart():
    sensors, balances = metered("a b c", 0.1), {"split": "a = b + c"}
    model, fault = plant(sensors, balances), ("bias", "b")
    group = lddr.check(model).look_alikes.iloc[0]
    assert "b" in group["second_meters"]
    assert_among_look_alikes(model, fault, set(group["faults"]))
    doubled = plant(sensors | metered("b2", 0.1), balances | {"same": "b = b2"})
    assert pd.isna(lddr.check(doubled).faults.at[fault, "group"])
    assert_among_look_alikes(doubled, fault, {fault})


def test_faults_that_differ_only_in_a_noisy_balance_are_nearly_alike():
    model, fault = plant(metered("a b", 0.1) | metered("c", 3), {"pipe": "a = b", "on": "b = c"}), ("bias", "b")
    check = lddr.check(model)
    near = check.faults.at[fault, "nearly_like"]
    assert near == (("bias", "a"), ("leak", "pipe"))
    assert_among_look_alikes(model, fault, {fault, *near})
    assert not lddr.check(chain()).faults["nearly_like"].any()
