"""Units as plants spell them. Pint knows each single unit; it never parses a user's text."""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import Any

from lddr.errors import ModelError
from lddr.model.expression import Call, Expression, Name, Number, Product, Sum
from lddr.model.parser import parse_expression

_BASE = {"[mass]": "kg", "[length]": "m", "[time]": "s", "[temperature]": "K", "[substance]": "mol", "[current]": "A"}

# Where pint has no such unit, or means another by it than a plant does. Letter case does not matter here.
_SPELLINGS = {
    **{"gpm": "gal/min", "gph": "gal/h", "gpd": "gal/d", "mgd": "1e6 gal/d", "kgal": "1000 gal", "mld": "1e6 L/d"},
    **{"lpm": "L/min", "lps": "L/s", "cfm": "ft3/min", "cfs": "ft3/s", "tph": "t/h", "tpd": "t/d", "rpm": "1/min"},
    **{"bbl": "oil_barrel", "barrel": "oil_barrel", "kbbl": "1000 bbl", "bpd": "bbl/d", "bph": "bbl/h"},
    **{"barg": "bar", "bara": "bar", "psig": "psi", "psia": "psi", "kpag": "kPa", "kpaa": "kPa", "mbarg": "mbar"},
    **{"mh2o": "meter_H2O", "mmh2o": "0.001 meter_H2O", "inh2o": "inch_H2O", "lbmol": "453.59237 mol"},
    # Amounts of ideal gas at one atmosphere, and 0 °C, 15 °C and 60 °F.
    **{"sm3": "42.29254 mol", "scf": "1.195287 mol", "mmscf": "1e6 scf", "scfm": "scf/min", "mmscfd": "1e6 scf/d"},
    **{"mmbtu": "1e6 Btu", "degc": "degree_Celsius", "degf": "degree_Fahrenheit", "hrs": "h"},
}
_EXACT_SPELLINGS = {"Nm3": "44.61503 mol", "kNm3": "1000 Nm3"}  # nm3 is a cubic nanometre
_AMBIGUOUS = {
    **dict.fromkeys(["ton", "tons", "mt", "MT"], "t, short_ton or long_ton"),
    **dict.fromkeys(["mbbl", "Mbbl"], "kbbl, or a number of bbl"),
    **dict.fromkeys(["mscf", "Mscf", "MSCF"], "1000 scf, or MMscf"),
    **dict.fromkeys(["mlb", "Mlb"], "klb"),
    **{"C": "degC", "F": "degF", "H": "h", "M": "m or mol/L", "T": "t", "S": "s", "D": "d", "Kg": "kg", "PPM": "ppm"},
}
_HOW = "write it like m3/h or kJ/(kg K)"
_ATOM = r"(?:[0-9.]+(?:e[-+]?[0-9]+)?|[^\W\d]\w*(?:-[0-9](?![0-9]))?)(?:\^-?[0-9.]+)?"


@dataclass(frozen=True, slots=True)
class Unit:
    """A value x in this unit is (x + offset) × factor in SI."""

    factor: float = 1.0
    powers: tuple[float, ...] = (0.0,) * len(_BASE)
    offset: float = 0.0  # only of a temperature scale that stands alone

    def __mul__(self, other: "Unit") -> "Unit":
        return Unit(self.factor * other.factor, tuple(map(sum, zip(self.powers, other.powers, strict=True))))

    def __pow__(self, exponent: float) -> "Unit":
        return Unit(self.factor**exponent, tuple(power * exponent for power in self.powers))

    def measures_same(self, other: "Unit") -> bool:
        return all(abs(a - b) < 1e-9 for a, b in zip(self.powers, other.powers, strict=True))

    def __str__(self) -> str:
        def side(sign: int) -> list[str]:
            pairs = zip(_BASE.values(), (sign * power for power in self.powers), strict=True)
            return [name + (f"^{power:g}" if abs(power - 1) > 1e-9 else "") for name, power in pairs if power > 1e-9]

        return "/".join([" ".join(side(1)) or "1", *side(-1)]) if side(1) or side(-1) else "pure numbers"


@cache
def parse_unit(text: str) -> Unit:
    """Such as "m3/h", "kJ/kg K", "m3/15min" or "1". A space binds more tightly than a slash."""
    spelt = unicodedata.normalize("NFKC", text).replace("−", "-").replace("**", "^").replace("·", " ").strip()
    spelt = re.sub(r"(?:°|\bdeg) ?([CF])\b", r"deg\1", spelt).replace("%", "percent").replace("Nm^3", "Nm3")
    try:
        if len(spelt) > 100 or re.search(r"\^[-0-9. ]*\^", spelt):
            raise ModelError(_HOW)
        grouped = re.sub(rf"(?>{_ATOM})(?: *(?>{_ATOM}))*", _as_product, "1" if spelt == "-" else spelt)
        unit = _unit_of(parse_expression(grouped))
        if not 0 < unit.factor < math.inf:
            raise ArithmeticError
    except ModelError as error:
        reason = _HOW if str(error).startswith("expected") else error
        raise ModelError(f"{text!r} is not a unit: {reason}") from None
    except ArithmeticError:
        raise ModelError(f"{text!r} is not a unit: its size is out of range") from None
    return unit


def parse_quantity(text: str) -> tuple[float, Unit]:
    """Such as "12.5 m2"."""
    match = re.fullmatch(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", text[:200], re.DOTALL)
    if not match or not math.isfinite(float(match[1])):
        raise ModelError(f'{text[:40]!r} is not a number with a unit, such as "12.5 m2"')
    return float(match[1]), parse_unit(f"1{match[2]}" if match[2][:1] in ("", "/") else match[2])


def _as_product(run: re.Match[str]) -> str:
    def with_power(atom: str) -> str:
        is_whole = atom in _EXACT_SPELLINGS or atom.casefold() in _SPELLINGS
        return atom if is_whole else re.sub(r"^([^\W\d]+)(-?[0-9])$", r"\1^\2", atom)

    return f"({'*'.join(map(with_power, re.findall(_ATOM, run[0])))})"


def _unit_of(node: Expression) -> Unit:
    match node:
        case Number(value):
            return Unit(value)
        case Name(name):
            return _named(name)
        case Product(factors, divisors):
            return math.prod([*map(_unit_of, factors), *(_unit_of(part) ** -1 for part in divisors)], start=Unit())
        case Call("pow", (base, Number(exponent))):
            return _unit_of(base) ** exponent
        case Call("pow", (base, Sum((), (Number(exponent),)))):
            return _unit_of(base) ** -exponent
    raise ModelError(_HOW)


def _named(name: str) -> Unit:
    if name in _AMBIGUOUS:
        raise ModelError(f"{name!r} means different things in different places. Write {_AMBIGUOUS[name]}")
    if spelling := _EXACT_SPELLINGS.get(name) or _SPELLINGS.get(name.casefold()):
        return parse_unit(spelling)
    registry = _registry()
    try:
        known = registry.get_name(name)
        zero, one = (registry.Quantity(value, known).to_base_units() for value in (0.0, 1.0))
    except Exception:  # pint has several kinds of error for a name that it cannot use
        raise ModelError(f"{name!r} is unknown. Check its letter case, or spell it out") from None
    factor = registry.get_base_units(known, check_nonmult=False)[0] if zero.magnitude else one.magnitude
    if set(one.dimensionality) - set(_BASE) or (zero.magnitude and "[temperature]" not in one.dimensionality):
        raise ModelError(f"{name!r} has no place in a balance")
    return Unit(factor, tuple(float(one.dimensionality[base]) for base in _BASE), zero.magnitude / factor)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
