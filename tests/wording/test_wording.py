import math
from dataclasses import replace

import pandas as pd
import pytest
from small_plants import plant, split, tank

from lddr import load_model
from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import duration, moment, number, with_margin
from lddr.wording.faults import advice, amount, describe, recurrence, size

TANKS = load_model("four-tank")


def leak(location="tank", start=0, end=None, size=2.0, **fields):
    return Fault("leak", location, start, start, end, size, 0.1, **fields)


def metered(equation, flow_unit="m3/h", top=""):
    units = {"h": 'unit = "m"', "fin": f'unit = "{flow_unit}"', "fout": f'unit = "{flow_unit}"'}
    return plant(units, {"tank": equation}, top)


def test_a_leak_has_its_place_size_start_amount_and_alternatives():
    fault = Fault("leak", "tank1", 15, 30, None, 0.2034, 0.0102, (("bias", "q1"),))
    assert describe(fault, TANKS, now=615) == (
        "Possible leak at tank1: losing 0.203 ± 0.020 cm3/s since t = 15 s, about 120 cm3 lost so far; "
        "a bias in q1 would explain the data about as well."
    )
    assert advice(fault, TANKS).endswith("If nothing is wrong there, check q1.")


def test_an_ended_bias_names_the_tag_and_the_direction():
    model = split(f1='unit = "t/h", tag = "FT 101"')
    start, end = (pd.Timestamp(text, tz="Europe/Berlin") for text in ("2025-10-26 01:00", "2025-10-26 04:00"))
    assert describe(Fault("bias", "f1", start, start, end, -1.5, 0.1), model) == (
        "Bias in f1 (FT 101): reading 1.50 ± 0.20 t/h too low from 2025-10-26 01:00 CEST to 2025-10-26 04:00 CET, "
        "about 6 t undercounted in all."  # four hours, since the clocks went back
    )


@pytest.mark.parametrize(
    ("fault", "sentence"),
    [
        (Fault("stuck", "h", 5.5, 9), "Stuck reading of h: frozen since t = 5.5 s."),
        (Fault("bias", "h", 5, 9), "Bias in h: reading wrong since t = 5 s."),
        (
            Fault("imbalance", "tank", 5, 9),
            "Unexplained imbalance at tank: the readings do not add up since t = 5 s.",
        ),
        (leak(size=-2.0), "Unmetered gain at tank: gaining 2.00 ± 0.20 since t = 0 s."),
    ],
)
def test_what_is_unknown_is_left_out(fault, sentence):
    assert describe(fault, tank()) == sentence


@pytest.mark.parametrize(
    ("model", "sized", "lost"),
    [
        (metered("3600 * 5 * d(h) = fin - fout"), "2.00 ± 0.20 m3/h", "about 1 m3 lost"),
        (metered("5 * d(h) = fin - fout", top='time_unit = "h"'), "2.00 ± 0.20 m3/h", "about 3,600 m3 lost"),
        (metered("d(h) = (fin - fout) / 10", "L/s"), "20.0 ± 2.0 L/s", "about 36,000 L lost"),
        (metered("d(h) = 4 * fin - fout", "m3/15min"), "2.00 ± 0.20 m3/15min", "about 4 m3 lost"),
        (metered("fin = fout + h", "gpm"), "2.00 ± 0.20 gpm", "about 60 gal lost"),
        (metered("d(h) = (fin - sqrt(h) * fout) / 10", "L/s"), "20.0 ± 2.0 L/s", "about 36,000 L lost"),
        (metered("d(h) = fin * fout"), "2.00 ± 0.20 m/s", "about 3,600 m lost"),
        (tank(), "2.00 ± 0.20", "the equivalent of 1,800 in h lost"),
        (plant({"a": "", "b": ""}, {"tank": "a = b"}), "2.00 ± 0.20", ""),
    ],
)
def test_a_leak_is_told_in_the_units_of_its_balances_flows(model, sized, lost):
    assert (size(leak(), model), amount(leak(), model, now=1800)) == (sized, lost)


def test_a_size_within_its_own_margin_is_not_added_up():
    assert amount(leak(size=0.15), metered("d(h) = fin - fout"), now=1e6) == ""


def test_many_alternatives_are_cut_short():
    fault = leak("tank1", alternatives=tuple(("bias", name) for name in TANKS.names))
    assert "a bias in h4 or one of 10 other faults would" in describe(fault, TANKS)


def test_numbers_keep_the_digits_that_mean_something():
    assert [number(x) for x in (0.0, 1234567.0, 0.012345, 100.0, 2e-9)] == ["0", "1,230,000", "0.0123", "100", "2e-09"]
    assert with_margin(50000.123, 0.02) == "50,000.12 ± 0.04"
    assert with_margin(12345.0, 300.0) == "12,300 ± 600"
    assert with_margin(2.034e-9, 1e-10) == "2.03e-09 ± 2e-10"
    assert with_margin(2.0, math.nan) == with_margin(2.0, 0.0) == "2"
    assert [duration(s) for s in (45, 600, 9000, 864000)] == ["45 s", "10 min", "2.5 h", "10 days"]
    assert moment(pd.Timedelta(minutes=74, seconds=1.6), TANKS) == "t = 1:14:01.600"


def test_a_sum_and_the_odds_are_told_as_the_method_gives_them():
    fault = leak("tank1", alternatives=(("bias", "q1"),), amount=122.04, amount_std=6.1, chances=(0.9, 0.1))
    assert describe(fault, TANKS, now=1e6).endswith(
        "122 ± 12 cm3 lost so far; it has 90% of the odds, or else it is a bias in q1 (10%)."
    )
    assert amount(replace(fault, amount_std=70.0), TANKS, now=1e6) == ""


@pytest.mark.parametrize(
    ("gain", "standing", "words"),
    [
        (0.166, True, "16.6% too high (3.00 ± 0.20), beyond its accuracy of 5%, since"),
        (-0.092, False, "9.2% too low ("),
        (999.0, False, "1,000 times too high"),
        (-0.999, False, "1,000 times too low"),
    ],
)
def test_a_gain_keeps_its_tenths_and_a_standing_one_is_held_against_the_accuracy(gain, standing, words):
    fault = Fault("bias", "f1", 0, 9, None, math.copysign(3, gain), 0.1, gain=gain, standing=standing)
    assert words in describe(fault, split(f1='accuracy = "5%"'))


@pytest.mark.parametrize("route", ["on(side == 1)", "(1 - on(side == 1))"])
def test_a_routed_flow_lends_its_unit_at_its_full_size(route):
    flows = dict.fromkeys(["fin", "fout"], 'unit = "t/h"') | {"h": "", "side": "sigma = 0"}
    assert size(leak(), plant(flows, {"tank": f"9 * d(h) = (fin - fout) * {route}"})) == "2.00 ± 0.20 t/h"


def test_a_leak_that_returns_tells_what_its_other_times_lost():
    others = [leak("tank1", 0, 60, amount=3.0), leak("tank1", 100, 190, amount=1.5)]
    assert recurrence(others, TANKS, 500) == "It happened 2 more times, for 2.5 min in all, with 4.5 cm3 lost"
