"""Adding empty cells to the occupied ones: a Poisson number of draws from a proposal, or all of them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.sample import Sample
from hugetab.kernels import Array
from hugetab.models.design import Basis
from hugetab.models.factor import Factor, zeros_of
from hugetab.models.potentials import Potentials
from hugetab.sizes import narrowed
from hugetab.tables import keys
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.domain import Domain
from hugetab.tables.margins import join
from hugetab.tables.partition import unite
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
MANY_PIECES = 8  # beyond this, drawing takes long enough to be worth a word
DRAW_BLOCK, DRAWS_A_TASK = 1 << 14, 1 << 20
COLUMNS = 3  # of a sample's values: the count, log q, and the times drawn
SAMPLE = 1  # a stream of random numbers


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
    """How draws are divided among tasks. It does not depend on the chunks or the workers, and each task has its own
    seed."""
    parts = max(
        min(4, math.ceil(draws / DRAW_BLOCK)), math.ceil(draws / narrowed(DRAWS_A_TASK, domain.words + COLUMNS))
    )
    return [draws / parts] * parts


def _drawn(proposal: Proposal, possible: Potentials, mean: float, seeds: Sequence[int], layout: Array) -> Cells:
    rng = generator(*seeds)
    total, pieces = int(rng.poisson(mean)), []
    for start in range(0, total + 1, DRAW_BLOCK):
        codes, log_q = proposal.draw(min(DRAW_BLOCK, total - start), rng)
        values = np.column_stack([log_q, np.ones(len(log_q))])
        pieces.append(Cells(keys.pack(codes, layout), values, layout).take(np.isfinite(possible(codes) + log_q)))
    return concatenate(*pieces)


def _with_draws(proposal: Proposal, log_draws: float, columns: int, occupied: Cells, drawn: Cells) -> Cells:
    values = np.zeros((len(occupied) + len(drawn), COLUMNS))
    values[: len(occupied), 0], values[len(occupied) :, 1:] = occupied.counts, drawn.values
    values[: len(occupied), 1] = join([proposal.log_density(block.codes()) for block in occupied.blocks()])
    cells = Cells(np.concatenate([occupied.keys, drawn.keys]), values, occupied.layout).distinct()
    # Joining equal cells added up their log q, once for each draw and once for being occupied.
    counts, log_q, times = cells.values.T
    rates = log_draws + log_q / (times + (counts > 0))
    return Cells(cells.keys, np.column_stack([counts, rates, times][:columns]), cells.layout)


def draw_sample(
    table: Table, proposal: Proposal, fixed: Sequence[Factor], ratio: float, kind: int, seeds: Sequence[int]
) -> Sample:
    """Draws in cells that `fixed` rules out are dropped. The rest are shuffled to meet the occupied cells."""
    draws, possible = ratio * table.occupied, Potentials.of(table.domain.shape, zeros_of(fixed))
    pieces = [
        tasks.submit(partial(_drawn, proposal, possible, mean, (*seeds, SAMPLE, k), table.domain.layout))
        for k, mean in enumerate(shares(draws, table.domain))
    ]
    finish = partial(_with_draws, proposal, math.log(draws), 3 if kind == cellwise.WEIGHTED else 2)
    chunks, size = unite(table.light, pieces, int(draws) + table.occupied, table.domain.words + COLUMNS, finish)
    if len(pieces) > MANY_PIECES:
        log.info("Drew %s empty cells", f"{size - table.occupied:,}")
    return Sample(Table(table.domain, tuple(chunks), size, table.total), kind)


def _listed(shape: tuple[int, ...], possible: Potentials, start: int, stop: int, layout: Array) -> Cells:
    codes, rest = np.empty((len(shape), stop - start), np.int32), np.arange(start, stop)
    for v in reversed(range(len(shape))):
        rest, codes[v] = np.divmod(rest, shape[v])
    return Cells.from_codes(codes, np.zeros(stop - start), layout).take(np.isfinite(possible(codes)))


def _with_listed(occupied: Cells, listed: Cells) -> Cells:
    return concatenate(Cells(occupied.keys, occupied.counts[:, None], occupied.layout), listed).distinct()


def _certain(prior: float, cells: Cells) -> Cells:
    return Cells(cells.keys, np.column_stack([cells.counts + prior, np.full(len(cells), np.inf)]), cells.layout)


def every_cell(table: Table, fixed: Sequence[Factor], flatten: float = 0.0) -> Sample:
    domain, step = table.domain, DRAWS_A_TASK // 4
    possible = Potentials.of(domain.shape, zeros_of(fixed))
    pieces = [
        tasks.submit(partial(_listed, domain.shape, possible, start, min(start + step, domain.cells), domain.layout))
        for start in range(0, domain.cells, step)
    ]
    chunks, size = unite(table.light, pieces, domain.cells, domain.words + COLUMNS, _with_listed)
    chunks = [tasks.submit(partial(_certain, flatten / size), chunk) for chunk in chunks]
    return Sample(Table(domain, tuple(chunks), size, table.total), cellwise.POISSON, even=False)
