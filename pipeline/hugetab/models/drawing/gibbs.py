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
from hugetab.tables.margins import Layout, add_entries, sum_entries

NO_CHANCE = -40.0  # a log ratio that is not worth an exponential
SIDE_BY_SIDE = 512  # chains that try the same block together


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
    codes: Array, answers: Answers, chains: range, blocks: Blocks, block: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """The chains that would move, their donors, and the odds of the reverse proposal against each one."""
    starts, variables, strides, offsets = blocks.members
    movers = np.empty(len(chains), np.uint32)
    donors = np.empty(len(chains), np.uint32)
    odds = np.empty(len(chains))
    count = 0
    for chain in chains:
        donor = int(rng.random() * len(blocks.typical))
        is_allowed = True
        old = new = offsets[block]
        for k in range(starts[block], starts[block + 1]):
            present = codes[variables[k], chain]
            given = blocks.typical[donor, variables[k]]
            old += present * strides[k]
            new += given * strides[k]
            if len(answers.rows) and given != present:
                told = answers.rows[variables[k], chain]
                is_allowed &= told == FREE or (told != KNOWN and answers.allowed[told, given])
        movers[count] = chain
        donors[count] = donor
        odds[count] = blocks.counts[old] / blocks.counts[new]
        count += is_allowed & (old != new) & (blocks.counts[old] > 0)
    return movers[:count], donors[:count], odds[:count]


@kernel
def _move_block(
    codes: Array, answers: Answers, chains: range, moves: Moves, values: Array, rng: np.random.Generator
) -> None:
    """Propose a typical cell's levels for one block, and accept them by the rule of Hastings (1970)."""
    blocks, layout = moves.blocks, moves.layout
    block = int(rng.random() * (len(blocks.first_tables) - 1))
    members = blocks.members.variables[blocks.members.starts[block] : blocks.members.starts[block + 1]]
    movers, donors, odds = _propose(codes, answers, chains, blocks, block, rng)
    count = len(movers)
    # The movers as they are, and then as proposed. Only the variables of the block's tables are filled in.
    both = np.empty((len(codes), 2 * count), np.int32)
    is_filled = np.zeros(len(codes), np.bool_)
    for v in members:
        for i in range(count):
            both[v, i] = codes[v, movers[i]]
            both[v, count + i] = blocks.typical[donors[i], v]
        is_filled[v] = True
    logs = np.zeros(2 * count)
    places = np.empty(2 * count, np.uint32)
    for table in blocks.tables[blocks.first_tables[block] : blocks.first_tables[block + 1]]:
        for k in range(layout.starts[table], layout.starts[table + 1]):
            v = layout.variables[k]
            for i in range(np.uint64(0 if is_filled[v] else count)):
                both[v, i] = both[v, np.uint64(count) + i] = codes[v, movers[i]]
            is_filled[v] = True
        add_entries(both, layout, table, values, places, logs)
    for i in range(count):
        gain = logs[count + i] - logs[i]
        if gain > NO_CHANCE and rng.random() < math.exp(gain) * odds[i]:
            for v in members:
                codes[v, movers[i]] = both[v, count + i]


@kernel
def advance(
    codes: Array, answers: Answers, moves: Moves, values: Array, entries: Array, sweeps: int, rng: np.random.Generator
) -> None:
    """Redraw each variable and then some blocks, so that variables which determine one another can move."""
    for _ in range(sweeps):
        sweep_nodes(moves.tiling, entries, codes, moves.scratch, answers, 1, rng)
        for first in range(0, codes.shape[1], SIDE_BY_SIDE):
            for _ in range(moves.blocks.a_sweep):
                _move_block(codes, answers, range(first, min(first + SIDE_BY_SIDE, codes.shape[1])), moves, values, rng)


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
    log_ratios = np.zeros(codes.shape[1])
    values = np.empty(len(flat.base))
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
