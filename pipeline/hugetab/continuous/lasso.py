"""The graphical lasso (Friedman, Hastie and Tibshirani, 2008), and the likelihood fit of the graph that it finds."""

import math
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array, kernel

TOLERANCE, MOST_SWEEPS = 1e-8, 500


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
        if np.abs(fitted - before).max() < TOLERANCE:
            return (precision + precision.T) / 2
    return None


@kernel
def _regress(covariance: Array, correlations: Array, penalty: float, v: int, slopes: Array) -> Array:
    """Column v's lasso on the others, by coordinate descent from `slopes`. Returns its covariances with them."""
    fitted = slopes @ covariance
    for _ in range(MOST_SWEEPS):
        largest = 0.0
        for u in range(len(slopes)):
            if u != v:
                partial = correlations[v, u] - fitted[u] + slopes[u]
                change = np.sign(partial) * max(abs(partial) - penalty, 0.0) - slopes[u]
                if change:
                    slopes[u] += change
                    for k in range(len(slopes)):
                        fitted[k] += change * covariance[u, k]
                    largest = max(largest, abs(change))
        if largest < TOLERANCE / 10:
            break
    return fitted


def _graphical_lasso(correlations: Array, penalty: float) -> Array:
    """The sweeps keep the covariance positive definite only if it starts within the penalty of the correlations.

    scikit-learn's does not at small penalties, and its start cannot be set.
    """
    size, identity = len(correlations), np.eye(len(correlations))
    if not penalty:
        return np.linalg.inv(correlations)
    shrinkage = penalty / np.abs(correlations - identity).max()
    covariance, slopes = (1 - shrinkage) * correlations + shrinkage * identity, np.zeros((size, size))
    for _ in range(MOST_SWEEPS):
        before = covariance.copy()
        for v in range(size):
            covariance[v] = covariance[:, v] = _regress(covariance, correlations, penalty, v, slopes[v])
            covariance[v, v] = 1.0
        if np.abs(covariance - before).max() < TOLERANCE:
            break
    precision = (identity - slopes) / (1 - (slopes * covariance).sum(axis=1, keepdims=True))
    return (precision + precision.T) / 2


def solve(correlations: Array, penalty: float) -> Point | None:
    """Minimise −log det Θ + tr(RΘ) + penalty × Σ off-diagonal |Θ|. None if R is too near to singular for that."""
    from scipy.sparse.csgraph import connected_components

    # Columns that no correlation above the penalty links are solved apart (Mazumder and Hastie, 2012).
    groups = connected_components(np.abs(correlations) > penalty, directed=False)[1]
    precision, converged = np.eye(len(groups)), True
    for group in np.flatnonzero(np.bincount(groups) > 1):
        block = np.ix_(groups == group, groups == group)
        try:
            precision[block] = _graphical_lasso(correlations[block], penalty)
            np.linalg.cholesky(precision[block])
            slack = np.linalg.inv(precision[block]) - correlations[block]
        except np.linalg.LinAlgError:
            return None
        converged &= bool(max(np.abs(slack).max() - penalty, np.abs(slack.diagonal()).max()) < 1e-3)
    return Point(penalty, precision + 0.0, converged, refit(correlations, precision != 0))
