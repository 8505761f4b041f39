import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import lddr
from lddr.api.prefilter import Prefilter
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
    stage, rows = Prefilter(3, method), []
    for number, row in enumerate(dirty()):
        rows.append(stage.process(row[None])[0])
        if number in (3, 153, 270):
            write_checkpoint(tmp_path / "state", Checkpoint({}, stage.get_state()))
            stage = Prefilter(3, method)
            stage.set_state(read_checkpoint(tmp_path / "state").arrays)
    assert_array_equal(rows, lddr.prefilter(dirty(), method))
    with pytest.raises(lddr.CheckpointError):
        Prefilter(4, method).set_state(stage.get_state())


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
