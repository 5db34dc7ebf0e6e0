"""Cell suppression for all the tables of a page at once.

Every occupied cell of a table or of its margins is an unknown, and every total is a linear equation among them. The
counts are then published one by one, margins before cells and large before small, unless one would determine a small
count. So none is hidden that could be shown beside the rest. The reader is taken to know which cells are empty and,
unless they are hidden here, all one-way totals.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hugetab.kernels import Array
from hugetab.reporting.elimination import Equations, Sum

Level = frozenset[str]  # the levels, as they were read, that a row or a column joins
Cell = frozenset[tuple[str, Level]]


class Axis(NamedTuple):
    name: str
    levels: tuple[Level, ...]


class Counts(NamedTuple):
    """A table of unweighted records."""

    axes: tuple[Axis, ...]
    records: Array

    @property
    def names(self) -> frozenset[str]:
        return frozenset(axis.name for axis in self.axes)

    @property
    def cells(self) -> list[Cell]:
        return list(map(frozenset, product(*([(name, level) for level in levels] for name, levels in self.axes))))

    def margin(self, kept: Sequence[int]) -> "Counts":
        """Over some axes, in increasing order."""
        summed = tuple(k for k in range(len(self.axes)) if k not in kept)
        return Counts(tuple(self.axes[k] for k in kept), np.asarray(self.records.sum(axis=summed)))


class Wanted(NamedTuple):
    """A table, and which of its cells the page would like to show."""

    counts: Counts
    cells: Array | bool = True


class Coarsening(NamedTuple):
    fine: Counts
    coarse: Counts
    within: Array  # for each fine cell, the number of the coarse one that holds it


class Tie(NamedTuple):
    """Two variables whose levels fall into the same groups, as counties and states do."""

    own: Axis  # its levels are the groups
    other: str
    shared: Axis  # what both call the groups


def _summed_out(counts: Counts, k: int) -> Coarsening:
    coarse = counts.margin([j for j in range(len(counts.axes)) if j != k])
    numbers = np.expand_dims(np.arange(coarse.records.size).reshape(coarse.records.shape), k)
    return Coarsening(counts, coarse, np.broadcast_to(numbers, counts.records.shape))


def _merged(counts: Counts, k: int, groups: Array, axis: Axis) -> Coarsening:
    joining = np.equal.outer(groups, np.arange(len(axis.levels)))
    records = np.moveaxis(np.moveaxis(counts.records, k, -1) @ joining, -1, k)
    coarse = Counts((*counts.axes[:k], axis, *counts.axes[k + 1 :]), records)
    return Coarsening(counts, coarse, np.arange(records.size).reshape(records.shape).take(groups, axis=k))


def _linked(links: Array) -> list[Array]:
    """The groups of the rows, and of the columns, that the marked cells join."""
    rows, columns = np.nonzero(links)
    graph = scipy.sparse.coo_array((links[links], (rows, len(links) + columns)), shape=(sum(links.shape),) * 2)
    return np.split(connected_components(graph, directed=False)[1], [len(links)])


def _overlaps(first: Axis, second: Axis) -> Array:
    return np.array([[not a.isdisjoint(b) for b in second.levels] for a in first.levels])


def _grouped(axis: Axis, groups: Array) -> Axis:
    joined = (Level().union(*(axis.levels[k] for k in np.flatnonzero(groups == g))) for g in range(groups.max() + 1))
    return Axis(axis.name, tuple(joined))


def _ties(counts: Counts) -> Iterator[Tie]:
    for scope in combinations(range(len(counts.axes)), 2):
        (first, second), records = counts.margin(scope)
        rows, columns = _linked(records > 0)
        if len(occupied := np.intersect1d(rows, columns)) > 1:
            shared = Axis(repr((first, second)), tuple(Level([str(g)]) for g in occupied))
            for axis, groups, other in ((first, rows, second), (second, columns, first)):
                # An empty level adds nothing to the first group.
                numbers = np.where(np.isin(groups, occupied), np.searchsorted(occupied, groups), 0)
                yield Tie(_grouped(axis, numbers), other.name, shared)


def _coarsenings(tables: Sequence[Counts]) -> Iterator[Coarsening]:
    """Every margin of the tables; and where two of them group a variable differently, the groups that both give."""
    axes: dict[str, dict[frozenset[Level], Axis]] = {}
    ties: dict[str, list[Tie]] = {}
    for counts in tables:
        for axis in counts.axes:
            axes.setdefault(axis.name, {})[frozenset(axis.levels)] = axis
        for tie in _ties(counts):
            ties.setdefault(tie.own.name, []).append(tie)
    scopes = {counts.names for counts in tables}

    def of(counts: Counts, k: int) -> Iterator[Coarsening]:
        axis, others = counts.axes[k], counts.names - {counts.axes[k].name}
        yield _summed_out(counts, k)
        for rival in (rival for levels, rival in axes.get(axis.name, {}).items() if levels != set(axis.levels)):
            groups, _ = _linked(_overlaps(axis, rival))
            if groups.max() + 1 < len(groups):
                yield _merged(counts, k, groups, _grouped(axis, groups))
        for tie in ties.get(axis.name, ()):
            if others and tie.other not in others and any(others | {tie.other} <= scope for scope in scopes):
                overlaps = _overlaps(axis, tie.own)
                if (overlaps.sum(axis=1) <= 1).all():
                    yield _merged(counts, k, overlaps.argmax(axis=1), tie.shared)

    waiting, seen = list(tables), set()
    while waiting:
        counts = waiting.pop()
        if (key := (counts.axes, counts.records.tobytes())) not in seen:
            seen.add(key)
            for coarsening in (one for k in range(len(counts.axes)) for one in of(counts, k)):
                waiting.append(coarsening.coarse)
                yield coarsening


def _in_order(cell: Cell) -> list[tuple[str, list[str]]]:
    return sorted((name, sorted(level)) for name, level in cell)


class Suppression:
    """What a page may show, so that no count from 1 to `least` − 1 follows from it."""

    def __init__(self, tables: Iterable[Wanted], least: int) -> None:
        self.least = least
        self.unknowns: dict[Cell, int] = {}
        self.equations = Equations()
        if least > 1:
            self._decide(list(tables))

    def _decide(self, tables: Sequence[Wanted]) -> None:
        coarsenings = list(_coarsenings([counts for counts, _ in tables]))
        records: dict[Cell, float] = {}  # the fewest, since tables differ after imputation, or by item non-response
        for counts in {id(counts): counts for one in coarsenings for counts in (one.fine, one.coarse)}.values():
            for cell, number in zip(counts.cells, counts.records.ravel().tolist(), strict=True):
                if number > 0:
                    records[cell] = min(number, records.get(cell, number))
        if min(records.values(), default=self.least) >= self.least:
            return
        names = {name for counts, _ in tables for name in counts.names}
        wanted = {cell for cell in records if len(cell) <= 1 and all(name in names for name, _ in cell)}
        for counts, asked in tables:
            is_wanted = np.broadcast_to(asked, counts.records.shape).ravel()
            wanted.update(cell for cell, is_in in zip(counts.cells, is_wanted, strict=True) if is_in)
        wanted = {cell for cell in wanted if records.get(cell, 0) >= self.least}

        def place(cell: Cell) -> tuple[object, ...]:
            """The last are published first. Totals that no table shows are solved for first, which keeps the equations
            sparse. Labels break ties, so that the page does not depend on the order of a set."""
            return cell in wanted, -len(cell) if cell in wanted else len(cell), records[cell], _in_order(cell)

        cells = sorted(records, key=place)
        self.unknowns = {cell: number for number, cell in enumerate(cells)}
        small = {number: records[cell] for cell, number in self.unknowns.items() if records[cell] < self.least}
        secrets = set(small)
        for total, parts in sorted(self._totals(coarsenings), key=lambda one: len(cells[one[0]]), reverse=True):
            self.equations.add({total: -1} | dict.fromkeys(parts, 1))
            # Small cells that are hidden together are a secret together, if their sum is small too.
            small_parts = [part for part in parts if part in small]
            if len(small_parts) > 1 and sum(small[part] for part in small_parts) < self.least:
                remainder = -len(secrets)
                secrets.add(remainder)
                self.equations.add({remainder: -1} | dict.fromkeys(small_parts, 1))
        for number in range(len(cells))[::-1][: len(wanted)]:
            if not self.equations.would_determine(number, secrets):
                self.equations.add({number: 1})

    def _totals(self, coarsenings: Iterable[Coarsening]) -> set[tuple[int, tuple[int, ...]]]:
        """Each total, with its parts."""
        totals = set()
        for fine, coarse, within in coarsenings:
            parts: dict[int, list[int]] = {}
            for cell, number in zip(fine.cells, within.ravel().tolist(), strict=True):
                if cell in self.unknowns:
                    parts.setdefault(number, []).append(self.unknowns[cell])
            for number, cell in enumerate(coarse.cells):
                if number in parts and cell in self.unknowns and parts[number] != [self.unknowns[cell]]:
                    totals.add((self.unknowns[cell], tuple(sorted(parts[number]))))
        return totals

    def _is_public(self, cells: Iterable[Cell]) -> bool:
        terms: Sum = {self.unknowns[cell]: 1 for cell in cells if cell in self.unknowns}
        return not self.equations.reduced(terms)

    def shown(self, counts: Counts) -> Array:
        """For each cell, whether the page may give its count."""
        if not self.unknowns:
            return np.asarray(counts.records >= self.least)
        is_public = np.reshape([self._is_public([cell]) for cell in counts.cells], counts.records.shape)
        return np.asarray(is_public & (counts.records >= self.least))

    def shown_totals(self, counts: Counts, kept: Sequence[int]) -> Array:
        """For each cell, whether the page may give its total over these axes."""
        summed = tuple(k for k in range(len(counts.axes)) if k not in kept)
        return np.broadcast_to(np.expand_dims(self.shown(counts.margin(kept)), summed), counts.records.shape)

    def allows_sum(self, counts: Counts, is_in: Array) -> bool:
        """Whether the sum of some cells is large enough, and follows from what is shown anyway."""
        cells = (cell for cell, is_part in zip(counts.cells, is_in.ravel(), strict=True) if is_part)
        return bool(counts.records[is_in].sum() >= self.least) and self._is_public(cells)
