import numpy as np
import pytest

import lddr
from lddr.model.loading import parse_model
from lddr.systems import cstr, jcstr, separator
from lddr.systems.scenario import run


def test_the_cstr_rests_near_its_published_steady_state():
    _, values = cstr.truth("steady")
    np.testing.assert_allclose(values, np.tile([0.1531, 4.6091, 6.5, 3.5], (100, 1)), rtol=5e-3)
    assert np.ptp(values, axis=0).max() < 1e-6


def test_a_step_shows_in_the_input_at_once_and_in_the_states_a_row_later():
    times, values = cstr.truth("two-steps")
    assert times[[30, 70]].tolist() == [60, 140]
    assert values[[29, 30, 69, 70], 2].tolist() == [6.5, 7.5, 7.5, 4.5]
    assert abs(values[30, 0] - values[0, 0]) < 1e-6 < 0.005 < values[31, 0] - values[0, 0]


def test_the_jacketed_tank_fills_by_its_flows_less_a_leak():
    times, values = jcstr.truth("step", leaks=[("volume", 0.02, 1005.0)])
    filled = 100 + 0.05 * np.maximum(times - 500, 0) - 0.02 * np.maximum(times - 1005, 0)
    np.testing.assert_allclose(values[:, 0], filled, rtol=1e-8)


def test_a_leak_that_empties_the_tank_is_refused():
    with pytest.raises(lddr.OptionError, match=r"leak at volume.*time 99\b"):
        jcstr.truth("step", leaks=[("volume", 1.0, 0.0)])


def test_the_separator_rests_at_its_published_point():
    _, values = separator.truth("steady")
    np.testing.assert_allclose(values[-1], lddr.load_model("separator").column("nominal"), rtol=1e-5)


@pytest.mark.parametrize("loop", range(5))
def test_each_loop_has_its_published_rise_time(loop):
    times, values = run("separator", separator.closed_loop(0.02 * np.eye(5)[loop], 520), None, ())
    covered = (values[:, loop] / separator.SET_POINTS[loop] - 1) / 0.02
    assert np.interp(50 + separator.RISE_TIMES[loop], times, covered) == pytest.approx(0.632, abs=0.02)


def test_gao_has_his_own_sigmas_and_a_tenth_of_outliers():
    model = parse_model(cstr.model_text("gao"))
    np.testing.assert_allclose(model.column("sigma"), 0.05 * model.column("nominal"))
    errors = cstr.outliers("gao", (300, 4), np.random.default_rng(0))
    assert ((np.abs(errors) >= 5) & (np.abs(errors) <= 10)).sum(axis=0).tolist() == [30] * 4


@pytest.mark.parametrize("plant", [cstr, jcstr, separator])
def test_a_short_run_is_the_start_of_the_long_one(plant):
    whole = plant.truth(plant.SCENARIOS[0])[1]
    for rows in (1, 60):
        np.testing.assert_allclose(plant.truth(plant.SCENARIOS[0], rows)[1], whole[:rows], rtol=1e-7)
        assert not plant.outliers(plant.SCENARIOS[0], (rows, 3), np.random.default_rng(0)).any()
