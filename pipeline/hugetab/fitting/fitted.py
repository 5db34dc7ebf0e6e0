"""A model with its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hugetab.fitting.options import EngineOptions
from hugetab.fitting.problem import Annealing
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature, has_room
from hugetab.models.design import Design, basis_of
from hugetab.models.factor import Factor, independence
from hugetab.models.inference import Inference, infer
from hugetab.models.junction.beliefs import Beliefs, calibrate, require_exact
from hugetab.models.junction.evidence import TreeFeatures, has_moments, second_moments
from hugetab.models.junction.tree import TREE_CELLS, JunctionTree, triangulate
from hugetab.models.model import Model
from hugetab.models.smoothing import Strengths
from hugetab.models.standard_errors import Covariance
from hugetab.models.structured_coding import coding_of
from hugetab.models.structured_design import design_of
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.sampling import generator

PILOT = 1 << 40  # a stream of random numbers, apart from those that are numbered by a row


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
    strengths: Strengths | None = None  # of a smoothing prior
    largest_tree: float = TREE_CELLS  # with a larger junction tree, a model is tangled

    @property
    def factors(self) -> list[Factor]:
        """They sum to the log of a cell's expected count."""
        return self.effects + self.known + self.zeros

    @property
    def tree(self) -> JunctionTree:
        return triangulate(self.domain.shape, [*self.model.generators, *(factor.scope for factor in self.known)])

    @property
    def is_tangled(self) -> bool:
        return self.tree.cells > self.largest_tree

    def inference(self, seed: int) -> Inference:
        """A tangled fit that was stored without a reference is annealed from independence."""
        return infer(
            self.domain.shape,
            self.factors,
            largest_tree=self.largest_tree,
            reference=lambda: self.annealing.reference if self.annealing else independence(self.one_way),
            rng=generator(seed, PILOT),
        )

    @property
    def design(self) -> Design:
        return design_of(self.domain.shape, self.model, basis_of(self.one_way))

    @property
    def listed_rows(self) -> SparseMatrix:
        """From the design's coefficients to those that the user sees."""
        design = self.design
        coding = coding_of(self.options.coding, self.domain.shape, self.model, design.basis)
        return coding.matrix(design)[np.flatnonzero(coding.listed)]

    def with_beta(self, beta: Array) -> "Fitted":
        return replace(self, effects=self.design.factors(beta))

    def closed_form_covariance(self) -> Covariance | None:
        """A decomposable fit has its errors without this matrix, so it is made only when wanted, if it can be."""
        design = self.design if has_room(self.model.parameters(self.domain.shape) + 1) else None
        if design is None or not has_moments(self.tree, design):
            return None
        moments = second_moments(calibrate(self.tree, self.factors), TreeFeatures(self.tree, design))
        information = (self.total + self.options.flatten) * moments
        return Curvature(information, is_proper=bool(self.options.flatten)).covariance

    def beliefs(
        self, task: str, cure: str = "Use a smaller or a decomposable model.", extra: Sequence[Scope] = ()
    ) -> Beliefs:
        """Calibrated on a tree in which each extra scope lies in a clique."""
        tree = self.tree
        if extra:
            tree = triangulate(self.domain.shape, [*tree.cliques, *extra])
        require_exact(tree, task, cure)
        return calibrate(tree, self.factors)
