"""The joint pseudo-likelihood, Σ n Σ_v log P(x_v | the rest), with one set of parameters for all the conditionals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from hugetab.fitting.curvature import Curvature
from hugetab.fitting.exact import independence_start
from hugetab.fitting.facial import find_face
from hugetab.fitting.newton import maximise, penalise
from hugetab.fitting.problem import Problem, Solution
from hugetab.fitting.sampled import check
from hugetab.fitting.sampled.trial import Setting, one_trial
from hugetab.fitting.survey import score_covariance
from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.conditionals import Conditionals
from hugetab.models.design import Design, Features, add_rows_gram, total_gram
from hugetab.models.factor import Factor
from hugetab.tables.cells import Cells
from hugetab.tables.margins import Stack, join
from hugetab.tables.table import Table

Local = tuple[list[int], Features]  # a variable's neighbourhood, and the terms that hold it, renumbered for that


def _score(conditionals: Conditionals, cells: Cells) -> tuple[float, Array]:
    flat = np.zeros(len(conditionals.arrays[-1]))
    return sum(conditionals.score(block.codes(), block.counts, flat) for block in cells.blocks()), flat


def _alternatives(conditionals: Conditionals, v: int, local: Local, codes: Array) -> Iterator[tuple[Array, Any]]:
    """For each level of v: its conditional probability in each cell, and the cells' features were v at that level."""
    near, features = local
    own = codes[near]
    for level, chances in enumerate(conditionals.probabilities(v, codes)):
        own[near.index(v)] = level
        if (rows := features.rows(own)).nnz:
            yield chances, rows


def _scaled(chances: Array, rows: Any) -> Any:
    return scipy.sparse.csr_array((np.repeat(chances, np.diff(rows.indptr)), rows.indices, rows.indptr), rows.shape)


def _information(conditionals: Conditionals, locals_: Sequence[Local], size: int, cells: Cells) -> Array:
    """Σ n Σ_v Cov(features | the rest)."""
    upper = np.zeros((size, size))
    for block in cells.blocks(16384):
        codes, counts = block.codes(), block.counts
        for v, local in enumerate(locals_):
            mean = None
            for chances, rows in _alternatives(conditionals, v, local, codes):
                add_rows_gram(rows, counts * chances, upper)
                mean = _scaled(chances, rows) if mean is None else mean + _scaled(chances, rows)
            if mean is not None:
                add_rows_gram(mean, -counts, upper)
    return upper


def _scores(conditionals: Conditionals, locals_: Sequence[Local], size: int, codes: Array) -> Array:
    scores = np.zeros((codes.shape[1], size))
    for v, (near, features) in enumerate(locals_):
        seen = (-np.ones(len(scores)), features.rows(codes[near]))
        for chances, rows in [seen, *_alternatives(conditionals, v, (near, features), codes)]:
            cells = np.repeat(np.arange(len(scores)), np.diff(rows.indptr))
            scores[cells, rows.indices] -= chances[cells]
    return scores


class PseudoLikelihood:
    def __init__(self, table: Table, design: Design, fixed: Sequence[Factor]) -> None:
        self.table, self.design, self.fixed = table, design, list(fixed)
        self.information_cost = 1.0 if table.occupied * design.size < 1e4 else 25.0

    def conditionals(self, beta: Array) -> Conditionals:
        return Conditionals.full(self.design.shape, self.design.factors(beta) + self.fixed)

    @cached_property
    def _entries(self) -> Array:
        """For each entry of the conditionals' tables, its place in the generators' tables, or past their end."""
        stack = self.design.generators
        places = list(map(Factor, stack.scopes, stack.split(np.arange(stack.size))))
        places += [Factor(factor.scope, np.full(factor.values.shape, stack.size)) for factor in self.fixed]
        nodes = Conditionals.holding(len(stack.shape), places)
        return join([np.moveaxis(f.values, f.scope.index(v), 0) for v, factors in nodes for f in factors]).astype(int)

    @cached_property
    def _locals(self) -> list[Local]:
        design, found = self.design, []
        tables = list(map(Factor, design.model.terms, design.stack.split(design.slots)))
        for v, terms in Conditionals.holding(len(design.shape), tables):
            near = list(graphs.members(design.model.graph[v] | 1 << v))
            stack = Stack([design.shape[u] for u in near], [tuple(map(near.index, term.scope)) for term in terms])
            found.append((near, Features(stack, join([term.values for term in terms]).astype(np.int32), design.size)))
        return found

    def evaluate(self, beta: Array) -> tuple[float, Array]:
        value, flat = self.table.reduce(partial(_score, self.conditionals(beta)))
        size = self.design.generators.size
        gradient = self.design.spread.T @ np.bincount(self._entries, flat, size + 1)[:size]
        gradient[0] = 0.0  # the intercept cancels
        return value, gradient

    def information(self, beta: Array) -> Array:
        return total_gram(self.table, partial(_information, self.conditionals(beta), self._locals, self.design.size))

    def score_covariance(self, beta: Array) -> Array:
        rows = partial(_scores, self.conditionals(beta), self._locals, self.design.size)
        return score_covariance(self.table, rows, self.design.size)


def pseudo(problem: Problem, errors: bool, warm: Sequence[Factor] | None = None) -> Solution:
    problem.refuse_flatten("pseudo")
    design, face = problem.design, find_face(problem)
    zeros = problem.empty_margins + face.zeros
    likelihood = PseudoLikelihood(problem.table, design, problem.fixed + zeros)
    objective = penalise(likelihood, problem.penalty)
    start = design.beta(warm) if warm else independence_start(problem, [])
    found = maximise(objective, start, tolerance=1e-8, saved_as="newton")
    trial, covariance = one_trial(Setting(problem, zeros), found.beta), None
    if errors:
        # Each conditional repeats the others' information, so the Hessian alone would understate the errors.
        covariance = Curvature(objective.information(found.beta)).sandwich(likelihood.score_covariance(found.beta))
        covariance = replace(covariance, null=covariance.null * (np.arange(design.size) > 0)[:, None])
    facts = (("loglik_se", trial.loglik_se or None), ("pseudo_loglik", found.value))
    return Solution(
        trial.effects,
        zeros,
        found.converged,
        found.steps,
        covariance,
        face.settled or None,
        face.rank,
        facts,
        tuple(check.doubts(trial.normaliser.se)),
        trial.annealing,
    )
