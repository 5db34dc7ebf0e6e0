"""Running a job on the rows behind a table."""

from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.tables.cells import Cells
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.domain import Domain
from hugetab.tables.rows import Job, Made, Rows
from hugetab.tables.table import Table


def stream(table: Table, domain: Domain, job: Job[Made]) -> list[tasks.Handle[Made]]:
    """Run a job on the table's rows; a table that has none, such as a loaded one, gives its cells as grouped rows."""
    if table.records and table.records.has_rows:
        return list(table.records.submit(domain, job))
    split = table.survey.split if table.survey else None
    chunks = (split or table).chunks
    return [tasks.submit(partial(_from_cells, table.domain, domain, job, k), chunk) for k, chunk in enumerate(chunks)]


def _from_cells(held: Domain, domain: Domain, job: Job[Made], number: int, cells: Cells) -> Made:
    codes = cells.codes()
    count = free_name("count", held.names)
    table = pa.table(labelled(held, codes[: len(held)]) | {count: np.ascontiguousarray(cells.units)})
    recoded = [
        np.array([variable.codes[label] for label in held[v].labels])[codes[v]]
        for variable in domain.variables
        for v in [held.index(variable.name)]
    ]
    clusters = codes[-1] if len(codes) > len(held) else None
    rows = Rows(table, np.array(recoded, np.int32), cells.values, clusters, count, lambda _, text: ValueError(text))
    return job(number, iter([rows]))
