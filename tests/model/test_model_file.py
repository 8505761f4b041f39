"""Loading a model, and the naming of every mistake."""

import numpy as np
import pytest
from small_plants import plant, split

import lddr
from lddr.model import limits, toml_file
from lddr.model.loading import parse_model

TEXT = """
name = "Buffer tank"
[variables]
h   = { sigma = 0.02, unit = "m", tag = "LT 101 °", min = 0 }
fin = { sigma = "2%", unit = "m3/h", sampling = "mean" }
a   = {}
b   = { measured = false, nominal = 12 }
[parameters]
A = 12.5
[definitions]
fout = "both"
both = "a + b"
[balances]
tank  = "3600 * A * d(h) = fin - fout"
split = { equation = "a = 2 * b + 1", sigma = 0.1 }
"""


def test_every_key_reaches_the_model():
    model = parse_model(TEXT)
    h, fin, a, b = model.variables
    assert (h.tag, h.sigma, h.min, h.unit) == ("LT 101 °", 0.02, 0, "m")
    assert (fin.sigma, fin.relative_sigma, fin.sampling) == (None, 0.02, "mean")
    assert (a.sigma, a.measured, b.measured, b.nominal) == (None, True, False, 12)
    assert model.states == ("h",)
    np.testing.assert_array_equal(model.linear.storage.toarray(), [[45000, 0, 0, 0], [0, 0, 0, 0]])
    np.testing.assert_array_equal(model.linear.flow.toarray(), [[0, 1, -1, -1], [0, 0, 1, -2]])
    assert (list(model.linear.constant), list(model.linear.sigma)) == ([0, -1], [0, 0.1])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_as_any_editor_saves_it(tmp_path, encoding, line_end):
    (tmp_path / "m.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert lddr.load_model(tmp_path / "m.toml").text == TEXT


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sigma = 0.02", "sigam = 0.02", "variables.h.sigam: unknown key. Did you mean 'sigma'"),
        ("sigma = 0.02", "sigma = -1", "variables.h: sigma cannot be negative"),
        ("sigma = 0.02", "sigma = true", "variables.h.sigma: should be a number"),
        ("sigma = 0.02", "sigma = inf", "variables.h.sigma: should be a finite"),
        ("sigma = 0.02", f"sigma = {'9' * 400}", "variables.h.sigma: should be a finite"),
        ("sigma = 0.02", 'sigma = "2 cm"', "variables.h: .*convert_units"),
        ("sigma = 0.02", "sigma = 0,02", "not valid TOML.*line 4.*decimal point"),
        ("min = 0", "min = 5, max = 1", r"variables.h: min \(5\) should be below"),
        ("min = 0", "min = nan", "variables.h.min"),
        ('"mean"', '"average"', "variables.fin.sampling: should be 'instant'"),
        ("a   = {}", "a = 0.1", "variables.a: should be a table"),
        ("a   = {}", 'a = { tag = "fin" }', "variables.a: fin already reads"),
        ("a   = {}", 'a = {}\n"FT 1" = {}', "variables.FT 1: a name is letters"),
        ("a   = {}", "a = {}\na = {}", "line 7.*once"),
        ("A = 12.5", "A = 12.5\nh = 1", r"parameters.h: the name is already in \[variables\]"),
        ("A = 12.5", 'A = "big"', "parameters.A: 'big' is not a number"),
        ('"a + b"', '"a + fout"', "definitions.(fout|both): it depends on itself"),
        ('"a + b"', '"a / (A - 12.5)"', "definitions.both: it divides by zero"),
        ("fin - fout", "finn - fout", "balances.tank: 'finn' is not declared. Did you mean 'fin'"),
        ("d(h)", "d(A)", r"balances.tank: d\(\) takes a variable"),
        ("A * d(h)", "d(A * d(h))", r"balances.tank: d\(\) cannot have d\(\)"),
        ("3600 * A", "3600 A", "balances.tank: expected an operator.*character 6"),
        ("= fin", "== fin", 'balances.tank: a balance needs exactly one "="'),
        ("3600", "sqrt(-1)", "balances.tank: .*no real value"),
        ("a = 2 * b + 1", "A = 12.5", "balances.split: it has no variable"),
        ("a = 2 * b + 1", "a = a + 1", "balances.split: its variables cancel"),
        ("a = 2 * b + 1", "1e308 * a + 1e308 * a = b", "balances.split: a number in it is too large"),
        ("equation =", "eq =", "balances.split.equation: is missing"),
        ("[balances]", "[balance]", "balance: unknown key. Did you mean 'balances'"),
        ("name =", "time_unit =", "time_unit: 'Buffer tank' is not one of"),
        ("name =", "format = 2\nname =", "format: .*Upgrade"),
        ('"Buffer tank"', "“Buffer tank”", "line 2.*straight quotes"),
    ],
    ids=lambda text: text[:24],
)
def test_a_mistake_is_named_with_its_key(old, new, message):
    with pytest.raises(lddr.ModelError, match=f"(?s)^m.toml.*{message}"):
        parse_model(TEXT.replace(old, new, 1), "m.toml")


def test_mistakes_come_together():
    with pytest.raises(lddr.ModelError, match=r"(?s)2 mistakes.*variables.h.*balances.tank"):
        parse_model(TEXT.replace("0.02", "-1").replace("fin - ", "x - "))


def test_files_that_are_no_model(tmp_path):
    (tmp_path / "plant.toml").write_bytes(b"\x81\x8d\xff")
    for name, message in (("plant.toml", "not text"), ("plnat.toml", "Did you mean 'plant.toml'"), ("", "cannot be")):
        with pytest.raises(lddr.ModelError, match=message):
            lddr.load_model(tmp_path / name)


def test_redundant_balances_pass_and_contradictory_ones_are_named():
    variables = dict.fromkeys("abcd", "")
    assert len(plant(variables, {"x": "a = b + 0.1", "y": "b = c + 0.2", "z": "a = c + 0.3"}).balances) == 3
    with pytest.raises(lddr.ModelError, match="no values satisfy x, y, z together"):
        plant(variables, {"w": "a = 2 * d", "x": "a = b", "y": "b = c", "z": "a = c + 1"})


def correlated(*pairs):
    tables = "".join(f'\n[[correlations]]\nbetween = ["{a}", "{b}"]\nvalue = {value}' for a, b, value in pairs)
    return parse_model(split().text + tables)


def test_correlations_are_accepted_just_when_they_are_possible():
    for values in np.random.default_rng(0).uniform(-0.95, 0.95, (30, 3)).round(2):
        pairs = list(zip(["f1", "f1", "f2"], ["f2", "f3", "f3"], values, strict=True))
        matrix = np.array([[1, values[0], values[1]], [values[0], 1, values[2]], [values[1], values[2], 1]])
        if np.linalg.eigvalsh(matrix).min() > 0:
            np.testing.assert_array_equal(correlated(*pairs).correlation_matrix(), matrix)
        else:
            with pytest.raises(lddr.ModelError, match="correlations: no errors can"):
                correlated(*pairs)
    with pytest.raises(lddr.ModelError, match=r"correlations\.0\.between: 'f4' is not a measured"):
        correlated(("f1", "f4", 0.5))


def test_ten_thousand_sensors_on_one_header():
    names = [f"f{n}" for n in range(10_000)]
    model = plant(dict.fromkeys(names, ""), {"header": "f0 = " + " + ".join(names[1:])})
    assert model.linear.flow.toarray().sum() == 1 - 9_999


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name = " + "[" * 5000 + "]" * 5000, "nested too deeply"),
        ("a" + ".a" * 50_000 + " = 1", "line 1: its key is nested too deeply"),
        ("name = " + "9" * 5000, "too many digits"),
        ("#" * (limits.MAX_LINE + 1), "line 1: it is longer than"),
        (TEXT.replace("3600", "1 + " * (limits.MAX_LENGTH // 4)), "balances.tank: it is longer than"),
    ],
    ids=["arrays", "key", "digits", "line", "equation"],
)
def test_limits(text, message):
    with pytest.raises(lddr.ModelError, match=message):
        parse_model(text)


def test_limits_on_size(tmp_path, monkeypatch):
    (tmp_path / "m.toml").write_bytes(b"\n" * (limits.MAX_FILE_BYTES + 1))
    with pytest.raises(lddr.ModelError, match="16 MB at most"):
        lddr.load_model(tmp_path / "m.toml")
    sums = "".join(f's{n} = "s{n - 1} + f{n}"\n' for n in range(1, 4000))
    with pytest.raises(lddr.ModelError, match="over 5,000,000 terms"):
        plant({f"f{n}": "" for n in range(4000)}, {}, f'[definitions]\ns0 = "f0"\n{sums}')
    monkeypatch.setattr(toml_file, "MAX_ENTRIES", 3)
    with pytest.raises(lddr.ModelError, match="variables: it has over 3 entries"):
        parse_model(TEXT)
