"""A group-lasso path over pairwise models, one group an edge, for the sampled likelihood or the pseudo-likelihood.

It maximises  objective / scale − λ Σ √df ‖β‖,  where ‖β‖² is the variance of an edge's centred effect when its ends
are independent. That norm does not depend on which level is the reference.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.errors import InputError
from hugetab.fitting.likelihoods.pseudo import PseudoLikelihood
from hugetab.fitting.likelihoods.sample import SampleLikelihood
from hugetab.fitting.problem import Problem
from hugetab.fitting.solvers.newton import maximise
from hugetab.kernels import Array, kernel
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design, symmetric
from hugetab.models.factor import Factor
from hugetab.models.model import Model
from hugetab.plain import Json
from hugetab.selection import limits
from hugetab.selection.space import Space
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack

Likelihood = SampleLikelihood | PseudoLikelihood
Pulls = dict[Scope, float]


def table_gradients(objective: Likelihood, beta: Array, tables: Stack) -> list[Array]:
    """By the cells of tables that need not be in the model."""
    if isinstance(objective, PseudoLikelihood):
        return tables.split(objective.by_tables.residuals(objective.design.spread @ beta, tables).scores)
    return tables.split(objective.residuals(beta, tables)[0])


@kernel
def _descend(
    matrix: Array, slope: Array, theta: Array, starts: Array, bounds: Array, steps: Array, tolerance: float
) -> None:
    """Block coordinate ascent on a quadratic less Σ bound ‖θ‖. `slope` is the quadratic's gradient; both are
    updated."""
    for _ in range(1000):
        largest = 0.0
        for g in range(len(bounds)):
            group = theta[starts[g] : starts[g + 1]]
            target = group + steps[g] * slope[starts[g] : starts[g + 1]]
            target *= max(1 - steps[g] * bounds[g] / max(np.sqrt((target**2).sum()), 1e-300), 0.0)
            for k in range(len(group)):
                change = target[k] - group[k]
                if change != 0:
                    row = matrix[starts[g] + k]
                    for j in range(len(slope)):
                        slope[j] -= change * row[j]
                    group[k], largest = target[k], max(largest, abs(change) / steps[g])
        if largest < tolerance:
            return


@dataclass(frozen=True)
class Point:
    penalty: float
    norms: dict[Scope, float]  # of the edges that are in
    factors: list[Factor]
    relaxed: float  # the objective that one unpenalised Newton step on these edges would reach
    converged: bool

    def to_json(self) -> dict[str, Json]:
        factors = [(factor.scope, factor.values.tolist()) for factor in self.factors]
        return vars(self) | {"norms": list(self.norms.items()), "factors": factors}

    @staticmethod
    def from_json(saved: dict[str, Json]) -> "Point":
        norms = {tuple(edge): norm for edge, norm in saved["norms"]}
        factors = [Factor(tuple(scope), np.array(values)) for scope, values in saved["factors"]]
        return Point(saved["penalty"], norms, factors, saved["relaxed"], saved["converged"])


class Position(NamedTuple):
    """Where a path has got to."""

    point: Point
    pulls: Pulls

    def to_json(self) -> dict[str, Json]:
        return {"point": self.point.to_json(), "pulls": list(self.pulls.items())}

    @staticmethod
    def from_json(saved: dict[str, Json]) -> "Position":
        return Position(Point.from_json(saved["point"]), {tuple(edge): pull for edge, pull in saved["pulls"]})


class Lasso:
    def __init__(self, problem: Problem, space: Space, make: Callable[[Design], Likelihood], scale: float) -> None:
        """`make` gives the objective for a design, and `scale` is its size: the total, or twice that if pseudo."""
        self.problem, self.space, self.make, self.scale = problem, space, make, scale
        if sum(space.levels) > limits.LASSO_LEVELS:
            raise InputError(
                f"A lasso takes {limits.LASSO_LEVELS:,} levels in all, and there are {sum(space.levels):,}. "
                "Use method: stepwise."
            )
        self.whiteners = []
        for counts, used in zip(problem.table.one_way, problem.basis, strict=True):
            shares = counts[used[1:]] / counts.sum()
            values, vectors = np.linalg.eigh(np.diag(shares) - np.outer(shares, shares))
            self.whiteners.append((vectors / np.sqrt(values)) @ vectors.T)
        self.candidates = [pair for pair in space.pairs() if pair not in space.keep]

    def pulls(self, objective: Likelihood, beta: Array) -> Pulls:
        """For each edge, the least penalty at which it would stay out."""
        basis, pulls = self.problem.basis, dict[Scope, float]()
        gradients = table_gradients(objective, beta, Stack(self.problem.shape, self.candidates))
        for (u, v), gradient in zip(self.candidates, gradients, strict=True):
            whitened = self.whiteners[u] @ gradient[basis[u][1:]][:, basis[v][1:]] @ self.whiteners[v]
            pulls[u, v] = math.sqrt(np.vdot(whitened, whitened) / whitened.size) / self.scale
        return pulls

    def objective(self, edges: Sequence[Scope]) -> Likelihood:
        return self.make(
            Design(
                self.problem.shape, Model.of(len(self.problem.shape), [*edges, *self.space.keep]), self.problem.basis
            )
        )

    def solve(self, objective: Likelihood, beta: Array, edges: Sequence[Scope], penalty: float) -> tuple[Array, Point]:
        """Proximal Newton on the given edges, with the unpenalised coefficients swept out of each quadratic."""
        design = objective.design
        pairs = design.columns(edges)
        free = np.setdiff1d(np.arange(design.size), pairs)
        blocks = [np.kron(self.whiteners[u], self.whiteners[v]) for u, v in edges]
        to_beta = scipy.sparse.block_diag(blocks, format="csr")
        starts = np.cumsum([0, *map(len, blocks)])
        bounds = penalty * self.scale * np.sqrt(np.diff(starts))
        theta = scipy.sparse.block_diag([np.linalg.inv(block) for block in blocks], format="csr") @ beta[pairs]

        def norms(vector: Array) -> Array:
            return np.sqrt(np.add.reduceat(vector**2, starts[:-1]))

        (value, gradient), converged = objective.evaluate(beta), False
        for iteration in range(60):
            if iteration % 8 == 0:
                information = symmetric(objective.information(beta))
                curvature, cross = (
                    Curvature(information[np.ix_(free, free)]),
                    information[np.ix_(free, pairs)] @ to_beta,
                )
                lean = curvature.solve(cross)
                matrix = np.ascontiguousarray(
                    to_beta @ (to_beta @ information[np.ix_(pairs, pairs)]).T - cross.T @ lean
                )
                steps = np.array(
                    [1 / max(np.linalg.eigvalsh(matrix[a:b, a:b])[-1], 1e-9) for a, b in itertools.pairwise(starts)]
                )
            slope, free_step = to_beta @ gradient[pairs] - lean.T @ gradient[free], curvature.solve(gradient[free])
            sizes = norms(theta)
            gaps = norms(slope - np.repeat(bounds / np.maximum(sizes, 1e-300), np.diff(starts)) * theta) - bounds * (
                sizes == 0
            )
            if converged := bool(np.max(gaps / bounds) < limits.LASSO_TOLERANCE and free_step @ gradient[free] < 1e-3):
                break
            target = theta.copy()
            _descend(
                matrix, slope.copy(), target, starts, bounds, steps, 0.1 * limits.LASSO_TOLERANCE * penalty * self.scale
            )
            direction = np.zeros(design.size)
            direction[pairs], direction[free] = to_beta @ (target - theta), free_step - lean @ (target - theta)
            for length in 0.5 ** np.arange(20):
                reached, following = objective.evaluate(beta + length * direction)
                moved = target if length == 1 else theta + length * (target - theta)
                if reached - bounds @ norms(moved) >= value - bounds @ sizes - 1e-11 * abs(value):
                    beta, theta, value, gradient = beta + length * direction, moved, reached, following
                    break
        active = np.repeat(norms(theta) > 0, np.diff(starts))
        gain = np.sum(Curvature(matrix[np.ix_(active, active)]).whiten(slope[active]) ** 2) / 2 if active.any() else 0.0
        edge_norms = {edge: float(norm) for edge, norm in zip(edges, norms(theta), strict=True) if norm}
        return beta, Point(penalty, edge_norms, design.factors(beta), value + float(gain), converged)

    def first(self, start: Callable[[Problem], Array]) -> Position:
        """At the least penalty that keeps every edge out."""
        objective = self.objective([])
        optimum = maximise(objective, start(self.problem.of_model(objective.design.model)), tolerance=1e-6)
        pulls = self.pulls(objective, optimum.beta) if self.candidates else {}
        factors = objective.design.factors(optimum.beta)
        return Position(Point(max(pulls.values(), default=0.0), {}, factors, optimum.value, optimum.converged), pulls)

    def following(self, position: Position, penalty: float) -> Position | None:
        """None once the model is too large."""
        point, pulls = position
        edges = set(point.norms)
        while True:
            edges |= {edge for edge, pull in pulls.items() if pull > 0.97 * penalty}
            if not edges:
                return Position(replace(point, penalty=penalty), pulls)
            objective = self.objective(sorted(edges))
            if objective.design.size > limits.LASSO_PARAMETERS:
                return None
            beta, point = self.solve(objective, objective.design.beta(point.factors), sorted(edges), penalty)
            pulls = self.pulls(objective, beta)
            if all(pull <= penalty or edge in edges for edge, pull in pulls.items()):
                return Position(point, pulls)
