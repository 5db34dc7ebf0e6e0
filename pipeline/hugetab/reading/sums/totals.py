"""The totals of a table, in all its columns."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from hugetab.kernels import Array
from hugetab.reading.sums.keys import Column, by_size, groups, key_columns
from hugetab.reading.sums.relations import Search
from hugetab.reading.sums.slices import Slices, rounding_unit

MOST_LEVELS = 20_000
SDMX_TOTAL = "_T"


@dataclass
class Totals:
    """Labels, by column."""

    proved: dict[str, list[str]] = field(default_factory=dict)
    likely: dict[str, list[str]] = field(default_factory=dict)
    # How far proved sums are from their parts, in units of rounding: in slices with a marked row, and in the others.
    marked_gaps: list[float] = field(default_factory=list)
    other_gaps: list[float] = field(default_factory=list)

    def note(self, name: str, search: Search) -> None:
        if search.proved:
            self.proved.setdefault(name, []).extend(search.labels[level] for level in sorted(search.totals))
        if likely := search.likely():
            self.likely[name] = [search.labels[level] for level in sorted(likely)]
        for relation in search.proved if search.slices.is_marked.any() else ():
            marked, others = search.slices.marked_gaps(relation.totals, relation.parts)
            self.marked_gaps += marked.tolist() if relation.parts else []
            self.other_gaps += others.tolist() if relation.parts else []


def _search(
    column: Column, others: Sequence[Column], amounts: Array, is_marked: Array, declared: Collection[str]
) -> Search:
    unit = rounding_unit(amounts)

    def within(chosen: Iterable[Column]) -> Search:
        slices = groups(list(chosen), len(amounts))
        return Search(column.labels, Slices.of(column.codes, len(column.labels), slices, amounts, is_marked, unit))

    is_declared = [label in declared or label.partition(":")[0] == SDMX_TOTAL for label in column.labels]
    search = within(others).run(np.flatnonzero(is_declared).tolist())
    largest = int(np.argmax(search.sums))
    if search.proved or not search.slices.stands_alone(largest):
        return search
    # A last row of totals has labels of its own, or none, in the other columns.
    rows = np.flatnonzero(column.codes == largest)
    shared = [other for other in others if len(rows) < other.sizes[other.codes[rows[0]]] or np.ptp(other.codes[rows])]
    if len(shared) == len(others):
        return search
    coarser = within(shared)
    coarser.by_size()
    return coarser if coarser.proved else search


def totals_in(
    columns: Mapping[str, Column],
    amounts: Array,
    declared: Mapping[str, Collection[str]],
    is_marked: Array | None = None,
) -> Totals:
    """A suppressed amount is NaN. Some totals show only when others are gone, so the search goes on among the rest."""
    found = Totals()
    is_marked = np.zeros(len(amounts), bool) if is_marked is None else is_marked
    while len(amounts):
        key = {name: columns[name] for name in key_columns(columns, by_size(columns))}
        found.likely, is_kept = {}, np.ones(len(amounts), bool)
        for name, column in key.items():
            if len(column.labels) <= MOST_LEVELS:
                others = [other for other in key.values() if other is not column]
                search = _search(column, others, amounts, is_marked, declared.get(name, ()))
                found.note(name, search)
                is_kept &= ~np.isin(column.codes, list(search.totals))
        if is_kept.all():
            break
        columns = {name: column.take(is_kept) for name, column in key.items()}
        amounts, is_marked = amounts[is_kept], is_marked[is_kept]
    return found


def totals_of_margin(units: Mapping[str, float], rows: int) -> list[str]:
    """From the sums of a variable's levels alone, over all the rows."""
    labels, sums = list(units), np.array([list(units.values())])
    nowhere = np.zeros(sums.shape, bool)
    search = Search(labels, Slices(sums, np.full(sums.shape, rows / len(labels)), nowhere, nowhere, 1.0))
    search.by_size()
    return [labels[level] for level in search.totals]
