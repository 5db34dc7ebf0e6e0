"""What an engine is asked to solve: a table, a model, and all that is fixed beforehand."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.curvature import Covariance, Curvature
from hugetab.kernels import Array
from hugetab.models.beliefs import calibrate, require_exact
from hugetab.models.coding import Coding
from hugetab.models.design import Design, basis_of
from hugetab.models.factor import Factor, Sum, forbid, structural_zeros, zeros_of
from hugetab.models.junction import JunctionTree, triangulate
from hugetab.models.model import Model
from hugetab.options import EngineOptions
from hugetab.tables.table import Table


def level_counts(table: Table) -> list[Array]:
    """Each variable's margin. A coarse answer is shared among its levels; a missing one counts only if all are."""
    found = []
    for variable, counts in zip(table.domain.variables, table.one_way, strict=True):
        own = counts[: len(variable.levels)].copy()
        for (_, levels), count in zip(variable.coarse, counts[len(own) :], strict=True):
            if len(levels) < len(own) or not own.any():
                own[list(levels)] += count / len(levels)
        found.append(own)
    return found


def unused_levels(table: Table) -> list[Factor]:
    return [forbid((v,), counts == 0) for v, counts in enumerate(level_counts(table)) if not counts.all()]


def known_terms(table: Table, options: EngineOptions) -> list[Factor]:
    """Structural zeros and the offset."""
    known = structural_zeros(table.domain)
    if options.offset:
        from hugetab.fitting.offsets import complete_offset, read_offset

        offset = read_offset(options.offset, table.domain)
        counts = table.margins([offset.scope])[0]
        known.append(complete_offset(offset, known + unused_levels(table), table.domain, counts, options.offset))
    return known


@dataclass(frozen=True)
class Problem:
    table: Table
    model: Model
    options: EngineOptions
    known: list[Factor]
    operations: float = math.inf  # a search's work budget for its final fit, which rations a sampled fit's draws
    engine_reason: str = "asked for"  # if the options name an engine

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.domain.shape

    @cached_property
    def basis(self) -> list[list[int]]:
        return basis_of(level_counts(self.table))

    @cached_property
    def fixed(self) -> list[Factor]:
        """What is not estimated: the known terms, and zeros for the levels that never occur."""
        return self.known + unused_levels(self.table)

    @property
    def offsets(self) -> list[Factor]:
        return [Factor(factor.scope, factor.finite) for factor in self.known if factor.finite.any()]

    @cached_property
    def tree(self) -> JunctionTree:
        return triangulate(self.shape, [*self.model.generators, *(factor.scope for factor in self.known)])

    @cached_property
    def parameters(self) -> int:
        """Those of the design: the intercept counts, and unused levels do not."""
        return self.model.parameters([len(used) for used in self.basis]) + 1

    @cached_property
    def design(self) -> Design:
        return Design(self.shape, self.model, self.basis)

    @cached_property
    def coding(self) -> Coding:
        return Coding(self.options.coding, self.shape, self.model, self.basis)

    @property
    def has_closed_form(self) -> bool:
        return self.model.decomposable and not self.known and not self.options.ridge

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
        return [n + prior for n, prior in zip(self.table.margins(self.model.generators), self.flattening, strict=True)]

    @cached_property
    def empty_margins(self) -> list[Factor]:
        """Zeros for the cells under an empty margin. A ridge keeps their estimates finite, so it leaves none."""
        pairs = zip(self.model.generators, self.margins, strict=True)
        return [] if self.options.ridge else [forbid(scope, n == 0) for scope, n in pairs if not n.all()]

    @cached_property
    def penalty(self) -> Any:
        """The ridge on the user's coefficients, as a matrix on the design's."""
        if not self.options.ridge:
            return None
        rows = self.coding.matrix(self.design)[np.flatnonzero(self.coding.free)[1:]]
        return self.options.ridge * (rows.T @ rows)

    def eta(self, beta: Array) -> Sum:
        """The log expected count of any possible cell."""
        return Sum(self.shape, self.design.factors(beta) + self.offsets, self.table.occupied)

    def curvature(self, information: Array) -> Curvature:
        return Curvature(information if self.penalty is None else np.asarray(information + self.penalty))

    def of_model(self, model: Model) -> "Problem":
        """For another model, without working out again what depends on the table alone."""
        other = Problem(self.table, model, self.options, self.known)
        other.__dict__.update(basis=self.basis, fixed=self.fixed)
        return other

    def detached(self) -> "Problem":
        """Without the cells, so that it can travel to a worker; the design is kept."""
        light = Problem(Table(self.table.domain, (), 0, self.table.total), self.model, self.options, self.known)
        light.__dict__.update(basis=self.basis, fixed=self.fixed)
        return light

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
    covariance: Covariance | None = None  # None: it follows from the fitted model alone
    mle_exists: bool | None = None
    rank: int | None = None  # of the design on the cells not fitted at zero
    facts: tuple[tuple[str, Any], ...] = ()  # further keys of the summary
    warnings: tuple[str, ...] = ()
    annealing: Annealing | None = None  # None: the normaliser is exact


def shifted(factors: list[Factor], constant: float) -> list[Factor]:
    return [Factor(factors[0].scope, factors[0].values + constant), *factors[1:]]
