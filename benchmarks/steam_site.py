"""Time a month of a steam site: 46 variables, 13 balances of mass and heat, and 17 compensated meters.

    python benchmarks/steam_site.py

Times are CPU time on one thread, and the best of three runs. They cover the rows, the faults and the month's totals.
The run fails if the month takes over 5 seconds.
"""

import re
import sys
from pathlib import Path

import common
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from snapshot_speed import timed

import lddr
from lddr.model.expression import ARRAY_FUNCTIONS, evaluate
from lddr.model.imbalance import imbalances
from lddr.model.loading import parse_model

ROWS, MOST_SECONDS = 2880, 5.0
TEXT = Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")
# What moves freely, with its usual value. The balances give the other 13.
LOADS = {f"u{n}": load for n, load in enumerate([14, 9, 5, 12, 8, 6, 3, 14, 10, 7, 4], 1)}
LOADS |= {"u13": 6, "tg": 35, "cr": 55, "s1": 40, "s2": 38, "g1": 3500, "g2": 3450, "g3": 2700, "gf": 1500, "zv": 5}
STATES = {"p_hp": 40, "p_mp": 11, "p_lp": 3.5, "lhv": 35, "lvl": 60}
STATES |= {"t_hp": 400, "t_mp": 250, "t_lp": 165, "t_ex": 190, "t_da": 110, "t_cr": 85, "t_mk": 15}


def month(model, seed):
    """Readings of 15 minutes, with every meter a little off, and one user's 8% high from the middle on."""
    random, times = np.random.default_rng(seed), np.arange(ROWS + 1) / 4
    truth = pd.DataFrame(10.0, range(ROWS + 1), model.names)
    for usual, spread in ((LOADS, 0.08), (STATES, 0.008)):
        for name, value in usual.items():
            truth[name] = value * (1 + spread * lfilter([0.2], [1, -0.98], random.standard_normal(ROWS + 1)))
    given = [name for name in model.names if name not in LOADS | STATES]
    misses = imbalances(model, times, truth.to_numpy())
    # The balances are linear in what they give, so one step of Newton's method closes them.
    slopes = [imbalances(model, times, truth.assign(**{name: 11.0}).to_numpy()) - misses for name in given]
    truth = truth.iloc[1:].set_axis(pd.date_range("2026-06-01 00:15", periods=ROWS, freq="15min"))
    truth[given] -= np.linalg.solve(np.stack(slopes, axis=2), misses[..., None])[..., 0]

    gains = random.normal(0, model.column("gain_accuracy") / 2)
    noise = [0.001 if name in STATES else 0.005 for name in model.names] * random.standard_normal(truth.shape)
    readings = truth * (1 + gains + noise)
    for meter, factor in model.compensations.items():
        readings[meter] /= evaluate(factor, truth, {}, ARRAY_FUNCTIONS)
    readings["u1"] *= np.where(np.arange(ROWS) < ROWS // 2, 1.0, 1.08)
    return readings


def seconds(model, readings):
    lddr.reconcile(model, readings[:200]).totals()
    return timed(lambda: lddr.reconcile(model, readings).totals())[0]


if __name__ == "__main__":
    with_tables = re.sub(r"2501 \+ 1.84 \* (\S+) .*?\((p_\S+) \+ 1.013\).*3\.3", r"steam_h(\2 + 1.013, \1)", TEXT)
    linear = lddr.simulate("tanks-143", rows=ROWS, seed=common.FIRST_SEED)
    peer = seconds(linear.model, linear.readings)
    common.heading("Plant", "Variables", "A month, s", "A row, ms", "Over the linear plant")
    common.row("A linear network", len(linear.model.names), f"{peer:.1f}", f"{1e3 * peer / ROWS:.2f}", "")
    spent = []
    for title, text in (("The steam site, with a polynomial", TEXT), ("The same, with `steam_h`", with_tables)):
        model = parse_model(text)
        spent.append(own := seconds(model, month(model, common.FIRST_SEED)))
        common.row(title, len(model.names), f"{own:.1f}", f"{1e3 * own / ROWS:.2f}", f"{own / peer:.1f}")
    sys.exit(int(max(spent) > MOST_SECONDS))
