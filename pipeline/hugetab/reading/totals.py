"""Levels that are sums of other levels, found by their arithmetic.

Two unrelated sums of size t agree to within d with a chance of about d / t. Given that they do, their parts of size tⱼ,
split by another column, still differ by √tⱼ at the least. The surprise of an agreement is minus the log of its chance.
"""

import math
import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hugetab.kernels import Array
from hugetab.tables.domain import MISSING
from hugetab.tables.matching import canonical

SURPRISE = 9.0  # so about one ordinary column in ten thousand is suspected
NAME_SURPRISE = 7.0  # that a label such as "Total" is worth
MOST_LEVELS, MOST_PARTS, MOST_WITNESSES = 2000, 64, 24
NAMES = re.compile(
    r"(.*\W)?((sub|grand )?totals?|totaal|totale|totalt|gesamt|insgesamt|zusammen|summe|sum|ensemble)(\W.*)?"
    r"|(all|both|alle|tous)( .*)?|_t|tot|t"
)


def is_named_total(label: str) -> bool:
    return bool(NAMES.fullmatch(canonical(label)))


def _name_surprise(label: str) -> float:
    return NAME_SURPRISE * (is_named_total(label) or label.strip() in ("", MISSING))


def surprise(total: float, parts: float) -> float:
    return math.log(max(total, 1e-300) / (abs(total - parts) + 1))


def is_half(label: str, amount: float, whole: float, rows: int) -> bool:
    """From a one-way margin alone, in which each of the rows may have been rounded."""
    if is_named_total(label) and amount > 0.45 * whole:
        return True
    is_near = abs(whole - 2 * amount) <= 6 * math.sqrt(rows)
    return is_near and surprise(amount, whole - amount) >= SURPRISE + math.log(rows) / 2


class Margins:
    """Of one column, against each of the others. A suppressed amount is NaN."""

    def __init__(self, codes: Array, others: Sequence[Array], amounts: Array) -> None:
        self.codes, self.others, self.levels = codes, others[:MOST_WITNESSES], int(codes.max()) + 1
        self.amounts, self.is_suppressed = np.nan_to_num(amounts), np.isnan(amounts)
        self.sums = np.bincount(codes, self.amounts)

    @cached_property
    def _split(self) -> list[Array]:
        split = []
        for other in [np.zeros_like(self.codes), *self.others]:
            cells, size = self.codes * MOST_PARTS + other % MOST_PARTS, self.levels * MOST_PARTS
            is_unknown = np.bincount(cells, self.is_suppressed, size) > 0
            split.append(np.where(is_unknown, np.nan, np.bincount(cells, self.amounts, size)).reshape(self.levels, -1))
        # Unsplit, the known amounts may still add up: a suppressed one is usually small.
        split[0] = self.sums[:, None]
        return split

    def surprise(self, level: int, parts: Sequence[int]) -> float:
        """That the level is the sum of the parts, by the column that shows it best."""
        if abs(self.sums[level] - self.sums[parts].sum()) > 0.25 * self.sums[level] or not self.sums[level]:
            return -math.inf
        best = -math.inf
        for margin in self._split:
            totals, sums = margin[level], margin[parts].sum(axis=0)
            if (is_known := totals + sums > 0).any():
                totals, sums = totals[is_known], sums[is_known]
                closeness = np.log(np.sqrt(totals + sums) / (np.abs(totals - sums) + 1))
                best = max(best, surprise(totals.sum(), sums.sum()) + closeness.sum() - closeness.max())
        return best


def _subtotals(margins: Margins, labels: Sequence[str], order: Sequence[int]) -> tuple[list[int], list[int]]:
    """Those that follow their parts in this order, and the levels that are no part of any of them."""
    found, outermost = [], list[int]()
    for level in order:
        runs = np.cumsum(margins.sums[outermost[::-1]])
        length = 2 + int(np.argmin(np.abs(runs[1:] - margins.sums[level]))) if len(runs) > 1 else 0
        # Each level is tried in two directions, against the nearest of runs that lie a level's size apart.
        needed = SURPRISE + math.log(2 * len(labels) * max(length, 1)) - _name_surprise(labels[level])
        if length and margins.surprise(level, outermost[-length:]) >= needed:
            found.append(level)
            del outermost[-length:]
        outermost.append(level)
    return found, outermost


def totals_among(labels: Sequence[str], margins: Margins) -> list[str]:
    """`labels` are in the order in which the file first has them."""
    if not 3 <= len(labels) <= MOST_LEVELS:
        return []
    order = range(len(labels))
    found, outermost = max((_subtotals(margins, labels, way) for way in (order, order[::-1])), key=lambda x: len(x[0]))
    if len(outermost) > 2:  # a grand total may stand anywhere, and its parts' subtotals need not be whole
        largest = max(outermost, key=lambda level: margins.sums[level])
        rest = [level for level in outermost if level != largest]
        if margins.surprise(largest, rest) + _name_surprise(labels[largest]) >= SURPRISE:
            found.append(largest)
    return [labels[level] for level in sorted(set(found))]
