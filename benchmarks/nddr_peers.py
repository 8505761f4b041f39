"""NDDR's window problem, as a user of do-mpc or of SciPy would set it up. Each solver starts from its last answer."""

import warnings

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from lddr.dynamics.plant import Dynamics

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about optional parts of do-mpc
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it


class DoMpc:
    """The inputs are estimated parameters, and the arrival cost holds the window's first row of readings."""

    def __init__(self, model, interval, horizon, elements):
        plant, count = do_mpc.model.Model("continuous"), len(model.states)
        states, inputs = model.names[:count], list(model.names[count:])
        values = [plant.set_variable("_x" if name in states else "_p", name) for name in model.names]
        plant.set_variable("_p", "first", (len(values), 1))
        dynamics = Dynamics(model)
        rates = dynamics.function(ca.vertcat(*values), np.zeros(len(values)), dynamics.extras)[0]
        for name, rate in zip(states, ca.vertsplit(rates), strict=True):
            plant.set_rhs(name, rate)
        plant.set_meas("readings", ca.vertcat(*values))
        plant.setup()

        self.mhe = mhe = do_mpc.estimator.MHE(plant, inputs)
        mhe.settings.n_horizon, mhe.settings.t_step, mhe.settings.collocation_ni = horizon, interval, elements
        mhe.settings.meas_from_data = False
        mhe.settings.supress_ipopt_output()
        sigma = model.column("sigma")
        first_error = ca.vertcat(mhe._x.cat, mhe._p_est.cat) - mhe._p_set["first"]
        mhe.set_objective(ca.sumsqr(mhe._v.cat / sigma), ca.sumsqr(first_error / sigma))
        for variable in model.variables:
            kind = "_x" if variable.name in states else "_p_est"
            mhe.bounds["lower", kind, variable.name] = variable.min
            mhe.bounds["upper", kind, variable.name] = variable.max
        self.first, self.rest = mhe.get_p_template(), mhe.get_y_template()
        mhe.set_p_fun(lambda time: self.first)
        mhe.set_y_fun(lambda time: self.rest)
        mhe.setup()
        mhe.x0, mhe.p_est0 = np.split(model.column("nominal"), [count])
        mhe.set_initial_guess()

    def solve(self, readings):
        self.first.master, self.rest.master = ca.DM(readings[0]), ca.DM(readings[1:].ravel())
        states = self.mhe.make_step(readings[-1])
        return np.r_[states.ravel(), self.mhe.p_est0.cat.full().ravel()]


class Slsqp:
    """Single shooting with Runge-Kutta steps in NumPy. The unknowns count in sigmas from the last answer."""

    def __init__(self, model, interval, substeps):
        self.rates = {"cstr": cstr_rates, "separator": separator_rates}[model.source](**model.parameters)
        self.step, self.substeps, self.count = interval / substeps, substeps, len(model.states)
        self.sigma, self.start, self.low, self.high = (model.column(key) for key in ("sigma", "nominal", "min", "max"))

    def solve(self, readings):
        def path(unknowns):
            return self.shoot(self.start + self.sigma * unknowns, len(readings))

        def cost(unknowns):
            return (((path(unknowns) - readings) / self.sigma) ** 2).sum() / (2 * len(readings))

        bounds = np.c_[self.low - self.start, self.high - self.start] / self.sigma[:, None]
        best = path(minimize(cost, 0 * self.start, method="SLSQP", bounds=bounds, options={"ftol": 1e-7}).x)
        self.start = best[1]
        return best[-1]

    def shoot(self, start, rows):
        path, (x, u), h = np.tile(start, (rows, 1)), np.split(start, [self.count]), self.step
        for row in path[1:]:
            for _ in range(self.substeps):
                k1 = self.rates(x, u)
                k2 = self.rates(x + h / 2 * k1, u)
                k3 = self.rates(x + h / 2 * k2, u)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rates(x + h * k3, u))
            row[: self.count] = x
        return path


def cstr_rates(q, V, dH, rho, Cp, U, area, T_c, k0, E, activity, A_r, T_r):
    heating, cooling = -dH * A_r / (rho * Cp * T_r), U * area / (rho * Cp * V)

    def rates(x, u):
        reaction = activity * k0 * np.exp(-E / (x[1] * T_r)) * x[0]
        return q / V * (u - x) + np.array([-reaction, heating * reaction - cooling * (x[1] - T_c / T_r)])

    return rates


def separator_rates(V_sep, V_treat, feed_wat, feed_oil, feed_gas, Pv, R, temp, **fluids):
    v_wat = fluids["Mw_wat"] / 62.43
    v_oil, v_gas = (fluids[f"Mw_{fluid}"] / (62.43 * fluids[f"SG_{fluid}"]) for fluid in ("oil", "gas"))

    def rates(x, u):
        gas_sep = feed_gas * x[1] / Pv
        gas_treat, share = gas_sep * x[4] / Pv, u[0] / (feed_wat + feed_oil + gas_sep)
        liquid = (v_wat * feed_wat + v_oil * feed_oil + v_gas * gas_sep) * (1 - share)
        water = v_wat * feed_wat * share - u[2]
        oil = (v_oil * feed_oil + v_gas * gas_treat) * (share - u[3] / (feed_oil + gas_treat))
        p_sep = (R * temp * (feed_gas - gas_sep - u[1]) + x[1] * liquid) / (V_sep - x[0])
        p_treat = (R * temp * ((gas_sep - gas_treat) * share - u[4]) + x[4] * (water + oil)) / (V_treat - x[2] - x[3])
        return np.array([liquid, p_sep, water, oil, p_treat])

    return rates
