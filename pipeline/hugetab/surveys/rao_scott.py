"""Design effects, and the correction of likelihood-ratio tests by them (Rao and Scott, 1984)."""

import itertools
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from hugetab.models.curvature import Curvature
from hugetab.models.design import Design, basis_of, symmetric
from hugetab.models.model import Model
from hugetab.surveys.variance import score_covariance
from hugetab.tables.cells import COUNT
from hugetab.tables.table import Table, kish_effect

EFFECT_PARAMETERS = 1500


@dataclass(frozen=True)
class RaoScott:
    """The statistic is a sum of chi-squares whose weights, the generalised design effects, have this mean and
    spread."""

    mean: float
    spread: float = 0.0  # the squared coefficient of variation

    def p_value(self, statistic: float, df: int, design: float | None) -> float:
        """The second-order correction as an F test (Thomas and Rao, 1987).

        G² / (mean × df) is taken as F on df / (1 + spread) degrees of freedom, and on that times the design's.
        """
        effective = df / (1 + self.spread)
        if design is None:
            return float(special.chdtrc(effective, statistic / self.mean / (1 + self.spread)))
        return float(special.fdtrc(effective, effective * design, statistic / self.mean / df))


def rao_scott(table: Table, small: Model, large: Model) -> RaoScott | None:
    """For the terms that the large model adds. None if the occupied cells tell nothing of them.

    The generalised design effects are the eigenvalues of I⁻¹V, where I is those terms' efficient information and V the
    covariance of their efficient score under the design.
    """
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
        size, correction = len(table.domain), None
        if table.survey.split or table.survey.replicates:
            free = [np.count_nonzero(counts) - 1 for counts in table.one_way]
            chosen = sorted(range(size), key=lambda v: (free[v], table.domain.names[v]))
            chosen = [v for v in chosen if free[v]]
            pairs = list(itertools.pairwise(chosen))
            pairs = pairs[: np.searchsorted(np.cumsum([(free[u] + 1) * free[v] for u, v in pairs]), EFFECT_PARAMETERS)]
            if pairs:
                scope = tuple(sorted(chosen[: len(pairs) + 1]))
                correction = rao_scott(
                    table.project(scope), Model.of(len(scope)), Model.of(size, pairs).restrict(scope)
                )
        _effects[table] = correction.mean if correction else kish_effect(table)
    return _effects[table]
