import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from faulty_plants import chain, metered, record, recycle, unmetered
from small_plants import noisy, plant, split, table, tank

import lddr
from lddr.diagnosis.parity import find_checks
from lddr.model.loading import parse_model
from lddr.tools.check.meters import with_measured


def printed(check):
    return " ".join(str(check).split())


def test_each_variable_gets_its_class_and_a_repeated_balance_is_named():
    model = plant(
        metered("a b c lone", 0.1) | unmetered("rest u w"),
        {"one": "a = b", "two": "b = c", "both": "a = c", "drain": "lone = rest", "fork": "c = u + w"},
    )
    check = lddr.check(model)
    classes = ["redundant"] * 3 + ["unchecked", "observable", "undeterminable", "undeterminable"]
    assert check.variables["status"].tolist() == classes
    assert check.balances["repeats"].tolist() == [(), (), ("one", "two"), (), ()]
    assert check.meters["reveals"].to_dict() == {"rest": (("bias", "lone"), ("leak", "drain"))}
    assert check.smallest.loc["bias", "lone"].isna().all()
    assert "A meter on rest would show a bias in lone, or a leak at drain." in printed(check)


def test_no_size_is_below_that_of_a_test_of_two_means_and_slow_noise_raises_it_a_few_times_at_most():
    rows = np.array([15, 40, 300, 3000])
    std = 0.1 * np.sqrt(3 * (1 / rows + 1 / np.maximum(rows, 300)))
    sizes = lddr.check(split(), interval=2, within=2 * rows[::-1]).smallest
    assert sizes.columns.tolist() == (2 * rows).tolist()
    np.testing.assert_allclose(sizes, np.tile(sizes.iloc[0], (4, 1)), rtol=0.1)
    least = (np.sqrt(-2 * np.log(2e-5 * (rows + np.maximum(rows, 300)).clip(max=2500))) + 1.28) * std
    assert ((least < sizes) & (sizes < 6 * least)).all(axis=None)


def test_waiting_never_hurts_and_rarer_false_alarms_cost_sensitivity():
    usual, strict = (
        lddr.check(recycle(), interval=1, within=[10, 100, 260, 1e4, 1e8], false_alarm_rate=rate)
        for rate in (2e-5, 1e-9)
    )
    assert (np.diff(usual.smallest, axis=1) <= 0).all()
    assert (usual.smallest[1e4] < usual.smallest[100] / 5).drop(("bias", "h")).all()
    assert (strict.smallest[100] > 1.1 * usual.smallest[100]).all()
    assert usual.notes == ["A file's fault is named only once it has lasted 12 rows."]


def test_units_do_not_change_the_answer():
    litres = plant(
        {"h": "sigma = 10", "fin": "sigma = 6e5", "fout": "sigma = 6e5"},
        {"tank": "2000 * d(h) = fin - fout"},
        'time_unit = "min"',
    )
    scaled = lddr.check(litres, interval=0.05 / 60).smallest.to_numpy() / np.array([[1e3], [6e7], [6e7], [6e7]])
    np.testing.assert_allclose(scaled, lddr.check(tank(), interval=0.05).smallest, rtol=1e-4)


@pytest.mark.parametrize("correlation", [0.75, -0.9])
def test_noise_that_two_meters_share_cancels_in_their_difference(correlation):
    text = plant(metered("a b", 0.1), {"pipe": "a = b"}).text
    together = parse_model(f"{text}\n[[correlations]]\nbetween = ['a', 'b']\nvalue = {correlation}")
    ratios = lddr.check(together).smallest / lddr.check(parse_model(text)).smallest
    np.testing.assert_allclose(ratios, math.sqrt(1 - correlation), rtol=0.1)


def test_a_result_is_as_sure_as_its_correlated_meters_make_it():
    text = plant(metered("a b", 0.1), {}, '[results]\ngap = "a - b"').text
    model = parse_model(text + "\n[[correlations]]\nbetween = ['a', 'b']\nvalue = 0.75")
    assert lddr.check(model, at={"a": 5, "b": 3}).results.at["gap", "std"] == pytest.approx(0.1 * math.sqrt(0.5))


def test_a_poorer_accuracy_hides_larger_faults():
    def size(meters, balance="a = b"):
        model = plant(dict.fromkeys("ab", f'sigma = 0.1, nominal = 10, accuracy = "{meters}%"'), {"pipe": balance})
        return lddr.check(model, interval=1, within=3000).smallest.loc["leak", "pipe"].iloc[0]

    assert size(0.001) < 0.8 * size(1) < 0.6 * size(20)
    assert size(1, '{ equation = "a = b", accuracy = 0.5 }') > 0.5


def test_the_balance_that_repeats_others_is_the_one_that_reconcile_leaves_out():
    check = lddr.check(plant(metered("a b c d e", 0.1), {"site": "a = c + d + e", "1": "a = b + c", "2": "b = d + e"}))
    assert check.balances["repeats"].tolist() == [("1", "2"), (), ()]
    assert check.smallest.loc["leak"].iloc[:, 0].notna().tolist() == [False, True, True]


@pytest.mark.parametrize("seed", range(20))
def test_the_advised_meter_is_the_best_of_all_when_each_is_tried_on_the_whole_plant(seed):
    rng = np.random.default_rng(seed)
    ends = [(node - 1, node) for node in range(7)] + [(6, -1)] + [rng.choice(7, 2, replace=False) for _ in range(3)]
    terms = [[f"{'+' if n == to else '-'} s{i}" for i, (at, to) in enumerate(ends) if n in (at, to)] for n in range(7)]
    hidden = " ".join(f"s{i}" for i in rng.choice(len(ends), 4, replace=False))
    streams = metered(" ".join(f"s{i}" for i in range(len(ends))), 0.1) | unmetered(hidden)
    model = plant(streams, {f"n{node}": f"0 {' '.join(terms[node])} = 0" for node in range(7)})
    names = [("bias", name) for name in model.names] + [("leak", balance.name) for balance in model.balances]

    def pairs_alike(faults, meter):
        groups = find_checks(with_measured(model, [model.names.index(meter)], True)).look_alikes
        return sum(math.comb(len({names[channel] for channel in group} & set(faults)), 2) for group in groups)

    groups = lddr.check(model).look_alikes
    assert len(groups)
    for group in groups.itertuples():
        best = min(pairs_alike(group.faults, meter) for meter in hidden.split())
        assert sum(math.comb(len(part), 2) for part in group.parts) == best
        assert (group.new_meter is None) == (best == math.comb(len(group.faults), 2))
        assert group.new_meter is None or pairs_alike(group.faults, group.new_meter) == best


def test_it_says_where_no_meter_would_help_and_where_a_drain_may():
    parallel = plant(metered("a b", 0.1) | unmetered("u w"), {"fork": "a = u + w", "join": "u + w = b"})
    assert "No one added meter would tell the leaks apart." in printed(lddr.check(parallel))
    assert lddr.check("four-tank").look_alikes["drains"].tolist() == [{"q1": "h1"}, {"q2": "h2"}, {}, {}]


def test_a_sensor_checked_only_through_unmeasured_states_has_no_size():
    model = plant(metered("u y", 0.1) | unmetered("x"), {"first": "d(x) = u - x", "second": "d(y) = x - y"})
    check = lddr.check(model, interval=0.5)
    assert check.variables.at["u", "status"] == "redundant"
    assert check.smallest.isna().all().all()
    assert "no test for a bias in u or y" in printed(check)
    assert check.assessment.stability == "stable"
    assert "The interval of 0.5 s is longer" in printed(check)


def test_a_missing_sigma_or_interval_is_said_and_not_guessed():
    sensors = {"a": "", "b": 'sigma = "2%"', "c": 'sigma = "2%", nominal = 10', "d": "sigma = 0.1"}
    check = lddr.check(plant(sensors, {"first": "a + b = c", "second": "c = d"}))
    assert "No sigma for a" in check.notes[0]
    assert "no nominal value for b" in check.notes[1]
    assert check.smallest.iloc[:, 0].notna().tolist() == [False, False, True, True, False, True]
    assert check.variables.at["c", "sigma"] == pytest.approx(0.2)
    assert "No interval was given" in printed(lddr.check(tank()))
    assert "No interval was given" not in printed(lddr.check(split()))


def test_a_record_supplies_the_interval_the_noise_and_the_sensors_that_exist():
    sensors = {"a": "", "b": 'sigma = "2%"', "c": 'sigma = 0.1, tag = "FT-103"', "d": "sigma = 0.1"}
    model = plant(sensors, {"first": "a = b", "second": "b = c + d"})
    data = noisy(table(5 * np.arange(800), a=10, b=10, d=np.nan, **{"FT-130": 4}), [0.3, 0.2, 0, 0.1])
    check = lddr.check(model, data)
    assert check.interval == 5
    assert check.variables["sigma"].isna().tolist() == [False, False, True, True]
    assert math.hypot(*check.variables["sigma"].dropna()) == pytest.approx(math.hypot(0.3, 0.2), rel=0.15)
    assert "'FT-103' (Did you mean 'FT-130'?)" in check.notes[0]
    assert check.notes[1].endswith("taken as not measured: d.")
    assert check.variables["status"].tolist() == ["redundant"] * 2 + ["undeterminable"] * 2


def test_a_record_that_is_noisier_than_declared_and_faulty_says_so():
    data = noisy(table(np.arange(1500), f1=10, f2=6, f3=4), 0.4)
    data.loc[900:, "f2"] += 2
    check = lddr.check(split(), data)
    np.testing.assert_allclose(check.variables["sigma"].pow(2).sum(), 3 * 0.4**2, rtol=0.3)
    declared = split(**{name: f"sigma = 0.4, nominal = {mean}" for name, mean in data.mean().items()})
    np.testing.assert_allclose(check.smallest.iloc[:, :2], lddr.check(declared).smallest.iloc[:, :2], rtol=0.2)
    assert "agree worse" in check.notes[0]
    assert "ends with a fault" in check.notes[1]


def test_a_record_that_does_not_fit_the_model_says_so():
    f2 = 6 + 2 * np.sin(np.arange(400) / 20)
    data = noisy(table(np.arange(400), f1=f2 + 4, f2=3.6 * f2, f3=4), 0.1)
    assert "does not fit the model at split" in printed(lddr.check(split(), data))


def test_a_record_that_drifts_hides_larger_faults_and_a_smooth_one_is_named():
    data = noisy(table(np.arange(1500), f1=10, f2=6, f3=4), 0.04)
    steady = lddr.check(split(), data)
    assert "agree better than their sigmas say" in steady.notes[0]
    data["f1"] += 0.1 * np.sin(np.arange(1500) / 40)
    assert (lddr.check(split(), data).smallest[3000] > 2 * steady.smallest[3000]).all()


FARM = """time_unit = "h"
[variables]
out = { unit = "t/h", sampling = "mean", sigma = 0.2, compensation = "1 - 0.001 * (t - 15)" }
t = { unit = "degC", sigma = 0.1 }
m1 = { unit = "t", sigma = 0.1 }
m2 = { unit = "t", sigma = 0.1 }
side = { sigma = 0, sampling = "held" }
[tickets]
trucks = { amount = "tonnes", unit = "t", sigma = 0.03, accuracy = "0.2%" }
[balances]
one = "d(m1) = trucks(tank == 1) - out * on(side == 1)"
two = "d(m2) = trucks(tank == 2) - out * on(side == 2)"
"""


def test_a_model_with_routes_compensation_and_tickets_is_checked_with_or_without_data(cli, tmp_path):
    bare = lddr.check(parse_model(FARM), interval=0.5)
    assert bare.variables.at["trucks", "sigma"] == pytest.approx(0.03 / 0.5)
    assert bare.smallest.drop([("bias", "t"), ("bias", "side")]).gt(0).all(axis=None)
    assert "Never found: a bias in t. " in printed(bare)

    times, tank = np.arange(400.0), 1 + np.arange(400) // 10 % 2
    tickets = pd.DataFrame({"start": times[2::10], "end": times[4::10], "tonnes": 50.0, "tank": 3 - tank[2::10]})
    filled = 25.0 * np.isin(times % 10, [3, 4])
    levels = {f"m{k}": 100 + np.cumsum(filled * (tank != k) - 5.0 * (np.r_[0, tank[:-1]] == k)) for k in (1, 2)}
    data = noisy(table(times, out=5, t=15, **levels, side=tank), [0.2, 0.1, 0.1, 0.1, 0])
    check = lddr.check(parse_model(FARM), data, tickets=tickets)
    ratios = check.smallest.loc["leak"] / lddr.check(parse_model(FARM), interval=1).smallest.loc["leak"]
    assert ((ratios > 0.3) & (ratios < 3)).all(axis=None)
    assert "fault at" not in printed(check)

    (tmp_path / "farm.toml").write_text(FARM)
    data.to_csv(tmp_path / "data.csv")
    tickets.to_csv(tmp_path / "trucks.csv", index=False)
    code, out, _ = cli("check", tmp_path / "farm.toml", tmp_path / "data.csv", "--tickets", tmp_path / "trucks.csv")
    shown = slice(1, check.lines().index("Dynamics"))  # the rest names the model's file
    assert (code, out.splitlines()[shown]) == (0, check.lines()[shown])


def test_one_balance_of_thousands_of_meters_needs_no_table_of_pairs():
    names, count = [f"m{i}" for i in range(1600)], 1601
    model = plant(metered(" ".join(["main", *names]), 0.1), {"header": f"main = {' + '.join(names)}"})
    model = parse_model(model.text + '\n[results]\nshare = "m0 / main"')
    tracemalloc.start()
    check = lddr.check(model, interval=1, within=300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100_000 * count
    assert check.look_alikes["faults"].map(len).tolist() == [count + 1]
    few = lddr.check(split(), interval=1, within=300).smallest.iloc[0, 0]
    np.testing.assert_allclose(check.smallest, few * math.sqrt(count / 3), rtol=0.25)
    assert "[results] are assessed for up to 1,500 variables" in printed(check)


def test_a_nonlinear_plant_is_checked_as_its_tangent():
    curved = plant(metered("h fin", 0.01), {"tank": "2 * d(h) = fin - sqrt(h)"})
    straight = plant(metered("h fin", 0.01), {"tank": "2 * d(h) = fin - 1 - h / 4"})
    check = lddr.check(curved, interval=1, at={"h": 4})
    np.testing.assert_allclose(check.smallest, lddr.check(straight, interval=1, at={"h": 4, "fin": 2}).smallest, 1e-6)
    assert check.assessment.time_constants == pytest.approx([8])

    from_data = lddr.check(curved, noisy(table(np.arange(100), h=4, fin=2), 0.01))
    np.testing.assert_allclose(from_data.smallest.iloc[:, 0], check.smallest.iloc[:, 0], rtol=0.2)
    nowhere = lddr.check(curved)
    assert nowhere.smallest.isna().all().all()
    assert "need an operating point" in nowhere.notes[0]
    assert nowhere.variables["status"].tolist() == ["redundant"] * 2


def test_a_long_chain_has_one_size_all_along_and_a_short_printout():
    check = lddr.check(chain(160), interval=1)
    middle = check.smallest.loc["leak"].iloc[10:-10]
    assert (middle.max() < 1.1 * middle.min()).all()
    assert len(check.lines()) < 45 < len(check.smallest) < len(check.lines(everything=True))


def test_the_command_prints_the_check(cli, tmp_path):
    code, out, _ = cli("check", "four-tank", "--interval", 2, "--within", 600, "--false-alarm-rate", 1e-3)
    assert code == 0
    assert out == f"{lddr.check('four-tank', interval=2, within=600, false_alarm_rate=1e-3)}\n"
    assert "a false alarm in 1,000 rows" in out

    (tmp_path / "model.toml").write_text(recycle().text)
    record(recycle(), 60, 200, 0).to_csv(tmp_path / "data.csv")
    assert "a row every 60 s" in cli("check", tmp_path / "model.toml", tmp_path / "data.csv")[1]
    code, _, error = cli("check", "four-tank", tmp_path / "data.csv")
    assert (code, "readings of no sensor" in error) == (2, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *((["--interval", value], "interval is") for value in ("0", "-1", "nan", "inf")),
        (["--within", "60"], "needs the time between rows"),
        (["--interval", "10", "--within", "60"], "Allow at least 100 s"),
        (["--false-alarm-rate", "2"], "false_alarm_rate is"),
        (["--at", "h9=1"], "no variable 'h9'"),
        (["--tickets", "trucks.csv"], "is for reading DATA"),
        (["--decimal", ","], "is for reading DATA"),
    ],
)
def test_a_bad_option_is_named(cli, options, words):
    code, out, error = cli("check", "four-tank", *options)
    assert (code, out) == (2, "")
    assert words in error
