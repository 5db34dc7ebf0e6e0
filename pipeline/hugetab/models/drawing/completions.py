"""What a model with no junction tree says of records with missing or coarse values.

A record that allows few cells has them listed, which is exact. Any other gets chains of its own, annealed from the
reference with its answers held fixed.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.kernels import Array
from hugetab.models.conditionals import FREE, KNOWN, Answers
from hugetab.models.design import Features
from hugetab.models.factor import log, ratio
from hugetab.models.inference import DRAWS_A_CHAIN, ByTree, Draws, Inference
from hugetab.models.junction.evidence import Evidence
from hugetab.models.potentials import Potentials
from hugetab.models.tiling import IMPOSSIBLE
from hugetab.tables.domain import Domain

BLOCK_CELLS = 1 << 16
CHAINS_FOR_A_MASS, CHAINS_FOR_A_DRAW, CHAINS_FOR_A_MEAN = 6, 16, 32  # for each record
AMPLE_RECORDS, MOST_MULTIPLE = 2048, 128  # fewer records share the chains that these would have had
LISTED_A_CHAIN = 32  # cells that can be listed in the time of one chain


class Completions(NamedTuple):
    """Cells that stand for each record, those of one record side by side."""

    records: Array  # of each cell
    codes: Array  # variables x cells
    shares: Array  # they sum to 1 within a record, or to 0 if it is impossible
    is_drawn: Array  # for each record
    log_mass: Array  # for each record, log Σ exp(η) over the cells that it allows
    variance: Array  # of log_mass

    def means(self, features: Features) -> Array:
        return expected_features(features, self.records, self.codes, self.shares)


def expected_features(features: Features, records: Array, codes: Array, shares: Array) -> Array:
    """E(features | record), records x features."""
    averaging = scipy.sparse.csr_array((shares, (records, np.arange(len(records)))))
    return np.asarray((averaging @ features.rows(codes)).toarray())


def _ranks(sizes: Array) -> Array:
    """0, 1, … within each of some runs."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


class Completer:
    """Codes are variables x records, and may be any of the domain's, coarse ones included."""

    def __init__(self, inference: Inference, domain: Domain) -> None:
        self.inference, self.reference = inference, Evidence(inference.reference.beliefs, domain)
        meanings = list(chain(*(variable.meanings for variable in domain.variables)))
        self.first_answers = np.cumsum([0, *domain.widths[:-1]], dtype=np.int32)[:, None]
        self.choices = np.array([len(levels) for levels in meanings])
        self.first_levels, self.levels = np.cumsum(self.choices) - self.choices, np.array(list(chain(*meanings)))
        is_free = self.choices == np.repeat(domain.shape, domain.widths)
        is_coarse = (self.choices > 1) & ~is_free
        self.rows = np.where(is_coarse, np.cumsum(is_coarse) - 1, np.where(is_free, FREE, KNOWN)).astype(np.int32)
        self.allowed = np.zeros((is_coarse.sum(), max(domain.shape)), bool)
        for row, answer in enumerate(np.flatnonzero(is_coarse)):
            self.allowed[row, list(meanings[answer])] = True

    @cached_property
    def _eta(self) -> Potentials:
        return Potentials.of(self.inference.shape, self.inference.factors, BLOCK_CELLS)

    def cells_allowed(self, codes: Array) -> Array:
        return np.exp(np.minimum(np.log(self.choices)[codes + self.first_answers].sum(axis=0), 100.0)).round()

    def _listed(self, codes: Array, sizes: Array) -> tuple[Array, Array]:
        cells, rest = np.empty((len(codes), sizes.sum()), np.int32), _ranks(sizes)
        for v, told in enumerate(codes + self.first_answers):
            answers = np.repeat(told, sizes)
            rest, choice = np.divmod(rest, self.choices[answers])
            cells[v] = self.levels[self.first_levels[answers] + choice]
        return cells, self._eta(cells)

    def started(self, told: Array, rng: np.random.Generator) -> Draws:
        """A draw from the reference for each record, weighted to the reference's mass in the cells that it allows."""
        starts, log_chances = self.reference.complete(told, rng)
        # A record that even the reference rules out comes back with its coarse codes, and has the weight 0.
        return Draws(np.where(np.isfinite(log_chances), starts, 0), self.inference.reference.log_total + log_chances)

    def annealed(self, told: Array, starts: Draws, draws: int, rng: np.random.Generator) -> Draws:
        """`draws` cells from each of those chains, side by side, whose weights sum to the target's mass."""
        inference, (cells, log_weights) = self.inference, starts
        if isinstance(inference, ByTree):
            return starts
        answers = Answers(np.ascontiguousarray(self.rows[told + self.first_answers]), self.allowed)
        cells = np.array(cells, order="C")
        log_weights = log_weights + inference.anneal(cells, rng, answers) - np.log(draws)
        visited = inference.wander(cells, draws, rng, answers).reshape(len(told), draws, -1)
        return Draws(
            np.ascontiguousarray(visited.transpose(0, 2, 1)).reshape(len(told), -1), np.repeat(log_weights, draws)
        )

    def drawn(self, codes: Array, chains: Array, draws: int, rng: np.random.Generator) -> Draws:
        """`draws` cells from each of each record's chains, side by side, and log weights that sum to its mass."""
        chains = chains * draws if self.inference.is_exact else chains
        told = np.repeat(codes, chains, axis=1)
        starts, log_weights = self.started(told, rng)
        return self.annealed(told, Draws(starts, log_weights - np.log(np.repeat(chains, chains))), draws, rng)

    def _block(self, codes: Array, sizes: Array, is_drawn: Array, draws: int, rng: np.random.Generator) -> Completions:
        records, chains = np.repeat(np.arange(len(sizes)), sizes), sizes // draws
        cells, log_weights = np.empty((len(codes), len(records)), np.int32), np.empty(len(records))
        drawn = is_drawn[records]
        cells[:, ~drawn], log_weights[~drawn] = self._listed(codes[:, ~is_drawn], sizes[~is_drawn])
        if is_drawn.any():
            cells[:, drawn], log_weights[drawn] = self.drawn(codes[:, is_drawn], chains[is_drawn], draws, rng)
        firsts = np.cumsum(sizes) - sizes
        tops = np.maximum(np.maximum.reduceat(log_weights, firsts), IMPOSSIBLE)
        weights = np.exp(log_weights - tops[records])
        totals = np.add.reduceat(weights, firsts)
        shares = ratio(weights, totals[records])
        spread = np.maximum(draws * np.add.reduceat(shares**2, firsts) * chains - 1, 0)
        variance = np.where(is_drawn, spread / np.maximum(chains - 1, 1), 0.0)
        # The log of an unbiased mean is low by about half its variance.
        return Completions(records, cells, shares, is_drawn, tops + log(totals) + variance / 2, variance)

    def blocks(
        self, codes: Array, chains: Array, most_listed: Array, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Completions]]:
        """The completions of one run of records after another."""
        allowed = self.cells_allowed(codes)
        is_drawn = allowed > most_listed
        sizes = np.where(is_drawn, chains * draws, allowed).astype(np.int64)
        bounds = np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // BLOCK_CELLS, prepend=-1, append=-1))
        for run in map(slice, bounds[:-1], bounds[1:]):
            yield run, self._block(codes[:, run], sizes[run], is_drawn[run], draws, rng)

    def _distinct_blocks(
        self, codes: Array, fewest: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Iterator[Completions]]:
        """Each record's number among the distinct ones, and their completions. Few of them get more chains each."""
        distinct, numbers = np.unique(codes, axis=1, return_inverse=True)
        most_listed = LISTED_A_CHAIN * fewest
        open_records = int(np.sum(self.cells_allowed(distinct) > most_listed))
        chains = fewest * np.clip(AMPLE_RECORDS // max(open_records, 1), 1, MOST_MULTIPLE)
        blocks = self.blocks(distinct, np.array(chains), np.array(most_listed), draws, rng)
        return numbers.ravel(), (block for _, block in blocks)

    def log_mass(self, codes: Array, rng: np.random.Generator) -> Array:
        """Precise enough to be averaged over the records."""
        numbers, blocks = self._distinct_blocks(codes, CHAINS_FOR_A_MASS, 1, rng)
        return np.concatenate([np.zeros(0), *(block.log_mass for block in blocks)])[numbers]

    def means(self, codes: Array, features: Features, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """E(features | record), records x features; each record's log mass; and whether those rest on draws."""
        numbers, blocks = self._distinct_blocks(codes, CHAINS_FOR_A_MEAN, DRAWS_A_CHAIN, rng)
        parts = [(np.zeros((0, features.size)), np.zeros(0), np.zeros(0, bool))]
        parts += [(block.means(features), block.log_mass, block.is_drawn) for block in blocks]
        means, log_mass, is_drawn = (np.concatenate(column)[numbers] for column in zip(*parts, strict=True))
        return means, log_mass, is_drawn

    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A draw of each record's true codes, picked among its completions by their shares; and its log mass."""
        filled, log_mass, chains = np.empty(codes.shape, np.int32), np.empty(codes.shape[1]), CHAINS_FOR_A_DRAW
        for run, block in self.blocks(codes, np.array(chains), np.array(LISTED_A_CHAIN * chains), 1, rng):
            order = np.lexsort([log(block.shares) + rng.gumbel(size=len(block.shares)), block.records])
            filled[:, run] = block.codes[:, order[np.cumsum(np.bincount(block.records)) - 1]]
            log_mass[run] = block.log_mass
        return filled, log_mass
