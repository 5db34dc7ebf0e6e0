"""Completed microdata: the input's rows again, in their order, with their gaps filled by draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting import draws
from hugetab.fitting.problem import level_counts
from hugetab.fitting.result import Fit, Fitted
from hugetab.incomplete import chained
from hugetab.incomplete.posterior import Posterior, parameter_draws
from hugetab.kernels import Array
from hugetab.models.completions import Completer
from hugetab.models.evidence import Evidence
from hugetab.options import ImputeOptions
from hugetab.reading.records import Rows, stream
from hugetab.reading.tabulate import assemble, rescale
from hugetab.results import Result
from hugetab.tables.cells import Cells, concatenate
from hugetab.tables.columns import free_name, labelled
from hugetab.tables.dataset import Dataset
from hugetab.tables.domain import MISSING, Domain, key_layout
from hugetab.tables.sampling import generator, thin
from hugetab.tables.table import Table, average

MOST_UNITS = 1 << 27  # codes of grouped rows with gaps that one batch may be expanded to


def open_gaps(table: Table) -> Table:
    """The table with the level `(missing)` turned into a gap."""
    variables, maps, renumber = [], [], []
    for v, variable in enumerate(table.domain.variables):
        levels = tuple(label for label in variable.levels if label != MISSING)
        new = {variable.codes[label]: code for code, label in enumerate(levels)}
        if MISSING in variable.levels:
            coarse = [(label, tuple(new[x] for x in inside if x in new)) for label, inside in variable.coarse]
            variable = replace(variable, levels=levels, coarse=(*coarse, (MISSING, tuple(range(len(levels))))))
        variables.append(variable)
        maps.append((v, np.array([variable.codes[label] for label in table.domain[v].labels])))
        renumber.append(new)
    if tuple(variables) == table.domain.variables:
        return table
    blocks = [
        tuple((v, tuple(renumber[v][x] for x in xs if x in renumber[v])) for v, xs in block)
        for block in table.domain.zeros
    ]
    zeros = tuple(block for block in blocks if all(levels for _, levels in block))
    return replace(table.recode(Domain(tuple(variables), zeros), maps), records=table.records)


@dataclass(frozen=True)
class _Job:
    observed: Domain
    filled: Domain  # the same, but with the gaps of the imputed variables closed
    scope: tuple[int, ...]  # the imputed variables
    layout: Array
    scale: float
    derived: frozenset[str]  # variables whose column holds something finer than their level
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


def _fill(job: _Job, imputer: Any, rows: Rows, rng: np.random.Generator) -> _Completed:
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
    table = rows.table.take(origin)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    for name, column in labelled(job.filled, codes[scope], scope).items():
        if name in job.derived:
            columns[free_name(f"{name}_original", columns)] = columns[name]
        columns[name] = column
    if rows.count:
        counts = units[origin] * shares
        columns[rows.count] = pa.array(np.round(counts).astype(np.int64) if not (units % 1).any() else counts)
    if rows.clusters is not None:
        codes = np.vstack([codes, rows.clusters[origin]])
    values = rescale(rows.values, job.scale)[origin] * shares[:, None]
    if values.shape[1] == 1 and not (units % 1).any():
        values = np.round(values)
    return _Completed(pa.table(columns), Cells.from_codes(codes, values, job.layout).take(values[:, 0] > 0).distinct())


def _complete(job: _Job, imputer: Any, number: int, batches: Iterator[Rows]) -> _Completed | None:
    if isinstance(imputer, Fitted) and draws.is_tangled(imputer):
        imputer = Completer(draws.sampler_of(imputer, job.seeds[0]).sampler, imputer.domain)
    elif isinstance(imputer, Fitted):
        imputer = Evidence(imputer.beliefs("imputation"), imputer.domain)
    rng = generator(*job.seeds, number)
    done = [_fill(job, imputer, rows, rng) for rows in batches]
    if not done:
        return None
    rows = pa.concat_tables([part.rows for part in done], promote_options="permissive")
    return _Completed(rows, concatenate(*(part.cells for part in done)))


def _size(part: _Completed | None) -> tuple[int, int] | None:
    return (len(part.rows), len(part.cells)) if part else None


def _rows(part: _Completed) -> pa.Table:
    return part.rows


def _cells(part: _Completed) -> Cells:
    return part.cells


def _imputers(
    table: Table, source: Fit | Posterior | None, options: ImputeOptions, warnings: list[str]
) -> tuple[Sequence[Any], tuple[int, ...]]:
    seed, domain = options.seed or 0, table.domain
    if source is None:
        if any(variable.latent for variable in domain.variables):
            raise InputError("Chained equations cannot impute a latent variable. Use method: model.")
        cells, one_way = thin(table, chained.TRAINING_RECORDS, seed), level_counts(table)
        jobs = [partial(chained.train, domain, one_way, (seed, copy)) for copy in range(options.copies)]
        return tasks.gather([tasks.submit(job, cells) for job in jobs]), tuple(range(len(domain)))
    fitted = (source.fit if isinstance(source, Posterior) else source).fitted
    scope = domain.scope(fitted.domain.names)
    if fitted.domain.complete or tuple(domain[v] for v in scope) != fitted.domain.variables:
        raise InputError(
            "method: model needs a fit to this table with its gaps. Set missing: model, or use method: chained."
        )
    if left := [v.name for v in domain.variables if v.coarse and v.name not in fitted.domain.names]:
        warnings.append(f"The fit does not name {', '.join(left)}, so their gaps remain. Add them to its model.")
    if any(0 < len({v for v, _ in block} & set(scope)) < len(block) for block in domain.zeros):
        raise InputError(
            "The fit leaves out a variable of structural_zeros, so its draws could fall in one. "
            "Add that variable to its model."
        )
    if draws.is_tangled(fitted):
        warnings.append(
            "The model is too tangled for exact draws, so rows with many gaps are filled by Gibbs sampling."
        )
    proper = options.copies > 1 or isinstance(source, Posterior)
    return parameter_draws(source, options.copies, seed, warnings) if proper else [fitted], scope


def impute(table: Table, source: Fit | Posterior | None, options: ImputeOptions) -> Result:
    method = options.method or ("chained" if source is None else "model")
    if method == "model" and source is None:
        raise InputError(
            "method: model draws from a fit, and there is none. Put a `fit` first, or use method: chained."
        )
    table, warnings = open_gaps(table), list[str]()
    if table.domain.complete:
        raise InputError(
            "There is nothing to impute: no value is missing. If some labels mean missing, list them in input.missing."
        )
    imputers, scope = _imputers(table, source if method == "model" else None, options, warnings)
    observed, split = table.domain, table.survey.split if table.survey else None
    closed = [replace(x, coarse=(), latent=False) if v in scope else x for v, x in enumerate(observed.variables)]
    filled = replace(observed, variables=tuple(closed))
    wide = Domain((*filled.variables, split.domain.variables[-1])) if split else filled
    records = table.records
    declared = (records.options.variables or {}) if records else {}
    derived = frozenset(
        name for name, x in declared.items() if x.bins or x.recode or any(name in r for r in records.renamed)
    )
    copies, datasets, rows = [], {}, 0
    for copy, imputer in enumerate(imputers):
        job = _Job(
            observed, filled, scope, wide.layout, records.scale if records else 1.0, derived, (options.seed or 0, copy)
        )
        parts = stream(table, observed, partial(_complete, job, imputer))
        sizes = tasks.gather([tasks.submit(_size, part) for part in parts])
        parts, (rows, cells) = (
            [part for part, size in zip(parts, sizes, strict=True) if size],
            np.sum([s for s in sizes if s], axis=0),
        )
        copies.append(assemble(filled, wide, [tasks.submit(_cells, part) for part in parts], int(cells), table.survey))
        datasets[f"copy_{copy + 1:0{len(str(options.copies))}}"] = Dataset(
            [tasks.submit(_rows, part) for part in parts]
        )
    if options.copies == 1:
        warnings.append(
            "With one copy, later steps take the imputed values for observed ones, and their errors are "
            "too small. Set `copies`."
        )
    imputed = {observed.names[v]: table.one_way[v][observed.shape[v] :].sum() for v in scope if observed[v].coarse}
    summary = {"method": method, "copies": options.copies, "rows": rows, "imputed": imputed}
    handed = replace(average(copies) if len(copies) > 1 else copies[0], records=records)
    return Result(kind="impute", summary=summary, warnings=tuple(warnings), datasets=datasets, table=handed)
