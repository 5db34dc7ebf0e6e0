"""An offset, from a file or a frame: the logarithm of each cell's exposure."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.options import InputOptions, VariableOptions
from hugetab.reading import values
from hugetab.reading.labels import Rules
from hugetab.reading.pieces import Part
from hugetab.reading.records import Records
from hugetab.reading.source import Batch, Source, Spec
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.domain import MISSING, Scope, Variable
from hugetab.tables.margins import Stack
from hugetab.tables.matching import Matcher
from hugetab.tables.rows import Rows, RowSource
from hugetab.tables.table import Table


def _numbers(source: Source, batch: Batch, column: str, may_be_negative: bool = False) -> Array:
    amounts = values.encode(batch.table[source.column(column)], source.about(column))
    mark = values.decimal_mark(amounts.distinct, source.delimiter, whole=False)[0]
    if mark is None:
        raise InputError(
            f"{source.name}: the decimal mark of {column} is unclear. Write it without thousands separators."
        )
    numbers = values.parse_numbers(amounts.distinct, mark or ".")[amounts.indices]
    if (is_bad := ~np.isfinite(numbers) | ((numbers < 0) & (not may_be_negative))).any():
        raise InputError(f"{source.name}, {batch.place(int(np.argmax(is_bad)))}: the {column} is not a valid number.")
    return numbers


def _logarithms(source: Source, batch: Batch) -> Array:
    if source.find("offset"):
        return _numbers(source, batch, "offset", may_be_negative=True)
    with np.errstate(divide="ignore"):
        return np.log(_numbers(source, batch, "exposure"))


def _entries(names: Sequence[str], source: Source, specs: Sequence[Spec]) -> list[pd.Series]:
    """For each batch, how many rows have each combination of labels and logarithm."""
    columns, entries = [source.column(name) for name in names], []
    for batch in source.batches(specs, [*columns, source.column("offset" if source.find("offset") else "exposure")]):
        encoded = [values.encode(batch.table[column], source.about(column)) for column in columns]
        texts = [column.distinct.to_numpy(zero_copy_only=False)[column.indices] for column in encoded]
        entries.append(pd.DataFrame(dict(enumerate([*texts, _logarithms(source, batch)]))).value_counts())
    return entries


def _codes(variable: Variable, texts: pd.Series, rules: RowSource | None) -> Array:
    """−1 for a label that is no level. Unless all are levels, they are recoded as the input's were."""
    indices, distinct = pd.factorize(texts)
    matcher = Matcher(variable.levels, exact=False)
    levels = [matcher.find(text or MISSING) for text in distinct]
    if rules and None in levels:
        declared = (rules.options.variables or {}).get(variable.name, VariableOptions())
        recode = Rules(variable.name, declared, rules.options.input.missing, exact=False)
        labels = [recode.label(text) or "" for text in distinct]
        for renaming in rules.renamed:
            labels = [renaming.get(variable.name, {}).get(label, label) for label in labels]
        recoded = [matcher.find(label) for label in labels]
        levels = recoded if recoded.count(None) < levels.count(None) else levels
    return np.array([variable.codes.get(level or "", -1) for level in levels], int)[indices]


def _refuse_gaps(name: str, whole: Table, scope: Scope, codes: Array) -> None:
    """A sum of exposures would hide that one is lacking."""
    (counts,), has_row = whole.margins([scope]), np.zeros([whole.domain.shape[v] for v in scope], bool)
    has_row[tuple(codes)] = True
    if len(lacking := np.argwhere((counts[tuple(map(slice, has_row.shape))] > 0) & ~has_row)):
        raise InputError(f"{name} has no row for {whole.domain.describe(scope, lacking[0])}. Add one.")


def read_lookup(source: Source, parts: Sequence[Part], whole: Table, kept: Scope) -> Array:
    """Over the kept variables, and NaN where no row is. Exposures add up over the table's other variables."""
    domain, rules = whole.domain, whole.records
    scope = tuple(v for v, name in enumerate(domain.names) if source.find(name))
    given = rules.options.input if rules else InputOptions()
    filters = {name: labels for name, labels in given.where.items() if source.find(name)}
    totals = {name: labels for name, labels in given.exclude.items() if source.find(name)}
    names = list(dict.fromkeys([*domain.named(scope), *filters, *totals]))
    counted = pd.concat([entry for part in parts for entry in tasks.gather([part.submit(partial(_entries, names))])[0]])
    rows = counted.groupby(level=list(range(len(names) + 1))).sum().reset_index()
    for name, labels in filters.items():
        matcher, texts = Matcher(labels, exact=False), rows[names.index(name)]
        rows = rows[texts.isin([text for text in texts.unique() if matcher.find(text or MISSING) is not None])]
    for name, labels in totals.items():
        matcher, texts = Matcher(labels, exact=False), rows[names.index(name)]
        rows = rows[texts.isin([text for text in texts.unique() if matcher.find(text or MISSING) is None])]
    codes = np.array([_codes(domain[v], rows[k], rules) for k, v in enumerate(scope)])
    is_used = codes[[scope.index(v) for v in kept]].min(axis=0) >= 0
    rows, codes = rows[is_used], codes[:, is_used]
    if rows.duplicated(list(range(len(names)))).any():
        raise InputError(f"{source.name} gives two values for one combination of {names}. Keep one.")
    if len(kept) < len(scope) and (codes >= 0).all():
        _refuse_gaps(source.name, whole, scope, codes)
    cells, shape = tuple(codes[[scope.index(v) for v in kept]]), [domain.shape[v] for v in kept]
    logs, repeats = np.full(shape, -np.inf), np.zeros(shape, int)
    np.logaddexp.at(logs, cells, rows[len(names)].to_numpy())
    np.add.at(repeats, cells, rows["count"].to_numpy())
    if (rows["count"] > 1).any() and len(source.columns) > len(names) + 1:
        (records,) = whole.margins([kept], UNITS if whole.survey else COUNT)
        if (repeats != records[tuple(map(slice, shape))]).any():  # else it is the records, each with its cell's value
            raise InputError(
                f"{source.name} has several rows for one combination of {names}, and it is unclear whether they add "
                "up. Add the columns that tell them apart to `variables`, or keep one row."
            )
    return np.where(repeats > 0, logs, np.nan)


def _exposures(source: Source, weight: str | None, stack: Stack, _: int, batches: Iterator[Rows]) -> Array:
    """The sum of the exposures in each cell, and the number of rows."""
    sums = np.zeros((2, stack.size))
    for rows in batches:
        batch = Batch(
            rows.table.select(range(len(source.columns))).rename_columns(source.columns),
            lambda row: f"row {row + 1} of those kept",
        )
        exposures = np.exp(_logarithms(source, batch)) * (_numbers(source, batch, weight) if weight else 1.0)
        is_known = ((rows.codes >= 0) & (rows.codes < np.array(stack.shape)[:, None])).all(axis=0)
        if len(gaps := np.flatnonzero(~is_known & (exposures > 0))):
            raise rows.fault(
                int(gaps[0]),
                "an answer is missing or coarse, so its offset belongs to no cell. "
                "Use missing: drop or level, or give the exposures in a file of their own.",
            )
        codes = np.ascontiguousarray(rows.codes[:, is_known])
        stack.scatter(codes, exposures[is_known], sums[0])
        stack.scatter(codes, np.ones(codes.shape[1]), sums[1])
    return sums


def read_grouped(source: Source, parts: Sequence[Part], table: Table, rules: RowSource) -> Array:
    """From the input itself: its rows are filtered, recoded, weighted and added up as their counts were."""
    domain, given = table.domain, rules.options.input
    job = partial(_exposures, source, given.weight, Stack(domain.shape, [tuple(range(len(domain)))]))
    plain = given.model_copy(update={"strata": None, "psu": None, "fpc": None, "replicates": []})
    options = rules.options.model_copy(update={"input": plain})
    records = Records(parts, options, renamed=rules.renamed, takes_new_labels=True)
    sums, rows = (flat.reshape(domain.shape) for flat in tasks.total(records.submit(domain, job)))
    with np.errstate(divide="ignore"):
        return np.where(rows > 0, np.log(sums), np.nan)
