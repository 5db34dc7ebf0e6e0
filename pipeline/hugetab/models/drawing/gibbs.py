"""Kernels that move Markov chains among the cells of a table, leaving a log-linear model invariant.

Codes are variables x chains. An impossible cell has the low finite value IMPOSSIBLE, so that a chain which starts in
one can find its way out.
"""

import math
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, kernel
from hugetab.models.conditionals import FREE, KNOWN, Answers, sweep_nodes
from hugetab.models.tiling import Scratch, Tiling
from hugetab.tables.margins import Layout, locate, sum_entries

SIDE_BY_SIDE = 256  # chains that try the same block together


class Blocks(NamedTuple):
    """Sets of variables that change together, to the levels that they have in one of some typical cells."""

    members: Layout
    counts: Array  # the typical cells' margins, in that layout
    typical: Array  # cells x variables
    first_tables: Array  # block b is in the model's tables[first_tables[b]:first_tables[b + 1]]
    tables: Array
    a_sweep: int  # proposals


class Moves(NamedTuple):
    """What stays the same while the model's values change."""

    layout: Layout
    tiling: Tiling
    blocks: Blocks
    scratch: Scratch


class Parts(NamedTuple):
    """A model on an annealing path is base + height × zeros + heat × slope."""

    base: Array
    zeros: Array  # 1 for each cell that only the target rules out
    slope: Array


@kernel
def _propose(
    codes: Array, answers: Answers, first: int, blocks: Blocks, block: int, donors: Array
) -> tuple[Array, Array]:
    """The change in each member's level for each chain, and the odds of the reverse proposal against this one."""
    starts, variables, strides, offsets = blocks.members
    members = range(starts[block], starts[block + 1])
    changes, odds = np.empty((len(members), len(donors)), np.int32), np.empty(len(donors))
    for i, donor in enumerate(donors):
        old = new = offsets[block]
        is_allowed = True
        for k in members:
            present, given = codes[variables[k], first + i], blocks.typical[donor, variables[k]]
            old += present * strides[k]
            new += given * strides[k]
            changes[k - members.start, i] = given - present
            if len(answers.rows) and given != present:
                told = answers.rows[variables[k], first + i]
                is_allowed &= told == FREE or (told != KNOWN and answers.allowed[told, given])
        odds[i] = blocks.counts[old] / blocks.counts[new] * (is_allowed and old != new)
    return changes, odds


@kernel
def _move_block(
    codes: Array, answers: Answers, first: int, moves: Moves, values: Array, rng: np.random.Generator
) -> None:
    """Propose a typical cell's levels for one block, and accept them by the rule of Hastings (1970)."""
    blocks, count = moves.blocks, min(SIDE_BY_SIDE, codes.shape[1] - first)
    starts, variables, strides, offsets = moves.layout
    block = int(rng.random() * (len(blocks.first_tables) - 1))
    members = blocks.members.variables[blocks.members.starts[block] : blocks.members.starts[block + 1]]
    donors = (rng.random(count) * len(blocks.typical)).astype(np.int64)
    changes, odds = _propose(codes, answers, first, blocks, block, donors)
    gains, old, shifts = np.zeros(count), np.empty(count, np.uint32), np.empty(count, np.int32)
    for table in blocks.tables[blocks.first_tables[block] : blocks.first_tables[block + 1]]:
        locate(codes, moves.layout, table, old, first)
        shifts[:] = 0
        for k in range(starts[table], starts[table + 1]):
            for m, member in enumerate(members):
                if member == variables[k]:
                    stride = strides[k]
                    for i in range(count):
                        shifts[i] += changes[m, i] * stride
        entries = values[offsets[table] :]
        for i in range(count):
            gains[i] += entries[np.uint32(old[i] + shifts[i])] - entries[old[i]]
    for i in range(count):
        if odds[i] > 0 and gains[i] > -40 and rng.random() < math.exp(gains[i]) * odds[i]:
            for m, member in enumerate(members):
                codes[member, first + i] += changes[m, i]


@kernel
def advance(
    codes: Array, answers: Answers, moves: Moves, values: Array, entries: Array, sweeps: int, rng: np.random.Generator
) -> None:
    """Redraw each variable and then some blocks, so that variables which determine one another can move."""
    for _ in range(sweeps):
        sweep_nodes(moves.tiling, entries, codes, moves.scratch, answers, 1, rng)
        for first in range(0, codes.shape[1], SIDE_BY_SIDE):
            for _ in range(moves.blocks.a_sweep):
                _move_block(codes, answers, first, moves, values, rng)


@kernel
def _mix(parts: Parts, height: float, heat: float, mixed: Array) -> None:
    for k in range(len(mixed)):
        mixed[k] = parts.base[k] + height * parts.zeros[k] + heat * parts.slope[k]


@kernel
def anneal(
    codes: Array,
    answers: Answers,
    moves: Moves,
    flat: Parts,
    tiled: Parts,
    packs: Layout,
    packed: Parts,
    schedule: Array,
    entries: Array,
    rng: np.random.Generator,
) -> Array:
    """One sweep at each height and heat of the schedule but the first. Returns each chain's sum of log ratios.

    The path comes in the model's layout, in its tiles, and in packs that are quick to look up.
    """
    log_ratios, values = np.zeros(codes.shape[1]), np.empty(len(flat.base))
    for step in range(1, len(schedule)):
        height, heat = schedule[step]
        if height != schedule[step - 1, 0]:
            log_ratios += (height - schedule[step - 1, 0]) * sum_entries(codes, packs, packed.zeros)
        if heat != schedule[step - 1, 1]:
            log_ratios += (heat - schedule[step - 1, 1]) * sum_entries(codes, packs, packed.slope)
        _mix(flat, height, heat, values)
        _mix(tiled, height, heat, entries)
        advance(codes, answers, moves, values, entries, 1, rng)
    return log_ratios
