"""Which levels may be merged, and the degrees of freedom of merging them."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hugetab.collapsing.options import CollapseOptions
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.models.factor import Factor, forbid, structural_zeros
from hugetab.tables.domain import MISSING
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS, Table
from hugetab.wording import some

MOST_LEVELS = 2000


class SliceCells(NamedTuple):
    """The possible cells of the slice that merging levels a and b would make: scale × by_pair[a, b].

    The merge's degrees of freedom h are one fewer. Without structural zeros, h = Π of the others' levels − 1.
    """

    scale: int  # it may be too large for an array
    by_pair: Array


def nesting(table: Table, child: int, parent: int) -> Array:
    """The child's levels x the parent's: which lies within which."""
    inner, outer = table.domain[child], table.domain[parent]
    if child == parent:
        raise InputError(f"nested_in: {inner.name} cannot lie within itself. Name the coarser variable.")
    (counts,) = table.margins([(min(child, parent), max(child, parent))])
    within = (counts if child < parent else counts.T) > 0
    for level in np.flatnonzero(within.sum(axis=1) > 1)[:1]:
        parents = some(repr(outer.levels[k]) for k in np.flatnonzero(within[level]))
        raise InputError(
            f"nested_in: the level {inner.levels[level]!r} of {inner.name} is found under {outer.name} {parents}. "
            "Correct the data, or give each its own label."
        )
    return within


def nesting_zeros(table: Table, nested_in: Mapping[str, str]) -> list[Factor]:
    """A county's cells in other states are impossible: they are neither degrees of freedom nor information."""
    zeros = []
    for names in nested_in.items():
        child, parent = map(table.domain.index, names)
        within = nesting(table, child, parent)
        zeros.append(forbid(table.domain.scope(names), ~within if child < parent else ~within.T))
    return zeros


class Partition:
    """The current groups of each variable's levels in use. A group is known by its lowest code."""

    def __init__(self, table: Table, options: CollapseOptions) -> None:
        self.domain = domain = table.domain
        self.totals = [counts.copy() for counts in table.one_way]
        self.groups = [{int(code): [int(code)] for code in np.flatnonzero(counts)} for counts in self.totals]
        self.free = [v for v in range(len(domain)) if v not in domain.scope(options.fixed) and len(self.groups[v]) > 1]
        for v in self.free:
            if domain.shape[v] > MOST_LEVELS:
                raise InputError(
                    f"{domain.names[v]} has {domain.shape[v]:,} levels, and collapse takes "
                    f"{MOST_LEVELS:,}. List it in `fixed`, or recode it."
                )
        self.apart = {v: np.zeros((domain.shape[v],) * 2, bool) for v in self.free}
        for name, entries in options.apart.items():
            v, plain = domain.index(name), [entry for entry in entries if isinstance(entry, str)]
            for labels in [plain, *(entry for entry in entries if not isinstance(entry, str))]:
                codes = [domain[v].code(label) for label in labels]
                if v in self.apart:  # a level named alone stays apart from all others
                    self.apart[v][np.ix_(codes, codes if len(codes) > 1 else range(domain.shape[v]))] = True
                    self.apart[v] |= self.apart[v].T
        for child, parent in (map(domain.index, names) for names in options.nested_in.items()):
            if child in self.apart:
                within = nesting(table, child, parent)
                self.apart[child] |= ~(within @ within.T)
        zeros = structural_zeros(domain) + nesting_zeros(table, options.nested_in)
        self.limited = tuple(sorted({v for zero in zeros for v in zero.scope}))
        if size(domain.shape, self.limited) > MARGIN_CELLS:
            raise InputError(
                "The structural zeros span too many variables for collapse to count the possible cells. Declare fewer."
            )
        self.possible = np.ones([domain.shape[v] for v in self.limited], bool)
        for zero in zeros:
            self.possible &= np.isfinite(zero.spread(self.limited))
        for axis, v in enumerate(self.limited):
            np.moveaxis(self.possible, axis, 0)[self.totals[v] == 0] = False

    @property
    def shape(self) -> list[int]:
        return [len(groups) for groups in self.groups]

    def cells(self) -> int:
        """Those that are possible."""
        return int(np.count_nonzero(self.possible)) * self._unlimited()

    def _unlimited(self) -> int:
        return math.prod(len(groups) for v, groups in enumerate(self.groups) if v not in self.limited)

    def allowed(self, v: int) -> Array:
        """The pairs that may be merged, in the upper triangle."""
        variable, codes = self.domain[v], sorted(self.groups[v])
        allowed = np.zeros_like(self.apart[v])
        if variable.ordinal:  # a missing answer has no place in the order
            ranked = [code for code in codes if variable.levels[code] != MISSING]
            allowed[ranked[:-1], ranked[1:]] = True
        else:
            allowed[np.ix_(codes, codes)] = True
        return np.triu(allowed, 1) & ~self.apart[v]

    def slice_cells(self, v: int) -> SliceCells:
        if v not in self.limited:
            return SliceCells(self.cells() // len(self.groups[v]), np.ones((1, 1), int))
        slices = np.moveaxis(self.possible, self.limited.index(v), 0).reshape(self.domain.shape[v], -1).astype(float)
        either = slices.sum(axis=1)[:, None] + slices.sum(axis=1) - slices @ slices.T
        return SliceCells(self._unlimited(), either.astype(int))

    def blurs_zeros(self, v: int, pair: Sequence[int]) -> bool:
        """Whether a cell is possible for one of the two levels and not for the other."""
        return v in self.limited and not np.array_equal(
            *np.moveaxis(self.possible, self.limited.index(v), 0)[list(pair)]
        )

    def merge(self, v: int, pair: Sequence[int]) -> None:
        into, other = pair
        self.groups[v][into] = sorted(self.groups[v][into] + self.groups[v].pop(other))
        self.totals[v][[into, other]] = self.totals[v][into] + self.totals[v][other], 0
        self.apart[v][into] |= self.apart[v][other]
        self.apart[v][:, into] |= self.apart[v][:, other]
        if v in self.limited:
            slices = np.moveaxis(self.possible, self.limited.index(v), 0)
            slices[into] |= slices[other]
            slices[other] = False

    def every_level(self) -> list[list[list[int]]]:
        """The groups with the unused levels put back: alone, unless they lie inside a range of ordinal levels."""
        groupings = []
        for variable, groups in zip(self.domain.variables, self.groups, strict=True):
            filled = [list(range(group[0], group[-1] + 1)) if variable.ordinal else group for group in groups.values()]
            placed = {code for group in filled for code in group}
            groupings.append(sorted(filled + [[code] for code in range(len(variable.levels)) if code not in placed]))
        return groupings
