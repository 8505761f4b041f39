"""The error model, against plain dense algebra and against first principles."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from dense_error_model import Dense, RowByRow, errors_of, posterior_of, recorded
from scipy import stats
from scipy.special import logsumexp
from small_plants import noisy, plant, table

from lddr.diagnosis.account import Account
from lddr.diagnosis.changes import BURST_ROWS, Change, Shape, Suspect
from lddr.diagnosis.error_model import STANDING, Kind
from lddr.diagnosis.scan import log_priors, scan
from lddr.model.loading import parse_model
from lddr.totals.books import Books
from lddr.totals.margins import Margins

ROWS = 61
CUTS = [0, 4, 13, 14, 25, 31, 40, 47, 60]
MEAN = 'sampling = "mean"'
CORRELATIONS = (("feed", "back", 0.6), ("back", "product", -0.3), ("h", "g", 0.8))


def loop(correlations=(), flows=MEAN, **changes):
    """Two drums with a recycle: four balances in a ring."""
    variables = {
        "feed": f'sigma = 0.2, accuracy = "2%", {flows}',
        "mixed": f'sigma = 0.3, accuracy = ["1%", 0.1], {flows}',
        "between": f'sigma = 0.2, accuracy = "3%", {flows}',
        "out": f"sigma = 0.4, accuracy = 0.2, {flows}",
        "back": f'sigma = 0.1, accuracy = "2%", {flows}',
        "product": f'sigma = 0.2, accuracy = "1%", {flows}',
        "h": 'sigma = 0.05, accuracy = "1%"',
        "g": 'sigma = 0.03, accuracy = "2%"',
    }
    balances = {
        "mixer": "feed + back = mixed",
        "first": "12 * d(h) = mixed - between",
        "second": "5 * d(g) = between - out",
        "splitter": "out = back + product",
    }
    pairs = "".join(f"\n[[correlations]]\nbetween = ['{a}', '{b}']\nvalue = {value}" for a, b, value in correlations)
    return parse_model(plant(variables | changes, balances).text + pairs)


def loop_data(seed=0, jitter=0.3, rows=ROWS):
    lengths = np.random.default_rng(seed).uniform(1 - jitter, 1 + jitter, rows) * 2
    times = np.cumsum(lengths)
    feed, back, first, second = 10 + np.sin(times / 30), 4 + np.cos(times / 20), *0.4 * np.sin([times / 25, times / 14])
    out = feed + back - first - second
    h, g = 8 + np.cumsum(first * lengths) / 12, 6 + np.cumsum(second * lengths) / 5
    flows = {"feed": feed, "mixed": feed + back, "between": out + second, "out": out, "back": back}
    return noisy(table(times, **flows, product=out - back, h=h, g=g), loop().column("sigma"), seed)


def awkward():
    """Snapshots, a gap, a stop, no sigma, no accuracy, a flow with no meter, and a rough balance with a parameter."""
    variables = {"a": "sigma = 0.1", "b": "", "u": "measured = false", "c": 'sigma = "1%"', "h": "sigma = 0.02"}
    variables |= {"side": "sigma = 0.05"}
    balances = {
        "one": "a = u + side",
        "two": '{ equation = "3 * d(h) = u - b", sigma = 0.05, accuracy = 0.1 }',
        "three": "b = k * c",
    }
    model = plant(variables, balances, '[parameters]\nk = { value = 2, accuracy = "5%" }')
    times = np.arange(ROWS)
    b, side = 8 + np.sin(times / 9), 2.0 * (times < 35)
    data = noisy(table(times, a=b + side, b=b, c=b / 2, h=5, side=side), [0.1, 0.1, 0.04, 0.02, 0.05])
    data.loc[20:26, "b"], data.loc[35:, "side"] = np.nan, 0.0
    return model, data


def blender():
    variables = dict.fromkeys("abc", 'sigma = 0.1, accuracy = "2%"') | dict.fromkeys("xyz", "sigma = 0.005")
    a, b = 6 + np.sin(np.arange(ROWS) / 7), 4 + np.cos(np.arange(ROWS) / 11)
    truth = table(range(ROWS), a=a, b=b, c=a + b, x=0.2, y=0.7, z=(0.2 * a + 0.7 * b) / (a + b))
    model = plant(variables, {"mass": "a + b = c", "salt": "a * x + b * y = c * z"})
    return model, noisy(truth, model.column("sigma"))


CASES = {
    "loop": lambda: (loop(), loop_data()),
    "correlated": lambda: (loop(CORRELATIONS), loop_data()),
    "awkward": awkward,
    "nonlinear": blender,
}


@cache
def case(name):
    return errors_of(*CASES[name]())


def some_variances(errors, seed=0):
    first, least, most = errors.limits[:3]
    return (first * np.exp(np.random.default_rng(seed).standard_normal(len(first)))).clip(least, most)


def some_changes(errors):
    offsets, leak = errors.of_kind(Kind.OFFSET), errors.of_kind(Kind.LEAK)[1]
    leads = (offsets[0], Shape.STEP, 13, 40), (offsets[-2], Shape.STEP, 0, 25), (leak, Shape.RAMP, 25, 60)
    return [Change(Suspect(*lead, 0.3, 0.0, 0.0), 0.5, np.array([0.1, 0.02])) for lead in leads]


def assert_close(found, expected, tolerance=1e-5):
    """Within a share of the largest entry."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * abs(np.asarray(expected)).max())


def assert_same_covariance(found, expected, tolerance=1e-5):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found / scale, expected / scale, rtol=0, atol=tolerance)


def white_and_standing(errors):
    """The variances of a plant that has only the errors that its model states."""
    variances = 1.0 * ((errors.limits[0] == 1) | (errors.limits[2] >= 30) & (errors.limits[1] > 0.01))
    assert variances[errors.parts[1, errors.parts[2] == STANDING].astype(int)].all()
    return variances


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("has_changes", [False, True], ids=["healthy", "with changes"])
def test_the_posterior_is_that_of_one_dense_gaussian(name, has_changes):
    errors = case(name)
    posterior = posterior_of(errors, CUTS, some_variances(errors), some_changes(errors) * has_changes)
    dense = Dense(posterior)
    assert posterior.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-4)
    for source in range(len(errors.kind)):
        scale = np.sqrt(abs(dense.Q[source]).max()) or 1.0
        np.testing.assert_allclose(posterior.rho[source] / scale, dense.rho[source] / scale, atol=1e-4)
        assert_close(posterior.precision(source), dense.Q[source], 1e-4)
        assert_close(posterior.prior_of(source), dense.K[source], 1e-12)
        spread = np.sqrt(dense.K[source].max()) or 1.0
        mean = posterior.means[source] + sum(posterior.mean_of(c) for c in posterior.changes if c.lead.source == source)
        np.testing.assert_allclose(mean / spread, dense.K[source] @ dense.rho[source] / spread, atol=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_posterior_errors_explain_every_residual(name):
    errors = case(name)
    posterior = posterior_of(errors, CUTS)
    residuals = posterior.windows.residuals
    assert_close(
        errors.channels.effects(residuals.slopes, posterior.windows.errors_of(posterior.means)), residuals.values
    )


@pytest.mark.parametrize("name", CASES)
def test_a_sum_over_several_sources_has_the_dense_mean_and_spread(name):
    errors, rng = case(name), np.random.default_rng(0)
    posterior = posterior_of(errors, CUTS, changes=some_changes(errors))
    dense, sources = Dense(posterior), errors.of_kind(Kind.GAIN, Kind.OFFSET, Kind.LEAK)
    functional = np.zeros(dense.rho.shape)
    functional[sources] = rng.standard_normal((len(sources), len(CUTS)))
    mean, covariance = dense.moments(functional[None])
    found = posterior.estimate({source: functional[source] for source in sources})
    assert found == pytest.approx((mean[0], covariance[0, 0] ** 0.5), rel=1e-4)
    K, Q = dense.K[sources[0]], dense.Q[sources[0]]
    assert_close(posterior.variances_under(sources[0], K), (K - K @ Q @ K).diagonal())


def test_a_region_is_the_gaussian_of_its_own_tests():
    errors = case("correlated")
    whole, part = Dense(posterior_of(errors, CUTS)), posterior_of(errors, CUTS, tests=np.array([0, 1, 3]))
    kept = np.repeat([True, True, False, True], len(CUTS) - 1)
    marginal = stats.multivariate_normal(cov=whole.C[np.ix_(kept, kept)]).logpdf(whole.r[kept])
    assert part.log_likelihood - kept.sum() * np.log(2 * np.pi) / 2 == pytest.approx(marginal)


@pytest.mark.parametrize("correlations", [(), CORRELATIONS], ids=["independent", "correlated"])
def test_the_windows_have_the_residuals_and_the_covariance_of_their_rows(correlations):
    model, data = loop(correlations), loop_data(jitter=0.8)
    errors, rows = errors_of(model, data), RowByRow(model, data)
    errors.cells.sums.doubt[:] = errors.cells.edges.doubt[:] = 0  # of readings that look like spikes
    dense, design = Dense(posterior_of(errors, CUTS, white_and_standing(errors))), rows.design(CUTS)
    assert_close(dense.r, design @ rows.readings.ravel(), 1e-9)
    assert_same_covariance(dense.C, design @ rows.covariance @ design.T, 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_learning_raises_the_likelihood_until_no_variance_can_do_much_better(name):
    errors = case(name)
    posterior, likelihoods = posterior_of(errors, CUTS, some_variances(errors, 1)), []
    for _ in range(40):
        likelihoods.append(posterior.log_score)
        posterior = posterior.learnt(1)
    assert np.diff(likelihoods).min() > -1e-6
    assert likelihoods[-1] > likelihoods[0] + 0.5
    least, most = errors.limits[1:3]
    assert ((least <= posterior.variances) & (posterior.variances <= most)).all()
    for group in np.flatnonzero(least < most):
        for factor in (0.5, 2):
            other = (posterior.variances * np.where(np.arange(len(most)) == group, factor, 1)).clip(least, most)
            assert type(posterior)(posterior.region, other, []).log_score < posterior.log_score + 0.02


@pytest.mark.parametrize("name", CASES)
def test_each_variance_moves_up_the_slope_of_the_dense_likelihood(name):
    errors = case(name)
    posterior, (_, least, most, cost) = posterior_of(errors, CUTS, some_variances(errors)), errors.limits
    dense, seen, expected = Dense(posterior), np.zeros(len(most)), np.zeros(len(most))
    for source, group, unit in dense.parts:
        seen[group] += dense.rho[source] @ unit @ dense.rho[source]
        expected[group] += np.trace(dense.Q[source] @ unit)
    after = posterior.learnt(1).variances
    is_free = (cost == 0) & (least < after) & (after < most) & (posterior.variances * abs(seen - expected) > 1e-6)
    assert is_free.sum() > 10
    # A step may be damped, but goes no further than the fixed point's.
    shares = np.log(after / posterior.variances)[is_free] / np.log(seen[is_free] / expected[is_free])
    assert ((shares > 0) & (shares < 1 + 1e-4)).all()


def brute_force(dense, source, spread, priors, is_ramp):
    """For each span that is worth weighing: its first and last edge, the size, and the log odds."""
    times, rows = dense.windows.record.times, dense.windows.record.rows
    for first, last in combinations(range(len(times)), 2):
        course = np.r_[first == 0, [first <= window < last for window in range(len(times) - 1)]].astype(float)
        if is_ramp:
            if last < len(times) - 1 or rows[-1] - rows[first] < BURST_ROWS:
                continue
            # A drift that is older than the record is zero at its middle, where the standing error holds.
            begin = times[first] if first else (times[0] + times[-1]) / 2
            course *= np.r_[0, (times[:-1] + times[1:]) / 2 - begin] / (times[-1] - begin)
        signature = dense.L[source] @ course
        weight = signature @ dense.inverse @ signature
        size = signature @ dense.inverse @ dense.r / weight if weight > 1e-9 else 0.0
        if weight * size**2 > 5:
            # The Bayes factor by Laplace's method: the likelihood's peak, times its width, times the prior there.
            peak, width = weight * size**2 / 2, np.log(2 * np.pi / weight) / 2
            yield first, last, size, priors[first, last] + peak + width + stats.cauchy.logpdf(size, scale=spread)


@pytest.mark.parametrize("fault", ["between", "h", "drift"])
def test_the_scan_finds_what_trying_every_span_finds(fault):
    data = loop_data()
    if fault == "drift":
        data["out"] += np.maximum(np.arange(ROWS) - 25, 0) * 0.08
    else:
        data.iloc[14:41, data.columns.get_loc(fault)] += 1.0
    errors = errors_of(loop(), data)
    posterior = posterior_of(errors, CUTS)
    dense, sources = Dense(posterior), errors.of_kind(Kind.OFFSET, Kind.SPAN, Kind.LEAK)
    sources = sources[errors.spread[sources] > 0]
    priors = log_priors(posterior.windows.record.rows, np.full(len(CUTS), 7.0))
    priors[2, 5] = -np.inf
    found = {each[:2]: each for each in scan(posterior, sources, priors) if each.shape != Shape.ERRATIC}
    assert len(found) > 8
    for source in sources.tolist():
        is_level = errors.kind[source] != Kind.LEAK and errors.channels.is_state[errors.owner[source]]
        for shape in (Shape.STEP, Shape.RAMP)[: 2 - is_level]:
            is_ramp = shape == Shape.RAMP
            spans = brute_force(dense, source, errors.spread[source] * (1 + is_ramp), priors, is_ramp)
            if spans := [span for span in spans if span[3] > -np.inf]:
                suspect, (first, last, size, _) = found.pop((source, shape)), max(spans, key=lambda span: span[3])
                assert (suspect.first, suspect.last, suspect.size) == (CUTS[first], CUTS[last], pytest.approx(size))
                odds = logsumexp([span[3] for span in spans])
                # A meter's two sources share its chance, and a factor that shrinks a reading pays its Jacobian.
                weight = 0.0 if errors.kind[source] == Kind.LEAK else np.log(0.5)
                if errors.kind[source] == Kind.SPAN and 0 < size < 2:
                    weight += (last - first) * ((1 - size) ** 2 - 1) / 2
                assert suspect.log_odds == pytest.approx(odds + weight, abs=1e-4)
                lasting = [span[3] for span in spans if CUTS[span[1]] - CUTS[span[0]] >= BURST_ROWS]
                share = np.exp(logsumexp([-np.inf, *lasting]) - odds)
                assert np.exp(suspect.lasting_odds - suspect.log_odds) == pytest.approx(share, abs=1e-4)
    assert not found


@pytest.mark.parametrize("windows", [16, 64])
def test_the_priors_of_all_spans_add_up_to_about_one(windows):
    rows = np.linspace(0, 6400, windows + 1)
    chances = np.exp(log_priors(rows, np.gradient(rows)))[np.triu_indices(windows + 1, 1)]
    assert 0.6 < chances.sum() <= 1


@cache
def books_of(name, period_rows=()):
    model, data = CASES[name]()
    found = recorded(model, data, data.index[list(period_rows)])
    return Books(Account(model, found, 2e-5), found)


def sums_of(books, channels):
    return [{channel: np.ones(len(books.cuts) - 1)} for channel in channels]


@pytest.mark.parametrize("name", ["loop", "correlated"])
def test_the_totals_of_whole_windows_have_the_dense_errors_and_covariance(name):
    cuts = books_of(name).account.windows.cuts
    books, flows = books_of(name, (cuts[17],)), list(range(6))
    dense, margins, quantities = Dense(books.posterior), Margins(books), sums_of(books, flows)
    for period, windows in enumerate([slice(17), slice(17, None)]):
        mean, covariance = dense.moments(dense.totals(flows, windows))
        assert_close(books.errors[period, flows], mean, 1e-4)
        assert_same_covariance(margins.covariance(quantities, period), covariance)
        assert margins.variances(quantities)[period] == pytest.approx(covariance.diagonal(), rel=1e-5)


def test_a_budget_gives_each_meter_the_variance_that_its_errors_leave():
    books, weights = books_of("loop"), {0: 1.0, 5: -0.5}
    dense, errors = Dense(books.posterior), books.account.errors
    functional = np.tensordot(list(weights.values()), dense.totals(list(weights)), 1)
    left = dense.left_by_source(functional) * (errors.kind != Kind.SLACK)
    is_meters = np.isin(errors.kind, (Kind.GAIN, Kind.OFFSET, Kind.NOISE, Kind.TRANSIT, Kind.EDGE))
    budget = Margins(books).contributions({channel: np.array([weight]) for channel, weight in weights.items()}, 0)
    assert_close([budget[name] for name in errors.model.names], np.bincount(errors.owner[is_meters], left[is_meters]))
    assert sum(budget.values()) == pytest.approx(dense.moments(functional[None])[1][0, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("correlations", "span"),
    [((), (0, 240)), ((), (31, 98)), ((), (101, 103)), (CORRELATIONS, (0, 240)), (CORRELATIONS, (31, 98))],
)
def test_a_periods_totals_are_about_those_of_least_squares_on_its_rows(correlations, span):
    """Within a window the books use less of the rows than least squares does, so a margin there may be wider."""
    model, data = loop(correlations), loop_data(jitter=0, rows=241)
    found = recorded(model, data, data.index[list(span)])
    account = Account(model, found, 2e-5)
    account.posterior = posterior_of(account.errors, np.arange(0, 241, 20), white_and_standing(account.errors))
    account.windows = account.posterior.windows
    books, rows, period = Books(account, found), RowByRow(model, data), int(span[0] > 0)

    design, totals = rows.design(np.union1d(account.windows.cuts, span)), rows.total(*span)[:6]
    cross = totals @ rows.covariance @ design.T
    gain = np.linalg.solve(design @ rows.covariance @ design.T, cross.T).T
    std = np.sqrt((totals @ rows.covariance @ totals.T - gain @ cross.T).diagonal())
    ratios = Margins(books).variances(sums_of(books, range(6)))[period] ** 0.5 / std
    assert 0.9 < ratios.min() <= ratios.max() < (1.3 if np.ptp(span) < 20 else 1.15)
    assert abs(books.errors[period, :6] - gain @ design @ rows.readings.ravel()) / std == pytest.approx(0, abs=0.7)
