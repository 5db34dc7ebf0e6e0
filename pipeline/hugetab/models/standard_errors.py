"""What a fit knows of its own errors: a covariance, or random draws of the errors if that would be too large.

Each has some directions in which the estimate may err, and any variance follows from a gradient along them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from hugetab.kernels import Array, SparseMatrix
from hugetab.models.coding import Coding
from hugetab.models.design import Design
from hugetab.models.factor import factors_of
from hugetab.tables.margins import Stack

if TYPE_CHECKING:
    from hugetab.models.structured_coding import StructuredCoding

RUNAWAY_VARIANCE = 1e4
LEFT_OPEN = 0.01  # of a variance from solves: with more than this left open, it may be far too small


@dataclass(frozen=True)
class Covariance:
    """Of the design's coefficients. A combination c'β exists if c is orthogonal to `null`."""

    matrix: Array
    null: Array  # parameters x 2: random combinations of the directions that the data leaves open
    runaway: bool = False  # some of those are not exactly flat: the estimate is heading for infinity along them
    with_total: Array | None = None  # of a survey: the covariances with the log of the sum of the weights
    total: float = 0.0  # and that one's variance

    @property
    def directions(self) -> int:
        return len(self.matrix)

    def gradients(self, design: Design) -> Callable[[Array], SparseMatrix | Array]:
        """From codes to the gradient of each cell's log mean."""
        return design.features.rows

    def variances(self, gradients: SparseMatrix | Array, tolerance: Array | float) -> Array:
        """Of a row each. NaN for one that is further than the tolerance from existing."""
        blocks = (gradients[first : first + 1024] for first in range(0, gradients.shape[0], 1024))
        forms = np.concatenate([np.zeros(0), *((block @ self.matrix * block).sum(axis=1) for block in blocks)])
        return np.where(np.abs(gradients @ self.null).max(axis=1, initial=0) < tolerance, np.maximum(forms, 0), np.nan)

    def variances_with_total(self, gradients: Array, tolerance: Array | float) -> Array:
        """With the log of the sum of a survey's weights added to each."""
        if self.with_total is None:
            return np.full(len(gradients), np.nan)
        return np.maximum(self.variances(gradients, tolerance) + 2 * gradients @ self.with_total + self.total, 0)

    def of_coefficients(self, coding: "Coding | StructuredCoding", design: Design) -> Array:
        """The variances in the user's coding."""
        rows = coding.matrix(design)
        scales = abs(rows).max(axis=1).toarray().ravel() if design.model.structure else 1.0  # scores have any
        return self.variances(rows, 1e-5 * scales)

    def root(self) -> Array:
        """Times standard normal numbers, it draws errors. It is the symmetric root, which is unique."""
        values, vectors = np.linalg.eigh(self.matrix)
        kept = (values > 1e-14 * values.max()) & (values < RUNAWAY_VARIANCE)
        return np.asarray((vectors[:, kept] * np.sqrt(values[kept])) @ vectors[:, kept].T)


def _looked_up(stack: Stack, changes: Array, codes: Array) -> Array:
    return np.column_stack([stack.lookup(codes, change.astype(float)) for change in changes.T])


@dataclass(frozen=True)
class DrawnErrors:
    """Its directions are the draws themselves. The methods are those of a `Covariance`."""

    effects: Array  # the generators' tables, flat x draws
    log_total: Array  # of a survey's sum of weights, which the effects leave out
    left_open: Array | None = None  # random changes in the tables that the draws fail to cover; it is not stored

    runaway = False

    @property
    def directions(self) -> int:
        return len(self.log_total)

    def gradients(self, design: Design) -> Callable[[Array], SparseMatrix | Array]:
        return partial(_looked_up, design.generators, self.effects)

    def variances(self, gradients: Array, tolerance: Array | float) -> Array:
        return np.asarray(np.mean(gradients**2, axis=1))

    def variances_with_total(self, gradients: Array, tolerance: Array | float) -> Array:
        return self.variances(gradients + self.log_total, tolerance)

    def of_coefficients(self, coding: "Coding | StructuredCoding", design: Design) -> Array:
        def mean_squares(changes: Array) -> Array:
            squares = (
                coding.contrasts(factors_of(design.generators, change.astype(float))) ** 2 for change in changes.T
            )
            return np.asarray(sum(squares) / changes.shape[1])

        variances = mean_squares(self.effects)
        if self.left_open is None:
            return variances
        return np.where(mean_squares(self.left_open) > LEFT_OPEN * variances, np.nan, variances)


Errors: TypeAlias = Covariance | DrawnErrors
