"""A sample of a large table's cells, on which a round of a search costs the same however many rows there are."""

from functools import partial
from typing import NamedTuple

from hugetab.cluster import tasks
from hugetab.selection import limits
from hugetab.tables.cells import Cells
from hugetab.tables.sampling import thin
from hugetab.tables.table import Table


class Thinned(NamedTuple):
    cells: tasks.Handle[Cells]  # weighted to stand for the table
    table: Table  # of the same cells, in chunks
    noise: float  # what thinning adds to the variance of a count, as a multiple of the count's own


def thinned(table: Table, seed: int) -> Thinned:
    """A count n under w = N / size is kept with the chance n / w, and then counts as w. That adds n (w − n) to the
    variance of any sum that holds it."""
    if table.occupied <= 2 * limits.THINNED_CELLS:
        return Thinned(thin(table, table.occupied), table, 0.0)
    cells = thin(table, limits.THINNED_CELLS, seed)
    noise = table.reduce(partial(_added_variance, table.total / limits.THINNED_CELLS)) / table.total
    return Thinned(cells, Table.count(table.domain, [cells], limits.THINNED_CELLS), noise)


def _added_variance(weight: float, cells: Cells) -> float:
    light = cells.counts[cells.counts < weight]
    return float(light @ (weight - light))
