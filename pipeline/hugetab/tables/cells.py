"""A chunk of cells."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hugetab.kernels import Array
from hugetab.tables import keys as packed
from hugetab.tables.counting import Counts

BLOCK_CODES = 1 << 18  # codes unpacked at a time: a megabyte, which stays in the cache
# Columns of `Cells.values`. Only survey data has more than the first; replicate totals follow the last.
COUNT, SQUARES, UNITS = 0, 1, 2


@dataclass(frozen=True)
class Cells:
    keys: Array  # cells x words
    values: Array  # cells x columns; they add up when cells are joined
    layout: Array  # see domain.key_layout

    @staticmethod
    def from_codes(codes: Array, values: Array, layout: Array) -> "Cells":
        values = np.ascontiguousarray(values if values.ndim == 2 else values[:, None], dtype=float)
        return Cells(packed.pack(np.ascontiguousarray(codes, dtype=np.int32), layout), values, layout)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.values.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes  # Dask spills by this

    @property
    def counts(self) -> Array:
        return np.ascontiguousarray(self.values[:, COUNT])

    @property
    def units(self) -> Array:
        """The number of records in each cell, whatever their weights."""
        return self.values[:, UNITS if self.values.shape[1] > UNITS else COUNT]

    @property
    def squares(self) -> Array:
        """The sum of each cell's squared weights."""
        return self.values[:, SQUARES if self.values.shape[1] > SQUARES else COUNT]

    @property
    def replicate_deviations(self) -> Array:
        """Cells x replicates."""
        return self.values[:, UNITS + 1 :] - self.values[:, [COUNT]]

    def extent(self) -> tuple[int, float]:
        """The cells, and their total count."""
        return len(self), float(self.values[:, COUNT].sum())

    def codes(self, variables: Sequence[int] | None = None) -> Array:
        return packed.unpack(self.keys, self.layout if variables is None else self.layout[list(variables)])

    def take(self, rows: Array | slice) -> "Cells":
        if isinstance(rows, slice):
            return Cells(self.keys[rows], self.values[rows], self.layout)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Cells(self.keys.take(rows, axis=0), self.values.take(rows, axis=0), self.layout)

    def blocks(self, rows: int | None = None) -> Iterator["Cells"]:
        rows = rows or max(BLOCK_CODES // len(self.layout), 2048)
        for start in range(0, len(self), rows):
            yield self.take(slice(start, start + rows))

    def mask(self, without: int | None = None) -> Array:
        """The bits of a key that hold every variable but one."""
        mask = np.full(self.keys.shape[1], ~np.uint64(0))
        if without is not None:
            word, shift, bits = self.layout[without]
            mask[word] ^= bits << shift
        return mask

    @property
    def is_narrow(self) -> bool:
        """One word and one count, which `Counts` adds up."""
        return self.keys.shape[1] == self.values.shape[1] == 1

    @staticmethod
    def counted(counts: Counts, layout: Array) -> "Cells":
        keys, totals = counts.totals()
        return Cells(keys.reshape(-1, 1), totals.reshape(-1, 1), layout)

    def distinct(self) -> "Cells":
        if self.is_narrow:
            return added(self)
        numbers, firsts = packed.group(self.keys, self.mask())
        return Cells(self.keys.take(firsts, axis=0), packed.sum_rows(self.values, numbers, len(firsts)), self.layout)

    def recode(self, maps: Sequence[tuple[int, Array]], layout: Array) -> "Cells":
        """Make new variables, each from an old one and a map of its codes. Cells mapped to -1 are left out."""
        keys, kept = np.zeros((len(self), int(layout[-1, 0]) + 1), np.uint64), np.ones(len(self), bool)
        for (old, new_codes), (word, shift, _) in zip(maps, layout.astype(np.int64), strict=True):
            codes = self.codes([old])[0]
            packed.pack_column(keys, codes, np.maximum(new_codes, 0).astype(np.int32), word, shift)
            if (new_codes < 0).any():
                kept &= new_codes[codes] >= 0
        recoded = Cells(keys, self.values, layout)
        return recoded if kept.all() else recoded.take(kept)


def concatenate(*pieces: Cells) -> Cells:
    if len(pieces) == 1:
        return pieces[0]
    return Cells(np.concatenate([p.keys for p in pieces]), np.concatenate([p.values for p in pieces]), pieces[0].layout)


def added(*pieces: Cells) -> Cells:
    """The distinct cells of the pieces."""
    if not pieces[0].is_narrow:
        return concatenate(*pieces).distinct()
    counts = Counts(min(sum(map(len, pieces)), 1 << 21))
    for piece in pieces:
        counts.add(piece.keys.ravel(), piece.counts)
    return Cells.counted(counts, pieces[0].layout)


def rescale(values: Array, scale: float) -> Array:
    if values.shape[1] == 1:
        return values
    factors = np.full(values.shape[1], scale)
    factors[[SQUARES, UNITS]] = scale**2, 1
    return values * factors
