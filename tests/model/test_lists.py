"""`[lists]`: one key for many entries."""

import tomllib

import pytest

import lddr
from lddr.model.loading import parse_model
from lddr.tools.model_text import with_values

FARM = """
[lists]
i = [1, 2, 3]
side = ["in", "out"]
[variables]
"h{i}" = { sigma = 0.01, tag = "LT 10{i}" }
"{side}{i}" = { accuracy = ["{i}%", 0.1] }
[parameters]
"A{i}" = 12.5  # m2
[balances]
"tank{i}" = "A{i} * d(h{i}) = in{i} - out{i}"
"""


def test_a_listed_model_equals_the_one_that_is_typed_out():
    lines = ["[variables]", *(f'h{i} = {{ sigma = 0.01, tag = "LT 10{i}" }}' for i in "123")]
    lines += [f'{side}{i} = {{ accuracy = ["{i}%", 0.1] }}' for side in ("in", "out") for i in "123"]
    lines += ["[parameters]", *(f"A{i} = 12.5" for i in "123"), "[balances]"]
    lines += [f'tank{i} = "A{i} * d(h{i}) = in{i} - out{i}"' for i in "123"]
    listed, typed = parse_model(FARM), parse_model("\n".join(lines))
    assert (listed.variables, listed.parameters, listed.balances) == (typed.variables, typed.parameters, typed.balances)
    assert listed.text == FARM


def test_check_prints_a_file_that_has_no_lists_and_means_the_same(cli, tmp_path):
    (path := tmp_path / "farm.toml").write_text(FARM)
    code, out, _ = cli("check", path, "--written-out")
    assert code == 0 and "lists" not in tomllib.loads(out)
    assert (parse_model(out).variables, parse_model(out).balances) == (
        parse_model(FARM).variables,
        parse_model(FARM).balances,
    )


def test_a_fitted_parameter_leaves_its_list_and_the_others_keep_their_value():
    fitted = parse_model(with_values(FARM, {"A2": 13.0}, {"A2": ""}))
    assert fitted.parameters == {"A1": 12.5, "A2": 13.0, "A3": 12.5}


def test_braces_stay_text_in_a_file_with_no_lists():
    assert parse_model('[variables]\na = { tag = "{i}" }').variables[0].tag == "{i}"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"A{i}" = 12.5', "A1 = 12.5\nA3 = 1", r'balances."tank{i}" \(i = 2\): \'A2\' is not declared'),
        ("sigma = 0.01", "sigm = 0.01", r'variables."h{i}".sigm \(i = 1, and 2 more\): unknown key'),
        ('"{i}%"', '"-{i}%"', r'variables."{side}{i}" \(side = in, i = 1, and 5 more\): accuracy cannot be neg'),
        ("A{i} * d", "A{i} / ({i} - 3) * d", r'balances."tank{i}" \(i = 3\): it divides by zero'),
        ('"{side}{i}"', '"{sides}{i}"', r"there is no list 'sides'. Did you mean 'side'"),
        ('"tank{i}"', "tank", r'balances."tank": its text has {i}, but its key has not'),
        ("[parameters]", "h2 = {}\n[parameters]", r'variables."h2": h2 is already written as "h{i}"'),
        ("[1, 2, 3]", "[1, 2, 1]", "lists.i: an item stands twice"),
        ("[1, 2, 3]", "[]", "lists.i: should be a list of whole numbers or of names"),
        ("[1, 2, 3]", "[1.5]", "lists.i: should be a list of whole numbers or of names"),
    ],
)
def test_a_mistake_is_told_under_its_key_as_written(old, new, message):
    with pytest.raises(lddr.ModelError, match=message):
        parse_model(FARM.replace(old, new))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('"x{a}_{b}_{c}" = {}', "over 100,000 variables"),
        (f'"x{{a}}" = {{ unit = "{"{a}" * 20_000}" }}', "exceeds 16 MB"),
    ],
    ids=["entries", "characters"],
)
def test_lists_that_stand_for_too_much_are_refused_without_being_written_out(entry, message, monkeypatch):
    monkeypatch.delattr("lddr.model.lists._filled")
    lists = "".join(f"{name} = {list(range(1000))}\n" for name in "abc")
    with pytest.raises(lddr.ModelError, match=message):
        parse_model(f"[lists]\n{lists}[variables]\n{entry}")
