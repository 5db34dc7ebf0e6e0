"""The observed information: the complete-data information less what the gaps hide (Louis, 1982)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.fitting.likelihoods.tabular import expected_rows, missing_information
from hugetab.fitting.solvers.em import EM
from hugetab.models.curvature import has_room, sandwiched
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures, has_moments, second_moments
from hugetab.models.standard_errors import Covariance

LEAST_SHARE = 1e-5  # of the complete information, below which a direction is not identified
SADDLE_SHARE = -1e-3  # and below which the likelihood surely curves upwards


@dataclass(frozen=True)
class Observed:
    covariance: Covariance
    unidentified: int
    saddle: bool


def observed_covariance(em: EM, effects: Sequence[Factor]) -> Observed | None:
    """The inverse of X' diag(μ) X − Σ n Cov(x | record) + ridge, x being a row of X (Schafer, appendix I, rearranged).

    Σ μ includes `flatten` and the nuggets. A survey gets a sandwich. None if the model is too large to have errors.
    """
    problem = em.problem
    if not has_room(problem.parameters) or not has_moments(problem.tree, problem.design):
        return None
    beliefs, features = calibrate(problem.tree, [*effects, *problem.fixed]), TreeFeatures(problem.tree, problem.design)
    evidence, complete = Evidence(beliefs, problem.table.domain), em.total * second_moments(beliefs, features)
    missing = problem.table.reduce(partial(missing_information, evidence, features), nbytes=complete.nbytes)
    assert missing is not None
    if problem.options.nuggets:
        domain, codes, units = em.nuggets
        missing += Evidence(beliefs, domain).covariance(codes, units, features)
    curvature = problem.curvature(complete)
    # The eigenvalues are the shares of the complete information that the data holds, direction by direction.
    shares, vectors = np.linalg.eigh(np.eye(curvature.rank) - curvature.whiten(curvature.whiten(missing).T))
    directions, known = curvature.unwhiten(vectors), shares > LEAST_SHARE
    matrix = (directions[:, known] / shares[known]) @ directions[:, known].T
    runaway = curvature.runaways(matrix)
    flat = np.hstack([directions[:, ~known], matrix[:, runaway]])
    mixture = np.random.default_rng(0).normal(size=(flat.shape[1], 2))  # see `Covariance.null`
    null = curvature.covariance.null + flat / np.abs(flat).max(axis=0) @ mixture
    covariance = Covariance(matrix, null, bool(len(runaway)))
    if problem.table.survey:
        meat = problem.meat(partial(expected_rows, evidence, features))
        covariance = sandwiched(covariance, meat, problem.options.has_proper_prior)
    return Observed(covariance, int(np.sum(~known)), bool(shares.min() < SADDLE_SHARE))
