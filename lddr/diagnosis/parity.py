"""Parity relations, here called checks: the sums of balances that hold measured variables only.

A *channel* is whatever can carry a fault: each variable, then each balance. A balance's channel "reads" the
balance's constant, with the balance's sigma as its noise, so a leak is a bias like any other.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array

from lddr.arrays import Bools, Floats, Ints
from lddr.diagnosis.quantities import accumulated, unit_of
from lddr.model.elimination import eliminate, sparse_rows
from lddr.model.expression import Name, Rate
from lddr.model.linear import LinearForm
from lddr.model.plant import Model
from lddr.model.structure import independent_balances

Row = dict[tuple[str, int], float]

_NEARBY = 12  # checks
_WIDE = 60  # channels in a check, such as a header's. It tells little about any one of them
# Units of temperature, pressure, length and composition.
_NO_FLOW = re.compile(
    r"(°|deg ?)?[CFK]|([kMmh]?Pa|m?bar|psi|atm) ?\(?[ag]?\)?|([mck]?m|in|ft)(H2O|Hg)?"
    r"|.*%.*|pp[mb]|pH|([kmµu]?g|mol)/(L|m3)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Checks:
    """On a healthy plant each check's residual over an interval Δt, from row y⁻ to row y, is noise:

    r = storage · (y − y⁻) − Δt · (late · y + early · y⁻)
    """

    storage: csr_array  # (checks, channels)
    flow: csr_array  # (checks, channels), late + early
    balance: Ints  # by check, the balance that names it
    late_share: Floats  # by channel
    can_fail: Bools  # by channel; False for a balance that cannot leak

    @cached_property
    def is_dynamic(self) -> Bools:
        return np.diff(self.storage.indptr) > 0

    @cached_property
    def integrated(self) -> csr_array:
        """The flows of the checks that span an interval. The other checks are on one row alone."""
        return csr_array(self.flow.multiply(self.is_dynamic[:, None]))

    @cached_property
    def early(self) -> csr_array:
        return csr_array(self.integrated.multiply(1 - self.late_share))

    @cached_property
    def late(self) -> csr_array:
        return csr_array(self.flow - self.early)

    @cached_property
    def pattern(self) -> csr_array:
        return csr_array(abs(self.storage) + abs(self.flow))

    @cached_property
    def is_wide(self) -> Bools:
        return np.diff(self.pattern.indptr) > _WIDE

    @cached_property
    def by_channel(self) -> csc_array:
        return csc_array(self.pattern)

    @cached_property
    def shows_lastingly(self) -> Bools:
        """By channel: whether an offset shows for as long as it lasts. A level's shows only as it jumps."""
        return np.bincount(self.flow.indices, minlength=self.flow.shape[1]) > 0

    @cached_property
    def look_alikes(self) -> list[list[int]]:
        """Groups of channels whose lasting offsets move the checks in the same proportions."""
        groups = defaultdict(list)
        for channel, column in enumerate(sparse_rows(csr_array(self.flow.T))):
            if column and self.can_fail[channel]:
                first = column[min(column)]
                groups[tuple((check, f"{column[check] / first:.8e}") for check in sorted(column))].append(channel)
        return list(groups.values())

    def twins_of(self, channel: int) -> list[int]:
        """The look-alikes of a channel, itself among them."""
        return self._groups.get(channel, [channel])

    @cached_property
    def _groups(self) -> dict[int, list[int]]:
        return {channel: group for group in self.look_alikes for channel in group}

    def holding(self, channel: int) -> list[int]:
        starts = self.by_channel.indptr
        return self.by_channel.indices[starts[channel] : starts[channel + 1]].tolist()

    def flows_of(self, check: int) -> dict[int, float]:
        return _row_of(self.flow, check)

    def channels_of(self, checks: Iterable[int]) -> list[int]:
        starts, channels = self.pattern.indptr, self.pattern.indices
        return sorted({channel for check in checks for channel in channels[starts[check] : starts[check + 1]].tolist()})

    def nearby(self, checks: Sequence[int]) -> list[int]:
        """The checks that a diagnosis at these needs: all that share a channel with them, and some more."""
        ring = {check for channel in self.channels_of(checks) for check in self.holding(channel)}
        return self.around(checks, min(max(_NEARBY, len(ring)), 3 * _NEARBY))

    def around(self, checks: Iterable[int], most: int) -> list[int]:
        """These checks, then their neighbours from the nearest outwards, until there are `most`."""
        found = list(dict.fromkeys(checks))
        for check in found:
            for neighbour in self._neighbours[check]:
                if len(found) >= most:
                    return found
                if neighbour not in found:
                    found.append(neighbour)
        return found

    @cached_property
    def _neighbours(self) -> list[list[int]]:
        """A wide check is no one's neighbour, or every sum would have its terms."""
        narrow = csr_array(self.pattern.multiply(~self.is_wide[:, None]))
        narrow.eliminate_zeros()
        return [sorted(row) for row in sparse_rows(csr_array(self.pattern @ narrow.T))]


def find_checks(model: Model, form: LinearForm | None = None) -> Checks:
    """`form` is the model's linearisation, if it is not linear."""
    form = form or model.linear
    rows = balance_rows(form, model.measured, sparse_rows(form.flow), sparse_rows(form.storage))
    return checks_from(model, eliminate(rows, unmeasured_columns(model))[1])[0]


def unmeasured_columns(model: Model) -> list[tuple[str, int]]:
    return [(kind, index) for kind in ("rate", "value") for index in np.flatnonzero(~model.measured).tolist()]


def checks_from(model: Model, rows: list[Row]) -> tuple[Checks, list[Row]]:
    """The checks among rows that hold no unmeasured variable, and each one's row."""
    count = len(model.variables)
    rows = [row for row in rows if any(i >= count for _, i in row) and any(i < count for _, i in row)]
    shape = (len(rows), count + len(model.balances))

    def matrix(kind: str) -> csr_array:
        entries = [(number, i, value) for number, row in enumerate(rows) for (k, i), value in row.items() if k == kind]
        numbers, channels, values = np.array(entries, dtype=float).reshape(-1, 3).T
        return csr_array((values, (numbers.astype(int), channels.astype(int))), shape=shape)

    # Elimination keeps a row's own keys first, so its first balance is the one that it grew from.
    balance = np.array([next(i for _, i in row if i >= count) - count for row in rows], dtype=int)
    return Checks(matrix("rate"), matrix("value"), balance, late_shares(model), can_fail(model)), rows


def late_shares(model: Model) -> Floats:
    return np.array([variable.end_share for variable in model.variables] + [1.0] * len(model.balances))


def flows_among(model: Model) -> Bools:
    """By variable: whether a reading of zero means that it has stopped. 0 °C is only a temperature."""
    states = set(model.states)
    return np.array([v.name not in states and not _NO_FLOW.fullmatch(unit_of(v, model)) for v in model.variables])


def cancelling(slopes: csr_array, unknown: Bools) -> csr_array:
    """(checks, rows of `slopes`): the sums of those rows in which every `unknown` column cancels."""
    if not slopes[:, np.flatnonzero(unknown)].count_nonzero():
        return csr_array(eye_array(slopes.shape[0]))
    rows = [
        {k: v for k, v in row.items() if v and unknown[k]} | {-1 - n: 1.0} for n, row in enumerate(sparse_rows(slopes))
    ]
    left = eliminate(rows, np.flatnonzero(unknown).tolist())[1]
    checks, keys, values = np.reshape([(n, *each) for n, row in enumerate(left) for each in row.items()], (-1, 3)).T
    return csr_array((values, (checks.astype(int), -1 - keys.astype(int))), (len(left), len(rows)))


def can_fail(model: Model) -> Bools:
    """By channel. Two sensors on one quantity can disagree, but nothing leaks between them unless it is a flow."""
    stocks = set(compress(model.names, ~flows_among(model)))
    terms = (model.coefficients(balance) for balance in range(len(model.balances)))
    return np.array([True] * len(model.variables) + [not _compares(each, stocks, model) for each in terms])


def _compares(terms: Mapping[Name | Rate, float], stocks: set[str], model: Model) -> bool:
    """Whether a balance ties two such quantities, or equates one with something that is no flow."""
    if len(terms) != 2 or not all(isinstance(term, Name) and math.isfinite(value) for term, value in terms.items()):
        return False
    others = [model.variables[model.names.index(term.name)] for term in terms if term.name not in stocks]
    return not others or (
        len(others) == 1 and math.isclose(sum(terms.values()), 0) and not accumulated(unit_of(others[0], model))
    )


def _row_of(matrix: csr_array, row: int) -> dict[int, float]:
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return dict(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))


def balance_rows(
    form: LinearForm, measured: Bools, flows: list[dict[int, float]], storages: list[dict[int, float]]
) -> list[Row]:
    count, hidden_state = len(measured), form.is_state & ~measured
    rows = []
    for number in np.flatnonzero(independent_balances(form)).tolist():
        flow, storage = flows[number], storages[number]
        row = {("value", count + number): 1.0} | {("value", index): value for index, value in flow.items()}
        rows.append(row | {("rate", index): value for index, value in storage.items()})
        if not storage and not form.sigma[number] and hidden_state[list(flow)].any():
            # A balance that ties an unmeasured state to readings ties their rates as well.
            rows.append({("rate", index): value for index, value in flow.items()})
    return rows
