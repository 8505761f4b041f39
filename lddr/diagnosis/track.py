"""One fault, as the tracker keeps it."""

import math
from dataclasses import dataclass, field
from typing import Any

from lddr.diagnosis.glr import Mask

NEVER = 2**62  # a row
_SLIP = 2  # rows by which an onset may be wrong


@dataclass
class Track:
    """Rows count from the engine's first; times are in the model's unit. JSON can hold every field."""

    id: int
    kind: str  # a key of `hypotheses.KINDS`, or "calibration" for a standing error that is beyond its accuracy
    channel: int
    start_row: int
    start: float
    detected: float
    end_row: int = NEVER
    end: float | None = None
    size: float = math.nan  # as it is compensated: a share of the reading, if it is proportional
    std: float = math.nan
    scale: float = 1.0  # from that to the channel's units
    source: int = -1  # the variable that it is in proportion to
    amount: float = math.nan
    row_std: float = math.nan  # of its size, from one row
    rivals: list[Any] = field(default_factory=list)  # (kind, channel, chance, size over this one's)
    side_evidence: list[Any] = field(default_factory=list)  # (channel, (proof, hint))
    was_always_there: bool = False
    changed_row: int = 0  # since when it has had its present size
    changes: int = 0
    peak: float = 0.0
    review_row: int = NEVER
    is_absorbed: bool = False  # the calibration has taken it over

    @property
    def is_active(self) -> bool:
        return self.end is None

    @property
    def is_compensated(self) -> bool:
        return self.kind not in ("calibration", "erratic")

    @property
    def is_standing(self) -> bool:
        return self.is_absorbed or not self.is_compensated

    @property
    def suspects(self) -> list[tuple[int, float, float]]:
        """Itself, then its rivals: (channel, chance, size over this one's)."""
        rivals = [(channel, chance, ratio) for _, channel, chance, ratio in self.rivals]
        return [(self.channel, 1 - sum(chance for _, chance, _ in rivals), 1.0), *rivals]

    @property
    def is_varying(self) -> bool:
        return self.changes > 1 or self.kind == "growing"

    def masks(self) -> list[Mask]:
        """The rows that one size from `changed_row` on does not describe."""
        size, first = abs(self.peak), self.start_row - _SLIP
        if not self.is_active or self.kind == "stuck":
            return [Mask(self.channel, first, self.end_row + _SLIP, size)]
        if self.changes:
            return [Mask(self.channel, first, self.changed_row + _SLIP, size)]
        return [Mask(self.channel, first, self.start_row + _SLIP, size / 30)]
