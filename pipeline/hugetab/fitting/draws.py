"""Drawing from a fit: exactly along its junction tree or, if that is too large, by annealed Gibbs sampling."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from hugetab.cluster import tasks
from hugetab.fitting.result import Fitted
from hugetab.fitting.sampled import check
from hugetab.fitting.sampled.batches import GROUPS, SCOUT_STEPS, scout_starts
from hugetab.kernels import Array
from hugetab.models import annealing
from hugetab.models.annealing import Sampler, Tuned
from hugetab.models.beliefs import calibrate
from hugetab.models.junction import TREE_CELLS
from hugetab.tables.sampling import generator

FEWEST_CHAINS, ROWS_A_CHAIN, SWEEPS_A_ROW = 4096, 4, 4  # for rows that should look independent
NORMALISING_CHAINS = 256  # in each group
PILOT, NORMALISER = 1 << 40, 1 << 41  # streams of random numbers, apart from those that are numbered by a row


def is_tangled(fitted: Fitted) -> bool:
    return fitted.tree.cells > TREE_CELLS


def sampler_of(fitted: Fitted, seed: int) -> Tuned:
    """A fit that was stored without a reference is annealed from independence."""
    if not is_tangled(fitted):
        return annealing.exact(fitted.domain.shape, fitted.factors)
    reference = fitted.annealing.reference if fitted.annealing else scout_starts(fitted.one_way)[0]
    return annealing.tune(fitted.domain.shape, reference, fitted.factors, generator(seed, PILOT))


class Total(NamedTuple):
    """The sum of a fit's factors over all cells."""

    log: float
    se: float
    warnings: list[str]


def _log_mean_weight(sampler: Sampler, seeds: tuple[int, ...]) -> float:
    return float(logsumexp(sampler.start(NORMALISING_CHAINS, generator(*seeds))[1])) - math.log(NORMALISING_CHAINS)


def total_of(fitted: Fitted, seed: int) -> Total:
    """A tangled fit's own normaliser serves if it came by annealing. One from an earlier release may hide mass."""
    if not is_tangled(fitted):
        return Total(calibrate(fitted.tree, fitted.factors).log_total, 0.0, [])
    if fitted.annealing:
        return Total(math.log(fitted.total), fitted.annealing.se, check.doubts(fitted.annealing.se))
    sampler = replace(sampler_of(fitted, seed).sampler, steps=SCOUT_STEPS)
    logs = np.array(tasks.run(partial(_log_mean_weight, sampler, (seed, NORMALISER, k)) for k in range(GROUPS)))
    log_total = float(logsumexp(logs)) - math.log(GROUPS)
    se = float(np.std(np.exp(logs - log_total), ddof=1)) / math.sqrt(GROUPS)
    warnings = check.doubts(se)
    if (gap := log_total - math.log(fitted.total)) > 4 * se + 0.05:
        warnings.append(
            f"The fit's expected counts add up to exp({gap:.1f}) times its total, so it has run away and its own "
            "loglik is wrong. Fit the model again."
        )
    return Total(log_total, se, warnings)


def simulate(sampler: Sampler, rows: int, rng: np.random.Generator) -> Array:
    """Codes of unweighted rows. Annealed chains are first resampled by their weights, and then go their own ways."""
    if sampler.is_exact:
        return sampler.draw(rows, rng).codes
    count = max(rows // ROWS_A_CHAIN, FEWEST_CHAINS)
    chains, log_weights = sampler.start(count, rng)
    picked = np.searchsorted(np.cumsum(softmax(log_weights)), (rng.random() + np.arange(count)) / count)
    codes = sampler.wander(chains[np.minimum(picked, count - 1)], -(-rows // count), rng, sweeps=SWEEPS_A_ROW)
    return np.ascontiguousarray(codes[:, rng.permutation(codes.shape[1])[:rows]])


def gibbs_doubts(fitted: Fitted, drawn: list[Array], independent: float) -> list[str]:
    """Compare the one-way margins of the draws with those of the data, which a likelihood fit matches.

    `independent` is what the draws are worth at the least.
    """
    gaps = [
        np.abs(mine / mine.sum() - seen / seen.sum()).max() for mine, seen in zip(drawn, fitted.one_way, strict=True)
    ]
    worst, allowed = int(np.argmax(gaps)), 0.02 + 2 / math.sqrt(independent)
    warnings = ["The model is too tangled for exact draws, so these come from Gibbs sampling and are approximate."]
    # With gaps the answers given need not be typical, and a ridge is meant to move the margins.
    if gaps[worst] > allowed and fitted.domain.complete and not fitted.options.ridge:
        warnings.append(
            f"The draws miss the data's margin of {fitted.domain.names[worst]} by {gaps[worst]:.3f}: the chains mix "
            "poorly or the fit is rough. Do not rely on them; use a decomposable model."
        )
    return warnings
