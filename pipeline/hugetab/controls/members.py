"""Records as the controls see them, and how they make up units: alone, or as households."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.cluster.shuffle import shuffle
from hugetab.controls.known import KnownMargin
from hugetab.controls.units import Entries, Units, index_type
from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.surveys.variance import by_group
from hugetab.tables import keys
from hugetab.tables.cells import COUNT, UNITS, Cells, concatenate, rescale
from hugetab.tables.domain import Domain, with_gaps
from hugetab.tables.margins import Stack, locate
from hugetab.tables.partition import chunk_bits
from hugetab.tables.rows import Rows
from hugetab.tables.table import Table


class Columns(Protocol):
    """Reads from the input's rows what is no variable of the table."""

    @property
    def household(self) -> str | None: ...

    @property
    def numeric(self) -> Sequence[str]: ...

    def amounts(self, rows: Rows) -> Array:
        """Rows x the numeric columns."""

    def households(self, rows: Rows) -> Array | None:
        """A hash of each row's household."""


@dataclass(frozen=True)
class Members:
    """Records, or cells of records that are alike. A household's are all in one chunk."""

    cells: Cells  # over the table's variables, and then its clusters; the weights are on the input's scale
    amounts: Array  # records x numeric columns
    households: Array | None

    @staticmethod
    def of_cells(unit: float, cells: Cells) -> "Members":
        return Members(replace(cells, values=rescale(cells.values, unit)), np.zeros((len(cells), 0)), None)

    @staticmethod
    def of_rows(domain: Domain, needed: Sequence[int], columns: Columns, rows: Rows) -> "Members":
        """The rows are coded for the domain with gaps, since its table may have been imputed."""
        widths = np.array(domain.widths[: len(rows.codes)], np.int32)
        for v in needed:
            if (is_gap := rows.codes[v] >= widths[v]).any():
                raise rows.fault(
                    int(np.argmax(is_gap)),
                    f"{domain.names[v]} was imputed, but this step goes back to the input, where it is missing. "
                    "Take a completed copy as the input.",
                )
        codes = np.minimum(rows.codes, widths[:, None] - 1)
        if len(domain) > len(codes):
            codes = np.vstack([codes, np.asarray(rows.clusters)])
        cells = Cells.from_codes(codes, rows.values, domain.layout)
        return Members(cells, columns.amounts(rows), columns.households(rows))

    @property
    def nbytes(self) -> int:
        return self.cells.nbytes + self.amounts.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes

    def take(self, rows: Array) -> "Members":
        return Members(
            self.cells.take(rows), self.amounts[rows], None if self.households is None else self.households[rows]
        )


Chunk = tuple[tasks.Handle[Members], tasks.Handle[Units]]  # members, and the units that they make up


def joined(*pieces: Members) -> Members:
    households = [piece.households for piece in pieces if piece.households is not None]
    return Members(
        concatenate(*(piece.cells for piece in pieces)),
        np.concatenate([piece.amounts for piece in pieces]),
        np.concatenate(households) if households else None,
    )


class Grouping(NamedTuple):
    """Members as units."""

    owners: Array  # each member's unit
    firsts: Array  # each unit's first member

    @staticmethod
    def of(members: Members) -> "Grouping":
        if members.households is None:
            return Grouping(*[np.arange(len(members.cells))] * 2)
        _, firsts, owners = np.unique(members.households, return_index=True, return_inverse=True)
        return Grouping(owners, firsts)

    @property
    def sums(self) -> SparseMatrix:
        """Units x members."""
        count = len(self.owners)
        return scipy.sparse.csr_array((np.ones(count), (self.owners, np.arange(count))), (len(self.firsts), count))


def _base_weights(cells: Cells) -> Array:
    return np.ascontiguousarray(cells.values[:, [COUNT, *range(UNITS + 1, cells.values.shape[1])]].T)


@dataclass(frozen=True)
class Incidence:
    """What a record adds to each control."""

    stack: Stack
    positions: Sequence[int]  # of the stack's variables in the members' cells
    margins: Sequence[KnownMargin]
    numeric: Sequence[str]

    def _places(self, cells: Cells) -> Array:
        """Records x margins."""
        places: Array = np.empty((len(cells), len(self.margins)), index_type(self.stack.size))
        first = 0
        for block in cells.blocks():
            codes, across = block.codes(self.positions), np.empty((len(self.margins), len(block)), np.uint32)
            for number, row in enumerate(across):
                locate(codes, self.stack.arrays, number, row)
            across += self.stack.offsets[:-1, None].astype(np.uint32)
            places[first : first + len(block)] = across.T
            first += len(block)
        return places

    def _amounts(self, members: Members) -> Array:
        amounts = np.ones((len(members.cells), len(self.margins)))
        for number, margin in enumerate(self.margins):
            if margin.of:
                amounts[:, number] = members.amounts[:, self.numeric.index(margin.of)]
        return amounts

    def units(self, members: Members) -> Units:
        """A household starts from the mean of its records' weights (Lemaître and Dufour, 1987)."""
        places, weights = self._places(members.cells), _base_weights(members.cells)
        starts = np.arange(len(places) + 1) * len(self.margins)
        if members.households is None:
            amounts = self._amounts(members).ravel() if self.numeric else None
            return Units(Entries(starts, places.ravel(), amounts, self.stack.size), weights)
        grouping, by_margin = Grouping.of(members), self._amounts(members)
        heads = grouping.firsts[grouping.owners]
        for number, margin in enumerate(self.margins):
            if not margin.per_household:
                continue
            if any((values[heads, number] != values[:, number]).any() for values in (places, by_margin)):
                raise InputError(
                    f"The margin {margin.name} is per household, but the records of some household differ in it. "
                    "Give them all the household's value, or check that input.household is unique across areas."
                )
            by_margin[heads != np.arange(len(heads)), number] = 0
        of_records = Entries(starts, places.ravel(), by_margin.ravel(), self.stack.size).matrix
        sums = grouping.sums
        means = np.ascontiguousarray((sums @ weights.T).T) / np.bincount(grouping.owners)
        return Units(Entries.of(sums @ of_records), means)


def hashes(members: Members) -> Array:
    """Of each member's household, or else of its cell."""
    return (
        keys.hashes(members.cells.keys, members.cells.mask(), 0) if members.households is None else members.households
    )


def unit_of(table: Table) -> float:
    """The weight that its cells count as 1."""
    return (table.survey and table.survey.unit) or 1.0


def _read(of_rows: Callable[[Rows], Members], _: int, batches: Iterator[Rows]) -> Members | None:
    pieces = list(map(of_rows, batches))
    return joined(*pieces) if pieces else None


def _with_prefix(depth: int, prefix: int, *pieces: Members) -> Members:
    chosen = [piece.take(hashes(piece) >> np.uint64(64 - depth) == prefix) if depth else piece for piece in pieces]
    return joined(*chosen)


def read_members(table: Table, columns: Columns) -> list[tasks.Handle[Members]]:
    """From the input's rows, in chunks that depend on the data alone."""
    assert table.records
    of_rows = partial(Members.of_rows, by_group(table).domain, range(len(table.domain)), columns)
    parts = table.records.submit(with_gaps(table.domain), partial(_read, of_rows))
    has_rows = tasks.gather([tasks.submit(bool, part) for part in parts])
    pieces = [part for part, is_used in zip(parts, has_rows, strict=True) if is_used]
    width = table.domain.words + len(columns.numeric) + UNITS + 2 + (table.survey.replicates if table.survey else 0)
    return shuffle(pieces, chunk_bits(table.rows, width), _with_prefix)
