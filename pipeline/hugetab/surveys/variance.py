"""The variance of any total under a survey's design."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse

from hugetab.errors import InputError
from hugetab.kernels import Array, SparseMatrix
from hugetab.models.design import add_rows_gram, symmetric
from hugetab.models.factor import ratio
from hugetab.tables.cells import COUNT, SQUARES, UNITS, Cells
from hugetab.tables.sampling import generator, uniforms
from hugetab.tables.table import Survey, Table

Rows = Callable[
    [Array], SparseMatrix | Array
]  # from codes to a sparse or dense matrix with a row of scores for each cell
CLUSTER_ENTRIES = 1 << 27


def _sums(
    rows: Rows, size: int, survey: Survey, inflation: Array, cells: Cells
) -> tuple[Array, Array, float, Array, Array]:
    """Σ w² z z', Σ w² z and Σ w² where every record is a PSU; and Σ w z and Σ w for each group or replicate."""
    by_record = not (survey.strata or survey.replicates)
    upper, first, zeroth = np.zeros((size, size) if by_record else 0), np.zeros(size), 0.0
    groups = survey.replicates + 1 if survey.replicates else len(inflation)
    totals, weights = np.zeros((groups, size)), np.zeros(groups)
    for block in cells.blocks(4096):
        codes = block.codes()
        scores = rows(codes[:-1] if len(survey.strata or survey.sizes) else codes)
        group = codes[-1] if len(survey.strata or survey.sizes) else np.zeros(len(block), int)
        if survey.replicates:
            loads = block.values[:, [COUNT, *range(UNITS + 1, block.values.shape[1])]].T
            present = np.arange(groups)
        else:
            present, local = np.unique(group, return_inverse=True)
            loads = scipy.sparse.csr_array((block.counts, (local, np.arange(len(block)))))
        added: SparseMatrix = loads @ scores
        totals[present] += added.toarray() if scipy.sparse.issparse(added) else added
        weights[present] += loads.sum(axis=1)
        if by_record:
            squares = block.values[:, SQUARES if block.values.shape[1] > 1 else COUNT] * inflation[group]
            add_rows_gram(scores, squares, upper)
            first, zeroth = first + squares @ scores, zeroth + squares.sum()
    return upper, first, zeroth, totals, weights


def score_covariance(table: Table, rows: Rows, size: int) -> Array:
    """The covariance of Σ w (z − z̄) over repeated samples, by linearisation (Binder, 1983). With t the PSUs' totals,

        Σ over strata  m / (m − 1)  Σ over its m PSUs (t − t̄)(t − t̄)',

    as if PSUs were drawn with replacement. With replicate weights it is their scale times Σ t t' over the replicates.
    """
    survey = table.survey or Survey()
    strata = np.array(survey.strata, int)
    units = np.bincount(strata)[strata] if survey.strata else np.array(survey.sizes or [table.total])
    if len(units) * size > CLUSTER_ENTRIES:
        raise InputError(
            f"{len(units):,} PSUs or strata by {size:,} parameters is past the limit of "
            f"{CLUSTER_ENTRIES:,}. Fit a smaller model."
        )
    inflation = np.where(units > 1, units / np.maximum(units - 1, 1), 1.0)
    light = Survey(survey.replicates, strata=survey.strata, sizes=survey.sizes)
    upper, first, zeroth, totals, weights = (survey.split or table).reduce(
        partial(_sums, rows, size, light, inflation), replicates=True
    )
    mean = totals[0] / weights[0] if survey.replicates else totals.sum(axis=0) / weights.sum()
    totals -= np.outer(weights, mean)
    if survey.replicates:
        return survey.replicate_scale * totals[1:].T @ totals[1:]
    if survey.strata:
        within = np.zeros((strata.max() + 1, size))
        np.add.at(within, strata, totals)
        totals -= within[strata] * np.where(units > 1, 1 / units, 0)[:, None]
        return (totals.T * inflation) @ totals
    centred = symmetric(upper) - np.outer(first, mean) - np.outer(mean, first - zeroth * mean)
    return centred - (totals.T * np.where(units > 1, inflation / units, 0)) @ totals


def _jolt(loads: Array, survey: Survey, seeds: tuple[int, ...], cells: Cells) -> Cells:
    if survey.replicates:
        weights = (cells.values[:, UNITS + 1 :] - cells.values[:, [COUNT]]) @ loads
    else:
        loads = loads[cells.codes([len(cells.layout) - 1])[0]] if len(survey.strata or survey.sizes) else loads[0]
        if survey.strata:
            weights = cells.counts * loads
        else:
            squares = cells.values[:, SQUARES if cells.values.shape[1] > 1 else COUNT]
            salt = int(generator(*seeds).integers(1 << 62))
            weights = np.sqrt(squares) * loads * np.where(uniforms(cells, salt) < 0.5, -1.0, 1.0)
    return replace(cells, values=np.column_stack([weights, cells.counts]))


def _centred(shifts: Array, cells: Cells) -> Cells:
    strata = cells.codes([len(cells.layout) - 1])[0]
    return replace(cells, values=cells.values - (shifts[strata] * cells.values[:, 1])[:, None])


def jolted(table: Table, *seeds: int) -> Table:
    """The cells under random weights u of mean zero, such that Σ u (z − z̄) has the `score_covariance` of any z."""
    survey, rng = table.survey or Survey(), generator(*seeds)
    strata = np.array(survey.strata, int)
    units = np.bincount(strata)[strata] if survey.strata else np.array(survey.sizes or [table.total])
    loads = np.sqrt(np.where(units > 1, units / np.maximum(units - 1, 1), 1.0))
    if survey.replicates:
        loads = math.sqrt(survey.replicate_scale) * rng.choice([-1.0, 1.0], survey.replicates)
    elif survey.strata:
        signs = rng.choice([-1.0, 1.0], len(strata))
        loads *= signs - np.where(units > 1, np.bincount(strata, signs)[strata] / units, 0)
    light = Survey(survey.replicates, strata=survey.strata, sizes=survey.sizes)
    weighted = replace(survey.split or table, survey=None).map(partial(_jolt, loads, light, seeds))
    if survey.split is None:
        return weighted
    if survey.sizes:
        stratum = [(len(table.domain),)]
        (jolts,), (counts,) = weighted.margins(stratum), weighted.margins(stratum, 1)
        weighted = weighted.map(partial(_centred, ratio(jolts, counts)))
    return weighted.recode(table.domain, [(v, np.arange(width)) for v, width in enumerate(table.domain.widths)])


def design_df(table: Table) -> float | None:
    survey = table.survey
    if survey is None:
        return None
    if survey.replicates or survey.strata:
        return max(survey.replicates - 1 if survey.replicates else len(survey.strata) - len(set(survey.strata)), 1)
    return max(round(table.total) - max(len(survey.sizes), 1), 1)
