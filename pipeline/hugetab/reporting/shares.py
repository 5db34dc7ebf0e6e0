"""Intervals for the shares that findings compare, under the design and imputation."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hugetab.fitting.inference.pooling import rubin
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.surveys.variance import design_df, score_covariance
from hugetab.tables.cells import Cells
from hugetab.tables.table import Table


class Share(NamedTuple):
    """Of one answer, among those who have some levels of each of some variables."""

    variable: int
    level: int
    among: dict[int, Array]


def _indicators(asked: Sequence[Share], codes: Array) -> tuple[Array, Array]:
    """Cells x shares: whether the cell counts towards the share's denominator, and whether it has the answer."""
    counted = [np.all([np.isin(codes[v], levels) for v, levels in share.among.items()], axis=0) for share in asked]
    answers = [codes[share.variable] == share.level for share in asked]
    return np.array(counted, float).T, np.array(answers, float).T


def _totals(asked: Sequence[Share], cells: Cells) -> Array:
    totals = np.zeros((2, len(asked)))
    for block in cells.blocks():
        counted, answers = _indicators(asked, block.codes())
        totals += [block.counts @ counted, block.counts @ (counted * answers)]
    return totals


def _linearised(asked: Sequence[Share], totals: Array, codes: Array) -> Array:
    counted, answers = _indicators(asked, codes)
    return ratio(counted * (answers - ratio(totals[1], totals[0])), totals[0])


def _estimates(asked: Sequence[Share], table: Table) -> Array:
    """Rows: the shares, and their standard errors under the design."""
    totals = table.reduce(partial(_totals, asked))
    variances = score_covariance(table, partial(_linearised, asked, totals), len(asked)).matrix.diagonal()
    return np.array([ratio(totals[1], totals[0]), np.sqrt(np.maximum(variances, 0))])


def intervals(table: Table, asked: Sequence[Share], shares: Array, records: Array) -> Array:
    """Wilson's, on the sample size that would give the same variance (Korn and Graubard, 1998). Shares x 2."""
    df: Array | float = design_df(table) or np.inf
    if table.copies:
        copies = np.array(table.each_copy(partial(_estimates, asked)))
        _, errors, df, _ = rubin(copies[:, 0], copies[:, 1], design_df(table))
    else:
        errors = _estimates(asked, table)[1] if table.survey else np.zeros(len(shares))
    sizes = np.where(errors > 1e-12, ratio(shares * (1 - shares), errors**2), records)
    pull = special.stdtrit(df, 0.975) ** 2 / sizes
    centres, half_widths = shares + pull / 2, np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)
    return (np.array([centres - half_widths, centres + half_widths]) / (1 + pull)).T.clip(0, 1)
