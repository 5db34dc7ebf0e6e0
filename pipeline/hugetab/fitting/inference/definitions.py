"""What the two-way margins hold by definition: ties, and large blocks that are empty.

A pair is tied if its records fall, with few exceptions or none, into groups that share no level. The variables then
carry a common code, such as "not applicable", or one is a recode of the other.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri, entr

from hugetab.fitting.inference.answered import answered_margins
from hugetab.fitting.inference.support import possible_in
from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models.factor import zeros_of
from hugetab.models.model import summed_margins
from hugetab.surveys.effects import design_effect
from hugetab.tables.cells import UNITS
from hugetab.tables.domain import Variable
from hugetab.wording import some

SURPRISE = 20.0  # minus the log of the chance that independent variables would fall into such groups
FEWEST_RECORDS = 50.0  # effective ones, behind a tie: more than a household, and enough for exceptions to show
MOST_EXCEPTIONS = 0.05  # of a near tie, as a share of the records outside its largest group
LARGE_BLOCK = 50.0  # effective units expected in it under independence
MOST_BLOCKS = 3  # for one pair
MOST_SEEDS = 50  # levels of each variable from which a block is grown, the commonest first


class Tie(NamedTuple):
    relation: str
    detail: str
    share: float  # of the pair's mutual information
    rest: float  # the mutual information within its groups, less chance's part; 0 unless that is clearly exceeded


def _levels(variable: Variable, chosen: Array) -> list[str]:
    return [variable.levels[k] for k in np.flatnonzero(chosen)]


def _entropy(counts: Array) -> float:
    return float(entr(counts / counts.sum()).sum())


def _information(counts: Array) -> float:
    return _entropy(counts.sum(axis=1)) + _entropy(counts.sum(axis=0)) - _entropy(counts)


def _groups(links: Array) -> tuple[Array, Array]:
    """Of the rows and of the columns, which the cells marked in `links` join."""
    cells = scipy.sparse.csr_array(links)
    _, groups = connected_components(scipy.sparse.block_array([[None, cells], [cells.T, None]]), directed=False)
    return groups[: len(links)], groups[len(links) :]


def _links(counts: Array) -> Iterator[Array]:
    """Ways to tell the rule from its exceptions: each column's commonest row; the reverse; all but stray cells; all."""
    is_occupied = counts > 0
    yield is_occupied & (np.arange(len(counts))[:, None] == counts.argmax(axis=0))
    yield is_occupied & (np.arange(counts.shape[1]) == counts.argmax(axis=1)[:, None])
    yield is_occupied
    yield counts > MOST_EXCEPTIONS * np.minimum.outer(counts.sum(axis=1), counts.sum(axis=0))


def _rest(counts: Array, rows: Array, columns: Array) -> float:
    blocks = [counts[np.ix_(rows == group, columns == group)] for group in np.unique(rows)]
    blocks = [block for block in blocks if min(block.shape) > 1]
    deviance = sum(2 * block.sum() * _information(block) for block in blocks)
    df = sum((block.shape[0] - 1) * (block.shape[1] - 1) for block in blocks)
    return float((deviance - df) / 2 / counts.sum()) if df and deviance > chdtri(df, 0.001) else 0.0


def _tie(counts: Array, records: Array, rows: Array, columns: Array, first: Variable, second: Variable) -> Tie | None:
    """The one that these groups of the rows and the columns make, if the data bears it out."""
    inside = rows[:, None] == columns
    sizes, held = (np.bincount(rows, (x * inside).sum(axis=1)) for x in (counts, records))
    count, levels = np.count_nonzero(sizes), np.count_nonzero(counts.any(axis=0)) + np.count_nonzero(counts.any(axis=1))
    telling, exceptions = held.sum() - held.max(), float(records[~inside].sum())
    if telling < FEWEST_RECORDS or exceptions > MOST_EXCEPTIONS * telling:
        return None
    if held.sum() * _entropy(held) - levels * math.log(count) < SURPRISE:
        return None
    nearly = "nearly " * bool(exceptions)
    is_function = np.count_nonzero(counts.any(axis=1)) == count, np.count_nonzero(counts.any(axis=0)) == count
    if all(is_function):
        return Tie(f"{nearly}repeats", f"{second.name} {nearly}repeats {first.name} under other labels", 1.0, 0.0)
    if any(is_function):
        coarse, fine = (first, second) if is_function[0] else (second, first)
        return Tie(f"{nearly}coarsens", f"{coarse.name} {nearly}joins levels of {fine.name}", 1.0, 0.0)
    widest = np.argmax(np.bincount(np.concatenate([rows, columns]))[: len(sizes)] + sizes / (1 + sizes.sum()))
    sentences = []
    for group in (g for g in np.argsort(-sizes, kind="stable") if g != widest and held[g] >= FEWEST_RECORDS):
        if exceptions > MOST_EXCEPTIONS * held[group]:
            continue
        sides = (f"{v.name} is {_either(_levels(v, side == group))}" for v, side in ((first, rows), (second, columns)))
        sentences.append(f" {'almost ' * bool(exceptions)}exactly when ".join(sides))
    if not sentences:
        return None
    share = _entropy(sizes) / _information(counts * inside)
    return Tie(f"{nearly}share a code", "; ".join(sentences), share, _rest(counts, rows, columns))


def find_tie(counts: Array, first: Variable, second: Variable, *, records: Array | None = None) -> Tie | None:
    """`records` are the unweighted counts, if those differ. A few heavy weights are no evidence."""
    records = counts if records is None else records
    if (counts > MOST_EXCEPTIONS * np.minimum.outer(counts.sum(axis=1), counts.sum(axis=0))).all():
        return None
    ties = (_tie(counts, records, *_groups(links), first, second) for links in _links(counts))
    return next(filter(None, ties), None)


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


def _two_way(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """Of the edges, among those who answer both: the counts and the unweighted records, each over the design effect."""
    table, edges = problem.table, problem.model.edges
    if problem.has_gaps or problem.options.flatten:
        margins = answered_margins(table, edges)
    else:
        margins = summed_margins(problem.model, problem.margins, edges)
    records, effect = answered_margins(table, edges, UNITS) if table.survey else margins, design_effect(table)
    return ((counts / effect, units / effect) for counts, units in zip(margins, records, strict=True))


def frames(problem: Problem) -> dict[str, pd.DataFrame]:
    domain, zeros, ties, blocks = problem.table.domain, zeros_of(problem.known), [], []
    for edge, (counts, records) in zip(problem.model.edges, _two_way(problem), strict=True):
        if not counts.any():
            continue
        first, second = (domain[v] for v in edge)
        if tie := find_tie(counts, first, second, records=records):
            ties.append((first.name, second.name, *tie))
            if not tie.relation.endswith("share a code"):  # the cure is to leave one out
                continue
        if counts.all():
            continue
        possible = possible_in(problem.shape, [zero for zero in zeros if set(zero.scope) <= set(edge)], edge)
        for mass, rows, columns in find_empty_blocks(counts, possible):
            block = {first.name: _levels(first, rows), second.name: _levels(second, columns)}
            blocks.append((first.name, second.name, mass, json.dumps(block, ensure_ascii=False)))
    found = {}
    if ties:
        ties.sort(key=lambda tie: -round(tie[-2], 9))
        found["definitions"] = pd.DataFrame(ties, columns=["from", "to", *Tie._fields])
    if blocks:
        blocks.sort(key=lambda block: -round(block[2], 6))
        found["empty_blocks"] = pd.DataFrame(blocks, columns=["from", "to", "expected", "structural_zero"])
    return found
