"""`convert_units`, against factors from their definitions."""

import math
import random

import numpy as np
import pytest
from small_plants import plant, table

import lddr
from lddr.model.units import parse_unit

GALLON, FOOT, R = 3.785411784e-3, 0.3048, 8.314462618


def converted(units, equation, parameters="", top=""):
    variables = {name: f'unit = "{unit}"' if "=" not in unit else unit for name, unit in units.items()}
    return plant(variables, {"x": equation}, f"convert_units = true\n{top}\n[parameters]\n{parameters}")


@pytest.mark.parametrize(
    ("text", "si", "factor"),
    [
        *((text, "m^3/s", 1 / 3600) for text in ("m3/h", "m³/h", "m^3 / hr", "m**3/hour", "m3 h-1", "m³·h⁻¹")),
        ("m3/15min", "m^3/s", 1 / 900),
        ("gpm", "m^3/s", GALLON / 60),
        ("GPM", "m^3/s", GALLON / 60),
        ("MGD", "m^3/s", 1e6 * GALLON / 86400),
        ("bbl/d", "m^3/s", 42 * GALLON / 86400),
        ("cfm", "m^3/s", FOOT**3 / 60),
        ("ML/d", "m^3/s", 1000 / 86400),
        ("l/s", "m^3/s", 1e-3),
        ("t/h", "kg/s", 1000 / 3600),
        ("klb/h", "kg/s", 453.59237 / 3600),
        ("Nm3/h", "mol/s", 101325 / R / 273.15 / 3600),
        ("Sm³", "mol", 101325 / R / 288.15),
        ("scf", "mol", 101325 * FOOT**3 / R / (519.67 / 1.8)),
        ("barg", "kg/m/s^2", 1e5),
        ("mmH2O", "kg/m/s^2", 9.80665),
        ("kJ/kg K", "m^2/s^2/K", 1000),
        ("kJ/(kg °F)", "m^2/s^2/K", 1800),
        ("(m3/h)/m^0.5", "m^2.5/s", 1 / 3600),
        ("rpm", "1/s", 1 / 60),
        ("%", "pure numbers", 0.01),
    ],
)
def test_plant_spellings(text, si, factor):
    unit = parse_unit(text)
    assert (str(unit), unit.factor, unit.offset) == (si, pytest.approx(factor, rel=1e-6), 0)


@pytest.mark.parametrize(
    "text", ["ton/h", "mt", "Mbbl/d", "C", "M3/H", "buckets", "9**9**9", "m^999 km^999", "dB", "m+s"]
)
def test_doubtful_units_are_refused(text):
    with pytest.raises(lddr.ModelError, match=r"variables\.a: .* is not a unit"):
        converted({"a": text, "b": "m"}, "a = b")


def test_noise_is_a_unit_or_is_refused():
    chance, count = random.Random(0), 0
    for _ in range(1500):
        try:
            unit = parse_unit("".join(chance.choices([*"m3h/^-.( )%°C0*", "kg", "deg", "1e"], k=chance.randint(1, 6))))
        except lddr.ModelError:
            continue
        count += 1
        assert 0 < unit.factor < math.inf
    assert count > 20


def test_a_balance_is_in_the_unit_of_its_first_flow():
    units = {"h": 'unit = "cm", sigma = "5 mm"', "fin": "m3/h", "fout": "L/s"}
    model = converted(
        units, '{ equation = "A * d(h) = fin - fout", sigma = "1 L/s" }', 'A = "12.5 m2"', 'time_unit = "min"'
    )
    np.testing.assert_allclose(model.linear.storage.toarray(), [[12.5 * 0.01 * 60, 0, 0]])
    np.testing.assert_allclose(model.linear.flow.toarray(), [[0, 1, -3.6]])
    assert (model.variables[0].sigma, model.balances[0].sigma) == pytest.approx((0.5, 3.6))
    assert model.parameters == {"A": 12.5}


def test_estimates_are_in_each_variables_own_unit():
    units = {"f1": "m3/h", "f2": "L/h", "f3": "m3/d"}
    model = converted({name: f'unit = "{unit}", sigma = "0.1 m3/h"' for name, unit in units.items()}, "f1 = f2 + f3")
    result = lddr.reconcile(model, table([0], f1=10.3, f2=6000, f3=96))
    np.testing.assert_allclose(result.estimates.iloc[0], [10.2, 6100, 4.1 * 24])


def test_a_counters_unit_is_that_of_its_total():
    model = converted({"meter": 'unit = "m3", sampling = "total"', "flow": "m3/h"}, "flow = meter")
    np.testing.assert_allclose(model.linear.flow.toarray(), [[-3600, 1]])


def test_temperatures_count_from_absolute_zero():
    assert converted({"a": "°C", "b": "degF"}, "a = b").residuals({"a": 100.0, "b": 212.0}, {}) == pytest.approx([0])
    model = converted({"T": "degC", "k": "1/min"}, "k = k0 * exp(-E / T)", 'k0 = "2 1/s"\nE = "300 K"')
    assert model.residuals({"T": 26.85, "k": 120 / math.e}, {}) == pytest.approx([0], abs=1e-12)
    assert converted({"a": "°C", "b": "°C"}, "a = b + c", 'c = "5 K"').residuals({"a": 25.0, "b": 20.0}, {}) == [0]


def test_roots_powers_and_definitions():
    top = '[definitions]\ndrain = "k * sqrt(max(h, 0))"\nweir = "w * h ^ n"'
    model = converted({"h": "cm", "q": "L/s"}, "q = drain + weir", 'k = "3.6 m^2.5/h"\nw = "1 m^1.5/s"\nn = 1.5', top)
    assert model.residuals({"h": 400.0, "q": 2 + 8000.0}, {}) == pytest.approx([0], abs=1e-9)


@pytest.mark.parametrize(
    ("units", "equation", "message"),
    [
        ({"a": "m3/h", "b": "t/h"}, "a = b", r"balances.x: the left side is in m\^3/s, but the right side is in kg/s"),
        ({"a": "m", "b": "m"}, "a = b + 1", "balances.x: one term of a sum is in m, but another is in pure"),
        ({"a": "1", "b": "m"}, "a = exp(b)", r"balances.x: exp\(\) takes a pure number"),
        ({"a": "1", "b": "m"}, "b = b ^ a", "balances.x: the power of something in m"),
        ({"a": "°C", "b": "°C", "c": "°C"}, "a = b + c", "balances.x: it takes a temperature for a difference"),
        ({"a": "sigma = 1", "b": "m"}, "a = b", "variables.a: with convert_units, it needs a unit"),
        ({"a": 'unit = "m", sigma = "1 kg"', "b": "m"}, "a = b", "variables.a: its sigma is in kg"),
    ],
)
def test_wrong_dimensions_are_named(units, equation, message):
    with pytest.raises(lddr.ModelError, match=message):
        converted(units, equation)
