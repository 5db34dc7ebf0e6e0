"""Structural zeros under summing out and merging: a coarser cell is impossible only if all of its parts are."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from hugetab.kernels import Array
from hugetab.tables.domain import Block


def inside(block: Block, codes: Array) -> Array:
    """Which of the cells, given as codes (variables x cells), lie in the block."""
    return np.logical_and.reduce([np.isin(codes[v], levels) for v, levels in block])


def coarsen(blocks: Sequence[Block], variable: int, groups: Sequence[Sequence[int]]) -> list[Block]:
    """The blocks after the variable's levels are merged into the groups."""
    touching = [dict(block) for block in blocks if variable in dict(block)]
    spans: dict[Block, list[int]] = {}
    for code, group in enumerate(groups):
        rests: set[Block] = {()}
        # Levels covered by the same blocks impose the same condition.
        for covering in {tuple(i for i, block in enumerate(touching) if x in block[variable]) for x in group}:
            others = [{v: x for v, x in touching[i].items() if v != variable} for i in covering]
            rests = {both for rest, other in product(rests, others) if (both := _intersect(rest, other)) is not None}
        for rest in sorted(rests):
            spans.setdefault(rest, []).append(code)
    merged = [tuple(sorted((*rest, (variable, tuple(codes))))) for rest, codes in spans.items()]
    return [block for block in blocks if variable not in dict(block)] + merged


def _intersect(block: Block, other: Mapping[int, tuple[int, ...]]) -> Block | None:
    both = dict(block)
    for v, levels in other.items():
        both[v] = tuple(sorted(set(levels) & set(both.get(v, levels))))
    return tuple(sorted(both.items())) if all(both.values()) else None


def project(blocks: Sequence[Block], shape: Sequence[int], kept: Sequence[int]) -> tuple[Block, ...]:
    """The blocks of the margin over the kept variables, renumbered as those are."""
    for v in sorted({v for block in blocks for v, _ in block} - set(kept)):
        blocks = [tuple(part for part in block if part[0] != v) for block in coarsen(blocks, v, [range(shape[v])])]
    return tuple(tuple(sorted((kept.index(v), levels) for v, levels in block)) for block in blocks if block)
