"""What diagnosis reports: events at the plant, and mistakes in its model."""

import math
from dataclasses import dataclass
from typing import Any, Literal

Kind = Literal["bias", "leak", "stuck", "imbalance"]
Cause = Literal["sign", "factor", "delay", "unexplained"]


@dataclass(frozen=True, slots=True)
class Fault:
    """A fault as it is known so far. Later rows may sharpen its diagnosis and size; its `id` stays.

    A bias is reading minus truth. A leak is in its balance's units, positive for a loss; for a balance
    without `d()`, it is the left side minus the right. `start`, `detected` and `end` are labels of the
    data's index (inside an engine, times in the model's unit).
    """

    kind: Kind
    location: str  # a variable, or a balance
    start: Any
    detected: Any
    end: Any = None  # None while it lasts
    size: float = math.nan
    size_std: float = math.nan
    alternatives: tuple[tuple[str, str], ...] = ()  # (kind, location) pairs that fit about as well
    id: int = 0
    acknowledged: bool = False
    gain: float = math.nan  # for a bias in proportion to the value, that share: 0.08 reads 8% high
    amount: float = math.nan  # the size summed over its life; see `Pipeline` for the unit
    amount_std: float = math.nan
    standing: bool = False  # it is part of the meters' calibration, which corrects it from the first row
    chances: tuple[float, ...] = ()  # that it is this fault, and then each of `alternatives`; empty if not known

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """In a notebook, alone or in a list. A result's own display adds the units, which only the model knows."""
        size = f" of {self.size:.3g}" if math.isfinite(self.size) else ""
        margin = f" ± {1.96 * self.size_std:.2g}" if size and self.size_std > 0 else ""
        span = f"since {self.start}" if self.end is None else f"from {self.start} to {self.end}"
        rivals = "".join(f", or {kind} at {place}" for kind, place in self.alternatives)
        printer.text(f"Fault {self.id}: {self.kind}{size}{margin} at {self.location} {span}{rivals}")


@dataclass(frozen=True, slots=True)
class ModelFinding:
    """A balance that does not fit the readings as it is written.

    | `cause` | `variable` | `value` |
    |---|---|---|
    | `sign` | whose term has the wrong sign | −1 |
    | `factor` | whose term is too large or too small | what to multiply the term by |
    | `delay` | whose readings come late | by how much, in the model's time unit; negative if early |
    | `unexplained` | an unused column that would close the balance, or "" | the rms misfit, in the balance's units |
    """

    balance: str
    cause: Cause
    variable: str = ""
    value: float = math.nan
