"""The rows behind a table, streamed again in their order, for steps that answer row by row."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import suggest
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.reading.coder import Coded, Coder
from hugetab.reading.labels import Matcher
from hugetab.reading.pieces import Part
from hugetab.reading.source import Source, fold
from hugetab.tables.cells import Cells
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.table import Table


@dataclass(frozen=True)
class Rows:
    table: pa.Table  # every column of the input, under the analysis's spelling of its name
    codes: Array  # variables x rows
    values: Array  # see tables.cells; not rescaled
    clusters: Array | None
    count: str | None  # the column of frequencies
    fault: Callable[[int, str], Exception]


NEW_LABEL = -1
Job = Callable[[int, Iterator[Rows]], Any]


@dataclass(frozen=True)
class Records:
    parts: Sequence[Part]
    options: TableOptions
    clusters: Sequence[str] = ()
    scale: float = 1.0  # that brings the weights to a mean of 1
    renamed: Sequence[Mapping[str, Mapping[str, str]]] = ()  # by each collapse: variable, old label, new label
    takes_new_labels: bool = False  # they get the code NEW_LABEL, and are no error

    def submit(self, domain: Domain, job: Job) -> list[tasks.Handle]:
        """Run job(number, batches) on each part, with the rows coded for the domain."""
        light = replace(self, parts=())
        return [part.submit(partial(light._run, domain, job, number)) for number, part in enumerate(self.parts)]

    def _run(self, domain: Domain, job: Job, number: int, source: Source, spec: Any) -> Any:
        found = job(number, self._rows(domain, source, spec))
        source.check_unchanged()
        return found

    def _rows(self, domain: Domain, source: Source, spec: Any) -> Iterator[Rows]:
        coder, count = Coder(source, self.options), self.options.input.count
        spelling = {fold(name): name for name in [*coder.rules, *filter(None, [count])]}
        cluster = {label: code for code, label in enumerate(self.clusters)}
        for batch in source.batches(spec, source.columns):
            coded = coder.code(batch)
            rows = len(coded.table)
            codes = np.array([self._codes(variable, coded, coder) for variable in domain.variables], np.int32)
            clusters = None
            if coded.clusters:
                clusters = np.array([cluster[label] for label in coded.clusters.labels])[coded.clusters.indices]
            names = [c if c in coder.rules else spelling.get(fold(c), c) for c in coded.table.column_names]
            values = np.ones((rows, 1)) if coded.values is None else coded.values
            yield Rows(coded.table.rename_columns(names), codes, values, clusters, count, coder.fault)

    def _codes(self, variable: Variable, coded: Coded, coder: Coder) -> Array:
        code = variable.codes
        if variable.name not in coded.answers:
            return np.full(len(coded.table), len(variable.labels) - 1)
        answers = coded.answers[variable.name]
        labels = answers.labels
        for renaming in self.renamed:
            new = renaming.get(variable.name, {})
            matcher = Matcher(new, self.options.input.exact_labels)
            labels = [new.get(matcher.find(label) or "", label) for label in labels]
        matcher = Matcher(code, self.options.input.exact_labels)
        codes = np.array([code.get(matcher.find(label) or "", NEW_LABEL) for label in labels], np.int32)[
            answers.indices
        ]
        if (codes == NEW_LABEL).any() and not self.takes_new_labels:
            label = labels[answers.indices[row := int(np.argmin(codes))]]
            raise coder.fault(row, f"{label!r} is no level of {variable.name} in the fit. {suggest(label, code)}")
        return codes


def stream(table: Table, domain: Domain, job: Job) -> list[tasks.Handle]:
    """Run a job on the table's rows; a table that has none, such as a loaded one, gives its cells as grouped rows."""
    if table.records:
        return list(table.records.submit(domain, job))
    split = table.survey.split if table.survey else None
    chunks = (split or table).chunks
    return [tasks.submit(partial(_from_cells, table.domain, domain, job, k), chunk) for k, chunk in enumerate(chunks)]


def _from_cells(own: Domain, domain: Domain, job: Job, number: int, cells: Cells) -> Any:
    codes = cells.codes()
    count = free_name("count", own.names)
    table = pa.table(labelled(own, codes[: len(own)]) | {count: np.ascontiguousarray(cells.units)})
    recoded = [
        np.array([variable.codes[label] for label in own[v].labels])[codes[v]]
        for variable in domain.variables
        for v in [own.index(variable.name)]
    ]
    clusters = codes[-1] if len(codes) > len(own) else None
    rows = Rows(table, np.array(recoded, np.int32), cells.values, clusters, count, lambda _, text: ValueError(text))
    return job(number, iter([rows]))
