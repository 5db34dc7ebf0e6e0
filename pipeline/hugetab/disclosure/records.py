"""Each record's risk. It needs the count of the record's cell, so each part of the rows visits every chunk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.disclosure.measures import Rates
from hugetab.kernels import Array
from hugetab.tables import keys
from hugetab.tables.cells import Cells
from hugetab.tables.columns import free_name
from hugetab.tables.dataset import Dataset
from hugetab.tables.rows import Rows, Submit
from hugetab.tables.table import Table

CHUNKS_A_VISIT = 4
Weighted = Sequence[tuple[float, Rates]]


@dataclass(frozen=True)
class _Part:
    rows: pa.Table
    cells: Cells  # of each row; the values are its cell's records and count, once that has been visited

    @property
    def nbytes(self) -> int:
        return int(self.rows.nbytes) + self.cells.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes


def mean_risks(models: Weighted, codes: Array, records: Array, counts: Array) -> Array:
    return np.sum([weight * rates.risks(codes, records, counts) for weight, rates in models], axis=0)


def _read(layout: Array, number: int, batches: Iterator[Rows]) -> _Part | None:
    if not (read := list(batches)):
        return None
    codes = np.hstack([rows.codes for rows in read])
    rows = pa.concat_tables([rows.table for rows in read], promote_options="permissive")
    return _Part(rows, Cells.from_codes(codes, np.zeros((len(rows), 2)), layout))


def _visit(depth: int, first: int, part: _Part, *chunks: Cells) -> _Part:
    records, mask = part.cells.values.copy(), part.cells.mask()
    for prefix, chunk in enumerate(chunks, first):
        rows = keys.with_prefix(part.cells.keys, mask, depth, prefix) if depth else np.arange(len(records))
        numbers, _ = keys.group(np.concatenate([chunk.keys, part.cells.keys[rows]]), mask)
        found = np.vstack([np.column_stack([chunk.units, chunk.counts]), np.zeros(2)])
        records[rows] = found[np.minimum(numbers[len(chunk) :], len(chunk))]
    return replace(part, cells=replace(part.cells, values=records))


def _with_risks(models: Weighted, part: _Part) -> pa.Table:
    records, rows = np.round(part.cells.counts), part.rows
    unique, match = np.hstack(
        [
            np.zeros((2, 0)),
            *(
                mean_risks(models, block.codes(), np.round(block.counts), block.values[:, 1])
                for block in part.cells.blocks()
            ),
        ]
    )
    columns = {"sample_frequency": records.astype(np.int64), "population_unique": unique, "correct_match": match}
    for name, values in columns.items():  # a row with no weight may lie in no cell
        rows = rows.append_column(free_name(name, rows.column_names), pa.array(values, mask=records == 0))
    return rows


def record_risks(table: Table, models: Weighted, submit: Submit) -> Dataset:
    parts, depth = submit(partial(_read, table.domain.layout)), (len(table.chunks) - 1).bit_length()
    have_rows = tasks.gather([tasks.submit(bool, part) for part in parts])
    finished = []
    for part in (part for part, has_rows in zip(parts, have_rows, strict=True) if has_rows):
        for first in range(0, len(table.chunks), CHUNKS_A_VISIT):
            part = tasks.submit(partial(_visit, depth, first), part, *table.light[first : first + CHUNKS_A_VISIT])
        finished.append(tasks.submit(partial(_with_risks, models), part))
    return Dataset(finished)
