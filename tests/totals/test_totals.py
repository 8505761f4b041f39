"""Totals against dense solves and simulated truth."""

import gc
import pickle
import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from metered_site import FLOWS, GAIN, SIGMA, SITE, model_of, site
from scipy.signal import lfilter

import lddr
from lddr.api.result import Result
from lddr.totals.totaliser import Totaliser

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")


def passed_on(model, readings):
    """The result of a method that changes nothing, so that the totals are tested apart from any."""
    model = model_of(model) if isinstance(model, str) else model
    readings = readings.reindex(columns=model.names).astype(float)
    std = 0 * readings + np.nan_to_num(model.column("sigma"), nan=0.1)
    return Result(readings, std, pd.DataFrame(), [], readings, [], model, "none")


def volumes(truth):
    return truth[FLOWS].iloc[1:].groupby(truth.index[:-1].normalize()).sum() / 4


def test_a_period_equals_a_dense_solve_of_every_row_and_standing_error():
    """On a steady plant the windows tell no more of the gains than the whole sums do, and little noise is learnt."""
    _, readings = site(days=1)
    steady = np.array([50, 50, 30, 20, 20]) * (1 + np.array([0.004, -0.02, 0.01, 0, 0.003]))
    readings[:] = steady + SIGMA * np.random.default_rng(0).standard_normal(readings.shape)
    totals = passed_on(SITE, readings).totals()
    # Independent unit errors: each flow's noise in each row, two levels' noise, five gains and an offset.
    flows, (first, last) = readings[FLOWS].to_numpy()[1:], readings["h"].iloc[[0, -1]]
    read = np.r_[flows.sum(axis=0) / 4, first, last]
    effects = np.zeros((6, 4 * 96 + 2 + 5 + 1))
    for i in range(4):
        effects[i, 96 * i : 96 * (i + 1)] = SIGMA[i] / 4 * (flows[:, i] != 0)
    effects[[4, 5], [384, 385]] = SIGMA[4]
    effects[range(6), [386, 387, 388, 389, 390, 390]] = read * GAIN[[0, 1, 2, 3, 4, 4]]
    effects[2, -1] = 24 * 0.1 / 1.96
    balances = np.array([[1, -1, 0, 0, 50, -50], [0, 1, -1, -1, 0, 0]])
    inverse = np.linalg.pinv(balances @ effects)
    expected = read - effects @ inverse @ balances @ read
    left = effects - effects @ inverse @ balances @ effects

    std = np.linalg.norm(left[:4], axis=1)
    assert (abs(totals.estimates[FLOWS].iloc[0].to_numpy() - expected[:4]) < 0.1 * std).all()
    assert [totals.opening["h"].item(), totals.closing["h"].item()] == pytest.approx(expected[4:], abs=0.01)
    assert totals.covariance().loc[FLOWS, FLOWS].to_numpy() == pytest.approx(
        (left @ left.T)[:4, :4], abs=0.03 * std.max() ** 2
    )
    assert totals.std[FLOWS].iloc[0].to_numpy() == pytest.approx(std, rel=0.02)
    assert totals.readings[FLOWS].iloc[0].to_numpy() == pytest.approx(read[:4])
    a, out = totals.estimates[["a", "out"]].iloc[0]
    ratio = np.array([0, -a / out**2, 1 / out, 0, 0, 0])
    assert totals.estimates["share"].item() == pytest.approx(a / out)
    assert totals.std["share"].item() == pytest.approx(np.linalg.norm(ratio @ left), rel=0.02)
    assert totals.estimates["users"].item() == pytest.approx(out)
    assert totals.units.tolist() == ["m3"] * 4 + ["m", "", "m3"]


def test_the_band_covers_the_truth_over_meters_drawn_from_their_accuracy():
    scores, rng = [], np.random.default_rng(1)
    for seed in range(60):
        truth, readings = site(seed=seed, gains=GAIN * rng.standard_normal(5))
        totals = passed_on(SITE, readings).totals("D")
        true = volumes(truth).assign(share=lambda v: v["a"] / v["out"])
        scores.append((totals.estimates[true.columns] - true) / totals.std[true.columns])
    assert np.sqrt(np.mean(np.square(scores), axis=(0, 1))) == pytest.approx(1, abs=0.25)


def test_every_balance_closes_and_each_period_opens_with_the_last_ones_stock():
    totals = passed_on(SITE, site(days=3, gains=GAIN)[1]).totals("50min")
    flows, stored = totals.estimates, 50 * (totals.closing["h"] - totals.opening["h"])
    assert (flows["fill"] - flows["out"] - stored).abs().max() < 1e-8
    assert (flows["out"] - flows["a"] - flows["b"]).abs().max() < 1e-8
    assert totals.opening["h"].to_numpy()[1:] == pytest.approx(totals.closing["h"].to_numpy()[:-1], abs=1e-12)
    tank = totals.balances.xs("tank", level="balance")
    assert np.c_[tank["in"] - tank["out"], tank["stock_change"]] == pytest.approx(np.c_[stored, stored])
    assert tank["in"].to_numpy() == pytest.approx(flows["fill"].clip(lower=0).to_numpy())


def test_the_calibration_applies_from_the_first_row_and_its_common_mode_stays_in_the_band():
    truth, readings = site(gains=GAIN * [0, -1.5, 1, -1, 0])
    result = lddr.reconcile(model_of(SITE), readings)
    totals = pickle.loads(pickle.dumps(result)).totals("D")
    pd.testing.assert_frame_equal(totals.table(), result.totals("D").table())
    assert (totals.estimates[FLOWS] - volumes(truth)).abs().max().max() < 2.5  # as read, 35
    together = (GAIN**-2.0).sum() ** -0.5  # all that the five data sheets say of the gains' mean
    assert (totals.std["out"] / totals.estimates["out"]).to_numpy() == pytest.approx(together, rel=0.15)
    assert totals.std["share"].max() < 0.002 * totals.estimates["share"].min()  # it cancels in a ratio


EXACT = re.sub(r'accuracy = ("[^"]*"|\[.*?\])', 'accuracy = "0.001%"', SITE)
NOON = pd.Timestamp("2026-03-03 12:00")


def test_a_leak_is_a_loss_from_its_start():
    truth, readings = site(days=3, leak=3.0)
    totals = passed_on(EXACT, readings).totals("D")
    assert totals.losses["tank"].tolist() == pytest.approx([0, 36, 72], abs=2.5)
    assert (
        totals.losses["tank"].iloc[0]
        == totals.losses["header"].abs().max()
        == totals.unaccounted.abs().max().max()
        == 0
    )
    assert ((totals.estimates[FLOWS] - volumes(truth)).abs() < 3 * totals.std[FLOWS]).all().all()
    assert not totals.balances["note"].any()


@pytest.mark.parametrize(("meter", "size"), [("out", 2.0), ("b", 1.6), ("h", 0.5)])
def test_a_confirmed_bias_is_taken_out_from_its_start(meter, size):
    truth, readings = site(days=3)
    readings.loc[NOON:, meter] += size * (truth[meter] != 0)
    # To the balance, a gauge's jump is also a sudden delivery. Only someone at the plant can tell.
    known = '[[known]]\nwhat = "bias"\nwhere = "h"\n' * (meter == "h")
    totals = passed_on(EXACT + known, readings).totals("D")
    assert (totals.estimates[FLOWS] - volumes(truth)).abs().max().max() < 2.5
    assert totals.std[FLOWS].max().max() < 2
    assert totals.closing["h"].to_numpy() == pytest.approx(truth["h"].to_numpy()[96::96], abs=0.1)
    assert totals.losses.abs().max().max() == 0


def test_a_suspect_that_is_not_confirmed_moves_no_total_and_stays_in_the_band():
    truth, readings = site(days=3)
    readings["a"] += 1.5  # from the first row, so its own reading shows no step
    result = lddr.reconcile(model_of(EXACT), readings)
    (fault,), totals = result.faults, result.totals("D")
    assert {(fault.kind, fault.location), *fault.alternatives} == {("bias", "a"), ("leak", "header")}
    assert (totals.estimates[FLOWS] - totals.readings[FLOWS]).abs().max().max() < 2.5
    assert totals.losses["header"].tolist() == totals.unaccounted["header"].tolist() == pytest.approx([-36] * 3, abs=2)
    assert abs(fault.amount) == pytest.approx(-totals.losses["header"].sum())
    assert (abs(totals.estimates["a"] - volumes(truth)["a"]) < 1.96 * totals.std["a"]).all()
    assert totals.balances["note"].xs("header", level="balance").tolist() == ["does not fit"] * 3


@pytest.mark.parametrize(("what", "where", "lost", "moved"), [("leak", "header", -36, 0), ("bias", "a", 0, -36)])
def test_what_people_know_confirms_a_suspect(what, where, lost, moved):
    _, readings = site(days=3)
    known = f'[[known]]\nwhat = "{what}"\nwhere = "{where}"\n'
    result = lddr.reconcile(model_of(EXACT + known), readings.assign(a=readings["a"] + 1.5))
    (fault,), totals = result.faults, result.totals("D")
    assert (fault.kind, fault.location, fault.alternatives) == (what, where, ())
    assert totals.losses["header"].tolist() == pytest.approx([lost] * 3, abs=2)
    assert (totals.estimates - totals.readings)["a"].tolist() == pytest.approx([moved] * 3, abs=2.5)
    assert totals.unaccounted.abs().max().max() == 0


def test_a_balance_round_the_whole_site_has_the_loss_of_its_parts():
    _, readings = site(days=3, leak=3.0)
    whole = EXACT.replace("[balances]", '[balances]\nsite = "50 * d(h) = fill - a - b"')
    losses = passed_on(whole, readings).totals("D").losses
    assert losses["site"].tolist() == losses["tank"].tolist() == pytest.approx([0, 36, 72], abs=2.5)


def test_a_balance_with_a_model_finding_is_not_imposed():
    truth, readings = (table[:-1] for table in site())  # the last row alone begins a batch, which looks like a spike
    wrong = EXACT.replace('"out = a + b"', '"out = a"')
    totals = passed_on(wrong, readings).totals("D")
    assert totals.balances["note"].xs("header", level="balance").tolist() == ["not imposed"] * 2
    assert totals.estimates["a"].tolist() == pytest.approx(totals.readings["a"].tolist(), rel=1e-3)
    assert totals.losses["header"].tolist() == pytest.approx(volumes(truth)["b"].tolist(), abs=3)


def test_gaps_are_bridged_by_the_balances_and_their_share_is_stated():
    truth, readings = site(days=3)
    readings.iloc[10:58, 3] = np.nan
    readings.iloc[97:193, 0] = np.nan
    readings.iloc[193:, [2, 3]] = np.nan
    totals = passed_on(EXACT, readings).totals("D")
    assert totals.missing[["b", "fill", "out"]].to_numpy().T.tolist() == [[0.5, 0, 1], [0, 1, 0], [0, 0, 0]]
    assert (totals.estimates[FLOWS] - volumes(truth)).iloc[:2].abs().max().max() < 2.5
    assert totals.estimates.iloc[2].isna().tolist() == [False, False, True, True, False, True, False]
    assert np.isnan(totals.readings["fill"].iloc[1])


@pytest.mark.parametrize("method", ["snapshot", "kalman"])
@pytest.mark.parametrize("dropped", [False, True])
def test_an_outage_of_the_whole_record_shows_in_the_band(method, dropped):
    truth, readings = site(days=3)
    readings.iloc[85:110] = np.nan
    totals = lddr.reconcile(model_of(EXACT), readings.dropna() if dropped else readings, method).totals("D")
    assert ((totals.estimates[FLOWS] - volumes(truth)).abs() < 3 * totals.std[FLOWS]).all().all()
    assert totals.std["b"].iloc[1] > 5 * totals.std["b"].iloc[2]
    assert totals.missing["a"].tolist() == pytest.approx([0.125, 0.135, 0], abs=0.011)


def test_a_spike_does_not_reach_the_totals():
    truth, readings = site()
    result = passed_on(EXACT, readings)
    readings.iloc[[50, 96], [2, 4]] = 1e6
    totals = replace(result, readings=readings).totals("D")
    assert (totals.estimates[FLOWS] - volumes(truth)).abs().max().max() < 2.5
    assert totals.std[FLOWS].max().max() < 2


def test_no_total_depends_on_where_the_blocks_are_cut():
    text = SITE.replace('"2%", sampling = "mean"', '"2%", sampling = "total"').replace(
        "= a + b", "= delay(a, 1) + b", 1
    )
    _, readings = site()
    readings = readings.mask(np.random.default_rng(0).random(readings.shape) < 0.2).drop(readings.index[60:80])
    result = passed_on(text, readings)
    pieces = Totaliser(result.model, "5h")
    for rows in np.split(np.arange(len(readings)), [1, 2, 3, 20, 21, 60, 61, 100]):
        pieces.add(*(table.iloc[rows] for table in (result.readings, result.estimates)))
    pd.testing.assert_frame_equal(pieces.totals().table(), result.totals("5h").table(), rtol=1e-7)


PIPE = 'time_unit = "h"\n[variables]\nx = { unit = "t/h", sigma = 1, sampling = "mean" }\ny = { measured = false }\n'
PIPE += '[balances]\npipe = "x = y"\n'


def hourly(start, hours, zone=None):
    return passed_on(PIPE, pd.DataFrame({"x": 1.0}, pd.date_range(start, periods=hours + 1, freq="h", tz=zone)[1:]))


@pytest.mark.parametrize(
    ("result", "period", "start", "first", "hours"),
    [
        (hourly("2026-03-28", 71, "Europe/Berlin"), "D", None, "2026-03-28", [24, 23, 24]),
        (hourly("2026-10-24 22:00", 25, "Europe/Berlin"), "8h", "06:00", "2026-10-24 22:00", [9, 8, 8]),
        (hourly("2026-10-25", 5, "Europe/Berlin"), "h", None, "2026-10-25", [1] * 5),
        (hourly("2026-03-01 03:00", 24), "D", "06:30", "2026-02-28 06:30", [3.5, 20.5]),
        (hourly("2026-01-31", 24 * 30), "MS", None, "2026-01-01", [24, 24 * 28, 24]),
        (hourly("2026-03-04 12:00", 24 * 7), "7D", None, "2026-03-04", [156, 12]),
        (hourly("2026-03-04", 24 * 7), "W", None, "2026-03-02", [120, 48]),
        (hourly("2026-03-31", 48), "QS", None, "2026-01-01", [24, 24]),
    ],
)
def test_periods_follow_the_local_calendar(result, period, start, first, hours):
    totals = result.totals(period, start)
    assert totals.estimates["y"].tolist() == pytest.approx(hours)
    assert totals.estimates.index[0].tz_localize(None) == pd.Timestamp(first)


def test_times_without_a_date_count_from_zero_and_a_wrong_period_is_refused():
    result = passed_on(PIPE, pd.DataFrame({"x": 2.0}, range(6, 21)))
    assert result.totals(8).estimates["x"].to_dict() == pytest.approx({0: 6, 8: 16, 16: 8})
    assert result.totals("480min").estimates.equals(result.totals(8).estimates)
    for period, message in [("MS", "needs times with a date"), ("daily", "not a period"), ("1ms", "Lengthen")]:
        with pytest.raises(lddr.OptionError, match=message):
            result.totals(period)
    with pytest.raises(lddr.DataError, match="two rows"):
        passed_on(PIPE, result.readings[:1]).totals()


def test_a_counter_gives_its_exact_rise_across_a_gap():
    counts = pd.DataFrame({"x": [0, 5, np.nan, np.nan, 50, 51.0]})
    text = PIPE.replace('"t/h"', '"t"').replace('"mean"', '"total"')
    totals = lddr.reconcile(model_of(text), counts, "snapshot").totals()
    assert (totals.estimates["x"].item(), totals.units["x"], totals.missing["x"].item()) == (pytest.approx(51), "t", 0)


def test_a_nonlinear_balance_totals_its_products_and_a_result_is_a_ratio_of_totals():
    rng = np.random.default_rng(0)
    feed = rng.uniform(50, 150, 200)
    grade, rich = feed / 50, rng.uniform(15, 25, 200)  # a rich feed comes fast, so a product of means would be low
    concentrate = 0.9 * feed * grade / rich
    tail = 0.1 * feed * grade / (feed - concentrate)
    truth = pd.DataFrame({"F": feed, "C": concentrate, "T": feed - concentrate, "f": grade, "c": rich, "t": tail})
    text = "[variables]\n" + "".join(f'{n} = {{ sigma = 0.01, accuracy = "2%", sampling = "mean" }}\n' for n in truth)
    text += '[balances]\nore = "F = C + T"\nmetal = "F * f = C * c + T * t"\n'
    text += '[results]\nrecovery = "100 * (c / f) * (C / F)"\nmade = "C * c"\n'
    totals = passed_on(text, truth).totals()
    metal = (feed * grade).sum()
    assert totals.balances[["in", "out"]].iloc[1].tolist() == pytest.approx([metal, metal])
    assert totals.estimates[["recovery", "made", "f"]].iloc[0].tolist() == pytest.approx(
        [90, 0.9 * metal, grade.mean()]
    )
    # The balances leave the recovery to the small loss in the tails, and so to that stream's meters.
    assert totals.std["recovery"].item() < 0.2
    assert totals.budget("recovery").index[0] == "t"
    assert totals.budget("recovery").sum() == pytest.approx(1)

    off = passed_on(text, truth.assign(c=rich * 1.02)).totals().balances.iloc[1]
    assert off["in"] == pytest.approx(off["out"])
    assert off["loss_raw"] == pytest.approx(-0.018 * metal, rel=0.1)


def test_an_uncertain_area_is_adjusted_and_a_suspended_balance_is_not_imposed():
    truth, readings = site(days=1, leak=0)
    truth, readings = truth[:8], readings[:8]
    text = EXACT.replace("50 * d(h)", "A * d(h)") + '[parameters]\nA = { value = 30, accuracy = "100%" }\n'
    totals = passed_on(text, readings).totals()
    assert totals.estimates["fill"].item() == pytest.approx(truth["fill"][1:].sum() / 4, abs=1)
    assert totals.budget("fill").index[0] == "fill"

    truth, readings = site()
    readings.iloc[100:120, 1] += 40
    text = EXACT.replace('"out = a + b"', '{ equation = "out = a + b", when = "out - a - b < 20" }')
    totals = passed_on(text.replace('tank = "50 * d(h) = fill - out"', ""), readings[1:]).totals("D")
    assert totals.losses["header"].tolist() == [0, 0]  # what passes while a balance is off is no loss
    assert totals.estimates["out"].tolist() == pytest.approx(totals.readings["out"].tolist(), abs=3)
    assert totals.balances["note"].tolist() == ["", "not imposed"]


def test_a_delay_leaves_what_is_in_transit_out_of_the_period():
    hours = np.arange(97.0)
    text = 'time_unit = "h"\n[variables]\nup = { sigma = 0.01 }\ndown = { sigma = 0.01 }\n'
    data = pd.DataFrame({"up": 100 + hours, "down": 94 + hours})
    totals = passed_on(text + '[balances]\nreach = "delay(up, 6) = down"', data).totals("D")
    assert totals.estimates.to_numpy() == pytest.approx(totals.readings.to_numpy(), abs=0.01)
    assert totals.losses["reach"].tolist()[1:] == [0, 0, 0]


def test_one_missing_level_at_a_boundary_costs_little_and_an_unchecked_meter_gets_no_all_clear():
    _, readings = site()
    result = passed_on(
        re.sub(r', accuracy = "[^"]*"', "", EXACT).replace("a = {", "c = { sigma = 1 }\na = {"), readings.assign(c=1.0)
    )
    blank = result.readings.copy()
    blank.iloc[[5, 96], [0, -1]] = np.nan
    totaliser = Totaliser(result.model, "D")
    totaliser.add(blank, result.estimates + 1e-3)
    statement = totaliser.statement()
    assert statement.periods.balances["stock_change_std"].max() < 0.4 * 50 * readings["h"].std()
    assert statement.meters["verdict"][["a", "c", "h"]].tolist() == ["No error seen", "Not checked", "Not checked"]


def test_memory_does_not_grow_with_the_rows():
    totaliser, held = Totaliser(model_of(SITE), "MS"), []
    rows = totaliser.recorder.chunk
    tracemalloc.start()
    for block in range(8):
        index = pd.date_range("2026", periods=rows, freq="s") + block * pd.Timedelta(seconds=rows)
        totaliser.add(*[pd.DataFrame(np.ones((rows, 5)), index)] * 2)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert abs(held[-1] - held[3]) < 500_000  # one block is 2.9 MB


def test_noise_that_wanders_widens_the_band_to_its_long_run_variance():
    """Only a balance can tell slow noise from the plant's own movement, so it takes two meters."""
    noise = lfilter([np.sqrt(1 - 0.6**2)], [1, -0.6], np.random.default_rng(0).standard_normal((2, 40_001)))
    keys = '{ sigma = 1, accuracy = "1e-6%", sampling = "mean" }'
    text = f'[variables]\nx = {keys}\ny = {keys}\n[balances]\npipe = "x = y"\n'
    totals = passed_on(text, pd.DataFrame(50 + noise.T, columns=["x", "y"])).totals()
    # Twice that of white noise. From 64 windows it is learnt to within 1 / √128, or 9%.
    assert totals.std["x"].item() == pytest.approx(np.sqrt(40_000 * 1.6 / 0.4 / 2), rel=0.27)


def test_an_exact_balance_closes_to_rounding():
    totals = passed_on(SITE, site()[1]).totals()
    assert totals.estimates["out"].item() == pytest.approx(totals.estimates[["a", "b"]].sum().sum(), rel=1e-12)


def test_a_negative_inflow_goes_out():
    text = '[variables]\na = { sigma = 1 }\nb = { sigma = 1 }\n[balances]\ntie = "a + b = 0"'
    sheet = passed_on(text, pd.DataFrame({"a": 5.0, "b": -5.2}, range(11))).totals().balances
    assert sheet[["in", "out", "in_raw", "out_raw"]].iloc[0].tolist() == pytest.approx([51, 51, 50, 52], rel=1e-5)


def test_units_change_nothing():
    _, readings = site(gains=GAIN)
    small = SITE.replace("sigma = 0.4,", "sigma = 0.4e-9,").replace("a + b", "a + 1e9 * b")
    plain, scaled = passed_on(SITE, readings), passed_on(small, readings.assign(b=readings["b"] * 1e-9))
    assert scaled.totals("D").std["out"].tolist() == pytest.approx(plain.totals("D").std["out"].tolist(), rel=1e-8)
    twice = replace(plain, model=model_of(SITE.replace("[results]", 'all = "50 * d(h) = fill - a - b"\n[results]')))
    pd.testing.assert_frame_equal(twice.totals("D").estimates, plain.totals("D").estimates)
