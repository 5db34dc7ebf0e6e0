"""Risk under a Poisson log-linear model, and whether the model suits that purpose (Skinner and Shlomo, 2008).

A cell has f records in the sample and F people in the population. With its sampling fraction π and its expected
population λ, the people who were not sampled are F − f ~ Poisson((1 − π) λ).
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.cluster import tasks
from hugetab.disclosure.fractions import Sampling
from hugetab.kernels import Array
from hugetab.models.factor import Factor
from hugetab.models.inference import DRAWS_A_CHAIN, GROUPS, Inference
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

DRAWS_A_RECORD, FEWEST_DRAWS, MOST_DRAWS = 100, 1e5, 4e6
BLOCK_CODES = 1 << 22


@dataclass(frozen=True)
class Rates:
    """λ under one model."""

    shape: tuple[int, ...]
    factors: list[Factor]
    log_total: float  # of the factors, over all cells
    sampling: Sampling

    @cached_property
    def _sum(self) -> Potentials:
        return Potentials.of(self.shape, self.factors)

    def __call__(self, codes: Array) -> Array:
        return self.sampling.population * np.exp(self._sum(codes) - self.log_total)

    def risks(self, codes: Array, records: Array, counts: Array) -> Array:
        """Two rows: P(F = 1 | f), and E(1 / F | f), the chance that a match on the key is the right person."""
        unsampled = (1 - self.sampling.own_fractions(codes, records, counts)) * self(codes)
        f = np.maximum(records, 1)
        return np.array([np.exp(-unsampled) * (records == 1), special.hyp1f1(1, f + 1, -unsampled) / f])


def bias_weights(rates: Array, fraction: Array) -> tuple[Array, Array]:
    """a and b of B = Σ a (f − μ) + b [(f − μ)² − f], with μ = πλ. Each has a row for τ1 and one for τ2."""
    unsampled, absent = (1 - fraction) * rates, np.exp(-fraction * rates)
    unique = np.exp(-unsampled)
    # P(F − f ≥ k) keeps its digits for tiny λ, where the paper's differences of exponentials lose them all.
    beyond = [special.gammainc(k, unsampled) / np.maximum(unsampled, 1e-300) for k in (2, 3)]
    a = absent * np.array([unsampled * unique, beyond[0]])
    b = absent * np.array([unsampled**2 * unique / 2, beyond[1]]) / np.maximum(fraction * rates, 1e-300)
    return a, b


class Assessment(NamedTuple):
    """Each has an entry for τ1 and one for τ2."""

    risks: Array
    spread: Array  # the variance of the true count about its expectation
    bias: Array  # B: above 0 the model underfits, and overstates the risk
    variance: Array  # of B, were the model right; that of the draws included

    @property
    def statistics(self) -> Array:
        return self.bias / np.sqrt(np.maximum(self.variance, 1e-300))


def _over_occupied(rates: Rates, cells: Cells) -> Array:
    """τ; a bound on the variance about it; and what B has from the records, beyond what empty cells would give."""
    sums = np.zeros((3, 2))
    for block in cells.blocks():
        codes, f = block.codes(), np.round(block.units)
        risks = rates.risks(codes[:, f == 1], f[f == 1], block.counts[f == 1])
        fraction = rates.sampling.fractions(codes)
        sums[:2] += risks.sum(axis=1), (risks * (1 - risks)).sum(axis=1)
        means = fraction * (cell_rates := rates(codes))
        a, b = bias_weights(cell_rates, fraction)
        sums[2] += a @ f + b @ (f * (f - 1 - 2 * means))
    return sums


def _over_draws(rates: Rates, inference: Inference, draws: int, seeds: tuple[int, int]) -> Array:
    """B and its variance for a table of empty cells. Σ h over all cells is the population times the mean of h / λ."""
    rng, sums, total = generator(*seeds), np.zeros((2, 2)), 0.0
    step = max(BLOCK_CODES // len(rates.shape), DRAWS_A_CHAIN)
    for first in range(0, draws, step):
        codes, log_weights = inference.draw(-(-min(step, draws - first) // inference.draws_a_chain), rng)
        weights, cell_rates = np.exp(np.minimum(log_weights - inference.log_total, 300.0)), rates(codes)
        fraction = rates.sampling.fractions(codes)
        (a, b), means = bias_weights(cell_rates, fraction), fraction * cell_rates
        sums += np.array([b * means - a, a**2 + 2 * b**2 * means]) @ (fraction * weights)
        total += weights.sum()
    return rates.sampling.population * sums / total


def assess(table: Table, rates: Rates, inference: Inference, seed: int) -> Assessment:
    """`inference` draws from the model, so that the empty cells need not be listed."""
    risks, spread, from_records = table.reduce(partial(_over_occupied, rates))
    draws = math.ceil(np.clip(DRAWS_A_RECORD * rates.sampling.records, FEWEST_DRAWS, MOST_DRAWS) / GROUPS)
    groups = np.array(tasks.run(partial(_over_draws, rates, inference, draws, (seed, k)) for k in range(GROUPS)))
    if_empty, variance = groups.mean(axis=0)
    return Assessment(risks, spread, from_records + if_empty, variance + groups[:, 0].var(axis=0, ddof=1) / GROUPS)
