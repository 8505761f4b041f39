"""A nonlinear model's `LinearForm` about a point that moves, for compiled code.

With r(x, ẋ, p) a balance's leak, taken at the point x̄ with the rates v̄ and the parameters p̄,

    flow = ∂r/∂x,    storage = −∂r/∂ẋ,    constant = r − flow · x̄ + storage · v̄ − ∂r/∂p · (p̄ − stated p).

A balance without `d()` is taken at the end of the interval, and one with `d()` at the interval's mean.

A switch is a number that is given for each row, and has no slope. If it has moved by Δ since the last row, it may
have done so at any moment. Its mean then has the variance Δ² / 12, which reaches a balance through (∂r/∂switch)².
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from lddr.arrays import Bools, Floats, Ints
from lddr.compiled import inner_kernel, lean_kernel
from lddr.dynamics.evaluator import Evaluator, evaluate, make_evaluator
from lddr.dynamics.scales import generic_values
from lddr.model.expression import Rate
from lddr.model.linear import LinearForm
from lddr.model.plant import Model
from lddr.references import by_reference

_GENERIC_RATE = 1e-3  # of a value, in a unit of time


class Group(NamedTuple):
    """The balances with `d()`, or those without."""

    evaluator: Evaluator
    balances: Ints
    residuals: Floats
    jacobian: Floats
    places: Ints  # of the Jacobian's entries, among the slopes; −1 for those by a switch


class Linearisation(NamedTuple):
    """Write `point`, `last`, `errors` and `positions`, and `linearise`."""

    groups: tuple[Group, Group]  # without d(), and with
    point: Floats  # (variables,) at the end of the interval...
    last: Floats  # ...and at its start
    late_share: Floats  # (variables,)
    direction: Floats  # (1,) of time: 1, or −1 for a pass backwards
    stated: Floats  # the parameters that have an accuracy...
    errors: Floats  # ...and what has been learnt to add to them
    starts: Ints  # (balances + 1,) into `variables`, `flow` and `storage`
    variables: Ints
    slopes: Floats  # the flows, the storages, then −∂r/∂p for each of `by_parameter`
    by_parameter: Ints  # (any, 2) a balance and a parameter
    residuals: Floats  # (balances,)
    constants: Floats
    switches: Ints  # among the variables
    positions: Floats  # (2, variables) of those, at the start of the interval and at its end
    stated_doubts: Floats  # (variables,) `Variable.doubt`
    doubts: Floats  # (balances,) the variance that the switches leave


def lay_out_linearisation(model: Model, direction: float = 1.0) -> Linearisation:
    count, parameters = len(model.names), list(model.parameter_accuracy)
    terms = map(model.coefficients, range(len(model.balances)))
    is_dynamic = np.array([any(isinstance(t, Rate) and value for t, value in each.items()) for each in terms], bool)
    numbers = np.flatnonzero(~is_dynamic), np.flatnonzero(is_dynamic)
    parts = (replace(model, balances=tuple(model.balances[number] for number in each)) for each in numbers)
    evaluators = [make_evaluator(part, parameters) for part in parts]
    balances = np.concatenate([own[each.tape.entries[:, 0]] for own, each in zip(numbers, evaluators, strict=True)])
    columns, rates = np.concatenate([each.columns for each in evaluators]), count + len(parameters)
    is_parameter, is_rate = (columns >= count) & (columns < rates), columns >= rates
    switches = np.array([model.place[name] for name in model.switches], dtype=np.int64)
    is_free = ~is_parameter & ~np.isin(columns, switches)
    keys, found = np.unique((balances * count + columns - rates * is_rate)[is_free], return_inverse=True)
    places = np.where(is_parameter, 2 * len(keys) + np.cumsum(is_parameter) - 1, -1)
    places[is_free] = found + len(keys) * is_rate[is_free]
    first, second = (
        Group(evaluator, own, np.zeros(len(own)), np.zeros(len(at)), at)
        for evaluator, own, at in zip(evaluators, numbers, np.split(places, [len(evaluators[0].columns)]), strict=True)
    )
    return Linearisation(
        groups=(first, second),
        point=generic_values(model),
        last=generic_values(model),
        late_share=model.column("end_share"),
        direction=np.full(1, direction),
        stated=first.evaluator.parameters.copy(),
        errors=np.zeros(len(parameters)),
        starts=np.searchsorted(keys // count, np.arange(len(model.balances) + 1)),
        variables=keys % count,
        slopes=np.zeros(2 * len(keys) + is_parameter.sum()),
        by_parameter=np.ascontiguousarray(np.c_[balances, columns - count][is_parameter]),
        residuals=np.zeros(len(model.balances)),
        constants=np.zeros(len(model.balances)),
        switches=switches,
        positions=np.tile(generic_values(model), (2, 1)),
        stated_doubts=model.column("doubt"),
        doubts=np.zeros(len(model.balances)),
    )


def places_of(linearisation: Linearisation, balances: Ints, variables: Ints) -> Ints:
    """Where these flows stand among the slopes."""
    count, starts = len(linearisation.point), linearisation.starts
    keys = np.repeat(np.arange(len(starts) - 1), np.diff(starts)) * count + linearisation.variables
    return np.searchsorted(keys, balances * count + variables)


def varying_slopes(linearisation: Linearisation) -> Bools:
    varies = np.zeros(len(linearisation.slopes), dtype=bool)
    for group in linearisation.groups:
        tape, arguments = group.evaluator.tape, 3 * len(linearisation.point) + len(linearisation.stated)
        cells = tape.entries[group.places >= 0, 2]
        varies[group.places[group.places >= 0]] = (cells < arguments) | np.isin(cells, tape.steps[:, 1])
    return varies


def generic_form(linearisation: Linearisation, sigma: Floats) -> LinearForm:
    """The form at a point with no coincidences, from which all else is laid out. It fills in the slopes.

    The point obeys the balances, since some repeat others only there, as components do once their shares add up to 1.
    """
    random, (algebraic, dynamic) = np.random.default_rng(0), linearisation.groups
    count, entries, slopes = len(linearisation.point), len(linearisation.variables), linearisation.slopes
    _settle(algebraic, np.setdiff1d(np.arange(count), linearisation.switches), are_rates=False)
    dynamic.evaluator.values[:] = algebraic.evaluator.values
    dynamic.evaluator.rates[:] = _GENERIC_RATE * random.uniform(1, 2, count) * algebraic.evaluator.values
    _settle(dynamic, count + len(linearisation.stated) + np.arange(count), are_rates=True)
    for group in linearisation.groups:
        is_rate = (entries <= group.places) & (group.places < 2 * entries)
        signs = np.where(group.places < entries, 1.0, np.where(is_rate, -linearisation.direction[0], -1.0))
        slopes[group.places[group.places >= 0]] = (signs * group.jacobian)[group.places >= 0]
    # A term such as exp(-E / T) or max(x, 0) may be zero here, but it is still there.
    is_lost = varying_slopes(linearisation) & ~(np.isfinite(slopes) & (abs(slopes) > 1e-100))
    slopes[is_lost] = random.uniform(1, 2, is_lost.sum())
    return present_form(linearisation, sigma)


def present_form(linearisation: Linearisation, sigma: Floats) -> LinearForm:
    entries, shape = len(linearisation.variables), (len(sigma), len(linearisation.point))

    def matrix(first: int) -> csr_array:
        values = linearisation.slopes[first : first + entries]
        whole = csr_array((values, linearisation.variables, linearisation.starts), shape, copy=True)
        whole.eliminate_zeros()
        return whole

    return LinearForm(matrix(entries), matrix(0), linearisation.constants.copy(), sigma)


def _settle(group: Group, moved: Ints, are_rates: bool) -> None:
    """Close a group's balances by the least relative change in some arguments, or else leave those as they were."""
    evaluator, cells = group.evaluator, group.evaluator.tape.cells
    start, shape = cells[moved].copy(), (len(group.balances), len(cells))
    size = abs(start)
    for _ in range(100 * bool(shape[0])):
        evaluate(evaluator, group.residuals, group.jacobian)
        if not np.isfinite(group.jacobian.sum() + group.residuals.sum()):
            break
        size = np.maximum(abs(cells[moved]), size * are_rates)
        slopes = csr_array((group.jacobian, evaluator.columns, evaluator.starts), shape)[:, moved] @ diags_array(size)
        norms = np.sqrt((slopes**2).sum(axis=1)) + 1e-300
        slopes = diags_array(1 / norms) @ slopes
        gaps = group.residuals / norms
        if abs(gaps).max() < 1e-14:
            return
        # Damping in step with the gaps keeps balances that nearly repeat from stopping all flows (Levenberg).
        damping = diags_array(np.full(len(gaps), -1e-13 - min(abs(gaps).max(), 0.1)))
        # As one sparse system, since a variable that stands in every balance would make J Jᵀ dense.
        system = block_array([[eye_array(len(size)), slopes.T], [slopes, damping]], format="csc")
        step = splu(system).solve(np.r_[0 * size, -gaps])[: len(size)]
        longest = abs(step).max()
        cells[moved] += size * step / (1.0 if are_rates else max(1.0, 2 * longest))
    cells[moved] = start
    evaluate(evaluator, group.residuals, group.jacobian)


@lean_kernel
def linearise_all(linearisation: Linearisation) -> None:
    """For Python, at rest."""
    linearise(by_reference(linearisation), 0.0, np.int64(2))


@inner_kernel
def _variance_of_switch(linearisation: Linearisation, variable: int, is_dynamic: bool) -> float:
    """A held one moves at a stamp. At the stamp itself, only a mean that is no whole number leaves any doubt."""
    if not math.isnan(linearisation.stated_doubts[variable]):
        return linearisation.stated_doubts[variable] ** 2
    late_share, now = linearisation.late_share[variable], linearisation.positions[1, variable]
    is_open = late_share > 0 if is_dynamic else late_share == 1 and now % 1 > 0
    return is_open * (now - linearisation.positions[0, variable]) ** 2 / 12


@inner_kernel
def linearise(linearisation: Linearisation, per_time: float, groups: int | np.integer) -> None:
    """Fill in the slopes, residuals and constants of the first so many groups. `per_time` is 1 / Δt.

    A balance that has no value at the point gets a residual of NaN, and zeros for the rest.
    """
    point, last, slopes = linearisation.point, linearisation.last, linearisation.slopes
    entries, late_share, stated = len(linearisation.variables), linearisation.late_share, linearisation.stated
    direction, positions = linearisation.direction[0], linearisation.positions
    for number in range(groups):
        evaluator, balances, residuals, jacobian, places = linearisation.groups[number]
        if not len(balances):
            continue
        cells, columns, count = evaluator.tape.cells, evaluator.columns, len(point)
        for i in range(count):
            move = (point[i] - last[i]) * number
            evaluator.values[i], evaluator.rates[i] = point[i] - (1 - late_share[i]) * move, move * per_time * direction
        for i in linearisation.switches:
            evaluator.values[i] = positions[1, i] - (1 - late_share[i]) * (positions[1, i] - positions[0, i]) * number
        for i in range(len(stated)):
            evaluator.parameters[i] = stated[i] + linearisation.errors[i]
        evaluate(evaluator, residuals, jacobian)
        for row in range(len(balances)):
            constant, doubt = residuals[row], 0.0
            for k in range(evaluator.starts[row], evaluator.starts[row + 1]):
                if places[k] < 0:
                    doubt += jacobian[k] ** 2 * _variance_of_switch(linearisation, columns[k], number > 0)
                    continue
                slopes[places[k]] = jacobian[k] if places[k] < entries else -direction * jacobian[k]
                constant -= jacobian[k] * cells[columns[k]]
                if places[k] >= 2 * entries:
                    slopes[places[k]] = -jacobian[k]
                    constant += jacobian[k] * stated[columns[k] - count]
            if not math.isfinite(constant):
                constant, residuals[row] = 0.0, math.nan
                for k in range(evaluator.starts[row], evaluator.starts[row + 1]):
                    if places[k] >= 0:
                        slopes[places[k]] = 0.0
            linearisation.doubts[balances[row]] = doubt if doubt < math.inf else 0.0
            linearisation.residuals[balances[row]], linearisation.constants[balances[row]] = residuals[row], constant
