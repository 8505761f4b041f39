"""Which methods a comparison runs unasked, and where those for linear models take a nonlinear one."""

from collections.abc import Mapping
from dataclasses import replace

from lddr.model.plant import Model

_VARIANTS = ("nddr-smart", "anddr", "anddr-ramp", "robust-nddr", "hybrid")
USUAL = ("auto", "huang-luo", "kalman", "snapshot", "ewma", "nddr", *_VARIANTS)

_MOST_VARIABLES = 50  # for the variants. Plain NDDR goes on to more, in a shorter record
_MOST_WORK = 20_000 * _MOST_VARIABLES**3  # rows times variables cubed, which is how a window's cost grows


def unsuitable(model: Model, rows: int) -> dict[str, str]:
    """Those of the usual methods that are left out, each with its reason."""
    count, reasons = len(model.names), {}
    if not model.is_linear and model.states:
        reasons["snapshot"] = "one row shows no d(), so it would ignore the main balances"
    if rows * count**3 > _MOST_WORK:
        fewer = f", or compare {most:,} rows or fewer" if (most := _MOST_WORK // count**3) >= 50 else ""
        reasons["nddr"] = f"a window of {count:,} variables is slow. Name it among the methods{fewer}"
    if model.is_linear:
        reasons |= dict.fromkeys(_VARIANTS, "on a linear model the variants of nddr run only when named")
    elif count > _MOST_VARIABLES:
        reasons |= dict.fromkeys(
            _VARIANTS, f"above {_MOST_VARIABLES} variables the variants of nddr run only when named"
        )
    return reasons


def with_point(model: Model, at: Mapping[str, float], notes: list[str]) -> Model:
    """The model with its nominal values moved to the steady state that has the values in `at`."""
    from lddr.dynamics.plant import Dynamics
    from lddr.tools.linearize.operating_point import operating_point

    point, is_steady, _ = operating_point(Dynamics(model), at)
    if not is_steady:
        notes.append("No steady state has the values that were given for the point, so the nearest one is used.")
    variables = (replace(v, nominal=float(value)) for v, value in zip(model.variables, point, strict=False))
    return replace(model, variables=tuple(variables))
