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

_SMALL = xlogy(np.arange(65536.0), np.arange(65536.0))  # most counts are small whole numbers


@kernel
def _by_stratum(numbers: Array, strata: int, codes: Array, counts: Array) -> tuple[Array, Array, Array]:
    """The cells in order of stratum: where each stratum ends, and their codes and counts."""
    ends = np.zeros(strata + 1, np.uint32)
    for number in numbers:
        ends[np.uint32(number + 1)] += 1
    for stratum in range(strata):
        ends[stratum + 1] += ends[stratum]
    sorted_codes, sorted_counts = np.empty(len(numbers), np.uint32), np.empty(len(numbers))
    for i, number in enumerate(numbers):
        at = ends[np.uint32(number)]
        sorted_codes[at], sorted_counts[at], ends[np.uint32(number)] = codes[i], counts[i], at + 1
    return ends[:strata], sorted_codes, sorted_counts


@kernel
def _overlaps(ends: Array, codes: Array, counts: Array, levels: int, leader: int, small: Array) -> Array:
    """Each cell meets the earlier cells of its stratum; with a `leader` level, which comes first, only that one."""
    overlap, whole, logs = np.zeros((levels, levels)), np.empty(levels, np.uint32), np.empty(levels)
    start, one, most = np.uint64(0), np.uint64(1), len(small) // 2
    for end in ends:
        size = np.uint64(end) - start
        if size > one and (leader < 0 or codes[start] == leader):
            is_tabulated = True
            for k in range(size):
                x = counts[start + k]
                whole[k] = np.uint32(min(x, most - 1))
                is_tabulated &= whole[k] == x
                logs[k] = small[whole[k]] if whole[k] == x else x * np.log(x)
            for k in range(size if leader < 0 else one):
                row, x, n, f = overlap[codes[start + k]], counts[start + k], whole[k], logs[k]
                if is_tabulated:
                    for j in range(k + one, size):
                        row[codes[start + j]] += small[n + whole[j]] - f - logs[j]
                else:
                    for j in range(k + one, size):
                        both = x + counts[start + j]
                        at = np.uint32(min(both, most))
                        row[codes[start + j]] += (small[at] if at == both else both * np.log(both)) - f - logs[j]
        start = np.uint64(end)
    return overlap + overlap.T


def overlaps(variable: int, levels: int, cells: Cells, leader: int = -1) -> Array:
    """J for every pair of the variable's levels, from cells that include the whole of each of their strata."""
    numbers, firsts = keys.group(cells.keys, cells.mask(variable))
    ordered = _by_stratum(numbers, len(firsts), cells.codes([variable])[0], cells.counts)
    return _overlaps(*ordered, levels, leader, _SMALL)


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
    return overlaps(variable, levels, concatenate(level, *near), int(level.take(slice(1)).codes([variable])[0, 0]))
