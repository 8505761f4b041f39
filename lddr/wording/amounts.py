"""A total with its margin, written alike wherever it is shown."""

import math

from lddr.diagnosis.quantities import Z95, number, with_margin


def amount(value: float, std: float = math.nan) -> str:
    """With its 95% margin, if it has one."""
    if not math.isfinite(value):
        return "–"
    if 3 <= Z95 * std < 1e12:
        return " ± ".join(rounded(part, last_place(value, std) or 0) for part in (value, Z95 * std))
    return with_margin(value, std) if std > 1e-7 * abs(value) else number(value, 5)


def last_place(value: float, std: float) -> int | None:
    """The power of ten of an amount's last digit; None for a blank or an exact zero.

    A margin of 3 or more keeps its units digit, up to three digits, so that books can be checked by hand.
    """
    if 1e-7 * abs(value) < (margin := Z95 * std) < math.inf:
        return max(math.floor(math.log10(margin)) - 2, 0) if margin >= 3 else math.floor(math.log10(margin / 3))
    return math.floor(math.log10(abs(value))) - 4 if 0 < abs(value) < math.inf else None


def rounded(value: float, place: int) -> str:
    if not -9 <= place <= 12:
        return f"{round(value, -place) + 0.0:.9g}"
    return f"{round(value, -place) + 0.0:,.{max(-place, 0)}f}"


def signed_percent(share: float, std: float = math.nan) -> str:
    """Such as "+16.6 ± 0.4%"."""
    if not math.isfinite(share):
        return "–"
    text = amount(100 * share, 100 * std)
    return f"+{text}%" if share > 0 and text.split()[0].strip("0.") else f"{text}%"
