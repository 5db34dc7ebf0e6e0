"""Adding empty cells to the occupied ones: a Poisson number of draws from a proposal, or all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting import likelihood
from hugetab.fitting.irwls import Sample
from hugetab.kernels import Array
from hugetab.models.design import Basis
from hugetab.models.factor import Factor, Sum, zeros_of
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain
from hugetab.tables.partition import CHUNK_CELLS, chunk_cells, count_cells
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

DRAW_BLOCK = 1 << 14
COLUMNS = 3  # of a sample's values: the count, log q, and the times drawn
SAMPLE, CHECK = 1, 2  # streams of random numbers


class Proposal(Protocol):
    def draw(self, cells: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Codes, and their log probabilities."""

    def log_density(self, codes: Array) -> Array: ...


@dataclass(frozen=True)
class Uniform:
    basis: Basis

    def draw(self, cells: int, rng: np.random.Generator) -> tuple[Array, Array]:
        codes = np.empty((len(self.basis), cells), np.int32)
        for row, used in zip(codes, self.basis, strict=True):
            row[:] = rng.integers(len(used), size=cells, dtype=np.int32)
            if max(used) >= len(used):
                row[:] = np.sort(used)[row]
        return codes, self.log_density(codes)

    def log_density(self, codes: Array) -> Array:
        return np.full(codes.shape[1], -sum(math.log(len(used)) for used in self.basis))


def shares(draws: float, domain: Domain) -> list[float]:
    """How draws are divided among tasks. It depends on their number alone, and each task has its own seed."""
    parts = max(min(4, math.ceil(draws / DRAW_BLOCK)), math.ceil(draws / chunk_cells(domain.words + COLUMNS)))
    return [draws / parts] * parts


def _drawn(proposal: Proposal, possible: Sum, mean: float, seeds: Sequence[int], layout: Array) -> Cells:
    rng = generator(*seeds)
    total, pieces = int(rng.poisson(mean)), []
    for start in range(0, total + 1, DRAW_BLOCK):
        codes, log_q = proposal.draw(min(DRAW_BLOCK, total - start), rng)
        values = np.column_stack([np.zeros(len(log_q)), log_q, np.ones(len(log_q))])
        pieces.append(Cells(keys.pack(codes, layout), values, layout).take(np.isfinite(possible(codes) + log_q)))
    return concatenate(*pieces)


def _occupied(proposal: Proposal, cells: Cells) -> Cells:
    log_q = np.concatenate([np.zeros(0), *(proposal.log_density(block.codes()) for block in cells.blocks())])
    return Cells(cells.keys, np.column_stack([cells.counts, log_q, np.zeros(len(cells))]), cells.layout)


def _rates(log_draws: float, columns: int, cells: Cells) -> Cells:
    """Joining equal cells added up their log q, once for each draw and once for being occupied."""
    counts, log_q, drawn = cells.values.T
    values = np.column_stack([counts, log_draws + log_q / (drawn + (counts > 0)), drawn][:columns])
    return Cells(cells.keys, values, cells.layout)


def draw_sample(
    table: Table, proposal: Proposal, fixed: Sequence[Factor], ratio: float, kind: int, seeds: Sequence[int]
) -> Sample:
    """Draws in cells that `fixed` rules out are dropped. The rest are shuffled together with the occupied cells."""
    draws, possible = ratio * table.occupied, Sum(table.domain.shape, zeros_of(fixed))
    pieces = [tasks.submit(partial(_occupied, proposal), chunk) for chunk in table.light]
    for k, mean in enumerate(shares(draws, table.domain)):
        pieces.append(tasks.submit(partial(_drawn, proposal, possible, mean, (*seeds, SAMPLE, k), table.domain.layout)))
    chunks, size, _ = count_cells(pieces, int(draws) + table.occupied, table.domain.words + COLUMNS)
    finish = partial(_rates, math.log(draws), 3 if kind == likelihood.WEIGHTED else 2)
    return Sample(Table(table.domain, tuple(tasks.submit(finish, c) for c in chunks), size, table.total), kind)


def _listed(shape: tuple[int, ...], possible: Sum, start: int, stop: int, layout: Array) -> Cells:
    codes, rest = np.empty((len(shape), stop - start), np.int32), np.arange(start, stop)
    for v in reversed(range(len(shape))):
        rest, codes[v] = np.divmod(rest, shape[v])
    return Cells.from_codes(codes, np.zeros(stop - start), layout).take(np.isfinite(possible(codes)))


def _counts(cells: Cells) -> Cells:
    return Cells(cells.keys, cells.counts[:, None], cells.layout)


def _certain(prior: float, cells: Cells) -> Cells:
    return Cells(cells.keys, np.column_stack([cells.counts + prior, np.full(len(cells), np.inf)]), cells.layout)


def every_cell(table: Table, fixed: Sequence[Factor], flatten: float = 0.0) -> Sample:
    domain, step = table.domain, CHUNK_CELLS // 4
    possible = Sum(domain.shape, zeros_of(fixed))
    pieces = [tasks.submit(_counts, chunk) for chunk in table.light]
    for start in range(0, domain.cells, step):
        stop = min(start + step, domain.cells)
        pieces.append(tasks.submit(partial(_listed, domain.shape, possible, start, stop, domain.layout)))
    chunks, size, _ = count_cells(pieces, domain.cells, domain.words + COLUMNS)
    chunks = [tasks.submit(partial(_certain, flatten / size), chunk) for chunk in chunks]
    return Sample(Table(domain, tuple(chunks), size, table.total), likelihood.POISSON, drawn=False)
