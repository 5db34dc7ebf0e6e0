"""The observed information: the complete-data information less what the gaps hide (Louis, 1982)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hugetab.fitting.solvers.em import EM
from hugetab.kernels import Array
from hugetab.models.curvature import Covariance, has_room
from hugetab.models.factor import Factor
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import Evidence, TreeFeatures, has_moments, second_moments
from hugetab.surveys.variance import score_covariance
from hugetab.tables.cells import Cells

LEAST_SHARE = 1e-5  # of the complete information, below which a direction is not identified


@dataclass(frozen=True)
class Observed:
    covariance: Covariance
    unidentified: int
    saddle: bool


def _hidden(evidence: Evidence, features: TreeFeatures, cells: Cells) -> Array | None:
    return evidence.covariance(cells.codes(), cells.counts, features) if len(cells) else None


def _scores(evidence: Evidence, features: TreeFeatures, codes: Array) -> Array:
    return evidence.means(codes, features)[0]


def observed_information(em: EM, effects: Sequence[Factor]) -> Observed | None:
    """N E(f f') − Σ over records n Cov(f | record), f being a cell's row of the design (Schafer, appendix I).

    None if the model is too large to have standard errors.
    """
    problem = em.problem
    if not has_room(problem.parameters) or not has_moments(problem.tree, problem.design):
        return None
    beliefs, features = calibrate(problem.tree, [*effects, *problem.fixed]), TreeFeatures(problem.tree, problem.design)
    evidence, complete = Evidence(beliefs, problem.table.domain), em.total * second_moments(beliefs, features)
    hidden = problem.table.reduce(partial(_hidden, evidence, features))
    assert hidden is not None
    if problem.options.nuggets:
        domain, codes, units = em.nuggets
        hidden += Evidence(beliefs, domain).covariance(codes, units, features)
    curvature = problem.curvature(complete)
    # The eigenvalues are the shares of the complete information that the data holds, direction by direction.
    shares, vectors = np.linalg.eigh(np.eye(curvature.rank) - curvature.whiten(curvature.whiten(hidden).T))
    directions, known = curvature.unwhiten(vectors), shares > LEAST_SHARE
    matrix, rng = (directions[:, known] / shares[known]) @ directions[:, known].T, np.random.default_rng(0)
    runaway = curvature.runaways(matrix)
    flat = np.hstack([directions[:, ~known], matrix[:, runaway]])
    null = curvature.covariance.null + flat / np.abs(flat).max(axis=0) @ rng.normal(size=(flat.shape[1], 2))
    if problem.table.survey:
        meat = score_covariance(problem.table, partial(_scores, evidence, features), len(matrix))
        matrix = matrix @ problem.meat(meat) @ matrix
    return Observed(Covariance(matrix, null, bool(len(runaway))), int(np.sum(~known)), bool(shares.min() < -1e-3))
