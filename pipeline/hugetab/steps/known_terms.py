"""The terms that are not estimated: structural zeros, and an offset from a file or a frame."""

import numpy as np

from hugetab.errors import InputError
from hugetab.fitting.problem import level_counts, unused_levels
from hugetab.models.factor import Factor, structural_zeros
from hugetab.models.potentials import Potentials
from hugetab.options import InputOptions
from hugetab.reading.offsets import read_grouped, read_lookup
from hugetab.reading.parts import open_rows
from hugetab.reading.roles import named_columns
from hugetab.tables.domain import Domain
from hugetab.tables.margins import size
from hugetab.tables.table import MARGIN_CELLS, Table


def _completed(offset: Factor, zeros: list[Factor], domain: Domain, counts: np.ndarray, path: str) -> Factor:
    """Every possible combination needs a value, and an exposure of 0 can hold no record."""
    gaps = np.argwhere(np.isnan(offset.values)).T
    codes = np.zeros((len(domain), gaps.shape[1]), np.int32)
    codes[list(offset.scope)] = gaps
    possible = np.isfinite(
        Potentials.of(domain.shape, [zero for zero in zeros if set(zero.scope) <= set(offset.scope)])(codes)
    )
    if possible.any():
        raise InputError(
            f"{path} has no row for {domain.describe(offset.scope, gaps[:, np.argmax(possible)])}. Add one."
        )
    exact = counts[tuple(slice(levels) for levels in offset.values.shape)]
    if len(clash := np.argwhere((offset.values == -np.inf) & (exact > 0))):
        raise InputError(f"{path}: {domain.describe(offset.scope, clash[0])} has records but no exposure. Correct it.")
    return Factor(offset.scope, np.nan_to_num(offset.values, nan=0.0, neginf=-np.inf))


def known_terms(table: Table, offset_rows: object = None, whole: Table | None = None) -> list[Factor]:
    """`offset_rows` is a list of files or a frame. `whole` is the table of which this one is a margin."""
    domain, zeros, whole = table.domain, structural_zeros(table.domain), whole or table
    if offset_rows is None:
        return zeros
    (source, *_), parts = open_rows(offset_rows, InputOptions(), whole.domain.names)
    scope, rules = tuple(v for v, name in enumerate(domain.names) if source.find(name)), whole.records
    if not (source.find("offset") or source.find("exposure")) or not scope or size(domain.shape, scope) > MARGIN_CELLS:
        raise InputError(
            f"{source.name} needs a column `offset` (a logarithm) or `exposure`, and a few of the model's variables."
        )
    if rules and rules.options.input.count and all(map(source.find, named_columns(rules.options))):
        logs = read_grouped(source, parts, table.project(scope), rules)
    else:
        logs = read_lookup(source, parts, whole, whole.domain.scope(domain.named(scope)))
    unit = table.survey.unit if table.survey else None  # the counts were divided by this
    offset, (counts,) = Factor(scope, logs - np.log(unit or 1.0)), table.margins([scope])
    return [*zeros, _completed(offset, zeros + unused_levels(level_counts(table)), domain, counts, source.name)]
