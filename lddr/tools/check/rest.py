"""The error model of a healthy plant at rest, with no rows: a record's sums follow from its values and its noise."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Floats, Ints
from lddr.diagnosis.channels import Channels
from lddr.diagnosis.error_model import STANDING, ErrorModel
from lddr.diagnosis.record import Edges, Record, Sums
from lddr.diagnosis.terms import Intervals, Terms
from lddr.model.plant import Model

_USUAL_SIGMAS = 100.0  # the value of a sensor that has no other. It only scales priors, so it matters little


class Noise(NamedTuple):
    white: Floats  # the variance of each variable's readings, then of each balance; NaN where it is not known
    slow: Mapping[tuple[int, int, int], float] = {}  # variances, by a source's kind and owner, and by kernel


class _Unseen(Channels):
    def noise_ceilings(self) -> Floats:
        """These sums hold no drawn noise, so their smoothness says nothing of the sensors."""
        return np.full(2 * self.variables, np.inf)


class Rest:
    """Every balance holds, every route is open, and a sensor whose noise is not known gives no reading."""

    def __init__(self, model: Model, usual: Mapping[str, float], noise: Noise, interval: float) -> None:
        self.model, self.slow, self.interval = model, noise.slow, interval
        sigmas, of_balances = np.split(np.sqrt(noise.white), [len(model.variables)])
        plain = model.expanded
        variables, switches = [], set(plain.switches)
        for variable in plain.variables:
            name = variable.delayed_from or variable.name
            sigma = sigmas[model.place[name]] if name in model.place else 0.0
            value = usual.get(name, variable.nominal) if name in model.place else 1.0
            is_read = variable.measured and not np.isnan(sigma)
            sigma = sigma if is_read else 0.0
            value = max(_USUAL_SIGMAS * sigma, float(name in switches)) if value is None else max(value, sigma, key=abs)
            variables.append(replace(variable, measured=is_read, sigma=sigma, relative_sigma=None, nominal=value))
        balances = (replace(b, when=None, sigma=sigma) for b, sigma in zip(plain.balances, of_balances, strict=True))
        self.terms = Terms(replace(plain, variables=tuple(variables), balances=tuple(balances), results={}, known=()))

    def errors(self, rows: Ints) -> ErrorModel:
        """Of a record whose cells begin and end at these rows."""
        cells = self._record(rows.astype(float))
        return ErrorModel(_Unseen(self.terms, cells), cells)

    def variances(self, errors: ErrorModel) -> Floats:
        """Standing errors and white noise have their priors. The rest are as small as a clean plant shows them."""
        first, least, most = errors.limits[0], errors.limits[1], errors.limits[2]
        variances: Floats = np.where(first < 1, least, first)
        for source, group, kernel, weight in errors.parts.T.tolist():
            key = errors.kind[int(source)], errors.owner[int(source)], int(kernel)
            variances[int(group)] = first[int(group)] if kernel == STANDING else self.slow.get(key, 0.0) / weight
        return variances.clip(least, most)

    def _record(self, rows: Floats) -> Record:
        model, lengths = self.terms.model, self.interval * np.diff(rows)[:, None]
        values, variance = model.column("nominal"), model.column("sigma") ** 2
        holds, point = np.ones((len(model.balances), 1), dtype=bool), values[:, None]
        record = Record(
            self.interval * rows,
            rows,
            np.zeros((len(rows), len(Edges._fields), len(values))),
            np.zeros((len(lengths), len(Sums._fields), len(values))),
            self.terms.sums(Intervals(point, point, 0 * point, point), holds, csr_array(lengths)),
            np.zeros((len(lengths), len(model.balances))),
            self.interval * lengths[:, 0],
        )
        sums, edges = record.sums, record.edges
        sums.value[:] = sums.point[:] = lengths * values
        sums.running[:] = sums.read_time[:] = lengths * model.measured
        sums.unknown[:] = lengths * ~model.measured
        sums.noise[:] = lengths * self.interval * variance
        edges.value[:], edges.noise[:] = values, variance
        return record
