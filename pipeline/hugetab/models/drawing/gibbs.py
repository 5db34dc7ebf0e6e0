"""Kernels that move Markov chains among the cells of a table, leaving a log-linear model invariant.

A chain is a row of codes. The model is a flat vector of log values, laid out as a `Stack`, in which an impossible
cell has a very low finite value: a chain that starts in one can then find its way out.
"""

import math
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.tables.margins import Stack

IMPOSSIBLE = -1e6
SIDE_BY_SIDE = 128  # chains that take each step together, so that a table is fetched once for them all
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
        strides[order].astype(np.int32),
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
    a_sweep: int  # proposals


class _Chains(NamedTuple):
    """Some chains side by side."""

    codes: Array  # variables x chains
    places: Array  # tables x chains: each chain's entry in each table
    answered: Array  # variables x chains, as `Answers.rows`; empty if every variable is free


@kernel
def _add_entries(values: Array, places: Array, chosen: Array, sums: Array) -> None:
    for j in range(len(chosen)):
        sums[j] += values[np.uint32(places[chosen[j]])]


@kernel
def _move(chains: _Chains, where: Incidence, v: int, chosen: Array, by: Array) -> None:
    """Move variable v by so many levels in each of the chosen chains."""
    codes, places, tables, strides = chains.codes, chains.places, where.tables, where.strides
    for j in range(len(chosen)):
        codes[v, chosen[j]] += by[j]
    for k in range(where.firsts[v], where.firsts[v + 1]):
        table, stride = tables[k], strides[k]
        for j in range(len(chosen)):
            places[table, chosen[j]] += by[j] * stride


@kernel
def _sums_by_level(chains: _Chains, where: Incidence, values: Array, v: int, chosen: Array, sums: Array) -> None:
    """For each level of v and each chosen chain, the sum of v's own tables were the chain at that level."""
    codes, places, tables, strides = chains.codes, chains.places, where.tables, where.strides
    levels = where.shape[v]
    for level in range(levels):
        for j in range(len(chosen)):
            sums[level, j] = 0.0
    for k in range(where.firsts[v], where.firsts[v + 1]):
        table, stride = tables[k], strides[k]
        for level in range(0, levels - 1, 2):  # two at a time, which halves the look-ups of places
            for j in range(len(chosen)):
                at = places[table, chosen[j]] + (level - codes[v, chosen[j]]) * stride
                sums[level, j] += values[np.uint32(at)]
                sums[level + 1, j] += values[np.uint32(at + stride)]
        for level in range(levels - levels % 2, levels):
            for j in range(len(chosen)):
                sums[level, j] += values[np.uint32(places[table, chosen[j]] + (level - codes[v, chosen[j]]) * stride)]


@kernel
def _draw_levels(logs: Array, levels: int, drawn: Array, work: Array, rng: np.random.Generator) -> None:
    """For each chain, a level in proportion to exp(logs), which are overwritten."""
    count = len(drawn)
    for j in range(count):
        work[j] = logs[0, j]
    for level in range(1, levels):
        for j in range(count):
            work[j] = max(work[j], logs[level, j])
    for level in range(levels):
        for j in range(count):
            gap = logs[level, j] - work[j]
            # exp(gap) as a power of a short series, since the library's cannot be vectorised; right to 1e-9.
            x = max(gap, NEGLIGIBLE) / 256
            weight = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x / 5040))))))
            for _ in range(8):
                weight *= weight
            logs[level, j] = weight * (gap > NEGLIGIBLE)
    for level in range(1, levels):
        for j in range(count):
            logs[level, j] += logs[level - 1, j]
    for j in range(count):
        work[j], drawn[j] = (1.0 - rng.random()) * logs[levels - 1, j], 0
    for level in range(levels - 1):
        for j in range(count):
            drawn[j] += logs[level, j] < work[j]


@kernel
def _gibbs_sweep(chains: _Chains, allowed: Array, where: Incidence, values: Array, rng: np.random.Generator) -> None:
    """Draw each free variable given the rest (Geman and Geman, 1984)."""
    codes, answered, count = chains.codes, chains.answered, chains.codes.shape[1]
    logs, work = np.empty((where.shape.max(), count)), np.empty(count)
    free, moved, drawn = np.arange(count).astype(np.uint32), np.empty(count, np.uint32), np.empty(count, np.int32)
    for v in range(len(codes)):
        levels, frees, moves = where.shape[v], 0 if len(answered) else count, 0
        for i in range(answered.shape[1]):
            free[frees] = i
            frees += answered[v, i] != KNOWN
        _sums_by_level(chains, where, values, v, free[:frees], logs)
        for j in range(frees if len(answered) else 0):
            for level in range(levels):
                if not allowed[answered[v, free[j]], level]:
                    logs[level, j] = -np.inf
        _draw_levels(logs, levels, drawn[:frees], work, rng)
        for j in range(frees):
            by = drawn[j] - codes[v, free[j]]
            moved[moves], drawn[moves] = free[j], by
            moves += by != 0
        _move(chains, where, v, moved[:moves], drawn)


@kernel
def _block_move(
    chains: _Chains, allowed: Array, where: Incidence, values: Array, blocks: Blocks, rng: np.random.Generator
) -> None:
    """Propose a typical cell's levels for one block, and accept them by the rule of Hastings (1970)."""
    codes, places, answered, count = chains.codes, chains.places, chains.answered, chains.codes.shape[1]
    block, typical, frequencies = int(rng.random() * (len(blocks.starts) - 1)), blocks.typical, blocks.counts
    members = blocks.variables[blocks.starts[block] : blocks.starts[block + 1]]
    strides = blocks.strides[blocks.starts[block] : blocks.starts[block + 1]]
    chosen, by, odds = np.empty(count, np.uint32), np.empty((len(members), count), np.int32), np.empty(count)
    proposals = 0
    for i in range(count):
        donor, old, new, is_allowed = (
            int(rng.random() * len(typical)),
            blocks.offsets[block],
            blocks.offsets[block],
            True,
        )
        for m in range(len(members)):
            present, given = codes[members[m], i], typical[donor, members[m]]
            old += present * strides[m]
            new += given * strides[m]
            by[m, proposals] = given - present
            if len(answered) and given != present:
                is_allowed &= answered[members[m], i] != KNOWN and allowed[answered[members[m], i], given]
        chosen[proposals], odds[proposals] = i, frequencies[old] / frequencies[new]
        proposals += (old != new) & is_allowed & (frequencies[old] > 0)

    chosen, before, after = chosen[:proposals], np.zeros(proposals), np.zeros(proposals)
    is_touched = np.zeros(len(places), np.bool_)
    for v in members:
        for k in range(where.firsts[v], where.firsts[v + 1]):
            is_touched[where.tables[k]] = True
    touched = np.flatnonzero(is_touched)
    for table in touched:
        _add_entries(values, places[table], chosen, before)
    for m in range(len(members)):
        _move(chains, where, members[m], chosen, by[m])
    for table in touched:
        _add_entries(values, places[table], chosen, after)
    refusals = 0
    for j in range(proposals):
        gain = after[j] - before[j]
        if gain <= NEGLIGIBLE or rng.random() >= math.exp(gain) * odds[j]:
            chosen[refusals] = chosen[j]
            for m in range(len(members)):
                by[m, refusals] = -by[m, j]
            refusals += 1
    for m in range(len(members)):
        _move(chains, where, members[m], chosen[:refusals], by[m])


@kernel
def advance(
    rows: Array,
    answers: Answers,
    where: Incidence,
    values: Array,
    increment: Array,
    blocks: Blocks,
    sweeps: int,
    rng: np.random.Generator,
) -> Array:
    """Move the chains in place. Returns the sum of `increment` over each chain's cell as it was.

    A sweep redraws each variable and then some blocks, so that variables which determine one another can move.
    """
    variables, increments = len(where.shape), np.zeros(len(rows))
    for first in range(0, len(rows), SIDE_BY_SIDE):
        abreast = slice(first, first + SIDE_BY_SIDE)
        codes = np.ascontiguousarray(rows[abreast].T)
        places = np.empty((len(where.offsets), codes.shape[1]), np.int32)
        every = np.arange(codes.shape[1]).astype(np.uint32)
        for table in range(len(places)):
            places[table] = where.offsets[table]
        for v in range(variables):
            for k in range(where.firsts[v], where.firsts[v + 1]):
                table, stride = where.tables[k], where.strides[k]
                for i in range(codes.shape[1]):
                    places[table, i] += codes[v, i] * stride
        for table in range(len(places)):
            _add_entries(increment, places[table], every, increments[abreast])
        chains = _Chains(codes, places, np.ascontiguousarray(answers.rows[abreast].T))
        for _ in range(sweeps):
            _gibbs_sweep(chains, answers.allowed, where, values, rng)
            for _ in range(blocks.a_sweep):
                _block_move(chains, answers.allowed, where, values, blocks, rng)
        rows[abreast] = codes.T
    return increments
