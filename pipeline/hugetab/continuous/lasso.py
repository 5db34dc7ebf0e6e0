"""The graphical lasso (Friedman, Hastie and Tibshirani, 2008), and the likelihood fit of the graph that it finds."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array

DUAL_GAP, MOST_SWEEPS = 1e-7, 500
REFIT_TOLERANCE = 1e-8


class Point(NamedTuple):
    penalty: float
    precision: Array
    converged: bool
    refitted: Array | None  # the likelihood's precision under the same zeros, if it has a maximum

    @property
    def edges(self) -> int:
        return int(np.count_nonzero(np.triu(self.precision, 1)))

    def bic(self, correlations: Array, size: float) -> float:
        """Of the refitted graph, less that of independence. The lasso's own likelihood would favour small penalties."""
        if self.refitted is None:
            return math.nan
        misfit = np.sum(correlations * self.refitted) - np.linalg.slogdet(self.refitted)[1] - len(correlations)
        return float(size * misfit + self.edges * math.log(size))


def refit(correlations: Array, graph: Array) -> Array | None:
    """By regressions on each column's neighbours (Hastie, Tibshirani and Friedman, 2009, algorithm 17.1)."""
    fitted, precision = correlations.copy(), np.eye(len(graph))
    for _ in range(MOST_SWEEPS):
        before = fitted.copy()
        for v, near in enumerate(map(np.flatnonzero, graph & ~np.eye(len(graph), dtype=bool))):
            try:
                slopes = np.linalg.solve(fitted[np.ix_(near, near)], correlations[near, v])
            except np.linalg.LinAlgError:
                return None
            if (left := 1 - slopes @ correlations[near, v]) < 1e-12:
                return None
            fitted[v] = fitted[:, v] = slopes @ fitted[near]
            fitted[v, v], precision[v, v], precision[v, near] = 1.0, 1 / left, -slopes / left
        if np.abs(fitted - before).max() < REFIT_TOLERANCE:
            return (precision + precision.T) / 2
    return None


def solve(correlations: Array, penalty: float) -> Point | None:
    """Minimise −log det Θ + tr(RΘ) + penalty × Σ off-diagonal |Θ|. None if R is too near to singular for that."""
    from scipy.sparse.csgraph import connected_components
    from sklearn.covariance import graphical_lasso

    # Columns that no correlation above the penalty links are solved apart (Mazumder and Hastie, 2012).
    groups = connected_components(np.abs(correlations) > penalty, directed=False)[1]
    precision, converged = np.eye(len(groups)), True
    for group in np.flatnonzero(np.bincount(groups) > 1):
        block = np.ix_(groups == group, groups == group)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # whether it converged is judged from the result
                precision[block] = graphical_lasso(
                    correlations[block], penalty, tol=DUAL_GAP, enet_tol=1e-10, max_iter=MOST_SWEEPS
                )[1]
            slack = np.linalg.inv(precision[block]) - correlations[block]
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        converged &= bool(max(np.abs(slack).max() - penalty, np.abs(slack.diagonal()).max()) < 1e-3)
    return Point(penalty, precision + 0.0, converged, refit(correlations, precision != 0))
