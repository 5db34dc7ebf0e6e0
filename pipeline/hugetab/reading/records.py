"""The rows behind a table, streamed again in their order, for steps that answer row by row."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from hugetab.cluster import tasks
from hugetab.errors import redact, suggest
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.plain import Json
from hugetab.reading.coder import Coded, Coder
from hugetab.reading.pieces import Part
from hugetab.reading.source import Source, Spec, fold
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.matching import Matcher
from hugetab.tables.rows import NEW_LABEL, Job, Made, Rows, RowSource


@dataclass(frozen=True)
class Records:
    parts: Sequence[Part]
    options: TableOptions
    clusters: Sequence[str] = ()
    scale: float = 1.0  # that brings the weights to a mean of 1
    renamed: Sequence[Mapping[str, Mapping[str, str]]] = ()  # by each collapse: variable, old label, new label
    takes_new_labels: bool = False  # they get the code NEW_LABEL, and are no error

    @property
    def derived(self) -> frozenset[str]:
        collapsed = {name for labels in self.renamed for name in labels}
        declared = (self.options.variables or {}).items()
        return frozenset(name for name, rules in declared if rules.bins or rules.recode or name in collapsed)

    @property
    def has_rows(self) -> bool:
        return bool(self.parts)

    def rules(self) -> Self:
        given = self.options.input
        given = given.model_copy(update={"path": [], "codebook": given.codebook and redact(str(given.codebook))})
        return replace(self, parts=(), clusters=(), scale=1.0, options=self.options.model_copy(update={"input": given}))

    def renaming(self, labels: Mapping[str, Mapping[str, str]]) -> Self:
        return replace(self, renamed=(*self.renamed, labels))

    def submit(self, domain: Domain, job: Job[Made]) -> list[tasks.Handle[Made]]:
        light = replace(self, parts=())
        return [part.submit(partial(light._run, domain, job, number)) for number, part in enumerate(self.parts)]

    def _run(self, domain: Domain, job: Job[Made], number: int, source: Source, specs: Sequence[Spec]) -> Made:
        made = job(number, self._rows(domain, source, specs))
        source.check_unchanged()
        return made

    def _rows(self, domain: Domain, source: Source, specs: Sequence[Spec]) -> Iterator[Rows]:
        coder, count = Coder(source, self.options), self.options.input.count
        spelling = {fold(name): name for name in [*coder.rules, *filter(None, [count])]}
        cluster = {label: code for code, label in enumerate(self.clusters)}
        for batch in source.batches(specs, source.columns):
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


def rules_to_json(records: RowSource | None) -> dict[str, Json] | None:
    if records is None:
        return None
    options = records.rules().options.model_dump(mode="json", exclude_defaults=True)
    return {"options": options | {"input": options.get("input", {})}, "renamed": records.renamed}


def rules_from_json(stored: Mapping[str, Json] | None) -> Records | None:
    """The first release stored none."""
    return Records((), TableOptions.model_validate(stored["options"]), renamed=stored["renamed"]) if stored else None
