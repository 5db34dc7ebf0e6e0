"""A model's odds ratio for two levels given all other variables, and whether one figure can stand for it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hugetab.fitting.fitted import Fitted
from hugetab.fitting.inference.strength import pair_conditionals
from hugetab.kernels import Array
from hugetab.tables.cells import Cells
from hugetab.tables.domain import Scope

ALIKE = 1.5  # odds ratios within this factor of one another, and on one side of 1, are given as one
SLIGHT = 1.15  # an odds ratio
TAIL = 0.05  # of the records, at either end, that a range of odds ratios may leave out


class Modification(NamedTuple):
    """An odds ratio that is not the same for everyone."""

    variable: int | None  # on which it depends; None if no single one accounts for it
    levels: Sequence[int]  # of that variable, where it is highest and lowest
    ratios: Sequence[float]
    fewest: float = 0.0  # records in any of the cells behind those two


class Question(NamedTuple):
    edge: Scope
    levels: Sequence[int]
    universe: Sequence[Array]  # for each end, the levels that are compared
    modifiers: dict[int, Array]  # the variables that share a term with the edge, and their levels to compare


def differ(high: float, low: float) -> bool:
    return high > ALIKE * low or (high > SLIGHT**0.5 and low < SLIGHT**-0.5)


def _diagonals(fitted: Fitted, question: Question, cells: Cells) -> tuple[Array, Array, Array]:
    """Each record's weight within the universe, and its terms in the sums of Mantel and Haenszel (1959)."""
    ((joint, shares),) = pair_conditionals(fitted.domain.shape, fitted.factors, [question.edge], cells)
    joint = joint * np.outer(*question.universe)[..., None]
    a, b = question.levels
    both, total = joint[a, b], joint.sum(axis=(0, 1))
    row, column = joint[a].sum(axis=0) - both, joint[:, b].sum(axis=0) - both
    scale = shares / np.maximum(total, 1e-300)
    return shares * total, scale * both * np.maximum(total - row - column - both, 0), scale * row * column


def _pooled(alike: Array, unlike: Array) -> float | None:
    return float(alike.sum() / unlike.sum()) if min(alike.sum(), unlike.sum()) > 1e-12 else None


def _range(weights: Array, alike: Array, unlike: Array) -> Modification | None:
    exists = (alike > 1e-15) & (unlike > 1e-15)
    if not exists.any():
        return None
    ratios = alike[exists] / unlike[exists]
    high, low = np.quantile(ratios, [1 - TAIL, TAIL], weights=weights[exists], method="inverted_cdf").tolist()
    return Modification(None, (), (high, low)) if differ(high, low) else None


def adjusted(fitted: Fitted, question: Question, cells: Cells) -> tuple[float | None, Modification | None]:
    """Pooled over some typical records; None if it is 0 or infinite. And how it varies among them, if it does."""
    weights, alike, unlike = _diagonals(fitted, question, cells)
    codes, found = cells.codes()[:, : len(weights)], []
    for v, levels in question.modifiers.items():
        strata = {int(level): _pooled(alike[codes[v] == level], unlike[codes[v] == level]) for level in levels}
        if ratios := {level: value for level, value in strata.items() if value}:
            high, low = max(ratios, key=ratios.__getitem__), min(ratios, key=ratios.__getitem__)
            if differ(ratios[high], ratios[low]):
                found.append(Modification(v, (high, low), (ratios[high], ratios[low])))
    widest = max(found, key=lambda one: one.ratios[0] / one.ratios[1], default=None)
    return _pooled(alike, unlike), widest or _range(weights, alike, unlike)


def all_adjusted(
    fitted: Fitted, questions: Sequence[Question], cells: Cells
) -> list[tuple[float | None, Modification | None]]:
    return [adjusted(fitted, question, cells) for question in questions]
