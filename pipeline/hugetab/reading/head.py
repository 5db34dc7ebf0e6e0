"""What the first rows of a source show of its layout: rows of totals, and outer labels that are printed once."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading import roles, values
from hugetab.reading.amounts import lenient_numbers
from hugetab.reading.coder import Coder
from hugetab.reading.source import Batch, Source, Spec, fold
from hugetab.reading.sums.keys import Column
from hugetab.reading.sums.totals import Totals, totals_in
from hugetab.tables.domain import MISSING

ROWS, MOST_COLUMNS = 200_000, 40
STUB_COLUMNS = 8  # the leftmost, among which outer labels are looked for


def first_rows(source: Source, specs: Sequence[Spec], columns: Sequence[str]) -> Batch | None:
    tables, rows = [], 0
    for batch in source.batches(specs, columns):
        tables.append(batch.table.slice(0, ROWS - rows))
        if (rows := rows + len(tables[-1])) >= ROWS:
            break
    if not rows:
        return None
    try:
        table = pa.concat_tables(tables)
    except pa.ArrowInvalid:  # a column changed its type
        table = tables[0]
    return Batch(table, lambda row: f"row {row + 1}")


def columns_of(table: pa.Table, names: Sequence[str]) -> dict[str, Column]:
    columns = {}
    for name in names:
        try:
            columns[name] = Column.of(values.encode(table[name]))
        except values.Unreadable:
            continue
    return columns


def stubs(columns: dict[str, Column]) -> list[str]:
    """The leftmost columns in which a label is printed only where it, or one to its left, changes.

    Gaps in records do not look so: among the labels that are there, the same combination soon comes again.
    """
    found, outer = list[str](), np.zeros(0, np.int64)
    for name, column in list(columns.items())[:STUB_COLUMNS]:
        is_blank, outer = column.is_blank, outer if len(outer) else np.zeros(len(column.codes), np.int64)
        printed = np.flatnonzero(~is_blank)
        if is_blank[0] or (is_blank[1:] & (outer[1:] != outer[:-1])).any():
            break
        filled = column.codes[np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(is_blank))))]
        outer = pd.factorize(outer * len(column.labels) + filled)[0]
        if is_blank.any():
            if len(np.unique(outer[printed])) < len(printed) or not (found or 1 < len(printed) <= is_blank.sum() + 1):
                break
            found.append(name)
    # Blank rows must still say something of their own.
    inner = [column for name, column in columns.items() if name not in found]
    return found if any(not column.is_blank.any() and len(column.labels) > 1 for column in inner) else []


def whole_slices(columns: dict[str, Column]) -> Array:
    """Of the first rows of a longer table: those before the last label of its outermost column, which is cut short."""
    varying = [column for column in columns.values() if len(column.labels) > 1]
    changes = min((np.flatnonzero(np.diff(column.codes)) for column in varying), key=len, default=np.array([-1]))
    return np.arange(changes[-1] + 1)


def find_stubs(source: Source, specs: Sequence[Spec]) -> list[str]:
    batch = first_rows(source, specs, source.columns[: STUB_COLUMNS + 1])
    return stubs(columns_of(batch.table, batch.table.column_names)) if batch else []


def find_totals(options: TableOptions, rows: int, source: Source, specs: Sequence[Spec]) -> Totals:
    """In any column, since one that is no variable is summed over, totals and all. The source has that many `rows`."""
    given, coder = options.input, Coder(source, options)
    special = set(map(fold, roles.special_columns(options)))
    names = [name for name in dict.fromkeys([*coder.columns, *source.columns]) if fold(name) not in special]
    names = names[:MOST_COLUMNS]
    batch = first_rows(source, specs, list(dict.fromkeys([*names, *coder.columns])))
    table = coder.selected(batch) if batch else None
    if not (batch and table):
        return Totals()
    amounts = lenient_numbers(table[source.column(given.count or given.weight or "")], source, given)
    columns = columns_of(table, names)
    if len(batch.table) < rows:
        kept = whole_slices(columns)
        columns, amounts = {name: column.take(kept) for name, column in columns.items()}, amounts[kept]
    found = totals_in(columns, amounts, source.totals)
    return Totals(called(found.proved, coder), called(found.likely, coder))


def called(labels: dict[str, list[str]], coder: Coder) -> dict[str, list[str]]:
    """As a setting names them."""
    return {name: [coder.called(name, text or MISSING) for text in texts] for name, texts in labels.items()}
