"""Drawing from a fit: exactly along its junction tree or, if that is too large, by annealed Gibbs sampling."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from hugetab.cluster import tasks
from hugetab.fitting import notices
from hugetab.fitting.fitted import Fitted
from hugetab.kernels import Array
from hugetab.models.design import Features
from hugetab.models.drawing.completions import Completer
from hugetab.models.inference import GROUPS, ByChains, Inference
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures
from hugetab.models.junction.tree import TREE_CELLS, triangulate
from hugetab.notices import Notice
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.margins import Stack
from hugetab.tables.packing import Packing
from hugetab.tables.sampling import generator

NORMALISING_CHAINS, NORMALISING_STEPS = 256, 1000  # in each group
NORMALISER = 1 << 41  # a stream of random numbers, apart from those that are numbered by a row
DRAWS_A_BLOCK = 1 << 15


class Total(NamedTuple):
    """The sum of a fit's factors over all cells."""

    log: float
    se: float
    notices: list[Notice]


def _log_mean_weight(chains: ByChains, seeds: tuple[int, ...]) -> float:
    return float(logsumexp(chains.start(NORMALISING_CHAINS, generator(*seeds)).log_weights)) - math.log(
        NORMALISING_CHAINS
    )


def total_of(fitted: Fitted, seed: int) -> Total:
    """A tangled fit's own normaliser serves if it came by annealing. One from an earlier release may hide mass."""
    if not fitted.is_tangled:
        return Total(calibrate(fitted.tree, fitted.factors).log_total, 0.0, [])
    if fitted.annealing:
        return Total(math.log(fitted.total), fitted.annealing.se, notices.of_normaliser(fitted.annealing.se))
    chains = fitted.inference(seed)
    assert isinstance(chains, ByChains)
    chains = replace(chains, steps=NORMALISING_STEPS)
    logs = np.array(tasks.run(partial(_log_mean_weight, chains, (seed, NORMALISER, k)) for k in range(GROUPS)))
    log_total = float(logsumexp(logs)) - math.log(GROUPS)
    se = float(np.std(np.exp(logs - log_total), ddof=1)) / math.sqrt(GROUPS)
    doubts = notices.of_normaliser(se)
    if (gap := log_total - math.log(fitted.total)) > 4 * se + 0.05:
        doubts.append(notices.fit_ran_away(gap))
    return Total(log_total, se, doubts)


def _drawn_masses(inference: Inference, packing: Packing, draws: float, seeds: tuple[int, ...]) -> Array:
    rng, masses, step = generator(*seeds), np.zeros(packing.outer.size), DRAWS_A_BLOCK // inference.draws_a_chain
    chains = math.ceil(draws / inference.draws_a_chain)
    for first in range(0, chains, step):
        codes, log_weights = inference.draw(min(step, chains - first), rng)
        packing.outer.scatter(codes, np.exp(np.minimum(log_weights - inference.log_total, 300.0)), masses)
    return packing.gather(masses)


def fitted_margins(fitted: Fitted, stack: Stack, draws: float, seed: int) -> Array:
    """The fitted counts of any scopes, from about so many draws in all: a row for each independent group of them."""
    job = partial(_drawn_masses, fitted.inference(seed), Packing(stack, draws / GROUPS), draws / GROUPS)
    masses = np.array(tasks.run(partial(job, (seed, NORMALISER + 1, k)) for k in range(GROUPS)))
    return np.asarray(fitted.total * masses / masses[:, : stack.offsets[1]].sum(axis=1, keepdims=True))


def margin_gaps(fitted: Fitted, drawn: Sequence[Array]) -> list[float]:
    """For each variable, the most by which a level's share of the draws differs from its share of the data."""
    pairs = zip(drawn, fitted.one_way, strict=True)
    gaps = [float(np.abs(counts / counts.sum() - seen / seen.sum()).max()) for counts, seen in pairs]
    return [0.0 if v in fitted.model.unmatched else gap for v, gap in enumerate(gaps)]


def gibbs_doubts(fitted: Fitted, drawn: Sequence[Array], independent: float) -> list[Notice]:
    """Compare the one-way margins of the draws with those of the data, which a likelihood fit matches.

    `independent` is what the draws are worth at the least.
    """
    gaps = margin_gaps(fitted, drawn)
    worst, allowed = int(np.argmax(gaps)), 0.02 + 2 / math.sqrt(independent)
    doubts = [notices.gibbs_draws()]
    # With gaps the answers given need not be typical, and a ridge is meant to move the margins.
    if gaps[worst] > allowed and fitted.domain.complete and not fitted.options.ridge:
        doubts.append(notices.draws_miss_margin(fitted.domain.names[worst], gaps[worst]))
    return doubts


class Predicted(NamedTuple):
    probabilities: Array  # records x the cells of the scopes
    log_probability: Array  # of each record's answers
    is_drawn: Array


@dataclass(frozen=True)
class GivenAnswers:
    """A fit given what each record says: summed over its junction tree if it has one, and else over completions.

    Codes are variables x records, and may be any of `domain`'s. What the sums need is built where it is first used.
    """

    fitted: Fitted
    domain: Domain
    seed: int
    log_total: float = 0.0  # the fit's normaliser, which only probabilities from completions need
    scopes: Sequence[Scope] = ()  # whose cells are to be predicted
    inference: Inference | None = None  # if it has been tuned already

    @property
    def is_exact(self) -> bool:
        if self.fitted.is_tangled:
            return False
        return triangulate(self.domain.shape, [*self.fitted.tree.cliques, *self.scopes]).cells <= TREE_CELLS

    @cached_property
    def _sums(self) -> Evidence | Completer:
        if self.is_exact:
            return Evidence(self.fitted.beliefs("exact sums", extra=self.scopes), self.domain)
        return Completer(self.inference or self.fitted.inference(self.seed), self.domain)

    @cached_property
    def _cells(self) -> Features:
        return Features.of_cells(self.domain.shape, self.scopes)

    @cached_property
    def _cells_on_tree(self) -> TreeFeatures:
        assert isinstance(self._sums, Evidence)
        return TreeFeatures(self._sums.tree, self._cells)

    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A draw of each record's true codes, and a logarithm that is −∞ if the record is impossible."""
        return self._sums.complete(codes, rng)

    def log_probability(self, codes: Array, rng: np.random.Generator) -> Array:
        if isinstance(self._sums, Evidence):
            return self._sums.log_probability(codes)
        return self._sums.log_mass(codes, rng) - self.log_total

    def predict(self, codes: Array, rng: np.random.Generator) -> Predicted:
        if isinstance(self._sums, Evidence):
            probabilities, log_probability = self._sums.means(codes, self._cells_on_tree)
            return Predicted(probabilities, log_probability, np.zeros(codes.shape[1], bool))
        probabilities, log_mass, is_drawn = self._sums.means(codes, self._cells, rng)
        return Predicted(probabilities, log_mass - self.log_total, is_drawn)
