import base64
import html
import json
import re
import tracemalloc
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from made_results import made_result
from small_plants import plant, split, table

import lddr
from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.report.digest import Digest
from lddr.report.evidence import evidence
from lddr.report.marks import Marks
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


def test_the_verdict_claims_no_more_than_the_tests_show(text):
    result = made_result(split(), range(100))
    assert "No fault was found." in text(result)
    assert "were not tested for faults" in text(replace(result, tests=result.tests.iloc[:, :0]))
    assert "were not tested for faults" in text(replace(result, tests=result.tests * np.nan))
    assert "There are no readings." in text(replace(result, readings=result.readings * np.nan))
    assert "No fault could have been found." in text(made_result(split(f3="measured = false"), range(100)))
    result.tests.loc[99, ("nodal", "split")] = 9.0
    assert "No fault was found. The worst test is beyond its limit in 1% of the rows." in text(result)
    result.tests.loc[60:, ("nodal", "split")] = -9.0
    assert "do not fit the balances. A test is beyond its limit in 40% of the rows. Check split." in text(result)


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


def test_it_tells_of_the_model_then_the_faults_then_the_totals_then_the_meters(text):
    model = split(f1='sigma = 0.1, accuracy = "5%", tag = "FT 1", unit = "t/s"', f2='sigma = 0.1, unit = "t/s"')
    data = pd.DataFrame({"FT 1": 10.3, "f2": 6.0, "f3": 4.0}, range(101))
    words = text(lddr.reconcile(model, data, "snapshot")).partition("Variables Tests")[2]
    parts = [
        "No mistake was found",
        "No fault was found",
        "split t 1,000.1 ± 2.8 raw 1,030",
        "f1 (FT 1) Within its accuracy +2.99",
    ]
    assert [part for part in parts if part not in words] == []
    assert sorted(parts, key=words.index) == parts
    assert "FT 1 10 t/s" in words  # in the flowsheet


def test_no_all_clear_is_given_while_a_balance_is_wrong_or_untested(text):
    result = made_result(split(), range(100))
    assert "The totals do not fit split, and no fault explains that." in text(result)  # 10 is not 10 + 10
    wrong = text(replace(result, model_findings=[ModelFinding("split", "sign", "f3", -1.0)]))
    assert "The model does not fit the readings at 1 balance." in wrong
    assert "split closes if the sign of f3 is reversed" in wrong
    assert "No fault was found" not in wrong + text(replace(result, untested_balances=["split"]))


def evidence_of(result):
    digest = Digest(result)
    figure = evidence(result.faults[0], digest, Marks(result.faults, result.model))
    traces = json.loads(re.search("<script.*?>(.*)</script>", figure)[1])["data"]

    def unpacked(values):
        return values["origin"] + np.frombuffer(base64.b64decode(values["packed"]), "<" + values["kind"])

    return {trace["name"]: (unpacked(trace["x"]), unpacked(trace["y"])) for trace in traces}


def test_a_faults_chart_shows_the_error_itself():
    result, flow = made_result(split(), range(2000)), 3000 + 1000 * np.sin(np.arange(2000) / 50)
    late = np.arange(2000) >= 1000
    result.estimates[:] = result.readings[:] = np.c_[flow, 0.6 * flow, 0.4 * flow]

    def with_error(error, *faults, **more):
        return replace(result, readings=result.readings.assign(f2=0.6 * flow + error), faults=list(faults), **more)

    bias = Fault("bias", "f2", 1000, 1010, None, 8.0, 0.1)
    times, errors = evidence_of(with_error(8 * late, bias))["Error"]
    assert errors[times > 1010] == pytest.approx(8) and errors[times < 1000] == pytest.approx(0)

    flows, errors = evidence_of(with_error(0.048 * flow * late, replace(bias, gain=0.08)))["During the fault"]
    assert errors[1:] == pytest.approx(0.08 * flows[1:], rel=1e-4)

    # The meter's standing error and its bias would each hide the leak, and turn its curve downwards.
    meters = pd.DataFrame({"gain": [0.01], "offset": [0.0]}, ["f2"])
    leak = Fault("leak", "split", 1500, 1510, None, 2.0, 0.1)
    error = 0.006 * flow + 8 * late - 2.02 * (np.arange(2000) > 1500)
    times, lost = evidence_of(with_error(error, leak, bias, meters=meters))["Total"]
    assert lost == pytest.approx(2 * (times - 1500).clip(0), abs=10)
