"""The pseudo-likelihood engine, which needs a normaliser only to report the likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hugetab.fitting import notices
from hugetab.fitting.engines.sampled.trial import Setting, one_trial
from hugetab.fitting.inference.facial import find_face
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.pseudo import PseudoLikelihood
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.newton import maximise
from hugetab.fitting.solvers.starts import starting_beta
from hugetab.models.factor import Factor


def pseudo(problem: Problem, errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    problem.refuse_flatten("pseudo")
    design, face = problem.design, find_face(problem)
    zeros = problem.empty_margins + face.zeros
    likelihood = PseudoLikelihood(problem.table, design, problem.fixed + zeros)
    objective = penalise(likelihood, problem.penalty)
    start = starting_beta(problem, warm)
    optimum = maximise(objective, start, tolerance=1e-8, saved_as="newton")
    trial, covariance = one_trial(Setting(problem, zeros), optimum.beta), None
    if errors:
        # Each conditional repeats the others' information, so the Hessian alone would understate the errors.
        meat = problem.meat(likelihood.score_rows(optimum.beta))
        covariance = problem.curvature(likelihood.information(optimum.beta)).sandwich(meat)
        covariance = replace(covariance, null=covariance.null * (np.arange(design.size) > 0)[:, None])
    facts = (("loglik_se", trial.reported_se), ("pseudo_loglik", optimum.value))
    return Solution(
        trial.effects,
        zeros,
        optimum.converged,
        optimum.steps,
        covariance,
        face.settled or None,
        face.rank,
        facts,
        tuple(notices.of_normaliser(trial.annealing.se if trial.annealing else 0.0)),
        trial.annealing,
    )
