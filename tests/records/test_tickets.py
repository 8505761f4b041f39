"""Tickets beside a historian's rows: in Python, on the command line and in a fleet."""

import numpy as np
import pandas as pd
import pytest

import lddr
from lddr.model.loading import parse_model
from lddr.model.tickets import Book
from lddr.signals.ticket_errors import TicketErrors

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
DEPOT = """time_unit = "h"
[variables]
stock = { unit = "t", sigma = 0.02, accuracy = "0.1%" }
used = { unit = "t/h", sigma = 0.01, accuracy = "0.2%", sampling = "mean" }
[tickets]
loads = { amount = "tonnes", unit = "t", sigma = 0.03, accuracy = "0.2%", by = "supplier", timing = TIMING }
[balances]
silo = "d(stock) = loads(silo == 1) - used"
"""
HOUR = pd.Timedelta(hours=1)


def depot(timing=0.05):
    return parse_model(DEPOT.replace("TIMING", str(timing)))


def month(seed=0, days=20):
    """Hourly rows, and the true tickets of three suppliers."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days + 1.0)
    start = np.sort(rng.uniform(1, hours[-1] - 30, 3 * days)).round(1)
    tonnes, used = rng.uniform(18, 26, len(start)).round(2), 2.6 + np.sin(hours / 9)
    stock = 400 + ((hours[:, None] - start) / 0.7).clip(0, 1) @ tonnes - np.r_[0, np.cumsum(used[1:])]
    first = pd.Timestamp("2025-06-01")
    rows = pd.DataFrame({"stock": stock, "used": used}, pd.Index(first + hours * HOUR, name="time"))
    begun = (first + pd.to_timedelta(start, "h")).round("s")
    tickets = pd.DataFrame({"supplier": rng.choice(list("ABC"), len(start)), "silo": 1, "start": begun})
    tickets = tickets.assign(end=begun + pd.Timedelta(minutes=42), tonnes=tonnes)
    return rows + rng.normal(size=rows.shape) * [0.02, 0.01], tickets


def test_a_supplier_who_is_always_short_is_one_fault_with_his_amount():
    rows, true = month()
    booked = true.assign(tonnes=true["tonnes"] * np.where(true["supplier"] == "B", 1.03, 1))
    result = lddr.reconcile(depot(), rows, tickets=booked.sample(frac=1, random_state=0))
    (fault,) = result.faults
    assert (fault.kind, fault.location) == ("bias", "loads_B")
    assert fault.amount == pytest.approx((booked["tonnes"] - true["tonnes"]).sum(), rel=0.1)
    totals = result.totals().estimates.iloc[0]
    for supplier, tonnes in true.groupby("supplier")["tonnes"].sum().items():
        assert totals[f"loads_{supplier}"] == pytest.approx(tonnes, rel=0.003)


def test_tickets_that_are_booked_up_to_a_day_late_are_no_leak():
    rows, true = month(1)
    late = true["end"] + np.random.default_rng(0).uniform(0, 23, len(true)) * HOUR
    result = lddr.reconcile(depot(24), rows, tickets=true.drop(columns=["start", "end"]).assign(time=late))
    totals = result.totals()
    assert result.faults == result.model_findings == []
    assert totals.estimates.filter(like="loads").sum(axis=1).item() == pytest.approx(true["tonnes"].sum(), rel=0.003)
    assert abs(totals.losses["silo"].item()) < 1


def test_repeated_and_returned_tickets_add_up():
    rows, true = month(days=4)
    halves = pd.concat([true.assign(tonnes=true["tonnes"] * share) for share in (0.75, 0.75, -0.5)])
    whole, parts = (lddr.reconcile(depot(), rows, tickets=each) for each in (true, halves))
    pd.testing.assert_frame_equal(whole.readings, parts.readings)
    assert parts.readings.filter(like="loads").sum().sum() == pytest.approx(true["tonnes"].sum())


def test_the_variance_of_a_wrong_time_is_that_of_a_simulation():
    book, edges = Book(np.array([2.0]), np.array([3.0]), np.array([20.0])), np.array([1.0, 1.9, 2.5, 3.2])
    shifts = np.random.default_rng(0).normal(0, 0.3, (20_000, 1))
    simulated = np.mean((20 * ((edges + shifts - 2).clip(0, 1) - (edges - 2).clip(0, 1))) ** 2, axis=0)
    found = TicketErrors(book, book.amount, np.zeros(1), 0.3).misplaced(edges)
    np.testing.assert_allclose(found, simulated, rtol=0.1, atol=0.01)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows, tickets = month(days=4)
    (tmp_path / "depot.toml").write_text(depot().text)
    rows.to_csv("rows.csv")
    tickets.to_csv("tickets.csv", index=False)
    return tickets


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("end", pd.Timestamp("2025-05-01"), "tickets.csv, line 5: this ticket ends before it starts"),
        ("tonnes", "n/a", "tickets.csv, line 5: its 'tonnes' is 'n/a'"),
        ("supplier", "", "tickets.csv, line 5: its 'supplier' is blank"),
        ("start", "soon", "tickets.csv, line 5: 'soon' is not a time"),
        ("silo", 2, "No balance uses 1 ticket: tickets.csv, line 5."),
    ],
)
def test_a_ticket_that_cannot_be_used_is_named_with_its_line(cli, files, column, cell, message):
    tickets = files.astype(object)
    tickets.loc[3, column] = cell
    tickets.to_csv("tickets.csv", index=False)
    code, _, errors = cli("reconcile", "depot.toml", "rows.csv", "--tickets", "tickets.csv")
    assert message in " ".join(errors.split())
    assert bool(code) == (column != "silo")


@pytest.mark.parametrize("name", ["german.csv", "tickets.xlsx", "tickets.parquet"])
def test_tickets_are_read_as_people_keep_them(files, name):
    files.to_csv("german.csv", sep=";", decimal=",", date_format="%Y/%m/%d %H:%M:%S", index=False)
    files.to_excel("tickets.xlsx", index=False)
    files.to_parquet("tickets.parquet")
    read, given = (lddr.reconcile("depot.toml", "rows.csv", tickets=each).readings for each in (name, files))
    pd.testing.assert_frame_equal(read, given)


def test_a_fleet_reads_tickets_and_runs_again_when_they_change(cli, files, tmp_path):
    job = 'model = "depot.toml"\ndata = "rows.csv"\ntickets = "tickets.csv"\ntotals = true'
    (tmp_path / "fleet.toml").write_text(f"[[jobs]]\n{job}\n")
    for tickets, status in ((files, "done"), (files, "skipped"), (files.iloc[::-1], "done")):
        tickets.to_csv("tickets.csv", index=False)
        assert cli("fleet", "fleet.toml", "--serial")[0] == 0
        assert pd.read_csv("results/jobs.csv")["status"].item() == status
    booked = pd.read_csv("results/rows/totals.csv")["loads_A"].item()
    assert booked == pytest.approx(files.query("supplier == 'A'")["tonnes"].sum(), rel=0.003)


def test_screening_takes_tickets(cli, files):
    code, output, _ = cli("screen", "rows.csv", "--model", "depot.toml", "--tickets", "tickets.csv")
    assert code == 0
    assert "loads_A" in output


def test_a_stream_and_a_job_with_no_tickets_are_refused_by_name(files):
    for job in (lambda: lddr.Reconciler("depot.toml"), lambda: lddr.reconcile("depot.toml", "rows.csv")):
        with pytest.raises(lddr.OptionError, match=r"tickets\.loads needs a table of tickets"):
            job()
