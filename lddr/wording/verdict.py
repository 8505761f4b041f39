"""What a run can and cannot vouch for. The console, the workbook, the report and the live page all ask here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from lddr.diagnosis.fault import Fault, ModelFinding
from lddr.diagnosis.quantities import counted
from lddr.errors import listing
from lddr.model.plant import Model

_ALL_CLEAR = "No fault found."
_NOT_TESTED = "Not tested for faults: this method and model allow no test."


class Headline(NamedTuple):
    tone: str  # one of a page's colours
    point: str
    rest: str = ""


@dataclass(frozen=True)
class Verdict:
    """An all-clear is given only for balances that were tested and that fit. The others are named."""

    model: Model
    faults: Sequence[Fault]
    findings: Sequence[ModelFinding]
    untested: Sequence[str]
    was_tested: bool  # whether any statistic was held against a limit
    strained: Sequence[str] = ()  # the places whose test was often beyond its limit, where no posterior judges them
    loose_ends: Sequence[str] = ()  # the balances and meters at which the totals found something

    def lines(self) -> list[str]:
        """The all-clear, or what stands in its way."""
        if not (self.was_tested or self.faults or self.findings):
            return [_NOT_TESTED]
        misfitting = [finding.balance for finding in self.findings]
        untested = [name for name in self.untested if name not in misfitting]
        reasons = {"Not tested": untested, "Not watched while the model does not fit": misfitting}
        lines = [f"{why}: {listing(names)}. A fault there could go unseen." for why, names in reasons.items() if names]
        if self.faults:
            return lines + self._doubts()
        if self.strained:
            return [f"No fault was named, but tests often fail. Check {listing(self.strained, 4)}.", *lines]
        if self.loose_ends and not self.findings:
            return [f"No fault was named, but the totals do not fit at {listing(self.loose_ends, 4)}.", *lines]
        if lines and (sound := len(self.model.balances) - len(misfitting) - len(untested)):
            lines.append(f"The other {counted(sound, 'balance')} showed no fault.".replace("other 1 ", "other "))
        return lines or [_ALL_CLEAR]

    def tally(self) -> str:
        active = sum(fault.end is None for fault in self.faults)
        return f"{counted(len(self.faults), 'fault')} found, {active:,} still active"

    def on_faults(self) -> Headline:
        """For the top of a page."""
        active, lines = sum(fault.end is None for fault in self.faults), self.lines()
        past = [f"{counted(len(self.faults) - active, 'fault')} came and went."] * (len(self.faults) > active)
        if active:
            point = f"{counted(active, 'fault')} {'needs' if active == 1 else 'need'} attention."
            return Headline("fault", point, " ".join(past + lines))
        if past:
            return Headline("past", "No fault is active at the end of the record.", " ".join(past + lines))
        is_doubted = self.strained or self.findings or self.loose_ends
        tone = "good" if lines == [_ALL_CLEAR] else "suspect" if is_doubted else "quiet"
        return Headline(tone, lines[0], " ".join(lines[1:]))

    def on_model(self) -> Headline:
        if self.findings:
            point = f"The model does not fit the readings at {counted(len(self.findings), 'balance')}."
            return Headline("fault", point, "Correct that first. Until then, a fault there could go unseen.")
        if doubts := self._doubts():
            return Headline("suspect", "The model is in doubt.", *doubts)
        if not self.was_tested or len(self.untested) == len(self.model.balances):
            return Headline("quiet", "The model was not tested.", "These meters and this method allow no test.")
        if self.strained and not self.faults:
            return Headline("suspect", "The model is in doubt.", "The readings often fail its tests.")
        untested = f"Not tested: {listing(self.untested)}." if self.untested else ""
        return Headline("good", "No mistake was found in the model.", untested)

    def _doubts(self) -> list[str]:
        """A real leak keeps its sign. The error of a wrong tank area turns with the level."""
        sizes: dict[str, list[float]] = {}
        for fault in self.faults:
            if fault.kind == "leak" and math.isfinite(fault.size):
                sizes.setdefault(fault.location, []).append(fault.size)
        places = listing(place for place, found in sizes.items() if len(found) > 2 and min(found) < 0 < max(found))
        doubt = f"Both losses and gains at {places} suggest a wrong size or unit in the model. Try lddr calibrate."
        return [doubt] if places else []
