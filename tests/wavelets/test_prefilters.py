import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import lddr
from lddr.api.prefilter import BlockPrefilter
from lddr.checkpoint.file import Checkpoint, read_checkpoint, write_checkpoint

each_method = pytest.mark.parametrize("method", ["auto", "huang-luo"])
ROWS = np.arange(400)


def noise(seed=0, shape=400):
    return np.random.default_rng(seed).standard_normal(shape)


def heavisine():
    t = np.arange(1024)[:, None] / 1024
    return 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t)


def dirty(seed=0):
    rng = np.random.default_rng(seed)
    signals = noise(seed, (400, 3)) + np.c_[20 * (ROWS > 150), 10 * np.sin(ROWS / 20), abs(ROWS - 200)]
    signals += 15 * (rng.random(signals.shape) < 0.03)
    signals[250:300, 1] = np.nan
    return np.where(rng.random(signals.shape) < 0.05, np.nan, signals)


def test_the_published_error_on_heavisine_is_met_and_beaten():
    readings = heavisine() + np.sqrt(0.2) * noise(shape=(1024, 24))
    published = lddr.prefilter(readings, "huang-luo", window=64, translations=20)
    assert np.mean((published - heavisine())[64:] ** 2) == pytest.approx(0.0623, rel=0.1)
    assert np.mean((lddr.prefilter(readings) - heavisine())[64:] ** 2) < 0.05


def test_patches_in_coloured_noise_are_removed():
    errors = lfilter([0.5], [1, -0.5], np.sqrt(0.2) * noise(shape=(1024, 8)), axis=0)
    patches = np.add.outer([150, 450, 600, 900], range(4)).ravel()
    errors[patches] += 4
    assert abs(lddr.prefilter(heavisine() + errors) - heavisine())[patches].max() < 1


@pytest.mark.parametrize("height", [20, 1000])
def test_spikes_with_tails_are_removed_even_when_they_overlap(height):
    spikes = lfilter([height], [1, -0.5], np.isin(ROWS, [100, 200, 203, 207, 300]))
    assert abs(lddr.prefilter(noise() + spikes)[50:]).max() < 2


@pytest.mark.parametrize("patience", [0, 2, 12])
def test_patience_is_the_longest_patch_that_is_removed(patience):
    signal = noise() + 30 * (((ROWS >= 100) & (100 + patience > ROWS)) | (ROWS >= 200))
    filtered = lddr.prefilter(signal, patience=patience)
    assert_allclose(filtered[100 : 100 + patience], 0, atol=2)
    assert_allclose(filtered[200 + patience :], 30, atol=4)


def test_a_new_trend_is_followed_sooner_than_a_step():
    signal = 10 * abs(ROWS - 200.0)
    error = abs(lddr.prefilter(signal + noise()) - signal)
    # On so steep a line the newest reading ends the recent range, so where it falls short the output does too.
    assert (error <= np.maximum(3, 1e-9 - noise()))[203:].all() and error.max() < 30


def test_a_line_passes_with_no_lag_through_blanks():
    line = np.where(ROWS % 7 == 3, np.nan, 5 + 0.3 * ROWS)
    assert_allclose(lddr.prefilter(line)[ROWS % 7 != 3], line[ROWS % 7 != 3], atol=1e-3)


@each_method
def test_a_pump_that_starts_and_stops_is_followed(method):
    truth = 1500.0 * ((ROWS >= 100) & (ROWS < 250))
    filtered = lddr.prefilter(truth + noise() * (truth > 0), method)
    assert_allclose(filtered[np.r_[:100, 140:250, 290:400]], truth[np.r_[:100, 140:250, 290:400]], atol=4)


@each_method
@pytest.mark.parametrize("value", [0.0, 7.3])
def test_a_constant_with_a_blank_stays_as_it_is(method, value):
    assert_array_equal(lddr.prefilter(np.where(ROWS == 100, np.nan, value), method), value)


@each_method
def test_rounded_readings_are_averaged_not_rejected(method):
    readings = np.round(5.3 + 0.2 * noise(shape=2000))
    assert lddr.prefilter(readings, method)[200:].mean() == pytest.approx(readings[200:].mean(), abs=0.04)


@each_method
def test_an_outlier_in_the_first_window_leaves_no_trace(method):
    assert abs(lddr.prefilter(noise() + 1000 * (ROWS == 4), method)[5:]).max() < 3.5


@each_method
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e6, 0), (-1, 0), (1, 1e4)])
def test_units_change_nothing(method, scale, offset):
    rescaled = (lddr.prefilter(dirty() * scale + offset, method) - offset) / scale
    assert_allclose(rescaled, lddr.prefilter(dirty(), method), atol=1e-7)


@each_method
def test_rows_with_restarts_equal_the_whole(method, tmp_path):
    stage, rows = BlockPrefilter(3, method), []
    for number, row in enumerate(dirty()):
        rows.append(stage.process(row[None])[0])
        if number in (3, 153, 270):
            write_checkpoint(tmp_path / "state", Checkpoint({}, stage.get_state()))
            stage = BlockPrefilter(3, method)
            stage.set_state(read_checkpoint(tmp_path / "state").arrays)
    assert_array_equal(rows, lddr.prefilter(dirty(), method))
    with pytest.raises(lddr.CheckpointError):
        BlockPrefilter(4, method).set_state(stage.get_state())


@each_method
def test_short_gaps_are_filled_and_long_ones_are_not(method):
    readings = np.where((ROWS < 3) | ((ROWS >= 100) & (ROWS < 200)), np.inf, noise())
    assert_array_equal(np.flatnonzero(np.isnan(lddr.prefilter(readings, method))), np.r_[:3, 132:200])


@each_method
@pytest.mark.parametrize("seed", range(5))
def test_wild_signals_give_finite_outputs(method, seed):
    rng = np.random.default_rng(seed)
    readings = rng.standard_cauchy((600, 20)) ** 3 * (rng.random((600, 20)) < np.linspace(0.05, 1, 20))
    assert np.isfinite(lddr.prefilter(np.c_[readings, readings.round().cumsum(axis=0)], method)).all()


def test_what_goes_in_comes_out():
    frame = pd.DataFrame(dirty(), pd.date_range("2026-01-01", periods=400, freq="min"), ["a", "b", "b"])
    before, filtered = frame.copy(), lddr.prefilter(frame)
    pd.testing.assert_frame_equal(frame, before)
    pd.testing.assert_frame_equal(filtered, pd.DataFrame(lddr.prefilter(dirty()), frame.index, frame.columns))
    pd.testing.assert_series_equal(lddr.prefilter(frame["a"]), filtered["a"])
    assert lddr.prefilter([1, None, 1]).tolist() == lddr.prefilter(pd.Series([1, "Bad Input", 1])).tolist() == [1, 1, 1]
    assert lddr.prefilter([]).shape == (0,) and lddr.prefilter(frame.iloc[:0]).shape == (0, 3)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (5.0, {}, "one signal"),
        (["a", "b"], {}, "real numbers"),
        (np.ones((2, 2, 2)), {}, "one signal"),
        (pd.DataFrame({"when": pd.date_range("2026", periods=3)}), {}, "'when' holds no readings"),
        ([1.0], {"method": "huang"}, "Did you mean 'huang-luo'"),
        ([1.0], {"window": 64}, "It takes patience"),
        ([1.0], {"patience": 2.5}, "whole number"),
    ],
)
def test_bad_input_is_explained(data, options, message):
    with pytest.raises(lddr.LddrError, match=message):
        lddr.prefilter(data, **options)


def test_the_published_filter_does_not_clip_a_steep_quiet_ramp():
    assert_allclose(lddr.prefilter(20 * ROWS + noise(), "huang-luo"), 20 * ROWS, atol=20)


@pytest.mark.parametrize("seed", range(3))
def test_once_a_jump_has_stayed_the_next_is_passed_at_once(seed):
    truth = 5 + np.cumsum((ROWS % 40 == 39) * np.resize([30, -12, -28, -20, 25, -60, 15], 400))
    error = lddr.prefilter(truth + noise(seed)) - truth
    assert abs(error[39:44]).min() > 20  # the first might have been a patch
    assert abs(error[44:]).max() < 4 and np.mean(error[44:] ** 2) < 0.5


def test_among_lone_spikes_a_step_costs_one_row():
    truth = 20.0 * (ROWS // 50 % 2) + 3
    error = lddr.prefilter(truth + noise() + 20 * (ROWS % 25 == 15)) - truth
    assert_array_equal(np.flatnonzero(abs(error) > 5), np.r_[50:55, 100:400:50])


def test_a_small_step_is_no_reason_to_believe_a_huge_spike():
    filtered = lddr.prefilter(noise() + 8 * (ROWS >= 100) + 200 * (ROWS == 200))
    assert filtered[200] == pytest.approx(8, abs=1)


def test_a_pumps_short_runs_are_kept_and_its_stops_are_exact():
    running = np.isin(ROWS, np.r_[50, 100:104, 200:260, 262:300])
    readings = (1500 + 10 * noise()) * running
    filtered = lddr.prefilter(readings)
    assert_array_equal(filtered[~running], 0)
    assert_allclose(filtered[running], 1500, atol=30)


def test_a_dropout_to_zero_is_an_outlier_where_the_signal_never_rests_there():
    assert_allclose(lddr.prefilter((100 + noise()) * ~np.isin(ROWS, [100, 200, 201])), 100, atol=3.5)


@pytest.mark.parametrize("seed", range(3))
def test_the_output_stays_within_the_recent_readings(seed):
    rng = np.random.default_rng(seed)
    slopes = np.repeat(rng.choice([-5, 0, 0, 5], (40, 6)), 10, axis=0)
    readings = pd.DataFrame(np.cumsum(slopes, axis=0) + 0.1 * rng.standard_normal(slopes.shape))
    recent, filtered = readings.rolling(40, min_periods=1), lddr.prefilter(readings)
    assert ((recent.min() <= filtered) & (filtered <= recent.max())).all(axis=None)


def test_a_signal_that_wanders_with_no_noise_is_hardly_smoothed():
    walk = noise(shape=(1500, 8)).cumsum(axis=0)
    assert np.mean((lddr.prefilter(walk) - walk)[500:] ** 2) < 0.04  # of one step's variance


@each_method
def test_details_give_the_noise_the_outliers_and_a_band_that_holds(method):
    readings = pd.DataFrame(5 + 0.5 * noise(shape=(400, 6)) + 10 * (ROWS == 200)[:, None])
    details = lddr.prefilter(readings, method, details=True)
    pd.testing.assert_frame_equal(details.values, lddr.prefilter(readings, method))
    assert details.noise[50:].mean(axis=None) == pytest.approx(0.5, rel=0.07)
    assert details.outlier.loc[200].all() and details.outlier.mean(axis=None) < 0.015
    assert (abs(details.values - 5) < 1.96 * details.std)[50:].mean(axis=None) > 0.9
    assert details.std[50:].median(axis=None) < 0.2


def test_the_published_filters_output_is_its_levels_endpoint_filter():
    readings = np.sin(ROWS / 3) * (ROWS > 200) + 0.3 * np.random.default_rng(0).uniform(-1, 1, 400)
    details = lddr.prefilter(readings, "huang-luo", details=True)
    assert np.isnan(details.level[:35]).all() and np.median(details.level[35:200]) == 4
    rows = [row for row in range(72, 400) if not details.outlier[row - 43 : row + 1].any()]
    assert len(set(details.level[rows])) > 1
    for row in rows[::10]:
        weights = lddr.endpoint_filter(36, 12, level=int(details.level[row]))
        assert details.values[row] == pytest.approx(weights @ readings[row - 35 : row + 1])
        assert details.std[row] == pytest.approx(np.linalg.norm(weights) * details.noise[row])


@each_method
def test_row_by_row_each_kind_comes_back_as_it_went_in(method):
    frame = pd.DataFrame(dirty()[:80], columns=["a", "b", "c"])
    whole = lddr.prefilter(frame, method, details=True)
    numbers, lists, dicts, series = (lddr.Prefilter(method) for _ in range(4))
    for place, row in frame.iterrows():
        expected = whole.values.loc[place]
        assert_array_equal(numbers.update(None if np.isnan(row["a"]) else row["a"]), expected["a"], strict=True)
        assert_array_equal(lists.update(row.tolist(), details=True).outlier, whole.outlier.loc[place])
        given = dict(row.dropna()[::-1]) if place else dict(row)
        assert dicts.update(given) == pytest.approx(dict(expected), nan_ok=True)
        pd.testing.assert_series_equal(series.update(row), expected)


@pytest.mark.parametrize(
    ("row", "message"), [({"a": 1, "z": 2}, "had no z"), ([1, 2, 3], "has 3 values"), ([[1, 2]], "one row")]
)
def test_a_row_unlike_the_first_is_refused(row, message):
    live = lddr.Prefilter()
    live.update({"a": 1, "b": "Bad Input"})
    with pytest.raises(lddr.DataError, match=message):
        live.update(row)


def test_a_state_from_before_the_habits_carries_on():
    readings, old, new = noise(shape=(400, 3)), BlockPrefilter(3), BlockPrefilter(3)
    old.process(readings[:200])
    new.set_state({name: array for name, array in old.get_state().items() if name != "habits"})
    assert_allclose(new.process(readings[200:]), lddr.prefilter(readings)[200:], atol=0.2)


def test_one_small_step_does_not_let_a_patch_of_twice_its_size_through():
    truth = 8.0 * (ROWS >= 100)
    filtered = lddr.prefilter(truth + noise() + 16 * np.isin(ROWS, range(200, 204)))
    assert_allclose(filtered[200:204], 8, atol=1)


def test_a_jump_within_the_signals_recent_movement_is_passed_the_first_time():
    truth = 2.0 * ROWS - 20 * (ROWS >= 100)
    assert_allclose(lddr.prefilter(truth + noise())[100:105], truth[100:105], atol=3)


def test_a_pumps_first_stop_is_followed_though_it_falls_within_a_row():
    readings = np.r_[np.zeros(20), 1500 + noise(shape=60), 200, np.zeros(5)]
    assert_array_equal(lddr.prefilter(readings)[80:], readings[80:])


def test_a_tail_that_outlasts_the_patience_does_not_count_as_a_step():
    spikes = lfilter([100], [1, -0.5], np.isin(ROWS, [100, 200, 300]))
    assert abs(lddr.prefilter(noise() + spikes, patience=1)[[100, 200, 300]]).max() < 2
