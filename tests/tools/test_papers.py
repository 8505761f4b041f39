import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lddr
from lddr.tools.papers.case import Figure
from lddr.tools.papers.nounou_bakshi import online_multiscale
from lddr.tools.papers.run import CASES


def test_the_command_reproduces_every_case(cli, tmp_path):
    code, out, _ = cli("papers", "--runs", 2, "--seed", 40, "-o", tmp_path / "t.csv", "--report", tmp_path / "p.html")
    table = pd.read_csv(tmp_path / "t.csv", index_col="figure")
    assert code == 0 and list(table["case"].unique()) == list(CASES)
    assert table["ours"].notna().all() and f"Of {table['published'].count()} published figures" in out
    assert_allclose(table["gap"], table["ours"] - table["published"], atol=1e-6)
    headlines = table.loc[
        [
            "white noise, Huang and Luo",
            "white noise, Nounou and Bakshi",
            "prefiltered, mean",
            "raw, mean",
            "cstr step, nddr-smart, S, A",
            "jcstr step-outliers, anddr, S, Tj",
            "separator up, hybrid horizon 7, E, mean",
        ]
    ]
    assert_allclose(headlines["ours"], headlines["published"], rtol=0.2)

    runs = [lddr.simulate("cstr", "gao", seed=seed) for seed in (40, 41)]
    errors = pd.concat((lddr.reconcile(r.model, r.readings, "robust-nddr").estimates - r.truth).iloc[5:] for r in runs)
    ours = table.loc["cstr gao, robust-nddr weights element, MSE, T", "ours"]
    assert ours == pytest.approx(1e4 * (errors["T"] ** 2).mean(), rel=1e-4)
    page = (tmp_path / "p.html").read_text(encoding="utf-8")
    assert (page.count("the χ² test"), page.count("the nodal test"), page.count(": the estimated σ")) == (3, 3, 2)


@pytest.mark.parametrize(
    ("published", "is_error", "verdict"),
    [(11.9, False, "agrees"), (12.1, False, "ours is worse"), (12.1, True, "ours is better"), (np.nan, True, "")],
)
def test_a_figure_agrees_within_twice_the_scatter_of_one_run(published, is_error, verdict):
    assert Figure("", published, np.array([9.0, 10, 11]), is_error).verdict == verdict


def test_the_baseline_is_online_removes_a_patch_and_keeps_a_constant():
    readings = np.c_[np.random.default_rng(0).standard_normal(200), np.full(200, 3.0)]
    readings[100:106] += 50
    outputs = online_multiscale(readings)
    assert_array_equal(outputs[:150], online_multiscale(readings[:150]))
    assert_allclose(outputs[:, 1], 3)
    assert abs(outputs[20:, 0]).max() < 1.5


@pytest.mark.parametrize(
    ("arguments", "message"), [("heavysine", "Did you mean 'heavisine'"), ("--runs 1", "runs is 1")]
)
def test_bad_input_is_refused(cli, arguments, message):
    code, _, said = cli("papers", *arguments.split())
    assert code == 2 and message in said
