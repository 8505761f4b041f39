import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, table, tank

import lddr
from lddr.api.pipeline import Pipeline

METHODS = ["nddr", "nddr-smart", "anddr", "anddr-ramp", "robust-nddr", "hybrid"]
TIMES = np.arange(60.0)
PIPE = plant({"a": "sigma = 0.1", "b": "sigma = 0.1"}, {"pipe": "a = b"})


def error(run, method, model=None, **options):
    """The rms error in sigmas, by variable."""
    estimates = lddr.reconcile(model or run.model, run.readings, method, **options).estimates
    return np.sqrt((((estimates - run.truth) / run.model.column("sigma"))[10:] ** 2).mean())


@pytest.mark.parametrize("method", [*METHODS, "ewma"])
def test_blocks_rows_and_a_restart_give_exactly_one_answer(method, tmp_path):
    run = lddr.simulate("cstr", "two-steps-outliers", rows=75, blanks=0.05)
    with warnings.catch_warnings(action="ignore", category=lddr.LddrWarning):
        whole = lddr.reconcile(run.model, run.readings, method)
    pipeline = Pipeline(run.model, method)
    blocks = [pipeline.process_table(run.readings.iloc[start : start + 17]) for start in range(0, 75, 17)]
    pd.testing.assert_frame_equal(pd.concat(block.tests for block in blocks), whole.tests, check_exact=True)

    live = lddr.Reconciler(run.model, method)
    for row, (time, readings) in enumerate(run.readings.iterrows()):
        step = live.update(time, readings.to_dict())
        np.testing.assert_array_equal(list(step.estimates.values()), whole.estimates.iloc[row])
        np.testing.assert_array_equal(list(step.std.values()), whole.std.iloc[row])
        if row in (3, 30, 55):
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
    assert live.warnings == whole.warnings


def test_standard_deviations_and_chi2_are_honest_on_a_steady_plant():
    run = lddr.simulate("cstr", "steady", rows=1500)
    result = lddr.reconcile(run.model, run.readings, "nddr")
    np.testing.assert_allclose(((result.estimates - run.truth) / result.std).std(), 1, atol=0.15)
    assert result.tests["global", "dof"].iloc[-1] == 40
    assert result.tests["global", "chi2"][20:].mean() == pytest.approx(40, rel=0.05)


def test_a_linear_window_is_the_dense_least_squares_fit():
    times = np.array([0, 1, 1.5, 4, 5.0])
    data = noisy(table(times, h=1 + 0.1 * times, fin=1, fout=0.8), 0.01)
    design = np.array([[[1, t / 2, -t / 2], [0, 1, 0], [0, 0, 1]] for t in times])
    best = np.linalg.lstsq(design.reshape(-1, 3), data.to_numpy().ravel())[0]
    np.testing.assert_allclose(lddr.reconcile(tank(), data, "nddr").estimates.iloc[-1], design[-1] @ best)


def test_smart_tracking_takes_a_step_at_once_and_plain_nddr_smears_it():
    run = lddr.simulate("cstr", "two-steps")
    assert error(run, "nddr")["A0"] > 5
    assert error(run, "nddr-smart")["A0"] < 0.6


def test_anddr_replaces_an_outlier_and_confirms_a_step_on_its_second_row():
    truth = table(TIMES, a=np.where(TIMES < 40, 5, 7), b=np.where(TIMES < 40, 5, 7))
    data = noisy(truth, 0.1)
    data.loc[25, "b"] += 1.5
    result = lddr.reconcile(PIPE, data, "anddr", threshold=4)
    assert result.tests["suspect"].stack().pipe(lambda marks: marks[marks == 1].index.tolist()) == [
        (25, "b"),
        (40, "a"),
        (40, "b"),
    ]
    np.testing.assert_allclose(result.estimates.drop(40), truth.drop(40), atol=0.15)


@pytest.mark.parametrize(("outlier_run", "is_fooled"), [(1, True), (2, False)])
def test_a_run_of_outliers_needs_as_long_a_wait(outlier_run, is_fooled):
    data = noisy(table(TIMES, a=5, b=5), 0.1)
    data.loc[[30, 31]] += 2
    estimates = lddr.reconcile(PIPE, data, "anddr", outlier_run=outlier_run).estimates
    assert (estimates["a"].max() > 6) == is_fooled


@pytest.mark.parametrize("method", ["anddr", "anddr-ramp"])
def test_a_steep_ramp_does_not_shut_its_sensors_out(method):
    level = 5 + np.clip(TIMES - 20, 0, 25)
    truth = table(TIMES, a=level, b=level)
    assert (lddr.reconcile(PIPE, noisy(truth, 0.1), method).estimates - truth).abs().max(axis=None) < 2.5


def test_anddr_needs_no_sigma_and_a_line_suits_a_ramp():
    run = lddr.simulate("cstr", "ramp-outliers")
    bare = replace(run.model, variables=tuple(replace(variable, sigma=None) for variable in run.model.variables))
    assert error(run, "anddr-ramp", bare)["A0"] < 0.8 < 1.2 < error(run, "anddr", bare)["A0"]


def test_a_wild_reading_does_not_loosen_the_balances():
    model = plant(dict.fromkeys("xy", "sigma = 0.01"), {"curve": "y = exp(x)"})
    data = table(TIMES[:20], x=1, y=np.where(TIMES[:20] == 12, 9999, np.e))
    estimates = lddr.reconcile(model, data, "nddr").estimates
    np.testing.assert_allclose(estimates["y"], np.exp(estimates["x"]), atol=1e-4)


def test_robust_weights_pay_among_outliers():
    run = lddr.simulate("cstr", "gao")
    plain = error(run, "nddr", horizon=5).mean()
    vector, element = (error(run, "robust-nddr", weights=weights).mean() for weights in ("vector", "element"))
    assert element < vector < 0.85 * plain


def test_hybrid_rests_until_the_plant_moves():
    run = lddr.simulate("separator", "down", rows=400)
    is_steady = lddr.reconcile(run.model, run.readings, "hybrid").tests["steady", "plant"]
    assert is_steady.loc[10:50].mean() > 0.8
    assert not is_steady.loc[51:54].any()


def test_hybrid_uses_a_linear_model_in_transients_and_keeps_it_in_its_checkpoint(tmp_path):
    model = plant({"h": "sigma = 0.01", "f": "sigma = 0.01"}, {"tank": "d(h) = f - sqrt(h)"})
    linear = plant({"f": "", "h": ""}, {"tank": "d(h) = f - 1 - 0.4 * (h - 1)"})
    data = noisy(table(TIMES[:12] / 5, h=1.5 - 0.5 * np.exp(-0.4 * TIMES[:12] / 5), f=1.2), 0.01)
    expected = lddr.reconcile(replace(model, balances=linear.balances), data, "nddr").estimates

    (tmp_path / "linear.toml").write_text(linear.text)
    live = lddr.Reconciler(model, "hybrid", linear_model=tmp_path / "linear.toml")
    (tmp_path / "linear.toml").unlink()
    for time, readings in data.iterrows():
        assert live.update(time, readings.to_dict()).estimates == pytest.approx(expected.loc[time].to_dict())
        if time == 1:
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")


def test_hybrid_takes_a_model_identified_from_data():
    run = lddr.simulate("jcstr", "step")
    with warnings.catch_warnings(action="ignore", category=lddr.LddrWarning):
        identified = lddr.identify(run.readings, run.model)
    assert error(run, "hybrid", linear_model=identified)[["V", "T", "Tj"]].max() < 0.6


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("nddr", {"horizon": 0}, "horizon"),
        ("nddr", {"horizon": 2.5}, "horizon"),
        ("nddr", {"horizon": 10**9}, "horizon"),
        ("nddr-smart", {"threshold": "3"}, "threshold"),
        ("anddr", {"outlier_run": 11}, "outlier_run"),
        ("anddr-ramp", {"slopes": 3}, "slopes"),
        ("robust-nddr", {"weights": "rows"}, "weights"),
        ("hybrid", {"steady_window": 2}, "steady_window"),
        ("hybrid", {"steady_window": [30, 30]}, "window"),
        ("hybrid", {"linear_model": 3}, "linear_model"),
        ("hybrid", {"linear_model": "cstr"}, "not linear"),
        ("hybrid", {"linear_model": PIPE}, "no variable a, b"),
    ],
)
def test_bad_options_are_refused_by_name(method, options, message):
    with pytest.raises(lddr.OptionError, match=message):
        lddr.Reconciler("cstr", method, **options)
