"""A table in the course of collapsing. A merge touches only the two slices that it joins, so only they are rescored."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.cluster import tasks
from hugetab.collapsing.overlap import overlaps, overlaps_with
from hugetab.kernels import Array
from hugetab.tables import partition
from hugetab.tables.cells import UNITS, Cells, concatenate
from hugetab.tables.table import Table


class Census(NamedTuple):
    """Of the occupied cells."""

    occupied: int
    of_1: int  # unit
    of_2: int
    too_small: int  # for min_count


def _census(threshold: float, cells: Cells) -> Array:
    """A `Census`, as an array that adds up."""
    units = cells.units
    ones, twos = np.count_nonzero(units < 1.5), np.count_nonzero(units < 2.5)
    return np.array([len(cells), ones, twos - ones, np.count_nonzero(units < threshold - 1e-9)])


def _length(cells: Cells) -> Array:
    return np.array(len(cells))


def _in_slices(variable: int, pair: tuple[int, int], inside: bool, cells: Cells) -> Cells:
    codes = cells.codes([variable])[0]
    return cells.take(((codes == pair[0]) | (codes == pair[1])) == inside)


def _joined(variable: int, into: int, cells: Cells) -> Cells:
    word, shift, _ = cells.layout[variable]
    keys = cells.keys & cells.mask(variable)
    keys[:, word] |= np.uint64(into) << shift
    return Cells(keys, cells.values, cells.layout).distinct()


def _change(variable: int, levels: int, before: Cells, after: Cells) -> Array:
    return overlaps(variable, levels, after) - overlaps(variable, levels, before)


class Slices:
    """Levels keep their codes: a merged level goes on under the lower of the two."""

    def __init__(self, table: Table, scored: Sequence[int], threshold: float = 0.0) -> None:
        self.shape, self.threshold = table.domain.shape, threshold
        self.width = table.domain.words + UNITS + 1
        self.chunks = list(table.light)
        self._counts = table.reduce(partial(_census, threshold))
        self.overlaps = {v: self._overlaps(v, self.chunks, table.occupied) for v in scored}

    @property
    def census(self) -> Census:
        return Census(*self._counts.tolist())

    def _overlaps(self, v: int, pieces: Sequence[tasks.Handle], rows: int) -> Array:
        grouped = partition.regroup(pieces, rows, self.width, v)
        return tasks.total(tasks.submit(partial(overlaps, v, self.shape[v]), chunk) for chunk in grouped)

    def merge(self, k: int, pair: tuple[int, int]) -> None:
        before, rest = (
            [tasks.submit(partial(_in_slices, k, pair, inside), c) for c in self.chunks] for inside in (True, False)
        )
        count = partial(_census, self.threshold)
        counted = tasks.gather(
            [*(tasks.submit(count, piece) for piece in before), *(tasks.submit(_length, piece) for piece in rest)]
        )
        gone, sizes = np.sum(counted[: len(before)], axis=0), [int(size) for size in counted[len(before) :]]
        others = [v for v in self.overlaps if v != k]
        if gone[0] <= partition.chunk_cells(self.width):
            whole = tasks.submit(concatenate, *before)
            after = [tasks.submit(partial(_joined, k, pair[0]), whole)]
            changes = [tasks.submit(partial(_change, v, self.shape[v]), whole, *after) for v in others]
        else:
            pieces = [tasks.submit(partial(_joined, k, pair[0]), piece) for piece in before]
            after, rows, _ = partition.count_cells(pieces, int(gone[0]), self.width)
            changes = []
            for v in others:
                self.overlaps[v] = (
                    self.overlaps[v] + self._overlaps(v, after, rows) - self._overlaps(v, before, gone[0])
                )
        rest = self._tidy(rest, sizes)
        self.chunks = [*rest, *after]
        if k in self.overlaps and len(after) == 1:
            with_level = partial(overlaps_with, k, self.shape[k])
            new = tasks.total(tasks.submit(with_level, *after, chunk) for chunk in rest) if rest else 0
            self.overlaps[k] = self.overlaps[k] * np.outer(*[np.arange(self.shape[k]) != pair[0]] * 2) + new
        gathered = tasks.gather([*changes, *(tasks.submit(count, piece) for piece in after)])
        for v, change in zip(others, gathered[: len(changes)], strict=False):
            self.overlaps[v] = self.overlaps[v] + change
        self._counts = self._counts - gone + sum(gathered[len(changes) :])
        if k in self.overlaps and len(after) > 1:
            self.overlaps[k] = self._overlaps(k, self.chunks, self.census.occupied)

    def _tidy(self, chunks: Sequence[tasks.Handle], sizes: Sequence[int]) -> list[tasks.Handle]:
        """Join the chunks that have become small."""
        target = min(max(sum(sizes) // 2, partition.SMALL_CHUNK_CELLS), partition.chunk_cells(self.width))
        groups: list[list[tasks.Handle]] = []
        filled = target
        for size, number in sorted((size, number) for number, size in enumerate(sizes) if size):
            if filled + size > target:
                groups.append([])
                filled = 0
            groups[-1].append(chunks[number])
            filled += size
        return [group[0] if len(group) == 1 else tasks.submit(concatenate, *group) for group in groups]
