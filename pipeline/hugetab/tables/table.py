"""A contingency table, held as chunks of occupied cells on the cluster."""

import html
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from hugetab import journal
from hugetab.cluster import tasks, threads
from hugetab.cluster.tasks import Handle
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.sizes import narrowed
from hugetab.tables import blocks, keys, margins
from hugetab.tables.cells import COUNT, SQUARES, UNITS, Cells, concatenate
from hugetab.tables.domain import MISSING, Domain, Scope, Variable
from hugetab.tables.margins import Stack
from hugetab.tables.packing import Packing
from hugetab.tables.partition import count_cells
from hugetab.tables.rows import RowSource
from hugetab.wording import some

if TYPE_CHECKING:
    import pandas as pd
    import sparse

    from hugetab.tables.dataset import Dataset

Item = TypeVar("Item")
Made = TypeVar("Made")
MARGIN_CELLS = 1 << 26  # the largest dense margin
PASS_CELLS = 1 << 23  # margins counted in one pass
LARGE_BYTES = 1 << 25  # of one chunk's result
PORTABLE_CELLS = 1 << 19  # a table this small can be handed whole to one task


@dataclass(frozen=True)
class Survey:
    """How the sample was drawn."""

    replicates: int = 0
    replicate_scale: float | tuple[float, ...] = 1.0
    # With strata or PSUs: the same cells split by a last variable, which is the PSU or, failing that, the stratum.
    split: "Table | None" = None
    strata: tuple[int, ...] = ()  # the stratum of each PSU; empty when every record is its own PSU
    sizes: tuple[float, ...] = ()  # in that case, the records of each stratum, those filtered out included
    fractions: tuple[float, ...] = ()  # sampled of each stratum; empty if PSUs count as drawn with replacement
    df: float | None = None  # as the agency states it
    unit: float | None = None  # the weight that is counted as 1; None in a table that the first release stored
    sampled: float | None = None  # with weights alone: the records, those filtered out included
    linearised: bool = False  # `calibrate` made the replicates, so the input's rows have none

    @property
    def replicate_scales(self) -> Array:
        return np.broadcast_to(self.replicate_scale, self.replicates)

    @property
    def unsampled(self) -> Array:
        """The finite population correction, of each PSU or, if there are none, each stratum."""
        left = 1 - np.array(self.fractions or [0.0])
        return left[list(self.strata)] if self.strata and self.fractions else left


def cell_width(domain: Domain, survey: Survey | None) -> int:
    """In words: the key, and the columns of values."""
    return domain.words + (UNITS + 1 + survey.replicates if survey else 1)


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """A sparse contingency table. Make one with `hugetab.tabulate`."""

    domain: Domain
    chunks: tuple[Handle[Cells], ...]  # 2^b of them; each holds the cells whose hash begins with its number
    occupied: int
    total: float
    survey: Survey | None = None
    averaged: bool = False  # the mean of several tables, so that its values are not counts
    records: RowSource | None = None
    copies: tuple["Table", ...] = ()  # after multiple imputation: the completed tables, of which this is the mean
    notes: Mapping[str, Json] = field(default_factory=dict)  # the account of the rows read, and the guesses made
    notices: tuple[Notice, ...] = ()
    failures: "Dataset | None" = None
    """After `impossible: drop` or `blank`: a row for each record and each rule that it broke."""

    @staticmethod
    def count(domain: Domain, pieces: Sequence[Handle], rows: int, survey: Survey | None = None) -> "Table":
        """The table of pieces that may share cells and hold at most `rows` of them."""
        chunks, occupied, total = count_cells(pieces, rows, cell_width(domain, survey))
        return Table(domain, tuple(chunks), occupied, float(total), survey)

    @property
    def levels(self) -> dict[str, list[str]]:
        return self.domain.levels

    @property
    def warnings(self) -> tuple[str, ...]:
        """The messages of `notices`."""
        return tuple(notice.message for notice in self.notices)

    @property
    def log10_cells(self) -> float:
        return math.log10(self.domain.cells)

    @property
    def population(self) -> float | None:
        """The sum of the weights as given."""
        unit = self.survey.unit if self.survey else 1.0
        return unit and unit * self.total

    @property
    def rows(self) -> int:
        return int(self.notes.get("rows", self.occupied))

    @property
    def summary(self) -> dict[str, Json]:
        whole = round(self.total)
        total = whole if math.isclose(self.total, whole, rel_tol=1e-11) else self.total
        sizes = {"rows": self.rows, "total": total, "occupied": self.occupied, "log10_cells": self.log10_cells}
        gaps = {
            variable.name: float(counts[variable.labels.index(MISSING)])
            for variable, counts in zip(self.domain.variables, self.one_way, strict=True)
            if MISSING in variable.labels and not variable.latent
        }
        return {
            **sizes,
            "population": self.population,
            "levels": self.levels,
            "missing": gaps,
            "singletons": int(self.reduce(_singletons)),
            **self.notes,
        }

    def __repr__(self) -> str:
        head = f"Table of {len(self.domain)} variables and 10^{self.log10_cells:.1f} cells: "
        return "\n".join([f"{head}{self.occupied:,} occupied by {self.total:,.0f} units", *self.warnings])

    def _repr_html_(self) -> str:
        import pandas as pd  # workers that only count cells never need it

        rows = [(name, len(labels), some(labels, 8)) for name, labels in self.levels.items()]
        variables = pd.DataFrame(rows, columns=["variable", "levels", "labels"]).to_html(max_rows=30, index=False)
        return "".join(f"<p>{html.escape(line)}</p>" for line in repr(self).splitlines()) + variables

    def __deepcopy__(self, memo: object) -> Self:
        return self  # nothing changes a table

    def __getstate__(self) -> dict[str, object]:
        if self.chunks:
            raise InputError("A table's cells are on the workers, so it cannot be pickled. Use hugetab.save.")
        return self.__dict__

    def __copy__(self) -> Self:
        return replace(self)

    @cached_property
    def light(self) -> tuple[Handle[Cells], ...]:
        """The chunks without replicate totals, which are most of their bytes and serve only for variances."""
        if not (self.survey and self.survey.replicates):
            return self.chunks
        return tuple(tasks.submit(_without_replicates, chunk) for chunk in self.chunks)

    def reduce(
        self,
        function: Callable[[Cells], Made],
        combine: Callable[[Made, Made], Made] = tasks.add,
        replicates: bool = False,
        nbytes: float = 0,
    ) -> Made:
        """Apply a pure function to each chunk, and add up the results in a fixed order. Say if they are large."""
        chunks = self.chunks if replicates else self.light
        if nbytes > LARGE_BYTES:
            return tasks.large_total(function, chunks, combine, nbytes)
        return tasks.total((tasks.submit(function, chunk) for chunk in chunks), combine)

    def map(self, function: Callable[[Cells], Cells]) -> "Table":
        """Change the values of cells, or leave some out."""
        chunks = tuple(tasks.submit(function, chunk) for chunk in self.chunks)
        occupied, total = tasks.total(tasks.submit(Cells.extent, chunk) for chunk in chunks)
        survey = self.survey
        if survey and survey.split:
            survey = replace(survey, split=survey.split.map(function))
        return Table(self.domain, chunks, occupied, float(total), survey)

    @property
    def is_portable(self) -> bool:
        split = self.survey.split if self.survey else None
        return (split or self).occupied <= narrowed(PORTABLE_CELLS, cell_width(self.domain, self.survey))

    def each(
        self, job: Callable[["Table", Item], Made], items: Iterable[Item], rounds: str | None = None, nbytes: float = 0
    ) -> list[Made]:
        """Run job(table, item) for every item. With `rounds`, each job saves its own under that name.

        `nbytes` is the size of the largest array that a job makes.
        """
        return _run_jobs([(self, partial(_apply, job, item)) for item in items], rounds, nbytes)

    def each_copy(self, job: Callable[["Table"], Made], rounds: str | None = None, nbytes: float = 0) -> list[Made]:
        return _run_jobs([(copy, job) for copy in self.copies], rounds, nbytes)

    def submit(self, job: Callable[["Table"], Made], rounds: journal.Journal | None = None) -> Handle[Made]:
        """Hand the whole table to one task."""
        survey, chunks = self.survey, self.chunks
        if survey and survey.split:
            chunks += survey.split.chunks
            survey = replace(survey, split=replace(survey.split, chunks=()))
        shell = Table(self.domain, (), self.occupied, self.total, survey, self.averaged)
        return tasks.submit(partial(_with_chunks, job, rounds, shell, len(self.chunks)), *chunks)

    def margins(self, scopes: Sequence[Scope], column: int = COUNT) -> list[Array]:
        """Dense margins over all codes, coarse ones included."""
        counted: list[Array] = []
        batch: list[Scope] = []
        cells = 0
        for number, scope in enumerate(scopes):
            size = margins.size(self.domain.widths, scope)
            if size > MARGIN_CELLS:
                raise InputError(
                    f"The margin of {', '.join(self.domain.named(scope))} has 10^{math.log10(size):.1f} cells, past "
                    f"the limit of {MARGIN_CELLS:,}. Use terms of fewer variables, or merge levels."
                )
            batch.append(scope)
            cells += size
            if cells > PASS_CELLS or number == len(scopes) - 1:
                stack = Stack(self.domain.widths, batch)
                counted += stack.split(self.reduce(partial(self.packing(stack).count, column=column)))
                batch, cells = [], 0
        return counted

    def packing(self, stack: Stack) -> Packing:
        return Packing(stack, self.occupied / len(self.chunks))

    @cached_property
    def one_way(self) -> list[Array]:
        return self.margins([(v,) for v in range(len(self.domain))])

    @cached_property
    def saturated_loglik(self) -> float:
        """Σ n log(n / N)."""
        return float(self.reduce(_n_log_n)) - self.total * math.log(self.total)

    @cached_property
    def digest(self) -> int:
        """The same for tables with the same counts, however they were read."""
        return int(self.reduce(_digest)) % (1 << 63)

    def recode(self, domain: Domain, maps: Sequence[tuple[int, Array]]) -> "Table":
        """Sum variables out or merge their levels; `maps` is as in `Cells.recode`."""
        survey = self.survey
        if survey and survey.split:
            last = survey.split.domain.variables[-1]
            unchanged = (len(self.domain), np.arange(len(last.labels)))
            survey = replace(survey, split=survey.split.recode(Domain((*domain.variables, last)), [*maps, unchanged]))
        pieces = [tasks.submit(partial(_recode, maps, domain.layout), chunk) for chunk in self.chunks]
        counted = Table.count(domain, pieces, min(self.occupied, math.prod(domain.widths)), survey)
        return replace(counted, averaged=self.averaged, copies=tuple(copy.recode(domain, maps) for copy in self.copies))

    def _restricted(self, scope: Scope) -> Domain:
        zeros = blocks.project(self.domain.zeros, self.domain.shape, scope)
        return Domain(tuple(self.domain[v] for v in scope), zeros)

    def project(self, scope: Scope) -> "Table":
        if scope == tuple(range(len(self.domain))):
            return self
        return self.recode(self._restricted(scope), [(v, np.arange(self.domain.widths[v])) for v in scope])

    def outline(self, scope: Scope) -> "Table":
        """A projection that has its one-way margins and no cells, which is enough to judge a model's size."""
        outline = Table(self._restricted(scope), (), 0, self.total, self.survey)
        outline.__dict__["one_way"] = [self.one_way[v] for v in scope]
        return outline

    def merge_levels(self, groups: Sequence[Sequence[Sequence[int]]], labels: Sequence[Sequence[str]]) -> "Table":
        """Join each variable's levels into the groups, which take the labels."""
        zeros, variables, maps = list(self.domain.zeros), [], []
        for v, variable in enumerate(self.domain.variables):
            zeros = blocks.coarsen(zeros, v, groups[v])
            codes = np.zeros(len(variable.levels), np.int32)
            for code, group in enumerate(groups[v]):
                codes[list(group)] = code
            variables.append(Variable(variable.name, tuple(labels[v]), variable.ordinal, group=variable.group))
            maps.append((v, codes))
        return self.recode(Domain(tuple(variables), tuple(zeros)), maps)

    def margin(self, variables: Sequence[str] | None = None) -> "sparse.COO":
        """The counts over some variables (default: all) as a `sparse.COO`, with axes in the order given."""
        import sparse

        names = self.domain.names if variables is None else [variables] if isinstance(variables, str) else variables
        order = [self.domain.index(name) for name in names]
        shape = [self.domain.widths[v] for v in order]
        if len(shape) > 63 or math.prod(shape) >= 1 << 63:
            raise InputError("A sparse.COO holds at most 63 variables and 2^63 cells. Ask for fewer variables.")
        scope = tuple(sorted(set(order)))
        cells = self.project(scope).collect()
        return sparse.COO(cells.codes([scope.index(v) for v in order]).astype(np.int64), cells.counts, shape=shape)

    def to_pandas(self, variables: Sequence[str] | None = None) -> "pd.DataFrame":
        """The occupied cells over some variables (default: all), with their labels and their `count`."""
        from hugetab.tables.frames import cell_frame

        names = self.domain.names if variables is None else [variables] if isinstance(variables, str) else variables
        order = list(dict.fromkeys(map(self.domain.index, names)))
        if not order:
            raise InputError("to_pandas needs at least one variable. For the sum of all cells, use `total`.")
        scope = tuple(sorted(order))
        cells = self.project(scope).collect()
        codes = cells.codes([scope.index(v) for v in order])
        rows = np.lexsort(codes[::-1])
        return cell_frame(self.domain, tuple(order), codes[:, rows], count=cells.counts[rows])

    def collect(self) -> Cells:
        """The cells of a table that is no larger than a margin."""
        if self.occupied > PASS_CELLS:
            raise InputError(f"{self.occupied:,} occupied cells are too many to bring together. Use fewer variables.")
        return concatenate(*tasks.gather(self.chunks))


def average(copies: Sequence[Table]) -> Table:
    """The mean of tables over one domain."""
    first, survey = copies[0], copies[0].survey
    if survey and survey.split:
        splits = [copy.survey.split for copy in copies if copy.survey and copy.survey.split]
        survey = replace(survey, split=replace(average(splits), copies=()))
    pieces = [tasks.submit(partial(_divide, len(copies)), chunk) for copy in copies for chunk in copy.chunks]
    mean = Table.count(first.domain, pieces, sum(copy.occupied for copy in copies), survey)
    return replace(mean, averaged=True, copies=tuple(copies))


def _divide(by: int, cells: Cells) -> Cells:
    return replace(cells, values=cells.values / by)


def kish_effect(table: Table) -> float:
    """The design effect of unequal weights alone."""
    return float(table.margins([()], SQUARES)[0]) / table.total


def _without_replicates(cells: Cells) -> Cells:
    return Cells(cells.keys.copy(), cells.values[:, : UNITS + 1].copy(), cells.layout)  # a view would keep them all


def _singletons(cells: Cells) -> int:
    return int(np.count_nonzero(cells.units == 1))


def _n_log_n(cells: Cells) -> float:
    counts = cells.counts[cells.counts > 0]
    return float((counts * np.log(counts)).sum())


def _digest(cells: Cells) -> int:
    rounded = cells.counts.astype(np.float32).view(np.uint32).astype(np.uint64)
    return int((keys.hashes(cells.keys, cells.mask(), 2) * rounded).sum())


def _recode(maps: Sequence[tuple[int, Array]], layout: Array, cells: Cells) -> Cells:
    return cells.recode(maps, layout).distinct()


def _apply(job: Callable[[Table, Item], Made], item: Item, table: Table) -> Made:
    return job(table, item)


def _run_jobs(jobs: Sequence[tuple[Table, Callable[[Table], Made]]], rounds: str | None, nbytes: float) -> list[Made]:
    """Side by side if the tables are small, else in turn on the whole cluster."""
    journals = [journal.section(f"{rounds}-{number}") if rounds else None for number in range(len(jobs))]
    if all(table.is_portable for table, _ in jobs):
        submits = [partial(table.submit, job, section) for (table, job), section in zip(jobs, journals, strict=True)]
        return list(tasks.in_waves(submits, nbytes))
    return [_journalled(job, section, table) for (table, job), section in zip(jobs, journals, strict=True)]


def _journalled(job: Callable[[Table], Made], rounds: journal.Journal | None, table: Table) -> Made:
    with journal.keeping(rounds):
        return job(table)


def _with_chunks(
    job: Callable[[Table], Made], rounds: journal.Journal | None, shell: Table, unsplit: int, *chunks: Cells
) -> Made:
    handles, survey = tuple(map(threads.ready, chunks)), shell.survey
    if survey and survey.split:
        survey = replace(survey, split=replace(survey.split, chunks=handles[unsplit:]))
    return _journalled(job, rounds, replace(shell, chunks=handles[:unsplit], survey=survey))


def assemble(domain: Domain, wide: Domain, pieces: Sequence[tasks.Handle], rows: int, survey: Survey | None) -> Table:
    """The table of pieces coded for `wide`, which is the domain and then, if there are any, the clusters."""
    if survey is None or len(wide) == len(domain):
        return Table.count(domain, pieces, rows, survey)
    split = Table.count(wide, pieces, rows)
    table = split.recode(domain, [(v, np.arange(width)) for v, width in enumerate(domain.widths)])
    return replace(table, survey=replace(survey, split=split))
