"""Steam and water, against the formulation's own check values and a second library."""

import warnings

import numpy as np
import pytest
import seuif97
from small_plants import noisy, plant, table

import lddr
from lddr.dynamics.evaluator import evaluate, make_evaluator
from lddr.dynamics.symbols import Symbols
from lddr.model.expression import ARRAY_FUNCTIONS, FUNCTIONS
from lddr.model.loading import parse_model

DENSITY, ENTHALPY, HEAT_CAPACITY = 2, 4, 8  # as seuif97 numbers them


@pytest.mark.parametrize(
    ("megapascals", "kelvins", "volume", "enthalpy"),
    [  # IAPWS R7-97(2012), tables 5, 15, 33 and 42
        (3, 300, 0.100215168e-2, 0.115331273e3),
        (80, 300, 0.971180894e-3, 0.184142828e3),
        (0.0035, 700, 0.923015898e2, 0.333568375e4),
        (30, 700, 0.542946619e-2, 0.263149474e4),
        (25.5837018, 650, 1 / 500, 0.186343019e4),
        (0.5, 1500, 0.138455090e1, 0.521976855e4),
    ],
)
def test_the_published_check_values(megapascals, kelvins, volume, enthalpy):
    point = 10 * megapascals, kelvins - 273.15
    assert FUNCTIONS["steam_h"](*point) == pytest.approx(enthalpy, rel=1e-7)
    assert FUNCTIONS["steam_rho"](*point) == pytest.approx(1 / volume, rel=1e-7)


def test_a_second_library_agrees_everywhere():
    random = np.random.default_rng(0)
    p, t = np.exp(random.uniform(np.log(0.01), np.log(500), 2000)), random.uniform(0.1, 1000, 2000)
    for name, number in (("steam_h", ENTHALPY), ("steam_rho", DENSITY)):
        expected = [seuif97.pt(bar / 10, celsius, number) for bar, celsius in zip(p, t, strict=True)]
        assert ARRAY_FUNCTIONS[name](p, t) == pytest.approx(expected, rel=1e-5)
    p = np.geomspace(0.01, 210, 300)
    for name, quality, number in (("steam_tsat", 0, 1), ("steam_hf", 0, ENTHALPY), ("steam_hg", 1, ENTHALPY)):
        assert ARRAY_FUNCTIONS[name](p) == pytest.approx([seuif97.px(bar / 10, quality, number) for bar in p], rel=1e-5)


def test_outside_the_range_there_is_no_value():
    assert np.isnan(ARRAY_FUNCTIONS["steam_h"](np.array([np.nan, -1, 10, 2000]), np.array([100, 100, -50, 100]))).all()
    assert np.isnan(ARRAY_FUNCTIONS["steam_hg"](np.array([0, 230]))).all()


@pytest.mark.parametrize(("p", "t"), [(40, 400), (40, 100), (180, 540), (1, 900)])
def test_both_kinds_of_derivative_give_the_heat_capacity(p, t):
    model = plant(dict.fromkeys("pth", ""), {"heat": "steam_h(p, t) = h"})
    evaluator, point, residual, slopes = make_evaluator(model), np.array([p, t, 0.0]), np.zeros(1), np.zeros(3)
    evaluator.values[:] = point
    evaluate(evaluator, residual, slopes)
    by_p = (seuif97.pt(p / 10 + 1e-5, t, ENTHALPY) - seuif97.pt(p / 10 - 1e-5, t, ENTHALPY)) / 2e-4
    assert slopes == pytest.approx([by_p, seuif97.pt(p / 10, t, HEAT_CAPACITY), -1], rel=1e-5)
    assert Symbols(model).linearised(point, 0 * point, 0 * point)[1][0] == pytest.approx(slopes)


def test_any_units_serve_and_a_gauge_pressure_gets_its_atmosphere():
    text = """convert_units = true
        [variables]
        p = { unit = "psig" }
        t = { unit = "degF" }
        [results]
        h = { expression = "steam_h(p, t)", unit = "Btu/lb" }
        boiling = { expression = "steam_tsat(p)", unit = "degF" }"""
    found, megapascals = parse_model(text).result_values({"p": 100.0, "t": 500.0}), 0.689475729 + 0.101325
    assert found["h"] == pytest.approx(seuif97.pt(megapascals, 260, ENTHALPY) / 2.326, rel=1e-6)
    assert found["boiling"] == pytest.approx(seuif97.px(megapascals, 0, 1) * 1.8 + 32, rel=1e-6)


def test_without_conversion_a_gauge_pressure_is_refused():
    with pytest.raises(lddr.ModelError, match=r"takes bar absolute, but p is in barg.*p \+ 1.013"):
        plant({"p": 'unit = "barg"', "h": ""}, {"heat": "h = steam_hg(p)"})


def test_a_table_may_keep_a_name_that_a_function_has_since_taken():
    model = plant(
        dict.fromkeys("ab", ""),
        {"x": "a = steam_hg(b) + on(b)"},
        "tables.steam_hg = { x = [0, 1], y = [0, 3] }\ntables.on = { x = [0, 1], y = [0, 1] }",
    )
    assert model.residuals({"a": 0.0, "b": 2.0}, {}) == [-8.0]


def test_a_desuperheater_tells_its_unmetered_spray():
    hot, cool, water = (seuif97.pt(1.2, t, ENTHALPY) for t in (380, 250, 110))
    keys = {"steam": "sigma = 0.1", "p": "sigma = 0.02", "t1": "sigma = 0.5", "t2": "sigma = 0.5"}
    heat = "steam * (steam_h(p, t1) - steam_h(p, t2)) = spray * (steam_h(p, t2) - steam_h(p, 110))"
    model = plant(keys | {"spray": "measured = false"}, {"heat": heat})
    result = lddr.reconcile(model, noisy(table(range(200), steam=20, p=12, t1=380, t2=250), [0.1, 0.02, 0.5, 0.5]))
    errors = result.estimates["spray"] - 20 * (hot - cool) / (cool - water)
    assert errors.abs().mean() < 0.01 and (errors.abs() < 3 * result.std["spray"]).mean() > 0.95
    assert not any("saturation" in note for note in result.warnings)


@pytest.mark.parametrize(("superheat", "is_told"), [(0.5, True), (10, False)])
def test_a_point_near_saturation_is_told(superheat, is_told):
    model = parse_model('[variables]\np = { sigma = 0.02 }\nt = { sigma = 0.5 }\n[results]\nh = "steam_h(p, t)"')
    with warnings.catch_warnings(action="ignore"):
        result = lddr.reconcile(model, noisy(table(range(50), p=10, t=179.89 + superheat), [0.02, 0.5]))
    assert any("the steam at p, t is so near saturation" in n and "steam_hg" in n for n in result.warnings) == is_told
