"""What an engine is asked to solve: a table, a model, and all that is fixed beforehand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.options import EngineOptions
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.coding import Coding
from hugetab.models.curvature import Curvature, Meat, require_room
from hugetab.models.design import Design, basis_of
from hugetab.models.factor import Factor, forbid, zeros_of
from hugetab.models.junction.beliefs import calibrate, require_exact
from hugetab.models.junction.tree import TREE_CELLS, JunctionTree, triangulate
from hugetab.models.model import Model, empty_margins
from hugetab.models.potentials import Potentials
from hugetab.models.smoothing import Strengths
from hugetab.models.standard_errors import Errors
from hugetab.models.structured_coding import StructuredCoding, coding_of
from hugetab.models.structured_design import count_parameters, design_of
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.surveys.variance import Rows, score_covariance
from hugetab.tables.margins import size
from hugetab.tables.table import Table
from hugetab.wording import brief

CLOSED_FORM = "closed form"
TRACE = 0.1  # of a unit
MOST_TERM_CELLS, MOST_TERMS = 1 << 24, 100_000


def level_counts(table: Table) -> list[Array]:
    """Each variable's margin. A coarse answer is shared among its levels; a missing one counts only if all are."""
    margins = []
    for variable, counts in zip(table.domain.variables, table.one_way, strict=True):
        by_level = counts[: len(variable.levels)].copy()
        for (_, levels), count in zip(variable.coarse, counts[len(by_level) :], strict=True):
            if len(levels) < len(by_level) or not by_level.any():
                by_level[list(levels)] += count / len(levels)
        margins.append(by_level)
    return margins


def unused_levels(one_way: Sequence[Array]) -> list[Factor]:
    return [forbid((v,), counts == 0) for v, counts in enumerate(one_way) if not counts.all()]


class Margins(NamedTuple):
    """All that a fit needs of a complete table."""

    of_generators: list[Array]
    one_way: list[Array]  # they say which levels are in use


@dataclass(frozen=True)
class Problem:
    table: Table
    model: Model
    options: EngineOptions
    known: list[Factor]
    operations: float = math.inf  # a search's work budget for its final fit, which rations a sampled fit's draws
    engine_reason: str = "asked for"  # if the options name an engine
    strengths: Strengths = field(default_factory=Strengths)  # of a smoothing prior, to start from
    largest_tree: float = TREE_CELLS  # with a larger junction tree, a model is tangled
    targets: Margins | None = None  # to match, in place of the table's

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.domain.shape

    @cached_property
    def one_way(self) -> list[Array]:
        """A level that never occurs has a trace if the model still gives it mass: under smoothing, or if its variable
        lacks a main effect of its own."""
        if self.targets is not None:
            return self.targets.one_way
        counts = level_counts(self.table)
        traced = range(len(counts)) if self.options.smooth else self.model.unmatched
        in_use = [np.full(len(n), v in traced) for v, n in enumerate(counts)]
        for part in (part for term in self.model.structure for part in term if part.kind == "symmetric"):
            (a, b), order = part.variables, np.array(part.values, int)
            is_seen = counts[a] + counts[b][order] > 0
            in_use[a] &= is_seen
            in_use[b] &= is_seen[np.argsort(order)]
        return [np.where(n > 0, n, TRACE * used) for n, used in zip(counts, in_use, strict=True)]

    @cached_property
    def basis(self) -> list[list[int]]:
        return basis_of(self.one_way)

    @property
    def unused(self) -> list[Factor]:
        return unused_levels(self.one_way)

    @cached_property
    def fixed(self) -> list[Factor]:
        """What is not estimated: the known terms, and zeros for the levels that never occur."""
        return self.known + self.unused

    @property
    def offsets(self) -> list[Factor]:
        return [Factor(factor.scope, factor.finite) for factor in self.known if factor.finite.any()]

    @cached_property
    def tree(self) -> JunctionTree:
        return triangulate(self.shape, [*self.model.generators, *(factor.scope for factor in self.known)])

    @property
    def is_tangled(self) -> bool:
        return self.tree.cells > self.largest_tree

    @cached_property
    def parameters(self) -> int:
        """Those of the design: the intercept counts, and unused levels do not."""
        return count_parameters(self.shape, self.model, self.basis) + 1

    @cached_property
    def design(self) -> Design:
        return design_of(self.shape, self.model, self.basis)

    @cached_property
    def coding(self) -> Coding | StructuredCoding:
        return coding_of(self.options.coding, self.shape, self.model, self.basis)

    @property
    def has_gaps(self) -> bool:
        """Nuggets are prior records with gaps."""
        return not self.table.domain.complete or bool(self.options.nuggets)

    @property
    def is_scalable(self) -> bool:
        """Whether proportional scaling reaches the maximum. If not, Newton's method is needed."""
        return not (self.options.ridge or self.model.structure)

    @property
    def has_closed_form(self) -> bool:
        return self.model.decomposable and not self.known and not (self.options.ridge or self.options.smooth)

    @cached_property
    def flattening(self) -> list[Array]:
        """The flattening constant's share of each generator's margin."""
        if not self.options.flatten:
            return [np.zeros(())] * len(self.model.generators)
        require_exact(self.tree, "`flatten`", "Use `ridge`.")
        even = calibrate(self.tree, zeros_of(self.fixed))
        return [self.options.flatten * even.margin(scope) for scope in self.model.generators]

    @cached_property
    def margins(self) -> list[Array]:
        """The sufficient statistics of a complete table."""
        if self.targets is not None:
            return self.targets.of_generators
        return [n + prior for n, prior in zip(self.table.margins(self.model.generators), self.flattening, strict=True)]

    @cached_property
    def empty_margins(self) -> list[Factor]:
        """Zeros for the cells under an empty margin. A ridge keeps their estimates finite, so it leaves none."""
        return [] if self.options.ridge else empty_margins(self.model, self.margins)

    @cached_property
    def penalty(self) -> SparseMatrix | None:
        """The ridge on the user's coefficients, as a matrix on the design's."""
        if not self.options.ridge:
            return None
        rows = self.coding.matrix(self.design)[np.flatnonzero(self.coding.free)[1:]]
        return self.options.ridge * (rows.T @ rows)

    def eta(self, beta: Array) -> Potentials:
        """The log expected count of any possible cell."""
        return Potentials.of(self.shape, self.design.factors(beta) + self.offsets, self.table.occupied)

    def beta(self, effects: Sequence[Factor], total: float) -> Array:
        """The coefficients of log p + log total, for effects that sum to log p."""
        beta = self.design.beta(effects)
        beta[0] += math.log(total)
        return beta

    def curvature(self, information: Array) -> Curvature:
        """Of a likelihood with this information, and the ridge."""
        penalised = information if self.penalty is None else np.asarray(information + self.penalty)
        return Curvature(penalised, is_proper=self.options.has_proper_prior)

    def meat(self, rows: Rows) -> Meat:
        """Of a sandwich. The ridge's pull counts as noise, as it does in the inverse of the penalised information."""
        return score_covariance(self.table, rows, self.design.size).plus(self.penalty)

    def of_model(self, model: Model) -> "Problem":
        """For another model, without working out again what depends on the table alone."""
        other = Problem(self.table, model, self.options, self.known, largest_tree=self.largest_tree)
        other.__dict__.update(basis=self.basis, fixed=self.fixed)
        return other

    def detached(self) -> "Problem":
        """Without the cells, so that it can travel to a worker; the design is kept."""
        light = replace(self, table=Table(self.table.domain, (), 0, self.table.total))
        light.__dict__.update(basis=self.basis, fixed=self.fixed)
        return light

    def require_newton(self) -> None:
        if not self.is_scalable:
            require_room(self.parameters, "A ridge" if self.options.ridge else "A `linear` or `symmetric` term")

    @property
    def has_term_tables(self) -> bool:
        """Whether there is room for a table for every term."""
        if sum(2 ** len(scope) for scope in self.model.generators) > MOST_TERMS:
            return False
        return sum(size(self.shape, term) for term in self.model.terms) <= MOST_TERM_CELLS

    def require_term_tables(self, task: str) -> None:
        if not self.has_term_tables:
            raise InputError(
                f"A model of {brief(self.parameters)} parameters is past the limit for {task}, of {MOST_TERMS:,} terms "
                f"with {MOST_TERM_CELLS:,} cells in all. Use terms of fewer variables, or merge levels."
            )

    def refuse_flatten(self, engine: str) -> None:
        if self.options.flatten:
            raise InputError(
                f"`flatten` puts counts in every cell, which engine {engine} cannot see. Use engine: exact, or `ridge`."
            )


@dataclass(frozen=True)
class Annealing:
    """How a tangled fit was normalised, which is also how later steps draw from it."""

    reference: list[Factor]  # a simpler model near the fit
    se: float  # of the log normaliser
    margins: list[Array] | None = None  # the data's, of the generators, if the fit stands for one that matches them


@dataclass(frozen=True)
class Solution:
    """What an engine hands back."""

    effects: list[Factor]  # one for each generator; with the fixed factors and `zeros` they sum to log p
    zeros: list[Factor]  # cells fitted at zero
    converged: bool
    iterations: int
    errors: Errors | None = None  # None: they follow from the fitted model alone, or cannot be had
    mle_exists: bool | None = None
    rank: int | None = None  # of the design on the cells not fitted at zero
    facts: tuple[tuple[str, Json], ...] = ()  # further keys of the summary
    notices: tuple[Notice, ...] = ()
    annealing: Annealing | None = None  # None: the normaliser is exact
    strengths: Strengths | None = None  # of a smoothing prior


@dataclass(frozen=True)
class Choice:
    engine: str
    algorithm: str
    reason: str

    @property
    def is_closed_form(self) -> bool:
        return self.algorithm == CLOSED_FORM
