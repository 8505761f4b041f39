"""Which places the faults point at, and how strongly. Charts, tables and the diagram all mark them alike."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from lddr.diagnosis.fault import Fault
from lddr.model.plant import Model
from lddr.report.markup import Html, tag
from lddr.wording.faults import label

TONES = ("fault", "suspect", "idle", "past", "quiet", "good")  # the page's colours, most urgent first


class Place(NamedTuple):
    kind: Literal["variable", "balance"]
    name: str


class Mark(NamedTuple):
    tone: str
    text: str

    def badge(self) -> Html:
        return tag("span", self.text, class_=f"badge {self.tone}")


class Marks:
    def __init__(self, faults: Iterable[Fault], model: Model, out_of_service: Iterable[str] = ()) -> None:
        self._model, self._balances = model, {balance.name: index for index, balance in enumerate(model.balances)}
        self.events: dict[Place, list[tuple[Fault, Mark]]] = {}
        for fault in faults:
            for rank, (kind, location) in enumerate([(fault.kind, fault.location), *fault.alternatives]):
                tone = "past" if fault.end is not None else "suspect" if rank else "fault"
                self.events.setdefault(self.place(kind, location), []).append((fault, Mark(tone, label(fault, rank))))
        self._worst = {
            place: min((mark for _, mark in events), key=lambda mark: (TONES.index(mark.tone), "?" in mark.text))
            for place, events in self.events.items()
        }
        self._worst |= {Place("variable", name): Mark("idle", "Out of service") for name in out_of_service}

    @property
    def places(self) -> list[Place]:
        """Those that are marked, the most urgent first."""
        return sorted(self._worst, key=self.urgency)

    def place(self, kind: str, location: str) -> Place:
        at_balance = kind in ("leak", "imbalance") and location in self._balances
        return Place("balance" if at_balance else "variable", location)

    def get(self, place: Place) -> Mark | None:
        return self._worst.get(place)

    def badge(self, place: Place) -> Html | None:
        return self._worst[place].badge() if place in self._worst else None

    def urgency(self, place: Place) -> int:
        """A key that sorts the most urgent first."""
        return TONES.index(self._worst[place].tone) if place in self._worst else len(TONES)

    def variables_by_urgency(self) -> list[int]:
        """Suspects first. The variables around a faulty balance come after its amber alternatives."""
        rank: dict[str, float] = {name: self.urgency(Place("variable", name)) for name in self._model.names}
        for place in (place for place in self.events if place.kind == "balance"):
            for term in self._model.terms(self._balances[place.name]):
                rank[term.name] = min(rank[term.name], self.urgency(place) + 1.5)
        return sorted(range(len(rank)), key=list(rank.values()).__getitem__)
