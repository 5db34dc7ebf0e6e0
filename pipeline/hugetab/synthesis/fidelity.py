"""How near some rows are to the fitted data: in their two-way tables, and in the unique records that they copy.

The data, the synthetic rows and any holdout are counted side by side, as the columns of one table.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hugetab.cluster import tasks
from hugetab.errors import InputError
from hugetab.kernels import Array
from hugetab.notices import Notice
from hugetab.plain import Json
from hugetab.synthesis import notices
from hugetab.synthesis.ties import PAIR_CELLS, pairs_of
from hugetab.tables.cells import COUNT, Cells, concatenate
from hugetab.tables.domain import Domain, Variable
from hugetab.tables.rows import NEW_LABEL, Rows, Submit
from hugetab.tables.table import Table

DATA, RECORDS, SYNTHETIC, HOLDOUT = 1, 2, 3, 4  # columns of values; the first is their sum


def side_by_side(domain: Domain) -> Domain:
    """Each variable has its levels, one more for any label that the fit lacks, and then a gap."""
    variables = [
        Variable(v.name, tuple(map(str, range(len(v.levels) + 1))), coarse=(("gap", ()),), latent=v.latent)
        for v in domain.variables
    ]
    return Domain(tuple(variables))


def as_column(domain: Domain, codes: Array, columns: dict[int, Array]) -> Cells:
    """The codes are those of the fit's `domain` with gaps. Latent classes are no part of a record."""
    levels, is_latent = np.array(domain.shape)[:, None], np.array([v.latent for v in domain.variables])[:, None]
    codes = np.where(is_latent, 0, np.where(codes == NEW_LABEL, levels, np.where(codes >= levels, levels + 1, codes)))
    values = np.zeros((codes.shape[1], HOLDOUT + 1))
    for column, amounts in columns.items():
        values[:, column] = amounts
    values[:, COUNT] = values.sum(axis=1)
    return Cells.from_codes(codes, values, side_by_side(domain).layout).take(values[:, COUNT] > 0).distinct()


def _of_data(domain: Domain, cells: Cells) -> Cells:
    pieces = [as_column(domain, block.codes(), {DATA: block.counts, RECORDS: block.units}) for block in cells.blocks()]
    return concatenate(_nothing(domain), *pieces)


def _nothing(domain: Domain) -> Cells:
    return as_column(domain, np.zeros((len(domain), 0), np.int32), {})


def _of_holdout(domain: Domain, number: int, batches: Iterator[Rows]) -> Cells:
    pieces = [as_column(domain, rows.codes, {HOLDOUT: rows.values[:, COUNT]}) for rows in batches]
    return concatenate(_nothing(domain), *pieces)


def _uniques(shape: Sequence[int], cells: Cells) -> Array:
    """The data's unique complete records; and of those, the ones that the rows and the holdout have."""
    counts = np.zeros(3, int)
    for block in cells.take(np.isclose(cells.values[:, RECORDS], 1)).blocks():
        values = block.values[(block.codes() < np.array(shape)[:, None]).all(axis=0)]
        counts += np.count_nonzero(values[:, [RECORDS, SYNTHETIC, HOLDOUT]], axis=0)
    return counts


def _distance(first: Array, second: Array) -> float:
    """Total variation, among the records that answer both."""
    first, second = first[:-1, :-1], second[:-1, :-1]
    if not (first.any() and second.any()):
        return math.nan
    return float(np.abs(first / first.sum() - second / second.sum()).sum() / 2)


def _pair_distances(table: Table, columns: dict[str, int]) -> pd.DataFrame:
    rows = []
    for pairs in pairs_of(table.domain):
        data = table.margins(pairs, DATA)
        distances = [list(map(_distance, data, table.margins(pairs, column))) for column in columns.values()]
        rows += [(*table.domain.named(pair), *own) for pair, *own in zip(pairs, *distances, strict=True)]
    frame = pd.DataFrame(rows, columns=["from", "to", *(f"{prefix}distance" for prefix in columns)])
    return frame.sort_values("distance", ascending=False, kind="stable", ignore_index=True)


def judged(
    data: Table, synthetic: Sequence[tasks.Handle[Cells]], holdout: Submit | None, doubts: list[Notice]
) -> tuple[dict[str, Json], pd.DataFrame]:
    """The keys of the summary, and the distance of each pair. `synthetic` was made by `as_column`."""
    domain = data.domain
    pieces = [*synthetic, *(tasks.submit(partial(_of_data, domain), chunk) for chunk in data.light)]
    held = holdout(partial(_of_holdout, domain)) if holdout else []
    if holdout and not sum(tasks.gather([tasks.submit(len, piece) for piece in held])):
        raise InputError("synthesize: `holdout` has no rows. Check the file.")
    pieces += held
    table = Table.count(side_by_side(domain), pieces, tasks.total(tasks.submit(len, piece) for piece in pieces))
    columns = {"": SYNTHETIC} | ({"holdout_": HOLDOUT} if holdout else {})
    distances = _pair_distances(table, columns)
    if large := math.comb(sum(not v.latent for v in domain.variables), 2) - len(distances):
        doubts.append(notices.pairs_not_judged(large, PAIR_CELLS))
    uniques, *copied = table.reduce(partial(_uniques, domain.shape)).tolist()
    summary: dict[str, Json] = {"uniques": uniques}
    for prefix, number in zip(columns, copied, strict=False):
        known = distances[f"{prefix}distance"].dropna()
        summary[f"{prefix}pair_distance"] = float(known.mean()) if len(known) else None
        summary[f"{prefix}uniques_copied"] = number / uniques if uniques else None
    return summary, distances
