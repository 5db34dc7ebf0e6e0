"""IRWLS on every cell, for a table that can be shared among the workers."""

from hugetab.fitting.engines.exact import inference, log_probabilities
from hugetab.fitting.inference.facial import find_face
from hugetab.fitting.likelihoods.empty_cells import every_cell
from hugetab.fitting.likelihoods.objective import penalise
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.solvers.newton import maximise
from hugetab.fitting.solvers.starts import starting_beta


def irwls(problem: Problem, errors: bool) -> Solution:
    face = find_face(problem)
    zeros = problem.empty_margins + face.zeros
    sample = every_cell(problem.table, problem.fixed + zeros, problem.options.flatten)
    objective = SampleLikelihood(sample, problem.design, problem.offsets)
    start = starting_beta(problem)
    optimum = maximise(penalise(objective, problem.penalty), start, saved_as="newton")
    effects = log_probabilities(problem, optimum)
    covariance, rank = inference(problem, objective.information(optimum.beta, rough=False)) if errors else (None, None)
    return Solution(
        effects, zeros, optimum.converged, optimum.steps, covariance, face.settled or None, face.rank or rank
    )
