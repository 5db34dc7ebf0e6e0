"""Serving many tiny tables from a few larger ones.

A visit to a table costs the same whether it has 9 cells or 500, so tables that share variables are packed together.
"""

import math
from functools import lru_cache

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.lanes import LANES, load, store
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Layout, Stack, locate

PACK_CELLS = 512
WORTHWHILE = 32 * PACK_CELLS  # cells in a chunk


@lru_cache(maxsize=16)
def _cover(shape: tuple[int, ...], scopes: tuple[Scope, ...]) -> tuple[Stack, Array]:
    """Greedily, each scope joins the pack that grows least. Returns the packs, and each scope's."""
    packs: list[set[int]] = []
    sizes: list[int] = []
    holding: list[set[int]] = [set() for _ in shape]
    roomy: list[set[int]] = [set() for _ in shape]  # those packs that could take another variable
    homes, smallest = np.zeros(len(scopes), np.int64), max(min(shape), 2)
    for number in sorted(range(len(scopes)), key=lambda k: -len(scopes[k])):
        scope, best, least = scopes[number], len(packs), PACK_CELLS + 1
        covering = set.intersection(*(holding[v] for v in scope)) if scope else set()
        for k in [min(covering)] if covering else sorted({*range(len(packs))[-1:]}.union(*(roomy[v] for v in scope))):
            growth = math.prod([shape[v] for v in scope if v not in packs[k]])
            if growth < least and (growth == 1 or sizes[k] * growth <= PACK_CELLS):
                best, least = k, growth
        if best == len(packs):
            packs.append(set())
            sizes.append(1)
        if not covering:
            packs[best].update(scope)
            sizes[best] = math.prod([shape[v] for v in packs[best]])
            for v in packs[best]:
                holding[v].add(best)
                (roomy[v].add if sizes[best] * smallest <= PACK_CELLS else roomy[v].discard)(best)
        homes[number] = best
    return Stack(shape, [tuple(sorted(pack)) for pack in packs]), homes


class Packing:
    """Use `outer` on cells in place of the stack, and `spread` and `gather` to go between the two."""

    def __init__(self, stack: Stack, cells: float) -> None:
        """`cells` is the size of a chunk; small ones are not worth packing for."""
        self.inner, self.outer, self.homes = stack, stack, None
        if cells >= WORTHWHILE and len(stack.scopes) > 3 and np.diff(stack.offsets).max() <= 64 * PACK_CELLS:
            self.outer, self.homes = _cover(stack.shape, tuple(stack.scopes))

    def _move(self, inner: Array, outer: Array, gathering: bool) -> None:
        _move(self.inner.arrays, self.outer.arrays, self.homes, len(self.inner.shape), inner, outer, gathering)

    def add_spread(self, flat: Array, packed: Array) -> None:
        """Here and below, a second axis of LANES columns is carried along."""
        if self.homes is None:
            packed += flat
        else:
            self._move(np.ascontiguousarray(flat), packed, gathering=False)

    def spread(self, flat: Array) -> Array:
        if self.homes is None:
            return flat
        packed = np.zeros(self.outer.size)
        self.add_spread(flat, packed)
        return packed

    def gather(self, packed: Array) -> Array:
        if self.homes is None:
            return packed
        flat = np.zeros((self.inner.size, *packed.shape[1:]), packed.dtype)
        self._move(flat, packed, gathering=True)
        return flat

    def count(self, cells: Cells, column: int = 0) -> Array:
        packed = np.zeros(self.outer.size)
        for block in cells.blocks():
            self.outer.scatter(block.codes(), block.values[:, column], packed)
        return self.gather(packed)


@kernel
def _move(
    inner: Layout,
    outer: Layout,
    homes: Array,
    variables: int,
    flat: Array,
    packed: Array,
    gathering: bool,
) -> None:
    """Each pack's cells are listed as codes, and then treated as cells of the tables in it."""
    starts, members, strides, offsets = outer
    codes, listed = np.empty((variables, np.diff(offsets).max()), np.int32), -1
    for table in np.argsort(homes, kind="mergesort"):
        home = homes[table]
        cells, table_values = packed[offsets[home] : offsets[home + 1]], flat[inner.offsets[table] :]
        if home != listed:
            listed, span = home, len(cells)
            for k in range(starts[home], starts[home + 1]):
                for start in range(0, len(cells), span):
                    for level in range(span // strides[k]):
                        codes[members[k], start + level * strides[k] : start + (level + 1) * strides[k]] = level
                span = strides[k]
        places = np.empty(len(cells), np.uint32)
        locate(codes, inner, table, places)
        if flat.ndim == 2:
            for i, place in enumerate(places):
                total = load(table_values, place * LANES) + load(cells, i * LANES)
                store(table_values if gathering else cells, (place if gathering else i) * LANES, total)
        elif gathering:
            for i, place in enumerate(places):
                table_values[place] += cells[i]
        else:
            for i, place in enumerate(places):
                cells[i] += table_values[place]
