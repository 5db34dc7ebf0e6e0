"""The totals of a margin's cells, with what gives the variance of any sum of them under the design."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hugetab.kernels import Array
from hugetab.surveys.effects import PAIR_ENTRIES, group_margins
from hugetab.surveys.variance import Groups, by_group
from hugetab.tables.domain import Scope
from hugetab.tables.margins import Stack
from hugetab.tables.table import Table


class Totals(NamedTuple):
    """Each array ends in the margin's axes. Σ z × count has the variance Σ z² squares + sign × Σ (z · deviations)²."""

    counts: Array
    squares: Array
    deviations: Array  # a first axis for the PSUs, strata or replicates
    sign: float

    def variances(self, of_squares: Array, of_deviations: Array) -> Array:
        """From Σ z² squares and z · deviations, for each of some z."""
        return np.maximum(of_squares + self.sign * (of_deviations**2).sum(axis=0), 0.0)


def totals_of(table: Table, scope: Scope) -> Totals:
    """Over all codes. The variances are NaN if the design has too many groups for a margin so large."""
    stack, groups = Stack(table.domain.widths, [scope]), Groups.of(table)
    (counts,) = table.margins([scope])
    if table.survey is None or groups.size * stack.size > PAIR_ENTRIES:
        return Totals(counts, counts * (np.nan if table.survey else 1), np.zeros((0, *counts.shape)), 1.0)
    totals, squares = by_group(table).reduce(partial(group_margins, stack, groups), replicates=True)
    deviations = groups.deviations(totals.T).reshape((-1, *counts.shape))
    return Totals(counts, squares.reshape(counts.shape), deviations, -1.0 if groups.is_by_record else 1.0)
