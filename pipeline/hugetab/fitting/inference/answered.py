"""What records with gaps can speak of: the size of their saturated model, and the margins that they leave empty."""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse

from hugetab.fitting.fitted import Fitted
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Curvature
from hugetab.models.design import Design
from hugetab.models.factor import Factor, forbid, ratio
from hugetab.models.potentials import Potentials
from hugetab.models.terms import maximal
from hugetab.tables.cells import COUNT, Cells
from hugetab.tables.domain import Scope, Variable
from hugetab.tables.frames import grid
from hugetab.tables.table import Table

SATURATED_CELLS = 4096  # up to which the saturated model is fitted with gaps
VANISHED = 0.01  # of a record: EM only nears the boundary


def answered_margins(table: Table, scopes: Sequence[Scope], column: int = COUNT) -> list[Array]:
    """Among the records that give a level for every variable of the scope."""
    levels = [tuple(slice(table.domain.shape[v]) for v in scope) for scope in scopes]
    return [counts[inside] for counts, inside in zip(table.margins(scopes, column), levels, strict=True)]


def _complete(shape: Sequence[int], cells: Cells) -> float:
    limits = np.array(shape)[:, None]
    return sum(float(block.counts @ (block.codes() < limits).all(axis=0)) for block in cells.blocks())


def complete_records(table: Table) -> float:
    return table.reduce(partial(_complete, table.domain.shape))


def vanished_margins(fitted: Fitted, table: Table) -> list[Factor]:
    """Zeros for the cells of the model's margins that no record is known to lie in, and that the fit empties."""
    scopes = maximal([v for v in scope if not fitted.domain[v].latent] for scope in fitted.model.matched)
    if fitted.options.has_proper_prior or fitted.is_tangled:
        return []
    observed = {
        s: counts for s, counts in zip(scopes, answered_margins(table, scopes), strict=True) if not counts.all()
    }
    if not observed:
        return []
    beliefs = fitted.beliefs("its degrees of freedom")
    return [forbid(s, (n == 0) & (fitted.total * beliefs.margin(s) < VANISHED)) for s, n in observed.items()]


def _allows(variable: Variable) -> Array:
    """Codes x levels."""
    return np.array([np.isin(np.arange(len(variable.levels)), levels) for levels in variable.meanings])


def _patterns(table: Table, codes: Array) -> Array:
    """For each cell, the variables that it says anything of, as the bits of a number."""
    varying = [v for v, levels in enumerate(table.domain.shape) if levels > 1]
    says = [_allows(table.domain[v]).sum(axis=1)[codes[v]] < table.domain.shape[v] for v in varying]
    return sum((answers.astype(int) << bit for bit, answers in enumerate(says)), np.zeros(codes.shape[1], int))


def answered_scopes(table: Table) -> list[Scope]:
    """The largest sets of variables that some record answers together, in a table small enough to list."""
    varying = [v for v, levels in enumerate(table.domain.shape) if levels > 1]
    patterns = np.unique(_patterns(table, table.collect().codes()))
    return maximal([v for bit, v in enumerate(varying) if pattern >> bit & 1] for pattern in patterns.tolist())


def _could_be_given(table: Table) -> Array:
    """For each cell over all codes, whether a record could have been found there, as the occupied cells tell it.

    Its pattern of gaps must occur. Nor may it hold one or two answers that other records give but those of its pattern
    never do, as when a question is skipped after some answers to another.
    """
    widths = table.domain.widths
    cells, occupied = grid(widths), table.collect().codes()
    of_cells, of_occupied = _patterns(table, cells), _patterns(table, occupied)
    is_open = np.isin(of_cells, of_occupied)
    for u, v in combinations_with_replacement(range(len(widths)), 2):
        answers, given = (codes[u].astype(int) * widths[v] + codes[v] for codes in (cells, occupied))
        pairs = widths[u] * widths[v]
        is_open &= np.isin(of_cells * pairs + answers, of_occupied * pairs + given) | ~np.isin(answers, given)
    return is_open


def _answer_sums(table: Table, is_open: Array) -> SparseMatrix:
    """The answers that could be given x the table's cells that each allows."""
    allowed = [scipy.sparse.csr_array(_allows(variable), dtype=float) for variable in table.domain.variables]
    return reduce(partial(scipy.sparse.kron, format="csr"), allowed)[np.flatnonzero(is_open)]


def saturated_rank(table: Table, possible: Array) -> int:
    """The probabilities that the records could determine, their total among them. `possible` lists the table's cells.

    Each answer that could be given is a sum of cells, and this is the rank of those sums.
    """
    domain = table.domain
    is_open = _could_be_given(table)
    is_known = is_open[np.ravel_multi_index(tuple(grid(domain.shape)), domain.widths)] & possible
    if not (unknown := np.flatnonzero(possible & ~is_known)).size:
        return int(is_known.sum())
    sums = _answer_sums(table, is_open)[:, unknown]
    gram = (sums.T @ sums).toarray() + 1  # the total is one more sum
    return int(is_known.sum()) + Curvature(gram).rank


def identified_rank(table: Table, design: Design, at: Fitted) -> int | None:
    """The parameters of a design that the records could determine, the intercept among them.

    That is the rank of the derivatives of the answers' log probabilities, at a fit. None if they cannot be listed, or
    if a variable is latent, since the likelihood ratio is then not χ² on that rank.
    """
    shape = table.domain.shape
    if table.domain.cells > SATURATED_CELLS or table.domain.has_latent:
        return None
    cells = grid(shape)
    logs = Potentials.of(shape, at.factors + vanished_margins(at, table))(cells)
    sums = scipy.sparse.vstack([_answer_sums(table, _could_be_given(table)), np.ones((1, len(logs)))], format="csr")
    shares = sums @ scipy.sparse.diags_array(np.exp(logs))
    slopes = scipy.sparse.diags_array(ratio(np.ones(1), shares.sum(axis=1))) @ shares @ design.rows(cells)
    return Curvature((slopes.T @ slopes).toarray()).rank
