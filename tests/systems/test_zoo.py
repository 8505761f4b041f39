"""The zoo is what every method is held to, so its truth is checked here with nothing but the models' matrices."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import lddr
from lddr.model.structure import classify
from lddr.systems.injection import KINDS, MISTAKES
from lddr.systems.zoo import TRAITS, zoo_plant

BAD_LOGGING = ("colour", "rounding", "deadband", "slow sensor", "spikes", "bursts", "blanks", "outages", "cut-off")
CLEAN = dict.fromkeys(BAD_LOGGING, False)


def misclosure(plant):
    """By interval and balance: what was stored or lost, less what came in, as a share of the usual throughput."""
    form, flows = plant.model.linear, plant.volumes.shape[1]
    passed = plant.volumes.to_numpy()[1:, None, :] * form.flow.toarray()[:, :flows]
    stored = np.diff(plant.truth.to_numpy(), axis=0) @ form.storage.T
    return (stored + plant.losses.to_numpy()[1:] - passed.sum(axis=2)) / abs(passed).sum(axis=2).mean(axis=0)


def errors(plant):
    """In sigmas."""
    return (plant.readings - plant.truth[plant.readings.columns]) / plant.meters["noise"]


@pytest.fixture(scope="module")
def plants():
    return [zoo_plant(seed, 400, fault="leak" if seed % 2 else None) for seed in range(120)]


def test_the_truth_obeys_the_balances_and_stays_physical(plants):
    for plant in plants:
        assert abs(misclosure(plant)).max() < 1e-9, plant
        assert (plant.truth >= 0).all().all(), plant
        assert (plant.losses.sum().sum() > 0) == bool(plant.faults), plant
        assert not classify(plant.model.linear, plant.model.measured).undeterminable.any(), plant
        if "means" in plant.traits:
            means = plant.volumes.iloc[1:].div(np.diff(plant.truth.index), axis=0)
            np.testing.assert_allclose(plant.truth[means.columns].iloc[1:], means, rtol=1e-9)


def test_snapshots_close_the_junctions_and_follow_the_volumes():
    for seed in range(10):
        plant = zoo_plant(seed, 300, traits={"means": False, "stops": False, "on-off pumps": False}, movement=0.1)
        form, flows = plant.model.linear, plant.truth[plant.volumes.columns]
        junctions = form.flow.toarray()[~form.is_dynamic]
        assert (abs(plant.truth.to_numpy() @ junctions.T) <= 1e-9 * plant.truth.to_numpy() @ abs(junctions.T)).all()
        trapezoids = flows.rolling(2).mean().iloc[1:].mul(np.diff(flows.index), axis=0)
        np.testing.assert_allclose(trapezoids.sum(), plant.volumes.iloc[1:].sum(), rtol=2e-3)


def test_the_plants_are_unlike(plants):
    counts = Counter(trait for plant in plants for trait in plant.traits)
    assert all(5 < counts[trait] < 115 if share else not counts[trait] for trait, share in TRAITS.items()), counts
    movements = [plant.movement for plant in plants]
    assert min(movements) < 0.02 and max(movements) > 50
    assert {len(plant.model.balances) for plant in plants} >= set(range(1, 11))


def test_a_seed_gives_one_plant_and_a_trait_changes_only_itself():
    first, again, spiky = (zoo_plant(5, 300, traits=CLEAN | {"spikes": spikes}) for spikes in (False, False, True))
    pd.testing.assert_frame_equal(first.readings, again.readings)
    assert spiky.gross.any().any()
    pd.testing.assert_frame_equal(first.readings != spiky.readings, spiky.gross)


@pytest.mark.parametrize("colour", [False, True])
def test_the_noise_is_as_stated(colour):
    plant = zoo_plant(1, 4000, traits=CLEAN | {"colour": colour, "sigma given": True}, nodes=4)
    np.testing.assert_array_equal(plant.model.column("sigma")[plant.model.measured], plant.meters["noise"])
    np.testing.assert_allclose(errors(plant).std(), 1, atol=0.1)
    assert (errors(plant).apply(pd.Series.autocorr).mean() > 0.15) == colour


@pytest.mark.parametrize("movement", [0.01, 1, 100])
def test_feeds_move_as_asked(movement):
    ratios = []
    for seed in range(60):
        plant = zoo_plant(seed, 600, traits=dict.fromkeys(TRAITS, False) | {"tanks": True}, movement=movement, nodes=1)
        ratios.append(plant.truth["f1"].diff().std() / plant.meters["noise"]["f1"])
    assert np.median(ratios) == pytest.approx(movement, rel=0.3)


@pytest.mark.parametrize(
    ("trait", "shows"),
    [
        ("stops", lambda plant: (plant.truth == 0).any().any()),
        ("unmetered", lambda plant: plant.readings.shape[1] < plant.truth.shape[1]),
        ("uneven rows", lambda plant: len(set(np.diff(plant.truth.index))) > 1),
        ("rounding", lambda plant: plant.readings.nunique().min() < 200),
        ("deadband", lambda plant: (plant.readings.diff() == 0).mean().min() > 0.1),
        ("slow sensor", lambda plant: plant.readings.nunique().min() < 200),
        ("bursts", lambda plant: (plant.gross & plant.gross.shift(fill_value=False)).any().any()),
        ("blanks", lambda plant: plant.readings.isna().any().any()),
        ("outages", lambda plant: plant.readings.isna().rolling(2).sum().max().max() == 2),
    ],
)
def test_a_trait_shows_in_the_record(trait, shows):
    for has in (False, True):
        plant = zoo_plant(
            2, 400, traits=dict.fromkeys(TRAITS, False) | {"tanks": True, trait: has}, movement=0.1, nodes=4
        )
        assert (trait in plant.traits, shows(plant)) == (has, has)


def test_standing_errors_are_within_the_accuracy_whether_stated_or_not():
    perfect, stated, unstated = (
        zoo_plant(3, 200, traits=CLEAN, standing_errors=how) for how in (None, "stated", "unstated")
    )
    pd.testing.assert_frame_equal(stated.readings, unstated.readings)
    assert stated.model.states_accuracy and not unstated.model.states_accuracy
    for part in ("gain", "offset"):
        assert (abs(stated.meters[part]) <= stated.model.column(f"{part}_accuracy")[stated.model.measured]).all()
    added = perfect.truth[stated.meters.index] * stated.meters["gain"] + stated.meters["offset"]
    assert added.abs().min().max() > 0
    np.testing.assert_allclose(stated.readings, perfect.readings + added, rtol=1e-9)


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"leak"}))
def test_a_sensor_fault_is_where_it_is_said_to_be(kind):
    healthy, faulty = (zoo_plant(4, 200, traits=CLEAN, fault=fault) for fault in (None, kind))
    (fault,), differs = faulty.faults, healthy.readings != faulty.readings
    assert differs.columns[differs.any()].tolist() == [fault.location]
    assert 0 <= differs.index.get_loc(differs[fault.location].idxmax()) - differs.index.get_loc(fault.start) <= 1


@pytest.mark.parametrize("kind", MISTAKES)
@pytest.mark.parametrize("seed", range(8))
def test_a_mistake_spoils_one_balance_or_one_clock(kind, seed):
    right, wrong = (zoo_plant(seed, 200, traits=CLEAN | {"uneven rows": False}, mistake=one) for one in (None, kind))
    (mistake,) = wrong.mistakes
    if kind == "late":
        rows = round(mistake.size / right.truth.index[1])
        np.testing.assert_allclose(wrong.readings[mistake.variable], right.readings[mistake.variable].shift(rows))
    else:
        assert wrong.losses.columns[abs(misclosure(wrong)).max(axis=0) > 1e-8].tolist() == [mistake.balance]


def test_an_unknown_trait_is_refused():
    with pytest.raises(lddr.OptionError, match="Did you mean 'colour'"):
        zoo_plant(0, traits={"color": True})
