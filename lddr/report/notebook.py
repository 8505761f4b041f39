"""A result as a notebook shows it."""

from lddr.diagnosis.quantities import counted
from lddr.report.markup import Html, bullets, join, tag
from lddr.report.reconciled import Reconciled
from lddr.report.tallies import LimitTally
from lddr.report.timeline import typed
from lddr.wording.faults import describe
from lddr.wording.findings import describe_finding

_MOST_SENTENCES = 20


def result_html(result: Reconciled) -> Html:
    """What was found, in sentences, above the estimates."""
    model, limits = result.model, LimitTally(list(result.tests.columns))
    limits.add(abs(result.tests.to_numpy(float).T))
    faults = sorted(result.faults, key=lambda fault: fault.end is not None)
    sentences = [describe_finding(finding, model) for finding in result.model_findings]
    sentences += [describe(fault, model, typed(result.estimates.index[-1:])[0]) for fault in faults[:_MOST_SENTENCES]]
    if len(faults) > _MOST_SENTENCES:
        sentences.append(f"And {len(faults) - _MOST_SENTENCES:,} more; see faults.")
    sentences += limits.verdict(model, result.method, faults, result.model_findings, result.untested_balances).lines()
    title = f"{model.name or model.source}: {counted(len(result.estimates), 'row')}, method {result.method}"
    estimates = Html(result.estimates.to_html(max_rows=10, max_cols=20))  # pandas escapes the labels
    return join(tag("p", tag("b", title)), bullets([*sentences, *result.warnings]), estimates)
