"""Which margins and which associations differ between the levels of one variable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.groups import homogeneity, notices
from hugetab.groups.homogeneity import PROBES, Test, Variation
from hugetab.groups.result import LEVEL, Differences
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.notices import Notice
from hugetab.surveys.variance import Groups, by_group, design_df
from hugetab.tables import blocks
from hugetab.tables.cells import SQUARES, UNITS, Cells
from hugetab.tables.domain import Domain, Scope
from hugetab.tables.frames import grid
from hugetab.tables.margins import Stack, size
from hugetab.tables.sampling import generator
from hugetab.tables.table import Table

TERM_CELLS, ALL_CELLS = 1 << 17, 1 << 24  # in the table of one term by group, and in all of those
PASS_CELLS = 1 << 16  # each has a deviation for every PSU or replicate
BLOCK_ENTRIES = 1 << 22
LISTED_CELLS = 1 << 19  # rows of `tables`


class Counted(NamedTuple):
    """A term's table over all codes, with the groups on the last axis, and any deviations on one more."""

    counts: Array
    records: Array
    squares: Array  # of the weights
    design: Array | None
    copies: Array | None


@dataclass(frozen=True)
class _Design:
    """From cells to deviations whose outer products sum to the covariance of any totals."""

    groups: Groups
    loads: Array | None  # PSUs x deviations
    df: float

    @staticmethod
    def of(table: Table, seed: int) -> "_Design":
        groups, df = Groups.of(table), design_df(table) or np.inf
        if not groups.survey.strata:
            return _Design(groups, None, df)
        if groups.size <= 2 * PROBES:
            return _Design(groups, groups.deviations(np.eye(groups.size)), df)
        signs = generator(seed).choice([-1.0, 1.0], (groups.size, PROBES))
        return _Design(groups, groups.deviations(signs) / np.sqrt(PROBES), 1 / (1 / df + 1 / PROBES))

    @property
    def size(self) -> int:
        return self.groups.survey.replicates if self.loads is None else self.loads.shape[1]

    def deviations(self, cells: Cells) -> Array:
        if self.loads is None:
            return cells.replicate_deviations * np.sqrt(self.groups.survey.replicate_scales)
        return cells.counts[:, None] * self.loads[self.groups.codes(cells)]


def _deviations(design: _Design, stack: Stack, cells: Cells) -> Array:
    """The cells of the stack x deviations."""
    totals = np.zeros((stack.size, design.size))
    for block in cells.blocks(min(BLOCK_ENTRIES // len(stack.scopes), BLOCK_ENTRIES // PROBES)):
        codes = block.codes()
        places = [
            first + np.ravel_multi_index(tuple(codes[list(scope)]), [stack.shape[v] for v in scope])
            for scope, first in zip(stack.scopes, stack.offsets, strict=False)
        ]
        rows = np.column_stack(places).ravel()
        starts = np.arange(0, len(rows) + 1, len(places))
        members = scipy.sparse.csc_array((np.ones(len(rows)), rows, starts), (stack.size, len(block)))
        totals += members @ design.deviations(block)
    return totals


def _squares(groups: Groups, stack: Stack, cells: Cells) -> Array:
    """Σ w², less the share of each stratum that was sampled."""
    sums = np.zeros(stack.size)
    for block in cells.blocks():
        stack.scatter(block.codes(), block.squares * groups.inflation[groups.codes(block)], sums)
    return sums


def _count(table: Table, design: _Design, terms: Sequence[Scope], by: int) -> list[Counted]:
    scopes = [tuple(sorted((*term, by))) for term in terms]
    stack, nothing = Stack(table.domain.widths, scopes), [None] * len(terms)
    sample = table.copies[0] if table.copies else table  # the mean of the copies varies less than any of them
    counts = table.margins(scopes)
    records = table.margins(scopes, UNITS) if table.survey else counts
    squares: Sequence[Array] = counts
    deviations: Sequence[Array | None] = nothing
    between: Sequence[Array | None] = nothing
    if table.survey and design.groups.is_by_record:
        squares = stack.split(by_group(table).reduce(partial(_squares, design.groups, stack)))
    elif table.survey:
        deviations = stack.split(by_group(sample).reduce(partial(_deviations, design, stack), replicates=True))
    if copies := len(table.copies):  # Rubin's (1 + 1/m) B
        each = zip(*(copy.margins(scopes) for copy in table.copies), strict=True)
        factor = np.sqrt((1 + 1 / copies) / (copies - 1))
        between = [factor * (np.stack(own, -1) - mean[..., None]) for own, mean in zip(each, counts, strict=True)]
    return [
        Counted(*(x if x is None else np.moveaxis(x, scope.index(by), len(scope) - 1) for x in tables))  # type: ignore[arg-type]
        for scope, *tables in zip(scopes, counts, records, squares, deviations, between, strict=True)
    ]


def _possible(domain: Domain, scope: Scope) -> Array:
    """With its axes in the order given."""
    shape = tuple(domain.shape[v] for v in scope)
    if not (zeros := blocks.project(domain.zeros, domain.shape, scope)):
        return np.ones(shape, bool)
    codes = grid(shape)
    return ~np.logical_or.reduce([blocks.inside(block, codes) for block in zeros]).reshape(shape)


class Compared(NamedTuple):
    term: Scope
    test: Test
    counts: Array  # in effective records, as is `test.expected`
    records: Array


@dataclass(frozen=True)
class _Comparer:
    domain: Domain
    by: int
    units: Array  # for each group, the weight that is worth one record
    is_weighted: bool
    design_df: float
    seed: int

    def _variation(self, counted: Counted, expected: Array, rng: np.random.Generator) -> list[Variation]:
        answered, units = tuple(map(slice, expected.shape)), self.units[: expected.shape[-1]]
        variation = []
        if counted.design is not None:
            variation.append(Variation(counted.design[answered] / units[:, None], self.design_df))
        elif self.is_weighted or counted.copies is not None:
            variances = counted.squares[answered] / units**2 if self.is_weighted else expected
            variation.append(homogeneity.independent_cells(variances, rng))
        if counted.copies is not None:
            variation.append(Variation(counted.copies[answered] / units[:, None], counted.copies.shape[-1] - 1))
        return variation

    def __call__(self, terms: Sequence[Scope], tables: Sequence[Counted]) -> list[Compared]:
        """Among the records that answer the term's variables, and whose group is known."""
        compared = []
        for term, counted in zip(terms, tables, strict=True):
            possible, rng = _possible(self.domain, (*term, self.by)), generator(self.seed, *term)
            answered = tuple(map(slice, possible.shape))
            counts = counted.counts[answered] / self.units[: possible.shape[-1]]
            expected = homogeneity.expected_counts(counts, possible)
            if counts.any() and (
                test := homogeneity.test(counts, expected, self._variation(counted, expected, rng), rng)
            ):
                compared.append(Compared(term, test, counts, counted.records[answered]))
        return compared


def _in_passes(widths: Sequence[int], terms: Sequence[Scope], by: int) -> Iterator[list[Scope]]:
    batch, cells = list[Scope](), 0
    for term in terms:
        batch.append(term)
        cells += size(widths, (*term, by))
        if cells >= PASS_CELLS or term is terms[-1]:
            yield batch
            batch, cells = [], 0


def holm(p_values: Array) -> Array:
    """Adjusted for their number, whatever their dependence (Holm, 1979)."""
    order, adjusted = np.argsort(p_values, kind="stable"), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(p_values), 0, -1))
    return np.minimum(adjusted, 1.0)


def _cells(domain: Domain, by: int, compared: Compared) -> pd.DataFrame:
    """A row for each group and each combination that occurs in any group. Shares add up to 1 in a group."""
    term, test, counts, records = compared
    occurs = np.broadcast_to(counts.any(axis=-1, keepdims=True), counts.shape)
    totals = counts.sum(axis=tuple(range(len(term))))
    cells = np.nonzero(occurs & (totals > 0))
    *levels, groups = (np.array(domain[v].levels, object)[codes] for v, codes in zip((*term, by), cells, strict=True))
    return pd.DataFrame(
        {
            "term": ":".join(domain.named(term)),
            "first_level": levels[0],
            "second_level": levels[1] if len(term) > 1 else "",
            "group": groups,
            "records": records[cells],
            "share": ratio(counts, totals)[cells],
            "expected_share": ratio(test.expected, totals)[cells],
            "residual": ((counts - test.expected) / np.sqrt(np.maximum(test.expected, homogeneity.LEAST_EXPECTED)))[
                cells
            ],
        }
    )


def _frames(domain: Domain, by: int, compared: Sequence[Compared], doubts: list[Notice]) -> dict[str, pd.DataFrame]:
    ranked = sorted(compared, key=lambda one: (-round(one.test.size, 9), round(one.test.p_value, 9)))
    names = [domain.named(one.term) for one in ranked]
    tests = pd.DataFrame([one.test[:-1] for one in ranked], columns=Test._fields[:-1])
    tests.insert(0, "term", [":".join(own) for own in names])
    tests["p_adjusted"] = holm(tests["p_value"].to_numpy())
    tests["from"], tests["to"] = [own[0] for own in names], [own[1] if len(own) > 1 else "" for own in names]
    listed = max(int(np.sum(np.cumsum([one.counts.size for one in ranked]) <= LISTED_CELLS)), 1)
    if listed < len(ranked):
        doubts.append(notices.tables_cut_short(listed, len(ranked)))
    cells = pd.concat([_cells(domain, by, one) for one in ranked[:listed]], ignore_index=True)
    return {"differences": tests, "tables": cells}


def _terms(domain: Domain, by: int, doubts: list[Notice]) -> list[Scope]:
    others = [v for v in range(len(domain)) if v != by and not domain[v].latent]
    cells = {term: size(domain.widths, (*term, by)) for order in (1, 2) for term in combinations(others, order)}
    if large := [":".join(domain.named(term)) for term, number in cells.items() if number > TERM_CELLS]:
        doubts.append(notices.terms_too_large(large[:20], len(large), TERM_CELLS))
    terms = [term for term, number in cells.items() if number <= TERM_CELLS]
    if (total := sum(cells[term] for term in terms)) > ALL_CELLS:
        raise InputError(
            f"differences would compare {total:,} cells, past the limit of {ALL_CELLS:,}. "
            "List fewer `variables`, or merge levels."
        )
    return terms


def differences(table: Table, by: int, seed: int) -> Differences:
    domain, doubts = table.domain, list[Notice]()
    levels = domain[by].levels
    present = [level for level, n in zip(levels, table.one_way[by], strict=False) if n]
    if len(present) < 2:
        raise InputError(f"by: {domain.names[by]} must have records in two levels or more, to compare them.")
    terms, design = _terms(domain, by, doubts), _Design.of(table, seed)
    units = ratio(table.margins([(by,)], SQUARES)[0], table.one_way[by]) if table.survey else np.ones(len(levels))
    comparer = _Comparer(domain, by, np.where(units > 0, units, 1.0), table.survey is not None, design.df, seed)
    compared: list[Compared] = []
    for batch in _in_passes(domain.widths, terms, by):
        counted = _count(table, design, batch, by)
        jobs = (partial(comparer, batch[k : k + 16], counted[k : k + 16]) for k in range(0, len(batch), 16))
        compared += [one for some in tasks.run(jobs) for one in some]
    if not compared:
        raise InputError(f"No other variable can be compared between the levels of {domain.names[by]}. Check `by`.")
    if not domain.complete and (gapped := [v.name for v in domain.variables if v.coarse and not v.latent]):
        doubts.append(notices.compared_where_answered(gapped))
    frames = _frames(domain, by, compared, doubts)
    tested = {one.term for one in compared}
    summary = {
        "by": domain.names[by],
        "groups": present,
        "tests": len(compared),
        "untestable": [":".join(domain.named(term)) for term in terms if term not in tested],
        "significant": int((frames["differences"]["p_adjusted"] < LEVEL).sum()),
    }
    return Differences(summary=summary, frames=frames, notices=tuple(doubts))
