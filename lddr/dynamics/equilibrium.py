"""Points that obey the balances: steady states, and values that merely close the algebraic ones."""

import numpy as np

from lddr.arrays import Bools, Floats
from lddr.dynamics.plant import Dynamics
from lddr.dynamics.roles import least_change
from lddr.dynamics.symbols import Symbols

_CLOSED = 1e-11  # of the size of a balance's terms


def steady_state(dynamics: Dynamics, guess: Floats, fixed: Bools) -> Floats | None:
    """A steady state near `guess`, within the bounds, that keeps the `fixed` variables. None if none is found.

    A variable that the balances leave open, such as the level of a tank with no drain law, stays near its guess.
    """
    every_balance = np.ones(len(dynamics.model.balances), dtype=bool)
    start, duration = np.array(guess, dtype=float), 1e-3
    states = dynamics.roles.states
    # Newton's method can stall far from a root; the plant's own motion then brings it closer.
    for _ in range(8):
        found = close_balances(dynamics.symbols, start, fixed, every_balance)
        if found is not None:
            return found
        duration *= 20
        moved = dynamics.advance(start, start, duration)[0][: len(states)]
        if not np.isfinite(moved).all():
            break
        start[states] = np.where(fixed[states], start[states], moved)
    return None


def close_balances(symbols: Symbols, guess: Floats, fixed: Bools, balances: Bools) -> Floats | None:
    """Values near `guess` that close `balances` when nothing moves, by Newton's method with the least steps."""
    low, high = symbols.model.column("min"), symbols.model.column("max")
    values, zeros = np.array(guess, dtype=float), np.zeros(len(guess))
    least_size = np.where(values != 0, 1e-3 * np.abs(values), 1.0)
    for _ in range(100):
        residuals, jacobian, _ = (part[balances] for part in symbols.linearised(values, zeros, zeros))
        size = np.maximum(np.abs(values), least_size)
        terms = np.nan_to_num(np.abs(jacobian)) @ size + 1e-300
        misfit = np.linalg.norm(residuals / terms)
        if misfit <= _CLOSED:
            return values
        step = size * ~fixed * least_change(jacobian * size * ~fixed, -residuals)
        for share in 0.5 ** np.arange(20):
            trial = np.where(fixed, values, np.clip(values + share * step, low, high))
            if (
                np.linalg.norm(symbols.linearised(trial, zeros, zeros)[0][balances] / terms)
                < (1 - 0.01 * share) * misfit
            ):
                values = trial
                break
        else:
            return None
    return None
