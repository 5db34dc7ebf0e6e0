"""The rows behind a table, streamed again in their order, for steps that answer row by row."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError, redact, suggest
from hugetab.kernels import Array
from hugetab.options import TableOptions
from hugetab.plain import Json
from hugetab.reading import values
from hugetab.reading.coder import Answers, Coded, Coder
from hugetab.reading.edits import Edits
from hugetab.reading.pieces import Part
from hugetab.reading.source import Source, Spec, fold
from hugetab.reading.templates import index_of
from hugetab.tables.cells import COUNT
from hugetab.tables.domain import MISSING, Domain, Variable
from hugetab.tables.matching import Matcher
from hugetab.tables.rows import NEW_LABEL, Job, Made, Rows, RowSource
from hugetab.tables.template import Template

Renamings = Sequence[Mapping[str, Mapping[str, str]]]  # by each collapse: variable, old label, new label
POSITION = "__position__"  # a column by which rows are followed through the filters


@dataclass(frozen=True)
class Records:
    parts: Sequence[Part]
    options: TableOptions
    clusters: Sequence[str] = ()
    scale: float = 1.0  # that brings the weights to a mean of 1
    renamed: Renamings = ()
    takes_new_labels: bool = False  # they get the code NEW_LABEL, and are no error
    edits: Edits | None = None  # if some records break a rule
    template: Template = field(default_factory=Template)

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
        options = self.options.model_copy(update={"input": given})
        template = self.template.labels_only()
        return replace(self, parts=(), clusters=(), scale=1.0, options=options, edits=None, template=template)

    def renaming(self, labels: Mapping[str, Mapping[str, str]]) -> Self:
        return replace(self, renamed=(*self.renamed, labels))

    def submit(self, domain: Domain, job: Job[Made]) -> list[tasks.Handle[Made]]:
        light = replace(self, parts=(), template=Template())
        return [part.submit(partial(light._run, domain, job, number)) for number, part in enumerate(self.parts)]

    def _run(self, domain: Domain, job: Job[Made], number: int, source: Source, specs: Sequence[Spec]) -> Made:
        made = job(number, self._rows(domain, source, specs))
        source.check_unchanged()
        return made

    def _rows(self, domain: Domain, source: Source, specs: Sequence[Spec]) -> Iterator[Rows]:
        coder, count = Coder(source, self.options), self.options.input.count
        spelling = {fold(name): name for name in [*coder.rules, *filter(None, [count])]}
        cluster = {label: code for code, label in enumerate(self.clusters)}
        index, first = index_of(source, specs, self.options), 0
        for batch in source.batches(specs, source.columns):
            numbered = batch.table.append_column(POSITION, pa.array(first + np.arange(len(batch.table))))
            first += len(numbered)
            coded = coder.code(replace(batch, table=numbered))
            if self.edits:
                coded = self._edited(self.edits, coded, source)
            fault = partial(_fault, source, coded)
            codes = np.array([self._codes(v, coded, source, self.renamed) for v in domain.variables], np.int32)
            clusters = None
            if coded.clusters:
                clusters = np.array([cluster[label] for label in coded.clusters.labels])[coded.clusters.indices]
            table, positions = coded.table.drop_columns(POSITION), coded.table[POSITION].to_numpy()
            names = [c if c in coder.rules else spelling.get(fold(c), c) for c in table.column_names]
            table = table.rename_columns(names)
            for name, level in index.items():
                table = table.append_column(name, level.take(positions))
            amounts = np.ones((len(table), 1)) if coded.values is None else coded.values
            yield Rows(table, codes, amounts, clusters, count, fault, partial(_numbers, coder, table), positions)

    def _edited(self, edits: Edits, coded: Coded, source: Source) -> Coded:
        codes = np.array([self._codes(variable, coded, source, ()) for variable in edits.domain.variables], np.int32)
        if edits.action == "drop":
            return _take(coded, np.flatnonzero(~edits.fails(codes)))
        blanks, answers = edits.blanks(codes), dict(coded.answers)
        if coded.values is not None:  # a row that counts for nothing is in no cell, and so was given no gap
            blanks &= coded.values[:, COUNT] > 0
        for name, is_blanked in zip(edits.domain.names, blanks, strict=True):
            if is_blanked.any():
                labels = answers[name].labels
                answers[name] = Answers(np.where(is_blanked, len(labels), answers[name].indices), [*labels, MISSING])
        return replace(coded, answers=answers)

    def _codes(self, variable: Variable, coded: Coded, source: Source, renamed: Renamings) -> Array:
        code = variable.codes
        if variable.name not in coded.answers:
            return np.full(len(coded.table), len(variable.labels) - 1)
        answers = coded.answers[variable.name]
        labels = answers.labels
        for renaming in renamed:
            new = renaming.get(variable.name, {})
            matcher = Matcher(new, self.options.input.exact_labels)
            labels = [new.get(matcher.find(label) or "", label) for label in labels]
        matcher = Matcher(code, self.options.input.exact_labels)
        codes = np.array([code.get(matcher.find(label) or "", NEW_LABEL) for label in labels], np.int32)[
            answers.indices
        ]
        if (codes == NEW_LABEL).any() and not self.takes_new_labels:
            label = labels[answers.indices[row := int(np.argmin(codes))]]
            raise _fault(
                source, coded, row, f"{label!r} is no level of {variable.name} in the fit. {suggest(label, code)}"
            )
        return codes


def _fault(source: Source, coded: Coded, row: int, text: str) -> InputError:
    source.check_unchanged()
    return InputError(f"{source.name}, {coded.place(row)}: {text}")


def _take(coded: Coded, rows: Array) -> Coded:
    return replace(
        coded,
        table=coded.table.take(rows),
        answers={name: answers.take(rows) for name, answers in coded.answers.items()},
        values=None if coded.values is None else coded.values[rows],
        clusters=coded.clusters and coded.clusters.take(rows),
        place=lambda row: coded.place(int(rows[row])),
    )


def _numbers(coder: Coder, table: pa.Table, name: str) -> Array:
    column = values.encode(table[name])
    return coder.amounts.parse(name, column, whole=False)[column.indices]


def rules_to_json(records: RowSource | None) -> dict[str, Json] | None:
    if records is None:
        return None
    options = records.rules().options.model_dump(mode="json", exclude_defaults=True)
    return {"options": options | {"input": options.get("input", {})}, "renamed": records.renamed}


def rules_from_json(stored: Mapping[str, Json] | None) -> Records | None:
    """The first release stored none."""
    return Records((), TableOptions.model_validate(stored["options"]), renamed=stored["renamed"]) if stored else None
