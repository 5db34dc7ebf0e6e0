"""The one kernel for P(x_v | the rest): a variable's logits, summed in log space with its levels in vector lanes.

Seen from variable v, a table is a row of v's levels for each cell of its other variables, its *context*. Variables
with few levels form a *group* that shares the lanes, so one addition serves all those that have the same context.
A block of cells is summed row by row, then transposed, so that the softmax has a cell in each lane.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from hugetab.kernels import Array, inner_kernel, kernel
from hugetab.lanes import LANES, aligned_zeros, cast, exp, load, maximum, repeated, store, transpose
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Layout, Stack

# In place of minus infinity, so that a chain in an impossible cell can still tell which moves break fewer rules.
IMPOSSIBLE = -1e6
BLOCK_CELLS, BLOCK_LOGITS = 128, 1 << 20
PADDED_ROWS = 1 << 16  # of a variable's tables, beyond which empty lanes would cost too much memory


class Links(NamedTuple):
    """For each table that a node holds: where it is among the potentials, and which tile it goes into."""

    firsts: Array  # node k has the links firsts[k]:firsts[k + 1]
    offsets: Array
    sizes: Array
    strides: Array  # of the node's variable
    tiles: Array


class Tiling(NamedTuple):
    """Where the entries are. A node is a variable with its tables, and a tile is a group's rows for one context."""

    variables: Array  # this and the next three are by node
    levels: Array
    groups: Array
    first_lanes: Array
    first_nodes: Array  # this and the next two are by group
    first_tiles: Array
    row_lengths: Array
    contexts: Layout  # this and the next are by tile
    tile_starts: Array
    node_firsts: Array  # node k reads node_tiles[node_firsts[k]:node_firsts[k + 1]]
    node_tiles: Array
    links: Links
    block: int  # cells at a time


class Scratch(NamedTuple):
    places: Array  # tiles x cells: where each cell's row starts
    rows: Array  # cells x lanes
    logits: Array  # lanes x cells
    tops: Array  # by cell, the largest logit
    totals: Array  # by cell, Σ exp(logit − top), in double precision
    responses: Array


def _grouped(levels: Sequence[int], is_large: Sequence[bool]) -> list[list[int]]:
    groups: list[list[int]] = []
    room = 0
    for node, (count, alone) in enumerate(zip(levels, is_large, strict=True)):
        if alone or count > room:
            groups.append([])
            room = LANES
        groups[-1].append(node)
        room = 0 if alone else room - count
    return groups


def _firsts(lengths: Sequence[int] | Array) -> Array:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


@lru_cache(maxsize=32)
def tiling_of(shape: tuple[int, ...], scopes: tuple[Scope, ...], nodes: tuple[tuple[int, Scope], ...]) -> Tiling:
    """Each node is a variable, and the numbers of the scopes that it holds."""
    stack = Stack(shape, scopes)
    sizes = np.diff(stack.offsets)
    levels = [shape[v] for v, _ in nodes]
    is_large = [sizes[list(tables)].sum() > PADDED_ROWS * shape[v] for v, tables in nodes]
    groups = _grouped(levels, is_large)
    starts = stack.arrays.starts.tolist()
    strides = stack.arrays.strides.tolist()
    tiles: dict[tuple[int, Scope], int] = {}
    link_tiles = []
    link_strides = []
    node_tiles = []
    first_lanes = []
    row_lengths = []
    for group, members in enumerate(groups):
        lanes = 0
        for node in members:
            v, tables = nodes[node]
            for table in tables:
                scope = scopes[table]
                axis = scope.index(v)
                link_tiles.append(tiles.setdefault((group, scope[:axis] + scope[axis + 1 :]), len(tiles)))
                link_strides.append(strides[starts[table] + axis])
            node_tiles.append(sorted(set(link_tiles[len(link_tiles) - len(tables) :])))
            first_lanes.append(lanes)
            lanes += shape[v]
        row_lengths.append(lanes if is_large[members[0]] else -(-lanes // LANES) * LANES)
    contexts = Stack(shape, [context for _, context in tiles])
    tile_groups = np.array([group for group, _ in tiles], np.int64)
    tile_sizes = np.diff(contexts.offsets) * np.array(row_lengths, np.int64)[tile_groups]
    linked = np.array([table for _, tables in nodes for table in tables], np.int64)
    return Tiling(
        variables=np.array([v for v, _ in nodes], np.int64),
        levels=np.array(levels, np.int64),
        groups=np.repeat(np.arange(len(groups)), [len(members) for members in groups]),
        first_lanes=np.array(first_lanes, np.int64),
        first_nodes=_firsts([len(members) for members in groups]),
        first_tiles=np.searchsorted(tile_groups, np.arange(len(groups) + 1)),
        row_lengths=np.array(row_lengths, np.int64),
        contexts=contexts.arrays,
        tile_starts=_firsts(-(-tile_sizes // LANES) * LANES),
        node_firsts=_firsts([len(read) for read in node_tiles]),
        node_tiles=np.array([tile for read in node_tiles for tile in read], np.int64),
        links=Links(
            firsts=_firsts([len(tables) for _, tables in nodes]),
            offsets=stack.offsets[linked],
            sizes=sizes[linked],
            strides=np.array(link_strides, np.int64),
            tiles=np.array(link_tiles, np.int64),
        ),
        block=int(np.clip(BLOCK_LOGITS // max(levels, default=1) // LANES * LANES, LANES, BLOCK_CELLS)),
    )


def no_entries(tiling: Tiling, precision: DTypeLike) -> Array:
    return aligned_zeros(int(tiling.tile_starts[-1]), precision)


def scratch_for(tiling: Tiling, precision: DTypeLike) -> Scratch:
    cells = tiling.block
    lanes = int(tiling.row_lengths.max(initial=0)) + LANES
    # The further columns keep the rows of `places` from falling in the same few sets of the cache.
    places = np.zeros((np.diff(tiling.first_tiles).max(initial=0), cells + LANES), np.uint32)
    return Scratch(
        places=places,
        rows=aligned_zeros(cells * LANES, precision),
        logits=aligned_zeros(lanes * cells, precision),
        tops=aligned_zeros(cells, precision),
        totals=aligned_zeros(cells, np.float64),
        responses=aligned_zeros(cells, np.int32),
    )


@kernel
def spread(tiling: Tiling, values: Array, entries: Array) -> None:
    """Add the potentials' values to the tiles."""
    links = tiling.links
    for node, levels in enumerate(tiling.levels):
        row_length = tiling.row_lengths[tiling.groups[node]]
        for link in range(links.firsts[node], links.firsts[node + 1]):
            stride = links.strides[link]
            source = links.offsets[link]
            row = tiling.tile_starts[links.tiles[link]] + tiling.first_lanes[node]
            for _ in range(links.sizes[link] // (levels * stride)):
                for k in range(stride):
                    for level in range(levels):
                        entries[np.uint64(row + level)] += max(
                            values[np.uint64(source + level * stride + k)], IMPOSSIBLE
                        )
                    row += row_length
                source += levels * stride


@kernel
def collect(tiling: Tiling, entries: Array, sums: Array) -> None:
    """The transpose of `spread`: add each entry to the sums of the cells that went into it."""
    links = tiling.links
    for node, levels in enumerate(tiling.levels):
        row_length = tiling.row_lengths[tiling.groups[node]]
        for link in range(links.firsts[node], links.firsts[node + 1]):
            stride = links.strides[link]
            target = links.offsets[link]
            row = tiling.tile_starts[links.tiles[link]] + tiling.first_lanes[node]
            for _ in range(links.sizes[link] // (levels * stride)):
                for k in range(stride):
                    for level in range(levels):
                        sums[np.uint64(target + level * stride + k)] += entries[np.uint64(row + level)]
                    row += row_length
                target += levels * stride


@inner_kernel
def find_rows(tiling: Tiling, group: int, tiles: Array, codes: Array, first: int, count: int, places: Array) -> None:
    """For `count` cells from the `first`. Places beyond them keep an earlier row, which is as good as any."""
    contexts = tiling.contexts
    row_length = tiling.row_lengths[group]
    offset = np.uint64(first)
    for k, tile in enumerate(tiles):
        start = np.int32(tiling.tile_starts[tile])
        axes = range(contexts.starts[tile], contexts.starts[tile + 1])
        if len(axes) == 1:
            v = contexts.variables[axes.start]
            step = np.int32(row_length)
            for i in range(np.uint64(count)):
                places[k, i] = start + codes[v, offset + i] * step
        else:
            for i in range(np.uint64(count)):
                places[k, i] = start
            for axis in axes:
                v = contexts.variables[axis]
                step = np.int32(contexts.strides[axis] * row_length)
                for i in range(np.uint64(count)):
                    places[k, i] += codes[v, offset + i] * step
        for i in range(count, -(-count // LANES) * LANES):
            places[k, i] = start


@inner_kernel
def sum_rows(tiling: Tiling, group: int, tiles: int, entries: Array, count: int, scratch: Scratch) -> None:
    """The group's logits, from the rows that `find_rows` found in so many tiles."""
    places, rows, block = scratch.places, scratch.rows, tiling.block
    for lane in range(0, tiling.row_lengths[group], LANES):
        for first in range(0, count, LANES):
            for i in range(0, LANES, 4):  # four sums at once hide the latency of each
                a = b = c = d = repeated(0.0, entries)
                at = np.uint64(first + i)
                for k in range(np.uint64(tiles)):
                    a = a + load(entries, lane + places[k, at])
                    b = b + load(entries, lane + places[k, at + np.uint64(1)])
                    c = c + load(entries, lane + places[k, at + np.uint64(2)])
                    d = d + load(entries, lane + places[k, at + np.uint64(3)])
                store(rows, i * LANES, a)
                store(rows, (i + 1) * LANES, b)
                store(rows, (i + 2) * LANES, c)
                store(rows, (i + 3) * LANES, d)
            transpose(rows, 0, LANES, scratch.logits, lane * block + first, block)


@inner_kernel
def add_to_rows(tiling: Tiling, group: int, by_level: Array, count: int, scratch: Scratch, entries: Array) -> None:
    """The transpose of `sum_rows`, for all the group's tiles. `by_level` is laid out as the logits are."""
    places, rows, block = scratch.places, scratch.rows, tiling.block
    tiles = tiling.first_tiles[group + 1] - tiling.first_tiles[group]
    last = tiling.first_nodes[group + 1] - 1
    in_use = tiling.first_lanes[last] + tiling.levels[last]
    for place in range(in_use * block, -(-in_use // LANES) * LANES * block):
        by_level[place] = 0
    for lane in range(0, in_use, LANES):
        for first in range(0, count, LANES):
            transpose(by_level, lane * block + first, block, rows, 0, LANES)
            for i in range(min(LANES, count - first)):
                row = load(rows, i * LANES)
                for k in range(np.uint64(tiles)):
                    place = lane + places[k, np.uint64(first + i)]
                    store(entries, place, load(entries, place) + row)


@inner_kernel
def node_logits(
    tiling: Tiling, node: int, entries: Array, codes: Array, first: int, count: int, scratch: Scratch
) -> None:
    """Those of one node alone. The other lanes of its group are left with partial sums."""
    group = tiling.groups[node]
    tiles = tiling.node_tiles[tiling.node_firsts[node] : tiling.node_firsts[node + 1]]
    find_rows(tiling, group, tiles, codes, first, count, scratch.places)
    sum_rows(tiling, group, len(tiles), entries, count, scratch)


@inner_kernel
def exponentiate(tiling: Tiling, node: int, count: int, scratch: Scratch) -> None:
    """Replace a node's logits by exp(logit − top), and note their tops and totals."""
    logits, block = scratch.logits, tiling.block
    start = tiling.first_lanes[node] * block
    stop = (tiling.first_lanes[node] + tiling.levels[node]) * block
    for first in range(0, count, LANES):
        top = load(logits, start + first)
        for place in range(start + block + first, stop, block):
            top = maximum(top, load(logits, place))
        total = repeated(0.0, scratch.totals)
        for place in range(start + first, stop, block):
            weight = exp(load(logits, place) - top)
            store(logits, place, weight)
            total = total + cast(weight, total)
        store(scratch.tops, first, top)
        store(scratch.totals, first, total)
