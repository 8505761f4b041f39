import numpy as np
import pandas as pd
import pytest
from small_plants import noisy, plant, split, table, tank

import lddr
from lddr.methods.ewma import Ewma
from lddr.tools.compare.entrants import USUAL, unsuitable
from lddr.tools.compare.scores import imbalances

TIMES = np.arange(1500.0)
TRUTH = table(TIMES, f1=10, f2=6, f3=4)
DATA = noisy(TRUTH, 0.1)


def test_the_scores_have_their_textbook_values():
    comparison = lddr.compare(split(), DATA, ["snapshot", "ewma"], truth=TRUTH)
    scores = comparison.table
    assert list(scores.index) == ["ewma", "snapshot", "readings"]
    np.testing.assert_allclose(scores["error"], [1 / 3, np.sqrt(2 / 3), 1], rtol=0.07)
    np.testing.assert_allclose(comparison.errors.mean(axis=1), 0.1 * scores["error"], rtol=0.03)
    np.testing.assert_allclose(scores["noise_removed"][:2], [66.7, 18.4], atol=2.5)
    np.testing.assert_allclose(scores["coverage"][:2], 95, atol=2)
    np.testing.assert_allclose(scores["imbalance"], [1 / 3, 0, 1], atol=0.05)
    # A hidden reading has its own noise, and that of the filter or of the two other meters.
    np.testing.assert_allclose(scores["held_out"][:2], [np.sqrt(1 + 1 / 9), np.sqrt(3)], rtol=0.12)
    assert (scores["ms_a_row"][:2] > 0).all()
    pd.testing.assert_frame_equal(comparison.results["ewma"].estimates, lddr.reconcile(split(), DATA, "ewma").estimates)


def test_without_the_truth_a_lagging_filter_still_shows():
    wave = np.sin(TIMES / 20)
    data = noisy(table(TIMES, f1=10 + wave, f2=6 + wave, f3=4), 0.1)
    comparison = lddr.compare(split(), data, ["ewma:alpha=0.95", ("ewma", {"alpha": 0.3})])
    assert comparison.errors is None
    assert "error" not in comparison.table
    assert list(comparison.table.index[:2]) == ["ewma:alpha=0.3", "ewma:alpha=0.95"]
    assert comparison.table.loc["ewma:alpha=0.95", "white"] < 50


def test_imbalance_follows_each_kind_of_sampling():
    times, inflow = np.array([0.0, 1, 3]), np.array([1.0, 2, 4])
    for sampling, gains in {"instant": [1.5, 6], "mean": [2, 8], "held": [1, 4]}.items():
        values = np.c_[np.cumsum([0, *gains]) / 2, inflow, np.zeros(3)]
        np.testing.assert_allclose(imbalances(tank(fin=f'sampling = "{sampling}"'), times, values), 0, atol=1e-12)


def test_one_failing_method_fails_alone(monkeypatch):
    monkeypatch.setattr(Ewma, "process", lambda *_: 1 / 0)
    with pytest.warns(lddr.LddrWarning, match="failed"):
        comparison = lddr.compare(split(), DATA[:30], ["ewma", "snapshot", "nddr:horizon=0"])
    assert list(comparison.results) == ["snapshot"]
    assert "ZeroDivisionError" in comparison.failures["ewma"]
    assert "horizon" in comparison.failures["nddr:horizon=0"]
    with pytest.raises(lddr.LddrError, match="No method ran"):
        lddr.compare(split(), DATA[:30], "ewma")


@pytest.mark.filterwarnings("ignore:.*Unchecked")
def test_the_truth_may_cover_some_rows_and_an_unmeasured_variable():
    stamps = pd.date_range("2026-01-01", periods=40, freq="min", tz="UTC")
    truth = TRUTH[:40].set_axis(stamps.tz_convert("Europe/Oslo"))[["f3"]][15:]
    data = (TRUTH[:40] + np.array([0.5, 0, 0])).set_axis(stamps)
    with pytest.warns(lddr.LddrWarning, match="covers 25 of the 40 rows"):
        comparison = lddr.compare(split(f3="measured = false"), data, ["snapshot"], truth=truth)
    assert comparison.errors.loc["snapshot"].to_dict() == pytest.approx({"f3": 0.5})
    assert "f3" in repr(comparison)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["ndr"]}, "Did you mean 'nddr'"),
        ({"methods": []}, "no methods"),
        ({"methods": [3]}, "not a method"),
        ({"methods": ["nddr:horizon"]}, "NAME=VALUE"),
        ({"rows": 1}, "rows"),
        ({"truth": TRUTH.set_axis(TIMES + 0.5)}, "none of its times"),
        ({"truth": TRUTH.set_axis(list("abc"), axis=1)}, "no values of the model's variables"),
        ({"truth": TRUTH[::-1]}, "the truth: The time"),
        ({"truth": "truth.csv"}, "no such file"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(lddr.LddrError, match=message):
        lddr.compare(split(), DATA, **arguments)


def test_the_report_keeps_names_as_text_and_the_plot_has_every_line(tmp_path):
    model = plant({"a": 'sigma = 0.1, unit = "<img src=x>"', "b": "sigma = 0.1"}, {"pipe": "a = b"}, 'name = "<i>P"')
    truth = table(TIMES[:30], a=1, b=1)
    comparison = lddr.compare(model, noisy(truth, 0.1), ["snapshot", "ewma"], truth=truth)
    comparison.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;img src=x&gt;" in page
    assert "<img src=x>" not in page
    assert "<i>P" not in page
    assert {line.name for line in comparison.plot("a").data} == {"readings", "snapshot", "ewma", "truth"}


def test_the_command_prints_a_table_and_writes_scores_and_plots(cli, tmp_path):
    cli("simulate", "cstr", "--scenario", "steady", "-o", tmp_path)
    model, data, truth, scores, page = (
        tmp_path / n for n in ("model.toml", "data.csv", "truth.csv", "s.csv", "p.html")
    )
    methods = ("--methods", "nddr,ewma:alpha=[0.5,0.5,0.5,0.5]", "nddr:horizon=3")
    code, out, _ = cli("compare", model, data, "--truth", truth, *methods, "-o", scores, "--report", page)
    assert code == 0
    assert "Noise removed" in out
    assert pd.read_csv(scores)["method"].tolist() == [
        "nddr",
        "nddr:horizon=3",
        "ewma:alpha=[0.5,0.5,0.5,0.5]",
        "readings",
    ]
    assert page.exists()
    assert cli("compare", model, data, "--truth", truth, "--report", truth)[0] == 2
    assert cli("compare", model, data, "nddr")[0] == 2


def test_without_the_truth_a_method_is_not_marked_down_for_correcting_a_bias():
    run = lddr.simulate("four-tank", "steps", faults=["bias:f2:0.4:200", "leak:tank3:0.3:400"])
    comparison = lddr.compare(run.model, run.readings, ["ewma", "auto"])
    assert list(comparison.table.index) == ["auto", "ewma", "readings"]
    assert "Without the truth, no score can tell" in repr(comparison)


@pytest.mark.filterwarnings("default::lddr.LddrWarning")
def test_a_built_in_plant_needs_no_data_and_the_point_is_a_flag(cli):
    arguments = "compare", "cstr", "--scenario", "steady", "--rows", 50, "--methods", "huang-luo", "nddr"
    code, out, said = cli(*arguments)
    assert (code, said) == (0, "") and "2 methods on 50 rows" in out and "Noise removed" in out
    assert "huang-luo: linearised at A = 0.15247, T = 4.6092, A0 = 6.5, T0 = 3.5," in out
    _, out, said = cli(*arguments, "--at", "A0=8")
    steady = lddr.linearize("cstr", at={"A0": 8}).point
    assert f"T = {steady['T']:.4f}, A0 = 8, T0 = 3.5," in out
    assert "huang-luo: The plant left the region" in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plant.toml", "name its readings"),
        ("cstr --truth truth.csv", "--truth goes with DATA"),
        ("cstr data.csv --scenario steady", "for a simulated run"),
        ("cstr --at B=1", "no variable 'B'"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(cli, arguments, message):
    code, _, said = cli("compare", *arguments.split())
    assert code == 2 and message in said


def test_nddr_is_run_unasked_and_whatever_is_left_out_has_its_reason():
    comparison = lddr.compare(split(), DATA[:40])
    assert "nddr" in comparison.results
    assert sorted([*comparison.results, *comparison.left_out]) == sorted(USUAL)
    assert "robust-nddr, hybrid: left out, as on a linear model" in repr(comparison)
    large = lddr.simulate("tanks-30", rows=2).model
    assert "nddr" not in unsuitable(large, 600)
    assert "rows or fewer" in unsuitable(large, 20_000)["nddr"]


def test_a_record_shorter_than_a_window_gets_a_warning():
    methods = ["huang-luo", "huang-luo:window=20", "nddr", "nddr:horizon=30", "snapshot:prefilter=huang-luo"]
    with pytest.warns(lddr.LddrWarning, match="30 rows do not fill") as caught:
        lddr.compare(split(), DATA[:30], methods)
    named = "of huang-luo (36 rows), nddr:horizon=30 (31 rows), snapshot:prefilter=huang-luo (36 rows)."
    assert named in str(caught[0].message)
