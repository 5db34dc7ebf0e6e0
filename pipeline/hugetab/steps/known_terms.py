"""The terms that are not estimated: structural zeros, and an offset from a file or a frame."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.special import logsumexp

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.problem import unused_levels
from hugetab.kernels import Array
from hugetab.models.factor import Factor, Sum, log, structural_zeros
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.parts import open_rows
from hugetab.reading.pieces import Part
from hugetab.reading.records import Records
from hugetab.reading.roles import named_columns
from hugetab.reading.source import Batch, Source
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.domain import MISSING, Domain, Scope, Variable
from hugetab.tables.margins import Stack, size
from hugetab.tables.matching import Matcher
from hugetab.tables.rows import Rows, RowSource
from hugetab.tables.table import MARGIN_CELLS, Table


def _completed(offset: Factor, zeros: list[Factor], domain: Domain, counts: np.ndarray, path: str) -> Factor:
    """Every possible combination needs a value, and an exposure of 0 can hold no record."""
    gaps = np.argwhere(np.isnan(offset.values)).T
    codes = np.zeros((len(domain), gaps.shape[1]), np.int32)
    codes[list(offset.scope)] = gaps
    possible = np.isfinite(Sum(domain.shape, [zero for zero in zeros if set(zero.scope) <= set(offset.scope)])(codes))
    if possible.any():
        raise InputError(
            f"{path} has no row for {domain.describe(offset.scope, gaps[:, np.argmax(possible)])}. Add one."
        )
    exact = counts[tuple(slice(levels) for levels in offset.values.shape)]
    if len(clash := np.argwhere((offset.values == -np.inf) & (exact > 0))):
        raise InputError(f"{path}: {domain.describe(offset.scope, clash[0])} has records but no exposure. Correct it.")
    return Factor(offset.scope, np.nan_to_num(offset.values, nan=0.0, neginf=-np.inf))


def _numbers(source: Source, batch: Batch, kind: str) -> Array:
    amounts = values.encode(batch.table[source.column(kind)])
    mark = values.decimal_mark(amounts.distinct, source.delimiter, whole=False)[0]
    if mark is None:
        raise InputError(
            f"{source.name}: the decimal mark of {kind} is unclear. Write it without thousands separators."
        )
    numbers = values.parse_numbers(amounts.distinct, mark or ".")[amounts.indices]
    if (is_bad := ~np.isfinite(numbers) | ((numbers < 0) & (kind == "exposure"))).any():
        raise InputError(f"{source.name}, {batch.place(int(np.argmax(is_bad)))}: the {kind} is not a valid number.")
    return numbers


def _logarithms(source: Source, batch: Batch, kind: str) -> Array:
    numbers = _numbers(source, batch, kind)
    return log(numbers) if kind == "exposure" else numbers


def _codes(variable: Variable, column: pa.ChunkedArray) -> Array:
    """−1 for a label that is no level."""
    labels, matcher = values.encode(column), Matcher(variable.levels, exact=False)
    codes = [variable.codes.get(matcher.find(text or MISSING) or "", -1) for text in labels.distinct.to_pylist()]
    return np.array(codes)[labels.indices]


def _entries(domain: Domain, scope: Scope, kind: str, source: Source, spec: object) -> list[tuple[Array, Array]]:
    """For each batch of one part, the codes and the logarithms of the rows whose labels are all levels."""
    columns, entries = [source.column(name) for name in domain.named(scope)], []
    for batch in source.batches(spec, [*columns, source.column(kind)]):
        codes = np.array([_codes(domain[v], batch.table[column]) for v, column in zip(scope, columns, strict=True)])
        is_known = codes.min(axis=0) >= 0
        entries.append((codes[:, is_known], _logarithms(source, batch, kind)[is_known]))
    return entries


def _read(first: Source, parts: Sequence[Part], kind: str, table: Table) -> Factor:
    """Over those of the table's variables that the file has. NaN stands for a combination that no row gives."""
    domain = table.domain
    scope = tuple(v for v, name in enumerate(domain.names) if first.find(name))
    _refuse_unusable(first, domain, scope)
    offset, rows = np.full([domain.shape[v] for v in scope], np.nan), np.zeros([domain.shape[v] for v in scope], int)
    for part in parts:
        for codes, logs in tasks.gather([part.submit(partial(_entries, domain, scope, kind))])[0]:
            earlier = offset[tuple(codes)]
            offset[tuple(codes)] = logs
            np.add.at(rows, tuple(codes), 1)
            if (offset[tuple(codes)] != logs).any() or (~np.isnan(earlier) & (earlier != logs)).any():
                raise InputError(
                    f"{part.source.name} gives two values for one combination of {domain.named(scope)}. Keep one."
                )
    if rows.max() > 1 and len(first.columns) > len(scope) + 1:
        (records,) = table.margins([scope], UNITS if table.survey else COUNT)
        if (rows != records[tuple(map(slice, rows.shape))]).any():  # else it is the records, each with its cell's value
            raise InputError(
                f"{first.name} has several rows for one combination of {domain.named(scope)}, and it is unclear "
                f"whether their {kind}s add up. Add the columns that tell them apart to `variables`, or keep one row."
            )
    return Factor(scope, offset)


def _refuse_unusable(source: Source, domain: Domain, scope: Scope) -> None:
    if not (source.find("offset") or source.find("exposure")) or not scope or size(domain.shape, scope) > MARGIN_CELLS:
        raise InputError(
            f"{source.name} needs a column `offset` (a logarithm) or `exposure`, and a few of the model's variables."
        )


def _exposures(source: Source, kind: str, weight: str | None, stack: Stack, _: int, batches: Iterator[Rows]) -> Array:
    """The sum of the exposures in each cell, and the number of rows."""
    sums = np.zeros((2, stack.size))
    for rows in batches:
        batch = Batch(rows.table.rename_columns(source.columns), lambda row: f"row {row + 1} of those kept")
        exposures = np.exp(_logarithms(source, batch, kind)) * (_numbers(source, batch, weight) if weight else 1.0)
        is_known = rows.codes.min(axis=0) >= 0
        codes = np.ascontiguousarray(rows.codes[:, is_known])
        stack.scatter(codes, exposures[is_known], sums[0])
        stack.scatter(codes, np.ones(codes.shape[1]), sums[1])
    return sums


def _read_input(first: Source, parts: Sequence[Part], kind: str, table: Table, rules: RowSource) -> Factor:
    """From grouped input: its rows are filtered, recoded, weighted and added up as their counts were."""
    domain, scope = table.domain, tuple(range(len(table.domain)))
    _refuse_unusable(first, domain, scope)
    job = partial(_exposures, first, kind, rules.options.input.weight, Stack(domain.widths, [scope]))
    plain = rules.options.input.model_copy(update={"strata": None, "psu": None, "fpc": None, "replicates": []})
    records = Records(
        parts, rules.options.model_copy(update={"input": plain}), renamed=rules.renamed, takes_new_labels=True
    )
    sums, rows = (flat.reshape(domain.widths) for flat in tasks.total(records.submit(domain, job)))
    return Factor(scope, np.where(rows > 0, log(sums), np.nan)[tuple(map(slice, domain.shape))])


def _summed(offset: Factor, kept: Scope, source: Source, domain: Domain) -> Factor:
    """Exposures add up over the variables that the model leaves out. The result is numbered for the others."""
    scope = tuple(v for v in offset.scope if v in kept)
    _refuse_unusable(source, domain, scope)
    axes = tuple(axis for axis, v in enumerate(offset.scope) if v not in kept)
    logs = logsumexp(np.nan_to_num(offset.values, nan=-np.inf, neginf=-np.inf), axis=axes) if axes else offset.values
    return Factor(tuple(map(kept.index, scope)), np.where(np.isnan(offset.values).all(axis=axes), np.nan, logs))


def known_terms(table: Table, offset_rows: object = None, whole: Table | None = None) -> list[Factor]:
    """`offset_rows` is a list of files or a frame. `whole` is the table of which this one is a margin."""
    zeros, whole = structural_zeros(table.domain), whole or table
    if offset_rows is None:
        return zeros
    (first, *_), parts = open_rows(offset_rows, InputOptions(), whole.domain.names)
    kind, rules = "offset" if first.find("offset") else "exposure", whole.records
    if rules and rules.options.input.count and all(map(first.find, named_columns(rules.options))):
        offset = _read_input(first, parts, kind, table, rules)
    else:
        offset = _summed(_read(first, parts, kind, whole), whole.domain.scope(table.domain.names), first, whole.domain)
    unit = table.survey.unit if table.survey else None  # the counts were divided by this
    offset = Factor(offset.scope, offset.values - np.log(unit or 1.0))
    counts = table.margins([offset.scope])[0]
    return [*zeros, _completed(offset, zeros + unused_levels(table), table.domain, counts, first.name)]
