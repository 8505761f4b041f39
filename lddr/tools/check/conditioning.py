"""Impose exact linear balances on uncertain values, some of which are not known at all."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, identity

from lddr.arrays import Bools, Floats

_RANK = 1e-13  # an eigenvalue of the scaled residuals' covariance below this is a balance that repeats others
_ZERO = 1e-9


class Conditioned(NamedTuple):
    """The answer's error is  lift (I − gain signatures) e,  for the error e of the mean that went in."""

    mean: Floats  # (n,)
    covariance: Floats  # (n, n) of what is determined
    prior: Floats  # (n, n) the covariance of e
    gain: Floats  # (n, checks)
    signatures: Floats  # (checks, n)
    lift: csr_array  # (n, n) keeps the entries that have a prior, and gives the others from them
    freedom: Floats  # (n, k) the directions that nothing determines

    def contributions(self, weights: Floats) -> Floats:
        """Each entry's part in the variance of `weights @ x`. A correlation can make a part negative."""
        lifted = weights @ self.lift
        sensitivity = lifted - lifted @ self.gain @ self.signatures
        parts = sensitivity * (self.prior @ sensitivity)
        return parts * (parts.sum() > _RANK * (lifted**2 @ self.prior.diagonal()))  # else the balances fix it


def condition(mean: Floats, prior: Floats, is_free: Bools, balances: Floats, constant: Floats) -> Conditioned:
    """Impose `balances @ x + constant = 0` on x ~ N(mean, prior), where the `is_free` entries have no prior.

    With those eliminated, A x + c = 0 remains, and x = mean − P Aᵀ S⁺ r for r = A mean + c and S = A P Aᵀ.
    """
    prior = prior * np.outer(~is_free, ~is_free)
    checks, solver, freedom = _eliminate(balances, is_free)
    known = balances * ~is_free
    A, residual = csr_array(checks @ known), checks @ (known @ mean + constant)

    scale = abs(checks) @ (abs(known) @ np.sqrt(prior.diagonal()))
    scale[scale == 0] = np.inf
    values, vectors = np.linalg.eigh(A @ (A @ prior).T / np.outer(scale, scale))
    W = (vectors[:, values > _RANK] / np.sqrt(values[values > _RANK])).T / scale
    gain = (W @ (A @ prior)).T
    answer = mean - gain @ (W @ residual)
    answer[is_free] = -solver @ (known @ answer + constant)
    places = csr_array(identity(len(mean)))
    lift = places[~is_free].T @ places[~is_free] - places[is_free].T @ csr_array(solver @ known)
    covariance = prior - gain @ gain.T
    if is_free.any():
        covariance = lift @ (lift @ covariance).T
    return Conditioned(answer, covariance, prior, gain, W @ A, lift, freedom)


def _eliminate(balances: Floats, is_free: Bools) -> tuple[Floats, Floats, Floats]:
    """For U, the free columns: a basis of the rows N with N U = 0, a generalised inverse, and the null space."""
    touched = balances[:, is_free].any(axis=1)
    U = balances[touched][:, is_free]
    # Scaled so that the rank does not depend on the units.
    rows = abs(U).max(axis=1, initial=0)
    columns = np.linalg.norm(U / rows[:, None], axis=0)
    columns[columns == 0] = 1
    left, values, right = np.linalg.svd(U / rows[:, None] / columns)
    left[abs(left) < _RANK] = 0
    rank, picks = int((values > _ZERO).sum()), np.eye(len(balances))
    checks = np.vstack([picks[~touched], left[:, rank:].T / rows @ picks[touched]])
    solver = (right[:rank].T / values[:rank] / columns[:, None]) @ (left[:, :rank].T / rows) @ picks[touched]
    freedom = np.zeros((len(is_free), len(right) - rank))
    freedom[is_free] = np.where(abs(right[rank:]) < _ZERO, 0, right[rank:]).T / columns[:, None]
    return checks, solver, freedom
