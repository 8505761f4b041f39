"""Random linear plants with hostile readings: the default must give a sound answer, whatever it makes of them."""

import re

import numpy as np
import pytest
from small_plants import noisy, plant, split, table

import lddr
from lddr.model.structure import classify

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::lddr.LddrWarning")

SENSORS = ["sigma = 0.1"] * 4 + ["", 'sigma = "2%"', "measured = false", 'sigma = 0.1, sampling = "mean"', "sigma = 3"]


def random_plant(rng):
    """Flows between random nodes and the outside. Some nodes store, and some balances are rough."""
    nodes = int(rng.integers(1, 14))
    ends = [(node, int(rng.integers(-1, node))) for node in range(nodes)] + [(-1, node) for node in range(nodes)][::2]
    ends += [tuple(rng.choice(nodes + 1, 2, replace=False) - 1) for _ in range(nodes // 2)]
    variables, balances = {f"f{flow}": rng.choice(SENSORS) for flow in range(len(ends))}, {}
    for node in range(nodes):
        terms = "0" + "".join(f" {'+-'[end.index(node) == 0]} f{flow}" for flow, end in enumerate(ends) if node in end)
        if rng.random() < 0.5:
            variables[f"h{node}"] = rng.choice(SENSORS[:7])
        equation = (
            f"{10 ** rng.uniform(-1, 2):.3g} * d(h{node}) = {terms}" if f"h{node}" in variables else f"0 = {terms}"
        )
        balances[f"n{node}"] = f'{{ equation = "{equation}", sigma = 0.2 }}' if rng.random() < 0.15 else equation
    return plant(variables, balances)


def hostile_readings(model, rng, rows=500):
    flow = model.linear.flow.toarray()
    start = rng.uniform(1, 10, len(model.names))
    readings = start - np.linalg.pinv(flow) @ flow @ start + 0.1 * rng.standard_normal((rows, len(start)))
    for _ in range(int(rng.integers(0, 8))):
        first, column = int(rng.integers(rows)), int(rng.integers(len(start)))
        span = readings[first : first + int(rng.choice([1, 3, 20, 500])), column]
        ramp = np.linspace(0, 5, len(span))
        span[:] = [span + 1, span + ramp, span[0], 0.0, np.nan, 9999.0, span.round(), span * 3][rng.integers(8)]
    readings[rng.random(readings.shape) < rng.choice([0, 0.05, 0.5])] = np.nan
    times = np.cumsum(rng.choice([1.0, 0.01, 300.0], rows, p=[0.98, 0.01, 0.01]))
    return table(times, **dict(zip(model.names, readings.T, strict=True)))


@pytest.mark.parametrize("seed", range(40))
def test_the_answer_is_sound(seed):
    rng = np.random.default_rng(seed)
    model = random_plant(rng)
    data, form = hostile_readings(model, rng), model.linear
    result = lddr.reconcile(model, data, smooth=seed % 4 == 0)
    estimates, std = result.estimates.to_numpy(), result.std.to_numpy()
    assert not np.isinf(estimates).any()
    assert np.array_equal(np.isfinite(std), np.isfinite(estimates))
    is_sound = model.measured & ~np.isin(model.names, [fault.location for fault in result.faults])
    assert np.isfinite(estimates[data.notna().to_numpy() & is_sound]).all()
    assert np.isnan(estimates[:, classify(form, model.measured).undeterminable]).all()
    told = [each.balance for each in result.model_findings]
    told += [word for note in result.warnings if "do not close" in note for word in re.findall(r"\w+", note)]
    is_set_aside = np.isin([each.name for each in model.balances], told)
    exact = form.flow[~form.is_dynamic & (form.sigma == 0) & ~is_set_aside]
    if not any(fault.kind in ("leak", "imbalance") or fault.alternatives for fault in result.faults):
        assert not (np.abs(exact @ estimates.T) > 1e-7 * (1 + abs(exact) @ np.abs(estimates.T))).any()
    for fault in result.faults:
        assert fault.start <= fault.detected
        assert fault.end is None or fault.start <= fault.end


@pytest.mark.parametrize("keys", ["sigma = 0.1", 'sigma = "1%"', ""])
@pytest.mark.parametrize("row", [0, 2, 100])
@pytest.mark.parametrize("wild", [9999.0, -1e30])
def test_one_wild_reading_is_soon_forgotten(keys, row, wild):
    truth = table(range(400), f1=10, f2=6, f3=4)
    data = noisy(truth, 0.01 * truth if "%" in keys else 0.1)
    data.loc[row, "f2"] = wild
    result = lddr.reconcile(split(f1=keys, f2=keys, f3=keys), data)
    assert (result.estimates - truth).loc[100:].abs().max().max() < 0.2
    assert result.std.iloc[-1].max() < 0.05
    assert result.faults == []
