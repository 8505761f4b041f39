"""The default on nonlinear models, against the linear path, dense algebra and exact truths."""

import numpy as np
import pandas as pd
import pytest
from nonlinear_plants import DRAINING_SIGMA, draining_tank, draining_truth, scores
from small_plants import noisy, plant, table

import lddr
from lddr.methods.adaptive.engine import Adaptive
from lddr.methods.adaptive.nonlinear import NonlinearRunner
from lddr.methods.adaptive.runner import Runner
from lddr.methods.registry import resolve_method
from lddr.model.loading import parse_model
from lddr.systems.bilinear_zoo import TRAITS, bilinear_plant
from lddr.tuning import Tuning

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")

PLAIN = dict.fromkeys(TRAITS, False)


def misclosure(model, estimates):
    """Of each balance in each row, as a share of the feed."""
    values = {name: estimates[name].to_numpy() for name in model.names}
    return np.abs(model.residuals(values, {})) / values["f0"]


def product(rows=300, seed=0):
    times = np.arange(rows)
    a, b = 4 + np.sin(times / 40), 3 + 0.5 * np.cos(times / 25)
    truth = table(times, a=a, b=b, c=a * b)
    return truth + 0.05 * np.random.default_rng(seed).standard_normal(truth.shape), truth


def test_on_a_linear_plant_it_gives_the_linear_answer():
    run = lddr.simulate("four-tank", "steps", rows=300, seed=3, faults=[("bias", "f1", 0.8, 150)])
    answers = []
    for kind in (Runner, NonlinearRunner):
        runner = kind(run.model, 1e-5, Tuning())
        rows = runner.new_rows(
            run.readings.index.to_numpy(float), run.readings[list(run.model.names)].to_numpy().copy()
        )
        runner.run(rows)
        answers.append((rows.estimates, rows.std, [track.channel for track in runner.tracker.tracks]))
    np.testing.assert_allclose(answers[1][0], answers[0][0], atol=1e-3)  # a hundredth of a sigma
    np.testing.assert_allclose(answers[1][1], answers[0][1], atol=1e-3)
    assert answers[0][2] == answers[1][2] != []


@pytest.mark.parametrize("seed", [0, 1, 5, 30, 33, 54])  # the last four fell to zero flows
def test_the_first_row_is_near_the_least_squares_answer_with_no_nominal(seed):
    _, model, readings, _ = bilinear_plant(seed, 2, PLAIN | {"unmetered": True, "recycle": True, "bounds": seed % 2})
    ours, alone = (lddr.reconcile(model, readings, method) for method in ("adaptive", "snapshot"))
    assert ((ours.estimates - alone.estimates) / alone.std).iloc[0].abs().max(skipna=False) < 1
    # A plant of several blocks loses what ties them together.
    assert (ours.std / alone.std).iloc[0].between(0.95, 2).all()


def test_each_check_is_a_sum_of_this_rows_balances_that_holds_no_unmeasured_flow():
    run = lddr.simulate("flotation", "waves", rows=30, seed=2)
    model, engine = run.model, Adaptive(run.model)
    engine.process(run.readings.index.to_numpy(float), run.readings.reindex(columns=model.names).to_numpy().copy())
    count, checks = len(model.names), np.zeros((len(engine.watch.checks.balance), len(engine.watch.channel_names)))
    for check, row in enumerate(checks):
        terms = engine.watch.tests.terms_of(check)
        row[terms["channel"]] = terms["late"]
    point = engine.runner.linearisation.point
    residuals = [model.residuals(dict(zip(model.names, point + step, strict=True)), {}) for step in np.eye(count)]
    jacobian = (np.array(residuals) - model.residuals(dict(zip(model.names, point, strict=True)), {})).T
    # The row was linearised a little way from its answer.
    size = abs(checks[:, count:]) @ abs(jacobian)
    assert (abs(checks[:, count:] @ jacobian - checks[:, :count]) <= 0.05 * size).all()
    assert np.linalg.matrix_rank(checks) == len(model.balances) - (~model.measured).sum()


@pytest.mark.parametrize("seed", range(8))
def test_bilinear_plants_close_and_are_no_worse_than_their_readings(seed):
    _, model, readings, truth = bilinear_plant(seed, 200, {"spikes": False})
    result = lddr.reconcile(model, readings)
    squares = [
        ((each - truth)[readings.columns][readings.notna()] / truth.mean()) ** 2
        for each in (result.estimates, readings)
    ]
    assert squares[0].sum().sum() < 1.02 * squares[1].sum().sum()  # some have no redundancy, and nothing to gain
    assert np.nanmax(misclosure(model, result.estimates)) < 1e-6
    assert not result.faults and not result.tests["solver", "failed"].any()


@pytest.mark.parametrize("seed", [54, 76, 134, 196, 205, 255, 276])
def test_a_filter_that_loses_its_plant_starts_afresh(seed):
    _, model, readings, truth = bilinear_plant(seed)
    result = lddr.reconcile(model, readings)
    assert not result.tests["solver", "failed"].any()
    assert (result.estimates["f0"] / truth["f0"]).between(0.6, 1.6).all()


def test_an_assay_that_is_held_back_but_handed_on_moves_the_unmetered_flows():
    rng, ranges = np.random.default_rng(1), {"f": (150, 250), "x": (1.2, 2.8), "y": (20, 30), "z": (0.2, 0.4)}
    readings = table(np.arange(12), **{name: rng.uniform(*span, 60)[:12] for name, span in ranges.items()})
    keys = {"f": "sigma = 2", "x": "sigma = 0.05", "y": "sigma = 0.5", "z": "sigma = 0.02"}
    model = plant(keys | dict.fromkeys("ct", "measured = false"), {"mass": "f = c + t", "cu": "f * x = c * y + t * z"})
    two_product_formula = readings.eval("f * (x - z) / (y - z)")
    np.testing.assert_allclose(lddr.reconcile(model, readings).estimates["c"], two_product_formula, rtol=0.1)


def test_days_that_stand_alone_are_as_good_as_each_day_solved_by_itself():
    run = lddr.simulate("flotation", "days", rows=40, seed=5)
    ours, alone = (lddr.reconcile(run.model, run.readings, method) for method in ("auto", "snapshot"))
    errors = [(((each.estimates - run.truth) / alone.std) ** 2).to_numpy().mean() for each in (ours, alone)]
    assert errors[0] < 1.1 * errors[1]


def test_unchecked_readings_that_stand_alone_are_handed_on():
    rng = np.random.default_rng(4)
    readings = table(np.arange(50), a=rng.uniform(100, 200, 50), b=rng.uniform(1, 3, 50))
    model = plant({"a": "sigma = 1", "b": "sigma = 0.02", "c": "measured = false"}, {"p": "c = a * b"})
    np.testing.assert_allclose(lddr.reconcile(model, readings).estimates["c"], readings["a"] * readings["b"], rtol=0.08)


def test_a_balance_that_repeats_others_only_where_they_hold_changes_nothing():
    keys = dict.fromkeys(("f", "g", "x", "y", "u", "v"), "sigma = 0.01")
    balances = {"one": "f * x = g * u", "two": "f * y = g * v", "feed": "x + y = 1", "out": "u + v = 1"}
    readings = noisy(table(np.arange(100), f=2.0, g=2.0, x=0.3, y=0.7, u=0.3, v=0.7), 0.01)
    once, twice = (lddr.reconcile(plant(keys, each), readings) for each in (balances, balances | {"total": "f = g"}))
    pd.testing.assert_frame_equal(once.estimates, twice.estimates, atol=1e-6)
    assert not twice.faults


def test_a_biased_assay_is_named_and_sized():
    run = lddr.simulate("flotation", "waves", rows=300, seed=4)
    size = 4 * run.model.column("sigma")[run.model.names.index("cu3_1")]
    readings = run.readings.assign(cu3_1=run.readings["cu3_1"] + size * (np.arange(300) >= 150))
    (fault,) = lddr.reconcile(run.model, readings).faults
    assert (fault.kind, fault.location) == ("bias", "cu3_1") and fault.size == pytest.approx(size, rel=0.2)


def test_an_uncertain_parameter_is_learnt_and_is_no_fault():
    readings, truth = product(600)
    keys = dict.fromkeys("abc", 'sigma = 0.05, accuracy = "0.1%"')  # else their gains may be what is off
    model = plant(keys, {"p": "c = k * a * b"}, '[parameters]\nk = { value = 1.04, accuracy = "6%" }')
    for smooth in (False, True):
        result = lddr.reconcile(model, readings, smooth=smooth)
        assert not result.faults and not result.model_findings
        assert scores(result, truth, 0.05, slice(100, None))[0] < 0.75


def test_a_balance_is_left_out_while_its_condition_fails():
    readings, truth = product()
    readings = readings.assign(valve=1.0 * (readings.index < 150), c=readings["c"] + 5 * (readings.index >= 150))
    model = parse_model(
        "[variables]\na = { sigma = 0.05 }\nb = { sigma = 0.05 }\nc = { sigma = 0.05 }\nvalve = { sigma = 0 }\n"
        '[balances]\np = { equation = "c = a * b", when = "valve > 0.5" }'
    )
    result = lddr.reconcile(model, readings)
    assert not result.faults and abs(result.estimates["c"] - truth["c"] - 5)[170:].max() < 0.3


def test_a_row_with_no_solution_is_blank_and_counted():
    readings = noisy(table(np.arange(40), a=2.0, b=3.0), 0.01).assign(a=lambda t: t["a"].where(t.index != 20, -2.0))
    model = plant(
        {"a": "sigma = 0", "b": "sigma = 0.01", "c": "measured = false"}, {"p": "c * c = a * b", "q": "b = 3"}
    )
    result = lddr.reconcile(model, readings)
    assert result.tests["solver", "failed"].to_numpy().nonzero()[0].tolist() == [20]
    assert result.estimates.iloc[20].isna().all() and any("1 of 40 rows" in note for note in result.warnings)
    np.testing.assert_allclose(abs(result.estimates["c"].iloc[21:]), 6**0.5, rtol=0.02)


def test_a_flow_that_stops_and_starts_raises_no_fault():
    _, model, readings, truth = bilinear_plant(3, 300, PLAIN | {"unmetered": True, "bounds": True})
    flows = [name for name in truth if name[0] == "f"]
    truth.loc[100:160, flows], readings.loc[100:160, readings.columns.intersection(flows)] = 0.0, 0.0
    result = lddr.reconcile(model, readings)
    assert not result.faults
    assert (abs(result.estimates - truth)[flows][170:] < 0.1 * truth[flows][170:]).all(axis=None)


def test_smoothing_a_draining_tank_beats_filtering():
    truth = draining_truth(np.arange(300))
    filtered, smoothed = (
        scores(
            lddr.reconcile(draining_tank(), noisy(truth, DRAINING_SIGMA), "adaptive", smooth=s), truth, DRAINING_SIGMA
        )
        for s in (False, True)
    )
    assert smoothed[0] < 0.9 * filtered[0] < 0.6 and min(smoothed[1], filtered[1]) > 0.88


def test_a_stream_that_is_saved_and_resumed_gives_the_files_answer(tmp_path):
    run = lddr.simulate("exchangers", "waves", rows=60, seed=1)
    whole, live = lddr.reconcile(run.model, run.readings), lddr.Reconciler(run.model)
    for row, (time, values) in enumerate(run.readings.iterrows()):
        if row in (0, 30):
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
        step = live.update(time, values.to_dict())
    assert list(step.estimates.values()) == whole.estimates.iloc[-1].tolist()


def test_a_mixer_of_all_branches_makes_no_large_block():
    stages = Adaptive(lddr.simulate("exchangers-40", rows=2).model).runner.stages
    assert max(stages.kalman.blocks["end_slot"] - stages.kalman.blocks["first_slot"]) <= Tuning().block_size
    assert len(stages.monitor.residuals.terms) < 20 * len(stages.monitor.sensors)


def test_auto_keeps_the_gaussian_sum_for_one_small_dynamic_unit():
    chosen = {
        name: resolve_method("auto", lddr.simulate(name, rows=2).model) for name in ("cstr", "flotation", "exchangers")
    }
    assert chosen == {"cstr": "mixture", "flotation": "adaptive", "exchangers": "adaptive"}
    assert resolve_method("auto", draining_tank(fin='sigma = 0.02, accuracy = "2%"')) == "adaptive"
