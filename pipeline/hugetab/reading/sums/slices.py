"""The evidence that some levels of a column add up to others.

A slice holds the rows that agree in all other columns. In each, let d be the difference of the two sums, and s their
sum. If they count the same people, d is 0 or an error of rounding. If they count different people, d varies by √s at
the least, even when a design has split the sample in halves. The evidence is the log of that likelihood ratio, so
different people reach an evidence of e with a chance below exp(−e).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hugetab.kernels import Array

# The standard deviation of one cell's error, in units of rounding: exact, rounded, randomly rounded, perturbed.
ROUNDINGS = (0.0, 0.3, 0.6, 2.0)
NEARLY_ALL = 0.9  # of the slices
STRAY_SHARE = 0.01  # of the units, by which the other slices may be out
COARSE_UNIT = 100  # rounding that hides the variation √s
SPREAD = 0.1  # of d, relative to the sum, between groups that no design has made equal
HIDDEN_SHARE = 0.25  # of a total, that suppressed cells may account for
MOST_CELLS, MOST_SLICES = 1 << 21, 2000


def rounding_unit(amounts: Array) -> float:
    """The largest step of which all are multiples."""
    known = np.unique(amounts[np.isfinite(amounts) & (amounts > 0) & (amounts < 1e12)])
    for decimals in range(7) if len(known) else ():
        scaled = known * 10**decimals
        if np.abs(scaled - scaled.round()).max() < 1e-3 and scaled.min() > 0.5:
            return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10**decimals
    return float(known.max(initial=1)) * 1e-7


@dataclass(frozen=True)
class Slices:
    """Each array has a row for each slice and a column for each level."""

    known: Array  # the sum of the amounts that are given
    rows: Array  # the number of rows, each of which may have been rounded
    is_suppressed: Array
    is_marked: Array  # it holds a symbol that was taken for zero, to see whether the sums then agree
    unit: float

    @staticmethod
    def of(codes: Array, levels: int, slices: Array, amounts: Array, is_marked: Array, unit: float) -> "Slices":
        """Of very many slices, some at even steps. A suppressed amount is NaN."""
        count = int(slices.max()) + 1
        step = math.ceil(count / min(MOST_SLICES, max(MOST_CELLS // levels, 1)))
        chosen = slices % step == 0
        cells, shape = slices[chosen] // step * levels + codes[chosen], (math.ceil(count / step), levels)

        def added(values: Array | None) -> Array:
            return np.bincount(cells, None if values is None else values[chosen], math.prod(shape)).reshape(shape)

        return Slices(
            added(np.nan_to_num(amounts)), added(None), added(np.isnan(amounts)) > 0, added(is_marked) > 0, unit
        )

    @cached_property
    def sums(self) -> Array:
        """Of each level; over the slices with nothing suppressed, if those are most."""
        is_whole = ~self.is_suppressed.any(axis=1)
        return self.known[is_whole].sum(axis=0) if is_whole.mean() > 0.5 else self.known.sum(axis=0)

    def _sides(self, totals: Sequence[int], parts: Sequence[int]) -> tuple[Array, Array, Array]:
        """The slices that have the total, and the two sums there."""
        total, summed = self.known[:, totals].sum(axis=1), self.known[:, parts].sum(axis=1)
        has_total = self.rows[:, totals].any(axis=1) & ~self.is_suppressed[:, totals].any(axis=1)
        used = np.flatnonzero(has_total & (total + summed > 0))
        return used, total[used], summed[used]

    def evidence(self, totals: Sequence[int], parts: Sequence[int], is_named: bool = False) -> float:
        """−∞ unless the sums agree, to rounding, in nearly every slice; 0 if suppressed cells could make them agree."""
        used, total, summed = self._sides(totals, parts)
        if not len(used) or not summed.any():
            return -math.inf
        is_open = self.is_suppressed[:, parts][used].any(axis=1)
        gap = np.where(is_open, np.minimum(total - summed, 0), total - summed)
        if is_open.all() and summed.sum() < (1 - HIDDEN_SHARE) * total.sum():
            return -math.inf
        apart = np.sqrt(total + summed)
        if is_named or self.unit >= COARSE_UNIT:
            apart = np.maximum(apart, SPREAD * total)
        # Most candidates end here: even in their larger slices the sums are as far apart as different people's.
        is_large = apart >= apart.mean()
        if 2 * np.count_nonzero(2 * np.abs(gap[is_large]) > apart[is_large]) > np.count_nonzero(is_large):
            return -math.inf
        rows = self.rows[:, [*totals, *parts]].sum(axis=1)[used]
        # Slices of one size may be copies of one another.
        is_new = np.zeros(len(used), bool)
        is_new[np.unique(total, return_index=True)[1]] = True
        best = -math.inf
        for rounding in ROUNDINGS:
            error = rounding * self.unit * np.sqrt(rows)
            agrees = np.abs(gap) <= 3 * error + self.unit / 100
            leeway = STRAY_SHARE * total.sum()
            is_biased = abs(gap.sum()) > 3 * np.linalg.norm(error) + leeway
            if agrees.mean() < NEARLY_ALL or np.abs(gap[~agrees]).sum() > leeway or is_biased:
                continue
            same = np.sqrt(error**2 + self.unit**2 / (2 * math.pi))
            ratios = np.log(apart / same) - (gap / same) ** 2 / 2 + (gap / apart) ** 2 / 2
            tells = agrees & is_new & ~is_open & (2 * same < apart)
            best = max(best, ratios[tells].sum() + np.count_nonzero(~agrees) * math.log(1 - NEARLY_ALL))
        return best

    def marked_gaps(self, totals: Sequence[int], parts: Sequence[int]) -> tuple[Array, Array]:
        """How far the sums are apart in the slices that hold the marked symbol, and in the others."""
        used, total, summed = self._sides(totals, parts)
        is_open = self.is_suppressed[:, parts][used].any(axis=1)
        is_marked = self.is_marked[:, [*totals, *parts]][used].any(axis=1)
        gaps = (np.abs(total - summed) / self.unit).round()
        return gaps[is_marked & ~is_open], gaps[~is_marked & ~is_open]

    def dominates(self, level: int, others: Sequence[int]) -> bool:
        """Whether it is as large as each of them in nearly every slice."""
        used, total, _ = self._sides([level], others)
        largest = self.known[:, others].max(axis=1, initial=0)[used]
        return bool(len(used) and np.mean(total + self.unit >= largest) >= NEARLY_ALL)

    def stands_alone(self, level: int) -> bool:
        """Whether some of its units are in slices that have no other level."""
        is_alone = np.count_nonzero(self.rows, axis=1) == 1
        return bool(self.known[is_alone, level].sum() > STRAY_SHARE * self.known[:, level].sum())
