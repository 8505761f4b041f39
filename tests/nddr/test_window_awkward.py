"""Small inputs with known answers, for every window method."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table, tank

import lddr

pytestmark = pytest.mark.filterwarnings("ignore:Unchecked")

TIMES = np.arange(40.0)
FILLING = table(TIMES, h=1 + 0.1 * TIMES, fin=1, fout=0.8)


@pytest.fixture(params=["nddr", "nddr-smart", "anddr", "anddr-ramp", "robust-nddr", "hybrid"])
def reconcile(request):
    return lambda model, data: lddr.reconcile(model, data, request.param)


def test_one_row(reconcile):
    result = reconcile(split(), table([0], f1=10.3, f2=6, f3=4))
    np.testing.assert_allclose(result.estimates.iloc[0], [10.2, 6.1, 4.1])
    np.testing.assert_allclose(result.std.iloc[0], 0.0816, atol=1e-4)
    np.testing.assert_allclose(result.tests["global"].iloc[0], [3, 1])


def test_redundant_balances(reconcile):
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"x": "a = b", "y": "b = c", "z": "a = c"})
    result = reconcile(model, table([0], a=10.2, b=10, c=9.8))
    np.testing.assert_allclose(result.estimates, 10)
    np.testing.assert_allclose(result.tests["global"].iloc[0], [8, 2])


def test_an_exact_sensor_is_followed_row_by_row(reconcile):
    result = reconcile(split(f1="sigma = 0"), table([0, 1, 2], f1=[10.3, 10.5, 10.1], f2=[6, 6.2, 5.8], f3=4))
    np.testing.assert_allclose(
        result.estimates, [[10.3, 6.15, 4.15], [10.5, 6.35, 4.15], [10.1, 5.95, 4.15]], atol=1e-6
    )


def test_a_silent_sensor_is_inferred_after_a_step(reconcile):
    data = table(TIMES, f1=np.where(TIMES < 22, 10, 12), f2=6, f3=np.where(TIMES < 12, 4, np.nan))
    result = reconcile(split(), data)
    assert result.estimates.notna().all(axis=None)
    np.testing.assert_allclose(result.estimates.iloc[-1], [12, 6, 6], atol=0.01)


def test_gaps(reconcile):
    times = np.array([0, 1, 2, 2.5, 10, 11, 600, 601])
    data = table(times, h=1 + 0.1 * times, fin=1, fout=0.8)
    np.testing.assert_allclose(reconcile(tank(), data).estimates, data, atol=1e-7)


def test_a_level_read_every_tenth_row(reconcile):
    data = noisy(FILLING, 0.01)
    data.loc[TIMES % 10 > 0, "h"] = np.nan
    np.testing.assert_allclose(reconcile(tank(), data).estimates["h"], FILLING["h"], atol=0.08)


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_change_nothing(reconcile, factor):
    def run(factor):
        variables = {"h": f"sigma = {0.02 * factor}, min = 0", "fin": f"sigma = {0.02 * factor}"}
        model = plant(variables, {"tank": f"d(h) = fin - {0.5 * factor**0.5} * sqrt(h)"})
        return reconcile(model, factor * noisy(table(TIMES, h=4, fin=1), 0.02)).estimates / factor

    np.testing.assert_allclose(run(factor), run(1), atol=1e-6)


def test_sigmas_far_apart(reconcile):
    model = split(f1="sigma = 1e-6", f2="sigma = 1", f3="sigma = 1e3")
    result = reconcile(model, noisy(table(TIMES, f1=10, f2=6, f3=4), [1e-6, 1, 1e3]))
    np.testing.assert_allclose(result.estimates @ [1, -1, -1], 0, atol=1e-9)
    assert ((result.std > 0) & (result.std < 2)).all(axis=None)


def test_undeterminable_variables_are_blank_and_named(reconcile):
    with pytest.warns(lddr.LddrWarning, match="Undeterminable.*f2, f3"):
        result = reconcile(split(f2="measured = false", f3="measured = false"), table([0, 1], f1=10))
    np.testing.assert_allclose(result.estimates, [[10, np.nan, np.nan]] * 2)


def test_rows_before_the_first_reading_are_blank_and_counted(reconcile):
    data = FILLING.iloc[:6].assign(h=[np.nan, np.nan, *FILLING["h"].iloc[2:6]])
    with pytest.warns(lddr.LddrWarning, match="2 of 6 windows had too few readings"):
        np.testing.assert_allclose(reconcile(tank(), data).estimates, data)


@pytest.mark.parametrize("scale", [0, 1])
def test_constant_signals_without_sigma(reconcile, scale):
    truth = scale * table(TIMES, f1=10, f2=6, f3=4)
    data = truth.copy()
    data.iloc[20, 0] = np.nan
    np.testing.assert_allclose(reconcile(split(f1="", f2="", f3=""), data).estimates, truth, atol=1e-9)


@pytest.mark.parametrize("bound", ["", ", min = 0"])
def test_a_tank_that_drains_until_its_readings_dip_below_zero(reconcile, bound):
    model = plant({"h": f"sigma = 0.05{bound}", "fin": f"sigma = 0.01{bound}"}, {"tank": "d(h) = fin - 0.5 * sqrt(h)"})
    truth = table(0.4 * TIMES, h=np.maximum(2 - 0.1 * TIMES, 0) ** 2, fin=0)
    data = noisy(truth, [0.05, 0.01])
    assert (data["h"] < 0).sum() > 5
    result = reconcile(model, data)
    assert not result.tests["solver", "failed"].any()
    np.testing.assert_allclose(result.estimates["h"][4:], truth["h"][4:], atol=0.06)
    assert not bound or (result.estimates >= 0).all(axis=None)


def test_windows_without_a_solution_are_blank_flagged_and_counted(reconcile):
    model = plant({"x": "sigma = 0.1, min = 0, max = 2", "y": "sigma = 0"}, {"square": "y = x * x"})
    data = table(TIMES, x=1.5, y=np.where(TIMES == 15, 9, 2.25))
    with pytest.warns(lddr.LddrWarning, match=r"\d+ of 40 windows did not converge") as warned:
        result = reconcile(model, data)
    failed = result.tests["solver", "failed"] == 1
    assert failed[15]
    assert any(str(warning.message).startswith(f"{failed.sum()} of") for warning in warned)
    assert pd.concat([result.estimates, result.std], axis=1)[failed].isna().all(axis=None)
    np.testing.assert_allclose(result.estimates.drop(TIMES[15:26]), [[1.5, 2.25]] * 29, atol=1e-5)


@pytest.mark.parametrize("tie", [{}, {"tie": "h2 = 2 * h1"}])
def test_two_levels_in_one_balance(reconcile, tie):
    model = plant(dict.fromkeys(["h1", "h2", "f"], "sigma = 0.1"), {"both": "d(h1) + d(h2) = f"} | tie)
    data = table(TIMES, h1=1 + 0.1 * TIMES, h2=2 + 0.2 * TIMES, f=0.3)
    np.testing.assert_allclose(reconcile(model, data).estimates, data, atol=1e-6)


def test_a_sensor_that_reads_the_mean_over_its_interval(reconcile):
    model = tank()
    model = replace(model, variables=(replace(model.variables[0], sampling="mean"), *model.variables[1:]))
    data = FILLING.assign(h=FILLING["h"] - 0.05)
    np.testing.assert_allclose(reconcile(model, data).estimates[1:], data[1:], atol=1e-7)
