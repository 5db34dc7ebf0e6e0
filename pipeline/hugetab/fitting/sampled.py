"""The sampled engine: fit the occupied cells and some drawn empty ones, then check the fit on fresh draws."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from hugetab.fitting import likelihood, normaliser
from hugetab.fitting.curvature import Covariance, Curvature
from hugetab.fitting.exact import independence_start
from hugetab.fitting.facial import find_face
from hugetab.fitting.irwls import Sample, SampleLikelihood
from hugetab.fitting.newton import Optimum, maximise, penalise
from hugetab.fitting.problem import Problem, Solution, shifted
from hugetab.fitting.proposal import Adapted, adapt, chain_of_logits
from hugetab.fitting.survey import score_covariance
from hugetab.fitting.zeros import Proposal, Uniform, draw_sample
from hugetab.kernels import Array
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor, Sum
from hugetab.options import EngineOptions
from hugetab.tables.cells import Cells
from hugetab.tables.table import Table

log = logging.getLogger("hugetab")
REDRAWS = 2
TOLERANCE = 1e-8


def kind_of(table: Table, options: EngineOptions) -> int:
    if options.likelihood == "poisson":
        return likelihood.POISSON
    return likelihood.WEIGHTED if table.survey or table.averaged else likelihood.CONDITIONAL


def _log_ratio(eta: Sum, cells: Cells) -> Array:
    """Over the drawn cells: their number, and Σ (η − log a)."""
    empty = cells.take(cells.counts == 0)
    return np.array([len(empty), sum((eta(b.codes()) - b.values[:, 1]).sum() for b in empty.blocks())])


def level(objective: SampleLikelihood, beta: Array, draws: float) -> Array:
    """Set the intercept of a start that came from an adapted proposal, under which μ / a is about N / draws."""
    cells, excess = objective.sample.cells.reduce(partial(_log_ratio, objective.eta(beta)))
    beta = beta.copy()
    beta[0] += math.log(objective.sample.cells.total / draws) - excess / cells if cells else 0.0
    return beta


def solve_sample(
    problem: Problem, proposal: Proposal, zeros: Sequence[Factor], start: Sequence[Factor] | None, stage: int = 0
) -> tuple[SampleLikelihood, Optimum]:
    options, table = problem.options, problem.table
    seeds = [options.seed or 0, stage]
    sample = draw_sample(table, proposal, [*problem.fixed, *zeros], options.zeros.ratio, kind_of(table, options), seeds)
    objective = SampleLikelihood(sample, problem.design, problem.offsets)
    if start:
        beta = problem.design.beta(start)
        beta[0] += math.log(table.total)
        beta = level(objective, beta, options.zeros.ratio * table.occupied)
    else:
        beta = np.zeros(problem.design.size)
        beta[0] = math.log(table.total) - sum(math.log(len(used)) for used in problem.basis)
        if sample.cells.occupied > problem.table.domain.cells // 2:
            beta = independence_start(problem, problem.fixed)
    return objective, maximise(penalise(objective, problem.penalty), beta, tolerance=TOLERANCE)


@dataclass(frozen=True)
class _Checked:
    objective: SampleLikelihood
    proposal: Proposal
    found: Optimum
    curvature: Curvature
    normaliser: normaliser.Normaliser
    excess: float  # the deviance above that of the exact fit


def _attempt(
    problem: Problem, proposal: Proposal, checker: Adapted | None, zeros: list[Factor], start: Any, stage: int
) -> _Checked:
    objective, found = solve_sample(problem, proposal, zeros, start, stage)
    curvature = problem.curvature(objective.information(found.beta, rough=False))
    factors = problem.design.factors(found.beta) + problem.fixed + zeros
    if checker is None:
        check = normaliser.exactly(problem, factors)
    else:
        check = normaliser.by_importance(problem, factors, checker.chain, [problem.options.seed or 0, stage])
    # The whole table's score g would gain g' H⁻¹ g in deviance; two independent estimates of g keep that unbiased.
    scores = problem.design.totals(problem.margins) - problem.table.total * (check.halves @ problem.design.spread)
    if problem.penalty is not None:
        scores -= problem.penalty @ found.beta
    first, second = curvature.whiten(scores.T).T
    return _Checked(objective, proposal, found, curvature, check, max(float(first @ second), 0.0))


def sampled(problem: Problem, errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    options, seed = problem.options, problem.options.seed or 0
    problem.refuse_flatten("sampled")
    face = find_face(problem)
    zeros, uniform = problem.empty_margins + face.zeros, options.zeros.proposal == "uniform"
    exact_check = normaliser.is_exact(problem)
    adapted = None if uniform and exact_check else adapt(problem, seed)
    if uniform or adapted is None:
        best = _attempt(problem, Uniform(problem.basis), None if exact_check else adapted, zeros, None, 0)
    else:
        best = _attempt(problem, adapted.chain, None if exact_check else adapted, zeros, warm or adapted.start, 0)
        for stage in range(1, REDRAWS + 1):
            enough = max(0.5, 3 / options.zeros.ratio) * problem.parameters + 3
            if best.excess <= enough or options.likelihood == "poisson":
                break
            log.info("Sampling cost %.0f in deviance; drawing again from the fit", best.excess)
            adapted = chain_of_logits(best.objective.fitted(best.found.beta), problem.model, seed + stage)
            start = problem.design.factors(best.found.beta)
            again = _attempt(problem, adapted.chain, None if exact_check else adapted, zeros, start, stage)
            best = min(best, again, key=lambda attempt: attempt.excess)
    effects = shifted(problem.design.factors(best.found.beta), -best.normaliser.log_total)
    facts = {
        "loglik_se": None if exact_check else problem.table.total * best.normaliser.se,
        "sampled_zeros": best.objective.sample.cells.occupied - problem.table.occupied,
        "sampling_deviance": best.excess,
    }
    covariance = _covariance(problem, best) if errors else None
    warnings = _doubts(problem, best, effects) + normaliser.doubts(best.normaliser)
    converged, steps = best.found.converged, best.found.steps
    return Solution(
        effects,
        zeros,
        converged,
        steps,
        covariance,
        face.settled or None,
        face.rank,
        tuple(facts.items()),
        tuple(warnings),
    )


def _damped_rows(design: Design, eta: Sum, proposal: Proposal, log_draws: float, codes: Array) -> Any:
    odds = likelihood.odds_against_each(eta(codes), log_draws + proposal.log_density(codes))
    return scipy.sparse.diags_array(1 / (1 + odds)) @ design.rows(codes)


def _drawing_noise(design: Design, eta: Sum, cells: Cells) -> Array:
    upper = np.zeros((design.size, design.size))
    for block in cells.take(cells.values[:, 2] > 0).blocks():
        codes, log_a = block.codes(), block.values[:, 1].copy()
        log_mu, log_pi = eta(codes), likelihood.log_chances(log_a)
        scores = np.exp(log_mu - log_pi) / (1 + likelihood.odds_against_each(log_mu, log_a))
        design.add_gram(codes, scores**2 * -np.expm1(log_pi), upper)
    return upper


def _covariance(problem: Problem, best: _Checked) -> Covariance:
    table, design, sample = problem.table, problem.design, best.objective.sample
    if table.survey is None:
        return best.curvature.covariance
    if sample.kind == likelihood.POISSON:
        return best.curvature.sandwich(score_covariance(table, design.rows, design.size))
    eta, log_draws = best.objective.eta(best.found.beta), math.log(problem.options.zeros.ratio * table.occupied)
    meat = score_covariance(table, partial(_damped_rows, design, eta, best.proposal, log_draws), design.size)
    return best.curvature.sandwich(meat + symmetric(sample.cells.reduce(partial(_drawing_noise, design, eta))))


def _outweighed(eta: Sum, cells: Cells) -> float:
    """Σ n μ / (μ + π) for the cells that may not be drawn: the records for which π is not far above μ."""
    total = 0.0
    for block in cells.take(cells.counts > 0).blocks():
        odds = likelihood.odds_against_each(eta(block.codes()), block.values[:, 1].copy())
        total += float(block.counts @ (odds / (1 + odds)))
    return total


def published_condition(sample: Sample, eta: Sum, options: EngineOptions) -> list[str]:
    """`eta` gives the log expected counts."""
    if options.zeros.proposal != "uniform" and options.likelihood != "poisson":
        return []
    share = sample.cells.reduce(partial(_outweighed, eta)) / sample.cells.total
    if share < (0.05 if options.likelihood == "poisson" else 0.5):
        return []
    harm = "biased towards the proposal" if options.likelihood == "poisson" else "far noisier than they need be"
    return [
        "The method needs a cell's chance of being drawn to be far above its mean, and that fails for "
        f"about {share:.0%} "
        f"of the records, so the estimates are {harm}. Use zeros: {{proposal: adapted}} and likelihood: conditional."
    ]


def _doubts(problem: Problem, best: _Checked, effects: list[Factor]) -> list[str]:
    eta = Sum(problem.shape, shifted(effects, math.log(problem.table.total)) + problem.offsets)
    found = published_condition(best.objective.sample, eta, problem.options)
    if best.excess > problem.parameters + 3 * math.sqrt(2 * problem.parameters):
        found.append(
            f"The Monte Carlo error is large: checked afresh, the fit is about {best.excess:,.0f} in deviance short of "
            f"the maximum, more than its {problem.parameters:,} parameters. Use adapted zeros, a higher zeros.ratio, "
            "or engine: exact."
        )
    return found
