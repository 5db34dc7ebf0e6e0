"""The covariance of a sampled fit's coefficients, and which of them exist."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.fitting.engines.sampled.rounds import Verdict
from hugetab.fitting.likelihoods.objective import Penalised
from hugetab.fitting.likelihoods.sample import Sample, SampleLikelihood
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Covariance, Curvature
from hugetab.models.design import Design, symmetric, total_gram
from hugetab.models.factor import Sum
from hugetab.tables.cells import Cells
from hugetab.tables.margins import join

SLIGHT_RIDGE = 1e-6  # on the distances, so that they have a maximum; a cell that recedes then ends near exp(−11)
RECEDED = -7.0


@dataclass(frozen=True)
class _Along:
    """A likelihood as a function of the distances gone from zero in some directions."""

    likelihood: SampleLikelihood
    directions: SparseMatrix  # sparse columns
    information_cost = 1.0  # the curvature changes too fast for an old one to serve

    def evaluate(self, distances: Array) -> tuple[float, Array]:
        value, gradient = self.likelihood.evaluate(self.directions @ distances)
        return value, self.directions.T @ gradient

    def restrict(self, upper: Array) -> Array:
        return np.asarray(self.directions.T @ (self.directions.T @ symmetric(upper)).T)

    def information(self, distances: Array) -> Array:
        return self.restrict(self.likelihood.information(self.directions @ distances))


def _where(eta: Sum, condition: Callable[[Array], Array], cells: Cells) -> Cells:
    """The cells whose η meets the condition, as empty ones that stand for themselves."""
    chosen = cells.take(condition(join([eta(block.codes()) for block in cells.blocks()])))
    return replace(chosen, values=np.zeros((len(chosen), 2)))


def _is_moved(eta: Array) -> Array:
    return np.abs(eta) > 1e-9


def _has_stayed(eta: Array) -> Array:
    return eta > RECEDED


def receding(sample: Sample, design: Design, directions: SparseMatrix) -> Array:
    """Random combinations of those of the directions along which the estimate is infinite.

    The directions leave every occupied cell unchanged. One is infinite if it lowers some empty cells and raises none
    (Fienberg and Rinaldo, 2012). Minimising Σ exp(η) over the sampled cells sends just those cells towards zero, and
    what the others leave undetermined is then wanted.
    """
    rng, count = np.random.default_rng(0), directions.shape[1]
    any_direction = Sum(design.shape, design.factors(directions @ rng.normal(size=count)))
    moved = sample.cells.map(partial(_where, any_direction, _is_moved))
    objective = _Along(SampleLikelihood(replace(sample, cells=moved), design), directions)
    ridge = SLIGHT_RIDGE * scipy.sparse.eye_array(count)
    distances = maximise(Penalised(objective, ridge), np.zeros(count), tolerance=1e-4).beta
    stayed = moved.map(partial(_where, Sum(design.shape, design.factors(directions @ distances)), _has_stayed))
    # Rounding must not pass for information in a direction that moves none of these cells.
    gram = objective.restrict(total_gram(stayed, design.gram))
    gram[np.abs(gram) < 1e-6] = 0.0
    held = Curvature(gram, 1e-9)
    return directions @ held.null(rng.normal(size=(len(held.aliased), 2)))


def covariance(verdict: Verdict, open_directions: SparseMatrix) -> Covariance:
    """The inverse information, or a survey's sandwich round it, and the variance that the draws add."""
    trial, information = verdict.trial, verdict.information
    assert information is not None
    problem = trial.setting.problem
    curvature = Curvature(information.matrix, is_proper=problem.options.has_proper_prior)
    usual = inverse = curvature.covariance
    if problem.table.survey:
        usual = curvature.sandwich(problem.meat(trial.setting.score_rows(trial)))
    matrix = usual.matrix + verdict.shortfall.excess / curvature.rank * inverse.matrix
    null = inverse.null if information.unresolved is None else inverse.null + information.unresolved
    if open_directions is not None:
        null = null + receding(verdict.likelihood.sample, problem.design, open_directions)
    return replace(usual, matrix=matrix, null=null)
