"""The rows behind a calibrated table: the input's, with their new weights."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.kernels import Array
from hugetab.reading.records import Records
from hugetab.reading.source import Source, Spec
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Domain
from hugetab.tables.rows import Job, Made, Rows
from hugetab.tables.template import Template


@dataclass(frozen=True)
class Reweighted(Records):
    weights: Dataset | None = None  # a part for each of the input's; its last columns are the weight and its replicates

    @staticmethod
    def of(records: Records, weights: Dataset, unit: float) -> "Reweighted":
        held = {field.name: getattr(records, field.name) for field in fields(Records)}
        return replace(Reweighted(**held), scale=1 / unit, weights=weights)

    def rules(self) -> "Reweighted":
        return replace(super().rules(), weights=None)

    def submit(self, domain: Domain, job: Job[Made]) -> list[tasks.Handle[Made]]:
        light, weights = (
            replace(self, parts=(), weights=None, template=Template()),
            self.weights.handles() if self.weights else [],
        )
        return [
            tasks.submit(partial(light._run_weighted, domain, job, number, part.source, part.specs), new, *part.data)
            for number, (part, new) in enumerate(zip(self.parts, weights, strict=True))
        ]

    def _run_weighted(
        self,
        domain: Domain,
        job: Job[Made],
        number: int,
        source: Source,
        specs: Sequence[Spec],
        new: pa.Table,
        *data: object,
    ) -> Made:
        def weighted(_: int, batches: Iterator[Rows]) -> Made:
            return job(number, self._weighted(new, batches))

        return self._run(domain, weighted, number, source, list(zip(specs, data, strict=True)) if data else specs)

    def _weighted(self, new: pa.Table, batches: Iterator[Rows]) -> Iterator[Rows]:
        first, names = 0, new.column_names[-1 - len(self.options.input.replicates) :]
        for rows in batches:
            table, columns = rows.table, list[Array]()
            for name in names:
                column = new[name].slice(first, len(table))
                table = table.append_column(name, column)
                columns.append(column.to_numpy())
            units, weights = np.ones(len(table)), columns[0]
            if rows.count:
                units = rows.values[:, UNITS if rows.values.shape[1] > UNITS else COUNT]
            values = units[:, None] * np.column_stack([weights, weights**2, weights > 0, *columns[1:]])
            first += len(table)
            yield replace(rows, table=table, values=values)
