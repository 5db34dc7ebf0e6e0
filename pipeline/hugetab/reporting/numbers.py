"""Numbers as the page shows them: never with an exponent, and with even precision down a column."""

import math
import re
from collections.abc import Iterable

import numpy as np

SCALES = {6: "million", 9: "billion", 12: "trillion", 15: "quadrillion"}
MOST_DECIMALS = 6
EXPONENTIAL = re.compile(r"(?<![\w.])(?:10\^(?P<power>\d+(?:\.\d+)?)|(?P<number>\d(?:\.\d+)?e[-+]\d\d+))\b")


def of_magnitude(log10: float) -> str:
    """A count too large to read in figures."""
    scale = 3 * int(log10 // 3)
    if scale in SCALES:
        return f"about {float(f'{10 ** (log10 - scale):.2g}'):g} {SCALES[scale]}"
    return f"a {math.floor(log10) + 1}-digit number" if scale > 0 and log10 > 6 else f"{10**log10:,.0f}"


def _decimals(size: float) -> int:
    """For three significant digits."""
    return min(max(2 - math.floor(math.log10(size)), 0), MOST_DECIMALS) if size else 0


def fixed(value: float, decimals: int) -> str:
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "−∞" if value < 0 else "∞"
    if abs(value) >= 1e12:
        return "−" * (value < 0) + of_magnitude(math.log10(abs(value)))
    return f"{value:z,.{decimals}f}".replace("-", "−")


def number(value: float) -> str:
    """One that stands alone."""
    if isinstance(value, int) and abs(value) >= 10**12:
        return of_magnitude(math.log10(abs(value)))
    if not math.isfinite(value) or value == round(value):
        return fixed(value, 0)
    return fixed(value, max(_decimals(abs(value)), 1) if abs(value) > 1e-9 else 0)


def column(values: Iterable[float]) -> list[str]:
    """With the decimals that suit a typical one, and one more if the smallest needs it."""
    numbers = np.array(list(values), float)
    sizes = np.abs(numbers[np.isfinite(numbers) & (np.abs(numbers) > 1e-9)])
    is_whole = np.allclose(sizes, sizes.round(), rtol=0, atol=1e-9)
    decimals = 0
    if not is_whole:
        typical, smallest = _decimals(float(np.median(sizes))), _decimals(float(sizes.min()))
        decimals = max(typical, min(smallest - 1, typical + 1, 3), int(np.median(sizes) < 1000))
    return [fixed(value, decimals) for value in numbers.tolist()]


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else fixed(p, 3)


def percent(share: float, within: float = 1.0) -> str:
    """With the digits that tell it from 0% and 100%, and from a share that is `within` of it."""
    gaps = [gap for gap in (min(share, 1 - share), 5 * within) if 1e-12 < gap < 0.095]
    return f"{share:.{min(max(math.ceil(-math.log10(min(gaps))) - 2, 1), 6) if gaps else 0}%}"


def percent_with(share: float, decimals: int) -> str:
    """A share that is neither none nor all does not read so."""
    if math.isnan(share):
        return ""
    step = 10.0 ** -(decimals + 2)
    if 1e-12 < share < step / 2:
        return f"<{step:.{decimals}%}"
    return f">{1 - step:.{decimals}%}" if 1e-12 < 1 - share < step / 2 else f"{share:.{decimals}%}"


def odds_ratio(value: float) -> str:
    """With two significant digits; near 1, with three."""
    if value >= 10:
        return fixed(float(f"{value:.2g}"), 0)
    return fixed(value, 1 if value >= 2 else max(_decimals(value) - 1, 2))


def without_exponents(text: str) -> str:
    """Of a message, which may have been stored by any release."""

    def plain(match: re.Match[str]) -> str:
        if match["power"]:
            words = of_magnitude(float(match["power"]))
            return f"{words} of" if words.endswith("number") and text[match.end() :].startswith(" ") else words
        value = float(match["number"])
        return f"less than {10**-MOST_DECIMALS:f}" if value < 10**-MOST_DECIMALS else number(value)

    return EXPONENTIAL.sub(plain, text)
