"""Kernels that move Markov chains among the cells of a table, leaving a log-linear model invariant.

A chain is a row of codes. The model is a flat vector of log values, laid out as a `Stack`, in which an impossible
cell has a very low finite value: a chain that starts in one can then find its way out.
"""

import math
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, inlined, kernel
from hugetab.tables.margins import Stack

IMPOSSIBLE = -1e6
NEGLIGIBLE = -40.0  # a level this far below the likeliest has no chance worth an exponential
KNOWN = -1  # in `Answers.rows`: the record gives this variable's level


class Incidence(NamedTuple):
    """Variable v is in tables[firsts[v]:firsts[v + 1]], with those strides."""

    shape: Array
    offsets: Array
    firsts: Array
    tables: Array
    strides: Array


def incidence(stack: Stack) -> Incidence:
    starts, variables, strides, offsets = stack.arrays
    order = np.argsort(variables, kind="stable")
    tables = np.repeat(np.arange(len(stack.scopes)), np.diff(starts))
    firsts = np.searchsorted(variables[order], np.arange(len(stack.shape) + 1))
    return Incidence(
        np.array(stack.shape, np.int64),
        offsets[:-1].copy(),
        firsts.astype(np.uint64),
        tables[order].astype(np.uint64),
        strides[order].astype(np.int64),
    )


class Answers(NamedTuple):
    """What each chain's record says. With no rows, every variable is free."""

    rows: Array  # chains x variables: KNOWN, or a row of `allowed`
    allowed: Array  # for each coarse answer, the levels that it allows


NO_ANSWERS = Answers(np.zeros((0, 0), np.int32), np.zeros((0, 0), bool))


class Blocks(NamedTuple):
    """Sets of variables that change together, to the levels that they have in one of some typical cells.

    The first four fields are a Stack's arrays, and `counts` holds the typical cells' margins in that Stack.
    """

    starts: Array
    variables: Array
    strides: Array
    offsets: Array
    counts: Array
    typical: Array  # cells x variables


# The helpers take plain arrays: reading a tuple's field in a loop costs Numba an atomic count of references.


@inlined
def _locate(cell: Array, offsets: Array, firsts: Array, tables: Array, strides: Array, places: Array) -> None:
    """The cell's entry in each table."""
    for table in range(len(offsets)):
        places[table] = offsets[table]
    for v in range(len(cell)):
        for k in range(firsts[v], firsts[v + 1]):
            places[tables[k]] += cell[v] * strides[k]


@inlined
def _sums_by_level(
    own: range, levels: int, current: int, tables: Array, strides: Array, values: Array, places: Array, sums: Array
) -> None:
    """For each level of a variable, the sum of its own tables were the cell at that level."""
    for level in range(levels):
        total = 0.0
        for k in own:
            total += values[np.uint64(places[tables[k]] + (level - current) * strides[k])]
        sums[level] = total


@inlined
def _exponentiate(logs: Array, levels: int) -> float:
    """In place, scaled so that the largest is 1. Returns their sum."""
    top, total = logs[0], 0.0
    for level in range(1, levels):
        top = max(top, logs[level])
    for level in range(levels):
        gap = logs[level] - top
        logs[level] = 1.0 if gap == 0 else math.exp(gap) if gap > NEGLIGIBLE else 0.0
        total += logs[level]
    return total


@inlined
def _pick(weights: Array, levels: int, share: float) -> int:
    """The level at which the running sum of the weights passes `share`."""
    chosen = 0
    for level in range(levels):
        if weights[level] > 0:
            chosen = level
            share -= weights[level]
            if share < 0:
                break
    return chosen


@inlined
def _shift(own: range, by: int, tables: Array, strides: Array, values: Array, places: Array) -> float:
    """Follow a variable's move of `by` levels. Returns the change in the sum of the tables."""
    change = 0.0
    for k in own:
        before = places[tables[k]]
        after = before + by * strides[k]
        places[tables[k]] = after
        change += values[np.uint64(after)] - values[np.uint64(before)]
    return change


@kernel
def advance(
    chains: Array,
    answers: Answers,
    where: Incidence,
    values: Array,
    increment: Array,
    blocks: Blocks,
    sweeps: int,
    rng: np.random.Generator,
) -> Array:
    """Move the chains in place. Returns the sum of `increment` over each chain's cell as it was.

    A sweep draws each free variable given the rest (Geman and Geman, 1984). It then proposes new levels for some
    blocks, and accepts them by the rule of Hastings (1970), so that variables which determine one another can move.
    """
    shape, offsets, firsts, tables, strides = where
    block_starts, members, block_strides, block_offsets, block_counts, typical = blocks
    answered, allowed = answers
    variables, block_count, has_answers = len(shape), len(block_starts) - 1, len(answered) > 0
    places, chances = np.empty(len(offsets), np.int64), np.empty(shape.max())
    cell, increments = np.empty(variables, np.int32), np.zeros(len(chains))
    for i in range(len(chains)):
        cell[:] = chains[i]
        _locate(cell, offsets, firsts, tables, strides, places)
        for table in range(len(places)):
            increments[i] += increment[np.uint64(places[table])]
        for _ in range(sweeps):
            for v in range(variables):
                if has_answers and answered[i, v] == KNOWN:
                    continue
                own = range(firsts[v], firsts[v + 1])
                _sums_by_level(own, shape[v], cell[v], tables, strides, values, places, chances)
                for level in range(shape[v] if has_answers else 0):
                    if not allowed[answered[i, v], level]:
                        chances[level] = -np.inf
                total = _exponentiate(chances, shape[v])
                level = _pick(chances, shape[v], total * rng.random())
                if level != cell[v]:
                    _shift(own, level - cell[v], tables, strides, values, places)
                    cell[v] = level

            for _ in range(min(block_count, (variables + 3) // 4)):
                block, donor = divmod(int(rng.random() * block_count * len(typical)), len(typical))
                first, stop = block_starts[block], block_starts[block + 1]
                old, new, is_allowed = block_offsets[block], block_offsets[block], True
                for k in range(first, stop):
                    v = members[k]
                    old += cell[v] * block_strides[k]
                    new += typical[donor, v] * block_strides[k]
                    if has_answers and typical[donor, v] != cell[v]:
                        is_allowed &= answered[i, v] != KNOWN and allowed[answered[i, v], typical[donor, v]]
                if old == new or not is_allowed or block_counts[old] == 0:
                    continue
                gain = 0.0
                for k in range(first, stop):
                    v = members[k]
                    by = typical[donor, v] - cell[v]
                    if by != 0:
                        gain += _shift(range(firsts[v], firsts[v + 1]), by, tables, strides, values, places)
                accepted = gain > NEGLIGIBLE and rng.random() * block_counts[new] < math.exp(gain) * block_counts[old]
                for k in range(first, stop):
                    v = members[k]
                    back = cell[v] - typical[donor, v]
                    if accepted:
                        cell[v] = typical[donor, v]
                    elif back != 0:
                        _shift(range(firsts[v], firsts[v + 1]), back, tables, strides, values, places)
        chains[i] = cell
    return increments
