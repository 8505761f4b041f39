"""The posterior of the errors that no averaging removes, as one Gaussian."""

from collections.abc import Sequence

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.changes import Change
from lddr.diagnosis.error_model import STANDING, Kind
from lddr.diagnosis.posterior import Posterior
from lddr.diagnosis.standing_errors import StandingErrors
from lddr.model.plant import Model


def standing_belief(posterior: Posterior, model: Model, standing: Sequence[Change]) -> StandingErrors:
    """As at the record's middle. The `standing` changes are meters' errors that were always there, and count in.

    An error with the prior variance q, at a source with ρ and Q, has the mean q Σρ and the variance q − q² ΣQ.
    """
    errors, count = posterior.windows.errors, len(model.variables)
    firsts = {Kind.GAIN: 0, Kind.SPAN: 0, Kind.OFFSET: count, Kind.LEAK: 2 * count}
    firsts[Kind.PARAMETER] = 2 * count + len(model.balances)
    size = firsts[Kind.PARAMETER] + len(model.parameter_accuracy)
    sources = np.flatnonzero(posterior.weights[:, STANDING])
    variances = np.r_[posterior.weights[sources, STANDING], [change.spread**2 for change in standing]]
    sources = np.r_[sources, [change.lead.source for change in standing]].astype(int)
    kinds = errors.kind[sources]
    places = np.array([firsts[kind] for kind in kinds], dtype=int) + errors.owner[sources]

    # A span's error is a share of the reading, and a gain is one of the truth. A parameter's is stated less true.
    means, factors = variances * posterior.rho[sources].sum(axis=1), np.ones(size)
    factors[places[kinds == Kind.SPAN]] = 1 / (1 - means[kinds == Kind.SPAN])
    factors[firsts[Kind.PARAMETER] :] = -1
    prior, scaled = np.bincount(places, variances, size) * factors**2, variances * factors[places]

    def covariance_times(columns: Floats) -> Floats:
        found = prior[:, None] * columns
        for column, weights in enumerate((scaled[:, None] * columns[places]).T):
            vectors = np.zeros(posterior.alpha.shape)
            for source, weight in zip(sources[weights != 0].tolist(), weights[weights != 0].tolist(), strict=True):
                for test, now, before in posterior.region.loads_of(source):
                    vectors[test] += weight * (now + before)
            back = posterior.back(posterior.factor.solve(vectors))[sources].sum(axis=1)
            found[:, column] -= np.bincount(places, scaled * back, size)
        return found

    learnt = np.zeros(len(sources))
    for batch, halves in posterior.halves(sources):
        learnt[batch] = 2 * halves.sum(axis=(1, 2)) * scaled[batch] ** 2
    variance = prior - np.bincount(places, learnt, size)
    for place in np.flatnonzero(np.bincount(places, minlength=size) > 1).tolist():
        variance[place] = covariance_times(np.eye(size, 1, -place))[place, 0]
    noise = np.where(errors.is_noisy, np.sqrt(errors.variance), np.nan)[:count]
    return StandingErrors(
        np.bincount(places, means, size) * factors, np.sqrt(variance.clip(0)), covariance_times, noise
    )
