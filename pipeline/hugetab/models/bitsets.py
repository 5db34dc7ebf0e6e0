"""A quick, slightly rough X'WX. Cells of nearly equal weight share one, and then a sum is a count of common bits."""

import numpy as np

from hugetab.kernels import Array, kernel, popcount
from hugetab.models.design import Features
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Layout, locate

BIN = 256  # cells that share a weight: four words
BLOCK = 16 * BIN
SPREAD, LIGHT_SPREAD = (
    1.3,
    3.0,
)  # a bin whose weights differ by a larger factor is added exactly; light ones matter less
SCATTERS_A_WORD = 0.35  # the cost of comparing one word, in additions of the exact kernel


def rough_gram(features: Features, cells: Cells, weights: Array) -> Array:
    """The upper triangle. The errors of a bin's cells cancel, so entries are typically right to a part in a
    thousand."""
    upper, order = np.zeros((features.size, features.size)), np.argsort(weights)
    bins = order[len(order) % BIN :].reshape(-1, BIN)
    low, high = weights[bins[:, 0]], weights[bins[:, -1]]
    even = high <= np.where(high < weights.mean() if len(bins) else False, LIGHT_SPREAD, SPREAD) * low
    if features.loadings is not None:
        even[:] = False  # bits hold only 0 and 1
    elif len(bins) and features.size**2 / 64 * SCATTERS_A_WORD > np.mean(
        np.diff(features.rows(cells.take(bins[len(bins) // 2]).codes()).indptr) ** 2.0
    ):
        even[:] = False  # the rows are too sparse for bits to pay
    rest, binned = np.concatenate([order[: len(order) % BIN], bins[~even].ravel()]), bins[even].ravel()
    for start in range(0, len(rest), BLOCK):
        rows = rest[start : start + BLOCK]
        features.add_gram(cells.take(rows).codes(), weights[rows], upper)
    for start in range(0, len(binned), BLOCK):
        rows = binned[start : start + BLOCK]
        shared = weights[rows].reshape(-1, BIN).mean(axis=1)
        _add_counts(
            _bits(cells.take(rows).codes(), features.stack.arrays, features.slots, features.size), shared, upper
        )
    return upper


@kernel
def _bits(codes: Array, stack: Layout, slots: Array, size: int) -> Array:
    """Each column of the design matrix, a bit a cell."""
    bits, places = np.zeros((size, codes.shape[1] // 64), np.uint64), np.empty(codes.shape[1], np.uint32)
    offsets = stack.offsets
    words = np.zeros(np.diff(offsets).max(), np.uint64)
    for term in range(len(offsets) - 1):
        locate(codes, stack, term, places)
        term_slots = slots[offsets[term] : offsets[term + 1]]
        for word in range(bits.shape[1]):
            near = places[64 * word :]
            for k in range(64):
                words[near[k]] |= np.uint64(1) << np.uint64(k)
            for place in range(len(term_slots)):
                if term_slots[place] >= 0:
                    bits[term_slots[place], word] = words[place]
                words[place] = 0
    return bits


@kernel
def _add_counts(bits: Array, weights: Array, upper: Array) -> None:
    size, flat = np.uint64(bits.shape[1]), bits.ravel()
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    for a in range(np.uint64(len(bits))):
        for b in range(a, np.uint64(len(bits))):
            i, j, total = a * size, b * size, 0.0
            for weight in weights:
                common = popcount(flat[i] & flat[j]) + popcount(flat[i + one] & flat[j + one])
                common += popcount(flat[i + two] & flat[j + two]) + popcount(flat[i + three] & flat[j + three])
                total += weight * common
                i, j = i + four, j + four
            upper[a, b] += total
