"""Adding up equal cells whose key is one word and whose only value is a count, as most rows are.

The counts lie in the hash table itself, so a row costs one visit to memory, and rows need not be held until they end.
"""

import numpy as np

from hugetab.kernels import Array, kernel, prefetch
from hugetab.tables.keys import mix

AHEAD = 32  # rows between asking for a slot and using it
FEWEST_SLOTS = 64


@kernel
def _add(keys: Array, counts: Array, first: int, slots: Array, taken: Array, cells: int) -> tuple[int, int]:
    """From row `first` until the rows end or `taken` is full. Returns the next row, and the cells so far.

    A slot is a key and its count. It is free while no bit of the count is set, so a count of 0 is kept as −0.
    With no `counts`, each row is one unit.
    """
    sums, last = slots.view(np.float64), np.uint64(len(slots) - 2)
    one, two = np.uint64(1), np.uint64(2)
    for i in range(first, len(keys)):
        prefetch(slots, mix(keys[min(i + AHEAD, len(keys) - 1)]) & last)
        at = mix(keys[i]) & last
        while slots[at] != keys[i] and slots[at + one]:
            at = (at + two) & last
        if not slots[at + one]:
            if cells == len(taken):
                return i, cells
            slots[at], sums[at + one], taken[cells] = keys[i], -0.0, at
            cells += 1
        sums[at + one] = (sums[at + one] + (counts[i] if len(counts) else 1.0)) or -0.0
    return len(keys), cells


class Counts:
    """Cells keep the order in which they first came."""

    def __init__(self, cells: int) -> None:
        """With room for so many. It grows if there are more."""
        size = max(1 << (3 * cells // 2).bit_length(), FEWEST_SLOTS)
        self.slots, self.taken, self.cells = np.zeros(2 * size, np.uint64), np.empty(2 * size // 3, np.uint32), 0

    def add(self, keys: Array, counts: Array | None) -> None:
        row, counts = 0, np.zeros(0) if counts is None else counts
        while True:
            row, self.cells = _add(keys, counts, row, self.slots, self.taken, self.cells)
            if row == len(keys):
                return
            larger = Counts(2 * self.cells + 1)
            larger.add(*self.totals())
            self.slots, self.taken = larger.slots, larger.taken

    def totals(self) -> tuple[Array, Array]:
        """The distinct keys, and their counts."""
        pairs = self.slots.reshape(-1, 2).take(self.taken[: self.cells] >> 1, axis=0)
        return pairs[:, 0].copy(), pairs[:, 1].view(np.float64) + 0.0
