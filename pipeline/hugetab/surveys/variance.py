"""The variance of any total under a survey's design."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.curvature import Meat
from hugetab.models.design import add_rows_gram, symmetric
from hugetab.models.factor import ratio
from hugetab.tables.cells import COUNT, UNITS, Cells
from hugetab.tables.sampling import generator, uniforms
from hugetab.tables.table import Survey, Table

Rows = Callable[[Array], SparseMatrix | Array]  # from codes to a matrix with a row of scores for each cell
CLUSTER_ENTRIES = 1 << 27


class Groups(NamedTuple):
    """The PSUs or, where each record is one, the strata. It holds no cells, and so can be sent to workers."""

    survey: Survey
    units: Array  # for each, the PSUs or records in its stratum
    inflation: Array  # (1 − f) m / (m − 1), for m of those and a sampling fraction f

    @staticmethod
    def of(table: Table) -> "Groups":
        survey = replace(table.survey or Survey(), split=None)
        strata = np.array(survey.strata, int)
        units = (
            np.bincount(strata)[strata] if survey.strata else np.array(survey.sizes or [survey.sampled or table.total])
        )
        return Groups(survey, units, survey.unsampled * np.where(units > 1, units / np.maximum(units - 1, 1), 1.0))

    @property
    def is_by_record(self) -> bool:
        return not (self.survey.strata or self.survey.replicates)

    @property
    def size(self) -> int:
        """With replicates: the full sample, and each of those."""
        return self.survey.replicates + 1 if self.survey.replicates else len(self.units)

    def codes(self, cells: Cells) -> Array:
        if self.survey.strata or self.survey.sizes:
            return cells.codes([len(cells.layout) - 1])[0]
        return np.zeros(len(cells), int)

    def loads(self, cells: Cells) -> SparseMatrix | Array:
        """Each cell's weight in each group: groups x cells."""
        if self.survey.replicates:
            return cells.values[:, [COUNT, *range(UNITS + 1, cells.values.shape[1])]].T
        return scipy.sparse.csr_array(
            (cells.counts, (self.codes(cells), np.arange(len(cells)))), (self.size, len(cells))
        )

    def deviations(self, totals: Array) -> Array:
        """From a row of totals for each group: rows whose squares sum to the variance.

        Where each record is a PSU, they sum instead to what the strata's means take from Σ inflation × w² z².
        """
        if self.survey.replicates:
            return np.sqrt(self.survey.replicate_scales)[:, None] * (totals[1:] - totals[0])
        shares = np.where(self.units > 1, 1 / self.units, 0)[:, None]
        if self.is_by_record:
            return np.sqrt(self.inflation[:, None] * shares) * totals
        strata = np.array(self.survey.strata)
        within = np.zeros((strata.max() + 1, totals.shape[1]))
        np.add.at(within, strata, totals)
        return np.sqrt(self.inflation)[:, None] * (totals - within[strata] * shares)


def by_group(table: Table) -> Table:
    """With a last variable for the groups, if the design has one."""
    return table.survey.split if table.survey and table.survey.split else table


def _sums(
    rows: Rows, size: int, variables: int, groups: Groups, cells: Cells
) -> tuple[Array, Array, float, Array, Array]:
    """Σ w² z z', Σ w² z and Σ w² where every record is a PSU; and Σ w z and Σ w for each group."""
    upper, first, zeroth = np.zeros((size, size) if groups.is_by_record else 0), np.zeros(size), 0.0
    totals, weights = np.zeros((groups.size, size)), np.zeros(groups.size)
    for block in cells.blocks(4096):
        scores, loads = rows(block.codes()[:variables]), groups.loads(block)
        present = np.flatnonzero(abs(loads).sum(axis=1))
        added: SparseMatrix = loads[present] @ scores
        totals[present] += added.toarray() if scipy.sparse.issparse(added) else added
        weights += loads.sum(axis=1)
        if groups.is_by_record:
            squares = block.squares * groups.inflation[groups.codes(block)]
            add_rows_gram(scores, squares, upper)
            first, zeroth = first + squares @ scores, zeroth + squares.sum()
    return upper, first, zeroth, totals, weights


def score_covariance(table: Table, rows: Rows, size: int) -> Meat:
    """The covariance of Σ w (z − z̄) over repeated samples, by linearisation (Binder, 1983). With t the PSUs' totals,

        Σ over strata  (1 − f) m / (m − 1)  Σ over its m PSUs (t − t̄)(t − t̄)'.

    With replicate weights it is the sum of each one's scale times (t − t₀)(t − t₀)', t₀ being the full sample's.
    """
    groups = Groups.of(table)
    if groups.size * size > CLUSTER_ENTRIES:
        raise InputError(
            f"{groups.size:,} PSUs or strata by {size:,} parameters is past the limit of "
            f"{CLUSTER_ENTRIES:,}. Fit a smaller model."
        )
    job = partial(_sums, rows, size, len(table.domain), groups)
    upper, first, zeroth, totals, weights = by_group(table).reduce(
        job, replicates=True, nbytes=8 * size**2 * groups.is_by_record
    )
    mean = totals[0] / weights[0] if groups.survey.replicates else totals.sum(axis=0) / weights.sum()
    deviations, of_total = (
        groups.deviations(totals - np.outer(weights, mean)),
        groups.deviations(weights[:, None])[:, 0],
    )
    matrix, with_total, total = deviations.T @ deviations, of_total @ deviations, of_total @ of_total
    if groups.is_by_record:
        matrix = symmetric(upper) - np.outer(first, mean) - np.outer(mean, first - zeroth * mean) - matrix
        with_total, total = first - zeroth * mean - with_total, np.maximum(zeroth - total, 0.0)
    return Meat(matrix, with_total / table.total, float(total) / table.total**2)


def _constant(codes: Array) -> Array:
    return np.ones((codes.shape[1], 1))


def total_variance(table: Table) -> float:
    """Of the log of the sum of the weights."""
    return score_covariance(table, _constant, 1).total


def _jolt(groups: Groups, loads: Array, salt: int, cells: Cells) -> Cells:
    if groups.survey.replicates:
        weights = cells.replicate_deviations @ loads
    elif groups.survey.strata:
        weights = cells.counts * loads[groups.codes(cells)]
    else:
        weights = np.sqrt(cells.squares) * loads[groups.codes(cells)] * np.where(uniforms(cells, salt) < 0.5, -1, 1)
    return replace(cells, values=np.column_stack([weights, cells.counts, cells.units]))


def _stratum_sums(groups: Groups, cells: Cells) -> Array:
    return np.array([np.bincount(groups.codes(cells), column, groups.size) for column in cells.values.T])


def _shifted(groups: Groups, shifts: Array, cells: Cells) -> Cells:
    return replace(cells, values=(cells.counts - shifts[groups.codes(cells)] * cells.values[:, 1])[:, None])


def jolted(table: Table, *seeds: int) -> Table:
    """The cells under random weights u of mean zero, such that Σ u (z − z̄) has the `score_covariance` of any z."""
    groups, rng = Groups.of(table), generator(*seeds)
    if groups.survey.replicates:
        loads = np.sqrt(groups.survey.replicate_scales) * rng.choice([-1.0, 1.0], groups.survey.replicates)
    elif groups.survey.strata:
        loads = groups.deviations(rng.choice([-1.0, 1.0], (groups.size, 1)))[:, 0]
    else:
        loads = np.sqrt(groups.inflation)
    weighted = replace(by_group(table), survey=None).map(partial(_jolt, groups, loads, int(rng.integers(1 << 62))))
    shifts = np.zeros(groups.size)
    if groups.is_by_record and table.survey:  # a stratum's records are fixed in number, so its total varies less
        jolts, counts, _ = weighted.reduce(partial(_stratum_sums, groups))
        squares = by_group(table).reduce(partial(_stratum_sums, groups))[1]
        fixed = np.clip(ratio(counts**2, squares * groups.units), 0, 1)
        shifts = ratio(jolts, counts) * (1 - np.sqrt(1 - fixed))
    weighted = weighted.map(partial(_shifted, groups, shifts))
    if len(weighted.domain) == len(table.domain):
        return weighted
    return weighted.recode(table.domain, [(v, np.arange(width)) for v, width in enumerate(table.domain.widths)])


def design_df(table: Table) -> float | None:
    """The PSUs less the strata, counting only those that hold some of the table's records (Korn and Graubard, 1999)."""
    survey = table.survey
    if survey is None:
        return None
    if survey.df:
        return survey.df
    if survey.replicates:
        return max(survey.replicates - 1, 1)
    present = np.flatnonzero(survey.split.one_way[-1]) if survey.split else [0]
    if survey.strata:
        return max(len(present) - len(np.unique(np.array(survey.strata)[present])), 1)
    return max(round(table.total) - len(present), 1)
