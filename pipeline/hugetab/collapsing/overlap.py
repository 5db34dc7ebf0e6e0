"""The part of a merge's loss that needs the cells.

With f(x) = x log x, merging two levels with the totals A and B loses 2 [f(A + B) − f(A) − f(B) − J], where the
overlap J = Σ f(a + b) − f(a) − f(b) runs over the pairs of occupied cells that differ only in those levels.
A stratum is the cells that agree on every other variable.
"""

import numpy as np
from scipy.special import xlogy

from hugetab.kernels import Array, kernel
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate

_SMALL = xlogy(np.arange(4096.0), np.arange(4096.0))  # most counts are small whole numbers


@kernel
def _overlaps(
    numbers: Array, strata: int, codes: Array, counts: Array, levels: int, leaders: int, small: Array
) -> Array:
    """Each cell meets the earlier cells of its stratum, but only those among the first `leaders` rows."""
    starts = np.zeros(strata + 2, np.uint32)
    for number in numbers:
        starts[np.uint32(number + 2)] += 1
    for stratum in range(strata):
        starts[stratum + 2] += starts[stratum + 1]
    order = np.empty(len(numbers), np.uint32)
    for i, number in enumerate(numbers):
        order[starts[np.uint32(number + 1)]] = i
        starts[np.uint32(number + 1)] += 1
    overlap, met_counts, logs, whose = (
        np.zeros((levels, levels)),
        np.empty(levels),
        np.empty(levels),
        np.empty(levels, np.uint32),
    )
    for stratum in range(strata):
        size, met = np.uint64(starts[stratum + 1] - starts[stratum]), np.uint64(0)
        for k in range(size if size > 1 else np.uint64(0)):
            i = order[starts[stratum] + k]
            x, code = counts[i], np.uint32(codes[i])
            whole = np.uint32(min(x, len(small) - 1))
            f = small[whole] if whole == x else x * np.log(x)
            for j in range(met):
                both = x + met_counts[j]
                whole = np.uint32(min(both, len(small) - 1))
                overlap[code, whose[j]] += (small[whole] if whole == both else both * np.log(both)) - f - logs[j]
            if i < leaders:
                met_counts[met], logs[met], whose[met] = x, f, code
                met += np.uint64(1)
    return overlap + overlap.T


def overlaps(variable: int, levels: int, cells: Cells, leaders: int | None = None) -> Array:
    """J for every pair of the variable's levels, from cells that include the whole of each of their strata."""
    numbers, firsts = keys.group(cells.keys, cells.mask(variable))
    codes = cells.codes([variable])[0]
    return _overlaps(
        numbers, len(firsts), codes, cells.counts, levels, len(cells) if leaders is None else leaders, _SMALL
    )


@kernel
def _maybe_among(hashes: Array, wanted: Array) -> Array:
    """The rows whose hash passes a one-bit filter of the wanted ones."""
    bits = 12
    while 1 << bits < 16 * len(wanted):
        bits += 1
    shift, six, low, one = np.uint64(64 - bits), np.uint64(6), np.uint64(63), np.uint64(1)
    words, rows, passed = np.zeros(1 << (bits - 6), np.uint64), np.empty(len(hashes) + 1, np.int64), 0
    for value in wanted:
        words[value >> shift >> six] |= one << (value >> shift & low)
    for i, value in enumerate(hashes):
        rows[passed] = i
        passed += (words[value >> shift >> six] >> (value >> shift & low)) & one != 0
    return rows[:passed]


def overlaps_with(variable: int, levels: int, level: Cells, *others: Cells) -> Array:
    """J between one level, whose cells are given apart, and each of the rest."""
    mask = level.mask(variable)
    wanted = keys.hashes(level.keys, mask, 3)
    near = [cells.take(_maybe_among(keys.hashes(cells.keys, mask, 3), wanted)) for cells in others]
    return overlaps(variable, levels, concatenate(level, *near), len(level))
