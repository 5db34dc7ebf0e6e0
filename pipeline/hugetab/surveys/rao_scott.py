"""The correction of likelihood-ratio tests by design effects (Rao and Scott, 1984)."""

from functools import partial

import numpy as np
from scipy import special

from hugetab.models.curvature import Curvature
from hugetab.models.design import basis_of, symmetric
from hugetab.models.model import Model
from hugetab.models.structured_design import design_of, embedding
from hugetab.surveys.effects import Effect
from hugetab.surveys.variance import design_df, score_covariance
from hugetab.tables.cells import COUNT
from hugetab.tables.table import Table

MOST_DF = 1e7  # of an effect, beyond which F is χ²


def p_value(statistic: float, df: float, effect: Effect) -> float:
    """The second-order correction as an F test (Thomas and Rao, 1987).

    G² / (mean × df) is taken as F on df / (1 + spread) degrees of freedom, and on that times the effect's own.
    """
    effective = df / (1 + effect.spread)
    if effect.df > MOST_DF:
        return float(special.chdtrc(effective, statistic / effect.mean / (1 + effect.spread)))
    return float(special.fdtrc(effective, effective * effect.df, statistic / effect.mean / df))


def critical_value(simple: float, df: float, effect: Effect) -> float:
    """What a null statistic exceeds as rarely as that of a simple sample exceeds `simple`."""
    effective, tail = df / (1 + effect.spread), float(special.chdtrc(df, simple))
    if tail < 1e-100:
        return effect.mean * simple
    if effect.df > MOST_DF:
        return effect.mean * (1 + effect.spread) * float(special.chdtri(effective, tail))
    share = float(special.betaincinv(effective * effect.df / 2, effective / 2, tail))
    return effect.mean * df * effect.df * (1 - share) / max(share, 1e-300)


def rao_scott(table: Table, small: Model, large: Model) -> Effect | None:
    """For the terms that the large model adds. None if the occupied cells tell nothing of them.

    The generalised design effects are the eigenvalues of I⁻¹V, where I is those terms' efficient information and V the
    covariance of their efficient score under the design.
    """
    basis = basis_of([counts + 1e-9 * (v in small.unmatched) for v, counts in enumerate(table.one_way)])
    design = design_of(table.domain.widths, large, basis)
    information = symmetric(table.reduce(partial(design.gram, column=COUNT)))
    old = embedding(design_of(table.domain.widths, small, basis), design)
    new = np.sort(Curvature((old @ old.T).toarray()).aliased)  # columns that make up the large model with the old
    across, efficient = old.T @ information, np.zeros((design.size, len(new)))
    efficient[new] = np.eye(len(new))
    efficient -= old @ Curvature(old.T @ across.T).solve(across[:, new])
    left = efficient.T @ information @ efficient
    informative = left.diagonal() > 1e-9 * information.diagonal()[new]
    if not informative.any():
        return None
    efficient, curvature = efficient[:, informative], Curvature(left[np.ix_(informative, informative)], 1e-8)
    variance = efficient.T @ score_covariance(table, design.rows, design.size).matrix @ efficient
    effects = curvature.whiten(curvature.whiten(variance).T)
    mean = np.trace(effects) / len(effects)
    if mean <= 1e-9:
        return None
    return Effect(
        float(mean), float(max(np.sum(effects**2) / len(effects) / mean**2 - 1, 0)), design_df(table) or np.inf
    )


def pooled_rao_scott(table: Table, small: Model, large: Model) -> Effect | None:
    """The mean over any imputed copies. Their mean table would understate the variance."""
    job = partial(rao_scott, small=small, large=large)
    effects = [effect for effect in table.each_copy(job) or [job(table)] if effect]
    return Effect(*np.mean(effects, axis=0).tolist()) if effects else None
