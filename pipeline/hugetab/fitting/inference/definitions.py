"""What the two-way margins hold without exception: ties by definition, and large blocks that are empty.

A pair is tied if its occupied cells fall into groups that share no level. The variables then carry a common code, such
as "not applicable", or one is a function of the other.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from hugetab.fitting.inference.support import possible_in
from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.factor import zeros_of
from hugetab.models.model import summed_margins
from hugetab.surveys.effects import design_effect
from hugetab.tables.domain import Variable
from hugetab.wording import some

SURPRISE = 20.0  # minus the log of the chance that independent variables would fall into such groups
LARGE_BLOCK = 50.0  # effective units expected in it under independence
MOST_BLOCKS = 3  # for one pair
MOST_SEEDS = 50  # levels of each variable from which a block is grown, the commonest first


class Tie(NamedTuple):
    relation: str
    detail: str
    share: float  # of the pair's mutual information


def _levels(variable: Variable, chosen: Array) -> list[str]:
    return [variable.levels[k] for k in np.flatnonzero(chosen)]


def _entropy(counts: Array) -> float:
    return float(entr(counts / counts.sum()).sum())


def find_tie(counts: Array, first: Variable, second: Variable) -> Tie | None:
    cells = scipy.sparse.csr_array(counts > 0)
    _, groups = connected_components(scipy.sparse.block_array([[None, cells], [cells.T, None]]), directed=False)
    totals = np.concatenate([counts.sum(axis=1), counts.sum(axis=0)])
    sizes = np.bincount(groups, totals) / 2
    count, levels = np.count_nonzero(sizes), np.count_nonzero(totals)
    if count < 2 or counts.sum() * _entropy(sizes) - levels * math.log(count) < SURPRISE:
        return None
    rows, columns = np.split(totals, [len(counts)])
    is_function = np.count_nonzero(rows) == count, np.count_nonzero(columns) == count
    if all(is_function):
        return Tie("repeats", f"{second.name} repeats {first.name} under other labels", 1.0)
    if any(is_function):
        coarse, fine = (first, second) if is_function[0] else (second, first)
        return Tie("coarsens", f"{coarse.name} joins levels of {fine.name}", 1.0)
    widest = np.argmax(np.bincount(groups) + sizes / (1 + sizes.sum()))
    sentences = []
    for group in (g for g in np.argsort(-sizes, kind="stable") if g != widest and sizes[g] >= SURPRISE / 2):
        sides = zip((first, second), np.split(groups == group, [len(counts)]), strict=True)
        sentences.append(" exactly when ".join(f"{v.name} is {_either(_levels(v, chosen))}" for v, chosen in sides))
    information = _entropy(rows) + _entropy(columns) - _entropy(counts)
    return Tie("share a code", "; ".join(sentences), _entropy(sizes) / information) if sentences else None


def _either(labels: Sequence[str]) -> str:
    return labels[0] if len(labels) == 1 else f"one of {some(labels, 4)}"


def _best_block(is_empty: Array, expected: Array) -> tuple[float, Array, Array]:
    """Grown from one row: take its empty columns, the commonest first, and all the rows that are empty there."""
    best: tuple[float, Array, Array] = 0.0, np.zeros(len(is_empty), bool), np.zeros(is_empty.shape[1], bool)
    order = np.argsort(-expected.sum(axis=0), kind="stable")
    for seed in np.argsort(-expected.sum(axis=1), kind="stable")[:MOST_SEEDS]:
        columns = order[is_empty[seed, order]]
        rows = np.logical_and.accumulate(is_empty[:, columns], axis=1)
        masses = (rows * np.cumsum(expected[:, columns], axis=1)).sum(axis=0)
        if len(masses) and masses.max() > best[0]:
            chosen = rows[:, np.argmax(masses)]
            best = float(masses.max()), chosen, np.asarray(is_empty[chosen].all(axis=0))
    return best


def find_empty_blocks(counts: Array, possible: Array) -> Iterator[tuple[float, Array, Array]]:
    """The units that independence would put in each, and its rows and columns. Declared zeros count for nothing."""
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    is_empty = (counts == 0) & (expected > 0)
    expected = expected * is_empty * possible
    for _ in range(MOST_BLOCKS):
        if expected.sum() < LARGE_BLOCK:
            return
        mass, rows, columns = _best_block(is_empty, expected)
        if (across := _best_block(is_empty.T, expected.T))[0] > mass * (1 + 1e-9):
            mass, columns, rows = across
        if mass < LARGE_BLOCK:
            return
        yield mass, rows, columns
        expected[np.ix_(rows, columns)] = 0.0


def _two_way(problem: Problem) -> list[Array]:
    """Of the edges, among the records that answer both, in effective units."""
    edges, shape = problem.model.edges, problem.shape
    if problem.has_gaps or problem.options.flatten:
        margins = [n[: shape[u], : shape[v]] for n, (u, v) in zip(problem.table.margins(edges), edges, strict=True)]
    else:
        margins = summed_margins(problem.model, problem.margins, edges)
    return [counts / design_effect(problem.table) for counts in margins]


def frames(problem: Problem) -> dict[str, pd.DataFrame]:
    domain, zeros, ties, blocks = problem.table.domain, zeros_of(problem.known), [], []
    for edge, counts in zip(problem.model.edges, _two_way(problem), strict=True):
        if counts.all() or not counts.any():
            continue
        first, second = (domain[v] for v in edge)
        if tie := find_tie(counts, first, second):
            ties.append((first.name, second.name, *tie))
            if tie.relation != "share a code":  # the cure is to leave one out
                continue
        possible = possible_in(problem.shape, [zero for zero in zeros if set(zero.scope) <= set(edge)], edge)
        for mass, rows, columns in find_empty_blocks(counts, possible):
            block = {first.name: _levels(first, rows), second.name: _levels(second, columns)}
            blocks.append((first.name, second.name, mass, json.dumps(block, ensure_ascii=False)))
    found = {}
    if ties:
        ties.sort(key=lambda tie: -round(tie[-1], 9))
        found["definitions"] = pd.DataFrame(ties, columns=["from", "to", "relation", "detail", "share"])
    if blocks:
        blocks.sort(key=lambda block: -round(block[2], 6))
        found["empty_blocks"] = pd.DataFrame(blocks, columns=["from", "to", "expected", "structural_zero"])
    return found
