"""Steam and water by IAPWS-IF97, from pressures in bar absolute and temperatures in °C.

The formulation's polynomials come from the library `chemicals`, which writes them as plain arithmetic. So they take
arrays and symbols as well as numbers, and a model's derivatives pass through them. With γ(τ, π) a region's Gibbs
energy, τ = T* / T and π = p / p*,

    h = R T* ∂γ/∂τ        ρ = p* / (R T ∂γ/∂π).

A symbol has no value to branch on. So each region is worked out, and weighted by 1 or 0.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1

from lddr.errors import import_extra

KELVIN = 273.15
_PASCALS = 1e5  # in a bar
_LOWEST, _HIGHEST, _CRITICAL = 0.00611213, 1000.0, 220.64  # bar. The first is water's vapour pressure at 0 °C
_DENSE_FROM = 165.2916  # bar: saturation at 350 °C, where region 3 begins
_DEGREE = 40  # of a series along the saturation line; it then follows the library to 1e-7 below region 3

# Each function's arguments, and the unit of its value.
SIGNATURES = {
    "steam_h": (("bar", "degC"), "kJ/kg"),
    "steam_rho": (("bar", "degC"), "kg/m3"),
    "steam_tsat": (("bar",), "degC"),
    "steam_hf": (("bar",), "kJ/kg"),
    "steam_hg": (("bar",), "kJ/kg"),
}


@cache
def library() -> ModuleType:
    return import_extra("chemicals.iapws", "steam", "A model with steam properties")


def steam_functions(log: Callable[[Any], Any], sqrt: Callable[[Any], Any]) -> dict[str, Callable[..., Any]]:
    """For symbols that have + − × ÷ and >=, with this `log` and `sqrt`. They have no value in region 3."""
    line = partial(_on_saturation_line, log, sqrt)
    state = partial(_single_phase, partial(line, "steam_tsat"))
    return {name: partial(state if len(units) == 2 else line, name) for name, (units, _) in SIGNATURES.items()}


def steam_of_arrays(name: str, *arguments: Any) -> Any:
    """NaN outside the formulation's range."""
    arrays = np.broadcast_arrays(*(np.asarray(argument, dtype=float) for argument in arguments))
    flat = [array.ravel() for array in arrays]
    with np.errstate(all="ignore"):
        values = _OF_ARRAYS[name](*flat)
    if len(flat) == 2:
        for at in np.flatnonzero(is_dense(*flat)).tolist():
            values[at] = _dense(name, float(flat[0][at]), float(flat[1][at]))
    return values.reshape(arrays[0].shape)[()]


def steam_of_numbers(name: str, *arguments: float) -> float:
    if math.isnan(value := float(steam_of_arrays(name, *arguments))):
        raise ValueError(f"{name} is out of range")
    return value


def is_dense(p: Any, t: Any) -> Any:
    """Whether a point is in region 3, around the critical point, where the density has to be solved for."""
    return (t > 350) & (t < 600) & (p * _PASCALS > library().iapws97_boundary_2_3(t + KELVIN)) & (p <= _HIGHEST)


def _single_phase(boiling_point: Callable[[Any], Any], name: str, p: Any, t: Any) -> Any:
    p, t = p + 0 * t, t + 0 * p  # one of them may be a plain number
    is_hot, is_flame_hot = t >= 350.0, t >= 800.0
    has_boiled = t >= boiling_point(_either((p >= _LOWEST) * (-p >= -_DENSE_FROM), p, _DENSE_FROM))
    is_thin = (1 - is_hot) * has_boiled + is_hot * (library().iapws97_boundary_2_3(t + KELVIN) >= p * _PASCALS)
    # Each region's weight, and a point within it that stands in elsewhere, since its powers would overflow there.
    regions = {
        1: ((1 - is_hot) * (1 - has_boiled), 20.0),
        2: (is_thin * (1 - is_flame_hot), 200.0),
        5: (is_flame_hot, 900.0),
    }
    total = sum(
        weight * _in_region(region, name, _either(weight, p, 1.0), _either(weight, t, usual))
        for region, (weight, usual) in regions.items()
        if _may_count(weight)
    )
    is_covered = sum(weight for weight, _ in regions.values()) * (p >= _LOWEST) * (-p >= -_HIGHEST)
    # A few degrees beyond the range are allowed, so that noise on cold water does not blank it.
    return _only_if(is_covered * (t >= -5.0) * (-t >= -2000.0), total)


def _in_region(region: int, name: str, p: Any, t: Any) -> Any:
    if97, (temperature, pressure) = library(), {1: (1386.0, 165.3), 2: (540.0, 10.0), 5: (1000.0, 10.0)}[region]
    tau, pi, gas_constant = temperature / (t + KELVIN), p / pressure, if97.iapws97_R

    def slope(part: str, by: str) -> Any:
        return getattr(if97, f"iapws97_d{part}_d{by}_region{region}")(tau, pi)

    if name == "steam_h":
        by_tau = slope("G", "tau") if region == 1 else slope("G0", "tau") + slope("Gr", "tau")
        return gas_constant / 1000 * temperature * by_tau
    by_pi = slope("G", "pi") if region == 1 else 1 / pi + slope("Gr", "pi")
    return pressure * _PASCALS / gas_constant / ((t + KELVIN) * by_pi)


def _dense(name: str, p: float, t: float, start: float | None = None) -> float:
    """Region 3 gives the Helmholtz energy φ(τ, δ), with δ = ρ / ρ*, and h = R T (τ ∂φ/∂τ + δ ∂φ/∂δ).

    The density solves p = ρ R T δ ∂φ/∂δ, by Newton's method from `start` or from the library's close guess.
    """
    if97, temperature = library(), t + KELVIN
    tau, delta = 647.096 / temperature, (start or if97.iapws97_region3_rho(temperature, p * _PASCALS)) / 322.0
    wanted = p * _PASCALS / (322.0 * if97.iapws97_R * temperature)
    for _ in range(100):
        first, second = if97.iapws97_dA_ddelta_region3(tau, delta), if97.iapws97_d2A_ddelta2_region3(tau, delta)
        delta -= (step := (delta**2 * first - wanted) / (2 * delta * first + delta**2 * second))
        if abs(step) < 1e-10:
            break
    slopes = tau * if97.iapws97_dA_dtau_region3(tau, delta) + delta * if97.iapws97_dA_ddelta_region3(tau, delta)
    return 322.0 * delta if name == "steam_rho" else if97.iapws97_R / 1000 * temperature * slopes


def _on_saturation_line(log: Callable[[Any], Any], sqrt: Callable[[Any], Any], name: str, p: Any) -> Any:
    """Two Chebyshev series: in log p below region 3, and within it in √(critical p − p), by which the phases part."""
    is_high, (low_series, high_series) = p >= _DENSE_FROM, _series(name)
    is_covered = (p >= _LOWEST) * (-p >= -_CRITICAL)
    low = log(_either(is_covered * (1 - is_high), p, 1.0) / _LOWEST) / math.log(_DENSE_FROM / _LOWEST)
    high = sqrt((_CRITICAL - _either(is_covered * is_high, p, _DENSE_FROM)) / (_CRITICAL - _DENSE_FROM))
    return _only_if(
        is_covered,
        _either(is_high, _clenshaw(high_series, high) if _may_count(is_high) else 0.0, _clenshaw(low_series, low)),
    )


@cache
def _series(name: str) -> tuple[list[float], list[float]]:
    def exact(p: float) -> float:
        t = library().Tsat_IAPWS(p * _PASCALS) - KELVIN
        if name == "steam_tsat":
            return t
        if p < _DENSE_FROM:
            return _in_region(1 if name == "steam_hf" else 2, "steam_h", p, t)
        return _dense("steam_h", p, t, start=650.0 if name == "steam_hf" else 100.0)  # kg/m3, beyond either phase's

    def fitted(pressure: Callable[[float], float], degree: int) -> list[float]:
        points = chebpts1(degree + 1)
        return chebfit(points, [exact(pressure(share)) for share in (points + 1) / 2], degree).tolist()

    return (
        fitted(lambda share: _LOWEST * (_DENSE_FROM / _LOWEST) ** share, _DEGREE),
        fitted(lambda share: _CRITICAL - (_CRITICAL - _DENSE_FROM) * share**2, _DEGREE // 2),
    )


def _clenshaw(series: list[float], share: Any) -> Any:
    """A Chebyshev series on the range from 0 to 1."""
    twice, last, before = 4 * share - 2, 0.0, 0.0
    for coefficient in series[:0:-1]:
        last, before = twice * last + (coefficient - before), last
    return 0.5 * twice * last + (series[0] - before)


def _may_count(weight: Any) -> bool:
    """An array's parts can be left out where it has none of them. A symbol's never can."""
    return not isinstance(weight, np.ndarray) or bool(weight.any())


def _either(is_first: Any, first: Any, second: Any) -> Any:
    return is_first * first + (1 - is_first) * second


def _only_if(is_covered: Any, value: Any) -> Any:
    """0 / 0 elsewhere. The square keeps CasADi from cancelling the two."""
    return value * is_covered / (is_covered * is_covered)


_OF_ARRAYS = steam_functions(np.log, np.sqrt)
