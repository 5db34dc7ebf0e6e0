"""The sample that a population is copied from. Units that agree on every control are of one type."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.controls.members import Columns, Grouping, Incidence, Members, joined
from hugetab.controls.units import Entries
from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.tables.columns import free_name
from hugetab.tables.domain import with_gaps
from hugetab.tables.rows import Rows
from hugetab.tables.sampling import generator
from hugetab.tables.stream import stream
from hugetab.tables.table import Table
from hugetab.tables.template import without_index

MOST_RECORDS = 1 << 22  # every task draws from the whole sample


class Types(NamedTuple):
    """Those of one region, which is a level of the table's variables that are geography."""

    first: int  # the number of the first, among all the sample's
    entries: Entries
    shares: Array  # of the region's weight


@dataclass(frozen=True)
class Sample:
    """Records are in order of unit, units of type, and types of region."""

    rows: pa.Table
    unit_starts: Array  # in the rows
    cumulative: Array  # of the units' weights, from 0
    type_starts: Array  # in the units
    type_regions: Array  # a row of codes for each type
    type_rows: SparseMatrix

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + self.unit_starts.nbytes + self.cumulative.nbytes + self.type_rows.data.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes

    def types(self, region: Sequence[int]) -> Types:
        chosen = np.flatnonzero((self.type_regions == region).all(axis=1))
        weights = np.diff(self.cumulative[self.type_starts])[chosen]
        return Types(int(chosen[0]) if len(chosen) else 0, Entries.of(self.type_rows[chosen]), weights / weights.sum())

    def draw(self, types: Array, counts: Array, rng: np.random.Generator) -> Array:
        """Units, by systematic sampling within each type in proportion to their weights."""
        low, high = self.cumulative[self.type_starts[types]], self.cumulative[self.type_starts[types + 1]]
        points = (np.repeat(rng.random(len(types)), counts) + _positions(counts)) / np.repeat(counts, counts)
        units = np.searchsorted(
            self.cumulative, np.repeat(low, counts) + points * np.repeat(high - low, counts), "right"
        )
        return np.clip(
            units - 1, np.repeat(self.type_starts[types], counts), np.repeat(self.type_starts[types + 1] - 1, counts)
        )

    def copies(self, units: Array, labels: Mapping[str, pa.Array]) -> pa.Table:
        """The records of the units, after the labels that each unit has."""
        sizes = self.unit_starts[units + 1] - self.unit_starts[units]
        rows = self.rows.take(np.repeat(self.unit_starts[units], sizes) + _positions(sizes))
        owners = np.repeat(np.arange(len(units)), sizes)
        names = [
            free_name(name, [*labels, *rows.column_names]) if name in labels else name for name in rows.column_names
        ]
        return pa.table([*(column.take(owners) for column in labels.values()), *rows.columns], [*labels, *names])


def _positions(sizes: Array) -> Array:
    """0, 1, ... within each of some runs."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _read(of_rows: Callable[[Rows], Members], _: int, batches: Iterator[Rows]) -> list[tuple[pa.Table, Members]]:
    """A copy is one new unit, so a column of counts is left out, and so is a frame's index."""
    return [(without_index(rows.table).drop_columns(rows.count or []), of_rows(rows)) for rows in batches]


def _sort_keys(incidence: Incidence, entries: Entries) -> list[Array]:
    """The last sorts by margin within margin, so that rounding along it keeps the first margins' totals nearly whole.
    The random ones tell apart any types that it leaves tied."""
    lengths = np.diff(incidence.stack.offsets)
    digits = np.concatenate([np.arange(length) for length in lengths]) / np.repeat(
        np.cumprod(lengths, dtype=float), lengths
    )
    digits[np.repeat([bool(margin.of) for margin in incidence.margins], lengths)] = 0
    return [entries.times(multipliers) for multipliers in (*generator(0).random((2, entries.width)), digits)]


def _assemble(incidence: Incidence, regional: Sequence[int], *parts: list[tuple[pa.Table, Members]]) -> Sample:
    tables, pieces = zip(*(batch for part in parts for batch in part), strict=True)
    members = joined(*pieces)
    units, grouping = incidence.units(members), Grouping.of(members)
    codes = members.cells.codes(regional)
    regions = codes[:, grouping.firsts]
    if (regions[:, grouping.owners] != codes).any():
        raise InputError(
            "The records of some household lie in different areas. Make input.household unique across them."
        )
    sort_keys = np.array([*_sort_keys(incidence, units.entries), *regions])
    order = np.lexsort(sort_keys)
    order = order[units.weights[0][order] > 0]
    type_firsts = np.flatnonzero(np.r_[True, (np.diff(sort_keys[:, order]) != 0).any(axis=0)])
    of_units = grouping.sums[order]
    rows = pa.concat_tables(tables, promote_options="permissive")
    return Sample(
        rows=rows.take(of_units.indices).combine_chunks(),
        unit_starts=of_units.indptr.astype(np.int64),
        cumulative=np.r_[0.0, np.cumsum(units.weights[0][order])],
        type_starts=np.r_[type_firsts, len(order)],
        type_regions=regions[:, order[type_firsts]].T,
        type_rows=units.entries.matrix[order[type_firsts]],
    )


def read_sample(table: Table, columns: Columns, incidence: Incidence, regional: Sequence[str]) -> tasks.Handle[Sample]:
    """`regional` names the table's variables that are geography."""
    if table.rows > MOST_RECORDS:
        raise InputError(
            f"populate copies from a sample of up to {MOST_RECORDS:,} rows, not {table.rows:,}. "
            "Populate one region at a time, with input.where."
        )
    of_rows = partial(Members.of_rows, table.domain, range(len(table.domain)), columns)
    parts = stream(table, with_gaps(table.domain), partial(_read, of_rows))
    positions = [table.domain.index(name) for name in regional]
    return tasks.submit(partial(_assemble, incidence, positions), *parts)
