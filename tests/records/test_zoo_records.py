"""Each kind of record gives a zoo plant the totals that its table of rates gives."""

import numpy as np
import pytest

import lddr
from lddr.systems import bookkeeping
from lddr.systems.zoo import TRAITS, zoo_plant

pytestmark = pytest.mark.filterwarnings("ignore::lddr.LddrWarning")
PLAIN = dict.fromkeys(TRAITS, False) | {"tanks": True, "means": True, "sigma given": True}


@pytest.mark.parametrize(("seed", "trait"), list(enumerate(bookkeeping.TRAITS)))
def test_totals_hold_the_truth_and_no_fault_is_made_up(seed, trait):
    plant = zoo_plant(seed, 300, traits=PLAIN | {trait: True}, nodes=3)
    assert trait in plant.traits
    data = plant.readings if plant.lab is None else [plant.readings, plant.lab]
    result = lddr.reconcile(plant.model, data, tickets=plant.tickets)
    if trait == "wrong stamp":
        assert any("Check the last row's time" in warning for warning in result.warnings)
        return
    assert [round(fault.gain) for fault in result.faults] == [999] * (trait == "new unit")
    totals, flows = result.totals(), plant.volumes.columns
    true = plant.volumes.iloc[1:].sum() / np.ptp(plant.truth.index)
    assert (abs(totals.means[flows].iloc[0] / true - 1) < 4 * (totals.std / totals.estimates)[flows].iloc[0]).all()
    np.testing.assert_allclose(totals.means[flows].iloc[0], true, rtol=0.01)
