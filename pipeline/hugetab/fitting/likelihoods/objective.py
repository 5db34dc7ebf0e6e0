"""What a solver asks of a likelihood, and how a normal prior or a correction is added to one."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hugetab.kernels import Array, SparseMatrix


class Objective(Protocol):
    @property
    def information_cost(self) -> float:
        """In evaluations."""

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def information(self, beta: Array) -> Array:
        """Minus the Hessian, or at least its upper triangle."""


@dataclass(frozen=True)
class Penalised:
    """An objective less (β − c)'P(β − c) / 2, for a sparse P.

    The ridge is equation 9 of Vinciotti and Wit (2026) with its sign corrected, and ρ = ridge / 2. Unlike there, the
    intercept is not penalised.
    """

    objective: Objective
    penalty: SparseMatrix
    centre: Array | float = 0.0

    @property
    def information_cost(self) -> float:
        return self.objective.information_cost

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(beta)
        pull = self.penalty @ (beta - self.centre)
        return value - (beta - self.centre) @ pull / 2, gradient - pull

    def information(self, beta: Array) -> Array:
        return np.asarray(self.objective.information(beta) + self.penalty)


@dataclass(frozen=True)
class Added:
    """A concave objective and a correction to it. Steps are steered by the first one's information alone."""

    objective: Objective
    correction: Objective

    @property
    def information_cost(self) -> float:
        return math.inf  # a new matrix would forget what BFGS has learnt of the correction

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, gradient = self.objective.evaluate(beta)
        more, slope = self.correction.evaluate(beta)
        return value + more, gradient + slope

    def information(self, beta: Array) -> Array:
        return self.objective.information(beta)


def penalise(objective: Objective, penalty: SparseMatrix | None) -> Objective:
    return objective if penalty is None else Penalised(objective, penalty)
