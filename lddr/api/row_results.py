"""`[results]` for each row, and the correlation between a row's estimates that their uncertainty needs."""

from collections import deque
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from lddr.arrays import Floats
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY
from lddr.diagnosis.terms import differentiate
from lddr.methods.engine import Output
from lddr.model.expression import ARRAY_FUNCTIONS, Expression, Name, Sum, evaluate, leaves, needed
from lddr.model.plant import Model

_ROUNDS = 40
_NEAREST = 40  # variables whose balances are heeded for a result; the influence of the others has faded
_CELLS_AT_ONCE = 1_000_000


def covariance_root(std: Floats, jacobians: Floats) -> Floats:
    """L (rows, n, n) such that L Lᵀ has the diagonal `std`² (rows, n), and A L = 0 for A in `jacobians` (rows, m, n).

    Methods state only each estimate's own standard deviation. Estimates that obey a balance have errors that obey it
    too, and that sets their correlation. Starting from independent errors, L is in turn projected on the balances
    and scaled back to the stated diagonal. Three streams at a junction leave only one answer, which this finds.
    """
    A = jacobians * std[:, None, :]
    A[np.isnan(np.where(jacobians == 0, 0, A)).any(axis=2)] = 0  # a balance with a blank in it says nothing
    A = _unit_rows(np.nan_to_num(A))
    identity = np.eye(std.shape[1])
    projector = identity - A.swapaxes(1, 2) @ np.linalg.pinv(A @ A.swapaxes(1, 2), 1e-10, hermitian=True) @ A
    # An estimate that the balances would make exact, and whose method says otherwise, is left independent.
    root = np.where(projector.diagonal(axis1=1, axis2=2)[..., None] < 1e-12, identity, projector)
    projector = root
    for _ in range(_ROUNDS if A.size else 0):
        root = _unit_rows(projector @ root)
    return std[..., None] * root


def _unit_rows(matrices: Floats) -> Floats:
    lengths = np.linalg.norm(matrices, axis=2, keepdims=True)
    return matrices / np.where(lengths > 0, lengths, 1)


class RowResults:
    """Only balances that are exact and have no `d()` or `delay()` bind the estimates of one row."""

    def __init__(self, model: Model) -> None:
        self.model, self.formulas = model, {**model.definitions, **model.results}
        self.parameters = {name: np.float64(value) for name, value in model.parameters.items()}
        self.columns = {name: index for index, name in enumerate(model.names)}
        self.balances: dict[int, list[str]] = {}
        self.users: dict[str, list[int]] = {}
        for row, balance in enumerate(model.balances):
            terms = model.expanded.terms(row)
            if not balance.sigma and all(isinstance(term, Name) and term.name in self.columns for term in terms):
                self.balances[row] = [term.name for term in terms]
                for term in terms:
                    self.users.setdefault(term.name, []).append(row)
        self.inputs = {name: self._inputs(tree) for name, tree in model.results.items()}
        self.nearest = {name: self._nearest(inputs) for name, inputs in self.inputs.items()}

    def appended(self, output: Output, readings: Floats) -> Output:
        """`output` with one more column for each result."""
        values, std = np.empty((2, len(readings), len(self.inputs)))
        for column, (name, (names, balances)) in enumerate(self.nearest.items()):
            step = max(_CELLS_AT_ONCE // (1 + len(names)) ** 2, 1)
            for rows in (slice(at, at + step) for at in range(0, len(readings), step)):
                tables = (table[rows] for table in (readings, output.estimates, output.std))
                value, root = self._roots([name], names, balances, *tables)
                values[rows, column], std[rows, column] = value[:, 0], np.linalg.norm(root[:, -1], axis=1)
        return output._replace(estimates=np.hstack([output.estimates, values]), std=np.hstack([output.std, std]))

    def covariance(self, readings: Floats, estimates: Floats, std: Floats) -> Floats:
        """Between the variables and the results, from one row (1, variables) of each table."""
        root = self._roots(list(self.inputs), list(self.columns), self.balances, readings, estimates, std)[1][0]
        return root @ root.T

    def _roots(
        self,
        results: list[str],
        names: list[str],
        balances: Iterable[int],
        readings: Floats,
        estimates: Floats,
        std: Floats,
    ) -> tuple[Floats, Floats]:
        """The `results`, and a root of the covariance of `names` and then of those, for each row."""
        model, count, rows = self.model, len(estimates), list(balances)
        uncertain = model.parameter_accuracy
        place = {name: index for index, name in enumerate((*names, *uncertain))}

        def slopes(tree: Expression, inputs: list[str]) -> tuple[Floats, Floats]:
            point = {n: estimates[:, self.columns[n]] for n in inputs if n in self.columns}
            point |= {n: np.full(count, self.parameters[n]) for n in inputs if n in uncertain}
            value, found = differentiate(partial(self._evaluate, tree, needed([tree], self.formulas)), point)
            gradient = np.zeros((count, len(place)))
            gradient[:, [place[name] for name in point]] = np.reshape(found, (len(point), count)).T
            return value + np.zeros(count), gradient

        jacobians = np.zeros((count, len(rows), len(place)))
        for at, row in enumerate(rows):
            if np.isfinite(coefficients := list(model.coefficients(row).values())).all():
                jacobians[:, at, [place[name] for name in self.balances[row]]] = coefficients
            else:
                balance = model.balances[row]
                jacobians[:, at] = slopes(Sum((balance.left,), (balance.right,)), self.balances[row])[1]
        jacobians *= model.balances_hold(readings)[:, rows, None]
        limits = np.tile(np.array(list(uncertain.values())) / SIGMAS_IN_ACCURACY, (count, 1))
        root = covariance_root(np.c_[std[:, [self.columns[name] for name in names]], limits], jacobians)

        values, roots = np.empty((count, len(results))), [root[:, : len(names)]]
        for at, name in enumerate(results):
            values[:, at], gradient = slopes(model.results[name], self.inputs[name])
            roots.append(gradient[:, None] @ np.nan_to_num(root) + 0 * values[:, at, None, None])
        return values, np.concatenate(roots, axis=1)

    def _evaluate(self, tree: Expression, formulas: Mapping[str, Expression], point: Mapping[str, Floats]) -> Any:
        known: dict[str, Any] = {**self.parameters, **point}
        for name, formula in formulas.items():
            known[name] = evaluate(formula, known, {}, ARRAY_FUNCTIONS)
        return evaluate(tree, known, {}, ARRAY_FUNCTIONS)

    def _inputs(self, tree: Expression) -> list[str]:
        used = (leaf.name for part in (tree, *needed([tree], self.formulas).values()) for leaf in leaves(part))
        return [name for name in dict.fromkeys(used) if name in self.columns or name in self.model.parameter_accuracy]

    def _nearest(self, inputs: list[str]) -> tuple[list[str], list[int]]:
        """The variables and balances around a result's inputs."""
        names = dict.fromkeys(name for name in inputs if name in self.columns)
        balances, waiting, most = list[int](), deque(names if len(names) > 1 else ()), len(names) + _NEAREST
        while waiting:
            for row in self.users.get(waiting.popleft(), ()):
                new = [name for name in self.balances[row] if name not in names]
                if row not in balances and len(names) + len(new) <= most:
                    balances.append(row)
                    names |= dict.fromkeys(new)
                    waiting += new
        return list(names), balances
