"""What one sensor's readings show with hindsight, on signals whose truth is known."""

import numpy as np
import pytest

from lddr.signals import trace

NAN = np.nan


def white(rows=2000, seed=0):
    return np.random.default_rng(seed).standard_normal(rows)


def test_a_quantile_is_that_of_the_values_however_they_alternate():
    assert trace.quantile(np.empty(0), 0.5) == 0
    assert trace.quantile(np.array([5.0, 1, 3]), 0.5) == 3
    assert trace.quantile(white(100_000), 0.9) == pytest.approx(1.28, abs=0.1)
    alternating = np.tile([0.0, 1.0], 8192)
    assert (trace.quantile(alternating, 0.25), trace.quantile(alternating, 0.75)) == (0, 1)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_loggers_code_is_blanked_but_not_a_reading_in_the_wrong_unit(unit):
    readings = unit * np.r_[np.zeros(500), np.full(97, 2.0), 7200, NAN, -1e20]
    kept = trace.without_absurd(readings)
    np.testing.assert_array_equal(kept, np.r_[readings[:-1], NAN])
    assert not trace.without_absurd(np.zeros(5)).any()


def test_roughness_is_the_noise_on_a_ramp_with_steps_and_spikes():
    readings = 0.3 * white() + 2 * np.arange(2000) + 50 * (np.arange(2000) > 700)
    readings[::200] += 100
    assert trace.roughness(readings) == pytest.approx(0.3, rel=0.1)
    assert trace.roughness(1e-6 * readings) == pytest.approx(1e-6 * trace.roughness(readings))


@pytest.mark.parametrize("readings", [[], [3.0], [3.0] * 50, 0.1 * np.arange(50)])
def test_a_straight_line_has_no_roughness(readings):
    assert trace.roughness(np.array(readings)) == 0


def test_a_coarsely_rounded_signal_still_has_about_its_noise():
    rounded = np.round(10 + 0.25 * white())
    assert 0.5 < trace.roughness(rounded) / rounded.std() < 1.5


@pytest.mark.parametrize(("rows", "is_spike"), [(1, True), (trace.SPIKE_ROWS, True), (trace.SPIKE_ROWS + 1, False)])
def test_only_a_brief_excursion_is_a_spike(rows, is_spike):
    spike = np.zeros(300)
    spike[100 : 100 + rows] = -20
    away = trace.excursions(white(300) + spike + 30 * (np.arange(300) > 200))
    np.testing.assert_allclose(away, spike * is_spike, atol=trace.SPIKE)


def test_a_spike_shows_in_the_first_row_too_but_not_among_too_few_rows():
    readings = np.zeros(40)
    readings[[0, 15]] = 10
    np.testing.assert_array_equal(trace.excursions(readings), readings)
    assert not trace.excursions(readings[:8]).any()


def test_a_noisy_sensor_that_stands_still_is_stuck_after_its_first_reading():
    readings = 10 + white()
    assert not len(trace.stuck_runs(readings))
    readings[300:340], readings[1900:] = readings[300], readings[1900]
    assert trace.stuck_runs(readings).tolist() == [[301, 340], [1901, 2000]]


@pytest.mark.parametrize(
    "readings",
    [
        np.where(np.arange(2000) % 500 < 200, 0, white()),
        np.minimum(50 + 10 * np.sin(np.arange(2000) / 100) + 0.1 * white(), 55),
        np.round(10 + 0.3 * white()),
        np.round(10 * np.sin(np.arange(2000) / 150)) + 20,
        np.full(2000, 3.0),
    ],
    ids=["stopped", "full", "rounded noise", "rounded wave", "constant"],
)
def test_a_sensor_may_rest_without_being_stuck(readings):
    assert not len(trace.stuck_runs(readings))


def test_a_sensor_that_was_stuck_stays_so_until_it_moves():
    assert trace.stuck_runs(np.full(50, 3.0), stuck_at=3.0).tolist() == [[1, 50]]
    assert not len(trace.stuck_runs(np.full(50, 3.0), stuck_at=4.0))


def test_a_slow_sensors_repeats_are_known_by_their_rhythm():
    samples, rows = 5 + white(40), np.arange(2, 200)
    samples[10] = samples[9]  # a new sample, though it equals the last
    is_repeat = trace.repeats_of_slow_sensor(rows, np.repeat(samples, 5)[rows])
    assert rows[~is_repeat].tolist() == [2, *range(5, 200, 5)]


@pytest.mark.parametrize(
    "readings",
    [
        white(200),
        np.tile(np.repeat([0.0, 4.0], 5), 20),
        np.repeat(white(60), np.random.default_rng(1).integers(1, 9, 60)),
    ],
    ids=["noise", "a valve on a timer", "a dead band"],
)
def test_other_signals_have_no_such_repeats(readings):
    assert not trace.repeats_of_slow_sensor(np.arange(len(readings)), readings).any()


def test_the_mean_square_change_of_a_ramp_and_of_noise():
    assert trace.mean_square_change(2.0 * np.arange(100), np.array([0, 1, 4, 7, 900])).tolist() == [4, 4, 64, 256, 4096]
    assert trace.mean_square_change(white(), np.array([1, 64])) == pytest.approx([2, 2], rel=0.1)
    assert trace.mean_square_change(np.array([3.0]), np.array([5])).tolist() == [9]


def test_a_gap_is_bridged_by_a_line_and_only_it_has_doubt():
    times, readings = np.array([0.0, 1, 2, 4, 5, 6, 7]), np.array([NAN, 1, 2, NAN, 8, 7, 7])
    values, value_variance, sum_variance = trace.bridged(times, readings, np.zeros(6, dtype=bool))
    assert values.tolist() == [1, 1, 2, 6, 8, 7, 7]
    np.testing.assert_array_equal(value_variance > 0, np.isnan(readings))
    assert (sum_variance > 0).tolist() == [True, False, True, True, False, False]
    outage = trace.bridged(times, values, np.arange(6) == 2)
    assert np.flatnonzero(outage.sum_variance).tolist() == [2]
    assert not any(each.any() for each in trace.bridged(times, values, np.zeros(6, dtype=bool))[1:])


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0], ids=["noise", "a slow signal", "a random walk"])
def test_the_doubt_of_a_gap_covers_what_the_line_misses(memory):
    from scipy.signal import lfilter

    times, truth = 0.5 * np.arange(20_001), lfilter([1], [1, -memory], white(20_001))
    is_blank = abs(np.arange(20_001) % 100 - 50) < 16
    found = trace.bridged(times, np.where(is_blank, NAN, truth), np.zeros(20_000, dtype=bool))
    missed = 0.5 * (found.values - truth)[:-1].reshape(-1, 100).sum(axis=1)
    assert 0.08 < np.mean(missed**2) / found.sum_variance.reshape(-1, 100).sum(axis=1).mean() < 1
    assert 0.4 < np.mean((found.values - truth)[is_blank] ** 2) / found.value_variance[is_blank].mean() < 1


def test_each_hold_adds_up_to_the_square_of_its_step_times_its_length():
    lengths = np.array([1.0, 2, 1, 1, 3, 1, 2, 2])
    moves = trace.held_moves(lengths, np.array([5.0, 5, 5, 7, 0, 0, 3, 3, 3]))
    assert moves[:3].tolist() == [16, 32, 16]  # held for 4, and then a step of 2
    assert moves[3:6].tolist() == [0, 0, 0]  # neither a single reading nor a stop is a hold
    assert moves[6:].sum() == (3 * 4) ** 2  # the last has no step yet, and takes the usual one
    assert not trace.held_moves(lengths[:2], np.array([1.0, 2, 4])).any()
