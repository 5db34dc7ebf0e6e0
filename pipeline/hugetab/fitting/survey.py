"""Design-based variances, and Rao-Scott corrections of likelihood-ratio tests."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse
from scipy import special

from hugetab.errors import InputError
from hugetab.fitting.curvature import Curvature
from hugetab.kernels import Array
from hugetab.models.design import Design, add_rows_gram, basis_of, symmetric
from hugetab.models.model import Model
from hugetab.tables.cells import COUNT, SQUARES, UNITS, Cells
from hugetab.tables.table import Survey, Table, kish_effect

Rows = Callable[[Array], Any]  # from codes to a sparse or dense matrix with a row of scores for each cell
CLUSTER_ENTRIES = 1 << 27
EFFECT_PARAMETERS = 1500


def _sums(rows: Rows, size: int, survey: Survey, inflation: Array, cells: Cells) -> tuple[Any, ...]:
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
        added = loads @ scores
        totals[present] += added.toarray() if scipy.sparse.issparse(added) else added
        weights[present] += loads.sum(axis=1)
        if by_record:
            squares = block.values[:, SQUARES if block.values.shape[1] > 1 else COUNT] * inflation[group]
            add_rows_gram(scores, squares, upper)
            first, zeroth = first + squares @ scores, zeroth + squares.sum()
    return upper, first, zeroth, totals, weights


def score_covariance(table: Table, rows: Rows, size: int) -> Array:
    """The covariance of Σ w (z − z̄) over repeated samples, PSUs being drawn with replacement."""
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


def design_df(table: Table) -> float | None:
    survey = table.survey
    if survey is None:
        return None
    if survey.replicates or survey.strata:
        return max(survey.replicates - 1 if survey.replicates else len(survey.strata) - len(set(survey.strata)), 1)
    return max(round(table.total) - max(len(survey.sizes), 1), 1)


@dataclass(frozen=True)
class RaoScott:
    """The statistic is a sum of chi-squares whose weights, the generalised design effects, have this mean and
    spread."""

    mean: float
    spread: float = 0.0  # the squared coefficient of variation

    def p_value(self, statistic: float, df: int, design: float | None) -> float:
        """The second-order correction, as an F test."""
        effective = df / (1 + self.spread)
        if design is None:
            return float(special.chdtrc(effective, statistic / self.mean / (1 + self.spread)))
        return float(special.fdtrc(effective, effective * design, statistic / self.mean / df))


def rao_scott(table: Table, small: Model, large: Model) -> RaoScott | None:
    """For the terms that the large model adds. None if the occupied cells tell nothing of them."""
    design = Design(table.domain.widths, large, basis_of(table.one_way))
    information = symmetric(table.reduce(partial(design.gram, column=COUNT)))
    old = design.columns(small.terms)
    new = np.setdiff1d(np.arange(design.size), old)
    efficient = np.zeros((design.size, len(new)))
    efficient[new] = np.eye(len(new))
    efficient[old] = -Curvature(information[np.ix_(old, old)]).solve(information[np.ix_(old, new)])
    left = efficient.T @ information @ efficient
    informative = left.diagonal() > 1e-9 * information.diagonal()[new]
    if not informative.any():
        return None
    efficient, curvature = efficient[:, informative], Curvature(left[np.ix_(informative, informative)], 1e-8)
    variance = efficient.T @ score_covariance(table, design.rows, design.size) @ efficient
    effects = curvature.whiten(curvature.whiten(variance).T)
    mean = np.trace(effects) / len(effects)
    return (
        RaoScott(float(mean), float(max(np.sum(effects**2) / len(effects) / mean**2 - 1, 0))) if mean > 1e-9 else None
    )


_effects: WeakKeyDictionary[Table, float] = WeakKeyDictionary()


def design_effect(table: Table) -> float:
    """The sample size over the effective one. Kish's for weights alone; else the mean effect on some associations."""
    if table.survey is None:
        return 1.0
    if table not in _effects:
        size, found = len(table.domain), None
        if table.survey.split or table.survey.replicates:
            free = [np.count_nonzero(counts) - 1 for counts in table.one_way]
            chosen = sorted(range(size), key=lambda v: (free[v], table.domain.names[v]))
            chosen = [v for v in chosen if free[v]]
            pairs = list(itertools.pairwise(chosen))
            pairs = pairs[: np.searchsorted(np.cumsum([(free[u] + 1) * free[v] for u, v in pairs]), EFFECT_PARAMETERS)]
            if pairs:
                scope = tuple(sorted(chosen[: len(pairs) + 1]))
                found = rao_scott(table.project(scope), Model.of(len(scope)), Model.of(size, pairs).restrict(scope))
        _effects[table] = found.mean if found else kish_effect(table)
    return _effects[table]
