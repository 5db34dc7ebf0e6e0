"""What labels suggest about totals. They say where to look, and prove nothing."""

import math
import re
from bisect import bisect_left
from collections.abc import Mapping, Sequence

import numpy as np

from hugetab.tables.matching import canonical

_TOTAL = (
    r"(sub|grand )?totals?|totaal|totale|totalt|totaux|gesamt|insgesamt|zusammen|summe|summa|ensemble|i alt|yhteensä"
    r"|ogółem|razem|celkem|összesen|skupaj|ukupno|kokku|toplam|всего|итого|総数|総計|合計|合计|总计|計|합계|계|_t"
)
_ALL = r"(all|both|alle|tous|toutes|ambos|todos|todas|begge|båda)( .*)?"
TOTAL = re.compile(rf"(.*\W)?({_TOTAL})(\W.*)?")
PERHAPS_TOTAL = re.compile(rf"{_ALL}|sum|tot|t|persons|people")
GRAND_TOTAL = re.compile(rf"(?!sub)({_TOTAL})(\s*[-:,(].*)?|all (ages|persons|categories\b.*)|both sexes")
BETWEEN = re.compile(r"\D*?(\d{1,3})\s*(?:[-–t_]|to|bis|à|a|til|~|～)\s*(\d{1,3})\D*")
BETWEEN_OPEN = re.compile(r"\D*?(\d{1,3}) (?:bis unter|to under|to less than|à moins de) (\d{1,3})\D*")
BELOW = re.compile(r"\D*?(?:<|_lt|under|unter|less than|moins de|menos de)\s*(\d{1,3})\D*")
FROM = re.compile(
    r"\D*?(?:(?:_ge|>=|≥)\s*(\d{1,3})|(\d{1,3})\D*?(?:\+|over|older|more|mehr|älter|plus|m[aá]s|以上))\D*"
)
SINGLE = re.compile(r"(?:y|aged? )?(\d{1,3})(?: years?| jahre?| ans?| años?| år|歳)?")


def says_total(label: str) -> bool:
    return bool(TOTAL.fullmatch(canonical(label)))


def hints_total(label: str) -> bool:
    """`All` and `Both` are as often answers."""
    text = canonical(label)
    return bool(TOTAL.fullmatch(text) or PERHAPS_TOTAL.fullmatch(text))


def says_grand_total(label: str) -> bool:
    return bool(GRAND_TOTAL.fullmatch(canonical(label)))


def interval(label: str) -> tuple[float, float] | None:
    """Of whole numbers, such as ages, with both ends."""
    text = canonical(label)
    if found := BETWEEN_OPEN.fullmatch(text):
        return int(found[1]), int(found[2]) - 1
    if found := BETWEEN.fullmatch(text):
        return int(found[1]), int(found[2])
    if found := BELOW.fullmatch(text):
        return 0, int(found[1]) - 1
    if found := FROM.fullmatch(text):
        return int(found[1] or found[2]), math.inf
    return (int(found[1]), int(found[1])) if (found := SINGLE.fullmatch(text)) else None


def within(intervals: Sequence[tuple[float, float] | None]) -> dict[int, list[int]]:
    """For a level such as `15-64`, those that lie inside it."""
    low, high = np.array([ends or (np.nan, np.nan) for ends in intervals], float).T
    inside = {}
    for k in np.flatnonzero(high > low).tolist():
        is_inside = (low >= low[k]) & (high <= high[k]) & ((low > low[k]) | (high < high[k]))
        if is_inside.any():
            inside[k] = np.flatnonzero(is_inside).tolist()
    return inside


def surely_within(
    inside: Mapping[int, Sequence[int]], intervals: Sequence[tuple[float, float] | None]
) -> dict[int, list[int]]:
    """Without a single number at an end of the interval: `5+` beside `5` often means more than five."""

    def is_end(part: int, whole: int) -> bool:
        low, high = intervals[part] or (0, 0)
        return low == high and low in (intervals[whole] or ())

    return {whole: [part for part in parts if not is_end(part, whole)] for whole, parts in inside.items()}


def within_codes(labels: Sequence[str]) -> dict[int, list[int]]:
    """For a code such as `DE1` or `0100`, those that extend it."""
    codes = [re.split(r"[\s:]|(?<=\d)-(?!\d)", label)[0] for label in labels]
    order = sorted(range(len(codes)), key=codes.__getitem__)
    ordered, inside = [codes[k] for k in order], {}
    for k, code in enumerate(codes):
        stem = code.rstrip("0") if code.isdigit() and len(code) > 2 else code
        if stem and (len(code) < 4 or re.search(r"\d", code)):
            extended = order[bisect_left(ordered, stem) : bisect_left(ordered, stem + "\U0010ffff")]
            if longer := [j for j in extended if codes[j] > code]:
                inside[k] = longer
    return inside
