"""The equation parser, against Python's own arithmetic and against noise."""

import math
import random

import numpy as np
import pytest
from small_plants import plant

import lddr
from lddr.model.expression import evaluate
from lddr.model.parser import parse_expression

VALUES = {"a": 1.5, "b": 0.25, "c": 3.0}
VARIABLES = dict.fromkeys(VALUES, "")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-c ** 2", -9),
        ("2 ^ c ^ 2", 512),
        ("2 ** -1", 0.5),
        ("c - a - b", 1.25),
        ("c / a / b", 8),
        ("c / a * b", 0.5),
        ("c - -a", 4.5),
        ("c − 2 × a", 0),
        ("1e-1 + .5 + 2.", 2.6),
        ("max(a, min(b, c)) + log(exp(2))", 3.5),
    ],
)
def test_precedence(text, value):
    assert evaluate(parse_expression(text), VALUES, {}) == pytest.approx(value)


def random_sum(chance, depth):
    """A linear expression's text, and its value as Python computes it."""
    if not depth:
        return chance.choice([*VALUES.items(), ("2.5", 2.5)])
    (left, x), (right, y) = random_sum(chance, depth - 1), random_sum(chance, chance.randrange(depth))
    return chance.choice(
        [
            (f"{left} + {right}", x + y),
            (f"{left} - ({right})", x - y),
            (f"-({left}) / 4 + {right}", -x / 4 + y),
            (f"({left}) * sqrt(3) - 2^3 * ({right})", x * math.sqrt(3) - 2**3 * y),
        ]
    )


def test_the_linear_form_agrees_with_arithmetic():
    chance = random.Random(0)
    for _ in range(100):
        text, value = random_sum(chance, 4)
        form = plant(VARIABLES | {"y": ""}, {"x": f"{text} = y"}).linear
        assert (form.flow @ np.array([*VALUES.values(), 0]) + form.constant)[0] == pytest.approx(value)


@pytest.mark.parametrize("text", ["a * b", "a / b", "1 / a", "sqrt(a)", "a ^ 2", "a * d(b)", "max(a, 0)"])
def test_what_is_not_linear(text):
    assert not plant(VARIABLES, {"x": f"c = {text}"}).is_linear


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os')",
        "a.real",
        "9**9**9",
        "(" * 10_000 + "a" + ")" * 10_000,
        "-" * 10_000 + "a",
        "a^" * 10_000 + "a",
    ],
    ids=lambda text: text[:12],
)
def test_code_and_depth_are_refused_by_balance(text):
    with pytest.raises(lddr.ModelError, match=r"balances\.node: "):
        plant(VARIABLES, {"node": f"c = {text}"})


@pytest.mark.parametrize("top", ["", "convert_units = true"])
def test_noise_is_loaded_or_refused(top):
    pieces = [*"abc", *"+-*/^(),", "**", "d(a)", "sqrt(", "exp(", "min(", "log(", "0", "2", "1e308", "1e-320", "é", "²"]
    chance, outcomes = random.Random(0), []
    variables = {"a": 'unit = "km"', "b": 'unit = "degC"', "c": 'unit = "m"'}
    for _ in range(1500):
        try:
            plant(variables, {"node": "c = " + " ".join(chance.choices(pieces, k=chance.randint(1, 6)))}, top)
            outcomes.append("loaded")
        except lddr.ModelError as error:
            outcomes.append("refused")
            assert "balances.node" in str(error)
    assert set(outcomes) == {"loaded", "refused"}
