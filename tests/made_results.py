"""Results built by hand, so that the report is tested apart from any method."""

import numpy as np
import pandas as pd

from lddr.api.result import Result


def made_result(model, index, faults=(), warnings=(), seed=0):
    """Every variable is 10 and read with noise 0.1. Every test stays under its limit of 5."""
    index = pd.Index(index)
    rng, shape = np.random.default_rng(seed), (len(index), len(model.names))
    readings = np.where(model.measured, 10 + 0.1 * rng.standard_normal(shape), np.nan)
    statistics = [("measurement", name) for name in model.names] + [("nodal", b.name) for b in model.balances]
    columns = pd.MultiIndex.from_tuples([*statistics, ("limit", "measurement"), ("limit", "nodal")])
    tests = np.c_[rng.uniform(-3, 3, (len(index), len(statistics))), np.full((len(index), 2), 5.0)]
    estimates, std, readings = (
        pd.DataFrame(values, index, model.names) for values in (np.full(shape, 10.0), np.full(shape, 0.05), readings)
    )
    tests = pd.DataFrame(tests, index, columns)
    return Result(estimates, std, tests, list(faults), readings, list(warnings), model, "adaptive")
