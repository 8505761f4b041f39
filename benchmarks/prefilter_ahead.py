"""The default prefilter on the random plants of zoo.py: alone, and ahead of the default method.

python benchmarks/prefilter_ahead.py [alone] [ahead]
"""

import common
import pandas as pd
from zoo import FIGURES, score

import lddr
from lddr.systems.zoo import zoo_plant

ERROR, _, HELD, *_ = FIGURES
PLANTS = 100


def prefiltered(plant, **options):
    """Blanks stay blank. Counters stay as they are, since their readings are no rates."""
    counters = [variable.name for variable in plant.model.variables if variable.sampling == "total"]
    signals = plant.readings.drop(columns=counters)
    return plant.readings.assign(**lddr.prefilter(signals, **options).where(signals.notna()))


def alone():
    plants = [zoo_plant(seed, 1000) for seed in common.seeds(PLANTS)]
    names = "Median sensor", "Sensors under 0.5", "Sensors over 1.1", "Sensors over 10"
    common.heading("Squared error over the readings'", *names)
    for patience in 5, 1, 0:
        ratios = pd.concat(
            ((prefiltered(plant, patience=patience) - plant.truth) ** 2).sum()
            / ((plant.readings - plant.truth) ** 2).sum()
            for plant in plants
        ).dropna()
        shares = (ratios < 0.5).mean(), (ratios > 1.1).mean(), (ratios > 10).mean()
        common.row(f"`patience={patience}`", f"{ratios.median():.2f}", *(f"{share:.0%}" for share in shares))


def ahead():
    plants = [zoo_plant(seed, 1000) for seed in common.seeds(PLANTS)]
    raw, filtered = (
        pd.DataFrame([score(plant, lddr.reconcile(plant.model, plant.readings, prefilter=name)) for plant in plants])
        for name in (None, "auto")
    )
    names = "Squared error, median", "Worst plant", "Plants where it is the lower", "In the 95% band"
    common.heading(f"{len(plants)} plants", *names)
    for label, table, other in ("The default", raw, filtered), ('With `prefilter="auto"`', filtered, raw):
        errors = f"{table[ERROR].median():.2f}", f"{table[ERROR].max():.2f}", (table[ERROR] < other[ERROR]).sum()
        common.row(label, *errors, f"{table[HELD].mean():.1%}")


if __name__ == "__main__":
    common.print_tables(alone, ahead)
