import numpy as np
import pytest
from small_plants import plant, tank

from lddr import load_model
from lddr.dynamics.equilibrium import steady_state
from lddr.dynamics.plant import Dynamics


def steady(model, guess, fixed):
    return steady_state(Dynamics(model), np.array(guess, dtype=float), np.isin(model.names, fixed.split()))


@pytest.mark.parametrize(("guess", "found"), [((0.1531, 4.6091), (0.15247455, 4.60922125)), ((6, 3), (6.488, 3.469))])
def test_the_reactor_has_a_hot_and_a_cold_steady_state(guess, found):
    assert steady(load_model("cstr"), [*guess, 6.5, 3.5], "A0 T0") == pytest.approx([*found, 6.5, 3.5], rel=2e-4)


def test_a_level_that_only_integrates_stays_where_it_is():
    assert steady(tank(), [7, 1, 1], "fin fout") == pytest.approx([7, 1, 1])


def test_flows_that_differ_have_no_steady_state_unless_one_may_move():
    assert steady(tank(), [7, 1, 2], "fin fout") is None
    assert steady(tank(), [7, 1, 2], "fin") == pytest.approx([7, 1, 1])


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_poor_guess_in_any_units(unit):
    model = plant({"h": "min = 0", "f": ""}, {"tank": f"d(h) = f - {0.5 * unit**0.5} * sqrt(h)"})
    assert steady(model, [900 * unit, unit], "f") == pytest.approx([4 * unit, unit])
