"""Every partition of a small table, to find the best one and to see how far the greedy path is from it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, product

import numpy as np
from scipy.special import xlogy

from hugetab.cluster import tasks
from hugetab.collapsing.rules import Partition
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.domain import MISSING
from hugetab.tables.table import Table

MOST_PARTITIONS = 200_000
MOST_CELLS = 10_000
Grouping = list[list[int]]


def _groupings(partition: Partition, v: int) -> Iterator[Grouping]:
    codes, variable = sorted(partition.groups[v]), partition.domain[v]

    def extend(groups: Grouping, rest: Sequence[int]) -> Iterator[Grouping]:
        if not rest:
            yield groups
            return
        code = rest[0]
        yield from extend([*groups, [code]], rest[1:])
        ranked = [k for k, group in enumerate(groups) if variable.levels[group[0]] != MISSING]
        hosts = range(len(groups)) if not variable.ordinal else ranked[-1:] * (variable.levels[code] != MISSING)
        for k in hosts:
            if not partition.apart[v][code, groups[k]].any():
                yield from extend([*groups[:k], [*groups[k], code], *groups[k + 1 :]], rest[1:])

    return extend([], codes) if v in partition.free else iter([[[code] for code in codes]])


@dataclass(frozen=True)
class Every:
    choices: list[list[Grouping]]  # for each variable; the arrays below run over their product, in C order
    losses: Array
    cells: Array
    merges: Array
    parameters: Array  # beyond those of independence
    smallest: Array  # units in an occupied cell

    def grouping(self, number: int) -> list[Grouping]:
        indices = np.unravel_index(number, [len(groupings) for groupings in self.choices])
        return [groupings[k] for groupings, k in zip(self.choices, indices, strict=True)]


def _score(layers: Array, matrices: list[list[Array]], axis: int = 0) -> Array:
    """For each partition: Σ f(n) less the margins' Σ f, the possible cells, and the fewest units in a cell."""
    if axis == len(matrices):
        counts, units, possible = layers
        return np.array([[xlogy(counts, counts).sum(), np.count_nonzero(possible), units[units > 0].min()]])
    scores = []
    for matrix in matrices[axis]:
        merged = np.tensordot(layers, matrix, (1, 0))  # the merged axis goes last, and the next one comes first
        margin = merged[0].reshape(-1, merged.shape[-1]).sum(axis=0)
        scores.append(_score(merged, matrices, axis + 1) - [xlogy(margin, margin).sum(), 0, 0])
    return np.concatenate(scores)


def every_partition(table: Table, partition: Partition) -> Every:
    shape, everything = table.domain.shape, tuple(range(len(table.domain)))
    small = table.domain.cells <= MOST_CELLS and max(partition.shape[v] for v in partition.free or [0]) <= 200
    choices = [list(islice(_groupings(partition, v), MOST_PARTITIONS + 1)) for v in everything] if small else []
    if not small or math.prod(map(len, choices)) > MOST_PARTITIONS:
        raise InputError(
            f"method: exhaustive takes at most {MOST_PARTITIONS:,} partitions of {MOST_CELLS:,} cells, and this table "
            f"of shape {' x '.join(map(str, shape))} has more. Use method: greedy, or mark variables ordinal or fixed."
        )
    counts, units = (table.margins([everything], column)[0] for column in (COUNT, UNITS if table.survey else COUNT))
    possible = np.broadcast_to(Factor(partition.limited, partition.possible).spread(everything), shape)
    layers = np.stack([counts, units, possible])
    matrices = [
        [np.array([np.isin(np.arange(shape[v]), group) for group in groups], float).T for groups in groupings]
        for v, groupings in enumerate(choices)
    ]
    step = -(-len(choices[0]) // 8)
    jobs = (
        partial(_score, layers, [matrices[0][k : k + step], *matrices[1:]]) for k in range(0, len(choices[0]), step)
    )
    information, cells, smallest = np.concatenate(tasks.run(jobs)).T
    levels = np.array(list(product(*([len(groups) for groups in groupings] for groupings in choices)))).sum(axis=1)
    return Every(
        choices,
        np.maximum(2 * (information[0] - information), 0),
        cells,
        levels[0] - levels,
        cells - 1 - levels + len(shape),
        smallest,
    )
