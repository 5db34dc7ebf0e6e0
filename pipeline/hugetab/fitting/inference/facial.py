"""The facial set: the cells that the likelihood does not drive to zero (Fienberg and Rinaldo, 2012).

The estimate fails to exist just when some direction d has Xd = 0 on the occupied cells and Xd ≤ 0, but not 0, on the
rest. Such d lie in the null space of the occupied rows, which is small and usually empty. A linear programme looks
for one there. It is given constraints only for the cells that break them, which max-sum message passing finds.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.fitting.problem import Problem
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature, has_room
from hugetab.models.design import Design, total_gram
from hugetab.models.factor import Factor, forbid, zeros_of
from hugetab.models.junction.extremes import best_cells, max_marginals
from hugetab.models.potentials import Potentials
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope
from hugetab.tables.margins import join
from hugetab.tables.sampling import thin_by_rarity
from hugetab.tables.table import Table

TREE_CELLS = 1 << 21
ROWS_A_PARAMETER, FEWEST_ROWS = 16, 1 << 15
MOST_DIRECTIONS = 2000
MOST_CUTS = 20_000
CUTS_A_ROUND = 1000
SLACK = 1e-6
PROGRAMME_ENTRIES = 1.5e6  # constraints × directions, over all rounds; they take seconds, and 8 million minutes


@dataclass(frozen=True)
class Face:
    zeros: list[Factor]  # beyond those of the empty margins
    settled: bool  # False if the search was past its limits
    rank: int | None = None
    open_directions: SparseMatrix = None  # if it is not settled; as the function of this name gives them


def moved_by(along: Potentials, cells: Cells) -> Cells:
    return cells.take(np.abs(join([along(block.codes()) for block in cells.blocks()])) > 1e-9)


def _occupied_rows(table: Table, design: Design) -> Curvature:
    """A matrix with the null space of the occupied rows. In a large table, the rare cells settle most of it."""
    size, generators = max(ROWS_A_PARAMETER * design.size, FEWEST_ROWS), design.generators
    sample = thin_by_rarity(table, size, generators, join(table.margins(generators.scopes)))
    gram = total_gram(Table(table.domain, (sample,), size, table.total), design.features.gram, design.size)
    curvature = Curvature(gram, 1e-10)
    if curvature.rank == design.size or table.occupied <= size:
        return curvature
    # Any other row adds to the rank only if it is not orthogonal to a random direction of what is left.
    direction = curvature.null(np.random.default_rng(0).normal(size=(len(curvature.aliased), 1)))[:, 0]
    along = Potentials.of(design.shape, design.factors(direction), table.occupied / len(table.chunks))
    rest = replace(table, chunks=table.light, survey=None).map(partial(moved_by, along))
    if not rest.occupied:
        return curvature
    del curvature  # it is as large as the matrix
    gram += total_gram(rest, design.features.gram, design.size)
    return Curvature(gram, 1e-10)


def open_directions(table: Table, design: Design) -> SparseMatrix:
    """Sparse columns that span the directions which leave the occupied cells unchanged; None if there is none."""
    null = _occupied_rows(table, design).null_basis()
    return scipy.sparse.csr_array(np.where(np.abs(null) < 1e-8, 0, null)) if null.shape[1] else None


def find_face(problem: Problem, is_bounded: bool = False) -> Face:
    """The linear programme is bounded for a caller that can do without its answer, and under a work budget."""
    if problem.options.ridge or problem.options.flatten or problem.table.occupied == problem.table.domain.cells:
        return Face([], True, None if problem.known else problem.parameters)
    if not has_room(problem.parameters):
        return Face([], False)
    design = problem.design
    occupied = _occupied_rows(problem.table, design)
    if occupied.rank == design.size:
        return Face([], True, design.size)
    # A parameter of an empty margin cell has no effect on what is left of the table.
    null = occupied.null_basis(np.flatnonzero(((occupied.diagonal > 0) | ~design.is_indicator)[occupied.aliased]))
    null[np.abs(null) < 1e-8] = 0
    if not null.shape[1]:
        return Face([], True, occupied.rank)
    directions = scipy.sparse.csr_array(null)
    if problem.tree.cells > min(TREE_CELLS, problem.largest_tree) or null.shape[1] > MOST_DIRECTIONS:
        return Face([], False, open_directions=directions)
    most_entries = PROGRAMME_ENTRIES if is_bounded or problem.operations < math.inf else math.inf
    face = _Programme(problem, directions).solve(occupied.rank, most_entries)
    return face if face.settled else replace(face, open_directions=directions)


class _Programme:
    def __init__(self, problem: Problem, null: scipy.sparse.csr_array) -> None:
        self.problem, self.null, self.rng = problem, null, np.random.default_rng(0)
        self.outside = zeros_of(problem.fixed) + problem.empty_margins
        self.cuts = np.zeros((0, null.shape[1]))

    def highest(self, direction: Array) -> list[Array]:
        return max_marginals(self.problem.tree, self.problem.design.factors(self.null @ direction) + self.outside)

    def cut(self, tables: list[Array]) -> bool:
        """Add constraints for some of the cells where the direction is positive. False if there is none."""
        rows = []
        for c, table in enumerate(tables):
            above = np.flatnonzero(table > SLACK)
            cells = above[np.unique(np.round(table[above], 6), return_index=True)[1]]
            cells = np.append(self.rng.permutation(cells)[:CUTS_A_ROUND], self.rng.permutation(above)[:20])
            if len(cells):
                codes = best_cells(self.problem.tree, tables, c, cells)
                rows.append((self.problem.design.rows(codes) @ self.null).toarray())
        if rows:
            new = self.rng.permutation(np.unique(np.round(np.concatenate(rows), 9), axis=0))[:CUTS_A_ROUND]
            self.cuts = np.concatenate([self.cuts, new])
        return bool(rows)

    def solve(self, occupied_rank: int, entries_left: float) -> Face:
        from scipy.optimize import linprog

        # First gather cells until every direction that moves some cell moves one of these.
        for _ in range(100):
            gram = Curvature(self.cuts.T @ self.cuts, 1e-9)
            unseen = gram.null(self.rng.normal(size=(len(gram.aliased), 1)))[:, 0]
            if not (self.cut(self.highest(unseen)) | self.cut(self.highest(-unseen))):
                break
        else:
            return Face([], False)
        if not len(self.cuts):
            return Face([], True, occupied_rank)
        for _ in range(100):
            cuts, directions = self.cuts.shape
            entries_left -= cuts * directions
            if cuts > MOST_CUTS or entries_left < 0:
                break
            # Maximise Σ s subject to Xd + s ≤ 0 and 0 ≤ s ≤ 1, which sends as many cells to zero as can go.
            matrix = scipy.sparse.hstack([scipy.sparse.csr_array(self.cuts), scipy.sparse.eye_array(cuts)])
            bounds = [(None, None)] * directions + [(0, 1)] * cuts
            programme = linprog(np.repeat([0, -1], [directions, cuts]), A_ub=matrix, b_ub=np.zeros(cuts), bounds=bounds)
            if not programme.success:
                break
            if -programme.fun < 0.5:
                return Face([], True, occupied_rank + gram.rank)
            tables = self.highest(programme.x[:directions])
            if not self.cut(tables):
                return Face(self.zeros(tables), True)
        return Face([], False)

    def zeros(self, tables: list[Array]) -> list[Factor]:
        tree, zeros = self.problem.tree, []
        for c, clique in enumerate(tree.cliques):
            table = tables[c].reshape([tree.shape[v] for v in clique])
            gone = np.isfinite(table) & (table < -SLACK)
            if gone.any():
                zeros.append(_simplest(clique, gone, table >= -SLACK))
                tables = [
                    np.where(still > -np.inf, old, -np.inf)
                    for old, still in zip(tables, max_marginals(tree, self.outside + zeros), strict=True)
                ]
        return zeros


def _simplest(scope: Scope, gone: Array, kept: Array) -> Factor:
    """Leave out every variable that is not needed to tell the two sets of cells apart."""
    for axis in reversed(range(len(scope))):
        if not (gone.any(axis) & kept.any(axis)).any():
            scope, gone, kept = scope[:axis] + scope[axis + 1 :], np.asarray(gone.any(axis)), np.asarray(kept.any(axis))

    return forbid(scope, gone)
