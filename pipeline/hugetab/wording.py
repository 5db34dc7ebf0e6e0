"""Numbers and lists, as messages show them."""

import math
import re
import unicodedata
from collections.abc import Iterable

CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML cannot hold these
OTHER_WIDTH = re.compile("[\u3000\uff01-\uffee]+")  # full-width Latin letters and half-width kana
NO_BREAK_SPACE = re.compile("[\u00a0\u2007\u202f]")


def usual_form(text: str) -> str:
    """Composed, in the usual width, with plain spaces. Full compatibility folding would also make m2 of m²."""
    if text.isascii():
        return text
    text = NO_BREAK_SPACE.sub(" ", text)
    return unicodedata.normalize("NFC", OTHER_WIDTH.sub(lambda run: unicodedata.normalize("NFKC", run[0]), text))


def some(items: Iterable[object], most: int = 5, of: int | None = None) -> str:
    """The first few items, and how many more there are. `of` is their number, if only the first were given."""
    texts = [str(item) for item in items]
    others = (len(texts) if of is None else of) - min(len(texts), most)
    return ", ".join(texts[:most]) + (f" and {others:,} more" if others else "")


def brief(value: object) -> str:
    """A value of a summary in a few characters."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}" if abs(value) < 10**12 else f"10^{math.log10(abs(value)):.1f}"
    if isinstance(value, float):
        return f"{value:,.2f}" if 100 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, list) and all(isinstance(item, list) for item in value):
        return " ".join(f"[{' '.join(map(str, item))}]" for item in value[:40])
    return f"{len(value):,} entries" if isinstance(value, list | dict) else str(value)


def counted(number: float, thing: str) -> str:
    return f"{number:,.0f} {thing}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    """Of a time that is only a guess."""
    return counted(round(seconds / 60), "minute") if seconds > 90 else f"{max(round(seconds, -1), 10):.0f} seconds"


def magnitude(number: int) -> str:
    """Of cells or parameters, which may be far too many for a float."""
    return f"{number:,}" if number < 10**9 else f"10^{math.log10(number):.1f}"


def p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def printable(text: object) -> str:
    return CONTROL.sub("\ufffd", str(text))
