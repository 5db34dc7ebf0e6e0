"""The two sets of parameters in which a fit on draws takes its steps. Each is a linear map onto the generators' tables.

A parameter for every cell of every term is more than enough, and needs no matrix, so it serves at any size. A ridge,
scores and symmetry are defined on the design's coefficients, and the information under gaps is a matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse.linalg import LinearOperator

from hugetab.fitting.likelihoods.local import Local
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.by_cell import ByCell, conjugate_gradients
from hugetab.fitting.solvers.newton import Factorised
from hugetab.fitting.solvers.starts import starting_effects
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature
from hugetab.models.design import Features
from hugetab.models.factor import Factor
from hugetab.models.potentials import Potentials
from hugetab.models.smoothing import Prior
from hugetab.tables.margins import Stack


class Equations(NamedTuple):
    """Newton's, for the information plus the prior's precision and a proximal penalty."""

    guess: Factorised  # quick, and perhaps rough
    solve: Callable[[Array, float], tuple[Array, bool]]  # for some columns, to a tolerance; and whether it got there
    diagonal: Array

    @staticmethod
    def of_curvature(curvature: Curvature) -> "Equations":
        return Equations(curvature, lambda right, _: (curvature.solve(right), True), curvature.diagonal)


@dataclass(frozen=True)
class Coefficients:
    problem: Problem

    @property
    def spread(self) -> SparseMatrix:
        return self.problem.design.spread

    @property
    def penalty(self) -> SparseMatrix | None:
        return self.problem.penalty

    def of(self, factors: Sequence[Factor]) -> Array:
        return self.problem.design.beta(factors)

    def equations(self, local: Local, proximal: Array) -> Equations:
        information = local.gram(self.problem.design.features)
        information[np.diag_indices_from(information)] += proximal
        return Equations.of_curvature(self.problem.curvature(information))


@dataclass(frozen=True)
class TermCells:
    problem: Problem
    prior: Prior | None = None

    @cached_property
    def terms(self) -> Stack:
        """The first is the intercept."""
        return Stack(self.problem.shape, self.problem.model.terms)

    @cached_property
    def spread(self) -> SparseMatrix:
        model = self.problem.model
        cells = Features(self.terms, np.arange(self.terms.size, dtype=np.int32))
        return cells.on(model.generators, [model.owners[term] for term in model.terms])

    def pull_on_cells(self, by_coefficient: Array) -> Array:
        """From a gradient by the spectrum's coefficients."""
        assert self.prior is not None
        return np.insert(self.prior.spectrum.by_cell(by_coefficient), 0, 0.0, axis=0)

    def _pull(self, cells: Array) -> Array:
        assert self.prior is not None
        return self.pull_on_cells((self.prior.spectrum.of_cells(cells[1:]).T * self.prior.precisions).T)

    @cached_property
    def penalty(self) -> LinearOperator | None:
        return self.prior and LinearOperator((self.terms.size,) * 2, self._pull, matmat=self._pull, dtype=float)

    def of(self, factors: Sequence[Factor]) -> Array:
        return Potentials.within(self.terms, starting_effects(self.problem, factors)).values

    def of_products(self, products: Callable[[Array], Array], margins: Array, proximal: Array | float) -> Equations:
        """`products` multiplies by the information on the generators' tables, and `margins` is its diagonal there."""
        precisions = np.insert(self.prior.cell_precisions(), 0, 0.0) if self.prior else 0.0
        guess = ByCell(self.terms, self.spread.T @ margins + proximal + precisions)

        def times(vectors: Array) -> Array:
            product = self.spread.T @ products(self.spread @ vectors) + (proximal * vectors.T).T
            return product if self.penalty is None else product + self.penalty @ vectors

        return Equations(
            guess, lambda right, tolerance: conjugate_gradients(times, guess.solve, right, tolerance), guess.diagonal
        )

    def equations(self, local: Local, proximal: Array) -> Equations:
        return self.of_products(local.products, local.margins[0], proximal)


Coordinates: TypeAlias = Coefficients | TermCells
