"""Counting and naming the cells that a fit leaves possible."""

import math
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from hugetab.fitting.problem import Problem
from hugetab.kernels import Array
from hugetab.models import graph as graphs
from hugetab.models.curvature import Curvature, has_room
from hugetab.models.design import Basis, Design
from hugetab.models.factor import Factor, zeros_of
from hugetab.models.junction.beliefs import calibrate
from hugetab.models.junction.evidence import TreeFeatures, has_moments, second_moments
from hugetab.models.junction.tree import TREE_CELLS, triangulate
from hugetab.models.model import Model
from hugetab.models.structured_design import count_parameters, design_of, embedding
from hugetab.tables.domain import Scope

LISTED_ZEROS = 10_000


def count_possible(shape: Sequence[int], factors: Sequence[Factor]) -> int | None:
    """Exact while each connected group of zeros leaves under 10^12 cells, and good to 12 digits beyond."""
    zeros = zeros_of(factors)
    graph = graphs.from_scopes(len(shape), [zero.scope for zero in zeros])
    total, left = 1, (1 << len(shape)) - 1
    while left:
        bits = graphs.reachable(graph, left & -left, 0)
        left &= ~bits
        group = graphs.members(bits)
        renumbered = [Factor(tuple(map(group.index, z.scope)), z.values) for z in zeros if z.scope[0] in group]
        tree = triangulate([shape[v] for v in group], [zero.scope for zero in renumbered])
        if tree.cells > TREE_CELLS:
            return None
        total *= round(Decimal(calibrate(tree, renumbered).log_total).exp()) if renumbered else math.prod(tree.shape)
    return total


def possible_in(shape: Sequence[int], factors: Sequence[Factor], scope: Scope) -> Array:
    """Which cells of a margin hold any possible cell."""
    zeros = zeros_of(factors)
    tree = triangulate(shape, [scope, *(zero.scope for zero in zeros)])
    if any(len(zero.scope) > 1 for zero in zeros) and tree.cells <= TREE_CELLS:
        return calibrate(tree, zeros).margin(scope) > 0
    inner = sum(
        (zero.spread(scope) for zero in zeros if set(zero.scope) <= set(scope)), np.zeros([shape[v] for v in scope])
    )
    return np.isfinite(inner)


def _gram(design: Design, zeros: Sequence[Factor]) -> Array | None:
    """X'X over the cells that the zeros leave, up to a factor; None if it is out of reach."""
    tree = triangulate(design.shape, [*design.model.generators, *(zero.scope for zero in zeros)])
    if tree.cells > TREE_CELLS or not has_moments(tree, design):
        return None
    return second_moments(calibrate(tree, zeros), TreeFeatures(tree, design))


def rank(shape: Sequence[int], model: Model, zeros: Sequence[Factor]) -> int | None:
    """Of the design on the cells that the zeros leave, when every level is in use."""
    gram = _gram(design_of(shape, model), zeros)
    return None if gram is None else Curvature(gram).rank


def added_rank(shape: Sequence[int], basis: Basis, small: Model, large: Model, factors: Sequence[Factor]) -> int | None:
    """The parameters that the large model adds on the cells that the factors leave possible; None if out of reach."""
    used, zeros = [len(levels) for levels in basis], zeros_of(factors)
    if all(len(zero.scope) == 1 and np.isfinite(zero.values).sum() == used[zero.scope[0]] for zero in zeros):
        return count_parameters(shape, large, basis) - count_parameters(shape, small, basis)
    if not has_room(count_parameters(shape, large, basis) + 1):
        return None
    design = design_of(shape, large, basis)
    if (gram := _gram(design, zeros)) is None:
        return None
    old = embedding(design_of(shape, small, basis), design)
    within = old.T @ (old.T @ gram).T
    within[np.abs(within) < 1e-14 * (abs(old).T @ (abs(old).T @ np.abs(gram)).T)] = 0.0  # rounding is no information
    return Curvature(gram).rank - Curvature(within).rank


def name_zeros(problem: Problem, zeros: Sequence[Factor]) -> tuple[int, pd.DataFrame]:
    """The blocks fitted at zero that were not impossible from the start: their number, and the first of them."""
    domain, count, names = problem.table.domain, 0, list[str]()
    for zero in zeros:
        cells = np.argwhere((zero.values == -np.inf) & possible_in(problem.shape, problem.fixed, zero.scope))
        count += len(cells)
        names += [domain.describe(zero.scope, cell) for cell in cells[: max(LISTED_ZEROS - len(names), 0)]]
    return count, pd.DataFrame({"cells": names})
