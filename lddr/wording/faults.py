"""A fault in plain words. The console, the workbook, the stream and the pages all say it this way.

Faults must carry labels of the data's index, as those of a `Result` or a `Step` do.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from lddr.diagnosis.fault import Fault
from lddr.diagnosis.quantities import (
    Z95,
    amount_scale,
    balance_of,
    counted,
    duration,
    moment,
    number,
    percent,
    seconds_between,
    size_scale,
    with_margin,
)
from lddr.model.expression import Rate
from lddr.model.plant import SECONDS, Model, Variable
from lddr.wording import amounts

_MOST_ALTERNATIVES = 4
_NOUNS = {
    "bias": "a bias in {}",
    "leak": "a leak at {}",
    "stuck": "a stuck reading of {}",
    "imbalance": "an unexplained imbalance at {}",
}


def describe(fault: Fault, model: Model, now: Any = None) -> str:
    """One sentence: place, size ± its 95% margin, start and end, amount so far, and alternatives.

    `now` is the label of the latest row: see `amount`.
    """
    return f"{headline(fault, model)}: {story(fault, model, now)}{_rivals(fault, model)}."


def story(fault: Fault, model: Model, now: Any = None) -> str:
    """Such as "losing 2.5 ± 0.1 m3/h since 2026-04-19 00:15, 720 ± 7 m3 lost so far"."""
    total = amount(fault, model, now)
    so_far = f", {total} {'so far' if fault.end is None else 'in all'}" if total else ""
    return f"{_effect(fault, model)} {period(fault, model)}{so_far}"


def grouped(faults: Iterable[Fault], model: Model, now: Any) -> list[list[Fault]]:
    """A fault that comes back is one finding. What lasts and is unacknowledged leads, then what lasted longest."""
    groups: dict[tuple[str, str], list[Fault]] = {}
    for fault in sorted(faults, key=lambda f: (f.end is not None, f.acknowledged, -lasted(f, model, now))):
        groups.setdefault((fault.kind, fault.location), []).append(fault)
    return list(groups.values())


def lasted(fault: Fault, model: Model, now: Any) -> float:
    """In seconds."""
    return seconds_between(fault.start, now if fault.end is None else fault.end, model)


def recurrence(others: Sequence[Fault], model: Model, now: Any) -> str:
    total = duration(sum(lasted(fault, model, now) for fault in others))
    # With these, the amounts that are told add up to what the books hold.
    summed, unit = sum(fault.amount for fault in others), amount_scale(others[0], model).unit
    is_told = unit and others[0].kind == "leak" and 0 < abs(summed) < math.inf
    more = f", with {number(abs(summed))} {unit} {'lost' if summed > 0 else 'gained'}" if is_told else ""
    return f"It happened {counted(len(others), 'more time')}, for {total} in all{more}"


def timing(fault: Fault, model: Model, first: Any, now: Any) -> list[str]:
    """Sentences on when it was found and how long it has lasted, in a record from `first` to `now`."""
    facts = ["It was there at the first row, so it may be older."] if fault.start == first < now else []
    if delay := seconds_between(fault.start, fault.detected, model):
        facts.append(f"Detected at {moment(fault.detected, model)}, after {duration(delay)}.")
    if seconds := lasted(fault, model, now):
        facts.append(f"{'Has lasted' if fault.end is None else 'Lasted'} {duration(seconds)}.")
    return facts


def label(fault: Fault, rank: int) -> str:
    """A word or two for the place of the fault itself (`rank` 0), or of an alternative, such as "Past leak?"."""
    kind = fault.alternatives[rank - 1][0] if rank else fault.kind
    word = "gain" if kind == "leak" and not rank and fault.size < 0 else kind
    tense = "" if fault.end is None else "was " if kind == "stuck" else "past "
    return f"{tense}{word}{'?' if fault.alternatives and kind != 'imbalance' else ''}".capitalize()


def headline(fault: Fault, model: Model) -> str:
    """Such as "Leak at tank1". A diagnosis that has rivals is only "possible"."""
    name = noun(fault.kind, fault.location, model).partition(" ")[2]
    if fault.kind == "leak" and fault.size < 0:
        name = f"unmetered gain at {fault.location}"
    return f"Possible {name}" if fault.alternatives and fault.kind != "imbalance" else name[0].upper() + name[1:]


def size(fault: Fault, model: Model) -> str:
    """Without its sign, with its margin and unit; empty if it is not known."""
    if not math.isfinite(fault.size):
        return ""
    factor, unit = size_scale(fault, model)
    return f"{with_margin(abs(fault.size) * factor, fault.size_std * factor)} {unit}".strip()


def period(fault: Fault, model: Model) -> str:
    start = moment(fault.start, model)
    return f"since {start}" if fault.end is None else f"from {start} to {moment(fault.end, model)}"


def amount(fault: Fault, model: Model, now: Any = None) -> str:
    """What the fault has added up to, such as "40 ± 3 m3 lost"; empty if in doubt.

    The mixture keeps no sum, so its present size is taken to have held until `now`: "about 40 m3 lost".
    """
    factor, unit = amount_scale(fault, model)
    total, std, until = fault.amount, fault.amount_std, now if fault.end is None else fault.end
    if math.isnan(total) and until is not None and not abs(fault.size) < Z95 * fault.size_std:
        total = factor * fault.size * seconds_between(fault.start, until, model) / SECONDS[model.time_unit]
    if fault.kind == "stuck" or not 0 < abs(total) < math.inf or abs(total) < Z95 * std:
        return ""
    verbs = {"leak": ("lost", "gained"), "bias": ("overcounted", "undercounted")}
    verb = verbs.get(fault.kind, ("unaccounted for",) * 2)[int(total < 0)]
    if unit:
        return f"{amounts.amount(abs(total), std) if std > 0 else f'about {number(abs(total), 2)}'} {unit} {verb}"
    # With no flow unit to go by, what a store has lost can still be told in its own terms.
    balance = balance_of(fault, model)
    for term, coefficient in ({} if balance is None else model.coefficients(balance)).items():
        if isinstance(term, Rate) and abs(coefficient) > 0:
            held = f"{number(abs(total / coefficient), 2)} {_variable(term.name, model).unit}".strip()
            return f"the equivalent of {held} in {term.name} {verb}"
    return ""


def advice(fault: Fault, model: Model) -> str:
    """What an engineer should do about it."""
    place = fault.location if balance_of(fault, model) is not None else sensor(fault.location, model)
    if fault.end is not None:
        work = f"work on {place}" if fault.kind in ("bias", "stuck") else f"a drain, a transfer or a repair at {place}"
        return f"Look in the shift log for {work}; if there was none, it may return. Correct any totals for the period."
    setting = "span" if math.isfinite(fault.gain) else "zero"
    action = {
        "bias": f"Check the {setting} and calibration of {place} against an independent reading.",
        "stuck": f"Check the transmitter, wiring and data link of {place}. Do not rely on its readings meanwhile.",
        "leak": f"Look for an unmetered feed or a passing valve into {place}."
        if fault.size < 0
        else f"Inspect {place} and its lines for a leak, an open drain or an unmetered draw.",
        "imbalance": f"Check the meters around {place}, and that the model has every stream and the right sizes.",
    }[fault.kind]
    if fault.kind == "bias" and _variable(fault.location, model).tickets:
        action = f"Check the tickets of {place} against a weighing of your own."
    meters = [sensor(place, model) for kind, place in fault.alternatives if kind in ("bias", "stuck")]
    units = [place for kind, place in fault.alternatives if kind == "leak"]
    steps = [
        f"{verb} {_either(list(dict.fromkeys(places)), 'places')}"
        for verb, places in (("check", meters), ("look for a leak at", units))
        if places
    ]
    return f"{action} If nothing is wrong there, {', then '.join(steps)}." if steps else action


def sensor(name: str, model: Model) -> str:
    """A variable's name, and its tag where that differs."""
    tag = _variable(name, model).tag
    return name if tag == name else f"{name} ({tag})"


def noun(kind: str, location: str, model: Model) -> str:
    return _NOUNS[kind].format(sensor(location, model) if kind in ("bias", "stuck") else location)


def _rivals(fault: Fault, model: Model) -> str:
    names = [noun(kind, location, model) for kind, location in fault.alternatives]
    if not fault.chances or not names:
        return f"; {_either(names, 'faults')} would explain the data about as well" if names else ""
    own, *others = map(percent, fault.chances)
    rivals = [f"{name} ({share})" for name, share in zip(names, others, strict=True)]
    return f"; it has {own} of the odds, or else it is {_either(rivals, 'faults')}"


def _either(choices: list[str], plural: str) -> str:
    if len(choices) > _MOST_ALTERNATIVES + 1:
        choices = [*choices[:_MOST_ALTERNATIVES], f"one of {len(choices) - _MOST_ALTERNATIVES} other {plural}"]
    return " or ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]]))


def _effect(fault: Fault, model: Model) -> str:
    sized = size(fault, model)
    if fault.kind == "stuck":
        return "frozen"
    if fault.kind == "imbalance":
        return f"off by {sized}" if sized else "the readings do not add up"
    if fault.kind == "bias":
        return f"reading {_error(fault, sized)}{_beyond(fault, model)}"
    return f"{'gaining' if fault.size < 0 else 'losing'} {sized or 'an unknown amount'}"


def _error(fault: Fault, sized: str) -> str:
    if not math.isfinite(fault.gain):
        return f"{sized} too {'low' if fault.size < 0 else 'high'}" if sized else "wrong"
    factor = 1 + fault.gain
    if factor >= 2 or 0 < factor <= 0.5:  # as after a change of unit
        share = f"{number(max(factor, 1 / factor), 4)} times"
    else:
        share = f"{number(100 * abs(fault.gain), 3 if abs(fault.gain) >= 0.1 else 2)}%"
    return f"{share} too {'low' if fault.gain < 0 else 'high'}{sized and f' ({sized})'}"


def _beyond(fault: Fault, model: Model) -> str:
    """A standing error is a fault only because it is more than the data sheet allows."""
    meter = _variable(fault.location, model)
    if not fault.standing or fault.alternatives or not (meter.gain_accuracy or meter.offset_accuracy):
        return ""
    limit = "" if meter.offset_accuracy else f" of {number(100 * meter.gain_accuracy, 2)}%"
    return f", beyond its accuracy{limit},"


def _variable(name: str, model: Model) -> Variable:
    return model.variables[model.names.index(name)] if name in model.names else Variable(name, name)
