import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from small_plants import plant, split, tank

from lddr import ModelError, load_model
from lddr.dynamics.plant import Dynamics
from lddr.model.loading import parse_model

NOISY = "sigma = 0.01"


def noisy_plant(names, balances, top="", **variables):
    return plant(dict.fromkeys(names.split(), NOISY) | variables, balances, top)


def reactor():
    balances = {
        "species": "d(A) = 0.01 * (A0 - A) - k0 * exp(-140.9 / T) * A",
        "energy": "d(T) = 0.01 * (3.5 - T) + 0.27 * k0 * exp(-140.9 / T) * A - 0.005 * (T - 3.4)",
    }
    return noisy_plant("A T A0", balances, "[parameters]\nk0 = 7.86e12")


@pytest.mark.parametrize(("temperature", "duration"), [(4.6, 2.0), (4.9, 20.0), (7.0, 2.0), (4.6, 5000.0)])
def test_a_reactor_follows_scipy_however_stiff(temperature, duration):
    def rates(t, x):
        reaction = 7.86e12 * np.exp(-140.9 / x[1]) * x[0]
        feed = 6.5 + t / duration
        return [0.01 * (feed - x[0]) - reaction, 0.01 * (3.5 - x[1]) + 0.27 * reaction - 0.005 * (x[1] - 3.4)]

    expected = solve_ivp(rates, (0, duration), [0.15, temperature], method="LSODA", rtol=1e-11, atol=1e-13).y[:, -1]
    result, _ = Dynamics(reactor()).advance([0.15, temperature, 6.5], [0, 0, 7.5], duration)
    np.testing.assert_allclose(result, expected, atol=1e-5)


@pytest.mark.parametrize("temperature", [4.6, 6.0])
def test_sensitivities_match_differences(temperature):
    dynamics = Dynamics(reactor(), ["k0"])
    dynamics.system.scale[:] = 1e-6
    point = np.r_[0.15, temperature, 6.5, 0, 0, 7.5, dynamics.extras]
    sizes = np.maximum(point, 1)

    def run(p):
        return dynamics.advance(p[:3], p[3:6], 2.0, p[6:])

    differences = [(run(point + d)[0] - run(point - d)[0]) / 2e-4 for d in 1e-4 * np.diag(sizes)]
    np.testing.assert_allclose(run(point)[1] * sizes, np.transpose(differences), atol=2e-4, rtol=1e-3)


def test_sensitivities_are_right_at_a_steady_state_where_the_error_in_the_values_is_zero():
    dynamics = Dynamics(noisy_plant("x v", {"a": "d(x) = v", "b": "d(v) = -x - 0.1 * v"}))
    _, jacobian = dynamics.advance([0, 0], [0, 0], 9.0)
    np.testing.assert_allclose(jacobian[:, :2], expm(9 * np.array([[0, 1], [-1, -0.1]])), atol=2e-3)


@pytest.mark.parametrize(("sampling", "gain"), [("instant", 2.0), ("mean", 3.0), ("total", 3.0), ("held", 1.0)])
def test_each_sampling(sampling, gain):
    result, _ = Dynamics(tank(fin=f'{NOISY}, sampling = "{sampling}"')).advance([5, 1, 0], [0, 3, 0], 2.0)
    assert result == pytest.approx([5 + gain])


@pytest.mark.parametrize("equation", ["2 * d(h) = fin - fout", "fin - fout = 2 * d(h)", "fout - fin = -2 * d(h)"])
def test_a_leak_is_a_loss_however_the_balance_is_written(equation):
    result, _ = Dynamics(noisy_plant("h fin fout", {"tank": equation})).advance([5, 1, 1], [5, 1, 1], 4.0, [0.5])
    assert result == pytest.approx([4.0])


def test_an_algebraic_leak_is_left_minus_right():
    residuals, jacobian = Dynamics(split()).constrain([10.5, 6, 4], [0.5])
    assert residuals == pytest.approx([0]) and jacobian.tolist() == [[1, -1, -1, -1]]


@pytest.mark.parametrize("law", ["q = 0.5 * sqrt(h)", "4 * q * q = h", "q = 0.5 * h ** 0.5"])
def test_a_dependent_follows_its_balance_between_the_stamps(law):
    model = noisy_plant("h q", {"tank": "d(h) = -q", "drain": law}, q=f'{NOISY}, sampling = "mean"')
    result, _ = Dynamics(model).advance([9, 1.5], [0, 1.5], 4.0)
    assert result == pytest.approx([(3 - 4 / 4) ** 2, (9 - 4) / 4], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("level", [0.04, 0.0, -0.02])
def test_a_tank_drains_to_zero_and_stays(level, unit):
    model = plant({"h": f"sigma = {0.01 * unit}"}, {"tank": f"d(h) = -{0.5 * unit**0.5} * sqrt(h)"})
    result, jacobian = Dynamics(model).advance([level * unit], [0], 5.0)
    assert abs(result[0]) < 1e-5 * unit and abs(jacobian[0, 0]) < 1e-3


def test_two_states_in_one_balance_leave_one_free():
    dynamics = Dynamics(noisy_plant("a b f", {"both": "2 * d(a) + b * d(b) = f"}))
    assert dynamics.roles.states.tolist() == [0] and dynamics.roles.inputs.tolist() == [1, 2]
    assert dynamics.advance([1, 2, 3], [0, 4, 3], 10.0)[0] == pytest.approx([1 + (30 - (16 - 4) / 2) / 2])


def test_repeated_balances_are_dropped():
    balances = {
        "volume": "d(V) = F - G",
        "salt": "V * d(c) + c * d(V) = F - G * c",
        "again": "V * d(c) = F * (1 - c)",
        "shares": "c + w = 1",
        "salt_out": "S = G * c",
        "water_out": "W = G * w",
        "total_out": "G = S + W",
    }
    roles = Dynamics(noisy_plant("V c w F G S W", balances)).roles
    assert (len(roles.states), len(roles.dependents), len(roles.inputs), len(roles.ties)) == (2, 3, 2, 0)


def test_the_four_tanks_have_four_free_feeds_and_four_free_drains():
    roles = Dynamics(load_model("four-tank")).roles
    assert roles.dependents.tolist() == [12, 13] and len(roles.inputs) == 8


def test_every_function_and_its_derivative_run_on_the_tape():
    text = "sqrt(a) + exp(a) * log(b) - log10(a) / sin(b) + cos(a) * tan(b) + tanh(a) + abs(a - b) + min(a, b)"
    model = noisy_plant("a b c", {"all": f"c = {text} + max(a, b) ** 3 + a ** b + 2 ** a + 1 / b"})
    point = np.array([1.3, 0.7, 2.0])

    def plain(values):
        return model.residuals(dict(zip("abc", values, strict=True)), {})[0]

    residuals, jacobian = Dynamics(model).constrain(point)
    assert residuals == pytest.approx([plain(point)], rel=1e-7)
    assert jacobian[0, :3] == pytest.approx([(plain(point + d) - plain(point - d)) / 2e-6 for d in 1e-6 * np.eye(3)])


def test_a_solution_that_escapes_is_reported():
    assert np.isnan(Dynamics(noisy_plant("x", {"a": "d(x) = x * x"})).advance([1], [1], 2.0)[0]).all()


def test_a_model_with_no_balances():
    assert Dynamics(parse_model("[variables]\na = {}")).advance([1], [1], 1.0)[0].size == 0


def test_a_rate_inside_a_function_is_refused_by_name():
    with pytest.raises(ModelError, match=r"balances\.odd"):
        Dynamics(noisy_plant("x", {"odd": "d(x) * d(x) = x"}))
