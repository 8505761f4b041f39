"""A fault that could explain an alarm, and how such faults are ranked. All evidence is in χ²."""

from collections.abc import Sequence
from dataclasses import dataclass

MARGIN = 9.0  # behind the best, within which a fault is an alternative: odds of 1 in 90
MOST_HINT = 8.0
_MODEL_ERROR = 0.02  # share of a large χ² that a fault's imperfect shape may account for


@dataclass(frozen=True, slots=True)
class Suspect:
    channel: int
    onset: int
    size: float
    std: float
    evidence: float  # from the balances
    proof: float = 0.0  # from circumstances that are firm enough to rule a fault out
    hint: float = 0.0  # from those that only say which to name first
    is_abrupt: bool = True  # false for a level whose balance jumped while its reading kept its course
    is_patch: bool = False  # true for one whose step is only the edge of a patch of spikes

    @property
    def weight(self) -> float:
        return self.evidence + self.proof

    @property
    def rank(self) -> float:
        return self.weight + self.hint


def heaviest(suspects: Sequence[Suspect]) -> float:
    return max((suspect.weight for suspect in suspects), default=0.0)


def shortlist(suspects: Sequence[Suspect]) -> list[Suspect]:
    """The fault to name, then the others that fit about as well."""
    best = max(suspects, key=lambda suspect: suspect.weight)
    least = min(max(best.weight - MARGIN - _MODEL_ERROR * best.evidence, 0.2 * best.weight), best.weight)
    return sorted((suspect for suspect in suspects if suspect.weight >= least), key=lambda suspect: -suspect.rank)


def as_hint(evidence: float) -> float:
    return max(-MOST_HINT, min(MOST_HINT, evidence))
