"""What the balances can determine and check, whatever the readings are."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy.sparse import csr_array

from lddr.arrays import Bools
from lddr.errors import listing
from lddr.model.elimination import eliminate, sparse_rows, subtract
from lddr.model.expression import Rate, delayed_sensor
from lddr.model.linear import LinearForm
from lddr.model.plant import Model

Row = dict[tuple[str, int], float]  # by ("rate", variable), ("value", variable) or ("balance", balance)

# Ranks of (flow − s·storage) are the same for almost every s; no plant has a pole exactly here.
_GENERIC_FREQUENCY = 0.7390851332151607


@dataclass(frozen=True, slots=True)
class Structure:
    """Every variable is in exactly one of these classes."""

    redundant: Bools  # measured, and other readings check it
    unchecked: Bools  # measured, but nothing checks it
    observable: Bools  # not measured, but follows from the readings
    undeterminable: Bools  # not measured, and does not follow

    def notes(self, names: tuple[str, ...], switches: tuple[str, ...] = ()) -> list[str]:
        """What a user should know before trusting the estimates. A switch has no bias to find."""
        left_out = {*switches, *(delayed_sensor(names[i]) for i in np.flatnonzero(self.redundant))}
        unchecked = self.unchecked & np.array([name not in left_out for name in names], dtype=bool)
        sentences = (
            (self.undeterminable, "Undeterminable from these sensors, so left blank: {}."),
            (unchecked, "Unchecked by any other reading, so a bias there cannot be found: {}."),
        )
        return [text.format(listing(names[i] for i in np.flatnonzero(mask))) for mask, text in sentences if mask.any()]


def balance_rows(form: LinearForm) -> list[Row]:
    """Each balance without its constant, as terms that sum to 0. The key of its own follows it through `eliminate`."""
    return [
        {("rate", index): -value for index, value in storage.items()}
        | {("value", index): value for index, value in flow.items()}
        | {("balance", number): 1.0}
        for number, (storage, flow) in enumerate(zip(sparse_rows(form.storage), sparse_rows(form.flow), strict=True))
    ]


def parity_relations(form: LinearForm, measured: Bools) -> list[Row]:
    """The sums of balances in which every unmeasured variable cancels, and some sensor is left."""
    unmeasured = [(kind, index) for index in np.flatnonzero(~measured).tolist() for kind in ("value", "rate")]
    return [row for row in eliminate(balance_rows(form), unmeasured)[1] if any(kind != "balance" for kind, _ in row)]


def classify(form: LinearForm, measured: Bools) -> Structure:
    unknown = np.flatnonzero(~measured).tolist()
    free, checks = _solve(sparse_rows(form.flow - _GENERIC_FREQUENCY * form.storage), unknown)
    # An unmeasured level that only integrates its flows keeps its unknown start for ever.
    free |= _solve(sparse_rows(form.flow), unknown)[0]
    undeterminable, redundant = np.zeros((2, len(measured)), dtype=bool)
    undeterminable[list(free)] = True
    redundant[[column for row in checks for column in row]] = True
    return Structure(redundant, measured & ~redundant, ~measured & ~undeterminable, undeterminable)


def untestable_balances(model: Model, is_read: Bools) -> list[str]:
    """Those that no readings can test, alone or combined with others: what is not read takes up any misfit."""
    read, random = set(compress(model.names, is_read)), np.random.default_rng(0)
    rows: list[dict[int | str, float]] = []
    for number in range(len(model.balances)):
        row: dict[int | str, float] = {number: 1.0}
        for term, value in model.coefficients(number).items():
            if term.name not in read and value:
                slope = random.uniform(1, 2) if math.isnan(value) else value
                row[term.name] = row.get(term.name, 0.0) + slope * (_GENERIC_FREQUENCY if isinstance(term, Rate) else 1)
        rows.append(row)
    tested = {key for row in eliminate(rows, (name for name in model.names if name not in read))[1] for key in row}
    return [balance.name for number, balance in enumerate(model.balances) if number not in tested]


def free_directions(matrix: csr_array, unknown: list[int]) -> dict[int, dict[int, float]]:
    """The unknowns that the rows of `matrix` leave free, each with its slopes by those that could be anything."""
    return _solve([{k: v for k, v in row.items() if v} for row in sparse_rows(matrix)], unknown)[0]


def _solve(
    rows: list[dict[int, float]], unknown: list[int]
) -> tuple[dict[int, dict[int, float]], list[dict[int, float]]]:
    """The unknowns that the rows leave free, as in `free_directions`, and the rows that hold no unknown."""
    pivots, checks = eliminate(rows, unknown)
    depends_on = {column: {column: 1.0} for column in unknown if column not in pivots}
    for column, row in reversed(pivots.items()):
        solution: dict[int, float] = {}
        for other, value in row.items():
            subtract(solution, depends_on.get(other, {}), value / row[column])
        depends_on[column] = solution
    return {column: freedom for column, freedom in depends_on.items() if freedom}, checks


def dependencies(form: LinearForm) -> list[tuple[dict[int, float], float]]:
    """Sums of exact balances in which every variable cancels: each one's weights by balance, and its constant."""
    rows = [
        row | ({("constant", 0): constant} if constant else {})
        for row, constant, sigma in zip(balance_rows(form), form.constant.tolist(), form.sigma, strict=True)
        if not sigma
    ]
    # Columns in few rows go first: most of them spend a row with no fill at all.
    counts = Counter(key for row in rows for key in row if key[0] in ("value", "rate"))
    _, left = eliminate(rows, sorted(counts, key=counts.__getitem__))
    return [
        ({number: weight for (kind, number), weight in row.items() if kind == "balance"}, row.get(("constant", 0), 0.0))
        for row in left
    ]


def contradictions(form: LinearForm) -> list[list[int]]:
    """Groups of balances that cannot all hold."""
    return [sorted(weights) for weights, constant in dependencies(form) if constant]


def independent_balances(form: LinearForm) -> Bools:
    """By balance: False for one that only repeats what earlier ones say."""
    order = range(len(form.constant) - 1, -1, -1)
    repeated, _ = eliminate((weights for weights, _ in dependencies(form)), order)
    return np.array([number not in repeated for number in range(len(form.constant))], dtype=bool)
