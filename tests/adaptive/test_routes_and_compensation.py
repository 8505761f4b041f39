"""`on()`, exact switches, `compensation` and tickets, in the rows' estimates."""

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, table, upgraded

import lddr
from lddr.methods.registry import make_engine
from lddr.model.loading import parse_model
from lddr.model.tickets import Book
from lddr.signals.delay_line import Expansion
from lddr.signals.ticket_flows import ticket_flows

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")

ROWS = np.arange(400)
FLOW, SIDE = 10 + np.sin(ROWS / 20), ROWS // 37 % 2
MEAN, SWITCH = 'sigma = 0.1, sampling = "mean"', 'sigma = 0, sampling = "mean"'
SPELLINGS = [("on(s == 1)", "on(s != 1)"), ("on(s > 0.5)", "(1 - on(s > 0.5))"), ("s", "(1 - s)")]


def two_tanks(there, back, f=MEAN):
    balances = {"t1": f"10 * d(h1) = f * {there} - 5", "t2": f"10 * d(h2) = f * {back} - 5"}
    levels = {name: 50 + np.cumsum(FLOW * share - 5) / 10 for name, share in (("h1", SIDE), ("h2", 1 - SIDE))}
    model = plant({"f": f, "h1": "sigma = 0.1", "h2": "sigma = 0.1", "s": SWITCH}, balances)
    return model, table(ROWS, f=FLOW, **levels, s=SIDE)


def junction(there, back):
    balances = {"one": f"a = f * {there}", "two": f"b = f * {back}"}
    model = plant(dict.fromkeys("fab", MEAN) | {"s": SWITCH}, balances)
    return model, table(ROWS, f=FLOW, a=FLOW * SIDE, b=FLOW * (1 - SIDE), s=SIDE)


def vanishing(there, back):
    truth = junction(there, back)[1]
    balances = {"one": f"a * {there} = f * {there}", "two": f"b * {back} = f * {back}"}
    return plant(dict.fromkeys("fab", MEAN) | {"s": SWITCH}, balances), truth


def shares(condition, **columns):
    """`columns` are (keys, readings)."""
    variables = {name: keys for name, (keys, _) in columns.items()}
    model = plant(variables | dict.fromkeys("ab", ""), {"x": f"a = b * on({condition})"})
    readings = np.column_stack(
        [values for _, values in columns.values()] + [np.ones(len(next(iter(columns.values()))[1]))] * 2
    )
    times, line = np.arange(len(readings), dtype=float), Expansion(model)
    whole = Expansion(model).process(times, readings)[:, -1]
    np.testing.assert_array_equal(whole, [line.process(times[[k]], readings[[k]])[0, -1] for k in range(len(times))])
    return whole.tolist()


def test_a_mean_selector_gives_its_share_of_the_interval():
    assert shares("s == 1", s=(SWITCH, [0, 0.25, 1, 0.5, 0.75, 0])) == [0, 0.25, 1, 0.5, 0.75, 0]
    assert shares("s == 2", s=(SWITCH, [1, 1.25, 2, 2.25, 3])) == [0, 0.25, 1, 0.75, 0]
    # From 3 to a mean of 2.2, it spent 0.4 at 1 or else 0.8 at 2.
    assert shares("s == 1", s=(SWITCH, [1, 2, 3, 2.2])) == pytest.approx([1, 0, 0, 0.2])


def test_an_instant_beside_a_mean_changes_halfway():
    assert shares("f > 1 and h < 5", f=(MEAN, [2, 2, 2, 0]), h=("", [4, 6, 4, 4])) == [1, 0.5, 0.5, 0]


def test_a_blank_leaves_a_route_open_to_doubt_unless_the_rest_decides_or_the_switch_is_held():
    found = shares("p > 0 or q > 0", p=("", [np.nan, np.nan]), q=("", [1, 0]))
    assert found[0] == 1 and np.isnan(found[1])
    assert shares("s == 2", s=('sigma = 0, sampling = "held"', [2, np.nan, 1, np.nan])) == [1, 1, 0, 0]


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS, ids=lambda pair: pair[1])
@pytest.mark.parametrize("case", [two_tanks, junction, vanishing])
def test_a_switch_is_never_estimated_and_its_flows_beat_their_meters(case, spelling, smooth):
    model, truth = case(*spelling)
    readings = noisy(truth, [0.1, 0.1, 0.1, 0])
    readings.loc[100:120, "s"] = np.nan
    result = lddr.reconcile(model, readings, smooth=smooth)
    assert list(result.estimates) == list(truth) and not result.faults
    pd.testing.assert_series_equal(result.estimates["s"], readings["s"])
    assert result.std["s"].max() == 0
    errors, std = (result.estimates - truth).drop(columns="s"), result.std.drop(columns="s")
    assert (errors**2).mean(skipna=False).max(skipna=False) ** 0.5 < 0.08
    assert (errors.abs() <= 3 * std + 1e-9).mean().min() > 0.95
    assert sum("On up to 21 rows" in note for note in result.warnings) == 1


def test_an_unmetered_flow_is_told_by_whichever_tank_it_fills():
    model, truth = two_tanks(*SPELLINGS[0], f='measured = false, sampling = "mean"')
    result = lddr.reconcile(model, noisy(truth, [0, 0.1, 0.1, 0]))
    assert (result.estimates - truth)["f"].iloc[20:].abs().mean(skipna=False) < 0.2


def test_a_routed_meter_keeps_one_gain():
    model, truth = two_tanks(*SPELLINGS[0], f=f'{MEAN}, accuracy = "3%"')
    result = lddr.reconcile(model, noisy(truth, [0.1, 0.1, 0.1, 0]).assign(f=lambda rows: 1.02 * rows["f"]))
    assert model.is_linear and not result.faults
    assert result.meters.loc["f", "gain"] == pytest.approx(0.02, abs=0.003)


def test_a_method_that_cannot_follow_a_route_says_so():
    model, truth = junction(*SPELLINGS[0])
    with pytest.raises(lddr.OptionError, match=r"'kalman' cannot honour on\(s == 1\)"):
        lddr.reconcile(model, truth, "kalman")


def test_calibrate_and_linearize_follow_the_routes():
    model, truth = two_tanks(*SPELLINGS[0])
    guessed = parse_model("parameters.A = 8\n" + model.text.replace("10 *", "A *"))
    assert lddr.calibrate(guessed, noisy(truth, [0.1, 0.1, 0.1, 0]), "A").model.parameters["A"] == pytest.approx(
        10, 0.01
    )
    with pytest.raises(lddr.OptionError, match=r"depend on on\(s == 1\). Give s"):
        lddr.linearize(model)
    assert any("open routes: on(s != 1)." in note for note in lddr.linearize(model, at={"s": 0}).notes)


PRESSURE = 10 + 2 * np.sin(ROWS / 9)
ORIFICE = table(ROWS, f=FLOW / np.sqrt(PRESSURE / 8), g=FLOW, p=PRESSURE)


def orifice(p="sigma = 0.01", g="sigma = 0.1"):
    return plant({"f": 'sigma = 0.1, compensation = "sqrt(p / 8)"', "g": g, "p": p}, {"line": "f = g"})


@pytest.mark.parametrize("method", ["adaptive", "kalman", "snapshot"])
def test_a_compensated_meter_gives_what_a_corrected_column_would(method):
    readings, model = noisy(ORIFICE, [0.1, 0.1, 0]), orifice(p="sigma = 0")
    by_hand = plant({"f": "sigma = 0.1", "g": "sigma = 0.1", "p": "sigma = 0"}, {"line": "f = g"})
    result = lddr.reconcile(model, readings, method)
    expected = lddr.reconcile(by_hand, readings.assign(f=readings["f"] * np.sqrt(PRESSURE / 8)), method)
    assert model.expanded.is_linear
    pd.testing.assert_frame_equal(result.estimates, expected.estimates)
    pd.testing.assert_frame_equal(result.readings, readings)


def test_a_pressure_within_its_accuracy_is_no_fault_of_the_meter_and_widens_what_follows_from_it():
    readings = noisy(ORIFICE, [0.1, 0.1, 0.01]).assign(p=lambda rows: 1.06 * rows["p"])
    gauge = 'sigma = 0.01, accuracy = "8%"'
    live = lddr.Reconciler(orifice(gauge))
    for time, row in readings.iterrows():
        live.update(time, row)
    assert not live.faults
    result = lddr.reconcile(orifice(gauge, "measured = false"), readings)
    assert (result.std["g"] / FLOW).iloc[50:].median() == pytest.approx(0.04 / 1.96, rel=0.15)


def test_a_blank_pressure_keeps_its_last_reading_and_one_that_makes_no_sense_is_told():
    line = Expansion(orifice())
    rows = line.process(np.arange(5.0), np.c_[[3, 3, 3, 3, 0], np.ones(5), [np.nan, 32, np.nan, -1, -1]])
    np.testing.assert_array_equal(rows[:, 0], [np.nan, 6, 6, np.nan, 0])
    assert "On up to 2 rows the compensation of f had no value" in line.compensation.notes()[0]
    assert line.compensation.slopes()["f", "p"][1] == pytest.approx(0.5 / 32)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"a": 'compensation = "b"', "b": 'compensation = "a"'}, "compensation: it depends on itself"),
        ({"a": 'compensation = "b"', "b": "measured = false"}, "a.compensation: .* but 'b' is not measured"),
        ({"a": 'compensation = "d(b)"', "b": ""}, "a.compensation: a compensation looks at one row's readings"),
        ({"a": 'compensation = "2", measured = false', "b": ""}, "it has a compensation, but no meter"),
        ({"a": 'compensation = "b + 1 / 0"', "b": ""}, "a.compensation: it divides by zero"),
    ],
)
def test_a_mistake_in_a_compensation_is_named(keys, message):
    with pytest.raises(lddr.ModelError, match=message):
        plant(keys, {"line": "a = b"})


def test_a_stream_that_is_saved_midway_gives_the_files_answer(tmp_path):
    keys = {"f": f'{MEAN}, compensation = "sqrt(p / 8)"', "a": MEAN, "b": MEAN, "p": 'sigma = 0.01, accuracy = "1%"'}
    model = plant(keys | {"s": SWITCH}, {"one": "a = f * on(s == 1)", "two": "b = f * on(s == 0)"})
    truth = table(ROWS, f=ORIFICE["f"], a=FLOW * SIDE, b=FLOW * (1 - SIDE), p=PRESSURE, s=SIDE)
    readings = noisy(truth, [0.1, 0.1, 0.1, 0.01, 0]).iloc[:120]
    readings.loc[70:80, "p"], readings.loc[74, "s"] = np.nan, 0.5
    live, steps = lddr.Reconciler(model), []
    for time, row in readings.iterrows():
        if time == 74:
            live.save(tmp_path / "state")
            live = lddr.Reconciler.load(tmp_path / "state")
        steps.append(live.update(time, row))
    result = lddr.reconcile(model, readings)
    for name in ("estimates", "std"):
        np.testing.assert_allclose([list(getattr(step, name).values()) for step in steps], getattr(result, name))
    after = upgraded(live, tmp_path / "state").update(120.0, truth.loc[120])
    assert after.estimates["a"] == pytest.approx(FLOW[120], abs=0.2)


@pytest.mark.parametrize("timing", [0.3, 3])
def test_tickets_that_are_booked_at_the_wrong_moment_do_not_move_the_level(timing):
    random, start = np.random.default_rng(0), np.arange(10, 380, 23.0)
    booked = start + random.normal(0, timing, len(start))
    top = f"tickets.trucks = {{ sigma = 0.02, timing = {timing} }}"
    model = plant({"m": "sigma = 0.05", "out": MEAN}, {"silo": "d(m) = trucks() - out"}, top)
    truth, late = (
        model.with_tickets({"trucks": Book(at, at + 2.5, 0 * at + 23, opening=-1)}) for at in (start, booked)
    )
    mass = 50 + np.cumsum(ticket_flows(truth, 1.0 * ROWS)["trucks"] - 1)
    readings = noisy(table(ROWS, m=mass, out=1), [0.05, 0.1]).assign(**ticket_flows(late, 1.0 * ROWS))
    engine = make_engine("adaptive", late, {})
    output = engine.process(1.0 * ROWS, readings.to_numpy(copy=True))
    assert not output.faults and np.std(output.estimates[:, 0] - mass) < 0.052
    assert (
        abs(output.estimates[:, 2] - ticket_flows(truth, 1.0 * ROWS)["trucks"]) <= 3 * output.std[:, 2]
    ).mean() > 0.98


@pytest.mark.parametrize("is_checked", [False, True])
def test_a_pressures_error_is_one_error_of_all_the_totals_on_its_header(is_checked):
    """The gauge reads 4% high, within its accuracy, so each meter reads 2% high."""
    flows = {name: 10 + 3 * np.sin(ROWS / pace) for name, pace in zip("abc", (20, 27, 34), strict=True)}
    keys = dict.fromkeys(flows, f'{MEAN}, accuracy = "0.5%", compensation = "sqrt(p / 8)"')
    keys |= {
        "p": 'sigma = 0.01, accuracy = "6%"',
        "all": f'{MEAN}, accuracy = "0.5%"' if is_checked else "measured = false",
    }
    raw = {name: flow / np.sqrt(PRESSURE / 8) for name, flow in flows.items()}
    readings = noisy(table(ROWS, **raw, p=1.04 * PRESSURE, all=sum(flows.values())), [0.1, 0.1, 0.1, 0.01, 0.1])
    result = lddr.reconcile(plant(keys, {"header": "all = a + b + c"}), readings)
    totals = result.totals()
    error, std = (
        totals.means["all"].iloc[0] / sum(flows.values()).mean() - 1,
        (totals.std / totals.estimates)["all"].iloc[0],
    )
    assert not result.faults
    assert error == pytest.approx(0 if is_checked else 0.02, abs=0.002)
    assert std == pytest.approx((0.005 if is_checked else 0.03) / 1.96, rel=0.1)
