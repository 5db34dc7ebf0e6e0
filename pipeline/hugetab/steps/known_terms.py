"""The terms that are not estimated: structural zeros, and an offset from a file or a frame."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.fitting.problem import unused_levels
from hugetab.kernels import Array
from hugetab.models.factor import Factor, Sum, log, structural_zeros
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.parts import open_rows
from hugetab.reading.pieces import Part
from hugetab.reading.source import Batch, Source
from hugetab.tables.domain import MISSING, Domain, Scope, Variable
from hugetab.tables.margins import size
from hugetab.tables.matching import Matcher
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


def _logarithms(source: Source, batch: Batch, kind: str) -> Array:
    amounts = values.encode(batch.table[source.column(kind)])
    mark = values.decimal_mark(amounts.distinct, source.delimiter, whole=False)[0]
    if mark is None:
        raise InputError(
            f"{source.name}: the decimal mark of {kind} is unclear. Write it without thousands separators."
        )
    numbers = values.parse_numbers(amounts.distinct, mark or ".")[amounts.indices]
    if (is_bad := ~np.isfinite(numbers) | ((numbers < 0) & (kind == "exposure"))).any():
        raise InputError(f"{source.name}, {batch.place(int(np.argmax(is_bad)))}: the {kind} is not a valid number.")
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


def _read(first: Source, parts: Sequence[Part], domain: Domain) -> Factor:
    """NaN stands for a combination that no row gives."""
    kind = "offset" if first.find("offset") else "exposure"
    scope = tuple(v for v, name in enumerate(domain.names) if first.find(name))
    if not first.find(kind) or not scope or size(domain.shape, scope) > MARGIN_CELLS:
        raise InputError(
            f"{first.name} needs a column `offset` (a logarithm) or `exposure`, and a few of the model's variables."
        )
    offset = np.full([domain.shape[v] for v in scope], np.nan)
    for part in parts:
        for codes, logs in tasks.gather([part.submit(partial(_entries, domain, scope, kind))])[0]:
            earlier = offset[tuple(codes)]
            offset[tuple(codes)] = logs
            if (offset[tuple(codes)] != logs).any() or (~np.isnan(earlier) & (earlier != logs)).any():
                raise InputError(
                    f"{part.source.name} gives two values for one combination of {domain.named(scope)}. Keep one."
                )
    return Factor(scope, offset)


def known_terms(table: Table, offset_rows: object = None) -> list[Factor]:
    """`offset_rows` is a list of files or a frame."""
    zeros = structural_zeros(table.domain)
    if offset_rows is None:
        return zeros
    sources, parts = open_rows(offset_rows, InputOptions(), table.domain.names)
    offset = _read(sources[0], parts, table.domain)
    counts = table.margins([offset.scope])[0]
    return [*zeros, _completed(offset, zeros + unused_levels(table), table.domain, counts, sources[0].name)]
