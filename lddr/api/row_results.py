"""`[results]` for each row, and the correlation between a row's estimates that their uncertainty needs."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from lddr.arrays import Floats
from lddr.compiled import inlined_kernel, kernel
from lddr.diagnosis.standing_errors import SIGMAS_IN_ACCURACY
from lddr.methods.engine import Output
from lddr.model.expression import ARRAY_FUNCTIONS, Expression, Name, Sum, evaluate, leaves, needed
from lddr.model.plant import Model

_ROUNDS = 40
_STEP = 1e-6  # of a central difference, as a share of the value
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
    inverse = np.ascontiguousarray(np.linalg.pinv(A @ A.swapaxes(1, 2), 1e-10, hermitian=True))
    root = np.tile(np.eye(std.shape[1]), (len(std), 1, 1))
    if A.size:
        _project_in_turn(np.ascontiguousarray(A), inverse, root)
    return std[..., None] * root


@kernel
def _project_in_turn(A: Floats, inverse: Floats, roots: Floats) -> None:
    """L ← L − Aᵀ (A Aᵀ)⁺ A L, row by row, in a way that skips the zeros of A."""
    m, n = A.shape[1:]
    misses, moves, is_exact = np.empty((m, n)), np.empty((m, n)), np.empty(n, dtype=np.bool_)
    for row in range(len(A)):
        root, (balances, variables) = roots[row], np.nonzero(A[row])
        for turn in range(_ROUNDS + 1):
            misses[:] = moves[:] = 0.0
            for k in range(len(balances)):
                _add_row(misses, balances[k], A[row, balances[k], variables[k]], root, variables[k])
            for a in range(m):
                for b in range(m):
                    _add_row(moves, a, inverse[row, a, b], misses, b)
            for k in range(len(balances)):
                _add_row(root, variables[k], -A[row, balances[k], variables[k]], moves, balances[k])
            for i in range(n):
                # An estimate that the balances would make exact, and whose method says otherwise, is left independent.
                is_exact[i] = is_exact[i] if turn else root[i, i] < 1e-12
                if is_exact[i]:
                    root[i] = 0.0
                    root[i, i] = 1.0
                elif turn:
                    square = 0.0
                    for j in range(n):
                        square += root[i, j] ** 2
                    _add_row(root, i, square**-0.5 - 1 if square > 0 else 0.0, root, i)


@inlined_kernel
def _add_row(target: Floats, i: int, factor: float, source: Floats, k: int) -> None:
    for j in range(target.shape[1]):
        target[i, j] += factor * source[k, j]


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
        # Results with the same balances around them share the work: the variables, and the results, by balances.
        self.groups: dict[frozenset[int], tuple[dict[str, None], list[str]]] = {}
        for name, inputs in self.inputs.items():
            names, balances = self._nearest(inputs)
            group = self.groups.setdefault(frozenset(balances or [-1 - len(self.groups)]), ({}, []))
            group[0].update(dict.fromkeys(names))
            group[1].append(name)

    def appended(self, output: Output, readings: Floats) -> Output:
        """`output` with one more column for each result."""
        values, std = np.empty((2, len(readings), len(self.inputs)))
        place = {name: column for column, name in enumerate(self.inputs)}
        for key, (names, results) in self.groups.items():
            balances, columns = sorted(row for row in key if row >= 0), [place[name] for name in results]
            step = max(_CELLS_AT_ONCE // (1 + len(names)) ** 2, 1)
            for rows in (slice(at, at + step) for at in range(0, len(readings), step)):
                tables = (table[rows] for table in (readings, output.estimates, output.std))
                value, root = self._roots(results, list(names), balances, *tables)
                values[rows, columns], std[rows, columns] = value, np.linalg.norm(root[:, len(names) :], axis=2)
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
            point = np.array(
                [
                    estimates[:, self.columns[n]] if n in self.columns else np.full(count, self.parameters[n])
                    for n in inputs
                ]
            ).reshape(-1, count)
            value, found = self._with_slopes(tree, inputs, point)
            gradient = np.zeros((count, len(place)))
            gradient[:, [place[name] for name in inputs]] = found.T
            return value, gradient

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

    def _with_slopes(self, tree: Expression, inputs: list[str], point: Floats) -> tuple[Floats, Floats]:
        """Its value at `point` (inputs, rows), and central differences, all from one walk through the tree."""
        count, steps = len(inputs), _STEP * np.where(point == 0, 1, abs(point))
        sides = np.c_[np.eye(count), -np.eye(count), np.zeros(count)]
        known = dict(zip(inputs, point[:, None] + sides[..., None] * steps[:, None], strict=True))
        known = self.model.values_from(known, needed([tree], self.formulas))
        with np.errstate(all="ignore"):
            values = np.broadcast_to(evaluate(tree, known, {}, ARRAY_FUNCTIONS), (2 * count + 1, point.shape[1]))
            slopes = np.nan_to_num((values[:count] - values[count:-1]) / (2 * steps), posinf=0, neginf=0)
        return np.where(np.isfinite(values[-1]), values[-1], np.nan), slopes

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
