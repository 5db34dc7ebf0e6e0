"""Completed microdata: the input's rows again, in their order, with their gaps filled by draws."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.imputation import notices
from hugetab.imputation.donors import STREAM, Donors, donors_of
from hugetab.imputation.result import Imputation
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.notices import Notice
from hugetab.tables.cells import COUNT, UNITS, Cells, concatenate, rescale
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import Domain, Scope, key_layout
from hugetab.tables.rows import Rows
from hugetab.tables.sampling import generator
from hugetab.tables.stream import stream
from hugetab.tables.table import Table, assemble, average
from hugetab.tables.template import Template

MOST_UNITS = 1 << 27  # codes of grouped rows with gaps that one batch may be expanded to


class Imputer(Protocol):
    def complete(self, codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A draw of each record's true codes, and a logarithm that is −∞ if the record is impossible."""


@dataclass(frozen=True)
class _Job:
    observed: Domain
    filled: Domain  # the same, but with the gaps of the imputed variables closed
    scope: tuple[int, ...]  # the imputed variables
    layout: Array
    scale: float
    derived: frozenset[str]  # variables whose column holds something finer than their level
    donors: Mapping[int, Donors]  # of the banded variables that have gaps
    seeds: tuple[int, ...]


@dataclass(frozen=True)
class _Completed:
    rows: pa.Table
    cells: Cells

    @property
    def nbytes(self) -> int:
        return int(self.rows.nbytes) + self.cells.nbytes

    def __sizeof__(self) -> int:
        return self.nbytes


def _columns(job: _Job, rows: Rows, origin: Array, codes: Array, rng: np.random.Generator) -> dict[str, pa.Array]:
    """Of the completed rows, each of which comes from the row `origin` and has the `codes`."""
    table = rows.table.take(origin)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    levels = labelled(job.filled, codes[list(job.scope)], job.scope)
    for v, (name, column) in zip(job.scope, levels.items(), strict=True):
        was_gap = rows.codes[v, origin] >= job.observed.shape[v]
        if name in job.derived:
            columns[free_name(f"{name}_original", columns)] = columns[name]
        columns[name] = column
        if v in job.donors:
            assert rows.numbers is not None
            values = rows.numbers(name)[origin]
            values[was_gap] = job.donors[v].draw(codes[v, was_gap], rng)
            columns[free_name(f"{name}_value", columns)] = pa.array(values, from_pandas=True)
        columns[free_name(f"{name}_imputed", columns)] = pa.array(was_gap)
    return columns


def _shares(before: Table, after: Table, variables: Sequence[int]) -> pd.DataFrame:
    """Each level's share of the answers given, of those imputed, and of both."""
    frames, scopes = [], [(v,) for v in variables]
    column = UNITS if before.survey else COUNT
    for v, seen, held in zip(variables, before.margins(scopes, column), after.margins(scopes, column), strict=True):
        levels = before.domain.shape[v]
        observed, completed = before.one_way[v][:levels], after.one_way[v]
        columns = {"before": observed, "imputed": np.maximum(completed - observed, 0), "after": completed}
        shares = {name: ratio(counts, counts.sum()) for name, counts in columns.items()}
        records = {"records_given": seen[:levels], "records_imputed": (held - seen[:levels]).round(6)}
        frames.append(
            pd.DataFrame({"variable": before.domain.names[v], "level": after.domain[v].levels} | shares | records)
        )
    return pd.concat(frames, ignore_index=True)


def _fill(job: _Job, imputer: Imputer, rows: Rows, rng: np.random.Generator) -> _Completed:
    scope = list(job.scope)
    gaps = np.asarray((rows.codes[scope] >= np.array(job.observed.shape)[scope, None]).any(axis=0))
    units = rows.values[:, 2 if rows.values.shape[1] > 1 else 0] if rows.count else np.ones(len(gaps))
    # Each unit of a grouped row gets its own draw; equal draws are joined again below.
    repeats = np.where(gaps, np.maximum(np.ceil(units), 1), 1).astype(np.int64)
    if repeats.sum() * len(rows.codes) > MOST_UNITS:
        raise InputError(
            f"Grouped rows with gaps hold {repeats.sum():,} units, too many to draw one by one. "
            "Fit with missing: model."
        )
    origin = np.repeat(np.arange(len(gaps)), repeats)
    codes, drawn = rows.codes[:, origin], np.flatnonzero(gaps[origin])
    open_ = np.ix_(np.array(scope), drawn)
    codes[open_], logs = imputer.complete(codes[open_], rng)
    if len(impossible := drawn[~np.isfinite(logs)]):
        raise rows.fault(
            int(origin[impossible[0]]),
            "the model gives this record no chance. Set `flatten` in the fit, or check structural_zeros.",
        )
    shares = np.ones(len(origin))
    if len(origin) > len(gaps):
        joined = Cells.from_codes(
            np.vstack([origin, codes]), shares, key_layout([len(gaps), *job.observed.widths])
        ).distinct()
        origin, codes = joined.codes()[0], joined.codes()[1:]
        shares = joined.counts / repeats[origin]
    columns = _columns(job, rows, origin, codes, rng)
    if rows.count:
        counts = units[origin] * shares
        columns[rows.count] = pa.array(np.round(counts).astype(np.int64) if not (units % 1).any() else counts)
    if rows.clusters is not None:
        codes = np.vstack([codes, rows.clusters[origin]])
    values = rescale(rows.values, job.scale)[origin] * shares[:, None]
    if values.shape[1] == 1 and not (units % 1).any():
        values = np.round(values)
    return _Completed(pa.table(columns), Cells.from_codes(codes, values, job.layout).take(values[:, 0] > 0).distinct())


def _size(part: _Completed | None) -> tuple[int, int] | None:
    return (len(part.rows), len(part.cells)) if part else None


def _rows(part: _Completed) -> pa.Table:
    return part.rows


def _cells(part: _Completed) -> Cells:
    return part.cells


def _complete(job: _Job, imputer: Imputer, number: int, batches: Iterator[Rows]) -> _Completed | None:
    rng = generator(*job.seeds, number)
    done = [_fill(job, imputer, rows, rng) for rows in batches]
    if not done:
        return None
    rows = pa.concat_tables([part.rows for part in done], promote_options="permissive")
    return _Completed(rows, concatenate(*(part.cells for part in done)))


def impute(
    table: Table, imputers: list[Imputer], scope: Scope, method: str, seed: int, doubts: Sequence[Notice]
) -> Imputation:
    """A copy from each imputer, in which the variables of the scope have no gaps. The list is used up."""
    observed, records = table.domain, table.records
    closed = [replace(x, coarse=(), latent=False) if v in scope else x for v, x in enumerate(observed.variables)]
    filled = replace(observed, variables=tuple(closed))
    split = table.survey.split if table.survey else None
    wide = Domain((*filled.variables, split.domain.variables[-1])) if split else filled
    scale, derived = (records.scale, records.derived) if records and records.has_rows else (1.0, frozenset[str]())
    copies, datasets, rows = [], {}, 0
    count, template = len(imputers), records.template if records else Template()
    template = template.after_labelling(filled.named(scope), derived, template).with_levels(filled)
    gapped = [v for v in scope if observed[v].coarse]
    donors = donors_of(table, gapped, seed)
    for copy in range(count):
        imputer = imputers.pop(0)  # it may come to hold a whole junction tree
        rng = generator(seed, STREAM + 1, copy)
        own = {v: pool.resampled(rng) for v, pool in donors.items()} if count > 1 else donors
        job = _Job(observed, filled, scope, wide.layout, scale, derived, own, (seed, copy))
        parts = stream(table, observed, partial(_complete, job, imputer))
        sizes = tasks.gather([tasks.submit(_size, part) for part in parts])
        parts = [part for part, size in zip(parts, sizes, strict=True) if size]
        rows, cells = np.sum([size for size in sizes if size], axis=0).tolist()
        copies.append(assemble(filled, wide, [tasks.submit(_cells, part) for part in parts], cells, table.survey))
        name = f"copy_{copy + 1:0{len(str(count))}}"
        datasets[name] = Dataset([tasks.submit(_rows, part) for part in parts], template)
    answers = table.margins([(v,) for v in scope], UNITS if table.survey else COUNT)
    imputed = {
        observed.names[v]: n[observed.shape[v] :].sum()
        for v, n in zip(scope, answers, strict=True)
        if observed[v].coarse
    }
    summary = {"method": method, "copies": len(copies), "rows": rows, "imputed": imputed}
    handed_on = replace(average(copies) if len(copies) > 1 else copies[0], records=records)
    for v, pool in donors.items():
        is_drawn = handed_on.one_way[v] > table.one_way[v][: observed.shape[v]] * (1 + 1e-9)
        if lacking := [observed[v].levels[k] for k in np.setdiff1d(np.flatnonzero(is_drawn), pool.bands)]:
            doubts = [*doubts, notices.bands_without_donors(observed.names[v], lacking)]
    frames = {"shares": _shares(table, handed_on, gapped)} if gapped else {}
    return Imputation(summary=summary, frames=frames, notices=tuple(doubts), datasets=datasets, table=handed_on)
