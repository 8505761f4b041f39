"""Where several faults fit the data: each one's share of the odds, and what would tell it from the others."""

from typing import NamedTuple

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import percent
from lddr.model.expression import Rate
from lddr.model.plant import Model
from lddr.wording.faults import noun, sensor


class Suspect(NamedTuple):
    name: str
    share: str  # empty if it is not known
    test: str


def suspects(fault: Fault, model: Model) -> list[Suspect]:
    """The fault, then its alternatives. Nothing if it has none."""
    places = [(fault.kind, fault.location), *fault.alternatives] if fault.alternatives else []
    shares = [*map(percent, fault.chances)] or [""] * len(places)
    return [
        Suspect(_capital(noun(kind, place, model)), share, _test(kind, place, model))
        for (kind, place), share in zip(places, shares, strict=False)
    ]


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]


def _test(kind: str, place: str, model: Model) -> str:
    name = sensor(place, model)
    if kind == "stuck":
        return f"Move the process a little: a frozen {name} does not follow."
    if kind == "bias" and place in model.states:
        return f"Compare {name} with a dip or a second gauge."
    if kind == "bias":
        return f"Compare {name} with a second meter, or stop that flow alone."
    balances = [balance.name for balance in model.balances]
    terms = model.terms(balances.index(place)) if place in balances else ()
    if stock := next((term.name for term in terms if isinstance(term, Rate)), None):
        return f"Shut {place} in: if it leaks, {sensor(stock, model)} still moves."
    return f"Shut the outlets of {place}: if it leaks, its inlet still flows."
