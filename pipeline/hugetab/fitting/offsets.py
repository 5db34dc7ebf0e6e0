"""Offsets: a known term of the log mean, read from a file with a row for each combination of some variables."""

import numpy as np

from hugetab.errors import InputError
from hugetab.models.factor import Factor, Sum, log
from hugetab.options import InputOptions
from hugetab.reading import values
from hugetab.reading.discover import discover
from hugetab.reading.labels import Matcher
from hugetab.reading.tabulate import split_files
from hugetab.tables.domain import MISSING, Domain
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS


def read_offset(path: str, domain: Domain) -> Factor:
    """NaN stands for a combination that the file does not give."""
    sources = discover(InputOptions(path=[path]), domain.names)
    first = sources[0]
    kind = "offset" if first.find("offset") else "exposure"
    scope = tuple(v for v, name in enumerate(domain.names) if first.find(name))
    if not first.find(kind) or not scope or size(domain.shape, scope) > MARGIN_CELLS:
        raise InputError(
            f"{first.name} needs a column `offset` (a logarithm) or `exposure`, and a few of the model's variables."
        )
    table = np.full([domain.shape[v] for v in scope], np.nan)
    for part in split_files(sources):
        source = part.source
        columns = [source.column(name) for name in [*domain.named(scope), kind]]
        for batch in source.batches(part.spec, columns):
            *labels, amounts = (values.encode(batch.table[column]) for column in columns)
            mark = values.decimal_mark(amounts.distinct, source.delimiter, whole=False)[0]
            if mark is None:
                raise InputError(
                    f"{source.name}: the decimal mark of {kind} is unclear. Write it without thousands separators."
                )
            numbers = values.parse_numbers(amounts.distinct, mark or ".")[amounts.indices]
            bad = ~np.isfinite(numbers) | ((numbers < 0) & (kind == "exposure"))
            codes = []
            for v, column in zip(scope, labels, strict=True):
                matcher, code = Matcher(domain[v].levels, False), domain[v].codes
                found = [code.get(matcher.find(text or MISSING) or "", -1) for text in column.distinct.to_pylist()]
                codes.append(np.array(found)[column.indices])
            if bad.any():
                raise InputError(
                    f"{source.name}, {batch.place(int(np.argmax(bad)))}: the {kind} is not a valid number."
                )
            known = np.min(codes, axis=0) >= 0
            where, logs = tuple(row[known] for row in codes), (log(numbers) if kind == "exposure" else numbers)[known]
            earlier = table[where]
            table[where] = logs
            if (table[where] != logs).any() or (~np.isnan(earlier) & (earlier != logs)).any():
                raise InputError(
                    f"{source.name} gives two values for one combination of {domain.named(scope)}. Keep one."
                )
    return Factor(scope, table)


def complete_offset(offset: Factor, zeros: list[Factor], domain: Domain, counts: np.ndarray, path: str) -> Factor:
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
