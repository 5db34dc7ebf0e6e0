"""A fitted model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.curvature import Covariance, Curvature, has_room
from hugetab.fitting.exact import has_moments
from hugetab.fitting.problem import Annealing, Problem
from hugetab.kernels import Array
from hugetab.models.beliefs import Beliefs, calibrate, require_exact
from hugetab.models.design import Design, basis_of
from hugetab.models.evidence import TreeFeatures, second_moments
from hugetab.models.factor import Factor
from hugetab.models.junction import JunctionTree, triangulate
from hugetab.models.model import Model
from hugetab.options import EngineOptions
from hugetab.results import Result
from hugetab.tables.domain import Domain
from hugetab.tables.table import Table


@dataclass(frozen=True)
class Fitted:
    """A model and its estimates, with no cells: it can be stored, and sent to workers."""

    domain: Domain
    model: Model
    options: EngineOptions
    effects: list[Factor]  # one for each generator
    known: list[Factor]  # structural zeros and offsets
    zeros: list[Factor]  # unused levels, and cells fitted at zero
    one_way: list[Array]
    total: float
    digest: int  # of the table that was fitted
    annealing: Annealing | None = None

    @property
    def factors(self) -> list[Factor]:
        """They sum to the log of a cell's expected count."""
        return self.effects + self.known + self.zeros

    @property
    def tree(self) -> JunctionTree:
        return triangulate(self.domain.shape, [*self.model.generators, *(factor.scope for factor in self.known)])

    @property
    def design(self) -> Design:
        return Design(self.domain.shape, self.model, basis_of(self.one_way))

    def beliefs(
        self, task: str, cure: str = "Use a smaller or a decomposable model.", extra: Sequence[Any] = ()
    ) -> Beliefs:
        """Calibrated on a tree in which each extra scope lies in a clique."""
        tree = self.tree
        if extra:
            tree = triangulate(self.domain.shape, [*tree.cliques, *extra])
        require_exact(tree, task, cure)
        return calibrate(tree, self.factors)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Result):
    """What `hugetab.fit` and `hugetab.search` return."""

    fitted: Fitted
    stored_covariance: Covariance | None = None

    @cached_property
    def covariance(self) -> Covariance | None:
        """Of the design's coefficients; None if the model is too large to have one."""
        fitted = self.fitted
        if self.stored_covariance or self.summary["algorithm"] != "closed form" or "design_effect" in self.summary:
            return self.stored_covariance
        if not has_room(fitted.model.parameters(fitted.domain.shape) + 1) or not has_moments(
            fitted.tree, fitted.design
        ):
            return None
        moments = second_moments(calibrate(fitted.tree, fitted.factors), TreeFeatures(fitted.tree, fitted.design))
        return Curvature((fitted.total + fitted.options.flatten) * moments).covariance

    def data(self, task: str) -> Table:
        """The table over the model's variables."""
        if self.table is None:
            raise InputError(f"{task} needs the fit's data. Load the fit with hugetab.load(folder, table=...).")
        return self.table.project(self.table.domain.scope(self.fitted.domain.names))

    def problem(self, task: str) -> Problem:
        return Problem(self.data(task), self.fitted.model, self.fitted.options, self.fitted.known)

    def independent(self, a: str | Sequence[str], b: str | Sequence[str], given: str | Sequence[str] = ()) -> bool:
        """Whether the model implies that a and b are independent given the others named."""
        fitted = self.fitted
        first, second, rest = (fitted.domain.scope([x] if isinstance(x, str) else x) for x in (a, b, given))
        if len({*first, *second, *rest}) < len(first + second + rest) or not (first and second):
            raise InputError("Name at least one variable on each side, and none twice.")
        return fitted.model.add(factor.scope for factor in fitted.known + fitted.zeros).separates(first, second, rest)

    def margin(self, variables: str | Sequence[str]) -> Any:
        """The fitted counts over some variables as a `sparse.COO`, with axes in the order given."""
        import sparse

        order = [self.fitted.domain.index(name) for name in ([variables] if isinstance(variables, str) else variables)]
        scope = tuple(sorted(set(order)))
        beliefs = self.fitted.beliefs("an exact margin", "Use `estimate`.", [scope])
        counts = beliefs.margin(scope) * math.exp(beliefs.log_total)
        return sparse.COO.from_numpy(np.transpose(counts, [scope.index(v) for v in order]))
