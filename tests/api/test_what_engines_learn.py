"""What the pipeline makes of an engine's findings, calibration and amounts, tried with an engine that is told them."""

import numpy as np
import pandas as pd
import pytest
from small_plants import plant, split, table

import lddr
from lddr import Fault, ModelFinding
from lddr.api import pipeline
from lddr.api.findings import Findings
from lddr.cli.summary import summary
from lddr.diagnosis.standing_errors import StandingErrors, stated_std
from lddr.methods.engine import Engine, Output
from lddr.methods.expanded import Expanded
from lddr.totals.totaliser import Totaliser
from lddr.wording.faults import describe
from lddr.wording.findings import describe_finding, finding_advice

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")

SITE = plant(
    {"h": 'unit = "m", accuracy = 0.1', "fin": 'unit = "m3/h", accuracy = "2%"'}
    | dict.fromkeys("abc", 'unit = "m3/h"'),
    {"tank": "A * d(h) = fin - a", "header": "a = b + c"},
    'time_unit = "h"\n[parameters]\nA = { value = 10, accuracy = 1 }',
)
STILL = table(range(3), h=1, fin=3, a=3, b=2, c=1)


class Told(Engine):
    """Hands the readings on, times `scale`."""

    test_columns = (("nodal", "tank"), ("limit", "nodal"), ("solver", "failed"))
    faults, findings, untested, errors, scale = (), (), None, None, 1.0

    def process(self, times, readings):
        return Output(readings * self.scale, np.ones_like(readings), np.zeros((len(times), 3)), self.faults)

    def get_state(self):
        return {}

    def model_findings(self):
        return list(self.findings)

    def untested_balances(self):
        return self.untested

    def standing_errors(self):
        return self.errors or super().standing_errors()


@pytest.fixture
def tell(monkeypatch):
    monkeypatch.setattr(pipeline, "make_engine", lambda name, model, options: Told(model))
    monkeypatch.setattr(pipeline.Pipeline, "has_hindsight", False)  # or a file's answers are the error model's
    return lambda **told: [monkeypatch.setattr(Told, name, value) for name, value in told.items()]


def summary_of(result):
    return summary(Findings(result.model, result.method).add(result))[1:]


def test_meters_and_parameters(tell):
    mean, std = np.zeros(13), stated_std(SITE)
    mean[[1, 5, 12]], std[[1, 12]] = (0.03, -0.05, 0.4), (0.002, 0.1)
    tell(errors=StandingErrors(mean, std, None, np.arange(5.0)), faults=[Fault("stuck", "b", 1, 1)])
    result, live = lddr.reconcile(SITE, STILL), lddr.Reconciler(SITE)
    fin = {"gain": 0.03, "gain_std": 0.002, "noise": 1, "gain_accuracy": 0.02, "limit_used": 1.5, "learnt": 0.804}
    assert result.meters.loc["fin", list(fin)].to_dict() == pytest.approx(fin)
    assert result.meters.loc["h", ["offset", "limit_used", "learnt"]].tolist() == pytest.approx([-0.05, 0.5, 0])
    assert result.meters["fault"].tolist() == ["", "", "", "stuck", ""]
    assert result.parameters.loc["A"].to_dict() == {"value": 10.4, "std": 0.1, "stated": 10, "accuracy": 1}
    live.update(0, STILL.iloc[0])
    pd.testing.assert_frame_equal(live.meters, result.meters)
    pd.testing.assert_frame_equal(live.parameters, result.parameters)


def test_a_delayed_sensor_gets_what_was_learnt_of_its_stand_in():
    model = plant(dict.fromkeys("ab", 'accuracy = "1.96%"'), {"belt": "delay(a, 5) = b"})
    engine, std = Told(model.expanded), np.array([0.01, 0.007, 0.006, 0, 0, 0, 0])
    engine.errors = StandingErrors(np.arange(7.0), std, lambda columns: std[:, None] ** 2 * columns, np.ones(3))
    errors = Expanded(model, engine).standing_errors()
    assert (errors.mean[[0, 1, 4]].tolist(), errors.std[:2].tolist()) == ([2, 1, 6], [0.006, 0.007])
    assert np.diag(errors.covariance_times(np.eye(5))) == pytest.approx(errors.std**2)


@pytest.mark.parametrize(
    ("kind", "place", "unit", "equation", "amount", "words"),
    [
        ("bias", "a", "Sm3/h", "a = b", 2, "2.00 ± 0.20 Sm3 overcounted"),
        ("leak", "line", "L/min", "a / 60 = b / 60", 7200, "7,200 ± 706 L lost"),
        ("leak", "line", "", "2 * d(h) = a - b", 7200, "the equivalent of 3,600 in h lost"),
    ],
)
def test_amounts_are_in_what_the_flows_count(tell, kind, place, unit, equation, amount, words):
    tell(faults=[Fault(kind, place, 0, 0, None, 99.0, 1.0, amount=7200.0, amount_std=360.0)])
    model = plant({"h": "", "a": f'unit = "{unit}"', "b": f'unit = "{unit}"'}, {"line": equation})
    (fault,) = lddr.reconcile(model, STILL).faults
    assert (fault.amount, fault.amount_std) == pytest.approx((amount, amount / 20))
    assert lddr.Reconciler(model).update(0, {"a": 1}).faults[0].amount == fault.amount
    assert describe(fault, model).endswith(f", {words} so far.")


def test_a_gain_is_told_as_a_share_and_a_doubtful_amount_not_at_all():
    fault = Fault("bias", "fin", 0, 0, None, 4.0, 0.1, gain=0.08, amount=-1.0, amount_std=2.0)
    assert describe(fault, SITE, 9) == "Bias in fin: reading 8% too high (4.00 ± 0.20 m3/h) since t = 0 h."


@pytest.mark.parametrize(
    ("finding", "words"),
    [
        (
            ("tank", "factor", "h", 1 / 59),
            "tank closes if its term in d(h) is 60 times smaller: are its flows per minute?",
        ),
        (("tank", "factor", "h", 1.25), "is 25% larger: is its area or size right?"),
        (("header", "factor", "b", 3.55), "3.6 times larger: have m3/h and L/s, or t/h and kg/s been mixed up?"),
        (("header", "factor", "b", -0.2), "reversed in sign and 5 times smaller: are its range and its unit right?"),
        (("tank", "sign", "h", -1), "the sign of d(h) is reversed: are its flows in and out swapped?"),
        (("header", "sign", "c", -1), "header closes if the sign of c is reversed: does it flow the other way?"),
        (("header", "delay", "b", 0.25), "the readings of b are moved 15 min earlier"),
        (("header", "delay", "a", -0.25), "write delay(a, 0.25) in balances.header."),
        (("header", "unexplained", "", 12.3), "header does not close, typically by 12 m3/h, and no one term explains"),
    ],
)
def test_findings_in_plain_words(finding, words):
    assert words in f"{describe_finding(ModelFinding(*finding), SITE)} {finding_advice(ModelFinding(*finding), SITE)}"


def test_no_all_clear_without_a_test(tell):
    assert summary_of(lddr.reconcile(SITE, STILL)) == ["No fault found."]
    tell(untested=["tank"])
    assert summary_of(lddr.reconcile(SITE, STILL)) == [
        "Not tested: tank. A fault there could go unseen.",
        "The other balance showed no fault.",
    ]
    tell(findings=[ModelFinding("header", "sign", "c", -1)])
    lines = summary_of(lddr.reconcile(SITE, STILL))
    assert lines[0] == "The model does not fit the readings at 1 balance:"
    assert "no fault" not in " ".join(lines).lower()


@pytest.mark.parametrize(
    ("idle", "untested"),
    [([], []), (["a"], []), (["b"], ["header"]), (["h"], ["tank"]), (["a", "c"], ["tank", "header"])],
)
def test_a_balance_that_lacks_readings_is_untested_with_any_method(tell, idle, untested):
    assert lddr.reconcile(SITE, STILL, out_of_service=idle).untested_balances == untested


def test_a_model_finding_fails_the_command(tell, cli, tmp_path):
    (tmp_path / "model.toml").write_text(SITE.text)
    STILL.to_csv(tmp_path / "data.csv")
    command = ["reconcile", str(tmp_path / "model.toml"), str(tmp_path / "data.csv"), "--fail-on-fault"]
    assert cli(*command)[0] == 0
    tell(findings=[ModelFinding("header", "sign", "c", -1)])
    assert cli(*command)[0] == 1


@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.parametrize("block", [50, 400])
def test_the_unused_column_that_closes_a_balance_is_named(tell, is_steady, block):
    random = np.random.default_rng(0)
    lost = np.full(400, 4.0) if is_steady else 8.0 * (np.arange(400) // 37 % 2)
    data = table(range(400), f1=10 + lost, f2=6, f3=4, ambient=21, draw=lost if is_steady else lost / 3.6)
    data = (data + 0.1 * random.standard_normal(data.shape)).assign(
        shift="night", walk=random.normal(size=400).cumsum()
    )
    tell(findings=[ModelFinding("split", "unexplained", "", 4.0)])

    def named(data, **more_variables):
        run = pipeline.Pipeline(split(**more_variables))
        results = [run.process_table(data.iloc[at : at + block]) for at in range(0, 400, block)]
        return run.concluded(results[-1], Totaliser(run.model)).model_findings[0].variable

    assert (named(data), named(data.drop(columns="draw"))) == ("draw", "")
    assert named(data.rename(columns={"draw": "FT 7"}), forgotten='tag = "FT 7"') == "forgotten"
    assert named(data[["f1", "f2", "f3"]]) == ""


def test_absurd_rows_are_blank_flagged_and_counted(tell, tmp_path):
    tell(scale=np.array([[1], [1e96], [100]]))
    result = lddr.reconcile(SITE, STILL)
    assert result.estimates["a"].fillna(-1).tolist() == [3, -1, 300]
    assert result.std.iloc[1].isna().all() and result.tests["solver", "failed"].tolist() == [0, 1, 0]
    assert result.warnings[-1].startswith("1 row left blank")

    tell(scale=1e6)
    live = lddr.Reconciler(SITE)
    assert np.isnan(live.update(0, STILL.iloc[0]).estimates["a"])
    live.save(tmp_path / "state")
    assert lddr.Reconciler.load(tmp_path / "state").warnings == result.warnings
