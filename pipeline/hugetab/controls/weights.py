"""The input's rows with their calibrated weights, and the spread of those."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from hugetab.cluster import tasks
from hugetab.controls.members import Chunk, Columns, Grouping, Incidence, Members, unit_of
from hugetab.controls.units import Units, Weighing
from hugetab.kernels import Array
from hugetab.models.factor import ratio
from hugetab.tables.cells import COUNT, UNITS
from hugetab.tables.columns import free_name
from hugetab.tables.domain import with_gaps
from hugetab.tables.rows import Rows
from hugetab.tables.stream import stream
from hugetab.tables.table import Table

WEIGHT = "calibrated_weight"


@dataclass(frozen=True)
class Calibrated:
    """The solution: for the full sample, and for each replicate."""

    weighing: Weighing
    multipliers: Array

    def factors(self, units: Units) -> Array:
        return np.array([self.weighing.factors(row, units) for row in self.multipliers])


class Spread(NamedTuple):
    """Over records. Each array is for the old weight, the new weight, and the factor."""

    records: float
    negative: float
    least: Array
    greatest: Array
    sums: Array
    squares: Array

    @staticmethod
    def of(old: Array, new: Array, records: Array) -> "Spread":
        is_used = (records > 0) & (old > 0)
        values, records = np.array([old, new, ratio(new, old)])[:, is_used], records[is_used]
        extremes = values.min(axis=1, initial=np.inf), values.max(axis=1, initial=-np.inf)
        return Spread(records.sum(), records @ (values[1] < 0), *extremes, values @ records, values**2 @ records)

    def joined(self, other: "Spread") -> "Spread":
        summed = Spread(*tasks.add(self, other))
        return summed._replace(
            least=np.minimum(self.least, other.least), greatest=np.maximum(self.greatest, other.greatest)
        )

    @property
    def effective_sizes(self) -> Array:
        return ratio(self.sums**2, self.squares)

    def frame(self) -> pd.DataFrame:
        means = self.sums / self.records
        deviations = np.sqrt(np.maximum(self.squares / self.records - means**2, 0))
        columns = {"minimum": self.least, "mean": means, "maximum": self.greatest, "cv": ratio(deviations, means)}
        sizes = [*self.effective_sizes[:2], np.nan]
        return pd.DataFrame({"of": ["weight before", "weight after", "factor"], **columns, "effective_size": sizes})


class _Part(NamedTuple):
    """Of the input's rows."""

    table: pa.Table
    old: Array
    records: Array  # that each row stands for
    found: Array  # the new weights, full sample and replicates x rows; or the hash of each row's household

    @property
    def nbytes(self) -> int:
        return self.table.nbytes + self.old.nbytes + self.records.nbytes + self.found.nbytes


def _records(rows: Rows) -> Array:
    return rows.values[:, UNITS if rows.values.shape[1] > UNITS else COUNT]


def _read(find: Callable[[Rows], Array], unit: float, _: int, batches: Iterator[Rows]) -> _Part:
    read = [
        (rows.table, unit * ratio(rows.values[:, COUNT], _records(rows)), _records(rows), find(rows))
        for rows in batches
    ]
    if not read:
        return _Part(pa.table({}), *np.zeros((3, 0)))
    tables, *arrays = zip(*read, strict=True)
    return _Part(pa.concat_tables(tables, promote_options="permissive"), *(np.concatenate(x, axis=-1) for x in arrays))


def _own_weights(
    incidence: Incidence, calibrated: Calibrated, unit: float, members: Callable[[Rows], Members], rows: Rows
) -> Array:
    units = incidence.units(members(rows))
    return calibrated.factors(units) * ratio(unit * units.weights, _records(rows))


class _Households(NamedTuple):
    hashes: Array  # increasing
    old: Array
    new: Array
    uneven: int  # how many have records of different weights


def _households(calibrated: Calibrated, members: Members, units: Units) -> _Households:
    grouping, old = Grouping.of(members), units.weights[0]
    assert members.households is not None
    is_uneven = ~np.isclose(members.cells.counts, old[grouping.owners], rtol=1e-9, atol=0)
    uneven = len(np.unique(grouping.owners[is_uneven]))
    return _Households(members.households[grouping.firsts], old, calibrated.factors(units) * units.weights, uneven)


def _hashes(columns: Columns, rows: Rows) -> Array:
    return np.asarray(columns.households(rows))


def _with_households(part: _Part, *chunks: _Households) -> _Part:
    """Hashes increase from chunk to chunk."""
    hashes, old, new = (np.concatenate([chunk[k] for chunk in chunks], axis=-1) for k in range(3))
    places = np.searchsorted(hashes, part.found)
    return part._replace(old=old[places], records=np.ones(len(places)), found=new[:, places])


def _spread(part: _Part) -> Spread:
    return Spread.of(part.old, np.atleast_2d(part.found)[0], part.records)


def _with_columns(names: Sequence[str], part: _Part) -> pa.Table:
    table = part.table
    for name, column in zip(names, part.found.reshape(len(names), -1), strict=True):
        table = table.append_column(free_name(name, table.column_names), pa.array(column, pa.float64()))
    return table


class Weights(NamedTuple):
    parts: list[tasks.Handle[pa.Table]]
    spread: Spread
    uneven_households: int


def weigh_rows(
    table: Table,
    columns: Columns,
    incidence: Incidence,
    calibrated: Calibrated,
    chunks: Sequence[Chunk],
) -> Weights:
    """A record's weight follows from its own row. A household's is looked up, since its rows may lie far apart."""
    has_rows, uneven = bool(table.records and table.records.has_rows), 0
    unit = 1.0 if has_rows else unit_of(table)  # cells stand in, with rescaled weights
    if columns.household:
        households = [tasks.submit(partial(_households, calibrated), *chunk) for chunk in chunks]
        uneven = tasks.total(tasks.submit(itemgetter(-1), chunk) for chunk in households)
        read = stream(table, with_gaps(table.domain), partial(_read, partial(_hashes, columns), unit))
        parts = [tasks.submit(_with_households, part, *households) for part in read]
    else:
        members = partial(Members.of_rows, table.domain, incidence.positions, columns)
        find = partial(_own_weights, incidence, calibrated, unit, members)
        parts = stream(table, with_gaps(table.domain), partial(_read, find, unit))
    names = [WEIGHT, *(f"{WEIGHT}_{k}" for k in range(1, len(calibrated.multipliers)))]
    spread = tasks.total((tasks.submit(_spread, part) for part in parts), Spread.joined)
    return Weights([tasks.submit(partial(_with_columns, names), part) for part in parts], spread, uneven)
