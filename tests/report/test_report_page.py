import html
import re
import tracemalloc
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from metered_site import SITE, model_of, site
from small_plants import plant, split, table

import lddr
from lddr.api.findings import Findings
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.report.page import Report, write_report


@pytest.fixture(autouse=True)
def without_plotly(monkeypatch):
    """Its five megabytes only slow these tests down."""
    monkeypatch.setattr("plotly.offline.get_plotlyjs", lambda: "")


@pytest.fixture
def text(tmp_path):
    def of(result):
        result.report(tmp_path / "report.html")
        page = re.sub(r"<(script|style).*?</\1>", "", (tmp_path / "report.html").read_text("utf-8"), flags=re.DOTALL)
        words = " ".join(html.unescape(re.sub("<.*?>", " ", page)).split())
        assert not re.search(r"\b(nan|inf|None|NaT)\b", words)
        return words

    return of


def rows_of(result, rows):
    return replace(
        result, **{name: getattr(result, name).iloc[rows] for name in ("estimates", "std", "tests", "readings")}
    )


def test_blocks_give_the_same_page_as_the_whole(tmp_path):
    index = pd.date_range("2025-03-29", periods=30_000, freq="10s", tz="Europe/London")
    result = made_result(split(), index, [Fault("leak", "split", index[5], index[9], None, 1.0, 0.1)])
    result.readings.iloc[4000:9000, 1] = np.nan
    report = Report()
    for rows in np.split(np.arange(len(index)), [1, 2, 777, 4096, 4097, 21_001]):
        report.add(rows_of(result, rows))
    report.write(tmp_path / "blocks.html")
    write_report(result, tmp_path / "whole.html")
    assert (tmp_path / "blocks.html").read_bytes() == (tmp_path / "whole.html").read_bytes()


def test_a_report_keeps_nothing_of_its_blocks():
    report, held = Report(), []
    tracemalloc.start()
    for block in range(30):
        report.add(made_result(split(), np.arange(5000) + 5000 * block))
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[-1] - held[9] < 500_000  # one block is 700 kB


@pytest.mark.parametrize(
    ("index", "span"),
    [
        (np.arange(3) / 2, "t = 0 s to t = 1 s"),
        (pd.to_timedelta([0, 30, 90], unit="s"), "t = 0:00:00 to t = 0:01:30"),
        (pd.date_range("2025-01-01", periods=3, freq="h", unit="s"), "2025-01-01 00:00 to 2025-01-01 02:00"),
        ([date(2025, 1, 1), date(2025, 1, 2), date(2025, 1, 3)], "2025-01-01 00:00 to 2025-01-03 00:00"),
        (
            ["2025-10-26T01:00+02:00", "2025-10-26T02:30+02:00", "2025-10-26T02:00+01:00"],
            "to 2025-10-26 03:00 UTC+02:00",
        ),
        (pd.Index([1, 2.5, 4], dtype=object), "t = 1 s to t = 4 s"),
    ],
)
def test_every_kind_of_index_that_can_be_reconciled_can_be_reported(text, index, span):
    data = pd.DataFrame({"f1": [10, 15, 15], "f2": 6, "f3": 4}, index=index)
    result = lddr.reconcile(split(), data, "snapshot")
    words = text(result)
    assert span in words
    assert "1 fault needs attention" in words
    assert len(result.plot().data[0].x) == 3


def test_the_verdict_claims_no_more_than_the_tests_show_and_is_the_consoles(text):
    def verdict(result):
        lines = Findings(result.model, result.method).add(result).verdict()
        assert " ".join(lines) in text(result) and all(line in html.unescape(result._repr_html_()) for line in lines)
        return " ".join(lines)

    result = made_result(split(), range(100))
    result = replace(result, method="kalman", readings=result.readings - [0, 4, 6])
    assert verdict(result) == "No fault found."
    assert verdict(replace(result, tests=result.tests.iloc[:, :0])).startswith("Not tested for faults")
    assert verdict(replace(result, tests=result.tests * np.nan)).startswith("Not tested for faults")
    assert verdict(replace(result, untested_balances=["split"])) == "Not tested: split. A fault there could go unseen."
    result.tests.loc[99, ("nodal", "split")] = 9.0
    assert verdict(result) == "No fault found."
    result.tests.loc[60:, ("nodal", "split")] = -9.0
    assert verdict(result) == "No fault was named, but tests often fail. Check split."


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
@pytest.mark.parametrize("blank", [["f3"], ["f1", "f2", "f3"]])
def test_readings_that_nothing_checks_get_no_all_clear(text, blank):
    data = made_result(split(), range(100)).readings
    data[blank] = np.nan
    words = text(lddr.reconcile(split(), data))
    assert "The model was not tested." in words and "No fault found" not in words
    assert f"No readings came from {', '.join(blank)}." in words


def test_a_fault_that_comes_back_is_one_finding(text):
    faults = [Fault("bias", "f1", start, start, start + 2, 1.0, 0.1) for start in range(0, 3000, 10)]
    words = text(made_result(split(), range(3000), [*faults, Fault("stuck", "f2", 5, 9, acknowledged=True)]))
    assert words.count("What to do") == 2
    assert words.index("Stuck reading of f2 Active Acknowledged") < words.index("Bias in f1 Ended")
    assert words.count("It was there at the first row") == 1
    assert "It happened 299 more times, for 10 min in all" in words


def test_one_table_has_each_meters_verdict_and_the_facts_of_its_readings(text):
    names = ["good", "noisy", "spiky", "silent", "frozen", "idle", "alone"]
    result = made_result(
        plant(dict.fromkeys(names, "sigma = 0.1"), {"pipe": "good = noisy + spiky + frozen + idle"}), range(4000)
    )
    result.readings["noisy"] = 10 + 5 * (result.readings["noisy"] - 10)
    result.readings.loc[::40, "spiky"] = 20.0
    result.readings.loc[:999, "good"] = np.nan
    result.readings[["silent", "frozen", "idle"]] = np.nan, 10.0, 0.0
    result.estimates["silent"] = np.nan
    words = text(result)
    for line in (
        r"good [^%]* \S+% – 75% 0.(1|09\d) σ 0.1 0\b",
        r"noisy .{,50} 100% 0.(5|49|51) σ 0.1 ",
        r"spiky .{,50} 100% 0.1 σ 0.1 100 ",
        "silent Not checked – – 0% – σ 0.1 –",
        "frozen .{,50} 100% never changes",
        "idle .{,50} 100% always zero",
        "alone Not checked",
        "No readings came from silent.",
        "No readings, and the balances do not determine it.",
    ):
        assert re.search(line, words), line


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_sentinels_and_infinite_statistics_are_counted(text):
    result = made_result(split(), range(100))
    result.readings["f1"], result.readings.loc[3, "f2"] = 1e300, -3.4e38
    result.tests.loc[50:, ("nodal", "split")] = np.inf
    words = text(result)
    assert "split beyond the limit in 50% of rows" in words
    assert re.search(r"f2 .{,50} 100% \S+ σ 0.1 1\b", words)
    assert "split Beyond the limit ∞ 5" in text(rows_of(result, [99]))


def test_a_model_with_no_balance_and_a_file_with_notes(text):
    data = table(range(5), a=1.0)
    data.attrs = {"source": "exports/week 3.csv", "notes": ["The newest row came first."]}
    with pytest.warns(lddr.LddrWarning):
        words = text(lddr.reconcile(plant({"a": "sigma = 1"}, {}), data, "snapshot"))
    for part in ("5 rows of week 3.csv", "The newest row came first.", "Unchecked by any", "nothing to draw"):
        assert part in words


def test_a_report_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(lddr.LddrError, match="Create its folder"):
        made_result(split(), range(5)).report(tmp_path / "absent" / "report.html")
    with pytest.raises(lddr.LddrError, match="no rows"):
        Report().write(tmp_path / "report.html")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
def test_no_readings_and_no_redundancy_give_no_all_clear(text):
    data = pd.DataFrame({"f1": 10.0, "f2": 6.0, "f3": 4.0}, range(100))
    for model, readings in (split(), data * np.nan), (split(f3="measured = false"), data[["f1", "f2"]]):
        words = text(lddr.reconcile(model, readings))
        assert "No fault found" not in words and "Not tested" in words


def test_it_tells_of_the_model_then_the_faults_then_the_totals_then_the_meters(text):
    model = split(f1='sigma = 0.1, accuracy = "5%", tag = "FT 1", unit = "t/s"', f2='sigma = 0.1, unit = "t/s"')
    data = pd.DataFrame({"FT 1": 10.3, "f2": 6.0, "f3": 4.0}, range(101))
    words = text(lddr.reconcile(model, data, "snapshot")).partition("Variables Tests")[2]
    parts = [
        "No mistake was found",
        "No fault found",
        "split t 1,004 ± 19 raw 1,030",
        "f1 (FT 1) Within its accuracy +2.6 ± 1.9%",
    ]
    assert [part for part in parts if part not in words] == []
    assert sorted(parts, key=words.index) == parts
    assert "FT 1 10 t/s" in words  # in the flowsheet


def test_no_all_clear_is_given_while_a_balance_is_wrong_or_untested(text):
    result = made_result(split(), range(100))
    wrong = text(replace(result, model_findings=[ModelFinding("split", "sign", "f3", -1.0)]))
    assert "The model does not fit the readings at 1 balance." in wrong
    assert "split closes if the sign of f3 is reversed" in wrong
    assert "No fault found" not in wrong + text(replace(result, untested_balances=["split"]))


def test_a_method_that_names_no_fault_gives_no_all_clear_over_a_booked_loss(text):
    result = replace(lddr.reconcile(model_of(SITE), site(days=3, leak=8.0)[1]), faults=[])
    findings = Findings(result.model, result.method, statement=result._totaliser(None, None).statement()).add(result)
    assert findings.verdict() == ["No fault was named, but the totals do not fit at tank."]
    assert findings.verdict()[0] in text(result)


@pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
def test_a_switch_that_is_sent_on_change_is_no_meter_and_misses_no_readings(text):
    variables = dict.fromkeys("abc", "sigma = 0.1") | {"side": 'sigma = 0, sampling = "held"'}
    data = made_result(split(), range(60)).readings.set_axis([*"abc"], axis=1).assign(side=[1.0] + [np.nan] * 59)
    result = lddr.reconcile(plant(variables, {"tee": "a = b * on(side == 1) + c * on(side == 2)"}), data, "snapshot")
    assert not Findings(result.model, result.method).add(result).missing
    assert " side " not in text(result).partition("Far off counts")[2].partition("Evidence")[0]
