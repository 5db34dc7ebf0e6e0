"""The normaliser and the margins of a fit that did not compute them: exactly if possible, else from fresh draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.cluster import tasks
from hugetab.fitting.problem import Problem
from hugetab.fitting.zeros import CHECK, DRAW_BLOCK, Proposal, shares
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate
from hugetab.models.factor import Factor, Sum
from hugetab.tables.margins import Stack, join
from hugetab.tables.sampling import generator

EXACT_CELLS = 1 << 24
FEWEST_DRAWS, MOST_DRAWS = 1e5, 2e7


@dataclass(frozen=True)
class Normaliser:
    log_total: float
    se: float  # of log_total; 0 if it is exact
    halves: Array  # two independent estimates of the generators' probabilities, flat
    effective_draws: float = math.inf


def is_exact(problem: Problem) -> bool:
    return problem.tree.cells <= EXACT_CELLS


def exactly(problem: Problem, factors: Sequence[Factor]) -> Normaliser:
    beliefs = calibrate(problem.tree, factors)
    margins = join([beliefs.margin(scope) for scope in problem.model.generators])
    return Normaliser(beliefs.log_total, 0.0, np.stack([margins, margins]))


def _weigh(proposal: Proposal, eta: Sum, stack: Stack, draws: int, seeds: Sequence[int]) -> tuple[float, Array, Array]:
    """A scale; and on it, Σ w and Σ w² of the importance weights, and the weighted margins of each half."""
    rng, total = generator(*seeds), (-np.inf, np.zeros(2), np.zeros((2, stack.size)))
    for start in range(0, draws, DRAW_BLOCK):
        codes, log_q = proposal.draw(min(DRAW_BLOCK, draws - start), rng)
        logs = eta(codes) - np.where(log_q > -np.inf, log_q, np.inf)
        top = max(logs.max(), -1e300)
        weights, margins, middle = np.exp(logs - top), np.zeros((2, stack.size)), len(logs) // 2
        for half, rows in zip(margins, (slice(middle), slice(middle, None)), strict=True):
            stack.scatter(np.ascontiguousarray(codes[:, rows]), weights[rows], half)
        total = _combine(total, (top, np.array([weights.sum(), (weights**2).sum()]), margins))
    return total


def _combine(*parts: tuple[float, Array, Array]) -> tuple[float, Array, Array]:
    top = max(scale for scale, _, _ in parts)
    sums = sum(moments * np.exp((scale - top) * np.array([1, 2])) for scale, moments, _ in parts)
    return top, np.asarray(sums), np.asarray(sum(margins * math.exp(scale - top) for scale, _, margins in parts))


def by_importance(problem: Problem, factors: Sequence[Factor], proposal: Proposal, seeds: Sequence[int]) -> Normaliser:
    wanted = np.clip(problem.options.zeros.ratio * problem.table.occupied, FEWEST_DRAWS, MOST_DRAWS)
    counts = [round(n) for n in shares(wanted, problem.table.domain)]
    eta, stack, draws = Sum(problem.shape, factors, counts[0]), problem.design.generators, sum(counts)
    jobs = (tasks.submit(partial(_weigh, proposal, eta, stack, n, (*seeds, CHECK, k))) for k, n in enumerate(counts))
    top, (first, second), margins = tasks.total(jobs, _combine)
    halves = margins / np.maximum(margins[:, : stack.offsets[1]].sum(axis=1, keepdims=True), 1e-300)
    se = math.sqrt(max(second / first**2 - 1 / draws, 0))
    return Normaliser(top + math.log(first / draws), se, halves, first**2 / second)


def doubts(normaliser: Normaliser) -> list[str]:
    if normaliser.effective_draws >= 200:
        return []
    return [
        f"The fresh draws that normalise this fit count for only {normaliser.effective_draws:.0f} independent ones, so "
        "loglik, the deviance, AIC, BIC and the intercept are unreliable, and so is loglik_se. Raise zeros.ratio."
    ]
