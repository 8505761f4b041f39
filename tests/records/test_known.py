"""What people at the plant know: in a model file, in the summary's advice, and as a stream's command."""

import json
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, split

import lddr
from lddr.live.orders import parse_order
from lddr.model.loading import parse_model
from lddr.model.plant import Known

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
STAMPS = pd.date_range("2025-06-01", periods=300, freq="h", name="time")
TRUTH = pd.DataFrame({"f2": 6 + np.sin(np.arange(300) / 9), "f3": 4.0}, STAMPS).eval("f1 = f2 + f3")
OUT = '\n[[known]]\nwhat = "out"\nwhere = "f1"\nfrom = 2025-06-05T00:00:00\nuntil = 2025-06-08T00:00:00\n'


def model(more="", **variables):
    return parse_model('time_unit = "h"\n' + split(**variables).text + more)


@pytest.mark.parametrize("sampling", ["instant", "total"])
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_meter_that_was_out_moves_no_total_and_raises_no_fault(sampling, zone):
    data = noisy(TRUTH, 0.1)
    data.loc["2025-06-05":"2025-06-07", "f1"] *= 0.3
    data = data.assign(f1=data["f1"].cumsum() + 900 if sampling == "total" else data["f1"]).tz_localize(zone)
    informed = model(OUT, f1=f'sigma = 0.1, sampling = "{sampling}"')
    result = lddr.reconcile(informed, data)
    assert result.faults == []
    assert result.readings["f1"].isna().sum() == 72 + 2 * (sampling == "total")
    assert result.totals().estimates["f1"].item() == pytest.approx(np.trapezoid(TRUTH["f1"]), rel=2e-3)
    stream = lddr.Reconciler(informed)
    rows = [stream.update(time, row).estimates for time, row in data.iterrows()]
    np.testing.assert_allclose(pd.DataFrame(rows), result.estimates)
    assert (lddr.reconcile(informed, data, smooth=True).estimates["f1"].to_numpy() > 8).all()


def test_a_time_of_another_kind_is_refused():
    with pytest.raises(lddr.DataError, match=r"known: The time 2025-06-05.* Use one kind"):
        lddr.reconcile(model(OUT), TRUTH.reset_index(drop=True))


def test_the_summary_prints_lines_that_a_model_file_takes(cli, tmp_path):
    noisy(TRUTH, 0.1).assign(f3=lambda data: data["f3"] - (STAMPS >= "2025-06-07")).to_csv(tmp_path / "data.csv")
    (tmp_path / "model.toml").write_text(model().text)
    output = cli("reconcile", tmp_path / "model.toml", tmp_path / "data.csv")[1]
    assert "look for a leak at split" in " ".join(output.split())
    lines = output[output.index("[[known]]") : output.index("Nothing was written")]
    (known,) = model("\n" + lines).known
    assert abs(known.start - datetime(2025, 6, 7)) <= pd.Timedelta(hours=2)
    assert (known.what, known.where) == ("leak", "split")
    assert '# or what = "bias", where = "f3"' in lines


@pytest.mark.parametrize(
    ("text", "known"),
    [
        ("known leak mp", Known("leak", "mp")),
        (
            "known out FT 101 from 2025-06-18 06:00 until 2025-06-19",
            Known("out", "FT 101", datetime(2025, 6, 18, 6), datetime(2025, 6, 19)),
        ),
        ('{"known": {"what": "recalibrated", "where": "f1", "from": 12}}', Known("recalibrated", "f1", 12.0)),
    ],
)
def test_commands_are_read(text, known):
    assert parse_order(text.encode()).subject == known


@pytest.mark.parametrize(
    "text", ["known drip mp", "known leak mp from soon", "known recalibrated f1", '{"known": [1]}']
)
def test_wrong_commands_are_refused(text):
    with pytest.raises(lddr.OptionError):
        parse_order(text.encode())


def test_a_stream_takes_it_as_a_command_and_keeps_it_in_its_checkpoint(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.toml").write_text(model().text)
    data = noisy(TRUTH, 0.1)
    data.loc["2025-06-05":"2025-06-07", "f1"] = 3.0
    arguments = ["--checkpoint", "state", "--commands", "orders", "-o", "out.csv", "--events", "events.jsonl"]
    for rows in (slice(40), slice(40, 60), slice(60, 300)):
        data.iloc[rows].to_csv("rows.csv")
        with (tmp_path / "rows.csv").open() as lines:
            monkeypatch.setattr("sys.stdin", lines)
            assert cli("stream", "model.toml", *arguments)[0] == 0
        (tmp_path / "orders").write_text("known out f1 from 2025-06-05 until 2025-06-08\n")
    events = [json.loads(line) for line in (tmp_path / "events.jsonl").read_text().splitlines()]
    assert [(event["event"], event["location"]) for event in events] == [("known", "f1")]
    assert (pd.read_csv("out.csv")["f1"] - TRUTH["f1"].to_numpy()).abs().max() < 0.6


def test_a_known_leak_turns_an_unaccounted_gap_into_a_loss():
    data = noisy(TRUTH, 0.1).assign(f1=lambda data: data["f1"] + 0.25 * (STAMPS > "2025-06-07"))
    known = '\n[[known]]\nwhat = "leak"\nwhere = "split"\nfrom = 2025-06-07T00:00:00\n'
    before, after = (lddr.reconcile(model(more), data).totals() for more in ("", known))
    assert before.unaccounted["split"].item() == pytest.approx(0.25 * 155, rel=0.2)
    assert (after.losses["split"].item(), after.unaccounted["split"].item()) == pytest.approx((0.25 * 155, 0), abs=5)
