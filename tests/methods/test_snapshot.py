import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_plants import noisy, plant, split, table, tank

import lddr

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning", "error::RuntimeWarning")


def chain(count):
    names = [f"f{i}" for i in range(count)]
    return plant(dict.fromkeys(names, "sigma = 0.1"), {f"n{i}": f"f{i} = f{i + 1}" for i in range(count - 1)})


def test_the_global_test_counts_independent_balances():
    result = lddr.reconcile(split(), table([0], f1=10.3, f2=6, f3=4), "snapshot")
    assert_allclose(result.tests["global"][["chi2", "dof"]].iloc[0], [3, 1])
    model = plant(dict.fromkeys("abc", "sigma = 0.1"), {"ab": "a = b", "bc": "b = c", "ac": "a = c"})
    result = lddr.reconcile(model, table([0], a=10.2, b=10, c=9.8), "snapshot", false_alarm_rate=0.05)
    assert_allclose(result.tests["global"][["chi2", "dof"]].iloc[0], [8, 2])
    assert result.tests["limit", "global"].iloc[0] == pytest.approx(5.991, abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_random_networks_agree_with_a_dense_solve(seed):
    """With an unmeasured stream, a blank, correlated errors, a loose balance and constants."""
    rng, names = np.random.default_rng(seed), [f"x{i}" for i in range(7)]
    matrix, constant = rng.uniform(0.5, 2, (4, 7)).round(2) * rng.choice([-1, 1], (4, 7)), rng.integers(1, 9, 4)
    sigma, readings = rng.uniform(0.1, 2, 7).round(2), rng.normal(0, 3, 7)
    texts = [" + ".join(f"({a}) * {x}" for a, x in zip(row, names, strict=True)) for row in matrix]
    balances = {f"n{i}": f"{text} = {c}" for i, (text, c) in enumerate(zip(texts, constant, strict=True))}
    balances["n3"] = f'{{ equation = "{balances["n3"]}", sigma = 0.7 }}'
    variables = {x: f"sigma = {s}" for x, s in zip(names, sigma, strict=True)} | {"x6": "measured = false"}
    model = plant(variables, balances, 'correlations = [{ between = ["x0", "x1"], value = 0.6 }]')
    result = lddr.reconcile(model, table([0], **dict(zip(names, readings, strict=True)) | {"x5": np.nan}), "snapshot")

    cov = np.diag(sigma[:5] ** 2)
    cov[0, 1] = cov[1, 0] = 0.6 * sigma[0] * sigma[1]
    weight = np.pad(np.linalg.inv(cov), (0, 2))
    hessian = weight + np.outer(matrix[3], matrix[3]) / 0.49
    inverse = np.linalg.inv(np.block([[hessian, matrix[:3].T], [matrix[:3], np.zeros((3, 3))]]))[:7]
    best = inverse @ np.r_[weight @ readings + matrix[3] * constant[3] / 0.49, constant[:3]]
    chi2 = (best - readings) @ weight @ (best - readings) + (matrix[3] @ best - constant[3]) ** 2 / 0.49
    measurement = (weight @ (readings - best))[:5] / np.sqrt((weight - weight @ inverse[:, :7] @ weight).diagonal()[:5])
    assert_allclose(result.estimates.iloc[0], best)
    assert_allclose(result.std.iloc[0], np.sqrt(inverse.diagonal()))
    assert_allclose(result.tests["global"][["chi2", "dof"]].iloc[0], [chi2, 2])
    assert_allclose(result.tests["measurement"].iloc[0], [*measurement, np.nan, np.nan])


def test_healthy_rows_trip_at_the_asked_rate():
    data = noisy(table(range(20_000), f0=5, f1=5, f2=5, f3=5), 0.1)
    tests = lddr.reconcile(chain(4), data, "snapshot", false_alarm_rate=0.01).tests
    assert (tests["global", "chi2"] > tests["limit", "global"]).mean() == pytest.approx(0.01, abs=0.002)
    assert_allclose(tests[["measurement", "nodal"]].std(), 1, atol=0.02)


def test_two_gross_errors_are_named_and_every_reading_is_kept():
    readings = dict.fromkeys([f"f{i}" for i in range(8)], 5.0) | {"f2": 7.0, "f5": 4.0}
    result = lddr.reconcile(chain(8), table([0], **readings), "snapshot")
    assert [(f.kind, f.location) for f in result.faults] == [("bias", "f2"), ("bias", "f5")]
    assert_allclose([f.size for f in result.faults], [2, -1])
    assert_allclose(result.estimates.iloc[0], 41 / 8)


def test_meters_that_one_balance_cannot_tell_apart_are_all_named():
    (fault,) = lddr.reconcile(split(), table([0], f1=12, f2=6, f3=4), "snapshot").faults
    assert (fault.location, fault.size) == ("f1", pytest.approx(2))
    assert fault.alternatives == (("bias", "f2"), ("bias", "f3"), ("leak", "split"))


def test_a_leak_is_positive_for_a_loss():
    (fault,) = lddr.reconcile(chain(4), table([0], f0=6, f1=6, f2=5, f3=5), "snapshot").faults
    assert (fault.kind, fault.location, fault.size) == ("leak", "n1", pytest.approx(1))


def test_balances_with_a_rate_serve_only_at_rest():
    data = table([0], h=1, fin=1.02, fout=1)
    result = lddr.reconcile(tank(), data, "snapshot")
    assert_allclose(result.estimates, data)
    assert "leaves out tank" in result.warnings[-1]
    assert_allclose(lddr.reconcile(tank(), data, "snapshot", steady=True).estimates.iloc[0], [1, 1.01, 1.01])


def test_exact_readings_that_break_a_balance_are_kept_and_reported():
    data = table([0, 1], f1=[10.3, 10], f2=6, f3=4)
    result = lddr.reconcile(split(f1="sigma = 0", f2="sigma = 0", f3="sigma = 0"), data, "snapshot")
    assert_allclose(result.estimates, data)
    assert result.tests["global", "chi2"].tolist() == [np.inf, 0]
    assert "exact balance" in result.warnings[-1]
