import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import linregress

from lddr.errors import OptionError
from lddr.signals.steady import SteadyDetector, _fit_line


def judge(readings, sigma=1.0, times=None, **options):
    readings = readings.reshape(len(readings), -1)
    times = np.arange(len(readings), dtype=float) if times is None else times
    return SteadyDetector(np.full(readings.shape[1], sigma), **options).process(times, readings)


def white(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def test_the_line_agrees_with_scipy():
    times, values = 1e9 + np.cumsum(1 + white(40) ** 2), 5e4 + white(40, seed=1)
    slope, _, spread, scatter, _ = _fit_line(times, values, np.inf)
    expected = linregress(times, values)
    assert (slope, scatter / np.sqrt(spread)) == pytest.approx((expected.slope, expected.stderr))


@pytest.mark.parametrize("sigma", [1.0, np.nan])
def test_a_large_quiet_plant_is_steady_despite_spikes_and_blanks(sigma):
    readings = white(3000, 50)
    readings[white(3000, 50, seed=1) > 1.6] = np.nan
    readings[::97] += 30
    readings[:, 0] = np.nan
    assert judge(readings, sigma).plant[300:].mean() > 0.95


@pytest.mark.parametrize("sigma", [1.0, np.nan])
def test_a_step_shows_within_a_few_rows_and_passes(sigma):
    steady = judge(white(600) + 10 * (np.arange(600) >= 300), sigma).plant
    assert steady[200:300].all()
    assert not steady[304:330].any()
    assert steady[345:].all()


@pytest.mark.parametrize("sigma", [1.0, np.nan])
@pytest.mark.parametrize("movement", [lambda t: 0.2 * t, lambda t: 8 * np.sin(t / 3), lambda t: 30 * np.sin(t / 20)])
def test_ramps_and_swings_are_not_steady(movement, sigma):
    assert judge(white(1000) + movement(np.arange(1000)), sigma).plant.mean() < 0.02


def test_coloured_rounded_and_constant_readings_are_steady():
    readings = np.c_[lfilter([1], [1, -0.7], white(3000)), np.round(0.3 * white(3000)), np.zeros(3000)]
    assert (judge(readings, np.nan).variables[300:].mean(axis=0) > 0.95).all()


def test_a_drift_within_the_tolerance_does_not_matter():
    readings = white(300) + 0.5 * np.arange(300)
    assert judge(readings, tolerance=20).plant[40:].all()
    assert not judge(readings, tolerance=10).plant.any()


def test_units_blocks_and_resuming_change_nothing():
    times = np.cumsum(0.1 + white(500) ** 2)
    readings = white(500, 2, seed=2) + 8 * (np.arange(500) // 170)[:, None]
    whole = judge(readings, np.nan, times, window=[20, 40]).variables
    assert 0.3 < whole.mean() < 0.9
    first, second = (SteadyDetector(np.full(2, np.nan), [20, 40]) for _ in range(2))
    head = first.process(60 * times[:222], 1e-6 * readings[:222]).variables
    for name, array in second.get_state().items():
        array[...] = first.get_state()[name]
    tail = [second.process(60 * times[[k]], 1e-6 * readings[[k]]).variables for k in range(222, 500)]
    assert (np.vstack([head, *tail]) == whole).all()


@pytest.mark.parametrize("options", [{"window": 2}, {"window": [9, 9, 9]}, {"hold": 0}, {"tolerance": "wide"}])
def test_bad_options_are_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        SteadyDetector(np.ones(2), **options)
