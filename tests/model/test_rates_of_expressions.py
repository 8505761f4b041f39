"""`d(expression)`."""

import numpy as np
import pytest
from small_plants import plant, table

import lddr
from lddr.model.expression import evaluate
from lddr.model.imbalance import imbalances
from lddr.model.loading import parse_model
from lddr.model.parser import parse_expression

VARIABLES = dict.fromkeys("abq", "")


@pytest.mark.parametrize(
    "expression",
    [
        "a * b / (a + k * b) - 3",
        "-a^3 * b^k * k^a + a^b",
        "sqrt(a) * exp(b) / log(a * b) + log10(b)",
        "sin(a) * cos(b) + tan(a * b) * tanh(b)",
        "abs(a - b) + min(a, b) * max(a * a, b) + min(b, a) + max(b, a)",
        "steam_rho(10 * a, 100 * b) * steam_hg(a)",
    ],
)
def test_the_rate_is_that_of_the_value_along_a_path(expression):
    model = plant(VARIABLES, {"x": f"d({expression}) = q"}, "parameters.k = 1.7")

    def value(time):
        return evaluate(parse_expression(expression), {"a": 1.3 + 0.4 * time, "b": 2.9 - 0.7 * time, "k": 1.7}, {})

    rate = model.residuals({"a": 1.3, "b": 2.9, "q": 0.0}, {"a": 0.4, "b": -0.7})[0]
    assert rate == pytest.approx((value(1e-6) - value(-1e-6)) / 2e-6, rel=1e-6)


def test_a_linear_stock_stays_linear_and_keeps_its_parameters():
    top = 'parameters = { A = 2, rho = 3 }\ndefinitions = { volume = "A * a + 5", mass = "rho * volume" }'
    model = plant(VARIABLES, {"x": "d(mass - b / 2) = q"}, top)
    assert model.states == ("a", "b") and model.linear.storage.toarray().tolist() == [[6, -0.5, 0]]
    assert model.with_parameters({"A": 4}).linear.storage[0, 0] == 12


def test_a_product_is_exact_over_any_interval():
    a, b = np.random.default_rng(0).uniform(1, 9, (2, 20))
    model = plant(VARIABLES | {"q": 'sampling = "mean"'}, {"x": "d(a * b) = q"})
    assert abs(imbalances(model, np.arange(20.0), np.c_[a, b, np.diff(a * b, prepend=0)])).max() < 1e-12


def test_definitions_that_build_on_each_other_do_not_double_at_each_step():
    chain = "".join(f'definitions.s{n + 1} = "s{n} * s{n} / 2 + 0.5"\n' for n in range(60))
    model = plant(VARIABLES, {"x": "d(s60) = q"}, f'definitions.s0 = "a"\n{chain}')
    assert model.residuals({"a": 1.0, "b": 0.0, "q": 0.0}, {"a": 0.25}) == [0.25]


def test_units_are_converted_under_d():
    text = """convert_units = true
        time_unit = "min"
        [variables]
        m = { unit = "t" }
        fat = { unit = "%" }
        q = { unit = "kg/h" }
        [balances]
        x = "d(m * fat) = q" """
    model = parse_model(text)
    assert model.residuals({"m": 50.0, "fat": 4.0, "q": 0.0}, {"m": 0.1, "fat": 0.0}) == [pytest.approx(240)]


@pytest.mark.parametrize(
    ("inside", "message"),
    [("2 * k", "has no variable in it"), ("a * on(b > 1)", "cannot have"), ("delay(a, 1)", "cannot have")],
)
def test_what_has_no_rate_is_refused(inside, message):
    with pytest.raises(lddr.ModelError, match=f"balances.x: d\\(\\) {message}"):
        plant(VARIABLES, {"x": f"d({inside}) = q"}, "parameters.k = 1")


def test_a_tank_of_fat_is_followed_between_its_samples():
    rows, random = np.arange(400), np.random.default_rng(1)
    mass, fat = 50 + 10 * np.sin(rows / 30), 4 + 0.5 * np.sin(rows / 17)
    out = 2.0
    truth = table(rows, m=mass, fat=fat, fin=np.diff(mass, prepend=mass[0]) + out, out=out)
    truth["fat_in"] = np.diff(mass * fat, prepend=mass[0] * fat[0]) + out * (fat + np.r_[fat[0], fat[:-1]]) / 2
    keys = dict.fromkeys(["fin", "out", "fat_in"], 'sigma = 0.02, sampling = "mean"')
    balances = {"mass": "d(m) = fin - out", "fat": "d(m * fat) = fat_in - out * fat"}
    model = plant({"m": "sigma = 0.05", "fat": "sigma = 0.02"} | keys, balances)
    readings = truth + random.normal(0, [0.05, 0.02, 0.02, 0.02, 0.02], truth.shape)
    readings.loc[rows % 24 > 0, "fat"] = np.nan
    result = lddr.reconcile(model, readings, "adaptive")
    errors = (result.estimates - truth)["fat"]
    assert errors.abs().mean() < 0.02 and (errors.abs() < 3 * result.std["fat"]).mean() > 0.95
    assert not result.faults
