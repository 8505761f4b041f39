"""`[tickets]` and `[[known]]` in a model file."""

from datetime import datetime

import numpy as np
import pytest

import lddr
from lddr.model.loading import parse_model
from lddr.model.plant import Known
from lddr.model.tickets import Book
from lddr.signals.delay_line import Expansion
from lddr.signals.ticket_flows import ticket_flows

YARD = """time_unit = "h"
[variables]
m1 = { tag = "WT 1" }
m2 = { sampling = "composite" }
sold = { sampling = "amount" }
[tickets]
receipts = { where = "kind != 'ship'", amount = "tonnes", unit = "t", sigma = 0.03, accuracy = "0.2%", by = "kind" }
[balances]
one = "d(m1) = receipts(tank == 'r-1') - sold"
fat = "d(m2) = receipts(fat / 100, tank != 'r-1' and fat > 1)"
[results]
bought = "receipts()"
[[known]]
what = "recalibrated"
where = "WT 1"
from = 2025-06-18
[[known]]
what = "bias"
where = "receipts_B"
until = 12
"""
COLUMNS = {"kind": np.array(["A", "B", "A"]), "tank": np.array(["r-1", "r-1", "x"]), "fat": np.array([4, np.nan, 5])}
BOOK = Book(np.array([0.5, 2.0, -0.5]), np.array([2.5, 2.0, 0.5]), np.array([20.0, -3.0, 10.0]), COLUMNS, opening=-1)


def test_what_is_known_is_read_with_its_times():
    assert parse_model(YARD).known == (
        Known("recalibrated", "m1", datetime(2025, 6, 18)),
        Known("bias", "receipts_B", None, 12.0),
    )


def test_each_supplier_gets_a_variable_and_each_part_of_it_a_column():
    model = parse_model(YARD).with_tickets({"receipts": BOOK})
    assert model.names[3:] == ("receipts_A", "receipts_B") and model.variables[3].unit == "t/h"
    assert model.result_values({"receipts_A": 1.0, "receipts_B": 2.0}) == {"bought": 3.0}
    parts = model.expanded.variables[5:]
    assert [(v.delayed_from, v.gain_accuracy) for v in parts] == [(f"receipts_{s}", 0.002) for s in "ABA"]
    assert model.expanded.is_linear and {v.sampling for v in model.expanded.variables[1:]} == {"mean"}

    times, line = np.arange(4.0), Expansion(model)
    flows = ticket_flows(model, times)
    readings = np.c_[np.ones((4, 3)), flows["receipts_A"], flows["receipts_B"]]
    rows = np.vstack([line.process(times[cut], readings[cut]) for cut in (slice(2), slice(2, 4))])
    expected = [[5, 10, 10, 5], [0, 0, -3, 0], [0, 5, 10, 5], [0, 0, -3, 0], [0.25, 0.25, 0, 0]]
    assert pytest.approx(np.array(expected)) == rows[:, 3:].T


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tank == 'r-1')", "tank == 'r-1', fat > 1)", "balances.one: receipts.. takes a condition, a weight, or one"),
        ("tank == 'r-1'", "2 * tank == 'r-1'", "balances.one: text is compared with one column"),
        ("- sold", "- sold * on(m1 == 'a')", "balances.one: expected a name, a number"),
        ("kind != 'ship'", "kind", "tickets.receipts.where: expected a comparison"),
        ("sold =", "receipts =", r"tickets.receipts: the name is already in \[variables\]"),
        ('"receipts()"', '"receipts(fat)"', "results.bought: a result cannot use"),
        ('"bias"', '"leak"', "known.1: a leak is at a balance"),
        ('"bias"', '"drift"', "known.1.what: should be 'leak', 'bias'"),
        ('where = "WT 1"', 'where = "WT 2"', "known.0: 'WT 2' is not a measured variable. Did you mean 'WT 1'"),
        ("from = 2025-06-18", "", "known.0: a meter is recalibrated at one time"),
        ("from = 2025-06-18", "since = 2025-06-18", "known.0.since: unknown key.*from, until"),
        ("from = 2025-06-18", 'from = "June"', "known.0.from: should be a time"),
        ("until = 12", "until = 12\nfrom = 13", "known.1: until .* should come after from"),
        ("until = 12", "until = 12\nfrom = 2025-06-18", "known.1: write from and until alike"),
    ],
)
def test_a_mistake_is_named_with_its_key(old, new, message):
    with pytest.raises(lddr.ModelError, match=message):
        parse_model(YARD.replace(old, new))
