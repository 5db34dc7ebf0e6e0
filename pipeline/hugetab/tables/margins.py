"""Many small dense tables side by side in one vector, and the two kernels between them and cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, inner_kernel, kernel
from hugetab.tables.domain import Scope


class Layout(NamedTuple):
    """A `Stack` as kernels take it. Table t has variables[starts[t]:starts[t + 1]], with those strides."""

    starts: Array
    variables: Array
    strides: Array
    offsets: Array


class Stack:
    """The layout of one table for each scope. Table t fills offsets[t]:offsets[t + 1], in C order."""

    def __init__(self, shape: Sequence[int], scopes: Sequence[Scope]) -> None:
        self.shape, self.scopes = tuple(shape), list(scopes)
        starts, strides, offsets = [0], list[int](), [0]
        for scope in self.scopes:
            size, term_strides = 1, []
            for v in reversed(scope):
                term_strides.append(size)
                size *= shape[v]
            strides += reversed(term_strides)
            starts.append(len(strides))
            offsets.append(offsets[-1] + size)
        self.size, self.offsets = offsets[-1], np.array(offsets, np.int64)
        variables = np.array([v for scope in self.scopes for v in scope], np.int64)
        self.arrays = Layout(np.array(starts, np.int64), variables, np.array(strides, np.int32), self.offsets)

    def split(self, flat: Array) -> list[Array]:
        bounds, further = self.offsets.tolist(), list(flat.shape[1:])
        return [
            flat[start:stop].reshape([self.shape[v] for v in scope] + further)
            for scope, start, stop in zip(self.scopes, bounds, bounds[1:], strict=False)
        ]

    def scatter(self, codes: Array, weights: Array, flat: Array) -> None:
        """Add each cell's weight to its place in every table."""
        _scatter(codes, np.ascontiguousarray(weights), self.arrays, flat)

    def lookup(self, codes: Array, flat: Array) -> Array:
        """For each cell, the sum of its entries in all the tables."""
        return sum_entries(codes, self.arrays, flat)


def join(tables: Sequence[Array]) -> Array:
    return np.concatenate([np.zeros(0), *(np.ravel(table) for table in tables)])


def size(shape: Sequence[int], scope: Sequence[int]) -> int:
    return math.prod([shape[v] for v in scope])


@inner_kernel
def locate(codes: Array, stack: Layout, table: int, places: Array) -> None:
    """Each cell's place within one table."""
    starts, variables, strides, _ = stack
    first, stop = starts[table], starts[table + 1]
    if stop - first == 2:
        major, minor = codes[variables[first]], codes[variables[first + 1]]
        stride = strides[first]
        for i in range(len(places)):
            places[i] = major[i] * stride + minor[i]
        return
    for i in range(len(places)):
        places[i] = 0
    for k in range(first, stop):
        row, stride = codes[variables[k]], strides[k]
        for i in range(len(places)):
            places[i] += row[i] * stride


@kernel
def _scatter(codes: Array, weights: Array, stack: Layout, flat: Array) -> None:
    offsets, places = stack.offsets, np.empty(codes.shape[1], np.uint32)
    for table in range(len(offsets) - 1):
        locate(codes, stack, table, places)
        sums = flat[offsets[table] : offsets[table + 1]]
        for i in range(len(places)):
            sums[places[i]] += weights[i]


@inner_kernel
def add_entries(codes: Array, stack: Layout, table: int, flat: Array, places: Array, sums: Array) -> None:
    """Each cell's entry in one table. `places` is scratch."""
    locate(codes, stack, table, places)
    entries = flat[stack.offsets[table] : stack.offsets[table + 1]]
    for i in range(len(places)):
        sums[i] += entries[places[i]]


@kernel
def sum_entries(codes: Array, stack: Layout, flat: Array) -> Array:
    places, sums = np.empty(codes.shape[1], np.uint32), np.zeros(codes.shape[1])
    for table in range(len(stack.offsets) - 1):
        add_entries(codes, stack, table, flat, places, sums)
    return sums
