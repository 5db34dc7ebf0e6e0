"""The recipes of Vinciotti and Wit: their conditional or Poisson likelihood, on one sample of empty cells."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.proposal import adapt
from hugetab.fitting.engines.sampled.stopping import allowed_excess, decrement
from hugetab.fitting.engines.sampled.trial import Setting, Trial, one_trial
from hugetab.fitting.likelihoods import cellwise
from hugetab.fitting.likelihoods.empty_cells import Proposal, Uniform, draw_sample
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.sample import Sample, SampleLikelihood
from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.newton import maximise
from hugetab.fitting.solvers.starts import starting_beta
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor, shifted, uniform
from hugetab.models.potentials import Potentials
from hugetab.models.standard_errors import Covariance
from hugetab.notices import Notice
from hugetab.tables.cells import Cells
from hugetab.tables.table import Table

TOLERANCE = 1e-8


def kind_of(table: Table, options: EngineOptions) -> int:
    if options.likelihood == "poisson":
        return cellwise.POISSON
    return cellwise.WEIGHTED if table.survey or table.averaged else cellwise.CONDITIONAL


def _log_ratio(eta: Potentials, cells: Cells) -> Array:
    """Over the drawn cells: their number, and Σ (η − log a)."""
    empty = cells.take(cells.counts == 0)
    return np.array([len(empty), sum((eta(b.codes()) - b.values[:, 1]).sum() for b in empty.blocks())])


def start_on_sample(problem: Problem, sample: Sample, near: Sequence[Factor] | None) -> Array:
    """`near` goes with an adapted proposal. Uniform zeros start from even counts, unless they cover most cells."""
    table = problem.table
    if not near:
        covers_most = sample.cells.occupied > table.domain.cells // 2
        return starting_beta(problem, None if covers_most else uniform(table.one_way))
    # Its normaliser is unknown, but under an adapted proposal μ / a is about N / draws.
    beta = starting_beta(problem, near)
    cells, log_ratios = sample.cells.reduce(partial(_log_ratio, problem.eta(beta)))
    if cells:
        beta[0] += math.log(table.total / (problem.options.zeros.fixed_ratio * table.occupied)) - log_ratios / cells
    return beta


def _ridge(problem: Problem, beta: Array) -> float:
    return 0.0 if problem.penalty is None else float(beta @ (problem.penalty @ beta)) / 2


def _start_loglik(setting: Setting, is_uniform: bool) -> float:
    """Less the ridge. Uniform zeros start from even counts, and adapted ones near the reference."""
    problem = setting.problem
    if is_uniform and not problem.offsets:
        return -problem.table.total * sum(math.log(len(used)) for used in problem.basis)
    beta = np.zeros(problem.design.size) if is_uniform else problem.design.beta(setting.reference.effects)
    return one_trial(setting, beta).loglik - _ridge(problem, beta)


def _has_run_away(trial: Trial, beta: Array, is_uniform: bool) -> bool:
    problem = trial.setting.problem
    slack = 3 * trial.loglik_se + allowed_excess(problem.options.zeros.fixed_ratio, problem.parameters) / 2
    is_shrunk = problem.options.likelihood == "poisson" and not is_uniform  # towards the proposal, by design
    return not trial.loglik - _ridge(problem, beta) + slack >= _start_loglik(trial.setting, is_uniform or is_shrunk)


def follow(setting: Setting, with_errors: bool, warm: Sequence[Factor] | None) -> Solution | None:
    """None if the fit ends worse than it began."""
    problem, options, table = setting.problem, setting.problem.options, setting.problem.table
    seed, ratio = options.seed or 0, options.zeros.fixed_ratio
    adapted = None if options.zeros.proposal == "uniform" else adapt(setting, seed)
    proposal: Proposal = adapted.chain if adapted else Uniform(problem.basis)
    sample = draw_sample(table, proposal, problem.fixed + setting.zeros, ratio, kind_of(table, options), [seed, 0])
    objective = SampleLikelihood(sample, problem.design, problem.offsets)
    start = start_on_sample(problem, sample, (warm or adapted.start) if adapted else None)
    optimum = maximise(penalise(objective, problem.penalty), start, tolerance=TOLERANCE, saved_as="recipe")
    trial = one_trial(setting, optimum.beta)
    if _has_run_away(trial, optimum.beta, adapted is None):
        return None

    unthinned = SampleLikelihood(replace(sample, even=False), problem.design, problem.offsets)
    curvature = problem.curvature(unthinned.information(optimum.beta))
    scores = problem.design.spread.T @ trial.residuals(trial.normaliser).T
    scores -= 0.0 if problem.penalty is None else (problem.penalty @ optimum.beta)[:, None]
    excess = decrement(scores, curvature.solve(scores)).excess
    # The Poisson likelihood is an approximation with a maximum of its own, so its bias is reported and is no failure.
    passed = sample.kind == cellwise.POISSON or excess <= allowed_excess(ratio, problem.parameters)
    eta = Potentials.of(problem.shape, shifted(trial.effects, math.log(table.total)) + problem.offsets)
    doubts = published_condition(sample, eta, options) + notices.of_monte_carlo_error(excess, problem.parameters)
    facts = {
        "loglik_se": trial.reported_se,
        "sampled_zeros": sample.cells.occupied - table.occupied,
        "sampling_deviance": excess,
    }
    return Solution(
        trial.effects,
        setting.zeros,
        optimum.converged and passed,
        optimum.steps,
        _covariance(problem, objective, proposal, optimum.beta, curvature) if with_errors else None,
        facts=tuple(facts.items()),
        notices=(*doubts, *notices.of_normaliser(trial.annealing.se if trial.annealing else 0.0)),
        annealing=trial.annealing,
    )


def _damped_rows(design: Design, eta: Potentials, proposal: Proposal, log_draws: float, codes: Array) -> SparseMatrix:
    odds = cellwise.odds_against_each(eta(codes), log_draws + proposal.log_density(codes))
    return scipy.sparse.diags_array(1 / (1 + odds)) @ design.rows(codes)


def _drawing_noise(design: Design, eta: Potentials, cells: Cells) -> Array:
    upper = np.zeros((design.size, design.size))
    for block in cells.take(cells.values[:, 2] > 0).blocks():
        codes, log_a = block.codes(), block.values[:, 1].copy()
        log_mu, log_pi = eta(codes), cellwise.log_chances(log_a)
        scores = np.exp(log_mu - log_pi) / (1 + cellwise.odds_against_each(log_mu, log_a))
        design.add_gram(codes, scores**2 * -np.expm1(log_pi), upper)
    return upper


def _covariance(
    problem: Problem, objective: SampleLikelihood, proposal: Proposal, beta: Array, curvature: Curvature
) -> Covariance:
    table, design, sample = problem.table, problem.design, objective.sample
    if table.survey is None:
        return curvature.covariance
    if sample.kind == cellwise.POISSON:
        return curvature.sandwich(problem.meat(design.rows))
    eta, log_draws = objective.eta(beta), math.log(problem.options.zeros.fixed_ratio * table.occupied)
    meat = problem.meat(partial(_damped_rows, design, eta, proposal, log_draws))
    return curvature.sandwich(meat.plus(symmetric(sample.cells.reduce(partial(_drawing_noise, design, eta)))))


def _outweighed(eta: Potentials, cells: Cells) -> float:
    """Σ n μ / (μ + π) for the cells that may not be drawn: the records for which π is not far above μ."""
    total = 0.0
    for block in cells.take(cells.counts > 0).blocks():
        odds = cellwise.odds_against_each(eta(block.codes()), block.values[:, 1].copy())
        total += float(block.counts @ (odds / (1 + odds)))
    return total


def published_condition(sample: Sample, eta: Potentials, options: EngineOptions) -> list[Notice]:
    """`eta` gives the log expected counts."""
    if options.zeros.proposal != "uniform" and options.likelihood != "poisson":
        return []
    share = sample.cells.reduce(partial(_outweighed, eta)) / sample.cells.total
    if share < (0.05 if options.likelihood == "poisson" else 0.5):
        return []
    return [notices.recipe_condition_fails(share, options.likelihood == "poisson")]
