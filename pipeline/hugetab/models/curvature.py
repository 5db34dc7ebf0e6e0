"""An information matrix, factorised so that aliased parameters are found rather than fatal."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.linalg import eigh, lapack, solve_triangular

from hugetab import sizes
from hugetab.cluster import threads
from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix, kernel
from hugetab.models.standard_errors import RUNAWAY_VARIANCE, Covariance
from hugetab.wording import brief

MOST_PARAMETERS = 10_000
PRIOR_ONLY_VARIANCE = 100  # of a direction of which the data says next to nothing; one record gives about 1


def has_room(parameters: int) -> bool:
    """The limit is the same on every machine, so that none gives another answer."""
    return parameters <= MOST_PARAMETERS


def matrix_bytes(parameters: int) -> int:
    return 8 * parameters**2 if has_room(parameters) else 0


def require_room(parameters: int, task: str) -> None:
    if not has_room(parameters):
        raise InputError(
            f"{task} needs an information matrix of {brief(parameters)} parameters, and the limit is "
            f"{MOST_PARAMETERS:,}. Fit a smaller model, merge levels with `collapse`, "
            "or use a decomposable model, which needs no such matrix."
        )


def _threads_for(size: int) -> AbstractContextManager[None]:
    return threads.blas_threads(sizes.cores()) if size > 2000 else nullcontext()


class Meat(NamedTuple):
    """The covariance of a score over repeated samples, and the same two further parts as a `Covariance` has."""

    matrix: Array
    with_total: Array
    total: float

    def plus(self, matrix: SparseMatrix | Array | None) -> "Meat":
        return self if matrix is None else self._replace(matrix=np.asarray(self.matrix + matrix))


def sandwiched(bread: Covariance, meat: Meat, is_proper: bool) -> Covariance:
    """B M B. What rests on a slight prior alone would not vary from sample to sample, so it keeps B's variance."""
    matrix = bread.matrix @ meat.matrix @ bread.matrix
    if is_proper and bread.matrix.diagonal().max() > RUNAWAY_VARIANCE:
        variances, directions = eigh(bread.matrix, subset_by_value=(PRIOR_ONLY_VARIANCE, np.inf))
        lacking = np.maximum(variances - (directions * (matrix @ directions)).sum(axis=0), 0)
        matrix += directions * lacking @ directions.T
    return replace(bread, matrix=matrix, with_total=bread.matrix @ meat.with_total, total=meat.total)


@kernel
def _unpivot(upper: Array, kept: Array, scale: Array, matrix: Array) -> None:
    """Put a scaled and pivoted triangle back into a whole matrix, with no copy of either."""
    for a, row in enumerate(kept):
        for b in range(a, len(kept)):
            matrix[row, kept[b]] = matrix[kept[b], row] = upper[a, b] * scale[row] * scale[kept[b]]


class Curvature:
    """A pivoted Cholesky factor of the matrix scaled to a unit diagonal. Only its upper triangle is read.

    A huge variance is the sign of an estimate on its way to infinity, unless a prior rules that out: `is_proper`.
    """

    def __init__(self, information: Array, tolerance: float = 1e-11, is_proper: bool = False) -> None:
        self.is_proper = is_proper
        self.diagonal = np.maximum(information.diagonal(), 0)
        present = self.diagonal > 1e-30 * self.diagonal.max(initial=0)
        self.scale = np.divide(1, np.sqrt(self.diagonal), out=np.zeros(len(present)), where=present)
        scaled = information * self.scale
        scaled *= self.scale[:, None]
        with _threads_for(len(scaled)):
            factor, pivots, rank, _ = lapack.dpstrf(scaled.T, tol=tolerance, lower=1, overwrite_a=1)
        self.rank = int(rank) if present.any() else 0
        self.kept, self.aliased = pivots[: self.rank] - 1, pivots[self.rank :] - 1
        self._lower = np.asfortranarray(factor[: self.rank, : self.rank])
        self._below = factor[self.rank :, : self.rank].copy()

    def whiten(self, right: Array) -> Array:
        """R⁻ᵀ right, where R'R is the information."""
        scaled = (right[self.kept].T * self.scale[self.kept]).T
        return solve_triangular(self._lower, scaled, lower=True, check_finite=False)

    def unwhiten(self, white: Array) -> Array:
        """R⁻¹ white, with 0 for the aliased parameters."""
        solution = np.zeros((len(self.scale), *white.shape[1:]))
        solved = solve_triangular(self._lower, white, lower=True, trans=1, check_finite=False)
        solution[self.kept] = (solved.T * self.scale[self.kept]).T
        return solution

    def solve(self, right: Array) -> Array:
        return self.unwhiten(self.whiten(right))

    def null(self, mixture: SparseMatrix | Array) -> Array:
        """Combinations of a basis of the null space, which has a direction for each aliased parameter."""
        loadings = (scipy.sparse.diags_array(np.sqrt(self.diagonal[self.aliased])) @ mixture).T @ self._below
        directions = -self.unwhiten(loadings.T)
        directions[self.aliased] = mixture if isinstance(mixture, np.ndarray) else mixture.toarray()
        return directions

    def null_basis(self, wanted: Array | slice = slice(None)) -> Array:
        """The directions of some of the aliased parameters."""
        return self.null(scipy.sparse.eye_array(len(self.aliased), format="csc")[:, wanted])

    def along_null(self, gradient: Array) -> Array:
        """Its slope in each of those directions."""
        explained = np.sqrt(self.diagonal[self.aliased]) * (self._below @ self.whiten(gradient))
        return np.asarray(gradient[self.aliased] - explained)

    @cached_property
    def covariance(self) -> Covariance:
        with _threads_for(self.rank):
            inverse = lapack.dpotri(self._lower, lower=1)[0]
        matrix = np.zeros((len(self.scale), len(self.scale)))
        _unpivot(inverse.T, self.kept, self.scale, matrix)
        rng, runaway = np.random.default_rng(0), self.runaways(matrix)
        null = self.null(rng.normal(size=(len(self.aliased), 2)))
        null += matrix[:, runaway] / matrix.diagonal()[runaway] @ rng.normal(size=(len(runaway), 2))
        return Covariance(matrix, null, bool(len(runaway)))

    def runaways(self, covariance: Array) -> Array:
        """The parameters that are on their way to infinity."""
        return np.flatnonzero(covariance.diagonal() > (np.inf if self.is_proper else RUNAWAY_VARIANCE))

    def sandwich(self, meat: Meat) -> Covariance:
        bread = self.covariance
        with _threads_for(self.rank):
            return sandwiched(bread, meat, self.is_proper)
