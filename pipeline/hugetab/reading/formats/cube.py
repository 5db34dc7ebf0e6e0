"""Formats that list a table's dimensions, and then a number for each cell, the last dimension changing fastest."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.plain import Json
from hugetab.reading.source import Batch, Spec, batch_rows
from hugetab.reading.stored import FileSource
from hugetab.tables.columns import free_name

MOST_CELLS = 1 << 27  # one worker holds the file's numbers at once


@dataclass(frozen=True)
class Dimension:
    name: str
    codes: Sequence[str]
    labels: Sequence[str]
    title: str = ""
    totals: Sequence[str] = ()  # the codes that the file says are sums of others
    is_measure: bool = False  # its levels are different things measured, not groups of units
    units: Sequence[str] = ()  # of each level of a measure


class Cube(FileSource):
    count: str

    def set_dimensions(self, dimensions: Sequence[Dimension]) -> None:
        names = [dimension.name for dimension in dimensions]
        self.count = free_name("value", names)
        self.set_columns([*names, self.count])
        self.codes = {dimension.name: _told_apart(dimension.codes) for dimension in dimensions}
        self.shape = tuple(map(len, self.codes.values()))
        if not dimensions or not 0 < math.prod(self.shape) <= MOST_CELLS:
            raise InputError(f"{self.name} must have 1 to {MOST_CELLS:,} cells. Download another selection.")
        for dimension in dimensions:
            pairs = zip(dimension.codes, self.codes[dimension.name], dimension.labels, strict=True)
            self.value_labels[dimension.name] = {unique: label for code, unique, label in pairs if label != code}
            self.titles[dimension.name] = dimension.title
            self.totals[dimension.name] = list(dimension.totals)
            self.units[dimension.name] = dict(zip(self.codes[dimension.name], dimension.units, strict=False))
        self.measures = [dimension.name for dimension in dimensions if dimension.is_measure]

    def cells(self) -> tuple[Array, pa.Array]:
        """The position of each cell in the table, and its number or symbol as text."""
        raise NotImplementedError

    def every_cell(self, texts: pa.Array) -> tuple[Array, pa.Array]:
        if len(texts) != math.prod(self.shape):
            raise InputError(
                f"{self.name} has {len(texts):,} values for {math.prod(self.shape):,} cells, so it is damaged or cut "
                "short. Download it again."
            )
        return np.arange(len(texts)), texts

    def plan(self) -> dict[str, Json]:
        return {"parts": [0]}

    def stored_batches(self, part: Spec, columns: Sequence[str]) -> Iterator[Batch]:
        positions, texts = self.cells()
        size = batch_rows(len(self.columns))
        for first in range(0, len(positions), size):
            some = positions[first : first + size]
            made = {self.count: texts.slice(first, size)}
            for (name, codes), indices in zip(self.codes.items(), np.unravel_index(some, self.shape), strict=True):
                made[name] = pa.DictionaryArray.from_arrays(indices.astype(np.int32), codes, ordered=True)
            yield Batch(pa.table({name: made[name] for name in columns}), partial(self._place, some))

    def _place(self, positions: Array, row: int) -> str:
        indices = np.unravel_index(positions[row], self.shape)
        return f"the cell ({', '.join(codes[k] for codes, k in zip(self.codes.values(), indices, strict=True))})"


def _told_apart(codes: Sequence[str]) -> list[str]:
    """Two places of one name are two levels."""
    uses, unique = Counter[str](), []
    for code in codes:
        uses[code] += 1
        unique.append(code if uses[code] == 1 else f"{code} ({uses[code]})")
    return unique
